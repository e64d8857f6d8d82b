"""What one or more commits add to the history, before it is compressed."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Self

import numpy as np
import orjson

from streamd.core.plain import JSON_OPTIONS, Floats, Plain
from streamd.core.timebase import Micros
from streamd.history.columns import Integers

SECTION = "history"
"""The section of the saved state in which batches wait, each under its number."""
REJECTION = "rejection"


class Entry(NamedTuple):
    """An alarm's message, or an operator's command."""

    time: Micros
    """An alarm's own `time`, or the data's time at which a command came."""
    type: Literal["alarm", "command"]
    kind: str
    subject: str
    body: Plain
    """A command's has `received`, by the wall clock, and `refused` if it was not obeyed."""


@dataclass(slots=True)
class Batch:
    number: int = 0
    """Numbers rise, so a batch that the archive already has is known after a crash."""
    readings: list[Plain] = field(default_factory=list)
    """Each is a `sample_row`, in order of arrival."""
    events: list[Plain] = field(default_factory=list)
    """Each is the count of readings before it, an event's name or REJECTION, and the arguments."""
    estimates: list[Plain] = field(default_factory=list)
    """Each is a series, a time, and value, lower, upper, sigma and measured, or None."""
    journal: list[Plain] = field(default_factory=list)
    """Each has the fields of an `Entry`."""

    def __len__(self) -> int:
        return len(self.readings) + len(self.events) + len(self.estimates) + len(self.journal)

    def encode(self) -> bytes:
        return orjson.dumps(self, option=JSON_OPTIONS)

    @classmethod
    def decode(cls, record: bytes) -> Self:
        return cls(**orjson.loads(record))

    @classmethod
    def join(cls, batches: Iterable["Batch"]) -> Self:
        joined = cls()
        for batch in batches:
            joined.number = batch.number
            for place, name, arguments in batch.events:
                joined.add_event(name, arguments, len(joined.readings) + place)
            joined.readings += batch.readings
            joined.estimates += batch.estimates
            joined.journal += batch.journal
        return joined

    def add_event(self, name: str, arguments: Plain, place: int | None = None) -> None:
        """A wait in which nothing happened has no wall time, and is added to the next one."""
        place = len(self.readings) if place is None else place
        if name == "wait" and self.events:
            last_place, last_name, last = self.events[-1]
            if (last_place, last_name) == (place, name) and not last[1]:
                self.events.pop()
                arguments = (last[0] + arguments[0], arguments[1])
        self.events.append((place, name, arguments))


class Readings(NamedTuple):
    """The columns of `sample_row`, with each sensor as a number."""

    series: Integers
    time: Integers
    value: Floats
    age: Floats
    kind: Integers
    arrival: Integers

    @classmethod
    def of(cls, rows: list[Plain], numbers: dict[str, int]) -> Self:
        names, *columns = zip(*rows, strict=True) if rows else [()] * 6
        types = (np.int64, float, float, np.int64, np.int64)
        arrays: list[Plain] = [np.array(c, t) for c, t in zip(columns, types, strict=True)]
        return cls(numbered(names, numbers), *arrays)

    def take(self, index: Plain) -> "Readings":
        return Readings._make(column[index] for column in self)


def numbered(names: Iterable[str], numbers: dict[str, int]) -> Integers:
    """Return each name's number. A new name is added to `numbers`."""
    return np.array([numbers.setdefault(name, len(numbers)) for name in names], np.int64)
