"""The kept residuals, averaged over spans that lengthen with age, as one Gaussian vector y.

    cov(y) = sum of K (x) C

Each term is a covariance K in time and a covariance C across the rows: the terms of `spread`, and
what is unknown of each incident. The log-likelihood of y, less a penalty for each incident, is the
score that the tracker raises. A further change with the course a has the score g = (a (x) I)' w,
with w = cov^-1 y, and the information N = (a (x) I)' cov^-1 (a (x) I).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack, solve_triangular

from streamd.core.plain import Floats
from streamd.models.network.leaks.evidence import Change
from streamd.models.network.leaks.residuals import Residuals
from streamd.models.network.leaks.signatures import MeanSignatures
from streamd.models.network.leaks.spread import MEMORY_DAYS, MEMORY_HOURS, Spread, gauss_markov

Term = tuple[Floats, Floats]
_WANDER = 0.008
"""Whatever the history showed, a group's demand may wander from the town's by this share."""


class Window:
    def __init__(
        self,
        residuals: Residuals,
        spread: Spread,
        signatures: MeanSignatures,
        ages: Floats,
        aside: Floats,
    ) -> None:
        """The spans end at these `ages`. Hours that are set aside have the covariance `aside`."""
        self._residuals, self._B, day = residuals, spread.B, len(spread.by_hour)
        self.now, self.ages = residuals.end[-1], ages
        spans = np.searchsorted(ages, self.now - residuals.end, "right")
        # After a gap, the last records before it are the reference.
        before = (spans >= len(ages) - 1) & (residuals.weight.any(axis=1))
        self._first = int(np.flatnonzero(before)[-min(day, before.sum())]) if before.any() else 0
        self._first = min(self._first, int((spans >= len(ages)).sum()))
        self._labels = np.minimum(spans[self._first :], len(ages) - 1).astype(float)
        self.spans, self._W = self._means()
        spans_, W, causes = self.spans, self._W, signatures.causes
        white, short, slow = spread.covariances
        observer, variances = causes.observer, causes.noise.noise.inputs.copy()
        variances[: observer.groups] = _WANDER**2
        slow = slow + (signatures.M.T * variances) @ signatures.M
        hourly = residuals.length[self._first :] == 1
        hours = residuals.start[self._first :].astype(int) % day
        factors = np.where(hourly, spread.by_hour[hours], 1.0)
        z, size = spans_.z - spans_.z.mean(axis=0), len(spans_.start)
        K = gauss_markov(spans_.start, spans_.length, MEMORY_DAYS * day)
        middle = (spans_.start + spans_.length / 2 - spans_.start[0]) / (MEMORY_DAYS * day)
        # A real network is adjusted now and then, and in a gap there is no onset to show which.
        gaps = np.r_[0, residuals.start[1:] - residuals.end[:-1]][self._first :]
        unseen = W @ np.cumsum(np.minimum(gaps / (30 * day), 1.0))
        self._terms: list[Term] = [
            (np.diag(W @ factors / spans_.hours) + z @ spread.by_covariates @ z.T, white),
            (gauss_markov(spans_.start, spans_.length, MEMORY_HOURS), short),
            (K + np.minimum.outer(middle, middle) / 4, slow),
            (np.minimum.outer(unseen, unseen), 4 * (white + short)),
            (np.ones((size, size)), 1e4 * np.diag(white.diagonal())),
            (np.eye(size), signatures.free.T @ signatures.free),
        ]
        self.middles = spans_.start + spans_.length / 2
        self.passing = self._terms[1][0] + z @ z.T / 2
        """This is the covariance in time of an error that follows the flows."""
        self._aside, self.noise = aside, white.diagonal()
        self._lasting = (short + slow).diagonal()
        self._free = int((np.abs(signatures.free).max(axis=1) > 0).sum())

    def _means(self) -> tuple[Residuals, Floats]:
        recent = self._residuals.since(self._first)
        return replace(recent, r=recent.r - recent.z @ self._B).means(self._labels)

    def mean(self, course: Floats) -> Floats:
        """Return the mean over each span of something that each record has."""
        return np.asarray(self._W @ course[self._first :])

    def rise(self, oldest: float, newest: float) -> Floats:
        """Return a course that rises evenly from 0 to 1 between two ages, or steps at the first."""
        since = self._residuals.end - (self.now - oldest)
        return np.asarray(np.clip(since / max(oldest - newest, 1.0), 0.0, 1.0))

    def fit(self, terms: Sequence[Term], more: Floats | float = 0.0) -> "Fit":
        """Take the residuals as they now are, with `more` added, and the terms of the incidents."""
        spans = self._means()[0]
        count, rows = spans.r.shape
        every = [*self._terms, *terms, (np.diag(spans.aside**2), self._aside)]
        K, C = (np.array([each[k].ravel() for each in every]) for k in (0, 1))
        covariance = (K.T @ C).reshape(count, count, rows, rows).transpose(0, 2, 1, 3)
        covariance = covariance.reshape(count * rows, -1)
        # A row that has fewer readings than the others is noisier, and one with none says nothing.
        fewer = np.maximum(1 / np.maximum(spans.weight, 1e-8) - 1 / spans.hours[:, None], 0.0)
        covariance.flat[:: count * rows + 1] *= 1 + 1e-11
        # Its mean is also of other hours than theirs, so it differs in what lasts too.
        lacking = (1 - spans.weight / spans.hours[:, None]) ** 2 * (spans.length[:, None] > 1)
        extra = fewer * self.noise + lacking * self._lasting
        covariance.flat[:: count * rows + 1] += extra.ravel()
        freedom = np.maximum((spans.weight > 0).sum(axis=1) - self._free, 1)
        return Fit(covariance, spans.r + more, freedom)


class Fit:
    def __init__(self, covariance: Floats, y: Floats, freedom: Floats) -> None:
        self._shape, self.freedom = y.shape, freedom
        self._root, failure = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
        if failure:
            raise np.linalg.LinAlgError("the covariance of the residuals is not positive definite")
        self._whitened = solve_triangular(self._root, y.ravel(), lower=True, check_finite=False)

    def _whiten(self, courses: Floats, vectors: Floats) -> Floats:
        """Return root^-1 (courses (x) vectors), less the first spans, where all courses are nil."""
        first = int(np.abs(courses).any(axis=1).argmax())
        root = self._root[first * self._shape[1] :, first * self._shape[1] :]
        sides = np.kron(courses[first:], vectors)
        return np.asarray(solve_triangular(root, sides, lower=True, check_finite=False))

    def change(self, course: Floats) -> Change:
        X = self._whiten(course[:, None], np.eye(self._shape[1]))
        return Change(X.T @ self._whitened[-len(X) :], X.T @ X, float(self.freedom[-1]))

    def along(self, courses: Floats, signature: Floats) -> tuple[Floats, Floats]:
        """Return the scores and the information of one signature, for each column of `courses`."""
        X = self._whiten(courses, signature[:, None])
        return X.T @ self._whitened[-len(X) :], X.T @ X

    def surprise(self) -> float:
        """Return by how much the newest span's log-likelihood is less than usual."""
        newest = self._whitened[-self._shape[1] :]
        return float(newest @ newest - self.freedom[-1]) / 2

    def innovation(self, span: int) -> tuple[Floats, Floats]:
        """Return what the spans before one did not predict of it, and the covariance of that."""
        rows = self._shape[1]
        own = slice(span * rows, (span + 1) * rows)
        root = np.tril(self._root[own, own])
        return root @ self._whitened[own], root @ root.T
