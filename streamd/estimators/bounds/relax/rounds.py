"""Optimisation-based bound tightening (OBBT): min and max of x_j over a linear relaxation.

An exact round solves those linear programs. A strip round encloses each nonlinear term between two
parallel lines, and takes least-squares multipliers. Each round is sound on its own, and is charged
to a budget. That counts work, never seconds, so that a replay repeats a live run.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from streamd.core.plain import Floats, Indices
from streamd.estimators.bounds.lp.program import Program
from streamd.estimators.bounds.lp.simplex import Polytope
from streamd.estimators.bounds.problem import Depth
from streamd.estimators.bounds.relax.envelopes import relax
from streamd.estimators.bounds.relax.propagation import propagate
from streamd.estimators.bounds.relax.system import System

Effort = Literal["fast", "normal", "tight"]

_WORK = {"fast": 1e9, "normal": 1e10, "tight": 2e10}
"""One step may take this many multiplications in one lane."""
_ROUND_WORK, _COLUMN_WORK = 3e5, 500
"""What a round costs beside its programs: envelopes, propagation and the interpreter."""
_CONTRACTOR_WORK = 2000
MOST_STRIP_ROUNDS = 50


class Contradiction(Exception):
    """The set is proved to be empty."""


@dataclass
class Budget:
    effort: Effort
    left: float
    exhausted: bool = False
    """Whether something was left undone for want of work."""
    is_reported: bool = True
    """Whether anyone is told of that, so that it is worth a little work to find out."""

    @classmethod
    def of(cls, effort: Effort, share: float = 1.0) -> "Budget":
        return cls(effort, share * _WORK[effort])

    def covers(self, work: float = 0.0) -> bool:
        self.exhausted |= self.left <= work
        return self.left > work

    def charge(self, system: System, work: float = 0.0) -> None:
        self.left -= work + _ROUND_WORK + _COLUMN_WORK * system.size

    @contextmanager
    def share(
        self,
        share: float,
        effort: Effort | None = None,
        *,
        most: float = math.inf,
        is_reported: bool = True,
    ) -> Iterator["Budget"]:
        """Lend a share of what is left, and take back what is not used."""
        part = Budget(effort or self.effort, min(share * max(self.left, 0.0), most))
        part.is_reported = self.is_reported and is_reported
        self.left -= part.left
        try:
            yield part
        finally:
            self.left += part.left
            self.exhausted |= part.exhausted


def gains(before: Floats, after: Floats) -> Floats:
    """Return the share of each width that has gone. Widths that are mere rounding count as none."""
    old, new = before[1] - before[0], after[1] - after[0]
    return np.where(is_open(before) & (new < old), 1 - new / old, 0.0)


def is_open(box: Floats) -> np.ndarray:
    width = box[1] - box[0]
    return np.asarray((width > 1e-9 * np.abs(box).max(axis=0) + 1e-100) | (width == np.inf))


def settle(system: System, box: Floats) -> None:
    if np.any(box[0] > box[1]) or not propagate(system, box):
        raise Contradiction


def contract(system: System, box: Floats, budget: Budget) -> None:
    """Run the plant's own contractors."""
    for contractor, place in system.contractors:
        part = box[:, place]
        contractor.narrow(part)
        box[:, place] = part
    budget.charge(system, _CONTRACTOR_WORK * system.size)
    settle(system, box)


def plant_round(
    system: System, box: Floats, columns: Indices, budget: Budget, depth: Depth = Depth.ROUGH
) -> Floats:
    """Bound the columns by the plant's own sweepers, and return their gains."""
    before = box[:, columns]
    for sweeper, place in system.sweepers:
        part = box[:, place]
        own = np.flatnonzero(np.isin(place, columns))
        budget.charge(system, sweeper.narrow(part, own, depth) if len(own) else 0.0)
        box[:, place] = part
    settle(system, box)
    return gains(before, box[:, columns])


def strip_round(system: System, box: Floats, columns: Indices, budget: Budget) -> Floats:
    """Bound the columns with each term in one strip, and return their gains."""
    before = box[:, columns]
    program = Program(relax(system, box, 0), box, system.rank, columns, strips=True)
    program.narrow_by_strips(box, program.movable(columns))
    budget.charge(system, program.work)
    settle(system, box)
    return gains(before, box[:, columns])


def strip_rounds(
    system: System,
    box: Floats,
    columns: Indices,
    budget: Budget,
    settled: float = 0.02,
    most: int = MOST_STRIP_ROUNDS,
) -> None:
    """Go on until the mean gain of the columns that are still open is below `settled`."""
    for _ in range(most):
        columns = columns[is_open(box[:, columns])]
        if not len(columns):
            return
        gained = strip_round(system, box, columns, budget)
        if gained.mean() < settled and gained.max() < 10 * settled:
            return


def exact_round(
    system: System, box: Floats, columns: Indices, budget: Budget, *, fine: bool = False
) -> Floats:
    """Minimise and maximise the columns over the envelopes, and return their gains."""
    before = box[:, columns]
    facets, tolerance = (6, 1e-3) if fine else (4, 1e-2)
    program = Program(relax(system, box, facets), box, system.rank, columns)
    is_empty = program.is_empty()
    if not is_empty:
        program.narrow(box, program.movable(columns), tolerance)
    budget.charge(system, program.work)
    if is_empty:
        raise Contradiction
    if len(columns):
        settle(system, box)
    return gains(before, box[:, columns])


def simplex_rounds(system: System, box: Floats, columns: Indices, budget: Budget) -> None:
    """Minimise and maximise the columns of a linear system, which needs no relaxation.

    The solver's tolerance is a share of the box, so a very wide box takes another round.
    """
    start, column, value, *sides = system.linear
    matrix = sparse.csr_array((value, column, start), shape=(len(start) - 1, system.size))
    for _ in range(3 if len(value) else 0):
        before, polytope = box[:, columns], Polytope(matrix, sides, box)
        found = polytope.bounds(columns.tolist())
        budget.charge(system, polytope.work)
        if found is None:
            raise Contradiction
        box[:, columns] = found
        settle(system, box)
        if gains(before, box[:, columns]).max(initial=0.0) < 0.999:
            return
