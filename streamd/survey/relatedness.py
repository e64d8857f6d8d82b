"""Which sensors say something about each other, and the groups that they make.

Two sensors are related if their changes are, as levels alone agree by chance wherever both wander.
The strongest links are joined first, as in single-linkage clustering, up to a group's size.
"""

import numpy as np

from streamd.core.plain import Floats
from streamd.estimators.robust import column_medians

_LAGS = (1, 6, 24)
_NEIGHBOURS = 12
_GROUP = 20
_ROOM = 8
"""A full group still takes this many sensors that would be left alone."""


def relatedness(table: Floats, sigmas: float) -> Floats:
    """Return the greatest correlation of changes at any lag, if it is `sigmas` from chance."""
    best = np.zeros((table.shape[1],) * 2)
    for lag in _LAGS:
        changes = (table[lag:] - table[:-lag])[:: max(lag // 3, 1)]
        known = np.isfinite(changes)
        sizes = np.abs(changes := np.where(known, changes, 0.0))
        cap = np.quantile(sizes, 0.99, axis=0) if len(sizes) else 0.0
        x, present = np.clip(changes, -cap, cap), known.astype(float)
        x = (x - x.sum(axis=0) / np.maximum(present.sum(axis=0), 1)) * present
        # Each pair is compared over the steps that both have.
        power, independent = (x * x).T @ present, present.T @ present / min(lag, 3)
        r = np.abs(x.T @ x) / np.maximum(np.sqrt(power) * np.sqrt(power.T), 1e-300)
        best = np.maximum(best, r * (r * np.sqrt(independent) > sigmas))
    np.fill_diagonal(best, 0)
    return best


def curved_relatedness(table: Floats, sigmas: float) -> Floats:
    """Return the relatedness of each sensor with another's distance from its median.

    That finds a tie that turns back, as a building's power does between heating and cooling.
    """
    size = table.shape[1]
    folded = relatedness(np.c_[table, np.abs(table - column_medians(table))], sigmas)[:size, size:]
    np.fill_diagonal(folded, 0)
    return np.asarray(np.maximum(folded, folded.T))


def clusters(strength: Floats, least: float) -> list[list[int]]:
    """Return the groups of two or more that links of at least this strength make."""
    found: list[list[int]] = []
    left = np.arange(len(strength))
    # Those whose nearest neighbours are all in full groups may yet make groups of their own.
    while more := _joined(strength[np.ix_(left, left)], least):
        found += [left[each].tolist() for each in more]
        left = np.delete(left, np.concatenate(more))
    return sorted(found)


def _joined(strength: Floats, least: float) -> list[list[int]]:
    nearest = np.argsort(-strength, axis=1)[:, :_NEIGHBOURS].tolist()
    links = [(-strength[i, j], i, j) for i, row in enumerate(nearest) for j in row]
    cluster_of = [[i] for i in range(len(strength))]
    for weight, i, j in sorted(links):
        a, b = cluster_of[i], cluster_of[j]
        room = _GROUP + _ROOM * (min(len(a), len(b)) == 1)
        if -weight >= least and a is not b and len(a) + len(b) <= room:
            a += b
            for member in b:
                cluster_of[member] = a
    return [sorted(each) for i, each in enumerate(cluster_of) if i == min(each) and len(each) > 1]
