"""`init`, `fit` and the statistical alarms, on a simulated town that is not like its file."""

import copy
import csv
import json
import shutil
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from typer import Typer
from typer.testing import CliRunner

from streamd.cli import fit, init
from streamd.core.errors import UserError
from streamd.engine.frames import frames_of
from streamd.ingest.data import read_data
from streamd.models.network.inp.reader import read_network
from streamd.models.network.leaks.places import Places
from streamd.site import load_site
from testbed.epanet_town import TOWN
from testbed.models import run_with_restarts
from testbed.towns import cases
from testbed.towns.simulate import simulate
from testbed.towns.small import GAUGES, HISTORY, START, day, fitted_town

DAYS = 20


def streamd(*words):
    app = Typer()
    app.command("fit")(fit.command)
    app.command("init")(init.command)
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


def model_and_frames(folder, **options):
    site = load_site(folder / "plant.yaml", **options)
    model, settings = site.models["network"], site.config.models["network"]
    inputs = read_data(site.config, [folder / "record.csv"])
    return model, list(frames_of(site.config, settings, model.sensors, inputs))[24 * HISTORY :]


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """A hot spell follows the history. Then come a burst and its repair, and a bias."""
    folder = tmp_path_factory.mktemp("town")
    events = [
        cases.event("leak", "J13", 30, day(13.25), day(15.5)),
        cases.event("bias", "P_J9", 0.6, day(17.25), day(19.25)),
    ]
    factor = np.random.default_rng(0).normal(1, 0.04, 24 * DAYS)
    factor[24 * 9 : 24 * 13] *= 1.2
    return fitted_town(folder, "network", events, factor)


@pytest.fixture(scope="module")
def results(town):
    model, frames = model_and_frames(town)
    return [model.step(frame) for frame in frames]


def hours_with(results, kind):
    found = [k for k, result in enumerate(results) if any(f.kind == kind for f in result.findings)]
    return [24 * HISTORY + hour for hour in found]


def test_a_burst_is_placed_and_sized_within_hours_and_closes_when_repaired(results):
    hours = hours_with(results, "likely_leak")
    assert 0 <= hours[0] - 24 * 13.25 <= 3
    assert 0 < hours[-1] - 24 * 15.5 <= 4
    result = results[24 * (15 - HISTORY)]
    (leak,) = result.findings
    assert (leak.subject, leak.proven, result.quality) == ("network-1", False, "uncertain")
    assert "leak/J13" in leak.suspects
    assert leak.details["location"] in ("J11", "J12", "J13", "J19")
    assert leak.details["size"]["value"] == pytest.approx(30 / 3.6, rel=0.2)
    assert result.values["zone/J4/loss"].value == pytest.approx(30 / 3.6, rel=0.2)


def test_a_bias_is_named_and_its_gauge_is_left_out(results):
    hours = hours_with(results, "sensor_fault")
    assert 0 <= hours[0] - 24 * 17.25 <= 3
    assert 0 < hours[-1] - 24 * 19.25 <= 4
    result = results[24 * (19 - HISTORY)]
    (fault,) = result.findings
    assert (fault.subject, fault.proven, result.excluded) == ("P_J9", False, ("P_J9",))
    assert fault.details["bias"]["value"] == pytest.approx(0.6, abs=0.1)


def test_nothing_else_is_raised_even_in_a_hot_spell(results):
    raised = {(finding.kind, finding.subject) for result in results for finding in result.findings}
    assert raised == {("likely_leak", "network-1"), ("sensor_fault", "P_J9")}


def head_errors_and_sigmas(town, results):
    """Return both for every node, over the five healthy days after the history."""
    truth = np.load(town / "truth.npz")
    heads = np.array(
        [
            [(e.value, e.sigma) for e in (r.values[f"head/{n}"] for n in truth["nodes"])]
            for r in results[:120]
        ]
    )
    return heads[..., 0] - truth["head"][24 * HISTORY :][:120], heads[..., 1]


def test_the_fitted_estimate_is_close_and_its_sigma_honest(town, results):
    errors, sigmas = head_errors_and_sigmas(town, results)
    assert 0.5 < np.sqrt(np.mean(errors**2) / np.mean(sigmas**2)) < 1.5
    assert np.median(np.abs(errors)) < 0.1
    assert np.mean(np.abs(errors) < 2 * sigmas) > 0.9


@pytest.mark.xfail(
    raises=AssertionError,
    strict=True,
    reason="the RMS error is 0.54 m, most of it at J17 (1.8 m) and J12 (1.4 m)",
)
def test_the_fitted_heads_have_an_rms_error_under_15_cm(town, results):
    errors, _ = head_errors_and_sigmas(town, results)
    assert np.sqrt(np.mean(errors**2)) < 0.15


def test_restarts_and_alarms_only_change_no_alarm(town, results):
    model, frames = model_and_frames(town, alarms_only=True)
    first = 24 * (13 - HISTORY)
    quick = [model.step(frame) for frame in frames[:first]]
    quick += run_with_restarts(model, frames[first : first + 26])
    assert [each.findings for each in quick] == [each.findings for each in results[: first + 26]]
    assert quick[-1].findings


def test_the_signatures_of_a_large_leak_are_those_of_solving_the_network_for_each_place(
    town, monkeypatch
):
    # Both take the same demands, where the reference would estimate them again for each place.
    monkeypatch.setattr("streamd.models.network.leaks.signatures.NONLINEAR_SHARE", np.inf)
    model, frames = model_and_frames(town, alarms_only=True)
    monitor = model._monitor
    for frame in frames[:3]:
        model.step(frame)
    causes, size = monitor.causes, 25.0
    signatures = monitor.signatures.over(monitor.points[-3:])
    places = np.arange(causes.of_kind["leak"].stop)
    missed = (
        np.array([signatures.secant([], place, size) for place in places]) - signatures.F[places]
    )
    solved = Places(signatures, [], 0, size).solved(places)[0] - signatures.F[places]
    heads = causes.observer.instruments.is_head
    assert np.abs(missed[:, heads]).max() * size > 1.0
    assert np.linalg.norm((solved - missed)[:, heads]) < 0.05 * np.linalg.norm(missed[:, heads])


@pytest.mark.slow
def test_a_second_burst_beside_the_first_has_its_own_alarm_and_its_own_repair(town, tmp_path):
    events = [
        cases.event("leak", "J13", 30, day(9.25), day(20)),
        cases.event("leak", "J12", 20, day(11.25), day(12.25)),
    ]
    folder = shutil.copytree(town, tmp_path / "copy")
    simulate(TOWN, GAUGES, events, folder, START, DAYS, 3600, factor=np.ones(24 * DAYS))
    model, frames = model_and_frames(folder, alarms_only=True)
    raised = [[each.subject for each in model.step(frame).findings] for frame in frames[:120]]
    assert raised[24 * 3] == raised[-1] == ["network-1"]
    assert raised[24 * 4] == ["network-1", "network-2"]


@pytest.mark.parametrize(("junction", "hour"), [("J13", 9), ("J9", 21)])
def test_flushing_ends_as_fast_as_it_began(town, tmp_path, junction, hour):
    events = [cases.event("leak", junction, 40, day(9 + hour / 24), day(9 + (hour + 3.5) / 24))]
    folder = shutil.copytree(town, tmp_path / "copy")
    simulate(TOWN, GAUGES, events, folder, START, DAYS, 3600, factor=np.ones(24 * DAYS))
    model, frames = model_and_frames(folder, alarms_only=True)
    results = list(map(model.step, frames[:72]))
    hours = np.array(hours_with(results, "likely_leak")) - 24 * 9 - hour
    assert 0 <= hours[0] <= 2
    assert 3 <= hours[-1] <= 5
    assert {each.kind for result in results for each in result.findings} == {"likely_leak"}


def shifted(frame, **amounts):
    readings = dict(frame.readings)
    for name, amount in amounts.items():
        readings[name] = replace(readings[name], value=readings[name].value + amount)
    return replace(frame, readings=readings)


def kinds(results):
    return [sorted(finding.kind for finding in result.findings) for result in results]


@pytest.mark.slow
def test_what_was_concluded_from_false_readings_is_undone_once_they_end(town):
    """One gauge steps, so its bias is accepted. Then three wander, and all recover at once."""
    model, frames = model_and_frames(town, alarms_only=True)
    rng = np.random.default_rng(0)
    for k in range(30, 54):
        wander = {name: rng.normal(0, 2) for name in ("P_J2", "P_J4", "P_J9") if k >= 36}
        frames[k] = shifted(frames[k], P_J11=1.5, **wander)
    results = [model.step(frame) for frame in frames[:50]]
    restarted = run_with_restarts(copy.deepcopy(model), frames[50:60])
    results += map(model.step, frames[50:140])
    assert [each.findings for each in restarted] == [each.findings for each in results[50:60]]
    raised = kinds(results)
    assert raised[35] == ["sensor_fault"]
    assert "inconsistent" in raised[53]
    assert not any(raised[68:120])
    assert raised[-1] == ["likely_leak"]


@pytest.mark.parametrize("sensor", ["P_J9", "F_P6", "L_Tank"])
def test_a_frozen_gauge_is_one_alarm_until_it_moves(town, sensor):
    model, frames = model_and_frames(town, alarms_only=True)
    for k in range(20, 80):
        frames[k] = replace(
            frames[k], readings=frames[k].readings | {sensor: frames[19].readings[sensor]}
        )
    results = [model.step(frame) for frame in frames[:100]]
    named = [any(f.subject == sensor for f in result.findings) for result in results]
    assert all(named[40:80])
    assert not any(named[:20] + named[81:])
    assert "has frozen" in results[79].findings[0].message
    assert not any("likely_leak" in each for each in kinds(results))


def test_one_false_zero_proves_nothing_and_two_in_a_row_do(town, tmp_path):
    config = shutil.copytree(town, tmp_path / "copy") / "plant.yaml"
    keys = "prove_health: true", "tank_balance: false", "diagnose: false"
    keys += ("uncertainty: {demand: 90%, resistance: [0.4, 2.5]}",)
    config.write_text(config.read_text().replace("bounds: false", "\n    ".join(keys)))
    model, frames = model_and_frames(config.parent, alarms_only=True)
    for k in (1, 4, 5):
        nil = replace(frames[k].readings["P_J9"], value=0.0, lower=-0.5, upper=0.5)
        frames[k] = replace(frames[k], readings=frames[k].readings | {"P_J9": nil})
    proven = [any(each.proven for each in model.step(frame).findings) for frame in frames[:6]]
    assert proven == [False] * 5 + [True]


def test_the_meter_of_a_pump_that_stands_is_never_taken_for_frozen(town):
    model, frames = model_and_frames(town, alarms_only=True)
    gauges, instruments = model._monitor.gauges, model._observer.instruments
    ((link, status),) = instruments.of("status").items()
    meter, values = instruments.of("flow")[link], instruments.values(frames[0])
    for is_on in (False, True):
        values[meter], values[status] = 0.0, is_on
        for hour in range(12):
            gauges.take(hour, values)
        assert gauges.is_still[meter] == is_on


@pytest.mark.slow
def test_a_bias_that_keeps_changing_sign_is_raised_once_and_the_next_burst_is_found(town):
    """A shut pipe looks like that from one gauge, where pumps turn the flows."""
    model, frames = model_and_frames(town, alarms_only=True)
    for k in range(10, len(frames)):
        frames[k] = shifted(frames[k], P_J4=(0.8, 0, -0.8, 0)[(k - 10) // 5 % 4])
    subjects = [{each.subject for each in model.step(frame).findings} for frame in frames[:160]]
    raised = [name for before, now in pairwise(subjects) for name in now - before]
    assert raised == ["P_J4", "network-1"]
    assert "network-1" in subjects[round(24 * (13.25 - HISTORY)) + 4]


@pytest.mark.parametrize(
    ("gauges", "hours", "is_raised"),
    [
        (("P_J2", "P_J4", "P_J9"), (14, 20, 26), True),
        (("P_J2", "P_J4", "P_J9"), (20,), False),
        (("P_J9",), (14, 20, 26), False),
    ],
)
def test_spikes_raise_an_alarm_only_if_several_gauges_have_them_again(
    town, gauges, hours, is_raised
):
    model, frames = model_and_frames(town, alarms_only=True)
    for k in hours:
        frames[k] = shifted(frames[k], **dict(zip(gauges, (20, -20, 30), strict=False)))
    assert kinds(map(model.step, frames[:28]))[-1] == ["inconsistent"] * is_raised


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("plant.fit.json", '"usual"', '"other"', "is damaged"),
    ],
)
def test_a_fitted_file_that_does_not_belong_is_refused(town, tmp_path, name, old, new, message):
    folder = shutil.copytree(town, tmp_path / "copy")
    (folder / name).write_text((folder / name).read_text().replace(old, new))
    with pytest.raises(UserError, match=f"fitted: .*plant.fit.json: .*{message}"):
        load_site(folder / "plant.yaml")


def rewritten(source, target, change):
    with source.open() as file:
        rows = list(csv.DictReader(file))
    for number, row in enumerate(rows):
        change(number, row)
    with target.open("w", newline="") as file:
        table = csv.DictWriter(file, list(rows[0]))
        table.writeheader()
        table.writerows(rows)
    return target


@pytest.mark.slow
def test_fit_finds_a_shut_pipe_and_a_wrong_elevation_among_gaps_and_spikes(town, tmp_path):
    simulate(
        TOWN, GAUGES, [cases.event("closed", "P7", 1, START, day(9))], tmp_path, START, 4, 3600
    )

    def spoil(number, row):
        row["P_J4"] = float(row["P_J4"]) + 3
        row["P_J9"] = "" if number % 7 == 0 else float(row["P_J9"]) + 40 * (number % 31 == 1)

    record = rewritten(tmp_path / "record.csv", tmp_path / "dirty.csv", spoil)
    fitted, report, inp = (tmp_path / name for name in ("fit.json", "fit.html", "fit.inp"))
    options = "-o", fitted, "--report", report, "--inp-out", inp
    said = streamd("fit", town / "plant.yaml", "network", record, *options).stdout
    assert "link P7, or one in line with it" in said
    assert "the elevation of J4 should be 2." in said or "the elevation of J4 should be 3." in said
    assert json.loads(fitted.read_text())["version"] == 2
    assert "Where the next gauges would help most" in report.read_text()
    before, after = ({link.id: link for link in read_network(each).links} for each in (TOWN, inp))
    assert (
        after["P7"].initial.status == "closed" or after["P7"].roughness < before["P7"].roughness / 4
    )
    assert after["P1"].roughness != before["P1"].roughness


def test_a_short_history_is_refused(town, tmp_path):
    options = "--until", f"{day(1):%F}", "-o", tmp_path / "fit.json"
    with pytest.raises(UserError, match=r"too short: it has 1 days .* give it two to four weeks"):
        streamd("fit", town / "plant.yaml", "network", town / "record.csv", *options)


@pytest.mark.slow
def test_readings_that_the_file_cannot_explain_are_refused_by_name(town, tmp_path):
    rng = np.random.default_rng(0)

    def spoil(_, row):
        row |= {name: rng.uniform(20, 60) for name in row if name.startswith("P_")}

    record = rewritten(town / "record.csv", tmp_path / "other.csv", spoil)
    with pytest.raises(
        UserError, match=r"cannot explain the readings of .*P_J.* Check the sensors"
    ):
        streamd("fit", town / "plant.yaml", "network", record, "--until", f"{day(3.1):%FT%H:%M}")


@pytest.mark.slow
def test_init_fits_at_the_datas_step_and_finds_the_unit_of_its_flows(tmp_path):
    (inp := tmp_path / "main.inp").write_text(
        "[JUNCTIONS]\nJ1 0 20\n[RESERVOIRS]\nR 50\n[PIPES]\nP1 R J1 1000 200 100\n"
        "[OPTIONS]\nUNITS LPS\n"
    )
    flows = 20 + np.sin(np.arange(80) / 4)
    # Hazen-Williams in SI units, for a pipe with a fifth more resistance than the file's.
    heads = 50 - 1.2 * 10.667 * 1000 * (flows / 1000 / 100) ** 1.852 / 0.2**4.871
    rows = (f"{k * 3600},{3.6 * flows[k]:.2f},{heads[k]:.3f}" for k in range(80))
    (record := tmp_path / "record.csv").write_text("\n".join(["time,F_P1,P_J1", *rows]))
    streamd("init", "--data", record, "--inp", inp, "-o", tmp_path / "plant.yaml")
    config = load_site(tmp_path / "plant.yaml").config
    model = config.models["network"]
    assert (config.sensors["F_P1"].unit, model.step) == ("m3/h", 3600)
    theta = json.loads(model.fitted.read_text())["links"]["P1"]["value"]
    assert np.exp(theta) == pytest.approx(1.2, abs=0.05)
