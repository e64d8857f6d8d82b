"""How the residuals of a healthy network spread, learnt from each day before it teaches anything.

    r(t) = level + B' z(t) + white(t) + hours(t) + days(t)

What the model gets wrong every day follows the covariates z, and B is a running regression on them.
The last two terms are Gauss-Markov processes, with memories of some hours and of some days. Each
term's covariance is what the contrasts of means over an hour, four hours and a day show beyond the
terms before it. With few samples some eigenvalues stand out by chance, and those are discounted
(Donoho, Gavish and Johnstone 2018, Annals of Statistics 46).
"""

import math
from functools import cache, cached_property

import numpy as np

from streamd.core.persistent import Persistent
from streamd.core.plain import Floats, Mask, Plain
from streamd.estimators.detection import precision
from streamd.models.network.leaks.evidence import Change
from streamd.models.network.leaks.residuals import Residuals

MEMORY_HOURS, MEMORY_DAYS = 5.0, 8.0
"""Customers' shifts last about this many hours, and spells of weather this many days."""
SHAPE_DAYS, _LEARNING_DAYS = 15.0, 30.0
"""B and the covariances fade over these times, and the daily contrasts over three times that."""
_CLIP = 2.5
"""A contrast counts for at most this many usual ones, so that a fault teaches little."""
_LEAST_WANDER = 0.015
"""At least this share of a contrast's variance is taken to last, as few days cannot rule it out."""


def gauss_markov(start: Floats, length: Floats, memory: float) -> Floats:
    """Return the covariance of the means over some ordered spans of a process of variance 1."""
    x = length / memory
    fade, gaps = -np.expm1(-x) / x, np.maximum(start - (start + length)[:, None], 0.0)
    K = np.exp(-(gaps + gaps.T) / memory) * np.outer(fade, fade)
    np.fill_diagonal(K, 2 * (1 - fade) / x)
    return np.asarray(K)


@cache
def _contrast(before: float, after: float, memory: float) -> float:
    K = gauss_markov(np.array([0.0, before]), np.array([before, after]), memory)
    return float(K[0, 0] + K[1, 1] - 2 * K[0, 1])


class Spread(Persistent):
    KEYS = "zz zr contrasts days by_hour"

    def __init__(self, prior: Floats, covariates: int, day: int) -> None:
        """`prior` is the covariance of an hour's residuals by the filter's own noise."""
        self._prior, self._day, self._lengths = prior, day, (1, max(day // 6, 2), day)
        self.zz, self.zr = np.zeros((covariates, covariates)), np.zeros((covariates, len(prior)))
        self.contrasts = np.array([2 * prior / length for length in self._lengths])
        own = np.linalg.inv(prior).diagonal() ** -0.5
        modes = np.linalg.eigh(prior / np.outer(own, own))[1] * own[:, None]
        self._modes = modes[:, -math.ceil(len(prior) / 3) :]
        """The rows move together in these ways, with the demands and the boundaries."""
        self.days = np.zeros(3)
        """Each contrast has been learnt from so many days."""
        self.by_hour = np.ones(day)
        """This is a factor on the white noise, for each hour of the day."""

    @cached_property
    def B(self) -> Floats:
        return np.asarray(np.linalg.solve(self.zz + np.eye(len(self.zz)), self.zr))

    @cached_property
    def by_covariates(self) -> Floats:
        """Each column of B has this covariance, in units of an hour's noise."""
        eye = np.eye(len(self.zz))
        return np.asarray(2 * np.linalg.inv(self.zz + eye / 20) + eye / 10)

    @cached_property
    def covariances(self) -> tuple[Floats, Floats, Floats]:
        """Return those of the white noise, and of the two processes."""
        _, hours, day = self._lengths
        # The inverse of a sample covariance is too large, by a share that goes with rows / samples.
        doubt = 1 + len(self._prior) / 10 / (1 + self.days[0])
        white = doubt * (0.45 * self.contrasts[0] + 0.1 * self._prior)
        samples = np.minimum(self.days, _LEARNING_DAYS * np.array([1, 1, 3])) * day / self._lengths
        short = _excess(self.contrasts[1], 2 * white / hours, samples[1], self._modes)
        short /= _contrast(hours, hours, MEMORY_HOURS)
        expected = 2 * white / day + _contrast(day, day, MEMORY_HOURS) * short
        slow = _excess(self.contrasts[2], expected, samples[2], self._modes)
        return white, short, slow / _contrast(day, day, MEMORY_DAYS * day)

    def _expected(self, before: int, after: int) -> Floats:
        """Return the covariance of a contrast. Few samples alone would give it too low a rank."""
        white, short, slow = self.covariances
        memories = MEMORY_HOURS, MEMORY_DAYS * self._day
        shares = [_contrast(before, after, memory) for memory in memories]
        return (1 / before + 1 / after) * white + shares[0] * short + shares[1] * slow

    def newest_change(self, residuals: Residuals, hours: int, free: Floats) -> Change:
        """Return the mean of the last hours less that of three times as many before them.

        `free` is a root of the covariance of what the filter leaves free.
        """
        recent = residuals.since(-4 * hours)
        sides = np.equal.outer([False, True], np.arange(-len(recent.r), 0) >= -hours)
        weights = sides @ recent.weight
        before, after = sides @ (recent.weight * (recent.r - recent.z @ self.B)) / (weights + 1e-9)
        given = weights.min(axis=0) > hours / 4
        N = precision(self._expected(3 * hours, hours) + free.T @ free, given)
        return Change(N @ (after - before), N, float(given.sum()))

    def learn(self, residuals: Residuals, first: float) -> None:
        """Take the day of hourly residuals that begins at `first`."""
        day, y = self._day, residuals.r - residuals.z @ self.B
        chosen = (residuals.start >= first - day) & (residuals.start < first + day)
        chosen &= (residuals.length == 1) & (residuals.aside == 0)
        slots = (residuals.start[chosen] - first + day).astype(int)
        Y, seen = np.zeros((2, 2 * day, y.shape[1]))
        # An hour that lacks some of a row's samples is noisier than the rest, and is left out.
        Y[slots], seen[slots] = y[chosen], residuals.weight[chosen] > 0.7
        if seen[day:].any(axis=1).sum() < day / 2:
            return
        totals, counts = np.cumsum(np.pad([Y * seen, seen], ((0, 0), (1, 0), (0, 0))), axis=1)
        self.contrasts, self.days = self.contrasts.copy(), self.days.copy()
        for k, length in enumerate(self._lengths):
            n = counts[length:] - counts[:-length]
            means = (totals[length:] - totals[:-length]) / np.where(n > 0.7 * length, n, np.nan)
            self._learn_contrasts(k, (means[length:] - means[:-length])[-day:], first)
        today = np.flatnonzero(chosen)[slots >= day]
        z, has = residuals.z[today] - residuals.z[today].mean(axis=0), residuals.weight[today] > 0.7
        left = (y[today] - (y[today] * has).sum(axis=0) / np.maximum(has.sum(axis=0), 1)) * has
        kept = 1 - 1 / SHAPE_DAYS
        self.zr = kept * self.zr + z.T @ (z @ self.B + left)
        self.zz = kept * self.zz + z.T @ z
        self._forget_derived()

    def _learn_contrasts(self, k: int, contrasts: Floats, first: float) -> None:
        """Missing rows are filled in by their regression on the rest, as in the EM algorithm."""
        given: Mask = ~np.isnan(contrasts)
        if not (places := np.flatnonzero(given.any(axis=1))).size:
            return
        C = self._expected(self._lengths[k], self._lengths[k])
        P = precision(C, given := given[places])
        pulls = np.einsum("tij,tj->ti", P, c := np.nan_to_num(contrasts[places]))
        misfits = (pulls * c).sum(axis=1) / given.sum(axis=1)
        usual = max(float(np.median(misfits)), 1e-9) if len(places) > 3 else 1.0
        filled = pulls @ C * np.sqrt(_CLIP * usual / np.maximum(misfits, _CLIP * usual))[:, None]
        both = ~given[:, :, None] & ~given[:, None, :]
        sample = filled.T @ filled / len(c) + ((C - C @ P @ C) * both).mean(axis=0)
        self.days[k] += 1
        # Later days count for more, as B was still rough on the first.
        gain = max(2 / (self.days[k] + 2), 1 / (_LEARNING_DAYS * (3 if k == 2 else 1)))
        self.contrasts[k] += gain * (sample - self.contrasts[k])
        if not k:
            hours, self.by_hour = (int(first) + places) % self._day, self.by_hour.copy()
            ratios = np.minimum(misfits / usual, 2 * _CLIP)
            self.by_hour[hours] += gain / 2 * (ratios / ratios.mean() - self.by_hour[hours])

    def absorb(self, covariance: Floats) -> None:
        """Take a scatter of the hours that was unexplained for part of the usual noise."""
        self.contrasts = self.contrasts + np.multiply.outer([1, 1, 0.1], covariance)
        self._forget_derived()

    def check(self) -> None:
        """Raise ValueError if what was restored is of no use."""
        if not all(np.isfinite(each).all() for each in (*self.covariances, self.B, self.by_hour)):
            raise ValueError("a number is out of range")

    def _forget_derived(self) -> None:
        for name in ("B", "by_covariates", "covariances"):
            vars(self).pop(name, None)

    def restore(self, state: Plain) -> None:
        super().restore(state)
        self._forget_derived()


def _excess(seen: Floats, expected: Floats, samples: float, modes: Floats) -> Floats:
    """Return what a sample covariance has beyond the expected one, and no less than a floor.

    What lasts is mostly demand, so it is sought among the `modes` first. They are few, so little
    of what shows there is chance.
    """
    root = np.linalg.cholesky(expected)
    whitened = np.linalg.solve(root, np.linalg.solve(root, seen).T)
    basis = np.linalg.qr(np.linalg.solve(root, modes))[0]
    sizes, axes = np.linalg.eigh(basis.T @ whitened @ basis)
    axes = root @ basis @ axes
    among = (axes * np.maximum(sizes - 1 - math.sqrt(len(sizes) / (samples + 1)) / 2, 0.0)) @ axes.T
    root = np.linalg.cholesky(expected + among)
    whitened = np.linalg.solve(root, np.linalg.solve(root, seen).T)
    sizes, axes = np.linalg.eigh((whitened + whitened.T) / 2)
    bulk = max(float(np.minimum(sizes, 4 * max(np.median(sizes), 1.0)).mean()), 1.0)
    spikes = np.maximum(sizes - bulk * (1 + math.sqrt(len(sizes) / (samples + 1))), 0.0)
    axes = root @ axes
    return np.asarray(among + (axes * (spikes + bulk - 1 + _LEAST_WANDER)) @ axes.T)
