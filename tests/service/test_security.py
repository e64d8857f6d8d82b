import socket
import ssl
import subprocess

import pytest

from testbed.broker import PATIENCE, Broker, Client, certify
from testbed.daemon import Daemon, streamd
from testbed.engine import START
from testbed.environment import free_port, program

SENSOR = """
sensors: {level: {topic: plant/level, error: 0.05}}
models: {each: {kind: signal, sensors: [level], max_rate: 1}}
"""
RESULT = "streamd/estimate/each/level"
SECRET = "correct horse"


def test_a_refused_login_is_reported_and_the_password_stays_secret(tmp_path):
    users, secret = tmp_path / "users", tmp_path / "secret"
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", users, "me", SECRET], check=True)
    secret.write_text(f"in{SECRET}")
    config = "mqtt: {username: me, password_file: secret}" + SENSOR
    with (
        Broker(tmp_path, f"password_file {users}", anonymous=False) as broker,
        Client(broker, login=("me", SECRET)) as client,
        Daemon(tmp_path, broker.url, config, {"KEY": SECRET}).start("/healthz") as daemon,
    ):
        assert "refused the login" in daemon.wait_log("cannot connect")["reason"]
        assert "refused the login" in daemon.get("/readyz")[1]
        secret.write_text(f"{SECRET}\r\n")
        daemon.wait_status("/readyz", 200)
        daemon.reload("mqtt: {username: me, password_env: KEY}" + SENSOR)
        daemon.wait_log('"connected"', 2)
        client.sample("plant/level", START, 1)
        client.wait_for(RESULT)
        shown = [daemon.log, *(daemon.get(route)[1] for route in ("/", "/metrics", "/readyz"))]
        assert not any("horse" in text for text in shown)


@pytest.mark.parametrize(
    ("mqtt", "complaint"),
    [
        ("{username: me, password_file: absent}", "mqtt.password_file: "),
        ("{username: me, password_env: STREAMD_UNSET}", "mqtt.password_env: "),
        ("{url: 'mqtts://127.0.0.1:1', tls: {ca: config.yaml}}", "mqtt.tls.ca: "),
        ("{url: 'mqtt://me:horse@127.0.0.1:1'}", "no login in the URL"),
    ],
    ids=range(4),
)
@pytest.mark.parametrize("command", ["run", "check"])
def test_missing_credentials_stop_the_start_and_the_check(tmp_path, mqtt, complaint, command):
    (tmp_path / "config.yaml").write_text(f"mqtt: {mqtt}")
    run = streamd(command, tmp_path / "config.yaml")
    assert (run.returncode, complaint in run.stderr, "horse" in run.stderr) == (2, True, False)


@pytest.mark.slow
def test_tls_with_a_client_certificate(tmp_path):
    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    certify(tmp_path, "ca", "-addext", "keyUsage=keyCertSign")
    certify(tmp_path, "broker", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    certify(tmp_path, "me", *signed)
    port = free_port()
    listener = [f"listener {port} 127.0.0.1", "require_certificate true"]
    files = {"cafile": "ca.pem", "certfile": "broker.pem", "keyfile": "broker.key"}
    listener += [f"{setting} {tmp_path / name}" for setting, name in files.items()]
    with (
        Broker(tmp_path, *listener) as broker,
        Client(broker) as client,
        Daemon(tmp_path, f"mqtts://127.0.0.1:{port}", SENSOR).start("/healthz") as daemon,
    ):
        assert "certificate verify failed" in daemon.wait_log("cannot connect")["reason"]
        daemon.reload("mqtt: {tls: {ca: ca.pem}}" + SENSOR)
        daemon.wait_log("cannot connect", 2)
        daemon.reload("mqtt: {tls: {ca: ca.pem, cert: me.pem, key: me.key}}" + SENSOR)
        daemon.wait_status("/readyz", 200)
        for second in range(1000):
            client.sample("plant/level", START + second, 1)
        assert client.wait_for(RESULT, 1000)[-1]["seq"] == 1000


def test_alpn_is_offered(tmp_path):
    certify(tmp_path, "broker", "-addext", "subjectAltName=IP:127.0.0.1")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "broker.pem", tmp_path / "broker.key")
    context.set_alpn_protocols(["h2", "x-amzn-mqtt-ca"])
    config = "mqtt: {tls: {ca: broker.pem, alpn: x-amzn-mqtt-ca}}" + SENSOR
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE)
        url = f"mqtts://127.0.0.1:{server.getsockname()[1]}"
        with (
            Daemon(tmp_path, url, config).start("/healthz"),
            context.wrap_socket(server.accept()[0], server_side=True) as secured,
        ):
            assert secured.selected_alpn_protocol() == "x-amzn-mqtt-ca"


def test_a_urls_query_stays_out_of_errors(tmp_path):
    (tmp_path / "config.yaml").write_text(f"mqtt: {{url: 'ws://127.0.0.1:{free_port()}?t=horse'}}")
    run = streamd("alarms", tmp_path / "config.yaml")
    assert (run.returncode, "ws://127" in run.stderr, "horse" in run.stderr) == (1, True, False)


def test_websockets(tmp_path):
    port = free_port()
    listener = [f"listener {port} 127.0.0.1", "protocol websockets", "socket_domain ipv4"]
    with (
        Broker(tmp_path, *listener) as broker,
        Client(broker) as client,
        Daemon(tmp_path, f"ws://127.0.0.1:{port}", SENSOR),
    ):
        for second in range(300):
            client.sample("plant/level", START + second, 1)
        assert client.wait_for(RESULT, 300)[-1]["seq"] == 300
