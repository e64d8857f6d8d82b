"""How much of a network a stage has to spell out.

A side branch in which nothing is measured or asked for matters to the rest only through the water
that it draws. Its demands are moved to the junction that it hangs on, which halves a typical city.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from streamd.core.plain import Floats, Indices
from streamd.estimators.bounds.problem import indices
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.inp.topology import hosts
from streamd.models.network.inp.variables import OF_LINKS, Variable

_BURST_SPEED = 10.0
"""Metres a second, in the pipes that feed the largest leak that is looked for."""


@dataclass(frozen=True)
class Extent:
    host: Indices
    """Each node counts in the balance of its host."""
    nodes: Indices
    links: Indices
    devices: Sequence[int]
    demands: Indices
    """The junctions whose demand needs a column."""
    resistances: Indices
    """The pipes whose resistance is a parameter."""
    leaks: Indices
    leak_limits: Floats
    worn: Sequence[int] = ()
    """The pumps that may be suspected of being off their curves."""


def extent_of(plant: Plant, variables: Sequence[Variable], leaks: Iterable[int] = ()) -> Extent:
    """Return what it takes to bound the tanks' inflows and these variables."""
    nodes = plant.network.nodes
    needed = {k for k, node in enumerate(nodes) if node.kind != "junction" or node.emitter}
    needed.update(np.flatnonzero(plant.cracks.any(axis=0)).tolist())
    if plant.network.pressure_demand:
        needed.update(plant.junctions.tolist())
    needed.update(each.index for each in variables if each.quantity not in OF_LINKS)
    links = [each.index for each in variables if each.quantity in OF_LINKS]
    links += [link for tank in plant.tanks for link in plant.links_of(tank)[0]]
    needed.update([*plant.start[links].tolist(), *plant.end[links].tolist()])
    host = hosts(plant.network, needed)
    kept = host == np.arange(len(nodes))
    inside = kept[plant.start] & kept[plant.end]

    def named(quantity: str) -> Indices:
        return indices(sorted({each.index for each in variables if each.quantity == quantity}))

    sites = indices(list(leaks))
    return Extent(
        host=host,
        nodes=np.flatnonzero(kept),
        links=np.flatnonzero(inside),
        devices=[link for link in plant.devices if inside[link]],
        demands=named("demand"),
        resistances=named("resistance"),
        leaks=sites,
        leak_limits=_leak_limits(plant)[sites],
    )


def _leak_limits(plant: Plant) -> Floats:
    """Return the largest leak at each node: ten times all demand, or what its pipes can bring."""
    network = plant.network
    demands = [demand for node in network.nodes for demand in node.demands]
    patterns = {id(each.pattern): each.pattern for each in demands}  # Many share a long one.
    highest = {key: max(map(abs, pattern)) for key, pattern in patterns.items()}
    peaks = (abs(each.base) * highest[id(each.pattern)] for each in demands)
    areas = np.array([np.pi * link.diameter**2 / 4 for link in network.links])
    fed = np.zeros(len(network.nodes))
    for ends in (plant.start, plant.end):
        np.add.at(fed, ends[plant.pipes], 1000 * _BURST_SPEED * areas[plant.pipes])
    return np.maximum(fed, max(1.0, 10 * sum(peaks)))
