"""Rounds of learning on a real ledger's history, and what is learnt under an edited config."""

import json

import pytest

from streamd.core.timebase import DAY
from streamd.history.learnt import Group, Learnt, Limits, with_learnt
from streamd.ingest.samples import Sample
from streamd.survey.learning import learn
from streamd.survey.rounds import OpenAlarm, Round
from testbed import grid_town
from testbed.engine import at
from testbed.models import site_from
from testbed.peers import inflows

PLANT = "learn: true\nsensors: {a: {topic: t/a, unit: m}, b: {topic: t/b}, c: {topic: t/c}}"


def round_of(live, config, time, learnt=None, alarms=()):
    task = Round(config, learnt or Learnt(), live.folder, time, alarms, frozenset())
    return learn(task, live.history())


def test_limits_take_a_week_and_an_open_alarm_teaches_nothing(start):
    live, readings = start("learn: true\nsensors: {a: {scale: 10}}"), inflows(14 * 24)[1][:, 0]
    readings[8 * 24 :] += 500
    live.feed([Sample("a", at(3600 * hour), x) for hour, x in enumerate(readings.tolist())])
    config, alarm = live.site.config, [OpenAlarm("", at(0) + 8 * DAY, ["a"])]
    early = round_of(live, config, at(0) + 5 * DAY)
    assert (early.learnt.sensors, "no limits yet for a" in early.notes[0]) == ({}, True)
    first = round_of(live, config, at(0) + 7 * DAY)
    assert first.due == at(0) + 14 * DAY
    for learnt in (None, first.learnt):
        second = round_of(live, config, first.due, learnt, alarm)
        low, high = second.learnt.sensors["a"].settings["usual"]
        assert low < 10 * readings.min() < 10 * readings[: 8 * 24].max() < high < 5000
    assert round_of(live, config, first.due).learnt.sensors["a"].settings["usual"][1] > 5000


def test_groups_that_share_a_sensor_stay_while_either_has_an_alarm(start):
    live, table = (
        start("learn: true\nsensors: {a: {}, b: {}, c: {}, d: {}, lab: {}}"),
        inflows(480, 5)[1],
    )
    live.feed(
        [
            Sample(name, at(3600 * hour), x)
            for hour, row in enumerate(table.tolist())
            for name, x in zip(("a", "b", "c", "d", "lab"), row, strict=True)
            if name != "lab" or hour % 2 == 0
        ]
    )
    first = round_of(live, live.site.config, at(0) + 10 * DAY).learnt
    hourly, slow = first.groups.values()
    assert (hourly.sensors, slow.step, len(slow.sensors)) == (list("abcd"), 7200, 4)
    alarm, due = OpenAlarm("", at(0) + 19 * DAY, ["lab"]), first.model_copy(update={"regroup": 0})
    second = round_of(live, live.site.config, at(0) + 20 * DAY, due, [alarm])
    assert (second.learnt.groups, second.files) == (first.groups, {})


def test_what_was_learnt_follows_an_edit_and_never_spoils_a_config(tmp_path):
    sensors = site_from(tmp_path, PLANT).config.sensors
    limits = {n: Limits(marks=s.marks, settings={"usual": [0, 9]}) for n, s in sensors.items()}
    group = Group(step=3600, sensors=["a", "b", "c"], inputs=[], file="lost.json")
    learnt = Learnt(sensors=limits, groups={"peers": group})
    text = PLANT.replace("unit: m", "unit: ft").replace(" b: ", " z: ")
    site = site_from(tmp_path, text.replace("t/c", "t/c, usual: [1, 2]"))
    assert learnt.following(site.config).groups["peers"].sensors == ["a", "z", "c"]
    running, kept = with_learnt(site, site.document.data, learnt.following(site.config), tmp_path)
    usual = {name: sensor.usual for name, sensor in running.config.sensors.items()}
    assert (usual, kept.groups) == ({"a": None, "z": (0, 9), "c": (1, 2)}, {})
    assert learnt.following(site_from(tmp_path, PLANT.replace("true", "false")).config) == Learnt()


@pytest.mark.slow
def test_a_new_fit_must_be_better_and_an_open_leak_stops_it(start, tmp_path):
    rows = grid_town.record(tmp_path, 4)
    live = start(grid_town.CONFIG.partition("models:")[0])
    live.feed([Sample(n, t, x) for t, values in rows for n, x in values.items() if n != "P_J9"])
    text = "learn: true\n" + grid_town.CONFIG.replace("    fitted: fit.json\n", "")
    config, end = site_from(tmp_path, text).config, rows[-1][0] + 1
    first = round_of(live, config, end)
    (live.folder / "town").write_text(first.files["town"])
    due = {"again": end, "until": end - DAY}
    learnt = Learnt(fits={"town": first.learnt.fits["town"].model_copy(update=due)})

    leak = round_of(live, config, end, learnt, [OpenAlarm("town", end - 2 * DAY, [])])
    assert (leak.files, "as an alarm has been open" in leak.notes[-1]) == ({}, True)
    same = round_of(live, config, end, learnt)
    assert (same.files, "does not use a new fit" in same.notes[-1]) == ({}, True)

    stale = json.loads(first.files["town"])
    stale["rows"]["P_J5 on pressure/J5"]["offset"]["value"] += 0.3
    (live.folder / "town").write_text(json.dumps(stale))
    assert "town" in round_of(live, config, end, learnt).files
