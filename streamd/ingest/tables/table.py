"""Reading one table, a block of rows at a time."""

import re
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property, partial
from itertools import chain, compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamd.config.settings import Config
from streamd.errors import DataError
from streamd.ingest.files import DataFile
from streamd.ingest.samples import Reason, Rejection
from streamd.ingest.tables.clock import NO_TIME, Clock
from streamd.ingest.tables.layout import Layout, Part, find_layout
from streamd.ingest.tables.names import Catalog, loose, tidy
from streamd.ingest.tables.numbers import Numbers, is_number
from streamd.ingest.tables.quality import Flags
from streamd.ingest.tables.sheets import Block, text_sheets, workbook_sheets
from streamd.ingest.tables.spool import RECORD, Records, join
from streamd.ingest.tables.time_columns import is_date
from streamd.ingest.tables.timeline import Timeline
from streamd.ingest.values import Unusable, show
from streamd.plain import Floats

_READING, _NOTHING = -1, -2
_SUMMARY = re.compile(r"(?i)(?:totals?|summe?|min(?:imum)?|max(?:imum)?|mean|average|avg):?")
_CACHED = 200_000
_MOST_NOTES = 100_000

Indices = NDArray[np.intp]


class Batch(NamedTuple):
    records: Records
    rejections: list[Rejection]
    """Of whole rows, which have no time to be sorted by."""
    position: int


def open_tables(file: DataFile, config: Config, catalog: Catalog) -> list["Table"]:
    """Return a text file's table, or those of a workbook's sheets that have a sensor's data."""
    if not file.is_workbook:
        sheets = text_sheets(file, config.data.separator)
        return [Table(find_layout(sheets, config.data, catalog), config, catalog)]
    tables, errors = [], []
    for sheet in workbook_sheets(file, config.data.sheet):
        try:
            layout = find_layout([sheet], config.data, catalog)
            if (
                layout.tag is None
                and not catalog.takes_all
                and not any(map(catalog.knows, layout.raw_names))
            ):
                raise _mismatch(layout, catalog, "column", layout.raw_names)
        except DataError as error:
            errors.append(error)
        else:
            tables.append(Table(layout, config, catalog))
    if not tables:
        raise DataError("\n".join(map(str, errors)) or f"{file.name}: the workbook has no sheet")
    return tables


def _mismatch(layout: Layout, catalog: Catalog, kind: str, found: Collection[str]) -> DataError:
    return DataError(f"{layout.sheet.name}:{layout.line}: {catalog.describe_mismatch(kind, found)}")


class Table:
    def __init__(self, layout: Layout, config: Config, catalog: Catalog) -> None:
        self.layout = layout
        self.name = layout.sheet.name
        self._catalog = catalog
        self._tags: dict[str, list[int]] = {}
        self._notes: dict[tuple[Reason, str], int] = {}
        self._outcomes: dict[str, tuple[float, int]] = {}
        self._fed = False
        self._first_problem: str | None = None
        self._feeds = [self._columns_to_read(part) for part in layout.parts]
        values = sorted({column for feeds in self._feeds for column, _ in feeds})
        if not values:
            raise _mismatch(layout, catalog, "column", layout.raw_names)
        data = config.data
        cells = partial(self._cells, values)
        self._numbers = Numbers(
            self.name, layout.sheet.separator, data.decimal, data.missing, cells
        )
        flags = sorted({layout.quality[column] for column in values if column in layout.quality})
        self._flags = Flags(self.name, data.good_quality, partial(self._cells, flags))
        self.clocks = [self._clock(part, config) for part in layout.parts]
        self._timelines = [Timeline(self.name, clock, config) for clock in self.clocks]

    def stated_units(self) -> dict[str, str]:
        """Return the units that a row below the header gives, or a long table's unit column."""
        layout, names = self.layout, self.layout.names
        rows = [[tidy(cell) for cell in cells] for _, cells in layout.body]
        if layout.tag is not None:
            columns = [i for i, name in enumerate(names) if loose(name) in ("unit", "units", "uom")]
            full = [row for row in rows if len(row) == len(names)]
            return {row[layout.tag]: row[i] for row in full for i in columns[:1] if row[i]}
        if not rows or any(is_number(cell) or is_date(cell) for cell in rows[0]):
            return {}
        return {
            name: unit.strip("[]()") for name, unit in zip(names, rows[0], strict=False) if unit
        }

    def _blocks(self) -> Iterator[Block]:
        return self.layout.sheet.blocks(self.layout.line, len(self.layout.names))

    def _cells(self, columns: list[int]) -> Iterator[tuple[int, str]]:
        for block in self._blocks():
            for column in columns:
                yield from zip(block.lines, block.column(column), strict=True)

    def _clock(self, part: Part, config: Config) -> Clock:
        columns = part.time.columns
        rows = [row for row in self.layout.body if len(row[1]) > max(columns)]
        examples = [(line, part.time.join(cells[i] for i in columns)) for line, cells in rows]
        return Clock(self.name, part.time, config, examples, self._blocks)

    def _columns_to_read(self, part: Part) -> list[tuple[int, int]]:
        """Return each column with a sensor that it feeds; in a long table the rows tell that."""
        layout = self.layout
        if layout.tag is not None:
            return [(part.values[0], -1)]
        names = set(layout.names)
        feeds: dict[int, int] = {}
        for column in part.values:
            try:
                sensors = self._catalog.sensors_of(layout.raw_names[column], lambda: names)
            except Unusable as problem:
                raise DataError(f"{self.name}:{layout.line}: {problem.cause}") from None
            if sensors and self._is_repeated(column):
                cause = f"two columns are named {show(layout.names[column])}; rename one"
                raise DataError(f"{self.name}:{layout.line}: {cause}")
            feeds |= dict.fromkeys(sensors, column)
        return [(column, sensor) for sensor, column in feeds.items()]

    def _is_repeated(self, column: int) -> bool:
        return self._first_column[self.layout.names[column]] != column

    @cached_property
    def _first_column(self) -> dict[str, int]:
        values = [column for part in self.layout.parts for column in part.values]
        return {self.layout.names[column]: column for column in reversed(values)}

    def batches(self) -> Iterator[Batch]:
        position = 0
        for block in self._blocks():
            position = block.position
            rejections = list(self._reject_overlong(block))
            parts = [self._read_part(index, block, rejections) for index in range(len(self._feeds))]
            yield Batch(join(parts), rejections, position)
        if not any(timeline.rows for timeline in self._timelines):
            empty = f"{self.name}:{self.layout.line}: there are no rows of data below the header"
            raise DataError(self._first_problem or empty)
        if self.layout.tag is not None and not self._fed:
            raise _mismatch(self.layout, self._catalog, "tag", self._tags)
        for timeline in self._timelines:
            yield Batch(*timeline.finish(), position)

    def _reject_overlong(self, block: Block) -> Iterator[Rejection]:
        for line, cells in block.overlong:
            if any(map(is_number, cells)) and not cells[0].startswith("#"):
                cause = f"the row has {len(cells)} cells, but the header has {block.width}"
                yield self._reject_row(
                    Reason.MALFORMED, line, cause, "data.separator and data.header"
                )

    def _reject_row(self, reason: Reason, line: int, cause: str, settings: str) -> Rejection:
        detail = f"{self.name}:{line}: {cause}"
        if self._first_problem is None:
            self._first_problem = f"{detail}, and no other row can be read either; see {settings}"
        return Rejection(reason, detail)

    def _read_part(self, index: int, block: Block, rejections: list[Rejection]) -> Records:
        feeds, clock = self._feeds[index], self.clocks[index]
        if not feeds or not block.lines:
            return join([])
        stamps = clock.stamps(block)
        spans = clock.read_many(stamps)
        timed = spans[:, 0] != NO_TIME
        for row in np.flatnonzero(~timed).tolist():
            if self._has_data(block, row, feeds):
                cause, settings = clock.problem(stamps[row]), "data.time and data.time_format"
                rejections.append(
                    self._reject_row(Reason.BAD_TIME, block.lines[row], cause, settings)
                )
        columns = [column for column, _ in feeds]
        if self.layout.tag is None:
            rows = np.tile(np.arange(len(block.lines)), len(feeds))
            sensors = np.repeat([sensor for _, sensor in feeds], len(block.lines))
            cells = list(chain.from_iterable(map(block.column, columns)))
            picked = None
        else:
            rows, sensors = self._tagged_rows(block, self.layout.tag, timed)
            picked = rows.tolist() if not np.array_equal(rows, np.arange(len(timed))) else None
            cells = _pick(block.column(columns[0]), picked)
        values, notes = self._read_cells(cells)
        self._apply_flags(block, columns, picked, notes, timed[rows])
        kept = np.flatnonzero(timed[rows] & (notes != _NOTHING))
        rows, lines = rows[kept], np.asarray(block.lines)
        records = np.empty(len(kept), RECORD)
        records["time"], records["sensor"], records["note"] = (
            spans[rows, 0],
            sensors[kept],
            notes[kept],
        )
        records["value"] = np.where(notes[kept] == _READING, values[kept], lines[rows])
        timeline = self._timelines[index]
        timeline.observe(spans[timed], lines[timed], stamps[int(np.argmax(timed))])
        return timeline.settle(records, lines[rows], spans[rows, 1])

    def _has_data(self, block: Block, row: int, feeds: list[tuple[int, int]]) -> bool:
        """Tell a row of readings from one of units, markers or comments, which loses nothing."""
        cells = block.row(row)
        names = [tidy(cell) for cell in cells]
        if names != self.layout.names and sorted(names) == sorted(self.layout.names):
            cause = "the header comes again with its columns in another order; split the file here"
            raise DataError(f"{self.name}:{block.lines[row]}: {cause}")
        if names == self.layout.names or names[0].startswith("#") or _is_summary(names):
            return False
        return any(is_number(cells[column]) for column, _ in feeds)

    def _tagged_rows(
        self, block: Block, column: int, timed: NDArray[np.bool_]
    ) -> tuple[Indices, Indices]:
        """Return the rows of a long table that feed a sensor, and that sensor for each."""
        tags = block.column(column)
        if len(self._tags) > _CACHED:
            self._tags.clear()
        numbers = {tag: number for number, tag in enumerate(dict.fromkeys(tags))}
        for tag in [tag for tag in numbers if tag not in self._tags]:
            try:
                self._tags[tag] = self._catalog.sensors_of(tag, lambda: self._all_tags)
            except Unusable as problem:
                raise DataError(
                    f"{self.name}:{block.lines[tags.index(tag)]}: {problem.cause}"
                ) from None
        fed = [self._tags[tag] for tag in numbers]
        codes = np.fromiter(map(numbers.__getitem__, tags), np.intp, len(tags))
        rows, sensors = [np.empty(0, np.intp)], [np.empty(0, np.intp)]
        for place in range(max(map(len, fed))):
            sensor = np.array([each[place] if place < len(each) else -1 for each in fed])[codes]
            rows.append(np.flatnonzero((sensor >= 0) & timed))
            sensors.append(sensor[rows[-1]])
            self._fed = True
        return np.concatenate(rows), np.concatenate(sensors)

    @cached_property
    def _all_tags(self) -> set[str]:
        tags = (set(block.column(self.layout.tag or 0)) for block in self._blocks())
        return {tidy(tag) for some in tags for tag in some if self._catalog.knows(tag)}

    def _read_cells(self, cells: list[str]) -> tuple[Floats, NDArray[np.int32]]:
        values = self._numbers.read_many(cells)
        notes = np.full(len(cells), _READING, np.int32)
        if len(odd := np.flatnonzero(np.isnan(values))):
            texts = _pick(cells, odd.tolist())
            if len(self._outcomes) > _CACHED:
                self._outcomes.clear()
            for text in [text for text in dict.fromkeys(texts) if text not in self._outcomes]:
                self._outcomes[text] = self._read_odd_cell(text)
            values[odd], notes[odd] = zip(*map(self._outcomes.__getitem__, texts), strict=True)
        return values, notes

    def _read_odd_cell(self, text: str) -> tuple[float, int]:
        try:
            return self._numbers.read(text), _READING
        except Unusable as problem:
            empty = problem.reason is Reason.EMPTY
            return 0.0, _NOTHING if empty else self._note(problem.reason, problem.cause)

    def _note(self, reason: Reason, cause: str) -> int:
        notes = self._catalog.notes
        if (reason, cause) not in self._notes and len(notes) >= _MOST_NOTES:
            cause = reason.value.replace("_", " ")
        if (reason, cause) not in self._notes:
            self._notes[reason, cause] = len(notes)
            notes.append((reason, self.name, cause))
        return self._notes[reason, cause]

    def _apply_flags(
        self,
        block: Block,
        columns: list[int],
        picked: list[int] | None,
        notes: NDArray[np.int32],
        timed: NDArray[np.bool_],
    ) -> None:
        quality = self.layout.quality
        if not quality or not len(notes):
            return
        by_column = zip(
            columns, np.split(notes, len(columns)), np.split(timed, len(columns)), strict=True
        )
        for column, own_notes, own_timed in by_column:
            if column not in quality:
                continue
            flags = _pick(block.column(quality[column]), picked)
            used = set(flags) if own_timed.all() else set(compress(flags, own_timed))
            bad = {
                flag: self._note(Reason.BAD_QUALITY, f"its quality is {show(tidy(flag))}")
                for flag in sorted(used)
                if not self._flags.is_good(flag)
            }
            for row, flag in enumerate(flags if bad else ()):
                # In a wide table an empty cell is no reading, whatever its row's flag says.
                if flag in bad and (own_notes[row] != _NOTHING or self.layout.tag is not None):
                    own_notes[row] = bad[flag]


def _is_summary(cells: list[str]) -> bool:
    return any(map(_SUMMARY.fullmatch, cells[:4]))


def _pick(cells: list[str], rows: Sequence[int] | None) -> list[str]:
    return cells if rows is None else [cells[row] for row in rows]
