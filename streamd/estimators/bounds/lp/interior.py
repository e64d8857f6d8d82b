"""A primal-dual interior-point method for min c.x subject to G x <= h, one c in each lane.

The rows of G include the box -1 <= x <= 1. With slacks s and multipliers z, both positive, the
central path is

    G x + s = h,        c + G' z = 0,        s_i z_i = mu

A Newton step toward it, with W = z / s and the primal residual r = h - G x - s, solves

    G' W G dx = -c + G' W r - G' (mu + correction) / s
    ds = r - G dx,      dz = (mu + correction) / s - z - W ds

Reference: S. Mehrotra, "On the implementation of a primal-dual interior point method", SIAM Journal
on Optimization 2 (1992). It needs no basis, its iterations hardly grow with the problem, and each
costs one sparse factorisation. A bound needs only three digits, so it stops early. Nothing here is
trusted: `program` certifies the multipliers that come out.
"""

from typing import NamedTuple

import numpy as np

from streamd.core.plain import Floats
from streamd.estimators.bounds.lp.cholesky import Pattern, factorise, substitute
from streamd.estimators.kernels.compiling import kernel
from streamd.estimators.kernels.lanes import Offsets, above, get, put, spread, table, total

_TO_BOUNDARY = 0.99


class Rows(NamedTuple):
    """G in CSR form, and h. The sides of the box are rows too, from `general` on."""

    start: Offsets
    column: Offsets
    value: Floats
    side: Floats
    general: int


class Iterate(NamedTuple):
    """Tables by column, by row, and for the factor."""

    cost: Floats
    x: Floats
    dx: Floats
    residual: Floats
    barrier: Floats
    rhs: Floats
    s: Floats
    z: Floats
    ds: Floats
    dz: Floats
    inverse: Floats
    factor: Floats
    report: Floats
    """Three rows: the bound, the objective, and the share of the first infeasibility left."""

    @classmethod
    def sized(cls, columns: int, rows: int, entries: int) -> "Iterate":
        sizes = [columns] * 6 + [rows] * 5 + [entries, 3]
        space, ends = table(sum(sizes)), np.cumsum(sizes).tolist()
        return cls(*(space[end - size : end] for size, end in zip(sizes, ends, strict=True)))


@kernel
def minimise(
    rows: Rows,
    pattern: Pattern,
    at: Iterate,
    origin: Floats,
    slack: Floats,
    r_start: Floats,
    level: Floats,
    tolerance: float,
    limit: int,
) -> int:
    """Iterate from x = origin, s = slack and z = level / s. Return the number of iterations.

    A lane stops once its gap is `tolerance` times the way that its objective has come. With a
    tolerance of zero it makes for the centre of the set instead, or for a proof that it is empty.
    `r_start` is room for h - G x - s at the start.
    """
    start, column, value, side, general = rows
    cost, x, dx, residual, barrier, rhs, s, z, ds, dz, inverse, factor, report = at
    size, count, slot = len(x), len(s), pattern.slot
    zero = spread(0.0)
    first = zero
    for j in range(size):
        put(x, j, spread(origin[j]))
        first += origin[j] * get(cost, j)
    for i in range(count):
        r_start[i] = side[i] - slack[i]
        for p in range(start[i], start[i + 1]):
            r_start[i] -= value[p] * origin[column[p]]
        put(s, i, spread(slack[i]))
        put(z, i, get(level, 0) / slack[i])
        put(ds, i, zero)
        put(dz, i, zero)
    remaining, running, primal_step, dual_step = spread(1.0), spread(1.0), zero, zero
    for iteration in range(limit + 1):
        # Take the last step. Form G' W G, rhs = -c + G' W r, and barrier = G' (1 / s).
        # The dual bound is -h.z - |c + G' z|, over the general rows and the unit box.
        for p in range(len(factor)):
            put(factor, p, zero)
        objective = bound = gap = zero
        for j in range(size):
            put(residual, j, get(cost, j))
            put(barrier, j, zero)
            put(rhs, j, zero - get(cost, j))
            objective += get(cost, j) * get(x, j)
        pair = 0
        for i in range(count):
            s_i, z_i = get(s, i) + primal_step * get(ds, i), get(z, i) + dual_step * get(dz, i)
            over = 1.0 / s_i
            put(s, i, s_i)
            put(z, i, z_i)
            put(inverse, i, over)
            gap += s_i * z_i
            weight = z_i * over
            r_i = remaining * r_start[i]
            if i < general:
                bound -= side[i] * z_i
            for p in range(start[i], start[i + 1]):
                j, scaled = column[p], value[p] * weight
                if i < general:
                    put(residual, j, get(residual, j) + value[p] * z_i)
                put(barrier, j, get(barrier, j) + value[p] * over)
                put(rhs, j, get(rhs, j) + scaled * r_i)
                for q in range(start[i], p + 1):
                    put(factor, slot[pair], get(factor, slot[pair]) + scaled * value[q])
                    pair += 1
        for j in range(size):
            r = get(residual, j)
            bound -= above(r, zero, r, zero - r)
            put(dx, j, get(rhs, j))
        put(report, 0, bound)
        put(report, 1, objective)
        put(report, 2, remaining)
        if tolerance > 0:
            best = above(bound, -1.0, bound, -1.0)
            running = above(objective - best, tolerance * (first - best) + 1e-7, running, zero)
        else:
            running = above(bound - objective, 1e-9 * gap, zero, running)
            running = above(remaining, 1e-9, running, above(dual_step, 0.9, zero, running))
        if iteration == limit or total(running) == 0:
            return iteration
        factorise(pattern, factor, residual)

        # Predictor: the affine step, with mu = 0. `primal` and `dual` are 1 / its step lengths.
        # It leaves correction = -ds dz for the corrector.
        substitute(pattern, factor, dx)
        primal = dual = spread(1.0)
        z_ds = w_ds2 = zero
        for i in range(count):
            ds_i = remaining * r_start[i]
            for p in range(start[i], start[i + 1]):
                ds_i -= value[p] * get(dx, column[p])
            ratio = ds_i * get(inverse, i)
            primal = above(zero - ratio, primal, zero - ratio, primal)
            dual = above(1.0 + ratio, dual, 1.0 + ratio, dual)
            z_ds += ds_i * get(z, i)
            w_ds2 += ds_i * get(z, i) * ratio
            correction = (1.0 + ratio) * ratio * get(z, i) if tolerance > 0 else zero
            put(dz, i, correction)
            for p in range(start[i], start[i + 1]):
                put(rhs, column[p], get(rhs, column[p]) - value[p] * correction)
        # gap_affine = (s + ds / primal).(z + dz / dual),  mu = (gap_affine / gap)^2 gap / rows
        gap_affine = gap + z_ds / primal - (gap + z_ds + (z_ds + w_ds2) / primal) / dual
        reduction = gap_affine / gap
        mu = reduction * reduction * gap / count if tolerance > 0 else get(level, 0)

        # Corrector: the same factors, with centring and the second-order term.
        for j in range(size):
            put(dx, j, get(rhs, j) - mu * get(barrier, j))
        substitute(pattern, factor, dx)
        primal = dual = spread(_TO_BOUNDARY)
        for i in range(count):
            ds_i = remaining * r_start[i]
            for p in range(start[i], start[i + 1]):
                ds_i -= value[p] * get(dx, column[p])
            ratio = ds_i * get(inverse, i)
            dz_i = mu * get(inverse, i) + get(dz, i) - get(z, i) * (1.0 + ratio)
            put(ds, i, ds_i)
            put(dz, i, dz_i)
            primal = above(zero - ratio, primal, zero - ratio, primal)
            fall = (zero - dz_i) / get(z, i)
            dual = above(fall, dual, fall, dual)
        primal_step, dual_step = running * _TO_BOUNDARY / primal, running * _TO_BOUNDARY / dual
        remaining *= 1.0 - primal_step
        for j in range(size):
            put(x, j, get(x, j) + primal_step * get(dx, j))
    return limit


def weigh(rows: Rows, pattern: Pattern, at: Iterate, weight: Floats) -> None:
    """Factorise G' W G with the same weights in every lane, for `project`."""
    at.factor.fill(0.0)
    _add_squares(rows.start, rows.value, weight, pattern.slot, at.factor)
    factorise(pattern, at.factor, at.residual)


def project(rows: Rows, pattern: Pattern, at: Iterate, weight: Floats) -> None:
    """Set z to the multipliers of least weighted squares that give G' z = -c. It uses up c."""
    substitute(pattern, at.factor, at.cost)
    _weighted_rows(rows, weight, at.cost, at.z)


@kernel
def _add_squares(
    start: Offsets, value: Floats, weight: Floats, slot: Offsets, into: Floats
) -> None:
    pair = 0
    for i in range(len(weight)):
        for p in range(start[i], start[i + 1]):
            for q in range(start[i], p + 1):
                put(into, slot[pair], get(into, slot[pair]) + weight[i] * value[p] * value[q])
                pair += 1


@kernel
def _weighted_rows(rows: Rows, weight: Floats, x: Floats, z: Floats) -> None:
    start, column, value, _, general = rows
    for i in range(general):
        ds_i = spread(0.0)
        for p in range(start[i], start[i + 1]):
            ds_i -= value[p] * get(x, column[p])
        put(z, i, weight[i] * ds_i)
