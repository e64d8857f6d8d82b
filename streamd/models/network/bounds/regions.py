"""The parts of a pipe network that are solved together.

Pumps and valves cut a network into zones. A zone that is too large is split into cores, and each is
solved with the ring of nodes around it. Only a share of its bounds, such as those of trunk mains,
come from the zone as a whole. So the mean work for one bound does not grow with the network.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from streamd.core.plain import Floats, Indices, Mask
from streamd.estimators.bounds.lp import cholesky
from streamd.estimators.kernels.lanes import Offsets
from streamd.models.network.bounds.pipes import Balances, PipeNetwork, Pipes

_LARGEST = 1000
"""The nodes of a zone that is not split."""
_PART, _CORE = 220, 100
"""The nodes of one part of a larger zone, and the most of its core."""
_CELL = 150
"""The most nodes whose bounds weigh the same gauges."""
_PIPE_WORK = 40
_ZONE_WORK = 5e4
"""What the zone as a whole may add to the mean work of an iteration."""


@dataclass(frozen=True)
class Region:
    nodes: Indices
    """The nodes are in their order of elimination. Other fields count them by their place here."""
    pipes: Indices
    start: Offsets
    end: Offsets
    pattern: cholesky.Pattern
    """This is the pattern of the Laplacian's factor."""
    rim: Mask
    """The nodes with a pipe to the rest of the zone."""
    walk: Indices
    """The core's pipes, then its nodes numbered on from the last pipe, with neighbours together."""
    direction: Indices
    """It is -1 where the walk goes against a pipe, and otherwise 1."""
    in_series: Mask
    """It marks the pipes of the walk that only continue the one before."""
    graph: sparse.csr_array
    balances: Balances
    share: float = 1.0
    """The region has time for this share of the bounds that are asked for."""

    @cached_property
    def work(self) -> int:
        """The multiplications of one iteration, for one lane."""
        return _PIPE_WORK * len(self.pipes) + cholesky.operations(self.pattern)

    @property
    def is_first(self) -> bool:
        """Whether it spans other regions, which then start from its bounds."""
        return self.share < 1

    @cached_property
    def cells(self) -> list[tuple[Mask, Floats]]:
        """Compact parts of the walk, each with the mean hops from it to every node."""
        node = np.r_[self.start, : len(self.nodes)][self.walk]
        cores = _cores(self.graph, np.unique(node), _CELL)
        return [(np.isin(node, core), _mean_hops(self.graph, core)) for core in cores]


def without_branches(pipes: Pipes, chosen: Mask, kept: Mask) -> Mask:
    """Leave out the dead ends with no node to be kept. Propagation is exact on them."""
    chosen = chosen & (pipes.start != pipes.end)
    while True:
        ends = np.r_[pipes.start[chosen], pipes.end[chosen]]
        is_leaf = (np.bincount(ends, minlength=len(kept)) == 1) & ~kept
        if not is_leaf.any():
            return chosen
        chosen &= ~(is_leaf[pipes.start] | is_leaf[pipes.end])


def regions_of(network: PipeNetwork, chosen: Mask, is_end: Mask) -> Iterator[Region]:
    """Cover the chosen pipes. `is_end` marks the sources, and the nodes with other links."""
    pipes = network.pipes
    graph, zones = _zones(pipes, chosen, len(is_end))
    for members in zones:
        whole = _region(network, chosen, is_end, graph, members, members)
        if len(members) <= _LARGEST or whole.work <= _ZONE_WORK:
            yield whole
            continue
        yield replace(whole, share=_ZONE_WORK / whole.work)
        for core in _cores(graph, members, _CORE):
            nearest = np.argsort(_hops(graph, core), kind="stable")
            yield _region(network, chosen, is_end, graph, nearest[:_PART], core)


def in_large_zone(pipes: Pipes, kept: Mask) -> Mask:
    """Mark the nodes of the zones that may be split."""
    chosen, marked = without_branches(pipes, pipes.flow >= 0, kept), np.zeros(len(kept), dtype=bool)
    for members in _zones(pipes, chosen, len(kept))[1]:
        marked[members] = len(members) > _LARGEST
    return marked


def _zones(pipes: Pipes, chosen: Mask, count: int) -> tuple[sparse.csr_array, list[Indices]]:
    """Return the graph of the chosen pipes, and the nodes of each of its connected parts."""
    start, end = pipes.start[chosen], pipes.end[chosen]
    graph = sparse.csr_array((np.ones(len(start)), (start, end)), shape=(count, count))
    graph = sparse.csr_array(graph + graph.T)
    zone = csgraph.connected_components(graph)[1]
    return graph, [np.flatnonzero(zone == label) for label in np.unique(zone[start])]


def _mean_hops(graph: sparse.csr_array, core: Indices) -> Floats:
    origins = core[:: max(1, len(core) // 8)]
    hops = csgraph.dijkstra(graph, indices=origins, unweighted=True).mean(axis=0)
    return np.asarray(hops + _hops(graph, core))


def _hops(graph: sparse.csr_array, origins: Indices) -> Indices:
    return np.asarray(csgraph.dijkstra(graph, indices=origins, unweighted=True, min_only=True))


def _cores(graph: sparse.csr_array, members: Indices, size: int) -> Iterator[Indices]:
    """Cut across the line between two nodes that lie far apart, until the parts are small."""
    parts = -(-len(members) // size)
    if parts == 1:
        yield members
        return
    first = _hops(graph, members[[np.argmax(_hops(graph, members[:1])[members])]])[members]
    second = _hops(graph, members[[np.argmax(first)]])[members]
    ordered = members[np.argsort(first - second, kind="stable")]
    for part in np.split(ordered, [len(members) * (parts // 2) // parts]):
        yield from _cores(graph, part, size)


def _region(
    network: PipeNetwork,
    chosen: Mask,
    is_end: Mask,
    graph: sparse.csr_array,
    nodes: Indices,
    core: Indices,
) -> Region:
    pipes, inner = network.pipes, graph[nodes][:, nodes]
    laplacian = sparse.csc_array(sparse.diags_array(inner.sum(axis=0) + 1) - inner)
    order = np.argsort(splu(laplacian, "MMD_AT_PLUS_A", options={"SymmetricMode": True}).perm_c)
    nodes, inner = nodes[order], inner[order][:, order]
    place = np.full(graph.shape[0], -1)
    place[nodes] = np.arange(len(nodes))
    inside = np.flatnonzero(chosen & (place[pipes.start] >= 0) & (place[pipes.end] >= 0))
    start, end = (place[each[inside]].astype(np.uint32) for each in (pipes.start, pipes.end))
    rows = np.arange(0, 2 * len(inside) + 1, 2, dtype=np.uint32)
    pattern = cholesky.analyse(rows, np.sort(np.c_[start, end]).ravel(), len(nodes))

    visited = csgraph.depth_first_order(inner, place[core[0]], return_predecessors=False)
    turn, is_core = np.full(len(nodes), len(nodes)), np.isin(nodes, core)
    turn[visited] = np.arange(len(visited))
    along = np.argsort(np.maximum(turn[start], turn[end]), kind="stable")
    along, through = along[is_core[start[along]]], np.argsort(turn, kind="stable")
    through = through[is_core[through]]
    direction = np.where(turn[start[along]] < turn[end[along]], 1, -1)
    degree = graph[nodes].sum(axis=1)
    goes_on = (degree == 2) & ~is_end[nodes] & (turn > 0)
    return Region(
        nodes,
        inside,
        start,
        end,
        pattern,
        rim=inner.sum(axis=1) < degree,
        walk=np.r_[along, len(inside) + through],
        direction=np.r_[direction, np.ones_like(through)],
        in_series=np.r_[goes_on[np.where(direction > 0, start[along], end[along])], through < 0],
        graph=inner,
        balances=network.balances_at(nodes, inside),
    )
