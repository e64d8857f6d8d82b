"""What a history says about each sensor's daily mean: its relation to the others, and its limit.

The history is cut into blocks, and each is predicted by a mixture that was fitted to the rest. The
statistic that `daily.py` tests is then worked out on those held-out residuals,

    shift = mean residual of the last day - median of the daily means before it

and a sensor's limit is a multiple of how far its shift went. So a loose tie gets a wide limit.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamd.core.plain import Floats, Indices, Mask
from streamd.estimators.robust import SIGMA_PER_MAD, column_medians
from streamd.models.peers.mixture import Mixture, Prediction, filled_in, fit_mixture
from streamd.models.peers.rows import REFERENCE_DAYS, daily_means, median_of, needed_shares

FEWEST_DAYS = 5
TESTS_A_DAY = 4
LEAST_LIMIT = 0.4
"""In standard deviations of the sensor. Relations move by nearly this much with the seasons."""
_BLOCKS = 4
_MODES = (1, 3, 8)
_WORTH_MORE_MODES = 0.85
"""More modes are taken only if they narrow the limits to this share."""
_MOST_FITTED_ROWS = 1500
_QUANTILE, _FACTOR = 0.99, 1.5
_STEADY_QUANTILE, _STEADY_FACTOR = 0.9, 2.5
_SIGMAS_OF_A_QUARTER = 2.0
"""A few days may all be calm by chance, so the scatter of quarter days sets a least limit."""
_SHORT = 2.0
"""Limits are wider by this over the number of days, as a short history shows few extremes."""
_DEPENDS = 1.2
_NOVEL = 2.0


@dataclass(frozen=True)
class Limits:
    centre: Floats
    spread: Floats
    """All that follows is of (reading - centre) / spread."""
    lowest: Floats
    highest: Floats
    needed: Floats
    """A day's mean needs readings in this share of its rows."""
    mixture: Mixture
    scatter: Floats
    """The root mean square of a residual: that of held-out rows, or of single steps if greater."""
    without: Floats
    """Row j has the limits while sensor j is not believed. The diagonal has those while all are."""

    def given(self, believed: Mask, least: Floats | float = LEAST_LIMIT) -> Floats:
        """Return the limits while only some sensors are believed. What each loss adds is summed."""
        squares = self.without.diagonal() ** 2
        added = np.maximum(self.without[~believed] ** 2 - squares, 0)
        return np.asarray(np.maximum(np.sqrt(squares + added.sum(axis=0)), least))

    def dependence(self) -> Mask:
        """Return whether the loss of the row's sensor widens the column's limit much."""
        return np.asarray(self.without > _DEPENDS * self.without.diagonal())


def weighted_residuals(x: Floats, prediction: Prediction) -> Floats:
    """A residual counts less where the other sensors are unlike both the fit and their own past."""
    ordinary = _NOVEL * np.fmax(median_of(prediction.novelty), 1)
    return np.asarray(
        (x - prediction.expected) / np.sqrt(np.fmax(prediction.novelty / ordinary, 1))
    )


def has_enough(rows: Floats, day: int) -> Mask:
    """Return the columns that have readings on enough days."""
    means = daily_means(rows, day, needed_shares(rows, day))
    return np.asarray((~np.isnan(means)).sum(axis=0) >= FEWEST_DAYS)


def fit_limits(rows: Floats, day: int, inputs: Mask, steps: Floats) -> Limits:
    """`rows` are evenly spaced, with `day` of them in a day, and every column `has_enough`.

    `steps` has some of the single steps of which the rows are means.
    """
    low, high = np.nanquantile(rows, (0.005, 0.995), axis=0)
    bulk = np.clip(rows, low, high)
    centre = np.nanmean(bulk, axis=0)
    # A set point may never have moved, and then any spread will do.
    size = np.maximum(np.abs(centre), 1e-100)
    spread = np.where(high - low > 1e-9 * size, np.nanstd(bulk, axis=0), np.maximum(size, 1))
    x = (np.where(inputs, bulk, rows) - centre) / spread
    heard = np.flatnonzero(~np.isnan(x).all(axis=1))
    sample = np.sort(np.random.default_rng(0).permutation(heard)[:_MOST_FITTED_ROWS])
    filled, variance = filled_in((bulk[sample] - centre) / spread)
    blocks = np.array_split(heard, _BLOCKS)
    kept = [~np.isin(sample, block) for block in blocks]
    narrowest, needed = math.inf, needed_shares(rows, day)
    for count in _MODES:
        mixtures = [fit_mixture(filled[each], variance[each], count) for each in kept]
        residuals, weighted = _held_out(mixtures, blocks, x)
        limits = np.maximum(_steady_limits(weighted, day, needed), LEAST_LIMIT)
        typical = math.exp(np.log(limits[~inputs]).mean())
        if typical < _WORTH_MORE_MODES * narrowest:
            narrowest, best = typical, (count, mixtures, weighted, residuals)
    count, mixtures, weighted, residuals = best
    limits = _limits(weighted, day, needed)
    without = [
        _limits(_held_out(mixtures, blocks, np.where(lost, np.nan, x))[1], day, needed)
        for lost in np.eye(len(centre), dtype=bool)
    ]
    mixture, single = fit_mixture(filled, variance, count), (steps - centre) / spread
    single = single[-_MOST_FITTED_ROWS:]
    errors = single - mixture.predict(single).expected
    at_steps = np.nansum(errors**2, axis=0) / np.maximum((~np.isnan(errors)).sum(axis=0), 1)
    return Limits(
        centre,
        spread,
        (low - centre) / spread,
        (high - centre) / spread,
        needed,
        mixture,
        np.sqrt(np.maximum(np.nanmean(residuals**2, axis=0), at_steps)),
        np.maximum(without, limits),
    )


def _held_out(mixtures: list[Mixture], blocks: list[Indices], x: Floats) -> tuple[Floats, Floats]:
    """Return the residuals of each block from its mixture, as they are and weighted."""
    residuals, weighted = np.full((2, *x.shape), np.nan)
    for mixture, block in zip(mixtures, blocks, strict=True):
        prediction = mixture.predict(x[block])
        residuals[block] = x[block] - prediction.expected
        weighted[block] = weighted_residuals(x[block], prediction)
    return residuals, weighted


def _limits(residuals: Floats, day: int, needed: Floats) -> Floats:
    """Return each sensor's limit, or zero for one that has no residuals."""
    quarters = daily_means(residuals, day // TESTS_A_DAY, needed)
    changes = np.abs(quarters[TESTS_A_DAY:] - quarters[:-TESTS_A_DAY])
    least = _SIGMAS_OF_A_QUARTER * SIGMA_PER_MAD * column_medians(changes) / math.sqrt(2)
    days = np.maximum((~np.isnan(residuals)).sum(axis=0) / day, 1)
    limits = np.maximum(_FACTOR * _usual_shift(residuals, day, needed, _QUANTILE), least)
    return np.asarray(limits * (1 + _SHORT / days))


def _steady_limits(residuals: Floats, day: int, needed: Floats) -> Floats:
    """Return about the limits, from more days than the worst few, to compare mixtures by."""
    return _STEADY_FACTOR * _usual_shift(residuals, day, needed, _STEADY_QUANTILE)


def _usual_shift(residuals: Floats, day: int, needed: Floats, quantile: float) -> Floats:
    """Return a quantile of the size of each sensor's shift, or zero if it has none."""
    shifts, unknown = [], np.full((REFERENCE_DAYS, residuals.shape[1]), np.nan)
    for end in range(0, day, day // TESTS_A_DAY):
        means = daily_means(residuals[: len(residuals) - end], day, needed)
        earlier = sliding_window_view(np.r_[unknown, means[:-1]], REFERENCE_DAYS, axis=0)
        # A day with too few before it is compared with the fit itself.
        shifts.append(np.abs(means - np.nan_to_num(median_of(np.moveaxis(earlier, 2, 0)))))
    known = (column[~np.isnan(column)] for column in np.vstack(shifts).T)
    return np.array([np.quantile(each, quantile) if len(each) else 0.0 for each in known])
