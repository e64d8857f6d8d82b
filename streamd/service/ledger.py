"""Commit, then acknowledge: the one place where the engine's work becomes durable."""

import asyncio
import time
from collections.abc import Callable

import orjson
from paho.mqtt.client import MQTTMessage

from streamd.core.plain import JSON_OPTIONS, Plain
from streamd.core.state import Changes, Key, Saved
from streamd.engine.messages import Message
from streamd.engine.replay import catch_up
from streamd.history import batch, editions, variables
from streamd.history.editions import Editions, Prepared
from streamd.history.recorder import RecordedEngine
from streamd.service import plain_topics
from streamd.service.connection import Connection
from streamd.service.keeper import Keeper
from streamd.service.logs import log
from streamd.service.notify import notices
from streamd.service.outbox import Outbox
from streamd.service.store import Outgoing, Store, StoreError
from streamd.site import Site

_SECTION = "service"
_OWN_SECTIONS: tuple[str, ...] = (
    _SECTION,
    plain_topics.SECTION,
    notices.SECTION,
    variables.SECTION,
    batch.SECTION,
)
_OWN_SECTIONS += (editions.SECTION,)
# Group-commit delay. It is cut short when a broker's window of 20 may be about to fill.
_GROUP_SECONDS = 0.005
_GROUP_SIZE = 16


class Ledger:
    def __init__(self, site: Site, store: Store) -> None:
        self.store = store
        self.outbox = Outbox(store)
        self.failure: str | None = None
        """Why the last commit failed. Its batch is kept, and none of it is acknowledged."""
        self.observers: list[Callable[[list[Message]], None]] = []
        """Each is shown the messages of every commit."""
        self.busy_seconds = 0.0
        self._changes = Changes()
        self.notices = notices.Notices(self._changes)
        self._records: dict[Key, bytes | None] = {}
        self._messages: list[Message] = []
        self._outgoing: list[Outgoing] = []
        self._unacknowledged: list[tuple[Connection, MQTTMessage]] = []
        self._timer: asyncio.TimerHandle | None = None
        self._committed = 0.0
        self._closed = False
        records = store.load()
        self.editions = Editions(store.path.parent, records.get((editions.SECTION, "")))
        batches = {key: record for key, record in records.items() if key[0] == batch.SECTION}
        self.keeper = Keeper(store.path.parent, site.config, batches)
        self.load(self.editions.prepare(site))

    def load(self, prepared: Prepared) -> None:
        """Start an engine from what is on disk: the one way in, for a start and a reload alike."""
        records, site = self.store.load(), prepared.site
        kept = self.editions.begin(prepared)
        own = {k: records.pop(k) for k in list(records) if k[0] in _OWN_SECTIONS}
        engine = RecordedEngine(site, records)
        if (number := self.editions.add(prepared, kept, engine)) is not None:
            if number:  # A replay begins with the first.
                engine.batch.add_event("edition", (number,))
            self._changes.touch(editions.SECTION, "", self.editions.save)
        catch_up(engine, prepared.frames)
        if prepared.problem:
            log.warning("cannot keep the config for the history", reason=prepared.problem)
        self.site, self.engine, self.running, saved = site, engine, prepared, Saved(own)
        self._notes = {name: saved.take(_SECTION, name) for name in saved.names(_SECTION)}
        self.variables = variables.Variables(site, engine, saved, self._changes)
        self.keeper.configure(site.config)
        self._plain = plain_topics.PlainTopics(saved, self._changes)
        self.notices.load(site, saved, (alarm.body() for alarm in engine.board.alarms.values()))
        if not site.config.mqtt.plain_topics:
            self._outgoing += self._plain.withdraw_all()

    def recall(self, name: str) -> Plain:
        return self._notes.get(name)

    def note(self, name: str, record: Plain) -> None:
        """Keep a fact about the connection, with the next commit."""
        self._notes[name] = record
        self._changes.put(_SECTION, name, record)

    def acknowledge_later(self, connection: Connection, message: MQTTMessage) -> None:
        if message.qos:
            self._unacknowledged.append((connection, message))

    def commit_soon(self) -> None:
        if self.failure:
            return
        wait = self._committed + _GROUP_SECONDS - time.monotonic()
        if wait <= 0 or len(self._unacknowledged) >= _GROUP_SIZE:
            self.commit()
        elif self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(wait, self.commit)

    def commit(self) -> None:
        if self._closed:
            return
        if self._timer:
            self._timer.cancel()
        self._timer, started = None, time.monotonic()
        if not self.failure:
            self.keeper.tend()
        self._gather()
        if self._records or self._outgoing or self.outbox.delivered:
            try:
                self.store.commit(self._records, self._outgoing, self.outbox.delivered)
            except StoreError as error:
                if self.failure is None:
                    log.error("cannot write the store; acknowledging nothing", reason=str(error))
                self.failure = f"cannot write the store: {error}"
                return
            if self.failure:
                log.info("the store can be written again")
            self.failure, self._records, self._outgoing = None, {}, []
            self.outbox.delivered.clear()
        self._release()
        self._committed = time.monotonic()
        self.busy_seconds += self._committed - started

    def close(self) -> None:
        """Commit and acknowledge nothing more. The broker sends again what was left open."""
        self._closed = True

    def _gather(self) -> None:
        mqtt = self.site.config.mqtt
        messages = self.engine.take_messages()
        for message in messages:
            topic, body = message
            self._outgoing.append((topic, orjson.dumps(body, option=JSON_OPTIONS) if body else b""))
            if mqtt.plain_topics:
                self._outgoing += self._plain.mirror(mqtt.prefix, message)
        self._messages += messages
        self.notices.observe(messages)
        self._records |= self.engine.take_changes()
        self.variables.record(messages, self.engine.batch)
        self._records |= self._changes.collect()
        self._keep_history()

    def _keep_history(self) -> None:
        """The passing of time alone is no reason to write, so it waits for the next change."""
        kept = self.engine.batch
        only_waits = len(kept) == len(kept.events) and all(e[1] == "wait" for e in kept.events)
        if not only_waits or (len(kept) and self._records and not self.failure):
            self.keeper.keep(kept)
            self.engine.batch = batch.Batch()
        self._records |= self.keeper.take_changes()

    def _release(self) -> None:
        for connection, message in self._unacknowledged:
            connection.acknowledge(message)
        self.outbox.pump()
        for connection in {connection for connection, _ in self._unacknowledged}:
            connection.flush()
        self._unacknowledged.clear()
        messages, self._messages = self._messages, []
        for observer in self.observers:
            observer(messages)
