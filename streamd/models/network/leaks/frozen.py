"""Gauges that have frozen: their bias changes though their reading does not.

Such a bias follows the daily swing, and would be raised and cleared again and again. So the gauge
is left out, and its alarm stands, until its reading moves.
"""

from dataclasses import replace

import numpy as np

from streamd.core.persistent import Persistent
from streamd.core.timebase import HOUR
from streamd.models.network.filter.snapshots import Snapshot
from streamd.models.network.leaks.causes import Causes
from streamd.models.network.leaks.incidents import Incidents

_STILL, _FEWEST_STEPS = 4 * HOUR, 4
"""A bias that came as a step in the reading is accepted sooner than this after it."""


class FrozenGauges(Persistent):
    KEYS = "last steps"

    def __init__(self, causes: Causes) -> None:
        self._causes, self._instruments = causes, causes.observer.instruments
        self._last, self._steps = np.zeros((2, self._instruments.gauged))
        """Each gauge's reading, and for how many steps it has been that."""

    def screen(self, snapshot: Snapshot, incidents: Incidents) -> Snapshot:
        """Return the snapshot without the frozen gauges, and end the faults of those that move."""
        values = snapshot.values[: len(self._last)]
        moved = np.abs(values - self._last) > 1e-9 * np.abs(values)
        self._steps = np.where(moved, 0, self._steps) + snapshot.count * (values == values)
        self._last = np.where(moved, values, self._last)
        for incident in (each for each in incidents.open if each.is_frozen):
            if moved[row := self._causes.element[incident.cause]]:
                incident.size, incident.is_open, incident.is_frozen = 0.0, False, False
                continue
            snapshot = replace(
                snapshot,
                values=np.where(np.arange(len(snapshot.values)) == row, np.nan, snapshot.values),
                inflows=np.where(self._instruments.levels == row, np.nan, snapshot.inflows),
            )
        return snapshot

    def mark(self, incidents: Incidents, before: dict[int, float]) -> None:
        """Take the sizes that the incidents had before a sudden change was accepted."""
        causes = self._causes
        least = max(_STILL / causes.observer.step, _FEWEST_STEPS)
        for each in (each for each in incidents.all if causes.kind(each.cause) == "bias"):
            # A bias that shrinks is no sign: that of a pump's meter goes when the pump stops.
            has_grown = abs(each.size) > abs(before.get(each.key, 0.0)) and each.matters(causes)
            if has_grown and self._steps[causes.element[each.cause]] > least:
                each.is_frozen = True
                incidents.announce(each)
