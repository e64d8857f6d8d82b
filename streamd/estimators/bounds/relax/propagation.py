"""Feasibility-based bound tightening (FBBT), or interval propagation.

Each constraint narrows its own columns, rounding outward. A row l <= sum of a_k x_k <= u gives

    a_j x_j  in  [l, u] - sum over k != j of a_k [x_k]

It is exact on the parts of a plant that have no loops, and it is what turns a column that a
linear program has narrowed into narrower neighbours.
"""

import numpy as np

from streamd.core.intervals import EPSILON
from streamd.core.plain import Floats, Indices
from streamd.estimators.bounds.lp.program import Linear
from streamd.estimators.bounds.problem import Curves
from streamd.estimators.bounds.relax.system import Modes, System
from streamd.estimators.kernels.compiling import helper, kernel
from streamd.estimators.kernels.lanes import greater, lesser

_PASSES = 12
_SWEEPS = 60
_WORTHWHILE = 0.02
"""The share of a width that must go for the neighbours to be looked at again."""
_HUGE = 1e150
"""Bounds beyond this are not kept, so that no product of two overflows."""
_OUT = 4 * EPSILON
_TINY = 1e-290


def propagate(system: System, box: Floats) -> bool:
    """Narrow the box in place. Return False if it proves to be empty."""
    moved = np.ones(system.size, dtype=np.int64)
    for turn in range(_PASSES):
        if not _sweep(system, box, moved):
            return False
        groups = [g for g in system.curves if moved[g.inputs].any() or moved[g.outputs].any()]
        moved.fill(0)
        if not all(_narrow_curves(group, box, moved) for group in groups):
            return False
        if not moved.any() and (turn or not groups):
            break
    return True


def _sweep(system: System, box: Floats, moved: Indices) -> bool:
    """Go over the rows, products and choices, to and fro, while columns keep moving.

    `moved` holds the mark of the last sweep in which each column moved, or 1 for before the first.
    """
    for mark in range(2, _SWEEPS):
        if not _narrow_rows(system.linear, box, moved, mark):
            return False
        if system.products.size and not _narrow_products(system.products, box, moved, mark):
            return False
        if system.modes.indicator.size and not _narrow_choices(system.modes, box, moved, mark):
            return False
        if moved.max() < mark:
            break
    return True


def _narrow_curves(group: Curves, box: Floats, moved: Indices) -> bool:
    curve, inputs, outputs = group.curve, group.inputs.ravel(), group.outputs.ravel()
    gains = group.gain_lower.ravel(), group.gain_upper.ravel()
    lower, upper = box[:, group.inputs]
    if curve.domain != (-np.inf, np.inf):
        lower, upper = np.maximum(lower, curve.domain[0]), np.minimum(upper, curve.domain[1])
        if not _meet(box, moved, inputs, lower.ravel(), upper.ravel(), 1):
            return False
    value = np.array(image := curve.image(lower, upper))
    if not _through_gain(box, moved, outputs, *gains, value.reshape(2, -1), 1):
        return False
    if (value[0] <= image[0]).all() and (value[1] >= image[1]).all():
        return True
    lower, upper = curve.preimage(lower, upper, value[0], value[1])
    return _meet(box, moved, inputs, lower.ravel(), upper.ravel(), 1)


@helper
def _confine(box: Floats, moved: Indices, j: int, lower: float, upper: float, mark: int) -> bool:
    """Intersect one column with an interval, where NaN says nothing. False if nothing is left."""
    old_lower, old_upper = box[0, j], box[1, j]
    if lower > old_upper or upper < old_lower:
        return False
    if lower > old_lower and lower > -_HUGE:
        box[0, j] = greater(lesser(lower, _HUGE), old_lower)
    if upper < old_upper and upper < _HUGE:
        box[1, j] = lesser(greater(upper, -_HUGE), old_upper)
    worthwhile = _WORTHWHILE * lesser(old_upper - old_lower, _HUGE) + 1e-12 * lesser(
        abs(old_lower), _HUGE
    )
    if box[0, j] - old_lower > worthwhile or old_upper - box[1, j] > worthwhile:
        moved[j] = mark
    return bool(box[0, j] <= box[1, j])


@kernel
def _meet(
    box: Floats, moved: Indices, columns: Indices, lower: Floats, upper: Floats, mark: int
) -> bool:
    fits = True
    for k in range(len(columns)):
        fits &= _confine(box, moved, columns[k], lower[k], upper[k], mark)
    return fits


@helper
def _times(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """[a, b] * [c, d]."""
    ac = a * c if a != 0 and c != 0 else 0.0
    ad = a * d if a != 0 and d != 0 else 0.0
    bc = b * c if b != 0 and c != 0 else 0.0
    bd = b * d if b != 0 and d != 0 else 0.0
    low, high = lesser(lesser(ac, ad), lesser(bc, bd)), greater(greater(ac, ad), greater(bc, bd))
    low, high = lesser(low, _HUGE), greater(high, -_HUGE)
    return low - _OUT * abs(low) - _TINY, high + _OUT * abs(high) + _TINY


@helper
def _over(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """Every x for which x * [c, d] meets [a, b]."""
    if c < 0 < d or (a <= 0 <= b and c <= 0 <= d):
        return -np.inf, np.inf
    return _times(a, b, 1 / d if d != 0 else -np.inf, 1 / c if c != 0 else np.inf)


@kernel
def _through_gain(
    box: Floats,
    moved: Indices,
    outputs: Indices,
    least: Floats,
    most: Floats,
    value: Floats,
    mark: int,
) -> bool:
    """Narrow outputs = gain * value, and replace `value` by what the outputs allow."""
    fits = True
    for k in range(len(outputs)):
        j = outputs[k]
        low = value[0, k] if value[0, k] > -np.inf else -np.inf
        high = value[1, k] if value[1, k] < np.inf else np.inf
        low, high = _times(low, high, least[k], most[k])
        fits &= _confine(box, moved, j, low, high, mark)
        value[0, k], value[1, k] = _over(box[0, j], box[1, j], least[k], most[k])
    return fits


@kernel
def _narrow_rows(linear: Linear, box: Floats, moved: Indices, mark: int) -> bool:
    """Each term lies within the row's sides less the rest. Infinite terms are counted apart."""
    start, column, value, row_lower, row_upper = linear
    rows, fits = len(row_lower), True
    for k in range(rows):
        i = rows - 1 - k if mark % 2 else k
        is_due = start[i] == start[i + 1]
        for p in range(start[i], start[i + 1]):
            is_due |= moved[column[p]] >= mark - 1
        if not is_due:
            continue
        least = most = size = 0.0
        open_below = open_above = 0
        for p in range(start[i], start[i + 1]):
            a, b = value[p] * box[0, column[p]], value[p] * box[1, column[p]]
            low, high = lesser(a, b), greater(a, b)
            if low > -np.inf:
                least, size = least + low, size + abs(low)
            else:
                open_below += 1
            if high < np.inf:
                most, size = most + high, size + abs(high)
            else:
                open_above += 1
        rounding = EPSILON * (start[i + 1] - start[i] + 4)
        room_above = row_upper[i] - least + rounding * (size + abs(row_upper[i])) + _TINY
        room_below = row_lower[i] - most - rounding * (size + abs(row_lower[i])) - _TINY
        if (room_above < 0 and not open_below) or (room_below > 0 and not open_above):
            return False
        for p in range(start[i], start[i + 1]):
            j = column[p]
            if value[p] == 0:
                continue
            a, b = value[p] * box[0, j], value[p] * box[1, j]
            low, high = lesser(a, b), greater(a, b)
            top = room_above + low if open_below == 0 else np.inf
            if open_below == 1 and low == -np.inf:
                top = room_above
            bottom = room_below + high if open_above == 0 else -np.inf
            if open_above == 1 and high == np.inf:
                bottom = room_below
            if value[p] < 0:
                bottom, top = top, bottom
            fits &= _confine(box, moved, j, bottom / value[p], top / value[p], mark)
    return fits


@kernel
def _narrow_products(products: Indices, box: Floats, moved: Indices, mark: int) -> bool:
    fits = True
    for k in range(products.shape[1]):
        x, y, z = products[0, k], products[1, k], products[2, k]
        low, high = _times(box[0, x], box[1, x], box[0, y], box[1, y])
        fits &= _confine(box, moved, z, low, high, mark)
        low, high = _over(box[0, z], box[1, z], box[0, y], box[1, y])
        fits &= _confine(box, moved, x, low, high, mark)
        low, high = _over(box[0, z], box[1, z], box[0, x], box[1, x])
        fits &= _confine(box, moved, y, low, high, mark)
    return fits


@kernel
def _narrow_choices(modes: Modes, box: Floats, moved: Indices, mark: int) -> bool:
    """Drop the modes that miss the box, and confine the columns to the hull of the others."""
    mode_start, indicator, column_start, column, box_start, lower, upper = modes
    fits = True
    for c in range(len(box_start) - 1):
        first, width = column_start[c], column_start[c + 1] - column_start[c]
        count = mode_start[c + 1] - mode_start[c]
        for m in range(count):
            flag = indicator[mode_start[c] + m]
            possible = box[1, flag] >= 1
            for k in range(width):
                j, p = column[first + k], box_start[c] + m * width + k
                possible &= lower[p] <= box[1, j] and upper[p] >= box[0, j]
            certain = box[0, flag] > 0
            fits &= _confine(box, moved, flag, 1.0 * certain, 1.0 * possible, mark)
        for k in range(width):
            low, high = np.inf, -np.inf
            for m in range(count):
                if box[1, indicator[mode_start[c] + m]] > 0:
                    p = box_start[c] + m * width + k
                    low, high = lesser(low, lower[p]), greater(high, upper[p])
            fits &= _confine(box, moved, column[first + k], low, high, mark)
    return fits
