"""What the `linear` and `field` kinds share: named sensors on the corrected filter."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence, Set
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np
from pydantic import Field

from streamd.alarms.finding import AlarmId, Finding
from streamd.config.model import SteppedSettings
from streamd.core.errors import KeyPath, Problem
from streamd.core.intervals import LARGEST
from streamd.core.persistent import Persistent
from streamd.core.plain import Floats, Mask
from streamd.estimators.kalman.filter import CorrectedFilter, Correction, FilterOutcome, Transition
from streamd.estimators.kalman.gate import RECOVERY_STEPS, Suspect
from streamd.estimators.kalman.innovations import InnovationTest
from streamd.models.base import ModelContext, Reading


class FilterSettings(SteppedSettings):
    correction: Correction = "noise"
    """How the filter answers a wrong model: more process noise, a wider covariance, or not."""
    gate: bool = True
    """Whether the filter sets aside a sensor that disagrees alone."""
    recover_after: int = Field(default=RECOVERY_STEPS, ge=1, le=100)
    """Steps in a row that must agree before a faulty sensor is taken back."""


def noise_problems(context: ModelContext, sensors: Mapping[KeyPath, str]) -> Iterator[Problem]:
    """Yield a problem for each measuring sensor that does not say how accurate it is."""
    for path, name in sensors.items():
        if not context.sensor(name).sigma_at(1.0):
            yield Problem(path, f"sensor '{name}' needs a sigma or an error above zero")


def usable(readings: Mapping[str, Reading]) -> dict[str, Reading]:
    return {name: each for name, each in readings.items() if abs(each.value) < LARGEST}


@dataclass(frozen=True, slots=True)
class FilterReport:
    correction: float
    excluded: tuple[str, ...]
    findings: tuple[tuple[str | None, Finding], ...]
    """Each with the sensor whose readings it comes from."""


class SensorFilter(Persistent):
    """Feeds readings to the filter, and words what it finds."""

    KEYS = "started sigmas filter accepted"
    OPTIONAL = ("accepted",)

    def __init__(
        self,
        context: ModelContext,
        settings: FilterSettings,
        sensors: Sequence[str],
        observation: Floats,
        redundancy: Mask,
        constants: int = 0,
        inputs: int = 0,
        is_calibrated: bool = False,
    ) -> None:
        """The offsets of sensors that a fit has calibrated are left to the caller."""
        self.started = False
        self._steady = [] if is_calibrated else [context.sensor(name) for name in sensors]
        self._is_counted = np.array([context.sensor(name).sigma is None for name in sensors], bool)
        self._model, self._settings, self._sensors = context.name, settings, tuple(sensors)
        self._units = [context.sensor(name).unit for name in sensors]
        self._sigmas = np.array([context.sensor(name).sigma_at(1.0) for name in sensors])
        self._accepted = np.zeros(len(sensors))
        """The biases that operators have accepted, which are taken off the readings."""
        self._blank = partial(
            CorrectedFilter,
            observation,
            settings.correction,
            redundancy,
            constants,
            settings.recover_after,
            inputs,
        )
        self._filter = self._blank()

    @property
    def mean(self) -> Floats:
        return self._filter.mean

    @property
    def covariance(self) -> Floats:
        return self._filter.covariance

    def variances(self, rows: Floats) -> Floats:
        """Return the variance of each of `rows` times the state, with the sensors' offsets."""
        steady = (rows @ self._filter.steady) ** 2
        # Without a `sigma`, the newest reading's error is already counted as noise.
        steady[:, : len(self._sensors)] -= (rows @ self._filter.gain * self._is_counted) ** 2
        own = np.maximum((rows @ self.covariance * rows).sum(axis=1), 0.0)
        return np.asarray(own + np.maximum(steady, 0.0).sum(axis=1))

    def constants_variances(self, rows: Floats, direct: Floats, largest: Floats) -> Floats:
        return self._filter.constants_variances(rows, direct, largest)

    def start(self, mean: Floats, covariance: Floats) -> None:
        self._filter = self._blank()
        self._filter.start(mean, covariance)
        self.started = True

    def end_alarm(self, alarm: AlarmId, *, accept: bool) -> None:
        kind, subject = alarm
        if kind == "sensor_fault" and subject in self._sensors:
            offset = self._filter.release(i := self._sensors.index(subject))
            self._accepted[i] += offset * self._sigmas[i] if accept else 0.0
        elif kind == "divergence" and not accept:
            self._filter.test = InnovationTest(len(self._sensors))

    def step(
        self,
        transition: Transition | None,
        readings: Mapping[str, Reading],
        exempt: Collection[str] = (),
        under_work: Set[str] = frozenset(),
    ) -> FilterReport:
        """Take one step, in which the `exempt` sensors cannot be set aside.

        Sensors that are under work are left out. If all are, the filter follows them unjudged.
        If the numbers overflow, as an unstable model's do unobserved, `started` becomes false.
        """
        values, steady = np.full(len(self._sensors), np.nan), np.zeros(len(self._sensors))
        if is_all_work := bool(under_work) and under_work >= set(self._sensors):
            exempt, under_work = self._sensors, frozenset()
        for i, name in enumerate(self._sensors):
            if (reading := readings.get(name)) and name not in under_work:
                values[i] = reading.value - self._accepted[i]
                self._sigmas[i] = reading.sigma or self._sigmas[i]
                if self._steady:
                    steady[i] = reading.steady(self._steady[i])
        gated = np.array([self._settings.gate and s not in exempt for s in self._sensors], bool)
        try:
            pause = self._filter.not_learning() if is_all_work else nullcontext()
            with np.errstate(all="ignore"), pause:
                outcome = self._filter.step(transition, values, self._sigmas, gated, steady)
                size = np.abs(self.mean).sum() + np.sqrt(np.abs(self.covariance.trace()))
        except np.linalg.LinAlgError:
            size = math.nan
        if not size < LARGEST**2:
            self.started = False
            message = f"the estimate of {self._model} grew without limit, and starts afresh"
            return FilterReport(
                1.0, (), ((None, Finding("divergence", self._model, message, proven=False)),)
            )
        excluded = tuple(self._sensors[suspect.sensor] for suspect in outcome.suspects)
        return FilterReport(outcome.correction, excluded, tuple(self._findings(outcome, values)))

    def _findings(self, outcome: FilterOutcome, values: Floats) -> Iterator[tuple[str, Finding]]:
        for suspect in outcome.suspects:
            if suspect.faulty:
                yield (
                    self._sensors[suspect.sensor],
                    self._fault(suspect, (values + self._accepted)[suspect.sensor]),
                )
        if self._filter.test.diverging:
            worst = self._sensors[int(np.abs(self._filter.test.bias).argmax())]
            remedy = (
                "with correction: none the estimate does not follow them"
                if self._settings.correction == "none"
                else "the filter is following the readings"
            )
            message = f"the readings keep departing from the model, most of all {worst}; {remedy}"
            yield worst, Finding("divergence", self._model, message, proven=False)

    def _fault(self, suspect: Suspect, value: float) -> Finding:
        name, unit = self._sensors[suspect.sensor], self._units[suspect.sensor]
        if math.isnan(value):
            message = f"{name} was set aside, and has sent nothing since"
        else:
            sigma, suffix = self._sigmas[suspect.sensor], f" {unit}" if unit else ""
            message = (
                f"{name} reads {value:.6g}{suffix}; without it the filter expects "
                f"{value - suspect.offset * sigma:.6g} ± {2 * suspect.spread * sigma:.2g}{suffix}"
            )
        return Finding("sensor_fault", name, message, (name,), proven=False)
