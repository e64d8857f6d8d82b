"""What `init` takes a column for, the dead signals that it finds, and what it says is watched."""

import json

import numpy as np
import pytest

from streamd.cli import check, replay
from streamd.engine.replay import Replay
from streamd.ingest.data import read_data
from streamd.survey.codes import sentinels
from testbed.engine import START, Harness
from testbed.peers import export, init_and_replay, loose_plant
from testbed.quality_control import initialised

N = np.arange(1250)
NOISE = np.random.default_rng(0).normal(0, 0.3, len(N))
FLOW = (50 + 10 * np.sin(2 * np.pi * N / 96) + NOISE).round(2)
SHOWERS = 0.2 * np.maximum(np.round(10 * NOISE) - 2, 0)
STEPS = 6.0 + N // 300


def found(episodes):
    return {(each.kind, each.subject) for each in episodes}


@pytest.mark.parametrize(
    ("header", "values", "guess"),
    [
        *((name, FLOW, None) for name in ("Train1_Flow", "Drain_Level", "Strainer_DP", "COD_tot")),
        ("Rain_Tank_Level (m)", SHOWERS, None),
        ("rain (mm)", FLOW, None),
        ("rain (mm)", SHOWERS, "an amount"),
        ("Precip_Tot", SHOWERS, "an amount"),
        ("indirect_flow", 7 * FLOW % 360, None),
        ("bearing_temp", FLOW + 280, None),
        ("WindDir", 70 * FLOW % 360, "an angle"),
        ("SpCond", FLOW, None),
        ("SpeedCmdFeedback", FLOW, None),
        ("CHW_SP", STEPS, "a set point"),
        ("Valve Set Point", FLOW, "a set point"),
        ("Supply_Temp_SP", FLOW, "a set point"),
        ("TIC101.OP", FLOW, "a set point"),
        *((name, FLOW, None) for name in ("TIC101.PV", "Duct_SP", "AC1_OP", "Pump_Status")),
        ("P1", N // 100 % 2, "a run flag"),
        ("P101", 1 + N // 100 % 2, "a state"),
        ("Valve_Open", 100 * (N // 2 % 2), "a state"),
        ("Level (m)", 1 + N // 100 % 2, None),
        ("Steam_Total (t)", FLOW.cumsum(), "a running total"),
        ("Gas (Nm3)", FLOW.cumsum(), "a running total"),
        ("Starts", N // 30, "a running total"),
        ("Silo (t)", FLOW.cumsum(), None),
    ],
)
def test_a_guess_needs_a_whole_word_and_data_that_agrees_and_is_stated(
    tmp_path, header, values, guess
):
    site = initialised(tmp_path, export(tmp_path, {header: values}, step=900))
    (sensor,), text = site.config.sensors.values(), site.path.read_text()
    assert f"Taken for {guess}" in text if guess else "Taken for" not in text
    assert (sensor.aggregate == "sum") == (guess == "an amount")
    if values is FLOW:
        assert bool(sensor.usual and sensor.stuck_after) == (guess is None)


@pytest.mark.parametrize("failure", ["none", "flicker", "line"])
def test_a_signal_that_has_lost_its_noise_is_stuck(tmp_path, failure):
    values, after = FLOW.copy(), N[1010:] - 1009
    if failure != "none":
        dead = 0.01 * (NOISE[1010:] > 0) if failure == "flicker" else 0.0337 * after
        values[1010:] = (values[1009] + dead).round(2)
    _, episodes = init_and_replay(tmp_path, {"q": values}, 960, 900)
    assert found(episodes) == (set() if failure == "none" else {("stuck", "q")})
    assert all(1010 < (each.start - START) / 900 < 1050 for each in episodes)


def test_a_tank_that_fills_evenly_every_day_is_not_stuck(tmp_path):
    level = (1 + 0.03 * np.abs(N % 96 - 48)).round(2)
    assert init_and_replay(tmp_path, {"level": level}, 960, 900)[1] == []


@pytest.mark.parametrize(
    ("code", "readings", "is_code"),
    [
        (-200, FLOW, True),
        (-200, FLOW - 50, True),
        (-1, FLOW, True),
        (999.9, FLOW, True),
        (6553.5, FLOW, True),
        (0, FLOW, False),
        (100, FLOW, False),
        (50, NOISE, False),
        (-10, FLOW - 50, False),
        (-1, STEPS, False),
    ],
)
def test_a_frequent_code_is_told_from_a_rest_or_a_limit(code, readings, is_code):
    assert sentinels(np.where(N % 7 == 0, code, readings)) == [code] * is_code


@pytest.mark.parametrize(
    ("code", "every"), [(9999, 400), (-99, 400), (3276.7, 100), (-3.4028235e38, 2000)]
)
def test_a_rare_code_is_one_if_it_is_plainly_no_reading(tmp_path, code, every):
    values = np.where(N % every == 0, code, FLOW)
    assert sentinels(values) == [code]
    values[1100] = code
    assert init_and_replay(tmp_path, {"q": values}, 960, 900)[1] == []


def test_a_flow_that_flickers_about_zero_rests_but_a_controlled_value_does_not(tmp_path):
    flow = (FLOW * ((N % 96 > 30) & (N < 1000)) + NOISE / 60).round(2)
    columns = {"q": flow, "held": flow + 20}
    site, episodes = init_and_replay(tmp_path, columns, 960, 900)
    assert [sensor.rests_at for sensor in site.config.sensors.values()] == [0, None]
    assert "q" not in {each.subject for each in episodes}


def test_an_analyser_that_sends_only_its_code_is_stale_and_the_code_is_its_own(tmp_path):
    columns = {"co": np.where((N % 96 < 60) | (N >= 960), -200, FLOW), "dp": np.round(FLOW) - 250}
    site = initialised(tmp_path, export(tmp_path, columns, slice(960), 900))
    inputs = read_data(site.config, [export(tmp_path, columns, slice(960, None), 900)])
    bodies = [body for batch in Replay(site).run(inputs) for _, body in batch]
    assert [(b["kind"], b["subject"]) for b in bodies if b.get("active")] == [("stale", "co")]
    own, grouped = (
        [b for b in bodies if "values" in b and b["model"] == name] for name in ("signals", "peers")
    )
    assert [list(b["values"]) for b in own] == [["dp"]] * (len(N) - 960)
    stand_ins = [(b["quality"], b["values"]["co"]["value"]) for b in grouped if "co" in b["values"]]
    assert stand_ins
    assert all(quality != "good" and 30 < value < 70 for quality, value in stand_ins)


@pytest.mark.parametrize("header", ["meter (m3)", "meter"])
@pytest.mark.parametrize("failure", ["none", "stopped", "swapped"])
def test_a_running_total_gets_the_checks_of_its_rate(tmp_path, header, failure):
    amounts = FLOW / 4 * ((N < 1060) | (failure != "stopped"))
    amounts[1060] += 48_000 * (failure == "swapped")
    _, episodes = init_and_replay(tmp_path, {header: 1500 + amounts.cumsum().round(2)}, 960, 900)
    assert {each.subject for each in episodes} == (set() if failure == "none" else {"meter"})


@pytest.mark.parametrize("header", ["meter (m3)", "meter"])
def test_a_running_total_that_slows_is_named_by_its_peers(tmp_path, header):
    columns = loose_plant(960, names="abcd")
    slowing = np.clip((np.arange(960) - 800) / 20, 0, 4)
    columns[header] = (columns.pop("d") - slowing).cumsum().round(2)
    _, episodes = init_and_replay(tmp_path, columns, 720)
    assert found(episodes) == {("sensor_fault", "meter")}


def test_a_steered_jump_is_excused_and_any_other_is_raised_a_sample_late(tmp_path):
    sensors = "t: {topic: t, usual_change: [-1, 1], steered_by: [sp]}, sp: {topic: sp}"
    h = Harness(tmp_path, f"sensors: {{{sensors}}}")
    for n in range(40):
        h.send("t", 60 * n, 5 * (n >= 10) + 9 * (n == 30) + 0.01 * (n % 2))
        h.send("sp", 60 * n, 5 * (n >= 10))
        h.restart()
    raised = [body for body in h.bodies("alarm/sensor_fault/t") if body and body["active"]]
    assert "jumped from 5.01 to 14" in raised[0]["message"]
    assert len({body["since"] for body in raised}) == 1


def test_init_check_and_the_report_say_the_same_of_what_is_watched(tmp_path, capsys):
    columns = loose_plant(800) | {"alone": 9 + NOISE[:800], "spare": np.full(800, 3.0)}
    site = initialised(tmp_path, export(tmp_path, columns, slice(720)))
    coverage = [site.watches[name].coverage for name in ("a", "alone", "spare")]
    assert coverage == ["watched", "own limits only", "unwatched"]
    check.command(site.path)
    said, written = (
        capsys.readouterr().out,
        " ".join(site.path.read_text().replace("#", "").split()),
    )
    later, report = export(tmp_path, columns, slice(720, None)), tmp_path / "report.html"
    replay.command(site.path, [later], report=report, only=replay.Only.ALARMS)
    page, printed = report.read_text(), capsys.readouterr()
    for name in columns:
        watch = site.watches[name]
        assert (f"{name}: {watch}" in said, f"Checks: {watch}." in written) == (True, True)
        assert watch.least_faults in page
    assert "a drift of" in str(site.watches["a"])
    assert "Not watched" in page
    assert (printed.out, "Unwatched" in printed.err) == ("", True)
    plots = json.loads(page.split('id="pictures">')[1].split("</script>")[0])["variables"]
    assert {each["name"] for each in plots if each["model"] == "peers"} == set("abcde")
