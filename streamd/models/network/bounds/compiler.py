"""Turns the readings of one step into a stage for the bounds engine."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from streamd.core.plain import Floats, Indices, Mask
from streamd.estimators.bounds.problem import (
    Caveat,
    Faults,
    Measurement,
    Premise,
    Stage,
    StageBuilder,
    indices,
)
from streamd.models.base import Frame
from streamd.models.bounded import Output
from streamd.models.network.bounds.demands import supplied_demands
from streamd.models.network.bounds.extent import extent_of
from streamd.models.network.bounds.heads import ROUND_OFF, head_boxes
from streamd.models.network.bounds.leak_screen import LeakScreen
from streamd.models.network.bounds.modes import Override, add_devices
from streamd.models.network.bounds.steady_state import Hydraulics
from streamd.models.network.bounds.tank_inflow import TankInflowBounds, TankInflows
from streamd.models.network.bounds.tanks import Tanks
from streamd.models.network.hydraulics.gauges import Observation, observe, observe_meanwhile, spans
from streamd.models.network.hydraulics.metered import is_metered, possible_values
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.hydraulics.schedule import Options, Stretch
from streamd.models.network.hydraulics.supply import NEARBY, dry_around, supply_at, undecided_gauges
from streamd.models.network.inp.elements import Link, Units
from streamd.models.network.inp.units import name_of, size_of
from streamd.models.network.inp.variables import Variable

_LEAK_SWELL = 1.5
"""Between two steps a leak is at most this many times the sum of its sizes at them."""
_HEADS = ("head", "pressure", "level")


class Compiler:
    def __init__(
        self,
        plant: Plant,
        published: Sequence[Variable],
        leaks: Sequence[int],
        units: Units,
        *,
        seconds: float,
        drift: float,
        tank_balance: bool,
        is_euler: bool = False,
    ) -> None:
        self._is_euler = is_euler and len(plant.tanks) > 0
        self.plant, self.units, self.seconds, self._drift = plant, units, seconds, drift
        self.published, self.leaks, self.tanks = tuple(published), tuple(leaks), Tanks(plant)
        self.tank_inflows = TankInflows(plant, self.tanks, seconds)
        self._tank_balance = tank_balance and len(plant.tanks) > 0
        self._labels = tuple(f"leak/{plant.network.nodes[node].id}" for node in leaks)

        measured = [gauge.variable for gauge in plant.gauges]
        self.extent = extent_of(plant, [*published, *measured], leaks)
        # Where nothing may be done by hand, a link that is switched or slowed is a fault to name.
        pumps = sorted(plant.pumps.keys() & plant.measured("flow")) if plant.is_strict else []
        self.watched = sorted(plant.with_status.union(pumps)) if plant.is_strict else []
        self.extent = replace(self.extent, worn=pumps)
        self._worn = tuple(f"pump/{plant.network.links[k].id}" for k in pumps)
        self.link_faults = (
            *(f"control/{plant.network.links[k].id}" for k in self.watched),
            *self._worn,
        )
        self._looks_ahead = any(each.quantity == "next/level" for each in published)
        distinct = {_column_key(each): each for each in published}
        self._wanted = list(distinct.values())
        places = {key: place for place, key in enumerate(distinct)}
        self.outputs = [self._output(each, places[_column_key(each)]) for each in published]

    def _output(self, variable: Variable, place: int) -> Output:
        size = size_of(variable.measure, self.units)
        unit = name_of(variable.measure, self.units)
        return Output(variable.name, place, unit, -variable.datum / size, 1 / size)

    def stage(self, frame: Frame, previous: Frame | None) -> Stage:
        schedule = self.plant.schedule
        observations = observe(self.plant.gauges, frame)
        step = _Step(self, schedule.stretch(frame.time), observations)
        needs_window = True
        if self._is_euler:
            step.euler(is_tied=self._tank_balance)
        elif self._tank_balance:
            inflow_bounds = []
            if previous is not None:
                stretch = schedule.stretch(previous.time, self.seconds)
                before = observe(self.plant.gauges, previous)
                since = observations + observe_meanwhile(self.plant.gauges, frame)
                inflow_bounds = self.tank_inflows.between(stretch, before, since)
                read = spans(before, *_HEADS).keys() & spans(observations, *_HEADS).keys()
                needs_window = len(self.extent.resistances) > 0 or not read >= set(self.plant.tanks)
            step.look_back(inflow_bounds)
        if self._looks_ahead and not self._is_euler:
            stretch = schedule.stretch(frame.time, self.seconds)
            step.look_ahead(self.tank_inflows.between(stretch, observations, None))
        measurements = [found for each in observations if (found := step.measurement(each))]
        columns = np.r_[step.hydraulics.leak, step.overridden, step.hydraulics.extra_lift]
        labels = self._labels + self.link_faults
        aids = step.hydraulics.aids()
        screen = LeakScreen(*aids["sweepers"]) if self.leaks and "sweepers" in aids else None
        faults = Faults(labels, columns, self.units.flow, 1 / self.units.flow_size, screen)
        return step.builder.build(
            measurements=measurements,
            premises=step.premises,
            caveats=list(step.caveats()),
            needs_window=needs_window,
            faults=faults,
            last_resort=frozenset(self._worn),
            states=step.states,
            next_states=step.next_states,
            parameters=step.hydraulics.resistance,
            drift=self._drift,
            wanted=[step.column(variable) for variable in self._wanted],
            **aids,
        )


def _column_key(variable: Variable) -> tuple[str, int]:
    return "head" if variable.quantity in _HEADS else variable.quantity, variable.index


def _either_status(link: Link, options: Options) -> Options:
    return replace(options if options.can_flow else Options.of([link.working]), closed=True)


class _Step:
    """A stage under construction."""

    def __init__(
        self, compiler: Compiler, moment: Stretch, observations: Sequence[Observation]
    ) -> None:
        self._compiler, self._plant, self._tanks = compiler, compiler.plant, compiler.tanks
        self.builder = StageBuilder()
        plant, extent = self._plant, compiler.extent
        conditions = plant.conditions(moment, possible_values(plant, observations))
        self.overridden = self.builder.variables(0.0, 1.0, len(compiler.watched))
        overrides = {
            link: Override(int(column), conditions.options[link])
            for link, column in zip(compiler.watched, self.overridden, strict=True)
        }
        anyhow = {
            k: _either_status(plant.network.links[k], v.allowed) for k, v in overrides.items()
        }
        conditions = replace(conditions, options={**conditions.options, **anyhow})
        self._supply = supply = supply_at(plant, conditions.options, observations)
        short = (supply.cut_off | supply.dry | supply.vouched) & plant.has_demand
        undecided = undecided_gauges(plant, observations)
        unsure = dry_around(plant, undecided, observations) & plant.has_demand & ~short
        unsupplied = frozenset(np.flatnonzero(short | unsure).tolist())
        conditions = replace(conditions, unsupplied=unsupplied, stubs=supply.stubs)
        vouched = np.flatnonzero(short & supply.vouched & ~supply.dry)
        with_column = np.r_[vouched, np.flatnonzero(unsure)]
        extent = replace(extent, demands=np.union1d(extent.demands, with_column))
        self.hydraulics = Hydraulics(self.builder, plant, conditions, extent)
        if unsure.any() and not plant.network.pressure_demand:
            self._supplied_unless_dry(np.flatnonzero(unsure), undecided)
        metered = self._plant.measured("flow")
        self._devices = add_devices(
            self.hydraulics, is_moment=True, metered=metered, overrides=overrides
        )
        for device in self._devices.values() if plant.is_strict else ():
            device.add_rules(moment)
        self.premises = [] if plant.network.pressure_demand else self._supplied(vouched)
        self.premises += self._heads_as_metered(observations)
        self.states = self.next_states = self._next_heads = indices()
        self._present: tuple[Indices, int] | None = None

    def _heads_as_metered(self, observations: Sequence[Observation]) -> list[Premise]:
        """The heads have closer limits while the sensors of sources and demands are believed."""
        plant, extent, hydraulics = self._plant, self._compiler.extent, self.hydraulics
        if not (read := [each for each in observations if is_metered(plant, each.gauge)]):
            return []
        metered = {**hydraulics.conditions.metered, **spans(read, "demand", "head")}
        lower, upper = head_boxes(plant, replace(hydraulics.conditions, metered=metered), extent)
        sensors = frozenset(each.gauge.sensor for each in read)
        junctions = np.intersect1d(plant.junctions, extent.nodes).tolist()
        return [Premise(int(hydraulics.head[k]), lower[k], upper[k], sensors) for k in junctions]

    def _supplied(self, junctions: Indices) -> list[Premise]:
        """They draw their demands as long as the gauges that show their pressure are believed."""
        if not len(junctions):
            return []
        lower, upper = supplied_demands(self._plant, self.hydraulics.conditions)
        columns, witnesses = self.hydraulics.demand, self._supply.witnesses
        return [Premise(columns[k], lower[k], upper[k], witnesses) for k in junctions.tolist()]

    def _supplied_unless_dry(self, junctions: Indices, gauges: Sequence[int]) -> None:
        """They draw their demands, or else one of these gauges would have read about zero."""
        plant, hydraulics = self._plant, self.hydraulics
        margin = np.array([[-ROUND_OFF], [ROUND_OFF]])
        lower, upper = supplied_demands(plant, hydraulics.conditions) + margin
        supplied = {hydraulics.demand[k]: (lower[k], upper[k]) for k in junctions.tolist()}
        dry = [{int(hydraulics.head[k]): (-np.inf, plant.elevation[k] + NEARBY)} for k in gauges]
        self.builder.choice([supplied, *dry])

    def caveats(self) -> Iterator[Caveat]:
        """Name the customers who may have no water."""
        plant, supply, head = self._plant, self._supply, self.hydraulics.head

        def caveat(nodes: Mask, columns: ArrayLike, limits: ArrayLike, side: int = 0) -> Caveat:
            chosen = np.flatnonzero(nodes & plant.has_demand)
            at, below = (np.broadcast_to(each, nodes.shape)[chosen] for each in (columns, limits))
            return Caveat(
                "unsupplied", [plant.network.nodes[k].id for k in chosen], at, below, side
            )

        yield caveat(supply.cut_off | supply.dry, 0, np.inf)
        for tank, fed in supply.on_tanks.items():
            empty = plant.tank_limits[0, np.searchsorted(plant.tanks, tank)]
            yield caveat(fed, head[tank], empty + plant.level_error[tank])
        if not plant.network.pressure_demand:
            yield caveat(head >= 0, head, plant.elevation, side=1)

    def column(self, variable: Variable) -> int:
        hydraulics, index = self.hydraulics, variable.index
        if variable.quantity in _HEADS:
            return int(hydraulics.head[index])
        if variable.quantity == "flow":
            return int(hydraulics.flow[index])
        if variable.quantity == "demand":
            return hydraulics.demand[index]
        if variable.quantity == "resistance":
            place = np.searchsorted(self._compiler.extent.resistances, index)
            return int(hydraulics.resistance[place])
        return int(self._next_heads[np.searchsorted(self._plant.tanks, index)])

    def measurement(self, observation: Observation) -> Measurement | None:
        gauge, variable = observation.gauge, observation.gauge.variable
        if variable.quantity == "status":
            column = self._devices[variable.index].add_status()
        elif variable.quantity in ("speed", "setting"):
            if (setting := self._devices[variable.index].setting) is None:
                return None
            column = setting
        else:
            column = self.column(variable)
        size, lower, upper = gauge.sizes[0], observation.lower, observation.upper
        if variable.quantity in _HEADS and variable.index in self._plant.junctions:
            # A main that has drained has no grade line, and one above it reads zero.
            if self._supply.cut_off[variable.index]:
                lower, upper = -np.inf, np.inf
            elif lower <= self._plant.elevation[variable.index] <= upper:
                lower = -np.inf
        return Measurement(
            gauge.sensor,
            column,
            lower,
            upper,
            observation.value,
            unit=gauge.unit,
            offset=-variable.datum / size,
            scale=1 / size,
        )

    def _storage_and_leak(self) -> tuple[Indices, int]:
        if self._present is None:
            storage = self._tanks.add_storage(self.builder, self.hydraulics.head[self._plant.tanks])
            self._present = storage, self.hydraulics.total_leak
        return self._present

    def look_back(self, inflow_bounds: Sequence[TankInflowBounds]) -> None:
        storage, leak = self._storage_and_leak()
        earlier = self.builder.variables(*self._tanks.range)
        earlier_leak = self.builder.variable(0.0, self._compiler.extent.leak_limits.sum())
        self.states, self.next_states = np.r_[earlier, earlier_leak], np.r_[storage, leak]
        for bounds in inflow_bounds:
            self._tie(bounds, earlier, storage, [earlier_leak, leak])

    def euler(self, *, is_tied: bool) -> None:
        """storage(k + 1) = storage(k) + q(k) dt / a + error, the paper's own tank step."""
        builder, tanks = self.builder, self._tanks
        storage = tanks.add_storage(builder, self.hydraulics.head[self._plant.tanks])
        self._next_heads = builder.variables(*self._plant.tank_range)
        later = tanks.add_storage(builder, self._next_heads)
        for tank, node in enumerate(self._plant.tanks):
            links, signs = self._plant.links_of(node)
            rises = signs * self._compiler.seconds / tanks.area[tank]
            terms = dict(zip(self.hydraulics.flow[links], rises, strict=True))
            terms |= {storage[tank]: 1.0, later[tank]: -1.0}
            builder.row(terms, -tanks.error[tank], tanks.error[tank])
        if is_tied:
            self.states, self.next_states = storage, later

    def look_ahead(self, inflow_bounds: Sequence[TankInflowBounds]) -> None:
        storage, leak = self._storage_and_leak()
        self._next_heads = self.builder.variables(*self._plant.tank_range)
        later = self._tanks.add_storage(self.builder, self._next_heads)
        for bounds in inflow_bounds:
            self._tie(bounds, storage, later, [leak])

    def _tie(
        self, bounds: TankInflowBounds, first: Indices, last: Indices, leaks: Sequence[int]
    ) -> None:
        """Bound the change of storage of each group of tanks, whose area is a:

            q_lower dt / a - error - M d  <=  change  <=  q_upper dt / a + error + M d

        Each d is a big-M indicator, which relaxes the tank balance: while a sensor that the
        inflow bounds rest on is suspected, or if a tank may reach a switching level.
        """
        builder, indicators = self.builder, []
        if causes := bounds.sensors.union(self._compiler.link_faults):
            indicators.append(builder.variable(0.0, 1.0))
            self.premises.append(Premise(indicators[-1], 0.0, 0.0, causes))
        if bounds.events:
            indicators.append(builder.variable(0.0, 1.0))
            events = [{int(first[tank]): start} for tank, start in bounds.events]
            builder.choice([{indicators[-1]: (0.0, 0.0)}, *events])
        self._change_rows(bounds.inflows, first, last, indicators, leaks)

    def _change_rows(
        self,
        inflows: Floats,
        first: Indices,
        last: Indices,
        indicators: Sequence[int],
        leaks: Sequence[int],
    ) -> None:
        tanks, seconds = self._tanks, self._compiler.seconds
        for members, inflow in zip(tanks.groups, inflows.T, strict=True):
            area = tanks.area[members].sum()
            shares = tanks.area[members] / area
            error = shares @ tanks.error[members]
            most = shares @ (tanks.range[1] - tanks.range[0])[members] + error
            lower, upper = np.clip(inflow * seconds / area + [-error, error], -most, most)
            change = dict(
                zip(np.r_[last[members], first[members]], np.r_[shares, -shares], strict=True)
            )
            drained = dict.fromkeys(leaks, _LEAK_SWELL * seconds / area)
            self.builder.row(change | dict.fromkeys(indicators, -2 * most), -np.inf, upper)
            self.builder.row(change | dict.fromkeys(indicators, 2 * most) | drained, lower, np.inf)
