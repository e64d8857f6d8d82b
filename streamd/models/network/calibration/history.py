"""A record cut down to what a fit needs: hourly snapshots, and a sample of single steps."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from streamd.core.plain import Floats
from streamd.core.timebase import ALWAYS, DAY, HOUR, MINUTE, Micros
from streamd.estimators.robust import column_medians
from streamd.models.base import Frame
from streamd.models.network.filter.observer import Observer
from streamd.models.network.filter.snapshots import Averager, Snapshot

_REFILL = 20 * MINUTE
"""A dry zone teaches nothing, nor does it for this long after, as its mains refill."""
_STEPS = 200
"""Between this many single steps and twice as many are kept."""


@dataclass(frozen=True)
class SampledHistory:
    hours: list[Snapshot]
    steps: list[Snapshot]
    stated: Floats
    """Each gauge's variance by its settings."""
    spread: Floats
    """The variance of each gauge's readings within an hour."""
    dry: int = 0
    """So many steps were left out, as a district had no water."""

    @property
    def end(self) -> Micros:
        return self.hours[-1].time

    def days(self, step: Micros) -> float:
        """Return how many days of readings it holds, with the hours that had no supply."""
        return (self.dry + sum(snapshot.count for snapshot in self.hours)) * step / DAY


def collect(observer: Observer, frames: Iterable[Frame]) -> SampledHistory:
    instruments = observer.instruments
    hourly, single = (
        Averager(observer.plant, instruments, observer.switches, observer.step, period)
        for period in (HOUR, 0)
    )
    hours: list[Snapshot] = []
    kept: list[tuple[float, Snapshot, Floats, Floats]] = []
    rng, share, earlier = np.random.default_rng(0), 1.0, None
    wet_from, dry = ALWAYS.start, 0
    for frame in frames:
        values = instruments.values(frame)
        if instruments.dry(values).any():
            wet_from = frame.time + _REFILL
        if frame.time < wet_from:
            dry += 1
            continue
        values = instruments.without_nil(values)
        hours += hourly.add(frame.time, values)
        if (lot := rng.random()) < share and earlier is not None and frame.readings:
            single.add(*earlier)
            step = single.add(frame.time, values)[-1]
            stated = np.where(np.isnan(values), np.nan, instruments.stated(frame))
            kept.append((lot, step, stated, np.abs(values - earlier[1])))
            if len(kept) == 2 * _STEPS:
                share /= 2
                kept = [each for each in kept if each[0] < share]
        earlier = frame.time, values
    stated, jumps = (
        column_medians(np.reshape([each[k] for each in kept], (-1, len(instruments.gauges))))
        for k in (2, 3)
    )
    # The median of the difference of two normal readings is 0.95 of their standard deviation.
    return SampledHistory(hours, [each[1] for each in kept], stated, 1.5 * jumps**2, dry)
