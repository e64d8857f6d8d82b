"""All that an engine can be told apart from samples, as plain data that can be kept."""

from typing import Literal, NamedTuple, final

from streamd.core.plain import Plain
from streamd.core.timebase import Micros
from streamd.ingest.samples import (
    BirthSample,
    EarlySample,
    Reason,
    Rejection,
    RetainedSample,
    Sample,
)

EventName = Literal[
    "start",
    "wait",
    "outage",
    "backlog",
    "sparkplug",
    "end_value",
    "connection",
    "command",
    "shelves",
    "edition",
]
_SAMPLE_TYPES = (Sample, RetainedSample, EarlySample, BirthSample)
"""A type's place here is written to disk, so a new one goes at the end."""


@final
class Event(NamedTuple):
    """One call of the engine, which `Engine.apply` repeats."""

    name: EventName
    arguments: tuple[Plain, ...]


class Arrival(NamedTuple):
    """A sample that is dated after its arrival, and so must not move the clock beyond that."""

    sample: Sample
    now: Micros


def sample_row(sample: Sample, now: Micros) -> tuple[Plain, ...]:
    """Return sensor, time, value, age, type, and the arrival if that matters, or else zero."""
    arrival = sample.arrival if isinstance(sample, BirthSample) else 0
    if not arrival and sample.latest > now:
        arrival = now
    return (*sample, _SAMPLE_TYPES.index(type(sample)), arrival)


def sample_of(sensor: str, time: Micros, value: float, age: float, kind: int, now: int) -> Sample:
    sample = _SAMPLE_TYPES[kind](sensor, time, value, age)
    return BirthSample.at(now, sample) if isinstance(sample, BirthSample) else sample


def rejection_of(row: Plain) -> Rejection:
    reason, detail, sensor, time, affects = row
    return Rejection(Reason(reason), detail, sensor, time, tuple(affects))


def rejection_row(rejection: Rejection) -> tuple[Plain, ...]:
    """A detail may quote a payload, and JSON cannot hold half a surrogate pair."""
    reason, detail, *rest = rejection
    return (reason.value, detail.encode(errors="backslashreplace").decode(), *rest)
