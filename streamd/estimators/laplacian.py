"""Solving A x = b, where A is the weighted Laplacian of a graph plus a diagonal to ground.

A = L D L' is found by eliminating one node at a time, in minimum-degree order. Eliminating node k
joins each pair of its neighbours, and passes a share of its ground to each:

    d_k = g_k + sum_i w_ik,    w_ij += w_ik w_jk / d_k,    g_i += w_ik g_k / d_k

Nothing is subtracted, so weights that differ by twenty orders of magnitude lose no digits.
Reference: Grassmann, Taksar and Heyman (1985), Operations Research 33(5).
"""

import heapq
from itertools import combinations
from typing import NamedTuple

import numpy as np

from streamd.core.plain import Floats, Indices
from streamd.estimators.kernels.compiling import kernel
from streamd.estimators.kernels.lanes import WIDTH, Offsets, get, put


class _Pattern(NamedTuple):
    order: Offsets
    first: Offsets
    """Where the entries of each eliminated node begin."""
    neighbour: Offsets
    joined: Offsets
    """Each pair of a node's entries, in order, has here the entry of the edge between them."""


class Factor(NamedTuple):
    pattern: _Pattern
    shares: Floats
    """w_ik / d_k."""
    pivots: Floats

    def solve(self, sides: Floats) -> Floats:
        """Return the solution for an array (nodes, columns), which it may overwrite."""
        padded = in_lanes(sides)
        _substitute(*self.pattern[:3], self.shares, self.pivots, padded)
        return padded[:, : sides.shape[1]]


def lanes_for(rows: int, columns: int) -> Floats:
    """Return zeros with at least so many columns, which `Factor.solve` need not copy."""
    return np.zeros((rows, columns + -columns % WIDTH))


def in_lanes(array: Floats) -> Floats:
    """Return the array in C order, with columns of zeros up to a multiple of the lanes."""
    rows, columns = array.shape
    if not columns % WIDTH:
        return np.ascontiguousarray(array)
    padded = lanes_for(rows, columns)
    padded[:, :columns] = array
    return padded


class Laplacian:
    def __init__(self, start: Indices, end: Indices, size: int) -> None:
        edges = list(zip(start.tolist(), end.tolist(), strict=True))
        columns = _eliminate(edges, size)
        pairs = [(node, other) for node, others in columns.items() for other in others]
        entry = {frozenset(pair): place for place, pair in enumerate(pairs)}
        joined = [
            entry[frozenset(pair)] for each in columns.values() for pair in combinations(each, 2)
        ]
        first = np.cumsum([0, *map(len, columns.values())])
        parts = (list(columns), first, [other for _, other in pairs], joined)
        self._pattern = _Pattern(*(np.array(part, dtype=np.uint32) for part in parts))
        self._entries = np.array([entry[frozenset(edge)] for edge in edges], dtype=np.int64)

    def factor(self, weights: Floats, ground: Floats) -> Factor:
        """Every connected part of the graph needs some ground."""
        shares = np.asarray(
            np.bincount(self._entries, weights, len(self._pattern.neighbour)), float
        )
        pivots = ground.copy()
        _factorise(*self._pattern, shares, pivots)
        return Factor(self._pattern, shares, pivots)


def _eliminate(edges: list[tuple[int, int]], size: int) -> dict[int, list[int]]:
    """Return the nodes in minimum-degree order, each with the neighbours that it has by then."""
    around: list[set[int]] = [set() for _ in range(size)]
    for a, b in edges:
        around[a].add(b)
        around[b].add(a)
    queue = sorted((len(others), node) for node, others in enumerate(around))
    columns: dict[int, list[int]] = {}
    while queue:
        degree, node = heapq.heappop(queue)
        if node in columns or degree != len(around[node]):
            continue
        columns[node] = sorted(around[node])
        for other in columns[node]:
            around[other] |= around[node]
            around[other] -= {node, other}
            heapq.heappush(queue, (len(around[other]), other))
    return columns


@kernel
def _factorise(
    order: Offsets, first: Offsets, neighbour: Offsets, joined: Offsets, w: Floats, g: Floats
) -> None:
    pair = 0
    for place in range(len(order)):
        k, last = order[place], first[place + 1]
        d = g[k]
        for a in range(first[place], last):
            d += w[a]
        for a in range(first[place], last):
            share = w[a] / d
            g[neighbour[a]] += share * g[k]
            for b in range(a + 1, last):
                w[joined[pair]] += share * w[b]
                pair += 1
            w[a] = share
        g[k] = d


@kernel
def _substitute(
    order: Offsets, first: Offsets, neighbour: Offsets, shares: Floats, pivots: Floats, x: Floats
) -> None:
    width = x.shape[1] // WIDTH
    for place in range(len(order)):
        k = order[place] * width
        for a in range(first[place], first[place + 1]):
            i, share = neighbour[a] * width, shares[a]
            for c in range(width):
                put(x, i + c, get(x, i + c) + share * get(x, k + c))
    for place in range(len(order) - 1, -1, -1):
        k, inverse = order[place] * width, 1.0 / pivots[order[place]]
        for c in range(width):
            solved = get(x, k + c) * inverse
            for a in range(first[place], first[place + 1]):
                solved += shares[a] * get(x, neighbour[a] * width + c)
            put(x, k + c, solved)
