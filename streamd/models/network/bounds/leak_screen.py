"""The size that a leak would have at each junction, if it were the only one there is to find.

Heads fall as a leak grows. So a gauge that reads low asks for a least size, and one that reads high
allows a greatest. A junction at which the first exceeds the second is cleared. Each size is the
last rung of a ladder at which `comparison` has a proof, and is sought from that of a neighbour.
"""

from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from streamd.core.plain import Floats, Indices, Mask
from streamd.estimators.kernels.lanes import WIDTH
from streamd.models.network.bounds.comparison import Comparison
from streamd.models.network.bounds.regions import Region
from streamd.models.network.bounds.sweep import NetworkSweep

_LADDER = np.r_[0.0, 1.1 ** np.arange(-30, 121)]
"""Litres a second."""
_KNOWN = 0.15
_PIPE_WORK = 250
"""One iteration costs this much for each pipe, in the units of a budget."""


@dataclass(frozen=True)
class LeakScreen:
    sweep: NetworkSweep

    @property
    def total(self) -> int:
        return self.sweep.network.total

    @cached_property
    def zones(self) -> Indices:
        network = self.sweep.network
        graph = self._graph(network.pipes.gap < 0)
        return np.asarray(
            csgraph.connected_components(graph, directed=False)[1][network.leak_nodes]
        )

    def _graph(self, chosen: Mask) -> sparse.csr_array:
        pipes, count = self.sweep.network.pipes, len(self.sweep.gauged)
        ends = pipes.start[chosen], pipes.end[chosen]
        return sparse.csr_array((np.ones(len(ends[0])), ends), shape=(count, count))

    @np.errstate(all="ignore")
    def sizes(self, box: Floats, leaks: Indices, work: float) -> tuple[Floats, float]:
        network, pipes, spent = self.sweep.network, self.sweep.network.pipes, 0.0
        sizes, sites = box[:, network.leaks[leaks]], network.leak_nodes[leaks]
        others = np.setdiff1d(network.leaks, network.leaks[leaks])
        sizes[0] = np.maximum(sizes[0], box[0, self.total] - box[1, others].sum() * (1 + 1e-9))
        is_open, error = network.open_pipes(box)
        # A pipe whose flow is all but known, as behind a meter, counts best through that flow.
        flows = box[:, pipes.flow]
        is_open &= np.ptp(flows, axis=0) > _KNOWN * np.abs(flows).min(axis=0)
        withdrawal = network.withdrawal(box, is_open, network.leaks[leaks])
        at_devices = self.sweep.ends_of_others(is_open)
        for region in self.sweep.regions(is_open, at_devices, has_branches=False):
            if (
                region.rim.any()
                or not (is_known := (self.sweep.gauged | at_devices)[region.nodes]).any()
            ):
                continue
            # A dead end counts at the node that it hangs on.
            hosts = csgraph.dijkstra(
                self._graph(is_open), False, region.nodes, True, unweighted=True, min_only=True
            )[2]
            place = np.full(len(hosts), -1)
            place[region.nodes] = np.arange(len(region.nodes))
            place = np.where(hosts < 0, -1, place[np.maximum(hosts, 0)])
            if not (here := place[sites] >= 0).any():
                continue
            drawn = np.array([np.bincount(place + 1, side)[1:] for side in withdrawal])
            boxes = box[:, pipes.flow[region.pipes]], box[:, network.head[region.nodes]], drawn
            given = region, pipes, error
            mirrored = -boxes[0][::-1], -boxes[1][::-1], -drawn[::-1]
            sides = Comparison(*given, boxes, is_known), Comparison(*given, mirrored, is_known)
            unit = _PIPE_WORK * len(region.pipes)
            sizes[:, here] = _search(
                region, sides, place[sites[here]], sizes[:, here], (work - spent) / unit
            )
            spent += unit * sum(side.iterations for side in sides)
        return sizes, spent


class _Bracket:
    """A search for the last rung that has a proof, by doubling steps and then by bisection."""

    def __init__(self, proven: int, failed: int, hint: int) -> None:
        self.proven, self._failed, self._step = proven, failed, 1
        self.rung = min(max(hint, proven + 1), failed - 1)

    @property
    def is_done(self) -> bool:
        return self._failed - self.proven <= 1

    def note(self, has_proof: bool) -> None:
        if self.is_done:
            return
        if has_proof:
            self.proven = self.rung
        else:
            self._failed = self.rung
        if not self.is_done:
            step = min(self._step, (self._failed - self.proven) // 2)
            self.rung, self._step = self.rung + (step if has_proof else -step), 2 * self._step


def _search(
    region: Region, sides: tuple[Comparison, Comparison], sites: Indices, sizes: Floats, work: float
) -> Floats:
    """Narrow the sizes. Each lane takes a run of neighbours. The second side counts rungs down."""
    turn = np.argsort(region.walk[region.walk >= len(region.pipes)])
    nodes = np.unique(sites)
    runs = [deque(run) for run in np.array_split(nodes[np.argsort(turn[nodes])], WIDTH)]
    least = max(int(np.searchsorted(_LADDER, sizes[0].min())) - 1, -1)
    found = np.outer([-np.inf, np.inf], np.ones(len(region.nodes)))

    def begin(node: int, hints: tuple[int, int]) -> tuple[int, _Bracket, _Bracket]:
        most = int(np.searchsorted(_LADDER, sizes[1, sites == node].max(), "right"))
        return node, _Bracket(least, most, hints[0]), _Bracket(-most, -least, hints[1])

    middle = int(np.searchsorted(_LADDER, np.sqrt(max(sizes[0].min(), 1.0) * sizes[1].max())))
    lanes = {k: begin(run.popleft(), (middle, -middle)) for k, run in enumerate(runs) if run}
    while lanes and sides[0].iterations + sides[1].iterations < work:
        # An idle lane repeats another.
        shown = [lanes.get(k) or next(iter(lanes.values())) for k in range(WIDTH)]
        at = np.array([each[0] for each in shown])
        for side, sign in ((0, 1), (1, -1)):
            brackets = [each[1:][side] for each in shown]
            asked = np.array([k in lanes and not brackets[k].is_done for k in range(WIDTH)])
            if asked.any():
                rungs = np.clip([sign * each.rung for each in brackets], 0, len(_LADDER) - 1)
                proofs = sides[side].refutes(at, sign * _LADDER[rungs], asked)
                for k in lanes:
                    brackets[k].note(proofs[k])
        for k, (node, low, high) in list(lanes.items()):
            is_cleared = low.proven >= -high.proven or high.proven == 0
            found[0, node] = np.inf if is_cleared else _LADDER[max(low.proven, 0)]
            found[1, node] = _LADDER[-high.proven] if -high.proven < len(_LADDER) else np.inf
            if is_cleared or (low.is_done and high.is_done):
                between = (low.proven - high.proven) // 2
                hints = (between, -between) if is_cleared else (low.proven, high.proven)
                del lanes[k]
                if runs[k]:
                    lanes[k] = begin(runs[k].popleft(), hints)
    return np.array([np.maximum(sizes[0], found[0, sites]), np.minimum(sizes[1], found[1, sites])])
