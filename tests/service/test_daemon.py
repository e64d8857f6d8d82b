import json
import signal
import socket
import time

import pytest

from testbed import plant
from testbed.broker import Broker, Client, has_mosquitto, needs_mosquitto, retained, wait_until
from testbed.daemon import Daemon, streamd
from testbed.engine import START

LEVEL = """
sensors:
  level: {topic: plant/level, error: 0.05, range: [0, 8]}
models:
  each: {kind: signal, sensors: [level], max_rate: 0.1}
"""


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_samples_in_results_and_metrics_out(tmp_path, broker, client, protocol):
    if protocol == "5":
        needs_mosquitto("iotcore speaks only MQTT 3.1.1")
    config = f"mqtt: {{protocol: {protocol}}}" + plant.CONFIG
    if not has_mosquitto():
        # MQTT keeps the order within a topic only, and iotcore delivers a burst topic by topic.
        config += "    lateness: 2h\n"
    with Daemon(tmp_path, broker.url, config) as daemon:
        for sensor, seconds, value in plant.record(10):
            client.sample(f"plant/{sensor}", seconds, value)
        steps = client.wait_for(plant.STEPPED, 10)
        assert [body["seq"] for body in steps] == list(range(1, 11))
        assert len(client.wait_for(plant.SIGNAL, 10)) == 10
        last, labels = steps[-1]["values"]["height"], {"model": "tank", "variable": "height"}
        assert daemon.metric("streamd_estimate", **labels) == last["value"]
        assert daemon.metric("streamd_estimate_lower", **labels) == last["lower"]
        assert daemon.metric("streamd_estimate_upper", **labels) == last["upper"]
        assert daemon.metric("streamd_samples_total") == 30
        assert daemon.metric("streamd_step_seconds_count", model="tank") == 10
        assert daemon.metric("streamd_step_seconds_count", model="each") == 10
        assert daemon.metric("streamd_lag_seconds", model="tank") > 0
        assert daemon.metric("streamd_mqtt_connected") == 1
        assert daemon.wait_log('"connected"')["mqtt"] == protocol
        assert daemon.stop() == 0
    assert [body["online"] for body in client.wait_for("streamd/status", 2)] == [True, False]
    assert all(json.loads(line)["event"] for line in daemon.log.splitlines())
    assert set(retained(broker)) == {"streamd/status", plant.SIGNAL, plant.STEPPED}


def test_an_absent_broker_is_retried_and_the_will_marks_a_crash(tmp_path):
    broker = Broker(tmp_path)
    with Daemon(tmp_path, broker.url, LEVEL).start("/healthz") as daemon:
        assert "refused" in daemon.wait_log("cannot connect")["reason"]
        assert daemon.get("/readyz")[0] == 503
        assert daemon.metric("streamd_mqtt_connected") == 0
        with broker, Client(broker) as client:
            assert client.wait_for("streamd/status")[0]["online"] is True
            second = streamd("run", daemon.config)
            assert (second.returncode, "locked" in second.stderr) == (2, True)
            daemon.kill()
            assert client.wait_for("streamd/status", 2)[1] == {"online": False}


@pytest.mark.slow
def test_thousands_of_bad_payloads_are_counted_and_acknowledged(tmp_path, broker, client):
    bad = {"": "empty", "NaN": "not_finite", "null": "null", '{"value": ': "malformed"}
    client.publish("plant/level", "3.0", retain=True)
    client.flush()
    with Daemon(tmp_path, broker.url, "mqtt: {protocol: 3.1.1}" + LEVEL) as daemon:
        for payload in list(bad) * 600:
            client.publish("plant/level", payload)
        client.sample("plant/level", time.time() + 86400, 4)
        for _ in range(2):
            client.sample("plant/level", START, 4)
        client.sample("plant/level", START + 1, 4.01)
        assert [b["values"]["level"]["measured"] for b in client.wait_for(plant.SIGNAL, 2)] == [
            4,
            4.01,
        ]
        expected = dict.fromkeys(bad.values(), 600) | {"future": 1, "duplicate": 1, "retained": 1}
        for reason, count in expected.items():
            assert daemon.metric("streamd_samples_rejected_total", reason=reason) == count
        assert daemon.metric("streamd_samples_total") == 2
        assert len(daemon.log.splitlines()) < 60


def test_silence_closes_steps_and_raises_stale(tmp_path, broker, client):
    config = plant.CONFIG.replace("step: 10m", "step: 100ms").replace(
        "range: [0, 8]", "stale_after: 300ms"
    )
    with Daemon(tmp_path, broker.url, config) as daemon:
        client.sample("plant/level", START, 4)
        assert client.wait_for(plant.STEPPED, 2)[1]["quality"] == "uncertain"
        (alarm,) = client.wait_for("streamd/alarm/stale/level")
        assert (alarm["active"], alarm["time"]) == (True, "2026-01-01T00:00:00.300Z")
        assert daemon.metric("streamd_alarm_active", kind="stale", subject="level") == 1


@pytest.mark.slow
def test_a_flood_does_not_starve_a_slow_sensor(tmp_path, broker, client):
    needs_mosquitto("iotcore reorders a burst across topics")
    config = """
        sensors:
          fast: {topic: plant/fast, error: 0.1}
          slow: {topic: plant/slow, error: 0.1}
        models:
          each: {kind: signal, sensors: [fast, slow], max_rate: 1}
    """
    with Daemon(tmp_path, broker.url, config):
        for k in range(3000):
            client.sample("plant/fast", START + k / 1000, 1)
            if k == 500:
                client.sample("plant/slow", START, 2)
        assert len(client.wait_for("streamd/estimate/each/fast", 3000)) == 3000
    topics = [topic for topic, _ in client.heard if "estimate" in topic]
    assert topics.index("streamd/estimate/each/slow") == 501


def test_a_backlog_without_time_stamps_is_not_taken_as_fresh(tmp_path, broker, client):
    with Daemon(tmp_path, broker.url, LEVEL) as daemon:
        client.publish("plant/level", "4.0")
        client.wait_for(plant.SIGNAL)
        daemon.stop()
        sent = time.time()
        client.publish("plant/level", "4.0")
        client.flush()
        time.sleep(0.5)
        away = time.time() - sent
        daemon.start()
        waited = client.wait_for(plant.SIGNAL, 2)[1]["values"]["level"]
        assert waited["upper"] >= 4.05 + 0.1 * away
        wait_until(lambda: [b["online"] for b in client.bodies("streamd/status")][2:] == [True])
        client.publish("plant/level", "4.0")
        assert client.wait_for(plant.SIGNAL, 3)[2]["values"]["level"]["upper"] < 4.0501


def test_systemd_is_told_of_readiness_life_and_the_stop(tmp_path, broker):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        name = f"streamd-test-{broker.port}"
        systemd.bind(f"\0{name}")
        systemd.settimeout(60)
        environment = {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "1000000"}
        with Daemon(tmp_path, broker.url, LEVEL, environment).start(None) as daemon:
            assert systemd.recv(999) == b"READY=1"
            assert systemd.recv(999).startswith(b"WATCHDOG=1\nSTATUS=")
            daemon.process.send_signal(signal.SIGINT)
            wait_until(lambda: systemd.recv(999) == b"STOPPING=1")
            assert daemon.process.wait(60) == 0
