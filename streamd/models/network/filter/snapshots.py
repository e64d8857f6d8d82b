"""Means of the readings over runs of steps in which nothing switched."""

import math
from dataclasses import dataclass

import numpy as np

from streamd.core.persistent import Persistent
from streamd.core.plain import Floats
from streamd.core.timebase import SECOND, Micros
from streamd.models.network.filter.instruments import Instruments
from streamd.models.network.filter.switches import Switches
from streamd.models.network.hydraulics.plant import Plant

AT_LIMIT = 0.04
"""Metres from its limit within which a tank may be full or empty."""


@dataclass(frozen=True)
class Snapshot:
    time: Micros
    """A snapshot has the time of its first step."""
    count: int
    values: Floats
    """Each gauge has its mean, or NaN."""
    inflows: Floats
    """Each gauged tank has the inflow that the change of its level implies, or NaN."""
    samples: Floats
    """Each row counts its readings, or the steps between its two levels."""
    scatter: Floats | float = 0.0
    """Each row's readings have this variance among themselves."""


class Averager(Persistent):
    """Ends a snapshot with each `period`, and where a link switches or a tank fills."""

    KEYS = "time last count totals samples key levels squares"
    OPTIONAL = ("squares",)

    def __init__(
        self,
        plant: Plant,
        instruments: Instruments,
        switches: Switches,
        step: Micros,
        period: Micros,
    ) -> None:
        self._instruments, self._switches, self._step = instruments, switches, step
        self._period = max(period, step)
        limits = plant.tank_limits[:, np.searchsorted(plant.tanks, instruments.tanks)]
        self._limits = (limits + np.array([[AT_LIMIT], [-AT_LIMIT]])).T.tolist()
        self._time = self._last = self._count = 0
        self._totals, self._samples, self._squares = np.zeros((3, len(instruments.gauges)))
        self._key: list[bool | None] = [None] * (len(switches.movable) + len(instruments.tanks))
        self._levels = np.full((4, len(instruments.tanks)), np.nan)
        """The first level of each tank and its time in steps, and then the last."""

    def ends_period(self, time: Micros) -> bool:
        return time % self._period + self._step >= self._period

    def add(self, time: Micros, values: Floats) -> list[Snapshot]:
        levels = values[self._instruments.levels]
        pairs = zip(levels.tolist(), self._limits, strict=True)
        shown = self._switches.shown(values)
        shown += [
            None if math.isnan(level) else not low < level < high for level, (low, high) in pairs
        ]
        key = [old if new is None else new for new, old in zip(shown, self._key, strict=True)]
        closed = []
        if key != self._key or time != self._last + self._step:
            closed += self._close()
            self._levels[:] = np.nan
        if not self._count:
            self._time = time
        seen = ~np.isnan(values)
        self._totals += (read := np.where(seen, values, 0.0))
        self._squares += read**2
        self._samples += seen
        self._key, self._last, self._count = key, time, self._count + 1
        for tank, level in enumerate(levels.tolist()):
            if not math.isnan(level):
                self._levels[2:, tank] = level, time // self._step
                if np.isnan(self._levels[0, tank]):
                    self._levels[:2, tank] = self._levels[2:, tank]
        return closed + self._close() if self.ends_period(time) else closed

    def drop_before(self, time: Micros) -> bool:
        """Drop the open snapshot if its period began before a time, and return whether it did."""
        if is_spoilt := self._last - self._last % self._period <= time:
            self._close()
            self._levels[:] = np.nan
        return is_spoilt

    def _close(self) -> list[Snapshot]:
        count, totals, samples, squares = self._count, self._totals, self._samples, self._squares
        self._count, (self._totals, self._samples, self._squares) = 0, np.zeros((3, len(totals)))
        first, since, last, until = self._levels.copy()
        self._levels[:2] = last, until
        if not samples.any():
            return []
        instruments = self._instruments
        middles = zip(instruments.tanks, (first + last) / 2, strict=True)
        area = np.array([instruments.area(tank, head) for tank, head in middles])
        # A change over much more than this snapshot says little about its inflow.
        steps = np.where((until > since) & (until - since <= 2 * count), until - since, np.nan)
        inflows = area * (last - first) / (steps * self._step / SECOND)
        values = totals / np.where(samples > 0, samples, np.nan)
        rows = np.concatenate([samples[: instruments.gauged], np.where(steps > 0, steps, 0.0)])
        scatter = np.fmax((squares - totals * values) / np.maximum(samples - 1, 1), 0.0)
        scatter = np.concatenate([scatter[: instruments.gauged], np.zeros(len(inflows))])
        return [Snapshot(self._time, count, values, inflows, rows, scatter)]
