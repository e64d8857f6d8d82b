"""Bounds and a corrected filter for one quantity whose only model is a limit on its rate.

    |x(k) - x(k-1)| <= rate dt        z(k) - x(k) in the sensor's error bound

Bounds. In one dimension the set of possible values is an interval, and widening it by rate dt and
intersecting it with each reading's interval is exact: no longer window can give less.

Filter. A random walk whose steps are uniform within the limit, Q = (rate dt)^2 / 3. When the
running mean of the squared innovation exceeds GAMMA times its predicted value, Q is multiplied by
the factor S that makes the two agree.

Offset. The sensor's steady offset passes whole into the estimate, so its variance `steady` is added
to the filter's on publishing. Without a `sigma`, the newest reading's share is already counted.

This runs once for every sample of every signal, so it is plain floats and written out flat.
"""

from math import inf

from streamd.core.intervals import ROUNDING, ErrorBound
from streamd.core.plain import Plain
from streamd.core.timebase import SECOND, Micros

GAMMA = 3.0
GATE = 6.0
"""A sensor with no hard bound is taken to err by less than this many sigma, for the gate alone."""


class ScalarTracker:
    __slots__ = (
        "_candidate",
        "_innovation",
        "_recover_after",
        "_weight",
        "correction",
        "error",
        "lower",
        "rate",
        "sigma",
        "steady",
        "time",
        "upper",
        "value",
        "variance",
    )

    def __init__(
        self,
        error: ErrorBound | None,
        sigma: float | None,
        rate: float | None,
        window: int,
        recover_after: int,
    ) -> None:
        self.error, self.sigma, self.rate = error, sigma, rate
        self._weight = 1 / max(window, 1)
        self._recover_after = recover_after
        self.time: Micros | None = None
        self.lower, self.upper = -inf, inf
        """Guaranteed only if the sensor has an error bound."""
        self.value = self.variance = self.steady = self._innovation = 0.0
        self.correction = 1.0
        self._candidate: tuple[float, float, int] | None = None
        """The interval that the samples set aside in a row agree on, and their number."""

    def update(self, time: Micros, reading: float, age: float) -> bool:
        """Move to `time` and take a reading, at most `age` seconds old. False sets it aside."""
        error, rate = self.error, self.rate
        if error is not None:
            low, high = error.enclose(reading)
            sigma = self.sigma or (high - low) * 0.28867513459481287  # uniform: width / sqrt(12)
            z = reading - (error.low + error.high) * 0.5
        else:
            sigma, z = self.sigma or 0.0, reading
            low, high = (z - GATE * sigma, z + GATE * sigma) if sigma else (-inf, inf)
        r = sigma * sigma
        if error is None:
            steady = counted = 0.0
        elif self.sigma:
            steady, counted = (high - low) * (high - low) / 12 - r, 0.0  # as in steady_sigma
            if steady < 0:
                steady = 0.0
        else:
            steady = counted = r
        if age and rate:
            drift = rate * age * (1 + 1e-9)
            low, high, r = low - drift, high + drift, r + drift * drift / 3
        previous, self.time = self.time, time
        if previous is None:
            return self._start(low, high, z, r, steady - counted)

        if rate is None:
            lower, upper, q = low, high, r
        else:
            reach = rate * (time - previous) / SECOND
            q = reach * reach / 3
            lower, upper = self.lower, self.upper
            reach += ROUNDING * (reach + abs(lower) + abs(upper))
            lower -= reach
            upper += reach
            if low > upper or high < lower:
                if self._confirms_step(low, high, reach):
                    return self._start(low, high, z, r, steady - counted)
                self.lower, self.upper, self.correction = lower, upper, 1.0
                self.variance += q
                return False
            self._candidate = None
            if low > lower:
                lower = low
            if high < upper:
                upper = high
        self.lower, self.upper = lower, upper

        e, p = z - self.value, self.variance
        self._innovation = mean = self._innovation + self._weight * (e * e - self._innovation)
        if q and mean > GAMMA * (p + q + r):
            self.correction = min((mean - p - r) / q, 1e12)
            p = mean - r
        else:
            self.correction = 1.0
            p += q
        gain = p / (p + r) if r else 1.0
        self.value += gain * e
        self.variance = gain * r
        self.steady = steady - gain * gain * counted
        return True

    def coast(self, time: Micros) -> bool:
        """Move to `time` without a reading. Return whether anything is known there."""
        if self.time is None or self.rate is None:
            return False
        reach = self.rate * (time - self.time) / SECOND
        self.variance += reach * reach / 3
        reach += ROUNDING * (reach + abs(self.lower) + abs(self.upper))
        self.lower, self.upper = self.lower - reach, self.upper + reach
        self.time, self.correction, self._candidate = time, 1.0, None
        return True

    def _start(self, low: float, high: float, z: float, r: float, steady: float) -> bool:
        self.steady = steady
        self.lower, self.upper, self.value, self.variance = low, high, z, r
        self._innovation, self.correction, self._candidate = r, 1.0, None
        return True

    def _confirms_step(self, low: float, high: float, reach: float) -> bool:
        """Whether enough samples in a row agree with each other, though not with the past."""
        count = 1
        if self._candidate is not None:
            lower, upper = (
                max(low, self._candidate[0] - reach),
                min(high, self._candidate[1] + reach),
            )
            if lower <= upper:
                low, high, count = lower, upper, self._candidate[2] + 1
        self._candidate = (low, high, count)
        return count >= self._recover_after

    def save(self) -> Plain:
        """An infinite bound is written as null."""
        return (
            self.time,
            self.lower,
            self.upper,
            self.value,
            self.variance,
            self._innovation,
            self._candidate,
            self.steady,
        )

    def restore(self, state: Plain) -> None:
        self.time, lower, upper, self.value, self.variance, self._innovation, candidate = state[:7]
        self.steady = state[7] if len(state) > 7 else 0.0
        self.lower, self.upper = -inf if lower is None else lower, inf if upper is None else upper
        self._candidate = candidate and tuple(candidate)
