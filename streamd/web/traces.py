"""The time series of each published variable, packed into bytes as the messages pass."""

import struct
from datetime import datetime

import numpy as np

from streamd.core.plain import Floats

ROW = struct.Struct("6d")
"""Epoch seconds, value, lower, upper, sigma and measured. What a message left out is NaN."""
READINGS = "readings/"
"""For a sensor's own readings, this stands in place of a model's name, which has no slash."""


def epoch_seconds(stamp: str) -> float:
    return datetime.fromisoformat(stamp).timestamp()


class Trace:
    """A buffer of rows."""

    __slots__ = ("buffer", "cursor", "measured", "model", "name", "unit")

    def __init__(self, model: str, name: str, unit: str | None, measured: bool) -> None:
        self.model, self.name, self.unit = model, name, unit
        self.measured = measured
        """Whether it has ever come with a reading."""
        self.buffer = bytearray()
        self.cursor = 0
        """The byte at which the next row goes."""

    @property
    def capacity(self) -> int:
        return len(self.buffer) // ROW.size

    def resize(self, capacity: int) -> None:
        """There must be fewer rows than that."""
        if capacity != self.capacity:
            self.buffer = self.buffer[: self.cursor].ljust(capacity * ROW.size, b"\0")

    def table(self) -> Floats:
        """Return a copy of the rows, the oldest first."""
        return np.frombuffer(self.buffer[: self.cursor], np.float64).reshape(-1, ROW.size // 8)
