"""Probing and shaving: split the box into cases, tighten each, and keep their hull."""

from contextlib import suppress

import numpy as np

from streamd.core.plain import Floats, Indices
from streamd.estimators.bounds.relax.rounds import (
    MOST_STRIP_ROUNDS,
    Budget,
    Contradiction,
    exact_round,
    gains,
    is_open,
    settle,
    strip_rounds,
)
from streamd.estimators.bounds.relax.system import System

_SLICE = 0.06
"""The share of a width that is split off first."""
_PASSES = 3
_ROUNDS = 4
_WORTHWHILE = 0.004
_IDLE, _USEFUL = 2, 0.04


def try_modes(
    system: System, box: Floats, drivers: Indices, budget: Budget, rounds: int = MOST_STRIP_ROUNDS
) -> float:
    """Narrow the box under each mode of a choice, and keep the hull. Return the drivers' gain.

    The hull of the modes' boxes is often too loose for any round to rule one of them out. Where
    the bounds are not published, two choices that gain nothing leave the next to propagation.
    """
    before, idle = box[:, drivers], 0
    for indicators, _, _ in list(system.modes.undecided(box)):
        possible = indicators[box[1, indicators] > 0]
        if len(possible) < 2 or possible[0] not in drivers or budget.left <= 0:
            continue
        cases = []
        for indicator in possible:
            case = box.copy()
            case[0, indicator] = 1.0
            with suppress(Contradiction):
                settle(system, case)
                if budget.is_reported or idle < _IDLE:
                    strip_rounds(system, case, drivers, budget, settled=0.05, most=rounds)
                if budget.effort != "fast":
                    exact_round(system, case, drivers[:0], budget)
                cases.append(case)
        if not cases:
            raise Contradiction
        hull = np.array([np.min(cases, axis=0)[0], np.max(cases, axis=0)[1]])
        gained = gains(box[:, drivers], hull[:, drivers])
        idle = 0 if len(cases) < len(possible) or gained.mean() > _USEFUL else idle + 1
        box[:] = hull
        if gained.max() > _WORTHWHILE:
            settle(system, box)
    return float(gains(before, box[:, drivers]).max(initial=0.0))


def shave(system: System, box: Floats, wanted: Indices, drivers: Indices, budget: Budget) -> None:
    """Move each wanted bound toward the global optimum.

    The split is between a thin slice at the bound and the rest, which needs no work. Being near an
    extreme pins most other columns down, so within the slice the envelopes become nearly exact.
    """
    sides = [(column, side, _SLICE) for column in wanted.tolist() for side in (0, 1)]
    for _ in range(_PASSES):
        again = []
        for column, side, share in sides:
            if not budget.covers():
                return
            if is_open(box[:, column]) and np.isfinite(box[:, column]).all():
                taken = _shave_side(system, box, column, side, share, drivers, budget)
                if taken > _WORTHWHILE:
                    again.append((column, side, 2 * share if taken > 0.99 * share else share / 2))
        sides = again


def _shave_side(
    system: System,
    box: Floats,
    column: int,
    side: int,
    share: float,
    drivers: Indices,
    budget: Budget,
) -> float:
    """Return the share of the width that was taken off."""
    end, other = box[side, column], box[1 - side, column]
    case = box.copy()
    bound = case[1 - side, column] = end + share * (other - end)
    with suppress(Contradiction):
        settle(system, case)
        columns = np.union1d(drivers, [column])
        for _ in range(_ROUNDS):
            gained = exact_round(system, case, columns, budget, fine=True)
            columns = columns[(gained > 0.02) | (columns == column)]
            if gained.max() < 0.05:
                break
        bound = case[side, column]
    box[side, column] = bound
    settle(system, box)
    return float((bound - end) / (other - end))
