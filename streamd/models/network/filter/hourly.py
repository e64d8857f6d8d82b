"""The filter on hourly means, as calibration and diagnosis run it.

The whole town's demand is left free at each hour, so that weather and seasons leave no residual.
What is left of a leak is then its difference from ordinary demand.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from streamd.core.plain import Floats, Mask, Plain
from streamd.core.timebase import HOUR
from streamd.models.network.filter.observer import Noise, Observer, Update
from streamd.models.network.filter.snapshots import Snapshot
from streamd.models.network.filter.tracker import Beliefs, Tracker

FREE_DEMAND = 1.0
"""The variance of the town's multiplier."""
_LEVEL_GAIN = 0.3


@dataclass(frozen=True)
class HourlyNoise:
    noise: Noise
    """This is the noise of the mean of a whole hour."""
    spread: Floats
    """The variance of each row's readings within an hour, which matters when some are missing."""

    def of(self, observer: Observer, count: int, samples: Floats | None = None) -> Noise:
        """Return the noise of the mean of `count` steps, with so many samples in each row."""
        steps, noise = steps_in_hour(observer), self.noise
        scale, rows = steps / count, noise.rows
        if samples is not None:
            seen = np.maximum(samples, 1.0)
            rows = rows * steps / seen + self.spread * np.maximum(1 / seen - 1 / count, 0.0)
            # A tank's inflow comes from two levels, so its error falls with the time between them.
            tanks = slice(observer.instruments.gauged, None)
            rows[tanks] *= steps / seen[tanks]
        return replace(
            noise, rows=rows, junction=scale * noise.junction, groups=scale * noise.groups
        )


def steps_in_hour(observer: Observer) -> float:
    return max(HOUR / observer.step, 1.0)


class HourlyFilter:
    def __init__(self, observer: Observer, noise: HourlyNoise) -> None:
        self._observer, self.noise, self._tracker = observer, noise, Tracker(observer)
        self._free = np.full((observer.groups,) * 2, FREE_DEMAND)
        self._level = 1.0
        """The town's recent multiplier, at which the model is first linearised."""

    def update(
        self,
        snapshot: Snapshot,
        leaks: Mapping[int, float],
        biases: Floats | float = 0.0,
        shift: Floats | float | None = 0.0,
        exempt: Mask | None = None,
    ) -> Update | None:
        """Return None if the hydraulics have no solution."""
        noise = self.noise.of(self._observer, snapshot.count, snapshot.samples)
        start = np.full(self._observer.groups, self._level)
        beliefs = Beliefs(start, self._free, noise, leaks, 0.0, biases, shift, exempt)
        update = self._tracker.update(snapshot, beliefs)
        if not update.model.solution.converged or not np.isfinite(update.u).all():
            return None
        self._level += _LEVEL_GAIN * (min(max(town_multiplier(update), 0.1), 5.0) - self._level)
        return update

    def aside(self) -> "HourlyFilter":
        """Return a filter in the same state, whose updates leave this one as it is."""
        other = copy(self)
        other._tracker = copy(self._tracker)
        return other

    def save(self) -> Plain:
        return self._tracker.save() | {"level": self._level}

    def restore(self, state: Plain) -> None:
        self._tracker.restore(state)
        self._level = state["level"]


def town_multiplier(update: Update) -> float:
    return float(update.prior.multipliers[0] + FREE_DEMAND * (update.model.M @ update.u).sum())
