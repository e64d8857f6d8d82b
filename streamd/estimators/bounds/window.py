"""The moving window: equation 33 of Duzinkiewicz (2006), under a given set of suspected causes.

Each past step keeps its whole box, not just that of its state, so its envelopes start tight.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamd.core.intervals import EPSILON
from streamd.core.plain import Floats, Indices
from streamd.estimators.bounds.problem import Stage, indices
from streamd.estimators.bounds.relax.rounds import Budget
from streamd.estimators.bounds.relax.solve import narrow_roughly, refute, tighten
from streamd.estimators.bounds.relax.sweeps import contract_until_settled
from streamd.estimators.bounds.relax.system import assemble

Causes = frozenset[str]


@dataclass(frozen=True)
class Window:
    """Consecutive stages, the present one last, each with a box that holds its true values."""

    stages: Sequence[Stage]
    boxes: Sequence[Floats]

    @classmethod
    def unsolved(cls, stages: Sequence[Stage]) -> "Window":
        return cls(stages, [np.array([stage.lower, stage.upper]) for stage in stages])

    @property
    def is_loose(self) -> bool:
        """Whether the past steps count only through the boxes of the states."""
        return len(self.stages) > 1 and self.stages[-1].stands_alone

    def last(self, count: int) -> "Window":
        return Window(self.stages[-count:], self.boxes[-count:])

    def with_present(self, box: Floats) -> "Window":
        return Window(self.stages, [*self.boxes[:-1], meet(self.boxes[-1], box)])

    def under(self, suspected: Causes) -> "Window":
        """Apply every reading and premise that does not rest on a suspected cause."""
        pairs = zip(self.stages, self.boxes, strict=True)
        return Window(self.stages, [meet(box, stage.box(suspected)) for stage, box in pairs])

    def solve(self, budget: Budget, also: Sequence[int] = ()) -> "Window":
        """Bound what is wanted and what later steps start from. Raises Contradiction.

        With past steps in the window, the present one should have been solved alone first.
        """
        if self.is_loose:
            window = self._propagated()
            return window.with_present(window.last(1).solve(budget, also).boxes[0])
        present, system = self.stages[-1], assemble(self.stages)
        box, place = system.join(self.boxes), system.places[-1]
        essential = place[np.concatenate([present.next_states, present.parameters, indices(also)])]
        if has_past := len(self.stages) > 1:
            essential = np.union1d(essential, system.places[1][self.stages[1].states])
        wanted = np.union1d(essential, place[present.wanted])
        tighten(system, box, wanted, budget, essential if has_past else None)
        return Window(self.stages, [box[:, place] for place in system.places])

    def test(self, budget: Budget, *, is_likely: bool = False) -> "Window":
        """Raise Contradiction if the window can be proved empty, and narrow it only to that end."""
        if self.is_loose:
            window = self._propagated()
            return window.with_present(window.last(1).test(budget, is_likely=is_likely).boxes[0])
        system = assemble(self.stages)
        box = system.join(self.boxes)
        refute(system, box, budget, is_likely=is_likely)
        return Window(self.stages, [box[:, place] for place in system.places])

    def test_present_first(self, budget: Budget, *, is_likely: bool = False) -> "Window":
        """The present step alone is far cheaper to test, and usually enough to refute."""
        if len(self.stages) == 1 or self.is_loose:
            return self.test(budget, is_likely=is_likely)
        present = self.last(1).test(budget, is_likely=is_likely)
        return self.with_present(present.boxes[0]).test(budget)

    def solve_present_first(self, budget: Budget, also: Sequence[int] = ()) -> "Window":
        if len(self.stages) == 1 or self.is_loose:
            return self.solve(budget, also)
        return self.with_present(self.last(1).solve(budget, also).boxes[0]).solve(budget, also)

    def swept(self, budget: Budget, goal: Indices) -> "Window":
        """Narrow the present step by the plant's own sweepers. Raises Contradiction."""
        system, box = assemble(self.stages[-1:]), self.boxes[-1].copy()
        narrow_roughly(system, box, budget, goal)
        return self.with_present(box)

    def contracted(self, budget: Budget) -> "Window":
        """Narrow the present step without a sweep. Raises Contradiction."""
        system, box = assemble(self.stages[-1:]), self.boxes[-1].copy()
        narrow_roughly(system, box)
        contract_until_settled(system.widened(box), box, budget)
        return self.with_present(box)

    def _propagated(self) -> "Window":
        """Hand on what the step before read about the states. Raises Contradiction."""
        before, present = self.stages[-2:]
        if not len(present.states):
            return self
        box = self.boxes[-2].copy()
        narrow_roughly(assemble([before]), box)
        return self.with_present(first_box(present, carry_from(before, box)))

    def total(self, columns: Indices, budget: Budget) -> tuple["Window", Floats]:
        """Bound the sum of some columns, from the present step alone. Raises Contradiction."""
        system = assemble(self.stages[-1:], [columns])
        box = system.join(self.boxes[-1:])
        tighten(system, box, indices(system.size - 1), budget)
        return self.with_present(box[:, system.places[0]]), box[:, -1]


def meet(a: Floats, b: Floats) -> Floats:
    return np.array([np.maximum(a[0], b[0]), np.minimum(a[1], b[1])])


def hull(windows: Sequence[Window]) -> Window:
    """Return boxes that hold whichever of the windows is the true one."""
    stacks = [np.array(boxes) for boxes in zip(*(w.boxes for w in windows), strict=True)]
    boxes = [np.array([each[:, 0].min(axis=0), each[:, 1].max(axis=0)]) for each in stacks]
    return Window(windows[0].stages, boxes)


def carry_from(stage: Stage, box: Floats) -> Floats:
    """Return what a step hands on: the boxes of its next states, then of its parameters."""
    return box[:, np.concatenate([stage.next_states, stage.parameters])]


def first_box(stage: Stage, carry: Floats | None, steps: int = 1) -> Floats:
    """Return the stage's box, narrowed by a carry from `steps` steps earlier."""
    box = np.array([stage.lower, stage.upper], dtype=np.float64)
    if carry is None:
        return box
    count = len(stage.states)
    if steps == 1:
        box[:, stage.states] = meet(box[:, stage.states], carry[:, :count])
    parameters = carry[:, count:]
    drift = np.broadcast_to(stage.drift, stage.parameters.shape) * steps
    drift = np.where(drift > 0, drift + 4 * EPSILON * (drift + np.abs(parameters).max(axis=0)), 0)
    widened = np.array([parameters[0] - drift, parameters[1] + drift])
    box[:, stage.parameters] = meet(box[:, stage.parameters], widened)
    return box
