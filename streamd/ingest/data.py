"""Recorded data, tables and captures alike, as one stream in order of time."""

import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain
from operator import itemgetter
from pathlib import Path

from streamd.config.settings import Config
from streamd.core.timebase import ALWAYS, Period
from streamd.ingest.captures import is_capture, read_captures
from streamd.ingest.exported import for_exports
from streamd.ingest.files import DataFile
from streamd.ingest.samples import Input, Rejection
from streamd.ingest.tables.names import Catalog
from streamd.ingest.tables.spool import Spool
from streamd.ingest.tables.table import open_tables
from streamd.models.workload import Times

# A table is read to its end before its first sample is handed on, since the last row may be the
# earliest. This much of its size counts as progress by then, and the rest as it is consumed.
_SHARE_OF_READING = 0.2


def read_data(
    config: Config,
    paths: Sequence[Path],
    progress: Callable[[int], None] | None = None,
    period: Period = ALWAYS,
    preview: Callable[[Times | None], None] = lambda _: None,
) -> Iterator[Input]:
    """Yield what the files hold, in bounded memory. Raises DataError if one cannot be read.

    `progress` is given further bytes, which add up to the size of the files on disk.
    Before the first sample, `preview` is given the times of all, unless some are in a capture.
    """
    inputs = _read(config, paths, progress or (lambda _: None), period, preview)
    if period == ALWAYS:
        return inputs
    start, end = period
    return (item for item in inputs if item.time is None or start <= item.time < end)


def _read(
    config: Config,
    paths: Sequence[Path],
    report: Callable[[int], None],
    period: Period,
    preview: Callable[[Times | None], None],
) -> Iterator[Input]:
    with ExitStack() as cleanup:
        files = [DataFile(path, config.data.encoding, cleanup) for path in paths]
        captures = [file for file in files if is_capture(file)]
        tables = [file for file in files if file not in captures]
        config = for_exports(config, tables)
        catalog = Catalog(config.sensors)
        spool = cleanup.enter_context(Spool(catalog))
        meter = _Meter(sum(file.size for file in tables), report)
        yield from _fill(spool, config, catalog, tables, meter)
        if tables and not captures:
            yield from catalog.absentees()
        preview(None if captures else partial(spool.times, period))
        rows = chain.from_iterable(_drain(spool, meter))
        if not captures:
            yield from rows
            return
        timed = ((item.time or 0, item) for item in rows)
        merged = heapq.merge(timed, read_captures(config, captures, report), key=itemgetter(0))
        yield from map(itemgetter(1), merged)


class _Meter:
    def __init__(self, total: int, report: Callable[[int], None]) -> None:
        self.total = total
        self._report = report
        self._done = 0

    def reach(self, done: float) -> None:
        if (further := min(round(done), self.total) - self._done) > 0:
            self._done += further
            self._report(further)


def _fill(
    spool: Spool, config: Config, catalog: Catalog, files: list[DataFile], meter: _Meter
) -> Iterator[Rejection]:
    before = 0
    for file in files:
        for table in open_tables(file, config, catalog):
            for batch in table.batches():
                spool.add(batch.records)
                meter.reach((before + batch.position) * _SHARE_OF_READING)
                yield from batch.rejections
        before += file.size


def _drain(spool: Spool, meter: _Meter) -> Iterator[Iterable[Input]]:
    done = 0
    for count, inputs in spool.drain():
        yield inputs
        done += count
        meter.reach(meter.total * (1 - (1 - _SHARE_OF_READING) * (1 - done / spool.count)))
    meter.reach(meter.total)
