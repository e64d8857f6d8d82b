"""Putting a back-fill in order of time.

After an outage each outstation empties its own buffer, oldest first. Taken as they come, the first
one's readings would close every step and make the other sensors stale. So an input waits here, in
the saved state, until every awaited sensor has reached its time: the usual low watermark of stream
processing. One sensor's inputs keep their order.
"""

import heapq
from collections.abc import Iterator, Mapping

from streamd.core.state import Changes, Saved
from streamd.core.timebase import MINUTE, SECOND, Micros
from streamd.engine.clock import NEVER
from streamd.engine.events import rejection_of, rejection_row, sample_of, sample_row
from streamd.ingest.samples import Input, RetainedSample, Sample

_SECTION, _OUTAGE = "backfill", "outage"
_MOST_WAITING = 250_000
# The wait for a sensor that sends nothing is a tenth of the outage, within these limits.
_SHORTEST_WAIT, _LONGEST_WAIT = 5 * SECOND, 5 * MINUTE
_MOST_WAITS = 12
"""Each back-filled reading starts the wait again, but only up to this many times its length."""


class Backfill:
    def __init__(self, saved: Saved, changes: Changes) -> None:
        self._changes = changes
        self.waiting: list[tuple[Micros, int, Input, Micros]] = []
        """A heap of each input's place in time, its number, the input and its arrival."""
        self._reached: dict[str, Micros] = {}
        for name in saved.names(_SECTION):
            place, now, is_sample, row = saved.take(_SECTION, name)
            item = sample_of(*row) if is_sample else rejection_of(row)
            heapq.heappush(self.waiting, (place, int(name), item, now))
        for place, _, item, _ in sorted(self.waiting):
            self._advance(item, place)
        self._count = max((entry[1] for entry in self.waiting), default=0)
        self._awaited: list[tuple[Micros, str]] = []
        """A heap of how far each sensor has come, whose top is brought up to date when read."""
        outage: tuple[Micros, Micros] | None = saved.take(_OUTAGE, "")
        self._outage_end, self._patience = outage or (NEVER, _SHORTEST_WAIT)
        self.quiet: Micros = 0
        """The wall time for which inputs have waited with no back-filled reading coming."""
        self._waited = 0
        self.is_open = outage is not None

    def expect(self, start: Micros, end: Micros) -> None:
        """Begin to order the inputs, after an outage between two wall times."""
        patience = min(max((end - start) // 10, _SHORTEST_WAIT), _LONGEST_WAIT)
        self._patience = max(patience, self._patience) if self.waiting else patience
        self._outage_end, self.quiet, self._waited, self.is_open = end, 0, 0, True
        self._changes.put(_OUTAGE, "", (end, self._patience))

    def await_sensors(self, newest: Mapping[str, Micros]) -> None:
        """Name the sensors to wait for, each with the time of its newest sample so far."""
        for name, time in newest.items():
            self._reached[name] = max(time, self._reached.get(name, NEVER))
        self._awaited = sorted((self._reached[name], name) for name in newest)

    def add(self, item: Input, now: Micros) -> None:
        place = max((self._reached.get(name, NEVER) for name in _sensors(item)), default=NEVER)
        if isinstance(item, Sample):
            place, row = max(place, item.latest), sample_row(item, now)
            if item.latest < self._outage_end:
                self.quiet = 0
        else:
            row = rejection_row(item)
        self._advance(item, place)
        self._count += 1
        heapq.heappush(self.waiting, (place, self._count, item, now))
        self._changes.put(_SECTION, str(self._count), (place, now, isinstance(item, Sample), row))

    def due(self) -> Iterator[tuple[Input, Micros]]:
        """Yield the inputs that no awaited sensor can still precede, with their arrivals."""
        watermark = self._watermark()
        if watermark >= self._outage_end:
            yield from self.close()
        while self.waiting and (
            self.waiting[0][0] <= watermark or len(self.waiting) > _MOST_WAITING
        ):
            yield self._pop()
        if not self.waiting:
            self.quiet = self._waited = 0

    def wait(self, elapsed: Micros) -> bool:
        """Let wall time pass, and return whether the missing sensors are now given up."""
        self.quiet += elapsed
        self._waited += elapsed
        return self.quiet >= self._patience or self._waited >= _MOST_WAITS * self._patience

    def close(self) -> Iterator[tuple[Input, Micros]]:
        self.is_open, self._reached, self._awaited = False, {}, []
        self._changes.delete(_OUTAGE, "")
        while self.waiting:
            yield self._pop()

    def _advance(self, item: Input, place: Micros) -> None:
        # What the broker has retained is the newest reading, and the buffer may yet follow it.
        if not isinstance(item, RetainedSample):
            self._reached.update(dict.fromkeys(_sensors(item), place))

    def _watermark(self) -> Micros:
        while self._awaited:
            time, name = self._awaited[0]
            if time == self._reached[name]:
                return time
            heapq.heapreplace(self._awaited, (self._reached[name], name))
        return -NEVER

    def _pop(self) -> tuple[Input, Micros]:
        _, number, item, now = heapq.heappop(self.waiting)
        self._changes.delete(_SECTION, str(number))
        return item, now


def _sensors(item: Input) -> tuple[str, ...]:
    own = () if item.sensor is None else (item.sensor,)
    return own if isinstance(item, Sample) else own + item.affects
