"""The boundaries of a network: what its operators move, and the file only roughly knows.

They are the head that each regulating valve holds, the head of each source that has no gauge, the
lift of each pump, and the loss in each throttle valve that is watched. Each departs from the fitted
network by

    departure = by_hour[hour of the day] + by_demand (demand behind it / usual - 1) + u.

The first two terms are its law, which a fit learns. u is an unknown that the gauges read.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from streamd.core.plain import Floats, Mask
from streamd.estimators.bounds.problem import indices
from streamd.models.network.filter.zones import always_shut, pressure_zones
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.inp.variables import REGULATORS

Kind = Literal["head", "setting", "lift", "loss"]
_SCALES: dict[Kind, float] = {"head": 1.0, "setting": 1.0, "lift": 0.08, "loss": 1.5}
"""A boundary that is worked moves by about this much: metres, or a share of a pump's lift."""
_MOVES = 0.2
"""One whose standard deviation is this share of that is said to move."""


@dataclass(frozen=True)
class Laws:
    """How each boundary usually moves."""

    by_hour: Floats
    by_demand: Floats
    is_seen: Mask
    """The gauges show where these are. Of the others, only the stated bounds are known."""
    span: Floats
    """These two rows are the least and the greatest departure in the history."""
    spread: Floats
    """This is the standard deviation of the departure in the history."""


class Boundaries:
    def __init__(self, plant: Plant, members: Floats, demands: Floats) -> None:
        """`members` marks the nodes of each group, and `demands` are their means."""
        links, shut, meters = plant.network.links, always_shut(plant), plant.measured("flow")
        gauged = plant.measured("head") | plant.measured("pressure")
        found: list[tuple[Kind, int]] = []
        for k in (k for k in plant.devices if k not in shut):
            is_watched = k in meters or {links[k].start, links[k].end} <= gauged
            if links[k].kind in REGULATORS or links[k].kind == "pump":
                found.append(("lift" if links[k].kind == "pump" else "setting", k))
            elif links[k].kind in ("tcv", "pcv") and is_watched:
                found.append(("loss", k))
        self.links = indices([k for _, k in found])
        """The boundaries that are links come first."""
        self.nodes = indices([k for k in plant.reservoirs.tolist() if k not in gauged])
        self.sources = len(plant.tanks) + np.searchsorted(plant.reservoirs, self.nodes)
        """The rest are reservoirs, which have these places among the solver's sources."""
        self.kinds: list[Kind] = [kind for kind, _ in found] + ["head"] * len(self.nodes)
        self.ids = [links[k].id for k in self.links] + [
            plant.network.nodes[k].id for k in self.nodes
        ]
        self.count = len(self.kinds)
        self.is_loss = np.array([kind == "loss" for kind, _ in found], bool)
        self.scale = np.array([_SCALES[kind] for kind in self.kinds])
        self._holds_head = np.array([links[k].kind in ("prv", "psv") for k in self.links], bool)
        zone = pressure_zones(plant)
        behind = zone[np.r_[plant.end[self.links], self.nodes], None] == zone
        served = (behind * np.maximum(demands, 0.0)) @ members.T
        self.shares: Floats = served / np.maximum(served.sum(axis=1, keepdims=True), 1e-9)
        """Each group has this share of the demand in the pressure zone behind each boundary."""

    def at_rest(self, is_seen: Mask | None = None) -> Laws:
        nothing, count = np.zeros(self.count), self.count
        is_seen = np.zeros(count, bool) if is_seen is None else is_seen
        return Laws(np.zeros((count, 24)), nothing, is_seen, np.zeros((2, count)), nothing)

    def moving(self, laws: Laws) -> Mask:
        return np.asarray(laws.is_seen & (laws.spread > _MOVES * self.scale))

    def two_way(self, laws: Laws) -> frozenset[int]:
        """Return the pressure valves whose flow the gauges decide.

        A valve that the model has shut would give no sign that it should open.
        """
        return frozenset(self.links[self._holds_head & laws.is_seen[: len(self.links)]].tolist())

    def add(self, changes: Floats, by_theta: Floats, theta: Floats, heads: Floats) -> None:
        """Add small changes of the boundaries, a column for each case, to those of a tangent."""
        count = len(self.links)
        per_theta = np.where(self.is_loss & (by_theta[self.links] != 0), by_theta[self.links], 1.0)
        theta[self.links] += changes[:count] / per_theta[:, None]
        heads[self.sources] += changes[count:]
