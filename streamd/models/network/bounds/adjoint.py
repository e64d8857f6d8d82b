"""Bounds on one flow or head at a time, by the adjoint of the network's equations.

With w the withdrawal of each node and l the loss of each pipe, any multipliers give

    c.x = c.x + sum of lambda (w - inflow) + sum of mu (l - h_start + h_end)
        = sum over pipes of (a q + mu l) + sum over nodes of (lambda w + r h)

where a = c + lambda_start - lambda_end, and r = c + the inflow of mu. Each pipe's term is bounded
over a polygon around its band of (q, l), and each node's over its boxes. This is the dual of the
engine's linear program, and no choice of multipliers can make a bound wrong.

Good ones come by policy iteration. With a conductance g = dq/dl for each pipe, and a large G for
each anchor, which is a node that is held at a bound of its head:

    (Laplacian(g) + G) lambda = -c_h - g c_q (e_start - e_end),        mu = -g a

The signs of mu and lambda say which edge of its band each pipe takes in the worst case, and which
end of its box each withdrawal. One Newton step of that network, with the same factors, gives new
conductances and anchors. Each lane goes from one target to its neighbour, and starts from there.

A flow's bound less its own pipe's term is a line in (q, l), that of the rest of the network as seen
from the pipe. The greatest flow has the least resistance, so the line keeps the loss out of the
band's corner. That shortens the polygon's longest side, which is where it is loosest.

Leaks whose total is bounded count once, at the node with the greatest lambda.
"""

from typing import Any, NamedTuple

from streamd.core.intervals import EPSILON
from streamd.core.plain import Floats, Indices
from streamd.estimators.bounds.lp.cholesky import Pattern, factorise, substitute
from streamd.estimators.kernels.compiling import helper, kernel
from streamd.estimators.kernels.lanes import WIDTH, Offsets, above, get, put, spread, table

NEVER, MAYBE, ALWAYS = 0, 1, 2
"""Whether a node is an anchor. The withdrawal of one that always is does not count."""
HELD, LOOSE = 1e4, 1e-10
"""G for an anchor and for any other node, against the conductance of the node's pipes."""
_CORNERS = 12


class Graph(NamedTuple):
    """Nodes are numbered in their order of elimination."""

    start: Offsets
    end: Offsets
    corners: Floats
    """(pipes, 2, 13): flows and losses, at which a q + mu l is as great as anywhere in the band
    if a and mu have unlike signs. The last of each is a size."""
    edges: Floats
    """(pipes, 2, 4): x, y, m, k of the band's upper edge, and of the lower one mirrored. The edge
    is roughly l = y + m (q - x) - k max(x - q, 0)^2."""
    nodes: Floats
    """(nodes, 5): the box of the withdrawal, that of the head, and NEVER, MAYBE or ALWAYS."""
    leaking: Offsets
    """The nodes that may withdraw more."""
    leak: Floats
    """(2,): the box of what they do together, which is not negative."""


class Lanes(NamedTuple):
    """Tables by pipe, by node, by both, and for the factor."""

    flow: Floats
    side: Floats
    conductance: Floats
    held: Floats
    """It is above zero at the anchors."""
    ground: Floats
    price: Floats
    """lambda."""
    head: Floats
    residual: Floats
    cost: Floats
    factor: Floats

    @classmethod
    def sized(cls, pipes: int, nodes: int, entries: int) -> "Lanes":
        return cls(*map(table, [pipes] * 3 + [nodes] * 5 + [pipes + nodes, entries]))


@kernel
def maximise(
    graph: Graph,
    pattern: Pattern,
    at: Lanes,
    targets: Indices,
    signs: Floats,
    iterations: Indices,
    found: Floats,
) -> None:
    """Bound sign * target above. The arrays have a row for each batch and a column for each lane.

    Targets count the pipes and then the nodes. `at` comes in with first flows, sides and anchors.
    `found` has three rows for each batch: the least bound, and a and mu of a flow's own pipe in it.
    """
    for batch in range(len(targets)):
        for lane in range(WIDTH):
            at.cost[targets[batch, lane], lane] = signs[batch, lane]
        for iteration in range(iterations[batch] + 1):
            if iteration:
                _worst_case(graph, pattern, at)
            if iteration or not batch:
                _linearise(graph, pattern, at)
            solve_adjoint(graph, pattern, at)
            if iteration:
                certify(graph, at, targets, batch, found)
        for lane in range(WIDTH):
            at.cost[targets[batch, lane], lane] = 0.0


@helper
def edge(edges: Floats, e: int, side: Any, flow: Any) -> tuple[Any, Any]:
    """Return the loss and its slope on the upper edge, where side is 1, or else on the lower."""
    before = above(side, 0.0, edges[e, 0, 0], edges[e, 1, 0]) - side * flow
    slope = above(side, 0.0, edges[e, 0, 2], edges[e, 1, 2])
    bend = above(side, 0.0, edges[e, 0, 3], edges[e, 1, 3]) * above(before, 0.0, before, 0.0)
    loss = above(side, 0.0, edges[e, 0, 1], edges[e, 1, 1]) - (slope + bend) * before
    return side * loss, slope + 2.0 * bend


@helper
def fill_laplacian(
    start: Offsets, end: Offsets, pattern: Pattern, conductance: Floats, factor: Floats
) -> None:
    """Set `factor` to the pipes' Laplacian, with no node tied to the ground."""
    diagonal = pattern.column_start
    for p in range(len(factor)):
        put(factor, p, spread(0.0))
    for e in range(len(start)):
        i, j, p = diagonal[start[e]], diagonal[end[e]], pattern.slot[3 * e + 1]
        g = get(conductance, e)
        put(factor, i, get(factor, i) + g)
        put(factor, j, get(factor, j) + g)
        put(factor, p, get(factor, p) - g)


@helper
def solve_heads(
    start: Offsets,
    end: Offsets,
    pattern: Pattern,
    factor: Floats,
    conductance: Floats,
    head: Floats,
    flow: Floats,
) -> None:
    """Turn the injections in `head` into heads, and add g dh to each flow."""
    substitute(pattern, factor, head)
    for e in range(len(start)):
        drop = get(head, start[e]) - get(head, end[e])
        put(flow, e, get(flow, e) + get(conductance, e) * drop)


@helper
def _linearise(graph: Graph, pattern: Pattern, at: Lanes) -> None:
    """Factorise the Laplacian for the slopes at the present flows."""
    start, end, edges = graph.start, graph.end, graph.edges
    flow, side, conductance, held, ground, _, _, residual, _, factor = at
    diagonal = pattern.column_start
    for e in range(len(start)):
        g = 1.0 / edge(edges, e, get(side, e), get(flow, e))[1]
        put(conductance, e, g)
    fill_laplacian(start, end, pattern, conductance, factor)
    for k in range(len(held)):
        own = get(factor, diagonal[k])
        put(ground, k, own * above(get(held, k), 0.0, HELD, LOOSE))
        put(factor, diagonal[k], own + get(ground, k))
    factorise(pattern, factor, residual)


@helper
def solve_adjoint(graph: Graph, pattern: Pattern, at: Lanes) -> None:
    start, end, price, cost, conductance = graph.start, graph.end, at.price, at.cost, at.conductance
    for k in range(len(price)):
        put(price, k, 0.0 - get(cost, len(start) + k))
    for e in range(len(start)):
        i, j, push = start[e], end[e], get(conductance, e) * get(cost, e)
        put(price, i, get(price, i) - push)
        put(price, j, get(price, j) + push)
    substitute(pattern, at.factor, price)


@helper
def _worst_case(graph: Graph, pattern: Pattern, at: Lanes) -> None:
    """Take a Newton step, q' = q + g (dh - l(q)), in the network that the signs pick."""
    start, end, _, edges, nodes, leaking, _ = graph
    flow, side, conductance, held, ground, price, head, _, cost, factor = at
    for k in range(len(nodes)):
        drawn = above(get(price, k), 0.0, nodes[k, 1], nodes[k, 0])
        put(head, k, get(ground, k) * above(get(price, k), 0.0, nodes[k, 2], nodes[k, 3]) - drawn)
    top, left = _worst_leak(graph, price)
    for k in leaking:
        drawn = above(top, get(price, k), 0.0, left)
        put(head, k, get(head, k) - drawn)
        left -= drawn
    for e in range(len(start)):
        i, j = start[e], end[e]
        put(side, e, above(get(price, j) - get(price, i), get(cost, e), 1.0, -1.0))
        offset = get(flow, e) - get(conductance, e) * edge(edges, e, get(side, e), get(flow, e))[0]
        put(flow, e, offset)
        put(head, i, get(head, i) - offset)
        put(head, j, get(head, j) + offset)
    solve_heads(start, end, pattern, factor, conductance, head, flow)
    for k in range(len(nodes)):
        if nodes[k, 4] == MAYBE:
            h = get(head, k)
            put(held, k, above(get(price, k), 0.0, nodes[k, 2] - h, h - nodes[k, 3]))


@helper
def _worst_leak(graph: Graph, price: Floats) -> tuple[Any, Any]:
    """Return the greatest lambda among the nodes that may leak, and the outflow that goes there."""
    top = spread(-1e300)
    for k in graph.leaking:
        top = above(top, get(price, k), top, get(price, k))
    return top, above(top, 0.0, graph.leak[1], graph.leak[0])


@helper
def certify(graph: Graph, at: Lanes, targets: Indices, batch: int, found: Floats) -> None:
    """Sum the bound, with lambda = 0 at the anchors. `size` bounds every term that is rounded.

    A lane whose arithmetic fails gives NaN or infinity, which improves nothing.
    """
    start, end, corners, _, nodes, _, _ = graph
    _, _, conductance, held, _, solved, price, residual, cost, _ = at
    for k in range(len(nodes)):
        put(price, k, above(get(held, k), 0.0, 0.0, get(solved, k)))
        put(residual, k, get(cost, len(start) + k))
    top, outflow = _worst_leak(graph, price)
    most = top * outflow
    size = magnitude(most)
    for e in range(len(start)):
        i, j = start[e], end[e]
        a = get(cost, e) + (get(price, i) - get(price, j))
        mu = 0.0 - a * get(conductance, e)
        term = a * corners[e, 0, 0] + mu * corners[e, 1, 0]
        for corner in range(1, _CORNERS):
            other = a * corners[e, 0, corner] + mu * corners[e, 1, corner]
            term = above(other, term, other, term)
        most += term
        size += (magnitude(a) + magnitude(get(cost, e))) * corners[e, 0, _CORNERS]
        size += magnitude(mu) * corners[e, 1, _CORNERS]
        put(residual, i, get(residual, i) - mu)
        put(residual, j, get(residual, j) + mu)
    for k in range(len(nodes)):
        y, r = get(price, k), get(residual, k)
        drawn = y * above(y, 0.0, nodes[k, 1], nodes[k, 0])
        most += drawn + r * above(r, 0.0, nodes[k, 3], nodes[k, 2])
        reach = abs(nodes[k, 2]) + abs(nodes[k, 3])
        size += magnitude(drawn) + magnitude(get(cost, len(start) + k)) * reach
    most += size * (2 * EPSILON * (len(start) + len(nodes) + 8)) + 1e-200
    put(residual, 0, most)
    _keep_least(graph, at, targets, batch, found)


@helper
def _keep_least(graph: Graph, at: Lanes, targets: Indices, batch: int, found: Floats) -> None:
    for lane in range(WIDTH):
        e = targets[batch, lane]
        if at.residual[0, lane] < found[3 * batch, lane]:
            found[3 * batch, lane] = at.residual[0, lane]
            if e < len(graph.start):
                a = at.cost[e, lane] + (at.head[graph.start[e], lane] - at.head[graph.end[e], lane])
                found[3 * batch + 1, lane] = a
                found[3 * batch + 2, lane] = 0.0 - a * at.conductance[e, lane]


@helper
def magnitude(value: Any) -> Any:
    return above(value, 0.0, value, 0.0 - value)
