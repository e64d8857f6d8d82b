"""A network with all that the config says about it, and the conditions of one of its states."""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamd.core.plain import Floats, Indices
from streamd.estimators.bounds.problem import Span, indices
from streamd.models.network.hydraulics import laws
from streamd.models.network.hydraulics.gauges import Gauge
from streamd.models.network.hydraulics.schedule import Options, Schedule, Stretch
from streamd.models.network.hydraulics.tolerances import Tolerances
from streamd.models.network.inp.elements import CLOSED, OPEN, Network, Position
from streamd.models.network.inp.topology import components

MOST_FLOW = 1e6
"""Litres a second. It only keeps boxes finite until the heads have bounded the flows."""
HEAD_TOLERANCE = 2e-4
"""Metres by which EPANET lets a head pass a limit before it switches anything."""
_RATED_SPEED = Position("set", 1.0)
_FASTEST = 1.25
"""The top speed of a pump with a speed sensor, against the highest in the file."""


@dataclass(frozen=True)
class Conditions:
    """What is known of the network beforehand, at one moment or all through a stretch of time."""

    nominal: Floats
    """(2, nodes): the range of base x pattern, of a demand or a reservoir's head."""
    options: Mapping[int, Options]
    """Only a link that is more than an open pipe has options."""
    metered: Mapping[int, Span]
    """The demands and reservoir heads that are possible at a sensor, whatever the file says."""
    tank_heads: Floats
    """(2, tanks)."""
    unsupplied: frozenset[int] = frozenset()
    """The junctions that may get less than their demand, or nothing."""
    stubs: frozenset[int] = frozenset()
    """The nodes on the supplied side of the shut links that cut them off."""

    def key(self) -> tuple[object, ...]:
        listed = (
            tuple(self.options.items()),
            tuple(self.metered.items()),
            self.unsupplied,
            self.stubs,
        )
        return self.nominal.tobytes(), self.tank_heads.tobytes(), listed


class Plant:
    """All that stays the same from step to step, in the form that building a stage needs."""

    def __init__(
        self,
        network: Network,
        schedule: Schedule,
        tolerances: Tolerances,
        gauges: Sequence[Gauge],
        follows_controls: bool,
        is_strict: bool = False,
    ) -> None:
        self.network, self.schedule, self.tolerances = network, schedule, tolerances
        self.gauges, self.follows_controls = tuple(gauges), follows_controls
        self.is_strict = is_strict
        """Nothing is operated by hand, and rules are obeyed as well as simple controls."""
        self.identity = uuid.uuid4().hex
        """Shared by its copies in other processes."""
        nodes, links = network.nodes, network.links
        self.junctions, self.reservoirs, self.tanks = (
            indices([k for k, node in enumerate(nodes) if node.kind == kind])
            for kind in ("junction", "reservoir", "tank")
        )
        self.elevation = np.array([node.elevation for node in nodes])
        self.has_demand = np.array([bool(node.demands) for node in nodes])
        self.has_demand[list(self.measured("demand"))] = True
        self.start = indices([link.start for link in links])
        self.end = indices([link.end for link in links])
        self.pipes = indices([k for k, link in enumerate(links) if link.kind == "pipe"])
        self.pumps = {k: laws.pump_law(network, p) for k, p in enumerate(links) if p.kind == "pump"}
        self.velocity_head = np.array(
            [0.0 if link.kind == "pump" else laws.velocity_head(network, link) for link in links]
        )
        self.minor_loss = self.velocity_head * [link.minor_loss for link in links]
        self.with_status = self.measured("status")
        self.with_setting = self.measured("speed") | self.measured("setting")
        self.metered_pumps = (self.measured("flow") & self.pumps.keys()) - self.with_status
        """The pumps whose status only a flow meter shows."""
        limits = [(tank.lowest, tank.highest) for node in nodes if (tank := node.tank)]
        self.tank_limits = np.reshape(limits, (-1, 2)).T + self.elevation[self.tanks]
        """(2, tanks): the heads at which each is empty and full."""
        errors = tolerances.tank_level
        self.level_error = np.maximum(np.abs(errors.below), np.abs(errors.above)) + HEAD_TOLERANCE
        self.tank_range = self.tank_limits + [[-1], [1]] * self.level_error[self.tanks]
        self.devices = [k for k in range(len(links)) if self._is_device(k)]
        """The links that are more than an open pipe."""
        devices = set(self.devices)
        self.district = components(network, lambda k: k not in devices)
        """Labels the nodes that open pipes always join."""
        self.cracks = self._cracks()

    def measured(self, quantity: str) -> frozenset[int]:
        return frozenset(g.variable.index for g in self.gauges if g.variable.quantity == quantity)

    def _is_device(self, index: int) -> bool:
        link, nodes = self.network.links[index], self.network.nodes
        return (
            link.kind != "pipe"
            or link.check_valve
            or link.initial == CLOSED
            or index in self.schedule.controls
            or index in self.with_status
            or index in self.tolerances.operated
            or "tank" in (nodes[link.start].kind, nodes[link.end].kind)
        )

    def _cracks(self) -> Floats:
        """Return (2, nodes): leakage at a pressure of 1 m, through fixed and growing cracks."""
        nodes = self.network.nodes
        cracks = np.zeros((2, len(nodes)))
        for link in self.network.links:
            ends = [end for end in (link.start, link.end) if nodes[end].kind == "junction"]
            for end in ends if link.leak_area or link.leak_expansion else ():
                cracks[:, end] += np.array([link.leak_area, link.leak_expansion]) / len(ends)
        cracks *= laws.ORIFICE * self.network.cubic_foot
        return cracks

    def conditions(self, stretch: Stretch, metered: Mapping[int, Span]) -> Conditions:
        """Return conditions that hold whatever the sensors of statuses, flows and levels read."""
        options = {link: self.options(link, stretch) for link in self.devices}
        return Conditions(self.schedule.nominal(stretch), options, metered, self.tank_range)

    def obeys(self, index: int) -> bool:
        """Whether the config promises that only the file's controls switch a link."""
        if not self.follows_controls or index in self.tolerances.operated:
            return False
        schedule = self.schedule
        return self.is_strict or schedule.is_timed(index) or bool(schedule.binding_levels(index))

    def options(self, index: int, stretch: Stretch) -> Options:
        """Return what a link may be set to. That depends on its sensors, and never on a reading."""
        link = self.network.links[index]
        if self.obeys(index) and self.schedule.is_timed(index):
            options = Options.of(self.schedule.timed(index, stretch))
        else:
            positions = self.schedule.possible(index, stretch)
            options = Options.of(positions + self._by_hand(index, stretch, Options.of(positions)))
        if index in self.with_setting and options.can_flow:
            fastest = _FASTEST * max(1.0, options.setting[1] if options.setting else 1.0)
            most = {"pump": fastest, "fcv": MOST_FLOW}.get(link.kind, laws.REACH)
            options = replace(options, setting=(0.0, most))
        if options.setting and index in self.tolerances.speeds:
            ends = *options.setting, *self.tolerances.speeds[index]
            options = replace(options, setting=(min(ends), max(ends)))
        return options

    def _by_hand(self, index: int, stretch: Stretch, scripted: Options) -> list[Position]:
        """Return what an operator may do to a link, beyond what the file does."""
        link = self.network.links[index]
        if self.obeys(index) and (self.is_strict or scripted.can_flow):
            return [CLOSED] if index in self.with_status and not self.is_strict else []
        is_idle = not scripted.can_flow or CLOSED in self.schedule.by_pattern(index, stretch)
        running = [link.working, OPEN]
        if link.kind == "pump":
            speeds = [Position("set", speed) for speed in link.pattern if speed > 0]
            running = [link.working, _RATED_SPEED, *(speeds if is_idle else [])]
        if index in self.with_status:
            return [CLOSED, *running]
        if index in self.metered_pumps:
            return [CLOSED, *running] if is_idle else [CLOSED]
        started = running if index in self.with_setting and is_idle else []
        if index in self.tolerances.operated:
            return [CLOSED, link.working, *started]
        return started

    def pump_gain(self, index: int) -> Span:
        """Return the range of the factor on a pump's lift."""
        tolerances = self.tolerances
        error = tolerances.pump_head.relative[index] + tolerances.head_loss.relative[index]
        return max(0.0, 1 - error), (1 + error) * self.pumps[index].spread

    def links_of(self, node: int) -> tuple[Indices, Floats]:
        """Return the links at a node, and the sign with which each flow enters it."""
        links = np.flatnonzero((self.start == node) | (self.end == node))
        return links, np.where(self.end[links] == node, 1.0, -1.0)
