"""The history, backups and back-fill, with a real daemon and broker."""

import csv
import json
import random
import shutil
import threading
import time

import pytest

from testbed import plant
from testbed.broker import needs_mosquitto, retained, wait_until
from testbed.daemon import Daemon, replayed, streamd
from testbed.engine import START


def exported(daemon, *options):
    path = daemon.config.with_name("export.csv")
    run = streamd("export", daemon.config, "-o", path, *options)
    assert run.returncode == 0, run.stderr
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_export_has_every_acknowledged_reading_after_a_hundred_kills(tmp_path, broker, client):
    rng, sent = random.Random(3), []

    def publish(count):
        for _ in range(count):
            sent.append(round(rng.uniform(1, 7), 3))
            client.sample("plant/level", START + len(sent), sent[-1])
            time.sleep(0.001)

    # With so short a segment, many kills fall within a move to the archive.
    with Daemon(
        tmp_path, broker.url, plant.LEVEL, constants={"keeper:_SEGMENT_ROWS": 20}
    ) as daemon:
        for _ in range(100):
            traffic = threading.Thread(target=publish, args=[40])
            traffic.start()
            time.sleep(random.Random(len(sent)).uniform(0, 0.05))
            daemon.kill()
            traffic.join()
            daemon.start()
        wait_until(lambda: client.bodies(plant.SIGNAL)[-1]["seq"] == len(sent), "the last result")
        daemon.kill()
    assert [float(row["level"]) for row in exported(daemon)] == sent
    live = {body["seq"]: body for body in client.bodies(plant.SIGNAL)}
    assert replayed(daemon.config)[plant.SIGNAL] == [live[seq] for seq in sorted(live)]


@pytest.mark.slow
def test_export_and_replay_read_the_history_while_the_daemon_runs(tmp_path, broker, client):
    config = plant.LEVEL.replace("error:", "column: LT101, scale: 0.5, error:")
    config += "data: {separator: semicolon, decimal: comma, time: Zeit}"
    with Daemon(tmp_path, broker.url, config) as daemon:
        for second, value in [(0, 8), (10, 18), (5, 7)]:
            client.sample("plant/level", START + second, value)
        client.wait_for(plant.RANGE)
        client.publish("streamd/command", {"action": "shelve", "kind": "range", "subject": "level"})
        client.wait_for(plant.RANGE, 2)
        assert replayed(daemon.config) == {t: client.bodies(t) for t in (plant.SIGNAL, plant.RANGE)}
        alarms = tmp_path / "alarms.csv"
        rows = exported(daemon, "--from", "2026-01-01T00:00:05", "--alarms", alarms)
        assert rows == [
            {"time": "2026-01-01T00:00:05Z", "level": "7.0"},
            {"time": "2026-01-01T00:00:10Z", "level": "18.0"},
        ]
        assert alarms.read_text().splitlines()[1].startswith("2026-01-01T00:00:10Z,")
        again = replayed(daemon.config, tmp_path / "export.csv")[plant.SIGNAL]
        assert [body["values"]["level"]["measured"] for body in again] == [3.5, 9]
        refused = streamd("export", daemon.config, "-o", daemon.state / "streamd.db")
        assert (refused.returncode, "would overwrite" in refused.stderr) == (2, True)


@pytest.mark.slow
@pytest.mark.parametrize("active_in_backup", [False, True])
def test_after_a_restore_the_broker_has_the_daemons_alarms(
    tmp_path, broker, client, active_in_backup
):
    def on_broker():
        return json.loads(retained(broker)[plant.RANGE])

    before, after = (9, 4) if active_in_backup else (4, 9)
    with Daemon(tmp_path, broker.url, plant.LEVEL) as daemon:
        client.publish("streamd/alarm/not/ours", "[1]", retain=True)
        client.sample("plant/level", START, before)
        client.wait_for(plant.SIGNAL)
        daemon.wait_metric("streamd_outbox_messages", 0)
        assert streamd("backup", daemon.config, tmp_path / "backup").returncode == 0
        assert "is not empty" in streamd("backup", daemon.config, tmp_path / "backup").stderr
        for second in range(1, 30):
            client.sample("plant/level", START + second, after)
        client.wait_for(plant.SIGNAL, 30)
        daemon.stop()
        assert on_broker()["active"] != active_in_backup
        shutil.rmtree(daemon.state)
        shutil.copytree(tmp_path / "backup", daemon.state)
        daemon.start()
        wait_until(lambda: on_broker()["active"] == active_in_backup, "the correction")
        assert on_broker().get("outcome") == (None if active_in_backup else "withdrawn")
        assert retained(broker)["streamd/alarm/not/ours"] == b"[1]"
        assert [float(row["level"]) for row in exported(daemon)] == [before]


@pytest.mark.slow
@pytest.mark.parametrize("is_queued", [True, False])
def test_outstations_empty_their_buffers_in_turn(tmp_path, broker, client, is_queued):
    """The back-fill is either with the broker before the daemon connects, or comes afterwards."""
    needs_mosquitto("iotcore reorders a burst across topics")
    config, samples = (
        plant.CONFIG.replace("error: 0.0", "stale_after: 30m, error: 0.0"),
        plant.record(25),
    )
    with Daemon(tmp_path, broker.url, config) as daemon:
        for sensor, seconds, value in samples[:3]:
            client.sample(f"plant/{sensor}", seconds, value)
        client.wait_for(plant.STEPPED)
        daemon.stop()
        if not is_queued:
            daemon.start()
        for sensor, seconds, value in sorted(samples[3:], key=lambda sample: sample[0]):
            client.sample(f"plant/{sensor}", seconds, value)
        client.flush()
        if is_queued:
            daemon.start()
        steps = client.wait_for(plant.STEPPED, 25)
        assert daemon.metric("streamd_samples_rejected_total", reason="late") in (None, 0)
        assert not [topic for topic, _ in client.heard if "/stale/" in topic]
        assert replayed(daemon.config)[plant.STEPPED] == steps
