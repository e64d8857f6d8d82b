"""The `network` kind: a best estimate of a water network, and guaranteed bounds beside it."""

from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from dataclasses import replace

from streamd.alarms.finding import AlarmId, Finding
from streamd.core.errors import Problem, SettingsError, some
from streamd.core.plain import Floats, Plain
from streamd.core.text import rounded
from streamd.core.timebase import Micros, from_seconds
from streamd.estimators.bounds.problem import Stage
from streamd.estimators.bounds.referral import Referrals
from streamd.models.base import Estimate, Evidence, Frame, ModelContext, StepResult
from streamd.models.bounded import BoundedModel, Cadence, estimator_for, with_best
from streamd.models.network.assembly import assemble
from streamd.models.network.bounds.compiler import Compiler
from streamd.models.network.bounds.self_test import gives_right_answers
from streamd.models.network.bounds.steady_state import is_swept
from streamd.models.network.calibration.carrying import Carrier
from streamd.models.network.calibration.file import read_calibration
from streamd.models.network.calibration.version_1 import restore_monitor
from streamd.models.network.filter.estimate import Known, NetworkFilter
from streamd.models.network.filter.observer import Observer
from streamd.models.network.filter.outputs import Publisher, balance_names
from streamd.models.network.filter.zones import zones_of
from streamd.models.network.geography import Geography
from streamd.models.network.health.balance import BalanceCheck
from streamd.models.network.health.search import HealthSearch
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.inp.variables import matching
from streamd.models.network.layout import map_of
from streamd.models.network.leaks import operators
from streamd.models.network.leaks.departures import evidence_of
from streamd.models.network.leaks.diagnosis import Diagnosis
from streamd.models.network.leaks.monitor import Monitor
from streamd.models.network.review import cautions
from streamd.models.network.settings import NetworkSettings
from streamd.models.workload import network_solve_seconds

_ZONE, _SMALLEST = "zone/", "smallest_leak"


class NetworkModel(BoundedModel):
    def __init__(self, settings: NetworkSettings, context: ModelContext) -> None:
        # A zone's balance has no bounds. Repeating an entry in its place keeps the others' numbers.
        variables = [name for name in settings.estimate if not name.startswith(_ZONE)]
        bounded = [
            name if name in variables else variables[0] for name in settings.estimate if variables
        ]
        compiler = assemble(settings.model_copy(update={"estimate": tuple(bounded)}), context)
        cadence = Cadence.of(settings, context)
        self._compiler, self._plant = compiler, compiler.plant
        obstacles = [*_obstacles_to_proof(settings, compiler)] if settings.prove_health else []
        is_proved = settings.prove_health and cadence.period is not None and not obstacles
        self.solve_seconds = network_solve_seconds(len(self._plant.start))
        self._health = HealthSearch(self._plant) if is_proved else None
        self._balance = None
        if _has_plain_balance(settings, compiler):
            self._balance = BalanceCheck(self._plant, compiler.tanks, settings.step)
        referrals = Referrals(settings.step) if is_proved else None
        estimator = estimator_for(settings)
        super().__init__(context.name, compiler.outputs, estimator, cadence, referrals)
        self._sensors = tuple(dict.fromkeys(gauge.sensor for gauge in self._plant.gauges))
        self._geography = Geography(self._plant.network, settings.crs)
        self._warnings = (*cautions(settings, self._plant, context), *self._geography.warnings)
        self._warnings += tuple(
            Problem(("prove_health",), f"it has no effect {each}") for each in obstacles
        )
        self._observer = observer = Observer(self._plant, from_seconds(settings.step))
        self._monitor: Monitor | None = None
        self._diagnosis: Diagnosis | None = None
        self._diagnosed, self._fit_digest = b"", ""
        self._has_run = False
        noise = errors = None
        if settings.fitted:
            calibration, self._fit_digest, unknown = read_calibration(
                settings.fitted, observer, compiler.leaks, context
            )
            self._warnings += tuple(Problem(("fitted",), text) for text in unknown)
            self._monitor = calibration.monitor(observer, compiler.leaks, settings.threshold)
            self._carrier = Carrier(self._monitor, self._fit_digest)
            noise, errors = calibration.step_noise, calibration.errors
        self._zones = zones_of(self._plant)
        self._balances = self._chosen_balances(settings)
        self._publisher = Publisher(observer, compiler.published, compiler.units)
        self._filter = None
        if settings.estimate and not context.alarms_only:
            self._filter = NetworkFilter(observer, noise, errors)

    def _chosen_balances(self, settings: NetworkSettings) -> frozenset[str]:
        names, chosen = balance_names([zone for zone in self._zones if zone.is_enclosed]), set()
        names += [f"{_ZONE}{zone.name}/{_SMALLEST}" for zone in self._zones if settings.fitted]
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

    def untied_stage(
        self, frame: Frame, previous: Frame
    ) -> tuple[Stage, Callable[[Floats], bool]] | None:
        if not (check := self._balance) or not all(map(check.reads_every_level, (previous, frame))):
            return None
        stage, tanks = self._compiler.stage(frame, None), len(self._plant.tanks)
        earlier, present = stage.states[:tanks], stage.next_states[:tanks]
        return stage, lambda box: check.is_slack(previous, frame, box[:, earlier], box[:, present])

    def misfit(self, frame: Frame, *, is_thorough: bool) -> Floats | None:
        assert self._health is not None
        return self._health.misfit(frame, is_thorough=is_thorough)

    def step(self, frame: Frame) -> StepResult:
        values_of, self._has_run = self._observer.instruments.values, True
        readings = values_of(frame)
        judged = values_of(frame.outside_work()) if frame.under_work else readings
        is_judged = self._monitor is not None and self._monitor.step(frame.time, judged)
        diagnosis = self._diagnose(is_judged)
        blamed = diagnosis.blamed if diagnosis else frozenset()
        if self._health and self._monitor and (dropped := self._monitor.gauges.dropped):
            kept = {name: each for name, each in frame.readings.items() if name not in dropped}
            frame = replace(frame, readings=kept)
        result = self.bounded_step(frame, blamed, holds=bool(diagnosis and diagnosis.loses_much))
        known = diagnosis.known if diagnosis else Known()
        if diagnosis and is_judged:
            result = replace(result, ended=diagnosis.ended())
        if diagnosis and diagnosis.findings:
            result = replace(
                result,
                values={} if diagnosis.is_unexplained else result.values,
                quality="bad" if result.quality == "bad" else "uncertain",
                excluded=tuple(sorted({*result.excluded, *known.excluded})),
                findings=_related(
                    [*map(self._geography.placed, diagnosis.findings)], result.findings
                ),
            )
        if self._filter is None:
            return result
        state = self._filter.step(frame, replace(known, excluded=result.excluded))
        values = with_best(result.values, self._publisher.variables(state, readings))
        if state is None:
            return replace(
                result, values=values, quality=result.quality if result.values else "bad"
            )
        units = self._compiler.units
        for zone in self._zones if self._balances else ():
            loss = diagnosis.loss(zone.junctions) if diagnosis else None
            figures = dict(self._publisher.balance(zone, state, loss))
            if diagnosis:
                size = diagnosis.smallest_leak(zone.junctions)
                size = size and rounded(size / units.flow_size)
                figures[f"{_ZONE}{zone.name}/{_SMALLEST}"] = Estimate(size, unit=units.flow)
            values |= {name: each for name, each in figures.items() if name in self._balances}
        return replace(result, values=values)

    def end_alarm(self, alarm: AlarmId, *, accept: bool) -> None:
        if self._monitor:
            operators.end_alarm(self._monitor, self._name, alarm, accept=accept)
            self._diagnosis = None

    def forget_work(self, sensors: Sequence[str], start: Micros, until: Micros) -> None:
        if self._monitor:
            operators.forget_work(self._monitor, start, until)
            self._diagnosis = None

    def _diagnose(self, is_judged: bool) -> Diagnosis | None:
        if self._monitor is None:
            return None
        facts = self._monitor.gauges.dead.tobytes() + bytes(len(self._monitor.tracker.incidents))
        if is_judged or self._diagnosis is None or facts != self._diagnosed:
            self._diagnosis = Diagnosis(self._name, self._monitor, self._compiler.units)
            self._diagnosed = facts
        return self._diagnosis

    def save(self) -> Plain:
        state = super().save() | ({"filter": self._filter.save()} if self._filter else {})
        if self._health:
            state |= {"health": self._health.save()}
        if self._monitor:
            state |= {"leaks": self._monitor.save()}
            state |= {"legend": self._carrier.legend()} if self._has_run else {}
        return state | {"network": self._plant.network.digest}

    def restore(self, state: Plain) -> None:
        """The first release saved no filter, and the second another monitor."""
        super().restore(state)
        self._diagnosis, self._has_run = None, "legend" in state or "monitor" in state
        if self._health and "health" in state:
            self._health.restore(state["health"])
        if self._filter and "filter" in state:
            self._filter.restore(state["filter"])
        if self._monitor and "leaks" in state:
            self._monitor.restore(state["leaks"])
        elif self._monitor and "monitor" in state:
            restore_monitor(self._monitor, state["monitor"])

    def carry_over(self, state: Plain, edited: Set[str]) -> str | None:
        """What the bounds have proven is kept only if no assumption of theirs has changed."""
        kept, is_same_file = [], state.get("network") == self._plant.network.digest
        if is_same_file and edited <= {"fitted", "threshold"}:
            super().restore(state)
            kept.append("its bounds")
        elif is_same_file and edited <= {"fitted", "threshold", "estimate"}:
            standing = {key: state[key] for key in ("standing",) if key in state}
            super().restore(
                state if self._health and "health" in state else super().save() | standing
            )
        if self._monitor and "legend" in state:
            self._has_run = True
            if edited.isdisjoint({"step", "start", "timezone"}) and self._carrier.fits(
                state["legend"]
            ):
                self._monitor.restore(state["leaks"])
                if self._filter and "filter" in state:
                    self._filter.restore(state["filter"])
            else:
                self._carrier.take(state["leaks"], state["legend"])
            kept.append("the leaks and faults that it follows")
        return " and ".join(kept) or None

    def warnings(self) -> Sequence[Problem]:
        return self._warnings

    def source_digest(self) -> str:
        return self._plant.network.digest + self._fit_digest

    def evidence(self, kind: str, subject: str) -> Evidence | None:
        if self._monitor is None:
            return None
        return evidence_of(self._monitor, self._compiler.units, self._name, kind, subject)

    def positions(self) -> Mapping[str, tuple[float, float]]:
        return self._geography.positions

    def layout(self) -> Plain:
        return map_of(self._plant.network, self._plant.gauges)


def _obstacles_to_proof(settings: NetworkSettings, compiler: Compiler) -> Iterator[str]:
    """One state proves a step healthy only if nothing ties that step to others."""
    plant = compiler.plant
    if settings.tank_balance and len(plant.tanks):
        yield "unless tank_balance is false"
    if len(compiler.extent.resistances):
        yield "while a resistance is estimated"
    if not _allows_stated_emitters(plant):
        yield "with a range of emitter that leaves out the file's own value"


def _has_plain_balance(settings: NetworkSettings, compiler: Compiler) -> bool:
    """Whether nothing but the bounds on the tanks' inflows ties a step to the one before."""
    plant = compiler.plant
    is_bounded = settings.tank_balance and settings.tank_step == "bounded" and len(plant.tanks) > 0
    is_plain = not len(compiler.extent.resistances) and _allows_stated_emitters(plant)
    return is_bounded and is_plain and len(compiler.outputs) > 0


def _allows_stated_emitters(plant: Plant) -> bool:
    """The hydraulic solver knows no other."""
    least, most = plant.tolerances.emitter
    return bool((least <= 1).all() and (most >= 1).all())


def _related(likely: Sequence[Finding], proven: Sequence[Finding]) -> tuple[Finding, ...]:
    """Return both, where a likely leak and a proof that it may have caused name each other.

    Of two findings with one subject the last counts, so the proofs come last.
    """
    pairs = [
        (leak, proof)
        for leak in likely
        for proof in proven
        if leak.kind == "likely_leak" and proof.kind in ("leak", "inconsistent")
        if proof.kind == "inconsistent" or not set(leak.suspects).isdisjoint(proof.suspects)
    ]

    def with_related(finding: Finding) -> Finding:
        others = [b if a is finding else a for a, b in pairs if a is finding or b is finding]
        related = {"related": [f"{each.kind}/{each.subject}" for each in others]}
        return replace(finding, details={**finding.details, **related}) if others else finding

    return tuple(map(with_related, (*likely, *proven)))
