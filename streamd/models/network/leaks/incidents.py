"""An incident: one cause, its size through time, and the state that it is in.

tentative   It is in the model, and has no alarm: it is small, or not yet surely placed.
confirmed   Its alarm stands.
repaired    An operator says that it has gone. It has no alarm while the readings check that.
accepted    It is part of the normal network, as it was there in the history or has lasted.
ended       It is out of the model. It is kept while its past still shapes the residuals.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Literal

import numpy as np

from streamd.alarms.finding import AlarmId
from streamd.core.plain import Floats, Plain, pack, unpack
from streamd.estimators.bounds.problem import indices
from streamd.models.network.leaks.causes import Causes
from streamd.models.network.leaks.evidence import Verdict
from streamd.models.network.leaks.residuals import Residuals

State = Literal["tentative", "confirmed", "repaired", "accepted", "ended"]
Event = Literal["confirm", "accept", "end", "withdraw", "repair", "resume"]
Outcome = Literal["recovered", "accepted", "withdrawn"]
TRANSITIONS: dict[tuple[State, Event], tuple[State, Outcome | None]] = {
    ("tentative", "confirm"): ("confirmed", None),
    ("tentative", "accept"): ("accepted", None),
    ("tentative", "end"): ("ended", None),
    ("confirmed", "accept"): ("accepted", "accepted"),
    ("confirmed", "end"): ("ended", "recovered"),
    ("confirmed", "withdraw"): ("tentative", "withdrawn"),
    ("confirmed", "repair"): ("repaired", None),
    ("repaired", "resume"): ("confirmed", None),
    ("repaired", "accept"): ("accepted", None),
    ("repaired", "end"): ("ended", None),
    ("repaired", "withdraw"): ("tentative", None),
    ("accepted", "confirm"): ("confirmed", None),
    ("accepted", "end"): ("ended", None),
}
"""Each leads to a state, and may end the alarm with an outcome. Any other event changes nothing."""
_MOST_SUSPECTS = 40
"""A longer list is of no use to a crew."""


@dataclass(eq=False)
class Incident:
    cause: int
    course: Floats
    """This is its size in each record of the residuals."""
    signature: Floats
    """This is its effect for each unit of size, as of when it was last placed."""
    began: float
    found: float
    """It was found or confirmed then. All times are in hours."""
    state: State = "tentative"
    sigma: float = 0.0
    theta: float = 0.0
    """The model holds this for a link, whose size only measures its effect."""
    background: float = 0.0
    """This part of its size has been accepted as normal."""
    changed: float = 0.0
    """Its last step or ramp began then."""
    earlier: float = 0.0
    """This is its size summed over the hours before the kept records."""
    number: int = 0
    """A leak's alarm has this number, from 1."""
    location: int = -1
    """This is the cause to search from."""
    suspects: list[int] = field(default_factory=list)
    chances: list[float] = field(default_factory=list)
    confidence: float = 0.0
    """This is the probability that the kind is right, and a search from `location` finds it."""
    evidence: float = 0.0
    """It was last placed with these log odds."""
    repaired: float = 0.0
    """An operator last reported its repair then."""
    unrest: float = 0.5
    """The error of its signature varies from hour to hour by this share of its variance."""

    @classmethod
    def standing(
        cls, cause: int, course: Floats, signature: Floats, now: float, sigma: float, theta: float
    ) -> "Incident":
        """Return a fault that the history had, which is no news as it is."""
        state: State = "accepted" if course[-1] else "ended"
        now, size = float(now), float(course[-1])
        incident = cls(cause, course, signature, now, now, state, sigma, theta, size)
        return replace(incident, location=cause, suspects=[cause], chances=[1.0])

    @property
    def size(self) -> float:
        return float(self.course[-1])

    def place(self, verdict: Verdict, causes: Causes) -> None:
        """Take a verdict's cause. The place to search from moves only if that is worth a visit."""
        kind, chances = causes.kind(verdict.cause), verdict.chances
        order = np.argsort(-chances, kind="stable")[: 2 * _MOST_SUSPECTS]
        region = order[: int(np.searchsorted(np.cumsum(chances[order]), 0.99)) + 1]
        location, covered = verdict.cause, float(chances[order[0]]) if kind == "bias" else 1.0
        if kind == "leak":
            stays = [self.location] if self.state == "confirmed" else []
            junctions = np.searchsorted(causes.sites, causes.ends[:, order].T.ravel()).tolist()
            centres = indices(list(dict.fromkeys([*stays, *junctions])))
            distances = causes.distances(centres)
            # A search surely finds what is near, and may find what is up to three radii off.
            found, nearly = (np.clip((1.4 - distances / r) / 0.8, 0, 1) @ chances for r in (1, 3))
            worth = found + nearly / 2 + 0.01 * chances[centres] + 0.05 * np.isin(centres, stays)
            location, covered = int(centres[best := worth.argmax()]), float(found[best])
            near = np.argsort(distances[best, : len(causes.sites)], kind="stable")[:5]
            region = indices(list(dict.fromkeys([*region, *near[distances[best, near] < 1]])))
        is_news = location != self.location or verdict.cause not in self.suspects
        if is_news or self.state != "confirmed":
            self.suspects = (causes.of_kind[kind].start + region[:_MOST_SUSPECTS]).tolist()
            self.chances = chances[region[:_MOST_SUSPECTS]].tolist()
        self.cause, self.signature, self.sigma = verdict.cause, verdict.signature, verdict.sigma
        self.location, self.confidence = location, covered * verdict.certainty
        self.evidence = verdict.evidence

    def importance(self, causes: Causes) -> float:
        """Return its size beyond what is accepted, in multiples of the least that matters."""
        kind, added = causes.kind(self.cause), self.size - self.background
        if kind == "link":
            most = np.abs(self.signature / causes.least_change).max()
            return float(abs(added) / max(1 / max(most, 1e-12), abs(self.background) / 2))
        least = max(float(causes.least[self.cause]), abs(self.background) / 2)
        size = min(added, self.size) if kind == "leak" else min(abs(added), abs(self.size))
        return size / least

    def save(self) -> Plain:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return values | {"course": pack(self.course), "signature": pack(self.signature)}

    @classmethod
    def restore(cls, saved: Plain) -> "Incident":
        return cls(**saved | {key: unpack(saved[key]) for key in ("course", "signature")})


def brief_incidents(among: Sequence[Incident], residuals: Residuals, day: int) -> list[Incident]:
    """Return those of the last week that ended within half a day."""
    ended = (each for each in among if not each.size and residuals.end[-1] - each.found < 7 * day)
    return [each for each in ended if residuals.hours @ (each.course != 0) < day / 2]


def alarm_of(causes: Causes, model: str, cause: int, number: int) -> AlarmId:
    if (kind := causes.kind(cause)) == "leak":
        return "likely_leak", f"{model}-{number}"
    if kind == "bias":
        return "sensor_fault", causes.observer.instruments.sensor_of(causes.element(cause))
    return "inconsistent", model
