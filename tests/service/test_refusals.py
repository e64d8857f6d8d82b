"""A refused connection is reported with the cause that the broker gave."""

import asyncio
import ssl

import pytest

from streamd.config.service import MqttSettings
from streamd.service.connection import Disconnected, Identity
from streamd.service.login import Login
from testbed.broker import Broker, certify
from testbed.environment import free_port


async def refusal(**settings):
    login = Login(MqttSettings(**settings), Identity("me", will=("status", b"0")), lambda *_: None)
    try:
        return str(await (await login.connect()).ended())
    except Disconnected as error:
        return str(error)


def packet(kind, head, key, text):
    properties = bytes([key, 0, len(text)]) + text
    body = head + bytes([len(properties)]) + properties
    return bytes([kind, len(body)]) + body


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        (
            packet(0x20, b"\0\x87", 0x1F, b"no retained will"),
            "login: Not authorized; it says 'no retained will'; if the login is right, allow its "
            "retained will, or set mqtt.retain to false",
        ),
        (packet(0x20, b"\0\x9c", 0x1C, b"spare"), "Use another server; it refers to 'spare'"),
        (
            b"\x20\3\0\0\0" + packet(0xE0, b"\x98", 0x1F, b"upgrade"),
            "ended the connection: Administrative action; it says 'upgrade'",
        ),
    ],
    ids=range(3),
)
def test_the_brokers_own_words_are_shown(answer, expected):
    async def serve(reader, writer):
        await reader.read(4096)
        writer.write(answer)
        writer.close()

    async def attempt():
        async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
            return await refusal(url=f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}")

    assert asyncio.run(attempt()).endswith(expected)


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_a_tls_alert_is_shown_with_its_cause(tmp_path, monkeypatch, version):
    def limited(create=ssl.create_default_context, **options):
        (context := create(**options)).maximum_version = version
        return context

    monkeypatch.setattr(ssl, "create_default_context", limited)
    certify(tmp_path, "broker", "-addext", "subjectAltName=IP:127.0.0.1")
    certify(tmp_path, "foreign")
    port, trusted = free_port(), {"ca": tmp_path / "broker.pem"}
    foreign = trusted | {"cert": tmp_path / "foreign.pem", "key": tmp_path / "foreign.key"}
    listener = [f"listener {port} 127.0.0.1", "require_certificate true"]
    files = {"cafile": "broker.pem", "certfile": "broker.pem", "keyfile": "broker.key"}
    listener += [f"{setting} {tmp_path / name}" for setting, name in files.items()]
    with Broker(tmp_path, *listener):
        for tls, cause in [(trusted, "want a client certificate"), (foreign, "does not trust")] * 5:
            tls = {key: str(path) for key, path in tls.items()}
            said = asyncio.run(refusal(url=f"mqtts://127.0.0.1:{port}", tls=tls))
            assert said.startswith("the broker sent the TLS alert")
            assert cause in said
