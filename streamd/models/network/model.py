"""The `network` kind: a best estimate of a water network, and guaranteed bounds beside it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from streamd.core.errors import Problem, SettingsError, some
from streamd.core.plain import Floats, Plain
from streamd.core.timebase import from_seconds
from streamd.estimators.bounds.problem import Stage
from streamd.models.base import Frame, ModelContext, StepResult
from streamd.models.bounded import BoundedModel, Cadence, estimator_for, with_best
from streamd.models.network.assembly import assemble
from streamd.models.network.bounds.self_test import gives_right_answers
from streamd.models.network.bounds.steady_state import is_swept
from streamd.models.network.calibration.file import read_calibration
from streamd.models.network.filter.estimate import Known, NetworkFilter
from streamd.models.network.filter.observer import Observer
from streamd.models.network.filter.outputs import Publisher, balance_names
from streamd.models.network.filter.zones import zones_of
from streamd.models.network.inp.variables import matching
from streamd.models.network.layout import map_of
from streamd.models.network.leaks.diagnosis import Diagnosis
from streamd.models.network.leaks.monitor import Monitor
from streamd.models.network.review import cautions
from streamd.models.network.settings import NetworkSettings

_ZONE = "zone/"


class NetworkModel(BoundedModel):
    def __init__(self, settings: NetworkSettings, context: ModelContext) -> None:
        # A zone's balance has no bounds. Repeating an entry in its place keeps the others' numbers.
        variables = [name for name in settings.estimate if not name.startswith(_ZONE)]
        bounded = [
            name if name in variables else variables[0] for name in settings.estimate if variables
        ]
        compiler = assemble(settings.model_copy(update={"estimate": tuple(bounded)}), context)
        cadence = Cadence.of(settings, context)
        super().__init__(context.name, compiler.outputs, estimator_for(settings), cadence)
        self._compiler, self._plant = compiler, compiler.plant
        self._sensors = tuple(dict.fromkeys(gauge.sensor for gauge in self._plant.gauges))
        self._warnings = tuple(cautions(settings, self._plant, context))
        self._observer = observer = Observer(self._plant, from_seconds(settings.step))
        self._monitor: Monitor | None = None
        self._diagnosis: Diagnosis | None = None
        self._has_begun, self._history_end, self._fit_digest = False, 0, ""
        noise = errors = None
        if settings.fitted:
            calibration, self._fit_digest = read_calibration(
                settings.fitted, observer, compiler.leaks
            )
            observer.parameters, self._history_end = calibration.parameters, calibration.end
            self._monitor = calibration.monitor(observer, compiler.leaks)
            noise, errors = calibration.step_noise, calibration.errors
        self._zones = [zone for zone in zones_of(self._plant) if zone.is_enclosed]
        self._balances = self._chosen_balances(settings)
        self._publisher = Publisher(observer, compiler.published, compiler.units)
        self._filter = None
        if settings.estimate and not context.alarms_only:
            self._filter = NetworkFilter(observer, noise, errors)

    def _chosen_balances(self, settings: NetworkSettings) -> frozenset[str]:
        names, chosen = balance_names(self._zones), set()
        for place, pattern in enumerate(settings.estimate):
            chosen.update(found := matching(pattern, names) if pattern.startswith(_ZONE) else [])
            if pattern.startswith(_ZONE) and not found:
                known = (
                    f"expected one of {some(names, 9)}" if names else "the meters enclose no zone"
                )
                raise SettingsError([Problem(("estimate", place), f"'{pattern}': {known}")])
        return frozenset(chosen or (names if settings.fitted and settings.estimate else ()))

    @property
    def sensors(self) -> Sequence[str]:
        return self._sensors

    def kernel_tests(self) -> Sequence[Callable[[], bool]]:
        return [gives_right_answers] if is_swept(self._plant, self._compiler.extent) else []

    def stage(self, frame: Frame, previous: Frame | None) -> Stage:
        return self._compiler.stage(frame, previous)

    def step(self, frame: Frame) -> StepResult:
        readings = self._observer.instruments.values(frame)
        diagnosis = self._diagnose(frame, readings)
        result = self.bounded_step(frame, diagnosis.blamed if diagnosis else frozenset())
        known = diagnosis.known if diagnosis else Known()
        if diagnosis and diagnosis.findings:
            # Of two findings with one subject the last counts, so a proof comes last.
            result = replace(
                result,
                values={} if diagnosis.is_unexplained else result.values,
                quality="bad" if result.quality == "bad" else "uncertain",
                excluded=tuple(sorted({*result.excluded, *known.excluded})),
                findings=diagnosis.findings + result.findings,
            )
        if self._filter is None:
            return result
        state = self._filter.step(frame, replace(known, excluded=result.excluded))
        values = with_best(result.values, self._publisher.variables(state, readings))
        if state is None:
            return replace(
                result, values=values, quality=result.quality if result.values else "bad"
            )
        for zone in self._zones if self._balances else ():
            balance = self._publisher.balance(
                zone, state, diagnosis.loss(zone.junctions) if diagnosis else None
            )
            values |= {name: each for name, each in balance.items() if name in self._balances}
        return replace(result, values=values)

    def _diagnose(self, frame: Frame, readings: Floats) -> Diagnosis | None:
        if self._monitor is None:
            return None
        if not self._has_begun and frame.time < self._history_end:
            self._monitor.rewind()
        self._has_begun = True
        if self._monitor.step(frame.time, readings) or self._diagnosis is None:
            self._diagnosis = Diagnosis(self._name, self._monitor, self._compiler.units)
        return self._diagnosis

    def save(self) -> Plain:
        state = super().save() | ({"filter": self._filter.save()} if self._filter else {})
        if self._monitor:
            state |= {"monitor": self._monitor.save(), "begun": self._has_begun}
        return state

    def restore(self, state: Plain) -> None:
        """The first release saved no filter."""
        super().restore(state)
        if self._filter and "filter" in state:
            self._filter.restore(state["filter"])
        if self._monitor and "monitor" in state:
            self._monitor.restore(state["monitor"])
            self._has_begun, self._diagnosis = state["begun"], None

    def warnings(self) -> Sequence[Problem]:
        return self._warnings

    def source_digest(self) -> str:
        return self._plant.network.digest + self._fit_digest

    def layout(self) -> Plain:
        return map_of(self._plant.network, self._plant.gauges)
