"""The zones that meters enclose, and the groups of junctions that share a demand multiplier."""

from collections import defaultdict
from collections.abc import Set
from dataclasses import dataclass

import numpy as np

from streamd.core.plain import Floats, Indices
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.inp.elements import CLOSED
from streamd.models.network.inp.topology import components
from streamd.models.network.inp.variables import REGULATORS

_MOST_GROUPS = 24
_LEAST_SHARE = 0.1
"""Junctions on one pattern are a group of their own from this share of a district's demand."""


@dataclass(frozen=True)
class Zone:
    name: str
    """The id of its junction with the largest demand."""
    junctions: Indices
    is_enclosed: bool
    """Whether every way in or out has a flow meter, or leads to a tank with a level gauge."""


def mean_demands(plant: Plant) -> Floats:
    nodes = plant.network.nodes
    means = _pattern_means(plant)
    return np.array(
        [sum(d.base * means[d.pattern_id] for d in node.demands) for node in nodes], float
    )


def _pattern_means(plant: Plant) -> dict[str, float]:
    patterns = {d.pattern_id: d.pattern for node in plant.network.nodes for d in node.demands}
    return {name: float(np.mean(pattern)) for name, pattern in patterns.items()}


def always_shut(plant: Plant) -> frozenset[int]:
    """Return the links that the file closes, and that no control or sensor can show to be open."""
    watched = plant.with_status | plant.with_setting | plant.measured("flow")
    links = plant.network.links
    shut = {k for k in plant.devices if links[k].initial == CLOSED and not links[k].pattern}
    return frozenset(shut - watched - plant.schedule.controls.keys())


def pressure_zones(plant: Plant) -> Indices:
    """Label the nodes, alike where no pump, regulator or switched link lies between them."""
    links, apart = plant.network.links, always_shut(plant) | plant.with_status

    def joins(k: int) -> bool:
        is_switched = k in apart or k in plant.schedule.controls
        return not is_switched and links[k].kind not in ("pump", *REGULATORS)

    return components(plant.network, joins)


def zones_of(plant: Plant) -> list[Zone]:
    """Return the zones that have customers. They share no junction."""
    nodes, demand = plant.network.nodes, mean_demands(plant)
    metered = plant.measured("flow") | always_shut(plant)
    gauged = plant.measured("level") | plant.measured("head") | plant.measured("pressure")
    stores = gauged.intersection(plant.tanks.tolist())

    def joins(link: int) -> bool:
        return link not in metered and stores.isdisjoint((plant.start[link], plant.end[link]))

    label, zones = components(plant.network, joins), []
    for each in np.unique(label[demand > 0]):
        members = np.flatnonzero(label == each)
        junctions = np.intersect1d(members, plant.junctions)
        name = nodes[junctions[demand[junctions].argmax()]].id
        zones.append(Zone(name, junctions, len(junctions) == len(members)))
    return zones


def groups_of(plant: Plant, shut: Set[int]) -> Indices:
    """Label each node with its group, or -1 if it has no customers.

    Meters, pumps, tanks and `shut` links part a town into districts, which demand patterns part.
    """
    network, demand, metered = plant.network, mean_demands(plant), plant.measured("flow") | shut

    def joins(index: int) -> bool:
        link = network.links[index]
        kinds = {network.nodes[link.start].kind, network.nodes[link.end].kind}
        return index not in metered and link.kind != "pump" and kinds == {"junction"}

    district = components(network, joins)
    totals = np.bincount(district, np.maximum(demand, 0.0))
    followers: dict[tuple[int, str], list[int]] = defaultdict(list)
    for index in np.flatnonzero(demand > 0).tolist():
        largest = max(network.nodes[index].demands, key=lambda each: each.base)
        followers[district[index], largest.pattern_id].append(index)
    group = np.full(len(demand), -1)
    leading: dict[int, int] = {}
    ranked = sorted(followers.items(), key=lambda item: -demand[item[1]].sum())
    for (place, _), members in ranked:
        if place in leading and demand[members].sum() < _LEAST_SHARE * totals[place]:
            group[members] = leading[place]
        else:
            group[members] = min(group.max() + 1, _MOST_GROUPS - 1)
            leading.setdefault(place, group[members[0]])
    return group
