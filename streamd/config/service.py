"""The sections that only the daemon needs: `mqtt`, `http`, `workers` and `limits`."""

import re
import string
from typing import Annotated, Literal, NamedTuple, Self
from urllib.parse import quote, urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema, model_validator

from streamd.config.notify import web_address
from streamd.config.values import (
    NUMBER_OR_TEXT,
    Duration,
    LocalPath,
    PositiveDuration,
    Settings,
    Text,
)
from streamd.core.timebase import DAY_SECONDS

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_BYTES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}


class Endpoint(NamedTuple):
    host: str
    port: int
    tls: bool
    websocket_path: str | None
    """The path with its query, which may hold a token."""


def endpoint_of(url: str) -> Endpoint:
    # The URL is never quoted in an error: a mistaken one may hold a password.
    if "@" in (url.partition("?")[0] if url.startswith("ws") else url):
        raise ValueError("expected no login in the URL; use username and password_file")
    try:
        parts = urlsplit(url)
        port = parts.port or _PORTS[parts.scheme]
    except (KeyError, ValueError):
        parts = None
    if parts is None or parts.scheme not in _PORTS or not parts.hostname:
        raise ValueError("expected a URL such as mqtt://127.0.0.1:1883 (or mqtts, ws, wss)")
    path = None
    if parts.scheme.startswith("ws"):
        resource = (parts.path or "/mqtt") + (f"?{parts.query}" if parts.query else "")
        path = quote(resource, safe=string.punctuation)
    return Endpoint(parts.hostname, port, parts.scheme in ("mqtts", "wss"), path)


def _url(url: str) -> str:
    endpoint_of(url)
    return url


def _prefix(prefix: str) -> str:
    if not re.fullmatch(r"[^$+#\x00-\x1f][^+#\x00-\x1f]*", prefix) or prefix.endswith("/"):
        raise ValueError(f"expected a topic with no + or #, and no / at its end, got {prefix!r}")
    return prefix


def _protocol(raw: object) -> object:
    spelt = str(raw).lower().removeprefix("mqtt").removeprefix("v")
    return {"5.0": "5", "311": "3.1.1", "4": "3.1.1"}.get(spelt, spelt)


def _alpn(raw: object) -> object:
    names = [raw] if isinstance(raw, str) else raw
    for name in names if isinstance(names, list) else ():
        if not re.fullmatch(r"[!-~]{1,255}", str(name)):
            raise ValueError(f"expected a protocol name such as mqtt, got {name!r}")
    return names


def _address(listen: str) -> tuple[str, int]:
    host, _, port = listen.rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise ValueError(f"expected an address such as 127.0.0.1:9480, got {listen!r}")
    return host.strip("[]") or "127.0.0.1", int(port)


def _listen(listen: str) -> str:
    _address(listen)
    return listen


def _public_url(url: str) -> str:
    if "@" in url:
        raise ValueError("expected no login in the address, as every notification shows it")
    return web_address(url)


def _size(raw: object) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([kmg]i?)?b?", str(raw).lower())
    if match is None:
        raise ValueError(f"expected a size such as 256kB, 16MB or 2GB, got {raw!r}")
    return int(float(match[1]) * _BYTES[match[2] or ""])


Size = Annotated[int, Field(gt=0), BeforeValidator(_size), NUMBER_OR_TEXT]


class TlsSettings(Settings):
    ca: LocalPath | None = None
    """Certificates to trust. Default: the system's."""
    cert: LocalPath | None = None
    """Client certificate."""
    key: LocalPath | None = None
    """The client certificate's private key, unless the certificate file holds it."""
    alpn: Annotated[
        tuple[Text, ...],
        BeforeValidator(_alpn),
        WithJsonSchema({"type": ["string", "array"], "items": {"type": "string"}}),
    ] = ()
    """Protocol names to offer in the handshake, for a broker that shares port 443."""


class SparkplugSettings(Settings):
    rebirth: bool = False
    """Ask an edge node for a new birth when its data cannot be read. This writes to the node."""


class MqttSettings(Settings):
    url: Annotated[str, AfterValidator(_url)] = "mqtt://127.0.0.1:1883"
    """The broker: mqtt, mqtts, ws or wss."""
    client_id: Text = Field(default="streamd", min_length=1)
    """Names the session on the broker. Each daemon needs its own."""
    prefix: Annotated[Text, AfterValidator(_prefix)] = "streamd"
    """First levels of every topic that streamd publishes."""
    protocol: Annotated[
        Literal["auto", "5", "3.1.1"],
        BeforeValidator(_protocol),
        WithJsonSchema({"enum": ["auto", 5, "5", "3.1.1"]}),
    ] = "auto"
    """MQTT version. auto tries 5, then 3.1.1."""
    username: Text | None = None
    password_file: LocalPath | None = None
    """A file that holds the password."""
    password_env: Text | None = None
    """An environment variable that holds the password."""
    tls: TlsSettings | None = None
    """Certificates for mqtts and wss."""
    keepalive: PositiveDuration = Field(default=15.0, ge=1, le=65535)
    """A connection that stays dead for this long is replaced."""
    session_expiry: Duration = 7.0 * DAY_SECONDS
    """How long an MQTT 5 broker keeps the backlog while the daemon is away."""
    qos: int = Field(default=1, ge=0, le=1)
    """The highest QoS to use. Set 0 for a broker that takes no more, and does not say so."""
    retain: bool = True
    """Set false for a broker that takes no retained messages, and does not say so."""
    max_subscriptions: int | None = Field(default=None, ge=3)
    """The broker's cap on one connection's subscriptions. Default: found when it is reached."""
    plain_topics: bool = False
    """Also publish each number and alarm flag bare, on a topic of its own."""
    sparkplug: SparkplugSettings = SparkplugSettings()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.tls is not None and not self.endpoint.tls:
            raise ValueError("tls is set, but the URL is not encrypted; use mqtts:// or wss://")
        if self.password_file and self.password_env:
            raise ValueError("expected password_file or password_env, not both")
        if (self.password_file or self.password_env) and self.username is None:
            raise ValueError("a password needs a username")
        return self

    @property
    def endpoint(self) -> Endpoint:
        return endpoint_of(self.url)

    @property
    def shown_url(self) -> str:
        """The URL for logs and errors: without its query, which may hold a token."""
        return re.split(r"[?#]", self.url)[0]


class HttpSettings(Settings):
    listen: Annotated[Text, AfterValidator(_listen)] = "127.0.0.1:9480"
    """Address of /metrics, /healthz, /readyz and the status page."""
    public_url: Annotated[str, AfterValidator(_public_url)] | None = None
    """Where people reach the status page, for the links in notifications. Default: `listen`."""
    operators_file: LocalPath | None = None
    """Who may log in and act on alarms, from `htpasswd -B`. Without it the page only reads."""

    @property
    def address(self) -> tuple[str, int]:
        return _address(self.listen)


class WorkerSettings(Settings):
    processes: int = Field(default=8, ge=1, le=256)
    """The most worker processes to start. Each model with a step uses one at a time."""
    dask: str | None = None
    """Address of a Dask scheduler, which then runs the steps in place of local processes."""


class LimitSettings(Settings):
    payload: Size = 4 * 2**20
    """Largest payload that is decoded."""
    future: Duration = 300.0
    """How far ahead of its arrival a time stamp may be."""
    past: Duration = 7305.0 * DAY_SECONDS
    """How far behind its arrival a time stamp may be. An older one is from an unset clock."""
    wildcard_sensors: int = Field(default=50_000, ge=0)
    """Most sensors that wildcards may add."""
    metric_series: int = Field(default=20_000, ge=0)
    """Most variables whose estimates are exported as metrics."""
    pending_steps: int = Field(default=50_000, ge=1)
    """Most closed steps that may wait for a worker before the daemon stops taking samples."""
    history: Size = 2 * 2**30
    """Largest size of the history. Beyond it, the oldest part is dropped."""
    disk: Size = 4 * 2**30
    """Largest size of the store before the daemon stops taking samples."""
