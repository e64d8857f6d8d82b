"""The time series of every variable, in memory that does not grow with the record's length."""

from collections.abc import Iterator
from datetime import datetime
from math import nan

import numpy as np

from streamd.core.plain import Floats
from streamd.engine.messages import Message
from streamd.web.envelope import COLUMNS, FINEST, envelope_of, thin
from streamd.web.traces import ROW, Trace

MOST_BUCKETS = 4000
_FEWEST_BUCKETS = 24
_BUDGET = 200 * 10**6
_BYTES_PER_BUCKET = 8 * len(COLUMNS) + ROW.size
_BYTES_PER_TRACE = 600
_NOTHING = (np.empty((0, len(COLUMNS))), FINEST)


class DownsampledSeries:
    """Rows gather until a variable has its share of them, and are then folded into its envelope.

    Variables with a reading share half of the budget and the others the rest, so that the
    thousands of pipes in a network take no detail from its few gauges.
    """

    def __init__(self, budget: int = _BUDGET) -> None:
        self.models: dict[str, dict[str, Trace]] = {}
        self._half = budget // 2
        self._folded: dict[Trace, tuple[Floats, float]] = {}
        self._groups: dict[bool, list[Trace]] = {True: [], False: []}

    def __iter__(self) -> Iterator[Trace]:
        for traces in self.models.values():
            yield from traces.values()

    def observe(self, messages: list[Message]) -> None:
        """This runs for every message of a replay, so it calls as little as it can."""
        models, pack, size = self.models, ROW.pack_into, ROW.size
        parse, stamp, seconds = datetime.fromisoformat, "", 0.0
        for _, body in messages:
            if not body or "values" not in body:
                continue
            if body["time"] != stamp:
                stamp = body["time"]
                seconds = parse(stamp).timestamp()
            traces = models.get(body["model"]) or models.setdefault(body["model"], {})
            for name, entry in body["values"].items():
                try:
                    trace = traces[name]
                except KeyError:
                    trace = Trace(body["model"], name, entry.get("unit"), "measured" in entry)
                    traces[name] = trace
                    self.admit(trace)
                if (reading := entry.get("measured", nan)) is not nan:
                    trace.measured = True
                pack(
                    trace.buffer,
                    trace.cursor,
                    seconds,
                    entry.get("value", nan),
                    entry.get("lower", nan),
                    entry.get("upper", nan),
                    entry.get("sigma", nan),
                    reading,
                )
                trace.cursor += size
                if trace.cursor == len(trace.buffer):
                    self.make_room(trace)

    def admit(self, trace: Trace) -> None:
        group = self._groups[trace.measured]
        group.append(trace)
        # Room is made for a power of two, so the others seldom have to give way.
        room = self._half >> (len(group) - 1).bit_length()
        share = (room - _BYTES_PER_TRACE) // _BYTES_PER_BUCKET
        trace.resize(max(_FEWEST_BUCKETS, min(share, MOST_BUCKETS)))
        if trace.capacity < group[0].capacity:
            for other in group[:-1]:
                self._fold(other, trace.capacity)

    def add_reading(self, trace: Trace, seconds: float, value: float) -> None:
        ROW.pack_into(trace.buffer, trace.cursor, seconds, nan, nan, nan, nan, value)
        trace.cursor += ROW.size
        if trace.cursor == len(trace.buffer):
            self.make_room(trace)

    def make_room(self, trace: Trace) -> None:
        self._fold(trace, trace.capacity)

    def _fold(self, trace: Trace, capacity: int) -> None:
        if trace in self._folded or trace.cursor >= capacity * ROW.size:
            self._folded[trace], trace.cursor = self.envelope(trace, capacity), 0
        trace.resize(capacity)

    def envelope_named(self, model: str, name: str, buckets: int) -> Floats:
        trace = self.models.get(model, {}).get(name)
        return (self.envelope(trace, buckets) if trace else _NOTHING)[0]

    def envelope(self, trace: Trace, buckets: int) -> tuple[Floats, float]:
        folded, width = self._folded.get(trace, _NOTHING)
        return thin(np.vstack((folded, envelope_of(trace.table()))), buckets, width)
