"""Telling a header from the rows of data around it, and where the next table of a file begins."""

import re
from collections.abc import Iterable, Iterator

from streamd.ingest.tables.names import tidy
from streamd.ingest.tables.numbers import is_number, is_reading
from streamd.ingest.tables.sheets import Block, Row
from streamd.ingest.tables.time_columns import has_time_word, is_date, is_time_name
from streamd.ingest.tables.units import is_unit

_LETTER = re.compile(r"[^\W\d_]")
_SHAPE = str.maketrans("123456789", "0" * 9)


def is_data(cells: list[str]) -> bool:
    """Whether a row has a date, or is mostly numbers and names no time."""
    some = cells[:30]
    if not _LETTER.search(text := "".join(some)):
        return any(map(str.isdecimal, text))
    filled = [cell for cell in some if tidy(cell)]
    if any(map(is_date, filled)):
        return True
    return 2 * sum(map(is_number, filled)) >= len(filled) and not any(map(is_time_name, filled))


def starts_as_data(line: str) -> bool:
    """Whether a line is a time and a number, by whichever separator."""
    cells = re.split(r"[,;|\t]", line[:200], maxsplit=2)
    return len(cells) > 1 and is_number(cells[1]) and is_date(cells[0])


def _names(cells: Iterable[str]) -> list[str]:
    names = [tidy(cell) for cell in cells]
    names[:1] = [name.lstrip("# ") for name in names[:1]]
    while names and not names[-1]:
        names.pop()
    return names


class NextHeader:
    """Follows the rows below a header until one with other columns or units has data below it."""

    def __init__(self, header: Row, below: list[Row], separator: str | None) -> None:
        self.line: int | None = None
        self.repeats: list[int] = []
        """The lines at which the same header has come again."""
        self._spaced, self._commented = separator == " ", header[1][0].startswith("#")
        self._names = self._tidy(header[1])
        self._known = set(self._names) - {""}
        self._times = {name for name in self._names[:100] if is_time_name(name)}
        self._units = [self._tidy(cells) for _, cells in below[:1]]
        self._suspect: int | None = None
        self._repeat: int | None = header[0]
        """The line of this header or its last repeat, until a row of data has followed."""

    def _tidy(self, cells: list[str]) -> list[str]:
        return _names(cells[1:] if self._spaced and cells[:1] == ["#"] else cells)

    def rows(self, rows: list[Row]) -> list[Row]:
        """Return the rows above the next header."""
        for line, cells in rows:
            if self._ends_at(line, None if is_data(cells) else cells):
                return [row for row in rows if row[0] < (self.line or 0)]
        return rows

    def blocks(self, blocks: Iterable[Block], time: int) -> Iterator[Block]:
        """Yield the rows above the next header. `time` is a column of time stamps."""
        for block in blocks:
            ends = any(self._ends_at(*row) for row in _unusual(block, time))
            yield block if self._suspect is None else block.above(self._suspect)
            if ends:
                return

    def _ends_at(self, line: int, cells: list[str] | None) -> bool:
        """Take the next row, with no cells if it is data."""
        if cells is None:
            self.line, self._repeat = self._suspect, None
            return self.line is not None
        names = self._tidy(cells)
        is_comment = "".join(cells[:1]).startswith("#") and not self._commented
        if is_comment and (self._spaced or names[:1] != self._names[:1]):
            return False
        if names == self._names:
            self._suspect, self._repeat = None, line
            self.repeats.append(line)
        elif self._suspect is None and self._is_header(names):
            self._suspect = line
        elif self._repeat == line - 1 and names not in self._units and any(map(is_unit, names)):
            self._suspect = self._repeat
        return False

    def _is_header(self, names: list[str]) -> bool:
        filled = [name for name in names if name]
        if len(filled) == 1 and names[:1] == self._names[:1] == [""] and self._repeat is None:
            return len(self._names) == len(names) == 2 and not is_reading(filled[0])
        if len(filled) < 2 or any(map(is_date, filled[:30])):
            return False
        if self._times.intersection(filled) and (not self._spaced or filled[0] in self._known):
            return True
        shared = len(self._known.intersection(filled))
        if self._repeat is not None or self._spaced or any(map(is_number, filled)):
            return shared >= 2  # Below a header, `TS` and `seconds` are units.
        worded = len(filled) >= len(self._known) and any(map(has_time_word, filled))
        return shared > 0 or worded or any(map(is_time_name, filled))


def _unusual(block: Block, time: int) -> Iterator[tuple[int, list[str] | None]]:
    """Yield the rows that are not data, and the first row of data after each, with no cells.

    Stamps that differ only in their digits are alike, so one row speaks for all of its shape.
    """
    shapes = "\0".join(block.column(time)).translate(_SHAPE)
    first = shapes.partition("\0")[0]
    alike = shapes == "\0".join([first] * len(block.lines))
    if alike and not block.overlong and "0" in first and is_data(block.row(0)):
        yield block.lines[0], None
        return
    cells = shapes.split("\0")
    if len(cells) != len(block.lines):
        cells = block.column(time)
    examples = dict(zip(reversed(cells), range(len(cells) - 1, -1, -1), strict=True))
    usual = {shape for shape, row in examples.items() if "0" in shape and is_data(block.row(row))}
    unusual = [row for row, shape in enumerate(cells) if shape not in usual]
    near = {row for each in unusual for row in (each, each + 1)} | {0}
    if block.overlong:
        near = set(range(len(cells)))
    rows = {
        block.lines[row]: None if cells[row] in usual else block.row(row)
        for row in near
        if row < len(cells)
    }
    for line, row_cells in sorted((rows | dict(block.overlong)).items()):
        yield line, None if row_cells is None or is_data(row_cells) else row_cells
