"""For how long readings have kept to one straight line, by the swinging door of a historian.

A line through the first reading (t0, y0) stays within w of a later one (t, y) if its slope is in

    [(y - w - y0) / (t - t0), (y + w - y0) / (t - t0)]

The run lasts while those intervals have a slope in common. A constant is a line too.
"""

from streamd.core.plain import Plain
from streamd.core.timebase import Micros

_STEEPEST = 1e300
_LONGEST_WAIT = 5
"""A wait of over this many times the one before is an outage, which ends the run."""


class StraightRun:
    __slots__ = ("_first", "_high", "_last", "_low", "_rest", "_start", "_wait", "_within")

    def __init__(self, within: float, rests_at: float | None = None) -> None:
        self._within, self._rest = within, rests_at
        self._start = self._last = self._wait = 0
        self._first, self._low, self._high = 0.0, -_STEEPEST, _STEEPEST

    @property
    def length(self) -> Micros:
        return self._last - self._start

    def take(self, time: Micros, value: float) -> Micros:
        """Take a reading, and return how long the run has lasted. Readings at rest start none."""
        wait, span, within = time - self._last, time - self._start, self._within
        is_resting = self._rest is not None and abs(value - self._rest) <= within
        self._last, longest, self._wait = time, _LONGEST_WAIT * self._wait, wait
        if 0 < wait <= longest and not is_resting:
            rise = value - self._first
            low, high = (rise - within) / span, (rise + within) / span
            if low <= self._high and high >= self._low:
                self._low, self._high = max(low, self._low), min(high, self._high)
                return span
        self._start, self._first, self._low, self._high = time, value, -_STEEPEST, _STEEPEST
        return 0

    def save(self) -> Plain:
        return [self._start, self._last, self._wait, self._first, self._low, self._high]

    def restore(self, state: Plain) -> None:
        if state is not None:
            self._start, self._last, self._wait, self._first, self._low, self._high = state
