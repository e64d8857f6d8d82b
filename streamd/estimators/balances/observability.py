"""Which variables the sensors determine, and which sensors the others can check.

Both follow from the null spaces of the linearised equations at typical points. With states or
parameters, what one step determines is handed to the next until nothing more is gained.
"""

from dataclasses import dataclass

import numpy as np

from streamd.core.plain import Floats, Indices, Mask
from streamd.estimators.balances.projection import Projection
from streamd.estimators.balances.solver import (
    Observations,
    System,
    reconcile,
    sizes_at,
    spread_point,
)

_ATTEMPTS = 12


@dataclass(frozen=True)
class Classification:
    observable: Mask
    """There is one entry for each variable."""
    redundant: Mask
    """There is one entry for each sensor."""


def classify(
    system: System, measured: Indices, carried: Indices, following: Indices
) -> Classification | None:
    """`following` are the columns that become `carried`. None if the equations have no solution."""
    count, n = system.equations, system.ranges.shape[1]
    observable, redundant = np.zeros(n, dtype=bool), np.zeros(len(measured), dtype=bool)
    known, effect = np.zeros((0, n)), np.zeros((len(carried), len(measured)))
    # Several points even without states, as a branch of min or max may hide a variable at one.
    for step in range(len(carried) + 4):
        if (z := _typical_point(system, step)) is None:
            return None
        sizes = sizes_at(system, z)
        J = np.vstack([system.at(z).jacobian[:count], np.eye(n)[measured], known])
        L = np.diag(np.abs(J) @ sizes)[:, count:]
        projection = Projection(J, L, sizes)
        observable |= ~projection.unobservable
        # A sensor's error may show at once, or later through what it has done to the states.
        errors = np.vstack(
            [L[: count + len(measured), : len(measured)], known[:, carried] @ effect]
        )
        redundant |= np.linalg.norm(projection.whiten @ errors, axis=0) > 1e-7
        effect = -projection.gain[following] @ errors
        scales = projection.scales[following]
        axes, extents, _ = np.linalg.svd(projection.null[following] / scales[:, None])
        directions = axes[:, np.count_nonzero(extents > 1e-8) :].T
        known = np.zeros((len(directions), n))
        known[:, carried] = np.where(np.abs(directions) > 1e-10, directions, 0.0) / scales
    return Classification(observable, redundant)


def _typical_point(system: System, number: int) -> Floats | None:
    """Return a point that satisfies the equations, if possible at no end of a range."""
    found, ranges = None, system.ranges
    for attempt in range(_ATTEMPTS):
        wish = spread_point(ranges, 1 + number * _ATTEMPTS + attempt)
        observed = Observations(np.arange(len(wish)), wish, np.diag(sizes_at(system, wish)))
        if solution := reconcile(system, observed, [wish]):
            found = solution.point
            at_end = (np.abs(found - ranges) < 1e-6 * sizes_at(system, wish)).any(axis=0)
            if not (at_end & (ranges[1] > ranges[0])).any():
                break
    return found
