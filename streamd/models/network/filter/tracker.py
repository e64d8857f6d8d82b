"""Carries the positions, the tanks' heads and the last solution from one snapshot to the next."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from streamd.core.plain import Floats, Mask, Plain, pack, unpack
from streamd.core.timebase import SECOND, Micros
from streamd.models.network.filter.observer import (
    Expected,
    Faults,
    Linearised,
    Noise,
    Observer,
    OperatingPoint,
    Prior,
    Update,
)
from streamd.models.network.filter.priors import stated_heads
from streamd.models.network.filter.snapshots import AT_LIMIT, Snapshot
from streamd.models.network.filter.switches import Positions
from streamd.models.network.inp.elements import Position
from streamd.models.network.steady.solver import Guess

_MOST_SOLVES = 6
_MOST_TRIED = 12
"""So many other positions are tried one by one at a step, in turn. The rest are tried together."""
_AGAINST_FILE = 2 * math.log(10)
"""The odds against a position that the file's controls do not call for, as a cost."""
_GAUGED_HEAD = 2.0
"""The prior of a head that a gauge reads has this sigma, in m, to leave it to the readings."""
_INFLOW_ERROR = 0.3
_NEAR_LIMIT = 0.5
"""With a gauge's offset and a rough file, a tank that seems so many metres short may be full."""
_ARRAYS = ("inputs", "heads", "head_variance", "row_variance")
_BACKFLOW = 0.02
"""A pressure valve is shut if the readings ask for this share of its usual flow, backwards."""


@dataclass(frozen=True)
class Beliefs:
    """What an update is to assume."""

    inputs: Floats
    covariance: Floats
    noise: Noise
    faults: Faults
    start: Floats | None = None
    """The model is first solved at these inputs, if not at those of the prior."""
    shift: Floats | float | None = 0.0
    """The gate allows for this usual misfit of each row. With None there is no gate."""
    may_jump: Mask | None = None
    weighs_all: bool = False
    """Whether other positions are tried even while the readings fit."""


class Tracker:
    def __init__(self, observer: Observer) -> None:
        self._observer, plant = observer, observer.plant
        self._guess: Guess | None = None
        self._positions = observer.switches.initial
        self._time: Micros | None = None
        low, high = plant.tank_limits
        self._widest = (high - low) / math.sqrt(12) + 1e-6
        self._tanks = np.array([(low + high) / 2, self._widest, 0 * low])
        """The head of each tank, its standard deviation, and its inflow."""
        feeds = np.asarray(-observer.solver.incidence[plant.tanks].toarray())
        self._feeding = np.flatnonzero(feeds.any(axis=0))
        self._feeds = feeds[:, self._feeding]
        sources, at_node = observer.solver.sources.tolist(), observer.instruments.at_node
        self._gauged = [(k, at_node[node]) for k, node in enumerate(sources) if node in at_node]
        self._stated = stated_heads(plant, plant.reservoirs)
        """A reservoir whose gauge is silent has this variance, unless a fit has learnt another."""
        self._stated[observer.boundaries.sources - len(plant.tanks)] = 0.0
        self._meters = observer.instruments.of("demand")
        self.rivals: list[tuple[float, Update]] = []
        """The other positions that the last update tried, each with its probability."""

    def update(self, snapshot: Snapshot, beliefs: Beliefs) -> Update:
        observer, instruments = self._observer, self._observer.instruments
        expected = observer.expected(snapshot.time, snapshot.count)
        values, noise = self._with_stand_ins(snapshot.values, beliefs.noise, expected.hour)
        readings = np.concatenate([snapshot.values[: instruments.gauged], snapshot.inflows])
        middle = snapshot.time + (snapshot.count - 1) * observer.step // 2
        heads, variance = self._heads(middle, readings, expected, beliefs.faults)
        tanks = observer.plant.tanks
        levels = dict(
            zip(tanks.tolist(), heads[: len(tanks)] - observer.plant.elevation[tanks], strict=True)
        )
        seconds = observer.seconds(snapshot.time, snapshot.count)
        since = None if self._time is None else observer.seconds(self._time)
        positions, others = observer.switches.resolve(
            values, seconds, levels, self._positions, since
        )
        metered = {node: values.item(k) for node, k in self._meters.items()}
        start = (beliefs.inputs if beliefs.start is None else beliefs.start).copy()
        start[: observer.groups] = np.maximum(start[: observer.groups], 0.0)
        point = OperatingPoint(
            snapshot.time,
            snapshot.count,
            start,
            heads,
            variance,
            positions,
            self._limits(heads, AT_LIMIT),
            observer.boundaries.two_way(observer.parameters.laws),
            beliefs.faults,
            {node: flow for node, flow in metered.items() if not math.isnan(flow)},
            np.where(np.isfinite(readings), noise.rows, np.inf),
        )
        prior = Prior(beliefs.inputs, beliefs.covariance, heads, noise)

        def at(point: OperatingPoint, guess: Guess | None) -> Update:
            known = prior
            for _ in range(_MOST_SOLVES):
                update = Update(Linearised(observer, point, expected, guess), known, readings)
                if beliefs.shift is not None:
                    update.gate(beliefs.shift, beliefs.may_jump)
                if (better := update.better_point() or self._shut(update)) is None:
                    break
                # A jump stands once it is made, or the solves could go to and fro.
                known = replace(prior, covariance=update.P)
                point, guess = better, update.model.solution.guess
            return update

        best, self.rivals = at(point, self._guess), []
        for change in self._worth_trying(best, others, snapshot.time, beliefs.weighs_all):
            point = best.model.point
            if isinstance(change, int):
                limits = self._limits(heads, _NEAR_LIMIT)
                kept = point.limits.keys() ^ {change}
                point = replace(point, limits={k: v for k, v in limits.items() if k in kept})
            else:
                point = replace(point, positions=point.positions | change)
            rival = at(point, best.model.solution.guess)
            worse = rival.cost - best.cost + (0.0 if isinstance(change, int) else _AGAINST_FILE)
            if rival.model.solution.converged and not _is_cut_off(rival):
                if worse < 0:
                    best, rival = rival, best
                self.rivals.append((1 / (1 + math.exp(min(abs(worse) / 2, 50.0))), rival))
        self._carry(best, middle)
        return best

    def _with_stand_ins(self, values: Floats, noise: Noise, hour: int) -> tuple[Floats, Noise]:
        """Give each silent setting, speed and demand the mean and spread that it used to have."""
        observer, values = self._observer, values.copy()
        for k, habit in observer.parameters.habits.items():
            variable = observer.instruments.gauges[k].variable
            if not math.isnan(values[k]) or variable.quantity == "head":
                continue
            values[k], inputs, flows = habit.by_hour[hour], noise.inputs.copy(), noise.flows.copy()
            if variable.quantity == "demand":
                flows[variable.index] += habit.variance
            else:
                # A pump's lift goes with the square of its speed.
                slope = 2 / max(values[k], 0.3) if variable.quantity == "speed" else 1.0
                own = np.flatnonzero(observer.boundaries.links == variable.index)
                inputs[observer.groups + own] += slope**2 * habit.variance
            noise = replace(noise, inputs=inputs, flows=flows)
        return values, noise

    def _shut(self, update: Update) -> OperatingPoint | None:
        """Return the point with its valves free to shut, if some would have to pass water back."""
        model, usual = update.model, self._observer.solver.usual
        back = {k for k in model.point.two_way if model.solution.flow[k] < -_BACKFLOW * usual[k]}
        return replace(model.point, two_way=model.point.two_way - back) if back else None

    def _worth_trying(
        self, update: Update, others: list[tuple[int, Position]], time: Micros, weighs_all: bool
    ) -> list[int | Positions]:
        """Return other positions, and the tanks that may or may not be at their limits."""
        plant, flow = self._observer.plant, update.model.solution.flow
        changes: list[int | Positions] = [
            tank for tank in update.model.point.limits if not flow[plant.links_of(tank)[0]].all()
        ]
        rows = update.used.sum()
        misfits = update.misfit > rows + 4 * math.sqrt(2 * rows)
        if misfits or update.gated.any():
            near = self._limits(update.prior.heads, _NEAR_LIMIT)
            changes += [tank for tank in near if tank not in update.model.point.limits]
        if weighs_all or misfits:
            first = time // self._observer.step * _MOST_TRIED % max(len(others), 1)
            others = others[first:] + others[:first]
            changes += [dict([each]) for each in others[:_MOST_TRIED]]
            rest = others[_MOST_TRIED:] if weighs_all else []
            changes += [dict(rest[k::_MOST_TRIED]) for k in range(min(len(rest), _MOST_TRIED))]
        return changes

    def _heads(
        self, time: Micros, readings: Floats, expected: Expected, faults: Faults
    ) -> tuple[Floats, Floats]:
        """A tank with no reading goes on at its last inflow, and its error grows."""
        observer, (level, sigma, inflow) = self._observer, self._tanks
        rise = self.rise(level, inflow, 0.0 if self._time is None else (time - self._time) / SECOND)
        sigma = np.minimum(sigma + _INFLOW_ERROR * np.abs(rise) + 0.002, self._widest)
        heads = np.concatenate([level + rise, expected.reservoirs])
        variance = np.concatenate([sigma**2, self._stated])
        for source, row in self._gauged:
            offset = observer.parameters.offsets[row] + faults.biases.get(row, 0.0)
            if not math.isnan(readings[row]):
                heads[source] = readings[row] - offset
                variance[source] = _GAUGED_HEAD**2
            elif habit := observer.parameters.habits.get(row):
                heads[source] = habit.by_hour[expected.hour] - offset
                variance[source] = habit.variance
        low, high = observer.plant.tank_limits
        heads[: len(level)] = np.clip(heads[: len(level)], low - AT_LIMIT, high + AT_LIMIT)
        return heads, variance

    def rise(self, heads: Floats, inflows: Floats, seconds: float) -> Floats:
        area = self._observer.instruments.area
        pairs = zip(self._observer.plant.tanks.tolist(), heads.tolist(), strict=True)
        return np.asarray(inflows * seconds / np.array([area(tank, head) for tank, head in pairs]))

    def inflows(self, flow: Floats) -> Floats:
        """Return each tank's inflow, from the flows of all links along the first axis."""
        return np.asarray(self._feeds @ flow[self._feeding])

    def _limits(self, heads: Floats, margin: float) -> dict[int, int]:
        plant, limits = self._observer.plant, {}
        for node, head, low, high in zip(
            plant.tanks.tolist(), heads, *plant.tank_limits, strict=False
        ):
            tank = plant.network.nodes[node].tank
            if head <= low + margin:
                limits[node] = -1
            elif head >= high - margin and tank and not tank.overflows:
                limits[node] = 1
        return limits

    def _carry(self, update: Update, time: Micros) -> None:
        model, count = update.model, len(self._widest)
        self._positions, self._time = model.point.positions, time
        self._guess = model.solution.guess if model.solution.converged else None
        H, V = model.H[:count], model.point.head_variance[:count]
        variance = np.maximum(V - V**2 * ((H @ update.inverse) * H).sum(axis=1), 0.0)
        tanks = np.array(
            [update.heads[:count], np.sqrt(variance), self.inflows(model.solution.flow)]
        )
        if model.solution.converged and np.isfinite(tanks).all():
            self._tanks = tanks

    def save(self) -> Plain:
        guess = self._guess and [pack(self._guess.flows), list(self._guess.modes)]
        positions = save_positions(self._positions)
        return {
            "guess": guess,
            "positions": positions,
            "time": self._time,
            "tanks": pack(self._tanks),
        }

    def restore(self, state: Plain) -> None:
        self._guess = state["guess"] and Guess(unpack(state["guess"][0]), tuple(state["guess"][1]))
        self._positions = restore_positions(state["positions"])
        self._time, self._tanks = state["time"], unpack(state["tanks"])


def _is_cut_off(update: Update) -> bool:
    """Whether some customers have no way to any source."""
    return bool(
        update.model.solution.head.min() < update.model.observer.plant.elevation.min() - 1e3
    )


def save_positions(positions: Mapping[int, Position]) -> Plain:
    return [[link, each.status, each.setting] for link, each in positions.items()]


def restore_positions(saved: Plain) -> dict[int, Position]:
    return {link: Position(status, setting) for link, status, setting in saved}


def save_point(point: OperatingPoint) -> Plain:
    def pairs(mapping: Mapping[int, float]) -> Plain:
        return list(map(list, mapping.items()))

    return {
        "time": point.time,
        "count": point.count,
        **{name: pack(getattr(point, name)) for name in _ARRAYS},
        "positions": save_positions(point.positions),
        "limits": pairs(point.limits),
        "two_way": sorted(point.two_way),
        "faults": {name: pairs(each) for name, each in vars(point.faults).items()},
        "metered": pairs(point.metered),
    }


def restore_point(saved: Plain) -> OperatingPoint:
    return OperatingPoint(
        saved["time"],
        saved["count"],
        positions=restore_positions(saved["positions"]),
        limits=dict(saved["limits"]),
        two_way=frozenset(saved["two_way"]),
        faults=Faults(**{name: dict(each) for name, each in saved["faults"].items()}),
        metered=dict(saved["metered"]),
        **{name: unpack(saved[name]) for name in _ARRAYS},
    )
