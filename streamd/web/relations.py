"""What belongs together in a picture: variables, their sensors, their alarms and a map."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Generic, Protocol, TypeVar, get_args
from urllib.parse import quote

from streamd.config.alarms import Severity
from streamd.config.settings import Config
from streamd.core.plain import Plain
from streamd.history.variables import Variable
from streamd.web.traces import Trace

URGENCY: dict[str, int] = {name: rank for rank, name in enumerate(reversed(get_args(Severity)))}
"""Sorts severities, the gravest first."""
OF_SENSORS = frozenset({"stale", "range", "stuck", "rejected", "sensor_fault"})
LEAK = "leak/"


class Concern(Protocol):
    """An alarm, live or recorded."""

    @property
    def kind(self) -> str: ...
    @property
    def subject(self) -> str: ...
    @property
    def model(self) -> str: ...
    @property
    def severity(self) -> str: ...
    @property
    def suspects(self) -> Sequence[str]: ...
    @property
    def location(self) -> str | None: ...


C = TypeVar("C", bound=Concern)


def alarm_path(kind: str, subject: str) -> str:
    """Return the address of an alarm's page, relative to the status page."""
    return f"alarm/{quote(kind, safe='')}/{quote(subject, safe='')}"


def other_suspects(subject: str, suspects: Iterable[str], location: str | None) -> list[str]:
    """Return the suspects to list beside an alarm, beginning where the search is to begin."""
    others = (suspect for suspect in suspects if suspect != subject)
    return sorted(others, key=lambda suspect: location is None or suspect != LEAK + location)


class Gauges:
    """The sensors that measure each variable. Most variables are simply named after theirs."""

    def __init__(self, config: Config) -> None:
        self.named: dict[str, dict[str, tuple[str, ...]]] = {}
        """They are keyed by model and variable, for the kinds that have a `measure` section."""
        for model, settings in config.models.items():
            if isinstance(measure := getattr(settings, "measure", None), Mapping):
                self.named[model] = {
                    variable: (sensors,) if isinstance(sensors, str) else tuple(sensors)
                    for variable, sensors in measure.items()
                }

    def of(self, trace: Trace | Variable) -> tuple[str, ...]:
        named = self.named.get(trace.model)
        return (trace.name,) if named is None else named.get(trace.name, ())

    def describe(self, trace: Trace | Variable) -> dict[str, Plain]:
        """Return what the heading of a variable's chart says."""
        sensors = [sensor for sensor in self.of(trace) if sensor != trace.name]
        return {
            "model": trace.model.rstrip("/"),
            "name": trace.name,
            "unit": trace.unit,
            "sensors": sensors,
        }


class Concerns(Generic[C]):
    """Alarms by the sensors that they name or suspect, and by the model that they are about."""

    def __init__(self, alarms: Iterable[C]) -> None:
        self.by_sensor: dict[str, list[C]] = {}
        self.by_model: dict[str, list[C]] = {}
        for alarm in alarms:
            if alarm.kind in OF_SENSORS:
                self.by_sensor.setdefault(alarm.subject, []).append(alarm)
            elif alarm.model:
                self.by_model.setdefault(alarm.model, []).append(alarm)
                for suspect in alarm.suspects:
                    self.by_sensor.setdefault(suspect, []).append(alarm)

    def about(self, model: str, sensors: Iterable[str]) -> list[C]:
        """Return the alarms that a chart of a variable of this model and these sensors shows."""
        own = (alarm for sensor in sensors for alarm in self.by_sensor.get(sensor, ()))
        return list({id(a): a for a in (*self.by_model.get(model, ()), *own)}.values())

    def marks(self, model: str, sensors: Iterable[str]) -> Plain:
        """Return the severity of each sensor and suspected junction that a model's map marks.

        An incident's region is its suspects, and its `location` bears its name.
        """
        leaks = {
            suspect.removeprefix(LEAK): alarm.severity
            for alarm in sorted(self.by_model.get(model, ()), key=lambda a: -URGENCY[a.severity])
            for suspect in alarm.suspects
            if suspect.startswith(LEAK)
        }
        gravest = {name: self.gravest(name) for name in sensors if name in self.by_sensor}
        incidents = [
            [alarm.location, alarm.subject, alarm.severity]
            for alarm in self.by_model.get(model, ())
            if alarm.kind == "likely_leak" and alarm.location is not None
        ]
        marks = {"sensors": list(gravest.items()), "leaks": list(leaks.items())}
        return marks | ({"incidents": incidents} if incidents else {})

    def gravest(self, sensor: str) -> str:
        return min((alarm.severity for alarm in self.by_sensor[sensor]), key=URGENCY.__getitem__)
