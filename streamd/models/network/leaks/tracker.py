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
from dataclasses import replace

import numpy as np

from streamd.core.plain import Floats, Mask
from streamd.models.network.leaks.causes import Causes
from streamd.models.network.leaks.evidence import RARER, Change, Verdict, weigh
from streamd.models.network.leaks.incidents import (
    TRANSITIONS,
    Event,
    Incident,
    Outcome,
    brief_incidents,
)
from streamd.models.network.leaks.residuals import Residuals
from streamd.models.network.leaks.scan import DRIFT, SUDDEN, Scan, signature_of
from streamd.models.network.leaks.signatures import Amounts, MeanSignatures
from streamd.models.network.leaks.window import Fit

_RISK = 0.02
"""An alarm may be wrong with this probability for each least size that the incident has. One that
is less sure waits, for at most as long as it took to show."""
_GONE = 0.3
"""A fault has ended below this share of its peak. A change must show by this share throughout."""
_ROUGHLY = 0.1
"""A signature is right to this share for single hours."""
_ALIKE = 0.8
"""Two signatures are alike at this cosine, and two placings at this ratio of their evidence."""
Move = tuple[float, float, Floats, Incident | None]
"""It has its log odds, a change of size, a signature, and the incident, unless that is new."""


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
        lengths = np.diff(np.maximum(np.r_[self.residuals.start[0], ends], incident.began)) * among
        beyond = np.maximum(incident.course - incident.background, 0)
        return incident.earlier + float(beyond @ lengths)

    def thin(self) -> None:
        totals = [self.lost(each) for each in self.incidents]
        self.residuals, W = self.residuals.thinned(self._day)
        for each, total in zip(self.incidents, totals, strict=True):
            each.course = W @ each.course
            each.earlier += total - self.lost(each)
        self.incidents = [each for each in self.incidents if each.course.any()]

    def scan(self, scan: Scan) -> Fit:
        """Make the moves that raise the score, and return the fit that is left."""
        fit, now = scan.fit(self.incidents), self.residuals.end[-1]
        unread = np.asarray(~self.residuals.weight.any(axis=1))
        counted = [(each, self.lost(each, unread)) for each in self.incidents if unread.any()]
        due = [each for each in self.incidents if scan.is_due(each)]
        # A new fault that is not yet in the model would draw an older one to itself.
        if due and scan.is_hourly and fit.surprise() > scan.penalty(1):
            due = [each for each in due if now - each.began <= SUDDEN]
        for incident in due:
            if incident.size:
                self._place(scan, incident)
        fit = scan.fit(self.incidents) if due else fit
        if self._change(scan, fit):
            fit = scan.fit(self.incidents)
        if scan.is_hourly:
            self._learn_unrest(scan, fit)
        for each in filter(scan.follows, self.incidents):
            self._follow(scan, fit, each)
        # Hours with no readings cannot revise what was lost in them.
        for each, lost in counted:
            each.earlier += lost - self.lost(each, unread)
        return fit

    def _learn_unrest(self, scan: Scan, fit: Fit) -> None:
        """The newest hour's score along each signature should have a variance of one."""
        newest = np.eye(len(scan.window.middles))[:, -1:]
        for each in (each for each in self.incidents if each.size):
            score, information = (x.item() for x in fit.along(newest, scan.own(each)[1]))
            if information * each.size**2 > 1:
                factor = 1 + (min(score**2 / information, 6.0) - 1) / 6
                each.unrest = min(max(each.unrest * factor, 0.1), 4.0)

    def _follow(self, scan: Scan, fit: Fit, incident: Incident) -> None:
        window, (signatures, f) = scan.window, scan.own(incident)
        A, course = scan.freedom(incident), window.mean(incident.course)
        if A.any():
            change = A @ fit.along(A, f)[0] - (course - course[0])
            middles = self.residuals.start + self.residuals.length / 2
            change = np.interp(middles, window.middles, change) * (incident.course != 0)
            self._revise(incident, incident.course + change, f, signatures)

    def _revise(
        self, incident: Incident, course: Floats, f: Floats, signatures: MeanSignatures
    ) -> None:
        """Give an incident another course, and keep the residuals those that it leaves."""
        least = _GONE * np.abs(course).max()
        if abs(course[-1]) < least or course[-1] * incident.size < 0:
            standing = np.flatnonzero(course * np.sign(incident.size) > least)
            course = np.where(np.arange(len(course)) > standing.max(initial=-1), 0.0, course)
            self.apply(incident, "end")
        self.residuals.r = self.residuals.r - np.outer(course - incident.course, f)
        has_moved = abs(course[-1] - incident.size) > DRIFT * abs(course[-1])
        incident.course = course
        if self.causes.kind(incident.cause) == "link" and incident.size and has_moved:
            incident.theta = signatures.theta_for(incident.cause, incident.size * f)

    def _change(self, scan: Scan, fit: Fit) -> bool:
        """Add the best step or ramp, of a new cause or a known one, if it pays the penalty."""
        window, held = scan.window, [each for each in self.incidents if each.size]
        # A sample of the causes, at the usual operating points, tells what is worth a closer look.
        sample, tests = scan.signatures(math.inf, None).sample, []
        known = np.array([scan.own(each)[1] for each in held])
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
        moves = [self._resized(scan, change, signatures, each) for each in held]
        # Many faults are brief, so the chance that one changes in an hour falls with its age.
        ages = self.residuals.end[-1] + SUDDEN - np.array([each.began for each in held])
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
            if age > SUDDEN:
                incident.confidence = 0.0
            self.incidents.append(incident)
        incident.changed = float(self.residuals.end[-1] - age)
        self._revise(incident, incident.course + size * rise, f, signatures)
        # These hours were solved without the change, and its signature corrects them only roughly.
        weight, squares = self.residuals.weight, f**2 / scan.window.noise
        errors = np.outer((_ROUGHLY * size * rise) ** 2, squares + squares.mean())
        self.residuals.weight = weight / (1 + weight * errors)
        return True

    def _repaired(
        self, change: Change, verdict: Verdict, signatures: MeanSignatures, but: Incident | None
    ) -> Move | None:
        """Return the end of a known fault that would look much like a new cause, if there is one.

        A rough signature can lose to another cause, but a match in size too is hardly chance.
        """
        effect, alike = verdict.size * verdict.signature, []
        # An outflow that lessens may be a part of a leak, and anything else must be all of one.
        is_less = verdict.size < 0 and self.causes.kind(verdict.cause) == "leak"
        least, most = (0.0, 2.0) if is_less else (0.6, 1.5)
        for each in (each for each in self.incidents if each.size and each is not but):
            whole = -each.size * (f := signature_of(signatures, each))
            both, own = float(effect @ change.N @ whole), float(whole @ change.N @ whole) + 1e-300
            likeness = both / math.sqrt(own * float(effect @ change.N @ effect) + 1e-300)
            if likeness > _ALIKE and least < (share := both / own) < most:
                size = -each.size * (1.0 if share > 1 - _GONE else share)
                # Of neighbours, it is the one whose size is that of the change.
                alike.append((likeness - abs(1 - share) / 4, (verdict.evidence, size, f, each)))
        return max(alike, key=lambda pair: pair[0])[1] if alike else None

    def _resized(
        self, scan: Scan, change: Change, signatures: MeanSignatures, incident: Incident
    ) -> Move:
        """Return the log odds that a known cause has changed, by how much, and its signature."""
        cause, is_link = incident.cause, self.causes.kind(incident.cause) == "link"
        f = signature_of(signatures, incident)
        sigma = np.array([max(abs(incident.size), self.causes.least[cause])])
        ratio, size, _ = change.ratios(f[None], sigma)
        if ratio[0] < 0:
            return -math.inf, 0.0, f, incident
        if not is_link and size[0] / incident.size < -_GONE:
            f = signatures.secant(self.amounts(incident), cause, incident.size)
        # Its size was measured with this signature, so an error along that is already in the size.
        V, pull = scan.error(signatures, incident, incident.size), change.N @ f
        V = np.column_stack([V - np.outer(f, pull @ V) / max(float(pull @ f), 1e-300), f / 8])
        change = change.tempered(f, size[0] * V)
        rest, gain = change.allowing(size[0] * V)
        ratio, size, _ = rest.ratios(f[None], sigma)
        # A repair has no size to choose, and is the usual way for a fault to change.
        (rest, more), whole = change.allowing(incident.size * V), -incident.size * f
        ending = more + whole @ rest.g - whole @ rest.N @ whole / 2 - RARER / 2
        odds, by = max((ratio[0] + gain + RARER, float(size[0])), (ending, -incident.size))
        return odds, by, f, incident

    def _place(self, scan: Scan, incident: Incident) -> None:
        window, causes, others = scan.window, self.causes, self.amounts(incident)
        course = window.mean(incident.course)
        gained = incident.size - course[0]
        then, kind = window.now - window.ages[-1] / 3, causes.kind(incident.cause)
        lately = incident.size - np.interp(then, self.residuals.end, incident.course)
        parts = min(course[0], gained, 2 * lately)
        may_split = kind == "leak" and parts > causes.least[incident.cause]
        is_news = abs(lately) > abs(incident.size) / 3 or incident.state == "tentative"
        is_in_view = abs(gained) > abs(incident.size) / 2 and is_news
        if not (is_in_view or may_split):
            return  # Most of it came too long ago for this window to place it better.
        (signatures, f), rest = scan.own(incident), [k for k in self.incidents if k is not incident]
        if kind == "link":
            signatures = scan.signatures(window.now - incident.began, causes.faults(others))
        else:
            f = signatures.secant(others, incident.cause, incident.size)
        fit = scan.fit(rest, np.outer(course - course[0], f))
        change = fit.change((course - course[0]) / gained)
        present = (incident.cause, f) if kind == "leak" else None
        verdict = weigh(change, signatures, others, incident.size / gained, present)
        if may_split and causes.kind(verdict.cause) == "leak" and verdict.evidence > 0:
            is_near = causes.distances(np.array([incident.location]))[0] < 1.4
            if is_near @ verdict.chances < DRIFT:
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
        has_moved = verdict.cause != incident.cause
        is_other = has_moved and (kind == "bias" or causes.kind(verdict.cause) != kind)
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
        scaled = incident.course * verdict.size / gained
        incident.course = 0 * scaled
        incident.place(verdict, causes)
        if causes.kind(verdict.cause) == "link" or kind == "link":
            f = verdict.signature
        elif has_moved:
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
        gain[: np.flatnonzero(gain < DRIFT * gain[-1]).max(initial=0)] = 0.0
        self._revise(old, old.course - gain, f, signatures)
        began = float(self.residuals.start[gain.nonzero()[0][0]])
        new = Incident(verdict.cause, 0 * gain, verdict.signature, began, now)
        new.place(verdict, self.causes)
        new.confidence = 0.0
        self.incidents.append(new)
        f = signatures.secant(self.amounts(), new.cause, float(gain[-1]))
        self._revise(new, gain, f, signatures)

    def review(self, *, is_doubted: bool) -> None:
        """Confirm the incidents that are ready, and end those that no longer matter.

        An incident must first last for some hours while much is unexplained, and for half a day if
        its cause has come and gone within the last week.
        """
        brief = {each.cause for each in brief_incidents(self.incidents, self.residuals, self._day)}
        for each in self.incidents:
            least = self._day / 2 if each.cause in brief else 2 * SUDDEN if is_doubted else -1
            importance = each.importance(self.causes)
            lasted = self.residuals.hours[self.residuals.end > each.found].sum()
            has_waited = lasted > max(each.found - each.began, SUDDEN)
            is_likely = each.state != "tentative" or each.evidence > -math.log(_RISK)
            is_placed = 1 - each.confidence <= min(_RISK * importance, 0.4)
            if importance >= 1 and is_likely and lasted > least and (is_placed or has_waited):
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
