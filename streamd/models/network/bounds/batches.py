"""The targets of one region, laid out on the kernels' lanes and run on the free cores.

How the targets are cut into tasks depends only on the network, and no task sees the result of
another. So the bounds do not depend on the number of cores.
"""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamd.core.plain import Floats, Indices
from streamd.estimators.kernels.lanes import WIDTH
from streamd.models.network.bounds import adjoint, gauged
from streamd.models.network.bounds.pipes import MARGIN
from streamd.models.network.bounds.regions import Region

_RUNS = WIDTH // 2
"""The targets are cut into so many runs. Each takes one lane for its maxima and one for minima."""
_FIRST_ITERATIONS = 3
"""More for the first target of a run, which has no neighbour to start from."""
_GAUGE_WORK = 0.35
"""What each gauge that is weighed adds to the work of an iteration, as a share of it."""
_THREADED = 2e6
"""Less work than this is not worth starting threads for."""


class Bounds(NamedTuple):
    columns: Indices
    signs: Floats
    most: Floats
    """This is the upper bound of sign * column."""
    lines: Floats = np.empty((3, 0))
    """For a flow, sign * (flow * lines[0] + drop * lines[1]) <= lines[2]."""


@dataclass(frozen=True)
class Task:
    region: Region
    graph: adjoint.Graph
    columns: Indices
    """The region's flows come first, and then its heads."""
    places: Indices
    """The targets, by their place in the region's walk."""
    iterations: int
    gauges: Indices | None = None
    """The nodes whose heads are weighed, if any are."""

    @property
    def work(self) -> float:
        iterations = -(-len(self.places) // _RUNS) * self.iterations + _FIRST_ITERATIONS
        weighed = 0 if self.gauges is None else len(self.gauges)
        return iterations * self.region.work * (1 + _GAUGE_WORK * weighed)

    def run(self, box: Floats) -> Bounds:
        region, graph = self.region, self.graph
        pipes, nodes = len(region.pipes), len(region.nodes)
        at = adjoint.Lanes.sized(pipes, nodes, len(region.pattern.row))
        at.flow[:] = box[:, self.columns[:pipes]].mean(axis=0)[:, None]
        at.held[:] = graph.nodes[:, 4:]
        places = np.r_[self.places, np.full(-len(self.places) % _RUNS, self.places[-1])]
        places = np.tile(places.reshape(_RUNS, -1).T, 2).copy()
        targets = region.walk[places]
        signs = region.direction[places] * np.repeat([1.0, -1.0], _RUNS)
        iterations, found = (
            np.full(len(places), self.iterations),
            np.full((3 * len(signs), WIDTH), np.inf),
        )
        iterations[0] += _FIRST_ITERATIONS
        if self.gauges is None:
            at.side[:] = 1.0
            adjoint.maximise(graph, region.pattern, at, targets, signs, iterations, found)
        else:
            fit = gauged.Regression.sized(pipes, nodes, self.gauges)
            gauged.maximise(graph, region.pattern, at, fit, targets, signs, iterations, found)
        targets, signs = targets.ravel(), signs.ravel()
        most, a, mu = (found[k::3].ravel() for k in range(3))
        corners = graph.corners[np.minimum(targets, pipes - 1), :, :-1]
        with np.errstate(all="ignore"):
            own = (a[:, None] * corners[:, 0] + mu[:, None] * corners[:, 1]).max(axis=1)
            lines = np.array([1 - signs * a, -signs * mu, most - own + MARGIN * np.abs(own)])
        return Bounds(self.columns[targets], signs, most, lines)


def narrow_by(jobs: Sequence[Callable[[], Bounds]], work: float, box: Floats) -> list[Bounds]:
    """Run every job, narrow the box by what they found, and return that."""
    if (threads := min(len(jobs), _cores())) > 1 and work > _THREADED:
        with ThreadPoolExecutor(threads) as pool:
            results = list(pool.map(lambda job: job(), jobs))
    else:
        results = [job() for job in jobs]
    for columns, signs, found, _ in results:
        np.fmin.at(box[1], columns[signs > 0], found[signs > 0])
        np.fmax.at(box[0], columns[signs < 0], -found[signs < 0])
    return results


def evenly(places: Indices, share: float) -> Indices:
    count = math.ceil(share * len(places))
    return np.take(places, np.linspace(0, len(places) - 1, count).astype(int))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
