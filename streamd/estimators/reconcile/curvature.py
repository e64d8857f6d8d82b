"""The slope and the curvature of the cost in the parameters."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from streamd.core.plain import Floats
from streamd.estimators.reconcile.equation import INPUT, Equation, inverse, square_root
from streamd.estimators.reconcile.projection import Projection, factorise

_NUDGE = 3e-4
_FLATTEST = 0.02
"""The least share of the Gauss-Newton curvature that any direction is given."""


class Penalty:
    """What a likelihood adds to the sum of squares once the model has an error of its own.

    Past outputs contain past model errors, so the plain optimum has its poles too slow. The cure
    is log det P, as a function of a alone and counted by the share that the model error has in
    what drives the output: the rest is noise of the input, which the projection already allows for.
    """

    def __init__(self, projection: Projection) -> None:
        self._projection = projection
        data = projection.data
        self._poles = projection.equation.structure.poles if data.model_variance.any() else 0

    @cached_property
    def shares(self) -> Floats:
        equation, data = self._projection.equation, self._projection.data
        from_input = equation.covariance(INPUT, data.variances[INPUT])[0]
        shares: Floats = data.model_variance / (data.model_variance + from_input + 1e-300)
        return shares * data.active

    def change(self, step: Floats) -> float:
        """Return by how much a step in the parameters raises it."""
        if not self._poles:
            return 0.0
        equation = self._projection.equation
        theta = equation.theta.copy()
        theta[: self._poles] += step[: self._poles]
        moved = factorise(Equation(equation.structure, theta), self._projection.data)
        return float(self.shares @ np.log(moved.pivots / self._projection.factor.pivots))

    @cached_property
    def _sides(self) -> Floats:
        nudges = _NUDGE * np.eye(self._poles)
        return np.array([[self.change(side * nudge) for nudge in nudges] for side in (1, -1)])

    def gradient(self) -> Floats:
        """Return the gradient of half the penalty. The Hessian is of that half too."""
        gradient = np.zeros(len(self._projection.equation.theta))
        gradient[: self._poles] = (self._sides[0] - self._sides[1]) / (4 * _NUDGE)
        return gradient

    def hessian(self) -> Floats:
        size, nudges = len(self._projection.equation.theta), _NUDGE * np.eye(self._poles)
        hessian = np.zeros((size, size))
        hessian[: self._poles, : self._poles] = np.diag(self._sides.sum(axis=0))
        for i, j in combinations(range(self._poles), 2):
            # Along a difference of two a, as their sum is far better known than either.
            both = self.change(nudges[i] - nudges[j]) + self.change(nudges[j] - nudges[i])
            hessian[i, j] = hessian[j, i] = (hessian[i, i] + hessian[j, j] - both) / 2
        return hessian / (2 * _NUDGE**2)


@dataclass(frozen=True)
class Curvature:
    """The Hessian, along the axes in which the Gauss-Newton one is the identity."""

    axes: Floats
    """One in each column."""
    ratios: Floats
    """The Hessian along each axis. Noise in the regressors makes it less than 1."""

    @classmethod
    def of(cls, hessian: Floats, information: Floats) -> "Curvature":
        root = square_root(inverse(information))
        ratios, turned = np.linalg.eigh(root.T @ hessian @ root)
        return cls(root @ turned, ratios)

    def step(self, score: Floats) -> Floats:
        """Return Newton's step; where the cost curves downward, a step down the slope."""
        return self.axes @ (score @ self.axes / self._floored)

    def covariance(self, share: float) -> Floats:
        """Return the covariance of the parameters, given the model error's share as in `Penalty`.

        With input noise alone it is the sandwich of the two Hessians, with model error alone the
        inverse of the exact one, as for any likelihood.
        """
        scaled = self.axes * self._floored ** (share / 2 - 1)
        return scaled @ scaled.T

    def discounted(self, information: Floats) -> Floats:
        """Take from Gauss-Newton information the part that is only noise in the regressors."""
        weights = np.sqrt(np.minimum(self._floored, 1.0))
        scale = np.linalg.norm(self.axes, axis=1)[:, None]
        turn = np.linalg.solve((self.axes / scale).T, weights[:, None] * self.axes.T) / scale
        discounted: Floats = turn @ information @ turn.T
        return discounted

    @property
    def _floored(self) -> Floats:
        return np.maximum(np.abs(self.ratios), _FLATTEST)
