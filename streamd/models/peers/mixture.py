"""The operating modes of a group of sensors, as a mixture of Gaussians.

    p(x) = sum over k of w_k N(x; mean_k, C_k)

A plant that stops has a mode for each state, and a curve is followed in straight pieces. What the
other sensors imply for sensor i is each mode's regression, weighted by how well that mode fits
those others. With d = x - mean_k and P the inverse of C_k, leaving out sensor i gives

    residual = (P d)_i / P_ii        distance = d' P d - (P d)_i^2 / P_ii

so one product serves every sensor. Readings are in standard deviations, and NaN is no reading.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamd.core.plain import Floats, Indices, Mask
from streamd.estimators.detection import precision

_FREEDOM = 8.0
"""Distances are judged by Student's t, so that one odd reading does not choose the mode."""
_RIDGE = 0.01
"""It is added to each variance, so that twin sensors and resting ones can be inverted."""
_PRIOR_ROWS = 10.0
_ITERATIONS = 12


class Prediction(NamedTuple):
    """A row for each row of readings, and a column for each sensor."""

    expected: Floats
    """What the other sensors imply, whether the sensor has a reading or not."""
    log_density: Floats
    """That of the other sensors' readings, up to a constant."""
    novelty: Floats
    """The factor on the variance of `expected`, which is large where the others fit no mode."""


@dataclass(frozen=True)
class Mixture:
    weights: Floats
    means: Floats
    covariances: Floats

    def predict(self, x: Floats) -> Prediction:
        expected, density, novelty = np.empty((3, *x.shape))
        for given, rows in _patterns(x):
            C = np.where(given[:, None] & given, self.covariances, np.eye(len(given)))
            P = np.linalg.inv(C)
            diagonal = P.diagonal(axis1=1, axis2=2)[:, None]
            d = np.where(given, x[rows] - self.means[:, None], 0.0)
            pull = d @ P
            residual = pull / diagonal
            distance = (d * pull).sum(axis=2, keepdims=True) - pull * residual
            volume = np.linalg.slogdet(C)[1][:, None, None] + np.log(diagonal)
            freedom = _FREEDOM + given.sum() - given
            tails = freedom * np.log1p(np.abs(distance) / _FREEDOM)
            shares, density[rows] = _normalised(
                np.log(self.weights)[:, None, None] - (volume + tails) / 2
            )
            implied = d - residual
            if not given.all():
                implied = np.where(given, implied, pull @ self.covariances)
            expected[rows] = (shares * (self.means[:, None] + implied)).sum(axis=0)
            novelty[rows] = (_FREEDOM + (shares * distance).sum(axis=0)) / freedom
        return Prediction(expected, density, novelty)


def filled_in(x: Floats) -> tuple[Floats, Floats]:
    """Return the rows with each gap filled by regression, and the variance of what was filled."""
    filled, variance = np.nan_to_num(x), np.isnan(x).astype(float)
    gaps = [(given, rows) for given, rows in _patterns(x) if not given.all()]
    for _ in range(_ITERATIONS // 2 if gaps else 0):
        mean = filled.mean(axis=0)
        C = (filled - mean).T @ (filled - mean) / len(x) + np.diag(variance.mean(axis=0) + _RIDGE)
        for given, rows in gaps:
            gain = precision(C, given) @ C
            filled[rows] = mean + np.where(given, x[rows] - mean, 0.0) @ gain
            variance[rows] = (C - C @ gain).diagonal() * ~given
    return filled, np.maximum(variance, 0)


def fit_mixture(x: Floats, variance: Floats, count: int) -> Mixture:
    """Fit up to `count` modes to rows from `filled_in`, by expectation maximisation."""
    size = x.shape[1]
    overall = np.cov(x.T, bias=True).reshape(size, size)
    shares = _divided(x, count)
    for _ in range(_ITERATIONS if count > 1 else 1):
        shares = shares[shares.sum(axis=1) >= 1]
        rows = shares.sum(axis=1)
        means = shares @ x / rows[:, None]
        d = x - means[:, None]
        # A mode with few rows borrows from the whole, and its correlations are weakened.
        C = (d * shares[:, :, None]).transpose(0, 2, 1) @ d + _PRIOR_ROWS * overall
        own = shares @ variance + C.diagonal(axis1=1, axis2=2) * (size / (rows + size))[:, None] / 2
        C = (C + own[:, :, None] * np.eye(size)) / (rows + _PRIOR_ROWS)[:, None, None]
        C += _RIDGE * np.eye(size)
        distance = (d @ np.linalg.inv(C) * d).sum(axis=2)
        shares, _ = _normalised(
            (np.log(rows) - np.linalg.slogdet(C)[1] / 2)[:, None] - distance / 2
        )
    return Mixture(rows / rows.sum(), means, C)


def _divided(x: Floats, count: int) -> Floats:
    """Return the first shares of the rows, by halving the widest part along its main axis."""
    parts = [np.arange(len(x))]
    while len(parts) < count:
        parts.sort(key=lambda rows: float(x[rows].var(axis=0).sum()) * len(rows))
        d = x[parts[-1]] - x[parts[-1]].mean(axis=0)
        side = d @ np.linalg.eigh(d.T @ d)[1][:, -1] > 0
        if side.all() or not side.any():
            break
        parts[-1:] = parts[-1][side], parts[-1][~side]
    shares = np.zeros((len(parts), len(x)))
    for share, rows in zip(shares, parts, strict=True):
        share[rows] = 1
    return shares


def _normalised(logs: Floats) -> tuple[Floats, Floats]:
    """Return the shares along the first axis, and the logarithm of their sum."""
    if len(logs) == 1:
        return np.ones_like(logs), logs[0]
    top = logs.max(axis=0)
    shares = np.exp(logs - top)
    total = shares.sum(axis=0)
    return shares / total, top + np.log(total)


def _patterns(x: Floats) -> Iterator[tuple[Mask, Indices]]:
    """Yield each set of sensors that have a reading, with the rows that have just those."""
    given = ~np.isnan(x)
    if len(x) and given.all():
        yield given[0], np.arange(len(x))
        return
    packed = np.ascontiguousarray(np.packbits(given, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, firsts, labels = np.unique(keys, return_index=True, return_inverse=True)
    for label, first in enumerate(firsts):
        yield given[first], np.flatnonzero(labels == label)
