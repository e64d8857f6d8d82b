import re

import pytest

from streamd.estimators.bounds.relax import rounds
from testbed.plants import alarms, basin, bias, main_pipe


def alarmed(results):
    return [step for step, result in enumerate(results) if result.findings]


def test_a_sensor_is_named_set_aside_and_taken_back(tmp_path):
    record = main_pipe(tmp_path, 8, spoil=bias("p3", 2.0, 1, 3))
    results = record.run()
    assert record.wrong(results) == []
    assert alarmed(results) == [1, 2, 3, 4]
    for result in results[1:5]:
        assert alarms(result) == [("sensor_fault", "p3", ("p3",))]
        assert (result.quality, result.excluded) == ("uncertain", ("p3",))
    (finding,) = results[1].findings
    words = re.fullmatch(
        r"p3 reads \S+ m; the other sensors allow (\S+) to (\S+) m", finding.message
    )
    allowed = finding.details["allowed"]
    assert float(words[1]) <= allowed["lower"] <= record.truths[1]["head/3"] <= allowed["upper"]
    assert allowed["upper"] <= float(words[2]) < float(words[1]) + 0.3
    assert (results[-1].quality, results[-1].excluded) == ("good", ())


@pytest.mark.parametrize("junction", [1, 4, 7])
def test_a_leak_is_located_and_sized(tmp_path, junction):
    record = main_pipe(tmp_path, 3, leak=lambda k: {junction: 1.5} if k else {}, seed=junction)
    results = record.run()
    assert record.wrong(results) == []
    assert alarms(results[-1]) == [("leak", "main", (f"leak/J{junction}",))]
    (finding,) = results[-1].findings
    size = finding.details["size"]
    assert 1.2 < size["lower"] <= 1.5 <= size["upper"] < 1.8
    assert finding.message.endswith(f"L/s at junction J{junction} explains the readings")


def test_suspects_narrow_as_a_leak_grows(tmp_path):
    record = main_pipe(tmp_path, 1, leak=lambda k: {0: 0.3})
    (first,) = record.run()
    assert alarms(first)[0][:2] == ("inconsistent", "main")
    assert {"meter", "leak/J0"} <= set(first.findings[0].suspects)
    record = main_pipe(tmp_path, 3, leak=lambda k: {4: [0.2, 0.5, 2][k]})
    results = record.run()
    suspects = [set(result.findings[0].suspects) for result in results]
    assert suspects[0] > suspects[2] == {"leak/J4"}
    assert record.wrong(results) == []


def test_a_small_budget_keeps_suspects_and_narrows_them_later(tmp_path, monkeypatch):
    monkeypatch.setitem(rounds._WORK, "fast", 5e6)
    record = main_pipe(tmp_path, 8, leak=lambda k: {4: 1.5}, effort="fast")
    results = record.run()
    suspects = [set(result.findings[0].suspects) for result in results]
    assert len(suspects[0]) > 1 and results[0].diagnostics == {"work_limit_reached": True}
    assert suspects[-1] == {"leak/J4"}
    assert record.wrong(results) == []


@pytest.mark.xfail(
    raises=AssertionError,
    strict=True,
    reason="this budget is enough to rule out all but leak/J4 and leak/J5 at the first step",
)
def test_a_small_budget_leaves_over_four_suspects_at_first(tmp_path, monkeypatch):
    monkeypatch.setitem(rounds._WORK, "fast", 5e6)
    first, *_ = main_pipe(tmp_path, 8, leak=lambda k: {4: 1.5}, effort="fast").run()
    assert len(first.findings[0].suspects) > 4


def test_two_faults_at_once_claim_nothing_until_they_end(tmp_path):
    def spoil(step, readings):
        bias("p1", 3.0, 1, 3)(step, readings)
        bias("p5", 3.0, 1, 3)(step, readings)

    record = main_pipe(tmp_path, 8, spoil=spoil)
    results = record.run()
    assert alarms(results[1]) == [("inconsistent", "main", ())]
    assert "no single sensor or leak explains it" in results[1].findings[0].message
    assert all(value.lower is None for value in results[1].values.values())
    assert [result.quality for result in results] == ["good"] + ["bad"] * 4 + ["good"] * 3
    assert record.wrong(results) == []


def test_a_second_fault_is_found_on_top_of_a_standing_one(tmp_path):
    record = main_pipe(
        tmp_path, 12, spoil=bias("p3", 2.0, 0, 6), leak=lambda k: {6: 2.0} if k >= 4 else {}
    )
    results = record.run()
    both = [("sensor_fault", "p3", ("p3",)), ("leak", "main", ("leak/J6",))]
    assert alarms(results[5]) == both
    assert alarms(results[-1]) == both[1:]
    assert record.wrong(results) == []


def test_a_silent_suspect_is_not_cleared(tmp_path):
    def spoil(step, readings):
        readings["p3"] = None if step else readings["p3"] + 2

    results = main_pipe(tmp_path, 6, spoil=spoil, effort="fast").run()
    assert alarms(results[-1]) == [("sensor_fault", "p3", ("p3",))]


def test_without_diagnosis_a_contradiction_is_only_reported(tmp_path):
    results = main_pipe(
        tmp_path, 4, spoil=bias("p3", 2.0, 1, 2), diagnose=False, recover_after=1
    ).run()
    assert [result.quality for result in results] == ["good", "bad", "good", "good"]
    assert alarms(results[1]) == [("inconsistent", "main", ())]


@pytest.mark.parametrize(("sensor", "amount"), [("tank", 0.9), ("feed", 0.03)])
def test_a_bias_that_a_state_or_parameter_could_absorb_stays_alarmed(tmp_path, sensor, amount):
    record = basin(tmp_path, 34, spoil=bias(sensor, amount, 14, 28), effort="fast")
    results = record.run()
    steps = alarmed(results)
    assert steps[0] in (14, 15) and steps == list(range(steps[0], steps[-1] + 1))
    assert 28 <= steps[-1] <= 31
    assert all(sensor in results[step].findings[0].suspects for step in steps)
    assert [step for step in record.wrong(results) if step >= steps[0]] == []


def test_a_drift_that_tainted_the_carried_boxes_is_still_suspected(tmp_path):
    record = basin(tmp_path, 34, spoil=bias("feed", lambda k: 0.0004 * k, 2), effort="fast")
    results = record.run()
    steps, wrong = alarmed(results), record.wrong(results)
    assert wrong and wrong[0] < steps[0] - 10, "the fault should go unseen for longer than a review"
    assert all("feed" in results[step].findings[0].suspects for step in steps)
    assert not set(steps) & set(wrong)


def test_a_poisoned_parameter_recovers(tmp_path):
    record = basin(tmp_path, 16, spoil=bias("feed", 0.03, 0, 1), effort="fast")
    results = record.run()
    assert results[1].values["c"].lower > 0.04, "the first reading should mislead it"
    assert alarmed(results) and alarmed(results)[-1] < 12
    assert record.wrong(results)[-1] < alarmed(results)[0]
    assert results[-1].values["c"].upper - results[-1].values["c"].lower < 0.02
