"""The open pipes of a stage as a graph, for the bounds that work on the network as a whole.

Every other link, and every demand, counts only through the box of what it takes from a node.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from streamd.core.plain import Floats, Indices, Mask
from streamd.estimators.bounds.curves import Curve, Explicit, SignedPower, Smooth
from streamd.estimators.bounds.relax.envelopes import band_support

SOURCE = 1e5
"""Litres a second. A node that may withdraw more is known only by its head."""
MARGIN = 1e-9
POWER = 1.852
"""Roughly that of any loss, for first guesses."""
KNOTS, _TABULATED = 96, 150.0
"""A table of losses has so many knots on each side, which reach about so many metres."""
_INVERSIONS = 12
_NONE, _ZERO = np.zeros(0, dtype=np.int64), np.zeros(1)
_OPEN = 0.05
"""Metres. A pipe whose gap may be larger counts only through the box of its flow."""
_SHARES = np.arange(5)[:, None] / 4.5
"""The last is half a segment short of the touching point, where two tangents meet."""
_FROM = np.array([0, 1, 2, 3, 6])
"""Each segment has the slope of the chord from this point: its own knot, or the touching point."""


@dataclass(frozen=True)
class Pipes:
    """loss = gain * friction(q) + fittings * q |q| + an error, each factor within its range."""

    start: Indices
    end: Indices
    flow: Indices
    """Columns, like `drop`, and `gap`, which is -1 for a pipe that is always open."""
    drop: Indices
    """The head at the start less that at the end. No row has it: only the sweeps keep its box."""
    gap: Indices
    friction: Explicit | Smooth
    gains: Floats
    fittings: Floats
    error: Floats

    @cached_property
    def _terms(self) -> list[tuple[Explicit | Smooth, Floats]]:
        fittings = [(SignedPower(2.0), self.fittings)] if self.fittings.any() else []
        return [(self.friction, self.gains), *fittings]

    def most(self, flow: Floats, error: Floats) -> Floats:
        """Return the greatest loss. The least is -most(-flow)."""
        loss = sum(_greatest(curve, gains, flow) for curve, gains in self._terms)
        return np.asarray(loss + MARGIN * np.abs(loss) + error)

    def typical(self, flow: Floats) -> Floats:
        loss = self._typical_gain * self.friction.value(flow)
        return loss + self.fittings[1] * flow * np.abs(flow) if len(self._terms) > 1 else loss

    @cached_property
    def _typical_gain(self) -> Floats:
        return np.asarray(np.sqrt(np.maximum(self.gains[0], self.gains[1] / 100) * self.gains[1]))

    def first_flow(self, drop: Floats, least: Floats, error: Floats) -> Floats:
        """Return a flow below which none from `least` on loses more than `drop`."""
        rest = drop - error * (1 + MARGIN) - MARGIN * np.abs(drop)
        flow, loss = np.copysign(1.0, rest), np.where(rest < 0, *self._losses_at_one)
        for _ in range(_INVERSIONS):  # Exact at once for Hazen-Williams without fittings.
            flow = flow * np.abs(rest / loss) ** (1 / POWER)
            flow = flow - 0.01 * np.abs(flow) - 1e-12
            holds = (loss := self.most(flow, _ZERO)) <= rest
            if (holds & (rest - loss <= 0.06 * np.abs(rest) + 1e-12)).all():
                break
        return np.where(holds & (flow > least), flow, least)

    @cached_property
    def _losses_at_one(self) -> tuple[Floats, Floats]:
        ones = np.ones(len(self.start))
        return self.most(-ones, _ZERO), self.most(ones, _ZERO)

    def flow_near(self, loss: Floats, flow: Floats, error: Floats) -> Floats:
        """Return roughly the flow whose greatest loss is `loss`, from another flow close to it."""
        flow = np.copysign(np.abs(flow) + 1e-9, loss - error)
        return np.asarray(flow * np.abs((loss - error) / self.most(flow, _ZERO)) ** (1 / POWER))

    def highest_drop(self, upper: Floats, line: Floats, error: Floats) -> Floats:
        """Bound the drop where flow * line[0] + drop * line[1] <= line[2], both factors positive.

        The flow is either below one near `upper`, which bounds the loss, or else above it.
        """
        flow = upper
        for _ in range(2):
            loss = self.most(flow, error)
            slope = POWER * np.abs(loss - error) / (np.abs(flow) + 1e-9)
            flow = flow + (line[2] - line[0] * flow - line[1] * loss) / (line[0] + line[1] * slope)
        rest = line[2] - line[0] * flow + MARGIN * (np.abs(line[2]) + np.abs(flow))
        return np.asarray(np.maximum(self.most(flow, error), rest / line[1]))

    def ceiling(self, lower: Floats, upper: Floats, error: Floats) -> tuple[Floats, Floats]:
        """Return flows and losses, each (6, pipes): a broken line above the loss on the box.

        It follows the concave envelope, which is the curve itself up to the point whose tangent
        meets the curve again at `upper`. For a square law that is at -upper (sqrt(1 + g) - 1),
        where g is the ratio of the greatest gain to the least.
        """
        ratio = self.gains[1] / np.maximum(self.gains[0], 1e-6 * self.gains[1] + 1e-100)
        touch = np.clip(-np.abs(upper) * (np.sqrt(1 + ratio) - 1.02), lower, upper)
        touch = np.where(upper > 0, touch, upper - (upper - lower) / 8)
        flows = np.clip(np.vstack([lower + _SHARES * (touch - lower), upper]), lower, upper)
        losses = np.zeros(flows.shape) + error
        for curve, gains in self._terms:
            value = _greatest(curve, gains, x := np.vstack([flows, touch]))
            rise = np.maximum(value[1:-1] - value[_FROM], 0.0)
            slope = rise / np.maximum(x[1:-1] - x[_FROM], 1e-100)
            losses += _broken_line(curve, gains, flows, value[:-1], slope)
        return flows, losses + MARGIN * error

    @cached_property
    def table(self) -> tuple[Floats, Floats]:
        """A unit for each pipe, and (pipes, 2 KNOTS + 1) of a rising broken line above its loss.

        Knot k, from -KNOTS on, is at the flow unit * k |k|. The error is not included.
        """
        count = np.arange(-KNOTS, KNOTS + 1.0)[:, None]
        unit = (_TABULATED / np.maximum(self._losses_at_one[1], 1e-20)) ** (1 / POWER) / KNOTS**2
        flows, losses = unit * count * np.abs(count), np.zeros((len(count), len(unit)))
        for curve, gains in self._terms:
            value = _greatest(curve, gains, flows)
            slope = np.maximum(np.diff(value, axis=0), 0.0) / np.diff(flows, axis=0)
            losses += _broken_line(curve, gains, flows, value, slope)
        return unit, np.maximum.accumulate(losses).T.copy()


def _greatest(curve: Explicit | Smooth, gains: Floats, flow: Floats) -> Floats:
    return np.asarray(np.where(flow > 0, gains[1], gains[0]) * curve.value(flow))


def _broken_line(
    curve: Curve, gains: Floats, flows: Floats, value: Floats, slope: Floats
) -> Floats:
    """Raise the loss's `value` at some flows, until it is above a tangent between each two."""
    lower, upper = flows[:-1], flows[1:]
    if isinstance(curve, SignedPower):
        # A power law is convex for flows above zero. Below, it has the slope m at one flow x,
        # where the loss is m x / exponent.
        power = curve.exponent
        x = -((slope / (power * curve.scale * gains[0] + 1e-300)) ** (1 / (power - 1)))
        offset = np.maximum(value[:-1] - slope * lower, value[1:] - slope * upper)
        turn = np.maximum(offset, slope * x * (1 / power - 1))
        offset = np.where((lower < x) & (x < upper), turn, offset)
    else:
        offset = band_support(curve, gains, lower, upper, slope)[1]
    offset += MARGIN * (np.abs(offset) + slope * np.maximum(-lower, upper))
    left, right = offset + slope * lower, offset + slope * upper
    return np.vstack([left[:1], np.maximum(left[1:], right[:-1]), right[-1:]])


@dataclass(frozen=True)
class Balances:
    """Those of some nodes, over some of the columns."""

    columns: Indices
    entering: sparse.csr_array
    leaving: sparse.csr_array
    sides: Floats

    def withdrawal(self, box: Floats, left_out: Indices) -> Floats:
        """Return (2, nodes): bounds on the net inflow by the other columns and those left out."""
        others = box[:, self.columns]
        if len(left_out):
            others[:, np.bincount(left_out, minlength=box.shape[1])[self.columns] > 0] = 0.0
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
        return self.balances_at(slice(None), _NONE)

    def balances_at(self, nodes: Indices | slice, pipes: Indices) -> "Balances":
        """Return those of some nodes, without the flows of some pipes."""
        terms = self.terms[nodes]
        columns = np.setdiff1d(terms.indices, self.pipes.flow[pipes]).astype(np.int64)
        entering, leaving = (terms := terms[:, columns]), terms.copy()
        entering.data, leaving.data = np.maximum(terms.data, 0.0), np.minimum(terms.data, 0.0)
        entering.eliminate_zeros()
        leaving.eliminate_zeros()
        return Balances(columns, entering, leaving, self.sides[:, nodes])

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
