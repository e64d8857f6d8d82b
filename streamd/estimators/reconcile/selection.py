"""Choosing the orders and the delay."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from streamd.estimators.reconcile import outliers, start
from streamd.estimators.reconcile.equation import Record, Structure
from streamd.estimators.reconcile.solver import Method, Search, solve

_PRICE = 2.0
"""Of a parameter, in units of log N. The Bayesian criterion has 1, for a model that is right."""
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


def choose(record: Record, method: Method, most_order: int, most_delay: int) -> Structure | None:
    """Return the structure with the best trade of fit against size; None if none can be fitted.

    Rough fits find the likely delays. From there the search moves to the best neighbouring
    structure for as long as there is a better one.
    """
    longest = int(record.position.max()) + 1
    most_delay = min(most_delay, longest // 5)
    delays = _likely_delays(_common(record, most_delay + 2), most_delay)
    # Every structure is judged on the same steps, or the one that skips a bad start would win.
    most_delay = min(most_delay, max(delays, default=0) + 2 * most_order)
    record = _common(record, most_delay + most_order)
    scores: dict[Structure, float] = {}

    def score(structure: Structure) -> float:
        if structure not in scores:
            scores[structure] = _score(record, replace(method, structure=structure))
        return scores[structure]

    orders = sorted({1, min(2, most_order)})
    best = min((Structure(n, n, delay) for n in orders for delay in delays or [0]), key=score)
    while score(nearby := min(_around(best, most_order, most_delay), key=score)) < score(best):
        best = nearby
    return best if np.isfinite(score(best)) else None


def _common(record: Record, reach: int) -> Record:
    return replace(record, broken=record.broken | (record.position < reach))


def _likely_delays(record: Record, most: int) -> list[int]:
    record = record.without(outliers.obvious(record))
    scores = {}
    for delay in range(most + 1):
        with suppress(LinAlgError):
            rough = solve(record, Method(Structure(2, 2, delay)), Search(iterations=3))
            scores[delay] = rough.deviance(rescaled=True)
    return sorted(scores, key=scores.__getitem__)[:3]


def _score(record: Record, method: Method) -> float:
    structure = method.structure
    usable = start.usable(record, structure)
    if usable < start.needed(structure.size + len(record.basis)):
        return np.inf
    try:
        solution = solve(record, method, Search(iterations=40, tolerance=0.05))
    except LinAlgError:
        return np.inf
    return solution.deviance(rescaled=True) + _PRICE * structure.size * float(np.log(usable))


def _around(centre: Structure, most_order: int, most_delay: int) -> Iterator[Structure]:
    yield centre
    for move in _MOVES:
        poles, inputs, delay = np.add((centre.poles, centre.inputs, centre.delay), move).tolist()
        if 0 <= poles <= most_order and 1 <= inputs <= most_order and 0 <= delay <= most_delay:
            yield Structure(poles, inputs, delay)
