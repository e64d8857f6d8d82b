"""One sensor's samples within one step, and the reading that they make."""

import math
from dataclasses import dataclass, replace

from streamd.config.sensor import SensorSettings
from streamd.core.intervals import FORMULA_ROUNDING, ROUNDING
from streamd.core.timebase import SECOND, Micros
from streamd.engine.clock import NEVER
from streamd.engine.counters import Amount, per_amount, total_error
from streamd.models.base import Reading


@dataclass(slots=True)
class Bucket:
    """Running totals, so that a step of a million samples takes no more room than one of two."""

    time: Micros = NEVER
    """The time of the latest sample, which `value` and `age` also describe."""
    value: float = 0.0
    age: float = 0.0
    ended: Micros = NEVER
    """The time at which the value last ceased to be known."""
    count: int = 0
    total: float = 0.0
    size: float = 0.0
    """The sum of the samples' magnitudes."""
    ages: float = 0.0
    """The sum of their ages at the step's time, in seconds."""
    least: float | None = None
    most: float | None = None
    covered: Micros = 0
    """The time that a counter's amounts span in this step. `lower` and `upper` bound their sum."""
    lower: float = 0.0
    upper: float = 0.0
    may_be_out: bool = False
    """Whether a counter's total may have dropped out, so that any amount may have passed unseen."""

    @classmethod
    def zero(
        cls, sensor: SensorSettings, step: Micros, length: Micros, may_be_out: bool
    ) -> Reading:
        """Return the reading of a step in which nothing has passed."""
        bucket = cls(step, count=1, upper=total_error(sensor), may_be_out=may_be_out)
        return bucket.reading(sensor, step, length)

    def add(self, step: Micros, time: Micros, value: float, age: float) -> None:
        if time > self.time:
            self.time, self.value, self.age = time, value, age
        if self.least is None or value < self.least:
            self.least = value
        if self.most is None or value > self.most:
            self.most = value
        self.count += 1
        self.total += value
        self.size += abs(value)
        self.ages += (step - time) / SECOND + age

    def add_amount(self, sensor: SensorSettings, amount: Amount, overlap: Micros) -> None:
        """Take the share of a counter's amount that falls into `overlap` of this step."""
        if overlap < amount.end - amount.start:
            lower, upper = amount.part(sensor, overlap / SECOND)
        else:
            # The errors of the totals between two whole amounts cancel.
            slack = 0.0 if self.time == amount.start else total_error(sensor)
            lower, upper, self.time = amount.lower - slack, amount.upper + slack, amount.end
        self.total += amount.value * min(overlap / (amount.end - amount.start), 1.0)
        self.lower, self.upper = self.lower + lower, self.upper + upper
        self.covered += overlap
        self.count += 1

    def is_complete(self, sensor: SensorSettings, length: Micros) -> bool:
        """Whether it makes a reading. An amount of which a part is not known makes none."""
        if sensor.counter:
            return self.covered == length
        return self.count > 0 and self.ended == NEVER

    def reading(
        self, sensor: SensorSettings, step: Micros, length: Micros, *, stands: bool = False
    ) -> Reading:
        """Return the step's reading. `stands` says that the latest sample still holds at `step`."""
        if sensor.counter:
            return self._amount(sensor, length / SECOND)
        if sensor.aggregate == "last":
            reading = self.latest(sensor, 0.0 if stands else (step - self.time) / SECOND + self.age)
        else:
            reading = self._aggregate(sensor)
        least, most = self.least, self.most
        if least is None or most is None or least == most or sensor.aggregate == "sum":
            return reading
        if error := sensor.error:
            least, most = error.enclose(least)[0], error.enclose(most)[1]
        return replace(reading, spread=(least, most))

    def _amount(self, sensor: SensorSettings, seconds: float) -> Reading:
        factor = per_amount(sensor, seconds)
        margin = (self.count * ROUNDING + FORMULA_ROUNDING) * self.upper
        lower, upper = max(self.lower - margin, 0.0) * factor, (self.upper + margin) * factor
        value = min(max(self.total * factor, lower), upper)
        sigma = sensor.sigma * factor if sensor.sigma else (upper - lower) / math.sqrt(12)
        if sensor.error is None:
            lower, upper = -math.inf, math.inf
        elif self.may_be_out:
            lower, upper = 0.0, math.inf
        reading = Reading(value, lower, upper, sigma)
        if sensor.counter == "difference":
            return reading
        # A rate is the mean over the step, so on average it is half a step old.
        return _aged(sensor, reading, seconds / 2)

    def _aggregate(self, sensor: SensorSettings) -> Reading:
        count, mean, size = self.count, self.total / self.count, self.size / self.count
        lower, upper = -math.inf, math.inf
        if error := sensor.error:
            # The mean of the samples' own intervals. Each addition may have rounded.
            margin = error.relative * size
            margin += count * ROUNDING * (size + margin + abs(error.low) + abs(error.high))
            lower, upper = mean - error.high - margin, mean - error.low + margin
        sigma = sensor.sigma_at(size)
        if sensor.aggregate == "sum":
            return Reading(self.total, lower * count, upper * count, sigma * math.sqrt(count))
        # Averaging does not remove a sensor's bias, so the mean keeps the sigma of one sample.
        return _aged(sensor, Reading(mean, lower, upper, sigma), self.ages / count)

    def latest(self, sensor: SensorSettings, age: float) -> Reading:
        """Return what the latest sample alone says about a time `age` seconds after it."""
        value, error = self.value, sensor.error
        lower, upper = error.enclose(value) if error else (-math.inf, math.inf)
        reading = Reading(value, lower, upper, sensor.sigma_at(value))
        return _aged(sensor, reading, age) if age or sensor.mean_over else reading


def _aged(sensor: SensorSettings, reading: Reading, age: float) -> Reading:
    """Widen a reading to the step's moment: |x(t) - mean| <= max_rate * (age + mean_over / 2)."""
    age += (sensor.mean_over or 0.0) / 2
    if not age:
        return reading
    drift = (sensor.max_rate or 0.0) * age * (1 + 1e-9)
    lower, upper = reading.lower - drift, reading.upper + drift
    return Reading(reading.value, lower, upper, reading.sigma, age)
