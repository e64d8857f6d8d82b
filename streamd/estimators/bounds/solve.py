"""From a set and a first box to a narrow box, for a given effort.

Every round is sound on its own, so the policy here decides only width and cost. It counts work,
never seconds: a replay repeats a live run.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from streamd.estimators.bounds.envelopes import relax
from streamd.estimators.bounds.problem import Indices, Stage
from streamd.estimators.bounds.program import Program
from streamd.estimators.bounds.propagation import propagate
from streamd.estimators.bounds.system import System, assemble
from streamd.plain import Floats

Effort = Literal["fast", "normal", "tight"]
WORK = {"fast": 1e9, "normal": 1e10, "tight": 4e10}


class Contradiction(Exception):
    """The set is proved to be empty."""


@dataclass
class Budget:
    effort: Effort
    left: float

    @classmethod
    def of(cls, effort: Effort) -> "Budget":
        return cls(effort, WORK[effort])


def bound_stage(stage: Stage, effort: Effort) -> Floats | None:
    """Return (lower, upper) for every column of a stage on its own, or None if it has no point."""
    box = stage.box()
    try:
        tighten(assemble([stage]), box, stage.wanted, Budget.of(effort))
    except Contradiction:
        return None
    return box


def _gains(before: Floats, after: Floats) -> Floats:
    old, new = before[1] - before[0], after[1] - after[0]
    size = np.abs(before).max(axis=0)
    return np.nan_to_num(np.where(old > 1e-9 * size + 1e-12, 1 - new / old, 0.0))


def _propagate(system: System, box: Floats) -> None:
    if np.any(box[0] > box[1]) or not propagate(system, box):
        raise Contradiction


def _round(system: System, box: Floats, columns: Indices, budget: Budget, strips: bool) -> float:
    before = box[:, columns]
    program = Program(
        relax(system, box, 0 if strips else 4), box, system.rank, columns, strips=strips
    )
    if strips:
        program.narrow_by_strips(box, program.movable(columns))
    elif program.is_empty():
        raise Contradiction
    else:
        program.narrow(box, program.movable(columns), 2e-3)
    budget.left -= program.work + 3e5
    _propagate(system, box)
    return float(_gains(before, box[:, columns]).mean()) if len(columns) else 0.0


def tighten(system: System, box: Floats, wanted: Indices, budget: Budget) -> None:
    """Narrow the box in place, the wanted columns above all. Raises Contradiction."""
    with np.errstate(all="ignore"):
        _propagate(system, box)
        everything = np.union1d(system.drivers, wanted)
        for _ in range(30):
            if _round(system, box, everything, budget, True) < 0.01:
                break
        if budget.effort == "fast":
            _round(system, box, wanted[:0], budget, False)
            return
        for _ in range(15):
            if budget.left < 0 or _round(system, box, system.drivers, budget, False) < 0.01:
                break
        _round(system, box, wanted, budget, False)


def refute(system: System, box: Floats, wanted: Indices, budget: Budget) -> None:
    tighten(system, box, wanted, budget)
