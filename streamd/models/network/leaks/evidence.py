"""Weighing the causes of a change in the residuals, by their likelihood ratios.

The data on the change are in information form: a score g and its information N. A cause of size a
and signature f changes the residuals by a f. With a prior sigma s on a,

    a = f'g / (f'N f + 1 / s^2),    log ratio = (a f'g - log(1 + s^2 f'N f)) / 2.

A signature is itself uncertain, by V z for a standard normal z, and z is integrated out first.
Reference: Willsky and Jones (1976), IEEE Transactions on Automatic Control 21(1).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from streamd.core.plain import Floats
from streamd.models.network.leaks.causes import Causes, Kind, MeanSignatures
from streamd.models.network.leaks.places import Places

_REPAIR_ODDS = math.log(0.03)
"""Of an outflow that lessens where no leak is known: an old one, which the fit took for granted."""
_REMOTE = 0.5
"""A kind whose best log ratio is under this share of the best of all is not weighed again."""
_SOLVED, _MOST_SOLVED = 20.0, 40
"""A leak of so many standard deviations is solved for, at so many of its likeliest places."""


@dataclass(frozen=True)
class Change:
    g: Floats
    N: Floats

    def allowing(self, V: Floats) -> tuple["Change", float]:
        """Return what is left once V z is allowed for, and the log ratio of allowing for it."""
        NV = self.N @ V
        inner = V.T @ NV
        inner += np.diag(1 + 1e-12 * np.abs(inner.diagonal()))
        solved = np.linalg.solve(inner, np.column_stack([V.T @ self.g, NV.T]))
        gain = self.g @ V @ solved[:, 0] - np.linalg.slogdet(inner)[1]
        return Change(self.g - NV @ solved[:, 0], self.N - NV @ solved[:, 1:]), float(gain) / 2

    def ratios(self, F: Floats, sigma: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each signature's log ratio, size, and the variance of that."""
        return _ratios(F @ self.g, np.einsum("ij,ij->i", F @ self.N, F), sigma)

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
    return (size * score - np.log1p(information * sigma**2)) / 2, size, variance


@dataclass(frozen=True)
class Leaks:
    """What the model holds, for a leak to be solved for."""

    flows: Mapping[int, float]
    own: tuple[int, float] | None = None
    """The cause and size of the leak that is weighed, if it is one of those."""


@dataclass(frozen=True)
class Verdict:
    cause: int
    size: float
    sigma: float
    evidence: float
    """The log odds of a cause of this kind, against no change."""
    certainty: float = 1.0
    """The probability that the kind is right."""
    chances: Floats | None = None
    """Of each cause of the kind."""
    significance: float = 0.0
    """The size in standard deviations of the noise, were the signature exact."""
    curvature: Floats | float = 0.0
    """What was added to the signature, for a change too large to be linear."""


def best_ratio(change: Change, causes: Causes, signatures: MeanSignatures) -> float:
    """A quick look, with exact signatures."""
    return float(_plain(change, causes, signatures)[0].max())


def _plain(
    change: Change, causes: Causes, signatures: MeanSignatures, among: slice = slice(None)
) -> tuple[Floats, Floats, Floats]:
    ratio, size, variance = change.ratios(signatures.F[among], causes.typical[among])
    is_leak = np.arange(len(causes.least))[among] < causes.of_kind["leak"].stop
    return ratio + causes.log_prior[among] + _REPAIR_ODDS * (is_leak & (size < 0)), size, variance


def _solved(
    change: Change, causes: Causes, signatures: MeanSignatures, leaks: Leaks, best: int, size: float
) -> tuple[Floats, Floats, Floats] | None:
    """Weigh the places of a large leak again. `best` and `size` are those of the linear fit."""
    start, outflow = leaks.own or (best, size)
    others = causes.changed(leaks.flows, [(start, -outflow)] if leaks.own else [])
    places, span = Places(causes, signatures, others, start, outflow), causes.of_kind["leak"]
    if not places.is_solved:
        return None
    # The data on a leak that is in the model hold its signature there, and not its effect.
    shift = signatures.F[start] - places.F[start] if leaks.own else 0.0
    rest, gain = change.allowing(size * signatures.error(start, outflow))
    ratio, sizes, variance = rest.ratios(places.F + shift, causes.typical[span])
    ratio += gain
    few = np.argsort(-ratio, kind="stable")[:_MOST_SOLVED]
    F, roots = places.solved(few)
    own = signatures.own_errors(F, "leak", is_solved=True)[:, :, None] * np.eye(F.shape[1])
    V = size * np.concatenate([roots, own], axis=2)
    exact, sizes[few], variance[few] = change.ratios_allowing(F + shift, V, causes.typical[few])
    # The other places keep their share of the probability, as they were weighed with wider errors.
    before, after = np.logaddexp.reduce(ratio[few]), np.logaddexp.reduce(exact)
    ratio[few] = exact + before - after
    return ratio + max(after - before, 0.0) + causes.log_prior[span], sizes, variance


def weigh(
    change: Change,
    causes: Causes,
    signatures: MeanSignatures,
    leaks: Leaks | None = None,
    *,
    only_leaks: bool = False,
) -> Verdict:
    """Return the likeliest new cause. With no `leaks`, every signature is taken as linear."""
    first, sizes, variances = _plain(change, causes, signatures)
    if only_leaks:
        first[causes.of_kind["leak"].stop :] = -np.inf
    found: dict[Kind, tuple[float, Floats, Floats, Floats]] = {}
    for kind, span in causes.of_kind.items():
        if span.start == span.stop or first[span].max() < min(
            _REMOTE * first.max(), first.max() - 10
        ):
            continue
        best = span.start + int(first[span].argmax())
        rest, gain = change.allowing(sizes[best] * signatures.error(best, sizes[best]))
        ratio, size, variance = _plain(rest, causes, signatures, span)
        ratio += gain
        if leaks and kind == "leak" and sizes[best] > _SOLVED * math.sqrt(variances[best]):
            best = int(ratio.argmax())
            if size[best] > 0 and (
                solved := _solved(change, causes, signatures, leaks, best, size[best])
            ):
                ratio, size, variance = solved
        found[kind] = float(np.logaddexp.reduce(ratio)), ratio, size, variance
    kind = max(found, key=lambda each: found[each][0])
    evidence, ratio, size, variance = found[kind]
    chances, best = np.exp(ratio - np.logaddexp.reduce(ratio)), int(ratio.argmax())
    cause = causes.of_kind[kind].start + best
    return Verdict(
        cause,
        float(size[best]),
        math.sqrt(chances @ (variance + (size - size[best]) ** 2)),
        evidence,
        1 / sum(math.exp(each[0] - evidence) for each in found.values()),
        chances,
        abs(sizes[cause]) / math.sqrt(variances[cause]),
    )
