"""Heads and flows by the global gradient method (Todini and Pilati 1988), in m and L/s.

With N the incidence of links on nodes, p the inverse slope of each link's loss and d the outflows,
one Newton step solves

    N diag(p) N' h + B u = -d - N (q - p loss(q)),    C h = settings,
    q <- q - p loss(q) + p N' h + u.

u is the extra flow by which each active PRV or PSV holds its head, B its columns of N, and C picks
the held nodes. Tanks and reservoirs are tied to their heads by a very large conductance.
"""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from streamd.core.plain import Floats, Indices
from streamd.estimators.bounds.curves import SignedPower
from streamd.estimators.laplacian import Laplacian
from streamd.models.network.hydraulics import laws
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.inp.elements import OPEN, Link, Position
from streamd.models.network.steady.devices import ACTIVE, FREE, SHUT, Device
from streamd.models.network.steady.outlets import Outlets
from streamd.models.network.steady.tangent import TIE, Tangent

_LEAST_SLOPE = 1e-6
_HEAD_ERROR, _FLOW_CHANGE = 3e-4, 0.02
_EAGER_ITERATIONS, _MOST_ITERATIONS = 12, 80


@dataclass(frozen=True)
class Loading:
    """All that decides a steady state."""

    demand: Floats
    outflow: Floats
    """Each node loses this whatever the pressure."""
    heads: Floats
    """There is a head for each of `Solver.sources`."""
    positions: Mapping[int, Position]
    """There is a position for each of `Plant.devices`."""
    limits: Mapping[int, int]
    """1 for the node of a full tank, and -1 for that of an empty one."""
    theta: Floats
    losses: Mapping[int, float] = field(default_factory=dict)
    """These throttle valves lose so much head besides what their setting gives."""
    two_way: Set[int] = frozenset()
    """These pressure valves hold their head even against the flow."""


class Guess(NamedTuple):
    """Where an iteration starts."""

    flows: Floats
    """The links come first, and then the outlets."""
    modes: tuple[int, ...]
    """There is a mode for each device."""


@dataclass(frozen=True)
class Solution:
    head: Floats
    flow: Floats
    delivered: Floats
    """The part of each node's demand that its pressure lets it draw."""
    guess: Guess
    tangent: Tangent
    converged: bool


class Solver:
    def __init__(self, plant: Plant) -> None:
        self.plant, links = plant, plant.network.links
        self.sources: Indices = np.r_[plant.tanks, plant.reservoirs]
        self.devices = list(plant.devices)
        self._size, count = len(plant.elevation), len(links)
        ends = np.r_[plant.start, plant.end], np.tile(np.arange(count), 2)
        signs = np.repeat([1.0, -1.0], count)
        self.incidence = sparse.csr_array((signs, ends), shape=(self._size, count))
        self._laplacian, self._outlets = (
            Laplacian(plant.start, plant.end, self._size),
            Outlets(plant),
        )
        self._friction = laws.friction(plant.network, [links[k] for k in plant.pipes])
        self._minor = plant.minor_loss[plant.pipes] if plant.minor_loss[plant.pipes].any() else None
        self._ground = np.zeros(self._size)
        self._ground[self.sources] = TIE
        self.usual = np.array([_usual_flow(link) for link in links])

    def solve(self, loading: Loading, guess: Guess | None = None) -> Solution:
        plant, outlets, demand = self.plant, self._outlets, loading.demand
        devices = [self._device(index, loading) for index in self.devices]
        if guess is None:
            flows = np.r_[self.usual, outlets.first_flows(demand)]
            guess = Guess(flows, (ACTIVE,) * len(devices))
        q, spill = guess.flows[: len(self.usual)].copy(), guess.flows[len(self.usual) :]
        modes = [device.first_mode(mode) for device, mode in zip(devices, guess.modes, strict=True)]
        self._reopen(devices, guess.modes, modes, q)
        is_driven = plant.network.pressure_demand is not None
        drawn = loading.outflow + (np.minimum(demand, 0.0) if is_driven else demand)
        drawn[self.sources] = -TIE * loading.heads
        scale = np.exp(loading.theta[plant.pipes])
        is_settled, drop, head = False, q, drawn
        for iteration in range(_MOST_ITERATIONS):
            loss, slope, by_theta = self._losses(q, scale, devices, modes)
            error = np.abs(loss - drop)
            error[[d.index for d, mode in zip(devices, modes, strict=True) if mode != FREE]] = 0.0
            converged = is_settled and error.max() < _HEAD_ERROR
            if len(spill):
                rise, steepness = outlets.law(spill, demand)
                steepness = np.maximum(steepness, _LEAST_SLOPE)
                miss = np.abs(rise + outlets.floor - head[outlets.nodes])
                converged &= bool((miss < _HEAD_ERROR * (1 + steepness)).all())
            if converged:
                break
            p = 1 / np.maximum(slope, _LEAST_SLOPE)
            carried = q - p * loss
            side, ground = np.bincount(plant.end, carried, self._size) - drawn, self._ground
            side -= np.bincount(plant.start, carried, self._size)
            if len(spill):
                spill = spill - (rise + outlets.floor) / steepness
                side -= np.bincount(outlets.nodes, spill, self._size)
                ground = ground + np.bincount(outlets.nodes, 1 / steepness, self._size)
            pairs = zip(devices, modes, strict=True)
            holding = [device for device, mode in pairs if mode == ACTIVE and device.holds_head]
            factor = self._laplacian.factor(p, ground)
            tangent = Tangent(plant, self.incidence, self.sources, factor, p, by_theta, holding)
            head, extra = tangent.heads(side, np.array([device.setting for device in holding]))
            drop, earlier = head[plant.start] - head[plant.end], q
            q = carried + p * drop
            q[tangent.valves] += extra
            if len(spill):
                spill = spill + head[outlets.nodes] / steepness
            is_settled = bool(np.abs(q - earlier).sum() <= _FLOW_CHANGE * np.abs(q).sum() + 1e-3)
            if is_settled or iteration < _EAGER_ITERATIONS:
                before, modes = (
                    modes,
                    [
                        d.next_mode(mode, q.item(d.index), head.item(d.start), head.item(d.end))
                        for d, mode in zip(devices, modes, strict=True)
                    ],
                )
                if modes != before:
                    self._reopen(devices, before, modes, q)
                    is_settled = False
        q[[d.index for d, mode in zip(devices, modes, strict=True) if mode >= SHUT]] = 0.0
        delivered = demand
        if is_driven:
            delivered = np.minimum(demand, 0.0)
            delivered[outlets.nodes[outlets.of_demand]] += spill[outlets.of_demand]
        guess = Guess(np.concatenate([q, spill]), tuple(modes))
        return Solution(head, q, delivered, guess, tangent, bool(converged))

    def _device(self, index: int, loading: Loading) -> Device:
        link, limits = self.plant.network.links[index], loading.limits
        first, second = limits.get(link.start, 0), limits.get(link.end, 0)
        ways = first >= 0 >= second, first <= 0 <= second
        position = loading.positions.get(index, OPEN)
        device = Device(self.plant, index, position, loading.theta.item(index), ways)
        device.extra_loss = loading.losses.get(index, 0.0)
        device.is_two_way = index in loading.two_way and all(ways)
        return device

    def _reopen(
        self,
        devices: list[Device],
        before: Sequence[int],
        modes: list[int],
        q: Floats,
    ) -> None:
        """A loss has no slope at no flow, so a link that opens starts from a usual one."""
        for device, was, mode in zip(devices, before, modes, strict=True):
            if (
                mode != was
                and mode < SHUT
                and (was >= SHUT or abs(q[device.index]) > 100 * self.usual[device.index])
            ):
                q[device.index] = self.usual[device.index]

    def pipe_losses(self, q: Floats, scale: Floats) -> tuple[Floats, Floats]:
        """Return each pipe's head loss and its slope, for multiples of the file's resistances."""
        friction, speed = self._friction, np.abs(q)
        if isinstance(friction, SignedPower):
            secant = speed ** (friction.exponent - 1)
            secant *= scale * friction.scale
            loss, slope = secant * q, friction.exponent * secant
        else:
            assert isinstance(friction, laws.DarcyWeisbach)
            loss, slope = scale * friction.value(q), scale * friction.derivative(q)
        if self._minor is not None:
            minor = scale * self._minor * speed
            loss, slope = loss + minor * q, slope + 2 * minor
        return loss, slope

    def _losses(
        self, q: Floats, scale: Floats, devices: list[Device], modes: list[int]
    ) -> tuple[Floats, Floats, Floats]:
        """Return each link's head loss, its slope, and its derivative by the link's parameter."""
        pipes, (loss, slope) = self.plant.pipes, np.zeros((2, len(q)))
        loss[pipes], slope[pipes] = self.pipe_losses(q[pipes], scale)
        by_theta = loss.copy()
        for device, mode in zip(devices, modes, strict=True):
            k = device.index
            loss[k], slope[k], by_theta[k] = device.law(
                mode, q.item(k), loss.item(k), slope.item(k)
            )
        return loss, slope, by_theta


def _usual_flow(link: Link) -> float:
    """A pump's middle point, or a speed of 0.3 m/s."""
    if link.kind != "pump":
        return 300 * np.pi * link.diameter**2 / 4
    return max(link.curve[len(link.curve) // 2][0], 0.1) if link.curve else link.power[0]
