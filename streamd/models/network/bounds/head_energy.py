"""The energy bound on one head at a time, with the best reference for that head.

Take any reference heads H and flows p, whose inflow to each node is P, and let u = max(H - h, 0).
It lies between 0 and s = max(H - L, 0), where L is the head's known lower bound. The balances
times u give  sum of u (P - w) = sum of (p - q) du,  and along each pipe du lies between 0 and
loss - dH. So if node k has y = P - w > 0 to spare at its greatest withdrawal w,

    y (H_k - h_k)  <=  sum over pipes of C  +  sum over the other nodes of s max(w - P, 0)
    C = max (p - q)(loss - dH), or 0

with the maximum over each pipe's own band of (q, loss). `dissipation` takes a part of C off.

Any reference gives a true bound. For a fixed y the best one minimises a convex function, as
C + p dH is the Fitzpatrick function of the band. C is the greater of two local maxima, one on the
roughest curve and one on the smoothest. With a share m for the first, their mean flow must fit the
withdrawals, and their mean loss must be the drop of some heads N. Each iteration moves m toward
the greater, as in the method of multipliers, and takes a Newton step for H and one for p. The
Hessian of each is a Laplacian. H and N are held wherever they would fall below L. The best y is
that at which N_k equals the bound. Each lane goes from one node to its neighbour.
"""

import math
from typing import Any, NamedTuple

from streamd.core.plain import Floats, Indices
from streamd.estimators.bounds.lp.cholesky import Pattern
from streamd.estimators.kernels.compiling import helper, kernel
from streamd.estimators.kernels.lanes import (
    WIDTH,
    above,
    get,
    greater,
    lesser,
    put,
    root,
    spread,
    table,
)
from streamd.models.network.bounds.adjoint import ALWAYS, magnitude, solve_heads
from streamd.models.network.bounds.dissipation import Credit, credited
from streamd.models.network.bounds.pipes import MARGIN
from streamd.models.network.bounds.zone import HIGHEST, Zone, area, carry, hold

EXPONENT = 1.875
"""That of the losses in the search, as it takes only three square roots."""
_DAMPING, _SHARE_STEP, _PROBE_STEP = 0.7, 0.7, 0.5
_LEAST_LEFT = 0.3
_PLAIN = 10
"""A cold start begins with so many steps toward a hydraulic solution."""


class Loads(NamedTuple):
    withdrawal: Floats
    """The greatest of each node, with the credit's a W."""
    laws: Floats
    """(pipes, 4), for the search alone: k of the smoothest, a usual and the roughest curve, each
    loss = k q^EXPONENT, and a flow whose loss is negligible."""
    credit: Credit
    extra: Floats
    """a W."""


class Lanes(NamedTuple):
    """Tables by pipe, by node, for the factor, and of one row."""

    flow: Floats
    share: Floats
    mean_flow: Floats
    conductance: Floats
    head: Floats
    held: Floats
    potential: Floats
    """N."""
    supplied: Floats
    """It is above zero where N is held."""
    asked: Floats
    """It is 1 at the target."""
    inflow: Floats
    work: Floats
    factor: Floats
    probe: Floats
    """y."""

    @classmethod
    def sized(cls, pipes: int, nodes: int, entries: int) -> "Lanes":
        return cls(*map(table, [pipes] * 4 + [nodes] * 7 + [entries, 1]))


@kernel
def lowest(
    zone: Zone,
    pattern: Pattern,
    loads: Loads,
    at: Lanes,
    targets: Indices,
    iterations: Indices,
    found: Floats,
) -> None:
    """Bound heads below. The arrays have a row for each batch and a column for each lane.

    No target is a source. `at` comes in with a first y, and with some nodes supplied.
    """
    for turn in range(_PLAIN):
        _plain_step(zone, loads, at, 2.0 ** (_PLAIN - 4 - turn))
        _step_flows(zone, pattern, loads, at)
    for k in range(len(at.head)):
        put(at.head, k, get(at.potential, k))
        put(at.held, k, get(at.supplied, k))
    first = get(at.probe, 0)
    for batch in range(len(targets)):
        put(at.probe, 0, root(first * get(at.probe, 0)))
        for lane in range(WIDTH):
            at.asked[targets[batch, lane], lane], at.supplied[targets[batch, lane], lane] = 1.0, 0.0
        for iteration in range(iterations[batch]):
            energy = _mean_points(zone, loads, at)
            if iteration:
                _step_probe(zone, loads, at, energy)
            _step_heads(zone, pattern, loads, at)
            _step_flows(zone, pattern, loads, at)
        for lane in range(WIDTH):
            found[batch, lane] = certify(zone, loads, at, lane, targets[batch, lane])
            at.asked[targets[batch, lane], lane] = 0.0


@helper
def _plain_step(zone: Zone, loads: Loads, at: Lanes, floor: float) -> None:
    for e in range(len(zone.start)):
        p = get(at.flow, e)
        size = magnitude(p) + loads.laws[e, 3] * greater(floor, 1.0)
        put(at.conductance, e, root(root(root(size))) / (2.0 * loads.laws[e, 1] * size))
        put(at.flow, e, 0.5 * p)
        put(at.share, e, spread(0.5))


@helper
def _mean_points(zone: Zone, loads: Loads, at: Lanes) -> Any:
    """Find each pipe's mean flow, take g times its mean loss off p, and return the sum of C.

    For loss = k q |q|, with p >= 0, the maxima are at  3 q = p +- sqrt(p^2 + 3 |dH| / k).
    """
    start, end, laws, energy = zone.start, zone.end, loads.laws, spread(1e-100)
    for e in range(len(start)):
        sign = above(get(at.flow, e), 0.0, 1.0, -1.0)
        p, drop = sign * get(at.flow, e), sign * (get(at.head, start[e]) - get(at.head, end[e]))
        size = 0.5 * (p + root(magnitude(drop) * (1.0 / laws[e, 1]))) + laws[e, 3]
        scale = 1.0 / root(root(root(size)))
        smooth, rough, slope = laws[e, 0] * scale, laws[e, 2] * scale, 2 * laws[e, 1] * scale * size
        square = p * p + 3.0 * drop / rough
        q1 = (p + root(above(square, 0.0, square, 0.0))) * (1 / 3)
        square = p * p + 3.0 * magnitude(drop) / smooth
        q2 = (p + above(drop, 0.0, 1.0, -1.0) * root(square)) * (1 / 3)
        l1, l2, g = rough * q1 * q1, smooth * q2 * magnitude(q2), 1.0 / slope
        c1, c2 = (p - q1) * (l1 - drop), (p - q2) * (l2 - drop)
        stiffness = ((q1 - q2) * (q1 - q2) + laws[e, 3] ** 2) * slope + (l1 - l2) * (l1 - l2) * g
        m = get(at.share, e) + _SHARE_STEP * (c1 - c2) / stiffness
        m = above(m, 1.0, 1.0, above(m, 0.0, m, 0.0))
        put(at.share, e, m)
        put(at.conductance, e, _DAMPING * g)
        put(at.mean_flow, e, (sign * _DAMPING**2) * (q2 + m * (q1 - q2)))
        put(at.flow, e, sign * (p - _DAMPING * g * (l2 + m * (l1 - l2))))
        energy += above(c1, c2, c1, c2)
    return energy


@helper
def _step_probe(zone: Zone, loads: Loads, at: Lanes, energy: Any) -> None:
    """The bound is H_k - energy / y, and it rises with y while N_k is above it.

    A target that is held says nothing about the y of the next, so there it stays.
    """
    gap, is_free, y = spread(0.0), spread(0.0), get(at.probe, 0)
    for k in range(len(at.head)):
        gap += get(at.asked, k) * (get(at.potential, k) - get(at.head, k))
        is_free += above(get(at.held, k), 0.0, 0.0, get(at.asked, k))
        short = loads.withdrawal[k] - get(at.inflow, k)
        energy += above(short, 0.0, short, 0.0) * (get(at.head, k) - zone.nodes[k, 0])
    left = energy - loads.credit.saving
    energy = above(left, _LEAST_LEFT * energy, left, _LEAST_LEFT * energy)
    change = is_free * _PROBE_STEP * (1.0 + gap * y / energy)
    put(at.probe, 0, y * (1.0 + above(change, 0.25, 0.25, above(change, -0.2, change, -0.2))))


@helper
def _step_heads(zone: Zone, pattern: Pattern, loads: Loads, at: Lanes) -> None:
    """Change H until the mean flows fit the withdrawals. Both are scaled, to damp the step."""
    nodes, head, held, change, inflow = zone.nodes, at.head, at.held, at.work, at.inflow
    for k in range(len(nodes)):
        put(change, k, nodes[k, 0] - get(head, k))
    hold(zone, pattern, at.conductance, held, change, at.factor, inflow)
    for k in range(len(nodes)):
        put(inflow, k, spread(-(_DAMPING**2) * loads.withdrawal[k]))
        put(change, k, get(change, k) + get(inflow, k))
    carry(zone, at.mean_flow, change)
    solve_heads(zone.start, zone.end, pattern, at.factor, at.conductance, change, at.mean_flow)
    carry(zone, at.mean_flow, inflow)
    for k in range(len(nodes)):
        h = above(get(held, k), 0.0, nodes[k, 0], get(head, k) + get(change, k))
        put(head, k, above(h, nodes[k, 0], h, nodes[k, 0]))
        if nodes[k, 2] != ALWAYS:
            put(held, k, above(get(held, k), 0.0, 0.0 - get(inflow, k), nodes[k, 0] - h))


@helper
def _step_flows(zone: Zone, pattern: Pattern, loads: Loads, at: Lanes) -> None:
    """Add g dN to p, so that it brings the withdrawals and y. `inflow` is left without y."""
    nodes, potential, supplied, inflow = zone.nodes, at.potential, at.supplied, at.inflow
    for k in range(len(nodes)):
        put(potential, k, spread(nodes[k, 0]))
    hold(zone, pattern, at.conductance, supplied, potential, at.factor, inflow)
    for k in range(len(nodes)):
        put(inflow, k, 0.0 - get(at.asked, k) * get(at.probe, 0))
        put(potential, k, get(potential, k) + get(inflow, k) - loads.withdrawal[k])
    carry(zone, at.flow, potential)
    solve_heads(zone.start, zone.end, pattern, at.factor, at.conductance, potential, at.flow)
    carry(zone, at.flow, inflow)
    for k in range(len(nodes)):
        if nodes[k, 2] != ALWAYS:
            short, below = loads.withdrawal[k] - get(inflow, k), nodes[k, 0] - get(potential, k)
            is_supplied = above(get(supplied, k), 0.0, short, below)
            put(supplied, k, above(get(at.asked, k), 0.0, 0.0, is_supplied))


@helper
def certify(zone: Zone, loads: Loads, at: Lanes, lane: int, target: int) -> float:
    """Return the bound that one lane's H and p prove, whatever they are."""
    start, end, pipes, _, nodes = zone
    head, inflow = at.work, at.potential
    for k in range(len(nodes)):
        head[k, lane] = nodes[k, 0] if nodes[k, 2] == ALWAYS else at.head[k, lane]
        inflow[k, lane] = 0.0
        if not abs(head[k, lane]) < HIGHEST:
            return -math.inf
    share, level, depth, supply, _ = loads.credit
    energy, largest = share * depth * supply, 0.0
    for e in range(len(start)):
        i, j, p = start[e], end[e], at.flow[e, lane]
        if not abs(p) < 1e100:
            return -math.inf
        drop, cost = head[i, lane] - head[j, lane], 0.0
        # u can rise only toward a node whose s is above zero.
        if head[j, lane] > nodes[j, 0]:
            cost = area(zone, e, p, drop, pipes[e, 2])
        if head[i, lane] > nodes[i, 0]:
            cost = greater(cost, area(zone, e, -p, -drop, -pipes[e, 3]))
        if cost > 0 and greater(head[i, lane], head[j, lane]) <= level:
            cost = lesser(cost, credited(zone, e, p, drop, share))
        energy += cost + share * area(zone, e, 0.0, 0.0, -math.inf)
        inflow[i, lane] -= p
        inflow[j, lane] += p
        largest = greater(largest, abs(p))
    y = 0.0
    for k in range(len(nodes)):
        drawn = loads.withdrawal[k]
        spare = inflow[k, lane] - drawn - 1e-12 * (largest + abs(drawn))
        energy += greater(-spare, 0.0) * greater(head[k, lane] - nodes[k, 0], 0.0)
        energy += loads.extra[k] * greater(level - head[k, lane] - depth + MARGIN, 0.0)
        y = spare if k == target else y
    if not y > 0 or nodes[target, 2] == ALWAYS:
        return -math.inf
    return float(head[target, lane] - (energy * (1 + 1e-6) + MARGIN * largest) / y - MARGIN)
