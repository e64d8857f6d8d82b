"""A group of sensors, step by step: learn from the healthy ones, and name those that stray.

An offset becomes an incident when its test has stayed over the threshold for some steps, and the
readings of those steps still show it. The sensor is named if leaving it out restores the rest, and
leaving out another does not. From then on it teaches nothing, and a stand-in takes its place.
"""

import copy
from dataclasses import astuple, dataclass

import numpy as np

from streamd.core.plain import Floats, Indices, Mask, Plain, pack, unpack
from streamd.core.timebase import SECOND, Micros
from streamd.models.peers.gaussian import BLOCK, PerSensor, renumbered
from streamd.models.peers.horizons import Horizons, Test
from streamd.models.peers.regression import Regression
from streamd.models.peers.settings import PeersSettings
from streamd.models.peers.shape import Shape

_CONFIRM = 2 * BLOCK
_RECENT = 4 * BLOCK
_STILL_THERE = 0.8
_LEAST_SIZE = 0.5
"""An offset matters from this many standard deviations of a single step's residual."""
_RESTORED = 2.0
_PEAK = 1.5
"""A step over the greatest contrast that it makes, as the reference follows it."""
_PRIOR_SENSORS = 3
_DAYS_HORIZON = 2
LONG_GAP = 100
_STEERED = 4.0
"""An input that moves by this many of its standard deviations gives the plant a new level."""


@dataclass
class Incident:
    suspects: list[int]
    """The likeliest first. That one is set aside, and the sizes are its offset."""
    since: Micros
    size: float
    sigma: float
    smoothing: float
    """The steps over which `offset` and `distance` are means."""
    offset: float
    distance: float
    """The mean size of the residual, whatever its sign."""
    peak: float


class Monitor(PerSensor):
    KEYS = "shape regression horizons recent streak absent placed blocks"
    VECTORS = "recent streak absent placed"

    def __init__(self, size: int, settings: PeersSettings) -> None:
        self.shape = Shape(size, settings.step)
        self.regression = Regression(size)
        self.horizons = Horizons(size, settings.step, settings.threshold)
        self.links: Mask = np.ones((size, size), bool)
        """Which sensors may explain which. Several groups can be fitted in one pass."""
        self.inputs: Mask = np.zeros(size, bool)
        self.judged: Mask = np.ones(size, bool)
        """The others only explain these. Like `links` and `inputs`, it is not saved."""
        self.incidents: list[Incident] = []
        self.accepted: list[Incident] = []
        """Those that the last block ended by taking them as normal."""
        self.recent = np.zeros((_RECENT, size))
        self.streak, self.absent = np.zeros(size), np.zeros(size)
        """Steps in a row over the threshold, and without a reading that was believed."""
        self.time: Micros | None = None
        self.placed = np.zeros(size)
        """1 for the sensors whose present level is known, and -1 where it has just moved."""
        self.blocks = 0
        self.revision = 0
        """Changes whenever anything but `time` and the open block does."""
        self.latest = np.zeros(0), np.zeros(0)
        """The readings of the last block, and what the other sensors implied for them."""
        self.open_clocks: list[float] = []
        self.open_rows: list[Floats] = []
        """The readings of the steps since the last whole block, with their local times above."""
        self._saved: tuple[int, Plain] = (-1, None)
        self._step, self._learning = settings.step, settings.learning_steps
        self._accept_after = settings.accept_after * SECOND

    @property
    def is_learning(self) -> bool:
        return bool(self.steps_to_learn().any())

    def steps_to_learn(self) -> Floats:
        return np.maximum(self._learning - self.regression.seen, 0) * self.judged

    def believed(self, readings: Floats) -> Mask:
        given = ~np.isnan(readings)
        for incident in self.incidents:
            given[..., incident.suspects[0]] = False
        return given

    def begin(self, time: Micros, clock: float, readings: Floats) -> None:
        """Open a step that has some reading. `clock` is local time in seconds, and NaN no reading.

        A new sensor starts from its first reading, and so do all after a long gap or a step back.
        """
        gap = 1.0 if self.time is None else (time - self.time) / SECOND / self._step
        self.time = time
        if not 0 < gap < 5 * BLOCK:
            self.revision += 1
            self.horizons.resume(gap if gap > 0 else np.inf)
            self.streak[:], self.open_clocks, self.open_rows = 0, [], []
            if gap <= 0:
                self.accept_all()
            if not 0 < gap < LONG_GAP:
                self.placed[:] = 0
                self.placed[[each.suspects[0] for each in self.incidents]] = 1
        if 0 in self.placed.tolist() and (fresh := ~np.isnan(readings) & (self.placed == 0)).any():
            self.revision += 1
            e, new = readings - self.shape.now(clock), self.regression.seen == 0
            self.shape.level[fresh] = self.regression.mean[fresh] = e[fresh]
            for means in (self.horizons.mean, self.horizons.reference):
                means[:, fresh & new] = e[fresh & new]
            self.placed[fresh] = 1
        if -1 in self.placed.tolist():
            self._place_moved(clock, readings)
        self.open_clocks.append(clock)
        self.open_rows.append(readings)

    def expect_move(self, sensor: int) -> None:
        """Take a sensor's offset from its peers at its next reading as normal."""
        self.placed[sensor], self.revision = -abs(self.placed[sensor]), self.revision + 1

    def _place_moved(self, clock: float, readings: Floats) -> None:
        moved, e = ~np.isnan(readings) & (self.placed < 0), (readings - self.shape.now(clock))[None]
        conditional = self.regression.conditional(self.believed(e) & ~moved)
        offsets = (e - self.regression.fit(e, conditional).expected)[0]
        for i in np.flatnonzero(moved).tolist():
            self._release(i, float(offsets[i]))
        self.open_rows = [np.where(moved, np.nan, row) for row in self.open_rows]
        self.placed[moved], self.streak[moved], self.revision = 1, 0, self.revision + 1

    def end(self, excused: Mask | None = None) -> bool:
        """Close a step. If it completes a block, learn from that, judge it and return true.

        No incident is opened on a sensor that is `excused`.
        """
        self.accepted = []
        if len(self.open_rows) < BLOCK or self.time is None:
            return False
        regression, horizons = self.regression, self.horizons
        clocks, readings = np.array(self.open_clocks), np.array(self.open_rows)
        self.open_clocks, self.open_rows = [], []
        self.blocks, self.revision = self.blocks + 1, self.revision + 1
        shape = self.shape.at(clocks)
        e, given = readings - shape, self.believed(readings)
        conditional = regression.conditional(given)
        C = conditional.S
        if self.inputs.any():
            moves = np.abs(e[-2:] - regression.mean) > _STEERED * np.sqrt(C.diagonal())
            if (steered := moves.all(axis=0) & self.inputs & (regression.seen > _RECENT)).any():
                self.start_afresh(self.links[steered].any(axis=0) & given[-1], e[-1])
                return False
        fit = regression.fit(e, conditional, may_start=True)
        self.latest = readings, shape + fit.expected
        regression.learn(fit, conditional, horizons.covariance(_DAYS_HORIZON, C), self.links)
        self.shape.learn(clocks, fit.filled, self.blocks)
        presence = given.mean(axis=0)
        horizons.step(fit.filled.mean(axis=0), presence, C, self.links)
        self.recent = np.vstack([self.recent[BLOCK:], np.where(given, e, fit.filled)])
        self.absent = (self.absent + BLOCK) * (presence == 0)
        noise = np.sqrt(conditional.variance.mean(axis=0))
        self.incidents = [
            each
            for each in self.incidents
            if self._follow(each, self.time, e - fit.expected, noise)
        ]
        over = (np.abs(horizons.evidence).max(axis=0) >= 1) & (regression.seen >= self._learning)
        judged = self.judged if excused is None else self.judged & ~excused
        self.streak = (self.streak + BLOCK * presence) * over * judged
        waiting = self.streak >= _CONFIRM
        while waiting.any():
            evidence = np.abs(horizons.evidence) * waiting
            k, first = np.unravel_index(evidence.argmax(), evidence.shape)
            self._diagnose(self.time, int(k), self.links[first], C, noise)
            waiting &= ~self.links[first]
        return True

    def wander(self) -> Floats:
        """Return the variance that a stand-in has gained since the sensor was last believed."""
        spans = self.horizons.lags[:, None]
        return np.asarray((self.horizons.sigma**2 * np.minimum(self.absent / spans, 1)).max(axis=0))

    def least_faults(self) -> tuple[Floats, Floats]:
        """Return about the smallest step, and drift per step, that raise each sensor's alarm."""
        horizons = self.horizons
        thresholds = np.array([horizons.threshold(k) for k in range(len(horizons.lengths))])
        sigma = np.where(horizons.sigma > 0, horizons.sigma, np.inf)
        noise = self.regression.conditional(np.ones((1, len(self.streak)), bool)).variance[0] ** 0.5
        contrasts = np.maximum(thresholds * sigma, _LEAST_SIZE * noise / _PEAK)
        contrasts = np.where(self.judged, contrasts, np.inf)
        return _PEAK * contrasts.min(axis=0), (contrasts / horizons.lags[:, None]).min(axis=0)

    def start_afresh(self, sensors: Mask, e: Floats) -> None:
        """Take these readings, less their shape, as the sensors' normal levels."""
        self.shape.level[sensors] = self.regression.mean[sensors] = e[sensors]
        for i in np.flatnonzero(sensors).tolist():
            self.horizons.reset(i)
            self.horizons.mean[:, i] = self.horizons.reference[:, i] = e[i]
        self.streak[sensors], self.revision = 0, self.revision + 1

    def close(self, incident: Incident, *, accept: bool) -> None:
        """End an incident now. Its offset becomes normal, or else is taken to have gone."""
        self._release(incident.suspects[0], incident.offset if accept else 0.0)
        self.incidents.remove(incident)
        self.revision += 1

    def reopen(self, incident: Incident) -> None:
        """Take over an offset from another monitor. If this one saw it, it took it for normal."""
        if self.time is not None and self.time >= incident.since:
            self._release(incident.suspects[0], -incident.offset)
        self.incidents, self.revision = [*self.incidents, incident], self.revision + 1

    def accept_all(self) -> None:
        for incident in self.incidents.copy():
            self.close(incident, accept=True)

    def _diagnose(self, time: Micros, k: int, group: Mask, C: Floats, noise: Floats) -> None:
        horizons = self.horizons
        S, given = horizons.covariance(k, C), horizons.usable(k) & group
        peers, threshold = int(given.sum()), horizons.threshold(k)
        culprits: list[tuple[int, Test, Mask]] = []
        while given.any():
            test = horizons.test(k, S, given)
            worst = int(np.argmax(np.abs(test.z) * np.isfinite(threshold)))
            if abs(test.z[worst]) < threshold[worst]:
                break
            culprits.append((worst, test, given.copy()))
            given[worst] = False
        # Where the rest scatter widely too, as at a change of season, more evidence is needed.
        rest = test.z[given] if culprits else np.zeros(0)
        threshold = threshold * max(
            float(np.sqrt((rest @ rest + _PRIOR_SENSORS) / (len(rest) + _PRIOR_SENSORS))), 1
        )
        for sensor, test, among in culprits:
            if abs(test.z[sensor]) < threshold[sensor] or not self.judged[sensor]:
                continue
            suspects = [sensor, *_rivals(sensor, test, among)]
            if peers == 2 and group.sum() == 2:
                suspects = [sensor, *(j for j in np.flatnonzero(group).tolist() if j != sensor)]
            elif len(culprits) > 1 and 2 * len(culprits) >= peers:
                suspects = list(dict.fromkeys(suspects + [each[0] for each in culprits]))
            suspects = [each for each in suspects if not self.inputs[each]]
            # Where the cause is in doubt, more readings may yet settle it.
            wait = min(horizons.lengths[k] / 4, _RECENT)
            if len(suspects) > 1:
                wait = max(horizons.lengths[k], _RECENT)
            if self.streak[sensor] >= max(wait, _CONFIRM) and self._open(
                suspects, time, k, test, float(threshold[sensor]), float(noise[sensor])
            ):
                return

    def _open(
        self, suspects: list[int], time: Micros, k: int, test: Test, threshold: float, noise: float
    ) -> bool:
        """Start an incident, if the latest readings bear it out."""
        horizons, i = self.horizons, suspects[0]
        row, sigma = test.P[i] / test.P[i, i], float(test.sigma[i])
        # The fault may have begun within the first block that showed it.
        count = int(min(self.streak[i] - BLOCK, _RECENT))
        size = float(np.median((self.recent[-count:] - horizons.reference[k]) @ row))
        if size * np.sign(test.z[i]) < max(_STILL_THERE * threshold * sigma, _LEAST_SIZE * noise):
            return False
        # A drift has already pulled this horizon's reference along, and less so the next one's.
        anchor = horizons.reference[k]
        if k + 1 < len(horizons.lengths) and horizons.usable(k + 1)[row != 0].all():
            longer = float(row @ (anchor - horizons.reference[k + 1]))
            if longer * size > 0:
                anchor, size = horizons.reference[k + 1], size + longer
        self.regression.mean[i] -= row @ (self.regression.mean - anchor)
        clear = (horizons.sigma[:, i] > 0) & (6 * horizons.sigma[:, i] < abs(size))
        smoothing = float(horizons.lengths[min(int(clear.argmax()), k) if clear.any() else k])
        spread = float(np.hypot(sigma, 1.25 * noise / np.sqrt(count)))
        for older in [each for each in self.incidents if i in each.suspects]:
            self.close(older, accept=True)
        incident = Incident(suspects, time, size, spread, smoothing, size, abs(size), abs(size))
        self.incidents.append(incident)
        horizons.reset(i)
        self.streak[self.links[i]] = 0
        return True

    def _follow(self, incident: Incident, time: Micros, residuals: Floats, noise: Floats) -> bool:
        """Track an offset, and return whether it still stands."""
        i = incident.suspects[0]
        if len(heard := residuals[~np.isnan(residuals[:, i]), i]):
            gain = len(heard) / incident.smoothing
            incident.offset += gain * (float(np.median(heard)) - incident.offset)
            incident.distance += gain * (float(np.median(np.abs(heard))) - incident.distance)
            incident.peak = max(incident.peak, abs(incident.offset))
            small = incident.peak / 4
            gone = abs(incident.offset) < small and incident.distance < max(small, 1.3 * noise[i])
            # A frozen reading is right now and then, as the quantity passes through it.
            if gone and np.ptp(self.latest[0][:, i]) != 0:
                self._release(i, 0.0)
                return False
        if time - incident.since >= self._accept_after:
            self._release(i, incident.offset)
            self.accepted.append(incident)
            return False
        return True

    def _release(self, sensor: int, offset: float) -> None:
        self.regression.mean[sensor] += offset
        self.shape.level[sensor] += offset
        self.horizons.reset(sensor, offset)

    def copy_of(self, sensors: Indices) -> "Monitor":
        """Return a monitor of some of the sensors. Offsets that still stand count as normal."""
        monitor = copy.deepcopy(self)
        monitor.accept_all()
        monitor.select(sensors)
        return monitor

    def select(self, sensors: Indices) -> None:
        super().select(sensors)
        self.incidents = renumbered(self.incidents, sensors)
        for part in (self.shape, self.regression, self.horizons):
            part.select(sensors)
        self._judge_all()
        self.open_rows = [np.where(sensors >= 0, row[sensors], np.nan) for row in self.open_rows]
        self.revision += 1

    def save(self) -> Plain:
        if self._saved[0] != self.revision:
            incidents = [astuple(each) for each in self.incidents]
            self._saved = self.revision, super().save() | {"incidents": incidents}
        block = {"clocks": list(self.open_clocks), "rows": pack(self.open_rows)}
        return self._saved[1] | {"time": self.time} | block

    def restore(self, state: Plain) -> None:
        super().restore(state)
        self.incidents = [Incident(*fields) for fields in state["incidents"]]
        self.time, self.open_clocks = state["time"], list(state["clocks"])
        self.open_rows = list(unpack(state["rows"]))
        self._judge_all()
        self.revision += 1

    def _judge_all(self) -> None:
        size = len(self.streak)
        self.links = np.ones((size, size), bool)
        self.inputs, self.judged = np.zeros(size, bool), np.ones(size, bool)


def _rivals(i: int, test: Test, among: Mask) -> list[int]:
    """Return the other sensors whose absence would let sensor i pass its test.

    z_i without j = (z_i - rho z_j) / sqrt(1 - rho^2), with rho from P and z on i's scale.
    """
    roots = np.sqrt(np.where(among, test.P.diagonal(), 1.0))
    rho = test.P[i] / (roots[i] * roots)
    z = test.z * test.sigma * roots / (test.sigma[i] * roots[i])
    without = np.abs(z[i] - rho * z) / np.sqrt(np.maximum(1 - rho * rho, 1e-12))
    order = np.argsort(without).tolist()
    return [j for j in order if j != i and among[j] and without[j] < _RESTORED]
