"""From a running total to the amounts between its readings, and their shares of each step.

    amount = total(t1) - total(t0)         within  relative * amount + (1 + relative) (high - low)

`error` gives `relative`, and `low` and `high` for each reading of the total. A total only rises,
so a fall is a reset, a rollover, or a dropout from which the total will return. Nothing is assumed
about when, between t0 and t1, the amount passed, except what `max_rate` and `range` promise.
"""

import math
from dataclasses import dataclass
from decimal import Decimal

from streamd.config.sensor import SensorSettings
from streamd.core.intervals import ROUNDING, ErrorBound
from streamd.core.plain import Plain
from streamd.core.timebase import SECOND, Micros
from streamd.ingest.samples import Sample

_LEAP = 4.0
"""A rise of more than this many times the largest amount so far is no ordinary one."""
_MOST_FALLS = 8


@dataclass(frozen=True, slots=True)
class Amount:
    """What passed in (start, end]. `lower` and `upper` leave out the error of the two totals."""

    start: Micros
    end: Micros
    value: float
    lower: float
    upper: float

    @property
    def seconds(self) -> float:
        return (self.end - self.start) / SECOND

    def enclose(self, sensor: SensorSettings) -> tuple[float, float]:
        slack = total_error(sensor)
        return max(self.lower - slack, 0.0), self.upper + slack

    def part(self, sensor: SensorSettings, seconds: float) -> tuple[float, float]:
        """Return bounds on what passed in any `seconds` of its interval."""
        least, most = self.enclose(sensor)
        fastest, rest = _fastest(sensor), self.seconds - seconds
        # The rest of the interval can have taken no more than fastest * rest.
        lower, upper = max(least - fastest * rest, 0.0), min(most, fastest * seconds)
        if sensor.counter == "rate" and sensor.max_rate is not None:
            # |mean over the part - mean over the whole| <= max_rate * rest / 2
            drift = sensor.max_rate / sensor.rate_period * rest / 2
            lower = max(lower, (least / self.seconds - drift) * seconds)
            upper = min(upper, (most / self.seconds + drift) * seconds)
        return lower, upper


class Increment(Sample):
    """A counter's sample. Its value is the amount since the one before, or the mean rate."""

    amount: Amount | None
    """It is None if there is no earlier total, and then `value` means nothing."""
    is_possible: bool
    """Whether `range` and `max_rate` allow the amount."""
    may_be_out: bool
    """Whether the total has not moved since it fell, so that it may not be counting at all."""
    total: Sample

    @property
    def latest(self) -> Micros:
        return self.total.latest


def total_error(sensor: SensorSettings) -> float:
    """Return how far the errors of two totals can move their difference."""
    error = sensor.error
    return (error.high - error.low) * (1 + error.relative) if error else 0.0


def per_amount(sensor: SensorSettings, seconds: float) -> float:
    """Return the factor from an amount in so many seconds to the sensor's reading."""
    return sensor.rate_period / seconds if sensor.counter == "rate" else 1.0


def _fastest(sensor: SensorSettings) -> float:
    """Return the most that the total can rise in a second."""
    if sensor.counter == "rate":
        return sensor.range[1] / sensor.rate_period if sensor.range else math.inf
    return math.inf if sensor.max_rate is None else sensor.max_rate


def _minus(later: float, earlier: float) -> float:
    """Subtract as the numbers are written, so that 94.6 - 94.4 is 0.2."""
    return float(Decimal(repr(later)) - Decimal(repr(earlier)))


class Counter:
    def __init__(self, sensor: SensorSettings) -> None:
        self._sensor = sensor
        self._last: tuple[Micros, float] | None = None
        self._fell_from: list[float] = []
        """The totals that it has fallen from and may yet return to, the highest first."""
        self._may_be_out = False
        self._largest = 0.0
        """The largest amount so far, which tells a rollover from a reset."""

    def forget(self) -> None:
        """Take no amount from the last total. It may still be one to return to."""
        if self._last:
            self._note_fall(self._last[1])
        self._last = None

    def _note_fall(self, total: float) -> None:
        self._fell_from = [*(each for each in self._fell_from if each > total), total][
            -_MOST_FALLS:
        ]

    def take(self, total: Sample) -> Increment:
        """Take a total that is newer than the last."""
        sensor = self._sensor
        if total.age and total.latest == total.time:
            self.forget()  # It waited in a backlog, so its time is not known.
            amount = None
        else:
            amount = self._amount(total.time, total.value)
        if self._may_be_out and sensor.counter == "rate":
            # A total of rain may truly rest at zero for days, so a `difference` keeps its value.
            amount = None
        factor = per_amount(sensor, amount.seconds) if amount else 0.0
        value = amount.value * factor if amount else 0.0
        increment = Increment(total.sensor, total.time, value, total.age)
        increment.amount, increment.total, increment.is_possible = amount, total, False
        increment.may_be_out = self._may_be_out
        if amount:
            (least, most), limits = amount.enclose(sensor), sensor.range or (0.0, math.inf)
            in_range = limits[0] <= most * factor and least * factor <= limits[1]
            increment.is_possible = in_range and least <= _fastest(sensor) * amount.seconds
        return increment

    def _amount(self, time: Micros, total: float) -> Amount | None:
        sensor, last, slack = self._sensor, self._last, total_error(self._sensor)
        self._last = time, total
        if last is None:
            # Only the last total before the interruption can show a fall during it.
            has_fallen = bool(self._fell_from) and total + slack < self._fell_from[-1]
            is_unmoved = self._fell_from[-1:] == [total]
            self._may_be_out = has_fallen or (self._may_be_out and is_unmoved)
            self._fell_from = [each for each in self._fell_from if each > total + slack]
            return None
        start, before = last
        if slack < total < before <= total + slack:
            # Noise. As the true total cannot fall, the reading before is still a valid one.
            total, self._last = before, (time, before)
        value = least = _minus(total, before)
        if value < 0:
            left = (sensor.rollover or math.inf) * sensor.scale - before
            near = (sensor.rollover or 0.0) * sensor.scale / 100
            is_rollover = 0 <= left <= max(near, _LEAP * self._largest)
            self._may_be_out = total == 0 or not is_rollover
            if self._may_be_out:
                self._note_fall(before)
            if not is_rollover:
                return None
            # If it was a reset after all, the amount is at least the new total.
            value, least = _minus(left, -total), total
        elif value > 0:
            was_out, self._may_be_out = self._may_be_out, False
            if self._fell_from:
                # A controller that restarts may go on from a total that it saved a little earlier.
                reach = 2 * total if value > _LEAP * self._largest else total
                is_back = reach + slack >= self._fell_from[-1]
                self._fell_from = [each for each in self._fell_from if each > reach + slack]
                if is_back and (was_out or reach > total):
                    return None
                if is_back:
                    least = 0.0  # It has counted its way here, or else a part of the rise is false.
        self._largest = max(self._largest, value)
        error = ErrorBound(relative=sensor.error.relative if sensor.error else 0.0)
        rounding = ROUNDING * (abs(total) + abs(before))
        lower, upper = error.enclose(least)[0] - rounding, error.enclose(value)[1] + rounding
        most = _fastest(sensor) * (time - start) / SECOND
        if error.enclose(total)[0] - slack <= most < math.inf:
            upper = max(upper, most)  # It can have been reset, and have passed the old total.
        return Amount(start, time, value, lower, upper)

    def save(self) -> Plain:
        return (self._last, self._fell_from, self._largest, self._may_be_out)

    def restore(self, state: Plain) -> None:
        last, fell_from, self._largest = state[:3]
        if state[3:]:
            self._fell_from, self._may_be_out = list(fell_from), state[3]
        elif fell_from is not None:  # Release 0.1.0 kept one fall, for one sample.
            self._fell_from, self._may_be_out = [fell_from], True
        self._last = last and tuple(last)
