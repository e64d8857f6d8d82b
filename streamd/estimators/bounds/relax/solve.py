"""Chooses the rounds that narrow a set's first box, for a given effort.

The policy here decides only width and cost, never truth.
"""

import math
from dataclasses import replace

import numpy as np

from streamd.core.plain import Floats, Indices
from streamd.estimators.bounds.problem import Depth, Stage
from streamd.estimators.bounds.relax.branching import shave, try_modes
from streamd.estimators.bounds.relax.points import has_point
from streamd.estimators.bounds.relax.rounds import (
    Budget,
    Contradiction,
    Effort,
    contract,
    exact_round,
    is_open,
    plant_round,
    settle,
    simplex_rounds,
    strip_round,
    strip_rounds,
)
from streamd.estimators.bounds.relax.sweeps import SETTLED, sweep, sweep_curves, sweep_until_settled
from streamd.estimators.bounds.relax.system import System, assemble

_CHUNK = 64
"""Envelopes are drawn again after this many columns, so later ones gain from earlier ones."""
_MOST_SWEEPS = 25
_SAMPLE, _UNSETTLED = 8, 0.2
"""Fast effort has not settled if a linear program gains this much on one of so many columns."""
_SAMPLED, _REPEATED, _AFFORDED = 7.5e4, 3.8e5, 1.65e6
"""Beside a sweeper, the most linear programs times columns: for that sample, to be repeated until
they settle, and to be solved at all. The last two come to about 250 and 500 pipes."""
_DENSER = 5000
"""Above so many columns, the factors grow faster than the system."""
_PARTS, _PART_SETTLED = 3, 0.1
"""The most samples, and the greatest gain below which one is the last."""
_FINE_SWEEPS, _FINELY_SETTLED = 2, 0.03
_REFINED = 7e6
"""Up to about 1,200 pipes, a fine sweep is repeated if it gains that much."""
_SHAVING = 0.25
_SETTLED = 0.01
"""A column that gains less than this in a sweep sits the next ones out."""


def bound_stage(stage: Stage, effort: Effort) -> Floats | None:
    """Return (lower, upper) for every column of a stage on its own, or None if it has no point."""
    box = stage.box()
    try:
        tighten(assemble([stage]), box, stage.wanted, replace(Budget.of(effort), is_reported=False))
    except Contradiction:
        return None
    return box


@np.errstate(all="ignore")
def tighten(
    system: System, box: Floats, wanted: Indices, budget: Budget, essential: Indices | None = None
) -> None:
    """Narrow the box in place, the wanted columns above all. Raises Contradiction.

    Giving `essential` says that the box is narrow already and may have little to gain. Those
    columns are then bounded in any case, and the others only if a sample of them gains.
    """
    budget.charge(system)
    settle(system := system.widened(box), box)
    if not len(drivers := system.drivers):
        simplex_rounds(system, box, wanted, budget)
        return
    is_settled = True
    if system.sweepers:
        is_settled = _swept_stage(system, box, wanted, budget)
    else:
        _strip_stage(system, box, budget)
    covered = drivers if _affords(system, len(drivers)) else np.r_[drivers, system.swept]
    if len(others := np.setdiff1d(wanted, covered)):
        strip_round(system, box, others, budget)
    if budget.effort == "fast":
        budget.exhausted |= budget.is_reported and not is_settled
        if not _affords(system, _SAMPLE, _SAMPLED):
            return
        sample = wanted[is_open(box[:, wanted])] if budget.is_reported else wanted[:0]
        sample = sample[:: max(1, -(-len(sample) // _SAMPLE))]
        budget.exhausted |= bool((exact_round(system, box, sample, budget) > _UNSETTLED).any())
        return
    if budget.effort == "normal" and not _affords(system, len(drivers), _REPEATED):
        _partial_stage(system, box, wanted, budget)
        return
    if essential is not None and len(wanted) > 2 * _CHUNK:
        _sweep(system, box, essential, budget, fine=True)
        sample = wanted[:: len(wanted) // _CHUNK]
        if _sweep(system, box, sample, budget).mean() < _SETTLED / 2:
            return
    _exact_stage(system, box, wanted, drivers, budget)
    if budget.effort == "tight":
        with budget.share(_SHAVING) as share:
            shave(system, box, wanted, drivers, share)
        _sweep(system, box, wanted, budget, fine=True)


@np.errstate(all="ignore")
def refute(system: System, box: Floats, budget: Budget, *, is_likely: bool = False) -> None:
    """Raise Contradiction if the effort can prove the set empty. The box narrows on the way.

    A search for a point that fails is costly, so where that `is_likely`, strips are tried first.
    """
    budget.charge(system)
    settle(system := system.widened(box), box)
    if not len(drivers := system.drivers):
        simplex_rounds(system, box, drivers, budget)
        return
    if system.sweepers:
        _refute_swept(system, box, budget, is_likely=is_likely)
        return
    if is_likely:
        strip_rounds(system, box, drivers, budget, settled=0.1)
    if has_point(system, box, budget):
        return
    _strip_stage(system, box, budget)
    _refute_exactly(system, box, budget)


@np.errstate(all="ignore")
def narrow_roughly(
    system: System, box: Floats, budget: Budget | None = None, goal: Indices | None = None
) -> None:
    """Propagate, and with a budget run the plant's sweepers for a goal. Raises Contradiction."""
    settle(system := system.widened(box), box)
    if budget:
        sweep_until_settled(system, box, budget, goal)


def _refute_swept(system: System, box: Floats, budget: Budget, *, is_likely: bool) -> None:
    if is_likely or any(each.comes_first for each, _ in system.contractors):
        contract(system, box, budget)
    if has_point(system, box, budget):
        return
    sweep_until_settled(system, box, budget)
    plant_round(system, box, system.boundary, budget, Depth.CURVED)
    if _affords(system, len(system.drivers)):
        strip_rounds(system, box, system.drivers, budget)
    if _affords(system, _SAMPLE):
        _refute_exactly(system, box, budget)


def _refute_exactly(system: System, box: Floats, budget: Budget) -> None:
    drivers = system.drivers
    exact_round(system, box, drivers[:0], budget)
    is_afforded = budget.effort == "tight" or _affords(system, len(drivers))
    if budget.effort != "fast" and is_afforded and not has_point(system, box, budget):
        _exact_stage(system, box, drivers[:0], drivers, budget)


def _affords(system: System, count: int, limit: float = _AFFORDED) -> bool:
    """Whether so many columns get linear programs. They all do where there is no quicker way."""
    return not system.sweepers or count * system.size * max(1, system.size / _DENSER) <= limit


def _swept_stage(system: System, box: Floats, wanted: Indices, budget: Budget) -> bool:
    """Narrow the box by the plant's own sweepers, and return whether they have settled."""
    gained = sweep_until_settled(system, box, budget, None if budget.is_reported else wanted)
    is_new = len(system.places) == 1 and budget.is_reported and np.isin(wanted, system.swept).any()
    if is_new and sweep_curves(system, box, system.swept, budget):
        gained = sweep_until_settled(system, box, budget)
    if _affords(system, len(system.drivers)):
        strip_rounds(system, box, system.drivers, budget)
    if budget.effort == "fast":
        plant_round(system, box, wanted, budget)
        return gained < SETTLED
    # Where every bound gets its linear programs, they weigh the readings.
    depth = Depth.FINE if _affords(system, len(system.drivers), _REPEATED) else Depth.WEIGHED
    own = np.intersect1d(system.drivers, system.swept)
    for each in (Depth.FINE, depth):
        for _ in range(_FINE_SWEEPS if _affords(system, len(own), _REFINED) else 1):
            if sweep(system, box, own, budget, each) < _FINELY_SETTLED:
                break
    sweep(system, box, own, budget, Depth.FINE)
    plant_round(system, box, np.setdiff1d(wanted, own), budget, depth)
    return gained < SETTLED


def _partial_stage(system: System, box: Floats, wanted: Indices, budget: Budget) -> None:
    """Bound a sample of the widest columns, and let the sweepers pass its gains on.

    Those are the ones that reach across the plant, where a sweeper sees only a part of it. The
    parameters get their programs at any size, and so does what is wanted if that is little.
    """
    if len(wanted) <= 2 * _CHUNK and _affords(system, len(wanted) // 2):
        _sweep(system, box, wanted, budget, fine=True)
        plant_round(system, box, wanted, budget)
        return
    if _affords(system, len(wanted) // 2):
        own = np.intersect1d(system.drivers, system.swept)
        for k in range(_PARTS):
            sample = _widest(box, own, 0.25, k, 10), _widest(box, system.boundary, 0.5, k, 6)
            if exact_round(system, box, np.union1d(*sample), budget).max() < _PART_SETTLED:
                break
        plant_round(system, box, own, budget, Depth.FINE)
        plant_round(system, box, np.setdiff1d(wanted, own), budget, Depth.WEIGHED)
    if len(parameters := np.intersect1d(wanted, system.products)):
        _sweep(system, box, parameters, budget, fine=True)
        plant_round(system, box, wanted, budget)


def _widest(box: Floats, columns: Indices, share: float, turn: int, count: int) -> Indices:
    """Pick up to so many, spread over the widest share of the columns. Each turn has others."""
    order = np.argsort(box[0, columns] - box[1, columns], kind="stable")
    pool = np.sort(columns[order[: math.ceil(share * len(columns))]])
    return pool[turn :: max(_PARTS, -(-len(pool) // count))]


def _strip_stage(system: System, box: Floats, budget: Budget) -> None:
    drivers = system.drivers
    if len(system.shared):
        exact_round(system, box, system.shared, budget)
    strip_rounds(system, box, drivers, budget)
    with budget.share(0.1) as share:
        if try_modes(system, box, drivers, share) > 0.05:
            strip_rounds(system, box, drivers, share)


def _exact_stage(
    system: System, box: Floats, wanted: Indices, drivers: Indices, budget: Budget
) -> None:
    """Tighten the loose envelopes until they settle, and keep enough work for a last sweep."""
    active, reserve = drivers[is_open(box[:, drivers])], 0.0
    count = len(active)
    for _ in range(_MOST_SWEEPS):
        if not len(active):
            break
        before = budget.left
        gained = _sweep(system, box, active, budget, reserve=reserve)
        reserve = min((before - budget.left) / len(active) * len(wanted), budget.left)
        if gained.sum() < 2 * _SETTLED * count and gained.max() < 10 * _SETTLED:
            with budget.share(0.1) as share:
                if try_modes(system, box, drivers, share) < 0.05:
                    break
            active = drivers
        else:
            active = active[gained > _SETTLED]
    else:
        budget.exhausted |= len(active) > 0 and gained.max() > 10 * _SETTLED
    _sweep(system, box, wanted, budget, fine=budget.left > 2 * reserve)


def _sweep(
    system: System,
    box: Floats,
    columns: Indices,
    budget: Budget,
    *,
    reserve: float = 0.0,
    fine: bool = False,
) -> Floats:
    """Each chunk is spread over the plant, so that propagation takes its gains everywhere."""
    gained = np.zeros(len(columns))
    chunks = max(1, -(-len(columns) // _CHUNK))
    for k in range(chunks):
        if not budget.covers(reserve):
            break
        gained[k::chunks] = exact_round(system, box, columns[k::chunks], budget, fine=fine)
    return gained
