"""One attempt at a state that keeps the promises of a step, with each link in one position.

The network is solved for the parameters that it is given. If that state misses a reading, it is
repaired by Gauss-Newton steps: the gauges' derivatives come from the adjoint equations, and
`least_change` finds the step. Steps aim well inside each interval, so that later readings fit too.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamd.core.plain import Floats, Mask
from streamd.estimators.bounds.repair import least_change
from streamd.models.network.health.promises import Parameters, Promises, places_of
from streamd.models.network.inp.elements import Position
from streamd.models.network.steady.devices import ACTIVE, FREE, OFF
from streamd.models.network.steady.solver import Guess, Loading, Solution, Solver

_GROUP_AIM, _GROUP_ROUNDS = 0.95, 3
_PULL = 0.1
"""A repair also goes this share of the way back to the file, lest a year's repairs add up."""
_LONGEST_STEP, _SHORTENINGS = 2.0, 3
_RATIO_STEP, _MULTIPLIER_STEP = 0.7, 0.5
"""These are ordinary changes: of a junction's ratio, and of a multiplier as a share of itself."""
_ENGAGED = 0.03
"""Metres, or L/s, by which a setting is moved past the point at which its valve starts to act."""
_UNSOUND = 1e4
_LIMITS = {"full": 1, "empty": -1}


@dataclass(frozen=True)
class Plan:
    aim: float
    """The share of each reading's interval that a step aims for."""
    steps: int
    worthwhile: float
    """The attempt ends when a step would leave more than this share of the squared misses."""


@dataclass(frozen=True)
class State:
    places: Floats
    """Each parameter's place within its range, from -1 to 1."""
    values: Floats
    demand: Floats
    solution: Solution
    offsets: Floats
    """The gauges and then the groups, in half-widths from the middles of their intervals."""
    is_sound: bool
    """Whether it is a solution, and within the promises that no offset stands for."""

    @cached_property
    def fits(self) -> bool:
        return self.is_sound and bool(np.abs(self.offsets).max(initial=0.0) <= 1)

    def misses(self, aims: Floats | float = 1.0) -> float:
        return _squared_misses(self.offsets, aims) + (0.0 if self.is_sound else _UNSOUND)


def _squared_misses(offsets: Floats, aims: Floats | float) -> float:
    beyond = np.maximum(np.abs(offsets) - aims, 0.0)
    return float(beyond @ beyond)


class _Intervals:
    """Gives offsets in half-widths. An interval with an infinite end confines nothing there."""

    def __init__(self, lower: Floats, upper: Floats) -> None:
        self.is_open_below, is_open = np.isinf(lower), np.isinf(upper)
        half = np.where(self.is_open_below, 1.0, np.maximum(upper - lower, 1e-9) / 2)
        self._middle = np.where(is_open, 0.0, upper - half)
        self.weight = np.where(is_open, 0.0, 1 / half)

    def offsets(self, values: Floats) -> Floats:
        offsets = np.fmax(np.fmin((values - self._middle) * self.weight, 1e6), -1e6)
        return np.where(self.is_open_below & (offsets < 0), 0.0, offsets)


class Attempt:
    def __init__(self, solver: Solver, parameters: Parameters, promises: Promises) -> None:
        self._solver, self._plant, self._parameters = solver, solver.plant, parameters
        self.promises, self._demands = promises, parameters.demands
        self._half = (promises.box[1] - promises.box[0]) / 2
        self._middle = promises.box[0] + self._half
        self._nominal = promises.nominal[self._demands.nodes]
        self._gauges = _Intervals(*promises.readings)

    @cached_property
    def _groups(self) -> _Intervals:
        return _Intervals(*self._demands.groups(self._nominal))

    def run(self, places: Floats, guess: Guess | None, plan: Plan) -> State:
        """Return the first state that fits, or else the nearest."""
        state = self._state(places, guess)
        if state.fits or not state.solution.converged:
            return state
        state = self._engaged(state)
        rows = np.arange(len(state.offsets)) < self.promises.outputs.count
        aims = np.where(rows, plan.aim, _GROUP_AIM)
        for turn in range(plan.steps):
            if state.fits:
                break
            step, expected = self._step(state, aims, rows, 0.0 if turn else _PULL)
            misses, would_miss = state.misses(aims), np.abs(expected).max(initial=0.0) > 1
            if would_miss and _squared_misses(expected, aims) > plan.worthwhile * misses:
                break
            for _ in range(_SHORTENINGS):
                trial = self._state(np.clip(state.places + step, -1, 1), state.solution.guess)
                if trial.fits or trial.misses(aims) < misses:
                    break
                step /= 3
            else:
                break
            state = trial
        return state

    def _state(self, places: Floats, guess: Guess | None) -> State:
        at, demands, setups = self._parameters, self._demands, self.promises.setups
        values = self._middle + self._half * places
        ratios, demand = values[at.ratios], np.zeros(len(self.promises.nominal))
        demand[demands.nodes] = values[at.multipliers][demands.zone] * self._nominal * ratios
        demand[at.straying] += values[at.strays]
        positions = {k: setup.position for k, setup in setups.items() if k >= 0}
        for k, speed in zip(at.pumps, values[at.speeds].tolist(), strict=True):
            positions[k] = Position("set", speed) if speed else positions[k]
        limits = {~k: _LIMITS[each.name] for k, each in setups.items() if each.name in _LIMITS}
        theta, heads = values[at.theta], values[at.heads]
        loading = Loading(demand, np.zeros(len(demand)), heads, positions, limits, theta)
        solution = self._solver.solve(loading, guess)
        gauges = self._gauges.offsets(self.promises.outputs.of(solution.head, solution.flow))
        groups = np.zeros(demands.group_count)
        if demands.needs_groups(ratios):
            groups = self._group_offsets(ratios)
        offsets, is_sound = np.concatenate([gauges, groups]), self._is_sound(solution, demand)
        return State(places, values, demand, solution, offsets, is_sound)

    def _group_offsets(self, ratios: Floats) -> Floats:
        demands = self._demands
        return self._groups.offsets(demands.members @ (demands.grouped(self._nominal) * ratios))

    def _is_sound(self, solution: Solution, demand: Floats) -> bool:
        """A junction that is cut off, and has a demand, is left with a head of minus millions."""
        lowest, highest = self._parameters.plausible_heads
        return (
            solution.converged
            and bool(lowest < solution.head.min() and solution.head.max() < highest)
            and not any(s.is_idle and solution.flow[k] for k, s in self.promises.setups.items())
            and all(solution.delivered[k] > demand[k] - 1e-6 for k in self._parameters.metered)
        )

    def _engaged(self, state: State) -> State:
        """Move each setting that has no effect to where it has one, so that it gets a slope."""
        plant, solution, values = self._plant, state.solution, state.values.copy()
        for k, mode in zip(plant.devices, solution.guess.modes, strict=True):
            link = plant.network.links[k]
            if mode in (ACTIVE, OFF) or self.promises.setups[k].position.status != "set":
                continue
            if link.kind in ("prv", "psv"):
                node = link.end if link.kind == "prv" else link.start
                past = -_ENGAGED if (mode == FREE) == (link.kind == "prv") else _ENGAGED
                setting = solution.head[node] - plant.elevation[node] + past
            elif link.kind == "fcv":
                setting = solution.flow[k] - _ENGAGED
            else:
                continue
            if self.promises.box[0, k] <= setting <= self.promises.box[1, k]:
                values[k] = setting
        if (is_moved := values != state.values).any():
            places = np.where(is_moved, places_of(values, self.promises.box), state.places)
            if (engaged := self._state(places, solution.guess)).is_sound:
                return engaged
        return state

    def _step(self, state: State, aims: Floats, rows: Mask, pull: float) -> tuple[Floats, Floats]:
        """Return the change of the places, and the offsets that it should lead to.

        `rows` marks the offsets that the step is solved for, and gains the groups that need it.
        """
        at, demands, count = self._parameters, self._demands, self.promises.outputs.count
        scale = self._scale(state.values)
        by_place = np.maximum(scale / np.where(self._half > 0, self._half, np.inf), 1e-12)
        room = (np.array([[-1.0], [1.0]]) - state.places) / by_place
        room = np.clip(room, -_LONGEST_STEP, _LONGEST_STEP)
        homeward = np.clip((at.stated - state.places) / by_place, -_LONGEST_STEP, _LONGEST_STEP)
        gauges = self._slopes(state) * self._gauges.weight[:, None] * scale
        gauges[self._gauges.is_open_below & (state.offsets[:count] <= 0)] = 0.0
        offsets, ratios = state.offsets.copy(), state.values[at.ratios]
        if demands.group_count:
            offsets[count:] = self._group_offsets(ratios)
        expected = offsets
        for _ in range(_GROUP_ROUNDS):
            rows |= np.abs(expected) > aims
            groups = np.zeros((len(chosen := np.flatnonzero(rows[count:])), len(scale)))
            if len(chosen):
                members = demands.members[chosen].toarray() * self._groups.weight[chosen, None]
                groups[:, at.ratios] = members * (demands.grouped(self._nominal) * scale[at.ratios])
            slopes = np.vstack([gauges, groups])
            change = least_change(slopes, offsets[rows], aims[rows], pull * homeward, room)
            expected = offsets.copy()
            expected[:count] += gauges @ change
            if demands.group_count:
                expected[count:] = self._group_offsets(ratios + (scale * change)[at.ratios])
            if not (np.abs(expected[~rows]) > 1).any():
                break
        return by_place * change, expected

    def _scale(self, values: Floats) -> Floats:
        """Return the size of an ordinary change of each parameter."""
        at, scale = self._parameters, self._half.copy()
        for k in self._plant.tolerances.throttled:
            if self._plant.network.links[k].kind in ("tcv", "pcv"):
                scale[k] = min(scale[k], 1.0)
        scale[at.ratios] = np.minimum(scale[at.ratios], _RATIO_STEP)
        ordinary = _MULTIPLIER_STEP * np.maximum(values[at.multipliers], 0.5)
        scale[at.multipliers] = np.minimum(scale[at.multipliers], ordinary)
        return np.asarray(scale)

    def _slopes(self, state: State) -> Floats:
        """Return (gauges, parameters): the derivatives of what the gauges read."""
        at, zone, tangent = self._parameters, self._demands.zone, state.solution.tangent
        sensitivity = tangent.adjoint(self.promises.outputs)
        pumps, speeds, multipliers = at.pumps, state.values[at.speeds], state.values[at.multipliers]
        # A pump's loss is -s^2 head(q / s), so its derivative by s is (2 loss - q slope) / s.
        by_speed = 2 * tangent.by_theta[pumps] - state.solution.flow[pumps] / tangent.p[pumps]
        by_speed = np.where(speeds > 0, by_speed / speeds, 0.0)
        by_share = sensitivity.to_demand[self._demands.nodes] * self._nominal[:, None]
        in_zone = zone == np.arange(len(multipliers))[:, None]
        parts = [
            sensitivity.to_theta,
            sensitivity.to_loss[pumps] * by_speed[:, None],
            sensitivity.to_heads,
            by_share * multipliers[zone, None],
            sensitivity.to_demand[at.straying],
            (in_zone * state.values[at.ratios]) @ by_share,
        ]
        return np.ascontiguousarray(np.vstack(parts).T)
