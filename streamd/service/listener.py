"""Listening to a broker for a while, with no session and no will, and publishing nothing."""

import asyncio
import secrets
import time
from collections import Counter
from collections.abc import Callable, Sequence

from paho.mqtt.client import MQTTMessage

from streamd.config.service import MqttSettings
from streamd.core.errors import RunError, some
from streamd.core.text import counted
from streamd.core.timebase import from_seconds
from streamd.ingest.discovery import Received
from streamd.ingest.topics import disjoint
from streamd.service.connection import Connection, Disconnected, Identity
from streamd.service.login import Login

MOST_ON_A_TOPIC = 2_000
MOST_MESSAGES = 200_000
MOST_BYTES = 64 * 2**20
_PROGRESS_EVERY = 5.0


class Listener:
    def __init__(self, settings: MqttSettings) -> None:
        self._settings = settings
        self._counts: Counter[str] = Counter()
        self._bytes = 0
        self.messages: list[Received] = []
        self.notes: list[str] = []
        """Why the messages may be incomplete."""

    async def listen(
        self, filters: Sequence[str], seconds: float, progress: Callable[[str], None]
    ) -> None:
        """Fill `messages`. Raises RunError if the broker cannot be reached, or refuses."""
        # An id of its own, or the broker would throw a running daemon out.
        identity = Identity(f"{self._settings.client_id}-{secrets.token_hex(4)}")
        try:
            connection = await Login(self._settings, identity, self._received).connect()
            try:
                for each in disjoint(filters):
                    if await connection.subscribe([each]):
                        cause = f"the broker refused the subscription to {each}"
                        raise Disconnected(f"{cause}; give a --topic that it allows")
                await self._wait(connection, seconds, progress)
            finally:
                connection.close()
        except Disconnected as error:
            raise RunError(f"{self._settings.shown_url}: {error}") from error
        if busy := [topic for topic, count in self._counts.items() if count > MOST_ON_A_TOPIC]:
            self.notes.append(f"Read only {MOST_ON_A_TOPIC:,} messages on {some(busy, 5)}.")

    @property
    def _is_full(self) -> bool:
        return len(self.messages) >= MOST_MESSAGES or self._bytes >= MOST_BYTES

    async def _wait(
        self, connection: Connection, seconds: float, progress: Callable[[str], None]
    ) -> None:
        end, shown = time.monotonic() + seconds, seconds
        while (left := end - time.monotonic()) > 0:
            if not connection.is_open:
                raise await connection.ended()
            if self._is_full:
                self.notes.append(
                    f"Stopped listening {left:.0f} s early, at the limit of {MOST_MESSAGES:,} "
                    f"messages or {MOST_BYTES >> 20} MiB. Choose fewer topics with --topic."
                )
                return
            if left <= shown - _PROGRESS_EVERY:
                progress(f"{counted(len(self._counts), 'topic')} so far, {left:.0f} s to go")
                shown = left
            await asyncio.sleep(min(left, 0.25))

    def _received(self, connection: Connection, messages: list[MQTTMessage]) -> None:
        arrival = from_seconds(time.time())
        for message in messages:
            connection.acknowledge(message)
            topic = message.topic
            if self._is_full or topic.startswith(f"{self._settings.prefix}/"):
                continue
            self._counts[topic] += 1
            if self._counts[topic] <= MOST_ON_A_TOPIC:
                payload = bytes(message.payload)
                self._bytes += len(topic) + len(payload)
                self.messages.append(Received(topic, payload, message.retain, arrival))
