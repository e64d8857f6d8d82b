"""The fit of a `peers` model: one pass through a record, as the daemon would make it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamd.core.errors import some
from streamd.core.plain import Floats
from streamd.core.timebase import Micros, describe_duration
from streamd.models.base import ModelContext
from streamd.models.peers.gate import Gate
from streamd.models.peers.monitor import Monitor
from streamd.models.peers.settings import PeersSettings
from streamd.models.peers.shape import local_clock

_UNRELATED = 0.9
"""A sensor whose residual is still this share of its own spread has no peers to speak of."""


class Offset(NamedTuple):
    suspects: list[int]
    start: Micros
    end: Micros
    size: float


def run_through(
    monitor: Monitor,
    names: Sequence[str],
    context: ModelContext,
    times: Sequence[Micros],
    table: Floats,
) -> Iterator[Micros]:
    """Feed a row of `table` for each time, and yield the times at which something was learnt."""
    gate = Gate([context.sensor(name) for name in names])
    for time, row in zip(times, table, strict=True):
        if (readings := gate.admit(time, row.tolist())) is not None:
            monitor.begin(time, local_clock(time, context.timezone), readings)
            if monitor.end():
                yield time


class Pass:
    """What a pass through a record has learnt and found. `table` has a column for each name."""

    def __init__(
        self,
        settings: PeersSettings,
        context: ModelContext,
        names: Sequence[str],
        times: Sequence[Micros],
        table: Floats,
    ) -> None:
        self._step, self.names = settings.step, list(names)
        self.monitor = monitor = Monitor(len(names), settings)
        self.times: list[Micros] = []
        means, offsets = [], {}
        for time in run_through(monitor, names, context, times, table):
            measured, expected = monitor.latest
            heard = ~np.isnan(measured)
            counts = np.where(heard.any(axis=0), heard.sum(axis=0), np.nan)
            self.times.append(time)
            means.append(np.nansum([measured, expected * heard], axis=1) / counts)
            for each in monitor.incidents:
                offset = Offset(each.suspects, each.since, time, each.size)
                offsets[each.suspects[0], each.since] = offset
        self.measured, self.expected = np.reshape(means, (-1, 2, len(names))).transpose(1, 0, 2)
        """The mean of each block of steps, as read and as the other sensors implied it."""
        self.offsets = list(offsets.values())
        self.spread = np.nanstd(table, axis=0)
        conditional = monitor.regression.conditional(np.ones((1, len(names)), bool))
        self.residual = np.sqrt(conditional.variance[0])
        self._partial = np.abs(conditional.P[0]) * self.residual * self.residual[:, None]

    def closest(self, i: int) -> list[str]:
        """Return the peers that have the greatest partial correlation with a sensor."""
        row = self._partial[i]
        return [self.names[j] for j in np.argsort(-row)[:4] if j != i and row[j] > 0.1][:3]

    def warnings(self) -> Iterator[str]:
        names = self.names
        if (left := self.monitor.steps_to_learn()).any():
            wait = describe_duration(round(left.max()) * self._step)
            late = some([names[i] for i in np.flatnonzero(left)], 10)
            yield f"the record is short: {late} will be judged after up to {wait} more"
        if alone := [names[i] for i in np.flatnonzero(self.residual > _UNRELATED * self.spread)]:
            yield (
                f"neither the other sensors nor the time of day explain {some(alone, 10)}, so only "
                "large faults will show there"
            )
        if standing := [names[each.suspects[0]] for each in self.monitor.incidents]:
            yield (
                f"the record ends with an offset of {some(standing, 10)}, which the fit takes as "
                "normal; --until leaves it out"
            )
