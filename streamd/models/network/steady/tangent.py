"""The hydraulics linearised at a solution, in the notation of `solver`:

    A dh + B du = -dd + TIE dH + N (p dloss),    C dh = dsettings,    dq = p (N' dh - dloss) + du

`forward` carries changes of the inputs to every head and flow. `adjoint` finds the derivatives of a
few outputs by every input, with one back-solve for each output.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from streamd.core.plain import Floats, Indices, Mask
from streamd.estimators.kernels.compiling import kernel
from streamd.estimators.kernels.lanes import WIDTH, get, put
from streamd.estimators.laplacian import Factor, in_lanes, lanes_for
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.steady.devices import Device

TIE = 1e14
"""L/s for each metre: the conductance between a tank or reservoir and its head."""
_SLACK = 1e-7
"""Metres for each L/s by which a valve gives way, lest one with no effect make u infinite."""
_CUT_OFF = 3e6
"""Metres by which a head falls if every node draws 1 L/s more. Only shut links resist so much."""


@dataclass(frozen=True)
class Outputs:
    """Each of `count` outputs is a head or a signed sum of flows."""

    count: int
    head_rows: Indices
    nodes: Indices
    flow_rows: Indices
    links: Indices
    signs: Floats

    def of(self, head: Floats, flow: Floats) -> Floats:
        values = np.bincount(self.flow_rows, self.signs * flow[self.links], self.count).astype(
            float
        )
        values[self.head_rows] = head[self.nodes]
        return values


class Tangent:
    def __init__(
        self,
        plant: Plant,
        incidence: Any,
        sources: Indices,
        factor: Factor,
        p: Floats,
        by_theta: Floats,
        holding: Sequence[Device],
    ) -> None:
        self._plant, self._incidence, self.sources = plant, incidence, sources
        self._factor, self.p, self.by_theta, self._holding = factor, p, by_theta, holding
        self.start, self.end = plant.start, plant.end
        self.valves = [device.index for device in holding]
        self.held = [device.held for device in holding]

    def heads(self, side: Floats, settings: Floats) -> tuple[Floats, Floats]:
        """Solve one Newton step for h and u. It comes first, as it also finds Z = A^-1 B."""
        count = len(self.valves)
        sides = lanes_for(len(side), 2 + count)
        sides[:, 0], sides[:, 1] = side, 1.0
        for column, device in enumerate(self._holding, 2):
            sides[device.start, column], sides[device.end, column] = 1.0, -1.0
        solved = self._factor.solve(sides)
        head, self._Z = solved[:, 0].copy(), solved[:, 2 : 2 + count].copy()
        self.cut_off: Mask = solved[:, 1] > _CUT_OFF
        """The nodes that no open link joins to a tank or reservoir. Their heads mean nothing."""
        if not self.valves:
            return head, settings
        slack = [-_SLACK if device.kind == "prv" else _SLACK for device in self._holding]
        self._inverse = lapack.dgesv(self._Z[self.held] + np.diag(slack), np.eye(count))[2]
        extra = self._inverse @ (head[self.held] - settings)
        return head - self._Z @ extra, extra

    def forward(self, demand: Floats, heads: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """Return the changes of all heads and flows. Each array has one column for each case."""
        return self._carry(demand, heads, self.by_theta, theta)

    def flows(self, demand: Floats, loss: Floats) -> Floats:
        """Return the changes of all flows, for more demand and for extra loss in the pipes."""
        return self._carry(demand, 0.0, np.ones(len(loss)), loss)[1]

    def _carry(
        self, demand: Floats, heads: Floats | float, by: Floats, theta: Floats
    ) -> tuple[Floats, Floats]:
        sides = self.sides(demand, by, theta)
        sides[self.sources] = TIE * heads
        head = self._factor.solve(sides)
        if self.valves:
            extra = self._inverse @ (head[self.held] - theta[self.valves])
            head -= self._Z @ extra
        plant, padded = self._plant, in_lanes(theta)
        flow = np.empty_like(padded)
        _flows(plant.start, plant.end, self.p, by, padded, in_lanes(head), flow)
        flow = flow[:, : theta.shape[1]]
        if self.valves:
            flow[self.valves] += extra
        return head, flow

    def sides(self, demand: Floats, by: Floats, theta: Floats) -> Floats:
        """Return N (p dloss) - dd."""
        sides = in_lanes(np.negative(demand))
        _push(self._plant.start, self._plant.end, self.p * by, in_lanes(theta), sides)
        return sides[:, : theta.shape[1]]

    def drops(self, head: Floats) -> Floats:
        return np.asarray(self._incidence.T @ head)

    def adjoint(self, outputs: Outputs) -> "Sensitivity":
        """For y = a' h + b' u, solve A x + C' v = a and B' x = b."""
        plant, links, rows = self._plant, outputs.links, outputs.flow_rows
        # The outputs' derivative by the demands is -x, so that is what is solved for.
        a, gains = lanes_for(len(plant.elevation), outputs.count), outputs.signs * self.p[links]
        a[outputs.nodes, outputs.head_rows] = -1.0
        ends = np.array([plant.start[links], plant.end[links]])
        for start, end, row, gain in zip(
            *ends.tolist(), rows.tolist(), gains.tolist(), strict=True
        ):
            a[start, row] -= gain
            a[end, row] += gain
        v = np.zeros((0, outputs.count))
        if self.valves:
            b = np.zeros((len(self.valves), outputs.count))
            valves, terms_at = np.nonzero(np.array(self.valves)[:, None] == links)
            b[valves, rows[terms_at]] = outputs.signs[terms_at]
            touched = sorted({*outputs.nodes.tolist(), *ends.ravel().tolist()})
            v = -self._inverse.T @ (self._Z[touched].T @ a[touched, : outputs.count] + b)
            for node, pull in zip(self.held, v, strict=True):
                a[node, : outputs.count] += pull
        return Sensitivity(self, outputs, self._factor.solve(a)[:, : outputs.count], v)


class Sensitivity:
    """Derivatives of the outputs. Each array is (inputs, outputs)."""

    def __init__(self, tangent: Tangent, outputs: Outputs, S: Floats, v: Floats) -> None:
        self._tangent, self._outputs, self._v = tangent, outputs, v
        self.is_defined = np.ones(outputs.count, dtype=bool)
        """False for the head of a node that is cut off."""
        if tangent.cut_off.any():
            self.is_defined[outputs.head_rows] = ~tangent.cut_off[outputs.nodes]
            S[tangent.cut_off] = S[:, ~self.is_defined] = v[:, ~self.is_defined] = 0.0
        self.to_heads, self.to_demand = -TIE * S[tangent.sources], S

    def along(self, demand: Floats, heads: Floats, theta: Floats) -> Floats:
        """Return the changes of the outputs, for the arguments of `Tangent.forward`."""
        tangent, outputs, links = self._tangent, self._outputs, self._outputs.links
        changes = self.to_heads.T @ heads - self.to_demand.T @ tangent.sides(
            demand, tangent.by_theta, theta
        )
        own = (outputs.signs * tangent.p[links] * tangent.by_theta[links])[:, None] * theta[links]
        np.subtract.at(changes, outputs.flow_rows, own)
        return np.asarray(changes + self._v.T @ theta[tangent.valves])

    @cached_property
    def to_loss(self) -> Floats:
        """Return the derivatives by a metre of extra head loss in each link."""
        outputs = self._outputs
        across = -self._tangent.drops(self.to_demand)
        across[outputs.links, outputs.flow_rows] -= outputs.signs
        return np.asarray(self._tangent.p[:, None] * across)

    def to_links(self, links: Indices) -> Floats:
        """Return some rows of `to_theta`, without working out the rest."""
        tangent, outputs, S = self._tangent, self._outputs, self.to_demand
        across = S[tangent.end[links]] - S[tangent.start[links]]
        places, terms = np.nonzero(links[:, None] == outputs.links)
        across[places, outputs.flow_rows[terms]] -= outputs.signs[terms]
        across *= (tangent.p[links] * tangent.by_theta[links])[:, None]
        places, valves = np.nonzero(links[:, None] == np.array(tangent.valves, int))
        across[places] = self._v[valves]
        return np.asarray(across)

    @cached_property
    def to_theta(self) -> Floats:
        by_theta = self._tangent.by_theta[:, None] * self.to_loss
        by_theta[self._tangent.valves] = self._v
        return np.asarray(by_theta)


@kernel
def _push(start: Indices, end: Indices, gain: Floats, theta: Floats, sides: Floats) -> None:
    width = theta.shape[1] // WIDTH
    for link in range(len(start)):
        i, j = start[link] * width, end[link] * width
        for c in range(width):
            pushed = gain[link] * get(theta, link * width + c)
            put(sides, i + c, get(sides, i + c) + pushed)
            put(sides, j + c, get(sides, j + c) - pushed)


@kernel
def _flows(
    start: Indices, end: Indices, p: Floats, by: Floats, theta: Floats, head: Floats, flow: Floats
) -> None:
    width = theta.shape[1] // WIDTH
    for link in range(len(start)):
        i, j, k = start[link] * width, end[link] * width, link * width
        for c in range(width):
            drop = get(head, i + c) - get(head, j + c)
            put(flow, k + c, p[link] * (drop - by[link] * get(theta, k + c)))
