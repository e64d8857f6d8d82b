"""The steady state of a network, as columns and rows of a stage.

    inflow - outflow = demand + emitter + leakage + leak      at each junction
    head(start) - head(end) = loss(flow) + gap                along each link

An open pipe has no gap beyond the model error. For every other link the gap is a column, which
the link's modes confine (see `modes`).
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import astuple
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from streamd.core.plain import Floats, Indices
from streamd.estimators.bounds.curves import Curve, SignedPower
from streamd.estimators.bounds.problem import Span, StageBuilder, indices
from streamd.models.network.bounds.demands import add_shares, demand_boxes
from streamd.models.network.bounds.energy import EnergyBound, Regulator
from streamd.models.network.bounds.extent import Extent
from streamd.models.network.bounds.heads import MOST_GAIN, ROUND_OFF, head_boxes
from streamd.models.network.bounds.pipes import PipeNetwork, Pipes
from streamd.models.network.bounds.sweep import NetworkSweep
from streamd.models.network.hydraulics import laws
from streamd.models.network.hydraulics.plant import MOST_FLOW, Conditions, Plant
from streamd.models.network.inp.variables import OF_LINKS

_SEEPAGE = 5e-4
"""Litres a second that EPANET loses at a link which is shut, or in which the water stands still."""
_MOST_DROP = 1e30
_FEW_LOOPS = 10
_WIDE = 2.0
"""Up to so many loops, or this ratio of a resistance's bounds, the relaxations converge unaided."""
_Written = tuple[Indices, Indices, Floats, Floats, Floats]


class _Rows:
    """One row for each node or link, whose terms are collected bit by bit."""

    def __init__(self, count: int) -> None:
        self.sides = np.zeros((2, count))
        self._terms: list[tuple[Any, ...]] = []

    def add(self, rows: Any, columns: Any, factors: Any) -> None:
        self._terms.append(tuple(np.broadcast_arrays(indices(rows), columns, factors)))

    def terms(self, row: int) -> dict[int, float]:
        found = (
            (columns[rows == row], factors[rows == row]) for rows, columns, factors in self._terms
        )
        return {int(c): float(f) for part in found for c, f in zip(*part, strict=True)}

    def write(self, builder: StageBuilder, chosen: Indices, host: Indices) -> _Written:
        """Add the chosen rows, each summed with those that it is the host of, and return them."""
        place = np.full(len(host), -1)
        place[chosen] = np.arange(len(chosen))
        place = place[host]
        row, column, factor = map(np.concatenate, zip(*self._terms, strict=True))
        kept = (place[row] >= 0) & (column >= 0)
        margin = ROUND_OFF + 1e-12 * np.abs(self.sides).max(axis=0)
        sides = self.sides + np.outer([-1, 1], margin)
        sums = [np.bincount(place + 1, side, len(chosen) + 1)[1:] for side in sides]
        lower, upper = np.array(sums, dtype=np.float64)
        written = place[row[kept]], column[kept], factor[kept], lower, upper
        builder.sparse_rows(*written)
        return written


class Hydraulics:
    """Adds the equations to a builder, and keeps the numbers of their columns."""

    def __init__(
        self, builder: StageBuilder, plant: Plant, conditions: Conditions, extent: Extent
    ) -> None:
        self.builder, self.plant, self.conditions = builder, plant, conditions
        self._extent, self._demands = extent, demand_boxes(plant, conditions)
        nodes, links = len(plant.elevation), len(plant.start)
        self._balance, self._drop = _Rows(nodes), _Rows(links)
        self.head = np.full(nodes, -1)
        """The column of each node, or -1 outside the extent. `flow` and `gap` are alike."""
        self.flow, self.gap = np.full((2, links), -1)
        self.flow[extent.links] = builder.variables(-MOST_FLOW, MOST_FLOW, len(extent.links))
        self.head[extent.nodes] = builder.variables(
            *head_boxes(plant, conditions, extent)[:, extent.nodes]
        )
        self.gap[extent.devices] = builder.variables(-np.inf, np.inf, len(extent.devices))
        self.leak = builder.variables(0.0 * extent.leak_limits, extent.leak_limits)
        self.resistance = builder.variables(*plant.tolerances.resistance[:, extent.resistances])
        shutoffs = np.array([plant.pumps[pump].shutoff for pump in extent.worn])
        self.extra_lift = builder.variables(-shutoffs, MOST_GAIN * shutoffs)
        self.multipliers = builder.variables(*plant.tolerances.multipliers)
        self.demand: dict[int, int] = {}
        self.speed: dict[int, int] = {}
        self.regulators: list[Regulator] = []
        self._add_balances()
        self._add_drops()

    def _add_balances(self) -> None:
        plant, rows = self.plant, self._balance
        rows.add(plant.end, self.flow, 1.0)
        rows.add(plant.start, self.flow, -1.0)
        rows.add(self._extent.leaks, self.leak, -1.0)
        self._add_demands()
        self._add_outlets()
        rows.sides += np.outer([-1, 1], self._imbalance())
        if self.conditions.stubs:
            # EPANET draws the demand of a district that is cut off through the link that is shut.
            owed = self._demands[:, list(self.conditions.unsupplied)].sum(axis=1)
            rows.sides[:, list(self.conditions.stubs)] += owed[:, None]
        junctions = np.intersect1d(plant.junctions, self._extent.nodes)
        self._balances = junctions, rows.write(self.builder, junctions, self._extent.host)

    def add_regulator(self, link: int, node: int, heads: Span) -> None:
        """Tell the energy bound that a link is shut unless the head at one end is within a span."""
        if node in self.plant.junctions:
            place = int(np.searchsorted(self._extent.nodes, node))
            self.regulators.append(Regulator(place, int(self.flow[link]), heads))

    @cached_property
    def total_leak(self) -> int:
        """A column for the sum of the leaks, which is added when it is first asked for."""
        total = self.builder.variable(0.0, self._extent.leak_limits.sum())
        self.builder.row(dict.fromkeys(self.leak, 1.0) | {total: -1.0}, 0.0, 0.0)
        return total

    def aids(self) -> dict[str, Any]:
        """Return the fields of a stage that help the solver with wide bounds and many loops."""
        plant, extent = self.plant, self._extent
        shared = self.multipliers if plant.tolerances.scatter else self.multipliers[:0]
        if not is_swept(plant, extent):
            return {"shared": shared}
        pipes = np.intersect1d(plant.pipes, extent.links)
        network, others = self._pipe_network(pipes), np.setdiff1d(extent.links, pipes)
        gauged = [g.variable.index for g in plant.gauges if g.variable.quantity not in OF_LINKS]
        at_devices = np.isin(extent.nodes, np.r_[plant.start[others], plant.end[others]])
        is_gauged, is_wide = np.isin(extent.nodes, gauged), _is_wide(plant, pipes)
        return {
            "shared": shared,
            "contractors": [EnergyBound(network, is_wide, self.regulators)],
            "sweepers": [NetworkSweep(network, is_gauged, at_devices, self._groups, is_wide)],
        }

    def _pipe_network(self, pipes: Indices) -> PipeNetwork:
        plant, extent = self.plant, self._extent
        gains, errors = self.loss_gain(pipes), plant.tolerances.head_loss
        junctions, (row, column, factor, lower, upper) = self._balances
        place = np.searchsorted(extent.nodes, np.arange(len(plant.elevation)))
        shape = len(extent.nodes), int(column.max(initial=0)) + 1
        shape = shape[0], max(shape[1], int(self.flow.max()) + 1)
        terms = sparse.csr_array((factor, (place[junctions[row]], column)), shape=shape)
        sides = np.outer([-np.inf, np.inf], np.ones(len(extent.nodes)))
        sides[:, place[junctions]] = lower, upper
        error = np.maximum(np.abs(errors.below), np.abs(errors.above))[pipes]
        band = Pipes(
            place[plant.start[pipes]],
            place[plant.end[pipes]],
            self.flow[pipes],
            self.builder.variables(-_MOST_DROP, _MOST_DROP, len(pipes)),
            self.gap[pipes],
            laws.friction(plant.network, [plant.network.links[k] for k in pipes]),
            gains,
            plant.minor_loss[pipes] * [np.minimum(gains[0], 1.0), np.maximum(gains[1], 1.0)],
            np.where(self.gap[pipes] < 0, error, 0.0) + 2 * ROUND_OFF,
        )
        total = self.total_leak if len(self.leak) else -1
        return PipeNetwork(self.head[extent.nodes], terms, sides, band, self.leak, total)

    def _imbalance(self) -> Floats:
        """Return how far EPANET's answer may miss each balance, so that the bounds hold it too."""
        plant, links = self.plant, self.plant.network.links
        demand = np.zeros(len(plant.elevation))
        demand[plant.junctions] = np.abs(self.conditions.nominal[:, plant.junctions]).max(axis=0)
        idle = plant.junctions[demand[plant.junctions] == 0]
        still = np.isin(plant.start, idle) | np.isin(plant.end, idle)
        still[plant.devices] = True
        imbalance = np.zeros(len(demand))
        imbalance[np.r_[plant.start[still], plant.end[still]]] = _SEEPAGE
        # The flow through a PRV or PSV is one iteration older than those around it.
        served = np.bincount(plant.district, demand)[plant.district]
        for link in (links[k] for k in plant.devices if links[k].kind in ("prv", "psv")):
            held = link.end if link.kind == "prv" else link.start
            imbalance[held] += plant.network.accuracy * served[held]
        return imbalance

    def _add_demands(self) -> None:
        """Most demands are just the sides of a balance, less any share of a zone."""
        plant, builder = self.plant, self.builder
        boxes = self._demands
        (zoned, multiplier, share, strays), self._groups = add_shares(
            builder, plant, self.conditions, self.multipliers, boxes
        )
        driven = plant.junctions[:0]
        if plant.network.pressure_demand:
            lower, upper = boxes[:, plant.junctions]
            driven = plant.junctions[(lower >= 0) & (upper > 0)]
        own = np.union1d(self._extent.demands, driven)
        columns = np.full(len(plant.elevation), -1)
        columns[own] = builder.variables(boxes[0, own] - ROUND_OFF, boxes[1, own] + ROUND_OFF)
        inside = columns[zoned] >= 0
        terms: list[Any] = [(columns[zoned[inside]], 1.0), (multiplier[inside], -share[inside])]
        builder.rows(terms, *strays[:, inside])
        self._balance.sides[:] = boxes
        self._balance.sides[:, zoned] = strays
        self._balance.sides[:, own] = 0.0
        self._balance.add(zoned[~inside], multiplier[~inside], -share[~inside])
        if (law := plant.network.pressure_demand) and len(driven):
            width = law.required - law.minimum
            ramp = laws.Ramp(law.exponent, width**-law.exponent, width)
            met = builder.curve(ramp, self._pressures(driven, law.minimum))
            delivered = builder.product(columns[driven], met)
            columns[driven] = builder.variables(-np.inf, np.inf, len(driven))
            builder.rows([(columns[driven], 1.0), (delivered, -1.0)], -_SEEPAGE, _SEEPAGE)
        self._balance.add(own, columns[own], -1.0)
        self.demand = dict(zip(own.tolist(), columns[own].tolist(), strict=True))

    def _add_outlets(self) -> None:
        plant, network = self.plant, self.plant.network
        emitters = np.array([node.emitter for node in network.nodes])
        for sizes, exponent, is_two_way in (
            (emitters, network.emitter_exponent, network.emitter_backflow),
            (plant.cracks[0], 0.5, False),
            (plant.cracks[1], 1.5, False),
        ):
            nodes = np.flatnonzero(sizes)
            if not len(nodes):
                continue
            law = laws.outlet(exponent, sizes[nodes], is_two_way)
            least, most = plant.tolerances.emitter[:, nodes]
            outflow = self.builder.curve(law, self._pressures(nodes), (least, most))
            self._balance.add(nodes, outflow, -1.0)
            self._balance.sides[:, nodes] += [[-_SEEPAGE], [_SEEPAGE]]

    def _pressures(self, nodes: Indices, above: float = 0.0) -> Indices:
        """Add columns for pressures, off by the error that EPANET leaves along a link."""
        columns = self.builder.variables(-np.inf, np.inf, len(nodes))
        ground = self.plant.elevation[nodes] + above
        error = self.plant.tolerances.head_loss.above.min() + ROUND_OFF
        margin = max(error, ROUND_OFF)
        terms = [(self.head[nodes], 1.0), (columns, -1.0)]
        self.builder.rows(terms, ground - margin, ground + margin)
        return columns

    def _add_drops(self) -> None:
        plant, rows = self.plant, self._drop
        links = np.arange(len(plant.start))
        rows.sides[:] = plant.tolerances.head_loss.below, plant.tolerances.head_loss.above
        rows.sides[:, plant.devices] = 0.0
        self._add_friction()
        self._add_fittings()
        self._add_pumps()
        rows.add(self._extent.worn, self.extra_lift, 1.0)
        self.loss = {k: {c: -f for c, f in rows.terms(k).items()} for k in self._extent.devices}
        """The terms that make up each device's own loss, which for a pump is minus its lift."""
        rows.add(links, self.head[plant.start], 1.0)
        rows.add(links, self.head[plant.end], -1.0)
        rows.add(links, self.gap, -1.0)
        rows.write(self.builder, self._extent.links, links)

    def loss_gain(self, links: Any) -> Floats:
        """Return the range of the factor on a loss, with a model error given in percent."""
        return _loss_gain(self.plant, links)

    def _add_friction(self) -> None:
        plant, estimated = self.plant, self._extent.resistances
        others = np.setdiff1d(np.intersect1d(plant.pipes, self._extent.links), estimated)
        for pipes in (others, estimated):
            if not len(pipes):
                continue
            law = laws.friction(plant.network, [plant.network.links[k] for k in pipes])
            if pipes is estimated:
                error = plant.tolerances.head_loss.relative[pipes]
                gain = np.maximum(1 - error, 0.0), 1 + error
                nominal = self.builder.curve(law, self.flow[pipes], gain)
                loss = self.builder.product(self.resistance, nominal)
            else:
                least, most = self.loss_gain(pipes)
                loss = self.builder.curve(law, self.flow[pipes], (least, most))
            self._drop.add(pipes, loss, -1.0)

    def _add_fittings(self) -> None:
        """Add minor losses and those of valves."""
        plant = self.plant
        sizes = np.array([plant.minor_loss, plant.minor_loss])
        gains = self.loss_gain(slice(None))
        # A pipe may be known to be rougher than its file says, and its fittings be as they were.
        gains[0, plant.pipes] = np.minimum(gains[0, plant.pipes], 1.0)
        gains[1, plant.pipes] = np.maximum(gains[1, plant.pipes], 1.0)
        for index in self._extent.devices:
            link, options = plant.network.links[index], self.conditions.options[index]
            if link.kind == "gpv":
                sizes[:, index] = 0.0
                loss = self.builder.curve(
                    laws.valve_curve(link)[0], self.flow[index], tuple(gains[:, index])
                )
                self._drop.add(index, loss, -1.0)
            elif link.kind in ("tcv", "pcv") and options.setting:
                losses = laws.throttled_losses(plant.network, link, options.setting)
                losses += [plant.minor_loss[index]] * options.open
                sizes[:, index] = min(losses), max(losses)
        links = np.flatnonzero((sizes[1] > 0) & (self.flow >= 0))
        least, most = (gains * sizes)[:, links] / sizes[1, links]
        loss = self.builder.curve(
            SignedPower(2.0, sizes[1, links]), self.flow[links], (least, most)
        )
        self._drop.add(links, loss, -1.0)

    def _add_pumps(self) -> None:
        families: dict[object, list[tuple[int, Curve]]] = defaultdict(list)
        for index, law in self.plant.pumps.items():
            speeds = self.conditions.options[index].setting
            if speeds is None or self.flow[index] < 0:
                continue
            if speeds[0] == speeds[1]:
                curve = law.at_speed(speeds[0])
                is_alike = isinstance(curve, laws.CurvePump | laws.PowerPump)
                families[type(curve) if is_alike else index].append((index, curve))
            else:
                self._drop.add(index, self._lift_at_any_speed(index, speeds), 1.0)
        for family in families.values():
            pumps = [index for index, _ in family]
            least, most = np.transpose([self.plant.pump_gain(index) for index in pumps])
            law_of_all = _together([curve for _, curve in family])
            self._drop.add(
                pumps, self.builder.curve(law_of_all, self.flow[pumps], (least, most)), 1.0
            )

    def _lift_at_any_speed(self, index: int, speeds: Span) -> Indices:
        """lift = speed^2 head(u), where flow = speed * u."""
        builder = self.builder
        speed = self.speed[index] = builder.variable(*speeds)
        at_full_speed = builder.variable(-1.0, MOST_FLOW)
        flow = int(builder.product(speed, at_full_speed)[0])
        builder.row({flow: 1.0, int(self.flow[index]): -1.0}, 0.0, 0.0)
        head = builder.curve(
            self.plant.pumps[index].head, at_full_speed, self.plant.pump_gain(index)
        )
        return builder.product(builder.curve(SignedPower(2.0), speed), head)


def is_swept(plant: Plant, extent: Extent) -> bool:
    """Whether the network has so many loops that it needs the energy bound and adjoint sweeps."""
    pipes = np.intersect1d(plant.pipes, extent.links)
    loops = len(extent.links) - len(np.intersect1d(plant.junctions, extent.nodes))
    return len(pipes) > 0 and loops > (0 if _is_wide(plant, pipes) else _FEW_LOOPS)


def _is_wide(plant: Plant, pipes: Indices) -> bool:
    gains = _loss_gain(plant, pipes)
    return 2 * int(np.count_nonzero(gains[1] > _WIDE * gains[0])) > len(pipes)


def _loss_gain(plant: Plant, links: Any) -> Floats:
    error = plant.tolerances.head_loss.relative[links]
    multiples = plant.tolerances.resistance
    if throttled := list(plant.tolerances.throttled):
        # Whatever such a valve loses beyond its least is its gap.
        multiples = multiples.copy()
        multiples[1, throttled] = multiples[0, throttled]
    scaled = multiples[:, links] * np.array([1 - error, 1 + error])
    return np.asarray(np.maximum(scaled, 0.0))


def _together(curves: Sequence[Any]) -> Curve:
    """Make one curve of several that differ only in their numbers: the engine is quicker so."""
    joined: Curve = curves[0]
    if len(curves) > 1:
        joined = type(curves[0])(*np.transpose([astuple(each) for each in curves]))
    return joined
