"""From received messages to the engine, or into a queue while nothing can be made durable."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import orjson
from paho.mqtt.client import MQTTMessage

from streamd.alarms.commands import answer_to, parse_command
from streamd.config.source import SPARKPLUG
from streamd.core.errors import RunError, UserError
from streamd.core.plain import Plain
from streamd.core.timebase import SECOND, Micros
from streamd.ingest.router import Router
from streamd.ingest.samples import Input, Reason, Rejection, Sample
from streamd.service.connection import Connection
from streamd.service.ledger import Ledger
from streamd.service.logs import Throttle, log
from streamd.service.telemetry import Telemetry

_PARKED_BYTES = 64 * 2**20
_BYTES_PER_MESSAGE = 1000
_MESSAGES_AT_ONCE = 1000
_COMMAND_WAIT = 20.0


def wall_clock() -> Micros:
    return time.time_ns() // 1000


class _Parked(NamedTuple):
    connection: Connection
    message: MQTTMessage
    arrival: Micros
    sent_after: Micros | None
    sparkplug: bool


class Intake:
    def __init__(self, ledger: Ledger, telemetry: Telemetry, taken: Callable[[], None]) -> None:
        self.router = Router(ledger.site.config)
        self.over_limit: str | None = None
        """The configured limit that stops the intake, if one does."""
        self.stopping = False
        self.busy_seconds = 0.0
        self._ledger, self._telemetry, self._taken = ledger, telemetry, taken
        self._throttle = Throttle()
        self._parked: deque[_Parked | Callable[[], None]] = deque()
        self._parked_bytes = 0
        self._arrival = 0

    @property
    def paused(self) -> str | None:
        return self._ledger.failure or self.over_limit

    @property
    def is_clear(self) -> bool:
        return not self._parked and not self.paused

    def receive(
        self,
        connection: Connection,
        messages: list[MQTTMessage],
        sent_after: Micros | None = None,
        *,
        sparkplug: bool = False,
    ) -> None:
        """Take messages. `sent_after` marks a backlog: they were sent at any time since then.

        `sparkplug` says that they came on the Sparkplug connection.
        """
        if self.stopping:
            return
        now = wall_clock()
        for message in messages:
            if self._parked_bytes > _PARKED_BYTES:
                if message.qos:
                    connection.abort("too many messages wait; the broker will send them again")
                    break
                detail = "the daemon is not taking samples, and its queue is full"
                self._ledger.engine.rejections.append(Rejection(Reason.LIMIT, detail))
                continue
            # Two samples with no time of their own must not pass for one that was repeated.
            self._arrival = max(now, self._arrival + 1)
            self._parked.append(_Parked(connection, message, self._arrival, sent_after, sparkplug))
            self._parked_bytes += len(message.payload) + _BYTES_PER_MESSAGE
        self.work()

    def afterwards(self, action: Callable[[], None]) -> None:
        """Do something behind all that has been received so far."""
        if self._parked:
            self._parked.append(action)
        else:
            action()

    async def command(self, fields: Plain) -> None:
        """Obey a command from the page in its turn, as one from the broker is, and commit it."""
        if self.paused or self.stopping:
            raise RunError(f"the daemon takes no command now: {self.paused or 'it is stopping'}")
        refusal: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()

        def obey() -> None:
            if not refusal.cancelled():
                refusal.set_result(self._obey(orjson.dumps(fields)))

        self.afterwards(obey)
        try:
            reason = await asyncio.wait_for(refusal, _COMMAND_WAIT)
        except TimeoutError:
            raise RunError("the daemon is too far behind to take a command; try again") from None
        self._ledger.commit()
        self._taken()
        if reason is not None:
            raise UserError(reason)
        if self._ledger.failure:
            raise RunError(f"the command is obeyed, but not yet kept: {self._ledger.failure}")

    def work(self) -> None:
        """Process what has been received, as far as the store allows."""
        started, ledger = time.monotonic(), self._ledger
        commands = f"{ledger.site.config.mqtt.prefix}/command"
        for _ in range(0 if self.paused else min(len(self._parked), _MESSAGES_AT_ONCE)):
            if not isinstance(parked := self._parked.popleft(), _Parked):
                parked()
                continue
            connection, message, arrival, sent_after, sparkplug = parked
            self._parked_bytes -= len(message.payload) + _BYTES_PER_MESSAGE
            if message.qos and not connection.is_open:
                continue  # It can no longer be acknowledged, so the broker sends it again.
            topic, retained = message.topic, bool(message.retain)
            if topic == commands:
                if message.payload:
                    self._obey(bytes(message.payload), retained)
            elif topic.startswith(SPARKPLUG) == sparkplug:  # A wildcard brings a second copy.
                inputs = self.router.decode(topic, bytes(message.payload), retained, arrival)
                if sent_after is not None:
                    inputs = [_aged(item, arrival, sent_after) for item in inputs]
                ledger.engine.ingest(inputs, arrival)
            ledger.acknowledge_later(connection, message)
        seconds = time.monotonic() - started
        self.busy_seconds += seconds
        self._account(seconds)
        ledger.commit_soon()
        self._taken()

    def _account(self, seconds: float) -> None:
        engine = self._ledger.engine
        self._telemetry.count_samples(engine.samples, seconds)
        for reason, detail, sensor, *_ in engine.rejections:
            self._telemetry.rejected[reason] += 1
            where = {"sensor": sensor} if sensor else {}
            self._throttle.warn(reason, "rejected", reason=reason.value, detail=detail, **where)
        engine.samples = 0
        engine.rejections.clear()

    def _obey(self, payload: bytes, retained: bool = False) -> str | None:
        """Answer a command, and return why it is refused, if it is."""
        engine, now, reason = self._ledger.engine, wall_clock(), None
        try:
            if retained:
                raise UserError("it is retained, and would be obeyed again at every start")
            command = parse_command(payload)
            engine.obey(command, now)
        except UserError as error:
            reason = str(error)
            self._throttle.warn("command", "command ignored", reason=reason[:500])
        else:
            log.info("command", action=command.action, kind=command.kind, subject=command.subject)
        topic = f"{engine.config.mqtt.prefix}/answer"
        engine.messages.append((topic, answer_to(payload, reason, now)))
        return reason


def _aged(item: Input, arrival: Micros, sent_after: Micros) -> Input:
    if type(item) is Sample and item.time == arrival:
        return item._replace(age=max(0, arrival - sent_after) / SECOND)
    if isinstance(item, Rejection) and item.time == arrival and item.unknown:
        # The value may have ceased to be known at any time since then.
        return item._replace(time=sent_after, affects=item.unknown)
    return item
