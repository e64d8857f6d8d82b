"""One step after another: the recursion while all is well, and diagnosis when it is not.

A fault may have begun long before it showed, and tainted every box carried since. So diagnosis
starts again from the stages' own boxes and the recent readings, and while it lasts the boxes that
are carried are the hull over all remaining explanations. Only a spike spares what was learnt.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from streamd.core.plain import Floats, Plain, pack, unpack
from streamd.estimators.bounds.diagnosis.episode import PATIENCE, Episode, Snapshot, thinned
from streamd.estimators.bounds.diagnosis.spike import LONGEST, Spike
from streamd.estimators.bounds.diagnosis.suspects import Explanations, first_groups, narrow
from streamd.estimators.bounds.problem import Stage
from streamd.estimators.bounds.recursion import LONGEST_EXTENSION, Recursion, StageAt
from streamd.estimators.bounds.relax.rounds import Budget, Contradiction, Effort
from streamd.estimators.bounds.window import Causes, Window, first_box, meet

_REVIEW_COLUMNS = 300
"""Diagnosis looks further back than the window for as long as the problem stays this small."""
_MOST_EPISODES = 3
_SETTLED = 3
"""Steps that an explanation must have survived before a second cause is sought on top of it."""
_BETWEEN_RESTARTS = 20


@dataclass(frozen=True)
class BoundsOutcome:
    box: Floats | None
    """The box bounds the present stage. It is None when nothing explains the data."""
    faults: tuple[Causes, ...] = ()
    """The suspects of each cause that is at work."""
    leak: Floats | None = None
    """Bounds on the outflow, if the last of them is a leak."""
    exhausted: bool = False
    """Whether the budget of work ended the step."""
    is_spike: bool = False
    """Whether the box rests on the fault having only just begun."""
    is_lasting: bool = False
    """Whether the fault has gone on for longer than a spike."""
    is_recovering: bool = False
    """Whether the suspects now agree with what was known before the fault."""


class Estimator:
    def __init__(
        self,
        window: int,
        effort: Effort,
        recover_after: int,
        diagnose: bool,
        initial: Floats | None = None,
    ) -> None:
        """`initial` is the box of the states and parameters at the first step."""
        self._length, self._effort, self._recover_after = window, effort, recover_after
        self.diagnoses = diagnose
        self._step = 0
        self._usable = 0
        """Past steps that follow each other, with no fault in them that has been closed since."""
        self._recursion = Recursion(window, initial)
        self._priors: list[Floats] = []
        """What was carried into each of the latest steps."""
        self._sensors: set[str] = set()
        self._snapshots = [Snapshot(0, None)]
        self._episodes: list[Episode] = []
        """The last is being narrowed. One without suspects is a contradiction nothing explains."""
        self._spike: Spike | None = None
        self._restarted = -PATIENCE

    @property
    def reach(self) -> int:
        """The greatest age that `step` may ask for."""
        return max(self._length, LONGEST_EXTENSION)

    def step(self, stage_at: StageAt, skipped: int = 0) -> BoundsOutcome:
        self._begin(stage_at(0), steps := 1 + skipped)
        if skipped:
            self._forget(0)
            for episode in self._episodes:
                episode.leave_one_out.clear()
        if outcome := self._end_spike(stage_at, steps):
            return outcome
        outcome = self._advance(stage_at, steps, Budget.of(self._effort))
        if outcome.faults:
            outcome = self._with_spike(outcome, stage_at, steps)
        self._usable = min(self._usable + 1, self.reach)
        return outcome

    def step_untied(self, stage: Stage, is_slack: Callable[[Floats], bool]) -> BoundsOutcome | None:
        """Take a healthy step by a stage without the rows that tie it to the step before.

        `is_slack` says whether those rows would cut nothing off the solved box. If they might, or
        if there is a fault, nothing changes and None is returned.
        """
        if self._episodes or self._spike:
            return None
        budget, box = Budget.of(self._effort), first_box(stage, self._recursion.carry)
        try:
            window = Window([stage], [box]).under(Causes()).solve(budget)
        except Contradiction:
            return None
        if not is_slack(window.boxes[0]):
            return None
        self._begin(stage, 1)
        self._recursion.keep(window, 0)
        self._usable = min(self._usable + 1, self.reach)
        return self._healthy(window.boxes[0], budget)

    def _begin(self, stage: Stage, steps: int) -> None:
        self._step += steps
        self._sensors |= stage.sensors()
        prior = first_box(stage, self._recursion.carry, steps)
        prior = prior[:, np.concatenate([stage.states, stage.parameters])]
        self._priors = [*self._priors[-max(self._length, LONGEST) :], prior]

    @property
    def faults(self) -> tuple[Causes, ...]:
        """The suspects of each contradiction that stands. One that nothing explains has none."""
        return tuple(episode.suspects for episode in self._episodes)

    @property
    def is_recovering(self) -> bool:
        """Whether the last step has counted toward the end of an alarm."""
        return any(episode.snapshots[0].agreed for episode in self._episodes)

    def step_alone(self, stage: Stage) -> BoundsOutcome:
        """Take a step of a plant that has no states or parameters, however long after the last."""
        self._forget(0)
        return self.step(lambda _: stage)

    def agree(self, silent: Causes) -> None:
        """Take a step of such a plant that is known to fit. A silent suspect does not agree."""
        self._episodes = [
            episode
            for episode in self._episodes
            if (episode.groups and episode.suspects <= silent)
            or episode.count_agreement() < self._recover_after
        ]
        self._snapshots = [Snapshot(self._step, None)]

    def bounds_alone(self, stage: Stage, budget: Budget) -> Floats | None:
        """Bound a stage of such a plant under every explanation that stands, and change nothing."""
        window = Window.unsolved([stage])
        if not self._episodes:
            with suppress(Contradiction):
                return window.under(Causes()).solve(budget).boxes[0]
            return None
        episode = self._episodes[-1]
        found = narrow(window, episode.groups, self._suspects(but=episode), budget)
        return found.window.boxes[0] if found else None

    def restart(self, stage_at: StageAt) -> bool:
        """Take the step just made for a jump of the plant, and go on from its readings alone.

        Return False if this fault came right after a restart, which then has not helped.
        """
        if self._episodes[0].start - self._restarted < _BETWEEN_RESTARTS:
            return False
        self._recursion, self._episodes, self._spike = Recursion(self._length), [], None
        self._snapshots, self._usable, self._restarted = [Snapshot(self._step, None)], 0, self._step
        with suppress(Contradiction):
            self._recursion.advance(stage_at, 1, stage_at(0).box(), Budget.of(self._effort))
        return True

    def _advance(self, stage_at: StageAt, steps: int, budget: Budget) -> BoundsOutcome:
        if self._episodes:
            self._close_episodes(stage_at)
        if not self._episodes:
            with suppress(Contradiction):
                box = self._recursion.advance(stage_at, steps, stage_at(0).box(), budget)
                return self._healthy(box, budget)
            return self._open_episode(stage_at, Budget.of(self._effort))
        episode = self._episodes[-1]
        if not episode.groups:
            if episode.snapshots[0].agreed:
                return BoundsOutcome(None)
            self._episodes.clear()
            return self._open_episode(stage_at, budget)
        window = self._recursion.window(stage_at, self._review(stage_at(0)), steps)
        if not len(stage_at(0).states) + len(stage_at(0).parameters):
            window = window.last(1)  # Nothing ties it to the earlier steps, which had their test.
        if found := narrow(window, episode.groups, self._suspects(but=episode), budget):
            return self._accept(found, budget)
        if self._step - episode.start < _SETTLED or len(self._episodes) == _MOST_EPISODES:
            return self._give_up()
        return self._open_episode(stage_at, Budget.of(self._effort))

    def _healthy(self, box: Floats, budget: Budget) -> BoundsOutcome:
        self._snapshots = thinned(self._snapshots, Snapshot(self._step, self._recursion.carry))
        return BoundsOutcome(box, exhausted=budget.exhausted)

    def _end_spike(self, stage_at: StageAt, steps: int) -> BoundsOutcome | None:
        spike, budget = self._spike, Budget.of(self._effort)
        if spike is None or (box := spike.end(stage_at, steps, self._suspects(), budget)) is None:
            return None
        self._recursion, self._spike, self._episodes, self._usable = spike.recursion, None, [], 0
        return self._healthy(box, budget)

    def _with_spike(self, outcome: BoundsOutcome, stage_at: StageAt, steps: int) -> BoundsOutcome:
        """Start or follow the hypothesis of a spike, beside the diagnosis."""
        stage, episode, spike, self._spike = stage_at(0), self._episodes[0], self._spike, None
        budget = Budget.of(self._effort if self._review(stage) > LONGEST else "fast")
        budget.is_reported = not stage.stands_alone
        has_learnt = len(stage.parameters) or (len(stage.states) and len(stage.wanted))
        known = outcome.box if stage.stands_alone else None
        with suppress(Contradiction):
            if episode.start == self._step and has_learnt:
                stages = self._recent(stage_at, min(self._review(stage), len(self._priors) - 1))
                priors = self._priors[-len(stages) :]
                self._spike, box = Spike.suppose(
                    stages, priors, episode.suspects, self._length, known, budget
                )
                if self._step - self._restarted < PATIENCE:
                    # The restart may have taken in a bias, whose end would look like a spike.
                    self._spike.jumped, self._spike.narrow = frozenset(), None
            elif spike and len(self._episodes) == 1:
                box = spike.advance(stage_at, steps, episode, self._recover_after, known, budget)
                self._spike = spike
        if self._spike is None or not self._spike.is_brief or outcome.box is None:
            return replace(outcome, is_lasting=self._step - episode.start >= LONGEST)
        box = meet(box, outcome.box)
        is_published = self._spike.jumped and (box[0] <= box[1]).all()
        return replace(outcome, box=box, is_spike=True) if is_published else outcome

    def _forget(self, usable: int) -> None:
        self._usable = min(self._usable, usable)
        spikes = (self._spike.recursion, self._spike.narrow) if self._spike else ()
        for recursion in filter(None, (self._recursion, *spikes)):
            recursion.shorten(usable)

    def _review(self, stage: Stage) -> int:
        """The number of past steps that diagnosis looks at."""
        affordable = max(
            _REVIEW_COLUMNS // len(stage.lower), len(stage.states) if stage.is_linear else 0
        )
        return max(self._length, min(affordable, LONGEST_EXTENSION), 1)

    def _recent(self, stage_at: StageAt, length: int) -> list[Stage]:
        return [stage_at(age) for age in range(min(length, self._usable), -1, -1)]

    def _suspects(self, but: Episode | None = None) -> Causes:
        return frozenset().union(*(e.suspects for e in self._episodes if e is not but))

    def _open_episode(self, stage_at: StageAt, budget: Budget) -> BoundsOutcome:
        if not self.diagnoses:
            return self._give_up()
        stage, standing = stage_at(0), self._suspects()
        groups = first_groups(sorted(self._sensors - stage.last_resort), stage)
        window = Window.unsolved(self._recent(stage_at, self._review(stage)))
        for tier in (groups, [(cause,) for cause in sorted(stage.last_resort)]):
            tier = [rest for g in tier if (rest := tuple(c for c in g if c not in standing))]
            if found := narrow(window, tier, standing, budget):
                snapshots = [Snapshot(each.step, each.carry) for each in self._snapshots]
                self._episodes.append(Episode(self._step, found.groups, snapshots))
                self._episodes[-1].start_leave_one_out(stage, standing, budget)
                self._snapshots = [Snapshot(self._step, None)]
                return self._accept(found, budget)
        return self._give_up()

    def _accept(self, found: Explanations, budget: Budget) -> BoundsOutcome:
        self._episodes[-1].groups = found.groups
        self._recursion.keep(found.window, self._review(found.window.stages[-1]))
        return BoundsOutcome(
            found.window.boxes[-1],
            tuple(episode.suspects for episode in self._episodes),
            found.leak,
            budget.exhausted,
            is_recovering=all(episode.predicted for episode in self._episodes),
        )

    def _give_up(self) -> BoundsOutcome:
        self._recursion, self._spike = Recursion(self._length), None
        self._episodes = [Episode(self._step, [], [Snapshot(self._step - 1, None)])]
        self._snapshots = [Snapshot(self._step, None)]
        return BoundsOutcome(None)

    def _close_episodes(self, stage_at: StageAt) -> None:
        stages = self._recent(stage_at, self._review(stage_at(0)))
        budget = Budget.of(self._effort)
        for episode in self._episodes[::-1]:
            others = self._suspects(but=episode)
            # Many suspects left out together would make an older fault seem gone.
            vague = episode is not self._episodes[-1] and len(others) >= len(self._episodes)
            if not vague and episode.is_over(
                self._step, stages, others, self._recover_after, budget
            ):
                self._episodes = [each for each in self._episodes if each is not episode]
                self._snapshots = [Snapshot(self._step - 1, None)]
                spike, self._spike = self._spike, None
                self._forget(self._recover_after - 1)
                if spike and episode.snapshots[-1].agreed >= self._recover_after:
                    self._recursion = spike.recursion

    def save(self) -> Plain:
        return self._recursion.save() | {
            "step": self._step,
            "usable": self._usable,
            "priors": pack(self._priors),
            "sensors": sorted(self._sensors),
            "memories": [snapshot.save() for snapshot in self._snapshots],
            "episodes": [episode.save() for episode in self._episodes],
            "spike": self._spike and self._spike.save(),
            "restarted": self._restarted,
        }

    def restore(self, state: Plain) -> None:
        """The first release saved no priors, spike or restart."""
        self._step, self._usable = state["step"], state["usable"]
        self._recursion = Recursion.restore(state, self._length)
        self._priors = list(unpack(state["priors"])) if "priors" in state else []
        self._sensors = set(state["sensors"])
        self._snapshots = [Snapshot.restore(snapshot) for snapshot in state["memories"]]
        self._episodes = [Episode.restore(episode) for episode in state["episodes"]]
        self._spike = Spike.restore(state["spike"], self._length) if state.get("spike") else None
        self._restarted = state.get("restarted", -PATIENCE)
