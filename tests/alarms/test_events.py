"""`alarms.group`: one cause, one alarm."""

import math
import random
from datetime import datetime

import numpy as np
import pytest

from streamd.alarms.board import AlarmBoard
from streamd.alarms.commands import check_command
from streamd.alarms.events import LastSample
from streamd.alarms.finding import Finding
from streamd.config.alarms import AlarmSettings
from streamd.core.state import Changes, Saved
from streamd.core.timebase import rfc3339
from streamd.engine.replay import Replay
from streamd.ingest.samples import Reason, Rejection, Sample
from testbed.engine import START, Harness, at
from testbed.quality_control import initialised, replayed, write_table

NAMES = list("abcdefgh")


def config(keys="usual: [10, 30], stale_after: 5m", alarms="group: true", more=""):
    sensors = "".join(f"  {name}: {{{keys}}}\n" for name in NAMES)
    return f"alarms: {{{alarms}}}\nsensors:\n{sensors}{more}"


def rows(reading, minutes=40, names=NAMES):
    """`reading` is given a sensor and a minute, and returns None for silence."""
    cells = ((n, minute, reading(n, minute)) for minute in range(minutes) for n in names)
    return [Sample(n, at(60 * minute), float(x)) for n, minute, x in cells if x is not None]


def run(folder, samples, text=None):
    plant = Harness(folder, text or config())
    plant.feed(samples)
    plant.finish()
    return plant


def raised(plant):
    """Return each raising of an alarm as (minute, name)."""
    standing, found = set(), []
    for topic, body in plant.messages:
        if body and body.get("active") and topic not in standing:
            minute = int(datetime.fromisoformat(body["time"]).timestamp() - START) // 60
            found.append((minute, f"{body['kind']}/{body['subject']}"))
        (standing.add if body and body.get("active") else standing.discard)(topic)
    return found


@pytest.mark.parametrize(
    ("fault", "words", "cause"),
    [
        (lambda _: 0, "read 0", "link"),
        (lambda _: -200, "read -200", "link"),
        (lambda _: None, "fell silent", "link"),
        (ord, "jumped or left their usual range", "plant"),
    ],
)
def test_sensors_that_go_wrong_together_raise_one_event(tmp_path, fault, words, cause):
    plant = run(tmp_path, rows(lambda n, minute: fault(n) if 5 <= minute < 15 else 20))
    first, last = plant.bodies("alarm/event/sensors-1")
    assert len(plant.messages) == 2
    assert first["message"].startswith(f"8 sensors {words} together")
    assert (first["suspects"], first["cause"], first["proven"]) == (NAMES, cause, False)
    assert (last["active"], last["outcome"]) == (False, "recovered")


def test_text_in_every_column_is_one_event(tmp_path):
    inputs = rows(lambda *_: 20, 2)
    for minute in range(2, 30):
        inputs += [Sample("clock", at(60 * minute), 1.0)]
        inputs += [Rejection(Reason.NOT_A_NUMBER, "Bad", n, at(60 * minute), ()) for n in NAMES]
    apart = run(tmp_path, inputs, config(alarms="", more="  clock: {}"))
    assert len(raised(apart)) >= len(NAMES)
    assert raised(run(tmp_path, inputs, config(more="  clock: {}"))) == [(6, "event/sensors-1")]


def test_one_or_two_sensors_alarm_just_as_without_grouping(tmp_path):
    samples = rows(lambda n, minute: 0 if n in "ab" and minute == 5 else 20)
    grouped, apart = run(tmp_path, samples), run(tmp_path, samples, config(alarms=""))
    assert raised(grouped) == [(5, "range/a"), (5, "range/b")]
    assert grouped.by_topic() == apart.by_topic()


@pytest.mark.parametrize(("fault", "own"), [(0, (18, "range/c")), (None, (20, "stale/c"))])
def test_a_sensor_that_stays_wrong_gets_its_own_alarm(tmp_path, fault, own):
    plant = run(tmp_path, rows(lambda n, m: fault if m >= 5 and (m < 15 or n == "c") else 20))
    assert raised(plant)[1:] == [own]
    assert not plant.bodies("alarm/event/sensors-1")[-1]["active"]


def test_many_that_stay_wrong_come_two_at_a_time(tmp_path):
    plant = run(tmp_path, rows(lambda n, m: 0 if m == 5 or (m > 5 and n in "abcd") else 20))
    assert raised(plant)[1:] == [(9, "range/a"), (9, "range/b"), (19, "range/c"), (19, "range/d")]


def lasting(fault, wrong, hours=14, names=NAMES):
    """Return a sample every five minutes, of which those of `wrong` are faulty from the second."""
    samples = rows(lambda n, m: fault(n, m) if m and n in wrong else 20, 60 * hours, names)
    return [each for each in samples if (each.time - at(0)) % (at(300) - at(0)) == 0]


SLOW = config("usual: [10, 30], stale_after: 20m")
SPLIT = [(725, "range/a"), (725, "range/b"), (735, "range/c"), (735, "range/d")]


@pytest.mark.parametrize("fault", [lambda n, _: ord(n), lambda *_: 80])
def test_a_lasting_event_of_a_few_sensors_is_split_and_each_can_be_worked(tmp_path, fault):
    samples = lasting(fault, "abcd")
    plant = Harness(tmp_path, SLOW)
    for start in range(0, len(samples), 61):
        plant.feed(samples[start : start + 61])
        plant.restart()
    assert raised(plant) == [(5, "event/sensors-1"), *SPLIT]
    assert plant.messages == [each for batch in Replay(plant.site).run(samples) for each in batch]
    for action, name in (("accept", "a"), ("repaired", "b")):
        command = check_command({"action": action, "kind": "range", "subject": name})
        plant.engine.obey(command, samples[-1].time)
    alarms = plant.engine.board.alarms
    assert [subject for (_, subject), alarm in alarms.items() if alarm.active] == ["c", "d"]


@pytest.mark.parametrize(
    ("fault", "wrong"),
    [
        pytest.param(lambda *_: None, "abcd", id="silent"),
        pytest.param(lambda *_: 0, "abcd", id="zero"),
        pytest.param(lambda *_: -200, "abc", id="a code"),
        pytest.param(lambda n, m: ord(n) if m < 60 else None, "abcd", id="wrong and then silent"),
        pytest.param(lambda n, m: ord(n) if m < 60 else 0, "abcd", id="wrong and then zero"),
        pytest.param(lambda n, _: 0 if n in "ab" else ord(n), "abcd", id="a unit stops"),
        pytest.param(lambda n, _: ord(n), "abcde", id="most of the plant moves"),
        pytest.param(lambda n, _: ord(n), NAMES, id="the plant moves"),
        pytest.param(lambda n, m: ord(n) if m % 120 < 30 else 20, "abcd", id="dips recur"),
    ],
)
def test_a_long_outage_or_a_change_of_the_whole_plant_stays_one_event(tmp_path, fault, wrong):
    plant = run(tmp_path, lasting(fault, wrong, hours=40), SLOW)
    assert {name for _, name in raised(plant)} == {"event/sensors-1"}
    assert plant.bodies("alarm/event/sensors-1")[-1]["active"]


def test_a_slow_start_after_a_long_stop_is_not_split(tmp_path):
    samples = lasting(lambda n, m: 0 if m < 700 else ord(n) if m < 760 else 20, "abcd")
    assert raised(run(tmp_path, samples, SLOW)) == [(5, "event/sensors-1")]


def test_six_sensors_are_few_on_a_larger_site(tmp_path):
    text = SLOW + "".join(f"  {name}: {{}}\n" for name in "wxyz")
    plant = run(tmp_path, lasting(lambda n, _: ord(n), "abcdef"), text)
    assert raised(plant)[1:] == [*SPLIT, (745, "range/e"), (745, "range/f")]


def test_an_event_is_not_split_during_work(tmp_path):
    plant, samples = Harness(tmp_path, SLOW), lasting(lambda n, _: ord(n), "abc")
    plant.feed(samples[:800])
    work = {"action": "work", "subjects": ["*"], "until": rfc3339(at(60 * 780))}
    plant.engine.obey(check_command(work), samples[800].time)
    plant.feed(samples[800:])
    assert raised(plant)[1:] == [(790, "range/a"), (790, "range/b"), (800, "range/c")]


def judged_by_a_model(reading, checked):
    """Return the board after 13 hours in which a model, and maybe their checks, fault four."""
    settings = AlarmSettings(group=True)
    board = AlarmBoard(Saved({}), Changes(), lambda *_: None, lambda _: LastSample(0, reading, 0))
    checks = {name: board.source("", f"value/{name}", settings) for name in "abcd"}
    model = board.source("town", "", settings)
    faults = [Finding("sensor_fault", name, "", proven=False) for name in checks]
    for time in map(at, range(0, 13 * 3600, 300)):
        for name in checks if checked else ():
            board.report(checks[name], time, [Finding("range", name, "", proven=False)])
        board.report(model, time, faults, readings=dict.fromkeys(checks, reading))
    return board


@pytest.mark.parametrize(
    ("reading", "checked", "standing"),
    [
        (80.0, False, [("sensor_fault", name) for name in "abcd"]),
        (0.0, False, [("event", "town-1")]),
        (80.0, True, [("range", name) for name in "abcd"]),
    ],
)
def test_a_model_splits_its_own_event_and_repeats_no_split_alarm(reading, checked, standing):
    alarms = judged_by_a_model(reading, checked).alarms
    assert [key for key, alarm in alarms.items() if alarm.active] == standing


def test_a_command_on_a_split_alarm_reaches_the_model_that_kept_quiet():
    board = judged_by_a_model(80.0, checked=True)
    command = check_command({"action": "repaired", "kind": "range", "subject": "a"})
    held = board.end(command.alarm, "repaired", command, at(13 * 3600))
    assert [(each.model, key) for each, key in held] == [
        ("", ("range", "a")),
        ("town", ("sensor_fault", "a")),
    ]
    assert [board.sensor_grouper.covers(name, at(14 * 3600)) for name in "ab"] == [False, True]


def test_faults_that_spread_over_minutes_raise_three_alarms(tmp_path):
    plant = run(tmp_path, rows(lambda n, m: 0 if m >= 5 + NAMES.index(n) else 20, 15))
    assert raised(plant) == [(5, "range/a"), (6, "range/b"), (7, "event/sensors-1")]
    last = plant.bodies("alarm/event/sensors-1")[-1]
    assert (last["suspects"], last["related"]) == (NAMES, ["range/a", "range/b"])


def test_a_slow_sensor_joins_the_outage_in_which_it_fell_silent(tmp_path):
    samples = rows(lambda n, m: 20 if m < 5 or n == "a" else None, 50, [*NAMES, "slow"])
    plant = run(tmp_path, samples, config(more="  slow: {stale_after: 30m}"))
    assert raised(plant) == [(9, "event/sensors-1")]
    assert "slow" in plant.bodies("alarm/event/sensors-1")[-1]["suspects"]


def test_a_proven_alarm_is_never_hidden(tmp_path):
    samples = rows(lambda n, m: 20 if m < 5 else -1 if n == "a" or (n == "b" and m > 7) else 0, 12)
    plant = run(tmp_path, samples, config("usual: [10, 30], range: [0, 50]"))
    assert raised(plant) == [(5, "range/a"), (5, "event/sensors-1"), (8, "range/b")]


def test_an_event_is_as_grave_as_its_gravest_part(tmp_path):
    text = config(alarms="group: true, severity: {range: critical}")
    plant = run(tmp_path, rows(lambda *_: 0, 2), text)
    assert plant.bodies("alarm/event/sensors-1")[0]["severity"] == "critical"


def test_sensors_that_were_never_heard_are_one_event(tmp_path):
    plant = Harness(tmp_path, config())
    plant.wait(400, now=400)
    assert raised(plant) == [(6, "event/sensors-1")]


@pytest.mark.parametrize(
    ("edited", "own"), [(config(alarms=""), 8), ("alarms: {group: true}\nsensors: {z: {}}", 0)]
)
def test_an_edit_withdraws_the_event_and_hides_nothing(tmp_path, edited, own):
    plant = run(tmp_path, rows(lambda *_: 0, 2))
    plant.restart(edited)
    assert plant.bodies("alarm/event/sensors-1")[-1]["outcome"] == "withdrawn"
    assert len(raised(plant)) == 1 + own


def test_an_edit_while_a_row_is_awaited_does_not_split_the_event(tmp_path):
    plant = Harness(tmp_path, config())
    plant.feed(rows(lambda *_: 0, 1))
    plant.restart(config().replace("a: {usual: [10", "a: {usual: [-10"))
    plant.finish()
    assert raised(plant) == [(0, "event/sensors-1")]
    assert plant.bodies("alarm/event/sensors-1")[0]["suspects"] == NAMES


@pytest.mark.parametrize("seed", range(4))
def test_replay_and_a_live_run_with_restarts_agree_and_neither_floods(tmp_path, seed):
    draw, faults = random.Random(seed), {}
    for start in draw.sample(range(2, 45), 5):
        value = draw.choice([0, None, 99])
        for name in draw.sample(NAMES, draw.choice([1, 2, 5, 8])):
            faults |= {(name, start + m): value for m in range(draw.choice([1, 7, 7, 25]))}
    samples = rows(lambda n, m: 20 if m == 59 else faults.get((n, m), 20), 60)
    live = Harness(tmp_path, config())
    for sample, following in zip(samples, [*samples[1:], samples[-1]], strict=True):
        live.feed([sample])
        if draw.random() < 0.3:
            live.restart()
        if following.time > sample.time:
            live.wait(30)
    live.finish()
    assert live.messages == [each for batch in Replay(live.site).run(samples) for each in batch]
    minutes = [minute for minute, _ in raised(live)]
    assert 1 <= max(sum(0 <= m - start < 10 for m in minutes) for start in minutes) <= 3


def test_a_model_groups_its_own_findings_and_repeats_no_event_of_the_sensors():
    settings = AlarmSettings(group=True)
    board = AlarmBoard(Saved({}), Changes(), lambda *_: None, lambda _: LastSample(0, 0.0, 0))
    checks = {name: board.source("", f"value/{name}", settings) for name in "abc"}
    model = board.source("town", "", settings)
    for name, source in checks.items():
        board.report(source, at(0), [Finding("range", name, "", proven=False)])
    board.sensor_grouper.advance(at(60))
    faults = [Finding("sensor_fault", name, "", proven=False) for name in "abcdef"]
    board.report(model, at(0), [*faults, Finding("leak", "town", "")])
    assert {"/".join(key): alarm.suspects for key, alarm in board.alarms.items()} == {
        "event/sensors-1": ["a", "b", "c"],
        "event/town-1": ["d", "e", "f"],
        "leak/town": [],
    }


@pytest.mark.slow
def test_with_the_config_from_init_a_row_of_zeros_is_one_alarm(tmp_path):
    noise, hours = random.Random(1).gauss, range(24 * 24)
    columns = {
        f"T{k}": [20 + 4 * k + 0.1 * math.sin(h * math.pi / 12 + k) + noise(0, 0.3) for h in hours]
        for k in range(15)
    }
    seconds, table = START + 3600 * np.array(hours), {k: np.array(v) for k, v in columns.items()}
    site = initialised(tmp_path, write_table(tmp_path / "history.csv", seconds, table))
    for values in table.values():
        values[533] = 0
    assert len(replayed(site, write_table(tmp_path / "later.csv", seconds, table))) == 1
