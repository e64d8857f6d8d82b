"""The least change of some bounded parameters that brings linear outputs into their intervals.

    minimise  |z - c|^2 / 2  +  sum of max(|y + A z| - t, 0)^2 / (2 s),    lower <= z <= upper

The softness s is small, so the outputs end within t wherever they can, and else as near as they
can. There are far fewer outputs than parameters, so the dual is solved, with a multiplier for each:

    z(u) = clip(c - A' u),    D(u) = |z - c|^2 / 2 + u.(y + A z) - t.|u| - s |u|^2 / 2

D is concave and piecewise quadratic. Each step is Newton's within one orthant of u, as in Andrew
and Gao, "Scalable training of L1-regularized log-linear models" (2007). With a small s the pieces
are many, so s is lowered in stages. Nothing here is trusted: the caller verifies the outcome.
"""

import numpy as np
from scipy.linalg import lapack

from streamd.core.plain import Floats

_SOFTNESSES = (1.0, 0.1, 0.01, 1e-3, 1e-4)
_ITERATIONS, _SHORTENINGS = 12, 10
_SETTLED = 0.02
"""The outputs are then this close to those of the optimum, in the unit of t."""


def least_change(A: Floats, y: Floats, t: Floats, c: Floats, box: Floats) -> Floats:
    """Return z. A is (outputs, parameters), and `box` is (2, parameters)."""
    u = np.zeros(len(y))
    for s in _SOFTNESSES:
        u, z = _maximise(A, y, t, c, box, s, u)
        if s * np.abs(u).max(initial=0.0) < _SETTLED:
            break
    return z


def _maximise(
    A: Floats, y: Floats, t: Floats, c: Floats, box: Floats, s: float, u: Floats
) -> tuple[Floats, Floats]:
    """Return the u that maximises D, and its z."""

    def at(u: Floats) -> tuple[Floats, Floats, Floats, float]:
        wish = c - u @ A
        z = np.minimum(np.maximum(wish, box[0]), box[1])
        v, moved = y + A @ z, z - c
        return z, z == wish, v, moved @ moved / 2 + u @ (v - s / 2 * u) - t @ np.abs(u)

    z, is_free, v, dual = at(u)
    for _ in range(_ITERATIONS):
        rows = np.flatnonzero((u != 0) | (np.abs(v) > t))
        sign = np.sign(np.where(u != 0, u, v)[rows])
        gradient = v[rows] - t[rows] * sign - s * u[rows]
        if np.abs(gradient).max(initial=0.0) < _SETTLED:
            break
        free = A[rows] * is_free
        curvature = free @ free.T
        curvature.flat[:: len(rows) + 1] += s + 1e-10 * curvature.diagonal()
        step = _newton_step(curvature, gradient, sign, u[rows] == 0)
        for _ in range(_SHORTENINGS):
            trial = u.copy()
            trial[rows] = sign * np.maximum(sign * (u[rows] + step), 0.0)
            if (found := at(trial))[3] > dual:
                break
            step /= 3
        else:
            break
        u, (z, is_free, v, dual) = trial, found
    return u, z


def _newton_step(curvature: Floats, gradient: Floats, sign: Floats, is_zero: np.ndarray) -> Floats:
    """A multiplier that is zero, and would leave its orthant, is held where it is."""
    while True:
        step: Floats = lapack.dposv(curvature, gradient)[1]
        if not (is_held := is_zero & (step * sign < 0)).any():
            return step
        curvature[is_held], curvature[:, is_held] = 0.0, 0.0
        curvature[is_held, is_held], gradient = 1.0, np.where(is_held, 0.0, gradient)
        is_zero = is_zero & ~is_held
