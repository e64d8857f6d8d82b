"""The filter on hourly means, as calibration and diagnosis run it.

The whole town's demand is left free at each hour, so that weather and seasons leave no residual.
What is left of a leak is then its difference from ordinary demand.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamd.core.plain import Floats, Mask, Plain, pack, unpack
from streamd.core.timebase import HOUR
from streamd.models.network.filter.observer import Faults, Noise, Observer, Update
from streamd.models.network.filter.snapshots import Snapshot
from streamd.models.network.filter.tracker import Beliefs, Tracker

FREE_DEMAND = 1.0
"""The variance of the town's multiplier."""
_FREE_BOUNDARY = 4.0
"""A boundary that is left free has a sigma of so many of its usual moves."""
_GAIN = 0.3


@dataclass(frozen=True)
class HourlyNoise:
    noise: Noise
    """This is the noise of the mean of a whole hour."""
    spread: Floats
    """The variance of each row's readings within an hour, which matters when some are missing."""

    def of(
        self,
        observer: Observer,
        count: int,
        samples: Floats | None = None,
        scatter: Floats | float = 0.0,
    ) -> Noise:
        """Return the noise of the mean of `count` steps, with so many samples in each row.

        A lost sample costs far more while the flows change fast, which the rows' `scatter` shows.
        """
        steps, noise = steps_in_hour(observer), self.noise
        scale, rows = steps / count, noise.rows
        if samples is not None:
            seen = np.maximum(samples, 1.0)
            unrest = (scatter / np.maximum(self.spread, 1e-12))[(samples > 1) & (self.spread > 0)]
            spread = np.maximum(
                self.spread * np.sort(np.r_[unrest, 1.0])[len(unrest) // 2], scatter
            )
            spread = np.maximum(spread, self.spread)
            rows = rows * steps / seen + spread * np.maximum(1 / seen - 1 / count, 0.0)
            # A tank's inflow comes from two levels, so its error falls with the time between them.
            tanks = slice(observer.instruments.gauged, None)
            rows[tanks] *= steps / seen[tanks]
        inputs = noise.inputs * np.where(observer.usual_inputs, scale, 1.0)
        return replace(noise, rows=rows, junction=scale * noise.junction, inputs=inputs)


def steps_in_hour(observer: Observer) -> float:
    return max(HOUR / observer.step, 1.0)


def free_covariance(observer: Observer, free: Mask | bool) -> Floats:
    """Return P. The boundaries that are marked `free` leave no residual either."""
    wide = (_FREE_BOUNDARY * observer.boundaries.scale * free) ** 2
    return np.asarray(FREE_DEMAND * observer.town + np.diag(np.r_[np.zeros(observer.groups), wide]))


class HourlyFilter:
    def __init__(self, observer: Observer, noise: HourlyNoise, free: Mask | bool = False) -> None:
        self._observer, self.noise, self._tracker = observer, noise, Tracker(observer)
        self._covariance = free_covariance(observer, free)
        self._inputs = observer.usual_inputs
        """The model is first solved at these, which follow those of the last hours."""

    def update(
        self, snapshot: Snapshot, faults: Faults, shift: Floats | float | None = 0.0
    ) -> Update | None:
        """Return None if the hydraulics have no solution."""
        observer, groups = self._observer, self._observer.groups
        noise = self.noise.of(observer, snapshot.count, snapshot.samples, snapshot.scatter)
        mean = observer.usual_inputs * self._inputs[:groups].mean()
        beliefs = Beliefs(mean, self._covariance, noise, faults, self._inputs, shift)
        update = self._tracker.update(snapshot, beliefs)
        if not update.model.solution.converged or not np.isfinite(update.u).all():
            self._inputs = observer.usual_inputs
            return None
        found = update.inputs.copy()
        found[:groups] = min(max(town_multiplier(update), 0.1), 5.0)
        self._inputs = self._inputs + _GAIN * (found - self._inputs)
        return update

    def save(self) -> Plain:
        return self._tracker.save() | {"inputs": pack(self._inputs)}

    def restore(self, state: Plain) -> None:
        self._tracker.restore(state)
        self._inputs = unpack(state["inputs"])


def town_multiplier(update: Update) -> float:
    pull = update.model.observer.usual_inputs @ (update.model.M @ update.u)
    return float(update.prior.inputs[0] + FREE_DEMAND * pull)
