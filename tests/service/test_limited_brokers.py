"""Brokers that offer less than all of MQTT, and links that break."""

import json

import pytest

from testbed import plant
from testbed.broker import Broker, Client, needs_mosquitto, retained, wait_until
from testbed.daemon import Daemon, streamd
from testbed.engine import START
from testbed.grids import grid
from testbed.relay import CONNECT, PUBLISH, SUBSCRIBE, NarrowWebSocket, Relay

WARNING = "the broker limits streamd"
CONNACK, SUBACK = 2, 9
QUICK = {"link:_FIRST_PAUSE": 0.01, "outbox:_FIRST_RETRY": 0.2, "outbox:_BETWEEN_PASSES": 0}


def limits(daemon):
    """Return the limits that were logged, once the metrics and the page are seen to agree."""
    daemon.wait_log(WARNING)
    logged = [json.loads(line) for line in daemon.log.splitlines() if WARNING in line]
    shown = json.loads(daemon.get("/api/summary")[1])["broker_limits"]
    assert shown == {entry["limit"]: entry["effect"] for entry in logged}
    for name in ("retain", "qos", "will", "session_expiry", "subscriptions"):
        assert daemon.metric("streamd_broker_limit", limit=name) == (name in shown)
    return sorted(entry["limit"] for entry in logged)


@pytest.mark.parametrize(
    ("protocol", "lacks"),
    grid(
        ["5", "3.1.1"],
        [["retain"], ["qos"], ["qos", "retain"]],
        quick=[("5", ["qos", "retain"]), ("3.1.1", ["qos", "retain"])],
    ),
    ids=str,
)
def test_no_retain_and_qos_0_are_kept_to_and_told_once(tmp_path, protocol, lacks):
    settings = {"retain": "retain_available false", "qos": "max_qos 0"}
    config = f"mqtt: {{protocol: {protocol}}}" + plant.LEVEL
    with (
        Broker(tmp_path, *map(settings.get, lacks)) as broker,
        Client(broker) as client,
        Relay(broker) as relay,
        Daemon(tmp_path, relay.url, config, constants=QUICK) as daemon,
    ):
        relay.break_links()
        daemon.wait_metric("streamd_mqtt_connects_total", 2)
        daemon.wait_status("/readyz", 200)
        batch = [{"value": 9, "time": START + second} for second in range(250)]
        client.publish("plant/level", json.dumps(batch), qos=0)
        assert client.wait_for(plant.SIGNAL, 250)[-1]["seq"] == 250
        daemon.wait_metric("streamd_outbox_messages", 0)
        assert limits(daemon) == lacks
        if protocol == "3.1.1" and "retain" in lacks:  # Only a will finds that out.
            daemon.configure(config.replace("mqtt: {", "mqtt: {retain: false, "))
        assert streamd("alarms", daemon.config, "--ack", "range/level").returncode == 0
        assert client.wait_for(plant.RANGE, 2)[1]["state"] == "acknowledged"
        listing = streamd("alarms", daemon.config)
        assert ("range/level" in listing.stdout) == ("retain" not in lacks)
        assert ("retains nothing" in listing.stderr) == ("retain" in lacks)
        assert daemon.metric("streamd_mqtt_connects_total") == 2


def test_a_shorter_session_and_a_lower_grant_are_told(tmp_path, broker):
    needs_mosquitto("iotcore speaks only MQTT 3.1.1")

    def down(kind, body):
        one_minute = b"\0\0\x05\x11" + (60).to_bytes(4)
        return {CONNACK: one_minute, SUBACK: body[:-1] + b"\0"}.get(kind, body)

    with Relay(broker, down=down) as relay, Daemon(tmp_path, relay.url, plant.LEVEL) as daemon:
        assert limits(daemon) == ["qos", "session_expiry"]
        assert "expires after 1m" in daemon.log


def test_hang_ups_at_the_login_are_not_taken_for_a_limit(tmp_path, broker):
    needs_mosquitto("iotcore speaks only MQTT 3.1.1")
    fates = iter([False, True, False])

    def down(kind, body):
        if kind == CONNACK and not next(fates, True):
            raise ConnectionError
        return body

    config = "mqtt: {protocol: 5}" + plant.LEVEL
    with Relay(broker, down=down) as relay, Daemon(tmp_path, relay.url, config) as daemon:
        wait_until(lambda: "streamd/status" in retained(broker), "a retained status")
        assert WARNING not in daemon.log


def test_a_broker_that_ignores_mqtt_5_and_takes_no_will(tmp_path, broker):
    def up(kind, body):
        if kind == CONNECT and body[6] == 5:
            return None
        if kind == CONNECT and body[7] & 4:
            raise ConnectionError
        return body

    quick = {"connection:_CONNECT_TIMEOUT": 0.5}
    with (
        Relay(broker, up) as relay,
        Daemon(tmp_path, relay.url, plant.LEVEL, constants=quick) as daemon,
    ):
        assert limits(daemon) == ["will"]


@pytest.mark.slow
def test_eight_filters_in_a_packet_and_a_cap_on_them_all(tmp_path, broker, client):
    needs_mosquitto("iotcore speaks only MQTT 3.1.1")
    names, asked = [f"s{k}" for k in range(30)], []

    def up(kind, body):
        if kind == SUBSCRIBE:
            asked.append(body.count(b"plant/s"))
            if asked[-1] > 8:
                raise ConnectionError
        return body

    config = f"""
        mqtt: {{max_subscriptions: CAP}}
        sensors: {json.dumps({name: {"topic": f"plant/{name}", "error": 1} for name in names})}
        models: {{each: {{kind: signal, sensors: {names}}}}}
    """
    with (
        Relay(broker, up) as relay,
        Daemon(tmp_path, relay.url, config.replace("CAP", "50")) as daemon,
    ):
        assert asked == [0, 0, 8, 8, 8, 6]
        daemon.reload(config.replace("CAP", "10"))
        assert limits(daemon) == ["subscriptions"]
        daemon.stop()
        for name in ["other", *names]:
            client.publish(f"plant/{name}", "1")
        client.flush()
        daemon.start()
        client.wait_for("streamd/estimate/each/s29")
        assert daemon.metric("streamd_samples_total") == len(names)


def test_a_link_that_breaks_on_three_results_mutes_no_topic(tmp_path, broker, client):
    breaks = [ConnectionError] * 3

    def up(kind, body):
        if kind == PUBLISH and b"streamd/estimate" in body and breaks:
            raise breaks.pop()
        return body

    with (
        Relay(broker, up) as relay,
        Daemon(tmp_path, relay.url, plant.LEVEL, constants=QUICK) as daemon,
    ):
        client.sample("plant/level", START, 4)
        client.wait_for(plant.SIGNAL)
        assert daemon.metric("streamd_mqtt_connects_total") == 4


def test_a_full_websocket_loses_nothing_and_its_query_is_sent_but_not_shown(
    tmp_path, broker, client
):
    name = "n" * 190
    config = f"""
        sensors: {{{name}: {{topic: plant/level, error: 1, unit: {"u" * 5000}}}}}
        models: {{each: {{kind: signal, sensors: [{name}]}}}}
    """
    with (
        NarrowWebSocket(broker) as relay,
        Daemon(tmp_path, f"{relay.url}/mqtt?user=a@b&token=horse", config) as daemon,
    ):
        relay.reading.clear()
        client.publish(
            "plant/level", json.dumps([{"value": 1, "time": START + k} for k in range(40)])
        )
        daemon.wait_metric("streamd_samples_total", 40)
        client.publish("plant/level", "")
        daemon.wait_metric("streamd_samples_rejected_total", 1, reason="empty")
        relay.reading.set()
        bodies = client.wait_for(f"streamd/estimate/each/{name}", 40)
        assert [body["seq"] for body in bodies] == list(range(1, 41))
        assert (relay.requests, relay.pongs > 0) == (
            ["GET /mqtt?user=a@b&token=horse HTTP/1.1"],
            True,
        )
        assert "horse" not in daemon.log + daemon.get("/api/summary")[1]
