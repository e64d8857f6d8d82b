"""A sweep of `head_energy` over the heads of a network, and then of `flow_paths` over its flows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from streamd.core.plain import Floats, Indices, Mask
from streamd.estimators.bounds.problem import indices
from streamd.estimators.kernels.lanes import WIDTH, table
from streamd.models.network.bounds import flow_paths, head_energy
from streamd.models.network.bounds.adjoint import ALWAYS
from streamd.models.network.bounds.batches import Bounds, evenly, narrow_by
from streamd.models.network.bounds.dissipation import Credit, credit_for
from streamd.models.network.bounds.groups import Groups, Limits
from streamd.models.network.bounds.pipes import MARGIN, SOURCE, PipeNetwork
from streamd.models.network.bounds.regions import Region
from streamd.models.network.bounds.zone import HIGHEST, Zone, zone_of

_TASK = 400
"""The most targets of one job."""
_HEAD_ITERATIONS, _FLOW_ITERATIONS, _FIRST_ITERATIONS = 8, 10, 10
"""For each target, and more for the first of a run, which has no neighbour to start from."""
_USUAL_LOSS, _NO_LOSS, _PROBE_LOSS = 0.2, 3e-4, 6.0
"""Metres: where the searches' laws are fitted, a loss that they neglect, and that of a first y."""
_Job = tuple[float, Callable[[], Bounds]]
_Side = tuple[Zone, flow_paths.Sinks]


@dataclass(frozen=True)
class EnergySweep:
    network: PipeNetwork
    groups: Groups
    error: Floats
    is_known: Mask
    """It marks the nodes at which a search begins with an anchor."""
    regions: Sequence[Region]

    def narrow(self, box: Floats, columns: Indices) -> float:
        """Return the work. A large zone as a whole gives a share of its heads to its parts."""
        is_asked, work = np.bincount(columns, minlength=box.shape[1]) > 0, 0.0
        heads = np.abs(box[:, self.network.head])
        regions = [each for each in self.regions if heads[:, each.nodes].max() < HIGHEST]
        for region in regions:
            self._narrow_inflows(region, box)
        for jobs_of, is_first in ((self._heads, True), (self._heads, False), (self._flows, False)):
            chosen = (each for each in regions if each.is_first == is_first)
            jobs = [job for each in chosen for job in jobs_of(each, box, is_asked)]
            work += (planned := sum(each for each, _ in jobs))
            narrow_by([job for _, job in jobs], planned, box)
        return work

    def _withdrawals(self, region: Region, box: Floats) -> tuple[Floats, Floats, Limits]:
        """Return their boxes, the greatest without the grouped demands, and those.

        A node also withdraws no more than its pipes bring, which limits a tank or reservoir. The
        withdrawals sum to zero, as the region's own pipes cancel. So none falls short of its
        greatest by more than their greatest sum.
        """
        count, flows = len(region.nodes), box[:, self.network.pipes.flow[region.pipes]]
        flows = flows + [[-MARGIN], [MARGIN]] * np.abs(flows)
        brought = [
            np.bincount(region.end, flows[k], count)
            - np.bincount(region.start, flows[1 - k], count)
            for k in (0, 1)
        ]
        limits, grouped = self.groups.limits(self.network.terms[region.nodes], box)
        least, most = region.balances.withdrawal(box, grouped[:0])
        least, most = np.fmax(least, brought[0]), np.fmin(most, brought[1])
        rest = np.fmin(region.balances.withdrawal(box, grouped)[1], most)
        spare = limits.total(rest)
        return np.array([np.fmax(least, rest - spare), most]), rest, limits

    def _narrow_inflows(self, region: Region, box: Floats) -> None:
        """No pump, valve or pipe into the region brings more than its least plus that sum."""
        terms, balances = self.network.terms[region.nodes], region.balances
        limits, grouped = self.groups.limits(terms, box)
        spare = limits.total(balances.withdrawal(box, grouped)[1])
        if not (len(grouped) and 0 <= spare < SOURCE):
            return
        columns = np.setdiff1d(balances.columns, grouped)
        factors, (lower, upper) = terms[:, columns].sum(axis=0), box[:, columns]
        reach = spare + MARGIN * (spare + np.abs(box[:, columns]))
        box[1, columns] = np.where(factors == 1, np.fmin(upper, lower + reach[0]), upper)
        box[0, columns] = np.where(factors == -1, np.fmax(lower, upper - reach[1]), lower)

    def _heads(self, region: Region, box: Floats, is_asked: Mask) -> Iterator[_Job]:
        columns = self.network.head[region.nodes]
        nodes = region.walk[region.walk >= len(region.pipes)] - len(region.pipes)
        if not len(nodes := evenly(nodes[is_asked[columns[nodes]]], region.share)):
            return
        zones = self._zones(region, box, drawn := self._withdrawals(region, box)[0])
        for sign, (zone, withdrawal) in zip((-1, 1), zones, strict=True):
            plain = head_energy.Loads(
                withdrawal, self._laws[region.pipes], Credit(), 0 * withdrawal
            )
            loads = _with_credit(region, zone, plain, drawn if sign < 0 else -drawn[::-1])
            for part in _parts(nodes[zone.nodes[nodes, 2] != ALWAYS]):
                steps = len(part) / WIDTH * _HEAD_ITERATIONS + 2 * _FIRST_ITERATIONS
                job = partial(_bound_heads, region, zone, loads, part, columns, sign)
                yield 2 * steps * region.work, job

    def _flows(self, region: Region, box: Floats, is_asked: Mask) -> Iterator[_Job]:
        columns, laws = self.network.pipes.flow[region.pipes], self._laws[region.pipes]
        places = np.flatnonzero(region.walk < len(region.pipes))
        if not len(places := places[is_asked[columns[region.walk[places]]]]):
            return
        drawn, rest, limits = self._withdrawals(region, box)
        (low, _), (high, supply) = self._zones(region, box, drawn)
        rest = np.where(low.nodes[:, 2] == ALWAYS, 0.0, np.maximum(rest, 0.0))
        supply, none = np.maximum(supply, 0.0), Limits(indices(), np.zeros(0), indices())
        onward = low, flow_paths.Sinks(rest, limits, rest + limits.usual(len(rest)), laws)
        mirrored = high, flow_paths.Sinks(supply, none, supply, laws)
        for part in _parts(places):
            steps = 2 * len(part) / WIDTH * _FLOW_ITERATIONS + _FIRST_ITERATIONS
            job = partial(_bound_flows, region, onward, mirrored, part, columns)
            yield 2 * steps * region.work, job

    def _zones(self, region: Region, box: Floats, drawn: Floats) -> list[tuple[Zone, Floats]]:
        """Return the region with its greatest withdrawals, and then its mirror image."""
        network, is_known = self.network, self.is_known[region.nodes] | region.rim
        flows, heads = box[:, network.pipes.flow[region.pipes]], box[:, network.head[region.nodes]]
        both = (flows, heads, drawn), (-flows[::-1], -heads[::-1], -drawn[::-1])
        return [zone_of(region, network.pipes, self.error, boxes, is_known) for boxes in both]

    @cached_property
    def _laws(self) -> Floats:
        """Those of `head_energy.Loads`, for every pipe."""
        pipes = self.network.pipes
        none, ones = np.zeros(len(pipes.start)), np.ones(len(pipes.start))
        flow = pipes.flow_near(_USUAL_LOSS * ones, ones, none)
        rough = pipes.most(flow, none)
        smooth = np.maximum(-pipes.most(-flow, none), rough / 1000)
        laws = np.array([smooth, np.sqrt(smooth * rough), rough]) / flow**head_energy.EXPONENT
        return np.column_stack([*laws, (_NO_LOSS / laws[1]) ** (1 / head_energy.EXPONENT)])


def _parts(targets: Indices) -> list[Indices]:
    return np.array_split(targets, -(-len(targets) // _TASK)) if len(targets) else []


def _runs(targets: Indices, runs: int, iterations: int) -> tuple[Indices, Indices]:
    """Cut the targets into runs of neighbours, one in each column, and give their iterations."""
    cut = np.r_[targets, np.full(-len(targets) % runs, targets[-1])].reshape(runs, -1).T.copy()
    return cut, iterations + _FIRST_ITERATIONS * (np.arange(len(cut)) == 0)


def _first_flow(laws: Floats) -> float:
    return float(np.median(_PROBE_LOSS / laws[:, 1]) ** (1 / head_energy.EXPONENT))


def _head_lanes(region: Region, zone: Zone, loads: head_energy.Loads) -> head_energy.Lanes:
    at = head_energy.Lanes.sized(len(region.pipes), len(region.nodes), len(region.pattern.row))
    at.supplied[:], at.probe[:] = zone.nodes[:, 2:], _first_flow(loads.laws)
    at.supplied[np.argmax(zone.nodes[:, 0])] = 1.0
    return at


def _with_credit(
    region: Region, zone: Zone, loads: head_energy.Loads, drawn: Floats
) -> head_energy.Loads:
    """A search with no targets gives the hydraulic solution that the credit is chosen for."""
    at, none = _head_lanes(region, zone, loads), np.zeros((0, WIDTH), dtype=np.int64)
    head_energy.lowest(zone, region.pattern, loads, at, none, indices(), np.zeros(none.shape))
    ratio = float(np.median(loads.laws[:, 2] / loads.laws[:, 0]))
    credit = credit_for(zone, drawn, ratio, at.flow[:, 0], at.potential[:, 0])
    extra = credit.share * (1 + MARGIN) * np.maximum(loads.withdrawal, 0.0)
    # The search then has p / (1 + a) and dH / (1 + a) where it would have had p and dH.
    laws = loads.laws.copy()
    laws[:, :3] /= (1 + credit.share) ** (head_energy.EXPONENT - 1)
    return head_energy.Loads(loads.withdrawal + extra, laws, credit, extra)


def _bound_heads(
    region: Region, zone: Zone, loads: head_energy.Loads, nodes: Indices, heads: Indices, sign: int
) -> Bounds:
    at = _head_lanes(region, zone, loads)
    targets, iterations = _runs(nodes, WIDTH, _HEAD_ITERATIONS)
    found = np.empty(targets.shape)
    head_energy.lowest(zone, region.pattern, loads, at, targets, iterations, found)
    return Bounds(heads[targets.ravel()], np.full(found.size, float(sign)), -found.ravel())


def _bound_flows(
    region: Region, onward: _Side, mirrored: _Side, places: Indices, flows: Indices
) -> Bounds:
    first, second = (
        (zone, sinks, flow_paths.Lanes.sized(zone, len(region.pattern.row), len(sinks.limits.most)))
        for zone, sinks in (onward, mirrored)
    )
    places, iterations = _runs(places, WIDTH // 2, _FLOW_ITERATIONS)
    targets = region.walk[places := np.tile(places, 2)]
    signs = region.direction[places] * np.repeat([1.0, -1.0], WIDTH // 2)
    trial, found = table(2), np.empty(targets.shape)
    trial[0] = _first_flow(onward[1].laws) / 2
    flow_paths.greatest(first, second, region.pattern, targets, signs, iterations, trial, found)
    return Bounds(flows[targets.ravel()], signs.ravel(), found.ravel())
