"""Watching a calibrated network: readings in, hourly residuals kept, and the tracker run on them.

The tracker scans the last days after each hour, and the last weeks after each day. The faults that
it has found are in the model, so the residuals stay small and the next fault is a small change.
"""

import math
from collections.abc import Collection

import numpy as np

from streamd.core.plain import Floats, Plain, pack, unpack
from streamd.core.timebase import DAY, HOUR, Micros
from streamd.models.network.filter.observer import Faults
from streamd.models.network.filter.priors import Errors
from streamd.models.network.filter.snapshots import Averager, Snapshot
from streamd.models.network.leaks.causes import Causes
from streamd.models.network.leaks.gauges import DeadGauges
from streamd.models.network.leaks.hours import OpenHour, covariate_names
from streamd.models.network.leaks.incidents import Incident
from streamd.models.network.leaks.repairs import check_repairs
from streamd.models.network.leaks.residuals import HOURLY_DAYS, KEPT_DAYS, Residuals
from streamd.models.network.leaks.scan import Scan
from streamd.models.network.leaks.signatures import MeanSignatures, SignatureCache
from streamd.models.network.leaks.spread import Spread
from streamd.models.network.leaks.tracker import Tracker
from streamd.models.network.leaks.unexplained import RAISED_AFTER, Unexplained
from streamd.models.network.leaks.window import Fit, Window

YEARS_TO_FALSE_ALARM = 30
"""Were the noise just as it was learnt, each window would raise one false alarm in this time."""
NEW_NORMAL_DAYS = 7
"""A changed link, or a misfit that nothing explains, is accepted after this long."""
_HOURS = np.array([1, 2, 3, 6, 12, 24, 24 * HOURLY_DAYS])
_DAYS = np.array([1, 2, 3, 5, 8, 12, 18, 27, 40, 56, KEPT_DAYS])
"""The spans of the two windows end at these ages."""


class Monitor:
    def __init__(
        self,
        causes: Causes,
        errors: Errors,
        prior: Floats,
        usual: Floats,
        followed: Collection[int],
        threshold: float = 1.0,
    ) -> None:
        """`prior` is the covariance of an hour's residuals. `followed` links obey controls."""
        self.causes, self._followed, self._threshold = causes, sorted(followed), threshold
        self._observer = observer = causes.observer
        self.period = max(HOUR, observer.step)
        self._day = max(round(DAY / self.period), 4)
        self._hour = OpenHour(causes, errors, prior.diagonal(), self.period)
        instruments, switches = observer.instruments, observer.switches
        self._averager = Averager(observer.plant, instruments, switches, observer.step, HOUR)
        rows, covariates = instruments.rows, len(covariate_names(causes))
        self.spread = Spread(prior, covariates, self._day)
        self.learner = self.spread
        """A fit tests with what one pass has learnt, while the next pass learns afresh."""
        self.tracker = Tracker(causes, Residuals.none(rows, covariates), self._day)
        self.unexplained, self.gauges = Unexplained(rows), DeadGauges(observer, usual)
        self.signatures = SignatureCache(causes, errors)
        self.points: list[Plain] = []
        """These are the operating points of the last day, and of every seventh hour before it."""
        self.visible = np.full(len(causes.sites), np.inf)
        """At each junction, a leak of this size would be found within a day."""
        self.is_scanning, self.has_accepted = True, False
        self._against: list[int] = []
        self._saved: Plain = None

    def step(self, time: Micros, values: Floats) -> bool:
        """Take one step's readings. Return whether an hour has been judged."""
        instruments = self._observer.instruments
        self.gauges.take(time, values)
        values = np.where(instruments.dry(values).any(), np.nan, instruments.without_nil(values))
        for snapshot in self._averager.add(time, values):
            self.take(snapshot)
        return self._averager.ends_period(time) and self.end_hour()

    def take(self, snapshot: Snapshot) -> None:
        self._saved, residuals = None, self.tracker.residuals
        if len(residuals.r) and snapshot.time // self.period < residuals.end[-1]:
            if snapshot.time // self.period == residuals.start[-1]:
                return  # The history ended within this hour.
            self.rewind()
        recent = residuals.since(-2 * self._day)
        level = (recent.weight * recent.r).sum(axis=0) / (recent.weight.sum(axis=0) + 1)
        faults = self.causes.faults(self.tracker.amounts())
        self._hour.take(self.gauges.without_frozen(snapshot), faults, level)

    def end_hour(self) -> bool:
        """Keep the hour's residuals, and judge them. Return whether it had any."""
        self.has_accepted, self.tracker.outcomes, self.tracker.has_wavered = False, [], False
        if (closed := self._hour.close(self.spread.covariances[0].diagonal())) is None:
            self.visible, self._saved = np.full_like(self.visible, np.inf), None
            return False
        record, point, against = closed
        hour, tracker = point["time"] // self.period, self.tracker
        if (tracker.residuals.start[-1:] // self._day != hour // self._day).any():
            self._end_day()
        tracker.add_hour(hour, *record)
        tracker.residuals.aside[-1] = self.unexplained.stands
        older = [p for p in self.points[: 1 - self._day] if p["time"] // self.period % 7 == 0]
        self.points = [*older[-13:], *self.points[1 - self._day :], point]
        against = [link for link in against if link in self._followed]
        is_ready = self.is_scanning and tracker.residuals.hours.sum() > self._day / 2
        if is_ready and (against or self._against or self._is_due() or self._has_moved()):
            self._judge(against)
        return True

    def _has_moved(self) -> bool:
        """Take a quick look at the last hours, which asks for half of the tracker's evidence."""
        residuals, signatures = self.tracker.residuals, self._signatures(math.inf, None)
        changes = (self.spread.newest_change(residuals, k, signatures.free) for k in (2, 6))
        return any(each.most_odds(signatures.sample) > self._penalty(1) / 2 for each in changes)

    def _is_due(self) -> bool:
        """The tracker runs four times a day, and in each hour while anything is unsettled."""
        now, incidents = self.tracker.residuals.end[-1], self.tracker.incidents
        is_new = any(now - k.changed <= self._day or k.state == "repaired" for k in incidents)
        is_unsettled = is_new or self.unexplained.hours or np.isinf(self.visible).all()
        return bool(is_unsettled or (now - 1) % (self._day // 4) == 0)

    def _signatures(self, age: float, faults: Faults | None) -> MeanSignatures:
        """Return the mean signatures of the last hours, or of the last days if `age` is more."""
        if age < self._day:
            points = self.points[-round(max(age, 1)) :]
            return self.signatures.over(points[:: -math.ceil(len(points) / 4)], faults)
        # These change once a day, as each new set of points costs much.
        hours = [p["time"] // self.period for p in self.points]
        today = hours[-1] - hours[-1] % self._day
        spaced = [(k, p) for k, p in zip(hours, self.points, strict=True) if k % 7 == 0]
        points = [p for k, p in spaced if k < today][-12:] or [p for _, p in spaced]
        return self.signatures.over(points or self.points[:1], faults)

    def _penalty(self, hours: float) -> float:
        """Return the log odds that a change of some age needs. Tests so far apart are unrelated."""
        tests = YEARS_TO_FALSE_ALARM * 365 * DAY / (hours * self.period)
        return self._threshold**2 * math.log(tests)

    def _scan(self, ages: Floats, onsets: list[tuple[float, float]]) -> tuple[Scan, Fit]:
        residuals, signatures = self.tracker.residuals, self._signatures
        window = Window(
            residuals, self.spread, signatures(math.inf, None), ages, self.unexplained.X
        )
        scan = Scan(self.causes, residuals, window, onsets, self._penalty, signatures, self._day)
        return scan, self.tracker.scan(scan)

    def _judge(self, against: list[int]) -> None:
        tracker, causes, now = self.tracker, self.causes, self.tracker.residuals.end[-1]
        before = [(each, each.size) for each in tracker.incidents]
        scan, fit = self._scan(_HOURS, [(k, k) for k in _HOURS[1:-1] if k <= 6 or now % 3 == 1])
        changed = [each.cause for each in tracker.incidents if (each, each.size) not in before]
        doubted = [causes.element(cause) for cause in changed if causes.kind(cause) == "bias"]
        doubted += self._check_fit(scan.window, fit, sorted(set(against) & set(self._against)))
        self._against = against
        self._freeze(doubted)
        check_repairs(tracker, scan, fit)
        spell = self.unexplained
        if not spell.hours or spell.quiet or spell.hours > self._day:
            tracker.review(is_doubted=spell.stands)
        for each in tracker.incidents:
            if causes.kind(each.cause) == "link" and now - each.found > NEW_NORMAL_DAYS * self._day:
                tracker.apply(each, "accept")
        if now % 6 == 1 or np.isinf(self.visible).all():
            self._measure_sight(scan.window, fit)

    def _check_fit(self, window: Window, fit: Fit, against: list[int]) -> list[int]:
        """Judge the hour before the newest, which the tracker has had its chance to explain.

        Return the row that fits worst, if the hour misfits.
        """
        spell, residuals, span = self.unexplained, self.tracker.residuals, len(window.spans.r) - 2
        if span < 1 or window.spans.start[span] != residuals.start[-2]:
            return []
        e, C = fit.innovation(span)
        rate = math.exp(-self._penalty(1))
        C = C - residuals.aside[-2] * spell.X
        misfit, worst, is_alone = spell.misfit(e, C, fit.freedom[span], rate)
        # One row's spike is left out, unless that row had one in the hour before too.
        is_calm = not spell.stands or spell.quiet >= RAISED_AFTER
        if misfit > 1 and is_alone and is_calm and residuals.weight[-3:-2, worst].all():
            residuals.forget([len(residuals.r) - 2], [worst])
            misfit = 0.0
        if misfit > 1 or against or self.tracker.has_wavered:
            spell.take(residuals.start[-2], e if misfit > 1 else None, worst, against)
            residuals.aside[-2] = float(misfit > 1 or bool(against))
            if residuals.end[-1] - spell.began > NEW_NORMAL_DAYS * self._day:
                self.absorb()
            return [worst] if misfit > 1 else []
        spell.quiet, residuals.aside[-2] = spell.quiet + 1, 0.0
        if spell.has_ended:
            # What seemed to fit between the hours that misfitted is not to be trusted either.
            during = (residuals.end > spell.began) & (residuals.end < window.now - spell.quiet)
            residuals.aside[-1] = 0.0
            residuals.forget(np.flatnonzero(residuals.aside + during * spell.stands).tolist())
            residuals.aside[:], self.unexplained = 0.0, Unexplained(len(e))
        return []

    def absorb(self) -> None:
        """Take the network as it now is for the reference. The incidents stay."""
        spell, residuals = self.unexplained, self.tracker.residuals
        residuals.forget(slice(-self._day))
        self.spread.absorb(spell.scatter)
        self._followed = [link for link in self._followed if link not in spell.links]
        residuals.aside[:] = 0.0
        self.unexplained = Unexplained(len(spell.X))
        self.has_accepted = True

    def _freeze(self, doubted: list[int]) -> None:
        """A gauge that misfits while its reading stays the same has frozen."""
        instruments, tracker = self._observer.instruments, self.tracker
        gauges = np.r_[np.arange(instruments.gauged), instruments.levels]
        for gauge in {int(gauges[row]) for row in doubted if self.gauges.is_still[gauges[row]]}:
            self.gauges.frozen[gauge], cause = True, self.causes.of_kind["bias"].start + gauge
            since = np.flatnonzero(tracker.residuals.end > self.gauges.since[gauge] / self.period)
            tracker.residuals.forget(since.tolist(), np.flatnonzero(gauges == gauge).tolist())
            tracker.incidents = [each for each in tracker.incidents if each.cause != cause]

    def _measure_sight(self, window: Window, fit: Fit) -> None:
        """A leak pays the penalty at z^2 / 2 = penalty - log prior + the cost of its free size."""
        causes, count = self.causes, len(self.causes.sites)
        change = fit.change(window.mean(window.rise(_HOURS[-2], _HOURS[-2])))
        F = self._signatures(math.inf, None).F[:count]
        information = np.maximum(np.einsum("ij,ij->i", F @ change.N, F), 1e-30)
        cost = 2 * (self._penalty(_HOURS[-2]) - causes.log_prior[:count])
        cost += np.log1p(information * causes.typical[:count] ** 2)
        self.visible = np.maximum(np.sqrt(cost / information), causes.least[:count])

    def _end_day(self) -> None:
        tracker, day = self.tracker, self._day
        self.learner.learn(tracker.residuals, (tracker.residuals.start[-1] // day - 1) * day)
        if self.is_scanning and len(self.points) >= day and tracker.residuals.hours.sum() > 3 * day:
            ages = day * _DAYS
            steps, ramps = ages[1:5], ages[[3, 5, 7, 9, 10]]
            self._scan(ages, [*((age, age) for age in steps), *((age, 0) for age in ramps)])
        tracker.thin()

    def note_change(self) -> None:
        """Call this after changing the tracker or the spell between two hours."""
        self._saved = None

    def drop_open_hour(self, until: Micros) -> None:
        """Forget the readings of the hour that is open, if it began before some time."""
        if self._averager.drop_before(until):
            self._hour.parts = []
        self.note_change()

    def rewind(self) -> None:
        """Start again from an earlier time, with nothing that was concluded after it."""
        residuals = self.tracker.residuals
        self.tracker.residuals = Residuals.none(residuals.r.shape[1], residuals.z.shape[1])
        self.tracker.incidents = []
        self.unexplained, self.points = Unexplained(residuals.r.shape[1]), []
        self.signatures.clear()

    def save(self) -> Plain:
        self._saved = self._saved or {
            **self._hour.save(),
            "spread": self.spread.save(),
            "residuals": self.tracker.residuals.save(),
            "incidents": [each.save() for each in self.tracker.incidents],
            "raised": self.tracker.raised,
            "unexplained": self.unexplained.save(),
            "points": self.points,
            "visible": pack(self.visible),
            "followed": self._followed,
            "against": self._against,
        }
        return self._saved | {"averager": self._averager.save(), "gauges": self.gauges.save()}

    def restore(self, state: Plain) -> None:
        self._hour.restore(state)
        self._averager.restore(state["averager"])
        self.gauges.restore(state["gauges"])
        self.spread.restore(state["spread"])
        self.unexplained.restore(state["unexplained"])
        self.tracker.residuals = Residuals.restore(state["residuals"])
        self.tracker.raised = state["raised"]
        self.tracker.incidents = [Incident.restore(each) for each in state["incidents"]]
        self.points, self.visible = list(state["points"]), unpack(state["visible"])
        self._followed, self._against = state["followed"], state["against"]
        self._saved = None
        self.signatures.clear()
