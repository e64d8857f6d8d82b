"""The course of each published variable, packed into bytes as the messages pass."""

import math
import struct
from abc import ABC, abstractmethod
from collections.abc import Iterator
from datetime import datetime

import numpy as np

from streamd.engine.messages import Message
from streamd.plain import Floats

ROW = struct.Struct("<6d")
"""Epoch seconds, value, lower, upper, sigma and measured. What a message left out is NaN."""


def epoch_seconds(stamp: str) -> float:
    return datetime.fromisoformat(stamp).timestamp()


class Trace:
    __slots__ = ("limit", "measured", "model", "name", "rows", "unit")

    def __init__(self, model: str, name: str, unit: str | None) -> None:
        self.model, self.name, self.unit = model, name, unit
        self.measured = False
        """Whether it has ever come with a reading."""
        self.rows = bytearray()
        self.limit = 0
        """How many bytes `rows` may hold."""

    def table(self) -> Floats:
        """Return a copy of the rows: a view would stop them from growing."""
        return np.frombuffer(bytes(self.rows), dtype="<f8").reshape(-1, ROW.size // 8)


class Traces(ABC):
    """Collects the rows of every variable. A subclass decides what gives way when they are many."""

    def __init__(self) -> None:
        self.models: dict[str, dict[str, Trace]] = {}
        self._stamp, self._seconds = "", 0.0

    def __iter__(self) -> Iterator[Trace]:
        for traces in self.models.values():
            yield from traces.values()

    def observe(self, messages: list[Message]) -> None:
        """This runs for every message of the daemon, so it calls as little as it can."""
        models, pack, nan = self.models, ROW.pack, math.nan
        for _, body in messages:
            if not body or not (values := body.get("values")):
                continue
            if body["time"] != self._stamp:
                self._stamp = body["time"]
                self._seconds = datetime.fromisoformat(self._stamp).timestamp()
            traces = models.get(body["model"]) or models.setdefault(body["model"], {})
            for name, entry in values.items():
                trace, get = traces.get(name), entry.get
                if trace is None:
                    trace = traces[name] = Trace(body["model"], name, get("unit"))
                    trace.measured = "measured" in entry
                    self.admit(trace)
                if (reading := get("measured", nan)) is not nan:
                    trace.measured = True
                rows = trace.rows
                rows += pack(
                    self._seconds,
                    get("value", nan),
                    get("lower", nan),
                    get("upper", nan),
                    get("sigma", nan),
                    reading,
                )
                if len(rows) > trace.limit:
                    self.make_room(trace)

    @abstractmethod
    def admit(self, trace: Trace) -> None:
        """Give a new variable its limit."""

    @abstractmethod
    def make_room(self, trace: Trace) -> None:
        """Bring a variable's rows back under its limit."""
