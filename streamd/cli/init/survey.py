"""Reading data that no config describes yet: every column, tag or topic is a sensor."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import groupby, islice
from pathlib import Path

import numpy as np

from streamd.cli.init.proposals import Omission, Proposal, propose, sentinels
from streamd.config.sensor import SensorSettings
from streamd.config.settings import Config
from streamd.core.errors import DataError
from streamd.core.plain import Floats, Indices
from streamd.core.timebase import ALWAYS, Micros, Period
from streamd.ingest.captures import is_capture, read_captures
from streamd.ingest.files import DataFile
from streamd.ingest.samples import Sample
from streamd.ingest.tables.names import Catalog, split_unit
from streamd.ingest.tables.spool import RECORD, Records, Spool, join
from streamd.ingest.tables.table import open_tables

KEPT_SAMPLES = 18_000
_EVERYTHING = "capture"
_FLAG = re.compile(r"(?i)(.+?)[ _./-]*(?:qual(?:ity|ifiers?)?|flags?|q[ac]|qaqc|[ _./-](?:q|cd))")
_MOST_FLAGS = 32
_ALIKE = 0.8


@dataclass(frozen=True)
class Series:
    source: str
    """Its column, tag or topic."""
    is_topic: bool
    unit: str | None
    proposal: Proposal
    codes: tuple[float, ...] = ()
    """Its logger's codes for no reading."""
    times: Indices = field(default_factory=lambda: np.zeros(0, np.int64))
    values: Floats = field(default_factory=lambda: np.zeros(0))
    """With `times`, the latest samples that the proposal trusts."""


@dataclass
class Survey:
    series: list[Series] = field(default_factory=list)
    unreadable: list[str] = field(default_factory=list)
    """Columns or tags with no number in them."""
    flags: list[str] = field(default_factory=list)
    """Columns that qualify another's readings."""
    missing: set[float] = field(default_factory=set)
    day_first: bool | None = None
    start: Micros = 0
    end: Micros = 0


def survey(config: Config, paths: Sequence[Path], period: Period = ALWAYS) -> Survey:
    """Only one sensor's whole record is in memory at a time."""
    found, catalog = Survey(), Catalog(None)
    units: dict[str, str] = {}
    topics: set[str] = set()
    switched: dict[int, Series] = {}
    """Those with wild values, as they are if a status explains those."""
    with ExitStack() as cleanup:
        spool = cleanup.enter_context(Spool(catalog, key="sensor"))
        for file in [DataFile(path, config.data.encoding, cleanup) for path in paths]:
            if is_capture(file):
                topics |= _add_capture(spool, config, catalog, file)
                continue
            for table in open_tables(file, config, catalog):
                for batch in table.batches():
                    spool.add(batch.records[batch.records["note"] < 0])
                units |= table.stated_units()
                if table.day_first is not None:
                    found.day_first = table.day_first
        spans, stems = [], {split_unit(name)[0].casefold() for name in catalog.names}
        for number, records in _by_sensor(spool):
            records = records[(records["time"] >= period.start) & (records["time"] < period.end)]
            if not len(records):
                continue
            name = catalog.names[number]
            if _is_flag(name, records["value"], stems):
                found.flags.append(name)
                continue
            source = name, name in topics, split_unit(name)[1] or units.get(name)
            series = _series(source, records)
            if any(each.what == "wild" for each in series.proposal.omissions):
                switched[len(found.series)] = _series(source, records, is_switched=True)
            found.series.append(series)
            found.missing.update(series.codes)
            times = records["time"][~np.isin(records["value"], series.codes)]
            spans += [int(times.min()), int(times.max())]
    if not found.series:
        raise DataError(f"{', '.join(map(str, paths))}: found no readings that are plain numbers")
    statuses = [each for each in found.series if each.proposal.kind == "status"]
    for place, series in switched.items():
        wild = np.setdiff1d(series.times, found.series[place].times)
        if any(_marks(status, wild) for status in statuses):
            found.series[place] = series
    read = {series.source for series in found.series} | set(found.flags)
    found.unreadable = [name for name in catalog.names if name not in read]
    found.start, found.end = min(spans), max(spans)
    return found


def _series(
    source: tuple[str, bool, str | None], records: Records, *, is_switched: bool = False
) -> Series:
    """`source` has the first three fields of the result."""
    codes = sentinels(records["value"])
    is_code = np.isin(records["value"], codes)
    coded = Omission.of("logger code", records["time"], is_code)
    times, first = np.unique(records["time"][~is_code], return_index=True)
    values = records["value"][~is_code][first]
    proposal, healthy = propose(times, values, is_switched=is_switched)
    proposal = replace(proposal, omissions=coded + proposal.omissions)
    if is_code.mean() > 0.5:  # It is without a reading more often than not.
        proposal = replace(proposal, stale_after=None)
    kept = np.flatnonzero(healthy)[-KEPT_SAMPLES:]
    return Series(*source, proposal, tuple(codes), times[kept], values[kept])


def _marks(status: Series, times: Indices) -> bool:
    """Whether a status is in one of its states at nearly all of some times, and at few others."""
    for state in (0, 1):
        then = status.times[status.values == state]
        if np.isin(times, then).sum() > _ALIKE * max(len(times), len(then)):
            return True
    return False


def _is_flag(name: str, values: Floats, stems: Collection[str]) -> bool:
    """Whether a column is named like `temp_qual` beside `temp`, and holds a few whole codes."""
    match = _FLAG.fullmatch(name[-200:])
    if match is None or split_unit(match[1])[0].casefold() not in stems:
        return False
    return not (values % 1).any() and len(np.unique(values)) <= _MOST_FLAGS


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
