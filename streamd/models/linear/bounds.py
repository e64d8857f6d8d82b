"""The guaranteed bounds of a `linear` model, as stages for the bounds engine.

x(k+1) - A x(k) - B u(k) - offset   within +-process_error
y(k) = C x(k)                       y and u within the bounds of their readings
|u(k) - u(k-1)| <= max_rate dt      for an input that has no reading
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from streamd.alarms.finding import Finding
from streamd.core.intervals import FORMULA_ROUNDING, ErrorBound
from streamd.core.plain import Floats, Plain, unpack
from streamd.estimators.bounds.estimator import BoundsOutcome, Estimator
from streamd.estimators.bounds.problem import Measurement, Stage, StageBuilder
from streamd.estimators.kalman.gate import SILENT_STEPS
from streamd.models.base import Frame, ModelContext, Reading, StepResult
from streamd.models.bounded import BoundedModel, Output
from streamd.models.linear.plant import Plant
from streamd.models.linear.settings import LinearSettings

_LONGEST_GAP = 100
"""The states are carried through this many skipped steps, and no more."""


class LinearBounds(BoundedModel):
    names_model = True

    def __init__(
        self, settings: LinearSettings, plant: Plant, error: Floats, context: ModelContext
    ) -> None:
        self._settings, names = settings, (*settings.inputs, *settings.outputs)
        self._sensors = {name: context.sensor(name) for name in names}
        inputs = [self._sensors[name] for name in settings.inputs]
        limits = np.reshape([each.range or (-math.inf, math.inf) for each in inputs], (-1, 2)).T
        rated = [i for i, each in enumerate(inputs) if each.max_rate is not None]
        builder, n = StageBuilder(), len(plant.A)
        x, later, y = (builder.variables(-math.inf, math.inf, k) for k in (n, n, len(plant.C)))
        u, earlier = builder.variables(*limits), builder.variables(*limits[:, rated])
        known = np.concatenate([x, u])
        for results, matrix, offset, most in (
            (later, np.hstack([plant.A, plant.B]), plant.offset, error),
            (y, plant.C, np.zeros(len(y)), np.zeros(len(y))),
        ):
            for result, row, c, e in zip(results, matrix, offset, most, strict=True):
                terms = {j: -a for j, a in zip(known, row, strict=False) if a}
                builder.row(terms | {result: 1.0}, *ErrorBound(-e, e).enclose(c))
        rows = builder.rows([(u[rated], 1.0), (earlier, -1.0)], -math.inf, math.inf)
        self._rate_rows = {settings.inputs[i]: row for i, row in zip(rated, rows, strict=True)}
        self._earlier = {settings.inputs[i]: int(k) for i, k in zip(rated, earlier, strict=True)}
        self._columns = dict(zip(self._sensors, np.r_[u, y].tolist(), strict=True))
        unlimited = frozenset(compress(settings.inputs, np.isinf(limits).any(axis=0)))
        stage = builder.build(
            states=np.r_[x, earlier], next_states=np.r_[later, u[rated]], wanted=x
        )
        self._template = replace(stage, precision=FORMULA_ROUNDING, last_resort=unlimited)
        redundancy = plant.redundancy() & ~np.eye(len(y), dtype=bool)
        checks = (set(compress(settings.outputs, row)) for row in redundancy)
        self._checks = dict(zip(settings.outputs, checks, strict=True))
        """Each output lists the others that would see a real change at it."""
        pairs = zip(plant.initial_value, plant.initial_error, strict=True)
        initial = np.array([ErrorBound(-most, most).enclose(value) for value, most in pairs]).T
        outputs = [Output(name, k) for k, name in enumerate(settings.states)]
        super().__init__(context.name, outputs, self._estimator_from(initial))

    def _estimator_from(self, initial: Floats) -> Estimator:
        carry = self._template.box()[:, self._template.states]
        carry[:, : initial.shape[1]] = initial
        # The engine tests the change of a state, so its first agreeing step takes two readings.
        agreeing = max(self._settings.recover_after - 1, 1)
        return Estimator(self._settings.window, "normal", agreeing, diagnose=True, initial=carry)

    @property
    def sensors(self) -> Sequence[str]:
        return tuple(self._sensors)

    def stage(self, frame: Frame, previous: Frame | None) -> Stage:
        template = self._template
        sides = np.array([template.row_lower, template.row_upper])
        measurements = []
        for name, sensor in self._sensors.items():
            reading, rate = frame.readings.get(name), sensor.max_rate or 0.0
            if reading and reading.age < math.inf and (sensor.error or not sensor.has_noise):
                exact = ErrorBound(-rate * reading.age, rate * reading.age).enclose(reading.value)
                box = (reading.lower, reading.upper) if sensor.error else exact
                column = self._columns[name]
                measurements.append(Measurement(name, column, *box, reading.value, sensor.unit))
            elif name in self._rate_rows:
                most = rate * self._settings.step
                sides[:, self._rate_rows[name]] = ErrorBound(-most, most).enclose(0.0)
        stage = replace(template, row_lower=sides[0], row_upper=sides[1], measurements=measurements)
        free = [self._columns[name] for name in self._out_of_range(frame)]
        free += [self._earlier[n] for n in self._out_of_range(previous) if n in self._earlier]
        if not free:
            return stage
        lower, upper = stage.lower.copy(), stage.upper.copy()
        lower[free], upper[free] = -math.inf, math.inf
        return replace(stage, lower=lower, upper=upper)

    def _out_of_range(self, frame: Frame | None) -> list[str]:
        """Return the inputs that have left their `range`, which then no longer confines them."""
        readings = frame.readings if frame else {}
        inputs = (name for name in self._settings.inputs if name in readings)
        return [name for name in inputs if self._sensors[name].rules_out(readings[name].value)]

    def advance(self, frame: Frame) -> BoundsOutcome:
        """An input that falls silent outside its `range` keeps a reading that confines nothing."""
        last = self._frames[-1] if self._frames else frame
        silent = {
            name: Reading(last.readings[name].value, -math.inf, math.inf, 0.0, math.inf)
            for name in self._out_of_range(last)
        }
        return super().advance(replace(frame, readings={**silent, **frame.readings}))

    def judge(self, frame: Frame) -> tuple[StepResult, BoundsOutcome]:
        """Take a step. Where the plant itself may have jumped, start again from the readings."""
        if frame.skipped <= _LONGEST_GAP:
            for _ in range(frame.skipped):
                self.advance(Frame(frame.time, {}))
            frame = replace(frame, skipped=0)
        is_first, outcome = not self._frames, self.advance(frame)
        suspects = frozenset().union(*outcome.faults)
        # At the very first step the initial box is as likely to be wrong as any sensor.
        if outcome.box is None or (suspects and is_first):
            suspects = frozenset()
        elif not outcome.is_lasting or not self._is_unchecked(suspects):
            return self.result(frame, outcome), outcome
        names = tuple(name for name in self._sensors if name in suspects)
        cause = " or the plant has jumped" if names else "no single sensor explains it"
        message = f"the readings contradict the model: {', '.join(names)}{cause}"
        if self._estimator.restart(self._stage_at):
            message += ". The bounds start again from the readings"
        finding = Finding("inconsistent", self._name, message, names)
        return replace(self.result(frame, BoundsOutcome(None)), findings=(finding,)), BoundsOutcome(
            None
        )

    def _is_unchecked(self, suspects: frozenset[str]) -> bool:
        """Whether some suspected output has no other to show that the plant has not moved."""
        lately = (frame.readings.items() for frame in self._frames[-SILENT_STEPS:])
        heard = {name for readings in lately for name, each in readings if each.upper < math.inf}
        return any(not self._checks[name] & heard for name in suspects & self._checks.keys())

    def migrate(self, state: Plain) -> None:
        """Restore the first release's window, by running its last 20 steps again.

        That held a track for each explanation, of shape (2, steps + 1, states + sensors), whose
        last row was the coming step. `heard` held the sensors' intervals, or their limits.
        """
        heard, n = unpack(state["heard"]), len(self._settings.states)
        tracks = [unpack(each["track"]) for each in state["explanations"]]
        count = min(heard.shape[1], *(track.shape[1] - 1 for track in tracks))
        starts = np.array([track[:, -1 - count, :n] for track in tracks])
        self._estimator = self._estimator_from(np.array([starts[:, 0].min(0), starts[:, 1].max(0)]))
        self._frames, self._stages = [], {}
        for ends in heard.transpose(1, 2, 0)[heard.shape[1] - count :].tolist():
            readings = {
                name: Reading((low + high) / 2, low, high, 0.0)
                for (name, sensor), (low, high) in zip(self._sensors.items(), ends, strict=True)
                # Any wider interval of an exact input came from its limits, not from a reading.
                if (high - low < math.inf and (low, high) != sensor.range)
                and (sensor.error or high - low <= 1e-12 * abs(high))
            }
            self.judge(Frame(0, readings))
