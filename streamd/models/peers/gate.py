"""Setting aside the readings that a sensor's own checks raise an alarm for."""

import math
from collections.abc import Sequence

import numpy as np

from streamd.config.sensor import SensorSettings
from streamd.core.plain import Floats, Plain
from streamd.core.timebase import SECOND, Micros
from streamd.estimators.straight import StraightRun

_EARLY = 1 / 3
"""A frozen reading is set aside after this share of `stuck_after`, before it looks like a drift."""
_ANYTHING = (-math.inf, math.inf)


class Gate:
    def __init__(self, sensors: Sequence[SensorSettings]) -> None:
        self._rules = [
            (
                place,
                *(s.usual or _ANYTHING),
                (s.stuck_after or math.inf) * _EARLY * SECOND,
                s.rests_at,
            )
            for place, s in enumerate(sensors)
            if s.usual or s.stuck_after
        ]
        self._lines = [
            (place, StraightRun(s.straight_within, s.rests_at), s.straight_after * _EARLY * SECOND)
            for place, s in enumerate(sensors)
            if s.straight_within and s.straight_after
        ]
        self._last: list[float | None] = [None] * len(sensors)
        self._changed = [0] * len(sensors)
        self._lifted: list[int] = []

    def lift_usual(self, place: int) -> None:
        """Admit a sensor's readings outside `usual`, as an operator has accepted them."""
        self._lifted = sorted({*self._lifted, place})

    def admit(self, time: Micros, measured: list[float]) -> Floats | None:
        """Return the readings, with NaN for those that are set aside. None if all are."""
        readings, last, changed = measured.copy(), self._last, self._changed
        for place, low, high, patience, rest in self._rules:
            value = readings[place]
            if math.isnan(value):
                continue
            if value != last[place] or value == rest:
                last[place], changed[place] = value, time
            if time - changed[place] >= patience or not (
                low <= value <= high or place in self._lifted
            ):
                readings[place] = math.nan
        for place, run, patience in self._lines:
            if not math.isnan(value := measured[place]) and run.take(time, value) >= patience:
                readings[place] = math.nan
        return None if all(map(math.isnan, readings)) else np.array(readings)

    def save(self) -> Plain:
        lines = {str(place): run.save() for place, run, _ in self._lines}
        more = [{"lines": lines, "lifted": self._lifted}] if lines or self._lifted else []
        return [self._last.copy(), self._changed.copy(), *more]

    def restore(self, state: Plain) -> None:
        """The state may be that of only the first sensors."""
        last, changed, *rest = state
        self._last[: len(last)], self._changed[: len(changed)] = last, changed
        self._lifted = rest[0].get("lifted", []) if rest else []
        for more in rest:
            for place, run, _ in self._lines:
                run.restore(more["lines"].get(str(place)))
