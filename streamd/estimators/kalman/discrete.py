"""Discretises a continuous model exactly, and stably for any length of step."""

import math

import numpy as np
from scipy.linalg import expm

from streamd.core.plain import Floats


def step_matrices(A: Floats, B: Floats, seconds: float) -> tuple[Floats, Floats, Floats]:
    """Solve dx/dt = A x + B u over one step, in which u moves evenly from u0 to u1.

    Returns F, G and M such that x1 = F x0 + G u0 + M (u1 - u0).
    """
    n, p = B.shape
    # Inputs of unit size keep their units from setting the number of squarings.
    size = np.abs(B * seconds).sum(axis=0)
    size[size == 0] = 1.0
    # exp([[A t, B t, 0], [0, 0, I], [0, 0, 0]]) has the top row [F, G, M]
    joint = np.zeros((n + 2 * p, n + 2 * p))
    joint[:n, :n] = A * seconds
    joint[:n, n : n + p] = B * seconds / size
    joint[n : n + p, n + p :] = np.eye(p)
    top = np.asarray(expm(joint), dtype=float)[:n]
    return top[:, :n].copy(), top[:, n : n + p] * size, top[:, n + p :] * size


def step_noise(A: Floats, density: Floats, seconds: float) -> Floats:
    """Return the covariance that white noise of this spectral density builds up in one step.

    Van Loan's block exponential holds exp(-A t), which overflows for a fast state, so it is taken
    over a short time that is then doubled.
    """
    n = len(A)
    size = np.abs(density).max() or 1.0
    doublings = max(0, math.ceil(math.log2(np.abs(A).sum(axis=0).max() * seconds + 1e-300)))
    short = seconds / 2**doublings
    joint = np.block([[-A * short, density / size], [np.zeros((n, n)), A.T * short]])
    exponential = np.asarray(expm(joint), dtype=float)
    F = exponential[n:, n:].T
    Q: Floats = F @ exponential[:n, n:] * size * short
    for _ in range(doublings):
        # F(2t) = F(t)^2,  Q(2t) = F(t) Q(t) F(t)' + Q(t)
        F, Q = F @ F, F @ Q @ F.T + Q
    return (Q + Q.T) / 2
