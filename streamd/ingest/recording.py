"""A record to learn from: as the samples of a config's sensors, or column by column with none."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from itertools import chain, groupby, islice
from pathlib import Path

import numpy as np

from streamd.alarms.work import WorkPlan
from streamd.config.settings import Config
from streamd.core.plain import Floats, Indices
from streamd.core.timebase import ALWAYS, Period
from streamd.ingest.captures import is_capture, messages_in
from streamd.ingest.data import read_data
from streamd.ingest.discovery import Discovery
from streamd.ingest.files import DataFile
from streamd.ingest.payloads.addresses import Address
from streamd.ingest.samples import Input
from streamd.ingest.tables.names import Catalog, split_unit
from streamd.ingest.tables.spool import RECORD, Records, Spool, join
from streamd.ingest.tables.table import open_tables
from streamd.ingest.values import Unusable


@dataclass(frozen=True)
class Column:
    """The numbers of one column, tag or topic."""

    name: str
    is_topic: bool
    unit: str | None
    times: Indices
    values: Floats
    address: Address | None = None
    """Where it arrives, if it is from a capture."""


@dataclass(frozen=True)
class Contents:
    names: Sequence[str]
    """Every column, tag and topic, also those that hold no number."""
    day_first: bool | None
    columns: Callable[[], Iterator[Column]]
    """Only one of them is in memory at a time."""
    unnamed: Sequence[str] = ()
    """The names that were made up for columns with no header."""
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Recording:
    paths: Sequence[Path]
    period: Period = ALWAYS
    plan: WorkPlan = field(default_factory=WorkPlan)
    """Nothing is to be learnt from the readings in this work."""

    def inputs(self, config: Config) -> Iterator[Input]:
        return read_data(config, self.paths, period=self.period)

    def only(self, paths: Sequence[Path]) -> "Recording":
        return replace(self, paths=paths)

    def contents(self, config: Config, cleanup: ExitStack) -> Contents:
        """Take every column, tag or topic for a sensor. They can be read until `cleanup` closes."""
        catalog, day_first = Catalog(None), None
        units: dict[str, str] = {}
        addresses: dict[str, Address] = {}
        notes: list[str] = []
        spool = cleanup.enter_context(Spool(catalog, key="sensor"))
        files = [DataFile(path, config.data.encoding, cleanup) for path in self.paths]
        if captures := list(filter(is_capture, files)):
            found = Discovery(config, lambda: chain(*(messages_in(config, f) for f in captures)))
            addresses, notes = _add_captures(spool, catalog, found), found.notes
        for file in (each for each in files if each not in captures):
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
                    address, values = addresses.get(name), records["value"][kept]
                    unit = split_unit(name)[1] or units.get(name)
                    unit = unit or (address.unit if address else None)
                    yield Column(name, bool(address), unit, times[kept], values, address)

        return Contents(catalog.names, day_first, columns, list(catalog.unnamed), notes)


def _add_captures(spool: Spool, catalog: Catalog, found: Discovery) -> dict[str, Address]:
    """Spool the readings, and return their addresses by the catalog's names."""
    numbers = {name: catalog.sensors_of(name, set) for name in found.addresses}
    for topic in found.unreadable:
        with suppress(Unusable):
            catalog.sensors_of(topic, set)
    samples = found.samples()
    while some := list(islice(samples, 10_000)):
        rows = [(each.time, each.value, n, -1) for each in some for n in numbers[each.sensor]]
        spool.add(np.array(rows, RECORD))
    return {catalog.names[n]: at for name, at in found.addresses.items() for n in numbers[name]}


def _by_sensor(spool: Spool) -> Iterator[tuple[int, Records]]:
    def pieces() -> Iterator[Records]:
        for batch in filter(len, spool.batches()):
            batch = batch.take(np.argsort(batch["sensor"], kind="stable"))
            yield from np.split(batch, np.flatnonzero(np.diff(batch["sensor"])) + 1)

    for number, group in groupby(pieces(), key=lambda piece: int(piece["sensor"][0])):
        yield number, join(list(group))
