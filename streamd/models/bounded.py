"""What the kinds with guaranteed bounds share: stages in, bounds and findings out."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

from streamd.alarms.finding import Finding
from streamd.config.model import BoundedSettings
from streamd.core.plain import Floats, Plain, pack, unpack
from streamd.core.text import rounded
from streamd.core.timebase import Micros, from_seconds
from streamd.estimators.bounds.estimator import BoundsOutcome, Estimator
from streamd.estimators.bounds.problem import Stage, indices
from streamd.estimators.bounds.referral import Referrals
from streamd.estimators.bounds.relax.rounds import Budget, Contradiction, Effort
from streamd.estimators.bounds.window import Causes, Window
from streamd.models.base import Estimate, Frame, Model, ModelContext, Reading, StepResult
from streamd.models.bounded_findings import findings, shown


def estimator_for(settings: BoundedSettings) -> Estimator:
    return Estimator(settings.window, settings.effort, settings.recover_after, settings.diagnose)


@dataclass(frozen=True, slots=True)
class Cadence:
    """Says at which steps the bounds are solved, and how those that are published are narrowed."""

    period: Micros | None = 0
    """0 for every step, and None for never."""
    step: Micros = 1
    effort: Effort = "normal"
    alarms_only: bool = False

    @classmethod
    def of(cls, settings: BoundedSettings, context: ModelContext) -> "Cadence":
        step, often = from_seconds(settings.step), settings.bounds
        often = often if context.bounds is None else context.bounds
        period = None if often is False else 0 if often is True else from_seconds(often)
        return cls(
            0 if period and period <= step else period, step, settings.effort, context.alarms_only
        )

    def is_due(self, time: Micros) -> bool:
        """The first step of each period is due. Periods count from the epoch, as steps do."""
        return self.period is not None and (not self.period or time % self.period < self.step)


def with_best(bounded: Mapping[str, Estimate], best: Mapping[str, Estimate]) -> dict[str, Estimate]:
    """Join a statistical estimate to a step's bounds, and keep its `value` inside them."""
    values = dict(bounded) | dict(best)
    for name, box in bounded.items():
        if (estimate := best.get(name)) is None:
            continue
        if (value := estimate.value) is None or not math.isfinite(value):
            values[name] = box
        elif box.lower is not None and box.upper is not None:
            value = min(max(value, box.lower), box.upper)
            measured = estimate.measured if box.measured is None else box.measured
            values[name] = replace(
                estimate, value=value, lower=box.lower, upper=box.upper, measured=measured
            )
    return values


def _solved(stage: Stage, box: Floats | None, budget: Budget) -> Floats | None:
    if box is None or (box[0] > box[1]).any():
        return None
    try:
        return Window([stage], [box]).solve(budget).boxes[0]
    except Contradiction:
        return None


@dataclass(frozen=True, slots=True)
class Output:
    """An entry of `values`: scale * column + offset. Several may share a column."""

    name: str
    wanted: int
    """The column's position in `Stage.wanted`."""
    unit: str | None = None
    offset: float = 0.0
    scale: float = 1.0


class BoundedModel(Model):
    """A subclass gives `sensors` and `stage`; the window, diagnosis and saved state are here."""

    names_model = False
    """Whether alarms say that the model allows an interval, and not just the other sensors."""

    def __init__(
        self,
        name: str,
        outputs: Sequence[Output],
        estimator: Estimator,
        cadence: Cadence | None = None,
        referrals: Referrals | None = None,
    ) -> None:
        """With `referrals`, every step is tested alone, by `misfit` before the solver."""
        self._name, self._outputs, self._estimator = name, tuple(outputs), estimator
        self._cadence, self._referrals = cadence or Cadence(), referrals
        self._unsolved = 0
        """Steps since the bounds were last solved."""
        self._standing: tuple[Finding, ...] = ()
        """What the last solve found. It stands through the steps that have no bounds."""
        self._saved: Plain = None
        """The state of the last solve, which the steps without bounds do not change."""
        self._frames: list[Frame] = []
        self._stages: dict[int, Stage] = {}
        """The stages are keyed by age, and rebuilt from the frames when they are asked for."""
        self._is_untied = False
        """Whether the present stage lacks its ties, and so is of no use to later steps."""

    @property
    def has_bounds(self) -> bool:
        return self._cadence.period is not None

    def bounding_seconds(self) -> float:
        period, step = self._cadence.period, self._cadence.step
        if period is None or (self._referrals and (self._cadence.alarms_only or not self._outputs)):
            return 0.0
        return self.solve_seconds * step / (period or step)

    def kernel_tests(self) -> Sequence[Callable[[], bool]]:
        """Return tests that compile the plant's own kernels, and say whether they work."""
        return ()

    @abstractmethod
    def stage(self, frame: Frame, previous: Frame | None) -> Stage:
        """Describe one step, from the arguments alone: it is called again after a restore.

        `previous` is the frame one step earlier, or None at the start and after a gap.
        Measurements with infinite bounds are ignored.
        """

    def untied_stage(
        self, frame: Frame, previous: Frame
    ) -> tuple[Stage, Callable[[Floats], bool]] | None:
        """Return the arguments of `Estimator.step_untied`, if ties are costly and seldom bind."""
        return None

    def step(self, frame: Frame) -> StepResult:
        return self.bounded_step(frame)

    def bounded_step(
        self, frame: Frame, allowing: Causes = frozenset(), *, holds: bool = False
    ) -> StepResult:
        """Solve the bounds if they are due. If not, `values` is empty and their alarms stand.

        `allowing` names the sensors and faults that a statistical alarm blames. The published
        bounds then hold with or without them. What is proven does not depend on it. With `holds`, a
        proven `inconsistent` is not tested again, as its cause is known to remain.
        """
        if self._referrals:
            if not (holds and any(each.kind == "inconsistent" for each in self._standing)):
                self._prove(frame, self._referrals)
            return self._published(frame, allowing)
        if not self._cadence.is_due(frame.time):
            self._unsolved += 1 + frame.skipped
            return self._without_solving(frame, allowing)
        frame = replace(frame, skipped=frame.skipped + self._unsolved)
        outcome, self._unsolved = self.advance(frame), 0
        result = self.result(frame, outcome)
        if self._cadence.period:
            self._standing = result.findings
        if allowing and result.quality == "good":
            result = replace(result, quality="uncertain")
        if self._cadence.alarms_only or not self._outputs or not (allowing or self._cadence.period):
            return self._with_caveats(result, outcome.box)
        box = self._published_box(outcome, allowing, budget := Budget.of(self._cadence.effort))
        quality = "bad" if box is None else "uncertain" if outcome.box is None else result.quality
        result = replace(result, values=self._values(self._stage_at(0), box), quality=quality)
        if budget.exhausted:
            result = replace(result, diagnostics={"work_limit_reached": True})
        return self._with_caveats(result, box)

    def _without_solving(self, frame: Frame, allowing: Causes) -> StepResult:
        blamed = {suspect for finding in self._standing for suspect in finding.suspects}
        doubted = allowing or self._standing or len(frame.readings) < len(self.sensors)
        excluded = tuple(sorted(blamed.intersection(self.sensors))) if blamed else ()
        return StepResult({}, "uncertain" if doubted else "good", excluded, {}, self._standing)

    def misfit(self, frame: Frame, *, is_thorough: bool) -> Floats | None:
        """Seek a state that keeps every promise. Only a model with referrals is asked to.

        Return None if there is one, and else how far the best state misses each promise.
        """
        raise NotImplementedError

    def _prove(self, frame: Frame, referrals: Referrals) -> None:
        """Bring the standing alarms up to date. They never depend on what is published."""
        estimator, before = self._estimator, self._estimator.faults
        for is_thorough in (False, True):
            if (misfit := self.misfit(frame, is_thorough=is_thorough)) is None:
                break
            if not (estimator.is_recovering or referrals.is_due(misfit, is_alarmed=bool(before))):
                referrals.wait()
                return
        if misfit is None:
            referrals.note_proof()
            if not before:
                return
            estimator.agree(frozenset(self.sensors).difference(frame.readings))
            self._standing = self._standing if estimator.faults else ()
        # Where only some alarms have ended, the solver says anew what the others are.
        if misfit is not None or 0 < len(estimator.faults) < len(before):
            stage = replace(self.stage(frame, None), wanted=indices())
            self._standing = self._findings(stage, estimator.step_alone(stage))
        self._saved = None
        if estimator.faults != before:
            referrals.forget()
        if misfit is not None:
            referrals.note(misfit)

    def _published(self, frame: Frame, allowing: Causes) -> StepResult:
        """Return a step that has had its test, with its bounds if they are due and are read."""
        result, cadence = self._without_solving(frame, allowing), self._cadence
        if cadence.alarms_only or not self._outputs or not cadence.is_due(frame.time):
            return result
        stage, budget, faults = (
            self.stage(frame, None),
            Budget.of(cadence.effort),
            self._estimator.faults,
        )
        if allowing:
            box = (
                _solved(stage, stage.box(allowing.union(*faults)), budget) if all(faults) else None
            )
        else:
            box = self._estimator.bounds_alone(stage, budget)
        caveats = {} if box is None else stage.caveats_in(box)
        return replace(
            result,
            values=self._values(stage, box),
            quality="bad" if box is None else "uncertain" if caveats else result.quality,
            diagnostics={**({"work_limit_reached": True} if budget.exhausted else {}), **caveats},
        )

    def _with_caveats(self, result: StepResult, box: Floats | None) -> StepResult:
        if box is None or not (caveats := self._stage_at(0).caveats_in(box)):
            return result
        return replace(result, quality="uncertain", diagnostics={**result.diagnostics, **caveats})

    def _published_box(
        self, outcome: BoundsOutcome, allowing: Causes, budget: Budget
    ) -> Floats | None:
        """What was carried may rest on a blamed cause, so then this step is solved on its own."""
        stage = self._stage_at(0)
        box = stage.box(allowing.union(*outcome.faults)) if allowing else outcome.box
        return _solved(stage, box, budget)

    def advance(self, frame: Frame) -> BoundsOutcome:
        reach = self._estimator.reach
        self._frames = [*self._frames[-1 - reach :], frame]
        if self._is_untied:
            del self._stages[0]
        self._stages = {age + 1: stage for age, stage in self._stages.items() if age < reach}
        self._saved, self._is_untied = None, False
        follows = len(self._frames) > 1 and not frame.skipped
        untied = self.untied_stage(frame, self._frames[-2]) if follows else None
        if untied and (outcome := self._estimator.step_untied(*untied)):
            self._stages[0], self._is_untied = untied[0], True
            return outcome
        return self._estimator.step(
            self._tested_stage if self._cadence.period else self._stage_at, frame.skipped
        )

    def _tested_stage(self, age: int) -> Stage:
        """Occasional bounds are tested first and narrowed after, as alarms need only the test."""
        return replace(self._stage_at(age), wanted=indices())

    def result(self, frame: Frame, outcome: BoundsOutcome) -> StepResult:
        stage, suspects = self._stage_at(0), frozenset().union(*outcome.faults)
        uncertain = suspects or any(sensor not in frame.readings for sensor in self.sensors)
        return StepResult(
            self._values(stage, outcome.box),
            "bad" if outcome.box is None else "uncertain" if uncertain else "good",
            tuple(sorted(suspects.intersection(self.sensors))),
            {"work_limit_reached": True} if outcome.exhausted else {},
            self._findings(stage, outcome),
        )

    def _findings(self, stage: Stage, outcome: BoundsOutcome) -> tuple[Finding, ...]:
        searched, names_model = self._estimator.diagnoses, self.names_model or outcome.is_spike
        return findings(self._name, stage, outcome, searched=searched, names_model=names_model)

    def _stage_at(self, age: int) -> Stage:
        if age not in self._stages:
            frame = self._frames[-1 - age]
            follows = age + 1 < len(self._frames) and not frame.skipped
            self._stages[age] = self.stage(frame, self._frames[-2 - age] if follows else None)
        return self._stages[age]

    def _values(self, stage: Stage, box: Floats | None) -> dict[str, Estimate]:
        readings = {m.column: m.value for m in stage.measurements[::-1] if not math.isnan(m.value)}
        values = {}
        for output in self._outputs:
            column = int(stage.wanted[output.wanted])
            measured = readings.get(column)
            if measured is not None and (output.scale, output.offset) != (1, 0):
                measured = rounded(output.scale * measured + output.offset, 12)
            if box is None:
                values[output.name] = Estimate(None, measured=measured, unit=output.unit)
                continue
            lower, upper = shown(box[:, column], output.scale, output.offset)
            centre = (lower + upper) / 2 if math.isfinite(upper - lower) else None
            values[output.name] = Estimate(centre, lower, upper, None, measured, None, output.unit)
        return values

    def save(self) -> Plain:
        if self._cadence.period == 0 and not self._referrals:
            return self._save_solved()
        if self._saved is None:
            self._saved = self._save_solved() | {"standing": list(map(astuple, self._standing))}
        state = self._saved | {"unsolved": self._unsolved}
        return state | {"referrals": self._referrals.save()} if self._referrals else state

    def _save_solved(self) -> Plain:
        frames = [
            {
                "time": frame.time,
                "skipped": frame.skipped,
                "sensors": list(frame.readings),
                "readings": pack(
                    [(r.value, r.lower, r.upper, r.sigma, r.age) for r in frame.readings.values()]
                ),
                "spreads": {n: pack(r.spread) for n, r in frame.readings.items() if r.spread},
            }
            for frame in self._frames
        ]
        return {"frames": frames, "estimator": self._estimator.save()}

    def restore(self, state: Plain) -> None:
        self._frames, self._stages, self._saved, self._is_untied = [], {}, None, False
        self._unsolved = state.get("unsolved", 0)
        self._standing = tuple(
            Finding(kind, subject, message, tuple(suspects), *rest)
            for kind, subject, message, suspects, *rest in state.get("standing", ())
        )
        for saved in state["frames"]:
            rows = zip(saved["sensors"], unpack(saved["readings"]).tolist(), strict=True)
            readings = {sensor: Reading(*row) for sensor, row in rows}
            for sensor, spread in saved.get("spreads", {}).items():
                readings[sensor] = replace(readings[sensor], spread=tuple(unpack(spread).tolist()))
            self._frames.append(Frame(saved["time"], readings, saved["skipped"]))
        self._estimator.restore(state["estimator"])
        if self._referrals and "referrals" in state:
            self._referrals.restore(state["referrals"])

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_stages": {}, "_is_untied": False}
