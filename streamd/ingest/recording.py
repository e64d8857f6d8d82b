"""A record to learn from: as the samples of a config's sensors, or column by column with none."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import groupby, islice
from pathlib import Path

import numpy as np

from streamd.config.sensor import SensorSettings
from streamd.config.settings import Config
from streamd.core.plain import Floats, Indices
from streamd.core.timebase import ALWAYS, Period
from streamd.ingest.captures import is_capture, read_captures
from streamd.ingest.data import read_data
from streamd.ingest.files import DataFile
from streamd.ingest.samples import Input, Sample
from streamd.ingest.tables.names import Catalog, split_unit
from streamd.ingest.tables.spool import RECORD, Records, Spool, join
from streamd.ingest.tables.table import open_tables

_EVERYTHING = "capture"


@dataclass(frozen=True)
class Column:
    """The numbers of one column, tag or topic."""

    name: str
    is_topic: bool
    unit: str | None
    times: Indices
    values: Floats


@dataclass(frozen=True)
class Contents:
    names: Sequence[str]
    """Every column, tag and topic, also those that hold no number."""
    day_first: bool | None
    columns: Callable[[], Iterator[Column]]
    """Only one of them is in memory at a time."""
    unnamed: Sequence[str] = ()
    """The names that were made up for columns with no header."""


@dataclass(frozen=True)
class Recording:
    paths: Sequence[Path]
    period: Period = ALWAYS

    def inputs(self, config: Config) -> Iterator[Input]:
        return read_data(config, self.paths, period=self.period)

    def only(self, paths: Sequence[Path]) -> "Recording":
        return replace(self, paths=paths)

    def contents(self, config: Config, cleanup: ExitStack) -> Contents:
        """Take every column, tag or topic for a sensor. They can be read until `cleanup` closes."""
        catalog, day_first = Catalog(None), None
        units: dict[str, str] = {}
        topics: set[str] = set()
        spool = cleanup.enter_context(Spool(catalog, key="sensor"))
        for file in [DataFile(path, config.data.encoding, cleanup) for path in self.paths]:
            if is_capture(file):
                topics |= _add_capture(spool, config, catalog, file)
                continue
            for table in open_tables(file, config, catalog):
                for batch in table.batches():
                    spool.add(batch.records[batch.records["note"] < 0])
                units |= table.stated_units()
                if table.day_first is not None:
                    day_first = table.day_first

        def columns() -> Iterator[Column]:
            start, end = self.period
            for number, records in _by_sensor(spool):
                name, times = catalog.names[number], records["time"]
                if (kept := (times >= start) & (times < end)).any():
                    unit = split_unit(name)[1] or units.get(name)
                    yield Column(name, name in topics, unit, times[kept], records["value"][kept])

        return Contents(catalog.names, day_first, columns, list(catalog.unnamed))


def _add_capture(spool: Spool, config: Config, catalog: Catalog, file: DataFile) -> set[str]:
    """Return the topics whose payloads the format `auto` can read."""
    listening = config.model_copy(update={"sensors": {_EVERYTHING: SensorSettings(topic="#")}})
    inputs = (item for _, item in read_captures(listening, [file], lambda _: None) if item.sensor)
    numbers: dict[str, list[int]] = {}
    while some := list(islice(inputs, 10_000)):
        rows = []
        for item in some:
            topic = str(item.sensor).removeprefix(f"{_EVERYTHING}/")
            if topic not in numbers:
                numbers[topic] = catalog.sensors_of(topic, set)
            if isinstance(item, Sample):
                rows += [(item.time, item.value, number, -1) for number in numbers[topic]]
        spool.add(np.array(rows, RECORD))
    return set(numbers)


def _by_sensor(spool: Spool) -> Iterator[tuple[int, Records]]:
    def pieces() -> Iterator[Records]:
        for batch in filter(len, spool.batches()):
            batch = batch.take(np.argsort(batch["sensor"], kind="stable"))
            yield from np.split(batch, np.flatnonzero(np.diff(batch["sensor"])) + 1)

    for number, group in groupby(pieces(), key=lambda piece: int(piece["sensor"][0])):
        yield number, join(list(group))
