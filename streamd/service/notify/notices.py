"""What each destination has yet to be told. It is saved in the same commit as the alarms.

There is one notice for each destination and alarm, so an outage of any length needs little room.
"""

import hashlib
import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

from streamd.alarms.states import RANKS
from streamd.config.notify import Destination
from streamd.core.plain import Plain
from streamd.core.state import Changes, Saved
from streamd.engine.messages import Body, Message
from streamd.site import Site

SECTION = "notify"


class Gist(NamedTuple):
    """The facts of an alarm whose change is worth a notification."""

    episodes: int
    stands: bool
    severity: str
    proven: bool
    location: str | None


@dataclass(slots=True)
class Notice:
    body: Body
    """The alarm's latest message."""
    episodes: int = 1
    told: Gist | None = None
    """What the destination last accepted."""

    @property
    def name(self) -> str:
        return _name(self.body)

    @property
    def stands(self) -> bool:
        return _stands(self.body)

    @property
    def gist(self) -> Gist:
        body = self.body
        facts = body["severity"], body["proven"], body.get("location")
        return Gist(self.episodes, self.stands, *facts)

    @property
    def untold_episodes(self) -> int:
        return self.episodes - (self.told.episodes if self.told else 0)


class Tray:
    """The notices of one destination: its standing alarms, and ended ones not yet reported."""

    def __init__(self, key: str, label: str, destination: Destination, changes: Changes) -> None:
        self.key, self.label, self.destination, self._changes = key, label, destination, changes
        self.notices: dict[str, Notice] = {}
        self.waiting: set[str] = set()

    def restore(self, record: Plain) -> None:
        told = record["told"] and Gist(**record["told"])
        self._keep(Notice(record["body"], record["episodes"], told))

    def take(self, body: Body) -> None:
        if notice := self.notices.get(_name(body)):
            notice.episodes += _stands(body) and not notice.stands
            notice.body = body
            self._keep(notice)
        elif _stands(body) and RANKS[body["severity"]] >= RANKS[self.destination.severity]:
            self._keep(Notice(body))

    def due(self, *, standing_too: bool = False) -> list[Notice]:
        """Return copies of the waiting notices, with standing and grave alarms first."""
        notices = (
            replace(self.notices[n]) for n in (self.notices if standing_too else self.waiting)
        )
        return sorted(notices, key=lambda n: (not n.stands, -RANKS[n.body["severity"]], n.name))

    def delivered(self, copies: Iterable[Notice]) -> None:
        """An alarm that has changed since its copy was taken goes on waiting."""
        for copy in copies:
            if (notice := self.notices.get(copy.name)) and notice.told != copy.gist:
                notice.told = copy.gist
                self._keep(notice)

    def empty(self) -> None:
        for name in self.notices:
            self._changes.delete(SECTION, f"{self.key}/{name}")
        self.notices.clear()
        self.waiting.clear()

    def _keep(self, notice: Notice) -> None:
        name = notice.name
        self.notices[name] = notice
        told = notice.told and notice.told._asdict()
        self._changes.put(SECTION, f"{self.key}/{name}", asdict(notice) | {"told": told})
        if notice.told != notice.gist:
            self.waiting.add(name)
            return
        self.waiting.discard(name)
        if not notice.stands:
            del self.notices[name]
            self._changes.delete(SECTION, f"{self.key}/{name}")


class Notices:
    def __init__(self, changes: Changes) -> None:
        self._changes = changes
        self.trays: dict[str, Tray] = {}

    def load(self, site: Site, saved: Saved, alarms: Iterable[Body]) -> None:
        """Follow a start or a reload. A new destination is told of the alarms that stand."""
        before, self.trays = self.trays, {}
        for index, destination in enumerate(site.config.notify):
            key, label = _key(site, destination), label_of(index, destination)
            if tray := before.pop(key, None):
                tray.label, tray.destination = label, destination
            else:
                tray = Tray(key, label, destination, self._changes)
                for name in saved.names(SECTION, f"{key}/"):
                    tray.restore(saved.take(SECTION, name))
            self.trays[key] = tray
        for tray in before.values():
            tray.empty()
        for name in saved.names(SECTION):
            if name.partition("/")[0] not in self.trays:
                self._changes.delete(SECTION, name)
        bodies = {_name(body): body for body in alarms} if self.trays else {}
        for tray in self.trays.values():
            gone = [n.body for n in tray.notices.values() if n.stands and n.name not in bodies]
            withdrawn = (body | {"active": False, "outcome": "withdrawn"} for body in gone)
            for body in (*withdrawn, *bodies.values()):
                tray.take(body)

    def observe(self, messages: list[Message]) -> None:
        for tray in self.trays.values():
            for _, body in messages:
                if body and "state" in body:
                    tray.take(body)


def label_of(index: int, destination: Destination) -> str:
    return destination.name or f"notify[{index}]"


def _key(site: Site, destination: Destination) -> str:
    """Identify a destination wherever it stands in the list, without keeping its URL."""
    file = destination.url_file and os.path.relpath(destination.url_file, site.path.parent)
    identity = destination.name or destination.url or file or destination.alertmanager
    return hashlib.sha256(ascii(identity).encode()).hexdigest()[:16]


def _name(body: Body) -> str:
    return f"{body['kind']}/{body['subject']}"


def _stands(body: Body) -> bool:
    return bool(body["active"]) and body["state"] != "shelved"
