"""A group of sensors with its two tests, which together are what a fitted file holds."""

from dataclasses import dataclass, field

from streamd.core.timebase import DAY, DAY_SECONDS
from streamd.models.base import Sensitivity
from streamd.models.peers.daily import DailyTest
from streamd.models.peers.monitor import Monitor


@dataclass
class Group:
    names: list[str]
    monitor: Monitor
    """It has a column for each name. It gives the estimates, and makes the fine test."""
    daily: DailyTest | None = None
    daily_names: list[str] = field(default_factory=list)
    """These are the daily test's columns."""

    def sensitivities(self, step: float) -> dict[str, Sensitivity]:
        """Return what the better of the tests sees of each sensor that either judges."""
        monitor, found = self.monitor, {}
        steps, drifts = monitor.least_faults()
        for i, name in enumerate(self.names):
            if monitor.judged[i]:
                found[name] = Sensitivity(float(steps[i]), float(drifts[i]) * DAY_SECONDS / step)
        if self.daily is not None:
            steps, drifts = self.daily.least_faults()
            drifts = drifts * DAY / self.daily.recent.length
            for name, size, drift in zip(self.daily_names, steps, drifts, strict=True):
                if name in self.names:
                    fine = found.get(name, Sensitivity())
                    found[name] = Sensitivity(min(fine.step, size), min(fine.drift, drift))
        inputs = (name for name, marked in zip(self.names, monitor.inputs, strict=True) if marked)
        return found | dict.fromkeys(inputs, Sensitivity(is_input=True))
