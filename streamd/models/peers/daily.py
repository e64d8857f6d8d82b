"""The daily test: has a sensor's mean over the last day left what the others imply for it?

`limits.py` fits it, and `naming.py` makes one test. This follows the tests through time. It keeps
readings and not residuals, so that the days before can be judged afresh with any sensor left out.
"""

from dataclasses import asdict, dataclass

import numpy as np

from streamd.core.plain import Floats, Indices, Mask, Plain, pack, unpack
from streamd.core.timebase import Micros, from_seconds
from streamd.models.peers.gaussian import renumbered
from streamd.models.peers.limits import TESTS_A_DAY, Limits
from streamd.models.peers.naming import Evidence
from streamd.models.peers.rows import REFERENCE_DAYS, RecentRows, daily_means
from streamd.models.peers.settings import PeersSettings

_TESTS_TO_NAME = 2
_TESTS_TO_DOUBT = 4
"""Where the cause is in doubt, more readings may yet settle it."""
_CLEARED = 0.5
"""An alarm clears at this share of its limit, or of its first size if that is less."""
_SIGMAS_IN_LIMIT = 3.5
_FARTHEST = 1e6
"""In standard deviations. Squares of readings beyond this would drown the others."""
_SAME_SETTING = 0.25
"""Inputs that differ by less than this share of their span in the history are set alike."""


@dataclass
class Shift:
    """A standing alarm. The sizes are of the first suspect, in its own unit."""

    suspects: list[int]
    """The likeliest comes first, and is set aside."""
    began: Micros
    since: Micros
    size: float
    sigma: float
    reference: float
    """Its usual residual before the shift."""
    clears_at: float
    is_flat: bool


class DailyTest:
    def __init__(self, limits: Limits, inputs: Mask, settings: PeersSettings) -> None:
        self.limits, self._inputs = limits, inputs
        self._factors = np.where(inputs, np.inf, settings.threshold)
        self._accept_after = from_seconds(settings.accept_after)
        self.recent = RecentRows(len(inputs), settings.step)
        self.shifts: list[Shift] = []
        self.accepted: list[Shift] = []
        """Those that the last step ended by taking them as normal."""
        self.unexplained: list[int] = []
        """The sensors that have shifted together, where no one fault explains that."""
        self._offsets = np.zeros(len(inputs))
        """The accepted shifts, which are taken off the readings."""
        self._streak = 0

    def least_faults(self) -> tuple[Floats, Floats]:
        """Return about the smallest step, and drift per row, that raise each sensor's alarm."""
        limits = self.limits
        steps = self._factors * limits.given(np.ones(len(self._inputs), bool)) * limits.spread
        return steps, steps / ((REFERENCE_DAYS + 1) / 2 * self.recent.day)

    def step(self, time: Micros, readings: Floats) -> None:
        """NaN is no reading."""
        recent, self.accepted = self.recent, []
        before, stride = recent.open, recent.day // TESTS_A_DAY
        if time < (before - 2) * recent.length:
            self.shifts, self.unexplained = [], []
        recent.add(time, readings - self._offsets)
        if recent.open // stride != before // stride:
            self._judge(time)

    def dependants(self) -> Mask:
        """Return the sensors that are predicted much worse for the loss of those set aside."""
        aside = [each.suspects[0] for each in self.shifts]
        return np.asarray(self.limits.dependence()[aside].any(axis=0))

    def stand_ins(self, readings: Floats) -> dict[int, tuple[float, float]]:
        """Return what the others imply for each sensor that is set aside, and its sigma."""
        limits, aside = self.limits, [each.suspects[0] for each in self.shifts]
        x = self._scaled(readings[None] - self._offsets)
        x[:, aside] = np.nan
        expected = limits.mixture.predict(x).expected[0] * limits.spread + limits.centre
        values, sigmas = expected + self._offsets, limits.scatter * limits.spread
        return {
            i: (float(values[i] + each.reference), float(np.hypot(sigmas[i], each.sigma)))
            for i, each in zip(aside, self.shifts, strict=True)
        }

    def close(self, shift: Shift, *, accept: bool) -> None:
        """End an alarm. Its shift becomes normal, or else is taken to have gone."""
        self.shifts.remove(shift)
        self.recent.forget(shift.suspects[0], shift.began)
        if accept and shift.is_flat:
            self.start_afresh(shift.suspects[:1])
        elif accept:
            self._offsets[shift.suspects[0]] += shift.size

    def start_afresh(self, sensors: list[int]) -> None:
        """Learn the usual residuals of these sensors again, from the coming days."""
        for sensor in sensors:
            self.recent.forget(sensor)
        self.unexplained = [each for each in self.unexplained if each not in sensors]

    def _scaled(self, rows: Floats) -> Floats:
        """The fit knows nothing of inputs beyond its history, so those are cut off there.

        Only rows whose inputs are as far beyond it as the latest are kept. So a new set point
        starts new references, and is no fault of the sensors that follow it.
        """
        limits = self.limits
        x = np.clip((rows - limits.centre) / limits.spread, -_FARTHEST, _FARTHEST)
        if not self._inputs.any():
            return np.asarray(x)
        known = np.where(self._inputs, np.clip(x, limits.lowest, limits.highest), x)
        tolerance = _SAME_SETTING * (limits.highest - limits.lowest) + 1e-6
        beyond = x - known
        latest = beyond[len(x) - 1 - np.isnan(x[::-1]).argmin(axis=0), np.arange(x.shape[1])]
        known[(np.abs(beyond - latest) > tolerance).any(axis=1)] = np.nan
        return known

    def _judge(self, time: Micros) -> None:
        day, x = self.recent.day, self._scaled(self.recent.rows)
        believed = ~np.isnan(daily_means(x[-day:], day, self.limits.needed)[0])
        believed[[each.suspects[0] for each in self.shifts]] = False
        evidence = Evidence(self.limits, x, day, believed, self._factors)
        for shift in (standing := self.shifts.copy()):
            self._follow(shift, evidence, time)
        if self.shifts != standing:
            return
        # With no peer left, nothing tells a sensor's fault from a stop of the plant.
        is_over = evidence.excess.max() >= 1 and believed.sum() > 1
        self._streak = self._streak + 1 if is_over else 0
        if (evidence.excess[self.unexplained] < _CLEARED).all():
            self.unexplained = []
        if self._streak < _TESTS_TO_NAME:
            return
        suspects = evidence.suspects()
        is_plain = len(suspects) == 1 and evidence.excess[suspects[0]] >= 1
        if not is_plain and self._streak < _TESTS_TO_DOUBT:
            return
        if suspects:
            self._open(suspects, evidence, time)
        else:
            self.unexplained = self.unexplained or np.flatnonzero(evidence.excess >= 1).tolist()

    def _open(self, suspects: list[int], evidence: Evidence, time: Micros) -> None:
        i, recent = suspects[0], self.recent
        spread, reference = float(self.limits.spread[i]), evidence.reference(i)
        count = evidence.rows_shifted(i)
        size = float(np.nanmean(evidence.residuals[-min(count, recent.day) :, i])) - reference
        sigma = float(self.limits.given(evidence.believed, 0.0)[i]) / _SIGMAS_IN_LIMIT
        began, is_flat = (recent.open - count) * recent.length, bool(evidence.is_flat[i])
        clears_at = _CLEARED * min(float(evidence.limit[i]), abs(size))
        sizes = size * spread, sigma * spread, reference * spread, clears_at * spread
        self.shifts.append(Shift(suspects, began, time, *sizes, is_flat))
        self.unexplained, self._streak = [], 0

    def _follow(self, shift: Shift, evidence: Evidence, time: Micros) -> None:
        i, day = shift.suspects[0], self.recent.day
        mean = daily_means(evidence.residuals[-day:, i], day, self.limits.needed[i])[0]
        size = float(mean * self.limits.spread[i] - shift.reference)
        if np.isnan(size):
            return
        shift.size, shift.is_flat = size, bool(evidence.is_flat[i])
        # A frozen reading is right now and then, as the quantity passes through it.
        if abs(size) < shift.clears_at and not shift.is_flat:
            self.close(shift, accept=False)
        elif time - shift.since >= self._accept_after and not shift.is_flat:
            self.close(shift, accept=True)
            self.accepted.append(shift)
        elif len(shift.suspects) > 1 and evidence.believed[shift.suspects[1:]].all():
            whole = evidence.changing(i)
            left = whole.likeliest(shift.suspects)
            if left == [i]:
                shift.suspects = left
            elif len(left) == 1 and not np.isnan(whole.shift[left[0]]):
                self.shifts.remove(shift)
                self._open(left, whole, time)

    def save(self) -> Plain:
        return {
            "recent": self.recent.save(),
            "shifts": [asdict(each) for each in self.shifts],
            "unexplained": self.unexplained.copy(),
            "offsets": pack(self._offsets),
            "streak": self._streak,
        }

    def take_over(self, state: Plain, columns: Indices, *, is_new_fit: bool) -> None:
        """Carry on from another test's state. Each sensor was in one of its `columns`, or -1."""

        def taken(saved: Plain, new: float) -> Floats:
            return np.where(columns >= 0, unpack(saved)[..., columns], new)

        recent, day = state["recent"], self.recent.day
        rows, sums = pack(taken(recent["rows"], np.nan)), pack(taken(recent["sums"], 0.0))
        self.recent.restore(recent | {"rows": rows, "sums": sums})
        self._offsets = taken(state["offsets"], 0.0)
        self.shifts = renumbered([Shift(**each) for each in state["shifts"]], columns)
        self.unexplained = np.flatnonzero(np.isin(columns, state["unexplained"])).tolist()
        if not (is_new_fit and self.shifts):
            return
        # The fit may have learnt a part of each shift, so the shift's size sets its reference.
        x = self._scaled(self.recent.rows)[-day:]
        others = x.copy()
        others[:, [each.suspects[0] for each in self.shifts]] = np.nan
        residuals = x - self.limits.mixture.predict(others).expected
        means = daily_means(residuals, day, self.limits.needed)[0]
        for shift in self.shifts:
            if not np.isnan(mean := means[i := shift.suspects[0]]):
                shift.reference = float(mean * self.limits.spread[i]) - shift.size

    def restore(self, state: Plain) -> None:
        self.recent.restore(state["recent"])
        self.shifts = [Shift(**each) for each in state["shifts"]]
        self.unexplained, self._streak = list(state["unexplained"]), state["streak"]
        self._offsets = unpack(state["offsets"])
