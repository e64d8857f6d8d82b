"""Choosing the orders and the delay."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.linalg import LinAlgError

from streamd.estimators.reconcile import outliers, start
from streamd.estimators.reconcile.drift import simulated
from streamd.estimators.reconcile.equation import INPUT, OUTPUT, PairRecord, Structure
from streamd.estimators.reconcile.solver import Method, Search, Solution, solve
from streamd.estimators.robust import sampled_median

_PRICE = 2.0
"""A parameter costs this many times log N. The Bayesian criterion has 1, for a right model."""
_AS_GOOD = 0.002
"""A smaller difference in the share that is explained does not count."""
_SEARCHED_STEPS = 1500
_MOVES = (
    (1, 0, 0),
    (-1, 0, 0),
    (0, 1, 0),
    (0, -1, 0),
    (0, 0, 1),
    (0, 0, -1),
    (0, 1, -1),
    (0, -1, 1),
    (1, 1, 0),
    (-1, -1, 0),
    (1, 0, -1),
    (-1, 0, 1),
)


@dataclass(frozen=True)
class Candidate:
    structure: Structure
    score: float = np.inf
    """Its deviance and the price of its parameters; infinite if it could not be fitted."""
    explained: float = -np.inf
    """The share of the output's variance that it gives from the input alone."""
    is_stable: bool = False

    @classmethod
    def of(cls, solution: Solution) -> "Candidate":
        equation, record = solution.projection.equation, solution.record
        structure, sound = equation.structure, record.present & ~solution.outliers
        z = np.where(sound, record.readings, solution.projection.estimate)
        ends = pairwise([*np.flatnonzero(record.position == 0), len(record)])
        events = (slice(first, end) for first, end in ends)
        runs = [simulated(equation, z[:, e], record.part(e.start, e.stop)) for e in events]
        y, s = z[OUTPUT, sound[OUTPUT]], np.concatenate(runs)[sound[OUTPUT]]
        explained = float(np.nan_to_num(1 - np.mean((y - s) ** 2) / y.var(), nan=-np.inf))
        price = _PRICE * structure.size * float(np.log(start.usable(record, structure)))
        is_stable = bool(np.abs(equation.roots).max(initial=0.0) < 1)
        return cls(structure, solution.deviance(rescaled=True) + price, explained, is_stable)


def ranked(candidates: Iterable[Candidate]) -> list[Candidate]:
    """Return those that could be fitted, the best first.

    The best has the lowest score of those that explain about as much as any. The score alone
    would favour a model that predicts one step well and runs away after it. An unstable one comes
    last, unless the plant is an integrator and it explains the most.
    """
    left, order = [each for each in candidates if np.isfinite(each.score)], []
    while left:
        merits = [each.explained - (0 if each.is_stable else 5 * _AS_GOOD) for each in left]
        good = [e for e, merit in zip(left, merits, strict=True) if merit >= max(merits) - _AS_GOOD]
        order.append(min(good, key=lambda each: (not each.is_stable, each.score)))
        left.remove(order[-1])
    return order


def search(
    record: PairRecord, method: Method, limits: tuple[int, int], tell: Callable[[Candidate], None]
) -> list[Candidate]:
    """Try orders and delays up to the `limits`, and return the candidates as `ranked` does.

    Rough fits find the likely delays. From there the search moves to the best neighbouring
    structure for as long as there is a better one. A long record is searched where it is liveliest.
    """
    most_order, most_delay = limits
    most_delay = min(most_delay, (int(record.position.max()) + 1) // 5)
    record = _most_excited(record, max(_SEARCHED_STEPS, 10 * most_delay))
    delays = _likely_delays(_common(record, most_delay + 2), most_delay)
    # Every structure is judged on the same steps, or the one that skips a bad start would win.
    most_delay = min(most_delay, max(delays, default=0) + 2 * most_order)
    record = _common(record, most_delay + most_order)
    tried: dict[Structure, Candidate] = {}
    orders = sorted({1, min(2, most_order)})
    waiting = [Structure(n, n, delay) for n in orders for delay in delays or [0]]
    while waiting:
        for structure in waiting:
            tried[structure] = _attempt(record, replace(method, structure=structure))
            tell(tried[structure])
        centres = [each.structure for each in ranked(tried.values())[:1]]
        waiting = [s for c in centres for s in _around(c, most_order, most_delay) if s not in tried]
    return ranked(tried.values())


def _most_excited(record: PairRecord, steps: int) -> PairRecord:
    """Return the stretch in which the input moves most while the output is read."""
    if len(record) <= steps:
        return record
    moves = np.abs(np.diff(record.filled[INPUT], prepend=record.filled[INPUT, 0]))
    moves = np.minimum(moves, 10 * sampled_median(moves[moves > 0])) ** 2
    moves *= record.present.all(axis=0)
    totals = np.cumsum(np.append(0.0, moves))
    first = int(np.argmax(totals[steps:] - totals[:-steps]))
    return record.part(first, first + steps)


def _common(record: PairRecord, reach: int) -> PairRecord:
    return replace(record, broken=record.broken | (record.position < reach))


def _likely_delays(record: PairRecord, most: int) -> list[int]:
    record = record.without(outliers.obvious(record))
    scores = {}
    for delay in range(most + 1):
        with suppress(LinAlgError):
            rough = solve(record, Method(Structure(2, 2, delay)), Search(iterations=3))
            scores[delay] = rough.deviance(rescaled=True)
    return sorted(scores, key=scores.__getitem__)[:3]


def _attempt(record: PairRecord, method: Method) -> Candidate:
    structure = method.structure
    if start.usable(record, structure) >= start.needed(structure.size + len(record.basis)):
        with suppress(LinAlgError):
            solution = solve(record, method, Search(iterations=20, tolerance=0.05))
            if solution.last_step < 1:
                return Candidate.of(solution)
    return Candidate(structure)


def _around(centre: Structure, most_order: int, most_delay: int) -> Iterator[Structure]:
    for move in _MOVES:
        poles, inputs, delay = np.add((centre.poles, centre.inputs, centre.delay), move).tolist()
        if 0 <= poles <= most_order and 1 <= inputs <= most_order and 0 <= delay <= most_delay:
            yield Structure(poles, inputs, delay)
