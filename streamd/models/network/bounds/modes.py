"""The modes of pumps, valves and the links of tanks, each a box on a few columns.

A link's gap is its head drop less its own loss, or plus a pump's lift. A link that is passing water
freely has none, a throttling valve has a positive one, and a shut check valve a negative one.
"""

from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import reduce
from math import inf, sqrt

import numpy as np

from streamd.estimators.bounds.problem import Span
from streamd.models.network.bounds.demands import hull
from streamd.models.network.bounds.steady_state import Hydraulics
from streamd.models.network.hydraulics import laws, rules
from streamd.models.network.hydraulics.plant import HEAD_TOLERANCE
from streamd.models.network.hydraulics.schedule import Options, Stretch
from streamd.models.network.inp.elements import CLOSED
from streamd.models.network.inp.variables import REGULATORS

Mode = dict[int, Span]
_TRICKLE = 0.003
"""Litres a second that EPANET lets run backward before it shuts a check valve."""
_FORWARD, _STILL, _ALL_BUT_STILL = (-_TRICKLE, inf), (0.0, 0.0), (-_TRICKLE, 10 * _TRICKLE)
_SLOWEST = 0.05
"""A pump at a lower relative speed may be at rest."""


@dataclass(frozen=True)
class Override:
    """The fault that a link is not where the file has it."""

    column: int
    """1 while it is at work."""
    allowed: Options
    """What the link may be set to without it."""


class Device:
    """Adds the choice between the modes of one link."""

    def __init__(self, hydraulics: Hydraulics, index: int) -> None:
        self._hydraulics, self._index = hydraulics, index
        self._plant = plant = hydraulics.plant
        self._link = plant.network.links[index]
        self._options = hydraulics.conditions.options[index]
        self._flow, self._gap = int(hydraulics.flow[index]), int(hydraulics.gap[index])
        below, above = plant.tolerances.head_loss.absolute(index)
        if self._link.kind == "pump":
            less, more = plant.tolerances.pump_head.absolute(index)
            below, above = below - more, above - less
        self.no_gap = below - HEAD_TOLERANCE, above + HEAD_TOLERANCE
        self._positive, self._negative = (self.no_gap[0], inf), (-inf, self.no_gap[1])
        self._is_throttled = index in plant.tolerances.throttled
        self._is_operated = index in plant.tolerances.operated
        self.setting = hydraulics.speed.get(index)
        """The column of its speed or setting, if it has one."""
        self._aim: dict[int, float] = {}
        """Minus a measured setting, as a term of the excess."""
        self._closed: list[int] = []
        self._idle: list[int] = []
        self._excused: Mode = {}

    def add(self, *, is_moment: bool, override: Override | None = None) -> "Device":
        """Tanks at their limits, and controls, are taken into account only at a moment."""
        modes = list(self._working())
        closed: Mode = {self._flow: _STILL}
        if is_moment:
            modes += self._blocked() if modes else []
        self._excused = {override.column: (1.0, 1.0)} if override else {}
        disobeying = [mode | self._excused for mode in [closed, *modes]] if override else []
        allowed = override.allowed if override else self._options
        if is_moment and self._plant.obeys(self._index):
            modes = [_both(mode, self._controlled(closed=False)) for mode in modes]
            closed = _both(closed, self._controlled(closed=True))
        shut = [closed] * allowed.closed + disobeying[:1]
        modes = shut + modes * allowed.can_flow + disobeying[1:]
        indicators = self._hydraulics.builder.choice(modes).tolist()
        self._closed = indicators[: len(shut)]
        if self._link.kind in ("prv", "psv"):
            self._note_held_head([mode for mode in modes if mode.get(self._flow) != _STILL])
        pairs = zip(indicators, modes, strict=True)
        self._idle = [
            flag for flag, mode in pairs if mode.get(self._flow) in (_STILL, _ALL_BUT_STILL)
        ]
        return self

    def _note_held_head(self, flowing: Sequence[Mode]) -> None:
        node = self._link.end if self._link.kind == "prv" else self._link.start
        if spans := [mode.get(int(self._hydraulics.head[node]), (-inf, inf)) for mode in flowing]:
            self._hydraulics.add_regulator(self._index, node, reduce(hull, spans))

    def add_rules(self, moment: Stretch) -> None:
        """Tie the status to the tanks' levels, where that takes more than one simple control."""
        schedule, head = self._plant.schedule, self._hydraulics.head
        is_simple = len(schedule.binding_levels(self._index)) == len(
            schedule.controls.get(self._index, ())
        )
        if is_simple or schedule.is_timed(self._index) or self._is_operated:
            return
        if len(self._closed) <= len(self._excused):
            return
        modes = [
            {int(head[tank]): span for tank, span in heads.items()}
            | ({} if is_open is None else {self._closed[0]: (1.0 - is_open, 1.0 - is_open)})
            for heads, is_open in rules.cases(self._plant, self._index, moment)
        ]
        if any(self._closed[0] in mode for mode in modes):
            self._hydraulics.builder.choice([*modes, self._excused] if self._excused else modes)

    def loss_at_rest(self) -> float | None:
        """Return the most loss that a pump or check valve has with no flow, or None for others."""
        if self._link.check_valve:
            return 0.0
        if self._link.kind != "pump" or not self._options.setting:
            return None
        if (speed := self._options.setting[0]) == 0:
            return 0.0
        flow = np.full(1, _ALL_BUT_STILL[1])
        with np.errstate(all="ignore"):
            lift = self._plant.pumps[self._index].at_speed(speed).support(0 * flow, flow, 0 * flow)
        return -min(float(lift[0][0]) * gain for gain in self._plant.pump_gain(self._index))

    def add_status(self) -> int:
        """Add a column for what a status sensor shows: 1 for open and 0 for closed.

        A link that the water itself holds shut may show either.
        """
        builder = self._hydraulics.builder
        status = builder.variable(0.0, 1.0)
        builder.row(dict.fromkeys([status, *self._closed], 1.0), -inf, 1.0)
        builder.row(dict.fromkeys([status, *self._idle], 1.0), 1.0, inf)
        return status

    def _working(self) -> Iterator[Mode]:
        kind, options = self._link.kind, self._options
        if not options.can_flow:
            return
        if self._is_throttled and (options.open or kind not in ("prv", "psv")):
            yield {self._flow: (0.0, inf), self._gap: self._positive}
            yield {self._flow: (-inf, 0.0), self._gap: self._negative}
        if self._is_throttled and kind in ("tcv", "pcv"):
            return
        if kind == "pump":
            yield from self._pump()
        elif kind == "gpv":
            yield from self._general_valve()
        elif self._link.check_valve:
            yield {self._flow: _FORWARD, self._gap: self.no_gap}
            yield {self._flow: _STILL, self._gap: self._negative}
        else:
            if options.open or kind not in REGULATORS:
                yield {self._gap: self.no_gap}
            if options.setting and kind in REGULATORS:
                yield from self._regulator(options.setting)

    def _pump(self) -> Iterator[Mode]:
        law, speeds = self._plant.pumps[self._index], self._options.setting
        assert speeds is not None
        yield {self._flow: _FORWARD, self._gap: self.no_gap}
        early = (law.shutoff - law.stall) * speeds[1] ** 2
        early *= self._plant.pump_gain(self._index)[1]
        yield {self._flow: _STILL, self._gap: (-inf, self.no_gap[1] + early)}
        if self.setting is not None and speeds[0] == 0:
            yield {self._flow: _STILL, self.setting: (0.0, _SLOWEST)}
        if not self._link.curve:
            # No lift stalls a pump of constant power. EPANET idles one that has no way in or out.
            for node, full in ((self._link.end, True), (self._link.start, False)):
                if (shut_in := self._shut_in(node, full=full)) is not None:
                    yield _both({self._flow: _ALL_BUT_STILL}, shut_in)

    def _shut_in(self, node: int, *, full: bool) -> Mode | None:
        """Return what must hold for no water to leave (or reach) a node's district, if it can."""
        plant = self._plant
        inside = plant.district == plant.district[node]
        conditions, unmetered = self._hydraulics.conditions, inside.copy()
        unmetered[list(conditions.metered)] = False
        drawn = conditions.nominal[0, unmetered].sum() > 0
        if inside[plant.reservoirs].any() or (full and drawn):
            return None
        mode: Mode = {}
        for index in plant.devices:
            link = plant.network.links[index]
            is_pipe = link.kind == "pipe" and not link.check_valve
            if is_pipe and not self._hydraulics.conditions.options[index].closed:
                for near, far in ((link.start, link.end), (link.end, link.start)):
                    if inside[near] and plant.network.nodes[far].tank:
                        mode |= self._at_limit(far, full=full)
        return mode

    def _general_valve(self) -> Iterator[Mode]:
        """Its curve may start above zero, so that its loss jumps where the flow turns."""
        jumps = laws.valve_curve(self._link)[1] * self._hydraulics.loss_gain(self._index)
        least, most, (below, above) = jumps.min(), jumps.max(), self.no_gap
        size = max(-least, most)
        if size < 1e-9:
            yield {self._gap: self.no_gap}
            return
        yield {self._flow: (0.0, inf), self._gap: (below + least, above + most)}
        yield {self._flow: (-inf, 0.0), self._gap: (below - most, above - least)}
        yield {self._flow: (-_TRICKLE, _TRICKLE), self._gap: (below - size, above + size)}

    def _regulator(self, settings: Span) -> Iterator[Mode]:
        kind, flow, gap = self._link.kind, self._flow, self._gap
        excess, held = self._excess(settings)
        under, over = (-inf, held[1]), (held[0], inf)
        least_loss, most_loss = (
            self._hydraulics.loss_gain(self._index) * self._plant.minor_loss[self._index]
        )
        if kind in ("prv", "psv"):
            free, shut = (under, over) if kind == "prv" else (over, under)
            # What the excess would be with the valve wide open tells the modes apart much sooner.
            wide_open, error = self._unthrottled(), max(-self.no_gap[0], self.no_gap[1])
            enough, too_little = ((lower - error, upper + error) for lower, upper in (shut, free))
            yield {flow: _FORWARD, gap: self._positive, excess: held, wide_open: enough}
            if self._is_throttled:
                yield {flow: _FORWARD, gap: self._positive, excess: free}
            else:
                yield {flow: _FORWARD, gap: self.no_gap, excess: free, wide_open: too_little}
            yield {flow: _STILL, excess: shut}
            yield {flow: _STILL, gap: self._negative, excess: free, wide_open: too_little}
        elif kind == "fcv":
            # Some versions of EPANET hold the flow as long as the head falls at all.
            most = self._plant.tolerances.valve_setting.around(*settings, self._index)[1]
            yield {excess: held, gap: (self.no_gap[0] - most_loss * most**2, inf)}
            yield {excess: under, gap: self.no_gap}
        else:
            # A PBV takes its setting, whichever way the water runs, unless its own loss is more.
            least, most = self._plant.tolerances.valve_setting.around(*settings, self._index)
            fastest = sqrt(max(most, 0.0) / least_loss) if least_loss else inf
            yield {excess: held, flow: (-fastest - _TRICKLE, fastest + _TRICKLE)}
            slowest = sqrt(max(least, 0.0) / most_loss) if most_loss else inf
            if settings[0] <= 0:
                yield {gap: self.no_gap}
            elif most_loss:
                yield {flow: (slowest, inf), gap: self.no_gap}
                yield {flow: (-inf, -slowest), gap: self.no_gap}

    def _unthrottled(self) -> int:
        """Return a column for the head that a PRV or PSV would pass on with no gap."""
        link, loss = self._link, self._hydraulics.loss[self._index]
        other, sign = (link.start, -1.0) if link.kind == "prv" else (link.end, 1.0)
        terms = {column: sign * factor for column, factor in loss.items()}
        return self._column({int(self._hydraulics.head[other]): 1.0} | terms | self._aim)

    def _column(self, terms: dict[int, float]) -> int:
        """Return a column for a sum whose first term has the factor 1."""
        if len(terms) == 1:
            return next(iter(terms))
        column = self._hydraulics.builder.variable()
        self._hydraulics.builder.row(terms | {column: -1.0}, 0.0, 0.0)
        return column

    def _excess(self, settings: Span) -> tuple[int, Span]:
        """Return a column for what the valve regulates, and its box while the valve holds it."""
        hydraulics, link, plant = self._hydraulics, self._link, self._plant
        start, end = int(hydraulics.head[link.start]), int(hydraulics.head[link.end])
        terms, datum = {
            "prv": ({end: 1.0}, plant.elevation[link.end]),
            "psv": ({start: 1.0}, plant.elevation[link.start]),
            "pbv": ({start: 1.0, end: -1.0}, 0.0),
            "fcv": ({self._flow: 1.0}, 0.0),
        }[link.kind]
        below, above = (-_TRICKLE, _TRICKLE) if link.kind == "fcv" else self.no_gap
        errors = plant.tolerances.valve_setting
        if self._index in plant.with_setting:
            self.setting = hydraulics.builder.variable(*settings)
            share = errors.relative[self._index]
            aim = hydraulics.builder.curve(laws.LINE, self.setting, (max(0, 1 - share), 1 + share))
            self._aim = {int(aim[0]): -1.0}
            least, most = errors.absolute(self._index)
        else:
            least, most = errors.around(*settings, self._index)
        return self._column(terms | self._aim), (datum + least + below, datum + most + above)

    def _blocked(self) -> Iterator[Mode]:
        """A full tank takes no more water unless it can overflow, and an empty one gives none."""
        link, plant = self._link, self._plant
        is_one_way = link.kind == "pump" or link.check_valve
        for node, other, fills in ((link.end, link.start, True), (link.start, link.end, False)):
            tank = plant.network.nodes[node].tank
            for full in (True, False) if tank else ():
                if (is_one_way and full != fills) or (full and tank and tank.overflows):
                    continue
                mode = {self._flow: _STILL} | self._at_limit(node, full=full)
                if link.kind == "pipe":
                    # The other end pushes toward the tank, or pulls away from it.
                    lower, upper = mode[int(self._hydraulics.head[node])]
                    reach = max(-self.no_gap[0], self.no_gap[1])
                    mode[int(self._hydraulics.head[other])] = lower - reach, upper + reach
                    mode[self._gap] = self._positive if full == fills else self._negative
                yield mode

    def _at_limit(self, node: int, *, full: bool) -> Mode:
        tank = self._plant.network.nodes[node].tank
        assert tank is not None
        return self._beyond(node, tank.highest if full else tank.lowest, above=full)

    def _beyond(self, node: int, level: float, *, above: bool) -> Mode:
        head, error = self._plant.elevation[node] + level, self._plant.level_error[node]
        box = (head - error, inf) if above else (-inf, head + error)
        return {int(self._hydraulics.head[node]): box}

    def _controlled(self, *, closed: bool) -> Mode:
        """A link keeps a status only while no control calls for the other."""
        mode: Mode = {}
        for control in self._plant.schedule.binding_levels(self._index):
            if (control.position == CLOSED) != closed:
                above = control.trigger == "below"
                mode = _both(mode, self._beyond(control.node, control.value, above=above))
        return mode


def add_devices(
    hydraulics: Hydraulics,
    *,
    is_moment: bool,
    metered: Set[int] = frozenset(),
    overrides: Mapping[int, Override] | None = None,
) -> dict[int, Device]:
    """Add the modes of every link that has any, and what holds in all of them.

    A one-way link either has no gap or is at rest, so its loss is at most the larger of its head
    drop and its loss at rest. Said outright, that bounds a flow before the mode is known.
    """
    builder, plant = hydraulics.builder, hydraulics.plant
    devices = {
        k: Device(hydraulics, k).add(is_moment=is_moment, override=(overrides or {}).get(k))
        for k in hydraulics.loss
    }
    rests = {k: device.loss_at_rest() for k, device in devices.items() if k not in metered}
    one_way = {k: rest for k, rest in rests.items() if rest is not None}
    if one_way:
        links = list(one_way)
        starts, ends = hydraulics.head[plant.start[links]], hydraulics.head[plant.end[links]]
        offsets = [one_way[k] + devices[k].no_gap[0] for k in links]
        pushes = builder.variables(-inf, inf, len(links))
        builder.rows([(starts, 1.0), (ends, -1.0), (pushes, -1.0)], offsets, offsets)
        for link, push in zip(links, builder.curve(laws.Ramp(1.0, 1.0), pushes), strict=True):
            builder.row(hydraulics.loss[link] | {push: -1.0}, -inf, one_way[link] + HEAD_TOLERANCE)
    return devices


def _both(first: Mode, second: Mode) -> Mode:
    shared = {
        column: (max(first[column][0], lower), min(first[column][1], upper))
        for column, (lower, upper) in second.items()
        if column in first
    }
    return first | second | shared
