"""What a calibration fits, as one vector, with the prior of each entry.

The priors start from the config's `uncertainty` and each gauge's `error`. A real network is often
rougher than that, so those of its pipes, demands and gauges grow as far as the evidence asks.
A few entries may be much further from the file: a shut pipe, a wrong elevation, an old leak. So
each has a usual sigma, and a wide one that it gets if the data insist.
"""

import math
from dataclasses import replace
from typing import Literal, get_args

import numpy as np

from streamd.core.plain import Floats
from streamd.models.network.calibration.history import SampledHistory
from streamd.models.network.filter.observer import Linearised, Observer, Parameters
from streamd.models.network.filter.priors import Errors, stated_heads, stated_links
from streamd.models.network.filter.zones import mean_demands
from streamd.models.network.inp.variables import REGULATORS

Part = Literal["theta", "nodes", "outflows", "offsets", "gains", "groups", "background", "mains"]
"""Each group of junctions has a multiple of its demands, a background leakage that is spread along
its pipes, and a multiple of their resistances."""
_LINKS = {"pump": (0.02, 0.3), "fcv": (0.05, 5.0), **dict.fromkeys(REGULATORS[:3], (0.005, 5.0))}
_RESISTANCE, _DEMAND, _RESERVOIR = (0.3, 5.0), (0.1, 0.1), (0.005, 5.0)
_GAIN, _GROUP, _MAINS = (0.012, 0.2), (0.7, 0.7), (0.05, 0.05)
_BACKGROUND = 0.1
"""These are the least usual sigma and the wide one. The last is a share of the demand."""
_HEAD_OFFSET, _FLOW_OFFSET = 5.0, 0.05
"""These wide sigmas are in m, and a share of the town's demand, which serves for old leaks too."""
_ROUGHEST = 8.0
"""The evidence may widen the usual sigmas by up to this factor."""


class Unknowns:
    def __init__(self, observer: Observer, history: SampledHistory) -> None:
        self._observer, plant, instruments = observer, observer.plant, observer.instruments
        town = max(float(np.maximum(mean_demands(plant), 0.0).sum()), 1.0)
        is_pipe = np.isin(np.arange(len(plant.start)), plant.pipes)
        links = np.array([_LINKS.get(link.kind, _RESISTANCE) for link in plant.network.links])
        # A pipe's hard bounds must hold its extremes, which are rarer than an even spread gives.
        given = np.sqrt(stated_links(plant)) * np.where(is_pipe, 0.7, 1.0)
        given[observer.boundaries.links[observer.boundaries.is_loss]] = 1.0
        links[:, 0] = np.maximum(links[:, 0], given)
        kinds = {"junction": _DEMAND, "reservoir": _RESERVOIR, "tank": (0.0, 0.0)}
        nodes = np.array([kinds[node.kind] for node in plant.network.nodes])
        nodes[plant.reservoirs, 0] += np.sqrt(stated_heads(plant, plant.reservoirs))
        outflows = np.zeros_like(nodes)
        outflows[plant.junctions] = 1e-6, _FLOW_OFFSET * town
        is_head, gauged = instruments.is_head[: instruments.gauged], slice(instruments.gauged)
        offsets, gains = np.zeros((2, instruments.rows, 2))
        ordinary, given = np.where(is_head, 0.1, 1e-3 * town), np.sqrt(history.stated[gauged])
        offsets[gauged, 0] = np.where(given > 0, np.maximum(given, ordinary / 5), ordinary)
        offsets[gauged, 1] = np.where(is_head, _HEAD_OFFSET, _FLOW_OFFSET * town)
        # A meter that is seen to rest at nil has no offset.
        resting = np.mean([instruments.at_rest(each.values) for each in history.hours], axis=0)
        offsets[np.flatnonzero(resting > 0.02)] = 1e-3 * town
        gains[np.flatnonzero(~is_head)] = _GAIN
        groups, mains = (np.array([each] * observer.groups) for each in (_GROUP, _MAINS))
        background = np.outer(observer.members @ mean_demands(plant), [_BACKGROUND] * 2)
        lengths = np.array([link.length for link in plant.network.links])
        lengths = observer.members * np.bincount(np.r_[plant.start, plant.end], np.tile(lengths, 2))
        self._along = lengths / np.maximum(lengths.sum(axis=1, keepdims=True), 1e-9)
        parts = [links, nodes, outflows, offsets, gains, groups, background, mains]
        ends = np.cumsum([0, *map(len, parts)]).tolist()
        self.spans: dict[Part, slice] = {
            part: slice(ends[k], ends[k + 1]) for k, part in enumerate(get_args(Part))
        }
        self._least, self.wide = np.vstack(parts).T
        self.usual = self._least.copy()
        # A network is expected to have about one gross error of each kind.
        self.log_odds = np.concatenate([np.full(len(p), -math.log(max(len(p), 50))) for p in parts])
        self._boundaries = np.r_[observer.boundaries.links, ends[1] + observer.boundaries.nodes]
        self.log_odds[self._boundaries] = math.log(0.1)
        pressures = np.setdiff1d(np.flatnonzero(is_head), instruments.levels)
        shared = np.arange(ends[-3], ends[-2]), np.arange(ends[-2], ends[-1])
        self._alike = plant.pipes, ends[1] + plant.junctions, ends[3] + pressures, *shared
        self._mains = (
            (
                np.maximum(observer.group[plant.start], observer.group[plant.end])
                == np.arange(observer.groups)[:, None]
            )
            * is_pipe
            * 1.0
        )
        self.is_gross = np.zeros(len(self.usual), dtype=bool)
        self.rivals: dict[int, list[int]] = {}
        """Each gross entry has the others that would have explained the data about as well."""
        self.x = np.zeros(len(self.usual))

    @property
    def sigma(self) -> Floats:
        return np.asarray(np.where(self.is_gross, np.maximum(self.wide, self.usual), self.usual))

    def learn_priors(self, score: Floats, information: Floats) -> None:
        """The evidence is greatest where the sums of (sigma score)^2 and sigma^2 information agree.

        A boundary that moves has a mean that is known no better than its moves are large.
        Reference: MacKay (1992), Bayesian interpolation.
        """
        for entries in self._alike:
            variance = self.usual[entries] ** 2 * ~self.is_gross[entries]
            ratio = (variance @ score[entries] ** 2 + 2) / (variance @ information[entries] + 2)
            wider, least = self.usual[entries] * math.sqrt(min(ratio, 4.0)), self._least[entries]
            self.usual[entries] = np.clip(wider, least, _ROUGHEST * least)
        moved, boundaries = self._observer.parameters.laws.spread, self._observer.boundaries
        moved = np.where(np.array(boundaries.kinds) == "loss", 0.0, moved)
        self.usual[self._boundaries] = np.hypot(self._least[self._boundaries], moved)

    def where(self, entry: int) -> tuple[Part, int]:
        return next(
            (part, entry - span.start) for part, span in self.spans.items() if entry < span.stop
        )

    def _parts(self, x: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        part = {name: x[span] for name, span in self.spans.items()}
        theta = part["theta"] + self._mains.T @ part["mains"]
        nodes = part["nodes"] + self._observer.members.T @ part["groups"]
        outflows = part["outflows"] + self._along.T @ part["background"]
        return theta, nodes, outflows, part["offsets"].copy(), part["gains"].copy()

    def parameters(self, present: Parameters) -> Parameters:
        theta, nodes, outflows, offsets, gains = self._parts(self.x)
        return replace(
            present, theta=theta, nodes=nodes, outflows=outflows, offsets=offsets, gains=gains
        )

    def leaks(self) -> dict[int, float]:
        """Return the old leaks, and the background leakage if it is more than its usual sigma."""
        outflows, background = self._parts(self.x)[2], self.spans["background"]
        is_large = np.abs(self.x[background]) > self._least[background]
        chosen = self.is_gross[self.spans["outflows"]] | (is_large @ self._along > 0)
        return {node: float(outflows[node]) for node in np.flatnonzero(chosen).tolist()}

    def errors(self, samples: Floats) -> Errors:
        return Errors(*self._parts(np.hstack([np.zeros((len(samples), 1)), samples])))

    def jacobian(self, model: Linearised) -> Floats:
        """Return (entries, rows)."""
        plant, S, G = self._observer.plant, model.S, model.sensitivity.to_theta
        nodes = S * model.demand[:, None]
        groups = self._observer.members @ nodes
        nodes[plant.reservoirs] = model.H[len(plant.tanks) :]
        rows = np.eye(S.shape[1]), np.diag(model.true * model.sensitivity.is_defined)
        return np.vstack(
            [G, nodes, S, *rows, groups, self._along @ S, self._mains @ G], dtype=np.float32
        )
