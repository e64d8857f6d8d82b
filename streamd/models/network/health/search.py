"""The search for a steady state that keeps every promise, with the cheapest means first.

1. The last such state may still fit the readings, and the demands that are promised now.
2. Each parameter keeps its place within its range, and the network is solved again.
3. That state is repaired.
4. A thorough search also starts afresh, and tries the other positions of pumps, valves and tanks.

The proof is as exact as the hydraulic solver, whose heads are good to 0.3 mm. No bound rests on it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamd.core.plain import Floats, Plain, pack, unpack
from streamd.estimators.bounds.referral import CERTAIN
from streamd.models.base import Frame
from streamd.models.network.health.attempt import Attempt, Plan, State
from streamd.models.network.health.promises import Parameters, Promiser, Read
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.hydraulics.schedule import Stretch
from streamd.models.network.steady.solver import Guess, Solver

_QUICK, _THOROUGH, _SWITCHED = Plan(0.7, 4, 0.7), Plan(0.95, 12, 0.95), Plan(0.9, 6, 0.8)
_MOST_SWITCHED = 8
_WORST = 100.0
_AHEAD = 0.8
"""A tank that has moved on is put this far toward the end of its reading that it is heading for."""


@dataclass(frozen=True)
class _Proof:
    """What must still be allowed for a state to serve at a later step."""

    shown: list[float]
    """This is what each gauge would read, and NaN where that is not known."""
    drawn: Floats
    """These are the junctions' demands, less their strays."""
    reservoirs: list[float]
    """The file had these heads at the time."""


class HealthSearch:
    def __init__(self, plant: Plant) -> None:
        self._plant, self._solver, self._at = plant, Solver(plant), Parameters(plant)
        self._promiser = Promiser(plant, self._at)
        self._places, self._preferred = self._at.stated, dict[int, str]()
        self._guess: Guess | None = None
        self._proof: _Proof | None = None
        self._saved: Plain = None

    def misfit(self, frame: Frame, *, is_thorough: bool) -> Floats | None:
        """Return None if a state keeps every promise, and else how far the best one misses each."""
        schedule, read = self._plant.schedule, self._promiser.read(frame)
        nominal = schedule.nominal_at(moment := schedule.stretch(frame.time))
        with np.errstate(all="ignore"):
            if self._proof and self._still_holds(self._proof, read, nominal):
                return None
            tried = []
            for attempt, state in self._attempts(moment, nominal, read, is_thorough):
                tried.append((sum(attempt.promises.broken), state.misses(), attempt, state))
                if state.fits:
                    break
        broken, _, attempt, state = min(tried, key=lambda each: each[:2])
        self._places, self._preferred, self._saved = state.places, attempt.promises.unusual, None
        self._guess = state.solution.guess if state.is_sound else None
        self._proof = None
        if state.fits and not broken:
            self._proof = self._proof_of(state, read, nominal)
            return None
        beyond = np.clip(np.abs(state.offsets) - 1, 0.0, _WORST)
        gauges, groups = np.split(beyond, [self._promiser.outputs.count])
        others = groups.max(initial=0.0), float(not state.is_sound)
        return np.concatenate([gauges, others, CERTAIN * np.array(attempt.promises.broken)])

    def _still_holds(self, proof: _Proof, read: Read, nominal: Floats) -> bool:
        for key, value in zip(self._promiser.keys, proof.shown, strict=True):
            if (span := read.get(key)) and not span[0] <= value <= span[1]:
                return False
        demands = self._at.demands
        return nominal[self._plant.reservoirs].tolist() == proof.reservoirs and demands.allow(
            proof.drawn, nominal[demands.nodes]
        )

    def _proof_of(self, state: State, read: Read, nominal: Floats) -> _Proof | None:
        if not self._promiser.is_timeless:
            return None
        at, solution = self._at, state.solution
        values = {"head": solution.head, "flow": solution.flow, "demand": state.demand}
        shown = [
            values[kind].item(index) if kind in values else read.get((kind, index), [np.nan])[0]
            for kind, index in self._promiser.keys
        ]
        drawn = state.demand.copy()
        drawn[at.straying] -= state.values[at.strays]
        return _Proof(shown, drawn[at.demands.nodes], nominal[self._plant.reservoirs].tolist())

    def _attempts(
        self, moment: Stretch, nominal: Floats, read: Read, is_thorough: bool
    ) -> Iterator[tuple[Attempt, State]]:
        def attempt(preferred: dict[int, str]) -> Attempt:
            promises = self._promiser.at(moment, nominal, read, preferred)
            return Attempt(self._solver, self._at, promises)

        first, plan = attempt(self._preferred), _THOROUGH if is_thorough else _QUICK
        yield first, first.run(self._ahead(read), self._guess, plan)
        if not is_thorough:
            return
        afresh = attempt({})
        yield afresh, afresh.run(self._at.stated, None, _THOROUGH)
        for key, name in first.promises.others[:_MOST_SWITCHED]:
            switched = attempt(self._preferred | {key: name})
            yield switched, switched.run(self._at.stated, self._guess, _SWITCHED)

    def _ahead(self, read: Read) -> Floats:
        """Return the last places, but with each tank that has left its reading put ahead of it."""
        if self._proof is None:
            return self._places
        places = self._places.copy()
        shown = dict(zip(self._promiser.keys, self._proof.shown, strict=True))
        for place, node in enumerate(self._plant.tanks.tolist(), self._at.heads.start):
            if (span := read.get(key := ("head", node))) and not span[0] <= shown[key] <= span[1]:
                places[place] = _AHEAD if shown[key] < span[0] else -_AHEAD
        return places

    def save(self) -> Plain:
        if self._saved is None:
            guess, proof = self._guess, self._proof
            self._saved = {
                "places": pack(self._places),
                "preferred": list(self._preferred.items()),
                "guess": guess and {"flows": pack(guess.flows), "modes": guess.modes},
                "proof": proof and {name: pack(each) for name, each in vars(proof).items()},
            }
        return self._saved

    def restore(self, state: Plain) -> None:
        self._places, self._preferred = unpack(state["places"]), dict(state["preferred"])
        guess, proof, self._saved = state["guess"], state["proof"], None
        self._guess = guess and Guess(unpack(guess["flows"]), tuple(guess["modes"]))
        self._proof = proof and _Proof(
            unpack(proof["shown"]).tolist(),
            unpack(proof["drawn"]),
            unpack(proof["reservoirs"]).tolist(),
        )
