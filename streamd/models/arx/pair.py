"""The two sensors of a model, and how their frames become a record."""

import math
from collections.abc import Iterable

import numpy as np

from streamd.core.intervals import LARGEST
from streamd.core.plain import Floats
from streamd.core.timebase import Micros, to_datetime
from streamd.estimators.reconcile.baseline import basis
from streamd.estimators.reconcile.equation import INPUT, PairRecord
from streamd.estimators.robust import sampled_median
from streamd.models.arx.settings import ArxSettings
from streamd.models.base import Frame, ModelContext

_RANGE_SIGMAS = 5.0


class Pair:
    def __init__(self, settings: ArxSettings, context: ModelContext) -> None:
        self.names = (settings.input, settings.output)
        sensors = [context.sensor(name) for name in self.names]
        self.units = tuple(sensor.unit for sensor in sensors)
        self.limits = np.array([sensor.range or (-math.inf, math.inf) for sensor in sensors])
        self._settings = settings
        self._timezone = context.timezone

    def read(self, frame: Frame) -> tuple[Floats, Floats]:
        """Return both readings and their variances: NaN for one that is missing or impossible."""
        values, variances = np.full((2, 2), np.nan)
        for signal, name in enumerate(self.names):
            if (reading := frame.readings.get(name)) is None:
                continue
            low, high = self.limits[signal]
            margin = _RANGE_SIGMAS * reading.sigma
            if low - margin <= reading.value <= high + margin and abs(reading.value) < LARGEST:
                values[signal], variances[signal] = reading.value, reading.sigma**2
        return values, variances

    def day_fractions(self, times: Iterable[Micros]) -> Floats:
        """Return how far through the local day each time is, where the baseline needs that."""
        if self._settings.baseline != "daily":
            return np.array([0.0 for _ in times])
        local = (to_datetime(time).astimezone(self._timezone) for time in times)
        return np.array([t.hour * 3600 + t.minute * 60 + t.second for t in local]) / 86400

    def basis(self, day_fractions: Floats) -> Floats:
        return basis(self._settings.baseline, self._settings.waves, day_fractions)

    def record(self, frames: list[Frame]) -> PairRecord:
        """Return the record of frames that follow one another."""
        values, variances = np.array([self.read(frame) for frame in frames]).transpose(1, 2, 0)
        functions = self.basis(self.day_fractions(frame.time for frame in frames))
        return PairRecord.of(values.copy(), positive(variances, values), functions)

    def amount(self, signal: int, value: float) -> str:
        number = f"{value:.4g}" if abs(value) < 1e4 else f"{value:.0f}"
        return f"{number} {self.units[signal]}" if self.units[signal] else number


def positive(variances: Floats, readings: Floats) -> Floats:
    """Return variances with no gap and no zero.

    A relative error gives a reading of zero no variance, and a status sensor never has any.
    """
    if (variances > 0).all():
        return variances
    mended = variances.copy()
    for signal, row in enumerate(mended):
        stated = row > 0
        if stated.any():
            usual = sampled_median(row[stated])
            row[np.isnan(row)] = usual
            np.maximum(row, 1e-4 * usual, out=row)
        else:
            size = np.fmax.reduce(np.abs(readings[signal]), initial=0.0) or 1.0
            row[:] = (size * (1e-4 if signal == INPUT else 1e-3)) ** 2
    return mended
