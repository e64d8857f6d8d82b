"""The demands that the promises allow, in the terms of `hydraulics.scatter`.

    demand = multiplier * nominal * ratio,    lower <= sum over a group of nominal * ratio <= upper

Each zone has a multiplier, and each junction a ratio. Metered junctions are no part of this.
"""

import numpy as np

from streamd.core.plain import Floats
from streamd.models.network.hydraulics.plant import Plant

_ROUNDING = 1e-9


class Demands:
    def __init__(self, plant: Plant) -> None:
        tolerances, scatter = plant.tolerances, plant.tolerances.scatter
        self.nodes = np.setdiff1d(np.flatnonzero(plant.has_demand), list(plant.measured("demand")))
        self.multipliers: Floats = np.c_[tolerances.multipliers, [1.0, 1.0]]
        """(2, zones). The last zone has the junctions that are in none."""
        self.zone = tolerances.zone[self.nodes] % self.multipliers.shape[1]
        self._relative = relative = tolerances.demand.relative[self.nodes]
        self._unscattered = np.array([1 - relative, 1 + relative])
        multiples = np.array(scatter.multiples if scatter else (1.0,))
        corners = np.concatenate(multiples[:, None, None] * self._unscattered)
        self.ratios: Floats = np.array([corners.min(axis=0), corners.max(axis=0)])
        self._scatter = scatter
        self.group_count = scatter.members.shape[0] if scatter else 0
        if scatter:
            self._places = np.searchsorted(scatter.junctions, self.nodes)
            self.members = scatter.members[:, self._places]

    def grouped(self, nominal: Floats) -> Floats:
        """Return the nominal demands as they count in the groups."""
        return np.where(self._relative <= 1, np.maximum(nominal, 0.0), 0.0)

    def needs_groups(self, ratios: Floats) -> bool:
        """Ratios that would be allowed without `scatter` keep within every group."""
        return self.group_count > 0 and not _is_within(ratios, self._unscattered)

    def groups(self, nominal: Floats) -> Floats:
        """Return (2, groups)."""
        assert self._scatter is not None
        ranges = np.zeros((2, len(self._scatter.junctions)))
        ranges[:, self._places] = self.grouped(nominal) * self._unscattered
        return self._scatter.bounds(ranges[0], ranges[1])[:, ranges.shape[1] :]

    def allow(self, drawn: Floats, nominal: Floats) -> bool:
        """Whether the demands are allowed, with the multipliers that their zones' totals give."""
        count = self.multipliers.shape[1]
        wished = np.bincount(self.zone, drawn, count) / np.bincount(self.zone, nominal, count)
        multipliers = np.fmin(np.fmax(wished, self.multipliers[0]), self.multipliers[1])
        shares = multipliers[self.zone] * nominal
        ratios = np.where(drawn == shares, 1.0, drawn / shares)
        if _is_within(ratios, self._unscattered):
            return True
        if not _is_within(ratios, self.ratios):
            return False
        return not self.group_count or _is_within(
            self.members @ (self.grouped(nominal) * ratios), self.groups(nominal)
        )


def _is_within(values: Floats, box: Floats) -> bool:
    return bool(np.maximum(box[0] - values, values - box[1]).max(initial=0.0) <= _ROUNDING)
