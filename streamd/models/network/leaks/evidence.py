"""Weighing the causes of a change in the residuals, by their likelihood ratios.

The data on the change are in information form: a score g and its information N. A cause of size a
and signature f changes the residuals by a f. With a prior sigma s on a,

    a = f'g / (f'N f + 1 / s^2),    log ratio = (a f'g - log(1 + s^2 f'N f)) / 2.

A signature is itself uncertain, by V z for a standard normal z, and z is integrated out first.
Where the best cause leaves more than the noise should, the noise is scaled up to match.
Reference: Willsky and Jones (1976), IEEE Transactions on Automatic Control 21(1).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from streamd.core.plain import Floats
from streamd.estimators.detection import log_bayes_factor
from streamd.models.network.leaks.causes import Causes, Kind
from streamd.models.network.leaks.places import Places
from streamd.models.network.leaks.signatures import NONLINEAR_SHARE, Amounts, MeanSignatures

RARER = math.log(0.03)
"""These are the log odds of the rarer way to change: an outflow that lessens where no leak is
known, or a known fault that suddenly grows. A repair gets half as much in its favour."""
_TAIL = 8.0
"""The scale of the noise is itself uncertain, as in Student's t with these degrees of freedom."""
_NONLINEAR = 15.0
"""A leak of so many standard deviations is solved for, at its likeliest places."""


@dataclass(frozen=True)
class Change:
    g: Floats
    N: Floats
    freedom: float

    def allowing(self, V: Floats) -> tuple["Change", float]:
        """Return what is left once V z is allowed for, and the log ratio of allowing for it."""
        NV = self.N @ V
        inner = V.T @ NV
        inner += np.diag(1 + 1e-12 * np.abs(inner.diagonal()))
        solved = np.linalg.solve(inner, np.column_stack([V.T @ self.g, NV.T]))
        gain = self.g @ V @ solved[:, 0] - np.linalg.slogdet(inner)[1]
        rest = replace(self, g=self.g - NV @ solved[:, 0], N=self.N - NV @ solved[:, 1:])
        return rest, float(gain) / 2

    def tempered(self, f: Floats, V: Floats) -> "Change":
        """Return the data with their noise scaled up, if more is left than f and V explain."""
        rest = self.allowing(V)[0]
        ridge = np.diag(1e-9 * np.abs(self.N.diagonal()) + 1e-300)
        left = rest.g @ np.linalg.solve(rest.N + ridge, rest.g)
        left -= (f @ rest.g) ** 2 / max(float(f @ rest.N @ f), 1e-300)
        scale = max((_TAIL + float(left)) / (_TAIL + self.freedom), 1.0)
        return replace(self, g=self.g / scale, N=self.N / scale)

    def most_odds(self, F: Floats) -> float:
        """Return the greatest log likelihood ratio of some signatures, each at its best size."""
        information = np.einsum("ij,ij->i", F @ self.N.astype(F.dtype), F)
        return float(((F @ self.g.astype(F.dtype)) ** 2 / np.maximum(information, 1e-12)).max()) / 2

    def ratios(self, F: Floats, sigma: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each signature's log ratio, size, and the variance of that."""
        return _ratios(F @ self.g, np.einsum("ij,ij->i", F @ self.N.astype(F.dtype), F), sigma)

    def ratios_allowing(self, F: Floats, V: Floats, sigma: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the same for signatures that each have a V of their own, with its log ratio."""
        inner = np.eye(len(self.g)) + self.N @ V @ V.transpose(0, 2, 1)
        sides = np.stack([np.broadcast_to(self.g, F.shape), F @ self.N], axis=2)
        g, Nf = np.linalg.solve(inner, sides).transpose(2, 0, 1)
        gain = np.einsum("ki,kij,kj->k", g, V, self.g @ V) - np.linalg.slogdet(inner)[1]
        ratio, size, variance = _ratios((F * g).sum(axis=1), (F * Nf).sum(axis=1), sigma)
        return ratio + gain / 2, size, variance


def _ratios(score: Floats, information: Floats, sigma: Floats) -> tuple[Floats, Floats, Floats]:
    information = np.maximum(information, 0.0)
    variance = 1 / (information + sigma**-2)
    size = score * variance
    return log_bayes_factor(score, information, sigma**2), size, variance


@dataclass(frozen=True)
class Verdict:
    cause: int
    size: float
    sigma: float
    signature: Floats
    evidence: float
    """These are the log odds of a cause of this kind, against no change."""
    certainty: float
    """This is the probability that the kind is right."""
    chances: Floats
    """Each cause of the kind has this probability, if the kind is right."""


def _plainly(
    change: Change, causes: Causes, F: Floats, among: slice = slice(None)
) -> tuple[Floats, Floats, Floats]:
    """Return each cause's log odds, size and variance, were its signature exact and linear."""
    ratio, size, variance = change.ratios(F[among], causes.typical[among])
    is_leak = np.arange(len(causes.least))[among] < causes.of_kind["leak"].stop
    return ratio + causes.log_prior[among] + RARER * (is_leak & (size < 0)), size, variance


def weigh(
    change: Change,
    signatures: MeanSignatures,
    others: Amounts,
    whole: float = 1.0,
    present: tuple[int, Floats] | None = None,
) -> Verdict:
    """Return the likeliest cause of a change, beside the `others` that the model holds.

    The cause has `whole` times the size of the change, if it began before these data. `present` is
    the cause that has explained it so far, with its signature: that of a large leak is no slope.
    """
    causes, every = signatures.causes, signatures.F.copy()
    if present:
        every[present[0]] = present[1]
    first, sizes, variances = _plainly(change, causes, every)
    best = int(first.argmax())
    change = change.tempered(every[best], sizes[best] * signatures.error(best, sizes[best]))
    found: dict[Kind, tuple[float, Floats, Floats, Floats, Floats]] = {}
    for kind, span in causes.of_kind.items():
        if span.start == span.stop:
            continue
        best, F = span.start + int(first[span].argmax()), every[span]
        is_large = kind == "leak" and whole * sizes[best] > NONLINEAR_SHARE * causes.town_demand
        if first[best] < min(first.max() / 2, first.max() - 10) and not is_large:
            continue
        rest, gain = change.allowing(sizes[best] * signatures.error(best, whole * sizes[best]))
        ratio, size, variance = _plainly(rest, causes, every, span)
        ratio += gain
        if is_large or (kind == "leak" and sizes[best] > _NONLINEAR * math.sqrt(variances[best])):
            best = int(ratio.argmax())
            places = Places(signatures, others, best, whole * max(size[best], causes.least[best]))
            if places.is_solved:
                ratio, size, variance, F = _solved(change, signatures, places, best, size[best])
        found[kind] = float(np.logaddexp.reduce(ratio)), ratio, size, variance, F
    kind = max(found, key=lambda each: found[each][0])
    evidence, ratio, size, variance, F = found[kind]
    chances, best = np.exp(ratio - evidence), int(ratio.argmax())
    sigma = math.sqrt(chances @ (variance + (size - size[best]) ** 2))
    certainty = 1 / sum(math.exp(each[0] - evidence) for each in found.values())
    cause, f = causes.of_kind[kind].start + best, F[best].astype(float)
    return Verdict(cause, float(size[best]), sigma, f, evidence, certainty, chances)


def _solved(
    change: Change, signatures: MeanSignatures, places: Places, best: int, size: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """Weigh the places of a large leak again. `best` and `size` are those of the linear fit."""
    causes, span, F = signatures.causes, signatures.causes.of_kind["leak"], places.F.copy()
    rest, gain = change.allowing(size * signatures.error(best, size))
    ratio, sizes, variance = rest.ratios(F, causes.typical[span])
    ratio += gain
    few = np.argsort(-ratio - causes.log_prior[span], kind="stable")[:40]
    F[few], roots = places.solved(few)
    own = signatures.own_errors(F[few], "leak")[:, :, None] * np.eye(F.shape[1]) / 2
    V = size * np.concatenate([roots, own], axis=2)
    exact, sizes[few], variance[few] = change.ratios_allowing(F[few], V, causes.typical[few])
    # The other places keep their share of the probability, as they were weighed with wider errors.
    before, after = np.logaddexp.reduce(ratio[few]), np.logaddexp.reduce(exact)
    ratio[few] = exact + before - after
    return ratio + max(after - before, 0.0) + causes.log_prior[span], sizes, variance, F
