"""A model's `uncertainty`, for the search with EPANET.

The formulas are written from the manual. Only the members of each group and zone come from streamd.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

_INSIDE = 1e-6
"""The search keeps this share away from the limit of a sum, for its solver's tolerance."""


@dataclass(frozen=True)
class Promises:
    """All are in the file's units. The defaults are those of a config."""

    demand: float = 0.1
    resistance: tuple = (0.9, 1.1)
    reservoir_head: float = 0.05
    head_loss: float = 0.002
    pump_head: float = 0.02
    settings: dict = field(default_factory=dict)
    """By a PRV's id, the least and greatest of its true setting less the file's."""
    zones: tuple = ()
    """Each has its junctions' ids and the range of its multiplier."""
    junction: tuple = (1.0, 1.0)
    group: float = 0.0
    groups: tuple = ()
    """The junctions' ids in each group of `scatter`."""

    def setting_of(self, valve):
        return np.array(self.settings.get(valve, (0.0, 0.0)))

    @classmethod
    def of(cls, uncertainty, plant):
        """Take a config's settings, of a metric file. Of `elements`, only PRVs' settings count."""
        ids, tolerances = np.array([node.id for node in plant.network.nodes]), plant.tolerances
        keys = {
            "settings": {
                link.id: tolerances.valve_setting.absolute(k)
                for k, link in enumerate(plant.network.links)
                if link.kind == "prv"
            },
            "zones": tuple(
                (ids[tolerances.zone == k].tolist(), zone.multiplier)
                for k, zone in enumerate(uncertainty.zones.values())
            ),
        }
        if scatter := tolerances.scatter:
            rows = scatter.members.tolil().rows
            keys["groups"] = tuple(ids[scatter.junctions[row]].tolist() for row in rows)
            keys |= {"junction": uncertainty.scatter.junction, "group": uncertainty.scatter.group}
        return cls(
            demand=uncertainty.demand.relative,
            resistance=uncertainty.resistance,
            reservoir_head=uncertainty.reservoir_head.high,
            pump_head=uncertainty.pump_head.relative,
            **keys,
        )


class DemandLimits:
    """Each demand is nominal * (middle + half * entry), for an entry from -1 to 1.

    Within a zone, each junction and each group also has  least * m <= demand <= most * m.
    """

    def __init__(self, promises, names, nominal):
        place, zone = {name: k for k, name in enumerate(names)}, np.full(len(names), -1)
        for number, (members, _) in enumerate(promises.zones):
            zone[[place[name] for name in members]] = number
        # The last multiplier is that of the junctions in no zone.
        self.multipliers = np.transpose([*(each for _, each in promises.zones), (1.0, 1.0)])
        shares = np.array([1 - promises.demand, 1 + promises.demand])
        least, most = (shares * promises.junction)[:, None] * self.multipliers[:, zone]
        self.middle, self.half = (most + least) / 2, (most - least) / 2
        self.nominal_entries = (1 - self.middle) / np.maximum(self.half, 1e-12)
        sums = [[place[name] for name in members] for members in promises.groups]
        sums += [[k] for k in np.flatnonzero((zone >= 0) & (nominal > 0))]
        self._sums, limits = sparse.lil_array((len(sums), len(names))), np.zeros((2, len(sums)))
        for row, members in enumerate(sums):
            self._sums[row, members] = nominal[members]
            limits[:, row] = _limits(promises, nominal[members])
        self._sums, (self._least, self._most) = self._sums.tocsr(), limits
        self._zone = zone[[members[0] for members in sums]] % self.multipliers.shape[1]
        self.is_tied = self._sums.sum(axis=0) > 0

    def rows(self, entries):
        """Return A, B and b, for A (change of the entries) + B multipliers <= b."""
        drawn, by_entry = self._drawn(entries), self._sums @ sparse.diags_array(self.half)
        zones = np.eye(self.multipliers.shape[1])[self._zone]
        by_zone = np.r_[
            zones * -self._most[:, None] * (1 - _INSIDE),
            zones * self._least[:, None] * (1 + _INSIDE),
        ]
        return sparse.vstack([by_entry, -by_entry], "csc"), by_zone, np.r_[-drawn, drawn]

    def allow(self, entries):
        """Whether each zone has a multiplier that fits all of its demands."""
        drawn, (least, most) = self._drawn(entries), self.multipliers.copy()
        np.maximum.at(least, self._zone, (drawn - 1e-7) / (self._most + 1e-30))
        np.minimum.at(most, self._zone, (drawn + 1e-7) / np.maximum(self._least, 1e-30))
        return bool((least <= most).all())

    def _drawn(self, entries):
        return self._sums @ (self.middle + self.half * entries)


def _limits(promises, nominal):
    """One junction strays as far as it may, and the others by `group` times their root square."""
    (low, high), most = promises.junction, np.sort(nominal) * (1 + promises.demand)
    least, others = nominal.sum() * (1 - promises.demand), np.linalg.norm(most[:-1])
    return (
        max(least - (1 - low) * most[-1] - promises.group * others, low * least),
        min(most.sum() + (high - 1) * most[-1] + promises.group * others, high * most.sum()),
    )
