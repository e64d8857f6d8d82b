"""A region as the kernels see it that use each pipe's own curves, with no straight lines.

Their proofs are for low heads. Those for high heads are the same, with every box mirrored.
"""

import math
from typing import NamedTuple

import numpy as np

from streamd.core.plain import Floats, Mask
from streamd.estimators.bounds.lp.cholesky import Pattern, factorise
from streamd.estimators.kernels.compiling import helper
from streamd.estimators.kernels.lanes import Offsets, above, get, greater, lesser, put
from streamd.models.network.bounds.adjoint import ALWAYS, MAYBE, fill_laplacian
from streamd.models.network.bounds.pipes import KNOTS, MARGIN, SOURCE, Pipes
from streamd.models.network.bounds.regions import Region

_HELD, _LOOSE = 1e6, 1e-9
HIGHEST = 1e5
"""Metres. Up to this head, the rounding of a drop is less than MARGIN, which each error gains."""


class Zone(NamedTuple):
    start: Offsets
    end: Offsets
    pipes: Floats
    """(pipes, 5): the unit of the knots, the error, the box of the flow, and the knot below which
    the loss is less than the error."""
    losses: Floats
    nodes: Floats
    """(nodes, 3): the box of the head, and NEVER, MAYBE or ALWAYS an anchor."""


def zone_of(
    region: Region,
    pipes: Pipes,
    error: Floats,
    boxes: tuple[Floats, Floats, Floats],
    is_known: Mask,
) -> tuple[Zone, Floats]:
    """`boxes` are those of the region's flows, heads and withdrawals.

    Also return the greatest withdrawals. That of a source is zero, as it is always an anchor.
    """
    (flows, heads, withdrawal), (unit, losses) = boxes, pipes.table
    losses, error = losses[region.pipes], error[region.pipes] * (1 + MARGIN) + MARGIN
    still = np.minimum((losses[:, KNOTS:] < error[:, None]).sum(axis=1), KNOTS - 1)
    is_source = ~(np.abs(withdrawal[1]) < SOURCE)
    kinds = np.where(is_source, ALWAYS, is_known * MAYBE)
    by_pipe, by_node = np.c_[unit[region.pipes], error, flows.T, still], np.c_[heads.T, kinds]
    zone = Zone(region.start, region.end, by_pipe.copy(), losses, by_node.copy())
    return zone, np.where(is_source, 0.0, withdrawal[1])


@helper
def knot(unit: float, flow: float) -> int:
    """Return the k for which |flow| lies from unit k^2 on, short of the last knot."""
    return int(lesser(KNOTS - 1.0, math.sqrt(abs(flow) / unit)))


@helper
def hold(
    zone: Zone,
    pattern: Pattern,
    conductance: Floats,
    held: Floats,
    level: Floats,
    factor: Floats,
    work: Floats,
) -> None:
    """Hold the nodes at which `held` is above zero, and turn their `level` into an injection."""
    diagonal = pattern.column_start
    fill_laplacian(zone.start, zone.end, pattern, conductance, factor)
    for k in range(len(held)):
        ground = get(factor, diagonal[k]) * above(get(held, k), 0.0, _HELD, _LOOSE)
        put(factor, diagonal[k], get(factor, diagonal[k]) + ground)
        put(level, k, ground * get(level, k))
    factorise(pattern, factor, work)


@helper
def carry(zone: Zone, flow: Floats, inflow: Floats) -> None:
    for e in range(len(zone.start)):
        put(inflow, zone.start[e], get(inflow, zone.start[e]) - get(flow, e))
        put(inflow, zone.end[e], get(inflow, zone.end[e]) + get(flow, e))


@helper
def area(zone: Zone, e: int, flow: float, drop: float, least: float) -> float:
    """Bound (flow - q)(loss - drop) for q from `least` to `flow`, one segment after another."""
    unit, losses, drop = zone.pipes[e, 0], zone.losses, drop - zone.pipes[e, 1]
    k = knot(unit, flow) + 1 if flow > 0 else -knot(unit, flow)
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
