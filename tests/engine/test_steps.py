"""The step clock, seen through a model that publishes the frames it is given."""

import math
import random
from fractions import Fraction

import pytest

from streamd.engine.frames import frames_of
from streamd.engine.replay import Replay
from streamd.ingest.samples import Reason, Rejection, Sample
from testbed.echo import THROW, Echo
from testbed.engine import Harness, at

pytestmark = pytest.mark.usefixtures("echo_kind")


def site(tmp_path, a="", b="", model=""):
    return Harness(
        tmp_path,
        f"""
        sensors:
          a: {{error: 0.1, {a}}}
          b: {{error: 0.1, {b}}}
        models:
          m: {{kind: echo, step: 10s, inputs: [a, b], {model}}}
        """,
    )


def steps(harness):
    return [
        (body["time"][14:-1], {name: entry["value"] for name, entry in body["values"].items()})
        for body in harness.bodies("estimate/m")
    ]


def test_a_step_takes_the_samples_up_to_and_including_its_time(tmp_path):
    h = site(tmp_path)
    for sensor, seconds, value in [("a", 3, 1), ("a", 10, 2), ("b", 7, 5)]:
        h.send(sensor, seconds, value)
    assert steps(h) == []
    h.send("b", 10.000001, 6)
    assert steps(h) == [("00:10", {"a": 2, "b": 5})]
    h.finish()
    assert steps(h)[1:] == [("00:20", {"b": 6})]
    assert [body["quality"] for body in h.bodies("estimate/m")] == ["good", "uncertain"]


@pytest.mark.parametrize(
    ("lateness", "limit"), [("", 20), ("lateness: 0", 10), ("lateness: 1m", 70)]
)
def test_a_silent_sensor_is_waited_for_until_the_lateness_has_passed(tmp_path, lateness, limit):
    h = site(tmp_path, model=lateness)
    h.send("a", 5, 1)
    h.send("a", limit, 1)
    assert steps(h) == []
    h.send("a", limit + 0.001, 2)
    assert steps(h) == [("00:10", {"a": 1})]
    h.send("b", 9, 7)
    assert h.rejections == [Reason.LATE]
    assert h.engine.samples == 3


def test_out_of_order_samples_count_and_repeats_do_not(tmp_path):
    h = site(tmp_path, a="aggregate: sum")
    for seconds, value in [(14, 4), (8, 2), (2, 1), (8, 2), (14, 9)]:
        h.send("a", seconds, value)
    for seconds, value in [(9, 6), (4, 5)]:
        h.send("b", seconds, value)
    h.finish()
    assert steps(h) == [("00:10", {"a": 3, "b": 6}), ("00:20", {"a": 4})]
    assert h.rejections == [Reason.DUPLICATE] * 2


def test_a_repeat_from_beyond_the_window_is_not_added_twice(tmp_path):
    h = site(tmp_path, a="aggregate: sum")
    samples = [Sample("a", at(1 + k / 1000), 1.0) for k in range(3000)]
    h.feed(samples)
    h.restart()
    h.feed(samples)
    h.finish()
    assert steps(h) == [("00:10", {"a": 3000})]


@pytest.mark.parametrize("aggregate", ["last", "mean", "sum"])
def test_readings_enclose_the_truth_in_exact_arithmetic(tmp_path, aggregate):
    rng, rate = random.Random(1), Fraction(1, 50)
    h = site(tmp_path, a=f"aggregate: {aggregate}, max_rate: 0.02", model="lateness: 0")
    truths = []
    for step in range(10, 500, 10):
        times = sorted(rng.sample(range(step - 9, step + 1), rng.randint(1, 6)))
        slope, side = rng.choice([-rate, rate]), rng.choice([-1, 1]) * Fraction(1, 10)
        at_step = Fraction(rng.randint(-(10**6), 10**6), 1000)
        values = [at_step - slope * (step - time) for time in times]
        for time, value in zip(times, values, strict=True):
            h.send("a", time, value + side)
        truths.append(sum(values) if aggregate == "sum" else at_step)
    h.finish()
    for truth, body in zip(truths, h.bodies("estimate/m"), strict=True):
        entry = body["values"]["a"]
        assert Fraction(entry["lower"]) <= truth <= Fraction(entry["upper"])
        assert entry["upper"] - entry["lower"] < 1.21


def test_a_held_value_expires_and_ends_with_bad_quality(tmp_path):
    h = site(tmp_path, a="hold: 25s, max_rate: 0.01", b="hold: true")
    h.send("a", 10, 1)
    h.send("b", 10, 2)
    h.feed([Rejection(Reason.BAD_QUALITY, "", "b", at(45))])
    h.send("a", 60, 3)
    h.finish()
    both = {"a": 1, "b": 2}
    assert [values for _, values in steps(h)] == [both, both, both, {"b": 2}, {}, {"a": 3}]
    assert h.bodies("estimate/m")[2]["values"]["a"]["upper"] == pytest.approx(1.1)


def test_the_wall_clock_moves_a_model_only_through_a_silence(tmp_path):
    h = site(tmp_path)
    for seconds in range(1, 9):
        h.send("a", seconds, 1)
        h.wait(12)
    assert steps(h) == []
    h.wait(3)
    assert steps(h) == [("00:10", {"a": 1})]
    h.wait(10)
    assert steps(h)[1:] == [("00:20", {})]


def test_a_huge_jump_is_bridged_by_few_steps_and_the_model_is_told(tmp_path):
    h = site(tmp_path, model="max_gap: 3")
    for seconds in (10, 10**7):
        h.send("a", seconds, 1)
        h.send("b", seconds, 1)
    skipped = [body["diagnostics"]["skipped"] for body in h.bodies("estimate/m")]
    assert len(skipped) < 10
    assert len(skipped) + sum(skipped) == 10**6
    assert steps(h)[-1][1] == {"a": 1, "b": 1}


def test_a_step_that_throws_is_undone_and_alarmed(tmp_path):
    h = site(tmp_path)
    for k, value in enumerate([1, 13, 13, 2], 1):
        h.send("a", 10 * k, value)
        h.send("b", 10 * k, 0)
    bodies = h.bodies("estimate/m")
    assert [body["quality"] for body in bodies] == ["good", "bad", "bad", "good"]
    assert bodies[3]["diagnostics"] == {"skipped": 2, "steps": 2}
    assert [alarm["active"] for alarm in h.bodies("alarm/model_error/m")] == [True, False]
    assert "unlucky" in h.bodies("alarm/model_error/m")[0]["message"]


@pytest.mark.parametrize("unlucky", [(), (1,), (50, 51, 53), (128,), (129,), (130, 290)])
def test_a_replay_seldom_saves_yet_undoes_steps_as_a_live_run_does(tmp_path, monkeypatch, unlucky):
    samples = [
        Sample(name, at(10 * k), float(THROW if k in unlucky else -k))
        for k in range(1, 300)
        for name in "ab"
    ]
    live = site(tmp_path)
    for sample in samples:
        live.feed([sample])
    replay, saves = Replay(live.site), []
    monkeypatch.setattr(Echo, "save", lambda self: saves.append(1) or self._steps)
    assert [each for batch in replay.run(samples) for each in batch] == live.messages
    assert [body["quality"] for body in live.bodies("estimate/m")].count("bad") == len(unlucky)
    assert unlucky or len(saves) == 2


def test_frames_that_wait_for_a_worker_survive_a_restart(tmp_path):
    h = Harness(
        tmp_path, "sensors: {a: {sigma: 1}}\nmodels: {m: {kind: echo, step: 1, inputs: [a]}}"
    )
    h.engine.ingest([Sample("a", at(k), float(k)) for k in range(12)])
    h.commit(work=False)
    h.restart()
    assert [body["values"] for body in h.bodies("estimate/m")] == [
        {"a": {"value": k}} for k in range(12)
    ]
    assert not [key for key in h.records if key[0] == "frame"]


def test_frames_of_a_record_equal_the_engines(tmp_path):
    rng = random.Random(2)
    h = site(tmp_path, a="aggregate: mean", b="hold: 30s")
    times = [round(k * 3 + rng.uniform(-20, 20)) for k in range(200)]
    inputs = [Sample(rng.choice("ab"), at(time), rng.random()) for time in times]
    inputs.append(Sample("a", at(700), math.pow(10, 200)))
    h.feed(inputs)
    h.finish()
    config = h.site.config
    frames = frames_of(config, config.models["m"], ["a", "b"], inputs)
    assert [{n: r.value for n, r in f.readings.items()} for f in frames] == [v for _, v in steps(h)]
    assert set(h.rejections) == {Reason.LATE, Reason.DUPLICATE, Reason.NOT_FINITE}


def test_a_backlog_without_stamps_neither_closes_steps_nor_extends_a_held_value(tmp_path):
    h = site(tmp_path, a="hold: true")
    h.send("a", 10, 1)
    h.send("b", 10, 7)
    h.feed([Sample("a", at(59), 5.0, age=48)])
    for seconds in (20, 30, 40, 50):
        h.send("b", seconds, 7)
        h.restart()
    h.wait(25)
    values = [values for _, values in steps(h)]
    assert values == [{"a": 1, "b": 7}, *[{"b": 7}] * 4, {"a": 5}, {"a": 5}]
    assert h.rejections == []


def test_a_restart_in_a_long_silence_does_not_stop_the_steps(tmp_path):
    h = site(tmp_path, a="hold: true")
    h.send("a", 10, 1)
    h.wait(3600)
    before = len(steps(h))
    h.restart()
    h.wait(10)
    assert len(steps(h)) == before + 1


def test_a_new_model_is_given_the_values_that_are_held(tmp_path):
    sensors = "sensors: {a: {error: 1, hold: true}, b: {error: 1, hold: true}, c: {error: 1}}\n"
    h = Harness(tmp_path, sensors)
    h.send("a", 1, 1)
    h.send("b", 1, 2)
    h.feed([Rejection(Reason.NULL, "", "b", at(2))])
    h.restart(sensors + "models: {m: {kind: echo, step: 10s, inputs: [a, b, c]}}")
    h.send("c", 500, 3)
    h.finish()
    assert steps(h) == [("08:20", {"a": 1, "c": 3})]
