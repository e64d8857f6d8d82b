"""The open pipes of a stage as a graph, for the bounds that work on the network as a whole.

Every other link, and every demand, counts only through the box of what it takes from a node.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from streamd.core.plain import Floats, Indices, Mask
from streamd.estimators.bounds.curves import Curve, Explicit, SignedPower, Smooth
from streamd.estimators.bounds.relax.envelopes import band_support

SOURCE = 1e5
"""Litres a second. A node that may withdraw more is known only by its head."""
MARGIN = 1e-9
_NONE = np.zeros(0, dtype=np.int64)
_OPEN = 0.05
"""Metres. A pipe whose gap may be larger counts only through the box of its flow."""
_KNOTS = np.arange(5)[:, None] / 4.5
"""The last is half a segment short of the touching point, where two tangents meet."""
_FROM = np.array([0, 1, 2, 3, 6])
"""Each segment has the slope of the chord from this point: its own knot, or the touching point."""


@dataclass(frozen=True)
class Pipes:
    """loss = gain * friction(q) + fittings * q |q| + an error, each factor within its range."""

    start: Indices
    end: Indices
    flow: Indices
    """Columns, like `gap`, which is -1 for a pipe that is always open."""
    gap: Indices
    friction: Explicit | Smooth
    gains: Floats
    fittings: Floats
    error: Floats

    def among(self, chosen: Indices) -> "Pipes":
        """Return some of the pipes."""

        def cut(whole: Any) -> dict[str, Any]:
            values = ((each.name, getattr(whole, each.name)) for each in fields(whole))
            return {name: v[..., chosen] for name, v in values if isinstance(v, np.ndarray)}

        friction: Any = self.friction
        return replace(self, friction=replace(friction, **cut(friction)), **cut(self))

    def most(self, flow: Floats, error: Floats) -> Floats:
        """Return the greatest loss. The least is -most(-flow)."""
        side = flow > 0
        loss = np.where(side, self.gains[1], self.gains[0]) * self.friction.value(flow)
        if self.fittings.any():
            loss += np.where(side, self.fittings[1], self.fittings[0]) * flow * np.abs(flow)
        return np.asarray(loss + MARGIN * np.abs(loss) + error)

    def typical(self, flow: Floats) -> Floats:
        gain = np.sqrt(np.maximum(self.gains[0], self.gains[1] / 100) * self.gains[1])
        return np.asarray(gain * self.friction.value(flow) + self.fittings[1] * flow * np.abs(flow))

    def ceiling(self, lower: Floats, upper: Floats, error: Floats) -> tuple[Floats, Floats]:
        """Return flows and losses, each (6, pipes): a broken line above the loss on the box.

        It follows the concave envelope, which is the curve itself up to the point whose tangent
        meets the curve again at `upper`. For a square law that is at -upper (sqrt(1 + g) - 1),
        where g is the ratio of the greatest gain to the least.
        """
        ratio = self.gains[1] / np.maximum(self.gains[0], 1e-6 * self.gains[1] + 1e-100)
        touch = np.clip(-np.abs(upper) * (np.sqrt(1 + ratio) - 1.02), lower, upper)
        touch = np.where(upper > 0, touch, upper - (upper - lower) / 8)
        flows = np.clip(np.vstack([lower + _KNOTS * (touch - lower), upper]), lower, upper)
        losses = np.zeros(flows.shape) + error
        terms = [(self.friction, self.gains), (SignedPower(2.0), self.fittings)]
        for curve, gains in terms[: 1 + bool(self.fittings.any())]:
            x = np.vstack([flows, touch])
            value = np.where(x > 0, gains[1], gains[0]) * curve.value(x)
            rise = np.maximum(value[1:-1] - value[_FROM], 0.0)
            slope = rise / np.maximum(x[1:-1] - x[_FROM], 1e-100)
            offset = _highest(curve, gains, flows, value[:-1], slope)
            offset += MARGIN * (np.abs(offset) + np.abs(slope) * np.maximum(-lower, upper))
            left, right = offset + slope * flows[:-1], offset + slope * flows[1:]
            losses += np.vstack([left[:1], np.maximum(left[1:], right[:-1]), right[-1:]])
        return flows, losses + MARGIN * error


def _highest(curve: Curve, gains: Floats, flows: Floats, value: Floats, slope: Floats) -> Floats:
    """Bound loss - slope * flow above between each two flows, at which the loss has `value`."""
    if not isinstance(curve, SignedPower):
        return band_support(curve, gains, flows[:-1], flows[1:], slope)[1]
    # A power law is convex for flows above zero. Below, it has the slope m at one flow x, where
    # the loss is m x / exponent.
    power = curve.exponent
    x = -((slope / (power * curve.scale * gains[0] + 1e-300)) ** (1 / (power - 1)))
    turn = np.where((flows[:-1] < x) & (x < flows[1:]), slope * x * (1 / power - 1), -np.inf)
    ends = np.maximum(value[:-1] - slope * flows[:-1], value[1:] - slope * flows[1:])
    return np.asarray(np.maximum(ends, turn))


@dataclass(frozen=True)
class Balances:
    """Those of some nodes, over the columns that they have a term in."""

    columns: Indices
    entering: sparse.csr_array
    leaving: sparse.csr_array
    sides: Floats

    def withdrawal(self, box: Floats, left_out: Indices) -> Floats:
        """Return (2, nodes): bounds on the net inflow by the columns that are left out."""
        others = np.where(np.isin(self.columns, left_out), 0.0, box[:, self.columns])
        inflow = np.array(
            [self.entering @ others[1 - k] + self.leaving @ others[k] for k in (0, 1)]
        )
        withdrawal: Floats = self.sides - inflow
        withdrawal += [[-MARGIN], [MARGIN]] * (np.abs(self.sides) + np.abs(inflow))
        return withdrawal


@dataclass(frozen=True)
class PipeNetwork:
    """At each node, terms @ x lies within `sides`."""

    head: Indices
    terms: sparse.csr_array
    """(nodes, columns): the inflows and outflows of the balances."""
    sides: Floats
    pipes: Pipes
    leaks: Indices
    """Columns, like `total`, which is their sum."""
    total: int

    @cached_property
    def leak_nodes(self) -> Indices:
        return np.asarray(sparse.csc_array(self.terms[:, self.leaks]).indices, dtype=np.int64)

    @cached_property
    def balances(self) -> "Balances":
        return self.balances_at(slice(None))

    def balances_at(self, nodes: Indices | slice) -> "Balances":
        terms = self.terms[nodes]
        columns = np.unique(terms.indices)
        terms = terms[:, columns]
        return Balances(columns, terms.maximum(0), terms.minimum(0), self.sides[:, nodes])

    def open_pipes(self, box: Floats) -> tuple[Mask, Floats]:
        """Return the pipes that are certainly open, and the error of each one's loss."""
        pipes = self.pipes
        gap = np.where(pipes.gap < 0, 0.0, np.abs(box[:, pipes.gap]).max(axis=0))
        return gap < _OPEN, pipes.error + np.where(gap < _OPEN, gap, 0.0)

    def withdrawal(self, box: Floats, chosen: Mask | Indices, apart: Indices = _NONE) -> Floats:
        """Return (2, nodes): bounds on the net inflow to each node by the chosen pipes.

        The leaks whose columns are `apart` are taken off it.
        """
        return self.balances.withdrawal(box, np.r_[self.pipes.flow[chosen], apart])
