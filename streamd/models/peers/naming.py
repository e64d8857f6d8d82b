"""One daily test of a group, and the sensors whose fault would explain its result.

A suspect is a sensor whose absence restores the rest. Several suspects are compared by the
likelihood of the rows since the shift began. Under the fault of sensor j the others are as the
mixture says, and j reads any straight line of what they imply and of time, which covers an offset,
a drift, a wrong gain and a freeze:

    log p(rows | j) = sum of log p(x without j) - n log (scatter of x_j about that line)
"""

import numpy as np

from streamd.core.plain import Floats, Mask
from streamd.models.peers.limits import LEAST_LIMIT, Limits, weighted_residuals
from streamd.models.peers.rows import daily_means, median_of

_RESTORED = 0.5
"""The rest are restored if they are within their limits, or at most this share as far out."""
_SUSPECT = 0.5
"""A sensor is doubted from this share of its limit on."""
_DECISIVE = 1.5
"""The log likelihood ratio, for each row, by which one suspect must beat the others."""
_SPIKE = 8
"""A row counts as at most this many limits from its day's median, so a spike is no shift."""
_LEAST_SCATTER = 0.05
_FEWEST_ROWS = 6
_FEWEST_FOR_TWO_FAULTS = 6


class Evidence:
    """The test of the last day of `x`, against the days before it, among the believed sensors."""

    def __init__(
        self, limits: Limits, x: Floats, day: int, believed: Mask, factors: Floats
    ) -> None:
        """`factors` multiply the limits. A sensor that is not to be judged has an infinite one."""
        self._limits, self._x, self._day, self._factors = limits, x, day, factors
        self.believed = believed
        self._prediction = limits.mixture.predict(np.where(believed, x, np.nan))
        self.residuals = x - self._prediction.expected
        self.is_flat = np.fmax.reduce(x[-day:]) - np.fmin.reduce(x[-day:]) < 1e-9
        # A reading that rests while the others say that it should move needs less to be doubted.
        self.limit = factors * limits.given(believed, LEAST_LIMIT / (1 + self.is_flat))
        weighted, most = weighted_residuals(x, self._prediction), _SPIKE * self.limit
        middle = median_of(weighted[-day:])
        weighted[-day:] = np.clip(weighted[-day:], middle - most, middle + most)
        means = daily_means(weighted, day, limits.needed)
        self.shift = means[-1] - median_of(means[:-1])
        self.excess: Floats = np.nan_to_num(np.abs(self.shift) / self.limit) * believed
        """The size of each shift over its limit, or zero where there is none to judge."""

    def changing(self, sensor: int) -> "Evidence":
        """Return the test with a believed sensor left out, or another one taken in."""
        believed = self.believed ^ (np.arange(len(self.believed)) == sensor)
        return Evidence(self._limits, self._x, self._day, believed, self._factors)

    def reference(self, sensor: int) -> float:
        """Return a sensor's usual residual."""
        earlier = self.residuals[: -self._day, sensor]
        means = daily_means(earlier, self._day, self._limits.needed[sensor])
        return float(np.nan_to_num(median_of(means)))

    def rows_shifted(self, sensor: int) -> int:
        """Return for how many rows the shift has stood, by the greatest sum of its evidence."""
        shift = np.nan_to_num(self.shift[sensor])
        moved = np.sign(shift) * (self.residuals[:, sensor] - self.reference(sensor))
        sums = np.nancumsum(moved[::-1] - abs(shift) / 2)
        return int(np.where(np.isnan(moved[::-1]), -np.inf, sums).argmax()) + 1

    def suspects(self) -> list[int]:
        """Return the sensors that alone would explain the shifts, the likeliest first."""
        if found := self._restoring():
            return self.likeliest(found)
        # A second fault, elsewhere in a large group, must not hide the first.
        if np.isfinite(self._factors[self.believed]).sum() < _FEWEST_FOR_TWO_FAULTS:
            return []
        second = int(self.changing(int(self.excess.argmax())).excess.argmax())
        rest = self.changing(second)
        found = rest._restoring() if rest.excess.max() >= 1 else []
        return rest.likeliest(found) if found else []

    def _restoring(self) -> list[int]:
        worst = int(self.excess.argmax())
        enough, found = max(1, _RESTORED * self.excess[worst]), []
        is_doubted = self.excess >= _SUSPECT
        is_needed = self._limits.dependence()[:, worst] & np.isfinite(self._factors)
        for j in np.flatnonzero(
            (is_doubted | is_needed) & self.believed & ~np.isnan(self.shift)
        ).tolist():
            rest = self.changing(j)
            # A loosely tied sensor may be well within its own limit, and yet upset a close one.
            is_cause = is_doubted[j] or abs(rest.shift[worst]) < _RESTORED * abs(self.shift[worst])
            if is_cause and rest.excess.max() < enough:
                found.append(j)
        return found

    def likeliest(self, suspects: list[int]) -> list[int]:
        """Return the suspects that no other beats decisively, the likeliest first."""
        count = self.rows_shifted(suspects[int(self.excess[suspects].argmax())])
        rows = np.arange(len(self._x))[-max(count, _FEWEST_ROWS) :]
        rows = rows[~np.isnan(self._x[rows][:, suspects]).any(axis=1)]
        if len(rows) < _FEWEST_ROWS:
            return suspects
        scores = []
        for j in suspects:
            terms = np.c_[np.ones(len(rows)), rows, self._prediction.expected[rows, j]]
            readings = self._x[rows, j]
            scatter = (readings - terms @ np.linalg.lstsq(terms, readings)[0]).std()
            others = self._prediction.log_density[rows, j].mean()
            scores.append(others - np.log(np.hypot(scatter, _LEAST_SCATTER)))
        order = np.argsort(scores)[::-1].tolist()
        return [suspects[k] for k in order if scores[k] > max(scores) - _DECISIVE]
