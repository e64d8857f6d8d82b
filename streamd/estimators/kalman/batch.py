"""The plain Kalman filter over a whole record of T steps, for fitting a model to it.

    x(k) = A x(k-1) + B u(k) + w,   z(k) = H x(k) + offset + v

The gains do not depend on the readings, so they are worked out once, and several models that
differ a little are then run side by side on them. Their innovations are the prediction errors
that a fit makes small (Ljung's prediction-error method).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from streamd.core.plain import Floats, Mask
from streamd.estimators.kalman.gate import innovation_covariance

_SETTLED = 1e-3
"""Gains that change by less than this share in a step are kept while the same sensors report."""


@dataclass(frozen=True)
class StateSpace:
    A: Floats
    B: Floats
    H: Floats
    offset: Floats


@dataclass(frozen=True)
class Gains:
    """The columns and rows of a missing sensor are zero."""

    K: list[Floats]
    whiten: Floats
    """(T, m, m): takes the innovations to independent ones of unit variance."""
    log_det: float
    """This is the log determinant of their covariance, summed over the steps."""
    variances: Floats
    """(T, m), of H x after the update."""


def gains_for(
    model: StateSpace, Q: Floats, R: Floats, present: Mask, starts: Mapping[int, Floats]
) -> Gains:
    """`starts` gives the covariance at each step that does not follow from the one before."""
    A, H, (steps, m) = model.A, model.H, present.shape
    whiten, variances, log_dets = np.zeros((steps, m, m)), np.zeros((steps, m)), np.zeros(steps)
    repeats = np.append(False, (present[1:] == present[:-1]).all(axis=1)).tolist()
    gains: list[Floats] = []
    P, is_settled = Q, False
    for k in range(steps):
        follows = repeats[k] and k not in starts
        if follows and is_settled:
            gains.append(gains[-1])
            whiten[k], variances[k], log_dets[k] = whiten[k - 1], variances[k - 1], log_dets[k - 1]
            continue
        P = starts[k] if k in starts else A @ P @ A.T + Q
        # S = H P H' + R = L L',  K = P H' S^-1,  P = P - K S K'
        seen = H * present[k, :, None]
        HP = seen @ P
        L = np.linalg.cholesky(innovation_covariance(HP @ seen.T, np.where(present[k], R, 1.0)))
        whiten[k] = np.linalg.inv(L) * present[k]
        half = whiten[k] @ HP
        P = P - half.T @ half
        gains.append(half.T @ whiten[k])
        variances[k], log_dets[k] = (H @ P * H).sum(axis=1), 2 * np.log(L.diagonal()).sum()
        change = np.abs(gains[-1] - gains[-1 - follows]).sum(axis=0)
        is_settled = follows and bool((change <= _SETTLED * np.abs(gains[-1]).sum(axis=0)).all())
    return Gains(gains, whiten, float(log_dets.sum()), variances)


def run(
    models: Sequence[StateSpace], gains: Gains, u: Floats, z: Floats, starts: Mapping[int, Floats]
) -> tuple[Floats, Floats]:
    """Return the innovations (models, T, m), NaN where z is, and the first model's states.

    `starts` gives the state at each step that does not follow from the one before.
    """
    A, B, H, offsets = (
        np.array([getattr(m, a) for m in models]) for a in ("A", "B", "H", "offset")
    )
    x, readings = np.zeros((*A.shape[:2], 1)), np.nan_to_num(z)[:, None] - offsets
    errors, states = np.zeros_like(readings), np.zeros((len(z), A.shape[1]))
    for k, K in enumerate(gains.K):
        x = np.zeros_like(x) + starts[k][:, None] if k in starts else A @ x + B @ u[k, :, None]
        errors[k] = readings[k] - (H @ x)[..., 0]
        x += K @ errors[k, ..., None]
        states[k] = x[0, :, 0]
    return np.where(np.isnan(z), np.nan, errors.transpose(1, 0, 2)), states


def whitened(gains: Gains, errors: Floats) -> Floats:
    return np.asarray(np.einsum("kij,bkj->bki", gains.whiten, np.nan_to_num(errors)))
