"""The size of each source of noise, by maximum likelihood on the innovations.

With C = sum_k s_k B_k and u = C^-1 e, the likelihood is greatest where u' B_k u = tr(C^-1 B_k) on
average, for every k. Each s_k is multiplied by the ratio of the two until that holds
(Foerstner 1979, in Teunissen and Amiri-Simkooei 2008, Journal of Geodesy 82).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamd.core.plain import Floats, Indices, Mask
from streamd.estimators.detection import log_bayes_factor
from streamd.models.network.filter.observer import Noise, Update

_ROUNDS = 8
_MOST_SAMPLES = 250
_CLIP = 4.0
_MOST_CUSTOMERS, _CUSTOMER, _MOST_SQUARE = 12, 0.15, 50.0
"""A large customer gains this log likelihood in each hour, with no score counted beyond 7."""
_PRIOR_SAMPLES = 2.0
"""A variance with fewer samples than this stays where it was."""


@dataclass(frozen=True)
class Innovation:
    """What one update says about the noise. Its variances are `Noise`'s times known scales."""

    e: Floats
    used: Mask
    row_scale: Floats
    junctions: Floats
    """This is S' D S for a relative variance of one."""
    M: Floats
    """Each row is scaled so that its input has the variance in `Noise`."""
    rest: Floats
    """This is the part of C that is not learnt here."""

    @classmethod
    def of(cls, update: Update, noise: Noise) -> "Innovation":
        model, own = update.model, update.prior.noise
        M, H, large = model.M, model.H, np.flatnonzero(own.flows)
        customers = (model.S[large].T * own.flows[large]) @ model.S[large]
        junctions = (update.model_noise - (M.T * own.inputs) @ M - customers) / noise.junction
        rest = M.T @ update.prior.covariance @ M + (H.T * model.point.head_variance) @ H + customers
        row_scale = np.where(update.used, model.point.row_variance / noise.rows, 0.0)
        M = M * np.sqrt(own.inputs / noise.inputs)[:, None]
        return cls(update.innovation * update.used, update.used, row_scale, junctions, M, rest)


def learn_noise(
    innovations: Sequence[Innovation], noise: Noise, least: Floats, limits: Floats
) -> Noise:
    """Return the noise, from a first guess.

    `least` is the floor of each row's variance, and `limits` has the range of each input's.
    """
    chosen = innovations[:: len(innovations) // _MOST_SAMPLES + 1]
    e, used, row_scale, B, M, rest = (
        np.array([getattr(each, name) for each in chosen]) for name in Innovation.__annotations__
    )
    both, eye = used[:, :, None] & used[:, None, :], np.eye(used.shape[1])
    rows, junction, inputs = noise.rows, float(np.mean(noise.junction)), noise.inputs
    for _ in range(_ROUNDS):
        C = (junction * B + (M.transpose(0, 2, 1) * inputs) @ M + rest) * both
        C += eye * (row_scale * rows + ~used + 1e-11 * np.einsum("tii->ti", C))[:, None, :]
        inverse = np.linalg.inv(C) * both
        u = np.einsum("tij,tj->ti", inverse, e)
        misfit = np.einsum("ti,ti->t", e, u) / np.maximum(used.sum(axis=1), 1)
        weights = np.minimum(1.0, _CLIP * np.median(misfit) / np.maximum(misfit, 1e-300))
        u *= np.sqrt(weights)[:, None]
        rows = rows * _ratio(
            row_scale * rows * u**2, row_scale * rows * np.einsum("tii->ti", inverse)
        )
        seen = np.einsum("ti,ti->t", u, np.einsum("tij,tj->ti", B, u))
        junction *= float(_ratio(junction * seen, junction * np.einsum("tij,tij->t", inverse, B)))
        expected = np.einsum("tgi,tgi->tg", M @ inverse, M)
        inputs = inputs * _ratio(inputs * np.einsum("tgi,ti->tg", M, u) ** 2, inputs * expected)
        rows, inputs = np.maximum(rows, least), np.clip(inputs, *limits)
        junction = min(max(junction, 1e-4), 4.0)
    return replace(noise, rows=rows, junction=junction, inputs=inputs)


def large_customers(samples: Sequence[tuple[Floats, Floats, Floats]], sites: Indices) -> Floats:
    """Return the variance of each node's outflow, for the few that draw in bursts of their own.

    Each sample is an update's S, C^-1 and innovation. The junction whose own variance raises the
    likelihood most is taken into C, for as long as that gain is large.
    """
    S, inverse, e = (np.array(each) for each in zip(*samples, strict=True))
    flows, pulls = np.zeros(S.shape[1]), S @ inverse.astype(np.float32)
    for _ in range(_MOST_CUSTOMERS if len(sites) else 0):
        score = np.einsum("tji,ti->tj", pulls, e)[:, sites]
        information = np.maximum(np.einsum("tji,tji->tj", pulls, S)[:, sites], 1e-9)
        squares = np.minimum(score**2, _MOST_SQUARE * information)
        excess = np.maximum((squares - information).sum(axis=0), 0.0)
        variance = excess / (information**2).sum(axis=0)
        gains = log_bayes_factor(np.sqrt(squares), information, variance).sum(axis=0)
        if gains[best := int(gains.argmax())] < _CUSTOMER * len(e):
            break
        flows[node := sites[best]] += variance[best]
        own = pulls[:, node] / np.sqrt(1 / variance[best] + information[:, best])[:, None]
        for pull, of_nodes, each in zip(pulls, S, own.astype(np.float32), strict=True):
            pull -= np.outer(of_nodes @ each, each)
    return flows


def _ratio(seen: Floats, expected: Floats) -> Floats:
    return np.asarray((seen.sum(axis=0) + _PRIOR_SAMPLES) / (expected.sum(axis=0) + _PRIOR_SAMPLES))
