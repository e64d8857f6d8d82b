"""The causes that can be named, and the mark that one unit of each leaves on the residuals.

A residual is r = C0 C^-1 e (see `filter.observer`), so a cause that moves the readings by J has the
signature f = C0 C^-1 J. The causes are a leak at some place, a bias of a gauge, and a change of a
link's parameter. A place is a junction, or a pipe whose leak is drawn half at each end.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from streamd.core.plain import Floats, Indices, Plain
from streamd.estimators.bounds.problem import indices
from streamd.models.network.filter.hourly import FREE_DEMAND, HourlyNoise, steps_in_hour
from streamd.models.network.filter.observer import Linearised, Observer, Prior, Update
from streamd.models.network.filter.priors import SAMPLES, Errors
from streamd.models.network.filter.tracker import restore_point
from streamd.models.network.filter.zones import mean_demands, zones_of
from streamd.models.network.inp.variables import REGULATORS

Kind = Literal["leak", "bias", "link"]
_SEARCH_RADIUS, _SEARCH_PIPES = 250.0, 1.5
"""A crew is taken to search so many metres around a location, or so many pipes if that is more."""
_ODDS = {"leak": 0.65, "bias": 0.3, "link": 0.05}
_LEAST_LEAK = 0.012
"""Of its zone's mean demand."""
_LEAST_HEAD, _LEAST_FLOW = 0.1, 0.02
"""The least bias that matters: metres, and a share of the meter's usual flow."""
_SIGNATURE_ERROR = {"leak": 0.04, "bias": 0.02, "link": 0.12}
"""Of each entry, as a share, besides what the resistances explain."""
_SOLVED_ERROR = 0.015
"""That share, for a leak whose effect has been solved for."""
WILD = 1e4
"""In m or L/s. A solution that moves a reading so far has cut some customers off."""
_MOST_CACHED = 48


class Causes:
    """Numbers the causes: first the leaks, then the gauges, then the links."""

    def __init__(
        self,
        observer: Observer,
        sites: Sequence[int],
        noise: HourlyNoise,
        errors: Errors,
        usual: Floats,
    ) -> None:
        """`usual` is the mean size of each row's readings."""
        self.observer, self.noise, self.errors = observer, noise, errors
        plant, instruments = observer.plant, observer.instruments
        self.sites = indices(sorted(sites))
        pairs = np.array([plant.start[plant.pipes], plant.end[plant.pipes]])
        pairs = pairs[:, np.isin(pairs, self.sites).all(axis=0)]
        self.ends: Indices = np.hstack([[self.sites, self.sites], pairs])
        """The two nodes of each place. The junctions come first, in the order of `sites`."""
        counts = self.ends.shape[1], instruments.gauged, len(plant.start)
        ends = np.cumsum([0, *counts]).tolist()
        self.of_kind: dict[Kind, slice] = {
            "leak": slice(ends[0], ends[1]),
            "bias": slice(ends[1], ends[2]),
            "link": slice(ends[2], ends[3]),
        }
        self.element = np.concatenate([self.ends[0], *map(np.arange, counts[1:])])
        """The node, row or link of each."""
        self.log_prior = np.log(np.repeat([*_ODDS.values()] / np.maximum(counts, 1), counts))
        demand = np.maximum(mean_demands(plant), 0.0) * np.exp(observer.parameters.nodes)
        demand *= np.append(observer.parameters.profile.mean(axis=1), 1.0)[observer.group]
        self.town_demand = max(float(demand.sum()), 1e-3)
        served = np.full(len(demand), 0.0)
        for zone in zones_of(plant):
            served[zone.junctions] = demand[zone.junctions].sum()
        leak = _LEAST_LEAK * np.maximum(served[self.ends[0]], self.town_demand / 3)
        # A meter that was at rest throughout the history takes its link's usual flow.
        usual = np.where(
            usual > 0, usual, np.abs(instruments.outputs.of(0 * demand, observer.solver.usual))
        )
        bias = np.where(instruments.is_head, _LEAST_HEAD, _LEAST_FLOW * usual)
        bias = np.maximum(bias, 3 * np.sqrt(noise.noise.rows * steps_in_hour(observer)))
        self.least_change = bias
        """Of each row, the least that matters."""
        link = [
            {"pump": 0.02, **dict.fromkeys(REGULATORS, 0.2)}.get(k.kind, 0.3)
            for k in plant.network.links
        ]
        self.least = np.concatenate([leak, bias[: instruments.gauged], link])
        """The least size of each that matters. Its usual size is several times that."""
        self.typical = 8 * self.least
        lengths = [max(plant.network.links[k].length, 1e-3) for k in plant.pipes]
        self._pipes = sparse.csr_array(
            (lengths, (plant.start[plant.pipes], plant.end[plant.pipes])), shape=(len(demand),) * 2
        )
        self._radius = max(_SEARCH_RADIUS, _SEARCH_PIPES * float(np.median(lengths or [0.0])))
        self._cache: dict[int, tuple[Plain, Signatures]] = {}

    def kind(self, cause: int) -> Kind:
        return next(kind for kind, span in self.of_kind.items() if cause < span.stop)

    def is_of_head(self, cause: int) -> bool:
        """Whether a cause is the bias of a pressure or level gauge."""
        is_head = self.observer.instruments.is_head
        return self.kind(cause) == "bias" and bool(is_head[self.element[cause]])

    def at_places(self, of_nodes: Floats) -> Floats:
        """Return, from a row for each node, one for each place."""
        return np.asarray((of_nodes[self.ends[0]] + of_nodes[self.ends[1]]) / 2)

    def changed(
        self, leaks: Mapping[int, float], changes: Iterable[tuple[int, float]]
    ) -> dict[int, float]:
        """Return the outflow at each node after some changes, each (cause, amount)."""
        changed = dict(leaks)
        for cause, amount in changes:
            for node in self.ends[:, cause].tolist():
                changed[node] = changed.get(node, 0.0) + amount / 2
        return changed

    def near(self, causes: Indices, wider: float = 1.0) -> Floats:
        """Return (causes, places): how well a search from one leak's place covers each other's."""
        radius = wider * self._radius
        metres = csgraph.dijkstra(
            self._pipes, directed=False, indices=self.element[causes], limit=2 * radius
        )
        return np.asarray(np.clip((1.4 - self.at_places(metres.T).T / radius) / 0.8, 0.0, 1.0))

    def at(self, point: Plain) -> "Signatures":
        """Return the signatures at a saved operating point. They depend on nothing else."""
        kept = self._cache.pop(point[0], None)
        self._cache[point[0]] = (
            kept if kept and kept[0] == point else (point, Signatures(self, point))
        )
        if len(self._cache) > _MOST_CACHED:
            del self._cache[next(iter(self._cache))]
        return self._cache[point[0]][1]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cache": {}}


class Signatures:
    """At one operating point. Rows that had no reading are zero."""

    def __init__(self, causes: Causes, saved: Plain) -> None:
        observer, point = causes.observer, restore_point(saved)
        base = observer.expected(point.time, point.count)[0]
        model = Linearised(observer, point, base)
        noise = causes.noise.of(observer, point.count)
        prior = Prior(
            point.multipliers, np.full((observer.groups,) * 2, FREE_DEMAND), point.heads, noise
        )
        update = Update(model, prior, model.predicted)
        self.used = update.used & model.solution.converged
        projection = np.nan_to_num(update.inverse @ update.C0 * self.used)
        G, gauges = (
            model.sensitivity.to_theta,
            np.eye(len(projection))[: observer.instruments.gauged],
        )
        leaks = causes.at_places((model.S @ projection).astype(np.float32))
        self.F = np.vstack([leaks, np.vstack([gauges, G]) @ projection], dtype=np.float32)
        self.M = model.M @ projection
        self.C0 = np.diag(noise.rows) + update.model_noise * point.count / steps_in_hour(observer)
        """Of a whole hour."""
        errors = causes.errors
        rows = (
            model.S.T @ (model.demand[:, None] * errors.nodes) + G.T @ errors.theta + errors.offsets
        )
        self.calibration = projection.T @ rows / np.sqrt(SAMPLES)
        """A root of the covariance of the residual that the calibration's errors leave."""
        self._model, self._base, self._causes, self.projection = model, base, causes, projection
        self._to_loss = (model.sensitivity.to_loss[observer.plant.pipes] @ projection).astype(
            np.float32
        )
        self._errors: dict[tuple[int, float], Floats] = {}

    def with_leaks(self, leaks: Mapping[int, float]) -> Linearised:
        """Solve the operating point with these leaks, in place of its own."""
        model = self._model
        point = replace(model.point, leaks=leaks)
        return Linearised(model.observer, point, self._base, model.solution.guess)

    def response(self, leaks: Mapping[int, float]) -> Floats:
        """Return the effect of that on the residual."""
        change = self.with_leaks(leaks).predicted - self._model.predicted
        return np.asarray(np.nan_to_num(change) @ self.projection)

    def leak_error(self, cause: int, size: float) -> Floats:
        """Return a root of the covariance of a leak's signature, as the resistances are uncertain.

        The leak changes each pipe's loss by dloss, and that is out by dloss * (error of theta).
        """
        size = 1.5 ** round(math.log(max(abs(size), 1e-3), 1.5))
        if (cause, size) not in self._errors:
            model, observer, ends = self._model, self._causes.observer, self._causes.ends[:, cause]
            outflow, pipes = np.zeros((len(model.base), 1)), observer.plant.pipes
            np.add.at(outflow, ends, 0.5)
            tangent, there = model.solution.tangent, {*ends.tolist()}
            more = tangent.flows(outflow, np.zeros((len(tangent.p), 1)))[:, 0]
            without = model.solution.flow - sum(model.point.leaks.get(k, 0.0) for k in there) * more
            scale = np.exp(observer.parameters.theta[pipes])
            low, high = (
                observer.solver.pipe_losses(q[pipes], scale)[0]
                for q in (without, without + size * more)
            )
            dloss = (high - low)[:, None] / size * ~tangent.cut_off[ends].any()
            theta = self._causes.errors.theta[pipes]
            self._errors[cause, size] = self._to_loss.T @ (dloss * theta) / np.sqrt(SAMPLES)
        return self._errors[cause, size]


class MeanSignatures:
    """Over several operating points, for the mean of their residuals."""

    def __init__(self, causes: Causes, points: Sequence[Plain]) -> None:
        self._causes, self._each = causes, [causes.at(point) for point in points]
        self.few = self._each[-3:]
        counts = np.add.reduce([each.used * 1.0 for each in self._each])
        self.used, counts = counts > 0, np.maximum(counts, 1.0)
        self.F: Floats = sum(each.F for each in self._each) / counts
        self.M: Floats = sum(each.M for each in self._each) / counts
        self.C0: Floats = np.mean([each.C0 for each in self._each], axis=0)
        self.calibration: Floats = sum(each.calibration for each in self._each) / counts[:, None]

    def error(self, cause: int, size: float, *, is_solved: bool = False) -> Floats:
        """Return a root of the covariance of one unit of a cause's signature, at some size."""
        kind = self._causes.kind(cause)
        own = np.diag(self.own_errors(self.F[cause], kind, is_solved=is_solved))
        if kind != "leak":
            return own
        errors = [each.leak_error(cause, size) for each in self.few]
        return np.hstack([(1.0 if is_solved else 1.3) * np.mean(errors, axis=0), own])

    def own_errors(self, F: Floats, kind: Kind, *, is_solved: bool) -> Floats:
        """Return the sigma of each entry of some signatures, besides that from the resistances."""
        sigma = np.sqrt(self.C0.diagonal())
        even = sigma * np.sqrt(np.mean((F / sigma) ** 2, axis=-1, keepdims=True))
        share = _SOLVED_ERROR if is_solved and kind == "leak" else _SIGNATURE_ERROR[kind]
        return np.asarray(np.hypot(F, even) * share)

    def curvature(self, leaks: Mapping[int, float], changes: Sequence[tuple[int, float]]) -> Floats:
        """Return what the signatures miss of some changes to the leaks, each (cause, amount)."""
        changed = self._causes.changed(leaks, changes)
        missed = [
            each.response(changed)
            - each.response(leaks)
            - sum(a * each.F[cause] for cause, a in changes)
            for each in self.few
        ]
        missed = [each for each in missed if np.abs(each).max() < WILD]
        return np.asarray(np.mean(missed, axis=0) if missed else 0 * self.F[0])
