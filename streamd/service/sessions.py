"""The daemon's connections: the durable session, and a clean one for Sparkplug."""

import time

import orjson
from paho.mqtt.client import MQTTMessage

from streamd import __version__
from streamd.core.timebase import SECOND, Micros, from_seconds, rfc3339
from streamd.service.connection import Connection, Identity
from streamd.service.intake import Intake, wall_clock
from streamd.service.ledger import Ledger
from streamd.service.link import Link
from streamd.service.logs import log
from streamd.service.subscriptions import Subscriptions

_OFFLINE = b'{"online":false}'
_QUIET = 2.0
_LONGEST_CATCH_UP = 60.0
_GOODBYE = 3.0


class MainSession(Link):
    """The durable session, which receives samples and commands and publishes results.

    The daemon subscribes to its own status. The broker delivers in order, so when the status
    that we have just published comes back, the backlog before it has all been received.
    """

    def __init__(self, ledger: Ledger, intake: Intake) -> None:
        settings = ledger.site.config.mqtt
        self._status = f"{settings.prefix}/status"
        identity = Identity(settings.client_id, True, (self._status, _OFFLINE))
        own = [self._status, f"{settings.prefix}/command"]
        super().__init__(settings, identity, Subscriptions(settings, own, self._remember))
        self.subscriptions.known.update(ledger.recall("subscriptions") or ())
        self._ledger, self._intake = ledger, intake
        self._behind_since: Micros | None = ledger.recall("heard")
        """Messages since this time may be waiting at the broker. It is None once all have come."""
        self._marker: tuple[bytes, float] | None = None
        self._offered: dict[str, str] = {}
        self._noted = 0
        self._expected_on: Connection | None = None

    @property
    def is_listening(self) -> bool:
        """Whether a sample sent now would be heard now: caught up, on a connection that lives."""
        connection = self.connection
        return connection is not None and self._behind_since is None and connection.is_responsive

    @property
    def alarm_message(self) -> str:
        return self.problem if self.connection else f"no connection to the broker: {self.problem}"

    def limits(self) -> dict[str, str]:
        met = {
            "subscriptions": self.subscriptions.limit,
            "packet_size": self._ledger.outbox.size_limit,
        }
        return self._offered | {name: cost for name, cost in met.items() if cost}

    def received(self, connection: Connection, messages: list[MQTTMessage]) -> None:
        self._expect_backlog(connection)
        if (stalled := connection.take_stall()) and self._behind_since is None:
            self._marker, self._behind_since = None, from_seconds(stalled)
            self._ledger.engine.expect_backlog(self._behind_since, wall_clock())
        if self._behind_since is None and (now := wall_clock()) > self._noted + SECOND:
            self._noted = now
            self._ledger.note("heard", now)
        sent_after, backlog = self._behind_since, len(messages)
        for index, message in enumerate(messages):
            if message.topic != self._status or message.retain:
                continue
            if self._marker and message.payload == self._marker[0]:
                self._marker = self._behind_since = None
                backlog = index
            elif message.payload == _OFFLINE and self.ready:
                self._say_online()  # The will of an earlier connection came late.
        self._intake.receive(connection, messages[:backlog], sent_after)
        if backlog < len(messages):
            self._intake.receive(connection, messages[backlog:])

    async def subscribe(self, connection: Connection, *, first: bool) -> list[str]:
        if first:
            self._resume(connection)
        try:
            refused = await self.subscriptions.update(
                connection, self._intake.router.subscriptions()
            )
        finally:
            self._note_subscriptions()
        self._offered = connection.offer.limits(self.settings)
        if first:
            if denied := self.subscriptions.refused_own:
                log.warning("the broker refused a subscription", topics=denied)
            # Only now, so that a hang-up is known to be the answer to a filter or to a result.
            self._ledger.outbox.attach(connection)
            self._say_online()
        return refused

    def lost(self, connection: Connection) -> None:
        self._ledger.outbox.detach()
        self._marker = None
        self._behind_since = self._behind_since or from_seconds(connection.last_heard)

    def tick(self) -> None:
        connection, now = self.connection, wall_clock()
        if connection is None:
            return
        self._ledger.outbox.tick()
        if self._intake.paused:
            self._marker, self._behind_since = None, self._behind_since or now - SECOND
        elif self._behind_since is not None and self._marker:
            # The status may never come back: it can be dropped, or kept from us by an ACL.
            quiet = time.time() - max(connection.last_message, self._marker[1]) > _QUIET
            if quiet or time.time() - self._marker[1] > _LONGEST_CATCH_UP:
                self._marker = self._behind_since = None
        elif self._behind_since is not None and self.ready:
            self._ledger.engine.note_outage(self._behind_since, now)
            self._say_online()

    async def say_goodbye(self) -> None:
        """Deliver what can be delivered in a moment. The rest stays on disk."""
        connection, outbox = self.connection, self._ledger.outbox
        if connection is None:
            return
        if not outbox.is_attached:
            connection.abort("stopped while subscribing")  # Then the broker sends the will.
            return
        self.ready = False
        await outbox.settle(_GOODBYE)
        outbox.send_status(self._status, _OFFLINE, last=True)
        if not await outbox.settle(1.0):
            connection.abort("no answer")  # Then the broker sends the will.

    def _expect_backlog(self, connection: Connection) -> None:
        """Tell the engine once for each connection. Its first message may come with the login."""
        if connection is not self._expected_on and self._behind_since is not None:
            self._ledger.engine.expect_backlog(self._behind_since, wall_clock())
        self._expected_on = connection

    def _resume(self, connection: Connection) -> None:
        self._expect_backlog(connection)
        engine, now = self._ledger.engine, wall_clock()
        if (since := self._behind_since or self._ledger.recall("heard")) is not None:
            engine.note_outage(since, now)
        earlier = self._ledger.recall("subscriptions")
        if connection.session_present:
            # The session holds the wider filters of the last run, and has no room for others.
            cap = self.subscriptions.found_cap
            self.subscriptions.found_cap = cap or self._ledger.recall("subscription_cap")
        else:
            self._behind_since = None
            if earlier:
                log.warning("the broker has lost our session; samples sent meanwhile are missing")
                for name, channel in engine.channels.items():
                    if channel.checks.settings.format != "sparkplug":
                        engine.end_value(name, since or now)
        if earlier and not (connection.session_present and self._status in earlier):
            engine.board.announce_again()  # To a broker, or under a prefix, that lacks them.

    def _note_subscriptions(self) -> None:
        notes = {
            "subscriptions": sorted(self.subscriptions.known),
            "subscription_cap": self.subscriptions.found_cap,
        }
        for name, record in notes.items():
            if record != self._ledger.recall(name):
                self._ledger.note(name, record)

    def _remember(self) -> None:
        self._note_subscriptions()
        self._ledger.commit()

    def _say_online(self) -> None:
        status = {"online": True, "version": __version__, "time": rfc3339(wall_clock())}
        self._marker = (orjson.dumps(status), time.time())
        self._ledger.outbox.send_status(self._status, self._marker[0])


class SparkplugSession(Link):
    """A listening host. Sparkplug demands a clean session, so nothing waits for it."""

    def __init__(self, ledger: Ledger, intake: Intake) -> None:
        settings = ledger.site.config.mqtt
        identity = Identity(f"{settings.client_id}-sparkplug")
        super().__init__(settings, identity, Subscriptions(settings))
        self._ledger, self._intake = ledger, intake
        self._births_wanted = False
        self._end_values(ledger.recall("heard") or wall_clock())

    @property
    def is_listening(self) -> bool:
        return self.connection is not None and self.connection.is_responsive

    @property
    def alarm_message(self) -> str:
        return f"the Sparkplug connection (client id {self.identity.client_id}): {self.problem}"

    def limits(self) -> dict[str, str]:
        return {"subscriptions": limit} if (limit := self.subscriptions.limit) else {}

    def received(self, connection: Connection, messages: list[MQTTMessage]) -> None:
        self._intake.receive(connection, messages, sparkplug=True)
        self.tick()

    async def subscribe(self, connection: Connection, *, first: bool) -> list[str]:
        wanted = self._intake.router.sparkplug_subscriptions()
        refused = await self.subscriptions.update(connection, wanted)
        # Of the many tries at a refused filter, only one that succeeds is a reason to ask.
        self._births_wanted |= first or not refused
        return refused

    def lost(self, connection: Connection) -> None:
        def forget() -> None:
            # One outage is one alarm, so the sensors are not reported as offline one by one.
            self._intake.router.sparkplug_lost()
            self._end_values(from_seconds(connection.last_heard))

        self.subscriptions.known.clear()
        self._births_wanted = False
        self._intake.afterwards(forget)

    def _end_values(self, time: Micros) -> None:
        """A change may have gone unheard since `time`, so no value is held beyond it."""
        engine = self._ledger.engine
        for name, channel in engine.channels.items():
            if channel.checks.settings.format == "sparkplug":
                engine.end_value(name, time)

    def tick(self) -> None:
        if self.connection is None:
            return
        router = self._intake.router
        # Not on a link that keeps breaking: each request makes a node send all that it has.
        if self._births_wanted and self.is_steady and self._intake.is_clear:
            self._births_wanted = False
            router.ask_for_births(wall_clock())
        for topic, payload in router.take_requests():
            self.connection.publish(topic, payload, qos=0, retain=False)
        self.connection.flush()
