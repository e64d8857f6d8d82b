import pytest

from testbed.broker import needs_mosquitto, retained, wait_until
from testbed.daemon import Daemon
from testbed.engine import START
from testbed.grids import slow

BEFORE = """
mqtt: {plain_topics: true}
sensors:
  kept: {topic: plant/kept, error: 0.5}
  gone: {topic: plant/gone, error: 0.5, range: [0, 1]}
models:
  each: {kind: signal, sensors: [kept, gone], max_rate: 0}
"""
AFTER = """
mqtt: {plain_topics: true}
sensors:
  kept: {topic: plant/kept, error: 0.5}
  new: {topic: plant/new, error: 0.5}
models:
  each: {kind: signal, sensors: [kept, new], max_rate: 0}
"""
KEPT = "streamd/estimate/each/kept"


@pytest.mark.parametrize("how", ["reload", slow("restart")])
def test_a_removed_sensor_leaves_nothing_and_the_rest_keep_state(tmp_path, broker, client, how):
    needs_mosquitto("it reads the broker's log")
    with Daemon(tmp_path, broker.url, BEFORE) as daemon:
        client.sample("plant/kept", START, 1.25)
        client.sample("plant/gone", START, 0.5)
        client.sample("plant/gone", START + 1, 5)
        client.wait_for("streamd/active/range/gone")
        client.wait_for("streamd/estimate/each/gone", 2)
        wait_until(lambda: retained(broker).get("streamd/value/each/gone"), "a bare value")
        assert "gone" in daemon.get("/metrics")[1]
        if how == "reload":
            daemon.reload(AFTER)
        else:
            daemon.stop()
            daemon.configure(AFTER)
            daemon.start()
        wait_until(lambda: not any("gone" in topic for topic in retained(broker)), "withdrawals")
        assert "gone" not in daemon.get("/metrics")[1]
        client.publish("plant/new", {"value": 1, "ts": START}, retain=True)
        client.wait_for("streamd/estimate/each/new")
        client.sample("plant/kept", START + 1, 2)
        second = client.wait_for(KEPT, 2)[1]
        assert second["seq"] == 2
        assert second["values"]["kept"]["upper"] == pytest.approx(1.75)
        assert float(client.wait_for("streamd/lower/each/kept", 2)[1]) == pytest.approx(1.5)
    assert ": streamd plant/gone\n" in broker.log  # Mosquitto's line for an unsubscription.


def test_a_bad_config_changes_nothing(tmp_path, broker, client):
    with Daemon(tmp_path, broker.url, BEFORE) as daemon:
        daemon.reload(AFTER.replace("max_rate", "maxrate"))
        (problem,) = daemon.wait_log("reload refused")["problems"]
        assert "did you mean 'max_rate'" in problem
        assert daemon.metric("streamd_config_valid") == 0
        client.sample("plant/gone", START, 1)
        assert client.wait_for("streamd/estimate/each/gone")[0]["seq"] == 1


def test_standing_alarms_move_to_a_new_prefix(tmp_path, broker, client):
    with Daemon(tmp_path, broker.url, BEFORE) as daemon:
        client.sample("plant/gone", START, 5)
        client.wait_for("streamd/alarm/range/gone")
        daemon.reload(BEFORE.replace("plain_topics: true", "prefix: streamd/new"))
        assert client.wait_for("streamd/new/alarm/range/gone")[0]["active"] is True


@pytest.mark.slow
def test_new_mqtt_settings_take_effect(tmp_path, broker, client):
    with Daemon(tmp_path, broker.url, BEFORE) as daemon:
        client.sample("plant/kept", START, 1)
        client.wait_for("streamd/value/each/kept")
        daemon.reload(BEFORE.replace("plain_topics: true", "protocol: 3.1.1"))
        assert daemon.wait_log('"connected"', 2)["mqtt"] == "3.1.1"
        client.sample("plant/kept", START + 1, 1)
        assert client.wait_for(KEPT, 2)[1]["seq"] == 2
        assert set(retained(broker)) == {"streamd/status", KEPT}
