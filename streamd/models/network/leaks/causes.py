"""The causes that can be named: a leak at some place, a bias of a gauge, and a changed link.

A place is a junction, or a pipe whose leak is drawn half at each end. The head of a reservoir that
has no gauge counts among the links.
"""

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from streamd.core.plain import Floats, Indices, Mask
from streamd.estimators.bounds.problem import indices
from streamd.models.network.filter.hourly import HourlyNoise, steps_in_hour
from streamd.models.network.filter.observer import Faults, Observer
from streamd.models.network.filter.zones import mean_demands, zones_of

Kind = Literal["leak", "bias", "link"]
_SHARES = {"leak": 0.65, "bias": 0.3, "link": 0.05}
"""These are the prior shares of the faults that are of each kind."""
_LEAST_LEAK, _LEAST_HEAD, _LEAST_FLOW = 0.012, 0.1, 0.02
"""Less is not worth an alarm: a share of a zone's demand, metres, and a share of a usual flow."""
_SEARCH_RADIUS = 250.0
"""A crew is taken to search so many metres around a location, or 1.5 pipes if that is more."""


class Causes:
    """Numbers the causes: first the leaks, then the gauges, then the links."""

    def __init__(
        self,
        observer: Observer,
        sites: Sequence[int],
        noise: HourlyNoise,
        usual: Floats,
        is_watched: Mask,
    ) -> None:
        """`usual` is the size of each row's readings, and `is_watched` marks nodes."""
        self.observer, self.noise, self.is_watched = observer, noise, is_watched
        plant, instruments, boundaries = observer.plant, observer.instruments, observer.boundaries
        self.sites = indices(sorted(sites))
        pairs = np.array([plant.start[plant.pipes], plant.end[plant.pipes]])
        is_place = np.isin(pairs, self.sites).all(axis=0)
        self.ends: Indices = np.hstack([[self.sites, self.sites], pairs[:, is_place]])
        """Each place has two nodes. The junctions come first, in the order of `sites`."""
        self.pipes = plant.pipes[is_place]
        counts = self.ends.shape[1], instruments.gauged, len(plant.start) + len(boundaries.nodes)
        ends = np.cumsum([0, *counts]).tolist()
        self.of_kind: dict[Kind, slice] = {
            "leak": slice(ends[0], ends[1]),
            "bias": slice(ends[1], ends[2]),
            "link": slice(ends[2], ends[3]),
        }
        self.log_prior = np.log(np.repeat([*_SHARES.values()] / np.maximum(counts, 1), counts))
        self.free = boundaries.moving(observer.parameters.laws)
        """These boundaries move as a matter of course, so their moves are no faults."""
        heads = len(plant.start) + np.arange(len(boundaries.nodes))
        worked = ends[2] + np.r_[boundaries.links, heads]
        # A pump or valve is as likely to be changed as all the pipes are.
        self.log_prior[worked] = np.log(_SHARES["link"] / max(len(worked), 1))
        self.log_prior[worked[self.free]] = -np.inf
        self.log_prior[: ends[1]][~is_watched[self.ends[0]]] = -np.inf
        junctions, links = np.arange(len(self.sites)), ends[2] + plant.pipes
        some = [each[:: len(each) // 250 + 1] for each in (junctions, links)]
        sample = np.r_[*some, np.arange(ends[1], ends[2]), worked]
        self.sample = sample[np.isfinite(self.log_prior[sample])]
        """Neighbours look much alike, so a first look takes only some junctions and pipes."""
        demand = np.maximum(mean_demands(plant), 0.0) * np.exp(observer.parameters.nodes)
        demand *= np.append(observer.parameters.profile.mean(axis=1), 1.0)[observer.group]
        self.town_demand = max(float(demand.sum()), 1e-3)
        served = np.zeros(len(demand))
        for zone in zones_of(plant):
            served[zone.junctions] = demand[zone.junctions].sum()
        leak = _LEAST_LEAK * np.maximum(served[self.ends[0]], self.town_demand / 3)
        # A meter that was at rest throughout the history takes its link's usual flow.
        at_rest = np.abs(instruments.outputs.of(0 * demand, observer.solver.usual))
        flow = _LEAST_FLOW * np.where(usual, usual, at_rest)
        sigma = np.sqrt(noise.noise.rows * steps_in_hour(observer))
        self.least_change = np.maximum(np.where(instruments.is_head, _LEAST_HEAD, flow), 3 * sigma)
        self.least = np.r_[leak, self.least_change[: instruments.gauged], np.full(counts[2], 0.3)]
        """A smaller size of each cause does not matter. Its usual size is several times that."""
        self.least[worked] = np.where(np.array(boundaries.kinds) == "loss", 1, boundaries.scale) / 4
        self.typical = 8 * self.least
        lengths = [max(plant.network.links[k].length, 1e-3) for k in plant.pipes]
        self._graph = sparse.csr_array((lengths, tuple(pairs)), shape=(len(demand),) * 2)
        self._radius = max(_SEARCH_RADIUS, 1.5 * float(np.median(lengths or [0.0])))

    def kind(self, cause: int) -> Kind:
        return next(kind for kind, span in self.of_kind.items() if cause < span.stop)

    def element(self, cause: int) -> int:
        """Return the first node of a leak's place, the row of a bias, or the number of a link."""
        kind = self.kind(cause)
        return int(self.ends[0, cause]) if kind == "leak" else cause - self.of_kind[kind].start

    def names(self) -> list[str]:
        """Return a name for each cause, which stays the same whatever else the model has."""
        observer, network = self.observer, self.observer.plant.network
        gauges = observer.instruments.gauges[: observer.instruments.gauged]
        return [
            *(f"leak/{network.nodes[k].id}" for k in self.sites),
            *(f"pipe/{network.links[k].id}" for k in self.pipes),
            *(f"bias/{gauge.label}" for gauge in gauges),
            *(f"link/{link.id}" for link in network.links),
            *(f"head/{network.nodes[k].id}" for k in observer.boundaries.nodes),
        ]

    def at_places(self, of_nodes: Floats) -> Floats:
        """Return, from a row for each node, one for each place."""
        return np.asarray((of_nodes[self.ends[0]] + of_nodes[self.ends[1]]) / 2)

    def faults(self, amounts: Iterable[tuple[int, float]]) -> Faults:
        """Return what some causes do to the model, each (cause, flow or bias or theta)."""
        parts: list[dict[int, float]] = [{}, {}, {}, {}]
        leaks, biases, links, heads = parts
        count, sources = len(self.observer.plant.start), self.observer.boundaries.sources.tolist()
        for cause, amount in amounts:
            kind, element = self.kind(cause), self.element(cause)
            if kind == "leak":
                changed, keys = leaks, self.ends[:, cause].tolist()
            elif kind == "bias":
                changed, keys = biases, [element]
            elif element < count:
                changed, keys = links, [element]
            else:
                changed, keys = heads, [sources[element - count]]
            for key in keys:
                changed[key] = changed.get(key, 0.0) + amount / len(keys)
        return Faults(leaks, biases, links, heads)

    def distances(self, places: Indices) -> Floats:
        """Return (places, all places): how far apart they are along pipes, in search radii."""
        metres = csgraph.dijkstra(
            self._graph, directed=False, indices=self.ends[0, places], limit=6 * self._radius
        )
        return np.asarray(self.at_places(metres.T).T / self._radius)
