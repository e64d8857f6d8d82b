"""What samples taught about the parameters, kept after they have left the window."""

from dataclasses import dataclass, replace

import numpy as np

from streamd.core.plain import Floats
from streamd.estimators.reconcile import model_error
from streamd.estimators.reconcile.curvature import Penalty
from streamd.estimators.reconcile.equation import inverse
from streamd.estimators.reconcile.model_error import ErrorStatistics
from streamd.estimators.reconcile.projection import Projection
from streamd.estimators.reconcile.solver import Prior, Solution

WINDOWS = 10
"""The memory fades over this many windows of excited data."""


@dataclass(frozen=True)
class Memory:
    prior: Prior
    error_statistics: ErrorStatistics
    floor: Floats
    """The diagonal of the information that is never forgotten, which keeps every fit defined."""

    def absorb(self, solution: Solution, count: int, window: int, *, excited: bool) -> "Memory":
        """Take in the first `count` equations of a solution, and forget as much as they replace.

        Their worth is that of the whole record less that of the rest, so nothing is lost at the
        cut. Without excitation they speak for the baseline alone, and a and b do not fade.
        """
        whole = solution.cleaned
        size = whole.equation.structure.size
        leaving = whole.data.active & (np.arange(len(whole.data.active)) < count)
        share = np.count_nonzero(leaving & solution.record.present[1]) / window
        if not leaving.any():
            return self
        rest = Projection(whole.equation, replace(whole.data, active=whole.data.active & ~leaving))
        staying = whole.regressors * rest.data.active
        information = whole.information() - staying @ rest.solve(staying).T
        score = whole.score() - staying @ rest.multipliers
        error_statistics, kept = self.error_statistics, self.prior.information
        if excited:
            score -= Penalty(whole).gradient() - Penalty(rest).gradient()
            information = solution.curvature(self.prior).discounted(information)
            fading = float(np.exp(-share / WINDOWS))
            kept = fading * kept + (1 - fading) * np.diag(self.floor)
            error_statistics = self._with_errors(solution, count, fading)
        else:
            through_baseline = information[:, size:] @ inverse(information[size:, size:])
            information, score = (
                through_baseline @ information[size:],
                through_baseline @ score[size:],
            )
        if len(score) > size:
            # The level of the baseline moves with the seasons: it is remembered for one window.
            level = kept[size]
            kept = kept + np.expm1(-share) * np.outer(level, level) / level[size]
            kept[size, size] += self.floor[size]
        total = kept + (information + information.T) / 2
        theta = solution.theta
        mean = theta + inverse(total) @ (kept @ (self.prior.mean - theta) + score)
        return Memory(Prior(mean, total), error_statistics, self.floor)

    def _with_errors(self, solution: Solution, count: int, fading: float) -> ErrorStatistics:
        past = self.error_statistics
        if len(solution.error) == 1:
            return past
        evidence = model_error.evidence(solution.cleaned, solution.shape, solution.error)
        seen, freedom = (part[:, :count].sum(axis=1) for part in evidence)
        seen[0] = freedom[0] = 0.0  # Every window shows the constant part, and it may change.
        squares = fading * past.squares + solution.error * seen
        return ErrorStatistics(squares, fading * past.counts + freedom, past.caution)
