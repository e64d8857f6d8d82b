"""Planned work: spans of the data's time in which some sensors are neither judged nor learnt."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import lru_cache

from streamd.alarms.finding import OF_READINGS
from streamd.alarms.states import Alarm
from streamd.config.alarms import AlarmKind
from streamd.core.errors import UserError
from streamd.core.plain import Plain
from streamd.core.text import matches
from streamd.core.timebase import ALWAYS, HOUR, WEEK, Micros

_MOST_SPANS = 1000


@lru_cache(maxsize=65_536)
def _is_among(name: str, patterns: tuple[str, ...]) -> bool:
    return name in patterns or any(matches(name, each) for each in patterns)


@dataclass(frozen=True)
class Work:
    sensors: tuple[str, ...]
    """These are names or patterns. Work on a model is work on all of its sensors too."""
    models: tuple[str, ...]
    start: Micros
    until: Micros
    """The span includes both of its ends."""

    def concerns(self, sensor: str) -> bool:
        return _is_among(sensor, self.sensors)

    def excuses(self, kind: AlarmKind, subject: str, model: str) -> bool:
        return self.concerns(subject) if kind in OF_READINGS else model in self.models

    def explains(self, alarm: Alarm) -> bool:
        """Whether an alarm is of the sensors under this work, and began in it."""
        is_part = self.excuses(alarm.kind, alarm.subject, alarm.model)
        if alarm.kind == "event":
            is_part = all(map(self.concerns, alarm.suspects))
        elif alarm.kind == "inconsistent":
            is_part |= any(map(self.concerns, alarm.suspects))
        # A test of hourly means may date a fault to the start of its hour.
        began_within = (
            self.start - HOUR < alarm.began < self.until or alarm.began == alarm.since == self.until
        )
        return is_part and began_within and alarm.since >= self.start

    def replaces(self, other: "Work") -> bool:
        return (self.sensors, self.models, self.start) == (other.sensors, other.models, other.start)

    def save(self) -> Plain:
        return asdict(self)

    @classmethod
    def restore(cls, saved: Plain) -> "Work":
        return cls(tuple(saved["sensors"]), tuple(saved["models"]), saved["start"], saved["until"])


class WorkPlan:
    def __init__(self, spans: Iterable[Work] = ()) -> None:
        self.spans: list[Work] = []
        self.until = ALWAYS.start
        """No work lasts beyond this, which is all that most samples need to be asked."""
        for work in spans:
            self._add(work)

    def announce(self, work: Work, now: Micros) -> None:
        """Add a span. Those that ended a week before `now` go, as no sample is that late."""
        self.spans = [each for each in self.spans if each.until >= now - WEEK]
        if len(self.spans) >= _MOST_SPANS and not any(map(work.replaces, self.spans)):
            raise UserError(f"{_MOST_SPANS:,} spans of work are announced already")
        self._add(work)

    def _add(self, work: Work) -> None:
        self.spans = [*(each for each in self.spans if not work.replaces(each)), work]
        self.until = max(each.until for each in self.spans)

    def at(self, time: Micros, length: Micros = 1) -> list[Work]:
        """Return the work that goes on within some `length` of time up to `time`."""
        if time - length >= self.until:
            return []
        return [each for each in self.spans if each.start <= time < each.until + length]

    def covers(self, sensor: str, time: Micros) -> bool:
        return any(work.concerns(sensor) for work in self.at(time))

    def among(self, sensors: Iterable[str], time: Micros, step: Micros) -> frozenset[str]:
        """Return the sensors that are under work in the step that ends at `time`."""
        works = self.at(time, step)
        return frozenset(name for work in works for name in sensors if work.concerns(name))

    def end_for(self, sensors: Iterable[str], time: Micros) -> Micros | None:
        """Return when the first of some sensors is out of work, if all are under work now."""
        works, ends = self.at(time), []
        for name in sensors:
            if not (own := [work.until for work in works if work.concerns(name)]):
                return None
            ends.append(max(own))
        return min(ends, default=None)
