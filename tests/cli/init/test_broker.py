"""`init --broker`, on a broker of the test's own."""

import subprocess
import time

import pytest

from streamd.core.errors import RunError, UserError
from streamd.ingest.router import Router
from streamd.service import listener
from testbed.broker import Broker, Client, certify, retained
from testbed.daemon import Daemon
from testbed.environment import free_port, program
from testbed.tags import TOWN, export, initialise, measured

LIMITS = ("usual", "usual_change", "stuck_after", "stale_after", "sigma", "range", "max_rate")


@pytest.fixture
def broker(tmp_path):
    with Broker(tmp_path) as running:
        yield running


def keep(broker, messages, login=None):
    with Client(broker, login=login) as client:
        for topic, payload in messages.items():
            client.publish(topic, payload, retain=True)
        client.flush()


def listen(folder, broker, **options):
    return initialise(folder, broker=broker.url, listen="0.3s", **options)


def test_it_only_listens_and_states_no_limit(tmp_path):
    with Broker(tmp_path, "log_type all") as broker:
        keep(broker, {"a/level": "3.5", "a/plc": {"flow": 2, "on": True}, "streamd/value/x": "1"})
        before = len(broker.log)
        site = listen(tmp_path, broker)
        log = broker.log[before:]
        assert "Received PUBLISH" not in log
        assert "Will message specified" not in log
        assert ", c1," in log  # Mosquitto's mark of a clean session.
        assert list(retained(broker)) == ["streamd/value/x"]
    config = site.config
    assert (config.learn, config.mqtt.url, site.warnings) == (True, broker.url, ())
    assert list(config.sensors) == ["a/level", "a/plc/flow", "a/plc/on"]
    for sensor in config.sensors.values():
        assert sensor.model_fields_set <= {"topic", "select"}


def test_a_table_and_a_network_need_no_history(tmp_path, broker):
    stamp = {"Time": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())}
    keep(broker, {"s/res": stamp | {"reading": 0.9}, "s/pt": stamp | {"reading": 4.7}})
    table = "tag,variable,topic\nRES3,level/1,s/res\nPT-104,pressure/J7,s/pt\nSLOW,flow/201,s/slow"
    site = listen(tmp_path, broker, table=table, town=True)
    config, model = site.config, site.config.models["network"]
    assert measured(site) == {"RES3": "level/1", "PT-104": "pressure/J7", "SLOW": "flow/201"}
    assert (model.step, model.fitted) == (3600, None)
    assert [sensor.unit for sensor in config.sensors.values()] == ["m", "bar", "L/s"]
    assert not any(getattr(sensor, key) for sensor in config.sensors.values() for key in LIMITS)
    payload = b'{"Time": "2026-01-01T00:00:00Z", "reading": 30}'
    [slow] = Router(config).decode("s/slow", payload, False, 1767225660 * 10**6)
    assert slow[:3] == ("SLOW", 1767225600 * 10**6, 30)


@pytest.mark.parametrize(
    "payload",
    [
        '{"values": [{"id": "TAG", "v": 2, "q": true}]}',
        '{"tag": "TAG", "value": 2}',
        '{"items": [{"name": "TAG", "value": 2}]}',
    ],
)
def test_a_slow_tag_on_a_shared_topic_is_read_as_the_others_are(tmp_path, broker, payload):
    keep(broker, {"gateway": payload.replace("TAG", "Fast")})
    config = listen(tmp_path, broker, table="tag,topic\nSlow,gateway").config
    for tag in ("Slow", "Fast"):
        inputs = Router(config).decode("gateway", payload.replace("TAG", tag).encode(), False, 9)
        assert [item[:3] for item in inputs if item.time and item[0] in config.sensors] == [
            (tag, 9, 2)
        ]


def test_an_exports_columns_are_joined_to_their_topics(tmp_path, broker):
    keep(
        broker, {"s/ash": {"flow": 3}, "s/elm": {"flow": 4}, "s/P_J7/value": "48", "s/P_104": "52"}
    )
    columns = {"ASH_FLOW": [3.1, 3.3], "flow": [1.1, 1.2], "P_J7 (m)": [48.4, 48.6]}
    site = listen(tmp_path, broker, data=export(tmp_path, columns, hours=3), town=True)
    assert {name: sensor.topic for name, sensor in site.config.sensors.items()} == {
        "ASH_FLOW": "s/ash",
        "flow": "plant/flow",
        "P_J7": "s/P_J7/value",
        "s/P_104": "s/P_104",
        "s/elm/flow": "s/elm",
    }
    assert measured(site) == {"P_J7": "pressure/J7", "s/P_104": "pressure/104"}
    assert site.config.sensors["ASH_FLOW"].stale_after == 5 * 3600


def test_topics_can_be_chosen_and_silence_is_an_error(tmp_path, broker):
    keep(broker, {"a/x": "1", "b/x": "2"})
    with pytest.raises(UserError, match="heard 0 tags in 0 messages"):
        listen(tmp_path, broker, topics=["c/#"])
    with pytest.raises(UserError, match="--topic"):
        listen(tmp_path, broker, topics=["a#"])
    site = listen(tmp_path, broker, topics=["a/#"], town=True)
    assert (list(site.config.sensors), list(site.config.models)) == (["a/x"], ["signals"])


def test_a_busy_broker_meets_a_stated_limit(tmp_path, broker, monkeypatch, capsys):
    monkeypatch.setattr(listener, "MOST_MESSAGES", 5)
    keep(broker, {f"a/{n}": "1" for n in range(9)})
    assert len(initialise(tmp_path, broker=broker.url, listen="1h").config.sensors) == 5
    assert "at the limit of 5 messages" in capsys.readouterr().err


def test_a_login_over_tls_keeps_its_secret(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", "users", "me", "horse"], check=True)
    certify(tmp_path, "broker", "-addext", "subjectAltName=IP:127.0.0.1")
    port = free_port()
    lines = [f"password_file {tmp_path}/users", f"listener {port} 127.0.0.1"]
    lines += [f"certfile {tmp_path}/broker.pem", f"keyfile {tmp_path}/broker.key"]
    login = ["mqtt.username=me", "mqtt.password_file=secret", "mqtt.tls.ca=broker.pem"]
    (folder := tmp_path / "etc").mkdir()
    with Broker(tmp_path, *lines, anonymous=False) as broker:
        keep(broker, {"a": "1"}, login=("me", "horse"))
        broker.url = f"mqtts://127.0.0.1:{port}"
        (tmp_path / "secret").write_text("wrong horse")
        with pytest.raises(RunError, match="refused the login") as refused:
            listen(folder, broker, settings=login)
        (tmp_path / "secret").write_text("horse\n")
        site = listen(folder, broker, settings=login)
        with pytest.raises(UserError, match="password_file") as given:
            listen(tmp_path, broker, settings=["mqtt.password=horse"])
        with pytest.raises(UserError, match="no login in the URL") as in_url:
            initialise(tmp_path, broker=f"mqtts://me:horse@127.0.0.1:{port}")
    mqtt = site.config.mqtt
    assert (mqtt.password_file, mqtt.tls.ca) == (tmp_path / "secret", tmp_path / "broker.pem")
    shown = [site.path.read_text(), *capsys.readouterr(), refused.value, given.value, in_url.value]
    assert not any("horse" in str(text) for text in shown)


@pytest.mark.slow
def test_the_daemon_runs_the_config(tmp_path, broker):
    keep(broker, {"s/P_J7": "48.5", "s/rtu": {"batt": 3.6}})
    text = listen(tmp_path, broker, town=True).path.read_text()
    with Client(broker) as client, Daemon(tmp_path, broker.url, text).start():
        client.publish("s/rtu", {"batt": 3.5})
        client.sample("s/P_J7", time.time() // 3600 * 3600, 48.4)
        [signal] = client.wait_for("streamd/estimate/signals/s/rtu/batt")
        assert signal["values"]["s/rtu/batt"]["value"] == 3.5
        pressure = client.wait_for("streamd/estimate/network")[0]["values"]["pressure/J7"]
        assert pressure["lower"] <= 48.4 <= pressure["upper"]


@pytest.mark.parametrize(("pressure", "is_matched"), [(40, True), (150, False)])
def test_a_pressure_may_be_heard_while_the_pumps_are_off(tmp_path, broker, pressure, is_matched):
    # The pump draws so hard through a thin pipe that its suction is near zero while it runs.
    town = TOWN.replace("PU1 R1 101", "PU1 S1 101").replace("[RESERVOIRS]", "S1 0 0\n[RESERVOIRS]")
    town = town.replace("[PUMPS]", "X R1 S1 300 100 120\n[PUMPS]").replace("C 40 28", "C 40 65")
    (inp := tmp_path / "suction.inp").write_text(town)
    keep(broker, {"P_S1": {"value": pressure, "unit": "m"}, "Tank1_Level": "3"})
    assert ("P_S1" in measured(listen(tmp_path, broker, inp=inp))) == is_matched
