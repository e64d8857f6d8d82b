"""Watching a calibrated network: readings in, hourly residuals kept, and the tracker run on them.

The tracker scans the last days after each hour, and the last weeks after each day. The faults that
it has found are in the model, so the residuals stay small and the next fault is a small change.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from streamd.core.plain import Floats, Plain, pack, unpack
from streamd.core.timebase import DAY, DAY_SECONDS, HOUR, Micros
from streamd.estimators.detection import chi_square_limit
from streamd.models.network.filter.hourly import HourlyFilter, steps_in_hour
from streamd.models.network.filter.observer import Faults, Update
from streamd.models.network.filter.priors import SAMPLES, Errors
from streamd.models.network.filter.snapshots import Averager, Snapshot
from streamd.models.network.filter.tracker import save_point
from streamd.models.network.leaks.causes import Causes
from streamd.models.network.leaks.gauges import DeadGauges
from streamd.models.network.leaks.incidents import Incident
from streamd.models.network.leaks.repairs import check_repairs
from streamd.models.network.leaks.residuals import HOURLY_DAYS, KEPT_DAYS, Residuals
from streamd.models.network.leaks.signatures import MeanSignatures, SignatureCache
from streamd.models.network.leaks.spread import MEMORY_HOURS, Spread
from streamd.models.network.leaks.tracker import Scan, Tracker
from streamd.models.network.leaks.unexplained import CLEARED_AFTER, RAISED_AFTER, Unexplained
from streamd.models.network.leaks.window import Fit, Window

YEARS_TO_FALSE_ALARM = 30
"""Were the noise just as it was learnt, each window would raise one false alarm in this time."""
CONTROL_MARGIN = 0.15
"""A tank is surely past a control's level, or above its floor, by so many metres."""
NEW_NORMAL_DAYS = 7
"""A changed link, or a misfit that nothing explains, is accepted after this long."""
_HOURS = np.array([1, 2, 3, 6, 12, 24, 24 * HOURLY_DAYS])
_DAYS = np.array([1, 2, 3, 5, 8, 12, 18, 27, 40, 56, KEPT_DAYS])
"""The spans of the two windows end at these ages."""


@dataclass(frozen=True)
class Part:
    """One snapshot of the hour that is open."""

    count: int
    r: Floats
    variance: Floats
    """Each row has this much more than in a whole hour, for the samples that it lacks."""
    z: Floats
    point: Plain
    against: list[int]
    """These links were in positions that their level controls rule out."""

    def save(self) -> Plain:
        return vars(self) | {key: pack(vars(self)[key]) for key in ("r", "variance", "z")}

    @classmethod
    def restore(cls, saved: Plain) -> "Part":
        return cls(**saved | {key: unpack(saved[key]) for key in ("r", "variance", "z")})


def covariate_names(causes: Causes) -> list[str]:
    observer, links = causes.observer, causes.observer.plant.network.links
    waves = [f"{wave}/{k}" for k in (1, 2, 3) for wave in ("sine", "cosine")]
    running = [f"running/{links[k].id}" for k in observer.switches.movable]
    moves = [
        f"move/{name}"
        for name, free in zip(observer.boundaries.ids, causes.free, strict=True)
        if free
    ]
    return ["demand", "demand squared", *running, *waves, *moves]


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
        self._errors, self._prior = errors, prior.diagonal()
        self.period = max(HOUR, observer.step)
        self._day = max(round(DAY / self.period), 4)
        self._filter = HourlyFilter(observer, causes.noise, causes.free)
        self._averager = Averager(
            observer.plant, observer.instruments, observer.switches, observer.step, HOUR
        )
        rows, covariates = observer.instruments.rows, len(covariate_names(causes))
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
        self._is_watched = causes.is_watched[observer.instruments.places]
        self._parts: list[Part] = []
        self._against: list[int] = []
        self._is_restless = False
        self._saved: Plain = None

    def step(self, time: Micros, values: Floats) -> bool:
        """Take one step's readings. Return whether an hour has been judged."""
        instruments = self._observer.instruments
        self.gauges.take(time, values)
        values = (
            np.full_like(values, np.nan)
            if instruments.dry(values).any()
            else instruments.without_nil(values)
        )
        for snapshot in self._averager.add(time, values):
            self.take(snapshot)
        return self._averager.ends_period(time) and self.end_hour()

    def take(self, snapshot: Snapshot) -> None:
        self._saved, residuals = None, self.tracker.residuals
        if (
            self._parts
            and self._parts[0].point["time"] // self.period != snapshot.time // self.period
        ):
            self._parts = []  # The rest of that hour was never seen.
        if len(residuals.r) and snapshot.time // self.period < residuals.end[-1]:
            if snapshot.time // self.period == residuals.start[-1]:
                return  # The history ended within this hour.
            self.rewind()
        snapshot = self.gauges.without_frozen(snapshot)
        faults = self.causes.faults(self.tracker.amounts())
        recent = slice(-2 * self._day, None)
        weight = self.tracker.residuals.weight[recent]
        level = (weight * self.tracker.residuals.r[recent]).sum(axis=0) / (weight.sum(axis=0) + 1)
        if (update := self._filter.update(snapshot, faults, level)) is None:
            return
        # No steady state says how an empty tank that is still drawn on shares out its inflow.
        floors = self._observer.plant.tank_limits[0]
        may_be_empty = (update.prior.heads[: len(floors)] < floors + CONTROL_MARGIN).any()
        if may_be_empty and update.misfit > chi_square_limit(update.used.sum(), 0.01):
            return
        point, noise = update.model.point, self.causes.noise.of(self._observer, snapshot.count)
        r = np.where(self._is_watched, update.residual, np.nan)
        extra = np.maximum(
            point.row_variance - noise.rows * steps_in_hour(self._observer) / snapshot.count, 0
        )
        z = self._covariates(update)
        extra += self._unfamiliar(update)
        against = self._against_controls(snapshot, update, faults)
        self._parts.append(Part(snapshot.count, r, extra, z, save_point(point), against))

    def _unfamiliar(self, update: Update) -> Floats:
        """Return the variance of what the fit cannot know of this hour, as when a rare pump runs.

        It lasts as long as its cause does, so it counts for several hours' noise.
        """
        model, errors, plant = update.model, self._errors, self._observer.plant
        heads = np.vstack(
            [np.zeros((len(plant.tanks), errors.nodes.shape[1])), errors.nodes[plant.reservoirs]]
        )
        demands = model.demand[:, None] * errors.nodes + errors.outflows
        rows = (
            model.sensitivity.along(demands, heads, errors.theta)
            + errors.offsets
            + model.true[:, None] * errors.gains
        )
        moves = model.M.T * np.sqrt(self.causes.noise.noise.inputs)
        roots = (update.inverse @ update.C0).T @ np.hstack([rows / math.sqrt(SAMPLES), moves])
        return np.asarray(MEMORY_HOURS * np.maximum((roots**2).sum(axis=1) - 4 * self._prior, 0.0))

    def _covariates(self, update: Update) -> Floats:
        model, observer, free = update.model, self._observer, self.causes.free
        demand = update.inputs[: observer.groups] @ observer.members @ model.base
        demand = min(max(float(demand) / self.causes.town_demand, 0.0), 4.0) - 1
        running = model.solution.flow[observer.switches.movable] != 0
        angle = observer.seconds(model.point.time, model.point.count) * math.tau / DAY_SECONDS
        waves = [wave(k * angle) for k in (1, 2, 3) for wave in (math.sin, math.cos)]
        moves = (
            observer.departures(update.inputs, model.expected.hour)[free]
            / observer.parameters.laws.spread[free]
        )
        return np.hstack(
            [demand, demand**2, running / 2, np.divide(waves, 2), np.clip(moves, -6, 6) / 3]
        )

    def _against_controls(self, snapshot: Snapshot, update: Update, faults: Faults) -> list[int]:
        plant, instruments = self._observer.plant, self._observer.instruments
        gauged = zip(instruments.tanks, instruments.levels.tolist(), strict=True)
        levels = {
            tank: snapshot.values[row] - plant.elevation[tank]
            for tank, row in gauged
            if update.used[row] and row not in faults.biases
        }
        found = self._observer.switches.against_controls(snapshot.values, levels, CONTROL_MARGIN)
        return [link for link in found if link in self._followed]

    def end_hour(self) -> bool:
        """Keep the hour's residuals, and judge them. Return whether it had any."""
        parts, self._parts = self._parts, []
        self.has_accepted, self.tracker.outcomes, self.tracker.has_wavered = False, [], False
        if not parts:
            self.visible, self._saved = np.full_like(self.visible, np.inf), None
            return False
        shares = np.array([each.count for each in parts]) / steps_in_hour(self._observer)
        seen = shares[:, None] * ~np.isnan([each.r for each in parts])
        total = np.maximum(seen.sum(axis=0), 1e-9)
        r = (seen * np.nan_to_num([each.r for each in parts])).sum(axis=0) / total
        extra = (seen**2 * np.nan_to_num([each.variance for each in parts], posinf=0.0)).sum(
            axis=0
        ) / total**2
        weight = seen.any(axis=0) / (1 / total + extra / self.spread.covariances[0].diagonal())
        z = shares @ [each.z for each in parts] / shares.sum()
        point = parts[int(shares.argmax())].point
        hour, tracker = point["time"] // self.period, self.tracker
        is_new_day = (
            len(tracker.residuals.r) > 0
            and hour // self._day != tracker.residuals.start[-1] // self._day
        )
        if is_new_day:
            self._end_day()
        tracker.add_hour(hour, float(shares.sum()), r, weight, z)
        tracker.residuals.aside[-1] = self.unexplained.stands
        older = [p for p in self.points[: 1 - self._day] if p["time"] // self.period % 7 == 0]
        self.points = [*older[-13:], *self.points[1 - self._day :], point]
        against = [link for each in parts for link in each.against]
        if self.is_scanning and tracker.residuals.hours.sum() > self._day / 2:
            was_restless, self._is_restless = self._is_restless, bool(against) or self._has_moved()
            if was_restless or self._is_restless or self._is_due():
                self._judge(against)
        return True

    def _has_moved(self) -> bool:
        """A quick look at the last hours. It is far more ready than the tracker is."""
        residuals, signatures = self.tracker.residuals, self._signatures(math.inf, None)
        changes = (self.spread.newest_change(residuals, k, signatures.free) for k in (2, 6))
        return any(each.most_odds(signatures.sample) > 0.4 * self._penalty(1) for each in changes)

    def _is_due(self) -> bool:
        """The tracker runs four times a day, and in each hour while anything is unsettled."""
        now, incidents = self.tracker.residuals.end[-1], self.tracker.incidents
        return bool(
            (now - 1) % (self._day // 4) == 0
            or self.unexplained.hours
            or np.isinf(self.visible).all()
            or any(
                now - each.changed <= self._day or each.state == "repaired" for each in incidents
            )
        )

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
        return self._threshold**2 * math.log(
            YEARS_TO_FALSE_ALARM * 365 * DAY / (hours * self.period)
        )

    def _scan(
        self, ages: Floats, unit: int, onsets: list[tuple[float, float]]
    ) -> tuple[Window, Fit]:
        """Run the tracker on one window, whose tests are `unit` hours apart."""
        tracker = self.tracker
        now = float(tracker.residuals.end[-1])

        def follows(incident: Incident) -> bool:
            return bool(unit > 1 or now - incident.changed <= ages[-1])

        def is_due(incident: Incident) -> bool:
            age = (now - incident.found) // unit
            return (
                (unit > 1 or now - incident.changed <= float(ages[-2]))
                and (unit == 1 or now - incident.began > unit)
                and (age < 6 or age % 4 == 0)
            )

        window = Window(
            tracker.residuals,
            self.spread,
            self._signatures(math.inf, None),
            ages,
            self.unexplained.X,
        )
        return window, tracker.scan(
            Scan(window, onsets, self._penalty, self._signatures, follows, is_due)
        )

    def _judge(self, against: list[int]) -> None:
        tracker, ages, now = self.tracker, _HOURS, self.tracker.residuals.end[-1]
        before = [(each, each.size) for each in tracker.incidents]
        window, fit = self._scan(
            ages, 1, [(age, age) for age in ages[1:-1] if age <= 6 or now % 3 == 1]
        )
        changed = [each.cause for each in tracker.incidents if (each, each.size) not in before]
        doubted = [
            self.causes.element(cause) for cause in changed if self.causes.kind(cause) == "bias"
        ]
        doubted += self._check_fit(window, fit, sorted(set(against) & set(self._against)))
        self._against = against
        self._freeze(doubted)
        check_repairs(tracker, window, fit, self._signatures)
        spell = self.unexplained
        if not spell.hours or spell.quiet or spell.hours > self._day:
            tracker.review(is_doubted=spell.stands)
        for each in tracker.incidents:
            if (
                self.causes.kind(each.cause) == "link"
                and now - each.found > NEW_NORMAL_DAYS * self._day
            ):
                tracker.apply(each, "accept")
        if now % 6 == 1 or np.isinf(self.visible).all():
            self._measure_sight(window, fit)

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
        if spell.hours and spell.quiet >= CLEARED_AFTER:
            # What seemed to fit between the hours that misfitted is not to be trusted either.
            during = (residuals.end > spell.began) & (
                residuals.end < residuals.end[-1] - spell.quiet
            )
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
        penalty = self._penalty(_HOURS[-2])
        cost = 2 * (penalty - causes.log_prior[:count]) + np.log1p(
            information * causes.typical[:count] ** 2
        )
        self.visible = np.maximum(np.sqrt(cost / information), causes.least[:count])

    def _end_day(self) -> None:
        tracker, day = self.tracker, self._day
        self.learner.learn(tracker.residuals, (tracker.residuals.start[-1] // day - 1) * day)
        if self.is_scanning and len(self.points) >= day and tracker.residuals.hours.sum() > 3 * day:
            ages = day * _DAYS
            self._scan(
                ages,
                day,
                [
                    *((age, age) for age in ages[[1, 2, 3, 4]]),
                    *((age, 0) for age in ages[[3, 5, 7, 9, 10]]),
                ],
            )
        tracker.thin()

    def note_change(self) -> None:
        """Call this after changing the tracker or the spell between two hours."""
        self._saved = None

    def drop_open_hour(self, until: Micros) -> None:
        """Forget the readings of the hour that is open, if it began before some time."""
        if self._averager.drop_before(until):
            self._parts = []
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
            "filter": self._filter.save(),
            "spread": self.spread.save(),
            "residuals": self.tracker.residuals.save(),
            "incidents": [each.save() for each in self.tracker.incidents],
            "raised": self.tracker.raised,
            "unexplained": self.unexplained.save(),
            "points": self.points,
            "visible": pack(self.visible),
            "followed": self._followed,
            "parts": [each.save() for each in self._parts],
            "against": self._against,
            "restless": self._is_restless,
        }
        return self._saved | {"averager": self._averager.save(), "gauges": self.gauges.save()}

    def restore(self, state: Plain) -> None:
        self._filter.restore(state["filter"])
        self._averager.restore(state["averager"])
        self.gauges.restore(state["gauges"])
        self.spread.restore(state["spread"])
        self.unexplained.restore(state["unexplained"])
        self.tracker.residuals = Residuals.restore(state["residuals"])
        self.tracker.raised = state["raised"]
        self.tracker.incidents = [Incident.restore(each) for each in state["incidents"]]
        self.points, self.visible = list(state["points"]), unpack(state["visible"])
        self._followed, self._against = state["followed"], state["against"]
        self._is_restless = state["restless"]
        self._parts, self._saved = [Part.restore(each) for each in state["parts"]], None
        self.signatures.clear()
