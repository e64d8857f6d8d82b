"""Proposing a network's bounds: those of a real town, widened where the data contradicts them.

Data can refute a bound and never confirm one, as no gauge sees one junction's demand or one pipe's
roughness. So the first proposal is already as wide as real towns need.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from streamd.config.settings import Config
from streamd.core.errors import some
from streamd.core.timebase import DAY, from_seconds, rfc3339, to_datetime
from streamd.engine.frames import frames_of
from streamd.estimators.bounds.relax.rounds import Budget, Contradiction
from streamd.estimators.bounds.window import Window
from streamd.models.base import Frame, ModelContext
from streamd.models.network.assembly import assemble
from streamd.models.network.bounds.compiler import Compiler
from streamd.models.network.health.search import HealthSearch
from streamd.models.network.hydraulics.schedule import Schedule
from streamd.models.network.inp.elements import Network
from streamd.models.network.inp.variables import REGULATORS
from streamd.models.network.settings import NetworkSettings
from streamd.survey.network_fit import calibrate
from streamd.survey.network_ranges import (
    DEMAND,
    PUMP_SHARE,
    RESISTANCE,
    SOURCE_METRES,
    VALVE_METRES,
)
from streamd.survey.network_steps import Run, SampledSteps
from streamd.survey.proposals import round_up
from streamd.survey.request import InitRequest
from streamd.survey.series import Survey

_MULTIPLIERS = ([0.7, 1.3], [0.5, 1.6], [0.25, 3], [0.1, 5], [0, 10], [0, 20])
"""The data is tested against one, and the next is proposed, for the seasons that it lacks."""
_EQUIPMENT = (
    # Resistances, a share of pumps' heads, and tanks' levels and valves' settings in metres.
    (list(RESISTANCE), PUMP_SHARE, 0.05, VALVE_METRES),
    ([0.3, 4], 0.12, 0.2, 10),
    ([0.1, 10], 0.2, 0.5, 20),
)
_GAUGE_FACTORS = (2, 4, 8, 16, 32)
_MOST_ZONES = 8
_LINK_TESTS = 15_000
"""How many steps are tried, times the number of links. Mending may take as many tests again."""
_FAULTY = 0.1
"""The share of the steps tried that may be put down to faults in the record."""
_SMALL = 300
_UNLIKE = 0.5
"""Below this correlation, the file's patterns say little about the demand."""


@dataclass(frozen=True)
class Proposal:
    settings: dict[str, Any]
    """Keys of the model: `uncertainty`, and `fitted`, `start` and `controls` where they apply."""
    notes: list[str]
    """These say what the fit has found."""
    verdict: str
    """A few sentences on how they were found."""
    error_factors: dict[str, float]
    """Each gauge whose `error` is too small needs it this many times as large."""


@dataclass(frozen=True)
class _Choice:
    demand: int = 0
    """This and `equipment` are places in their tables."""
    equipment: int = 0
    factors: tuple[tuple[str, float], ...] = ()


def usual_uncertainty(network: Network, demand: int = 1, equipment: int = 0) -> dict[str, Any]:
    """Return the `uncertainty` of a real town. The numbers choose wider stages."""
    resistance, pump_head, tank_level, setting = _EQUIPMENT[equipment]
    found: dict[str, Any] = {"demand": f"{DEMAND:.0%}", "resistance": resistance}
    found["scatter"] = {"junction": [0.2, 3.5], "group": "130%"}
    found["pump_head"] = f"{pump_head:.0%}"
    found["reservoir_head"] = round_up(SOURCE_METRES / network.units.length_size)
    found["tank_level"] = round_up(tank_level / network.units.length_size)
    if {link.kind for link in network.links} & set(REGULATORS):
        found["valve_setting"] = round_up(setting / network.units.pressure_size)
    leading = (max(n.demands, key=lambda d: abs(d.base)) for n in network.nodes if n.demands)
    patterns = sorted({demand.pattern_id for demand in leading})
    zones: dict[str, Any] = {"town": {"junctions": "*"}} if patterns else {}
    if 1 < len(patterns) <= _MOST_ZONES and all(patterns):
        zones = {name: {"patterns": [name]} for name in patterns}
    if zones:
        found["zones"] = {
            k: zone | {"multiplier": _MULTIPLIERS[demand]} for k, zone in zones.items()
        }
    return found


def fit_to_data(
    config: Config, model: dict[str, Any], network: Network, request: InitRequest, found: Survey
) -> Proposal:
    """`model` has the settings so far, of which `inp`, `step` and `measure` count."""
    trial = _Trial(config, model, network)
    settings, plant = NetworkSettings(**trial.model), trial.compiler(_Choice()).plant
    sensors = list(dict.fromkeys(gauge.sensor for gauge in plant.gauges))
    frames = frames_of(config, settings, sensors, request.recording.inputs(config))
    steps = SampledSteps.of(frames, (found.end - found.start) // from_seconds(settings.step), plant)
    # A simulated record, or one exported for a study, often begins at the file's time zero.
    own = Schedule(network, to_datetime(found.start), config.timezone)
    usual, shifted = (steps.likeness(plant, each) for each in (plant.schedule, own))
    chosen: dict[str, Any] = {}
    if usual is not None and shifted is not None and shifted > max(usual + 0.03, _UNLIKE):
        chosen["start"], usual = rfc3339(found.start), shifted
    trial = _Trial(config, model | chosen | {"controls": "strict"}, network)
    is_long = found.end - found.start >= DAY
    if is_long and steps.obeys_controls(trial.compiler(_Choice()).plant):
        chosen["controls"] = "strict"
    # The fit comes first, so that no gauge's error is widened for a valve or a pump that moves.
    learnt = calibrate(request, config, model | chosen)
    trial = _Trial(config, model | chosen, network, learnt.uncertainty)
    runs = steps.telling(min(max(_LINK_TESTS // len(network.links), 6), 60))
    is_unlike = usual is not None and usual < _UNLIKE
    (least, most), stages = learnt.multipliers, range(int(is_unlike), len(_MULTIPLIERS) - 1)
    wide = (k for k in stages if _MULTIPLIERS[k][0] <= least and most <= _MULTIPLIERS[k][1])
    first = _Choice(next(wide, stages[-1]), factors=tuple(learnt.error_factors.items()))
    choice, failing = trial.widen(first, runs)
    chosen["uncertainty"] = trial.uncertainty(choice.demand + 1, choice.equipment)
    # The error that just fits is doubled, as only some steps were tried.
    raised = {name: 2.0 * k for name, k in choice.factors if (name, k) not in first.factors}
    verdict = _verdict(runs, failing, list(raised), is_unlike=is_unlike)
    return Proposal(chosen | learnt.settings, learnt.notes, verdict, learnt.error_factors | raised)


def _verdict(
    runs: Sequence[Run], failing: Sequence[Run], gauges: list[str], *, is_unlike: bool
) -> str:
    text = (
        f"These allow for a real town's pipes, customers and seasons, and "
        f"{len(runs) - len(failing)} of {len(runs)} steps of the data that were tried fit them. "
        "Narrower ones, where you know that they hold, give narrower bounds."
    )
    if is_unlike:
        text += " The readings do not follow the file's patterns, so the multipliers are wide."
    if gauges:
        text += f" EDIT: the error of {some(gauges, 8)} was raised; check its zero and elevation."
    if failing:
        times = some(sorted(rfc3339(run[-1].time) for run in failing), 3)
        text += (
            f" EDIT: expect alarms, as at {times}. Check each sensor's unit and its place under "
            "measure, and whether the data has faults there."
        )
    return text


class _Trial:
    def __init__(
        self,
        config: Config,
        model: dict[str, Any],
        network: Network,
        learnt: dict[str, Any] | None = None,
    ) -> None:
        self._learnt = learnt or {}
        self._context = ModelContext("network", config.sensors, config.timezone)
        self._network, self._tests = network, 0
        self.model = model | {"estimate": [], "leaks": [], "uncertainty": {}}
        if len(network.links) > _SMALL:
            self.model |= {"tank_balance": False}
        self._settings = NetworkSettings(**self.model)
        self._searches: dict[Compiler, HealthSearch] = {}
        self._compilers: dict[tuple[int, int], Compiler] = {}

    def uncertainty(self, demand: int, equipment: int) -> dict[str, Any]:
        return usual_uncertainty(self._network, demand, equipment) | self._learnt

    def compiler(self, choice: _Choice) -> Compiler:
        if (key := (choice.demand, choice.equipment)) not in self._compilers:
            settings = NetworkSettings(**self.model | {"uncertainty": self.uncertainty(*key)})
            self._compilers[key] = assemble(settings, self._context)
        return self._compilers[key]

    def widen(self, choice: _Choice, runs: Sequence[Run]) -> tuple[_Choice, list[Run]]:
        """Return the choice that mends most of the runs, and those that still contradict it."""
        waiting = [run for run in runs if not self._fits(choice, run)]
        most_tests = self._tests + min(_LINK_TESTS // len(self._network.links), 200)
        hopeless: list[Run] = []
        while waiting and len(waiting) + len(hopeless) > _FAULTY * len(runs):
            run = waiting.pop(0)
            remedies = self._remedies(choice, run) if self._tests < most_tests else ()
            if wider := next((each for each in remedies if self._fits(each, run)), None):
                choice, waiting = wider, [each for each in waiting if not self._fits(wider, each)]
            else:
                hopeless.append(run)
        return choice, hopeless + waiting

    def _remedies(self, choice: _Choice, run: Run) -> Iterator[_Choice]:
        """The likeliest come first: more demand, then one gauge, then the pipes and pumps."""
        demands = range(choice.demand + 1, len(_MULTIPLIERS) - 1)
        yield from (replace(choice, demand=stage) for stage in demands[:1])
        gauges = self.compiler(choice).plant.gauges
        heads = [g.sensor for g in gauges if g.variable.quantity in ("pressure", "head", "level")]
        if sensor := self._culprit(choice, run, heads):
            known = dict(choice.factors)
            for factor in (each for each in _GAUGE_FACTORS if each > known.get(sensor, 1)):
                yield replace(choice, factors=tuple((known | {sensor: factor}).items()))
        yield from (replace(choice, demand=stage) for stage in demands[1:])
        for stage in range(choice.equipment + 1, len(_EQUIPMENT)):
            yield replace(choice, equipment=stage)
            yield from (replace(choice, equipment=stage, demand=each) for each in demands[-1:])

    def _culprit(self, choice: _Choice, run: Run, sensors: list[str]) -> str | None:
        """Return a sensor without which the run fits, by halving."""
        if not sensors or not self._fits(choice, run, sensors):
            return None
        while len(sensors) > 1:
            first, second = sensors[: len(sensors) // 2], sensors[len(sensors) // 2 :]
            sensors = first if self._fits(choice, run, first) else second
        return sensors[0] if self._fits(choice, run, sensors) else None

    def _fits(self, choice: _Choice, run: Run, without: Sequence[str] = ()) -> bool:
        self._tests += 1
        frames = [_loosened(frame, dict(choice.factors), without) for frame in run]
        compiler = self.compiler(choice)
        if not (self._settings.tank_balance and len(compiler.plant.tanks)):
            if compiler not in self._searches:
                self._searches[compiler] = HealthSearch(compiler.plant)
            if self._searches[compiler].misfit(frames[-1], is_thorough=True) is None:
                return True
        follows = len(frames) > 1 and frames[1].time - frames[0].time == from_seconds(
            compiler.seconds
        )
        stages = [compiler.stage(frames[-1], frames[0] if follows else None)]
        if follows and len(stages[0].states):
            stages.insert(0, compiler.stage(frames[0], None))
        try:
            Window.unsolved(stages).under(frozenset()).test_present_first(
                Budget.of(self._settings.effort, 0.1)
            )
        except Contradiction:
            return False
        return True


def _loosened(frame: Frame, factors: dict[str, float], without: Sequence[str]) -> Frame:
    readings = {name: each for name, each in frame.readings.items() if name not in without}
    for name in factors.keys() & readings.keys():
        each = readings[name]
        more = (factors[name] - 1) * (each.upper - each.lower) / 2
        readings[name] = replace(each, lower=each.lower - more, upper=each.upper + more)
    return replace(frame, readings=readings)
