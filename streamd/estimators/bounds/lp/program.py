"""A linear relaxation: made small and well scaled for the solver, and its answers certified.

For any multipliers y,

    c.x = y.(A x) + (c - A'y).x

and the row and column boxes bound both terms (Neumaier and Shcherbina, "Safe bounds in linear and
mixed-integer linear programming", Mathematical Programming 99, 2004). That sum is formed from the
rows as they were given, with an allowance for its rounding, so neither the scaling here nor the
solver can make a bound wrong.
"""

from typing import NamedTuple

import numpy as np

from streamd.core.intervals import EPSILON
from streamd.core.plain import Floats, Indices, Mask
from streamd.estimators.bounds.lp import cholesky, interior
from streamd.estimators.kernels.compiling import kernel
from streamd.estimators.kernels.lanes import WIDTH, above, get, greater, lesser, put, spread, table

_LARGEST = 1e100
_THINNEST = 1e-5
"""Equations reach the solver as slabs this thick, so that the set has an inside."""
_ITERATIONS = 30
_CENTRING_ITERATIONS = 60
_APPROACH_ITERATIONS = 7
_FIRST_GAP = 30.0
"""The objective starts this many half-widths of the column from its bound."""
_BOX_WEIGHT = 0.01
"""Least squares would spread a little over every box, which adds up to a lot."""
_LANES = np.arange(WIDTH)


class Linear(NamedTuple):
    """Rows in CSR form, with their sides."""

    start: Indices
    column: Indices
    value: Floats
    lower: Floats
    upper: Floats


class Program:
    """Bounds columns over rows and a box. Rows that meet an unbounded column are left out.

    `rank` is the order of elimination. Only `targets` can be bounded. With `strips`, multipliers
    come from one least-squares solve, which is far cheaper and not optimal.
    """

    def __init__(
        self, linear: Linear, box: Floats, rank: Indices, targets: Indices, *, strips: bool = False
    ) -> None:
        self._linear, self._box = linear, box.copy()
        bounded = np.abs(box).max(axis=0) < _LARGEST
        self._box[:, ~bounded] = 0.0
        self._middle, self._radius = self._box.mean(axis=0), (self._box[1] - self._box[0]) / 2
        self._radius[~bounded] = np.inf
        keep = np.zeros(len(rank), dtype=np.bool_)
        keep[targets] = True
        useful, uses = np.empty(len(linear.lower), np.bool_), np.zeros(len(rank), np.int64)
        _count_uses(linear, self._middle, self._radius, useful, uses)
        # A column that is fixed, or in one row only and no target, just widens its rows' sides.
        fixed = self._radius <= 1e-11 * np.abs(self._middle) + 1e-100
        self._columns = np.flatnonzero((uses + keep > 1) & ~fixed)
        self._columns = self._columns[np.argsort(rank[self._columns])]
        size = len(self._columns)
        self._place = np.full(len(rank), -1)
        self._place[self._columns] = np.arange(size)
        self._rows, self._source, self._scale = self._scaled(useful, strips)
        start, column, _, side, _ = self._rows
        self._pattern = cholesky.analyse(start, column, size)
        self._at = interior.Iterate.sized(size, len(side), len(self._pattern.row))
        self._reduced, self._result, self._level = table(len(rank)), table(2), table(1)
        self._centre: tuple[Floats, Floats] | None = None
        self._pass = 4 * len(column) + 2 * len(self._pattern.row)
        self._iteration = 3 * self._pass + cholesky.operations(self._pattern)
        self.work = self._iteration
        """Roughly the multiplications so far, for one lane."""

    def _scaled(self, useful: Mask, strips: bool) -> tuple[interior.Rows, Indices, Floats]:
        """Return the solver's rows, and the row and factor that each general one came from."""
        sides, size = 1 if strips else 2, len(self._columns)
        rows, entries = (sides * (len(each) + size) for each in (useful, self._linear.column))
        start, column = np.zeros(rows + 1, np.uint32), np.empty(entries, np.uint32)
        value, side = np.empty(entries), np.empty(rows)
        source, scale = np.empty(rows, np.int64), np.empty(rows)
        room = interior.Rows(start, column, value, side, 0)
        box = self._middle, self._radius, self._place
        general = _scale_rows(self._linear, useful, *box, sides, room, source, scale)
        first, rows = int(start[general]), general + sides * size
        entries = first + sides * size
        start[general : rows + 1] = np.arange(first, entries + 1)
        column[first:entries] = np.arange(sides * size) // sides
        value[first:entries] = np.tile([1.0, -1.0][:sides], size)
        side[general:rows] = 1.0 + _THINNEST
        result = interior.Rows(
            start[: rows + 1], column[:entries], value[:entries], side[:rows], general
        )
        return result, source[:general], scale[:general]

    def movable(self, columns: Indices) -> Indices:
        """Return those of the columns that the rows may have something to say about."""
        return columns[self._place[columns] >= 0]

    def is_empty(self) -> bool:
        """Seek the centre of the set. True is a proof that there is none; False proves nothing."""
        if not len(self._columns):
            return False
        at = self._at
        at.cost[:], self._level[:] = 0.0, 1.0
        slack = np.maximum(self._rows.side, 0.3)
        self._minimise(np.zeros(len(at.x)), slack, 0.0, _CENTRING_ITERATIONS)
        if at.report[2, 0] < 1e-6:
            self._centre = at.x[:, 0].copy(), at.s[:, 0].copy()
        return bool(self._certify(np.zeros(WIDTH, dtype=np.int64), np.zeros(WIDTH))[0, 0] > 0)

    def approach(self, point: Floats) -> tuple[Floats, bool]:
        """Move the targets' values toward the set. Also return whether they got there."""
        point, columns = point.copy(), self._columns
        if not len(columns):
            return point, True
        start, column, value, side, _ = self._rows
        origin = (point - self._middle)[columns] / self._radius[columns]
        room = side - np.add.reduceat(value * origin[column], start[:-1])
        slack = np.maximum(np.maximum(room, -2 * room), _THINNEST)
        # With this objective the start is already central, so nothing moves that need not.
        pull = value / np.repeat(slack, np.diff(start))
        self._at.cost[:] = -np.bincount(column, pull, len(columns))[:, None]
        self._level[:] = 1.0
        self._minimise(origin, slack, 0.0, _APPROACH_ITERATIONS)
        point[columns] = self._middle[columns] + self._radius[columns] * self._at.x[:, 0]
        return point, bool(self._at.report[2, 0] < 1e-6)

    def narrow(self, box: Floats, columns: Indices, tolerance: float) -> None:
        """Minimise and maximise movable columns, and write what is gained into `box`."""
        if self._centre is None:
            return
        at, (origin, slack) = self._at, self._centre
        places = np.tile(self._place[columns], 2)
        signs = np.repeat([1.0, -1.0], len(columns))
        reached = np.array([origin, -origin])
        while len(places):
            batch, sign = np.resize(places[:WIDTH], WIDTH), np.resize(signs[:WIDTH], WIDTH)
            self._aim(batch, sign)
            self._level[:] = _FIRST_GAP / len(slack)
            self._minimise(origin, slack, tolerance, _ITERATIONS)
            self._keep(box, batch, sign, self._certify(self._columns[batch], sign)[0])
            # A side that some solution has touched cannot be moved by this relaxation.
            reached = np.fmin(reached, (at.x.min(axis=1), -at.x.max(axis=1)))
            places, signs = places[WIDTH:], signs[WIDTH:]
            open_sides = reached[(signs < 0).view(np.int8), places] > 2 * tolerance - 1
            places, signs = places[open_sides], signs[open_sides]

    def narrow_by_strips(self, box: Floats, columns: Indices) -> None:
        weight = self._rows.side**-2.0
        weight[self._rows.general :] *= _BOX_WEIGHT
        interior.weigh(self._rows, self._pattern, self._at, weight)
        ones = np.ones(WIDTH)
        places = np.resize(self._place[columns], (-(-len(columns) // WIDTH), WIDTH))
        found = np.empty((2, *places.shape))
        for k, batch in enumerate(places):
            self._aim(batch, ones)
            interior.project(self._rows, self._pattern, self._at, weight)
            found[:, k] = self._certify(self._columns[batch], ones)
        self.work += self._pass * len(places)
        lower, upper = found.reshape(2, -1)[:, : len(columns)]
        box[0, columns] = np.fmax(box[0, columns], lower)
        box[1, columns] = np.fmin(box[1, columns], upper)

    def _aim(self, places: Indices, signs: Floats) -> None:
        self._at.cost.fill(0.0)
        self._at.cost[places, _LANES] = signs

    def _minimise(self, origin: Floats, slack: Floats, tolerance: float, limit: int) -> None:
        iterations = interior.minimise(
            self._rows,
            self._pattern,
            self._at,
            origin,
            slack,
            np.empty_like(slack),
            self._level,
            tolerance,
            limit,
        )
        self.work += self._iteration * (iterations + 1)

    def _certify(self, columns: Indices, signs: Floats) -> Floats:
        """Bound sign * column below and above, in each lane, from the solver's multipliers."""
        self._reduced.fill(0.0)
        self._reduced[columns, _LANES] = signs
        self._level[0] = np.where(signs == 0, 1.0, self._radius[columns])
        multipliers = self._source, self._scale, self._at.z, self._level
        _certify(self._linear, self._box, *multipliers, self._reduced, self._result)
        return self._result

    def _keep(self, box: Floats, places: Indices, signs: Floats, least: Floats) -> None:
        for j, sign, bound in zip(self._columns[places].tolist(), signs, least, strict=True):
            if sign > 0 and bound > box[0, j]:
                box[0, j] = bound
            elif sign < 0 and -bound < box[1, j]:
                box[1, j] = -bound


@kernel
def _certify(
    linear: Linear,
    box: Floats,
    source: Indices,
    scale: Floats,
    z: Floats,
    unit: Floats,
    reduced: Floats,
    result: Floats,
) -> None:
    """`reduced` comes in as c. A lane whose arithmetic fails gives NaN, which improves nothing."""
    start, column, value, row_lower, row_upper = linear
    zero = spread(0.0)
    least = most = size = zero
    for j in range(len(reduced)):
        c = get(reduced, j)
        size += above(c, zero, c, zero - c) * greater(-box[0, j], box[1, j])
    k = 0
    while k < len(source):
        i, y = source[k], zero
        while k < len(source) and source[k] == i:  # The two sides of one row.
            y -= scale[k] * get(z, k) * get(unit, 0)
            k += 1
        reach = 0.0
        for p in range(start[i], start[i + 1]):
            j = column[p]
            put(reduced, j, get(reduced, j) - value[p] * y)
            reach += abs(value[p]) * greater(-box[0, j], box[1, j])
        # No point of the box takes the row beyond its reach, so every side is finite.
        low, high = greater(row_lower[i], -2 * reach), lesser(row_upper[i], 2 * reach)
        least += y * above(y, zero, low, high)
        most += y * above(y, zero, high, low)
        size += above(y, zero, y, zero - y) * (reach + greater(abs(low), abs(high)))
    for j in range(len(reduced)):
        r = get(reduced, j)
        least += r * above(r, zero, box[0, j], box[1, j])
        most += r * above(r, zero, box[1, j], box[0, j])
    roundoff = size * (EPSILON * (len(source) + len(reduced) + 8)) + 1e-200
    put(result, 0, least - roundoff)
    put(result, 1, most + roundoff)


@kernel
def _count_uses(
    linear: Linear, middle: Floats, radius: Floats, useful: Mask, uses: Indices
) -> None:
    """Mark the rows that cut the box, and count for each column those that it is in."""
    start, column, value, row_lower, row_upper = linear
    for i in range(len(useful)):
        at = reach = size = 0.0
        for p in range(start[i], start[i + 1]):
            at += value[p] * middle[column[p]]
            size += abs(value[p] * middle[column[p]])
            reach += abs(value[p]) * radius[column[p]]
        cut = reach * (1 - _THINNEST) - 1e-11 * size
        cuts = (row_lower[i] > at - cut) | (row_upper[i] < at + cut)
        useful[i] = cuts & (cut > 1e-100) & (cut < np.inf)
        for p in range(start[i], start[i + 1]):
            uses[column[p]] += useful[i]


@kernel
def _scale_rows(
    linear: Linear,
    useful: Mask,
    middle: Floats,
    radius: Floats,
    place: Indices,
    sides: int,
    scaled: interior.Rows,
    source: Indices,
    scale: Floats,
) -> int:
    """Write rows for the box [-1, 1], with their columns in order, and return their number.

    With two `sides`, each side that cuts the box gets a row. With one, h is the row's half-width.
    """
    start, column, value, row_lower, row_upper = linear
    new_start, new_column, new_value, side, _ = scaled
    count = entries = 0
    for i in range(len(useful)):
        at = folded = reach = 0.0
        for p in range(start[i], start[i + 1]):
            j = column[p]
            at += value[p] * middle[j]
            folded += 1e-13 * abs(value[p] * middle[j])
            if place[j] < 0:
                folded += abs(value[p]) * radius[j]
            else:
                reach += abs(value[p]) * radius[j]
        up = lesser((row_upper[i] - at + folded) / reach + _THINNEST, 1.0)
        down = lesser((at - row_lower[i] + folded) / reach + _THINNEST, 1.0)
        for turn in range(sides * (useful[i] & (reach > 1e-100))):
            side[count] = (
                greater((up + down) / 2, _THINNEST) if sides == 1 else down if turn else up
            )
            if side[count] >= 1:
                continue
            source[count], scale[count] = i, (1 - 2 * turn) / reach
            for p in range(start[i], start[i + 1]):
                j, q = place[column[p]], entries
                if j >= 0:
                    while q > new_start[count] and new_column[q - 1] > j:
                        new_column[q], new_value[q] = new_column[q - 1], new_value[q - 1]
                        q -= 1
                    new_column[q], new_value[q] = j, value[p] * radius[column[p]] * scale[count]
                    entries += 1
            count += 1
            new_start[count] = entries
    return count
