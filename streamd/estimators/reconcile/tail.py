"""The newest steps of a record, in a form where faults can be tested for by inner products."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular, toeplitz

from streamd.core.plain import Floats
from streamd.estimators.reconcile.equation import INPUT, OUTPUT, lagged
from streamd.estimators.reconcile.projection import Projection

_CORRELATION = 0.8
"""The model errors of successive steps have this correlation, where they are not white."""


@dataclass(frozen=True)
class ExtraVariance:
    """What makes healthy innovations larger than the projection expects."""

    slopes: Floats
    """(P, N), the change of each equation for one standard deviation of each parameter."""
    slow_variance: Floats
    """(N,), of further model error that errs one way for many steps."""
    white: float
    """The variance that healthy innovations have had; at least 1."""
    lasting: float
    """The variance of a slowly varying part that they have had."""


@dataclass(frozen=True)
class Tail:
    """While both sensors are healthy, `whitened` is white noise of unit variance.

    Index j stands for an equation, its output, and the newest input that enters it.
    """

    whitened: Floats
    """(H,)."""
    effects: Floats
    """(2, H, H): what a unit error in one sample of a sensor adds to `whitened`."""
    readings: Floats
    """(2, H + 2), with the sample before and the one after (or the last again)."""
    noise: Floats
    """(2,), the standard deviation of a reading."""

    @classmethod
    def of(cls, projection: Projection, length: int, extra: ExtraVariance, noise: Floats) -> "Tail":
        equation, data, factor = projection.equation, projection.data, projection.factor
        start = len(data.active) - length
        active = data.active[start:]
        response = factor.whiten(np.diag(active.astype(float)), start)
        slopes = factor.whiten(extra.slopes * data.active)[:, start:]
        slow = np.sqrt(extra.slow_variance[start:])[:, None] * response
        correlation = toeplitz(_CORRELATION ** np.arange(length))
        covariance = extra.white * np.eye(length) + extra.lasting * correlation
        covariance += slow.T @ correlation @ slow
        # By QR, as a parameter that is barely known would swamp the rest in a sum of squares.
        root = np.linalg.qr(np.vstack([np.linalg.cholesky(covariance).T, slopes]), mode="r")
        whiten = solve_triangular(root, np.eye(length), check_finite=False)

        kernels = list(equation.kernels)
        if not kernels[INPUT].any():  # With no gain yet, only the timing of its effect is known.
            kernels[INPUT] = np.array([-noise[OUTPUT] / noise[INPUT]])
        effects = [_shifts(kernel, length) @ response @ whiten for kernel in kernels]
        padded = np.pad(data.values, ((0, 0), (1, 1)), mode="edge")
        padded[INPUT] = lagged(padded[INPUT], equation.lags[INPUT])
        whitened = projection.innovations[start:] @ whiten
        return cls(whitened, np.array(effects), padded[:, start:], noise)

    def __len__(self) -> int:
        return len(self.whitened)

    @cached_property
    def steps(self) -> Floats:
        """(2, H, H): the effect of a unit bias from each sample on."""
        return onward(self.effects)

    def without(self, signature: Floats) -> "Tail":
        """Return the tail as it is when an error with this effect may have any size."""
        direction = signature / (np.linalg.norm(signature) + 1e-300)
        whitened = self.whitened - (self.whitened @ direction) * direction
        effects = self.effects - (self.effects @ direction)[..., None] * direction
        return Tail(whitened, effects, self.readings, self.noise)

    def fit(self, signatures: Floats) -> tuple[Floats, Floats]:
        """Return the size of each signature that fits best, and its precision (1 / variance)."""
        precision = np.einsum("...k,...k", signatures, signatures) + 1e-300
        return signatures @ self.whitened / precision, precision


def onward(effects: Floats) -> Floats:
    """Sum the effects of each sample and all later ones."""
    return np.cumsum(effects[..., ::-1, :], axis=-2)[..., ::-1, :]


def _shifts(kernel: Floats, length: int) -> Floats:
    """Return the matrix whose row j is the kernel, starting in column j."""
    row, column = np.zeros((2, length))
    row[: len(kernel)] = kernel[:length]
    column[0] = kernel[0]
    return toeplitz(column, row)
