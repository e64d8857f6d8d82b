"""The tracker, which alone writes incidents. It raises one score, that of `window`, by four moves.

    follow   Each incident's course is fitted again. It may change where it has changed before, so a
             growing leak is followed and a steady one is held (reweighted least squares).
    add      A step or a ramp of a new cause is added, if its log odds pay the penalty.
    resize   A step or a ramp of a known cause is added likewise. That is how a repair is seen.
    place    An incident is taken out, and put back at its likeliest cause, or dropped if none pays.

A split is an add beside a growing incident, and a merge is a drop beside one. The penalty is the
logarithm of the number of tests between false alarms (Pollak 1985, Annals of Statistics 13).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamd.core.plain import Floats, Mask
from streamd.models.network.filter.observer import Faults
from streamd.models.network.leaks.causes import Causes
from streamd.models.network.leaks.evidence import RARER, Change, Verdict, weigh
from streamd.models.network.leaks.incidents import TRANSITIONS, Event, Incident, Outcome
from streamd.models.network.leaks.residuals import Residuals
from streamd.models.network.leaks.signatures import Amounts, MeanSignatures
from streamd.models.network.leaks.spread import SHAPE_DAYS
from streamd.models.network.leaks.window import Fit, Term, Window

_RISK = 0.02
"""An alarm may be wrong with this probability for each least size that the incident has. One that
is less sure waits, for at most as long as it took to show."""
_GONE = 0.3
"""A fault has ended below this share of its peak. A change must show by this share throughout."""
_ROUGHLY = 0.1
"""A signature is right to this share for single hours."""
_ALIKE = 0.8
"""Two signatures are alike at this cosine, and two placings at this ratio of their evidence."""
_SUDDEN = 3
"""A change that shows within so many hours is a sudden one."""
_DRIFT = 0.01
"""A steady fault drifts by this share of its size in a day."""


Move = tuple[float, float, Floats, Incident | None]
"""It has its log odds, a change of size, a signature, and the incident, unless that is new."""


@dataclass(frozen=True)
class Scan:
    """What one pass of the tracker looks at."""

    window: Window
    onsets: Sequence[tuple[float, float]]
    """Changes are tested that begin at each first age, and are complete at the second."""
    penalty: Callable[[float], float]
    """It gives that of a change of some age."""
    signatures: Callable[[float, Faults | None], MeanSignatures]
    """It gives those of the residuals up to some age, if need be with other faults."""
    follows: Callable[[Incident], bool]
    is_due: Callable[[Incident], bool]
    """These choose the incidents whose courses are fitted, and those that are placed again."""


class Tracker:
    def __init__(self, causes: Causes, residuals: Residuals, day: int) -> None:
        self.causes, self.residuals, self._day = causes, residuals, day
        self.incidents: list[Incident] = []
        self.raised = 0
        self.outcomes: list[tuple[int, int, Outcome]] = []
        """These alarms ended in the last hour. Each has its cause and its number."""
        self.has_wavered = False
        """One of them had stood for less than a day."""

    def amounts(self, but: Incident | None = None) -> Amounts:
        held = (each for each in self.incidents if each.size and each is not but)
        is_link = self.causes.of_kind["link"].start.__le__
        return [(each.cause, each.theta if is_link(each.cause) else each.size) for each in held]

    def add_hour(self, hour: int, share: float, r: Floats, weight: Floats, z: Floats) -> None:
        self.residuals.add(hour, share, r, weight, z)
        for each in self.incidents:
            each.course = np.append(each.course, each.size)

    def lost(self, incident: Incident, among: Mask | bool = True) -> float:
        """Return an incident's size, beyond what is accepted, summed over some of its hours."""
        ends = self.residuals.end
        lengths = np.diff(np.maximum(np.r_[self.residuals.start[0], ends], incident.began))
        lengths = lengths * among
        return incident.earlier + float(
            np.maximum(incident.course - incident.background, 0) @ lengths
        )

    def thin(self) -> None:
        totals = [self.lost(each) for each in self.incidents]
        self.residuals, W = self.residuals.thinned(self._day)
        for each, total in zip(self.incidents, totals, strict=True):
            each.course = W @ each.course
            each.earlier += total - self.lost(each)
        self.incidents = [each for each in self.incidents if each.course.any()]

    def scan(self, scan: Scan) -> Fit:
        """Make the moves that raise the score, and return the fit that is left."""
        fit, now = self._fit(scan), self.residuals.end[-1]
        unread = np.asarray(~self.residuals.weight.any(axis=1))
        counted = [(each, self.lost(each, unread)) for each in self.incidents if unread.any()]
        due = [each for each in self.incidents if each.size and scan.is_due(each)]
        # A new fault that is not yet in the model would draw an older one to itself.
        if due and scan.window.ages[0] == 1 and fit.surprise() > scan.penalty(1):
            due = [each for each in due if now - each.began <= _SUDDEN]
        for incident in due:
            if incident.size:
                self._place(scan, incident)
        fit = self._fit(scan) if due else fit
        if self._change(scan, fit):
            fit = self._fit(scan)
        if scan.window.ages[0] == 1:
            self._learn_unrest(scan, fit)
        for each in [each for each in self.incidents if each.size and scan.follows(each)]:
            self._follow(scan, fit, each)
        # Hours with no readings cannot revise what was lost in them.
        for each, lost in counted:
            each.earlier += lost - self.lost(each, unread)
        return fit

    def _learn_unrest(self, scan: Scan, fit: Fit) -> None:
        """The newest hour's score along each signature should have a variance of one."""
        newest = np.eye(len(scan.window.middles))[:, -1:]
        for each in (each for each in self.incidents if each.size):
            score, information = fit.along(newest, self._own(scan, each)[1])
            if information.item() * each.size**2 > 1:
                square = min(score.item() ** 2 / information.item(), 6.0)
                each.unrest = min(max(each.unrest * (1 + (square - 1) / 6), 0.1), 4.0)

    def _follow(self, scan: Scan, fit: Fit, incident: Incident) -> None:
        window, (signatures, f) = scan.window, self._own(scan, incident)
        A, course = self._freedom(window, incident), window.mean(incident.course)
        if A.any():
            change = A @ fit.along(A, f)[0] - (course - course[0])
            change = np.interp(
                self.residuals.start + self.residuals.length / 2, window.middles, change
            )
            self._revise(incident, incident.course + change * (incident.course != 0), f, signatures)

    def _own(self, scan: Scan, incident: Incident) -> tuple[MeanSignatures, Floats]:
        """Return the signatures of the hours since an incident last changed, and its own."""
        signatures = scan.signatures(self.residuals.end[-1] - incident.changed, None)
        return signatures, self._signature(signatures, incident)

    def _signature(self, signatures: MeanSignatures, incident: Incident) -> Floats:
        """A link's effect varies with the flows, so its size is a share of the effect of theta."""
        if self.causes.kind(incident.cause) != "link":
            return np.asarray(signatures.F[incident.cause], float)
        effect = signatures.effect(incident.cause, incident.theta) if incident.size else None
        return incident.signature if effect is None or not effect.any() else effect / incident.size

    def _growth(self, incident: Incident) -> float:
        """Return an incident's fastest mean change in an hour, over the last 1, 3 or 9 days."""
        ends, hours = self.residuals.end, self._day * np.array([1, 3, 9])
        # A burst's own step is no growth.
        is_burst = incident.found - incident.began <= 2 * _SUDDEN
        since = np.maximum(ends[-1] - hours, incident.began + _SUDDEN if is_burst else -math.inf)
        return float(
            (np.abs(incident.size - np.interp(since, ends, incident.course)) / hours).max()
        )

    def _freedom(self, window: Window, incident: Incident) -> Floats:
        """Return (spans, terms): how an incident's course may go, by one sigma of each term."""
        course, spans = window.mean(incident.course), window.spans
        steps, hours = np.diff(course), np.diff(window.middles)
        # It may go on growing as it has lately.
        is_recent = spans.end[1:] > spans.end[-1] - 2 * self._day
        growth = 2 * self._growth(incident) * hours * is_recent
        drift = _DRIFT * course[1:] * np.sqrt(hours / self._day)
        # The first hour of a jump may have had only a part of it.
        partly = np.r_[0, steps[:-1]] * (spans.length[:-1] == 1)
        sigmas = np.sqrt((steps**2 + partly**2) / 2 + (growth**2 + drift**2) * (course[:-1] != 0))
        # What it has gained may also be scaled as a whole.
        gains = steps * (steps * course[np.abs(course).argmax()] > 0)
        return np.asarray(
            np.tri(len(course), len(steps), -1) @ np.column_stack([gains, np.diag(sigmas)])
        )

    def _fit(self, scan: Scan, but: Incident | None = None, more: Floats | float = 0.0) -> Fit:
        """Allow for what is unknown of each incident: its course, and the error of its signature.

        A part of that error varies from hour to hour, as the flows do.
        """
        terms: list[Term] = []
        fading = self.residuals.length * np.exp(
            (self.residuals.end - self.residuals.end[-1]) / (SHAPE_DAYS * self._day)
        )
        fading /= SHAPE_DAYS * self._day
        for each in (each for each in self.incidents if each is not but):
            if (course := scan.window.mean(each.course)).any() or abs(
                fading @ each.course
            ) > self.causes.least[each.cause]:
                (signatures, f), A = self._own(scan, each), self._freedom(scan.window, each)
                V = self._error(signatures, each, float(np.abs(each.course).max()))
                change = course - course[0]
                # The daily shape has learnt a part of that error, and forgets it slowly.
                felt = np.hypot(course - fading @ each.course, course / 2)
                K = (
                    np.outer(change, change)
                    + each.unrest * np.outer(felt, felt) * scan.window.passing
                )
                terms += [(A @ A.T, np.outer(f, f)), (K, V @ V.T)]
                if each.size and scan.follows(each):
                    more = more + np.outer(change, f)
        # A bias or a changed link that comes and goes is neither. It is taken for noise, which the
        # spread then learns. A shut pipe does that, where pumps turn the flows.
        fitful = [each for each in self._brief() if self.causes.kind(each.cause) != "leak"]
        if len(fitful) > 1:
            roots = np.array([np.abs(each.course).max() * each.signature for each in fitful])
            terms.append((scan.window.passing, roots.T @ roots))
        return scan.window.fit(terms, more)

    def _error(self, signatures: MeanSignatures, incident: Incident, size: float) -> Floats:
        """Return a root of the covariance of its signature, for which any suspect's may stand."""
        if self.causes.kind(incident.cause) == "link":
            # After a day its theta has been fitted, and the hydraulics give its effect as a leak's.
            is_fitted = self.residuals.end[-1] - incident.changed > self._day
            return np.diag(
                signatures.own_errors(incident.signature, "leak" if is_fitted else "link")
            )
        others = (signatures.F[incident.suspects] - signatures.F[incident.cause]).T
        return np.hstack(
            [signatures.error(incident.cause, size), others * np.sqrt(incident.chances)]
        )

    def _revise(
        self, incident: Incident, course: Floats, f: Floats, signatures: MeanSignatures
    ) -> None:
        """Give an incident another course, and keep the residuals those that it leaves."""
        if abs(course[-1]) < _GONE * np.abs(course).max() or course[-1] * incident.size < 0:
            standing = np.flatnonzero(
                course * np.sign(incident.size) > _GONE * np.abs(course).max()
            )
            course = np.where(np.arange(len(course)) > standing.max(initial=-1), 0.0, course)
            self.apply(incident, "end")
        self.residuals.r = self.residuals.r - np.outer(course - incident.course, f)
        has_moved = abs(course[-1] - incident.size) > _DRIFT * abs(course[-1])
        incident.course = course
        if self.causes.kind(incident.cause) == "link" and incident.size and has_moved:
            incident.theta = signatures.theta_for(incident.cause, incident.size * f)

    def _change(self, scan: Scan, fit: Fit) -> bool:
        """Add the best step or ramp, of a new cause or a known one, if it pays the penalty."""
        window, held = scan.window, [each for each in self.incidents if each.size]
        # A sample of the causes, at the usual operating points, tells what is worth a closer look.
        sample, tests = scan.signatures(math.inf, None).sample, []
        known = np.array([self._own(scan, each)[1] for each in held], np.float32)
        for oldest, newest in scan.onsets:
            course = window.mean(rise := window.rise(oldest, newest))
            if course[0] < 0.5 and course[:-1].any():
                change = fit.change(course)
                odds = change.most_odds(known) - RARER / 2 if held else 0.0
                tests.append((max(odds, change.most_odds(sample)), oldest, rise, change))
        for odds, age, rise, change in sorted(tests, key=lambda each: -each[0])[:2]:
            if odds > scan.penalty(age) and self._try(scan, fit, age, rise, change, held):
                return True
        return False

    def _try(
        self, scan: Scan, fit: Fit, age: float, rise: Floats, change: Change, held: list[Incident]
    ) -> bool:
        signatures = scan.signatures(age, None)
        verdict = weigh(change, signatures, self.amounts())
        moves = [self._resized(change, signatures, each) for each in held]
        # Many faults are brief, so the chance that one changes in an hour falls with its age.
        ages = self.residuals.end[-1] + _SUDDEN - np.array([each.began for each in held])
        known = [moves[int(np.argmax([each[0] for each in moves] - np.log(ages)))]] if held else []
        new = verdict.evidence, verdict.size, verdict.signature, None
        best = max([new, *known], key=lambda each: each[0])
        repair = self._repaired(change, verdict, signatures, None) if best is new else None
        evidence, size, f, incident = repair or best
        if incident is None and self.causes.kind(verdict.cause) == "bias":
            incident = next((each for each in held if each.cause == verdict.cause), None)
        # Both the newest span and those before it must show the change, or it is a spike.
        course = scan.window.mean(rise)
        newest = course * (np.arange(len(course)) == len(course) - 1)
        score, information = fit.along(np.column_stack([newest, course - newest]), f)
        shown = np.linalg.solve(information + 1e-12 * np.eye(2), score) * np.sign(size)
        if evidence < scan.penalty(age) or shown.min() < _GONE * shown.max():
            return False
        if incident is None:
            now = float(self.residuals.end[-1])
            incident = Incident(verdict.cause, 0 * rise, f, float(now - age), now)
            incident.place(verdict, self.causes)
            # What took long to show can wait until it has been placed once more.
            if age > _SUDDEN:
                incident.confidence = 0.0
            self.incidents.append(incident)
        incident.changed = float(self.residuals.end[-1] - age)
        self._revise(incident, incident.course + size * rise, f, signatures)
        # These hours were solved without the change, and its signature corrects them only roughly.
        errors = (
            _ROUGHLY
            * size
            * np.outer(
                rise, np.hypot(f, np.sqrt(np.mean(f**2 / scan.window.noise) * scan.window.noise))
            )
        )
        self.residuals.weight = self.residuals.weight / (
            1 + self.residuals.weight * errors**2 / scan.window.noise
        )
        return True

    def _repaired(
        self, change: Change, verdict: Verdict, signatures: MeanSignatures, but: Incident | None
    ) -> Move | None:
        """Return the end of a known fault that would look much like a new cause, if there is one.

        A rough signature can lose to another cause, but a match in size too is hardly chance.
        """
        effect, alike = verdict.size * verdict.signature, []
        for each in (each for each in self.incidents if each.size and each is not but):
            whole = -each.size * (f := self._signature(signatures, each))
            both, own = float(effect @ change.N @ whole), float(whole @ change.N @ whole) + 1e-300
            likeness = both / math.sqrt(own * float(effect @ change.N @ effect) + 1e-300)
            is_less = verdict.size < 0 and self.causes.kind(verdict.cause) == "leak"
            if likeness > _ALIKE and _GONE * (not is_less) * 2 < both / own < 2 - (not is_less) / 2:
                size = -each.size * (1.0 if both / own > 1 - _GONE else both / own)
                # Of neighbours, it is the one whose size is that of the change.
                alike.append(
                    (likeness - abs(1 - both / own) / 4, (verdict.evidence, size, f, each))
                )
        return max(alike, key=lambda pair: pair[0])[1] if alike else None

    def _resized(self, change: Change, signatures: MeanSignatures, incident: Incident) -> Move:
        """Return the log odds that a known cause has changed, by how much, and its signature."""
        cause, is_link = incident.cause, self.causes.kind(incident.cause) == "link"
        f = self._signature(signatures, incident)
        sigma = np.array([max(abs(incident.size), self.causes.least[cause])])
        ratio, size, _ = change.ratios(f[None], sigma)
        if ratio[0] < 0:
            return -math.inf, 0.0, f, incident
        if not is_link and size[0] / incident.size < -_GONE:
            f = signatures.secant(self.amounts(incident), cause, incident.size)
        # Its size was measured with this signature, so an error along that is already in the size.
        V, pull = self._error(signatures, incident, incident.size), change.N @ f
        V = np.column_stack([V - np.outer(f, pull @ V) / max(float(pull @ f), 1e-300), f / 8])
        change = change.tempered(f, size[0] * V)
        rest, gain = change.allowing(size[0] * V)
        ratio, size, _ = rest.ratios(f[None], sigma)
        # A repair has no size to choose, and is the usual way for a fault to change.
        (rest, more), whole = change.allowing(incident.size * V), -incident.size * f
        ending = more + whole @ rest.g - whole @ rest.N @ whole / 2 - RARER / 2
        return (
            *max((ratio[0] + gain + RARER, float(size[0])), (ending, -incident.size)),
            f,
            incident,
        )

    def _place(self, scan: Scan, incident: Incident) -> None:
        window, causes, others = scan.window, self.causes, self.amounts(incident)
        course = window.mean(incident.course)
        gained = incident.size - course[0]
        lately = incident.size - np.interp(
            self.residuals.end[-1] - window.ages[-1] / 3, self.residuals.end, incident.course
        )
        may_split = (
            causes.kind(incident.cause) == "leak"
            and min(course[0], gained, 2 * lately) > causes.least[incident.cause]
        )
        is_in_view = abs(gained) > abs(incident.size) / 2 and (
            abs(lately) > abs(incident.size) / 3 or incident.state == "tentative"
        )
        if not (is_in_view or may_split):
            return  # Most of it came too long ago for this window to place it better.
        kind, (signatures, f) = causes.kind(incident.cause), self._own(scan, incident)
        if kind == "link":
            signatures = scan.signatures(
                self.residuals.end[-1] - incident.began, causes.faults(others)
            )
        else:
            f = signatures.secant(others, incident.cause, incident.size)
        fit = self._fit(scan, incident, np.outer(course - course[0], f))
        change = fit.change((course - course[0]) / gained)
        present = (incident.cause, f) if kind == "leak" else None
        verdict = weigh(change, signatures, others, incident.size / gained, present)
        if may_split and causes.kind(verdict.cause) == "leak" and verdict.evidence > 0:
            is_near = causes.distances(np.array([incident.location]))[0] < 1.4
            if is_near @ verdict.chances < _DRIFT:
                self._split(incident, float(course[0]), verdict, f, signatures)
                return
        if not is_in_view:
            return
        if not course[0] and (repair := self._repaired(change, verdict, signatures, incident)):
            _, size, own, other = repair
            if other and other.began < incident.began and not other.size + size:
                ended = other.course * (incident.course == 0)
                self._drop(incident, f)
                self._revise(other, ended, own, signatures)
                return
        if kind == "link" and verdict.cause == incident.cause and verdict.evidence > 0:
            # The hydraulics give its size better than a slope does.
            incident.place(replace(verdict, signature=incident.signature), causes)
            return
        is_other = causes.kind(verdict.cause) != kind or (
            kind == "bias" and verdict.cause != incident.cause
        )
        is_doubtful = verdict.evidence > 0 and verdict.certainty < 1 - _RISK
        if is_other and is_doubtful and incident.state == "confirmed":
            return  # An alarm is not withdrawn for a cause that is hardly likelier.
        is_weaker = 0 < verdict.evidence < _ALIKE * incident.evidence
        if kind == "leak" and not is_other and is_weaker and incident.state != "tentative":
            return
        if verdict.evidence < 0:
            # Too little to find it afresh is no reason to withdraw an alarm that still fits.
            fits = gained * (f @ change.g) - gained**2 * (f @ change.N @ f) / 2 > 1
            if not fits or incident.state != "confirmed":
                self._drop(incident, f)
            return
        self.residuals.r = self.residuals.r + np.outer(incident.course, f)
        if is_other:
            self.apply(incident, "withdraw")
        scaled, former = incident.course * verdict.size / gained, incident.cause
        incident.course = 0 * scaled
        incident.place(verdict, causes)
        if causes.kind(verdict.cause) == "link" or kind == "link":
            f = verdict.signature
        elif verdict.cause != former:
            f = signatures.secant(others, verdict.cause, float(scaled[-1]))
        self._revise(incident, scaled, f, signatures)

    def _drop(self, incident: Incident, f: Floats) -> None:
        self.residuals.r = self.residuals.r + np.outer(incident.course, f)
        self.apply(incident, "withdraw")
        self.incidents.remove(incident)

    def _split(
        self, old: Incident, kept: float, verdict: Verdict, f: Floats, signatures: MeanSignatures
    ) -> None:
        """Make an incident of what a leak has gained, which is in another place."""
        gain, now = np.maximum(old.course - kept, 0.0), float(self.residuals.end[-1])
        gain[: np.flatnonzero(gain < _DRIFT * gain[-1]).max(initial=0)] = 0.0
        self._revise(old, old.course - gain, f, signatures)
        new = Incident(
            verdict.cause,
            0 * gain,
            verdict.signature,
            float(self.residuals.start[gain.nonzero()[0][0]]),
            now,
        )
        new.place(verdict, self.causes)
        new.confidence = 0.0
        self.incidents.append(new)
        self._revise(
            new, gain, signatures.secant(self.amounts(), new.cause, float(gain[-1])), signatures
        )

    def _brief(self) -> list[Incident]:
        """Return the incidents of the last week that ended within half a day."""
        now, hours = self.residuals.end[-1], self.residuals.hours
        return [
            each
            for each in self.incidents
            if not each.size and now - each.found < 7 * self._day
            if hours @ (each.course != 0) < self._day / 2
        ]

    def review(self, *, is_doubted: bool) -> None:
        """Confirm the incidents that are ready, and end those that no longer matter.

        An incident must first last for some hours while much is unexplained, and for half a day if
        its cause has come and gone within the last week.
        """
        brief, hours = {each.cause for each in self._brief()}, self.residuals.hours
        for each in self.incidents:
            least = self._day / 2 if each.cause in brief else 2 * _SUDDEN if is_doubted else -1
            importance = each.importance(self.causes)
            lasted = hours[self.residuals.end > each.found].sum()
            has_waited = lasted > max(each.found - each.began, _SUDDEN)
            is_likely = each.state != "tentative" or each.evidence > -math.log(_RISK)
            if (
                importance >= 1
                and is_likely
                and lasted > least
                and (1 - each.confidence <= min(_RISK * importance, 0.4) or has_waited)
            ):
                self.apply(each, "confirm")
            elif importance < _GONE and each.state == "confirmed":
                self.apply(each, "accept", "recovered")

    def apply(self, incident: Incident, event: Event, outcome: Outcome | None = None) -> None:
        state, usual = TRANSITIONS.get((incident.state, event), (incident.state, None))
        if usual:
            self.outcomes.append((incident.cause, incident.number, outcome or usual))
            self.has_wavered |= bool(self.residuals.end[-1] - incident.found < self._day)
        if state == "accepted" and incident.state != state:
            incident.background, incident.earlier = incident.size, 0.0
            incident.began = incident.found = float(self.residuals.end[-1])
        if event == "confirm" and incident.state != state:
            incident.found = float(self.residuals.end[-1])
            if self.causes.kind(incident.cause) == "leak":
                incident.number = self.raised = self.raised + 1
        incident.state = state
