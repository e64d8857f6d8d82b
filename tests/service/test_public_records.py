"""Measured records, sent through a real Mosquitto, come out as they do from `replay`."""

from pathlib import Path

import pytest

from streamd.core.timebase import rfc3339
from streamd.ingest.data import read_data
from streamd.ingest.samples import Sample
from streamd.site import load_site
from testbed.broker import needs_mosquitto
from testbed.daemon import Daemon, replayed
from testbed.environment import public_data
from testbed.grids import slow

SEWER = """
sensors:
  flow: {topic: sewer/flow, column: Flow_mgd, unit: MGD, error: 5% + 0.1, stale_after: 1h}
models:
  each: {kind: signal, sensors: [flow], max_rate: 0.001}
"""
TCLAB = Path(__file__).parents[2] / "examples" / "tclab.yaml"


def first_rows(name, count, folder):
    if count == "all":
        return public_data(name)
    lines = public_data(name).read_bytes().splitlines(keepends=True)
    (record := folder / "record.csv").write_bytes(b"".join(lines[: 1 + count]))
    return record


def compare(daemon, client, record):
    """Return the replay's messages, once the live ones have proved equal to them."""
    config = load_site(daemon.config).config
    samples = [item for item in read_data(config, [record]) if isinstance(item, Sample)]
    expected = replayed(daemon.config, record)
    for sensor, time, value, _ in samples:
        client.publish(config.sensors[sensor].topic, {"value": value, "time": rfc3339(time)})
    for topic, bodies in expected.items():
        assert client.wait_for(topic, len(bodies))[: len(bodies)] == bodies
    daemon.wait_metric("streamd_samples_total", len(samples))
    return expected


@pytest.mark.parametrize(("rows", "steps"), [(1600, 1500), slow("all", 6000)])
def test_the_sewer_flow(tmp_path, broker, client, rows, steps):
    needs_mosquitto("iotcore reorders a burst across topics")
    record = first_rows("sewer/Flow_Monitor.csv", rows, tmp_path)
    with Daemon(tmp_path, broker.url, SEWER) as daemon:
        estimates = compare(daemon, client, record)["streamd/estimate/each/flow"]
        assert daemon.metric("streamd_step_seconds_count", model="each") == len(estimates) > steps
    assert all("lower" in body["values"]["flow"] for body in estimates)


@pytest.mark.slow
def test_the_heater_record(tmp_path, broker, client):
    needs_mosquitto("iotcore reorders a burst across topics")
    record = public_data("tclab/mimo_steps.csv")
    config = TCLAB.read_text() + "limits: {past: 36500d}"  # Its seconds count from 1970.
    with Daemon(tmp_path, broker.url, config) as daemon:
        topics = compare(daemon, client, record)
    (estimates,) = (bodies for topic, bodies in topics.items() if "/estimate/" in topic)
    assert len(estimates) > 500
    assert all("lower" in entry for body in estimates for entry in body["values"].values())
