"""Watching a calibrated network: hourly residuals in, incidents out.

The leaks and biases that have been found are put into the model, so the residuals stay small and
the next fault is a small change again.
"""

import math
from collections.abc import Collection

import numpy as np

from streamd.core.plain import Floats, Plain, pack, unpack
from streamd.core.timebase import HOUR, Micros
from streamd.models.network.filter.hourly import HourlyFilter, steps_in_hour
from streamd.models.network.filter.observer import Update
from streamd.models.network.filter.snapshots import Averager, Snapshot
from streamd.models.network.filter.tracker import save_point
from streamd.models.network.leaks.causes import Causes, Kind, MeanSignatures
from streamd.models.network.leaks.frozen import FrozenGauges
from streamd.models.network.leaks.gradual import DailyFit, Days
from streamd.models.network.leaks.hours import Hour, Recent, Shape, mean_of, thinned
from streamd.models.network.leaks.incidents import Incident, Incidents
from streamd.models.network.leaks.recovery import Baseline
from streamd.models.network.leaks.sudden import Judgement, SuddenTest, young_burst
from streamd.models.network.leaks.trouble import Trouble

CONTROL_MARGIN = 0.15
"""Metres by which a tank must be past a control's level for its link to be in the wrong."""
_SAMPLE_EVERY, _SAMPLES = 7, 24
"""The operating points over which a day's signatures are averaged."""
_CALMING = 0.93
_SPIKE = 10.0
"""Standard deviations. A reading that the gate leaves out so far off is a spike."""
_CALM = 3
"""Hours that must fit, after some that did not, for a new leak's alarm to be published."""
_HARMONICS = 4
_LEARNT = ("shape", "days", "incidents", "hours", "samples", "serial", "rows")


class Monitor:
    def __init__(
        self, causes: Causes, daily_noise: Floats, followed: Collection[int], tolerance: float
    ) -> None:
        """`followed` are the links that keep to their controls. `tolerance` scales the noise."""
        self.causes, self._followed, self._tolerance = causes, frozenset(followed), tolerance
        self._observer = observer = causes.observer
        self._filter = HourlyFilter(observer, causes.noise)
        self._averager = Averager(
            observer.plant, observer.instruments, observer.switches, observer.step, HOUR
        )
        self._per_day = max(round(24 * HOUR / max(observer.step, HOUR)), 1)
        covariates = 2 + len(observer.switches.movable)
        self._shape = Shape(covariates + _HARMONICS, causes.noise.noise.rows)
        self._days = Days(covariates, daily_noise)
        self.incidents, self.trouble = Incidents(), Trouble()
        self._frozen = FrozenGauges(causes)
        self._baseline: Baseline | None = None
        self._hours: list[Hour] = []
        self._samples: list[Plain] = []
        self._serial = 0
        self._parts: list[Plain] = []
        """The steps, residuals, covariates and operating point of each of this hour's snapshots."""
        self._broken: list[int] = []
        self._spikes: list[int] = []
        self._level = np.zeros(observer.instruments.rows)
        self._gated = np.full(observer.instruments.rows, 99.0)
        """Hours since each row last stood out from the others."""
        self._saved: Plain = None
        self.misfit: float | None = None
        """Of the hour that the last step ended, as a share of what is odd."""

    def step(self, time: Micros, values: Floats) -> bool:
        """Take one step's readings. Return whether an hour has been judged."""
        snapshots = self._averager.add(time, values)
        is_judged = False
        for each in snapshots:
            is_judged |= self.take(each, self._averager.ends_period(time) and each is snapshots[-1])
        return is_judged

    def take(self, snapshot: Snapshot, ends_hour: bool) -> bool:
        period, self._saved = max(HOUR, self._observer.step), None
        if self._parts and self._parts[0][3][0] // period != snapshot.time // period:
            self._begin_hour()  # The rest of that hour was never seen.
        snapshot = self._frozen.screen(snapshot, self.incidents)
        earlier = self._baseline and self._update(
            self._filter.aside(), snapshot, self._baseline.incidents
        )
        update = self._update(self._filter, snapshot, self.incidents)
        if update is None:
            return False
        self._gated[update.gated] = 0
        self._spikes += np.flatnonzero((update.excess > _SPIKE) & ~update.used).tolist()
        self._broken += self._against_controls(snapshot, update)
        point = save_point(update.model.point)
        residuals = [update.residual - self.incidents.links(self.causes)]
        if self._baseline and earlier:
            # A reading that was left out at the gate does not fit, so it must count.
            left = np.where(earlier.gated & ~earlier.used, earlier.innovation, earlier.residual)
            residuals.append(left - self._baseline.incidents.links(self.causes))
        self._parts.append([snapshot.count, pack(residuals), self._covariates(update), point])
        if ends_hour:
            steps = steps_in_hour(self._observer)
            share = min(sum(part[0] for part in self._parts) / steps, 1.0)
            model_noise = update.model_noise * snapshot.count / steps
            self._judge((np.diag(self.causes.noise.noise.rows) + model_noise) / share)
        return ends_hour

    def _begin_hour(self) -> None:
        self._parts, self._broken, self._spikes = [], [], []

    def _update(
        self, hourly: HourlyFilter, snapshot: Snapshot, incidents: Incidents
    ) -> Update | None:
        causes = self.causes
        shift = self._level + incidents.links(causes)
        leaks, biases = incidents.leaks(causes), incidents.biases(causes)
        return hourly.update(snapshot, leaks, biases, shift, self._gated < 3)

    def open_of(self, kind: Kind) -> list[Incident]:
        return self.incidents.of_kind(kind, self.causes)

    def biases(self) -> Floats:
        return self.incidents.biases(self.causes)

    def leaks(self) -> dict[int, float]:
        """Return the outflow at each node of the leaks that are in the model."""
        return self.incidents.leaks(self.causes)

    def _covariates(self, update: Update) -> list[float]:
        model, observer = update.model, self._observer
        demand = float(update.multipliers @ observer.members @ model.base) / self.causes.town_demand
        demand = min(max(demand, 0.0), 4.0) - 1
        running = [0.5 * (model.solution.flow[link] != 0) for link in observer.switches.movable]
        angle = observer.seconds(model.point.time, model.point.count) * math.tau / 86400
        waves = [0.5 * wave(k * angle) for k in (1, 2) for wave in (math.sin, math.cos)]
        return [demand, demand**2, *map(float, running), *waves]

    def _against_controls(self, snapshot: Snapshot, update: Update) -> list[int]:
        if not self._followed:
            return []
        plant, instruments = self._observer.plant, self._observer.instruments
        gauged = zip(instruments.tanks, instruments.levels.tolist(), strict=True)
        levels = {
            tank: snapshot.values[row] - plant.elevation[tank]
            for tank, row in gauged
            if update.used[row]
        }
        doubted = {
            int(self.causes.element[each.cause]) for each in self.open_of("bias") if each.number
        }
        levels = {
            tank: level
            for tank, level in levels.items()
            if instruments.at_node[tank] not in doubted
        }
        broken = self._observer.switches.against_controls(snapshot.values, levels, CONTROL_MARGIN)
        return [link for link in broken if link in self._followed]

    def _judge(self, C0: Floats) -> None:
        counts = np.array([part[0] for part in self._parts], dtype=float)
        residuals = [unpack(part[1]) for part in self._parts]
        r = _mean(np.array([each[0] for each in residuals]), counts)
        z = counts @ [part[2] for part in self._parts] / counts.sum()
        sizes = {each.key: each.size for each in self.incidents.open}
        hour = Hour(self._serial, r, z, self._parts[int(counts.argmax())][3], sizes)
        self._hours = thinned([*self._hours, hour])
        self._shape.usual += (z - self._shape.usual) / min(self._serial + 1, 20 * self._per_day)
        recent, judgement = Recent(self._hours, self._shape), Judgement()
        if (baseline := self._baseline) and all(len(each) > 1 for each in residuals):
            baseline.add(hour, _mean(np.array([each[1] for each in residuals]), counts))
            if baseline.holds(self.causes, self._shape, recent, C0, self._tolerance):
                self._go_back(baseline)
                hour, recent = self._hours[-1], Recent(self._hours, self._shape)
            elif baseline.is_stale:
                self._baseline = None
        if recent.is_ready:
            test = SuddenTest(self.causes, self.incidents, self._shape, recent, C0, self._tolerance)
            before = dict(hour.sizes)
            judgement, self._level = test.run(), np.nan_to_num(recent.level)
            if judgement.is_accepted:
                self._frozen.mark(self.incidents, before)
            if hour.r is r and not any(each.is_odd for each in recent.hours[-4:]):
                self._shape.learn(
                    z - recent.z, r - recent.r, recent.rows[-1], mean_of(recent.rows[-4:])[0]
                )
        self.misfit = judgement.misfit if recent.is_ready else None
        self._follow_trouble(judgement)
        for incident in self.incidents.all:
            incident.unrest *= _CALMING
        if not hour.is_odd and (self._serial % _SAMPLE_EVERY == 0 or len(self._samples) < 3):
            self._samples = [*self._samples, hour.point][-_SAMPLES:]
        self._begin_hour()
        self._gated += 1
        self._serial += 1
        if self._serial % self._per_day == 0:
            self._end_day()

    def _go_back(self, baseline: Baseline) -> None:
        """Undo all that was concluded during an unexplained spell that is over."""
        baseline.restore_to(self.incidents)
        self._days.drop(baseline.days)
        self._hours, self._baseline = [*baseline.reference, *baseline.hours], None
        self.trouble.odd = 0

    def _follow_trouble(self, judgement: Judgement) -> None:
        causes, trouble = self.causes, self.trouble
        is_restless = any(each.unrest > causes.least[each.cause] for each in self.incidents.all)
        if not trouble.lasted or trouble.quiet >= _CALM:
            trouble.raised = self.incidents.raised
        trouble.follow(judgement, self._broken, [] if is_restless else self._spikes, causes)
        if trouble.lasted and not trouble.quiet and not self._baseline:
            self._baseline = Baseline.before(self._hours, self.incidents)
        if trouble.is_new_normal:
            self.forget()

    def forget(self) -> None:
        """Take the network as it now is for the reference. The open incidents stay."""
        self._hours, self.trouble, self._saved = [], self.trouble.accepted(), None
        self._days.drop(len(self._days.r))
        self.incidents.all = self.incidents.open
        for incident in self.incidents.all:
            incident.course = []

    def rewind(self) -> None:
        """Go back to before the history, of which only the leaks that it began with remain."""
        self.forget()
        self.incidents.all = [each for each in self.incidents.all if each.key < 0]
        self._baseline = None

    def _end_day(self) -> None:
        hours = [
            h for h in self._hours if h.serial >= self._serial - self._per_day and not h.is_odd
        ]
        if hours and (burst := young_burst(self.incidents, self.causes, self._hours)[0]):
            hours = [hour for hour in hours if burst.key not in hour.sizes]
        if len(hours) < self._per_day / 4:
            return
        r, counts = self._shape.level(self._shape.flattened(hours))
        r[counts < len(hours) / 3] = np.nan
        z = np.mean([hour.z[:-_HARMONICS] for hour in hours], axis=0)
        self._days.add(r, z, len(hours) / self._per_day)
        count = len(self._days.r)
        if self._baseline:
            self._baseline.days += 1
        for incident in self.incidents.all:
            mean = sum(hour.sizes.get(incident.key, 0.0) for hour in hours) / len(hours)
            incident.course = ([incident.background] * count + [*incident.course, mean])[-count:]
        signatures = MeanSignatures(self.causes, self._samples)
        before = {each.key: (each.cause, each.size) for each in self.incidents.all}
        was, leaks = self._in_model(signatures), self.leaks()
        saved = self.incidents.save()
        try:
            DailyFit(self.causes, self.incidents, self._days, signatures, self._per_day).run()
        except np.linalg.LinAlgError:
            # These days cannot be fitted. Were they kept, no later day could be either.
            self.incidents.restore(saved)
            self.forget()
            return
        for incident in self.incidents.all:
            cause, size = before.get(incident.key, (incident.cause, 0.0))
            incident.unrest += abs(incident.size - size) + abs(incident.size) * (
                cause != incident.cause
            )
        # The hours so far become the reference of hours that will be left by the revised model.
        revision = self._in_model(signatures) - was
        moves = [
            move
            for each in self.open_of("leak")
            if (old := before.get(each.key, (each.cause, 0.0)))[0] != each.cause
            and self.causes.kind(old[0]) == "leak"
            for move in ((old[0], -old[1]), (each.cause, each.size))
        ]
        if moves:
            revision += signatures.curvature(leaks, moves)
        for hour in self._hours:
            hour.r = hour.r - revision

    def _in_model(self, signatures: MeanSignatures) -> Floats:
        effects = (each.size * signatures.F[each.cause] for each in self.incidents.open)
        return sum(effects, np.zeros(len(self._level)))

    def seed(self) -> Plain:
        """Return what it has learnt, for a fitted file. Later releases must read it too."""
        learnt = {key: value for key, value in self.save().items() if key in _LEARNT}
        return learnt | {"lone": self.trouble.rate}

    def begin(self, seed: Plain) -> None:
        self.restore(self.save() | {key: seed[key] for key in _LEARNT})
        self.trouble = Trouble(float(seed["lone"]))

    def save(self) -> Plain:
        self._saved = self._saved or {
            "filter": self._filter.save(),
            "frozen": self._frozen.save(),
            "shape": self._shape.save(),
            "days": self._days.save(),
            "incidents": self.incidents.save(),
            "trouble": dict(vars(self.trouble)),
            "baseline": self._baseline and self._baseline.save(),
            "hours": [hour.save() for hour in self._hours],
            "samples": self._samples,
            "serial": self._serial,
            "parts": list(self._parts),
            "broken": list(self._broken),
            "spikes": list(self._spikes),
            "rows": pack([self._level, self._gated]),
        }
        return self._saved | {"averager": self._averager.save()}

    def restore(self, state: Plain) -> None:
        self._filter.restore(state["filter"])
        self._averager.restore(state["averager"])
        self._frozen.restore(state["frozen"])
        self._shape.restore(state["shape"])
        self._days.restore(state["days"])
        self.incidents.restore(state["incidents"])
        self.trouble, self._spikes = Trouble.restore(state["trouble"]), list(state["spikes"])
        self._baseline = state["baseline"] and Baseline.restore(state["baseline"])
        self._hours = [Hour.restore(hour) for hour in state["hours"]]
        self._samples, self._serial = list(state["samples"]), state["serial"]
        self._parts, self._broken = list(state["parts"]), list(state["broken"])
        (self._level, self._gated), self._saved = unpack(state["rows"]), None


def _mean(rows: Floats, counts: Floats) -> Floats:
    """Return the mean over an hour's snapshots, or NaN where under half of it has a reading."""
    weights = counts[:, None] * (rows == rows)
    total = weights.sum(axis=0)
    enough = np.where(total >= counts.sum() / 2, total, np.nan)
    return np.asarray((weights * np.nan_to_num(rows)).sum(axis=0) / enough)
