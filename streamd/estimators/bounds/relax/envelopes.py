"""The linear relaxation of every curve, product and choice over the present box.

    min of f(x) - m x  <=  y - m x  <=  max of f(x) - m x,    for y = f(x) and each slope m

Samples of a curve only choose the slopes. Each line is then placed by the curve's own `support`,
so it holds between the samples too.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from streamd.core.intervals import EPSILON
from streamd.core.plain import Floats, Indices
from streamd.estimators.bounds.curves import Box, Curve
from streamd.estimators.bounds.lp.program import Linear
from streamd.estimators.bounds.problem import Curves
from streamd.estimators.bounds.relax.system import Modes, System, even_rows, stack
from streamd.estimators.kernels.compiling import kernel

_NEGLIGIBLE = 2e-3
"""A further line is drawn only if it turns by this share of the term's rise."""


def relax(system: System, box: Floats, facets: int) -> Linear:
    """Draw up to `facets` lines on each side of a curve. With 0, each term gets one strip."""
    parts = [system.linear, *(_curve_rows(group, box, facets) for group in system.curves)]
    if system.products.size:
        parts.append((_product_rows if facets else _product_strips)(system.products, box))
    if facets and len(system.modes.indicator):
        parts += _choice_rows(system.modes, box)
    return stack(parts)


def band_support(curve: Curve, gains: Floats, lower: Floats, upper: Floats, slope: Floats) -> Box:
    """Bound gain * f(x) - slope * x. It is linear in the gain, so the two ends settle it."""
    gains = gains[:, None]
    if (gains[0] == gains[1]).all():
        gains = gains[:1]
    slopes = slope / gains
    ends = np.empty((2, *slopes.shape))
    ends[0], ends[1] = lower, upper
    low, high = curve.support(ends[0], ends[1], slopes)
    low, high = low * gains, high * gains
    if not gains.all():
        low = np.where(gains == 0, (-slope * ends).min(axis=0), low)
        high = np.where(gains == 0, (-slope * ends).max(axis=0), high)
    low, high = low.min(axis=0), high.max(axis=0)
    line = np.abs(slope) * np.maximum(np.abs(lower), np.abs(upper))
    return low - 4 * EPSILON * (np.abs(low) + line), high + 4 * EPSILON * (np.abs(high) + line)


@cache
def _shares(facets: int) -> Floats:
    return np.linspace(0, 1, facets + 1)[:, None, None]


def _curve_rows(group: Curves, box: Floats, facets: int) -> Linear:
    lower, upper = box[:, group.inputs]
    x = np.minimum(lower + _shares(facets or 4) * (upper - lower), upper)
    low, high = group.curve.image(x, x)
    low = np.minimum(low * group.gain_lower, low * group.gain_upper)
    high = np.maximum(high * group.gain_lower, high * group.gain_upper)
    if facets:
        slope = np.full((2 * facets, *lower.shape), np.nan)
        flat, samples = slope.reshape(2, facets, -1), x.reshape(facets + 1, -1)
        _hull_slopes(samples, low.reshape(samples.shape), flat[0], 1.0)
        _hull_slopes(samples, -high.reshape(samples.shape), flat[1], -1.0)
    else:
        middle = (low + high) / 2
        rise = 2 * (middle[4:] - middle[0]) + middle[3] - middle[1]
        slope = rise / (2.5 * (upper - lower))
    used = np.isfinite(slope)
    slope[~used] = 0.0
    gains = np.array([group.gain_lower, group.gain_upper])
    low, high = band_support(group.curve, gains, lower, upper, slope)
    if facets:
        low[facets:], high[:facets] = -np.inf, np.inf
    _, stage, term = np.nonzero(used)
    columns = np.array([group.outputs[stage, term], group.inputs[stage, term]])
    sides = np.fmax(low[used], -np.inf), np.fmin(high[used], np.inf)
    return even_rows(columns, [1.0, -slope[used]], *sides)


@kernel
def _hull_slopes(x: Floats, y: Floats, slope: Floats, sign: float) -> None:
    """Write the slopes of the samples' lower hull that are worth a row, times the sign."""
    gaps, terms = slope.shape
    for t in range(terms):
        last, i = -np.inf, 0
        while i < gaps:
            least, corner = np.inf, i + 1
            for j in range(i + 1, gaps + 1):
                rise = (y[j, t] - y[i, t]) / (x[j, t] - x[i, t])
                if rise <= least:
                    least, corner = rise, j
            if abs(least) < 1e100 and least - last > _NEGLIGIBLE * abs(least):
                last, slope[i, t] = least, sign * least
            i = corner


def _product_rows(products: Indices, box: Floats) -> Linear:
    """McCormick's rows: (x - a)(y - b) has a known sign for each corner (a, b) of the box."""
    x, y = box[:, products[0]], box[:, products[1]]
    a, b = x[[0, 1, 0, 1]].ravel(), y[[0, 1, 1, 0]].ravel()
    corner = -a * b
    roundoff = 2 * EPSILON * np.abs(corner) + 1e-290
    lower, upper = corner - roundoff, corner + roundoff
    half = len(corner) // 2
    lower[half:], upper[:half] = -np.inf, np.inf
    used = np.isfinite(corner)
    columns = np.tile(products, 4)[:, used]
    return even_rows(columns, [-b[used], -a[used], 1.0], lower[used], upper[used])


def _product_strips(products: Indices, box: Floats) -> Linear:
    """|(x - a)(y - b)| is at most the product of the radii, about the centre (a, b)."""
    x, y = box[:, products[0]], box[:, products[1]]
    a, b = (x[0] + x[1]) / 2, (y[0] + y[1]) / 2
    radius = np.maximum(a - x[0], x[1] - a) * np.maximum(b - y[0], y[1] - b)
    radius += 4 * EPSILON * (radius + np.abs(a * b)) + 1e-290
    used = np.isfinite(radius)
    sides = (-a * b - radius)[used], (radius - a * b)[used]
    return even_rows(products[:, used], [-b[used], -a[used], 1.0], *sides)


def _choice_rows(modes: Modes, box: Floats) -> Iterator[Linear]:
    """The hull of a union of boxes: a column lies between the indicators' mixes of their ends."""
    for indicators, columns, ends in modes.undecided(box):
        ends = np.clip(ends, box[0, columns], box[1, columns])
        outer = box[:, columns]
        side, k = np.nonzero((ends != outer[:, None]).any(axis=1) & np.isfinite(outer))
        terms = np.vstack([columns[k], np.repeat(indicators[:, None], len(k), axis=1)])
        lower, upper = np.where(side, -np.inf, 0.0), np.where(side, 0.0, np.inf)
        yield even_rows(terms, [1.0, *-ends[side, :, k].T], lower, upper)
