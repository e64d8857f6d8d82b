"""The `peers` kind: readings in, and reconciled values, stand-ins and named faults out."""

import math
from collections.abc import Sequence

import numpy as np

from streamd.alarms.finding import Finding
from streamd.config.sensor import declared_name
from streamd.core.errors import Problem, SettingsError, some
from streamd.core.plain import Mask, Plain
from streamd.core.timebase import from_seconds, rfc3339
from streamd.models.base import Estimate, Frame, Model, ModelContext, Quality, StepResult
from streamd.models.fitted import refusal
from streamd.models.peers.estimates import Reconciler
from streamd.models.peers.fitted import load
from streamd.models.peers.gate import Gate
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
        self._monitor, self._digest = Monitor(0, settings), ""
        self._unfitted: list[str] = []
        known: list[str] = []
        if settings.fitted is not None:
            file, units, self._monitor = load(settings.fitted, settings, context)
            self._digest, known = file.digest, list(units)
            matches = [n for n in known if declared_name(context.sensors, n) in wildcards]
            names = list(dict.fromkeys(names + matches))
            self._unfitted = [name for name in names if name not in units]
            for name in units.keys() & names:
                if units[name] and units[name] != (context.sensor(name).unit or units[name]):
                    raise refusal(settings.fitted, f"has {name} in {units[name]}; fit it again")
        self._monitor.select(np.array([known.index(n) if n in known else -1 for n in names], int))
        self._take_names(names)

    def _take_names(self, names: list[str]) -> None:
        self._names, self._sensors = names, {name: self._context.sensor(name) for name in names}
        self._gate = Gate(list(self._sensors.values()))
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

    def step(self, frame: Frame) -> StepResult:
        self._add_matches(frame)
        monitor, names = self._monitor, self._names
        if not names:
            return StepResult({}, "bad")
        found = map(frame.readings.get, names)
        measured = [math.nan if each is None else each.value for each in found]
        readings = self._gate.admit(frame.time, measured)
        clock = local_clock(frame.time, self._context.timezone)
        if readings is not None:
            monitor.begin(frame.time, clock, readings)
        row = np.full(len(names), np.nan) if readings is None else readings
        given, step = monitor.believed(row), from_seconds(self._settings.step)
        values: dict[str, Estimate] = {}
        lost = monitor.time is None or not 0 <= frame.time - monitor.time < LONG_GAP * step
        doubtful = False
        if not (lost or self._context.alarms_only):
            shape = monitor.shape.now(clock)
            values, doubtful = self._reconciler(given).estimates(shape, row, measured)
        monitor.end()
        diagnostics: dict[str, Plain] = {}
        if monitor.is_learning:
            left = monitor.steps_to_learn()
            diagnostics["learning"] = [n for n, steps in zip(names, left, strict=True) if steps]
            diagnostics["learning_until"] = rfc3339(frame.time + round(left.max()) * step)
        if monitor.incidents:
            diagnostics["bias"] = {names[i.suspects[0]]: i.offset for i in monitor.incidents}
        unused = [i for i, believed in enumerate(given.tolist()) if not believed]
        excluded = tuple(names[i] for i in unused if not math.isnan(measured[i]))
        quality: Quality = (
            "bad" if lost else "uncertain" if doubtful or diagnostics or unused else "good"
        )
        return StepResult(values, quality, excluded, diagnostics, self._findings())

    def _add_matches(self, frame: Frame) -> None:
        """A wildcard sensor gains a match with its first reading."""
        new = sorted(frame.readings.keys() - self._sensors.keys())[
            : MOST_SENSORS - len(self._names)
        ]
        if new:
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

    def _findings(self) -> tuple[Finding, ...]:
        incidents, model = self._monitor.incidents, self._context.name
        if not incidents:
            return ()
        findings = [self._fault(each) for each in incidents if len(each.suspects) == 1]
        doubts = (each.suspects for each in incidents if len(each.suspects) > 1)
        if suspects := tuple(dict.fromkeys(self._names[i] for each in doubts for i in each)):
            text = (
                f"{some(list(suspects), 10)} no longer move together as they did, and the data "
                "cannot tell which is off: a sensor is at fault, or the plant has changed"
            )
            findings.append(Finding("inconsistent", model, text, suspects, proven=False))
        return tuple(findings)

    def _fault(self, incident: Incident) -> Finding:
        unit = self._sensors[name := self._names[incident.suspects[0]]].unit
        size = f"{abs(incident.size):.3g} {unit or ''}".rstrip()
        side = "above" if incident.size > 0 else "below"
        basis = "its peers and its" if len(self._names) > 1 else "its"
        text = (
            f"{name} reads {size} {side} what is expected from {basis} own past: either the sensor "
            "has drifted or stepped, or its part of the plant has really changed"
        )
        bias = {"value": incident.size, "sigma": incident.sigma} | ({"unit": unit} if unit else {})
        return Finding("sensor_fault", name, text, (name,), {"bias": bias}, proven=False)

    def save(self) -> Plain:
        return {"names": self._names, "gate": self._gate.save(), "monitor": self._monitor.save()}

    def restore(self, state: Plain) -> None:
        self._take_names(list(state["names"]))
        self._gate.restore(state["gate"])
        self._monitor.restore(state["monitor"])
