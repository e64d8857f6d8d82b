"""All that a fit has learnt about a network, as arrays in the order of its observer."""

from collections.abc import Sequence
from dataclasses import dataclass

from streamd.core.plain import Floats, Mask, Plain
from streamd.models.network.filter.hourly import HourlyNoise
from streamd.models.network.filter.observer import Noise, Observer, Parameters
from streamd.models.network.filter.priors import Errors
from streamd.models.network.leaks.causes import Causes
from streamd.models.network.leaks.incidents import Incident
from streamd.models.network.leaks.monitor import Monitor
from streamd.models.network.leaks.residuals import Residuals


@dataclass(frozen=True)
class Misfit:
    """What the fitted network still gets wrong."""

    spread: Plain
    """This is a saved `Spread`."""
    residuals: Residuals
    standing: Sequence[Incident]
    """These faults were there at the end of the history."""


@dataclass(frozen=True)
class Calibration:
    parameters: Parameters
    errors: Errors
    hourly_noise: HourlyNoise
    step_noise: Noise
    covariance: Floats
    """An hour's residuals have this, by the filter's own noise."""
    usual: Floats
    """This is the usual size of each row's readings."""
    followed: tuple[int, ...]
    """These links kept to their level controls."""
    is_watched: Mask
    """The fit explains the zones of these nodes."""
    misfit: Misfit | None = None

    def causes(self, observer: Observer, sites: Sequence[int]) -> Causes:
        """The observer must have this calibration's parameters."""
        return Causes(observer, sites, self.hourly_noise, self.usual, self.is_watched)

    def monitor(self, observer: Observer, sites: Sequence[int], threshold: float = 1.0) -> Monitor:
        causes = self.causes(observer, sites)
        monitor = Monitor(
            causes, self.errors, self.covariance, self.usual, self.followed, threshold
        )
        if self.misfit:
            monitor.spread.restore(self.misfit.spread)
            monitor.tracker.residuals = Residuals.restore(self.misfit.residuals.save())
            monitor.tracker.incidents = [
                Incident.restore(each.save()) for each in self.misfit.standing
            ]
        return monitor
