"""The hypothesis that a contradiction is a spike, so that what was learnt before it still holds.

It is a second recursion. It starts from the boxes of a few steps before the contradiction, and
leaves the suspects out from there on. If the alarm clears soon, it replaces the estimator's own.

A slow drift has tainted those boxes, and its first contradiction looks like one bad sample. So the
hypothesis narrows a published bound only if some reading z has jumped, which a drift cannot do:

    distance([z], P) > max(width(P), 1.5 width([z]))

[z] is the reading's interval. P is what the last step and the other readings predict for it, with
their intervals made three times as wide so that their noise cannot pass for a jump.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from streamd.core.plain import Floats, Plain
from streamd.estimators.bounds.diagnosis.episode import Episode
from streamd.estimators.bounds.problem import Stage
from streamd.estimators.bounds.recursion import Recursion, StageAt
from streamd.estimators.bounds.relax.rounds import Budget, Contradiction
from streamd.estimators.bounds.window import Causes, Window, first_box, meet

LONGEST = 3
"""More bad readings than this are no spike. The hypothesis also starts this many steps early."""
_MOST_TESTED = 4


@dataclass
class Spike:
    recursion: Recursion
    jumped: Causes
    """The sensors whose readings jumped. With none, the hypothesis is not published."""
    narrow: Recursion | None = None
    """The same without only those sensors, where there are other suspects too."""
    bad_steps: int = 1
    age: int = 0
    """Steps since the contradiction at which a suspect had a reading."""
    is_brief: bool = True
    """False once the fault has outlasted a spike. The hypothesis is then no longer published."""

    @classmethod
    def suppose(
        cls,
        stages: Sequence[Stage],
        priors: Sequence[Floats],
        causes: Causes,
        length: int,
        known: Floats | None,
        budget: Budget,
    ) -> tuple["Spike", Floats]:
        """Return the hypothesis and its present box. Raises Contradiction.

        `priors` holds what was carried into each of the stages. `known` is a box for the present
        one that holds under any of the causes, to start from.
        """
        first = max(0, len(stages) - 1 - LONGEST)

        def without(left_out: Causes) -> tuple[Recursion, Floats]:
            boxes = [
                each.box(left_out if k >= first else Causes()) for k, each in enumerate(stages)
            ]
            for k in range(first + 1):
                boxes[k] = meet(boxes[k], first_box(stages[k], priors[k]))
            boxes[-1] = boxes[-1] if known is None else meet(boxes[-1], known)
            measured = [m.column for m in stages[-1].measurements if m.sensor in left_out]
            with budget.share(0.5) as share:
                window, recursion = Window(stages, boxes).solve(share, measured), Recursion(length)
            recursion.keep(window, length)
            return recursion, window.boxes[-1]

        read_lately = set().union(*(stage.sensors() for stage in stages[first:-1]))
        sensors = sorted(causes & read_lately)[:_MOST_TESTED]
        jumped = frozenset(s for s in sensors if _has_jumped(stages[-1], priors[-1], s, budget))
        if stages[-1].stands_alone and not jumped:
            raise Contradiction  # Its states are read, so there is nothing to save.
        recursion, box = without(causes)
        spike = cls(recursion, jumped)
        with suppress(Contradiction):
            spike.narrow = without(jumped)[0] if jumped and jumped != causes else None
        return spike, box

    def end(self, stage_at: StageAt, steps: int, causes: Causes, budget: Budget) -> Floats | None:
        """If the sensors that jumped have come back, take the step with all readings."""
        stage = stage_at(0)
        recursion = self.narrow or (self.recursion if causes <= self.jumped else None)
        if recursion is None or not self.is_brief or not self.jumped <= stage.sensors():
            return None
        # A premise may rest on the step before, and so on the bad reading.
        box = meet(stage.box(self.jumped), replace(stage, premises=()).box())
        with suppress(Contradiction):
            box, self.recursion = recursion.advance(stage_at, steps, box, budget), recursion
            return box
        return None

    def advance(
        self,
        stage_at: StageAt,
        steps: int,
        episode: Episode,
        recover_after: int,
        known: Floats | None,
        budget: Budget,
    ) -> Floats:
        """Take a step without the suspects. Raises Contradiction to drop the hypothesis.

        After a jump, parameters are kept for as long as the fault lasts.
        """
        stage, causes, self.narrow = stage_at(0), episode.suspects, None
        box = stage.box(causes) if known is None else meet(stage.box(causes), known)
        box = self.recursion.advance(stage_at, steps, box, budget)
        self.age += stage.can_show(causes)
        self.bad_steps += not all(m.fits(box) for m in stage.measurements if m.sensor in causes)
        # A state's change is tested, so the step after a bad reading disagrees as well.
        length = max(self.bad_steps, episode.disagreed - 1, self.age + 1 - recover_after)
        self.is_brief &= length <= (LONGEST if self.jumped else 1)
        if not self.is_brief and not (self.jumped and len(stage.parameters)):
            raise Contradiction
        return box

    def save(self) -> Plain:
        return {
            "recursions": [each.save() for each in (self.recursion, self.narrow) if each],
            "jumped": sorted(self.jumped),
            "counts": [self.bad_steps, self.age, self.is_brief],
        }

    @classmethod
    def restore(cls, state: Plain, length: int) -> "Spike":
        first, *rest = (Recursion.restore(each, length) for each in state["recursions"])
        narrow = rest[0] if rest else None
        return cls(first, frozenset(state["jumped"]), narrow, *state["counts"])


def _has_jumped(stage: Stage, prior: Floats, sensor: str, budget: Budget) -> bool:
    own = [m for m in stage.measurements if m.sensor == sensor]
    widened = [
        replace(m, lower=2 * m.lower - m.upper, upper=2 * m.upper - m.lower)
        for m in stage.measurements
    ]
    box = meet(first_box(stage, prior), replace(stage, measurements=widened).box(Causes([sensor])))
    with suppress(Contradiction), budget.share(0.2, "fast", is_reported=False) as share:
        window = Window([replace(stage, wanted=stage.wanted[:0])], [box])
        low, high = window.solve(share, [m.column for m in own]).boxes[0]
        return any(
            max(m.lower - high[m.column], low[m.column] - m.upper)
            > max(high[m.column] - low[m.column], 1.5 * (m.upper - m.lower))
            for m in own
        )
    return False
