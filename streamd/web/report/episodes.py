"""The alarms of a replay: when each was active, and what it said. Both lists have a limit."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from streamd.engine.messages import Body, Message
from streamd.models.base import Evidence
from streamd.web.relations import OF_SENSORS
from streamd.web.traces import epoch_seconds

LISTED_PER_SEVERITY = 250
_MOST_SPANS = 200
_MOST_WORDINGS = 12


@dataclass(slots=True)
class Episode:
    """It lasts from the raising of an alarm to its clearing, and its diagnosis may sharpen."""

    start: float
    """When its condition began, which is before `raised` if it has a delay."""
    raised: float
    body: Body
    """The last message while it was active."""
    end: float | None = None
    closing: Body | None = None
    """The message that cleared it."""
    latest: Body | None = None
    """The alarm as it stands in a daemon, if this is its newest episode."""
    wordings: list[tuple[float, str]] = field(default_factory=list)
    """These are its first sentence and its last few, each with its time."""
    evidence: Evidence | None = None

    @property
    def name(self) -> str:
        return f"{self.body['kind']}/{self.body['subject']}"

    @property
    def began(self) -> float:
        """When its fault most likely started."""
        began = (self.closing or {}).get("began") or self.body.get("began")
        return min(epoch_seconds(began), self.start) if began else self.start

    def update(self, body: Body) -> None:
        self.body = body
        if not self.wordings or self.wordings[-1][1] != body["message"]:
            self.wordings.append((epoch_seconds(body["time"]), body["message"]))
            del self.wordings[1 : 1 - _MOST_WORDINGS]

    def seconds(self, now: float) -> float:
        return max(0.0, (now if self.end is None else self.end) - self.start)


@dataclass(slots=True)
class Lane:
    """All the episodes of one alarm."""

    kind: str
    subject: str
    model: str = ""
    severity: str = "low"
    suspects: Sequence[str] = ()
    location: str | None = None
    message: str = ""
    first: float = 0.0
    count: int = 0
    spans: list[tuple[float, float]] = field(default_factory=list)
    """Start and end of past episodes. When they are many, the closest are joined."""
    current: Episode | None = None

    def spans_until(self, end: float, most: int = _MOST_SPANS) -> list[tuple[float, float]]:
        running = [(self.current.start, max(end, self.current.start))] if self.current else []
        return _joined(self.spans + running, most)


@dataclass(slots=True)
class _Downtime:
    """The time for which a sensor had any alarm, with overlapping ones counted once."""

    seconds: float = 0.0
    since: float = -math.inf
    """The start of the running stretch, or else the end of the last."""
    standing: int = 0


class Episodes:
    def __init__(self, *, keep_all: bool = False) -> None:
        self.lanes: dict[tuple[str, str], Lane] = {}
        self.listed: list[Episode] = []
        """The first of each severity, so that a flood of slight alarms hides no grave one."""
        self.all: list[Episode] | None = [] if keep_all else None
        self.counts: Counter[str] = Counter()
        self._downtime: defaultdict[str, _Downtime] = defaultdict(_Downtime)

    def observe(self, messages: list[Message]) -> None:
        for _, body in messages:
            if body and "active" in body:
                self.take(body)

    def take(self, body: Body) -> None:
        key = (body["kind"], body["subject"])
        lane = self.lanes.get(key) or self.lanes.setdefault(key, Lane(*key))
        if body["active"]:
            lane.current = lane.current or self._begin(lane, body)
            lane.current.update(body)
            lane.suspects = body.get("suspects", ())
            lane.model, lane.severity = body.get("model", ""), body["severity"]
            lane.message, lane.location = body["message"], body.get("location")
        elif episode := lane.current:
            lane.current, episode.end = None, epoch_seconds(body["time"])
            episode.closing = body
            lane.spans.append((episode.start, episode.end))
            if len(lane.spans) >= 2 * _MOST_SPANS:
                lane.spans = _joined(lane.spans, _MOST_SPANS)
            if lane.kind in OF_SENSORS:
                down = self._downtime[lane.subject]
                down.seconds += max(0.0, episode.end - down.since)
                down.since, down.standing = max(down.since, episode.end), down.standing - 1

    def raised(self) -> list[Lane]:
        return [lane for lane in self.lanes.values() if lane.count]

    def seconds_in_alarm(self, sensor: str, now: float) -> float:
        down = self._downtime.get(sensor, _Downtime())
        return down.seconds + (max(0.0, now - down.since) if down.standing else 0.0)

    def _begin(self, lane: Lane, body: Body) -> Episode:
        episode = Episode(epoch_seconds(body["since"]), epoch_seconds(body["time"]), body)
        lane.first, lane.count = lane.first if lane.count else episode.start, lane.count + 1
        self.counts[body["severity"]] += 1
        if self.counts[body["severity"]] <= LISTED_PER_SEVERITY:
            self.listed.append(episode)
        if self.all is not None:
            self.all.append(episode)
        if lane.kind in OF_SENSORS:
            down = self._downtime[lane.subject]
            down.since = down.since if down.standing else max(down.since, episode.start)
            down.standing += 1
        return episode


def _joined(spans: list[tuple[float, float]], most: int) -> list[tuple[float, float]]:
    """Close all but the longest pauses, so that every moment of alarm stays covered."""
    if len(spans) <= most:
        return spans
    pauses = sorted(range(1, len(spans)), key=lambda i: spans[i - 1][1] - spans[i][0])
    cuts = sorted(pauses[: most - 1])
    groups = (spans[a:b] for a, b in zip([0, *cuts], [*cuts, len(spans)], strict=True))
    return [(min(s for s, _ in group), max(e for _, e in group)) for group in groups]


def spell_length(seconds: float) -> str:
    """Spell a duration in its two largest units."""
    units = (("d", 86400), ("h", 3600), ("min", 60), ("s", 1))
    for (large, size), (small, part) in pairwise(units):
        if seconds >= size:
            whole, rest = divmod(round(seconds / part), size // part)
            return f"{whole} {large} {rest} {small}" if rest else f"{whole} {large}"
    return f"{seconds:.3g} s"
