"""Finding a table in a sheet: its header, and what each column is for."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import dropwhile

from streamd.config.data import DataSettings
from streamd.core.errors import DataError, suggest
from streamd.ingest.tables.flag_columns import (
    QUALITY_NAMES,
    FlagColumn,
    flag_columns,
    has_readings,
    rule_for,
)
from streamd.ingest.tables.headers import NextHeader, is_data, starts_as_data
from streamd.ingest.tables.headings import (
    are_groups,
    default_names,
    first_dated_row,
    is_wider,
    whole_headings,
    with_groups,
)
from streamd.ingest.tables.names import Catalog, loose, tidy
from streamd.ingest.tables.numbers import is_number, is_quantity
from streamd.ingest.tables.quality import are_surely_flags
from streamd.ingest.tables.sheets import Row, Sheet
from streamd.ingest.tables.time_columns import (
    Columns,
    Piece,
    TimeColumns,
    find_time,
    has_time_word,
    is_date,
    is_moment,
    is_time_name,
    is_time_part,
    mostly,
    named_time,
    squeeze,
    times_its_neighbour,
)
from streamd.ingest.tables.units import is_unit
from streamd.ingest.values import show

_SURE_TAG_NAMES = ("tag", "tagname", "tagpath", "sensor", "sensorname", "entityid")
_TAG_NAMES = (
    *(*_SURE_TAG_NAMES, "field", "varname", "variable"),
    *("pointname", "point", "signal", "channel", "metric", "parameter", "item", "name", "topic"),
    *("tagid", "sensorid", "pointid", "itemid", "nodeid", "id", "series", "key", "measurement"),
    "tagindex",
)
# A database keeps each type of reading in a column of its own.
_TYPED_NAMES = tuple(
    name
    for kind in ("numeric", "float", "double", "dbl", "real", "int", "integer", "long", "bool")
    for name in (f"{kind}value", f"value{kind}", f"{kind}v")
)
_VALUE_NAMES = (
    *("value", "val", "varvalue", "tagvalue", *_TYPED_NAMES, "reading", "v"),
    *("wert", "messwert", "valeur", "valor", "valore", "waarde", "wartość", "result", "pv"),
)
UNIT_NAMES = ("unit", "units", "uom")
_CANDIDATES = 12
_CELLS_TO_LOOK_AT = 20_000


@dataclass
class Part:
    """Columns of readings that share a time."""

    time: TimeColumns
    values: list[int] = field(default_factory=list)


@dataclass
class Layout:
    sheet: Sheet
    header: Row
    raw_names: list[str]
    names: list[str]
    body: list[Row]
    """The first rows below the header."""
    parts: list[Part]
    titles: str = ""
    tag: int | None = None
    """A long table's column of sensor names. It has one part, with one column of values."""
    spares: list[int] = field(default_factory=list)
    """The columns that hold a long table's reading when its value column is empty."""
    flags: dict[int, FlagColumn] = field(default_factory=dict)

    @property
    def line(self) -> int:
        return self.header[0]

    @cached_property
    def second_line(self) -> list[str]:
        """The row below the header, unless it is data."""
        cells = [tidy(cell) for _, row in self.body[:1] for cell in row]
        if any(is_number(cell) or is_date(cell) for cell in cells):
            return []
        return [re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell) for cell in cells]

    def stated_units(self) -> dict[str, str]:
        pairs = zip(self.names, self.second_line, strict=False)
        return {name: unit for name, unit in pairs if is_unit(unit)}

    def error(self, cause: str, line: int | None = None) -> DataError:
        return DataError(f"{self.sheet.name}:{line or self.line or 1}: {cause}")


def find_layout(sheets: Sequence[Sheet], settings: DataSettings, catalog: Catalog) -> Layout:
    """Return the likeliest table among some ways to split one file into cells."""
    found: list[tuple[_Header, Layout]] = []
    errors: list[tuple[tuple[int, int], DataError]] = []
    heads: dict[Sheet, list[Row]] = {}
    line = sheets[0].header_line or settings.header
    for sheet in sheets:
        if found and sheet.separator == " ":
            break
        head = heads[sheet] = sheet.head()
        candidates = _header_candidates(head, line, sheet.separator, catalog)
        if not found and (body := _unnamed_rows(sheet, head, candidates, line, catalog)):
            row = body[0][0] - 1, default_names(sheet, body, catalog)
            layout = _Header(sheet, row, [], body, settings, catalog).layout()
            layout.titles = _titles(head[: -len(body)])
            return layout
        for index in candidates:
            depth = max(_CELLS_TO_LOOK_AT // len(head[index][1]), 20)
            above, body = head[index - 1][1] if index else [], head[index + 1 :][:depth]
            header = _Header(sheet, head[index], above, body, settings, catalog)
            try:
                found.append((header, layout := header.layout()))
            except DataError as error:
                # Spaces split any title into many cells, which makes it no likelier a header.
                filled = 0 if sheet.separator == " " else header.filled
                errors.append(((header.known, filled), error))
                continue
            layout.titles = _titles(head[:index])
    if found:
        best = max(found, key=lambda entry: entry[0].score(entry[1]))[1]
        first = next(one for header, one in found if one is best or header.precedes(one, best))
        _refuse_data_above(first, [] if line else heads[first.sheet])
        return first
    if errors:
        raise max(errors, key=lambda entry: entry[0])[1]
    raise DataError(
        f"{sheets[0].name}:{line if isinstance(line, int) else sheets[0].first_line}: found no "
        "row of column names; a table needs a time column and at least one more; see "
        "data.separator, and set data.header to the line of the names or to none"
    )


def _titles(rows: list[Row]) -> str:
    return "\n".join(" ".join(cells[:30]) for _, cells in rows)


def _unnamed_rows(
    sheet: Sheet, head: list[Row], candidates: list[int], line: int | str | None, catalog: Catalog
) -> list[Row]:
    """Return the first rows of a table that has no header, or none if it may have one."""
    if line == "none":
        return list(dropwhile(lambda row: len(row[1]) < 2 or not is_data(row[1]), head))
    if line is not None or (start := first_dated_row(head)) is None:
        return []
    # A line such as `[Data]` ends a logger's settings, whose words name no columns.
    marker = max((i for i in range(start) if _is_marker(head[i][1])), default=-1)
    last = max(i for i, (_, cells) in enumerate(head) if i == start or is_date(cells[0]))
    for index in candidates:
        cells = head[index][1][:30]
        names_time = sheet.separator != " " and any(map(is_time_name, cells))
        is_as_wide = len(head[index][1]) == len(head[start][1])
        if (
            names_time
            or (marker < index < last and any(map(tidy, cells[1:])))
            or (is_as_wide and any(map(catalog.knows, cells)))
        ):
            return []
    # The header may yet be a row of numbers, such as meters' ids, or have another separator.
    above = head[start - 1][1] if start else []
    is_as_wide = len(above) == len(head[start][1]) and is_number(above[-1])
    may_be_header = is_as_wide or has_time_word(" ".join(above[:30]))
    return [] if may_be_header else head[start:]


def _is_marker(cells: list[str]) -> bool:
    return re.fullmatch(r"\[\w+\]|\d+", tidy(" ".join(cells))) is not None


def _header_candidates(
    head: list[Row], line: int | str | None, separator: str | None, catalog: Catalog
) -> list[int]:
    """Return the rows that could be the header: the widest of those that are not data."""
    if line is not None:
        return [index for index, row in enumerate(head) if row[0] == line]
    widths: dict[int, int] = {}
    first: list[int] = []
    data_rows = 0
    for index, (_, cells) in enumerate(head):
        filled = [cell for cell in cells[:30] if tidy(cell)]
        named = any(is_time_name(tidy(cell).lstrip("#")) for cell in filled)
        numbers = [cell for cell in filled if is_number(cell) and not catalog.knows(cell)]
        if any(map(is_date, filled)) or (not named and 2 * len(numbers) >= len(filled) > 0):
            data_rows += 1
            if data_rows > 40:
                break
        elif len(cells) > 1 and not _is_comment(cells[:30], separator, catalog):
            widths[index] = sum(1 for cell in cells if cell.strip()) + named
            first = first or ([index] if named else [])
    return sorted({*first, *sorted(widths, key=lambda index: -widths[index])[:_CANDIDATES]})


def _is_comment(cells: list[str], separator: str | None, catalog: Catalog) -> bool:
    """A line that starts with # may yet be the header, if it names a time or a sensor."""
    if not cells[0].startswith("#") or catalog.knows(cells[0]):
        return False
    names = [tidy(cell).lstrip("# ") for cell in cells]
    # Spaces and bars also split prose and lists of keys, where a word for time means little.
    if separator not in (" ", "|") and (not names[0] or any(map(has_time_word, names))):
        return False
    return not any(is_time_name(n) or is_time_part(n) or catalog.knows(n) for n in names)


def _refuse_data_above(layout: Layout, head: list[Row]) -> None:
    above = [row for row in head if row[0] < layout.line]
    lines = [line for line, cells in above if starts_as_data(" | ".join(cells[:30]))]
    if len(lines) > 2:
        cause = f"these rows have no header; add one, or set data.header to {layout.line}"
        raise layout.error(f"{cause} to leave them out", lines[0])


class _Header:
    """One row, tried as the header."""

    def __init__(
        self,
        sheet: Sheet,
        row: Row,
        above: list[str],
        body: list[Row],
        settings: DataSettings,
        catalog: Catalog,
    ) -> None:
        sheet.check_width(row[0], len(row[1]))
        self._sheet, self._settings, self._catalog = sheet, settings, catalog
        self._row, self._line, self._raw = row, row[0], list(row[1])
        if self._raw[0].startswith("#") and not catalog.knows(self._raw[0]):
            self._raw[0] = self._raw[0].lstrip("# ")
            self._raw = self._raw[1:] if sheet.separator == " " and not self._raw[0] else self._raw
        self._raw = with_groups(whole_headings(self._raw, sheet.separator, body), above)
        self._names = [tidy(name) for name in self._raw]
        self._below = body[0][1] if body else []
        self._next = NextHeader(row, body, sheet.separator)
        body = body if sheet.header_line else self._next.rows(body)
        self._body = [row for row in body if not re.match(r"#(?!\d)", row[1][0])]
        self._cells: Columns = cache(self._filled_cells)
        self._wanted = {index for index, name in enumerate(self._raw) if catalog.knows(name)}
        self._begun = {index for index, name in enumerate(self._raw) if catalog.begins(name)}
        self.known = len(self._wanted | self._begun)
        self.filled = sum(map(bool, self._names))

    def _filled_cells(self, index: int) -> list[str]:
        cells = (row[index] for _, row in self._body if index < len(row))
        return [cell for cell in cells if cell.strip()]

    def score(self, layout: Layout) -> tuple[int, ...]:
        """Rank by the sensors named, not being groups, a time by name, fitting rows, and width."""
        time = layout.parts[0].time
        fits = [len(cells) for _, cells in self._body[:20]].count(len(self._names))
        named = any(is_time_name(self._names[index]) for index in time.columns)
        known = self.known if layout.tag is None else 1 + len(self._names)
        is_timed, is_fit = named or len(time.pieces) > 2, 2 * fits >= len(self._body[:20])
        return known, not are_groups(self._row[1], self._below), is_timed, is_fit, self.filled

    def precedes(self, layout: Layout, best: Layout) -> bool:
        """Whether this heads a table of its own above a likelier one, and not export details."""
        if layout.sheet is not best.sheet or (self._next.line or best.line + 1) > best.line:
            return layout.sheet is best.sheet and layout.names == best.names
        time = layout.parts[0].time
        rows = sum(is_data(cells) and any(map(is_quantity, cells)) for _, cells in self._body)
        alike = self.known or time.heading == best.parts[0].time.heading
        return rows >= (1 if alike else 3) and bool(alike or has_time_word(time.heading))

    def layout(self) -> Layout:
        time = self._time()
        if self._sheet.separator == " " and is_wider(self._names, self._body):
            raise self._error(
                "the header has more words than the rows have cells; put each name that has "
                "spaces in quotes, or set data.header to none"
            )
        free = sorted(set(range(len(self._names))).difference(time.columns))
        layout = Layout(self._sheet, self._row, self._raw, self._names, self._body, [])
        if (pair := self._tag_and_value(free)) is not None:
            layout.tag, value = pair
            layout.parts = [Part(time, [value])]
            rest = [index for index in free if index not in pair]
            if self._by_name(_TYPED_NAMES, [value]) and not self._settings.value:
                layout.spares = self._by_name(_TYPED_NAMES, rest)
            layout.flags = self._flags([value, *rest], rest, long=True)
        else:
            layout.flags = self._flags(free, sorted(set(free) - self._wanted), long=False)
            counts = Counter(self._names)
            taken = {
                index
                for index, flags in layout.flags.items()
                if not has_readings(
                    flags, self._cells(index), is_repeated=counts[self._names[index]] > 1
                )
            }
            layout.parts = self._parts(time, [index for index in free if index not in taken])
        return layout

    def _error(self, cause: str) -> DataError:
        return DataError(f"{self._sheet.name}:{self._line}: {cause}")

    def _find(self, name: str, setting: str) -> int:
        for spell in (str, loose):
            for index, candidate in enumerate(self._names):
                if spell(candidate) == spell(name):
                    return index
        raise self._error(
            f"data.{setting}: no column is named {name!r}{suggest(name, self._names)}"
        )

    def _time(self) -> TimeColumns:
        if self._settings.time:
            columns = [self._find(name, "time") for name in self._settings.time]
            return named_time(self._names, columns, self._cells)
        # A column that a sensor asks for by name is no part of the time.
        names = ["" if self._catalog.is_column(name) else name for name in self._names]
        if time := find_time(names, self._cells):
            return time
        listed = ", ".join(map(show, self._names[:8])) + (", ..." if len(names) > 8 else "")
        raise self._error(f"found no time among the columns {listed}; name it in data.time")

    def _by_name(self, names: Sequence[str], among: list[int]) -> list[int]:
        squeezed = {index: squeeze(self._names[index]) for index in among}
        found = [index for index in among if squeezed[index] in names]
        return sorted(found, key=lambda index: names.index(squeezed[index]))

    def _tag_and_value(self, free: list[int]) -> tuple[int, int] | None:
        settings = self._settings
        values = self._by_name(_VALUE_NAMES, free)
        roles = self._by_name((*_TAG_NAMES, *_VALUE_NAMES, *QUALITY_NAMES), free)
        if (self._wanted | self._begun).intersection(free).difference(roles):
            return None
        tags = [self._find(settings.tag, "tag")] if settings.tag else self._tags(free, values)
        if settings.value:
            values = [self._find(settings.value, "value")]
        elif tags and not values:
            others = sorted(set(free) - {tags[0], *self._by_name(QUALITY_NAMES, free)})
            values = [index for index in others if mostly(is_quantity, self._cells(index))]
            values = values or self._by_name(("state",), others)
            if len(values) > 1 and self._catalog.takes_all and not settings.tag:
                return None  # Each column is a quantity, and the tag splits it into series.
            if len(values) != 1:
                raise self._error(
                    f"{show(self._names[tags[0]])} names the sensors, but which column holds "
                    "their readings? Name it in data.value"
                )
        if settings.value and not tags:
            raise self._error("found no column of sensor names; name it in data.tag")
        return (tags[0], values[0]) if tags and values else None

    def _tags(self, free: list[int], values: list[int]) -> list[int]:
        """Return the columns that may name sensors, first those that name the config's."""
        cells, catalog = self._cells, self._catalog
        named = [i for i in self._by_name(_TAG_NAMES, free) if not mostly(is_moment, cells(i))]
        texts = [
            index
            for index in free[:50]
            if index not in values
            and not mostly(lambda cell: is_quantity(cell) or is_moment(cell), cells(index))
        ]
        if catalog.takes_all and values:
            others = self._by_name((*QUALITY_NAMES, *UNIT_NAMES), texts)
            return named or [i for i in texts if i not in others and not are_surely_flags(cells(i))]
        if catalog.takes_all:
            return self._by_name(_SURE_TAG_NAMES, texts)
        knowing = [i for i in (*named, *texts) if any(map(catalog.knows, set(cells(i))))]
        knowing = knowing or [
            i for i in (*named, *texts) if any(map(catalog.begins, set(cells(i))))
        ]
        return knowing if knowing or not values or self._wanted.intersection(free) else named

    def _flags(self, free: list[int], spare: list[int], *, long: bool) -> dict[int, FlagColumn]:
        if (name := self._settings.quality) is None:
            return flag_columns(self._names, self._cells, free, spare, long=long)
        if name.lower() == "none":
            return {}
        return {self._find(name, "quality"): FlagColumn("", rule_for(squeeze(name)), free)}

    def _parts(self, time: TimeColumns, columns: list[int]) -> list[Part]:
        """Some exports give each sensor a time column of its own, to the left of its values."""
        parts = [Part(time)]
        for index in columns:
            name = self._names[index]
            if index in self._wanted or not self._is_another_time(index, time):
                parts[-1].values += [index] if name else []
            elif parts[-1].values and index > time.columns[0] and len(time.pieces) == 1:
                neighbour = "".join(self._names[index + 1 : index + 2])
                if times_its_neighbour(name, neighbour, time.heading):
                    parts.append(Part(TimeColumns((Piece(index),), name)))
        return parts

    def _is_another_time(self, index: int, first: TimeColumns) -> bool:
        return mostly(is_date, self._cells(index)) or self._names[index] == first.heading != ""
