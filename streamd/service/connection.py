"""One MQTT connection: a paho client whose socket the event loop drives.

Each connection has a client of its own. So paho holds no backlog to send again behind our back,
and an acknowledgement can never reach a later connection, where its id means another message.
"""

import asyncio
import socket
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from streamd.config.service import MqttSettings
from streamd.service.credentials import password, tls_context
from streamd.service.offer import Offer
from streamd.service.refusals import broker_reason, certificate_advice, refused_login, tls_alert
from streamd.service.websocket import FrameQueue

_RECEIVE_WINDOW = 10_000
_SEND_WINDOW = 100
_PACKETS_AT_ONCE = 256
_CONNECT_TIMEOUT = 10.0
_RESPONSIVE = 1.9
_CORK: int | None = getattr(socket, "TCP_CORK", None)
_LONGEST_SESSION = 2**32 - 1


class Disconnected(Exception):
    """The connection could not be made, or has ended. The text says why."""

    def __init__(
        self,
        cause: str,
        *,
        code: int | None = None,
        unexplained: bool = False,
        unanswered: bool = False,
    ) -> None:
        super().__init__(cause)
        self.code = code
        """The reason code with which the broker refused the login."""
        self.unexplained = unexplained
        """Whether it hung up on the login, as it may for an MQTT version or a will."""
        self.unanswered = unanswered
        """Whether it said nothing to the login."""


@dataclass(frozen=True)
class Identity:
    client_id: str
    persistent: bool = False
    will: tuple[str, bytes] | None = None


Received = Callable[["Connection", list[mqtt.MQTTMessage]], None]


class Connection:
    def __init__(
        self, settings: MqttSettings, identity: Identity, received: Received, offer: Offer
    ) -> None:
        self.offer = offer
        """What is asked of the broker, and once it has answered, what it grants."""
        self.session_present = False
        self.window = _SEND_WINDOW
        """How many of our messages the broker takes before it has acknowledged one."""
        self.largest_packet = 268_435_455
        self.last_heard = self.last_message = time.time()
        self.published: Callable[[list[tuple[int, ReasonCode]]], None] = lambda answers: None
        self._settings, self._identity, self._received = settings, identity, received
        self._loop = asyncio.get_running_loop()
        self._accepted = asyncio.Event()
        self._ended: asyncio.Future[Disconnected] = self._loop.create_future()
        self._requests: dict[int, asyncio.Future[list[ReasonCode]]] = {}
        self._messages: list[mqtt.MQTTMessage] = []
        self._answers: list[tuple[int, ReasonCode]] = []
        self._unconfirmed: list[tuple[int, ReasonCode]] = []
        self._confirming: list[tuple[int, ReasonCode]] = []
        """Messages sent at QoS 0 before the last ping. Its answer shows that they were read."""
        self._socket: Any = None
        self._frames: FrameQueue | None = None
        self._writing = False
        self._stall = (0.0, 0.0)
        self._alert: str | None = None
        self._client = self._make_client()

    @property
    def is_open(self) -> bool:
        return self._accepted.is_set() and not self._ended.done()

    @property
    def is_responsive(self) -> bool:
        """Whether the broker has just been heard, so that silence is the sensors' own."""
        return time.time() - self.last_heard < _RESPONSIVE

    def take_stall(self) -> float | None:
        """Return when a stall began, if one has just ended: what comes now may be that old."""
        (start, end), self._stall = self._stall, (0.0, 0.0)
        return start if time.time() - end < _RESPONSIVE else None

    async def open(self) -> None:
        try:
            await _in_thread(self._connect)
        except (OSError, ValueError) as error:
            cause = tls_alert(str(error), self._settings) or str(error) or type(error).__name__
            raise Disconnected(cause) from error
        self._socket = self._client.socket()
        if self._socket is None:
            raise Disconnected(self._hang_up(), unexplained=not self._alert)
        self.last_heard = time.time()
        self._client.on_disconnect = self._on_disconnect
        # With this set, paho only queues what it sends, and `flush` writes a batch at once.
        self._client.on_socket_register_write = lambda *_: None
        self._loop.add_reader(self._socket, self._read)
        self._keep_alive()
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT):
                await self._unless_ended(asyncio.ensure_future(self._accepted.wait()))
        except TimeoutError:
            raise Disconnected("the broker did not answer the login", unanswered=True) from None

    async def ended(self) -> Disconnected:
        return await asyncio.shield(self._ended)

    async def subscribe(self, filters: Sequence[str], *, keep_retain: bool = False) -> list[str]:
        """Send one SUBSCRIBE, and return the filters that the broker refused."""
        qos, version5 = self._settings.qos, self.offer.version5
        options = SubscribeOptions(qos, retainAsPublished=keep_retain, retainHandling=1)
        wanted: Any = [(each, options if version5 else qos) for each in filters]
        codes = await self._request(self._client.subscribe(wanted)[1])
        if any(code.value == 0 for code in codes):
            # MQTT 3.1.1 has no other way to say that QoS 0 is all there is.
            self.offer = replace(self.offer, granted_qos=0, qos=self.offer.qos if version5 else 0)
        return [each for each, code in zip(filters, codes, strict=False) if code.is_failure]

    async def unsubscribe(self, filters: Sequence[str]) -> None:
        await self._request(self._client.unsubscribe(list(filters))[1])

    def publish(self, topic: str, payload: bytes, *, qos: int = 1, retain: bool = True) -> int:
        """Queue a message for the next `flush`, and return the id that its answer will carry."""
        offer = self.offer
        return self._client.publish(
            topic, payload, min(qos, offer.qos), retain and offer.retain
        ).mid

    def acknowledge(self, message: mqtt.MQTTMessage) -> None:
        if not self._ended.done():
            self._client.ack(message.mid, message.qos)

    def flush(self) -> None:
        if self._socket is not None and self._has_unsent():
            # paho sends each packet by itself. Corked, they leave in a few segments.
            _set_option(self._socket, _CORK, True)
            self._write()
            _set_option(self._socket, _CORK, False)
        if self._socket is not None and self._unconfirmed and not self._client._ping_t:
            self._confirming += self._unconfirmed
            self._unconfirmed = []
            self._client._send_pingreq()
            self._write()
        if self._socket is not None and self._has_unsent() != self._writing:
            self._writing = not self._writing
            if self._writing:
                self._loop.add_writer(self._socket, self.flush)
            else:
                self._loop.remove_writer(self._socket)

    def close(self) -> None:
        """Leave politely, so that the broker does not send the will."""
        if self.is_open:
            self._client.disconnect()
            self.flush()
        self.abort("closed")

    def abort(self, cause: str, *, code: int | None = None, unexplained: bool = False) -> None:
        if not self._ended.done():
            self._ended.set_result(Disconnected(cause, code=code, unexplained=unexplained))
        if (channel := self._socket) is not None:
            self._unwatch()
            channel.close()

    def _has_unsent(self) -> bool:
        return self._client.want_write() or bool(self._frames and self._frames.unsent)

    def _write(self) -> None:
        self._client.loop_write()
        # paho calls a message at QoS 0 published as soon as it has written it.
        self._unconfirmed += self._answers
        self._answers = []
        if self._frames and self._socket is not None:
            try:
                self._frames.drain()
            except OSError:
                self.abort("the connection was lost")

    def _make_client(self) -> mqtt.Client:
        settings, identity, offer = self._settings, self._identity, self.offer
        path = settings.endpoint.websocket_path
        client = mqtt.Client(
            CallbackAPIVersion.VERSION2,
            identity.client_id,
            clean_session=None if offer.version5 else not identity.persistent,
            protocol=mqtt.MQTTv5 if offer.version5 else mqtt.MQTTv311,
            transport="websockets" if path else "tcp",
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.max_inflight_messages = 0
        if path:
            client.ws_set_options(path)
        if context := tls_context(settings):
            client.tls_set_context(context)
        if settings.username is not None:
            client.username_pw_set(settings.username, password(settings))  # type: ignore[arg-type]
        if identity.will and offer.will:
            client.will_set(*identity.will, qos=offer.qos, retain=offer.retain)
        client.on_socket_open = self._on_socket_open
        client.on_socket_close = self._on_socket_close
        # Under TLS 1.3 a certificate is refused after the handshake, and paho only logs that.
        client.on_log = lambda _client, _data, _level, text: self._note_alert(text)
        client.on_connect = self._on_connect
        client.on_message = lambda _client, _data, message: self._messages.append(message)
        client.on_publish = lambda _client, _data, mid, code, _: self._answers.append((mid, code))
        client.on_subscribe = client.on_unsubscribe = self._on_reply
        return client

    def _connect(self) -> None:
        host, port, _, _ = self._settings.endpoint
        options: dict[str, Any] = {}
        if self.offer.version5:
            properties: Any = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.ReceiveMaximum = _RECEIVE_WINDOW
            if self._identity.persistent:
                # Without an expiry, even a session that is not clean ends with the connection.
                properties.SessionExpiryInterval = int(
                    min(self._settings.session_expiry, _LONGEST_SESSION)
                )
            options = {"clean_start": not self._identity.persistent, "properties": properties}
        self._client.connect(host, port, int(self._settings.keepalive), **options)

    def _read(self) -> None:
        if self._socket is None:
            return
        if (now := time.time()) - self.last_heard > _RESPONSIVE:
            self._stall = (self.last_heard, now)
        self.last_heard = now
        try:
            count = -1
            while count < (count := len(self._messages) + len(self._answers)) < _PACKETS_AT_ONCE:
                self._client.loop_read()
        except Exception as error:
            self.abort(f"the broker sent a packet that cannot be read: {error!r}")
        # TLS and WebSockets may hold bytes that the socket no longer signals.
        if hasattr(self._socket, "pending") and self._socket.pending():
            self._loop.call_soon(self._read)
        answers, self._answers = self._answers, []
        if not self._client._ping_t:
            answers, self._confirming = answers + self._confirming, []
        messages, self._messages = self._messages, []
        if answers:
            self.published(answers)
        if messages:
            self.last_message = self.last_heard
            self._received(self, messages)
        self.flush()

    def _keep_alive(self) -> None:
        if self._socket is not None:
            self._client.loop_misc()
            # A stalled connection must be told from a silent plant long before the keep-alive
            # ends it. paho offers no public way to ask, and a second ping would reset its timer.
            quiet = time.time() - self.last_heard > _RESPONSIVE / 2
            if quiet and self.is_open and not self._client._ping_t:
                self._client._send_pingreq()
            self.flush()
            self._loop.call_later(0.25, self._keep_alive)

    def _unwatch(self) -> None:
        if self._socket is not None:
            self._loop.remove_reader(self._socket)
            self._loop.remove_writer(self._socket)
            self._socket = None

    async def _request(self, mid: int | None) -> list[ReasonCode]:
        reply: asyncio.Future[list[ReasonCode]] = self._loop.create_future()
        self._requests[mid or 0] = reply
        self.flush()
        await self._unless_ended(reply)
        return reply.result()

    async def _unless_ended(self, future: asyncio.Future[Any]) -> None:
        try:
            await asyncio.wait([future, self._ended], return_when=asyncio.FIRST_COMPLETED)
        finally:
            future.cancel()
        if self._ended.done():
            raise self._ended.result()

    def _on_socket_open(self, _client: Any, _data: Any, opened: Any) -> None:
        _set_option(opened, socket.TCP_NODELAY, True)
        if self._settings.endpoint.websocket_path:
            self._frames = FrameQueue(opened)

    def _on_socket_close(self, _client: Any, _data: Any, closing: Any) -> None:
        if self._settings.endpoint.tls and not self._accepted.is_set():
            try:  # If writing the login failed, the alert is still unread.
                closing.recv(1)
            except (OSError, ValueError) as error:
                self._note_alert(str(error))
        self._unwatch()

    def _note_alert(self, text: str) -> None:
        self._alert = self._alert or tls_alert(text, self._settings)

    def _hang_up(self) -> str:
        settings = self._settings
        advice = certificate_advice(settings) if settings.endpoint.tls else "it may want TLS"
        return self._alert or f"the broker closed the connection before the login; {advice}"

    def _on_reply(self, _client: Any, _data: Any, mid: int, codes: Any, _properties: Any) -> None:
        if (reply := self._requests.pop(mid, None)) and not reply.done():
            reply.set_result(codes)

    def _on_connect(
        self, _client: Any, _data: Any, flags: mqtt.ConnectFlags, code: ReasonCode, properties: Any
    ) -> None:
        if code.is_failure:
            retained = bool(self._identity.will) and self.offer.will and self.offer.retain
            self.abort(refused_login(code, properties, retained_will=retained), code=code.value)
            return
        self._client.on_log = None
        self.offer = self.offer.within(properties)
        self.session_present = flags.session_present
        self.window = min(_SEND_WINDOW, getattr(properties, "ReceiveMaximum", _SEND_WINDOW))
        self.largest_packet = getattr(properties, "MaximumPacketSize", self.largest_packet)
        if (keepalive := getattr(properties, "ServerKeepAlive", 0)) > 0:
            # paho ignores the broker's demand, and refuses a new value once it is connected.
            self._client._keepalive = min(keepalive, self._client.keepalive)
        self._accepted.set()

    def _on_disconnect(
        self, _client: Any, _data: Any, flags: mqtt.DisconnectFlags, code: ReasonCode, details: Any
    ) -> None:
        if flags.is_disconnect_packet_from_server:
            self.abort(f"the broker ended the connection: {broker_reason(code, details)}")
        elif "keep alive" in str(code).lower():
            self.abort("the connection stalled: the broker did not answer a keep-alive")
        elif self._accepted.is_set():
            self.abort("the connection was lost")
        else:
            self.abort(self._hang_up(), unexplained=not self._alert)


def _set_option(channel: Any, option: int | None, on: bool) -> None:
    if channel is not None and option is not None:
        plain = getattr(channel, "_socket", channel)  # A WebSocket wraps the real one.
        with suppress(OSError):
            plain.setsockopt(socket.IPPROTO_TCP, option, on)


async def _in_thread(call: Callable[[], None]) -> None:
    """Like asyncio.to_thread, but a name lookup that hangs does not hold up the process's exit."""
    loop = asyncio.get_running_loop()
    outcome: asyncio.Queue[Exception | None] = asyncio.Queue()

    def run() -> None:
        error = None
        try:
            call()
        except Exception as raised:
            error = raised
        with suppress(RuntimeError):  # The loop has closed.
            loop.call_soon_threadsafe(outcome.put_nowait, error)

    threading.Thread(target=run, daemon=True).start()
    if error := await outcome.get():
        raise error
