"""Which junctions may be without water: cut off by shut links and empty tanks, or run dry.

Such a junction draws anything from nothing to its demand, and the pipes around it may have
drained, so that a gauge there reads zero whatever the hydraulic grade line is.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from streamd.core.plain import Mask
from streamd.models.network.hydraulics.gauges import Observation, spans
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.hydraulics.schedule import Options

_HEADS = ("head", "pressure", "level")
NEARBY = 10.0
"""Metres. A gauge that reads zero is taken for dry if the others put the water this close."""


@dataclass(frozen=True)
class Supply:
    """What the readings of one moment say. Each mask is over the nodes."""

    cut_off: Mask
    """No link that is known to be open leads here from a source that is known to hold water."""
    dry: Mask
    """The water may not rise this high, as a gauge nearby reads zero."""
    vouched: Mask
    """Cut off according to statuses and levels, but under pressure according to `witnesses`."""
    witnesses: frozenset[str]
    on_tanks: Mapping[int, Mask]
    """Each tank that has no gauge has a mask of what may depend on it alone."""
    stubs: frozenset[int]


def supply_at(
    plant: Plant, options: Mapping[int, Options], observations: Sequence[Observation]
) -> Supply:
    statuses, levels = spans(observations, "status"), spans(observations, *_HEADS)
    shut = {link for link, (least, _) in statuses.items() if least == 0 and options[link].closed}
    flowing = {
        link
        for link, (lower, upper) in spans(observations, "flow").items()
        if (lower > 0 or upper < 0) and link not in shut
    }
    empty = plant.tank_limits[0] + plant.level_error[plant.tanks]
    unread = [int(tank) for tank in plant.tanks if tank not in levels]
    sources = plant.reservoirs.tolist()
    sources += [k for k, at in zip(plant.tanks, empty, strict=True) if levels.get(k, (at,))[0] > at]
    passable = [link for link, each in options.items() if each.can_flow and link not in shut]
    shown = ~_reached(plant, options, passable, sources + unread)

    # A district that was shut off a moment ago still has some pressure at its lowest gauges.
    gauges = _junction_gauges(plant, observations)
    full = [o for o in gauges if shown[_node(o)] and o.lower > _highest_tap(plant, _node(o))]
    wet = [_node(o) for o in gauges if o.lower > plant.elevation[_node(o)]]
    wet += [end[link] for link in flowing for end in (plant.start, plant.end)]
    sources += [node for node in wet if not shown[node]] + [_node(each) for each in full]
    known = flowing | statuses.keys()
    passing = [link for link in passable if link in known or not options[link].closed]
    doubtful = ~_reached(plant, options, passing, sources)
    dry = dry_junctions(plant, observations)
    # A tank whose gauge is silent may be empty, as its reading might have shown.
    ungauged = set(unread) - _gauged_nodes(plant)
    on_tanks = {k: doubtful & _reached(plant, options, passing, [k]) for k in sorted(ungauged)}
    on_tanks = {tank: fed for tank, fed in on_tanks.items() if not (fed & dry).any()}
    cut_off = doubtful & ~np.any([np.zeros_like(dry), *on_tanks.values()], axis=0)
    witnesses = frozenset(each.gauge.sensor for each in full)
    ends = stubs(plant, shown & cut_off, plant.devices)
    return Supply(cut_off, dry, shown & ~cut_off, witnesses, on_tanks, ends)


def stubs(plant: Plant, cut_off: Mask, links: Iterable[int]) -> frozenset[int]:
    """Return the supplied ends of those links that lead to nodes which are cut off."""
    pairs = ((int(plant.start[link]), int(plant.end[link])) for link in links)
    return frozenset(b if cut_off[a] else a for a, b in pairs if cut_off[a] != cut_off[b])


def may_be_cut_off(plant: Plant, options: Mapping[int, Options]) -> Mask:
    """Return the nodes that shutting links can part from every tank and reservoir."""
    passing = [link for link, each in options.items() if each.can_flow and not each.closed]
    return ~_reached(plant, options, passing, [*plant.reservoirs, *plant.tanks])


def reads_zero(plant: Plant, observation: Observation) -> bool:
    """Whether it is the reading of a gauge on a main that may have drained."""
    variable = observation.gauge.variable
    if variable.quantity not in _HEADS or plant.network.nodes[variable.index].kind != "junction":
        return False
    ground = plant.elevation[variable.index]
    return bool(observation.lower <= ground <= observation.upper < ground + NEARBY)


def dry_junctions(plant: Plant, observations: Sequence[Observation]) -> Mask:
    """Return the nodes that may stand above the water, going by the gauges that read zero."""
    at_zero = {_node(each) for each in observations if reads_zero(plant, each)}
    return dry_around(plant, at_zero, observations)


def undecided_gauges(plant: Plant, observations: Sequence[Observation]) -> list[int]:
    """Return the junctions whose gauges are silent, or too coarse to show whether they are dry."""
    decided = {
        _node(each)
        for each in _junction_gauges(plant, observations)
        if reads_zero(plant, each) or not each.lower <= plant.elevation[_node(each)] <= each.upper
    }
    return sorted(_gauged_nodes(plant).intersection(plant.junctions.tolist()) - decided)


def dry_around(plant: Plant, at_zero: Iterable[int], observations: Sequence[Observation]) -> Mask:
    """Return the nodes that may stand above the water, if these junctions have no pressure."""
    dry = np.zeros(len(plant.elevation), dtype=bool)
    gauges = _junction_gauges(plant, observations)
    for node in at_zero:
        inside, height = plant.district == plant.district[node], plant.elevation[node]
        heads = [o.lower for o in gauges if inside[_node(o)] and not reads_zero(plant, o)]
        water = min(heads, default=-np.inf)
        if water < height + NEARBY:
            dry |= inside & (plant.elevation > min(water, height) - NEARBY)
    return dry


def _gauged_nodes(plant: Plant) -> set[int]:
    return {g.variable.index for g in plant.gauges if g.has_error and g.variable.quantity in _HEADS}


def _node(observation: Observation) -> int:
    return observation.gauge.variable.index


def _junction_gauges(plant: Plant, observations: Sequence[Observation]) -> list[Observation]:
    heads = (each for each in observations if each.gauge.variable.quantity in _HEADS)
    return [each for each in heads if plant.network.nodes[_node(each)].kind == "junction"]


def _highest_tap(plant: Plant, node: int) -> float:
    taps = plant.has_demand & (plant.district == plant.district[node])
    return float(plant.elevation[taps].max(initial=plant.elevation[node]))


def _reached(
    plant: Plant, options: Mapping[int, Options], links: Iterable[int], sources: Iterable[int]
) -> Mask:
    """Return the nodes to which water can run from the sources, by open pipes and these links."""
    district = plant.district.tolist()
    onward: dict[int, list[int]] = {}
    for index in links:
        link = plant.network.links[index]
        onward.setdefault(district[link.start], []).append(district[link.end])
        is_regulating = link.kind in ("prv", "psv") and options[index].setting is not None
        if not (link.kind == "pump" or link.check_valve or is_regulating):
            onward.setdefault(district[link.end], []).append(district[link.start])
    reached = np.zeros(len(district), dtype=bool)
    waiting = [district[node] for node in sources]
    while waiting:
        if not reached[here := waiting.pop()]:
            reached[here] = True
            waiting += onward.get(here, ())
    return reached[plant.district]
