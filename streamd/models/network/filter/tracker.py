"""Carries the positions, the tanks' heads and the last solution from one snapshot to the next."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from streamd.core.plain import Floats, Mask, Plain, pack, unpack
from streamd.core.timebase import SECOND, Micros
from streamd.models.network.filter.observer import (
    Linearised,
    Noise,
    Observer,
    OperatingPoint,
    Prior,
    Update,
)
from streamd.models.network.filter.snapshots import AT_LIMIT, Snapshot
from streamd.models.network.inp.elements import Position
from streamd.models.network.steady.solver import Guess

_MOST_SOLVES = 5
_ALWAYS_TRIED, _MOST_TRIED = 3, 8
"""Other positions that are tried at any step, and at one whose readings do not fit."""
_AGAINST_FILE = 2 * math.log(10)
"""The odds against a position that the file's controls do not call for, as a cost."""
_GAUGED_HEAD = 2.0
"""Metres: the prior of a head that a gauge reads, wide enough to leave it to the readings."""
_INFLOW_ERROR = 0.3


@dataclass(frozen=True)
class Beliefs:
    """What an update is to assume."""

    multipliers: Floats
    covariance: Floats
    noise: Noise
    """Its `rows` are infinite for the rows to leave out."""
    leaks: Mapping[int, float]
    reservoirs: Floats | float = 0.0
    """The variance of the head of each reservoir that has no gauge."""
    biases: Floats | float = 0.0
    shift: Floats | float | None = 0.0
    """The usual misfit of each row, for the gate. None for no gate."""
    exempt: Mask | None = None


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
        self._meters = observer.instruments.of("demand")
        self.rivals: list[tuple[float, Update]] = []
        """The other positions that the last update tried, each with its probability."""

    def update(self, snapshot: Snapshot, beliefs: Beliefs) -> Update:
        observer, instruments = self._observer, self._observer.instruments
        readings = np.concatenate([snapshot.values[: instruments.gauged], snapshot.inflows])
        readings = np.where(np.isfinite(beliefs.noise.rows), readings - beliefs.biases, np.nan)
        base, reservoirs = observer.expected(snapshot.time, snapshot.count)
        middle = snapshot.time + (snapshot.count - 1) * observer.step // 2
        heads, variance = self._heads(middle, readings, reservoirs, beliefs)
        tanks = observer.plant.tanks
        levels = dict(
            zip(tanks.tolist(), heads[: len(tanks)] - observer.plant.elevation[tanks], strict=True)
        )
        seconds = observer.seconds(snapshot.time, snapshot.count)
        since = None if self._time is None else observer.seconds(self._time)
        positions, others = observer.switches.resolve(
            snapshot.values, seconds, levels, self._positions, since
        )
        metered = {node: snapshot.values.item(k) for node, k in self._meters.items()}
        point = OperatingPoint(
            snapshot.time,
            snapshot.count,
            np.maximum(beliefs.multipliers, 0.0),
            heads,
            variance,
            positions,
            self._limits(heads),
            beliefs.leaks,
            {node: flow for node, flow in metered.items() if not math.isnan(flow)},
            np.where(np.isfinite(readings), beliefs.noise.rows, np.inf),
        )
        prior = Prior(beliefs.multipliers, beliefs.covariance, heads, beliefs.noise)

        def at(point: OperatingPoint, guess: Guess | None) -> Update:
            for _ in range(_MOST_SOLVES):
                update = Update(Linearised(observer, point, base, guess), prior, readings)
                if beliefs.shift is not None:
                    update.gate(beliefs.shift, beliefs.exempt)
                if (better := update.better_point()) is None:
                    break
                point, guess = better, update.model.solution.guess
            return update

        best, self.rivals = at(point, self._guess), []
        for change in self._worth_trying(best, others, snapshot.time):
            point = best.model.point
            if isinstance(change, int):
                point = replace(
                    point, limits={k: v for k, v in point.limits.items() if k != change}
                )
            else:
                point = replace(point, positions=point.positions | dict([change]))
            rival = at(point, best.model.solution.guess)
            worse = rival.cost - best.cost + (0.0 if isinstance(change, int) else _AGAINST_FILE)
            if rival.model.solution.converged and not _is_cut_off(rival):
                if worse < 0:
                    best, rival = rival, best
                self.rivals.append((1 / (1 + math.exp(min(abs(worse) / 2, 50.0))), rival))
        self._carry(best, middle)
        return best

    def _worth_trying(
        self, update: Update, others: list[tuple[int, Position]], time: Micros
    ) -> list[int | tuple[int, Position]]:
        """Return other positions, and the tanks that may not quite be at their limits."""
        plant, flow = self._observer.plant, update.model.solution.flow
        changes: list[int | tuple[int, Position]] = [
            tank for tank in update.model.point.limits if not flow[plant.links_of(tank)[0]].all()
        ]
        rows = update.used.sum()
        if len(others) <= _ALWAYS_TRIED or update.misfit > rows + 4 * math.sqrt(2 * rows):
            first = time // self._observer.step * _MOST_TRIED % max(len(others), 1)
            changes += (others[first:] + others[:first])[:_MOST_TRIED]
        return changes

    def _heads(
        self, time: Micros, readings: Floats, reservoirs: Floats, beliefs: Beliefs
    ) -> tuple[Floats, Floats]:
        """A tank with no reading goes on at its last inflow, and its error grows."""
        observer, (level, sigma, inflow) = self._observer, self._tanks
        rise = self.rise(level, inflow, 0.0 if self._time is None else (time - self._time) / SECOND)
        sigma = np.minimum(sigma + _INFLOW_ERROR * np.abs(rise) + 0.002, self._widest)
        heads = np.concatenate([level + rise, reservoirs])
        variance = np.concatenate([sigma**2, beliefs.reservoirs + 0 * reservoirs])
        for source, row in self._gauged:
            if not math.isnan(readings[row]):
                heads[source] = readings[row] - observer.parameters.offsets[row]
                variance[source] = _GAUGED_HEAD**2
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

    def _limits(self, heads: Floats) -> dict[int, int]:
        plant, limits = self._observer.plant, {}
        for node, head, low, high in zip(
            plant.tanks.tolist(), heads, *plant.tank_limits, strict=False
        ):
            tank = plant.network.nodes[node].tank
            if head <= low + AT_LIMIT:
                limits[node] = -1
            elif head >= high - AT_LIMIT and tank and not tank.overflows:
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
    arrays = point.multipliers, point.heads, point.head_variance, point.row_variance
    flows = [list(map(list, each.items())) for each in (point.limits, point.leaks, point.metered)]
    return [point.time, point.count, [*map(pack, arrays)], save_positions(point.positions), flows]


def restore_point(saved: Plain) -> OperatingPoint:
    time, count, arrays, positions, flows = saved
    multipliers, heads, variance, rows = map(unpack, arrays)
    limits, leaks, metered = map(dict, flows)
    return OperatingPoint(
        time,
        count,
        multipliers,
        heads,
        variance,
        restore_positions(positions),
        limits,
        leaks,
        metered,
        rows,
    )
