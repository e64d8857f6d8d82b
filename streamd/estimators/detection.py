"""The statistical tests that the models share, to detect a fault, place it and clear it.

Residuals e have the covariance C while all is well, and P is its inverse. A fault of size b adds
b g to them. Its score is g' P e and its information is g' P g.
Reference: Narasimhan and Jordache (2000), Data Reconciliation and Gross Error Detection.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from streamd.core.plain import Floats, Mask

CLEARED = 9.0
"""A fault has gone once `clearing_cusum` reaches this log likelihood ratio."""


def chi_square_limit(freedom: ArrayLike, false_alarm_rate: float) -> Floats:
    """Return the value that a chi-square variable exceeds with this probability."""
    return np.asarray(chdtri(np.asarray(freedom, float), false_alarm_rate))


def precision(C: Floats, given: Mask | None = None) -> Floats:
    """Return P among the `given` sensors, and zero elsewhere. Each row of `given` gives one P.

    (P e)_i / P_ii is sensor i's residual from its regression on the others, and 1 / P_ii the
    variance of that. C P e fills in the sensors that are not given, with the covariance C - C P C.
    """
    if given is None or (given.ndim == 1 and given.all()):
        return np.asarray(np.linalg.inv(C))
    both = given[..., None] & given[..., None, :]
    return np.asarray(np.linalg.inv(np.where(both, C, np.eye(len(C)))) * both)


def measurement_test(P: Floats, e: Floats) -> Floats:
    """Return how many standard deviations each residual is from what the others predict.

    z_i = (P e)_i / sqrt(P_ii) is the generalised likelihood ratio for a bias of sensor i alone.
    """
    return np.asarray(P @ e / np.sqrt(np.maximum(np.abs(P.diagonal()), 1e-300)))


def log_bayes_factor(score: Floats, information: Floats, variance: Floats) -> Floats:
    """Return log p(e | fault) - log p(e | none), for a size b ~ N(0, variance)."""
    gain = variance * information
    return np.asarray((score**2 * variance / (1 + gain) - np.log1p(gain)) / 2)


def clearing_cusum(total: float, size: float, score: float, information: float) -> float:
    """Add one step to Page's sum of the evidence that a fault has gone. It needs three or more."""
    # log p(e | 0) - log p(e | b) = b^2 information / 2 - b score also favours a change of sign.
    is_reversed = score * size < 0 and score**2 > 16 * information
    gained = 0.0 if is_reversed else size**2 * information / 2 - size * score
    return float(max(0.0, total + min(gained, CLEARED / 3)))
