"""One step's reconciled values and stand-ins. The regressions behind them change once a block."""

import math
from collections.abc import Mapping

import numpy as np

from streamd.config.sensor import SensorSettings
from streamd.core.plain import Floats, Mask
from streamd.models.base import Estimate
from streamd.models.peers.monitor import Monitor
from streamd.models.peers.regression import reconciliation
from streamd.models.peers.settings import FEWEST_STEPS


class Reconciler:
    """Valid for one revision of the monitor, and one set of sensors that are believed."""

    def __init__(
        self, monitor: Monitor, sensors: Mapping[str, SensorSettings], given: Mask
    ) -> None:
        self._regression = regression = monitor.regression
        self._sensors, self._given = sensors, given
        self._conditional = _, S, P, spread = regression.conditional(given[None])
        levels = zip(sensors.values(), regression.mean.tolist(), strict=True)
        stated = np.array([sensor.sigma_at(level) or math.nan for sensor, level in levels])
        self._weights, self._variance = reconciliation(self._conditional, stated**2)
        # With no outlier, a residual and an estimate are each linear in the deviations d.
        residuals = P[0] * spread.T
        self._excess = residuals / regression.limits(spread).T
        self._gain = np.diag(given) - (1 - self._weights)[:, None] * residuals
        if not given.all():
            self._gain = np.where(given[:, None], self._gain, S @ P[0])
            self._variance = self._variance + monitor.wander() * ~given
        # A sensor's level is learnt from its own readings, so its offset stays whole in its value.
        # Without a `sigma`, the reading's own share of that error is already counted as noise.
        means = zip(sensors.values(), regression.mean.tolist(), strict=True)
        steady = np.array([sensor.steady_at(level) for sensor, level in means])
        counted = np.array([sensor.sigma is None for sensor in sensors.values()]) * self._weights
        self._total = np.maximum(self._variance + steady**2 * (1 - counted**2), steady**2)
        self._sigmas = np.sqrt(self._total).tolist()
        self._ready = ((regression.seen >= FEWEST_STEPS) & (monitor.placed > 0)).tolist()

    def estimates(
        self, shape: Floats, readings: Floats, measured: list[float]
    ) -> tuple[dict[str, Estimate], bool]:
        """Return the estimates, and whether some reading is an outlier."""
        centre = self._regression.mean + shape
        d = np.where(self._given, readings - centre, 0.0)
        values, sigmas, has_outlier = centre + self._gain @ d, self._sigmas, False
        if np.abs(self._excess @ d).max() > 1:
            fit = self._regression.fit((readings - shape)[None], self._conditional)
            w = self._weights
            values = shape + w * fit.filled[0] + (1 - w) * fit.expected[0]
            # An outlier may be a real event at that sensor, and sigma allows for that.
            pulled = np.where(self._given, readings - shape - fit.filled[0], 0.0) ** 2
            sigmas = np.sqrt(self._total + pulled).tolist()
            has_outlier = bool((pulled > self._variance)[self._ready].any())
        estimates = {}
        rows = zip(
            self._sensors.items(), values.tolist(), sigmas, measured, self._ready, strict=True
        )
        for (name, sensor), x, sigma, y, ready in rows:
            if math.isnan(y):
                if ready:
                    estimates[name] = Estimate(x, sigma=sigma, unit=sensor.unit)
            elif ready:
                estimates[name] = Estimate(x, None, None, sigma, y, y - x, sensor.unit)
            else:
                noise = math.hypot(sensor.sigma or 0.0, sensor.steady_at(y)) or None
                estimates[name] = Estimate(y, sigma=noise, measured=y, unit=sensor.unit)
        return estimates, has_outlier
