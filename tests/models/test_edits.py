"""What a model keeps when its gauges, its file or its fit change while a fault is open."""

import copy
import shutil
from contextlib import closing

import pytest

from streamd.core.errors import UserError
from streamd.ingest.samples import Sample
from streamd.service.store import Store
from testbed import grid_town
from testbed.daemon import streamd
from testbed.engine import Wired, at
from testbed.peers import inflows

pytestmark = pytest.mark.slow
LEAK = "alarm/likely_leak/town-1"
FITTED, OPENED, EDITED, REPAIRED, END = 14, 16.3, 19, 21.3, 23


def fitted(folder, name, *options):
    run = streamd(
        "fit", folder / "config.yaml", "town", folder / "record.csv", "-o", folder / name, *options
    )
    assert run.returncode == 0, run.stderr


@pytest.fixture(scope="module")
def leaking(tmp_path_factory):
    """The daemon's records, a few days into a leak whose alarm has been acknowledged."""
    folder = tmp_path_factory.mktemp("town")
    rows = grid_town.record(folder, END, [("leak", "J13", 25, OPENED, REPAIRED)])
    (folder / "config.yaml").write_text(grid_town.CONFIG)
    fitted(folder, "fit.json", "--until", grid_town.date(FITTED))
    site = Wired(folder, grid_town.CONFIG)
    feed(site, rows[24 * FITTED : 24 * EDITED])
    site.engine.obey(grid_town.acknowledgement("town-1"), at(0))
    site.commit()
    assert site.bodies(LEAK)[-1]["state"] == "acknowledged"
    return folder, site.records, site.bodies(LEAK)[-1], rows


def feed(site, rows, **names):
    samples = (Sample(names.get(n, n), t, x) for t, values in rows for n, x in values.items())
    site.feed([each for each in samples if each.sensor in site.site.config.sensors])


def without(text, word):
    return "".join(line for line in text.splitlines(True) if word not in line)


def edited(how, folder):
    text, inp = grid_town.CONFIG, folder / "town.inp"
    if how == "pipe":
        inp.write_text(inp.read_text().replace("[PIPES]\n", "[PIPES]\nnew J20 end 90 100 120\n"))
        inp.write_text(inp.read_text().replace("[JUNCTIONS]\n", "[JUNCTIONS]\nend 16 0.1 day\n"))
    periods = {
        "fit with the leak": ["--until", grid_town.date(EDITED)],
        "fit before the leak": ["--until", grid_town.date(16)],
        "fit within the leak": ["--from", grid_town.date(15.9), "--until", grid_town.date(EDITED)],
    }
    if how in periods:
        (folder / "fit.json").unlink()
        fitted(folder, "fit.json", *periods[how])
    return {
        "renamed": text.replace("P_J5", "A_PT9"),
        "removed": without(text, "P_J5"),
        "added": text.replace("sensors:\n", "sensors:\n  P_J9: {unit: m, error: 0.5}\n")
        + "      pressure/J9: P_J9\n",
        "replaced": text.replace("P_J5: {", f"P_J5: {{replaced: '{grid_town.date(EDITED)}', "),
        "estimate": text.replace("zone/*", "zone/*, flow/*"),
    }.get(how, text)


@pytest.mark.parametrize(
    "how",
    [
        *("renamed", "removed", "added", "replaced", "estimate", "pipe"),
        *("fit with the leak", "fit before the leak"),
        pytest.param(
            "fit within the leak",
            marks=pytest.mark.xfail(
                raises=AssertionError,
                strict=True,
                reason="the alarm stays open as it should, but still stands 33 h after the repair",
            ),
        ),
    ],
)
def test_an_open_leak_outlasts_upkeep_and_ends_with_its_repair(leaking, tmp_path, how):
    folder, records, raised, rows = leaking
    folder = shutil.copytree(folder, tmp_path / "copy")
    site = Wired(folder, grid_town.CONFIG)
    site.records, rows = dict(records), copy.deepcopy(rows[24 * EDITED :])
    site.restart(edited(how, folder))
    assert "keeps" in site.engine.runners["town"].edit
    assert bool(site.site.warnings) == (how in ("added", "replaced", "pipe"))
    for _, values in rows:
        values["P_J5"] += 1.5 * (how == "replaced")
    feed(site, rows, **{"P_J5": "A_PT9"} if how == "renamed" else {})
    *updates, end = site.bodies(LEAK)
    assert {topic for topic, _ in site.messages if "/alarm/" in topic} == {f"streamd/{LEAK}"}
    assert updates
    for each in updates:
        assert (each["state"], each["since"]) == ("acknowledged", raised["since"])
        assert each["began"] == raised["began"]
        assert each["size"]["value"] == pytest.approx(25 / 3.6, rel=0.3)
        assert each["lost"]["value"] > raised["lost"]["value"]
    assert (end["active"], end.get("outcome")) == (False, "recovered")
    assert grid_town.date(REPAIRED) < end["time"] < grid_town.date(REPAIRED + 0.5)


def test_without_a_fit_the_alarm_is_withdrawn(leaking, tmp_path):
    folder, records, _, rows = leaking
    site = Wired(shutil.copytree(folder, tmp_path / "copy"), grid_town.CONFIG)
    site.records = dict(records)
    site.restart(without(grid_town.CONFIG, "fitted").replace("step: 1h", "step: 1h\n    window: 1"))
    assert "starts afresh. Unless it still finds them" in site.engine.runners["town"].edit
    feed(site, rows[24 * EDITED :][:3])
    assert [each["outcome"] for each in site.bodies(LEAK)] == ["withdrawn"]


def test_a_fit_of_another_network_is_refused(leaking, tmp_path):
    folder = shutil.copytree(leaking[0], tmp_path / "copy")
    (folder / "town.inp").write_text((folder / "town.inp").read_text().replace(" 400 ", " 300 "))
    with pytest.raises(UserError, match="another network: there is a change to link"):
        Wired(folder, grid_town.CONFIG)


def test_check_says_what_an_edit_keeps(leaking, tmp_path):
    folder = shutil.copytree(leaking[0], tmp_path / "copy")
    with closing(Store(folder / "state")) as store:
        store.commit(leaking[1])
    for text, said in [
        (grid_town.CONFIG, "config.yaml: valid"),
        (without(grid_town.CONFIG, "P_J5"), "town: has changed, and keeps the leaks"),
        (without(without(grid_town.CONFIG, "P_J5"), "fitted"), "starts afresh. Unless it still"),
    ]:
        (folder / "config.yaml").write_text(text)
        assert said in streamd("check", folder / "config.yaml").stdout


PEERS = """
sensors: {a: {topic: t/a}, b: {topic: t/b}, c: {topic: t/c}, d: {topic: t/d}, e: {topic: t/e}}
models: {m: {kind: peers, step: 1h, sensors: [a, b, c, d]}}
"""


@pytest.mark.parametrize("is_fitted", [False, True])
@pytest.mark.parametrize("how", ["renamed", "removed", "added", "fit"])
def test_a_fault_among_peers_outlasts_upkeep_and_ends_with_its_repair(tmp_path, how, is_fitted):
    table = inflows(28 * 24, 5)[1]
    table[20 * 24 : 25 * 24, 2] += 3
    rows = [
        (at(3600 * k), dict(zip("abcde", x, strict=True))) for k, x in enumerate(table.tolist())
    ]
    config = PEERS.replace("step:", "fitted: m.json, step:")
    (tmp_path / "config.yaml").write_text(config)

    def fit(days):
        lines = [",".join(map(str, [t // 10**6, *x.values()])) for t, x in rows[: days * 24]]
        (tmp_path / "x.csv").write_text("\n".join(["time,a,b,c,d,e", *lines]))
        (tmp_path / "m.json").unlink(missing_ok=True)
        run = streamd(
            "fit", tmp_path / "config.yaml", "m", tmp_path / "x.csv", "-o", tmp_path / "m.json"
        )
        assert run.returncode == 0, run.stderr

    if is_fitted:
        fit(16)
    site = Wired(tmp_path, before := config if is_fitted else PEERS)
    feed(site, rows[16 * 24 * is_fitted : 23 * 24])
    assert site.raised()
    if how == "fit":
        fit(23)
    edits = {
        "renamed": before.replace("{a:", "{z:").replace("[a, b, c, d]", "[b, c, d, z]"),
        "removed": before.replace("[a, ", "["),
        "added": before.replace("[a, ", "[e, a, "),
        "fit": config,
    }
    site.restart(edits[how])
    feed(site, rows[23 * 24 :], **{"a": "z"} if how == "renamed" else {})
    assert set(site.raised()) == {"sensor_fault/c"}
    *standing, end = site.bodies("alarm/sensor_fault/c")
    assert len({(each["since"], each["active"]) for each in standing}) == 1
    assert end["outcome"] == "recovered"
    assert "2026-01-26" < end["time"] < "2026-01-27T12"
    assert ("learning" in site.bodies("estimate/m")[-1]["diagnostics"]) == (how == "added")
