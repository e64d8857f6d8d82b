"""A sweep of adjoint bounds over the flows and heads of a network, region by region."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from streamd.core.plain import Floats, Indices, Mask
from streamd.estimators.bounds.problem import Depth
from streamd.models.network.bounds import adjoint
from streamd.models.network.bounds.batches import Bounds, Task, evenly, narrow_by
from streamd.models.network.bounds.energy_sweep import EnergySweep
from streamd.models.network.bounds.groups import Groups
from streamd.models.network.bounds.pipes import SOURCE, PipeNetwork
from streamd.models.network.bounds.regions import (
    Region,
    in_large_zone,
    regions_of,
    without_branches,
)

_HUGE = 1e30
"""A pipe whose flow or heads may be larger is left out, so that no sum overflows."""
_WIDEST, _POOL = 0.25, 2.5
"""The flows for a large zone as a whole are picked from this share, or so many times their own."""
_TASK = 200
"""The most targets of one task."""
_CHEAP = 4.5e4
"""A zone with less work than this gets a second iteration where gauges are weighed."""
_FLOW_GAUGES, _HEAD_GAUGES = 6, 10
"""So many of the nearest gauges, and ends of pumps and valves, are weighed for a bound."""


@dataclass(frozen=True)
class NetworkSweep:
    network: PipeNetwork
    gauged: Mask
    """This marks nodes. So does `at_devices`, for the ends of pumps and valves."""
    at_devices: Mask
    groups: Groups = field(default_factory=Groups)
    is_wide: bool = False
    """Whether the resistances are so uncertain that it pays to use the curves themselves."""
    _regions: dict[tuple[bytes, bool], list[Region]] = field(default_factory=dict)
    """Regions are kept for each set of open pipes that has come up, with and without dead ends."""

    @cached_property
    def columns(self) -> Indices:
        pipes = self.network.pipes
        return np.concatenate([pipes.flow, self.network.head])

    @cached_property
    def boundary(self) -> Indices:
        """The heads at gauges, at links that may be shut, and in zones that are solved in parts."""
        pipes = self.network.pipes
        chosen = self.gauged | self.ends_of_others(pipes.gap < 0)
        return self.network.head[chosen | in_large_zone(pipes, chosen)]

    def narrow(self, box: Floats, columns: Indices, depth: Depth) -> float:
        """A rough sweep leaves pipes in series to propagation from the first of them."""
        if depth == Depth.CURVED:
            return self._narrow_by_curves(box, columns) if self.is_wide else 0.0
        sweep = _Pass(self, box, columns, depth)
        regions = self.regions(sweep.is_open, sweep.at_devices, len(sweep.leaks) > 0)
        work, found = 0.0, []
        for first in (True, False):
            tasks = [
                task for each in regions if each.is_first == first for task in sweep.tasks(each)
            ]
            work += (planned := sum(task.work for task in tasks))
            found += narrow_by([partial(task.run, box) for task in tasks], planned, box)
        sweep.narrow_drops(found)
        return work

    def _narrow_by_curves(self, box: Floats, columns: Indices) -> float:
        is_open, error = self.network.open_pipes(box)
        ends = self.ends_of_others(is_open)
        regions = self.regions(is_open, ends, has_branches=True)
        is_known = self.gauged | ends | np.isinf(self.network.sides).any(axis=0)
        sweep = EnergySweep(self.network, self.groups, error, is_known, regions)
        return sweep.narrow(box, columns)

    def ends_of_others(self, is_open: Mask) -> Mask:
        """Mark the nodes that have a link which is no open pipe."""
        pipes, marked = self.network.pipes, self.at_devices.copy()
        marked[np.r_[pipes.start[~is_open], pipes.end[~is_open]]] = True
        return marked

    def regions(self, is_open: Mask, at_devices: Mask, has_branches: bool) -> list[Region]:
        if (key := (is_open.tobytes(), has_branches)) not in self._regions:
            network, ends = self.network, at_devices | np.isinf(self.network.sides).any(axis=0)
            chosen = without_branches(network.pipes, is_open, ends | self.gauged | has_branches)
            self._regions[key] = list(regions_of(network, chosen, ends))
        return self._regions[key]


class _Pass:
    """What the regions of one sweep share."""

    def __init__(self, sweep: NetworkSweep, box: Floats, columns: Indices, depth: Depth) -> None:
        self._network = network = sweep.network
        self._box, self._depth, self._gauged = box, depth, sweep.gauged
        self.is_open, self._error = network.open_pipes(box)
        self._corners, self._edges = _bands(network, box, self._error)
        self.is_open &= (np.abs(self._corners) < _HUGE).all(axis=(1, 2))
        self.at_devices = sweep.ends_of_others(self.is_open)
        self._is_asked = np.bincount(columns, minlength=box.shape[1]) > 0
        self._is_known = sweep.gauged.copy()
        self.leaks = np.flatnonzero(box[1, network.leaks] > 0)
        """Those that count by their total, since it is much less than the sum of their boxes."""
        if not len(self.leaks) or box[1, network.leaks].sum() < 1.5 * box[1, network.total]:
            self.leaks = self.leaks[:0]
        self._may_leak = np.zeros(len(sweep.gauged), dtype=bool)
        self._may_leak[network.leak_nodes[self.leaks]] = True

    def tasks(self, region: Region) -> Iterator[Task]:
        network, box = self._network, self._box
        own = np.r_[network.pipes.flow[region.pipes], network.head[region.nodes]]
        is_fine = self._depth > Depth.ROUGH and not region.is_first
        asked = self._is_asked[own[region.walk]] & (is_fine | ~region.in_series)
        if not asked.any():
            return
        is_head = region.walk >= len(region.pipes)
        flows, heads = np.flatnonzero(asked & ~is_head), np.flatnonzero(asked & is_head)
        if region.is_first:
            widths = np.diff(box[:, own[region.walk[flows]]], axis=0)[0]
            flows = _widest(flows, widths, region.share if self._depth < Depth.WEIGHED else 0)
            heads = evenly(heads, region.share / 2)
        graph = self._graph(region, own)
        # An anchor at a gauge would lose more for a flow than it gains.
        edge = self.at_devices[region.nodes] | region.rim
        known = edge | self._is_known[region.nodes]
        gauges = (self._gauged | self.at_devices)[region.nodes] & (graph.nodes[:, 4] == 0)
        is_weighed = is_fine and self._depth == Depth.WEIGHED and not len(graph.leaking)
        is_cheap = region.work < _CHEAP and not region.rim.any()
        # Heads between near anchors need no second iteration.
        for places, anchors, count, iterations in (
            (flows, edge, _FLOW_GAUGES, 1 + is_fine),
            (heads, known, _HEAD_GAUGES, 1 + is_fine + (not region.rim.any())),
        ):
            if is_weighed and gauges.any():
                for is_inside, hops in region.cells:
                    near = np.flatnonzero(gauges)[np.argsort(hops[gauges], kind="stable")[:count]]
                    if len(inside := places[is_inside[places]]):
                        others = anchors & ~np.isin(np.arange(len(anchors)), near)
                        yield Task(
                            region, _anchored(graph, others), own, inside, 1 + is_cheap, near
                        )
            elif len(places):
                for part in np.array_split(places, -(-len(places) // _TASK)):
                    yield Task(region, _anchored(graph, anchors), own, part, iterations)
        if region.is_first:
            self._is_known[region.nodes[region.walk[heads] - len(region.pipes)]] = True

    def narrow_drops(self, found: Sequence[Bounds]) -> None:
        pipes, box = self._network.pipes, self._box
        for sign in (1, -1) if found else ():
            lines = np.full((3, box.shape[1]), np.nan)
            for each in found:
                is_used = (each.signs == sign) & (each.lines[:2] > 1e-9).all(axis=0)
                lines[:, each.columns[is_used]] = each.lines[:, is_used]
            if not np.isnan(lines := lines[:, pipes.flow]).all():
                side = int(sign > 0)
                most = pipes.highest_drop(sign * box[side, pipes.flow], lines, self._error)
                box[side, pipes.drop] = sign * np.fmin(sign * box[side, pipes.drop], most)

    def _graph(self, region: Region, own: Indices) -> adjoint.Graph:
        """Return the region's graph, in which only the sources are anchors."""
        network, box, pipes = self._network, self._box, len(region.pipes)
        withdrawal = region.balances.withdrawal(box, network.leaks[self.leaks])
        is_source = ~(np.abs(withdrawal).max(axis=0) < SOURCE)
        rows = [
            np.where(is_source, 0.0, withdrawal),
            box[:, own[pipes:]],
            is_source * adjoint.ALWAYS,
        ]
        sites, leak = network.leak_nodes[self.leaks], np.zeros(2)
        if len(leaking := np.flatnonzero(self._may_leak[region.nodes]).astype(np.uint32)):
            leak = box[:, network.total] * [np.isin(sites, region.nodes).all(), 1.0]
        bands = self._corners[region.pipes], self._edges[region.pipes]
        return adjoint.Graph(
            region.start, region.end, *bands, np.vstack(rows).T.copy(), leaking, leak
        )


def _bands(network: PipeNetwork, box: Floats, error: Floats) -> tuple[Floats, Floats]:
    """Return the corners and edges of `adjoint.Graph`, for every pipe."""
    pipes = network.pipes
    flows, drops, corners, edges = box[:, pipes.flow], box[:, pipes.drop], [], []
    for sign, (lower, upper), most in ((1, flows, drops[1]), (-1, -flows[::-1], -drops[0])):
        # A greater flow than that which reaches the greatest drop adds nothing to this edge.
        end = np.fmin(np.maximum(pipes.flow_near(most, upper, error), lower), upper)
        x, y = pipes.ceiling(lower, end, error)
        y[-1] = np.where(end < upper, np.maximum(y[-1], most), y[-1])
        slope = np.maximum((y[-1] - y[-2]) / np.maximum(x[-1] - x[-2], 1e-9), 1e-7)
        touch = x[-2] + (x[-2] - x[-3]) / 2
        height, span = y[-2] + slope * (touch - x[-2]), touch - x[0]
        bend = np.maximum(height - slope * span - y[0], 0.0) / span**2
        bend = np.where(span > 1e-3 * (upper - lower) + 1e-8, bend, 0.0)
        corners.append(sign * np.array([x, y]))
        edges.append([touch, height, slope, bend])
    # The rounding of mu counts against the heads at the pipe's ends too.
    sizes, heads = np.abs(corners).max(axis=(0, 2)), np.abs(box[:, network.head]).max(axis=0)
    sizes[1] += heads[pipes.start] + heads[pipes.end]
    polygons = np.concatenate([*corners, sizes[:, None]], axis=1)
    return np.moveaxis(polygons, -1, 0).copy(), np.moveaxis(np.array(edges), -1, 0).copy()


def _anchored(graph: adjoint.Graph, anchors: Mask) -> adjoint.Graph:
    nodes = graph.nodes.copy()
    nodes[:, 4] = np.maximum(nodes[:, 4], anchors * adjoint.MAYBE)
    return graph._replace(nodes=nodes)


def _widest(places: Indices, widths: Floats, share: float) -> Indices:
    """Pick a share of the flows, spread over the widest. Those depend on the whole zone."""
    pool = min(max(_POOL * share, _WIDEST), 1.0)
    widest = np.argsort(-widths, kind="stable")[: math.ceil(pool * len(places))]
    return evenly(places[np.sort(widest)], share / pool)
