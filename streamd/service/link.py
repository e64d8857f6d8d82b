"""Keeping a connection up and subscribed, and saying why it is not."""

import asyncio
import random
import time
from abc import ABC, abstractmethod
from contextlib import suppress

from paho.mqtt.client import MQTTMessage

from streamd.config.service import MqttSettings
from streamd.core.errors import UserError, some
from streamd.service.connection import Connection, Disconnected, Identity
from streamd.service.login import Login
from streamd.service.logs import log
from streamd.service.subscriptions import Subscriptions

_FIRST_PAUSE = 0.25
_LONGEST_PAUSE = 5.0
_REPEAT_LOG = 60.0
_SHORT_LIFE = 10.0
_FLAPPING = 3
_RESUBSCRIBE = 10.0
# After this long without a connection, the broker may be another one that offers less.
_OFFER_STANDS = 30.0


class Link(ABC):
    def __init__(self, settings: MqttSettings, identity: Identity, subscriptions: Subscriptions):
        self.settings, self.identity, self.subscriptions = settings, identity, subscriptions
        self.connection: Connection | None = None
        self.ready = False
        """Whether it is connected, and subscribed to every sensor."""
        self.problem = "not connected yet"
        self.connects = 0
        self._log = log.bind(broker=settings.shown_url, client_id=identity.client_id)
        self._logged = ("", 0.0)
        self._resubscribe = asyncio.Event()
        self._short_lives = 0
        self._began = 0.0

    @property
    def is_steady(self) -> bool:
        """Whether it is connected, and not just between two of a series of breaks."""
        lasted = time.monotonic() - self._began > _SHORT_LIFE
        return self.connection is not None and (self._short_lives < _FLAPPING or lasted)

    @property
    @abstractmethod
    def alarm_message(self) -> str:
        """Describe the problem for the `connection` alarm."""

    @abstractmethod
    def limits(self) -> dict[str, str]:
        """Say what each limit of the broker costs this connection."""

    @abstractmethod
    def received(self, connection: Connection, messages: list[MQTTMessage]) -> None: ...

    @abstractmethod
    async def subscribe(self, connection: Connection, *, first: bool) -> list[str]:
        """Bring the subscriptions up to date, and return the sensors' filters that were refused."""

    @abstractmethod
    def lost(self, connection: Connection) -> None: ...

    @abstractmethod
    def tick(self) -> None:
        """Do what depends on the passing of time. Called several times a second."""

    def refresh(self) -> None:
        """Subscribe again, as the sensors have changed."""
        self._resubscribe.set()

    async def run(self) -> None:
        pause, lost_at = _FIRST_PAUSE, 0.0
        login = Login(self.settings, self.identity, self.received)
        while True:
            try:
                connection = await login.connect(
                    same_broker=time.monotonic() - lost_at < _OFFER_STANDS
                )
            except (Disconnected, UserError) as error:
                self._report("cannot connect to the broker; retrying", str(error))
            else:
                cause = await self._serve(connection)
                lost_at = time.monotonic()
                self._short_lives = (
                    self._short_lives + 1 if lost_at - self._began < _SHORT_LIFE else 0
                )
                if self._short_lives < _FLAPPING:
                    pause = _FIRST_PAUSE
                elif self.subscriptions.interrupted:
                    cause += ", again and again, while subscribing"
                else:
                    cause += ", again and again; does another client use the same client_id?"
                self._report("disconnected from the broker; retrying", cause)
            await asyncio.sleep(pause * random.uniform(0.75, 1))
            pause = min(2 * pause, _LONGEST_PAUSE)

    async def _serve(self, connection: Connection) -> str:
        self.connection, self._logged, self._began = connection, ("", 0.0), time.monotonic()
        self.connects += 1
        self.subscriptions.resume(connection)
        version = "5" if connection.offer.version5 else "3.1.1"
        self._log.info("connected", mqtt=version, session_present=connection.session_present)
        ended = asyncio.ensure_future(connection.ended())
        ended.add_done_callback(lambda _: self._resubscribe.set())
        first = True
        try:
            while not ended.done():
                self._resubscribe.clear()
                refused = await self.subscribe(connection, first=first)
                first, self.ready = False, not refused
                if refused:
                    cause = f"the broker refused the subscription to {some(refused, 10)}"
                    self._report("subscription refused", cause)
                lacking = refused or self.subscriptions.refused_own
                with suppress(TimeoutError):
                    async with asyncio.timeout(_RESUBSCRIBE if lacking else None):
                        await self._resubscribe.wait()
            return str(ended.result())
        except Disconnected as error:
            return str(error)
        finally:
            connection.close()
            self.connection, self.ready = None, False
            self.lost(connection)

    def _report(self, event: str, cause: str) -> None:
        self.problem, now = cause, time.monotonic()
        if cause != self._logged[0] or now - self._logged[1] > _REPEAT_LOG:
            self._logged = (cause, now)
            self._log.error(event, reason=cause)
