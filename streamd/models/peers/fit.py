"""The fit of `peers` models: a pass through a record as the daemon makes it, and daily limits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamd.core.errors import some
from streamd.core.plain import Floats, Indices, Mask
from streamd.core.timebase import Micros, describe_duration
from streamd.models.base import ModelContext
from streamd.models.peers.daily import DailyTest
from streamd.models.peers.gate import Gate
from streamd.models.peers.group import Group
from streamd.models.peers.limits import FEWEST_DAYS, fit_limits, has_enough
from streamd.models.peers.monitor import Monitor
from streamd.models.peers.rows import as_rows, row_length, rows_in_day
from streamd.models.peers.settings import PeersSettings
from streamd.models.peers.shape import local_clock

_UNRELATED = 0.9
"""A sensor whose residual is still this share of its own spread has no peers to speak of."""
_CLOSE = 0.25
"""The residual's standard deviation, as a share of the sensor's own."""
_STEADY = 0.6
"""The residual's wander over some 20 steps, as a share of that. White noise has 0.2."""


class Offset(NamedTuple):
    suspects: list[int]
    start: Micros
    end: Micros
    size: float


@dataclass(frozen=True)
class Record:
    """Readings with a column for each name, and a row for each of some rising times."""

    names: Sequence[str]
    times: Indices
    table: Floats


class Pass:
    """What a pass through a record has learnt and found."""

    def __init__(
        self,
        settings: PeersSettings,
        context: ModelContext,
        record: Record,
        links: Mask | None = None,
    ) -> None:
        """`links` says which sensors may explain which, so that one pass can fit several groups."""
        self._settings, self._context, self.names = settings, context, list(record.names)
        self.monitor = monitor = Monitor(len(self.names), settings)
        monitor.links = monitor.links if links is None else links
        monitor.inputs = np.array([name in settings.inputs for name in self.names])
        monitor.judged = ~monitor.inputs
        self.times: list[Micros] = []
        self.admitted = Record(self.names, record.times, np.full(record.table.shape, np.nan))
        """The record without the readings that break a sensor's own limits."""
        gate, blocks, offsets = Gate([context.sensor(name) for name in self.names]), [], {}
        for place, time in enumerate(record.times.tolist()):
            if (readings := gate.admit(time, record.table[place].tolist())) is None:
                continue
            self.admitted.table[place] = readings
            monitor.begin(time, local_clock(time, context.timezone), readings)
            if monitor.end():
                self.times.append(time)
                blocks.append(monitor.latest)
                for each in monitor.incidents:
                    offset = Offset(each.suspects, each.since, time, each.size)
                    offsets[each.suspects[0], each.since] = offset
        self._blocks, self.offsets = blocks, list(offsets.values())
        conditional = monitor.regression.conditional(np.ones((1, len(self.names)), bool))
        self._C, self.residual = conditional.S, np.sqrt(conditional.variance[0])
        self._partial = np.abs(conditional.P[0]) * self.residual * self.residual[:, None]

    def block_means(self) -> tuple[Floats, Floats]:
        """Return the mean of each block of steps, as read and as the other sensors implied it."""
        if not self._blocks:
            return np.zeros((0, len(self.names))), np.zeros((0, len(self.names)))
        measured, expected = np.array(self._blocks).swapaxes(0, 1)
        heard = ~np.isnan(measured)
        counts = np.where(heard.any(axis=1), heard.sum(axis=1), np.nan)
        return np.nansum(measured, axis=1) / counts, (expected * heard).sum(axis=1) / counts

    def followed(self) -> Mask:
        """Return the sensors that their peers follow closely enough for the fine test.

        A sensor that is only loosely tied to other quantities, and wanders by itself, would fail
        it at every real change. So the others must explain nearly all of its movement, or leave
        little but noise, or measure in the same unit.
        """
        monitor, residual = self.monitor, self.residual**2
        units = [self._context.sensor(name).unit for name in self.names]
        slow = 1 / np.linalg.inv(monitor.horizons.covariance(1, self._C)).diagonal()
        close = residual <= _CLOSE**2 * self._C.diagonal()
        steady = slow * monitor.horizons.lasting[1] <= _STEADY**2 * residual
        same = np.array([[bool(a) and a == b for b in units] for a in units]) & monitor.links
        return np.asarray((close | steady | (same.sum(axis=1) > 1)) & ~monitor.inputs)

    def group(self, columns: list[int], fine: Mask, history: Record) -> Group:
        """Return the fit of some sensors, of which the `fine` ones get the fine test.

        `history` has the same columns as the pass, and may be longer and coarser.
        """
        settings, names = self._settings, [self.names[k] for k in columns]
        table = history.table.copy()
        for suspects, start, end, _ in self.offsets:
            # An offset that still stands is taken as normal, and a loose sensor's may be so.
            if fine[suspects[0]] and end != self.times[-1]:
                table[(history.times >= start) & (history.times <= end), suspects[0]] = np.nan
        day = rows_in_day(settings.step)
        rows = as_rows(history.times, table[:, columns], row_length(settings.step))
        enough, inputs = has_enough(rows, day), self.monitor.inputs[columns]
        monitor = self.monitor.copy_of(np.array(columns, np.int64))
        monitor.inputs, monitor.judged = inputs, fine[columns]
        if enough.sum() < 2 or not (enough & ~inputs).any():
            return Group(names, monitor)
        rows, inputs = rows[:, enough], inputs[enough]
        steps = self.admitted.table[:, columns][:, enough]
        daily = DailyTest(fit_limits(rows, day, inputs, steps), inputs, settings)
        daily.recent.begin_with(rows, int(history.times[-1]))
        return Group(names, monitor, daily, [names[k] for k in np.flatnonzero(enough)])

    def closest(self, i: int) -> list[str]:
        """Return the peers that have the greatest partial correlation with a sensor."""
        row = self._partial[i]
        return [self.names[j] for j in np.argsort(-row)[:4] if j != i and row[j] > 0.1][:3]

    def warnings(self, group: Group, spread: Floats) -> Iterator[str]:
        """`group` has all the sensors, and `spread` their standard deviations."""
        names = self.names
        if (left := group.monitor.steps_to_learn()).any():
            wait = describe_duration(round(left.max()) * self._settings.step)
            late = some([names[i] for i in np.flatnonzero(left)], 10)
            yield f"the record is short: the fine test of {late} starts after up to {wait} more"
        if group.daily is None and len(names) > 1:
            yield f"there is no daily test, as that takes a record of {FEWEST_DAYS} days or more"
        is_alone = (self.residual > _UNRELATED * spread) & ~self.monitor.inputs
        if alone := [names[i] for i in np.flatnonzero(is_alone)]:
            yield (
                f"neither the other sensors nor the time of day explain {some(alone, 10)}, so only "
                "large faults will show there"
            )
        if standing := [names[each.suspects[0]] for each in self.monitor.incidents]:
            yield (
                f"the record ends with an offset of {some(standing, 10)}, which the fit takes as "
                "normal; --until leaves it out"
            )
