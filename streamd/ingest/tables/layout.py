"""Finding a table in a sheet: its header, and what each column is for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property

from streamd.config.data import DataSettings
from streamd.core.errors import DataError, suggest
from streamd.ingest.tables.headers import NextHeader, is_data, starts_as_data
from streamd.ingest.tables.names import Catalog, loose, tidy
from streamd.ingest.tables.numbers import is_number, is_quantity
from streamd.ingest.tables.quality import (
    Rule,
    are_marks,
    is_unmistakable,
    looks_like_flags,
    rule_for,
)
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
from streamd.ingest.tables.units import is_unit, split_unit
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
_VAGUE_NAMES = ("q", "status", "flag", "flags", "sts")
_QUALITY_NAMES = (
    *("opcquality", "quality", "qualitycode", "dataquality", "statuscode", "qual", "qualität"),
    *("qualité", "qualityflag", "qcflag", "validity", "dataintegrity", "valid", "isvalid", "good"),
    *("isgood", "questionable", "invalid", "qc", *_VAGUE_NAMES),
)
_QUALITY_SUFFIX = re.compile(
    r"(?i)(.+?)[\s._:/(\[-]+(quality|qual|q|qc|status|flag|validity|valid)[)\]]?"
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
    quality: dict[int, int] = field(default_factory=dict)
    """Maps a column of values to its column of flags."""
    rules: dict[int, Rule] = field(default_factory=dict)
    """How each column of flags is meant."""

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
        return DataError(f"{self.sheet.name}:{line or self.line}: {cause}")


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
        for index in _header_candidates(head, line, sheet.separator, catalog):
            sheet.check_width(head[index][0], len(head[index][1]))
            depth = max(_CELLS_TO_LOOK_AT // len(head[index][1]), 20)
            header = _Header(sheet, head[index], head[index + 1 :][:depth], settings, catalog)
            try:
                found.append((header, layout := header.layout()))
            except DataError as error:
                # Spaces split any title into many cells, which makes it no likelier a header.
                filled = 0 if sheet.separator == " " else header.filled
                errors.append(((header.known, filled), error))
                continue
            layout.titles = "\n".join(" ".join(cells[:30]) for _, cells in head[:index])
    if found:
        best = max(found, key=lambda entry: entry[0].score(entry[1]))[1]
        first = next(one for header, one in found if one is best or header.precedes(one, best))
        _refuse_data_above(first, [] if line else heads[first.sheet])
        return first
    if errors:
        raise max(errors, key=lambda entry: entry[0])[1]
    raise DataError(
        f"{sheets[0].name}:{settings.header or sheets[0].first_line}: found no row of column "
        "names; a table needs one, with a time column and at least one more; "
        "see data.header and data.separator"
    )


def _header_candidates(
    head: list[Row], line: int | None, separator: str | None, catalog: Catalog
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
        self, sheet: Sheet, row: Row, body: list[Row], settings: DataSettings, catalog: Catalog
    ) -> None:
        self._sheet, self._settings, self._catalog = sheet, settings, catalog
        self._row, self._line, self._raw = row, row[0], list(row[1])
        if self._raw[0].startswith("#") and not catalog.knows(self._raw[0]):
            self._raw[0] = self._raw[0].lstrip("# ")
            self._raw = self._raw[1:] if sheet.separator == " " and not self._raw[0] else self._raw
        self._names = [tidy(name) for name in self._raw]
        self._next = NextHeader(row, body, sheet.separator)
        body = body if sheet.header_line else self._next.rows(body)
        self._body = [row for row in body if not re.match(r"#(?!\d)", row[1][0])]
        self._rules: dict[int, Rule] = {}
        self._repeated: set[int] = set()
        self._cells: Columns = cache(self._filled_cells)
        self._wanted = {index for index, name in enumerate(self._raw) if catalog.knows(name)}
        self._begun = {index for index, name in enumerate(self._raw) if catalog.begins(name)}
        self.known = len(self._wanted | self._begun)
        self.filled = sum(map(bool, self._names))

    def _filled_cells(self, index: int) -> list[str]:
        cells = (row[index] for _, row in self._body if index < len(row))
        return [cell for cell in cells if cell.strip()]

    def score(self, layout: Layout) -> tuple[int, ...]:
        """Rank by the sensors named, a time by name, rows of the same width, and the width."""
        time = layout.parts[0].time
        fits = [len(cells) for _, cells in self._body[:20]].count(len(self._names))
        named = any(is_time_name(self._names[index]) for index in time.columns)
        known = self.known if layout.tag is None else 1 + len(self._names)
        return known, named or len(time.pieces) > 2, 2 * fits >= len(self._body[:20]), self.filled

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
        free = sorted(set(range(len(self._names))).difference(time.columns))
        layout = Layout(self._sheet, self._row, self._raw, self._names, self._body, [])
        layout.rules = self._rules
        if (pair := self._tag_and_value(free)) is not None:
            layout.tag, value = pair
            layout.parts = [Part(time, [value])]
            rest = [index for index in free if index not in pair]
            if self._by_name(_TYPED_NAMES, [value]) and not self._settings.value:
                layout.spares = self._by_name(_TYPED_NAMES, rest)
            flags = self._row_quality(rest, long=True)
            layout.quality = {} if flags is None else {value: flags}
        else:
            layout.quality = self._column_quality(free)
            # Until a letter turns up in it, an empty column may as well be one of readings.
            flags_at = {
                index
                for index in set(layout.quality.values())
                if self._rules[index] != "letters" or self._cells(index) or index in self._repeated
            }
            layout.parts = self._parts(time, [index for index in free if index not in flags_at])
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
        roles = self._by_name((*_TAG_NAMES, *_VALUE_NAMES, *_QUALITY_NAMES), free)
        if (self._wanted | self._begun).intersection(free).difference(roles):
            return None
        tags = [self._find(settings.tag, "tag")] if settings.tag else self._tags(free, values)
        if settings.value:
            values = [self._find(settings.value, "value")]
        elif tags and not values:
            others = sorted(set(free) - {tags[0], *self._by_name(_QUALITY_NAMES, free)})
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
            others = self._by_name((*_QUALITY_NAMES, *UNIT_NAMES), texts)
            return named or [i for i in texts if i not in others and not looks_like_flags(cells(i))]
        if catalog.takes_all:
            return self._by_name(_SURE_TAG_NAMES, texts)
        knowing = [i for i in (*named, *texts) if any(map(catalog.knows, set(cells(i))))]
        knowing = knowing or [
            i for i in (*named, *texts) if any(map(catalog.begins, set(cells(i))))
        ]
        return knowing if knowing or not values or self._wanted.intersection(free) else named

    def _row_quality(self, among: list[int], *, long: bool) -> int | None:
        """Return the column of flags: by the setting, by its name, or in a long table by cells."""
        if (name := self._settings.quality) is not None:
            if name.lower() == "none":
                return None
            self._rules[index := self._find(name, "quality")] = rule_for(squeeze(name))
            return index
        named = self._by_name(_QUALITY_NAMES, among)
        found = [i for i in named if self._holds_flags(i, squeeze(self._names[i]), long=long)]
        if sure := [index for index in found if self._rules[index] != "marks"]:
            return sure[0]
        for index in among[:50] if long else ():
            cells = self._cells(index)
            if 2 * sum(map(is_unmistakable, cells)) > len(cells) and looks_like_flags(cells):
                self._rules[index] = rule_for(squeeze(self._names[index]))
                return index
        return next(iter(found), None)

    def _holds_flags(self, index: int, name: str, *, long: bool) -> bool:
        """Whether a column that is named like flags holds them. It is then given its rule."""
        cells, name = self._cells(index), name.lower()
        if name not in _VAGUE_NAMES:
            self._rules[index] = rule_for(name)
            return long or looks_like_flags(cells)
        if looks_like_flags(cells) and any(map(is_unmistakable, set(cells))):
            self._rules[index] = "codes"
            return True
        self._rules[index] = "marks" if long else "letters"
        if name == "q":
            return long and looks_like_flags(cells)
        return long or (2 * len(cells) < len(self._body) and are_marks(cells))

    def _column_quality(self, free: list[int]) -> dict[int, int]:
        """Pair columns of values with their flags, by name or by standing next to them."""
        spare = [index for index in free if index not in self._wanted]
        if self._settings.quality is not None:
            flags = self._row_quality(spare, long=False)
            return {} if flags is None else {index: flags for index in free if index != flags}
        stems = {_stem(self._names[index]): index for index in free}
        paired, named = {}, {}
        for index in spare:
            match = _QUALITY_SUFFIX.fullmatch(self._names[index][:300])
            owner = stems.get(_stem(match[1])) if match else None
            name = re.sub(r"(?<!q)\d+$", "", squeeze(self._names[index]))
            if match and owner is not None and self._holds_flags(index, match[2], long=False):
                paired[owner] = index
            elif name in _QUALITY_NAMES:
                named[index] = name
        bare = {i: name for i, name in named.items() if self._holds_flags(i, name, long=False)}
        # One of several such columns is full of marks if its sensor was out of order throughout.
        marked = {name for index, name in bare.items() if self._rules[index] == "letters"}
        bare |= {i: n for i, n in named.items() if n in marked and are_marks(self._cells(i))}
        if len(set(bare.values())) < len(bare):
            self._repeated = set(bare)
            return {index - 1: index for index in bare} | paired
        first = min(bare, key=lambda index: _QUALITY_NAMES.index(bare[index]), default=None)
        return {index: first for index in free if first is not None and index != first} | paired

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


def _stem(name: str) -> str:
    return loose(re.sub(r"(?i)[ ._]value$", "", split_unit(name)[0]))
