"""The `peers` kind: readings in, and reconciled values, stand-ins and named faults out."""

import math
from collections.abc import Mapping, Sequence, Set

import numpy as np

from streamd.alarms.finding import OF_READINGS, AlarmId, Endings
from streamd.config.sensor import declared_name
from streamd.core.errors import Problem, SettingsError, some
from streamd.core.plain import Floats, Mask, Plain
from streamd.core.timebase import Micros, from_seconds, rfc3339
from streamd.models.base import (
    Estimate,
    Frame,
    Model,
    ModelContext,
    Quality,
    Sensitivity,
    StepResult,
)
from streamd.models.fitted import refusal
from streamd.models.peers.carrying import carry, new_names
from streamd.models.peers.daily import Shift
from streamd.models.peers.estimates import Reconciler
from streamd.models.peers.findings import findings_of
from streamd.models.peers.fitted import load
from streamd.models.peers.gate import Gate
from streamd.models.peers.group import Group
from streamd.models.peers.monitor import LONG_GAP, Incident, Monitor
from streamd.models.peers.settings import PeersSettings
from streamd.models.peers.shape import local_clock

MOST_SENSORS = 200


class PeersModel(Model):
    def __init__(self, settings: PeersSettings, context: ModelContext) -> None:
        self._settings, self._context = settings, context
        self._members = settings.members(context.sensors)
        wildcards = {
            n for n in self._members if n in context.sensors and context.sensor(n).is_wildcard
        }
        names = [name for name in self._members if name not in wildcards]
        if len(names) > MOST_SENSORS:
            text = f"expected at most {MOST_SENSORS} sensors, got {len(names)}; make several groups"
            raise SettingsError([Problem(("sensors",), text)])
        self._group, self._digest = Group([], Monitor(0, settings)), ""
        self._unfitted: list[str] = []
        if settings.fitted is not None:
            file, units, self._group = load(settings.fitted, settings, context)
            self._digest = file.digest
            matches = [n for n in units if declared_name(context.sensors, n) in wildcards]
            names = list(dict.fromkeys(names + matches))
            self._unfitted = [name for name in names if name not in units]
            for name in units.keys() & names:
                if units[name] and units[name] != (context.sensor(name).unit or units[name]):
                    raise refusal(settings.fitted, f"has {name} in {units[name]}; fit it again")
        known, self._monitor = self._group.names, self._group.monitor
        self._loose = {n for n, fine in zip(known, self._monitor.judged, strict=True) if not fine}
        """The fit found these too loosely tied for the fine test."""
        times = {name: context.sensor(name).replaced_at(context.timezone) for name in names}
        others = {name for name, time in times.items() if (time or 0) > (self._monitor.time or 0)}
        columns = [known.index(n) if n in known and n not in others else -1 for n in names]
        self._monitor.select(np.array(columns, int))
        self._take_names(names)
        if self._group.daily is not None:
            self._group.daily.start_afresh(
                [k for k, n in enumerate(self._group.daily_names) if n not in names or n in others]
            )

    def _take_names(self, names: list[str]) -> None:
        self._names = self._group.names = names
        self._sensors = {name: self._context.sensor(name) for name in names}
        self._marks = {name: sensor.marks for name, sensor in self._sensors.items()}
        self._gate = Gate(list(self._sensors.values()))
        inputs = self._monitor.inputs = np.array([n in self._settings.inputs for n in names], bool)
        self._monitor.judged = np.array([n not in self._loose for n in names], bool) & ~inputs
        daily = self._group.daily_names
        self._columns = np.array([names.index(n) if n in names else -1 for n in daily], int)
        """Each column of the daily test has this place among the names, or -1."""
        self._cached: tuple[object, Reconciler] | None = None

    @property
    def sensors(self) -> Sequence[str]:
        return self._members

    def source_digest(self) -> str:
        return self._digest

    def warnings(self) -> Sequence[Problem]:
        if not self._unfitted:
            return ()
        text = f"lacks {some(self._unfitted, 10)}, which will be learnt from the stream"
        return [Problem(("fitted",), text)]

    def sensitivities(self) -> Mapping[str, Sensitivity]:
        wildcards = {name: Sensitivity() for name in self._members if name not in self._sensors}
        return wildcards | (self._group.sensitivities(self._settings.step) if self._names else {})

    def step(self, frame: Frame) -> StepResult:
        self._add_matches(frame)
        monitor, names = self._monitor, self._names
        if not names:
            return StepResult({}, "bad")
        found = map(frame.readings.get, names)
        measured = [math.nan if each is None else each.value for each in found]
        judged = measured
        if frame.under_work:
            pairs = zip(names, measured, strict=True)
            judged = [math.nan if name in frame.under_work else value for name, value in pairs]
        readings = self._gate.admit(frame.time, judged)
        clock = local_clock(frame.time, self._context.timezone)
        row = np.full(len(names), np.nan) if readings is None else readings
        aside = self._test_daily(frame.time, row)
        if readings is not None:
            # The fine test makes up its own mind about the sensors that it judges.
            monitor.begin(frame.time, clock, np.where(aside & ~monitor.judged, np.nan, row))
        given, step = monitor.believed(row) & ~aside, from_seconds(self._settings.step)
        values: dict[str, Estimate] = {}
        lost = monitor.time is None or not 0 <= frame.time - monitor.time < LONG_GAP * step
        doubtful = False
        if not lost and (self._context.plots or not self._context.alarms_only):
            shape = monitor.shape.now(clock)
            values, doubtful = self._reconciler(given).estimates(shape, row, measured)
            self._amend(values, row, given)
        monitor.end(self._excused())
        diagnostics: dict[str, Plain] = {}
        if monitor.is_learning:
            left = monitor.steps_to_learn()
            diagnostics["learning"] = [n for n, steps in zip(names, left, strict=True) if steps]
            diagnostics["learning_until"] = rfc3339(frame.time + round(left.max()) * step)
        biases = {self._suspects(each)[0]: each.size for each in self._shifts()}
        if biases := biases | {names[each.suspects[0]]: each.offset for each in monitor.incidents}:
            diagnostics["bias"] = biases
        unused = [i for i, believed in enumerate(given.tolist()) if not believed]
        excluded = tuple(names[i] for i in unused if not math.isnan(measured[i]))
        findings = findings_of(self._group, self._context.name, self._sensors)
        is_sure = not (doubtful or diagnostics or unused or findings)
        quality: Quality = "bad" if lost else "good" if is_sure else "uncertain"
        return StepResult(values, quality, excluded, diagnostics, findings, self._endings())

    def end_alarm(self, alarm: AlarmId, *, accept: bool) -> None:
        """End an alarm now. What it saw becomes normal, or else its cause has been repaired."""
        daily, daily_names = self._group.daily, self._group.daily_names
        aside = [self._suspects(each)[0] for each in self._shifts()]
        faults: list[Incident | Shift] = [*self._monitor.incidents, *self._shifts()]
        is_named = any(self._suspects(each)[0] == alarm[1] for each in faults)
        if accept and alarm[0] in OF_READINGS and alarm[1] in self._names:
            if alarm[0] == "range":
                self._gate.lift_usual(self._names.index(alarm[1]))
            if not is_named:
                self._learn_level(alarm[1])
        for incident in [each for each in self._monitor.incidents if self._alarm(each) == alarm]:
            self._monitor.close(incident, accept=accept)
            # The daily test must not find the same fault a little later.
            if daily and (name := self._suspects(incident)[0]) in daily_names and name not in aside:
                daily.start_afresh([daily_names.index(name)])
        if daily is None:
            return
        for shift in [each for each in daily.shifts if self._alarm(each) == alarm]:
            daily.close(shift, accept=accept)
        if alarm == ("inconsistent", self._context.name):
            daily.start_afresh(daily.unexplained)

    def _learn_level(self, name: str) -> None:
        """Another detector's alarm was accepted, before either test here had found the change."""
        self._monitor.expect_move(self._names.index(name))
        if self._group.daily and name in self._group.daily_names:
            self._group.daily.start_afresh([self._group.daily_names.index(name)])

    def forget_work(self, sensors: Sequence[str], start: Micros, until: Micros) -> None:
        if (daily := self._group.daily) is not None:
            for column, name in enumerate(self._group.daily_names):
                if name in sensors:
                    daily.recent.forget(column, start, until)

    def _test_daily(self, time: Micros, readings: Floats) -> Mask:
        """Return the sensors that the daily test sets aside."""
        aside = np.zeros(len(readings), bool)
        if (daily := self._group.daily) is not None:
            daily.step(time, np.where(self._columns < 0, np.nan, readings[self._columns]))
            for shift in daily.shifts:
                aside[self._columns[shift.suspects[0]]] = True
        return aside

    def _excused(self) -> Mask | None:
        """The fine test is upset by a close peer's fault, so the daily test then judges alone."""
        if (daily := self._group.daily) is None or not daily.shifts:
            return None
        return np.isin(np.arange(len(self._names)), self._columns[daily.dependants()])

    def _amend(self, values: dict[str, Estimate], readings: Floats, given: Mask) -> None:
        """Leave out the inputs, and put in the daily test's stand-ins.

        The monitor's own would be biased, as its means followed the fault until that was found.
        """
        for name in self._settings.inputs:
            values.pop(name, None)
        if (daily := self._group.daily) is None or not daily.shifts:
            return
        believed = np.where(given, readings, np.nan)
        found = {self._names[each.suspects[0]] for each in self._monitor.incidents}
        for i, (x, sigma) in daily.stand_ins(np.append(believed, np.nan)[self._columns]).items():
            if (name := self._group.daily_names[i]) not in found and (old := values.get(name)):
                old.value, old.sigma = x, math.hypot(sigma, self._sensors[name].steady_at(x))
                old.residual = None if old.measured is None else old.measured - x

    def _shifts(self) -> list[Shift]:
        return self._group.daily.shifts if self._group.daily else []

    def _suspects(self, fault: Incident | Shift) -> list[str]:
        names = self._group.daily_names if isinstance(fault, Shift) else self._names
        return [names[i] for i in fault.suspects]

    def _alarm(self, fault: Incident | Shift) -> AlarmId:
        first, *others = self._suspects(fault)
        return ("inconsistent", self._context.name) if others else ("sensor_fault", first)

    def _endings(self) -> Endings:
        daily = self._group.daily
        accepted: list[Incident | Shift] = [*self._monitor.accepted]
        accepted += daily.accepted if daily else ()
        return dict.fromkeys(map(self._alarm, accepted), "accepted")

    def _add_matches(self, frame: Frame) -> None:
        """A wildcard sensor gains a match with its first reading."""
        self._add_names(sorted(frame.readings.keys() - self._sensors.keys()))

    def _add_names(self, names: list[str]) -> None:
        if new := names[: MOST_SENSORS - len(self._names)]:
            columns = np.r_[np.arange(len(self._names)), np.full(len(new), -1)]
            self._monitor.select(columns)
            state = self._gate.save()
            self._take_names(self._names + new)
            self._gate.restore(state)

    def _reconciler(self, given: Mask) -> Reconciler:
        key = self._monitor.revision, given.tobytes()
        if self._cached is None or self._cached[0] != key:
            self._cached = key, Reconciler(self._monitor, self._sensors, given)
        return self._cached[1]

    def save(self) -> Plain:
        state = {"names": self._names, "gate": self._gate.save(), "monitor": self._monitor.save()}
        state |= {"fit": self._digest, "marks": self._marks, "loose": sorted(self._loose)}
        state |= {"daily_names": self._group.daily_names}
        return state | {"daily": self._group.daily.save()} if self._group.daily else state

    def restore(self, state: Plain) -> None:
        self._monitor.restore(state["monitor"])
        self._loose = set(state.get("loose", self._loose))
        self._group.daily_names = list(state.get("daily_names", self._group.daily_names))
        self._take_names(list(state["names"]))
        self._gate.restore(state["gate"])
        if self._group.daily is not None:
            self._group.daily.restore(state["daily"])

    def carry_over(self, state: Plain, edited: Set[str]) -> str | None:
        if "marks" not in state or not edited.isdisjoint({"step", "timezone"}):
            return None
        sensors, is_new_fit = self._context.sensors, self._digest not in ("", state["fit"])
        gone = (name for name in state["names"] if name not in self._names and name not in sensors)
        self._add_names([name for name in gone if declared_name(sensors, name) in self._members])
        names = new_names(state["marks"], self._marks)
        carry(self._group, state, names, self._settings, is_new_fit=is_new_fit)
        if self._digest == state["fit"]:
            self._loose = {names[name] for name in state["loose"] if name in names}
        self._take_names(self._names)
        learnt = "" if is_new_fit else ", and what it has learnt of the sensors that stay"
        return f"the faults that it follows{learnt}"
