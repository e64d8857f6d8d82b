"""Operators' commands on a simulated town, as `replay --commands` gives them."""

import json
import shutil
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from streamd.cli.arguments import period_of
from streamd.cli.replay.commands import read_commands
from streamd.engine.replay import Replay
from streamd.ingest.data import read_data
from streamd.site import load_site
from testbed.towns import cases
from testbed.towns.small import HISTORY, START, day, fitted_town

pytestmark = pytest.mark.slow

DAYS = 22
FLUSHING, VALVE, BURST = (9.25, 9.5), (10.25, 10.75), (10.875, 14)


def days_to(text):
    return (datetime.fromisoformat(text) - START.replace(tzinfo=UTC)) / timedelta(days=1)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """A main is flushed and a valve shut. Then come a burst, and two steps of one gauge."""
    folder = tmp_path_factory.mktemp("town")
    events = [
        cases.event("leak", "J7", 30, *map(day, FLUSHING)),
        cases.event("closed", "P12", 1, *map(day, VALVE)),
        cases.event("leak", "J13", 20, *map(day, BURST)),
        cases.event("bias", "P_J9", 0.6, day(16.25), day(DAYS)),
        cases.event("bias", "P_J9", 0.6, day(20.25), day(DAYS)),
    ]
    factor = np.random.default_rng(0).normal(1, 0.04, 24 * DAYS)
    return fitted_town(folder, "town", events, factor)


def work(announced, span):
    times = dict(zip(("from", "until"), (day(each).isoformat() for each in span), strict=True))
    return announced, {"action": "work", "subjects": ["town"]} | times


def about(time, action, name):
    kind, subject = name.split("/")
    return time, {"action": action, "kind": kind, "subject": subject, "user": "ann"}


ANNOUNCED = [work(8.5, FLUSHING), work(8.5, VALVE)]


def replayed(town, commands, until):
    """Return each raising and clearing as (day, name, outcome), and the model's last state."""
    lines = (json.dumps(fields | {"time": day(time).isoformat()}) for time, fields in commands)
    (path := town / "commands.jsonl").write_text("\n".join(lines))
    site = load_site(town / "plant.yaml", alarms_only=True)
    period = period_of(day(HISTORY).isoformat(), day(until).isoformat(), site.config)
    replay, changes, active = Replay(site, alarms_only=True), [], {}
    inputs = read_data(site.config, [town / "record.csv"], period=period)
    for messages in replay.run(inputs, read_commands(path, site.config)):
        for _, body in messages:
            if active.get(name := f"{body['kind']}/{body['subject']}", False) != body["active"]:
                changes.append((days_to(body["time"]), name, body.get("outcome")))
            active[name] = body["active"]
    assert (replay.refused, replay.failures) == ([], {})
    return changes, site.models["town"].save()["leaks"]


def test_unannounced_flushing_and_a_shut_valve_raise_alarms(town):
    raised = [time for time, _, outcome in replayed(town, [], BURST[0])[0] if outcome is None]
    assert any(FLUSHING[0] <= time <= FLUSHING[1] for time in raised)
    assert any(VALVE[0] <= time <= VALVE[1] for time in raised)


def test_announced_work_raises_nothing_and_a_burst_just_after_it_is_found(town):
    ((time, name, _),), _ = replayed(town, ANNOUNCED, 13)
    assert (name, BURST[0] <= time <= BURST[0] + 4 / 24) == ("likely_leak/town-1", True)


def test_announced_work_teaches_nothing(town, tmp_path):
    """The state is the same whatever the readings in the work were."""
    other = shutil.copytree(town, tmp_path / "other")
    rows = (other / "record.csv").read_text().splitlines()
    for hour in range(round(24 * FLUSHING[0]), round(24 * FLUSHING[1])):
        rows[1 + hour] = rows[1 + hour].split(",")[0] + "," + rows[1].split(",", 1)[1]
    (other / "record.csv").write_text("\n".join(rows))
    assert replayed(other, ANNOUNCED, 10.1) == replayed(town, ANNOUNCED, 10.1)


LATEST = pytest.mark.xfail(
    raises=AssertionError,
    strict=True,
    reason="with 14 hours forgotten just before it, the burst is raised later than 4 hours",
)


@pytest.mark.parametrize(
    "late", [(9.45, 10.6), (9.52, 10.77), pytest.param((10.1, 10.85), marks=LATEST)]
)
def test_late_work_leaves_nothing_behind_and_a_burst_just_after_it_is_found(town, late):
    changes, state = replayed(town, [work(late[0], FLUSHING), work(late[1], VALVE)], 13)
    ((time, name, _),) = (change for change in changes if change[0] > late[1] + 1e-6)
    assert (name.split("/")[0], BURST[0] <= time <= BURST[0] + 4 / 24) == ("likely_leak", True)
    assert 2 * sum(outcome is None for *_, outcome in changes) == len(changes) + 1
    assert [each["state"] for each in state["incidents"]] == ["confirmed"]


def test_a_repaired_leak_that_still_runs_returns_and_one_that_is_mended_does_not(town):
    leak = "likely_leak/town-1"
    commands = [*ANNOUNCED, about(12.5, "repaired", leak), about(BURST[1], "repaired", leak)]
    changes, _ = replayed(town, commands, 16.2)
    assert [change[1:] for change in changes] == [(leak, None), (leak, "repaired")] * 2
    assert (changes[1][0], changes[3][0]) == (12.5, BURST[1])
    assert changes[2][0] < 12.5 + 2


def test_an_accepted_leak_and_gauge_stay_quiet_and_the_gauge_is_watched_again(town):
    leak, gauge = "likely_leak/town-1", "sensor_fault/P_J9"
    commands = [*ANNOUNCED, about(12, "accept", leak), about(17, "accept", gauge)]
    changes, _ = replayed(town, commands, DAYS)
    expected = [(leak, None), (leak, "accepted"), (gauge, None), (gauge, "accepted"), (gauge, None)]
    assert [change[1:] for change in changes] == expected
    assert 20.25 <= changes[-1][0] <= 20.5
