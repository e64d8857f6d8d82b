"""A bound on a pipe's flow, from the head that its water loses on the way there and onward.

Straight lines around a wide band let a pipe drive water like a pump, so that loops never close in.
This bound uses only that each pipe loses at least its least loss.

Let q > 0 run from node i to node j. Split the network's flow into simple paths and cycles, each of
which runs with the flow in every pipe. Those through the pipe carry q = r + c, with c in cycles.

The drops around a cycle sum to zero, and a pipe that carries f of the cycles drops at least
loss(f) - error. So  c (h_i - h_j) <= S,  where S is the sum over the pipes of max f (error - loss).

Beyond j, the paths make a flow f that avoids i and leaves t at each node, at most its withdrawal.
Take any heads H, and let u = max(H - h, 0), which is at most s = max(H - L, 0) for a head's known
lower bound L. Along a pipe, u falls by at most dH - drop, and not at all if s is 0 at its start:

    r (H_j - h_j)  <=  sum of max f (dH + error - loss(f))  +  sum of t s  =  K

The mirror image bounds h_i above, by the paths that lead to it. Together,

    loss(q) - error  <=  h_i - h_j  <=  H_i - H_j + (K_i + K_j) / r

The left side rises with q and the right side falls, so q is less than any flow at which it fails.

The best H is that of a network whose losses are the slope of f loss(f). Node j feeds it with q,
and its nodes take their withdrawals while they are above L. Newton's method finds it, and moves q
to where the two sides meet. Each lane goes from one pipe to its neighbour.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from streamd.core.plain import Floats, Indices
from streamd.estimators.bounds.lp.cholesky import Pattern
from streamd.estimators.kernels.compiling import helper, kernel
from streamd.estimators.kernels.lanes import WIDTH, above, get, greater, put, root, spread, table
from streamd.models.network.bounds.adjoint import ALWAYS, magnitude, solve_heads
from streamd.models.network.bounds.groups import Limits, most_drawn
from streamd.models.network.bounds.pipes import KNOTS, MARGIN
from streamd.models.network.bounds.zone import HIGHEST, Zone, area, carry, hold, knot

_MARGINAL = 2.85
"""The slope of f loss(f), over the loss."""
_CERTIFIED, _BISECTIONS = 3, 16
_FIRST_FLOOR = 0.15
"""The slopes of a target's first iteration are those of at least this share of q."""


class Sinks(NamedTuple):
    """Where the paths of one side end."""

    rest: Floats
    """The most that each node withdraws beside the demands in `limits`, or zero if that is more."""
    limits: Limits
    usual: Floats
    """For the search alone: what each node withdraws in all."""
    laws: Floats
    """As in `head_energy.Loads`."""


class Lanes(NamedTuple):
    """Those of one side: tables by pipe, by node, for the factor and for the groups."""

    flow: Floats
    conductance: Floats
    head: Floats
    held: Floats
    role: Floats
    """It is 1 where the paths begin, and -1 at the node that they avoid."""
    inflow: Floats
    factor: Floats
    sums: Floats
    proof: Floats
    """Two rows: H where the paths begin, and K."""

    @classmethod
    def sized(cls, zone: Zone, entries: int, items: int) -> "Lanes":
        sizes = [len(zone.start)] * 2 + [len(zone.nodes)] * 4
        at = cls(*map(table, [*sizes, entries, items + 1, 2]))
        at.head[:], at.held[:] = zone.nodes[:, :1], 1.0
        return at


Side = tuple[Zone, Sinks, Lanes]


@kernel
def greatest(
    onward: Side,
    mirrored: Side,
    pattern: Pattern,
    targets: Indices,
    signs: Floats,
    iterations: Indices,
    trial: Floats,
    found: Floats,
) -> None:
    """Bound sign * flow above. The arrays have a row for each batch and a column for each lane.

    `trial` has two rows, of which the first comes in with a guess at q.
    """
    zone, laws, slack = onward[0], onward[1].laws, 0.0
    for e in range(len(zone.start)):
        slack += area(zone, e, 0.0, 0.0, -math.inf)
    for batch in range(len(targets)):
        for lane in range(WIDTH):
            e, is_forward = targets[batch, lane], signs[batch, lane] > 0
            i, j = (zone.start[e], zone.end[e]) if is_forward else (zone.end[e], zone.start[e])
            _aim(onward[2], lane, j, i)
            _aim(mirrored[2], lane, i, j)
            trial[1, lane] = laws[e, 0]
        for iteration in range(iterations[batch]):
            q, floor = get(trial, 0), _FIRST_FLOOR * 0.7**iteration
            first, second = _step(onward, pattern, q, floor), _step(mirrored, pattern, q, floor)
            if iteration >= iterations[batch] - _CERTIFIED:
                certify(onward, trial)
                certify(mirrored, trial)
            if iteration:
                loss, depth = get(trial, 1) * q * q / root(root(root(q))), first[1] + second[1]
                change = (depth - first[0] - second[0] - loss) / (depth + 2.0 * loss + 1e-9)
                put(trial, 0, q + q * above(change, 0.5, 0.5, above(change, -0.3, change, -0.3)))
        for lane in range(WIDTH):
            first_proof, second_proof = onward[2].proof, mirrored[2].proof
            rise = first_proof[0, lane] + second_proof[0, lane]
            energy = first_proof[1, lane] + second_proof[1, lane]
            found[batch, lane] = _first_refuted(zone, targets[batch, lane], rise, energy, slack)


@helper
def _aim(at: Lanes, lane: int, origin: Any, avoided: Any) -> None:
    for k in range(len(at.role)):
        at.role[k, lane] = 0.0
    at.role[origin, lane], at.role[avoided, lane], at.held[origin, lane] = 1.0, -1.0, 0.0
    at.held[avoided, lane], at.proof[0, lane], at.proof[1, lane] = 1.0, -HIGHEST, math.inf


@helper
def _step(side: Side, pattern: Pattern, q: Any, floor: float) -> tuple[Any, Any]:
    """Take a Newton step. Return H where the paths begin, and roughly K / q.

    No water leaves a node that is held at L. It is let go once it gets more than it could pass on.
    """
    zone, sinks, (flow, conductance, head, held, role, inflow, factor, _, _) = side
    start, end, nodes, laws = zone.start, zone.end, zone.nodes, sinks.laws
    for e in range(len(start)):
        i, j, f = start[e], end[e], get(flow, e)
        drop = get(head, i) - get(head, j)
        size = magnitude(f) + laws[e, 3] + floor * q
        g = root(root(root(size))) / (2 * _MARGINAL * laws[e, 0] * size)
        is_live = above(above(drop, 0.0, get(held, i), get(held, j)), 0.0, 0.0, 1.0)
        is_live = above(get(role, i), -0.5, above(get(role, j), -0.5, is_live, 0.0), 0.0)
        put(conductance, e, g * (is_live + 1e-7))
        put(flow, e, is_live * f * (1.0 - 0.5 * magnitude(f) / size))
    for k in range(len(nodes)):
        put(head, k, spread(nodes[k, 0]))
    hold(zone, pattern, conductance, held, head, factor, inflow)
    for k in range(len(nodes)):
        put(inflow, k, above(get(role, k), 0.0, q, 0.0) - sinks.usual[k])
        put(head, k, get(head, k) + above(get(held, k), 0.0, 0.0, get(inflow, k)))
    carry(zone, flow, head)
    solve_heads(start, end, pattern, factor, conductance, head, flow)
    carry(zone, flow, inflow)
    energy = origin = spread(0.0)
    for k in range(len(nodes)):
        h = above(get(held, k), 0.0, nodes[k, 0], get(head, k))
        h = above(h, nodes[k, 0], h, nodes[k, 0])
        put(head, k, h)
        energy += sinks.usual[k] * (h - nodes[k, 0])
        origin += above(get(role, k), 0.0, h, 0.0)
    for e in range(len(start)):
        i, j = start[e], end[e]
        drop = get(head, i) - get(head, j)
        energy += magnitude(drop * get(flow, e)) * (1 - 1 / _MARGINAL)
        onward = root(magnitude(drop) * (1.0 / (_MARGINAL * laws[e, 0])))
        onward = above(get(role, i), -0.5, above(get(role, j), -0.5, onward, 0.0), 0.0)
        put(inflow, i, get(inflow, i) - above(drop, 0.0, onward, 0.0))
        put(inflow, j, get(inflow, j) - above(drop, 0.0, 0.0, onward))
    for k in range(len(nodes)):
        spare = above(get(held, k), 0.0, get(inflow, k), get(head, k) - nodes[k, 0])
        if nodes[k, 2] == ALWAYS:
            spare = spread(0.0)
        put(held, k, above(above(get(role, k), -0.5, spare, 0.0), 0.0, 0.0, 1.0))
    return origin, energy / q


@helper
def certify(side: Side, trial: Floats) -> None:
    """Find each lane's K, whatever its H is, and keep it if it proves more at the trial flow."""
    zone, sinks, at = side
    start, end, pipes, _, nodes = zone
    head, room, role, proof = at.head, at.inflow, at.role, at.proof
    for k in range(len(nodes)):
        highest = nodes[k, 0] if nodes[k, 2] == ALWAYS else HIGHEST
        h = above(get(head, k), nodes[k, 0], get(head, k), nodes[k, 0])
        put(head, k, above(h, highest, highest, h))
        put(room, k, above(get(role, k), -0.5, get(head, k) - nodes[k, 0], 0.0))
    drawn = most_drawn(sinks.limits, room, at.sums)
    for k in range(len(nodes)):
        drawn += sinks.rest[k] * get(room, k)
    put(at.sums, 0, drawn)
    for lane in range(WIDTH):
        energy, origin = at.sums[0, lane], -HIGHEST
        for e in range(len(start)):
            i, j, cost = start[e], end[e], 0.0
            drop = head[i, lane] - head[j, lane]
            if room[i, lane] > 0 and role[j, lane] >= 0:
                cost = area(zone, e, 0.0, -drop, -pipes[e, 3])
            if room[j, lane] > 0 and role[i, lane] >= 0:
                cost = greater(cost, area(zone, e, 0.0, drop, pipes[e, 2]))
            energy += cost
        for k in range(len(nodes)):
            origin = head[k, lane] if role[k, lane] > 0 else origin
        q = trial[0, lane]
        if origin - energy / q > proof[0, lane] - proof[1, lane] / q:
            proof[0, lane], proof[1, lane] = origin, energy


@helper
def _first_refuted(zone: Zone, e: int, rise: float, energy: float, slack: float) -> float:
    """Return a q at which loss - error + rise > energy / (q - c), or infinity if there is none."""
    unit, losses = zone.pipes[e, 0], zone.losses
    low, high, found = 0.0, float(KNOTS), np.inf
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        q = unit * middle * middle
        k = knot(unit, q)
        share = (q / unit - k * k) / (2 * k + 1)
        loss = -losses[e, KNOTS - k] * (1 - share) - losses[e, KNOTS - k - 1] * share
        drop = loss * (1 - 1e-6) - zone.pipes[e, 1]
        in_paths = q - slack * (1 + 1e-6) / drop
        if drop > 0 and in_paths > 0 and (drop + rise - MARGIN) * in_paths > energy * (1 + 1e-6):
            high, found = middle, q
        else:
            low = middle
    return found
