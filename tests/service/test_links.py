import socket
import threading
import time

import pytest

from testbed.broker import Broker, Client, needs_mosquitto, wait_until
from testbed.daemon import Daemon
from testbed.ingest import at, metric, sparkplug
from testbed.relay import CONNECT, Relay

SPARKPLUG = """
mqtt: {sparkplug: {rebirth: true}}
sensors:
  level: {topic: spBv1.0/g/NDATA/n, format: sparkplug, select: Level, error: 0.1}
models:
  each: {kind: signal, sensors: [level]}
"""
RESULT, STALE = "streamd/estimate/each/level", "streamd/alarm/stale/level"


def now_ms():
    return time.time_ns() // 10**6


def requests(client):
    return sum(topic == "spBv1.0/g/NCMD/n" for topic, _ in list(client.heard))


def test_sparkplug_has_its_own_connection_and_outlasts_a_reload_and_an_outage(tmp_path):
    needs_mosquitto("it reads the broker's log")

    def send(kind, seq, **fields):
        stamped = metric(alias=1, timestamp=now_ms(), **fields)
        client.publish(f"spBv1.0/g/{kind}/n", sparkplug(seq, stamped), qos=0)

    def readings(count):
        return [body["values"]["level"]["measured"] for body in client.wait_for(RESULT, count)]

    with (
        Broker(tmp_path) as broker,
        Client(broker, "#") as client,
        Relay(broker) as relay,
        Daemon(tmp_path, relay.url, SPARKPLUG) as daemon,
    ):
        wait_until(lambda: requests(client), "a rebirth request")
        send("NBIRTH", 0, name="Level", datatype=1, int=255)
        assert readings(1) == [-1]
        daemon.reload(SPARKPLUG + "alarms: {on_delay: 0}")
        send("NDATA", 1, int=5)
        assert readings(2) == [-1, 5]
        assert " as streamd-sparkplug " in broker.log

        relay.break_links()
        wait_until(lambda: requests(client) == 2, "a second rebirth request")
        daemon.wait_status("/readyz", 200)
        send("NDATA", 2, int=6)
        daemon.wait_metric("streamd_samples_rejected_total", 1, reason="no_birth")
        send("NBIRTH", 0, name="Level", datatype=1, int=7)
        assert readings(3) == [-1, 5, 7]
        assert client.bodies(STALE) == []
        client.publish("spBv1.0/g/NDEATH/n", b"")
        assert "offline" in client.wait_for(STALE)[0]["message"]


def test_a_quiet_node_is_asked_and_a_wildcard_does_not_double_its_messages(tmp_path, broker):
    config = SPARKPLUG.replace("sensors:\n", "sensors:\n  all: {topic: '#'}\n")
    with Client(broker, "#") as client, Daemon(tmp_path, broker.url, config) as daemon:
        wait_until(lambda: requests(client), "a rebirth request")
        for seq, kind in enumerate(["NBIRTH", "NDATA", "NDATA"]):
            level = metric(name="Level", datatype=1, int=seq, timestamp=now_ms() + seq)
            client.publish(f"spBv1.0/g/{kind}/n", sparkplug(seq, level), qos=0)
        client.publish("last", "")
        client.wait_for(RESULT, 3)
        daemon.wait_metric("streamd_samples_rejected_total", 1, reason="empty")
        assert daemon.metric("streamd_samples_rejected_total", reason="sequence_gap") == 0
        assert requests(client) == 1


@pytest.mark.slow
def test_trouble_on_the_sparkplug_connection_is_one_alarm_and_ends_held_values(tmp_path, broker):
    config = """
        sensors:
          well: {topic: spBv1.0/g/NDATA/n, select: Level, error: 0.1, hold: true, stale_after: 2s}
          tank: {topic: plant/tank, error: 0.1, stale_after: 2.5s}
        models:
          both: {kind: echo, step: 500ms, inputs: [well, tank]}
    """
    admitted, alarm = True, "streamd/alarm/connection/broker"

    def up(kind, body):
        if kind == CONNECT and b"streamd-sparkplug" in body and not admitted:
            raise ConnectionError
        return body

    def steps_after(ms):
        return [b for b in client.bodies("streamd/estimate/both") if at(b["time"]) > 1000 * ms]

    quick = {"outages:_ALARM_AFTER": 2_000_000, "link:_LONGEST_PAUSE": 0.25}
    with (
        Client(broker) as client,
        Relay(broker, up) as relay,
        Daemon(tmp_path, relay.url, config, module="testbed.echo", constants=quick) as daemon,
    ):
        level = metric(name="Level", datatype=1, int=3, timestamp=now_ms())
        client.publish("spBv1.0/g/NBIRTH/n", sparkplug(0, level), qos=0)
        client.publish("plant/tank", "1")
        daemon.wait_metric("streamd_samples_total", 2)
        admitted = False
        with Client(broker, client_id="streamd-sparkplug"):  # The broker evicts the first.
            lost = now_ms()
        assert "client id streamd-sparkplug" in client.wait_for(alarm)[-1]["message"]
        assert daemon.metric("streamd_mqtt_subscribed") == 0
        client.wait_for("streamd/alarm/stale/tank")
        later = wait_until(lambda: steps_after(lost + 500), "a step without the connection")
        assert not any("well" in body["values"] for body in later)
        assert client.bodies("streamd/alarm/stale/well") == []
        admitted = True
        wait_until(lambda: not client.bodies(alarm)[-1]["active"], "the alarm to clear")


def refuse_subscriptions(server):
    """Act as a 3.1.1 broker that grants nothing. Mosquitto would grant it, and stay silent."""
    connection, _ = server.accept()
    with connection, connection.makefile("rb") as stream:
        while header := stream.read(2):
            body = stream.read(header[1])
            if header[0] == 0x10:
                connection.sendall(b"\x20\x02\x00\x00")
            elif header[0] == 0x82:
                connection.sendall(b"\x90\x03" + body[:2] + b"\x80")
            elif header[0] == 0x33:
                connection.sendall(b"\x40\x02" + body[2 + body[1] : 4 + body[1]])


def test_a_refused_subscription_is_reported_as_that(tmp_path):
    config = "mqtt: {protocol: 3.1.1}\nsensors: {level: {topic: plant/level}}"
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=refuse_subscriptions, args=[server], daemon=True).start()
        url = f"mqtt://127.0.0.1:{server.getsockname()[1]}"
        with Daemon(tmp_path, url, config).start("/healthz") as daemon:
            reason = daemon.wait_log("subscription refused")["reason"]
            assert reason == "the broker refused the subscription to plant/level"
            assert daemon.get("/readyz") == (503, f"{reason}\n")
