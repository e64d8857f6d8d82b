"""A running `equations` model: the reconciled estimate, kept inside the bounds where they run."""

from collections.abc import Sequence
from dataclasses import replace

from streamd.alarms.finding import AlarmId
from streamd.core.errors import Problem
from streamd.core.plain import Plain
from streamd.estimators.bounds.estimator import BoundsOutcome
from streamd.estimators.bounds.problem import Measurement, Stage
from streamd.estimators.bounds.relax.rounds import Budget
from streamd.models.base import Estimate, Frame, ModelContext, StepResult
from streamd.models.bounded import BoundedModel, Cadence, Output, estimator_for, with_best
from streamd.models.equations.plant import Plant
from streamd.models.equations.reconciliation import Reconciliation
from streamd.models.equations.settings import EquationsSettings


class EquationsModel(BoundedModel):
    def __init__(self, settings: EquationsSettings, context: ModelContext) -> None:
        plant = Plant(settings, context)
        self._columns, self._measured = plant.columns, plant.measured
        self._units, self._switches = plant.units, plant.switches
        self._bounding = plant.switches | {s for s in self.sensors if context.sensor(s).error}
        self._template, self._warnings = plant.stage(), list(plant.warnings())
        self._reconciliation = Reconciliation(plant, settings, context)
        is_read = bool(plant.published) and not context.alarms_only
        self._reconciles = settings.gross_errors or is_read
        self._outcome: BoundsOutcome | None = None
        """It is set only within a step that solves the bounds."""
        outputs = [
            Output(name, k, self._units.get(name.removeprefix("next/")))
            for k, name in enumerate(plant.published)
        ]
        cadence = Cadence.of(settings, context)
        super().__init__(context.name, outputs, estimator_for(settings), cadence)

    @property
    def sensors(self) -> Sequence[str]:
        return list(dict.fromkeys(sensor for _, sensor in self._measured))

    def warnings(self) -> Sequence[Problem]:
        return self._warnings

    def notes(self) -> Sequence[str]:
        return list(self._reconciliation.notes())

    def stage(self, frame: Frame, previous: Frame | None) -> Stage:
        measurements = []
        for name, sensor in self._measured:
            if (reading := frame.readings.get(sensor)) is None:
                continue
            exact = sensor in self._switches and reading.value in (0, 1)
            box = (reading.value, reading.value) if exact else (reading.lower, reading.upper)
            unit = self._units[name]
            measurements.append(Measurement(sensor, self._columns[name], *box, reading.value, unit))
        return replace(self._template, measurements=measurements)

    def advance(self, frame: Frame) -> BoundsOutcome:
        self._outcome = super().advance(frame)
        return self._outcome

    def end_alarm(self, alarm: AlarmId, *, accept: bool) -> None:
        self._reconciliation.end_alarm(alarm, accept=accept)

    def step(self, frame: Frame) -> StepResult:
        allowed = self._reconciliation.blamed & self._bounding
        bounded = self.bounded_step(frame, allowed)
        outcome, self._outcome = self._outcome, None
        if not self._reconciles:
            return bounded
        found = self._reconciliation.advance(frame.outside_work(), bounded.excluded, bounded.values)
        bounds, blamed = bounded.values, self._reconciliation.blamed & self._bounding
        if outcome and bounds and not blamed <= allowed:
            box = self._published_box(outcome, blamed, Budget.of(self._cadence.effort))
            bounds = self._values(self._stage_at(0), box)
        best = self._reconciliation.result(frame, found, bounds)
        qualities = {
            bounded.quality,
            "uncertain" if bounds and best.quality == "bad" else best.quality,
        }
        is_explained = any(each.lower is not None for each in bounds.values())
        # A proof says more than a test of the same thing.
        proven = {(finding.kind, finding.subject) for finding in bounded.findings}
        likely = [each for each in best.findings if (each.kind, each.subject) not in proven]
        return StepResult(
            with_best(bounds, best.values if is_explained else {})
            if bounds
            else self._without_bounds(frame, best),
            "bad" if "bad" in qualities else "uncertain" if "uncertain" in qualities else "good",
            tuple(sorted({*bounded.excluded, *best.excluded})),
            {**bounded.diagnostics, **best.diagnostics},
            (*bounded.findings, *likely),
        )

    def _without_bounds(self, frame: Frame, best: StepResult) -> dict[str, Estimate]:
        """A value that is no more than a point of its range is then left out."""
        readings = {
            n: frame.readings[s].value for n, s in self._measured[::-1] if s in frame.readings
        }
        values = {}
        for output in self._outputs:
            estimate = best.values.get(output.name)
            if estimate is None or estimate.sigma is None:
                estimate = Estimate(None, unit=output.unit)
            values[output.name] = replace(estimate, measured=readings.get(output.name))
        return values

    def save(self) -> Plain:
        return super().save() | {"reconciliation": self._reconciliation.save()}

    def restore(self, state: Plain) -> None:
        super().restore(state)
        if "reconciliation" in state:
            self._reconciliation.restore(state["reconciliation"])
        else:
            # The first release had only bounds, so only its last readings can be learnt from.
            for frame in self._frames:
                self._reconciliation.advance(frame, (), {})
