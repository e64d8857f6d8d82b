"""An engine that notes all that it is told, so that a replay can tell another one the same."""

from collections.abc import Iterable

from streamd.alarms.commands import Command
from streamd.core.errors import UserError
from streamd.core.state import Records
from streamd.core.timebase import Micros, rfc3339
from streamd.engine.clock import NEVER
from streamd.engine.core import Engine
from streamd.engine.events import rejection_row, sample_row
from streamd.engine.messages import Body
from streamd.history.batch import REJECTION, Batch
from streamd.ingest.samples import Input, Sample
from streamd.site import Site

_WAIT_UNIT = 10_000
"""Waits are rounded to this many microseconds, as their last digits would not compress."""


class RecordedEngine(Engine):
    def __init__(self, site: Site, records: Records | None = None) -> None:
        self.batch = Batch()
        self.batch.add_event("start", ())
        self._sparkplug_up: bool | None = None
        super().__init__(site, records)

    def ingest(self, inputs: Iterable[Input], now: Micros = 2**62) -> None:
        inputs, batch = list(inputs), self.batch
        for item in inputs:
            if type(item) is Sample and item.time <= now:
                batch.readings.append((*item, 0, 0))
            elif isinstance(item, Sample):
                batch.readings.append(sample_row(item, now))
            else:
                batch.add_event(REJECTION, rejection_row(item))
        super().ingest(inputs, now)

    def wait(self, elapsed: Micros, now: Micros) -> bool:
        elapsed = round(elapsed / _WAIT_UNIT) * _WAIT_UNIT
        mattered = super().wait(elapsed, now)
        self.batch.add_event("wait", (elapsed, now if mattered else 0))
        return mattered

    def note_outage(self, start: Micros, end: Micros) -> None:
        self.batch.add_event("outage", (start, end))
        super().note_outage(start, end)

    def expect_backlog(self, start: Micros, end: Micros) -> None:
        self.batch.add_event("backlog", (start, end))
        super().expect_backlog(start, end)

    def note_sparkplug_link(self, *, up: bool) -> None:
        if up != self._sparkplug_up:
            self._sparkplug_up = up
            self.batch.add_event("sparkplug", (up,))
        super().note_sparkplug_link(up=up)

    def end_value(self, sensor: str, time: Micros) -> None:
        self.batch.add_event("end_value", (sensor, time))
        super().end_value(sensor, time)

    def report_connection(self, now: Micros, problem: str | None, subject: str = "broker") -> None:
        self.batch.add_event("connection", (now, problem, subject))
        super().report_connection(now, problem, subject)

    def expire_shelves(self, now: Micros) -> None:
        before = len(self.messages)
        super().expire_shelves(now)
        if len(self.messages) > before:
            self.batch.add_event("shelves", (now,))

    def obey(self, command: Command, now: Micros) -> Body:
        fields = command.model_dump(mode="json", by_alias=True, exclude_unset=True)
        body = fields | {"received": rfc3339(now)}
        time = now if self.data_time == NEVER else self.data_time
        alarm = (fields.get("kind", ""), fields.get("subject", ""))
        self.batch.journal.append((time, "command", *alarm, body))
        try:
            understood = super().obey(command, now)
        except UserError as error:
            body["refused"] = str(error)
            raise
        self.batch.add_event("command", (fields, now))
        body |= understood
        return understood
