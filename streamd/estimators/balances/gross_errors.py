"""Gross-error detection, gathered over time: the generalised likelihood ratio (GLR) test.

A cause of size b adds b G(k) to the whitened residual w(k) of each step since its onset. Then

    score = sum of G' w,   information = sum of G' G,   b = score / information

and z^2 = score^2 / information is chi-square with one degree of freedom while all is well. Over one
step, z is the measurement test for a sensor and the nodal test for an equation. With states or
parameters, G includes what the cause has done to their estimates (Willsky and Jones).

The causes are numbered: a bias of each sensor, an imbalance of each equation, and a jump of each
state or parameter. A sensor is preferred to any of the others that fits about as well.
"""

from dataclasses import dataclass

import numpy as np

from streamd.core.persistent import Persistent
from streamd.core.plain import Floats, Mask
from streamd.estimators.detection import CLEARED, chi_square_limit, clearing_cusum

_FALSE_ALARM_RATE = 6e-6
"""This is the chance at each step, over all causes."""
_INDEPENDENT_ONSETS = 5
LONGEST = 128
"""Steps over which evidence is gathered."""
_LEAD = 5.0
"""A cause whose z^2 leads another's by less cannot be told from it."""
_SCATTER_RATE = 1 / 100


@dataclass(frozen=True)
class Verdict:
    causes: list[int]
    """The likeliest first, and all that fit about as well: sensors only, or no sensor."""
    alternatives: list[int]
    """Where the causes are sensors, the other causes that fit about as well."""
    sizes: Floats
    """Every cause has a size and a sigma, whether it is listed or not."""
    sigmas: Floats
    strength: float
    """z^2, as a multiple of the limit."""
    onset: int
    """The place of the likeliest onset among those that are kept."""


class Evidence(Persistent):
    KEYS = "steps onsets score information effect scatter last count"

    def __init__(self, sensors: int, equations: int, carried: int) -> None:
        self._sensors, self._carried = sensors, carried
        self._causes = causes = sensors + equations + carried
        self._limit = chi_square_limit(1, _FALSE_ALARM_RATE / (_INDEPENDENT_ONSETS * causes))
        # Older onsets are kept more thinly, and more so where each takes more room.
        self._density = 4 if carried else 8
        self._steps = 0
        self.scatter = np.ones(causes)
        """The variance of each cause's test from step to step, which a bias does not raise."""
        self._last = np.full(causes, np.nan)
        self._count = np.zeros(causes)
        self.forget()

    def forget(self) -> None:
        self._onsets: list[int] = []
        self._score = np.zeros((0, self._causes))
        self._information = np.zeros((0, self._causes))
        self.effect = np.zeros((0, self._carried, self._causes))
        """Each onset holds the error of the prediction for a unit of each cause."""

    def begin_step(self) -> None:
        """Add an onset at this step, and drop those that a neighbour can now stand for."""
        self._steps += 1
        kept = [
            k
            for k, onset in enumerate(self._onsets)
            if self._steps - onset < min(self._density * (onset & -onset), LONGEST)
        ]
        self._onsets = [*(self._onsets[k] for k in kept), self._steps]
        nothing = np.zeros((1, self._causes))
        self._score = np.vstack([self._score[kept], nothing])
        self._information = np.vstack([self._information[kept], nothing])
        jumps = np.eye(self._causes)[None, self._causes - self._carried :]
        self.effect = np.concatenate([self.effect[kept], jumps])

    def age(self, onset: int) -> int:
        return self._steps - self._onsets[onset] + 1

    def response(self, direct: Floats, through_prediction: Floats) -> Floats:
        """Return (onsets, rows, causes), from the response to each cause and to the prediction."""
        return direct + through_prediction @ self.effect

    def screen(self, G: Floats, w: Floats) -> Verdict | None:
        """Test this step alone, with the G of an onset now, and learn the scatter of the tests."""
        score, information = w @ G, (G**2).sum(axis=0)
        verdict = self._judge(score[None], information[None], 1.0)
        tests = score / np.sqrt(np.where(information > 0, information, np.nan))
        change = np.minimum((tests - self._last) ** 2 / 2, 9 * np.maximum(self.scatter, 1.0))
        is_known = ~np.isnan(change)
        self._count += is_known
        self.scatter += np.where(is_known, self._rate * (change - self.scatter), 0.0)
        self._last = tests
        return verdict

    def add(self, G: Floats, w: Floats) -> None:
        self._score += w @ G
        self._information += (G**2).sum(axis=1)

    def verdict(self, least: Floats, shift: float, *, is_standing: bool) -> Verdict | None:
        """Return what the evidence shows, unless that is too small to matter.

        A sensor's bias must reach `least`, and any other cause must move its test by `shift`.
        """
        share = 0.5 if is_standing else 1.0
        if (found := self._judge(self._score, self._information, share)) is None:
            return None
        first = found.causes[0]
        if first < self._sensors:
            smallest = least[first]
        else:
            smallest = shift * found.sigmas[first] * np.sqrt(self.age(found.onset))
        return found if abs(found.sizes[first]) >= share * smallest else None

    @property
    def _rate(self) -> Floats:
        return np.maximum(1 / (self._count + 4), _SCATTER_RATE)

    @property
    def excess_scatter(self) -> Floats:
        """The scatter where it is beyond chance, and otherwise one."""
        return np.where(self.scatter > 1 + 4 * np.sqrt(1.5 * self._rate), self.scatter, 1.0)

    def _judge(self, score: Floats, information: Floats, share: float) -> Verdict | None:
        information = np.where(information > 0, information, np.inf)
        squares = score**2 / information
        onsets, everyone = squares.argmax(axis=0), np.arange(self._causes)
        best, scatter = squares[onsets, everyone], self.excess_scatter
        top = int(best.argmax())
        if best[top] < share * self._limit * scatter[top]:
            return None
        # Linearisation errs in proportion to a fault's size, and so must the lead that decides.
        close = np.flatnonzero(best >= 0.99 * best[top] - _LEAD * scatter[top])
        ranked = sorted(close.tolist(), key=lambda cause: -round(best[cause] / best[top], 9))
        sensors = [cause for cause in ranked if cause < self._sensors]
        causes = sensors or ranked
        return Verdict(
            causes,
            [cause for cause in ranked if cause not in causes],
            (score / information)[onsets, everyone],
            np.sqrt(scatter / information[onsets, everyone]),
            float(best[top] / (self._limit * scatter[top])),
            int(onsets[causes[0]]),
        )


class NamedBiases(Persistent):
    """Follows the sensors that are set aside, each against what the others say of its variable.

    One is taken back by Page's cumulative sum of the log likelihood ratio of no bias to its bias.
    """

    KEYS = "aside bias weight relief=_cusum first_spread"

    def __init__(self, sensors: int) -> None:
        self.aside: Mask = np.zeros(sensors, dtype=bool)
        self.bias, self._weight, self._cusum, self._first_spread = np.zeros((4, sensors))

    def sigma(self, sensor: int) -> float:
        return float(self._weight[sensor] ** -0.5)

    def name(self, sensor: int, bias: float, sigma: float) -> None:
        self.aside[sensor], self.bias[sensor], self._weight[sensor] = True, bias, sigma**-2
        self._cusum[sensor] = self._first_spread[sensor] = 0.0

    def review(self, sensor: int, offset: float, spread: float, least: float) -> None:
        """Take in a reading less the estimate without it, and the standard deviation of that."""
        bias, weight = self.bias[sensor], spread**-2
        self._first_spread[sensor] = self._first_spread[sensor] or spread
        self._cusum[sensor] = clearing_cusum(self._cusum[sensor], bias, offset * weight, weight)
        is_far = abs(offset - bias) > 5 * np.hypot(spread, self.sigma(sensor))
        if is_far and abs(offset) > 3 * spread:
            self.bias[sensor], self._weight[sensor], self._cusum[sensor] = offset, weight, 0.0
        elif not is_far:
            self._weight[sensor] += weight - self._weight[sensor] / LONGEST
            self.bias[sensor] += weight / self._weight[sensor] * (offset - bias)
        has_faded = abs(self.bias[sensor]) < max(least / 2, 2 * self.sigma(sensor))
        # A state whose only sensor is out grows so uncertain that it can no longer check it.
        is_unchecked = spread > 3 * self._first_spread[sensor] and abs(bias) < 2 * spread
        self.aside[sensor] = not (self._cusum[sensor] >= CLEARED or has_faded or is_unchecked)
