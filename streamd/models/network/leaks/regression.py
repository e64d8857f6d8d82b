"""Weeks of daily residuals, as a sum of terms that are each a course in time times a signature:

    Y = sum_p x_p a_p v_p' + noise,    x_p standard normal,    cov(noise) = K (x) C.

Y is days by rows. K holds what lasts from day to day, and C what the rows share. Once both are
whitened, the normal matrix is (A'A) * (V'V) + I, entry by entry, so hundreds of terms are cheap.
"""

import math

import numpy as np
from scipy.linalg import solve_triangular

from streamd.core.plain import Floats, Mask
from streamd.models.network.leaks.evidence import Change


def whitener(covariance: Floats) -> Floats:
    root = np.linalg.cholesky(covariance)
    return np.asarray(solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False))


class Regression:
    def __init__(
        self, Y: Floats, in_time: Floats, in_space: Floats, courses: Floats, vectors: Floats
    ) -> None:
        """`in_time` and `in_space` whiten K and C. The last two have a row for each term."""
        self._in_time, self._in_space = in_time, in_space
        self._A, self._V = A, V = in_time @ courses.T, in_space @ vectors.T
        whitened = in_time @ Y @ in_space.T
        self._covariance = np.linalg.inv((A.T @ A) * (V.T @ V) + np.eye(A.shape[1]))
        self.x = self._covariance @ np.einsum("tp,tp->p", A, whitened @ V)
        self.left = whitened - (A * self.x) @ V.T
        """The whitened residual."""

    def sigma(self, weights: Floats) -> float:
        """Return the standard deviation of a weighted sum of x."""
        return math.sqrt(max(float(weights @ self._covariance @ weights), 0.0))

    def not_negative(self, among: Mask) -> Floats:
        """Return the likeliest x that has no entry below zero among some."""
        if not (self.x[among] < 0).any():
            return np.asarray(self.x)
        from scipy.optimize import nnls  # It takes half a second to import.

        W = whitener(np.asarray(self._covariance[np.ix_(among, among)], float))
        try:
            moved = nnls(W, W @ self.x[among], maxiter=30 * len(W))[0] - self.x[among]
        except RuntimeError:  # It has not converged.
            moved = np.maximum(-self.x[among], 0.0)
        return np.asarray(self.x + self._covariance[:, among] @ (W.T @ (W @ moved)))

    def change(self, course: Floats, without: Mask | None = None) -> Change:
        """Return the data on a further term with this course, were some terms left out."""
        a = self._in_time @ course
        X = self._V * (a @ self._A)
        XS = X @ self._covariance
        g, N = a @ self.left, a @ a * np.eye(len(X)) - XS @ X.T
        if without is not None and without.any():
            own = XS[:, without]
            solved = np.linalg.solve(self._covariance[np.ix_(without, without)], own.T).T
            g, N = g + solved @ self.x[without], N + solved @ own.T
        return Change(self._in_space.T @ g, self._in_space.T @ N @ self._in_space)
