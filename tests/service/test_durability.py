import json
import random
import resource
import signal
import threading
import time
from pathlib import Path

import pytest

from streamd.core.timebase import from_seconds
from streamd.ingest.samples import Sample
from testbed import plant
from testbed.broker import Broker, Client, needs_mosquitto, retained, wait_until
from testbed.daemon import Daemon
from testbed.engine import START, Harness
from testbed.grids import slow


def send_levels(client, seconds, value=4):
    for second in seconds:
        client.sample("plant/level", START + second, value)


def numbers(client, topic=plant.SIGNAL):
    return {body["seq"] for body in client.bodies(topic)}


def wait_for_numbers(client, last, topic=plant.SIGNAL):
    wait_until(lambda: last in numbers(client, topic), f"seq {last} on {topic}")
    assert numbers(client, topic) == set(range(1, last + 1))


@pytest.mark.slow
def test_twenty_kills_under_traffic_give_the_results_of_an_unbroken_run(tmp_path, broker, client):
    needs_mosquitto("iotcore reorders a burst across topics")
    rng, steps = random.Random(6), 420
    samples = plant.record(steps)
    unbroken = Harness(tmp_path, plant.CONFIG)
    unbroken.feed([Sample(sensor, from_seconds(time), value) for sensor, time, value in samples])

    def publish(part):
        for sensor, seconds, value in part:
            client.sample(f"plant/{sensor}", seconds, value)
            time.sleep(0.001)

    with Daemon(tmp_path, broker.url, plant.CONFIG) as daemon:
        for kill in range(20):
            traffic = threading.Thread(target=publish, args=[samples[60 * kill : 60 * kill + 60]])
            done = len(client.bodies(plant.STEPPED))
            traffic.start()
            if kill % 4 == 3:  # A worker takes a while to start; some kills must find one at work.
                client.wait_for(plant.STEPPED, done + 1)
            time.sleep(rng.uniform(0, 0.06))
            daemon.kill()
            traffic.join()
            daemon.start()
        publish(samples[1200:])
        for topic in (plant.SIGNAL, plant.STEPPED):
            wait_for_numbers(client, steps, topic)

    heard = {(topic, payload) for topic, payload in client.heard if topic != "streamd/status"}
    expected = {(topic, json.dumps(body)) for topic, body in unbroken.messages}
    assert len(heard) == len(expected)
    assert {(topic, json.dumps(json.loads(payload))) for topic, payload in heard} == expected


@pytest.mark.parametrize("end", [slow("stop"), "kill"])
def test_an_alarm_raised_before_a_stop_is_cleared_exactly_once(tmp_path, broker, client, end):
    with Daemon(tmp_path, broker.url, plant.LEVEL) as daemon:
        send_levels(client, [0], 9)
        client.wait_for(plant.RANGE)
        daemon.wait_metric("streamd_outbox_messages", 0)
        getattr(daemon, end)()
        send_levels(client, [1], 9)
        send_levels(client, range(2, 20))
        daemon.start()
        wait_for_numbers(client, 20)
    assert [alarm["active"] for alarm in client.bodies(plant.RANGE)] == [True, False]


@pytest.mark.parametrize("persistence", [True, False])
def test_a_broker_restart_is_followed_by_normal_results(tmp_path, persistence):
    with (
        Broker(tmp_path, persistence=persistence) as broker,
        Client(broker) as client,
        Daemon(tmp_path, broker.url, plant.LEVEL) as daemon,
    ):
        send_levels(client, range(5), 9)
        wait_for_numbers(client, 5)
        broker.stop()
        daemon.wait_status("/readyz", 503)
        assert daemon.get("/healthz")[0] == 200
        broker.start()
        daemon.wait_status("/readyz", 200)
        client.wait_connected()
        send_levels(client, range(5, 10), 9)
        wait_for_numbers(client, 10)
        assert ("has lost our session" in daemon.log) != persistence
        assert json.loads(retained(broker)[plant.RANGE])["active"] is True


@pytest.mark.slow
def test_a_stalled_connection_is_replaced_and_blames_no_sensor(tmp_path, broker, client):
    config = "mqtt: {keepalive: 2s}" + plant.LEVEL.replace("range: [0, 8]", "stale_after: 1s")
    with Daemon(tmp_path, broker.url, config) as daemon:
        send_levels(client, [0])
        wait_for_numbers(client, 1)
        broker.signal(signal.SIGSTOP)
        try:
            assert "keep-alive" in daemon.wait_log("disconnected")["reason"]
            assert daemon.metric("streamd_alarm_active", kind="stale", subject="level") is None
        finally:
            broker.signal(signal.SIGCONT)
        send_levels(client, [0.1, 0.2])
        wait_for_numbers(client, 3)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux to limit a process")
@pytest.mark.parametrize("recovery", ["room is made", "it is killed"])
def test_a_full_disk_stops_acknowledgements_and_loses_nothing(tmp_path, broker, client, recovery):
    with Daemon(tmp_path, broker.url, plant.LEVEL) as daemon:
        send_levels(client, range(5))
        wait_for_numbers(client, 5)
        limits = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (1, limits[1]))
        send_levels(client, range(5, 50))
        client.flush()
        daemon.wait_status("/healthz", 503)
        assert "cannot write the store" in daemon.get("/healthz")[1]
        assert max(numbers(client)) == 5
        if recovery == "room is made":
            resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)
        else:
            daemon.kill()
            daemon.start()
        wait_for_numbers(client, 50)
        daemon.wait_status("/healthz", 200)


@pytest.mark.slow
def test_a_refused_result_is_kept_until_the_broker_takes_it(tmp_path):
    rules = tmp_path / "acl"
    rules.write_text("topic readwrite #\ntopic deny streamd/estimate/#\n")
    with (
        Broker(tmp_path, f"acl_file {rules}") as broker,
        Client(broker) as client,
        Daemon(tmp_path, broker.url, "limits: {disk: 100kB}" + plant.LEVEL) as daemon,
    ):
        send_levels(client, [0], 9)
        assert daemon.wait_log("refused a publish")["topic"] == plant.SIGNAL
        client.wait_for(plant.RANGE)
        send_levels(client, range(1, 600))
        daemon.wait_status("/healthz", 503)
        assert "limits.disk" in daemon.get("/healthz")[1]
        send_levels(client, range(600, 620))
        rules.write_text("topic readwrite #\n")
        broker.signal(signal.SIGHUP)
        daemon.stop()
        daemon.start()
        wait_for_numbers(client, 620)
        daemon.wait_metric("streamd_outbox_messages", 0)
    assert [body["seq"] for body in client.bodies(plant.SIGNAL)] == list(range(1, 621))


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="reads Linux's process table")
def test_workers_do_not_outlive_a_killed_daemon(tmp_path, broker, client):
    def is_running(pid):
        try:
            return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
        except OSError:
            return False

    def parent(process):
        try:
            return int((process / "stat").read_text().rpartition(")")[2].split()[1])
        except OSError:
            return None

    with Daemon(tmp_path, broker.url, plant.CONFIG, fresh=True) as daemon:
        for sensor, seconds, value in plant.record(1):
            client.sample(f"plant/{sensor}", seconds, value)
        client.wait_for(plant.STEPPED)
        processes = Path("/proc").glob("[0-9]*")
        children = [each.name for each in processes if parent(each) == daemon.process.pid]
        assert children
        daemon.kill()
        wait_until(lambda: not any(map(is_running, children)), "the workers to end")


def test_a_result_on_which_the_broker_hangs_up_blocks_no_other(tmp_path):
    big = "b" * 150
    config = f"""
        mqtt: {{protocol: 3.1.1}}
        sensors: {{level: {{topic: plant/level, error: 1}}, {big}: {{topic: big, error: 1}}}}
        models: {{each: {{kind: signal, sensors: [level, {big}]}}}}
    """
    with (
        Broker(tmp_path, "max_packet_size 400") as broker,
        Client(broker) as client,
        Daemon(tmp_path, broker.url, config) as daemon,
    ):
        client.sample("big", START, 1)
        send_levels(client, range(5))
        wait_for_numbers(client, 5)
        assert big in daemon.wait_log("refused a publish")["topic"]
        daemon.wait_metric("streamd_outbox_messages", 1)


@pytest.mark.slow
def test_samples_that_waited_through_a_stall_are_not_taken_as_fresh(tmp_path, broker, client):
    with Daemon(tmp_path, broker.url, plant.LEVEL) as daemon:
        daemon.process.send_signal(signal.SIGSTOP)
        client.publish("plant/level", "4")
        time.sleep(2)
        daemon.process.send_signal(signal.SIGCONT)
        assert client.wait_for(plant.SIGNAL)[0]["values"]["level"]["upper"] > 4 + 10 * 2
