"""Telling a quantity that has left its `range` from a sensor's error code.

A quantity gets there from its last reading at a possible pace, and a code at a leap. A reading that
the range rules out is used if all of these hold, allowing for the errors of both readings:

    |reading - last| <= max_rate * dt                    with `max_rate`
    distance beyond the range or `last` <= max(span / 4, ABRUPT * previous change)

    |reading - last| <= max(span / 20, ABRUPT * previous change)        without it

    |reading - last| < |reading - code|                  after a code, however long that lasts

Before any reading has been used, one that differs from the one before at such a pace is used, as a
code is the same number each time.
"""

import math

from streamd.config.sensor import SensorSettings
from streamd.core.plain import Plain
from streamd.core.timebase import SECOND, Micros
from streamd.engine.checks import ABRUPT

_SPAN_WITH_RATE, _SPAN_WITHOUT_RATE = 1 / 4, 1 / 20


class RangeCheck:
    __slots__ = ("_change", "_code", "_highest", "_last", "_lowest", "_sensor", "_span")

    def __init__(self, sensor: SensorSettings, limits: tuple[float, float]) -> None:
        self._sensor, (self._lowest, self._highest) = sensor, limits
        ends = [end for end in limits if math.isfinite(end)]
        self._span = ends[1] - ends[0] if len(ends) == 2 else abs(sum(ends))
        """The width of the range. One with an open end counts from zero."""
        self._last: tuple[Micros, float] | None = None
        """The newest reading that was used."""
        self._change = 0.0
        self._code: tuple[Micros, float] | None = None
        """The newest reading since then that was not."""

    @classmethod
    def of(cls, sensor: SensorSettings) -> "RangeCheck | None":
        """A counter has none, as its amounts are judged where they are worked out."""
        return cls(sensor, sensor.range) if sensor.range and not sensor.counter else None

    def is_code(self, time: Micros, value: float, age: float) -> bool:
        """Take a sample, and return whether the models must not use it."""
        last = self._last
        is_code = (
            not self._lowest <= value <= self._highest
            and self._sensor.rules_out(value)
            and not self._is_excursion(time, value, age)
        )
        if last is None or time > last[0]:
            if is_code:
                self._code = time, value
            else:
                self._change = abs(value - last[1]) if last else 0.0
                self._last, self._code = (time, value), None
        return is_code

    def _is_excursion(self, time: Micros, value: float, age: float) -> bool:
        last, code = self._last, self._code
        if self._sensor.aggregate == "sum" and value < self._lowest:
            return False  # An amount does not pass through zero, however small it gets.
        if last is None:
            return code is not None and code[1] != value and self._reaches(code, time, value, age)
        if code and abs(value - code[1]) <= abs(value - last[1]):
            return False
        return self._reaches(last, time, value, age)

    def _reaches(self, start: tuple[Micros, float], time: Micros, value: float, age: float) -> bool:
        sensor, (since, before) = self._sensor, start
        (low, high), (lower, upper) = sensor.enclose(before), sensor.enclose(value)
        distance, usual = max(lower - high, low - upper), ABRUPT * self._change
        if sensor.max_rate is None:
            return distance <= max(_SPAN_WITHOUT_RATE * self._span, usual)
        seconds = abs(time - since) / SECOND + age + (sensor.mean_over or 0.0)
        beyond = max(lower - max(high, self._highest), min(low, self._lowest) - upper)
        is_near = beyond <= max(_SPAN_WITH_RATE * self._span, usual)
        return is_near and distance <= sensor.max_rate * seconds

    def save(self) -> Plain:
        return (self._last, self._change, self._code)

    def restore(self, state: Plain) -> None:
        last, self._change, code = state
        self._last, self._code = last and tuple(last), code and tuple(code)
