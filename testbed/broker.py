"""A broker of our own on a free loopback port, and a client that records what it hears.

It is Mosquitto. Without that, or with STREAMD_TEST_BROKER=iotcore, the demo's pip-installed broker
serves the tests that need no special settings.
"""

import getpass
import json
import os
import socket
import subprocess
import threading
import time

import pytest
from paho.mqtt import client as mqtt

from streamd.demo.processes import iotcore_command
from testbed.environment import find_program, free_port, program

PATIENCE = 90


def wait_until(condition, what="the condition", patience=PATIENCE):
    """Return the first true value of `condition()`. The limit only keeps a failure from hanging."""
    start = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - start
        assert waited < patience, f"gave up waiting for {what}"
        time.sleep(min(0.01 + waited / 10, 0.2))  # Asking takes processor time from the answer.
    return value


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def has_mosquitto():
    return os.environ.get("STREAMD_TEST_BROKER") != "iotcore" and bool(find_program("mosquitto"))


def needs_mosquitto(reason):
    if not has_mosquitto():
        pytest.skip(f"needs Mosquitto: {reason}")


class Broker:
    def __init__(self, folder, *settings, persistence=False, anonymous=True):
        if settings or persistence or not anonymous:
            needs_mosquitto("it takes that broker's settings")
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._log = folder / "mosquitto.log"
        self._config = folder / "mosquitto.conf"
        self._process = None
        lines = [
            f"user {getpass.getuser()}",
            f"persistence {str(persistence).lower()}",
            f"persistence_location {folder}/",
            f"allow_anonymous {str(anonymous).lower()}",
            "max_queued_messages 1000000",
            "set_tcp_nodelay true",
            *(f"log_type {sort}" for sort in ("error", "warning", "notice", "unsubscribe")),
            f"listener {self.port} 127.0.0.1",
            *settings,
        ]
        self._config.write_text("\n".join(lines) + "\n")

    def start(self):
        with self._log.open("ab") as log:
            mosquitto = [find_program("mosquitto"), "-c", self._config]
            command = mosquitto if has_mosquitto() else iotcore_command(self.port)
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        wait_until(lambda: is_listening(self.port) or self._process.poll() is not None, "a broker")
        assert self._process.poll() is None, self.log
        return self

    @property
    def log(self):
        return self._log.read_text()

    def signal(self, number):
        self._process.send_signal(number)

    def stop(self):
        if self._process is not None:
            self._process.terminate()
            self._process.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()


class Client:
    """Publishes, and records every message under `topics` as (topic, payload)."""

    def __init__(self, broker, topics="streamd/#", login=None, client_id=""):
        self.heard = []
        self._topics = topics
        self._ready = threading.Event()
        self._last = None
        self._client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, client_id)
        self._client.on_connect = self._on_connect
        self._client.on_disconnect = lambda *_: self._ready.clear()
        self._client.on_subscribe = lambda *_: self._ready.set()
        self._client.on_message = lambda _c, _d, m: self.heard.append((m.topic, m.payload))
        self._client.reconnect_delay_set(0.05, 0.05)
        if login:
            self._client.username_pw_set(*login)
        self._client.connect("127.0.0.1", broker.port)
        self._client.loop_start()
        self.wait_connected()

    def _on_connect(self, client, *_):
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.subscribe(self._topics, 1)

    def wait_connected(self):
        assert self._ready.wait(PATIENCE)

    def publish(self, topic, payload, retain=False, qos=1):
        if isinstance(payload, dict):
            payload = json.dumps(payload)
        self._last = self._client.publish(topic, payload, qos, retain)

    def sample(self, topic, seconds, value):
        self.publish(topic, {"value": value, "ts": round(seconds * 1000)})

    def flush(self):
        """Wait until the broker has taken all that was published."""
        wait_until(self._last.is_published, "the broker to take a message")

    def bodies(self, topic):
        """Return the JSON bodies heard on a topic. A withdrawal is None."""
        return [json.loads(p) if p else None for t, p in list(self.heard) if t == topic]

    def wait_for(self, topic, count=1):
        def enough():
            return sum(t == topic for t, _ in list(self.heard)) >= count

        wait_until(enough, f"{count} messages on {topic}")
        return self.bodies(topic)

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


def retained(broker):
    """Return every retained message under the default prefix."""
    with Client(broker) as client:
        client.publish("streamd/end-of-retained", "1")
        client.wait_for("streamd/end-of-retained")
        return {topic: payload for topic, payload in client.heard if "end-of" not in topic}


def certify(folder, name, *options):
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"]
    files = ["-keyout", f"{name}.key", "-out", f"{name}.pem", "-subj", f"/CN={name}"]
    command = [program("openssl"), "req", "-x509", *key, *files, *options]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
