"""An incident: one cause, its size day by day, and what has been said about it."""

from dataclasses import dataclass, field

import numpy as np

from streamd.core.plain import Floats, Plain
from streamd.estimators.bounds.problem import indices
from streamd.models.network.leaks.causes import Causes, Kind, MeanSignatures
from streamd.models.network.leaks.evidence import Verdict

_REGION, _MOST_PLACES = 0.95, 80
_CAUTION = 3.0
"""The log ratios of a leak's places are divided by this for its region, as they are too sure."""
_WORTH_MOVING, _WIDE_WORTH = 0.05, 0.5
WIDE = 3.0
"""The radius of a neighbourhood, in searches."""
_STEADY, _FLAT, _GAIN = 21, 0.08, 0.25
"""A leak is steady after so many days within a share of its size, until it gains another share."""
_SHADOW_DAYS, _ALIKE = 12, 0.9
_KEPT = 0.6
_NEWS = 0.3
"""The share by which a size must change for the alarm to be published again."""


@dataclass
class Incident:
    key: int
    """Below zero for a leak that was there all through the history."""
    cause: int
    size: float
    sigma: float
    course: list[float]
    """Its mean size on each of the days that are kept. The residuals are those left with it."""
    signature: list[float]
    age: int = 0
    """Days since it was found."""
    settled: int = 0
    """Days since its cause last changed."""
    unrest: float = 0.0
    """The size of its recent changes. The residuals are less certain while that fades."""
    is_open: bool = True
    is_sudden: bool = False
    """Whether it came within hours."""
    is_firm: bool = False
    """Whether, when it was last placed, its alarm waited for nothing but a better place."""
    is_frozen: bool = False
    """Whether it is a gauge whose reading has stopped."""
    background: float = 0.0
    """The part of its size that is no news: what the history had, or a leak beside it explains."""
    plateau: float = 0.0
    """The most that a leak had before it held steady, if it has. More is another leak."""
    most: float = 0.0
    """The most that it has had at the end of a day."""
    number: int = 0
    """Of its alarm, from 1. Zero until one is raised."""
    location: int = -1
    """The cause to search from."""
    suspects: list[int] = field(default_factory=list)
    chances: list[float] = field(default_factory=list)
    told: float = 0.0
    """Its size when its suspects were last listed."""
    coverage: float = 0.0
    """The probability that a search from its location finds it."""

    def take(self, verdict: Verdict, causes: Causes, signatures: MeanSignatures) -> None:
        """Move to the verdict's cause. What was published changes only if that matters."""
        kind = causes.kind(verdict.cause)
        if kind != causes.kind(self.cause) or (kind == "bias" and verdict.cause != self.cause):
            self.number, self.location, self.age, self.background = 0, -1, 0, 0.0
            self.most = self.plateau = 0.0
        self.settled *= verdict.cause == self.cause
        self.cause, self.signature = verdict.cause, signatures.F[verdict.cause].tolist()
        assert verdict.chances is not None
        order = np.argsort(-verdict.chances, kind="stable")[:_MOST_PLACES]
        location, self.coverage = verdict.cause, float(verdict.chances[order[0]])
        if kind == "leak":
            junctions = dict.fromkeys(np.searchsorted(causes.sites, causes.ends[:, order].T.flat))
            centres = indices([*junctions, *([self.location] if self.location >= 0 else [])])
            covered = causes.near(centres) @ verdict.chances
            # Where no search is likely to find it, the best place is that from which it is nearest.
            worth = covered + _WIDE_WORTH * causes.near(centres, WIDE) @ verdict.chances
            best = int(worth.argmax())
            if self.number and worth[best] < worth[-1] + _WORTH_MOVING:
                best = -1
            location, self.coverage = int(centres[best]), float(covered[best])
        if (
            self.number
            and location == self.location
            and abs(self.size - self.told) < _NEWS * abs(self.told)
        ):
            return
        flatter = verdict.chances ** (1 / _CAUTION if kind == "leak" else 1.0)
        count = int(np.searchsorted(np.cumsum(flatter[order]), _REGION * flatter.sum())) + 1
        region = order[:count]
        self.location, self.told = location, self.size
        self.suspects = (causes.of_kind[kind].start + region).tolist()
        self.chances = verdict.chances[region].tolist()

    def matters(self, causes: Causes) -> bool:
        """Whether it is large enough for an alarm, beyond what the history already had."""
        kind, added = causes.kind(self.cause), self.size - self.background
        least = max(causes.least[self.cause], abs(self.background) / 2)
        if kind == "link":
            return bool((np.abs(added * self.effect(1.0)) > causes.least_change).any())
        return bool((added if kind == "leak" else min(abs(added), abs(self.size))) >= least)

    def note_plateau(self, least: float) -> None:
        """A large leak that is young and flat began at once, so a few days are enough for it."""
        days = min(self.age - 1, _STEADY) if self.is_sudden or self.size > 3 * least else _STEADY
        if days < (2 if self.is_sudden else _STEADY / 3) or not self.age > days <= len(self.course):
            return
        if not self.plateau and np.ptp(self.course[-days:]) < max(_FLAT * self.size, least / 4):
            self.plateau = max(self.size, *self.course)

    def outgrows(self, least: float, amount: float = 0.0) -> bool:
        """Whether a steady leak, with this much more, has gained what its errors cannot give."""
        gain = self.size + amount - self.plateau
        return self.plateau > 0 and gain > max(2 * least, _GAIN * self.plateau)

    def jumps(self, least: float, amount: float) -> bool:
        """Whether so much more within hours is another burst, rather than growth or an error."""
        return bool(self.number and any(self.course) and amount > max(2 * least, _GAIN * self.size))

    def is_like(self, other: "Incident") -> bool:
        """Whether the two have come and grown together."""
        courses = np.array([self.course, other.course])
        return bool(np.ptp(courses, axis=1).all() and abs(np.corrcoef(courses)[0, 1]) > _ALIKE)

    def dips(self, causes: Causes) -> Floats:
        """Return how far a leak moves each row that is a head, and zero for the others."""
        return np.asarray(np.abs(self.effect(self.size)) * causes.observer.instruments.is_head)

    def dwarfs(self, bias: "Incident", causes: Causes) -> bool:
        """Whether a leak lowers some head by more than the bias of a pressure gauge."""
        return causes.is_of_head(bias.cause) and bool(abs(bias.size) < self.dips(causes).max())

    def error(self, signatures: MeanSignatures, size: float) -> Floats:
        """Return a root of the covariance of its signature, for which any suspect's may stand."""
        others = (signatures.F[self.suspects] - signatures.F[self.cause]).T * np.sqrt(self.chances)
        return np.hstack([signatures.error(self.cause, size, is_solved=True), others])

    def effect(self, size: float) -> Floats:
        return size * np.array(self.signature)

    def save(self) -> Plain:
        return {
            key: list(value) if isinstance(value, list) else value
            for key, value in vars(self).items()
        }


class Incidents:
    def __init__(self) -> None:
        self.all: list[Incident] = []
        self.found = self.raised = 0

    @property
    def open(self) -> list[Incident]:
        return [each for each in self.all if each.is_open]

    def leaks(self, causes: Causes) -> dict[int, float]:
        """Return the outflow at each node of the leaks that are open."""
        return causes.changed(
            {}, ((each.cause, each.size) for each in self.of_kind("leak", causes))
        )

    def of_kind(self, kind: Kind, causes: Causes) -> list[Incident]:
        return [each for each in self.open if causes.kind(each.cause) == kind]

    def biases(self, causes: Causes) -> Floats:
        """Return the bias of each row."""
        biases = np.zeros(len(causes.least_change))
        for incident in self.of_kind("bias", causes):
            biases[causes.element[incident.cause]] += incident.size
        return biases

    def links(self, causes: Causes) -> Floats:
        """Return the effect on each row of the links that have changed."""
        effects = (each.effect(each.size) for each in self.of_kind("link", causes))
        return sum(effects, np.zeros(len(causes.least_change)))

    def beside(self, bias: Incident, causes: Causes) -> list[Incident]:
        """Return the leaks that are so near a gauge that their own errors may be its bias."""
        row, found = causes.element[bias.cause], []
        for leak in self.of_kind("leak", causes):
            dips = leak.dips(causes)
            if dips[row] > dips.max() / 3 and abs(bias.size) < 3 * dips.max():
                found.append(leak)
        return found

    def add(
        self, verdict: Verdict, course: Floats, causes: Causes, signatures: MeanSignatures
    ) -> Incident:
        self.found += 1
        incident = Incident(
            self.found, verdict.cause, verdict.size, verdict.sigma, course.tolist(), []
        )
        incident.take(verdict, causes, signatures)
        self.all.append(incident)
        return incident

    def lent_to(self, leak: Incident, causes: Causes) -> float:
        """Return what the steady leaks around one have lost, which the fit may have given to it."""
        around = causes.near(indices(leak.cause), WIDE)[0]
        others = (each for each in self.of_kind("leak", causes) if around[each.cause] > 0)
        return sum(max(each.plateau - each.size, 0.0) for each in others if each.plateau)

    def shadows(self, incident: Incident, causes: Causes) -> list[Incident]:
        """Return the incidents with no alarm that may only make up for an error of this one."""
        kind = causes.kind(incident.cause)
        later = [each for each in self.open if not each.number and each.key > max(incident.key, 0)]
        leaks = [each for each in later if causes.kind(each.cause) == "leak"]
        if kind == "leak":
            around = causes.near(indices(incident.cause), 2.0)[0]
            return [each for each in leaks if around[each.cause] and each.is_like(incident)] + [
                each
                for each in later
                if causes.kind(each.cause) == "bias" and incident.age - each.age < _SHADOW_DAYS
                if incident.dwarfs(each, causes) or incident in self.beside(each, causes)
            ]
        if kind == "bias" and not causes.is_of_head(incident.cause):
            # A leak right beside a flow meter leaves little else than the meter's bias.
            return [
                each
                for each in leaks
                if abs(each.size) < incident.size / 3 and each.is_like(incident)
            ]
        return []

    def split(self, old: Incident) -> None:
        """Make an incident of what a steady leak has gained, so that it is placed by itself."""
        course = np.array(old.course)
        gain = np.maximum(course - old.plateau, 0.0)
        gain[: int(np.flatnonzero(np.append(0.0, gain) == 0)[-1])] = 0.0
        self.found += 1
        new = Incident(
            self.found, old.cause, old.size - old.plateau, old.sigma, gain.tolist(), old.signature
        )
        new.location, new.suspects, new.chances = old.cause, [old.cause], [1.0]
        old.course, old.size = (course - gain).tolist(), old.plateau
        self.all.append(new)

    def hand_over(self, old: Incident, causes: Causes) -> None:
        """If the fit has given most of a leak's flow to one close by, give that its alarm too."""
        close = causes.near(indices(old.cause))[0]
        heirs = (each for each in self.of_kind("leak", causes) if close[each.cause] > 0)
        heir = max((each for each in heirs if not each.number), key=lambda e: e.size, default=old)
        if heir.size > old.size and old.size < _KEPT * (old.plateau or old.most):
            heir.number, old.number = old.number, 0
            old.most, old.background, old.plateau = old.size, old.size, 0.0

    def announce(self, incident: Incident) -> None:
        if not incident.number:
            self.raised += 1
            incident.number = self.raised

    def save(self) -> Plain:
        return {
            "found": self.found,
            "raised": self.raised,
            "all": [each.save() for each in self.all],
        }

    def restore(self, state: Plain) -> None:
        self.found, self.raised = state["found"], state["raised"]
        self.all = [Incident(**Incident(**each).save()) for each in state["all"]]
