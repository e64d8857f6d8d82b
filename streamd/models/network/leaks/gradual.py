"""Once a day, all incidents are fitted again together, to the daily residuals of the last weeks.

An incident's course is a sum of ramps over spans of days that lengthen with age. The prior sigma of
each is in proportion to how the course changed there at the last fit, so a growing leak is followed
and a steady one is held (iteratively reweighted least squares). A leak shrinks only if it clearly
did, or two that are close together could drift apart without limit. Each signature has an error of
its own. Steps and ramps of several lengths are tested for a new cause, or for a change in an old
one. Then each incident is placed afresh, with its own terms left out. What a leak gains after weeks
at one size becomes an incident of its own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from streamd.core.persistent import Persistent
from streamd.core.plain import Floats
from streamd.models.network.leaks.causes import Causes, MeanSignatures
from streamd.models.network.leaks.evidence import Change, Leaks, Verdict, best_ratio, weigh
from streamd.models.network.leaks.incidents import Incident, Incidents
from streamd.models.network.leaks.raising import raise_if_firm, raise_if_ripe
from streamd.models.network.leaks.regression import Regression, whitener
from streamd.models.network.leaks.rivals import likeliest

WINDOW = 70
_SPANS = (0, 1, 2, 3, 5, 8, 12, 18, 26, 36, 50, WINDOW)
_STEPS, _RAMPS = (1, 2, 4, 9), (4, 10, 24, 56)
_LEAST_DAYS = 3
_DRIFT = 0.03
"""The variance by which the residuals wander in a day, as a share of a day's noise."""
_GROUP_DRIFT = 0.005
"""The share by which a group's demand wanders from the town's in a day."""
_BY_COVARIATE = 8.0
"""Days' worth of noise that one unit of a covariate may move the residuals by."""
_ERROR_RANK = 12
_NONLINEAR, _OVERLAP = 0.5, 4
"""The share of a signature's error that may not follow its course, and for how many days."""
_LOCAL_ERROR, _PLACED = 0.02, 7
"""The share of a local dip that is noise, from so many days after its leak was found."""
_WILD = 12
"""Typical sizes. A change as large is no gradual one, but a signature that is all but zero."""
_MOST_GAPS = 120
_MEMORY = 30
_SUSPECTED, _CHANGED, _DROPPED = 8.0, 3.0, 2.0
"""Log odds: to follow a new cause, to change an old one, and to drop one."""
_REPAIRED, _SIGMAS = 0.25, 2.5
_WORTH_MOVING = 4.0
"""How much likelier another junction must be for the model's leak to move there."""


class Days(Persistent):
    KEYS = "r z weights noise"

    def __init__(self, covariates: int, noise: Floats) -> None:
        self.r, self.z = np.zeros((0, len(noise))), np.zeros((0, covariates))
        self.weights = np.zeros(0)
        """The share of each day's hours that are in its mean."""
        self.noise = noise
        """The running covariance of what the fit leaves of the newest day."""

    def add(self, r: Floats, z: Floats, weight: float) -> None:
        self.r, self.z = np.vstack([self.r, r])[-WINDOW:], np.vstack([self.z, z])[-WINDOW:]
        self.weights = np.append(self.weights, weight)[-WINDOW:]

    def drop(self, count: int) -> None:
        """Forget the newest days."""
        kept = max(len(self.r) - count, 0)
        self.r, self.z, self.weights = self.r[:kept], self.z[:kept], self.weights[:kept]


@dataclass(frozen=True)
class _Fit:
    regression: Regression
    owners: Floats
    """The key of the incident that each term belongs to, or 0."""
    newest: Floats
    """What each term adds to its incident's size on the newest day."""
    left: Floats
    """The newest day's residual."""


def _has_fallen(regression: Regression, held: Floats, terms: Floats) -> bool:
    """Whether a course that is left free has lost much of its size, beyond doubt."""
    course = held + regression.x @ terms
    fall, sigma = (
        course.max() - course[-1],
        regression.sigma(terms[:, course.argmax()] - terms[:, -1]),
    )
    return bool(fall > max(_SIGMAS * sigma, _REPAIRED * course.max()))


class DailyFit:
    """`days.r` is what is left with the incidents' courses, before and after `run`."""

    def __init__(
        self,
        causes: Causes,
        incidents: Incidents,
        days: Days,
        signatures: MeanSignatures,
        hours: int,
    ) -> None:
        self._causes, self._incidents, self._days, self._signatures = (
            causes,
            incidents,
            days,
            signatures,
        )
        count = len(days.r)
        self._ages = np.arange(count)[::-1]
        self._total = days.r + self._explained()
        gaps = np.isnan(days.r).sum(axis=0)
        order = np.argsort(gaps, kind="stable")
        kept = np.sort(order[np.cumsum(gaps[order]) <= _MOST_GAPS])
        self._rows = kept[signatures.used[kept] & (gaps[kept] < count - 1)]
        C0 = signatures.C0.copy()
        tanks = np.arange(causes.observer.instruments.gauged, len(C0))
        # The errors of a tank's levels cancel from one hour's inflow to the next.
        C0[tanks, tanks] -= 0.7 * causes.noise.noise.rows[tanks]
        self._C = 0.6 * (C0 / hours + days.noise) + np.diag(self._local_errors() ** 2)
        self._in_space = np.zeros((len(self._rows), len(C0)))
        self._in_space[:, self._rows] = whitener(self._C[np.ix_(self._rows, self._rows)])
        time, z = np.arange(count), days.z - days.z.mean(axis=0)
        K = np.diag(1 / days.weights) + _DRIFT * np.minimum.outer(time, time) + 1e6
        self._in_time = whitener(K + _BY_COVARIATE * z @ z.T)
        self._errors: dict[int, Floats] = {}
        self._placed: list[tuple[Incident, Verdict]] = []

    def run(self) -> None:
        if len(self._ages) < _LEAST_DAYS or len(self._rows) < 2:
            return
        fit = self._fit()
        for _ in range(2):
            if not self._search(fit.regression):
                break
            fit = self._fit()
        for incident in list(self._incidents.all):
            incident.age += 1
            incident.settled += 1
            if not incident.is_frozen:
                self._review(incident, fit)
        if self._placed:
            # Each was placed with the others free to move, so they must now follow.
            fit = self._fit()
        self._raise()
        self._days.r = self._total - self._explained()
        most = 4 * np.sqrt(self._C.diagonal())
        left = np.clip(fit.left, -most, most) * math.sqrt(self._days.weights[-1])
        kept = np.where(left == left, math.sqrt(1 - 1 / _MEMORY), 1.0)
        left = np.nan_to_num(left)
        self._days.noise = self._days.noise * np.outer(kept, kept) + np.outer(left, left) / _MEMORY

    def _raise(self) -> None:
        causes, incidents = self._causes, self._incidents
        for leak in incidents.of_kind("leak", causes):
            leak.most = max(leak.most, leak.size)
            if leak.number:
                incidents.hand_over(leak, causes)
        for incident, verdict in self._placed:
            raise_if_ripe(incident, verdict, causes, incidents)

    def _local_errors(self) -> Floats:
        """A gauge right beside a leak feels it far more than any other, and not in proportion."""
        is_head = self._causes.observer.instruments.is_head
        errors = np.zeros(len(is_head))
        for leak in self._incidents.of_kind("leak", self._causes):
            dips = np.abs(leak.size * self._signatures.F[leak.cause]) * is_head
            if leak.age >= _PLACED and is_head.sum() > 1:
                errors[dips.argmax()] += _LOCAL_ERROR * np.ptp(np.sort(dips)[-2:])
        return errors

    def _explained(self) -> Floats:
        effects = (
            np.outer(each.course, self._signatures.F[each.cause]) for each in self._incidents.all
        )
        return sum(effects, np.zeros_like(self._days.r))

    def _ramp(self, newest: float, oldest: float) -> Floats:
        return np.clip((oldest - self._ages) / (oldest - newest), 0.0, 1.0)

    def _growth(self, incident: Incident) -> list[Floats]:
        """Return the ramps of an open incident's course, each times its prior sigma."""
        course, least = np.array(incident.course), self._causes.least[incident.cause]
        rises = np.diff(course)[::-1]
        spans = [(a, min(b, len(rises))) for a, b in pairwise(_SPANS) if a < len(rises)]
        rates = [0.0, *(abs(rises[a:b].sum()) / (b - a) for a, b in spans), 0.0]
        terms = []
        for k, (a, b) in enumerate(spans):
            part = rises[a:b]
            ramp = self._ramp(a, b) * (-1.0 if part.sum() < -0.02 * least else 1.0)
            if np.abs(part).max() > least / 2:
                # A burst or a repair keeps its place within the span.
                own = np.zeros(len(rises))
                own[a:b] = part
                ramp = np.append(0.0, np.cumsum(own[::-1])) / np.abs(part).sum()
            neighbours = min(
                max(rates[k], rates[k + 2]) * (b - a), least + 0.3 * np.abs(course).max()
            )
            terms.append(
                ramp
                * (
                    (1.5 if a < 2 else 1.2) * np.abs(part).sum()
                    + (1.0 if a < 2 else 0.4) * neighbours
                )
            )
        trend = abs(np.median(rises[:18]))
        terms += [self._ramp(0, days) * 1.2 * days * trend for days in (6, 18)]
        return [term for term in terms if np.abs(term).max() > 0.02 * least]

    def _error(self, incident: Incident) -> Floats:
        """Return the few directions in which a signature's error matters most."""
        if incident.key not in self._errors:
            root = incident.error(self._signatures, np.abs(incident.course).max())
            whitened = self._in_space @ root
            sizes, axes = np.linalg.eigh(whitened @ whitened.T)
            largest = axes[:, -_ERROR_RANK:] / np.sqrt(np.maximum(sizes[-_ERROR_RANK:], 1e-300))
            self._errors[incident.key] = (root @ whitened.T @ largest).T
        return self._errors[incident.key]

    def _fit(self) -> _Fit:
        """Fit every term, and give each incident its new course."""
        F, count = self._signatures.F, len(self._ages)
        terms: list[tuple[int, bool, Floats, Floats]] = []
        Y, held = self._total.copy(), {}
        for incident in self._incidents.all:
            course, f = np.array(incident.course), F[incident.cause]
            held[incident.key] = np.full(count, course[0]) if incident.is_open else course
            Y -= np.outer(held[incident.key], f)
            if np.ptp(course) > 0.02 * self._causes.least[incident.cause]:
                shapes = self._growth(incident) if incident.is_open else [0.3 * course]
                terms += [(incident.key, True, shape, f) for shape in shapes]
                terms += [(incident.key, False, course, v) for v in self._error(incident)]
                bend = course * (1 - np.abs(course) / np.abs(course).max())
                terms += [(incident.key, False, bend, v) for v in self._error(incident)[-3:]]
        for a, b in pairwise((0, 3, 9, 21, 42, WINDOW)):
            if a < count:
                ramp = self._ramp(a, b) * _GROUP_DRIFT * math.sqrt(b - a)
                terms += [(0, False, ramp, v) for v in self._signatures.M]
        gaps = np.isnan(Y)
        Y = np.where(gaps, np.nansum(Y, axis=0) / np.maximum((~gaps).sum(axis=0), 1), Y)
        units, days = np.diag(300 * np.sqrt(self._C.diagonal())), np.eye(count)
        terms += [
            (0, False, days[t], units[row])
            for row in self._rows
            for t in np.flatnonzero(gaps[:, row])
        ]
        owners, is_course, courses, vectors = map(np.array, zip(*terms, strict=True))
        regression = Regression(Y, self._in_time, self._in_space, courses, vectors)
        rising = np.zeros(len(owners), dtype=bool)
        for leak in self._incidents.of_kind("leak", self._causes):
            own = is_course & (owners == leak.key)
            if leak.size > 0 and not _has_fallen(
                regression, held[leak.key], courses * own[:, None]
            ):
                rising |= own
        x = regression.not_negative(rising)
        for incident in self._incidents.all:
            own = is_course & (owners == incident.key)
            if own.any():
                self._follow(incident, held[incident.key] + x[own] @ courses[own])
        left = np.full(len(self._C), np.nan)
        left[self._rows] = np.linalg.solve(self._in_space[:, self._rows], regression.left[-1])
        left[gaps[-1]] = np.nan
        return _Fit(
            regression, owners, courses[:, -1] * is_course, left / math.sqrt(self._days.weights[-1])
        )

    @staticmethod
    def _follow(incident: Incident, course: Floats) -> None:
        if incident.is_open:
            incident.size += float(course[-1]) - incident.course[-1]
        incident.course = course.tolist()

    def _beside_others(self, change: Change, shape: Floats, but: Sequence[Incident] = ()) -> Change:
        """Allow for the incidents that changed at the same time, whose errors are not linear."""
        first = max(int(np.argmax(np.abs(shape) > 0.1)) - _OVERLAP, 0)
        last = int(np.argmax(np.abs(shape) > 0.9)) + _OVERLAP
        roots = []
        for each in (each for each in self._incidents.all if each not in but):
            amount = np.ptp(each.course[first:last])
            if first < len(shape) - each.settled < last:
                amount = max(amount, abs(each.size) / 2)
            if amount > self._causes.least[each.cause]:
                roots.append(_NONLINEAR * amount * self._error(each)[-_ERROR_RANK // 2 :])
        return change.allowing(np.vstack(roots).T)[0] if roots else change

    def _search(self, regression: Regression) -> bool:
        """Take up the one change that is best supported, if any is."""
        count = len(self._ages)
        shapes = [self._ramp(days - 1, days) for days in _STEPS if days < count - 1]
        shapes += [self._ramp(0, days) ** 1.5 for days in _RAMPS if days < count]
        changes = [regression.change(shape) for shape in shapes]
        ratios = [best_ratio(change, self._causes, self._signatures) for change in changes]
        if not ratios or max(ratios) < _CHANGED - 5:
            return False
        shape, change = shapes[int(np.argmax(ratios))], changes[int(np.argmax(ratios))]
        change = self._beside_others(change, shape)
        new = weigh(change, self._causes, self._signatures)
        verdict, incident = likeliest(new, change, self._causes, self._signatures, self._incidents)
        is_wild = abs(verdict.size) > _WILD * self._causes.typical[verdict.cause]
        if is_wild or verdict.evidence < (_CHANGED if incident else _SUSPECTED):
            return False
        if incident:
            self._follow(incident, incident.course + verdict.size * shape)
        else:
            self._incidents.add(verdict, verdict.size * shape, self._causes, self._signatures)
        return True

    def _review(self, incident: Incident, fit: _Fit) -> None:
        """Place an incident afresh, and raise, close or drop it."""
        causes, course = self._causes, np.array(incident.course)
        least, peak = causes.least[incident.cause], course[np.abs(course).argmax()]
        is_silent = not incident.number and not incident.background
        if abs(peak) < 0.05 * least and abs(incident.size) < 0.05 * least:
            self._incidents.all.remove(incident)
            return
        # One that has lost most of its size has ended, unless the rest stands out from the noise.
        noise = _SIGMAS * fit.regression.sigma(fit.newest * (fit.owners == incident.key))
        rest = np.clip(noise / max(abs(peak), 1e-300), _REPAIRED, 2 * _REPAIRED)
        if incident.is_open and abs(peak) > least / 2 and incident.size / peak < rest:
            course[np.flatnonzero(course / peak > 2 * _REPAIRED)[-1] + 2 :] = 0.0
            incident.course, incident.size, incident.is_open = course.tolist(), 0.0, False
        elif (
            incident.is_open
            and causes.kind(incident.cause) == "leak"
            and incident.size < min(_REPAIRED * incident.most, least / 2)
        ):
            # The fit has given its flow to other leaks, on all of its days.
            incident.number, incident.is_firm = 0, False
        if incident.is_open and not is_silent and causes.kind(incident.cause) == "leak":
            incident.note_plateau(least)
            if incident.outgrows(least, -self._incidents.lent_to(incident, causes)):
                self._incidents.split(incident)
                return
        # Once its beginning has left the window, the data no longer show its whole signature.
        is_whole = np.abs(course[: 1 + len(course) // 10]).mean() < abs(peak) / 5
        is_due = is_silent or incident.age < 12 or incident.age % 5 == 0
        if incident.is_open and is_whole and is_due and abs(course[-1]) >= abs(incident.size) / 4:
            self._place(incident, fit, course / peak, is_silent)
        elif is_silent and incident.is_open and incident.age > WINDOW / 2:
            raise_if_firm(incident, causes, self._incidents)  # It will never be placed better.

    def _place(self, incident: Incident, fit: _Fit, shape: Floats, is_silent: bool) -> None:
        causes, signatures, incidents = self._causes, self._signatures, self._incidents
        # What only makes up for a wrong place must not hold the incident there.
        is_leak = causes.kind(incident.cause) == "leak"
        own = [incident, *incidents.shadows(incident, causes)]
        change = fit.regression.change(shape, np.isin(fit.owners, [each.key for each in own]))
        change = self._beside_others(change, shape, own)
        is_told_leak = bool(incident.number) and is_leak
        is_in_model = is_leak and incident.size > 0
        leaks = Leaks(
            incidents.leaks(causes), (incident.cause, incident.size) if is_in_model else None
        )
        verdict = weigh(change, causes, signatures, leaks, only_leaks=is_told_leak)
        if is_told_leak and verdict.size <= 0:
            return
        if is_silent:
            rival, other = likeliest(verdict, change, causes, signatures, incidents, incident)
            if other:
                self._follow(other, other.course + rival.size * shape)
            if other or verdict.evidence < _DROPPED:
                incidents.all.remove(incident)
                return
        kinds, old = (causes.kind(incident.cause), causes.kind(verdict.cause)), incident.cause
        if abs(verdict.size) > max(_WILD * causes.typical[verdict.cause], 2 * abs(incident.size)):
            return
        if kinds[0] != kinds[1] and verdict.certainty < (0.6 if is_silent else 0.999):
            return
        peak = incident.course[int(shape.argmax())]
        if kinds == ("leak", "leak"):
            assert verdict.chances is not None
            if verdict.chances[old] > verdict.chances.max() / _WORTH_MOVING:
                verdict = replace(verdict, cause=old)
            if verdict.cause != old and abs(peak) > causes.least[old]:
                missed = signatures.curvature(
                    leaks.flows, [(old, -incident.size), (verdict.cause, incident.size)]
                )
                self._total -= np.outer(
                    np.minimum((peak * shape / incident.size) ** 2, 1.0), missed
                )
        incident.course, incident.size = (
            (shape * verdict.size).tolist(),
            incident.size * verdict.size / peak,
        )
        incident.sigma = verdict.sigma * abs(incident.size / verdict.size)
        incident.take(verdict, causes, signatures)
        self._placed.append((incident, verdict))
        self._errors.pop(incident.key, None)
