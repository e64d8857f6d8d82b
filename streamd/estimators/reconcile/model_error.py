"""How far the plant may stray from the equation, and how that is learnt.

The variance of e(k) is a sum of four known shapes, each times a coefficient: a constant, the
square of the output's distance from its level in quiet times, and that of the input's, remembered
briefly and for longer. So a storm is allowed the error that earlier storms had.
"""

from dataclasses import dataclass, field

import numpy as np

from streamd.core.plain import Floats
from streamd.estimators.reconcile.banded import Cholesky
from streamd.estimators.reconcile.equation import INPUT, PairRecord, Structure, lagged, recurse
from streamd.estimators.reconcile.projection import Projection
from streamd.estimators.robust import sampled_median

PARTS = ("constant", "output", "input", "earlier_input")
_BRIEFLY, _FOR_LONGER = 2.0, 16.0
"""Steps over which the shapes are averaged."""
_MOST_OF_OUTPUT = 0.1
_MOST_OF_DRIVE = 2.0
_NUDGE = 1e-3


@dataclass(frozen=True)
class ErrorStatistics:
    """What samples that are no longer at hand said about each coefficient."""

    squares: Floats = field(default_factory=lambda: np.zeros(len(PARTS)))
    counts: Floats = field(default_factory=lambda: np.zeros(len(PARTS)))
    caution: float = 0.0
    """Degrees of freedom by which a coefficient errs on the large side while data are few."""


def shapes(record: PairRecord, structure: Structure) -> Floats:
    """Return the four shapes, (4, N)."""
    x, y = record.filled
    away = (x - sampled_median(x[record.present[INPUT]])) * record.present[INPUT]
    # One step ahead of the first b: real responses do not keep to a whole number of steps.
    sources = np.array([y - y[0], lagged(away**2, structure.delay)])
    brief, longer = (recurse([1 - 1 / steps], sources / steps) for steps in (_BRIEFLY, _FOR_LONGER))
    quiet = sampled_median(sources[0, longer[1] <= sampled_median(longer[1])])
    # The lesser level: a rise that no input explains must not at once widen its own tolerance.
    level = lagged(np.minimum((brief[0] - quiet) ** 2, (longer[0] - quiet) ** 2), 1)
    return np.array([np.ones(len(record)), level, brief[1], longer[1]])


def first_guess(shape: Floats, variance: float) -> Floats:
    """Return coefficients that share out a variance evenly."""
    means = shape.mean(axis=1)
    guess: Floats = np.divide(variance / len(PARTS), means, np.zeros(len(PARTS)), where=means > 0)
    guess[1] = min(guess[1], _MOST_OF_OUTPUT**2)
    return guess


def evidence(projection: Projection, shape: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
    """Return, by part and step, the squared error seen and the degrees of freedom behind it.

    Both are in units of the part's variance. Their sums are equal where the likelihood peaks.
    """
    factor = projection.factor
    parts = coefficients[:, None] * shape * projection.data.active
    freedom = np.zeros(parts.shape)
    for row, part, coefficient in zip(freedom, parts, coefficients, strict=True):
        if coefficient > 0:
            bands = factor.bands.copy()
            bands[0] += _NUDGE * part
            row[:] = (Cholesky(bands).pivots / factor.pivots - 1) / _NUDGE
    return parts * projection.multipliers**2, np.maximum(freedom, 0.0)


def improve(
    projection: Projection, shape: Floats, coefficients: Floats, past: ErrorStatistics, steps: int
) -> tuple[Floats, Floats]:
    """Take a fixed-point step toward the coefficients that the first `steps` make likeliest.

    Also return how far each one moved, as about the square of a number of standard errors.
    """
    seen, freedom = (
        part[:, :steps].sum(axis=1) for part in evidence(projection, shape, coefficients)
    )
    seen[1:] += past.caution
    tiny = 1e-9
    wanted = (past.squares + coefficients * (seen + tiny)) / (past.counts + freedom + tiny)
    wanted = np.clip(wanted, coefficients / 10, coefficients * 10)
    # A part that has died out could never grow back.
    pivots = projection.factor.pivots[projection.data.active]
    floor = first_guess(shape, 1e-6 * sampled_median(pivots))
    drive = (_MOST_OF_DRIVE * np.abs(projection.equation.b).sum()) ** 2
    wanted = np.minimum(np.maximum(wanted, floor), [np.inf, _MOST_OF_OUTPUT**2, drive, drive])
    change = (wanted - coefficients) / np.maximum(wanted + coefficients, 1e-300) * 2
    # A small part that is growing fast has not arrived, however little it matters yet.
    return wanted, change**2 * (freedom + past.counts) + (change > 0.5)


def persistence(innovations: Floats, span: int = 8) -> float:
    """Return the variance of sums of `span` innovations, over what it would be for white ones."""
    if len(innovations) < 4 * span:
        return 1.0
    totals = np.cumsum(innovations)
    sums = totals[span:] - totals[:-span]
    return float(sums @ sums / len(sums) / span / max(float(np.mean(innovations**2)), 1e-300))
