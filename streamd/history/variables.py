"""From published messages to the history's rows, and the list of variables that have a chart."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass
from datetime import datetime
from zlib import crc32

from streamd.config.sensor import declared_name
from streamd.core.state import Changes, Saved
from streamd.core.timebase import from_datetime, rfc3339
from streamd.engine.core import Engine
from streamd.engine.messages import Body, Message
from streamd.history.batch import Batch
from streamd.site import Site

SECTION = "variable"


@dataclass(slots=True)
class Variable:
    model: str
    name: str
    unit: str | None
    measured: bool
    """Whether it has ever come with a reading."""
    edition: int
    """A checksum of the settings of the stepped model that last published it."""
    series: str
    """Its name in the history. Another unit makes another series, and no sensor's name has a #."""


class Variables:
    """An edited model lists a variable again, with all its past, once it has published it."""

    def __init__(self, site: Site, engine: Engine, saved: Saved, changes: Changes) -> None:
        self._engine, self._changes = engine, changes
        self._alarm_topics = f"{engine.config.mqtt.prefix}/alarm/"
        self._editions = {name: _edition(site, name) for name in site.models}
        self.models: dict[str, dict[str, Variable]] = {}
        for name in saved.names(SECTION):
            variable = Variable(*saved.take(SECTION, name))
            if self._goes_on(variable):
                self.models.setdefault(variable.model, {})[variable.name] = variable
            else:
                changes.delete(SECTION, name)

    def __iter__(self) -> Iterator[Variable]:
        for variables in self.models.values():
            yield from variables.values()

    def record(self, messages: list[Message], batch: Batch) -> None:
        """This runs for every message of the daemon, so it calls as little as it can."""
        models, add, stamp, time = self.models, batch.estimates.append, "", 0
        for topic, body in messages:
            if not body:
                self._record_withdrawal(topic, batch)
                continue
            if "time" in body and body["time"] != stamp:
                stamp = body["time"]
                time = from_datetime(datetime.fromisoformat(stamp))
            if "values" in body:
                variables = models.get(body["model"]) or models.setdefault(body["model"], {})
                for name, entry in body["values"].items():
                    get, variable = entry.get, variables.get(name)
                    measured = get("measured")
                    if variable is None or not (variable.measured or measured is None):
                        variable = variables[name] = self._list(body["model"], name, entry)
                    numbers = get("value"), get("lower"), get("upper"), get("sigma"), measured
                    add((variable.series, time, *numbers))
            elif "state" in body:
                batch.journal.append((time, "alarm", body["kind"], body["subject"], body))

    def _record_withdrawal(self, topic: str, batch: Batch) -> None:
        if topic.startswith(self._alarm_topics):
            kind, _, subject = topic.removeprefix(self._alarm_topics).partition("/")
            time = max(self._engine.data_time, 0)
            body = {"kind": kind, "subject": subject, "active": False, "state": "normal"}
            body |= {"outcome": "withdrawn", "time": rfc3339(time)}
            batch.journal.append((time, "alarm", kind, subject, body))

    def _list(self, model: str, name: str, entry: Body) -> Variable:
        edition, unit = self._editions.get(model, 0), entry.get("unit")
        series = f"{model}/{name}#{unit or ''}"
        variable = Variable(model, name, unit, "measured" in entry, edition, series)
        self._changes.put(SECTION, f"{model}/{name}", astuple(variable))
        return variable

    def _goes_on(self, variable: Variable) -> bool:
        if variable.model in self._editions:
            return self._editions[variable.model] == variable.edition
        channel = self._engine.channels.get(variable.name)
        if channel is None or (channel.checks.settings.unit or None) != variable.unit:
            return False
        return any(each.signal.model == variable.model for each in channel.signals)


def _edition(site: Site, name: str) -> int:
    """Sum up what decides which variables a model publishes, and in which units."""
    config, model = site.config, site.models[name]
    declared = (declared_name(config.sensors, sensor) or sensor for sensor in model.sensors)
    units = [config.sensors[sensor].unit for sensor in declared]
    return crc32(ascii((config.models[name], model.source_digest(), units)).encode())
