"""Reading the rows below one header, a block at a time."""

import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, compress, pairwise
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from streamd.config.settings import Config
from streamd.core.errors import DataError
from streamd.core.plain import Indices
from streamd.ingest.samples import Reason, Rejection
from streamd.ingest.tables.cells import NOTHING, READING, CellReader, Notes
from streamd.ingest.tables.clock import NO_TIME, Clock
from streamd.ingest.tables.feeds import LongFeed, NothingToRead, WideFeed, mismatch, wide_feeds
from streamd.ingest.tables.headers import NextHeader, starts_as_data
from streamd.ingest.tables.layout import Layout, Part
from streamd.ingest.tables.names import Catalog, is_filled, tidy
from streamd.ingest.tables.numbers import Numbers, is_number, is_quantity, is_reading
from streamd.ingest.tables.quality import Flags, Rule, is_unmistakable
from streamd.ingest.tables.series import Series
from streamd.ingest.tables.sheets import Block
from streamd.ingest.tables.spool import RECORD, Records, join
from streamd.ingest.tables.timeline import Timeline

_SUMMARY = re.compile(r"(?i)(?:totals?|summe?|min(?:imum)?|max(?:imum)?|mean|average|avg):?")


class Batch(NamedTuple):
    records: Records
    rejections: list[Rejection]
    """These reject whole rows, and so have no time to be sorted by."""
    position: int


class _TimedColumns(NamedTuple):
    """The readings that share a time."""

    feed: WideFeed | LongFeed
    clock: Clock
    timeline: Timeline


class _Stretch(NamedTuple):
    """The rows between two copies of a header: the first of them, and the times of both ends."""

    line: int
    cells: list[str]
    first: int
    last: int


class Section:
    def __init__(self, layout: Layout, config: Config, catalog: Catalog) -> None:
        self._layout, self._name = layout, layout.sheet.name
        self._config, self._catalog = config, catalog
        self.end: int | None = None
        """The line of the next header, once the rows have been read up to it."""
        self.units: dict[str, str] = {}
        self._first_problem: str | None = None
        self._groups: list[_TimedColumns] = []
        self._repeats: list[int] = []
        self._stretches: dict[int, _Stretch] | None = None

    def _prepare(self) -> None:
        layout, data, catalog = self._layout, self._config.data, self._catalog
        names = layout.raw_names
        is_wanted = layout.tag is not None or catalog.takes_all
        if not (is_wanted or any(map(catalog.knows, names)) or any(map(catalog.begins, names))):
            raise mismatch(layout, catalog, "column", names)
        clocks = [self._clock(part) for part in layout.parts]
        series = Series(layout, data, catalog, clocks[0], self._blocks)
        self.units = series.units
        if layout.tag is None and len(clocks) == 1 and not series.columns and not data.series:
            self._stretches = {}
        feeds: Sequence[WideFeed | LongFeed] = (
            wide_feeds(layout, series, catalog)
            if layout.tag is None
            else [LongFeed(layout, series, catalog, self._blocks)]
        )
        pairs = zip(feeds, clocks, strict=True)
        self._groups = [_TimedColumns(f, c, Timeline(self._name, c)) for f, c in pairs if f.columns]
        if not self._groups:
            raise mismatch(layout, catalog, "column", [*series.names()] or names)
        values = {column for group in self._groups for column in group.feed.columns}
        numbers = Numbers(self._name, layout.sheet.separator, data, partial(self._scan, values))
        self._cells = CellReader(self._name, numbers, catalog)
        self._flags = self._judges(values)

    def _judges(self, values: set[int]) -> dict[int, list[tuple[int, Flags]]]:
        """Map each column of readings to the columns of flags that mark it, with their judges."""
        layout, good = self._layout, self._config.data.good_quality
        alike: dict[tuple[str, Rule], list[tuple[int, int]]] = {}
        for column, (word, rule, marked) in layout.flags.items():
            pairs = [(column, value) for value in sorted(values.intersection(marked) - {column})]
            alike.setdefault((word, rule), []).extend(pairs)
        # Beside other flags, the true and false of `Good` or `Questionable` need no list.
        rules = {rule for _, rule in alike}
        unlisted = (
            {"doubt", "validity"} if "codes" in rules else {"doubt"} if len(rules) > 1 else ()
        )
        judges: dict[int, list[tuple[int, Flags]]] = {}
        for (_, rule), pairs in filter(itemgetter(1), alike.items()):
            listed, cells = None if rule in unlisted else good, partial(self._scan_flags, pairs)
            judge = Flags(self._name, layout.names[pairs[0][0]], rule, listed, cells)
            for column, value in pairs:
                judges.setdefault(value, []).append((column, judge))
        return judges

    def _clock(self, part: Part) -> Clock:
        layout, columns = self._layout, part.time.columns
        rows = [row for row in layout.body if len(row[1]) > max(columns)]
        examples = [(line, part.time.join(cells[i] for i in columns)) for line, cells in rows]
        unit = "".join(layout.second_line[columns[0] : columns[0] + 1])
        time = part.time._replace(heading=f"{part.time.heading} {unit}")
        # Dates below a later header may also settle which comes first, the day or the month.
        rest = partial(layout.sheet.blocks, layout.line, len(layout.names))
        return Clock(self._name, time, self._config, examples, rest, layout.titles)

    @property
    def day_first(self) -> bool | None:
        return self._groups[0].clock.day_first if self._groups else None

    def find_end(self) -> int | None:
        """Pass over the rows, for the line of the next header."""
        deque(self._blocks(), 0)
        return self.end

    def _blocks(self) -> Iterator[Block]:
        layout, sheet = self._layout, self._layout.sheet
        blocks = sheet.blocks(layout.line, len(layout.names))
        header = NextHeader(layout.header, layout.body, sheet.separator)
        if sheet.header_line is None:
            blocks = header.blocks(blocks, layout.parts[0].time.columns[0])
        for block in blocks:
            for spare in layout.spares:
                value = layout.parts[0].values[0]
                pairs = zip(block.column(value), block.column(spare), strict=True)
                block.cells[value :: block.width] = [a if is_filled(a) else b for a, b in pairs]
            self._repeats = header.repeats
            yield block
        self.end = header.line

    def _scan(self, columns: set[int]) -> Iterator[tuple[int, str]]:
        for block in self._blocks():
            for column in sorted(columns):
                yield from zip(block.lines, block.column(column), strict=True)

    def _scan_flags(self, pairs: list[tuple[int, int]]) -> Iterator[tuple[int, str]]:
        """Yield the flags beside readings, and any others that show their convention."""
        for block in self._blocks():
            for flags, values in pairs:
                rows = zip(block.lines, block.column(flags), block.column(values), strict=True)
                yield from (
                    (n, flag)
                    for n, flag, cell in rows
                    if cell[-1:].isdecimal() or is_reading(cell) or is_unmistakable(flag)
                )

    def batches(self) -> Iterator[Batch]:
        """Raises NothingToRead if no sensor is fed."""
        self._prepare()
        position = 0
        for block in self._blocks():
            position = block.position
            rejections = list(self._reject_overlong(block))
            groups = self._groups if block.lines else []
            records = [self._read(group, block, rejections) for group in groups]
            yield Batch(join(records), rejections, position)
        if not any(group.timeline.rows for group in self._groups):
            if self._first_problem is not None:
                raise DataError(self._first_problem)
            raise NothingToRead(
                str(self._layout.error("there are no rows of data below the header"))
            )
        self._refuse_parallel_stretches()
        for group in self._groups:
            group.feed.finish()
            group.clock.finish()
            yield Batch(*group.timeline.finish(), position)

    def _read(self, group: _TimedColumns, block: Block, rejections: list[Rejection]) -> Records:
        stamps = group.clock.stamps(block)
        spans, lines = group.clock.read_many(stamps), np.asarray(block.lines)
        timed = spans[:, 0] != NO_TIME
        rejections += self._reject_untimed(group, block, stamps, np.flatnonzero(~timed))
        group.timeline.observe(spans[timed], lines[timed], stamps[int(np.argmax(timed))])
        self._note_stretches(block, np.flatnonzero(timed), spans[:, 0])
        columns, (rows, sensors) = group.feed.columns, group.feed.pick(block, timed)
        some = None if np.array_equal(rows, np.arange(len(timed))) else rows.tolist()
        cells = chain.from_iterable(block.column(column, some) for column in columns)
        values, notes = self._cells.values(list(cells), sensors)
        self._apply_flags(block, columns, some, notes.reshape(len(columns), len(rows)))
        kept = np.flatnonzero((notes != NOTHING) & (sensors >= 0))
        rows, notes = np.tile(rows, len(columns))[kept], notes[kept]
        records = np.empty(len(kept), RECORD)
        records["time"], records["sensor"], records["note"] = spans[rows, 0], sensors[kept], notes
        records["value"] = np.where(notes == READING, values[kept], lines[rows])
        return group.timeline.settle(records, lines[rows], spans[rows, 1])

    def _note_stretches(self, block: Block, rows: Indices, times: Indices) -> None:
        if self._stretches is None or not len(rows):
            return
        counts = np.searchsorted(self._repeats, np.asarray(block.lines)[rows])
        numbers, starts = np.unique(counts, return_index=True)
        for number, some in zip(numbers.tolist(), np.split(rows, starts[1:]), strict=True):
            first, last = int(times[some[0]]), int(times[some[-1]])
            new = _Stretch(block.lines[some[0]], block.row(some[0]), first, last)
            self._stretches[number] = self._stretches.get(number, new)._replace(last=last)

    def _refuse_parallel_stretches(self) -> None:
        """Under a repeated header, other readings of the same period are another series."""
        starts: dict[tuple[str, ...], _Stretch] = {}
        for one, other in pairwise((self._stretches or {}).values()):
            (a, b), (c, d) = sorted(one[2:]), sorted(other[2:])
            if min(b, d) - max(a, c) > min(b - a, d - c) / 2:
                starts[tuple((other if c >= a else one).cells)] = other
        # Downloads of one logger also overlap, but then their rows come twice.
        blocks = self._blocks() if starts else ()
        rows = (tuple(block.row(row)) for block in blocks for row in range(len(block.lines)))
        for cells, count in Counter(filter(starts.__contains__, rows)).items():
            if count == 1:
                raise self._layout.error(
                    "the header has come again, with other readings for the same period; give "
                    "each series its own column name, or set data.series to none if they are one",
                    starts[cells].line,
                )

    def _apply_flags(
        self, block: Block, columns: list[int], rows: list[int] | None, notes: Notes
    ) -> None:
        """`notes` has one line for each of the columns."""
        for place, column in enumerate(columns):
            for marks, judge in self._flags.get(column, ()):
                # In a wide table an empty cell is no reading, whatever its row's flag says.
                judged = (notes[place] != NOTHING) | (self._layout.tag is not None)
                flags = block.column(marks, rows)
                bad = self._cells.bad_flags(compress(flags, judged.tolist()), judge)
                for row, flag in enumerate(flags if bad else ()):
                    if flag in bad and judged[row]:
                        notes[place, row] = bad[flag]

    def _reject_overlong(self, block: Block) -> Iterator[Rejection]:
        for line, cells in block.overlong if self._layout.sheet.separator else ():
            if any(map(is_number, cells)) and not cells[0].startswith("#"):
                cause = f"the row has {len(cells)} cells, but the header has {block.width}"
                yield self._reject(Reason.MALFORMED, line, cause, "data.separator and data.header")

    def _reject_untimed(
        self, group: _TimedColumns, block: Block, stamps: list[str], rows: Indices
    ) -> Iterator[Rejection]:
        for row in rows.tolist():
            if self._has_readings(block, row, group.feed.columns):
                line, cause = block.lines[row], group.clock.problem(stamps[row])
                yield self._reject(Reason.BAD_TIME, line, cause, "data.time and data.time_format")

    def _has_readings(self, block: Block, row: int, columns: list[int]) -> bool:
        """Tell a row of readings from one of units, comments or totals, which loses nothing."""
        start, names = row * block.width, self._layout.names
        first = [tidy(cell) for cell in block.cells[start : start + min(block.width, 4)]]
        if first == names[:4] or first[0].startswith("#") or any(map(_SUMMARY.fullmatch, first)):
            return False
        cells = (block.cells[start + column] for column in columns)
        return any(map(is_quantity, cells)) or starts_as_data(first[0])

    def _reject(self, reason: Reason, line: int, cause: str, settings: str) -> Rejection:
        detail = f"{self._name}:{line}: {cause}"
        if self._first_problem is None:
            self._first_problem = f"{detail}, and no other row can be read either; see {settings}"
        return Rejection(reason, detail)
