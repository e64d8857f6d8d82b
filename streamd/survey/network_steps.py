"""What a record says about a network's clock and its switching, without solving any hydraulics."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from streamd.core.plain import Floats
from streamd.models.base import Frame
from streamd.models.network.hydraulics.gauges import observe, spans
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.hydraulics.rules import forced_status
from streamd.models.network.hydraulics.schedule import Schedule

Run = tuple[Frame, ...]
"""A step with readings, after the last such step before it."""
_MOST_RUNS = 1500
_RARE = 0.002
"""The share of a sensor's lowest and highest readings that may be spikes."""


@dataclass(frozen=True)
class SampledSteps:
    runs: Sequence[Run]
    """They are spread evenly over the record."""
    switchings: Sequence[Frame]
    """The steps on both sides of every change of a status."""

    @classmethod
    def of(cls, frames: Iterable[Frame], steps: int, plant: Plant) -> "SampledSteps":
        contacts = [g.sensor for g in plant.gauges if g.variable.quantity == "status"]
        # An odd stride does not keep landing on the same hour of the day.
        stride = (steps // _MOST_RUNS) | 1
        recent: deque[Frame] = deque(maxlen=2)
        runs: list[Run] = []
        switchings: list[Frame] = []
        before = None
        for count, frame in enumerate(each for each in frames if each.readings):
            recent.append(frame)
            if count % stride == 0:
                runs.append(tuple(recent))
            now = [frame.readings[name].value for name in contacts if name in frame.readings]
            if now != before and len(switchings) < _MOST_RUNS:
                switchings += recent
            before = now
        return cls(runs, switchings)

    def telling(self, count: int) -> list[Run]:
        """Return runs spread over the record, and some near a sensor's lowest or highest."""
        rare: dict[int, int] = {}
        for name in sorted({name for run in self.runs for name in run[-1].readings}):
            read = [k for k, run in enumerate(self.runs) if name in run[-1].readings]
            read.sort(key=lambda k: self.runs[k][-1].readings[name].value)
            for place in {read[(skipped := int(_RARE * len(read)))], read[-1 - skipped]}:
                rare[place] = rare.get(place, 0) + 1
        chosen = sorted(rare, key=lambda place: -rare[place])[: count // 2]
        stride = (len(self.runs) // (count - len(chosen))) | 1
        return [self.runs[k] for k in dict.fromkeys([*chosen, *range(0, len(self.runs), stride)])]

    def likeness(self, plant: Plant, schedule: Schedule) -> float | None:
        """Return how well the readings follow the file's demand on a clock, from 0 to 1.

        That is the highest correlation of a sensor with it, or None if nothing varies.
        """
        frames = [run[-1] for run in self.runs]
        nominal = (schedule.nominal(schedule.stretch(frame.time))[0] for frame in frames)
        demand = np.array([each[plant.junctions].sum() for each in nominal])
        found = []
        for gauge in plant.gauges:
            read = [k for k, frame in enumerate(frames) if gauge.sensor in frame.readings]
            values = np.array([frames[k].readings[gauge.sensor].value for k in read])
            if gauge.variable.quantity in ("flow", "pressure", "head", "demand") and len(read) > 3:
                found += _correlation(demand[read], values)
        return max(found, default=None)

    def obeys_controls(self, plant: Plant) -> bool:
        """Whether every link that the file switches is seen, and always where the file allows."""
        pumps = plant.pumps.keys() & plant.measured("flow")
        unseen, checked = set(plant.schedule.controls), False
        for frame in [*self.switchings, *(run[-1] for run in self.runs)]:
            observations = observe(plant.gauges, frame)
            moment = plant.schedule.stretch(frame.time)
            flows, heads = (
                spans(observations, "flow"),
                spans(observations, "level", "head", "pressure"),
            )
            statuses = {link: flows[link][0] > 0 for link in pumps & flows.keys()}
            statuses |= {link: span[0] > 0 for link, span in spans(observations, "status").items()}
            for link, is_open in statuses.items():
                options = plant.options(link, moment)
                if not (options.can_flow if is_open else options.closed):
                    return False
                if forced_status(plant, link, moment, heads) not in (None, is_open):
                    return False
            unseen, checked = unseen - statuses.keys(), checked or bool(statuses)
        return checked and not unseen


def _correlation(x: Floats, y: Floats) -> list[float]:
    """Return its size, if both vary. The readings are clipped, so that spikes count for little."""
    y = np.clip(y, *np.quantile(y, [0.02, 0.98]))
    return [float(abs(np.corrcoef(x, y)[0, 1]))] if np.ptp(x) and np.ptp(y) else []
