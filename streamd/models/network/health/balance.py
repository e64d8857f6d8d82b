"""Proof that the tanks' balance says nothing new about a step, which saves bounding their inflows.

Those bounds hold the inflow of every steady state between two steps. So a few such states show that
they reach at least from q_low to q_high. With P the box of a storage at the step before, and N its
box as the step alone gives it, the balance cuts nothing off N if

    P_lower + q_low dt / a - error  <=  N_lower
    P_upper + q_high dt / a + error  >=  N_upper

for each group of tanks, whose area is a. A mistake here could only leave a bound wider.
"""

from dataclasses import replace

import numpy as np

from streamd.core.plain import Floats
from streamd.estimators.bounds.problem import indices
from streamd.models.base import Frame
from streamd.models.network.bounds.tanks import Tanks
from streamd.models.network.health.attempt import Attempt, Plan
from streamd.models.network.health.promises import Parameters, Promiser, Promises
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.steady.solver import Guess, Solver
from streamd.models.network.steady.tangent import Outputs

_LINKS = ("status", "flow")
_PLAN = Plan(0.7, 4, 0.8)
_LEAST_MARGIN = 0.01
"""Metres. A search aims to pass the change of level that it needs by this, or the model's error."""


class BalanceCheck:
    def __init__(self, plant: Plant, tanks: Tanks, seconds: float) -> None:
        self._plant, self._solver, self._at = plant, Solver(plant), Parameters(plant)
        self._promiser = Promiser(plant, self._at)
        areas = tanks.groups @ tanks.area
        self._shares = tanks.groups * tanks.area / areas[:, None]
        self._errors, self._rises = self._shares @ tanks.error, seconds / areas
        terms = [
            (group, link, sign)
            for group, members in enumerate(tanks.groups)
            for node in plant.tanks[members]
            for link, sign in zip(*plant.links_of(node), strict=True)
        ]
        groups, links, signs = np.array(terms).T
        self._inflows = Outputs(
            len(areas), indices(), indices(), indices(groups), indices(links), signs
        )

    def reads_every_level(self, frame: Frame) -> bool:
        read = self._promiser.read(frame)
        return all(("head", node) in read for node in self._plant.tanks.tolist())

    @np.errstate(all="ignore")
    def is_slack(self, previous: Frame, frame: Frame, earlier: Floats, present: Floats) -> bool:
        """`earlier` and `present` are (2, tanks), the boxes P and N."""
        changes = (present - earlier) @ self._shares.T
        low, high = (changes + np.outer([1, -1], self._errors)) / self._rises
        margin = 2 * np.maximum(self._errors, _LEAST_MARGIN) / self._rises
        least, most = np.full(len(low), np.inf), np.full(len(low), -np.inf)
        ends_of_step = self._promises(previous, frame)
        guesses: dict[int, Guess] = {}
        for side in (None, 0, 1):  # The file's own values come first, and often suffice.
            for place, promises in enumerate(ends_of_step):
                targets = np.outer([-np.inf, np.inf], np.ones(len(low)))
                if side is not None:
                    is_short = most < high if side else least > low
                    if not is_short.any():
                        break
                    ends = (high, high + margin) if side else (low - margin, low)
                    targets[:, is_short] = np.array(ends)[:, is_short]
                aimed = replace(promises, outputs=self._inflows, readings=targets)
                attempt = Attempt(self._solver, self._at, aimed)
                state = attempt.run(self._at.stated, guesses.get(place), _PLAN)
                if state.is_sound and (np.abs(state.offsets[len(low) :]) <= 1).all():
                    inflows = self._inflows.of(state.solution.head, state.solution.flow)
                    least, most = np.minimum(least, inflows), np.maximum(most, inflows)
                    guesses[place] = state.solution.guess
        return bool((least <= low).all() and (most >= high).all())

    def _promises(self, previous: Frame, frame: Frame) -> list[Promises]:
        """Return those of the step before, and again with the later statuses if they differ."""
        schedule, before = self._plant.schedule, self._promiser.read(previous)
        moment = schedule.stretch(previous.time)
        later = {key: span for key, span in self._promiser.read(frame).items() if key[0] in _LINKS}
        nominal, unshut = schedule.nominal_at(moment), {~k: "between" for k in self._plant.tanks}
        first, last = (
            self._promiser.at(moment, nominal, read, unshut) for read in (before, before | later)
        )
        is_same = all(each.name == last.setups[k].name for k, each in first.setups.items())
        return [first] if is_same else [first, last]
