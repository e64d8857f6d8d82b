"""Bounds over a set that is linear already, by HiGHS's simplex method.

The set is {x : row_lower <= A x <= row_upper, lower <= x <= upper}. Unlike the interior-point
method, this finds each optimum exactly and takes columns with no finite box. Its answers are
certified in the same way: for any multipliers y,

    c.x = y.(A x) + (c - A'y).x

and both terms are bounded by the row and column boxes, so the solver's mistakes cost only width.
"""

from collections.abc import Sequence
from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from streamd.core.intervals import EPSILON
from streamd.core.plain import Floats

_TINY = 1e-300
_ITERATIONS_PER_LINE = 50
_LEAST_SECONDS = 5.0
"""A solve takes a thousandth of this, so it ends only one that would never end."""
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_strategy": 0,
}
"""Presolve would lose the basis and the ray."""


class Polytope:
    """One set, with a solver that starts each program from the last one's basis.

    `matrix` is (rows, columns), dense or sparse, and taken as exact. Any side may be infinite.
    The same calls on the same set give the same answers.
    """

    def __init__(self, matrix: Any, sides: ArrayLike, box: ArrayLike) -> None:
        self._matrix = sparse.csr_array(matrix, dtype=np.float64)
        self._magnitudes = abs(self._matrix)
        self._sides, self._box = np.array(sides, np.float64), np.array(box, np.float64)
        self._rounding = EPSILON * (sum(self._matrix.shape) + 8)
        self._load()
        self.work = 0
        """Roughly the multiplications so far."""

    def bounds(self, columns: Sequence[int]) -> Floats | None:
        """Return the least and greatest values of some columns. None proves that there are none."""
        if self._is_empty():
            return None
        if len(columns):
            self._close_open_columns()
        least, exposure = self._extremes(columns)
        least[exposure.any(axis=2)] = -np.inf
        found = least * [[1.0], [-1.0]]
        return None if np.any(found[0] > found[1]) else found

    def _load(self) -> None:
        """Give the solver (x - centre) / radius, so that its tolerances suit any unit."""
        matrix, (lower, upper) = self._matrix, self._box
        known = np.isfinite(upper - lower)
        centre = np.where(known, (lower + upper) / 2, np.clip(0.0, lower, upper))
        radius = np.where(known, (upper - lower) / 2, 0.0) + 1e-9 * np.abs(centre)
        slack = np.nan_to_num((self._sides[1] - self._sides[0]) / 2, posinf=0.0)
        slack += 1e-6 * (self._magnitudes @ np.abs(centre))
        row = np.repeat(np.arange(len(slack)), np.diff(matrix.indptr))
        while (unsized := (~known & (radius == 0))[matrix.indices]).any():
            # A column with no box takes its size from the rest of its rows.
            size = (self._magnitudes @ radius + slack)[row] / self._magnitudes.data
            usable, least = unsized & (size > 0), np.full(len(radius), np.inf)
            np.minimum.at(least, matrix.indices[usable], size[usable])
            if np.isinf(least).all():
                break
            radius = np.where(np.isinf(least), radius, least)
        size = self._magnitudes @ radius + slack
        self._radius, self._row_scale = np.where(radius > 0, radius, 1.0), 1 / (size + (size == 0))
        self._scaled_box = (self._box - centre) / self._radius
        program = highspy.HighsLp()
        program.num_row_, program.num_col_ = matrix.shape
        program.col_cost_ = np.zeros(len(centre))
        program.col_lower_, program.col_upper_ = self._scaled_box
        program.row_lower_, program.row_upper_ = (self._sides - matrix @ centre) * self._row_scale
        program.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
        program.a_matrix_.start_, program.a_matrix_.index_ = matrix.indptr, matrix.indices
        program.a_matrix_.value_ = matrix.data * radius[matrix.indices] * self._row_scale[row]
        solver: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        limit = 1000 + _ITERATIONS_PER_LINE * sum(matrix.shape)
        for name, value in (_OPTIONS | {"simplex_iteration_limit": limit}).items():
            solver.setOptionValue(name, value)
        solver.passModel(program)
        self._solver = solver

    def _run(self) -> Any:
        self.work += 20 * self._matrix.nnz
        # HiGHS can circle on an unbounded program without counting iterations. Its clock runs on
        # from one solve to the next, and a solve that is cut short only leaves a wider bound.
        seconds = _LEAST_SECONDS + self._matrix.nnz / 1000
        self._solver.setOptionValue("time_limit", self._solver.getRunTime() + seconds)
        self._solver.run()
        return self._solver.getModelStatus()

    def _is_empty(self) -> bool:
        """Farkas's lemma: multipliers for which the bound of c = 0 is above zero prove it."""
        if self._run() != highspy.HighsModelStatus.kInfeasible:
            return False
        _, found, ray = self._solver.getDualRay()
        if not found:
            return False
        self._close_open_columns()
        y = np.outer([1.0, -1.0], ray * self._row_scale)
        bound, exposure = self._certify(np.zeros((2, len(self._radius))), y)
        return bool(np.any((bound > 0) & ~exposure.any(axis=1)))

    def _extremes(self, columns: Sequence[int]) -> tuple[Floats, Floats]:
        """Return b and e as `_certify` does, for x_j and then for -x_j of each column j."""
        count, size = len(columns), len(self._radius)
        cost, y = np.zeros((2, count, size)), np.zeros((2, count, len(self._row_scale)))
        reached = np.zeros((2, size), dtype=bool)
        for side, sign in enumerate((1.0, -1.0)):
            for k, j in enumerate(columns):
                cost[side, k, j] = sign
                if reached[side, j]:
                    continue  # Some solution has touched this side of the box, so it cannot move.
                self._solver.changeColCost(j, sign)
                if self._run() == highspy.HighsModelStatus.kOptimal:
                    solution = self._solver.getSolution()
                    y[side, k] = solution.row_dual * self._row_scale * self._radius[j]
                    reached |= self._scaled_box == solution.col_value
                self._solver.changeColCost(j, 0.0)
        bound, exposure = self._certify(cost.reshape(-1, size), y.reshape(2 * count, y.shape[2]))
        bound, exposure = bound.reshape(2, count), exposure.reshape(cost.shape)
        own = self._box[:, columns] * [[1.0], [-1.0]]
        keep = np.isfinite(own) & (exposure.any(axis=2) | (own >= bound))
        return np.where(keep, own, bound), exposure * ~keep[..., None]

    def _certify(self, cost: Floats, y: Floats) -> tuple[Floats, Floats]:
        """For each row of c and y, return b and e such that c.x >= b - e.|x|.

        e is zero on the columns that have a box.
        """
        side = np.where(y > 0, *self._sides)
        y, side = np.where(np.isfinite(side) & np.isfinite(y), (y, side), 0.0)
        reduced = cost - y @ self._matrix
        roundoff = self._rounding * (np.abs(cost) + np.abs(y) @ self._magnitudes)
        ends = np.array([reduced - roundoff, reduced + roundoff])
        corners = np.array([ends * self._box[0], ends * self._box[1]])
        least = np.where(ends == 0, 0.0, corners).min(axis=(0, 1))
        unbounded = least == -np.inf
        terms = np.hstack([y * side, np.where(unbounded, 0.0, least)])
        bound = terms.sum(axis=1) - self._rounding * np.abs(terms).sum(axis=1) - _TINY
        exposure = np.where(unbounded, np.abs(reduced) + 2 * roundoff, 0.0)
        return np.where(np.isfinite(bound), bound, -np.inf), exposure

    def _close_open_columns(self) -> None:
        """Find finite boxes for the columns that lack them but are bounded by the rows.

        Rounding leaves each certificate a tiny multiple of the open columns. Together they give
        m <= b + e m for the largest open |x|, and so m <= b / (1 - e).
        """
        columns = np.flatnonzero(~np.isfinite(self._box[1] - self._box[0]))
        if not len(columns):
            return
        least, exposure = self._extremes(columns.tolist())
        size, exposure = np.maximum(-least.min(axis=0), 0.0), exposure.max(axis=0)[:, columns]
        closed = np.isfinite(size) & (exposure.sum(axis=1) < 0.25)
        while (loose := closed & exposure[:, ~closed].any(axis=1)).any():
            closed &= ~loose
        limit = 2 * (size + exposure.sum(axis=1) * 2 * size[closed].max(initial=0.0))[closed]
        self._box[:, columns[closed]] = np.clip(self._box[:, columns[closed]], -limit, limit)
