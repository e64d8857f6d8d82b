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
from streamd.estimators.bounds.lp.cholesky import Pattern, substitute
from streamd.estimators.kernels.compiling import helper, kernel
from streamd.estimators.kernels.lanes import (
    WIDTH,
    above,
    get,
    greater,
    put,
    spread,
    table,
)
from streamd.models.network.bounds.adjoint import (
    ALWAYS,
    NEVER,
    magnitude,
    solve_heads,
)
from streamd.models.network.bounds.pipes import KNOTS, MARGIN, Pipes
from streamd.models.network.bounds.regions import Region
from streamd.models.network.bounds.zone import Zone, area, carry, hold, knot, zone_of

_FEWEST, _MOST, _FIRST = 3, 7, 8
"""Iterations: before a lane with no excess gives up, before any does, and more at the start."""
_PROBE, _LEAST_PROBE = 1.7, 0.2
"""t, in multiples of that for which linear pipes would just give a proof, and its least value."""
_CARRIED = 0.25
"""A greater inflow than this share of the flows in its pipes' tables would leave them."""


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
        self._zone, self._withdrawal = zone_of(region, pipes, error, boxes, is_known)
        self._pattern = region.pattern
        sizes = [len(region.pipes)] * 5 + [len(region.nodes)] * 5 + [len(region.pattern.row)]
        self._at = _State(*map(table, sizes))
        carried = _CARRIED * KNOTS**2 * np.tile(self._zone.pipes[:, 0], 2)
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
def _search(zone: Zone, pattern: Pattern, at: _State, more: int, proven: Mask, out: Floats) -> int:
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
def _reference(zone: Zone, pattern: Pattern, at: _State) -> None:
    """Take a Newton step, q' = q + g (dH - loss(q)), with each loss toward its `side`."""
    start, end, pipes, losses, nodes = zone
    flow, side, conductance, radius, _, withdrawal, held, head, _, _, factor = at
    for e in range(len(start)):
        unit = pipes[e, 0]
        for lane in range(WIDTH):
            q, k = flow[e, lane], knot(unit, flow[e, lane])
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
    hold(zone, pattern, conductance, held, head, factor, at.inflow)
    for k in range(len(nodes)):
        put(head, k, get(head, k) - get(withdrawal, k))
    carry(zone, flow, head)
    solve_heads(start, end, pattern, factor, conductance, head, flow)


@helper
def _witnesses(zone: Zone, pattern: Pattern, at: _State, out: Floats) -> None:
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
    hold(zone, pattern, conductance, inflow, rise, factor, inflow)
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
def _proves(zone: Zone, at: _State, lane: int, t: float) -> bool:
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
            area(zone, e, p, drop, pipes[e, 2]), area(zone, e, -p, -drop, -pipes[e, 3])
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
