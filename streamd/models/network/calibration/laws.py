"""How the demands, the boundaries and the measured inputs move with the hour, from a history."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamd.core.plain import Floats, Indices
from streamd.models.network.filter.boundaries import Laws
from streamd.models.network.filter.hourly import steps_in_hour, town_multiplier
from streamd.models.network.filter.observer import WEEK_HOURS, Habit, Observer, Update
from streamd.models.network.filter.snapshots import Snapshot

_PROFILE_PRIOR = 1.0
"""The file's own patterns count for this many hours of data."""
_SEEN = 0.1
"""The gauges show a boundary if, at times, they take this share off its variance."""
_STOPPED, _SELDOM = 0.05, 0.05
"""A drive below this speed is stopped. One that is stopped more often than this has no habit."""


@dataclass(frozen=True)
class Moment:
    """What one update says about the inputs."""

    hour: int
    weight: float
    town: float
    inputs: Floats
    departures: Floats
    shown: Floats
    """The readings take this share off each boundary's variance."""

    @classmethod
    def of(cls, update: Update) -> "Moment":
        model, observer, point = update.model, update.model.observer, update.model.point
        B = model.M[observer.groups :]
        variance = update.prior.noise.inputs[observer.groups :]
        return cls(
            observer.hour(point.time, point.count),
            point.count / steps_in_hour(observer),
            town_multiplier(update),
            update.inputs,
            observer.departures(update.inputs, model.expected.hour),
            variance * ((B @ update.inverse) * B).sum(axis=1),
        )


def _means(slots: Indices, values: Floats, weights: Floats, count: int, prior: float) -> Floats:
    totals = np.bincount(slots, weights * values, count)
    return np.asarray(totals / (np.bincount(slots, weights, count) + prior))


def learn_profile(observer: Observer, moments: Sequence[Moment]) -> Floats:
    """Learn the town's demand by hour of the week, and each group's by hour of the day."""
    hours, weights = np.array([m.hour for m in moments]), np.array([m.weight for m in moments])
    found = np.clip([[m.town, *m.inputs[: observer.groups]] for m in moments], 0.05, 20.0)

    def by_hour(ratios: Floats, period: int, prior: float) -> Floats:
        shape = 1 + _means(hours % period, ratios - 1, weights, period, prior * _PROFILE_PRIOR)
        return np.tile(shape, WEEK_HOURS // period)

    level = np.median(found[:, 0])
    town = level * by_hour(found[:, 0] / level, 24, 1)
    town *= by_hour(found[:, 0] / town[hours], WEEK_HOURS, 8)
    shares = np.array([by_hour(each / found[:, 0], 24, 4) for each in found.T[1:]])
    profile = observer.parameters.profile * town * shares / shares.mean(axis=1, keepdims=True)
    return np.asarray(np.clip(profile, 1e-3, 1e3))


def unseen(laws: Laws, moments: Sequence[Moment]) -> Laws:
    """Mark the boundaries that no gauge shows. Their variances must be wide in `moments`."""
    return replace(laws, is_seen=np.quantile([m.shown for m in moments], 0.97, axis=0) > _SEEN)


def learn_laws(observer: Observer, moments: Sequence[Moment], variances: Floats) -> Laws:
    """Regress each boundary on the hour and on the demand behind it. `variances` are those of u."""
    boundaries = observer.boundaries
    laws = observer.boundaries.at_rest(observer.parameters.laws.is_seen)
    hours = np.array([m.hour % 24 for m in moments])
    demands = np.array([m.inputs[: observer.groups] - 1 for m in moments]) @ boundaries.shares.T
    by_demand, spread = np.zeros((2, boundaries.count))
    for k in np.flatnonzero(laws.is_seen).tolist():
        y, x = np.array([m.departures[k] for m in moments]), demands[:, k]
        weights = np.array([m.weight * (m.shown[k] > 1e-4) for m in moments]) + 1e-9
        mean, seen = np.average(y, weights=weights), y[weights > 1e-6]
        low, high = np.quantile(seen, [0.005, 0.995]) if len(seen) else (0.0, 0.0)
        y = np.clip(y, low, high) - mean
        left_y, left_x = (v - _means(hours, v, weights, 24, 0.3)[hours] for v in (y, x))
        by_demand[k] = weights @ (left_x * left_y) / (weights @ left_x**2 + 0.1)
        by_hour = _means(hours, y - by_demand[k] * x, weights, 24, 0.3)
        # A constant belongs to theta, but for a throttle's loss, which theta cannot give.
        constant = mean if boundaries.kinds[k] == "loss" else 0.0
        law = by_hour[hours] + by_demand[k] * x
        spread[k] = np.sqrt(np.average(law**2, weights=weights) + variances[k])
        laws.by_hour[k] = by_hour + constant
        laws.span[:, k] = np.array([low, high]) - mean + constant
    moves = boundaries.moving(laws := replace(laws, spread=spread))
    return replace(laws, by_hour=laws.by_hour * moves[:, None], by_demand=by_demand * moves)


def learn_habits(observer: Observer, snapshots: Sequence[Snapshot]) -> dict[int, Habit]:
    """Return the mean by hour, and the variance about it, of each gauge that is an input."""
    instruments, habits = observer.instruments, {}
    values = np.array([each.values for each in snapshots])
    hours = np.array([observer.hour(each.time, each.count) % 24 for each in snapshots])
    sources = {k: row for k, row in instruments.at_node.items() if k in observer.plant.reservoirs}
    inputs = instruments.of("demand").values(), instruments.of("speed", "setting").values()
    shown = observer.plant.with_status | observer.plant.measured("flow")
    for k in (*sources.values(), *inputs[0], *inputs[1]):
        variable, read = instruments.gauges[k].variable, ~np.isnan(values[:, k])
        if variable.quantity == "speed":
            runs = values[:, k] > _STOPPED
            is_steady = runs.sum() > (1 - _SELDOM) * read.sum()
            read = runs if is_steady or variable.index in shown else np.zeros_like(runs)
        if read.any():
            y, mean, ones = values[read, k], values[read, k].mean(), np.ones(read.sum())
            by_hour = mean + _means(hours[read], y - mean, ones, 24, _PROFILE_PRIOR)
            habits[k] = Habit(by_hour, float(np.mean((y - by_hour[hours[read]]) ** 2)))
    return habits
