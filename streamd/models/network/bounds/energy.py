"""Bounds on heads from the network's energy, which hold however wide the flows' boxes are.

Take any reference heads H, and flows p that bring each node at least its greatest withdrawal. At
the anchors, H is the head's known lower bound, and p may supply anything. Let u = max(H - h, 0),
which is zero there. The balances times u give  sum (p - q) du >= 0  over the pipes, and du lies
between 0 and loss - dH. So for a path from node j to node i, and any flow y > 0 along it,

    y (u_i - u_j)  <=  sum over pipes of C(p + y on the path)
    C(x) = max (x - q)(loss - dH), or 0

with the maximum over each pipe's own band of (q, loss). Any reference gives a true bound. The
hydraulic solution for the greatest withdrawals makes every C(p) small, so the bound is near that
solution. Upper bounds are the mirror image. This is Stampacchia's truncation argument for the
maximum principle, with Tellegen's theorem in place of integration by parts.

A PSV passes no water while the head before it is below its setting. So if H is no higher than that,
its flow does not count wherever u > 0, whatever its mode. A PRV is the mirror image.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from streamd.core.plain import Floats, Mask
from streamd.estimators.bounds.problem import Span
from streamd.models.network.bounds.pipes import MARGIN, SOURCE, PipeNetwork, Pipes

_UNDECIDED = 1.0
"""Metres. A head that is known to within this of a regulator's setting needs no such care."""
_ITERATIONS = 12
_SLICES = np.linspace(0, 1, 9)[:, None]
_PROBES, _ALWAYS = 3.0 ** np.arange(-2, 8), 3
"""The flows y that are tried, in multiples of a first guess. After so many, only while that gains:
trunk mains need a far greater one than other pipes."""


@dataclass(frozen=True)
class Regulator:
    """A valve whose flow is zero unless the head at a node lies within `heads`."""

    node: int
    flow: int
    heads: Span


@dataclass(frozen=True)
class EnergyBound:
    """Narrows the heads in a box."""

    network: PipeNetwork
    comes_first: bool
    regulators: Sequence[Regulator] = ()
    _graphs: dict[bytes, "_Graph"] = field(default_factory=dict)
    """A graph is kept for each set of open pipes that has come up."""

    def narrow(self, box: Floats) -> None:
        network = self.network
        is_open, error = network.open_pipes(box)
        if not is_open.any():
            return
        if (key := is_open.tobytes()) not in self._graphs:
            self._graphs[key] = _Graph(network.pipes, is_open, len(network.head))
        graph = self._graphs[key]
        heads, flows = box[:, network.head], box[:, network.pipes.flow]
        lower = graph.lowest(heads[0], *self._loads(box, is_open, 0), flows, error)
        upper = -graph.lowest(-heads[1], *self._loads(box, is_open, 1), -flows[::-1], error)
        box[:, network.head] = np.fmax(heads[0], lower), np.fmin(heads[1], upper)

    def _loads(self, box: Floats, is_open: Mask, side: int) -> tuple[Floats, Floats]:
        """Return the greatest withdrawals, and the heads below which they hold. Side 1 mirrors."""
        head, sign = self.network.head, 1 - 2 * side
        caps, withdrawal = np.full(len(head), np.inf), self.network.withdrawal(box, is_open)
        shut: dict[int, Floats] = {}
        for each in self.regulators:
            node = each.node
            if sign * (each.heads[side] - box[side, head[node]]) > _UNDECIDED:
                caps[node] = min(caps[node], sign * each.heads[side])
                shut.setdefault(node, box.copy())[:, each.flow] = 0.0
                withdrawal[:, node] = self.network.withdrawal(shut[node], is_open)[:, node]
        return sign * withdrawal[1 - side], caps


def _sums(places: ArrayLike, values: Floats, count: int) -> Floats:
    return np.bincount(np.asarray(places), values, count).astype(np.float64, copy=False)


class _Graph:
    """The open pipes. Arrays cover the others too, which carry nothing here."""

    def __init__(self, pipes: Pipes, is_open: Mask, count: int) -> None:
        self._pipes, self._open, self._count = pipes, is_open, count
        start, end = pipes.start[is_open], pipes.end[is_open]
        self._from, self._to = np.r_[start, end], np.r_[end, start]
        joined = sparse.csr_array((np.ones(len(start)), (start, end)), shape=(count, count))
        self._parts, self._part = csgraph.connected_components(joined, directed=False)
        # The graph of the paths has one more node, from which they all start.
        tails, tips = np.r_[self._from, np.full(count, count)], np.r_[self._to, np.arange(count)]
        order = np.argsort(tails, kind="stable")
        self._paths = order, tips[order], np.searchsorted(tails[order], np.arange(count + 2))
        self._lay_out_matrix()

    def lowest(
        self, known: Floats, withdrawal: Floats, caps: Floats, flows: Floats, error: Floats
    ) -> Floats:
        """Return lower bounds on the heads, from those known and the greatest withdrawals."""
        anchors, heads, reference = self._reference(known, withdrawal, caps)
        pipes, part = self._pipes, self._part
        drop = heads[pipes.start] - heads[pipes.end]
        first = np.minimum(pipes.first_flow(drop, flows[0], error), flows[1])
        last = -np.minimum(pipes.first_flow(-drop, -flows[1], error), -flows[0])

        def cost(x: Floats) -> Floats:
            below = self._area(x, drop, first, flows[1], error)
            above = self._area(-x, -drop, -last, -flows[0], error)
            return np.where(self._open, np.maximum(below, above), 0.0)

        resting = cost(reference)
        # Whatever the reference flows fail to deliver counts at the greatest u that is possible.
        shortfall = withdrawal - self._inflow(reference) + 1e-13 * np.abs(reference).max()
        most = np.maximum(heads - known, 0.0)
        missed = np.where(anchors, 0.0, np.maximum(shortfall, 0) * most)
        energy = _sums(part[pipes.start], resting, self._parts)
        energy += _sums(part, missed, self._parts)
        guess = self._first_guess(energy, reference)
        depth = np.full(self._count, np.inf)
        for turn, probe in enumerate(_PROBES[:, None] * guess, 1):
            y = probe[part[pipes.start]]
            extra = np.array([cost(reference + y), cost(reference - y)]) - resting
            # u_j counts only for the part of y that node j does not have to spare.
            starts = most * np.clip(probe[part] + shortfall, 0.0, probe[part])
            path = self._shortest(extra[:, self._open].ravel(), starts)
            before, depth = depth, np.fmin(depth, (energy[part] + path) / probe[part])
            if turn >= _ALWAYS and not (depth < 0.8 * np.minimum(before, 3 * most)).any():
                break
        return np.asarray(heads - depth * (1 + 1e-6) - MARGIN * (1 + np.abs(heads)))

    def _area(self, x: Floats, drop: Floats, first: Floats, top: Floats, error: Floats) -> Floats:
        """Bound (x - q)(loss - drop) for q from `first` to x, in slices, as the loss rises."""
        edges = first + _SLICES * np.maximum(np.minimum(x, top) - first, 0.0)
        excess = self._pipes.most(edges[1:], error) - drop
        return np.asarray((np.maximum(x - edges[:-1], 0.0) * np.maximum(excess, 0.0)).max(axis=0))

    def _first_guess(self, energy: Floats, reference: Floats) -> Floats:
        """Return each part's flow at which a few typical pipes take as much energy as all have."""
        part, pipes = self._part[self._pipes.start], self._pipes
        pipe_count = np.maximum(np.bincount(part, self._open, self._parts), 1)
        guess = np.ones(self._parts)
        for _ in range(3):
            y, size = guess[part], np.abs(reference)
            power = np.log(y * (pipes.typical(size + y) - pipes.typical(size)) + 1e-300)
            usual = np.exp(np.bincount(part, power * self._open, self._parts) / pipe_count)
            guess = np.clip(guess * (energy / usual) ** 0.4, 1e-4, SOURCE)
        return np.asarray(np.nan_to_num(guess, nan=1.0))

    def _shortest(self, lengths: Floats, starts: Floats) -> Floats:
        """Return the shortest way to each node. One from node j begins at the length starts[j]."""
        order, columns, rows = self._paths
        lengths = np.nan_to_num(np.maximum(np.r_[lengths, starts], 1e-300), nan=1e300)[order]
        graph = sparse.csr_array((lengths, columns, rows), shape=(self._count + 1,) * 2)
        return np.asarray(csgraph.dijkstra(graph, indices=[self._count])[0, :-1])

    def _inflow(self, flow: Floats) -> Floats:
        pipes, count = self._pipes, self._count
        return _sums(pipes.end, flow, count) - _sums(pipes.start, flow, count)

    def _reference(
        self, known: Floats, withdrawal: Floats, caps: Floats
    ) -> tuple[Mask, Floats, Floats]:
        """Return anchors, heads and flows, by Newton's method with an active set of anchors.

        A node is an anchor if its known bound holds the heads around it up. It is capped if it
        would rise above its cap, which is higher than that bound.
        """
        pipes, count = self._pipes, self._count
        is_source = ~(np.abs(withdrawal) < SOURCE)
        withdrawal = np.where(is_source, 0.0, withdrawal)
        order = np.lexsort((known, self._part))
        summits = order[np.r_[np.diff(self._part[order]) > 0, True]]
        higher, lower = (
            np.bincount(self._from, sign * (known[self._to] - known[self._from]) > 0, count)
            for sign in (1, -1)
        )
        capped = np.isfinite(caps) & ~is_source
        anchors = (higher == 0) & (lower > 0) & ~capped
        flow, heads, floor = np.zeros(len(pipes.start)), known, 1.0
        for iteration in range(_ITERATIONS):
            anchors |= is_source
            anchors[summits[np.bincount(self._part, anchors | capped, self._parts) == 0]] = True
            # q' = q + (dH - loss(q)) / slope
            size = np.maximum(np.abs(flow), floor)
            conductance = self._open * size / np.maximum(1.85 * pipes.typical(size), 1e-7 * size)
            offset = flow - conductance * pipes.typical(flow)
            fixed, given = anchors | capped, np.where(capped, caps, known)
            heads = self._solve(conductance, self._inflow(offset) - withdrawal, fixed, given)
            before, flow = flow, offset + conductance * (heads[pipes.start] - heads[pipes.end])
            floor = max(floor / 3, 0.01)
            is_short = self._inflow(flow) <= withdrawal
            holding = np.where(anchors, is_short, heads < known) | is_source
            capping = np.where(capped, ~is_short, heads > caps)
            holding[summits[np.bincount(self._part, holding | capping, self._parts) == 0]] = True
            is_settled = np.abs(flow - before).sum() <= 0.05 * np.abs(flow).sum()
            is_settled &= (holding == anchors).all() and (capping == capped).all()
            if iteration == _ITERATIONS - 1 or is_settled:
                break
            anchors, capped = holding, capping
        return anchors, np.minimum(heads, caps), flow

    def _solve(self, conductance: Floats, injection: Floats, fixed: Mask, known: Floats) -> Floats:
        """Solve the weighted Laplacian for the heads, which are as known at the fixed nodes."""
        weight = np.tile(conductance[self._open], 2) * ~fixed[self._from]
        diagonal = np.where(fixed, 1.0, np.bincount(self._from, weight, self._count))
        matrix, heads = self._matrix, np.where(fixed, known, injection)
        matrix.data = _sums(self._entry, np.r_[-weight, diagonal], 0)
        try:
            factors = splu(matrix, "NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1)
        except RuntimeError:  # Singular to working precision. Any heads will do.
            return known
        heads[self._order] = factors.solve(heads[self._order])
        return np.where(fixed | ~np.isfinite(heads), known, heads)

    def _lay_out_matrix(self) -> None:
        """Find the Laplacian's pattern once, in an order that keeps its factors sparse."""
        count = self._count
        rows, columns = np.r_[self._from, :count], np.r_[self._to, :count]
        values = np.where(rows == columns, float(len(rows)), -1.0)
        matrix = sparse.csc_array((values, (rows, columns)), shape=(count, count))
        rank = splu(matrix, "MMD_AT_PLUS_A", options={"SymmetricMode": True}).perm_c.astype(int)
        keys, self._entry = np.unique(rank[columns] * count + rank[rows], return_inverse=True)
        starts = np.searchsorted(keys, np.arange(count + 1) * count)
        pattern = np.ones(len(keys)), (keys % count).astype(np.int32), starts.astype(np.int32)
        self._matrix, self._order = sparse.csc_array(pattern, shape=matrix.shape), np.argsort(rank)
