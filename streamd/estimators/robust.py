"""Statistics that a few wild values or gaps do not spoil."""

import numpy as np

from streamd.core.plain import Floats

SIGMA_PER_MAD = 1.4826
"""A normal variable's standard deviation is this multiple of its median absolute deviation."""


def mad_sigma(deviations: Floats) -> float:
    """Return the standard deviation that the median size of deviations from zero implies."""
    return SIGMA_PER_MAD * float(np.median(np.abs(deviations)))


def sampled_median(values: Floats) -> float:
    """Return about the median, from an even sample of a long array; zero if it is empty."""
    sample = values[:: len(values) // 2000 | 1]
    return float(np.partition(sample, len(sample) // 2)[len(sample) // 2]) if len(sample) else 0.0


def column_medians(rows: Floats) -> Floats:
    """Return the median of the numbers in each column, or 0 if it has none."""
    return np.array([np.median(seen) if len(seen := c[~np.isnan(c)]) else 0.0 for c in rows.T])


def winsorised_rms(rows: Floats, medians: float) -> Floats:
    """Return each column's root mean square, with sizes capped at so many times their median."""
    most, seen = medians * column_medians(np.abs(rows)), (~np.isnan(rows)).sum(axis=0)
    squares = np.minimum(np.nan_to_num(rows) ** 2, most**2)
    return np.asarray(np.sqrt(squares.sum(axis=0) / np.where(seen > 0, seen, np.nan)))


def blend_covariance(S: Floats, sample: Floats, gains: Floats) -> Floats:
    """Return (1 - g) S + g sample, with a gain for each sensor, and still positive definite.

    Unequal gains weaken the correlations, so only a sensor that has joined late should differ.
    """
    kept, taken = np.sqrt(1 - gains), np.sqrt(gains)
    return np.asarray(S * (kept[:, None] * kept) + sample * (taken[:, None] * taken))
