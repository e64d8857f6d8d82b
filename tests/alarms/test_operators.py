"""`accept`, `repaired` and `work`, on sensors' own checks, on events and on each kind of model."""

import math
import re

import numpy as np
import pytest

from streamd.alarms.commands import answer_to, check_command
from streamd.core.errors import UserError
from streamd.core.timebase import rfc3339
from streamd.ingest.samples import Sample
from testbed.engine import Harness, at

USUAL = "usual: [10, 30], usual_change: [-3, 3], stuck_after: 20m"
ONE = f"sensors: {{a: {{{USUAL}}}, b: {{{USUAL}}}, tank: {{range: [0, 8]}}}}"
MANY = "alarms: {group: true}\nsensors:\n" + "".join(
    f"  {name}: {{{USUAL}, stale_after: 5m}}\n" for name in ("p1", "p2", "p3", "p4", "other")
)


class Plant(Harness):
    restarts = False

    def obey(self, minute, action, target, **fields):
        key = {"subjects": target}
        if action != "work":
            key = dict(zip(("kind", "subject"), target.split("/"), strict=True))
        self.engine.obey(check_command({"action": action} | key | fields), at(60 * minute))
        self.commit()
        self.restart()

    def work(self, minute, subjects, start, until):
        span = {"from": rfc3339(at(60 * start)), "until": rfc3339(at(60 * until))}
        self.obey(minute, "work", subjects, **span)

    def play(self, first, last, readings):
        for minute in range(first, last):
            row = readings(minute).items()
            self.engine.ingest([Sample(n, at(60 * minute), x) for n, x in row if x is not None])
            if self.restarts:
                self.commit()
                self.restart()
        self.commit()

    def raisings(self):
        """Return each as (minute, name)."""
        standing, found = set(), []
        for topic, body in self.messages:
            if body and "active" in body:
                if body["active"] and topic not in standing:
                    hour, minute = int(body["time"][11:13]), int(body["time"][14:16])
                    found.append((60 * hour + minute, topic.removeprefix("streamd/alarm/")))
                (standing.add if body["active"] else standing.discard)(topic)
        return found

    def last(self, name, *keys):
        return tuple(map(self.bodies(f"alarm/{name}")[-1].get, keys))


@pytest.fixture(params=["unbroken", "restarting"])
def plant(request, tmp_path):
    def start(config):
        plant = Plant(tmp_path, config)
        plant.restarts = request.param == "restarting"
        return plant

    return start


def level(minute):
    return 20 + 4 * math.sin(minute / 9) + 0.2 * (minute % 2)


def test_an_accepted_level_stays_quiet_and_is_watched_again(plant):
    h = plant(ONE)
    readings = lambda m: {"a": level(m) + 20 * (m >= 30) + 25 * (m >= 120)}  # noqa: E731
    h.play(0, 40, readings)
    assert h.last("range/a", "began", "proven") == (rfc3339(at(1800)), False)
    h.obey(40, "accept", "range/a", user="ann", note="new datum")
    keys = "active", "state", "outcome", "user", "note", "time"
    assert h.last("range/a", *keys) == (
        False,
        "normal",
        "accepted",
        "ann",
        "new datum",
        rfc3339(at(2400)),
    )
    h.play(40, 130, readings)
    assert h.raisings() == [(30, "range/a"), (120, "range/a")]


def test_an_edit_of_usual_replaces_what_was_accepted(plant):
    h = plant(ONE)
    h.play(0, 5, lambda m: {"a": 40 + m % 2})
    h.obey(5, "accept", "range/a")
    h.restart(ONE.replace("[10, 30]", "[10, 31]"))
    h.play(5, 7, lambda m: {"a": 40 + m % 2})
    assert h.raisings() == [(0, "range/a"), (4, "range/a")]


def test_a_repaired_reading_is_judged_again_only_at_the_next_sample(plant):
    h = plant(ONE)
    h.play(0, 2, lambda m: {"a": 40 + m % 2})
    h.obey(2, "repaired", "range/a")
    h.play(3, 4, lambda m: {"a": 40})
    assert h.raisings() == [(0, "range/a"), (3, "range/a")]


@pytest.mark.parametrize(("action", "again"), [("accept", []), ("repaired", [54, 90])])
def test_a_stuck_reading_returns_only_if_it_was_called_repaired(plant, action, again):
    h = plant(ONE.replace(", usual_change: [-3, 3]", ""))
    readings = lambda m: {"a": 20 if 10 <= m < 58 or m >= 70 else level(m)}  # noqa: E731
    h.play(0, 35, readings)
    assert h.last("stuck/a", "began") == (rfc3339(at(600)),)
    h.obey(35, action, "stuck/a")
    h.play(35, 100, readings)
    assert [minute for minute, _ in h.raisings()] == [30, *again]


@pytest.mark.parametrize("action", ["accept", "repaired"])
def test_a_proven_alarm_is_not_ended_by_a_command_or_by_work(plant, action):
    h = plant(ONE)
    h.work(0, "tank", 0, 60)
    h.play(0, 2, lambda m: {"tank": 9})
    with pytest.raises(UserError, match="range/tank is proven"):
        h.obey(2, action, "range/tank")
    h.work(2, "t*", 0, 60)
    assert h.last("range/tank", "active", "began") == (True, None)


def upset(minute):
    return dict.fromkeys("ab", level(minute) + 20 * (30 <= minute < 50))


def test_work_covers_its_sensors_and_the_change_back(plant):
    h = plant(ONE)
    h.work(0, ["a"], 30, 49.5)
    h.play(0, 80, upset)
    assert h.raisings() == [(30, "range/b")]


def test_a_fault_that_outlasts_work_is_raised_and_work_can_be_cut_short(plant):
    h = plant(ONE)
    h.work(0, "*", 25, 500)
    h.play(0, 35, upset)
    h.work(35, "*", 25, 40)
    h.play(35, 45, upset)
    assert h.raisings() == [(41, "range/a"), (41, "range/b")]


def test_late_work_withdraws_only_what_began_in_it(plant):
    h = plant(ONE)
    readings = lambda m: upset(m) | {"b": 40 + m % 2}  # noqa: E731
    h.play(0, 35, readings)
    h.work(35, ["a", "b"], 28, 50)
    assert h.last("range/a", "active", "outcome") == (False, "withdrawn")
    h.play(35, 80, readings)
    assert h.raisings() == [(0, "range/b"), (30, "range/a")]
    assert h.last("range/b", "active") == (True,)


def district(change):
    def readings(m):
        wrong = {f"p{k}": change(level(m) + k) if m >= 10 else level(m) + k for k in range(1, 5)}
        return wrong | {"other": level(m)}

    return readings


SHIFTED, SILENT = district(lambda x: x + 20), district(lambda x: None)


@pytest.mark.parametrize("readings", [SHIFTED, SILENT], ids=["shifted", "silent"])
@pytest.mark.parametrize(("action", "count"), [("accept", 1), ("repaired", 2)])
def test_an_event_ends_with_all_that_it_stands_for(plant, readings, action, count):
    h = plant(MANY)
    h.play(0, 25, readings)
    h.obey(25, action, "event/sensors-1")
    assert h.last("event/sensors-1", "active", "outcome")[1].startswith(action)
    h.play(25, 60, readings)
    assert [name for _, name in h.raisings()] == ["event/sensors-1"] * count


@pytest.mark.parametrize("readings", [SHIFTED, SILENT], ids=["shifted", "silent"])
def test_an_event_in_work_is_raised_only_if_it_outlasts_it(plant, readings):
    h = plant(MANY)
    h.work(0, "p?", 10, 30)
    h.play(0, 60, readings)
    ((minute, name),) = h.raisings()
    assert (30 < minute <= 41, name) == (True, "event/sensors-1")
    h = plant(MANY)
    h.work(0, "p?", 9, 30)
    h.play(0, 60, lambda m: readings(m) if m < 30 else district(lambda x: x)(m))
    assert h.raisings() == []


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"action": "accept", "kind": "range"}, "subject: required"),
        ({"action": "accept", "kind": "range", "subject": "a"}, "there is no range alarm"),
        ({"action": "repaired", "kind": "range", "subject": "a", "until": "x"}, "does not apply"),
        ({"action": "work", "subjects": [], "until": "2026-01-02"}, "subjects: required"),
        ({"action": "work", "subjects": "tnak", "until": "2026-01-02"}, "did you mean 'tank'"),
        ({"action": "work", "subjects": "a", "until": "soon"}, "until soon: expected a time"),
        ({"action": "work", "subjects": "a", "until": "2025-12-31"}, "expected a time after"),
        ({"action": "work", "subjects": "a", "until": "2026-01-02", "note": "x" * 3000}, "note"),
    ],
)
def test_a_refusal_says_why(tmp_path, fields, reason):
    with pytest.raises(UserError, match=re.escape(reason)):
        Harness(tmp_path, ONE).engine.obey(check_command(fields), at(0))


def test_a_malformed_command_gets_its_id_back():
    answer = answer_to(b'{"id": "7", "action": ["x"]}', "why", at(0))
    assert answer == {"id": "7", "time": rfc3339(at(0)), "obeyed": False, "reason": "why"}


# Three gauges of one first-order plant, x(k) = 0.8 x(k-1) + 0.2 u(k-1).
GAUGES = "sensors: {u: {sigma: 0.02}, a: {sigma: 0.1}, b: {sigma: 0.1}, c: {sigma: 0.1}}\n"
KINDS = {
    "linear": "states: [x], inputs: [u], outputs: [a, b, c], A: [[0.8]], B: [[0.2]], "
    "C: [[1], [1], [1]], Q: [[0.0004]]",
    "equations": "variables: {x: [0, 50]}, measure: {x: [a, b, c]}, bounds: false, "
    "gross_errors: true",
    "arx": "input: u, output: a",
    "peers": "sensors: [a, b, c], learn_for: 6h",
}
ONSET, STEPS = 700, 1100


def gauges(bias):
    rng, x, rows = np.random.default_rng(1), 20.0, []
    for minute in range(STEPS):
        u = 20 + 3 * math.sin(minute / 11) + 2 * math.sin(minute / 3.1)
        a, b, c = (x + rng.normal(0, 0.1, 3)).tolist()
        rows.append({"u": u + rng.normal(0, 0.02), "a": a + bias(minute), "b": b, "c": c})
        x = 0.8 * x + 0.2 * u
    return rows.__getitem__


@pytest.fixture(scope="module", params=KINDS)
def learnt(request, tmp_path_factory):
    """Return a function that gives a plant whose model has seen the healthy steps."""
    text = f"{GAUGES}models: {{m: {{kind: {request.param}, step: 1m, {KINDS[request.param]}}}}}"
    first = Plant(folder := tmp_path_factory.mktemp("plant"), text)
    first.play(0, ONSET, gauges(lambda m: 0))
    assert first.raisings() == []

    def start():
        plant = Plant(folder, text)
        plant.records = dict(first.records)
        plant.restart()
        return plant

    return start


def standing(h):
    (name,) = (name for name, alarm in h.engine.board.alarms.items() if alarm.active)
    return "/".join(name)


@pytest.mark.slow
def test_a_model_takes_an_accepted_bias_as_normal_and_sees_the_next(learnt):
    h, readings = learnt(), gauges(lambda m: 3 * (m >= ONSET) + 3 * (m >= 1040))
    h.play(ONSET, 760, readings)
    h.obey(760, "accept", standing(h))
    before = h.raisings()
    h.play(760, 1040, readings)
    assert h.raisings() == before
    assert "a" not in h.bodies("estimate/m")[-1]["excluded"]
    h.play(1040, STEPS, readings)
    assert h.last(standing(h), "suspects")[0].count("a") == 1


@pytest.mark.slow
@pytest.mark.parametrize("end", [760, STEPS])
def test_a_model_raises_a_repaired_bias_again_if_it_is_still_there(learnt, end):
    h, readings = learnt(), gauges(lambda m: 3 * (ONSET <= m < end))
    h.play(ONSET, 760, readings)
    h.obey(760, "repaired", name := standing(h))
    assert h.last(name, "active", "outcome") == (False, "repaired")
    before = h.raisings()
    h.play(760, 900, readings)
    assert (h.raisings() != before) == (end == STEPS)


@pytest.mark.slow
@pytest.mark.parametrize("subject", ["a", "m"])
@pytest.mark.parametrize("announced", [ONSET, 740])
def test_a_model_raises_nothing_for_work_and_sees_a_fault_after_it(learnt, subject, announced):
    h, readings = learnt(), gauges(lambda m: 3 * (ONSET <= m < 760) - 3 * (m >= 830))
    h.play(ONSET, announced, readings)
    h.work(announced, subject, ONSET, 760)
    before = h.raisings()
    assert not any(alarm.active for alarm in h.engine.board.alarms.values())
    h.play(announced, 830, readings)
    assert h.raisings() == before
    h.play(830, 900, readings)
    assert "a" in h.last(standing(h), "suspects")[0]


@pytest.mark.slow
def test_peers_use_a_sensor_again_whose_level_beyond_usual_was_accepted(tmp_path):
    sensors = GAUGES.replace("a: {sigma: 0.1}", "a: {sigma: 0.1, usual: [15, 25]}")
    h = Plant(tmp_path, f"{sensors}models: {{m: {{kind: peers, step: 1m, {KINDS['peers']}}}}}")
    readings = gauges(lambda m: 10 * (m >= ONSET) + 3 * (m >= 1040))
    h.play(0, 720, readings)
    h.obey(720, "accept", "range/a")
    h.play(720, 1040, readings)
    assert (h.raisings(), h.bodies("estimate/m")[-1]["excluded"]) == ([(ONSET, "range/a")], [])
    h.play(1040, STEPS, readings)
    assert standing(h) == "sensor_fault/a"


def test_a_command_does_not_depend_on_how_far_behind_the_worker_is(tmp_path):
    text = f"{GAUGES}models: {{m: {{kind: linear, step: 1m, {KINDS['linear']}}}}}"
    readings, outcomes = gauges(lambda m: 3 * (m >= 20)), []
    for lags in (False, True):
        h = Plant(tmp_path, text)
        h.play(0, 30, readings)
        h.engine.ingest(
            [Sample(n, at(60 * m), x) for m in range(30, 35) for n, x in readings(m).items()]
        )
        h.commit(work=not lags)
        h.obey(35, "accept", "sensor_fault/a")
        h.play(35, 50, readings)
        outcomes.append(h.by_topic())
    assert outcomes[0] == outcomes[1]
    assert [body["active"] for body in outcomes[0]["streamd/alarm/sensor_fault/a"]] == [True, False]
