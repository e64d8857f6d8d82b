"""The statistical half of an `equations` model: named sensors in, estimates and findings out."""

import math
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from streamd.alarms.finding import AlarmId, Finding
from streamd.core.intervals import LARGEST
from streamd.core.persistent import Persistent
from streamd.core.plain import Floats, Plain
from streamd.core.text import rounded
from streamd.estimators.balances.filter import BalanceFilter, BalanceOutcome, Layout, Readings
from streamd.estimators.balances.observability import classify
from streamd.models.base import Estimate, Frame, ModelContext, Quality, StepResult
from streamd.models.equations.plant import Plant
from streamd.models.equations.settings import EquationsSettings

_HELD_SIGMAS = 3.0
"""A reading that is held repeats its error, which is no bias below this."""
_SCATTERS, _SCATTER_ENDS = 4.0, 2.5
"""Variances, as multiples of the stated one, at which the alarm comes and goes."""
_NARROWED = 0.1
"""An estimate that rests in part on ranges counts once its sigma is this share of its own."""


class Reconciliation(Persistent):
    KEYS = "filter scatters accepted"
    OPTIONAL = ("accepted",)

    def __init__(self, plant: Plant, settings: EquationsSettings, context: ModelContext) -> None:
        self._name, self._settings, self._step = context.name, settings, settings.step
        self._relations, self._units = plant.relations(), plant.units
        self._published, self._switches = plant.published, plant.switches
        self._measured = [
            (name, sensor)
            for name, sensor in plant.measured
            if context.sensor(sensor).has_noise or sensor in plant.switches
        ]
        self._sensors = [sensor for _, sensor in self._measured]
        self._facts = [context.sensor(sensor) for sensor in self._sensors]
        self._is_counted = np.array([each.sigma is None for each in self._facts], dtype=bool)
        errors = [each.error for each in self._facts]
        self._offsets = [(error.low + error.high) / 2 if error else 0.0 for error in errors]
        self._carried = [*settings.dynamics, *settings.parameters]
        following = [*(f"next/{name}" for name in settings.dynamics), *settings.parameters]
        measured, carried, handed = (
            np.array([self._relations.columns[name] for name in names], dtype=np.int64)
            for names in ([name for name, _ in self._measured], self._carried, following)
        )
        drift = np.array([each.drift * settings.step for each in settings.parameters.values()])
        self._layout = Layout(measured, carried, handed, drift)
        self._filter = BalanceFilter(
            self._relations,
            self._layout,
            corrects=settings.correction == "noise",
            least_shift=settings.min_bias if settings.gross_errors else None,
        )
        self._scatters = False
        self._accepted = np.zeros(len(self._sensors))
        """The biases that operators have accepted, which are taken off the readings."""

    def end_alarm(self, alarm: AlarmId, *, accept: bool) -> None:
        """An imbalance or a divergence cannot be made a part of the equations."""
        (kind, subject), named = alarm, self._filter.named
        if kind == "sensor_fault":
            ended = named.aside & np.array([name == subject for name in self._sensors], bool)
            self._accepted += np.where(ended & accept, named.bias, 0.0)
            named.aside = named.aside & ~ended
        elif not accept:
            self._filter.forget_evidence()
            self._scatters = False

    @property
    def blamed(self) -> frozenset[str]:
        """The sensors that a standing alarm names."""
        causes = [*np.flatnonzero(self._filter.named.aside), *self._filter.suspects]
        return frozenset(self._sensors[k] for k in causes if k < len(self._sensors))

    @np.errstate(all="ignore")
    def advance(
        self, frame: Frame, withheld: Collection[str], bounds: Mapping[str, Estimate]
    ) -> BalanceOutcome | None:
        """Reconcile a step without the `withheld` sensors."""
        return self._filter.step(self._readings(frame, withheld), frame.skipped, self._box(bounds))

    def result(
        self, frame: Frame, outcome: BalanceOutcome | None, bounds: Mapping[str, Estimate]
    ) -> StepResult:
        """Word the step just made, with its values inside the bounds where there are any."""
        findings = tuple(self._findings()) if self._settings.gross_errors else ()
        if outcome is None:
            return StepResult({}, "bad", (), {"reconciled": False}, findings)
        unused = self._filter.named.aside | (
            ~outcome.used & ~np.isnan(self._readings(frame, ()).values)
        )
        excluded = tuple(self._sensors[k] for k in np.flatnonzero(unused))
        residual = outcome.solution.residual
        diagnostics: dict[str, Plain] = {}
        if len(residual):
            diagnostics = {"chi_square": float(residual @ residual), "redundancy": len(residual)}
        if self._carried:
            diagnostics["correction"] = outcome.correction
        is_doubtful = findings or excluded or outcome.is_spike
        quality: Quality = "uncertain" if is_doubtful else "good"
        values = self._estimates(outcome, self._filter.within(outcome, self._box(bounds)))
        return StepResult(values, quality, excluded, diagnostics, findings)

    def _readings(self, frame: Frame, withheld: Collection[str]) -> Readings:
        values, sigmas, least = np.full((3, len(self._sensors)), np.nan)
        steady = np.zeros(len(self._sensors))
        for k, sensor in enumerate(self._sensors):
            reading = frame.readings.get(sensor)
            if reading is None or not abs(reading.value) < LARGEST:
                continue
            if sensor not in self._switches or reading.value in (0, 1):
                values[k], sigmas[k] = reading.value - self._offsets[k], reading.sigma
                values[k] -= self._accepted[k]
                steady[k] = reading.steady(self._facts[k], is_centred=True)
                is_held = reading.age >= self._step
                least[k] = reading.sigma * max(
                    self._settings.min_bias, _HELD_SIGMAS if is_held else 0
                )
        is_withheld = np.array([sensor in withheld for sensor in self._sensors], dtype=bool)
        return Readings(values, sigmas, np.nan_to_num(least), is_withheld, steady, self._is_counted)

    def _box(self, bounds: Mapping[str, Estimate]) -> Floats | None:
        box, is_bounded = self._relations.ranges.copy(), False
        for name, each in bounds.items():
            if each.lower is not None and each.upper is not None:
                column, is_bounded = self._relations.columns[name], True
                box[:, column] = np.clip([each.lower, each.upper], *box[:, column])
        return box if is_bounded else None

    def _estimates(self, outcome: BalanceOutcome, point: Floats) -> dict[str, Estimate]:
        solution, estimates = outcome.solution, {}
        widths = np.diff(self._relations.ranges, axis=0)[0]
        with np.errstate(all="ignore"):
            sigmas = self._filter.published_sigmas(outcome)
        for name in self._published:
            k = self._relations.columns[name]
            # No distribution within a range has a standard deviation above half its width.
            sigma = rounded(min(sigmas[k], widths[k] / 2), 10)
            is_guess = solution.unbounded[k] or (
                solution.unobservable[k]
                and outcome.sigmas[k] > _NARROWED * widths[k] / math.sqrt(12)
            )
            unit = self._units.get(name.removeprefix("next/"))
            value = None if solution.unbounded[k] else float(point[k])
            estimates[name] = Estimate(value, sigma=None if is_guess else sigma, unit=unit)
        return estimates

    def _findings(self) -> Iterator[Finding]:
        named, count = self._filter.named, len(self._sensors)
        for k in np.flatnonzero(named.aside).tolist():
            (variable, sensor), bias = self._measured[k], float(named.bias[k])
            unit = self._units.get(variable)
            amount = f"{abs(bias):.3g} {unit}" if unit else f"{abs(bias):.3g}"
            message = (
                f"{sensor} reads about {amount} {'more' if bias > 0 else 'less'} than the "
                "equations and the other sensors show"
            )
            if others := self._filter.alternatives[k]:
                message += f"; it would look the same if {self._changes(others)}"
            size = {"value": bias, "sigma": named.sigma(k)} | ({"unit": unit} if unit else {})
            yield Finding("sensor_fault", sensor, message, (sensor,), {"bias": size}, proven=False)
        scatter = self._filter.evidence.excess_scatter[:count]
        self._scatters = bool(
            scatter.max(initial=0.0) > (_SCATTER_ENDS if self._scatters else _SCATTERS)
        )
        suspects: tuple[str, ...] = ()
        if (causes := self._filter.suspects) and causes[0] < count:
            suspects = tuple(dict.fromkeys(self._sensors[k] for k in causes))
            message = f"the readings do not balance; a bias of {' or '.join(suspects)} would do it"
        elif causes:
            message = f"the readings do not balance, as if {self._changes(causes)}"
        elif self._scatters:
            message = (
                f"the readings scatter {math.sqrt(scatter.max()):.2g} times as much as the sigmas "
                f"allow, most of all {self._sensors[int(scatter.argmax())]}"
            )
        if causes or self._scatters:
            yield Finding("inconsistent", self._name, message, suspects, proven=False)
        if self._filter.prediction.test.diverging:
            message = (
                "the readings keep departing from the prediction; the filter is following them"
            )
            yield Finding("divergence", self._name, message, proven=False)

    def _changes(self, causes: list[int]) -> str:
        """Word causes that are not sensors."""
        rows = self._relations.rows[: self._relations.equations]
        words = [f"'{row.label}' did not hold" for row in rows]
        words += [f"{name} had jumped" for name in self._carried]
        return " or ".join(words[cause - len(self._sensors)] for cause in causes[:4])

    def notes(self) -> Iterator[str]:
        """Say which variables are redundant, which just observable, and which not."""
        layout, columns = self._layout, self._relations.columns
        with np.errstate(all="ignore"):
            found = classify(self._relations, layout.measured, layout.carried, layout.following)
        if found is None:
            yield "no solution of the equations was found within the ranges"
            return
        checked = {
            name for (name, _), ok in zip(self._measured, found.redundant, strict=True) if ok
        }
        measured = {name for name, _ in self._measured}
        groups: dict[str, list[str]] = {
            "redundant, so that a faulty sensor shows": [],
            "just observable, as nothing checks the sensor": [],
            "observable through the equations": [],
            "unobservable, so that only ranges limit them": [],
        }
        redundant, unchecked, derived, unobservable = groups.values()
        for name in (*self._settings.variables, *self._settings.parameters):
            if name in measured:
                (redundant if name in checked else unchecked).append(name)
            else:
                (derived if found.observable[columns[name]] else unobservable).append(name)
        for meaning, names in groups.items():
            if names:
                yield f"{meaning}: {', '.join(names)}"
