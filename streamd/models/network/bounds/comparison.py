"""A proof that a zone's heads cannot be as low as they read, for a leak of at most a given size.

It needs no narrow boxes on the flows. As in `energy`, take any reference heads H and flows p, whose
inflow to each node is P, and let u = max(H - h, 0). Then

    sum over nodes of u (P - w)  <=  sum over pipes of max (p - q)(loss - dH), or 0

The boxes of h and of the withdrawals w bound the left side below. If that exceeds the right side,
no state fits. The reference starts as the hydraulic solution for the greatest withdrawals, held up
by the anchors. The gauges that it exceeds, each by V, are the witnesses. Drawing y from each would
bring them all down to their readings, with flows f in the pipes. Then t f is added to p, and t
times that fall to H. For linear pipes with errors e, the left side exceeds the right by at least

    t (sum of y V - sum of |f| e) - sum of e^2 / (4 slope)

The next reference has the losses against f, which picks better anchors and witnesses. Heads that
read too high are the mirror image. Each lane has a leak of its own.
"""

import math
from typing import NamedTuple

import numpy as np

from streamd.core.plain import Floats, Indices, Mask
from streamd.estimators.bounds.lp.cholesky import Pattern, factorise, substitute
from streamd.estimators.kernels.compiling import helper, kernel
from streamd.estimators.kernels.lanes import (
    WIDTH,
    Offsets,
    above,
    get,
    greater,
    lesser,
    put,
    spread,
    table,
)
from streamd.models.network.bounds.adjoint import (
    ALWAYS,
    MAYBE,
    NEVER,
    fill_laplacian,
    magnitude,
    solve_heads,
)
from streamd.models.network.bounds.pipes import KNOTS, MARGIN, SOURCE, Pipes
from streamd.models.network.bounds.regions import Region

_HELD, _LOOSE = 1e6, 1e-9
_FEWEST, _MOST, _FIRST = 3, 7, 8
"""Iterations: before a lane with no excess gives up, before any does, and more at the start."""
_PROBE, _LEAST_PROBE = 1.7, 0.2
"""t, in multiples of that for which linear pipes would just give a proof, and its least value."""
_CARRIED = 0.25
"""A greater inflow than this share of the flows in its pipes' tables would leave them."""


class _Zone(NamedTuple):
    start: Offsets
    end: Offsets
    pipes: Floats
    """(pipes, 5): the unit of the knots, the error, the box of the flow, and the knot below which
    the loss is less than the error."""
    losses: Floats
    nodes: Floats
    """(nodes, 3): the box of the head, and NEVER, MAYBE or ALWAYS an anchor."""


class _State(NamedTuple):
    """Tables by pipe, by node, and for the factor."""

    flow: Floats
    side: Floats
    conductance: Floats
    radius: Floats
    toward: Floats
    withdrawal: Floats
    held: Floats
    head: Floats
    rise: Floats
    inflow: Floats
    factor: Floats


class Comparison:
    def __init__(
        self,
        region: Region,
        pipes: Pipes,
        error: Floats,
        boxes: tuple[Floats, Floats, Floats],
        is_known: Mask,
    ) -> None:
        """`boxes` are those of the region's flows, heads and withdrawals.

        Only the heads that are known are anchors or witnesses.
        """
        (flows, heads, withdrawal), (unit, losses) = boxes, pipes.table
        losses, error = losses[region.pipes], error[region.pipes] * (1 + MARGIN)
        still = np.minimum((losses[:, KNOTS:] < error[:, None]).sum(axis=1), KNOTS - 1)
        is_source = ~(np.abs(withdrawal[1]) < SOURCE)
        kinds = np.where(is_source, ALWAYS, is_known * MAYBE)
        by_pipe, by_node = np.c_[unit[region.pipes], error, flows.T, still], np.c_[heads.T, kinds]
        self._zone = _Zone(region.start, region.end, by_pipe.copy(), losses, by_node.copy())
        self._pattern, self._withdrawal = region.pattern, np.where(is_source, 0.0, withdrawal[1])
        sizes = [len(error)] * 5 + [len(kinds)] * 5 + [len(region.pattern.row)]
        self._at = _State(*map(table, sizes))
        carried = _CARRIED * KNOTS**2 * np.tile(by_pipe[:, 0], 2)
        self._most_inflow = np.bincount(np.r_[region.start, region.end], carried)
        self.iterations = 0

    def refutes(self, sites: Indices, outflows: Floats, asked: Mask) -> Mask:
        """Return for each lane whether no state fits, if its site withdraws up to so much more."""
        at, proven = self._at, ~asked
        is_cold = not (self.iterations and np.isfinite(at.flow).all())
        if is_cold:
            at.flow[:], at.side[:], at.held[:] = 0.0, 0.0, self._zone.nodes[:, 2:]
        outflows = np.maximum(outflows, -self._most_inflow[sites])
        at.withdrawal[:] = self._withdrawal[:, None]
        at.withdrawal[sites, np.arange(WIDTH)] += outflows + MARGIN * np.abs(outflows)
        self.iterations += _search(
            self._zone, self._pattern, at, _FIRST if is_cold else 0, proven, table(2)
        )
        return proven & asked


@kernel
def _search(zone: _Zone, pattern: Pattern, at: _State, more: int, proven: Mask, out: Floats) -> int:
    """Try references until each lane has a proof or no hope of one. Return their number."""
    for iteration in range(1 - more, _MOST + 1):
        _reference(zone, pattern, at)
        _witnesses(zone, pattern, at, out)
        is_open = iteration < _FEWEST
        for lane in range(WIDTH):
            if iteration > 0 and out[0, lane] > 0 and not proven[lane]:
                proven[lane] = _proves(zone, at, lane, out[1, lane])
                is_open |= not proven[lane]
        left = 0
        for lane in range(WIDTH):
            left += not proven[lane]
        if not (left and is_open):
            break
    return iteration + more


@helper
def _knot(unit: float, flow: float) -> int:
    """Return the k for which |flow| lies from unit k^2 on, short of the last knot."""
    return int(lesser(KNOTS - 1.0, math.sqrt(abs(flow) / unit)))


@helper
def _factorise(zone: _Zone, pattern: Pattern, at: _State, held: Floats, level: Floats) -> None:
    """Hold the nodes at which `held` is above zero, and turn their `level` into an injection."""
    diagonal, factor = pattern.column_start, at.factor
    fill_laplacian(zone.start, zone.end, pattern, at.conductance, factor)
    for k in range(len(held)):
        ground = get(factor, diagonal[k]) * above(get(held, k), 0.0, _HELD, _LOOSE)
        put(factor, diagonal[k], get(factor, diagonal[k]) + ground)
        put(level, k, ground * get(level, k))
    factorise(pattern, factor, at.inflow)


@helper
def _carry(zone: _Zone, flow: Floats, inflow: Floats) -> None:
    for e in range(len(zone.start)):
        put(inflow, zone.start[e], get(inflow, zone.start[e]) - get(flow, e))
        put(inflow, zone.end[e], get(inflow, zone.end[e]) + get(flow, e))


@helper
def _reference(zone: _Zone, pattern: Pattern, at: _State) -> None:
    """Take a Newton step, q' = q + g (dH - loss(q)), with each loss toward its `side`."""
    start, end, pipes, losses, nodes = zone
    flow, side, conductance, radius, _, withdrawal, held, head, _, _, factor = at
    for e in range(len(start)):
        unit = pipes[e, 0]
        for lane in range(WIDTH):
            q, k = flow[e, lane], _knot(unit, flow[e, lane])
            share = (abs(q) / unit - k * k) / (2 * k + 1)
            most = losses[e, KNOTS + k] * (1 - share) + losses[e, KNOTS + k + 1] * share
            least = -losses[e, KNOTS - k] * (1 - share) - losses[e, KNOTS - k - 1] * share
            k = int(greater(1.0 * k, pipes[e, 4]))
            rise = losses[e, KNOTS + k + 1] - losses[e, KNOTS + k]
            rise += losses[e, KNOTS - k] - losses[e, KNOTS - k - 1]
            g = conductance[e, lane] = 2 * unit * (2 * k + 1) / rise
            radius[e, lane] = 0.5 * (most - least) + pipes[e, 1]
            loss = math.copysign(0.5 * (most + least), q) + side[e, lane] * radius[e, lane]
            flow[e, lane] = q - g * loss
    for k in range(len(nodes)):
        put(head, k, spread(nodes[k, 0]))
    _factorise(zone, pattern, at, held, head)
    for k in range(len(nodes)):
        put(head, k, get(head, k) - get(withdrawal, k))
    _carry(zone, flow, head)
    solve_heads(start, end, pattern, factor, conductance, head, flow)


@helper
def _witnesses(zone: _Zone, pattern: Pattern, at: _State, out: Floats) -> None:
    """Find f, its fall, and the next sides and anchors. `out` gets the excess, and then t."""
    start, end, nodes = zone.start, zone.end, zone.nodes
    _, side, conductance, radius, toward, _, held, head, rise, inflow, factor = at
    top, anchors, highest = spread(-1e300), spread(0.0), 0
    for k in range(len(nodes)):
        if nodes[k, 2] != NEVER:
            over = above(get(held, k), 0.0, -1e300, get(head, k) - nodes[k, 1])
            top = above(over, top, over, top)
    # With no witness, the gauge that comes nearest keeps the sides where they would matter.
    least = above(top, 0.0, 0.0, top - 1e-6)
    for k in range(len(nodes)):
        over = above(get(held, k), 0.0, 0.0, get(head, k) - nodes[k, 1] - least)
        put(rise, k, above(over, 0.0, over, 0.0) if nodes[k, 2] != NEVER else spread(0.0))
        put(inflow, k, get(rise, k) + get(held, k))
    _factorise(zone, pattern, at, inflow, rise)
    substitute(pattern, factor, rise)
    excess, energy = spread(0.0), spread(1e-9)
    for e in range(len(start)):
        fall, g, error = (
            get(rise, end[e]) - get(rise, start[e]),
            get(conductance, e),
            get(radius, e),
        )
        put(toward, e, g * fall)
        excess += g * (fall * fall - (magnitude(fall) - fall * get(side, e)) * error)
        energy += 0.25 * g * error * error
    t = _PROBE * energy / (magnitude(excess) + 1e-100)
    put(out, 0, above(top, 0.0, excess, 0.0))
    put(out, 1, above(t, _LEAST_PROBE, t, _LEAST_PROBE))
    for e in range(len(start)):
        share = 2.0 * t * get(toward, e) / (get(conductance, e) * get(radius, e))
        put(side, e, above(share, 1.0, 1.0, above(share, -1.0, share, -1.0)))
    for k in range(len(nodes)):
        if nodes[k, 2] != NEVER:
            h, was = get(head, k), get(held, k)
            put(held, k, above(nodes[k, 0] + 1e100 * (nodes[k, 2] == ALWAYS), h, 1.0, 0.0))
            put(head, k, above(was, 0.0, nodes[k, 0], h))
            put(rise, k, above(was, 0.0, 0.0, get(rise, k)))
            anchors += get(held, k)
            highest = (
                k if nodes[k, 0] > nodes[highest, 0] or nodes[highest, 2] == NEVER else highest
            )
    put(held, highest, above(anchors, 0.0, get(held, highest), 1.0))


@helper
def _proves(zone: _Zone, at: _State, lane: int, t: float) -> bool:
    """Test the inequality, which holds for any reference whose sources are at their bounds."""
    start, end, pipes, _, nodes = zone
    head, inflow = at.rise, at.inflow
    for k in range(len(nodes)):
        raised = at.head[k, lane] + t * at.rise[k, lane]
        head[k, lane], inflow[k, lane] = nodes[k, 0] if nodes[k, 2] == ALWAYS else raised, 0.0
    energy = largest = 0.0
    for e in range(len(start)):
        p = at.flow[e, lane] + t * at.toward[e, lane]
        drop = head[start[e], lane] - head[end[e], lane]
        if not abs(p) + abs(drop) < 1e100:
            return False
        energy += greater(
            _area(zone, e, p, drop, pipes[e, 2]), _area(zone, e, -p, -drop, -pipes[e, 3])
        )
        inflow[start[e], lane] -= p
        inflow[end[e], lane] += p
        largest = greater(largest, abs(p))
    left = size = 0.0
    for k in range(len(nodes)):
        drawn = at.withdrawal[k, lane]
        spare = inflow[k, lane] - drawn - 1e-12 * (largest + abs(drawn))
        term = spare * greater(head[k, lane] - nodes[k, 1 if spare > 0 else 0], 0.0)
        left, size = left + term, size + abs(term)
    return left - energy > 1e-6 * (size + energy) + 1e-9 * largest


@helper
def _area(zone: _Zone, e: int, flow: float, drop: float, least: float) -> float:
    """Bound (flow - q)(loss - drop) for q from `least` to `flow`, one segment after another."""
    unit, losses, drop = zone.pipes[e, 0], zone.losses, drop - zone.pipes[e, 1]
    k = _knot(unit, flow) + 1 if flow > 0 else -_knot(unit, flow)
    if flow > unit * KNOTS * KNOTS:
        return math.inf
    best = 0.0
    while k > -KNOTS:
        left, right = unit * (k - 1) * abs(k - 1), unit * k * abs(k)
        slope = (losses[e, KNOTS + k] - losses[e, KNOTS + k - 1]) / (right - left)
        excess = losses[e, KNOTS + k - 1] + slope * (flow - left) - drop
        reach = greater(excess / (2 * greater(slope, 1e-100)), flow - right)
        reach = greater(lesser(reach, flow - greater(left, least)), 0.0)
        best = greater(best, reach * (excess - slope * reach))
        # The loss rises with the flow, so nothing further down counts.
        if losses[e, KNOTS + k - 1] <= drop or left <= least:
            return best
        k -= 1
    return math.inf
