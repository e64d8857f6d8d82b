"""Gauges that are dead: one that rests at nil, or one that has frozen while it should have moved.

Neither has a steady bias, so it is left out, and its alarm stands until it reads again.
"""

from dataclasses import replace

import numpy as np

from streamd.core.persistent import Persistent
from streamd.core.plain import Floats, Mask
from streamd.core.timebase import HOUR, Micros
from streamd.models.network.filter.observer import Observer
from streamd.models.network.filter.snapshots import Snapshot

_STILL = 4
"""A reading must stay the same for more than so many hours, and steps, to be called dead."""


class DeadGauges(Persistent):
    KEYS = "last steps since frozen"

    def __init__(self, observer: Observer, usual: Floats) -> None:
        self._instruments, self._least = observer.instruments, _STILL * max(HOUR / observer.step, 1)
        count = self._instruments.gauged
        self._last, self._steps, self.since = np.zeros((3, count))
        """Each gauge has its reading, and for how many steps and since when it has been that."""
        self.frozen: Mask = np.zeros(count, bool)
        meters, statuses = self._instruments.of("flow"), self._instruments.of("status")
        pairs = [(meters[link], statuses[link]) for link in meters.keys() & statuses.keys()]
        self._switched = np.array(pairs, int).reshape(-1, 2).T
        """These meters are on links that have these statuses."""
        usual = np.resize(usual, len(self._instruments.gauges))
        self._is_pressed = ~self._instruments.at_nil(usual, 4)[:count]

    @property
    def is_still(self) -> Mask:
        return self._steps > self._least

    @property
    def dead(self) -> Mask:
        return np.asarray(self.frozen | (np.isinf(self._last) & self.is_still & self._is_pressed))

    @property
    def dropped(self) -> set[str]:
        """These pressure gauges read nil for the first step, as loggers do now and then."""
        rows = np.flatnonzero(np.isinf(self._last) & (self._steps == 1) & self._is_pressed)
        return set(map(self._instruments.sensor_of, rows.tolist()))

    def take(self, time: Micros, values: Floats) -> None:
        """Take a step's readings. A gauge in a zone that is dry is not at fault."""
        instruments, count = self._instruments, len(self._last)
        at_nil = instruments.at_nil(values)[:count]
        is_dry = at_nil.any() and instruments.dry(values).any()
        read = np.where(at_nil, np.nan if is_dry else np.inf, values[:count])
        moved = (read != self._last) & ~np.isnan(read)
        self._steps = np.where(moved, 0, self._steps) + ~np.isnan(read)
        # The meter of a link that is shut has no reason to move.
        meters, statuses = self._switched
        self._steps[meters[(values[statuses] == 0) & instruments.at_rest(values)[meters]]] = 0
        self._last = np.where(moved, read, self._last)
        self.since = np.where(moved, time, self.since)
        self.frozen = self.frozen & ~moved

    def revive(self, gauges: list[int]) -> None:
        """Give some gauges their full time again."""
        is_mended = np.isin(np.arange(len(self._last)), gauges)
        self._steps, self.frozen = np.where(is_mended, 0, self._steps), self.frozen & ~is_mended

    def without_frozen(self, snapshot: Snapshot) -> Snapshot:
        if not self.frozen.any():
            return snapshot
        values = snapshot.values.copy()
        values[np.flatnonzero(self.frozen)] = np.nan
        inflows = np.where(self.frozen[self._instruments.levels], np.nan, snapshot.inflows)
        return replace(snapshot, values=values, inflows=inflows)
