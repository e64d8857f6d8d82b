"""Demand that strays widely at one junction, and less in the sum over neighbours.

With n the nominal demands of a group, n_1 the largest, and m the multiplier of their zone:

    low n  <=  d / m  <=  high n                                       at each junction
    -(1 - low) n_1 - g s  <=  sum of (d / m - n)  <=  (high - 1) n_1 + g s     for each group

where s is the root of the sum of squares of the other n. Independent errors add up in that way, so
the bound on a group's share falls with the root of its size.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from streamd.core.plain import Floats, Indices
from streamd.estimators.bounds.problem import Span, indices
from streamd.models.network.inp.elements import CLOSED, Network

_PARTS = 4
"""A group is formed as soon as there are this many junctions or smaller groups to make it of."""


@dataclass(frozen=True)
class Scatter:
    """Nested groups of neighbours in one zone. The items are `junctions`, then the groups."""

    multiples: Span
    group: float
    junctions: Indices
    zones: Indices
    """Each item has its zone, or -1."""
    parts: sparse.csr_array
    """(groups, items): 1 for the items that a group is the sum of."""
    members: sparse.csr_array
    """(groups, junctions): 1 for every junction in it."""

    def bounds(self, least: Floats, most: Floats) -> Floats:
        """Return (2, items): bounds on d / m, from the range of each junction's n >= 0."""
        low, high = self.multiples
        singles = np.array([low * least, high * most])
        if not self.members.shape[0]:
            return singles
        largest = np.maximum.reduceat(most[self.members.indices], self.members.indptr[:-1])
        others = self.group * np.sqrt(np.maximum(self.members @ most**2 - largest**2, 0.0))
        lower = self.members @ least - (1 - low) * largest - others
        upper = self.members @ most + (high - 1) * largest + others
        sums = (
            np.maximum(lower, self.members @ singles[0]),
            np.minimum(upper, self.members @ singles[1]),
        )
        return np.hstack([singles, np.array(sums) * [[1 - 1e-7], [1 + 1e-7]]])


def scatter_of(network: Network, zone: Indices, multiples: Span, group: float) -> Scatter:
    """Cluster by joining the smallest cluster to its smallest neighbour, again and again.

    Open pipes are used first, so that what pumps and valves enclose becomes a group.
    """
    junctions = [k for k, node in enumerate(network.nodes) if node.demands]
    clusters = _Clusters(len(network.nodes), junctions, zone.tolist())
    ends = [(link.start, link.end) for link in network.links]
    is_open = [
        k.kind == "pipe" and not k.check_valve and k.initial != CLOSED for k in network.links
    ]
    clusters.join([pair for pair, chosen in zip(ends, is_open, strict=True) if chosen])
    clusters.join(ends)
    members = [[k] for k in range(len(junctions))]
    for parts in clusters.groups:
        members.append([junction for part in parts for junction in members[part]])
    return Scatter(
        multiples,
        group,
        indices(junctions),
        indices(clusters.zones),
        _incidence(clusters.groups, len(members)),
        _incidence(members[len(junctions) :], len(junctions)),
    )


def _incidence(rows: Sequence[Sequence[int]], width: int) -> sparse.csr_array:
    columns = indices([each for row in rows for each in row])
    starts = np.cumsum([0, *map(len, rows)])
    return sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(rows), width))


class _Clusters:
    def __init__(self, count: int, junctions: Sequence[int], zone: Sequence[int]) -> None:
        self.groups: list[list[int]] = []
        self.zones = [zone[node] for node in junctions]
        self._root, self._size = list(range(count)), [1] * count
        self._loose: dict[int, dict[int, list[int]]] = {node: {} for node in range(count)}
        """These items are in no group yet. They are keyed by cluster and zone."""
        for item, node in enumerate(junctions):
            self._loose[node][zone[node]] = [item]

    def join(self, links: Sequence[tuple[int, int]]) -> None:
        """Merge along the links until none is left between two clusters."""
        touching: dict[int, set[int]] = {cluster: set() for cluster in self._loose}
        for start, end in links:
            touching[self._find(start)].add(end)
            touching[self._find(end)].add(start)
        waiting = sorted((self._size[each], len(touching[each]), each) for each in touching)
        while waiting:
            size, _, cluster = heapq.heappop(waiting)
            if cluster not in self._loose or size != self._size[cluster]:
                continue
            if not (near := {self._find(node) for node in touching[cluster]} - {cluster}):
                self._group(cluster, 2)
                continue
            host = min(near, key=lambda each: (self._size[each], each))
            self._root[cluster] = host
            self._size[host] += size
            touching[host] |= near
            for zone, items in self._loose.pop(cluster).items():
                self._loose[host].setdefault(zone, []).extend(items)
            self._group(host, _PARTS)
            heapq.heappush(waiting, (self._size[host], 0, host))

    def _find(self, node: int) -> int:
        while self._root[node] != node:
            node = self._root[node]
        return node

    def _group(self, cluster: int, fewest: int) -> None:
        for zone, items in self._loose[cluster].items():
            if len(items) >= fewest:
                self.groups.append(items)
                self._loose[cluster][zone] = [len(self.zones)]
                self.zones.append(zone)
