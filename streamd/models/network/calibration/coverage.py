"""How small a leak the gauges can see at each junction, and where more gauges would help most.

A leak with the signature f is seen once its size is some standard deviations, 1 / sqrt(f' C^-1 f).
A further gauge k adds the information

    (f_k - c_k' C^-1 f)^2 / (C_kk - c_k' C^-1 c_k),

where c_k is its covariance with the others. Gauges are chosen one after another, each to lower the
mean logarithm of the smallest leak most. They are taken to be as good as the present ones.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamd.core.plain import Floats
from streamd.models.network.filter.observer import Linearised
from streamd.models.network.filter.tracker import restore_point
from streamd.models.network.leaks.monitor import Monitor

_SIGMAS = 9.0
"""An alarm's log odds need about this many sigmas, among a thousand places."""
_HOURS = 70
"""What a week of hours is worth, against a reference that has noise and drift of its own."""
_MOST_CANDIDATES, _POINTS, _ADVISED = 200, 8, 5


@dataclass(frozen=True)
class Coverage:
    smallest: Floats
    """At each leak site, this outflow stands out within a week and is worth an alarm."""
    advice: list[tuple[int, float]]
    """Junctions for pressure gauges, each with the share of the leaks' size that is then left."""


def coverage(monitor: Monitor) -> Coverage:
    causes, observer = monitor.causes, monitor.causes.observer
    instruments = observer.instruments
    free = np.setdiff1d(observer.plant.junctions, list(instruments.at_node))
    candidates, rows = free[:: len(free) // _MOST_CANDIDATES + 1], instruments.rows
    outputs = replace(
        instruments.outputs,
        count=rows + len(candidates),
        head_rows=np.r_[instruments.outputs.head_rows, rows + np.arange(len(candidates))],
        nodes=np.r_[instruments.outputs.nodes, candidates],
    )
    noise = causes.noise.noise
    heads = noise.rows[instruments.is_head]
    R = np.r_[noise.rows, np.full(len(candidates), np.median(heads) if len(heads) else 1e-4)]
    saved = monitor.points
    F, C, M, H = [], [], [], []
    for point in map(restore_point, saved[:: len(saved) // _POINTS + 1]):
        model = Linearised(observer, point, observer.expected(point.time, point.count))
        wider = model.solution.tangent.adjoint(outputs)
        S = wider.to_demand
        F.append(S[causes.sites])
        C.append(S.T @ (S * model.demand_variance(noise)[:, None]))
        M.append((observer.members * model.base) @ S)
        # The gauges must tell a leak from the tanks' levels, and from the boundaries that move.
        moves = np.vstack(
            [wider.to_links(observer.boundaries.links), wider.to_heads[observer.boundaries.sources]]
        )
        spread = np.where(
            np.array(observer.boundaries.kinds) == "loss", 0.0, observer.parameters.laws.spread
        )
        H.append(
            np.vstack(
                [wider.to_heads * np.sqrt(point.head_variance)[:, None], moves * spread[:, None]]
            )
        )
    if not F or not len(causes.sites):
        unseen = np.full(len(causes.sites), np.inf)
        return Coverage(unseen, [])
    f, junctions, groups, sources = (np.mean(each, axis=0) for each in (F, C, M, H))
    town = groups.sum(axis=0)
    covariance = (np.diag(R) + junctions) / _HOURS + sources.T @ sources
    covariance += (
        groups.T * (noise.inputs[: observer.groups] / _HOURS + 0.013**2)
    ) @ groups + np.outer(town, town)
    solved = np.linalg.solve(
        covariance[:rows, :rows], np.hstack([f[:, :rows].T, covariance[:rows, rows:]])
    )
    information = np.einsum("ji,ij->j", f[:, :rows], solved[:, : len(f)]) + 1e-12
    visible = _SIGMAS / np.sqrt(information)
    news = f[:, rows:] - f[:, :rows] @ solved[:, len(f) :]
    left = covariance[rows:, rows:] - covariance[rows:, :rows] @ solved[:, len(f) :]
    advice, first = [], information.copy()
    for _ in range(min(_ADVISED, len(candidates))):
        gains = news**2 / np.maximum(left.diagonal(), 1e-12)
        best = int(np.log1p(gains / information[:, None]).mean(axis=0).argmax())
        information = information + gains[:, best]
        advice.append(
            (int(candidates[best]), float(np.exp(np.log(first / information).mean() / 2)))
        )
        shares = left[best] / max(left[best, best], 1e-12)
        news, left = news - np.outer(news[:, best], shares), left - np.outer(left[best], shares)
    smallest = np.maximum(visible, causes.least[: len(visible)])
    return Coverage(np.where(causes.is_watched[causes.sites], smallest, np.inf), advice)
