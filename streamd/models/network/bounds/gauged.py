"""Adjoint bounds that weigh the gauges as a linear program would.

In `adjoint` a gauge is an anchor or nothing. Here each of a few chosen nodes is tied to the ground
by a moderate conductance G, and gets a source x in the adjoint equations, so that its r is
x - G lambda. Every multiplier y, whether the mu of a pipe or the lambda or r of a node, is then
linear in x. With each band taken as a strip at the worst case's flow, the bound is

    F(x) = sum over the multipliers of (centre y + radius |y|)

That is a regression in the 1-norm, with one unknown for each chosen node. Iteratively reweighted
least squares solves it, with the weights w = radius^2 / (radius |y| + k) for a small k. Its worst
case has each error at centre + w y, which fits the gauges and gives the next flows. The bound that
counts is that of `adjoint.certify`, so none of this can make it wrong.
"""

from typing import Any, NamedTuple

import numpy as np

from streamd.core.plain import Floats, Indices
from streamd.estimators.bounds.lp.cholesky import Pattern, factorise
from streamd.estimators.kernels.compiling import helper, kernel
from streamd.estimators.kernels.lanes import WIDTH, above, get, put, spread, table
from streamd.models.network.bounds.adjoint import (
    HELD,
    LOOSE,
    MAYBE,
    NEVER,
    Graph,
    Lanes,
    certify,
    edge,
    fill_laplacian,
    magnitude,
    solve_adjoint,
    solve_heads,
)

_TIED = 0.3
"""G, against the conductance of the node's pipes."""
_SMOOTHING, _GAUGE_SMOOTHING = 0.015, 0.002
"""k: against the mean term of a pipe, and for a chosen node's r against the sum of those."""
_DECIDED = 1.5
"""A pipe has the slope of an edge once so many times its error reaches that edge."""


class Regression(NamedTuple):
    place: Indices
    """Each node has its place among the chosen ones, or -1."""
    source: Floats
    """x."""
    basis: Floats
    """d lambda / d x, node by node."""
    centre: Floats
    """This and `radius` have a row for each pipe."""
    radius: Floats
    weight: Floats
    """w of every mu, then of every lambda, then of every r."""
    normal: Floats
    """Each row of the normal equations: its right-hand side, then its part of the triangle."""
    row: Floats

    @classmethod
    def sized(cls, pipes: int, nodes: int, chosen: Indices) -> "Regression":
        count, place = len(chosen), np.full(nodes, -1)
        place[chosen] = np.arange(count)
        rows = count, nodes * count, pipes, pipes, pipes + 2 * nodes, count * (count + 1), count
        return cls(place, *map(table, rows))


@kernel
def maximise(
    graph: Graph,
    pattern: Pattern,
    at: Lanes,
    fit: Regression,
    targets: Indices,
    signs: Floats,
    iterations: Indices,
    found: Floats,
) -> None:
    """Do as `adjoint.maximise` does, for flows alone or for heads alone.

    A head's x is much like its neighbour's. A flow's is less so, and takes one more step.
    """
    is_flow = targets[0, 0] < len(graph.start)
    for batch in range(len(targets)):
        for lane in range(WIDTH):
            at.cost[targets[batch, lane], lane] = signs[batch, lane]
        for c in range(len(fit.source)):
            put(fit.source, c, get(fit.source, c) * (0.5 if is_flow else 1.0))
        for iteration in range(iterations[batch] + 1):
            if iteration:
                _worst_case(graph, pattern, at, fit)
            if iteration or not batch:
                _linearise(graph, pattern, at, fit)
                _solve_basis(pattern, at.factor, fit)
            solve_adjoint(graph, pattern, at)
            _add_basis(at.price, fit.basis, fit.source)
            for _ in range(2 if is_flow and not iteration else 1):
                _normal_equations(graph, at, fit)
                _take_step(at.price, fit)
            if iteration:
                certify(graph, at, targets, batch, found)
        for lane in range(WIDTH):
            at.cost[targets[batch, lane], lane] = 0.0


@helper
def _linearise(graph: Graph, pattern: Pattern, at: Lanes, fit: Regression) -> None:
    """Take each pipe's strip at its flow, with a slope between its edges', and factorise."""
    start, end, edges = graph.start, graph.end, graph.edges
    flow, side, conductance, held, ground, _, _, residual, _, factor = at
    diagonal = pattern.column_start
    for e in range(len(start)):
        high, rise = edge(edges, e, spread(1.0), get(flow, e))
        low, fall = edge(edges, e, spread(-1.0), get(flow, e))
        slope = fall + (0.5 + 0.5 * get(side, e)) * (rise - fall)
        g = 1.0 / slope
        put(fit.centre, e, 0.5 * (high + low) - slope * get(flow, e))
        put(fit.radius, e, 0.5 * magnitude(high - low))
        put(conductance, e, g)
    fill_laplacian(start, end, pattern, conductance, factor)
    for k in range(len(held)):
        own = get(factor, diagonal[k])
        put(ground, k, own * above(get(held, k), 0.0, HELD, LOOSE if fit.place[k] < 0 else _TIED))
        put(factor, diagonal[k], own + get(ground, k))
    factorise(pattern, factor, residual)


@helper
def _solve_basis(pattern: Pattern, factor: Floats, fit: Regression) -> None:
    """Substitute for a unit source at each chosen node, all at once."""
    diagonal, row, basis, count = pattern.column_start, pattern.row, fit.basis, len(fit.source)
    for j in range(len(fit.place)):
        for c in range(count):
            put(basis, j * count + c, spread(1.0 if c == fit.place[j] else 0.0))
    for j in range(len(fit.place)):
        for p in range(diagonal[j] + 1, diagonal[j + 1]):
            multiple = get(factor, p) * get(factor, diagonal[j])
            _subtract(basis, row[p] * count, j * count, count, multiple)
    for j in range(len(fit.place) - 1, -1, -1):
        for p in range(diagonal[j] + 1, diagonal[j + 1]):
            _subtract(basis, j * count, row[p] * count, count, get(factor, p))
        for c in range(j * count, (j + 1) * count):
            put(basis, c, get(basis, c) * get(factor, diagonal[j]))


@helper
def _subtract(rows: Floats, first: int, other: int, count: int, multiple: Any) -> None:
    for c in range(count):
        put(rows, first + c, get(rows, first + c) - multiple * get(rows, other + c))


@helper
def _add_basis(price: Floats, basis: Floats, step: Floats) -> None:
    for k in range(len(price)):
        y = get(price, k)
        for c in range(len(step)):
            y += get(basis, k * len(step) + c) * get(step, c)
        put(price, k, y)


@helper
def _normal_equations(graph: Graph, at: Lanes, fit: Regression) -> None:
    """Sum w Y Y' and -(centre + w y) Y over the multipliers, where Y = dy / dx."""
    start, end, nodes, price, cost = graph.start, graph.end, graph.nodes, at.price, at.cost
    place, source, basis, centre, radius, weight, normal, row = fit
    count, pipes, total = len(row), len(start), spread(1e-100)
    for e in range(pipes):
        mu = (get(price, end[e]) - get(price, start[e]) - get(cost, e)) * get(at.conductance, e)
        put(weight, e, mu)
        total += magnitude(mu) * get(radius, e)
    for p in range(len(normal)):
        put(normal, p, spread(0.0))
    for term in range(pipes + 2 * len(nodes)):
        least = total * (_SMOOTHING / pipes)
        if term < pipes:
            i, j, g = start[term] * count, end[term] * count, get(at.conductance, term)
            for c in range(count):
                put(row, c, g * (get(basis, j + c) - get(basis, i + c)))
            y, middle, half = get(weight, term), get(centre, term), get(radius, term)
        else:
            is_head = term >= pipes + len(nodes)
            k = term - pipes - is_head * len(nodes)
            if is_head and nodes[k, 4] == NEVER and place[k] < 0:
                continue
            scale = 0.0 - get(at.ground, k) if is_head else spread(1.0)
            for c in range(count):
                put(row, c, scale * get(basis, k * count + c))
            y = scale * get(price, k)
            if is_head and place[k] >= 0:
                put(row, place[k], get(row, place[k]) + 1.0)
                y, least = y + get(source, place[k]), total * _GAUGE_SMOOTHING
            half = spread(0.5 * (nodes[k, 2 * is_head + 1] - nodes[k, 2 * is_head]))
            middle = half + nodes[k, 2 * is_head]
        w = half * half / (half * magnitude(y) + least)
        put(weight, term, w)
        for c in range(count):
            p, weighted = c * (count + 1), w * get(row, c)
            put(normal, p, get(normal, p) - (middle + w * y) * get(row, c))
            for d in range(c + 1):
                put(normal, p + 1 + d, get(normal, p + 1 + d) + weighted * get(row, d))


@helper
def _take_step(price: Floats, fit: Regression) -> None:
    """Solve the normal equations by elimination from the last unknown, and move x and lambda."""
    normal, step, width = fit.normal, fit.row, len(fit.row) + 1
    for c in range(len(step) - 1, -1, -1):
        pivot = get(normal, c * width + 1 + c)
        pivot = above(pivot, 1e-100, 1.0 / pivot, 0.0)
        put(normal, c * width + 1 + c, pivot)
        for d in range(c):
            _subtract(normal, d * width, c * width, d + 2, get(normal, c * width + 1 + d) * pivot)
    for c in range(len(step)):
        rest = get(normal, c * width)
        for d in range(c):
            rest -= get(normal, c * width + 1 + d) * get(step, d)
        put(step, c, rest * get(normal, c * width + 1 + c))
        put(fit.source, c, get(fit.source, c) + get(step, c))
    _add_basis(price, fit.basis, step)


@helper
def _worst_case(graph: Graph, pattern: Pattern, at: Lanes, fit: Regression) -> None:
    """Solve the strips for the flows, with each error at centre + w y."""
    start, end, nodes, weight = graph.start, graph.end, graph.nodes, fit.weight
    flow, side, conductance, held, ground, price, head, given, cost, factor = at
    for k in range(len(nodes)):
        r = 0.0 - get(ground, k) * get(price, k)
        if fit.place[k] >= 0:
            r += get(fit.source, fit.place[k])
        level = 0.5 * (nodes[k, 2] + nodes[k, 3]) + get(weight, len(start) + len(nodes) + k) * r
        drawn = 0.5 * (nodes[k, 0] + nodes[k, 1]) + get(weight, len(start) + k) * get(price, k)
        put(given, k, level)
        put(head, k, get(ground, k) * level - drawn)
    for e in range(len(start)):
        i, j, g = start[e], end[e], get(conductance, e)
        error = get(weight, e) * g * (get(price, j) - get(price, i) - get(cost, e))
        share = error / (get(fit.radius, e) + 1e-100) * _DECIDED
        put(side, e, above(share, 1.0, 1.0, above(share, -1.0, share, -1.0)))
        offset = 0.0 - g * (get(fit.centre, e) + error)
        put(flow, e, offset)
        put(head, i, get(head, i) - offset)
        put(head, j, get(head, j) + offset)
    solve_heads(start, end, pattern, factor, conductance, head, flow)
    for k in range(len(nodes)):
        if nodes[k, 4] == MAYBE:
            lower = above(get(held, k), 0.0, get(given, k), nodes[k, 2])
            upper = above(get(held, k), 0.0, get(given, k), nodes[k, 3])
            put(held, k, above(get(price, k), 0.0, lower - get(head, k), get(head, k) - upper))
