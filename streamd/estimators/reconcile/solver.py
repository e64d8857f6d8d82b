"""Joint estimation of the parameters and of the true input and output.

The signals are eliminated by projection, which leaves a cost in the parameters alone. Newton steps
minimise it (Mourot, Maquin and Ragot 1999, equation 10), and between steps the robust weights and
the model error are brought up to date. Every part is linear in the length of the record.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError

from streamd.core.plain import Floats, Mask
from streamd.estimators.reconcile import model_error, outliers, start
from streamd.estimators.reconcile.curvature import Curvature, Penalty
from streamd.estimators.reconcile.equation import INPUT, Equation, PairRecord, Structure, inverse
from streamd.estimators.reconcile.model_error import ErrorStatistics
from streamd.estimators.reconcile.projection import Projection, Weighted

_RESTING = 1e-12
"""The share of its variance that is left to an input reading that does not change."""
_MOST_SCREENINGS = 12
_LEAST_MISFIT = 1e-6
"""Below this, noise-free data would be judged by their rounding."""
_WORTH_MODEL_ERROR = 8.0
"""The fall in deviance that chance gives less than once in a hundred records."""


@dataclass(frozen=True)
class Method:
    structure: Structure
    smoothing: float = 0.0
    """alpha: a change of the input costs as much as an error of alpha times its size."""
    robust: bool = False
    model_sigma: float | None = 0.0
    """None to estimate it."""
    exact_at_rest: bool = False
    """Whether an input reading that does not change is taken as it is.

    It shows none of its stated noise. Were that noise allowed for, a dry spell would reward ever
    larger b, as a way to explain the output's own noise.
    """

    def weigh(self, record: PairRecord, model_variance: Floats) -> Weighted:
        """Return the record with its weights, before any outlier is set aside."""
        variances = np.where(record.present, record.variances, record.vague)
        if self.exact_at_rest:
            variances[INPUT, record.resting] *= _RESTING
        stiffness = None
        if self.smoothing:
            joined = np.append(record.position[1:] > 0, False)
            stiffness = joined * self.smoothing**2 / record.noise[INPUT]
        active = record.active(self.structure)
        return Weighted(record.filled, variances, model_variance, record.basis, active, stiffness)


@dataclass(frozen=True)
class Prior:
    """What is known about the parameters from outside the record."""

    mean: Floats
    information: Floats

    def cost(self, theta: Floats) -> float:
        return float((theta - self.mean) @ self.information @ (theta - self.mean))


@dataclass(frozen=True)
class Guess:
    """Where to take up an earlier search."""

    theta: Floats
    error: Floats
    """The coefficients of the model error."""
    outliers: Mask


@dataclass(frozen=True)
class Search:
    guess: Guess | None = None
    afresh: bool = True
    """Whether to try other starting points beside the guess."""
    prior: Prior | None = None
    error_statistics: ErrorStatistics = field(default_factory=ErrorStatistics)
    hold_dynamics: bool = False
    """Whether a and b stay as guessed, so that only the baseline is fitted."""
    hold_error: bool = False
    """Whether the model error stays as guessed."""
    unproven: int = 0
    """How many of the newest steps may hide the start of a fault. They teach no model error."""
    iterations: int = 200
    tolerance: float = 1e-4
    """The square of a step, in standard errors, that counts as none."""


@dataclass(frozen=True)
class Solution:
    record: PairRecord
    projection: Projection
    cleaned: Projection
    """The same with outliers left out and all other samples at full weight."""
    error: Floats
    shape: Floats
    outliers: Mask
    converged: bool
    last_step: float
    """Its square, in standard errors."""

    @property
    def theta(self) -> Floats:
        return self.projection.equation.theta

    @cached_property
    def _informative(self) -> Mask:
        """The equations that no missing sample or outlier has used up."""
        cleaned = self.cleaned
        kernels = cleaned.equation.kernels
        noise = sum(v.max() * (k @ k) for v, k in zip(self.record.variances, kernels, strict=True))
        informative: Mask = cleaned.factor.pivots < 1e3 * (noise + cleaned.data.model_variance)
        return informative & cleaned.data.active

    @cached_property
    def innovations(self) -> Floats:
        return self.cleaned.innovations[self._informative]

    def misfit(self) -> float:
        """Return the variance of the innovations: 1 if the stated and model errors are right."""
        freedom = max(len(self.innovations) - len(self.theta), 1)
        return float(self.innovations @ self.innovations / freedom)

    def deviance(self, *, rescaled: bool = False) -> float:
        """Return minus twice the log likelihood, up to a constant, to compare fits of one record.

        If `rescaled`, only the ratios of the stated variances are used.
        """
        if not len(self.innovations):
            return np.inf
        square = float(np.mean(self.innovations**2))
        spread = np.log(self.cleaned.factor.pivots[self._informative]).mean()
        each = spread + (np.log(max(square, _LEAST_MISFIT)) if rescaled else square)
        count = np.count_nonzero(self.record.present.all(axis=0) & ~self.record.broken)
        return float(count * each + outliers.WIDTH**2 * np.count_nonzero(self.outliers))

    @cached_property
    def _hessians(self) -> tuple[Floats, Floats, float]:
        """The exact one, the Gauss-Newton one, and the model error's mean share."""
        penalty = Penalty(self.cleaned)
        share = float(penalty.shares.sum() / max(self.cleaned.data.active.sum(), 1))
        return self.cleaned.hessian() + penalty.hessian(), self.cleaned.information(), share

    def curvature(self, prior: Prior | None = None) -> Curvature:
        hessian, information, _ = self._hessians
        known = 0.0 if prior is None else prior.information
        return Curvature.of(hessian + known, information + known)

    def covariance(self, prior: Prior | None = None) -> Floats:
        """Return the covariance of the parameters if the misfit is 1."""
        return self.curvature(prior).covariance(self._hessians[2])


def solve(record: PairRecord, method: Method, search: Search | None = None) -> Solution:
    """Fit a record. Raises LinAlgError if its numbers defeat the arithmetic."""
    search = search or Search()
    with np.errstate(all="ignore"):
        found = _Solver(record, method, search).run()
        if method.model_sigma is None and search.afresh:
            # Model error must earn its place. Outliers can be mistaken for it, too.
            brief = replace(search, iterations=min(search.iterations, 25))
            with suppress(LinAlgError):
                exact = _Solver(record, method, brief, exact=True).run()
                if exact.converged and exact.deviance() < found.deviance() + _WORTH_MODEL_ERROR:
                    return exact
        return found


class _Solver:
    def __init__(
        self, record: PairRecord, method: Method, search: Search, *, exact: bool = False
    ) -> None:
        self._learns_error = method.model_sigma is None and not (exact or search.hold_error)
        self._record, self._method, self._search = record, method, search
        self._structure = structure = method.structure
        size = structure.size + len(record.basis)
        self._prior = search.prior or Prior(np.zeros(size), np.zeros((size, size)))
        self._free = slice(structure.size if search.hold_dynamics else 0, size)
        suspect = np.zeros(record.readings.shape, dtype=bool)
        if method.robust and search.afresh:
            suspect = outliers.obvious(record)
        elif method.robust and search.guess:
            suspect = search.guess.outliers
        self._clean = record.without(suspect) if suspect.any() else record
        self._factors = np.where(suspect, np.inf, 1.0)
        self._values = self._clean.filled
        self._shape = np.ones((1, len(record)))
        self._error = np.array([(method.model_sigma or 0.0) ** 2])
        if method.model_sigma is None:
            self._shape = model_error.shapes(self._clean, structure)
            self._error = np.zeros(len(self._shape))
            if search.guess and not exact:
                self._error = search.guess.error
        self._plain = method.weigh(record, np.zeros(len(record)))
        self._ceiling = np.minimum(record.vague, self._clean.vague)

    def run(self) -> Solution:
        projection = self._begin()
        # Reweighting converges only linearly, and a hundredth of a standard error is enough.
        reweighted = self._method.robust or self._method.model_sigma != 0
        tolerance = self._search.tolerance if reweighted else 1e-13
        screening = self._method.robust and self._search.afresh
        learning = self._learns_error
        converged, iteration, gain = False, 0, np.inf
        while not converged and iteration < self._search.iterations:
            theta, gain = self._step(projection)
            gain /= max(projection.cost / len(self._record), _LEAST_MISFIT)
            converged = gain < tolerance and not screening
            if screening:
                screening = self._screen(projection, gain) and iteration < _MOST_SCREENINGS
            elif self._method.robust:
                self._reweigh(projection)
            if learning:
                drift = self._learn_error(self._cleaned(projection))
                learning = screening or drift > 0.05 or gain > 0.05
                converged = converged and not learning
            projection = Projection(Equation(self._structure, theta), self._data(self._factors))
            iteration += 1
        found = (self._factors > outliers.OUTLIER) & self._record.present
        cleaned = self._cleaned(projection)
        return Solution(
            self._record, projection, cleaned, self._error, self._shape, found, converged, gain
        )

    def _begin(self) -> Projection:
        guess = self._search.guess
        starts = [guess.theta] if guess else []
        if self._search.afresh:
            fits = list(start.candidates(self._clean, self._structure))
            starts += fits
            if self._learns_error:
                imbalance = Equation(self._structure, fits[0]).imbalance(
                    self._values, self._record.basis
                )
                variance = start.misfit(imbalance, self._plain.active)
                self._error = model_error.first_guess(self._shape, variance / 4)
        data, projections = self._data(self._factors), []
        for theta in starts:
            with suppress(LinAlgError):
                projections.append(Projection(Equation(self._structure, theta), data))
        if not projections:
            raise LinAlgError("no starting point can be evaluated")
        return min(projections, key=self._merit)

    def _merit(self, projection: Projection) -> float:
        merit = projection.cost + self._prior.cost(projection.equation.theta)
        if projection.data.model_variance.any():
            # A start that only inflates P would otherwise seem to fit well.
            complete = self._record.present.all(axis=0)
            merit += float(np.log(projection.factor.pivots[complete]).sum())
        return merit

    def _cleaned(self, projection: Projection) -> Projection:
        if not self._method.robust:
            return projection
        factors = np.where(self._factors > outliers.OUTLIER, np.inf, 1.0)
        return Projection(projection.equation, self._data(factors))

    def _data(self, factors: Floats) -> Weighted:
        data = replace(self._plain, model_variance=self._error @ self._shape)
        if not self._method.robust:
            return data
        variances = data.variances * factors
        # A gross error would still pull at the largest variance, so its value is dropped too.
        dropped = variances > self._ceiling
        values = np.where(dropped, self._values, data.values)
        return replace(data, values=values, variances=np.minimum(variances, self._ceiling))

    def _step(self, projection: Projection) -> tuple[Floats, float]:
        """Return the next parameters, and the fall in cost that a full step promises."""
        theta, prior, free = projection.equation.theta, self._prior, self._free
        if not len(theta[free]):
            return theta, 0.0
        score = projection.score() - prior.information @ (theta - prior.mean)
        hessian, penalty = projection.hessian() + prior.information, Penalty(projection)
        if not self._search.hold_dynamics:
            score, hessian = score - penalty.gradient(), hessian + penalty.hessian()
        step, hessian = np.zeros(len(theta)), hessian[free, free]
        if is_newton := _is_definite(hessian):
            step[free] = inverse(hessian) @ score[free]
        else:
            information = (projection.information() + prior.information)[free, free]
            step[free] = Curvature.of(hessian, information).step(score[free])
        gain = float(step @ score)
        if not np.isfinite(gain):
            raise LinAlgError("the search left the range of floating point")
        in_poles = np.abs(step[: self._structure.poles]).sum()
        if is_newton and in_poles < 0.01 and gain < 0.01 * projection.cost:
            return theta + step, gain
        step /= max(in_poles, 1.0)
        before = projection.cost + prior.cost(theta)
        for _ in range(12):
            with suppress(LinAlgError):
                trial = Projection(Equation(self._structure, theta + step), projection.data)
                after = trial.cost + prior.cost(theta + step) + penalty.change(step)
                if after <= before * (1 + 1e-9):
                    return theta + step, gain
            step /= 3
        return theta, gain

    def _screen(self, projection: Projection, gain: float) -> bool:
        """Set aside the samples that stand out, and say whether to look again."""
        if gain > 0.2 * len(self._record):
            return True  # The parameters are still too far off to judge by.
        found = outliers.standing_out(self._record, projection) & (self._factors == 1)
        self._factors[found] = np.inf
        return bool(np.count_nonzero(found) > len(self._record) // 2000)

    def _reweigh(self, projection: Projection) -> None:
        self._factors = outliers.inflation(self._record, projection)
        self._values = np.where(self._record.present, projection.estimate, self._clean.filled)

    def _learn_error(self, projection: Projection) -> float:
        search = self._search
        steps = len(self._record) - search.unproven
        error, moved = model_error.improve(
            projection, self._shape, self._error, search.error_statistics, steps
        )
        # With no input to speak of, only the constant part can be told.
        parts = 1 if search.hold_dynamics else len(error)
        self._error = np.concatenate((error[:parts], self._error[parts:]))
        return float(moved[:parts].sum())


def _is_definite(matrix: Floats) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except LinAlgError:
        return False
    return True
