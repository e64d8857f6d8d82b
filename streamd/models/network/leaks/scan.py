"""One pass of the tracker over a window, and what the incidents add to that window's covariance.

An incident has the course a and the signature f, and neither is known exactly:

    cov += A A' (x) f f'  +  (da da' + unrest * felt felt' * passing) (x) V V'

The columns of A are the ways in which its course may go, and V is a root of the covariance of f.
That error shows in full when the size changes by da, and a part of it varies with the flows.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from streamd.core.plain import Floats
from streamd.models.network.filter.observer import Faults
from streamd.models.network.leaks.causes import Causes
from streamd.models.network.leaks.incidents import Incident, brief_incidents
from streamd.models.network.leaks.residuals import Residuals
from streamd.models.network.leaks.signatures import MeanSignatures
from streamd.models.network.leaks.spread import SHAPE_DAYS
from streamd.models.network.leaks.window import Fit, Term, Window

SUDDEN = 3
"""A change that shows within so many hours is a sudden one."""
DRIFT = 0.01
"""A steady fault drifts by this share of its size in a day."""


@dataclass(frozen=True)
class Scan:
    causes: Causes
    residuals: Residuals
    window: Window
    onsets: Sequence[tuple[float, float]]
    """Changes are tested that begin at each first age, and are complete at the second."""
    penalty: Callable[[float], float]
    """It gives that of a change of some age."""
    signatures: Callable[[float, Faults | None], MeanSignatures]
    """It gives those of the residuals up to some age, if need be with other faults."""
    day: int

    @property
    def is_hourly(self) -> bool:
        return bool(self.window.ages[0] == 1)

    def follows(self, incident: Incident) -> bool:
        """Whether its course is fitted. The hourly pass does while its last change is in view."""
        is_recent = self.window.now - incident.changed <= self.window.ages[-1]
        return bool(incident.size and (is_recent or not self.is_hourly))

    def is_due(self, incident: Incident) -> bool:
        """Whether it is placed again: at first in every pass, and then in every fourth."""
        now, ages = self.window.now, self.window.ages
        passes = (now - incident.found) // ages[0]
        is_new, is_old = now - incident.changed <= ages[-2], now - incident.began > self.day
        is_in_view = is_new if self.is_hourly else is_old
        return bool(incident.size and is_in_view and (passes < 6 or passes % 4 == 0))

    def own(self, incident: Incident) -> tuple[MeanSignatures, Floats]:
        """Return the signatures of the hours since an incident last changed, and its own."""
        signatures = self.signatures(self.window.now - incident.changed, None)
        return signatures, signature_of(signatures, incident)

    def freedom(self, incident: Incident) -> Floats:
        """Return A. A course may change where it has changed before, and go on growing."""
        window, ends, lags = self.window, self.residuals.end, self.day * np.array([1, 3, 9])
        course, spans = window.mean(incident.course), window.spans
        steps, hours = np.diff(course), np.diff(window.middles)
        # A burst's own step is no growth.
        is_burst = incident.found - incident.began <= 2 * SUDDEN
        since = np.maximum(ends[-1] - lags, incident.began + SUDDEN if is_burst else -math.inf)
        rate = (np.abs(incident.size - np.interp(since, ends, incident.course)) / lags).max()
        growth = 2 * rate * hours * (spans.end[1:] > window.now - 2 * self.day)
        drift = DRIFT * course[1:] * np.sqrt(hours / self.day)
        # The first hour of a jump may have had only a part of it.
        partly = np.r_[0, steps[:-1]] * (spans.length[:-1] == 1)
        sigmas = np.sqrt((steps**2 + partly**2) / 2 + (growth**2 + drift**2) * (course[:-1] != 0))
        # What it has gained may also be scaled as a whole.
        gains = steps * (steps * course[np.abs(course).argmax()] > 0)
        ways = np.column_stack([gains, np.diag(sigmas)])
        return np.asarray(np.tri(len(course), len(steps), -1) @ ways)

    def error(self, signatures: MeanSignatures, incident: Incident, size: float) -> Floats:
        """Return V. The signature of any of its suspects may be the true one."""
        if self.causes.kind(incident.cause) == "link":
            # After a day its theta has been fitted, and the hydraulics give its effect as a leak's.
            kind = "leak" if self.window.now - incident.changed > self.day else "link"
            return np.diag(signatures.own_errors(incident.signature, kind))
        others = (signatures.F[incident.suspects] - signatures.F[incident.cause]).T
        others = others * np.sqrt(incident.chances)
        return np.hstack([signatures.error(incident.cause, size), others])

    def fit(self, incidents: Sequence[Incident], more: Floats | float = 0.0) -> Fit:
        """Take the residuals with `more` added, and allow for what is unknown of some incidents."""
        window, memory = self.window, SHAPE_DAYS * self.day
        fading = self.residuals.length * np.exp((self.residuals.end - window.now) / memory) / memory
        terms: list[Term] = []
        for each in incidents:
            # The daily shape has learnt a part of the error, and forgets it slowly.
            course, learnt = window.mean(each.course), fading @ each.course
            if course.any() or abs(learnt) > self.causes.least[each.cause]:
                (signatures, f), A = self.own(each), self.freedom(each)
                V = self.error(signatures, each, float(np.abs(each.course).max()))
                change, felt = course - course[0], np.hypot(course - learnt, course / 2)
                K = np.outer(change, change) + each.unrest * np.outer(felt, felt) * window.passing
                terms += [(A @ A.T, np.outer(f, f)), (K, V @ V.T)]
                more = more + np.outer(change, f) * self.follows(each)
        # A bias or a changed link that comes and goes is neither. It is taken for noise, which the
        # spread then learns. A shut pipe does that, where pumps turn the flows.
        brief = brief_incidents(incidents, self.residuals, self.day)
        if len(fitful := [each for each in brief if self.causes.kind(each.cause) != "leak"]) > 1:
            roots = np.array([np.abs(each.course).max() * each.signature for each in fitful])
            terms.append((window.passing, roots.T @ roots))
        return window.fit(terms, more)


def signature_of(signatures: MeanSignatures, incident: Incident) -> Floats:
    """A link's effect varies with the flows, so its size is a share of the effect of theta."""
    if signatures.causes.kind(incident.cause) != "link":
        return np.asarray(signatures.F[incident.cause], float)
    effect = signatures.effect(incident.cause, incident.theta) if incident.size else None
    return incident.signature if effect is None or not effect.any() else effect / incident.size
