"""Bound tightening by a plant's own sweepers, repeated until it settles.

They take the many columns of one kind, such as the flows in pipes. The general rounds take the few
others, and run only as often as they gain.
"""

import numpy as np

from streamd.core.plain import Floats, Indices
from streamd.estimators.bounds.problem import Depth, indices
from streamd.estimators.bounds.relax.branching import try_modes
from streamd.estimators.bounds.relax.rounds import (
    Budget,
    contract,
    exact_round,
    gains,
    is_open,
    plant_round,
    strip_round,
)
from streamd.estimators.bounds.relax.system import System

SETTLED, _ROUGHLY_SETTLED = 0.015, 0.05
"""The mean gain at which a sweep is the last: at other efforts, and at fast."""
_GOAL_SETTLED = 0.03
_COLLAPSING = 0.3
"""While sweeps gain this much, the box is too wide to judge a goal or a mode by."""
_MOST_SWEEPS, _MOST_CURVED = 40, 3
_CHUNK, _MOST_CHUNKS = 250, 3
_GENERAL_EVERY, _GENERAL_GAIN = 4, 0.2
"""The general rounds run at every fourth sweep, or again at once if they gain so much."""
_CONTRACTING, _MOST_CONTRACTIONS = 0.03, 3
_MOST_MODES, _MODE_ROUNDS = 6, 2


def sweep_until_settled(
    system: System, box: Floats, budget: Budget, goal: Indices | None = None
) -> float:
    """Narrow every driver, and return the mean gain of the last sweep. Raises Contradiction.

    With a `goal`, it ends sooner: once those columns have all but stopped narrowing.
    """
    own = np.intersect1d(system.drivers, system.swept)
    passive = np.setdiff1d(system.swept, own)
    watched = np.intersect1d(passive, np.r_[system.boundary, indices() if goal is None else goal])
    settled = _ROUGHLY_SETTLED if budget.effort == "fast" else SETTLED
    gained = general = contracted = 1.0
    contract(system, box, budget)
    if len(system.shared):
        exact_round(system, box, system.shared, budget)
    for turn in range(1, _MOST_SWEEPS + 1):
        before = box.copy()
        gained = sweep(system, box, own, budget)
        is_last = gained < settled
        if goal is not None and gained < _COLLAPSING:
            is_last |= _mean_gain(before, box, goal) < _GOAL_SETTLED
        if not (is_last or general > _GENERAL_GAIN or turn % _GENERAL_EVERY == 0):
            continue
        before, modes = box.copy(), box[1, system.modes.indicator].sum()
        plant_round(system, box, watched, budget)
        _other_drivers(system, box, budget, with_modes=gained < _COLLAPSING)
        if contracted > _CONTRACTING or box[1, system.modes.indicator].sum() < modes:
            start = box.copy()
            contract(system, box, budget)
            contracted = _mean_gain(start, box, passive)
        general = _mean_gain(before, box, passive)
        if is_last and _mean_gain(before, box, own) < settled and general < _GENERAL_GAIN:
            return gained
    budget.exhausted = True
    return gained


def sweep_curves(system: System, box: Floats, columns: Indices, budget: Budget) -> bool:
    """Sweep with the curves themselves while that gains, and return whether it did at all."""
    for turn in range(1 if budget.effort == "fast" else _MOST_CURVED):
        if plant_round(system, box, columns, budget, Depth.CURVED).mean() < _ROUGHLY_SETTLED:
            return turn > 0
    return True


@np.errstate(all="ignore")
def contract_until_settled(system: System, box: Floats, budget: Budget) -> None:
    """Narrow the boundary, such as the heads behind valves, with no sweep. Raises Contradiction."""
    boundary = system.boundary
    for _ in range(_MOST_CONTRACTIONS):
        before = box.copy()
        _other_drivers(system, box, budget, with_modes=False)
        contract(system, box, budget)
        if gains(before[:, boundary], box[:, boundary]).max(initial=0.0) < _COLLAPSING:
            return


def sweep(
    system: System, box: Floats, columns: Indices, budget: Budget, depth: Depth = Depth.ROUGH
) -> float:
    """Bound each column once, and return their mean gain.

    It goes in interleaved parts, as in the Gauss-Seidel method, so the later gain from the earlier.
    """
    before, chunks = box.copy(), min(1 + len(columns) // _CHUNK, _MOST_CHUNKS)
    for k in range(chunks):
        plant_round(system, box, columns[k::chunks], budget, depth)
    return _mean_gain(before, box, columns)


def _other_drivers(system: System, box: Floats, budget: Budget, *, with_modes: bool) -> None:
    others = np.union1d(np.setdiff1d(system.drivers, system.swept), system.modes.column)
    if len(others := others[is_open(box[:, others])]):
        strip_round(system, box, others, budget)
    if with_modes:
        choices = [c[:2] for c in system.modes.undecided(box) if len(c[0]) <= _MOST_MODES]
        columns = np.unique(np.concatenate([indices(), *(np.r_[each] for each in choices)]))
        with budget.share(0.1, "fast") as share:
            try_modes(system, box, columns, share, _MODE_ROUNDS)


def _mean_gain(before: Floats, after: Floats, columns: Indices) -> float:
    count = np.count_nonzero(is_open(before[:, columns]))
    return float(gains(before[:, columns], after[:, columns]).sum() / max(count, 1))
