"""A running `linear` model: the filter, kept inside the bounds where they run."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from streamd.alarms.finding import AlarmId
from streamd.core.errors import Problem
from streamd.core.plain import Plain, pack, unpack
from streamd.estimators.kalman.filter import Transition
from streamd.models.base import (
    Estimate,
    Frame,
    Model,
    ModelContext,
    Reading,
    Sensitivity,
    StepResult,
)
from streamd.models.filtering import FilterReport, SensorFilter, usable
from streamd.models.linear.plant import Plant, checked_plant
from streamd.models.linear.settings import LinearSettings

# Until the data show otherwise, the gate allows for an input's gain to be off by about this share.
_GAIN_ROUGHNESS = 0.5


class LinearModel(Model):
    def __init__(self, settings: LinearSettings, context: ModelContext) -> None:
        plant = checked_plant(settings, context)
        self._states = tuple(settings.states)
        self._inputs, self._outputs = tuple(settings.inputs), tuple(settings.outputs)
        self._plant, self._shape = plant, plant.correction_shape()
        self._filter = SensorFilter(
            context,
            settings,
            self._outputs,
            plant.C,
            plant.redundancy(),
            len(self._inputs),
            len(self._inputs),
        )
        self._drivers = [context.sensor(name) for name in self._inputs]
        self._bounded = None
        if plant.process_error is not None:
            # The compiler behind the bounds is slow to import, and the filter does not need it.
            from streamd.models.linear.bounds import LinearBounds

            self._bounded = LinearBounds(settings, plant, plant.process_error, context)
        self._checked = {s for s in self.sensors if self._bounded and context.sensor(s).error}
        ranges = [context.sensor(name).range or (0.0, 0.0) for name in self._inputs]
        self._held = np.array([np.clip(0.0, low, high) for low, high in ranges])
        self._inputs_known = True
        # A state that a sensor reads directly is published with that sensor's reading and unit.
        self._readers = {
            int(row.argmax()): (name, context.sensor(name).unit)
            for name, row in reversed(list(zip(self._outputs, plant.C, strict=True)))
            if np.count_nonzero(row) == 1 and row.max() == 1
        }
        self._warnings = tuple(_warnings(settings, plant, context))

    @property
    def sensors(self) -> Sequence[str]:
        return (*self._inputs, *self._outputs)

    def sensitivities(self) -> Mapping[str, Sensitivity]:
        return {name: Sensitivity(is_input=name in self._inputs) for name in self.sensors}

    @property
    def has_bounds(self) -> bool:
        return self._bounded is not None

    def warnings(self) -> Sequence[Problem]:
        return self._warnings

    def save(self) -> Plain:
        return {
            "format": 2,
            "filter": self._filter.save(),
            "held": pack(self._held),
            "inputs_known": self._inputs_known,
            "bounds": self._bounded.save() if self._bounded else None,
        }

    def restore(self, state: Plain) -> None:
        self._filter.restore(state["filter"])
        self._held, self._inputs_known = unpack(state["held"]), state["inputs_known"]
        if self._bounded and state["format"] == 1:
            self._bounded.migrate(state["bounds"]["window"])
        elif self._bounded:
            self._bounded.restore(state["bounds"])

    def end_alarm(self, alarm: AlarmId, *, accept: bool) -> None:
        self._filter.end_alarm(alarm, accept=accept)

    def step(self, frame: Frame) -> StepResult:
        readings, bounds, faults = usable(frame.readings), StepResult({}), []
        if self._bounded:
            bounds, outcome = self._bounded.judge(Frame(frame.time, readings, frame.skipped))
            faults = list(outcome.faults)
        named = {name for suspects in faults if len(suspects) == 1 for name in suspects}
        accepted = {name: each for name, each in readings.items() if name not in named}
        report = self._filtered(accepted, frame, set(bounds.excluded) - named)
        excluded = tuple(s for s in self.sensors if s in named or s in report.excluded)
        quality = bounds.quality
        if quality == "good" and (excluded or any(name not in readings for name in self.sensors)):
            quality = "uncertain"
        # Where a fault can be proved, only a proof raises an alarm.
        findings = [finding for sensor, finding in report.findings if sensor not in self._checked]
        return StepResult(
            self._estimates(bounds.values, readings),
            quality,
            excluded,
            {"correction": report.correction},
            (*bounds.findings, *findings),
        )

    def _filtered(
        self, readings: Mapping[str, Reading], frame: Frame, suspects: set[str]
    ) -> FilterReport:
        plant, transition, skipped = self._plant, None, frame.skipped
        if self._filter.started:
            offset, gains = plant.B @ self._held + plant.offset, plant.B * self._held
            held = zip(self._drivers, self._held.tolist(), strict=True)
            steady = plant.B * np.array([sensor.steady_at(value) for sensor, value in held])
            one = Transition(
                plant.A, offset, plant.Q, self._shape, _GAIN_ROUGHNESS * gains, steady=steady
            )
            with np.errstate(all="ignore"):
                transition = one.repeated(1 + skipped)
        else:
            self._filter.start(plant.initial_value, np.diag(plant.initial_sigma**2))
        exempt = self._checked - suspects
        # A prediction made from a guessed input is no evidence against a sensor.
        if skipped or not self._inputs_known:
            exempt = set(self._outputs)
        report = self._filter.step(transition, readings, exempt, frame.under_work)
        self._inputs_known = all(name in readings for name in self._inputs)
        for i, name in enumerate(self._inputs):
            if name in readings:
                self._held[i] = readings[name].value
        return report

    def _estimates(
        self, bounds: Mapping[str, Estimate], readings: Mapping[str, Reading]
    ) -> dict[str, Estimate]:
        values = self._filter.mean.tolist()
        with np.errstate(all="ignore"):
            variances = self._filter.variances(np.eye(len(values))).tolist()
        estimates = {}
        for i, state in enumerate(self._states):
            box, value, sigma = bounds.get(state, Estimate(None)), None, None
            lower, upper = (
                end if end is not None and math.isfinite(end) else None
                for end in (box.lower, box.upper)
            )
            if self._filter.started:
                value, sigma = values[i], variances[i] ** 0.5
                value = value if lower is None else max(value, lower)
                value = value if upper is None else min(value, upper)
            sensor, unit = self._readers.get(i, ("", None))
            measured = readings[sensor].value if sensor in readings else None
            estimates[state] = Estimate(value, lower, upper, sigma, measured, unit=unit)
        return estimates


def _warnings(settings: LinearSettings, plant: Plant, context: ModelContext) -> Iterator[Problem]:
    for i in plant.unobservable():
        yield Problem(
            ("states", i),
            f"the outputs cannot determine '{settings.states[i]}': "
            "its estimate rests on the initial value and the model",
        )
    if plant.process_error is None:
        return
    for i, name in enumerate(settings.outputs):
        if context.sensor(name).error is None:
            yield Problem(("outputs", i), f"'{name}' has no error, so the bounds cannot use it")
    for i, name in enumerate(settings.inputs):
        sensor = context.sensor(name)
        if sensor.has_noise and sensor.error is None and sensor.range is None:
            yield Problem(
                ("inputs", i),
                f"'{name}' has neither an error nor a range, so it leaves the states that it "
                "drives unbounded",
            )
