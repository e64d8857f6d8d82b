"""How the sensors move together from step to step, with errors in all of them.

    e = x + v        e - mean ~ N(0, C)        v ~ N(0, R), R diagonal

e is the readings less their shape, x the truth and v the noise. No sensor is singled out as the
dependent one: C is learnt whole, and every regression follows from its inverse P. A reading far
from what the others imply is pulled in first, as by Huber's weights, so that it teaches little.
Reference: Fuller (1987), Measurement Error Models, chapter 4.
"""

from typing import NamedTuple

import numpy as np

from streamd.core.plain import Floats, Mask
from streamd.estimators.detection import precision
from streamd.estimators.robust import blend_covariance
from streamd.models.peers.gaussian import BLOCK, PerSensor, unexplained

_MEAN_STEPS = 24
_MEMORY = 672
_CLIP = 4.0
_CLIP_AFTER = 24
_MOST_CLIPPED = 6
_STARTED = 40.0
"""A move of this many standard deviations, by half of the sensors, ends a time at rest."""


class Conditional(NamedTuple):
    """The regressions on the sensors that are given: one for all rows, or one for each."""

    given: Mask
    S: Floats
    P: Floats
    variance: Floats
    """Each reading has this variance about what the other sensors imply for it."""


class Fit(NamedTuple):
    """A row for each step, in the units of e."""

    filled: Floats
    """The readings, with outliers pulled in and stand-ins for those not given."""
    expected: Floats
    """What the other sensors imply for each."""


class Regression(PerSensor):
    KEYS = "mean seen span C"
    VECTORS = "mean seen span"
    MATRICES = "C"

    def __init__(self, size: int) -> None:
        self.mean, self.seen, self.C = np.zeros(size), np.zeros(size), np.zeros((size, size))
        self.span = np.zeros(size)
        """Steps since each sensor's first reading, of which it was believed at `seen`."""

    def covariance(self) -> Floats:
        """Return C, made invertible even for twin or constant sensors, or few samples."""
        S = self.C.copy()
        ridge = 1e-6 + (len(S) / (self.seen + 1)) ** 4
        S.flat[:: len(S) + 1] += S.diagonal() * ridge + (1e-7 * self.mean) ** 2 + 1e-60
        return S

    def conditional(self, given: Mask) -> Conditional:
        S = self.covariance()
        given = given[:1] if (given == given[0]).all() else given
        P = precision(S, given)
        variance = 1 / np.where(given, P.diagonal(axis1=1, axis2=2), 1.0)
        if not given.all():
            missing = S.diagonal() - (S @ P * S).sum(axis=2)
            variance = np.where(given, variance, np.maximum(missing, 1e-9 * S.diagonal()))
        return Conditional(given, S, P, variance)

    def limits(self, variance: Floats) -> Floats:
        """Return the residuals beyond which readings are outliers."""
        return np.where(self.seen > _CLIP_AFTER, _CLIP * np.sqrt(variance), np.inf)

    def fit(self, e: Floats, conditional: Conditional, *, may_start: bool = False) -> Fit:
        """With `may_start`, a plant that leaves its rest is not taken for a run of outliers."""
        given, S, P, variance = conditional
        d, rows = np.where(given, e - self.mean, 0.0), np.arange(len(e))
        limits = self.limits(variance)
        if may_start:
            moved = 2 * (d**2 > _STARTED**2 * S.diagonal()).sum(axis=0) > len(e)
            has_started = moved & (2 * moved.sum() >= max(len(moved), 3))
            never_moved = self.C.diagonal() <= (1e-7 * self.mean) ** 2
            limits = np.where(has_started | never_moved, np.inf, limits)
        for attempt in range(_MOST_CLIPPED + 2):
            pull = (P @ d[:, :, None])[:, :, 0]
            residual = pull * variance
            excess = np.abs(residual) / limits
            if excess.max() <= 1.01:
                break
            worst = excess.argmax(axis=1)
            share = 1 / np.maximum(excess[rows, worst], 1)
            if attempt < _MOST_CLIPPED:
                d[rows, worst] -= (1 - share) * residual[rows, worst]
            else:  # So many at once are no outliers of single sensors.
                d *= share[:, None]
        filled = self.mean + np.where(given, d, pull @ S)
        return Fit(filled, filled - residual)

    def learn(self, fit: Fit, conditional: Conditional, slow: Floats, links: Mask) -> None:
        """`slow` is the covariance of changes over days, by which a stand-in's mean moves."""
        given, S, P, _ = conditional
        d = fit.filled - self.mean
        sample, move = d.T @ d / BLOCK, d.mean(axis=0)
        if not given.all():
            absent = 1 - given.mean(axis=0)
            sample += unexplained(S, P, given) - (S - self.C) * absent
            if not (heard := absent < 1).all():
                move = np.where(heard, move, slow @ (precision(slow, heard) @ move))
        self.seen += BLOCK * given.mean(axis=0)
        self.span += BLOCK * (self.seen > 0)
        counts = np.maximum(self.span, BLOCK)
        self.mean += move * BLOCK / np.minimum(counts, _MEAN_STEPS)
        gains = (self.seen > 0) * BLOCK / np.minimum(counts, _MEMORY)
        self.C = blend_covariance(self.C, sample * links, gains)


def reconciliation(conditional: Conditional, stated: Floats) -> tuple[Floats, Floats]:
    """Return the weights w of the best estimate of x, and its variance, for one row.

        E[x_i | e] = w_i e_i + (1 - w_i) expected_i        w_i = 1 - R_i P_ii

    `stated` is R, or NaN where it is unknown. The data caps R, as C - R is a covariance: R_i P_ii
    is at most 1 over the greatest eigenvalue of P scaled to a unit diagonal. The cap stands in for
    an R that is unknown.
    """
    given, P, spread = conditional.given[0], conditional.P[0], conditional.variance[0]
    scale = np.sqrt(spread)
    cap = spread / max(float(np.linalg.eigvalsh(P * (scale[:, None] * scale))[-1]), 1.25)
    noise = np.where(np.isnan(stated), cap, np.minimum(stated, spread))
    w = 1 - np.minimum(noise, cap) / spread
    variance = w**2 * noise + (1 - w) ** 2 * (spread - noise)
    variance = np.maximum(variance, noise / max(int(given.sum()), 1))
    return w * given, np.where(given, variance, spread)
