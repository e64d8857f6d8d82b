"""After an outage, senders that empty their buffers in turn give what they would have live."""

import pytest

from streamd.ingest.samples import Sample
from testbed import plant
from testbed.engine import START, Harness, at

CONFIG = plant.CONFIG.replace("error: 0.0", "stale_after: 30m, error: 0.0")
SAMPLES = [Sample(name, at(time - START), value) for name, time, value in plant.record(20)]


def after_an_outage(folder):
    harness = Harness(folder, CONFIG)
    harness.feed(SAMPLES[:3])
    harness.engine.expect_backlog(at(1), at(12_000))
    return harness


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("first", ["level", "inflow"])
def test_each_sender_in_turn_gives_the_results_of_an_unbroken_run(tmp_path, first, restart):
    unbroken = Harness(tmp_path, CONFIG)
    unbroken.feed(SAMPLES)
    harness = after_an_outage(tmp_path)
    harness.feed([sample for sample in SAMPLES[3:] if sample.sensor == first])
    harness.wait(200)
    if restart:
        harness.restart()
    harness.feed([sample for sample in SAMPLES[3:] if sample.sensor != first])
    assert harness.by_topic() == unbroken.by_topic()
    assert not harness.rejections
    assert not any(section == "backfill" for section, _ in harness.records)


def test_a_sender_that_never_returns_is_given_up_and_is_stale(tmp_path):
    harness = after_an_outage(tmp_path)
    harness.feed([sample for sample in SAMPLES[3:] if sample.sensor == "level"])
    harness.wait(299)
    assert len(harness.bodies("estimate/each/level")) == 1
    harness.wait(1)
    assert len(harness.bodies("estimate/each/level")) == 20
    assert harness.bodies("alarm/stale/inflow")[-1]["active"]
    harness.send("level", 12_000, 4)
    assert len(harness.bodies("estimate/each/level")) == 21


def test_a_held_value_that_waits_is_still_ended_by_a_later_loss(tmp_path):
    harness = Harness(tmp_path, plant.CONFIG.replace("aggregate: mean", "hold: true"))
    harness.engine.expect_backlog(at(0), at(12_000))
    harness.send("inflow", 10, 1)
    harness.engine.end_value("inflow", at(20))
    harness.send("level", 600, 4)
    assert harness.engine.channels["inflow"].window.times == [at(10)]
    assert harness.engine.channels["inflow"].held is None
