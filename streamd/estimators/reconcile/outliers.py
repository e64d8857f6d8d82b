"""Robust weights, as factors on the variance of each sample."""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from streamd.core.plain import Floats, Mask
from streamd.estimators.reconcile.equation import INPUT, OUTPUT, PairRecord, lagged
from streamd.estimators.reconcile.projection import Projection
from streamd.estimators.robust import SIGMA_PER_MAD, sampled_median

WIDTH = 4.0
"""r of the weight function, in standard deviations. It costs about 4% of efficiency."""
OUTLIER = 4.0
"""The factor of a sample that is r from its estimate. Beyond it, a sample counts as an outlier."""


def inflation(record: PairRecord, projection: Projection) -> Floats:
    """Return (1 + (residual / r)^2)^2, the Cauchy weight (19) of Maquin et al.

    r widens where the model is unsure, and when most residuals exceed the stated sigma.
    """
    squares = (record.filled - projection.estimate) ** 2
    equation, unsure = projection.equation, projection.data.model_variance
    as_input = np.roll(unsure, -equation.lags[INPUT]) / max(float(equation.b @ equation.b), 1e-300)
    squares[INPUT] /= record.variances[INPUT] + as_input
    squares[OUTPUT] /= record.variances[OUTPUT] + unsure
    for row, known in zip(squares, record.present, strict=True):
        row /= WIDTH**2 * max(1.0, SIGMA_PER_MAD**2 * sampled_median(row[known]))
    squares += 1
    factors: Floats = np.square(np.minimum(squares, 1e50))
    return factors


def obvious(record: PairRecord) -> Mask:
    """Return the samples that stand out with no model at all, so that a fit can start without."""
    x, y = record.filled
    found = np.zeros(record.readings.shape, dtype=bool)
    away = np.abs(y - median_filter(y, size=5, mode="mirror"))
    usual = max(sampled_median(np.abs(np.diff(y))), np.sqrt(record.noise[OUTPUT]))
    found[OUTPUT] = away > 5 * usual
    # An input may well be all spikes, as rain is. Only one far beyond its other moves is suspect.
    away = np.abs(x - sampled_median(x))
    found[INPUT] = away > 50 * max(sampled_median(away[away > 0]), np.sqrt(record.noise[INPUT]))
    return found


def standing_out(record: PairRecord, projection: Projection) -> Mask:
    """Return the samples that explain the misfit around them better than any neighbour does.

    Reweighting alone would blame a bad input on the outputs after it, which take most of the
    residual. Here each sensor's pull is first put in units of its own spread.
    """
    equation, data = projection.equation, projection.data
    pulls = np.abs(projection.pull)
    shift = equation.lags[INPUT]
    # An input that equals its neighbours is no outlier, however well that would explain a jump.
    pulls[INPUT] = lagged(pulls[INPUT] * ~record.resting, shift)
    # The spreads follow from the spectrum of P, taken as if the variances were the same throughout.
    gains = np.array([np.abs(np.fft.rfft(kernel, 2048)[1::2]) ** 2 for kernel in equation.kernels])
    from_sensors = record.noise @ gains
    usual = sampled_median(data.model_variance)
    spreads = np.sqrt((gains / (from_sensors + usual)).mean(axis=1))
    pulls /= np.maximum(spreads, 1e-300)[:, None]
    pulls *= np.sqrt((from_sensors.mean() + data.model_variance) / (from_sensors.mean() + usual))
    # Where the stated sigmas are too small, or outliers many, only the worst go in one pass.
    typical = [SIGMA_PER_MAD * sampled_median(row[data.active]) for row in pulls]
    limits = np.maximum(WIDTH, 2.5 * np.array(typical))[:, None]
    size = 2 * len(projection.factor.bands) + 1
    found: Mask = (pulls > limits) & (pulls >= maximum_filter1d(pulls.max(axis=0), size))
    found[INPUT] = np.roll(found[INPUT], -shift)
    return found
