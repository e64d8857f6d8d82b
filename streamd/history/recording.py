"""The history as a record to learn from."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import numpy as np

from streamd.alarms.work import Work, WorkPlan
from streamd.config.sensor import declared_name
from streamd.config.settings import Config
from streamd.core.timebase import ALWAYS, Period
from streamd.history.reader import History
from streamd.history.streams import by_time, inputs_by_time
from streamd.ingest.recording import Column, Contents, Recording
from streamd.ingest.samples import Input


@dataclass(frozen=True)
class KeptRecording(Recording):
    history: History = field(kw_only=True)

    @classmethod
    def of(cls, history: History, period: Period = ALWAYS) -> Self:
        commands = (entry.body for entry in history.journal(kind=""))
        plan = WorkPlan(Work.restore(each["work"]) for each in commands if "work" in each)
        return cls([history.path], period, plan, history=history)

    def inputs(self, config: Config) -> Iterator[Input]:
        return inputs_by_time(self.history, config, self.period)

    def only(self, paths: Sequence[Path]) -> Recording:
        return self

    def contents(self, config: Config, cleanup: ExitStack) -> Contents:
        """Give each sensor's numbers as they came, before `scale` and `offset`, as a table does."""
        history = self.history
        period = Period(max(self.period.start, history.horizon), self.period.end)
        names = sensors_in(history, period)

        def columns() -> Iterator[Column]:
            for name in names:
                pages = reversed(list(history.archived_rows(name, period)))
                rows = np.vstack([*pages, history.recent_rows(name, period)])
                for work in (each for each in self.plan.spans if each.concerns(name)):
                    rows = rows[(rows[:, 0] < work.start) | (rows[:, 0] > work.until)]
                times, firsts = np.unique(rows[:, 0].astype(np.int64), return_index=True)
                sensor = config.sensors.get(declared_name(config.sensors, name) or "")
                unit = sensor.unit if sensor and not sensor.conversion else None
                yield Column(name, False, unit, times, rows[firsts, 5])

        return Contents(names, None, columns)


def sensors_in(history: History, period: Period) -> list[str]:
    """Return the sensors that have a reading in a period."""
    numbers: set[int] = set()
    for readings in by_time(history, period):
        numbers.update(np.unique(readings.series).tolist())
    return [history.names[number] for number in sorted(numbers)]
