"""Finds the true input and output that lie nearest to the readings, for given parameters.

With V the covariance of the readings and Q that of the model error,

    P = M V M' + Q,    multipliers = inv(P) (M z - baseline),    estimate = z - V M' multipliers

which is (9) of Mourot, Maquin and Ragot (1999) and (29) of Maquin et al. Smoothing adds a penalty
on the input's differences to inv(V), as in (17) of the former.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamd.core.plain import Floats, Mask
from streamd.estimators.reconcile.banded import Cholesky, Saddle, restrict
from streamd.estimators.reconcile.equation import INPUT, OUTPUT, Equation, regressors

EXACT = 1e-10
"""The share of its variance that is left to a sample that is held at a value."""
_MOST_PASSES = 50


@dataclass(frozen=True)
class Weighted:
    """A record as the projection sees it: no gaps, and a variance for everything."""

    values: Floats
    variances: Floats
    model_variance: Floats
    basis: Floats
    active: Mask
    stiffness: Floats | None = None
    """(N,), the weight of (x(k+1) - x(k))^2; zero at the end of an event."""


class Projection:
    def __init__(self, equation: Equation, data: Weighted) -> None:
        self.equation, self.data = equation, data
        self._centre = data.values
        self._smoother: Cholesky | None = None
        self._system: Cholesky | Saddle
        if data.stiffness is None:
            self._system = self.factor
        else:
            weights = np.array([1 / data.variances[INPUT] + data.stiffness, -data.stiffness])
            weights[0, 1:] += data.stiffness[:-1]
            self._smoother = Cholesky(weights)
            smooth = self._smoother.solve(data.values[INPUT] / data.variances[INPUT])
            self._centre = np.array([smooth, data.values[OUTPUT]])
            output = restrict(_output_bands(equation, data), data.active)
            self._system = Saddle(equation, weights, output, data.active)
        self.imbalance = equation.imbalance(self._centre, data.basis) * data.active
        self.multipliers = self.solve(self.imbalance)
        self.cost = float(self.imbalance @ self.multipliers)
        """The part of the weighted sum of squares that depends on the parameters."""

    @cached_property
    def factor(self) -> Cholesky:
        """The factor of P, leaving smoothing aside."""
        return factorise(self.equation, self.data)

    @cached_property
    def pull(self) -> Floats:
        """M' multipliers: how hard the equations pull on each sample."""
        return self.equation.transposed(self.multipliers)

    @cached_property
    def estimate(self) -> Floats:
        moved = [self._spread(signal, self.pull[signal]) for signal in (INPUT, OUTPUT)]
        return self._centre - np.array(moved)

    @cached_property
    def regressors(self) -> Floats:
        rows = regressors(self.equation.structure, self.estimate, self.data.basis)
        rows *= self.data.active
        return rows

    @cached_property
    def innovations(self) -> Floats:
        """Each output's whitened given all before it, in standard deviations."""
        if self._smoother is None:
            return self.factor.whiten(self.imbalance)
        raw = self.equation.imbalance(self.data.values, self.data.basis)
        return self.factor.whiten(raw * self.data.active)

    def solve(self, rows: Floats) -> Floats:
        return self._system.solve(rows)

    def score(self) -> Floats:
        """Return minus the gradient of half the cost in the parameters."""
        return self.regressors @ self.multipliers

    def information(self) -> Floats:
        """Return the covariance of the score, which is also the Gauss-Newton Hessian."""
        return self.regressors @ self.solve(self.regressors).T

    def hessian(self) -> Floats:
        """Return the exact Hessian of half the cost, (12) and (13) of Mourot et al."""
        terms = self.equation.structure.terms
        slopes = self.regressors.copy()
        pulls, moves = np.zeros((2, len(terms), len(self.multipliers)))
        for index, (signal, lag) in enumerate(terms):
            pulls[index, :-lag] = self.multipliers[lag:]
            moves[index] = self._spread(signal, pulls[index])
            slopes[index] -= self.equation.apply(signal, moves[index]) * self.data.active
        signals = np.array([signal for signal, _ in terms])
        hessian = slopes @ self.solve(slopes).T
        hessian[: len(terms), : len(terms)] -= (pulls @ moves.T) * (signals == signals[:, None])
        return hessian

    def variance(self, signal: int, index: int, covariance: Floats) -> float:
        """Return the variance of one estimate, given the covariance of the parameters."""
        unit = np.zeros(len(self.multipliers))
        unit[index] = 1.0
        column = self._spread(signal, unit)
        effect = self.equation.apply(signal, column) * self.data.active
        gain = self.solve(effect)
        slope = self.regressors @ gain
        return float(max(column[index] - effect @ gain, 0.0) + slope @ covariance @ slope)

    def within(self, limits: Floats) -> Floats:
        """Return the estimate with each signal kept between its (lowest, highest) in `limits`.

        Samples are held at the limit they cross, and let go when nothing presses them against it.
        """
        low, high = limits[:, :1], limits[:, 1:]
        data, trial = self.data, self
        side = np.zeros(data.values.shape)
        rounding = 1e-9 * np.ptp(self.estimate, axis=1, keepdims=True)
        for _ in range(_MOST_PASSES):
            pressed = trial._descent(data) * side > 0
            beyond = trial.estimate - np.clip(trial.estimate, low, high)
            crossed = np.sign(beyond) * (np.abs(beyond) > rounding)
            wanted = np.where(side == 0, crossed, side * pressed)
            if np.array_equal(wanted, side):
                break
            side = wanted
            values = np.where(side == 0, data.values, np.where(side < 0, low, high))
            variances = np.where(side == 0, data.variances, _held(data.variances))
            trial = Projection(self.equation, replace(data, values=values, variances=variances))
        return np.clip(trial.estimate, low, high)

    def _descent(self, data: Weighted) -> Floats:
        """Return the way each estimate would move if only its reading in `data` held it."""
        descent: Floats = (data.values - self.estimate) / data.variances - self.pull
        if data.stiffness is not None:
            tension = data.stiffness[:-1] * np.diff(self.estimate[INPUT])
            descent[INPUT, :-1] += tension
            descent[INPUT, 1:] -= tension
        return descent

    def _spread(self, signal: int, pull: Floats) -> Floats:
        """Multiply by one signal's part of V."""
        if signal == INPUT and self._smoother is not None:
            return self._smoother.solve(pull)
        moved: Floats = self.data.variances[signal] * pull
        return moved


def factorise(equation: Equation, data: Weighted) -> Cholesky:
    bands = _output_bands(equation, data)
    bands += equation.covariance(INPUT, data.variances[INPUT])
    return Cholesky(restrict(bands, data.active))


def _output_bands(equation: Equation, data: Weighted) -> Floats:
    bands = equation.covariance(OUTPUT, data.variances[OUTPUT])
    bands[0] += data.model_variance
    return bands


def _held(variances: Floats) -> Floats:
    held: Floats = EXACT * variances.min(axis=1, keepdims=True)
    return held
