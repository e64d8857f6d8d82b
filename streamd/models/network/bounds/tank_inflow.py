"""How much can flow into the tanks between two steps.

The flow at a step says little about the hour after it: demands wander, patterns move on, pumps
switch, and the level itself changes the flow. But at every moment the network is in some steady
state within its bounds. So the inflow is bounded over all of those at once, first for any level,
then for the levels that such an inflow can reach from where the tanks started.

Those bounds hold until an event: a tank reaches a limit, or a level at which a control switches
a link that is taken to stay as it is. Wider bounds hold whatever happens.
"""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamd.core.plain import Floats, Indices, Mask
from streamd.estimators.bounds.problem import Span, StageBuilder
from streamd.estimators.bounds.relax.solve import bound_stage
from streamd.estimators.bounds.window import Causes, meet
from streamd.models.network.bounds.extent import extent_of
from streamd.models.network.bounds.modes import add_devices
from streamd.models.network.bounds.steady_state import Hydraulics
from streamd.models.network.bounds.tanks import Tanks
from streamd.models.network.hydraulics.gauges import Observation, spans
from streamd.models.network.hydraulics.metered import is_metered, values_between
from streamd.models.network.hydraulics.plant import Conditions, Plant
from streamd.models.network.hydraulics.schedule import Options, Stretch
from streamd.models.network.hydraulics.supply import (
    dry_around,
    dry_junctions,
    may_be_cut_off,
    stubs,
    undecided_gauges,
)
from streamd.models.network.inp.elements import CLOSED


@dataclass(frozen=True)
class _Solution:
    box: Floats
    inflows: Indices


_SWITCHES = ("status", "speed", "setting")
_REMEMBERED = 256
_solved: OrderedDict[object, _Solution | None] = OrderedDict()
"""Patterns repeat, and the steps in a window are described again whenever a model is restored."""


@dataclass(frozen=True)
class TankInflowBounds:
    """Bounds on the mean inflow to each group of tanks, and what they depend on."""

    inflows: Floats
    """(2, groups)."""
    sensors: frozenset[str]
    """Those whose readings the bounds rest on."""
    events: Sequence[tuple[int, Span]] = ()
    """The bounds need not hold if one of these tanks starts with its storage in the interval."""


@dataclass(frozen=True, slots=True)
class _Threshold:
    """A tank's storage at which something happens, when it is reached by rising or by falling."""

    tank: int
    storage: float
    rising: bool


class TankInflows:
    def __init__(self, plant: Plant, tanks: Tanks, seconds: float) -> None:
        self._plant, self._tanks, self._seconds = plant, tanks, seconds
        self._extent = extent_of(plant, ())
        self._limits = [
            self._threshold(tank, head, rising=bool(side))
            for side, heads in enumerate(plant.tank_limits)
            for tank, head in enumerate(heads)
        ]

    def between(
        self, stretch: Stretch, before: Sequence[Observation], after: Sequence[Observation] | None
    ) -> list[TankInflowBounds]:
        """Bound the inflows from one step to the next, which is still to come if `after` is None.

        `after` also holds the extremes of the samples in between. Nothing is claimed if the network
        has no steady state under these conditions.
        """
        plant, seen = self._plant, [*before, *(after or ())]
        dry = self._dry(before) if after is None else self._dry(before) | self._dry(after)
        metered = values_between(plant, before, after or (), self._seconds)
        free = replace(plant.conditions(stretch, metered), unsupplied=self._customers(dry))
        running = self._kept_running(stretch, before, after or ())
        unstopped = {pump: replace(free.options[pump], closed=False) for pump in running}
        free = replace(free, options={**free.options, **unstopped})
        options, switches = self._steady(free, stretch, before, after)
        steady = replace(free, options=options)
        if (anywhere := self._inflows(steady)) is None:
            return []
        contacts = frozenset(
            gauge.sensor
            for gauge in (each.gauge for each in seen)
            if gauge.variable.quantity in _SWITCHES
            or is_metered(plant, gauge)
            or (gauge.variable.quantity == "flow" and gauge.variable.index in running)
        )
        levels = frozenset(o.gauge.sensor for o in before if self._tanks.is_level(o.gauge.variable))
        start, thresholds = self._start(before), [*self._limits, *switches]
        sensors, nearby = contacts | levels, self._nearby(steady, start, anywhere)
        found = [self._without_switching(nearby, start, thresholds, sensors)]
        always = self._with_switching(free, anywhere, start, switches) if found[0].events else None
        if always is not None:
            found.append(TankInflowBounds(always, sensors))
        if levels:
            # These bounds use no level reading, so they hold while a level gauge is suspected.
            found.append(self._without_switching(anywhere, self._tanks.range, thresholds, contacts))
        return found

    def _dry(self, observations: Sequence[Observation]) -> Mask:
        undecided = undecided_gauges(self._plant, observations)
        unsure = dry_around(self._plant, undecided, observations)
        return dry_junctions(self._plant, observations) | unsure

    def _kept_running(
        self, stretch: Stretch, before: Sequence[Observation], after: Sequence[Observation]
    ) -> list[int]:
        """Return the pumps that the file never stops, and whose meters always showed a flow."""
        first, last = spans(before, "flow"), spans(after, "flow")
        return [
            pump
            for pump in sorted(self._plant.metered_pumps & first.keys() & last.keys())
            if min(first[pump][0], last[pump][0]) > 0
            and CLOSED not in self._plant.schedule.possible(pump, stretch)
        ]

    def _customers(self, nodes: Mask) -> frozenset[int]:
        return frozenset(np.flatnonzero(nodes & self._plant.has_demand).tolist())

    def _without_switching(
        self, inflows: Floats, start: Floats, thresholds: Sequence[_Threshold], sensors: Causes
    ) -> TankInflowBounds:
        events = [event for each in thresholds if (event := self._event(each, start, inflows))]
        return TankInflowBounds(inflows[:, : len(self._tanks.groups)], sensors, events)

    def _with_switching(
        self, free: Conditions, steady: Floats, start: Floats, switches: Sequence[_Threshold]
    ) -> Floats | None:
        inflows = self._with_blocking(steady, start)
        if not any(self._event(each, start, inflows) for each in switches):
            return inflows
        switching = self._inflows(free)
        return None if switching is None else self._with_blocking(switching, start)

    def _start(self, before: Sequence[Observation]) -> Floats:
        """Return (2, tanks): the storage that the readings allow."""
        heads = self._plant.tank_range.copy()
        read = spans(before, "head", "level", "pressure")
        for tank, node in enumerate(self._plant.tanks):
            if node in read:
                heads[:, tank] = np.clip(read[node], *heads[:, tank])
        return self._tanks.storage(heads)

    def _steady(
        self,
        free: Conditions,
        stretch: Stretch,
        before: Sequence[Observation],
        after: Sequence[Observation] | None,
    ) -> tuple[dict[int, Options], list[_Threshold]]:
        """Keep each link as both steps found it. Return the levels that might still switch one."""
        options, thresholds = dict(free.options), []
        first = spans(before, "status")
        last = spans(after or (), "status")
        if after is None:
            controlled = first.keys() & self._plant.schedule.controls.keys()
            last = {link: first[link] for link in controlled if self._plant.obeys(link)}
        for link, status in first.items():
            if status != last.get(link) or status[0] != status[1]:
                continue
            kept = replace(options[link], closed=False) if status[0] else Options(closed=True)
            switches = self._switches(
                link, stretch, is_closed=not status[0], is_past=after is not None
            )
            if switches is not None and (kept.can_flow if status[0] else options[link].closed):
                options[link] = kept
                thresholds += switches
        settings = spans(before, "speed", "setting")
        for link, (lower, upper) in spans(after or (), "speed", "setting").items():
            is_scripted = (
                link in self._plant.schedule.controls or self._plant.network.links[link].pattern
            )
            if link in settings and options[link].setting and not is_scripted:
                both = max(0.0, min(lower, settings[link][0])), max(upper, settings[link][1], 1e-3)
                options[link] = replace(options[link], setting=both)
        return options, thresholds

    def _switches(
        self, link: int, stretch: Stretch, *, is_closed: bool, is_past: bool
    ) -> list[_Threshold] | None:
        """Return the levels at which the file changes a link's status, or None if it may anyway.

        In a stretch that is past, the link is known to have ended as it began.
        """
        plant, schedule = self._plant, self._plant.schedule
        if any((each == CLOSED) != is_closed for each in schedule.by_pattern(link, stretch)):
            return None
        thresholds = []
        if is_closed:
            # It may be the water that holds it shut, and only for the moment.
            element = plant.network.links[link]
            if element.check_valve or element.kind in ("prv", "psv"):
                return None
            ends = element.start, element.end
            thresholds += [each for each in self._limits if plant.tanks[each.tank] in ends]
        for control in schedule.controls.get(link, ()):
            if (control.position == CLOSED) == is_closed:
                continue
            if control.node in plant.tanks:
                tank = int(np.searchsorted(plant.tanks, control.node))
                head = plant.elevation[control.node] + control.value
                thresholds.append(self._threshold(tank, head, rising=control.trigger == "above"))
            elif control.trigger == "time" and is_past and not schedule.covers(stretch):
                if schedule.may_switch_twice(link, stretch):
                    return None
            elif control.trigger not in ("time", "clock") or schedule.acts_in(control, stretch):
                return None
        return thresholds

    def _threshold(self, tank: int, head: float, *, rising: bool) -> _Threshold:
        error = self._plant.level_error[self._plant.tanks[tank]]
        heads = np.full((1, len(self._plant.tanks)), head - error if rising else head + error)
        return _Threshold(tank, float(self._tanks.storage(heads)[0, tank]), rising)

    def _travel(self, inflows: Floats) -> Floats:
        """Return (2, tanks): how far each storage can fall and rise at any time in the step."""
        tanks = self._tanks
        lower, upper = inflows[:, : len(tanks.area)] * self._seconds / tanks.area
        return np.array([np.minimum(lower, 0) - tanks.error, np.maximum(upper, 0) + tanks.error])

    def _event(
        self, threshold: _Threshold, start: Floats, inflows: Floats
    ) -> tuple[int, Span] | None:
        """Return the starts from which a threshold can be reached, if the readings allow any."""
        edge = threshold.storage - self._travel(inflows)[int(threshold.rising), threshold.tank]
        if threshold.rising:
            return (threshold.tank, (edge, np.inf)) if start[1, threshold.tank] >= edge else None
        return (threshold.tank, (-np.inf, edge)) if start[0, threshold.tank] <= edge else None

    def _nearby(self, conditions: Conditions, start: Floats, anywhere: Floats) -> Floats:
        whole = self._plant.tank_range
        heads = np.clip(self._tanks.heads(start + self._travel(anywhere)), *whole)
        if np.all(np.diff(heads, axis=0) > 0.9 * np.diff(whole, axis=0)):
            return anywhere
        nearby = self._inflows(replace(conditions, tank_heads=heads), conditions)
        return anywhere if nearby is None else nearby

    def _with_blocking(self, inflows: Floats, start: Floats) -> Floats:
        """Allow for full and empty tanks shutting their links.

        Water that a shut link no longer carries goes elsewhere, so no other inflow changes by more
        than that link could carry. That may bring further tanks to their limits.
        """
        tanks, count = self._tanks, len(self._tanks.groups)
        through = inflows[:, count:]
        carried = np.array([np.minimum(through[0], 0), np.maximum(through[1], 0)]) @ tanks.owners
        blocked = np.zeros(len(tanks.area), dtype=bool)
        while True:
            inside, outside = tanks.groups * blocked, ~tanks.groups * blocked
            bounds = inflows[:, :count] - carried[::-1] @ inside.T + carried @ outside.T
            alone = np.flatnonzero(blocked)
            bounds[:, alone] = carried[:, alone] + (carried @ outside.T)[:, alone]
            reached = [each.tank for each in self._limits if self._event(each, start, bounds)]
            if blocked[reached].all():
                return np.asarray(bounds)
            blocked[reached] = True

    def _inflows(self, conditions: Conditions, wider: Conditions | None = None) -> Floats | None:
        """Return the bounds of each group's inflow, then of the inflow by each tank's each link."""
        solution = self._solve(conditions, wider)
        return None if solution is None else solution.box[:, solution.inflows]

    def _solve(self, conditions: Conditions, wider: Conditions | None = None) -> _Solution | None:
        """`wider` differs only in allowing more levels, so its box is a good one to start from."""
        key = self._plant.identity, conditions.key(), wider is None
        if key not in _solved:
            builder = StageBuilder()
            cut_off = may_be_cut_off(self._plant, conditions.options)
            shut = [link for link, each in conditions.options.items() if not each.can_flow]
            conditions = replace(
                conditions,
                unsupplied=conditions.unsupplied | self._customers(cut_off),
                stubs=stubs(self._plant, cut_off, shut),
            )
            hydraulics = Hydraulics(builder, self._plant, conditions, self._extent)
            add_devices(hydraulics, is_moment=False)
            inflows = self._tanks.add_inflows(builder, hydraulics.flow)
            stage = builder.build(wanted=inflows, **hydraulics.aids())
            if wider and (known := self._solve(wider)):
                lower, upper = meet(known.box, np.array([stage.lower, stage.upper]))
                stage = replace(stage, lower=lower, upper=upper)
            box = bound_stage(stage, "fast")
            _solved[key] = None if box is None else _Solution(box, stage.wanted)
            while len(_solved) > _REMEMBERED:
                _solved.popitem(last=False)
        _solved.move_to_end(key)
        return _solved[key]
