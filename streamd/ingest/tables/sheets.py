"""Rows of text cells, from a delimited file or from one sheet of a workbook."""

import csv
import re
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from copy import copy
from itertools import chain, repeat
from typing import NamedTuple, Self

from streamd.core.errors import DataError
from streamd.ingest.files import DataFile
from streamd.ingest.values import PADDING

CELLS_IN_A_BLOCK = 50_000
LONGEST_CELL = 1000
"""Cells of a workbook or Parquet file are cut to this, as many can share one long text."""
_HEAD_ROWS = 400
_HEAD_CELLS = 1_000_000
_SEPARATORS = ("\t", ";", "|", ",", " ")
_LINES_IN_A_CELL = 20
_LONGEST_LINE = 4 * 2**20
_MOST_COLUMNS = 100_000
_MOST_SPARSE = 1000
_ALWAYS_ALLOWED = 10_000_000

Row = tuple[int, list[str]]
"""A line's number and its cells."""


class Block(NamedTuple):
    """Some rows, all made as wide as the header."""

    lines: Sequence[int]
    cells: list[str]
    width: int
    overlong: list[Row]
    """Rows with more cells than the header, which delimited text leaves out of the rest."""
    position: int

    def column(self, index: int, rows: list[int] | None = None) -> list[str]:
        cells = self.cells[index :: self.width]
        return cells if rows is None else [cells[row] for row in rows]

    def row(self, index: int) -> list[str]:
        return self.cells[index * self.width : (index + 1) * self.width]

    def above(self, line: int) -> "Block":
        count = bisect_left(self.lines, line)
        overlong = [row for row in self.overlong if row[0] < line]
        cells = self.cells[: count * self.width]
        return self._replace(lines=self.lines[:count], cells=cells, overlong=overlong)


class Sheet(ABC):
    name: str
    separator: str | None = None
    header_line: int | None = None
    first_line = 1

    @abstractmethod
    def blocks(self, after: int, width: int) -> Iterator[Block]:
        """Yield the rows below a line. Each call reads them anew."""

    @abstractmethod
    def _batches(self, after: int) -> Iterator[list[Row]]:
        """Yield the rows as they are, from below a line or from earlier."""

    def head(self) -> list[Row]:
        """Return the first rows that are not empty."""
        head, cells = [], 0
        for row in chain.from_iterable(self._batches(self.first_line - 1)):
            if row[0] >= self.first_line and not is_empty(row[1]):
                head.append(row)
                cells += len(row[1])
                if len(head) == _HEAD_ROWS or cells > _HEAD_CELLS:
                    break
        return head

    def below(self, line: int) -> Self:
        """Return the sheet from a line on."""
        rest = copy(self)
        rest.first_line = line
        return rest

    def check_width(self, line: int, width: int) -> None:
        if width > _MOST_COLUMNS:
            raise DataError(
                f"{self.name}:{line}: a table may have {_MOST_COLUMNS:,} columns at most"
            )


def is_empty(cells: list[str]) -> bool:
    return not "".join(cells).strip(PADDING)


class Padder:
    """Makes rows as wide as the header, unless a small file would so become a vast table."""

    def __init__(self, sheet: Sheet, width: int) -> None:
        self._sheet, self._width = sheet, width
        self._allowance = _ALWAYS_ALLOWED

    def blocks(self, rows: list[Row], after: int, position: int) -> Iterator[Block]:
        width, size = self._width, 4 * CELLS_IN_A_BLOCK // self._width + 1
        rows = [row for row in rows if row[0] > after and any(row[1])]
        for start in range(0, len(rows), size):
            lines, flat, overlong = [], [], []
            for line, cells in rows[start : start + size]:
                if len(cells) != width:
                    self._count(line, cells)
                    if not is_empty(cells[width:]):
                        overlong.append((line, cells))
                        # Cells cannot shift in a workbook, so a note beside the table does no harm.
                        if self._sheet.separator is not None:
                            continue
                    cells = cells[:width] + [""] * (width - len(cells))
                lines.append(line)
                flat += cells
            yield Block(lines, flat, width, overlong, position)

    def _count(self, line: int, cells: list[str]) -> None:
        filled = len(cells) - cells.count("")
        self._allowance += _MOST_SPARSE * filled - max(self._width, len(cells))
        if self._allowance < 0:
            raise DataError(
                f"{self._sheet.name}:{line}: fewer than one cell in {_MOST_SPARSE:,} is filled; "
                "export a long table, with a tag, a time and a value in each row"
            )


def _ends_short(rows: list[Row], after: int, width: int) -> bool:
    """A file that was copied while it was written may end in the middle of a number."""
    *others, last = [cells for line, cells in rows if line > after] or [[]]
    all_full = all(len(cells) == width and cells[-1].strip()[-1:].isdigit() for cells in others)
    return bool(others) and all_full and 0 < len(last) < width and last[-1].strip() != ""


class TextSheet(Sheet):
    separator: str

    def __init__(self, file: DataFile, separator: str) -> None:
        self.name = file.name
        self.separator = separator
        self._file = file

    def _batches(self, after: int) -> Iterator[list[Row]]:
        for first, text, _, _ in self._file.chunks(after + 1, _LONGEST_LINE):
            skipped = max(after + 1 - first, 0)
            yield self._split(self._lines(first, text)[skipped:], first + skipped)

    def blocks(self, after: int, width: int) -> Iterator[Block]:
        padder = Padder(self, width)
        for first, text, position, unterminated in self._file.chunks(after + 1, _LONGEST_LINE):
            lines = self._lines(first, text)
            # With quotes, the header itself may go on for some lines.
            if first <= after and '"' not in text:
                lines, first = lines[after + 1 - first :], after + 1
                text = "\n".join(lines)
            plain = '"' not in text and self.separator != " "
            if plain and set(map(str.count, lines, repeat(self.separator))) == {width - 1}:
                cells = text.replace("\n", self.separator).split(self.separator)
                yield Block(range(first, first + len(lines)), cells, width, [], position)
            else:
                rows = self._split(lines, first)
                if unterminated and _ends_short(rows, after, width):
                    rows[-1][1][-1] += "... (cut short)"
                yield from padder.blocks(rows, after, position)

    def _lines(self, first: int, text: str) -> list[str]:
        lines = text.split("\n")
        if self.separator != " " and max(map(len, lines)) >= _MOST_COLUMNS:
            for line, count in enumerate(map(str.count, lines, repeat(self.separator)), first):
                self.check_width(line, count + 1)
        return lines

    def _split(self, lines: list[str], first: int) -> list[Row]:
        if not any('"' in line for line in lines):
            separator = None if self.separator == " " else self.separator
            return list(enumerate(map(str.split, lines, repeat(separator)), first))
        records = self._parse(lines)
        if records is not None and len(records) == len(lines):
            return list(enumerate(records, first))
        rows, index = [], 0
        while index < len(lines):
            cells, length = self._record(lines[index : index + _LINES_IN_A_CELL])
            rows.append((first + index, cells))
            index += length
        return rows

    def _record(self, lines: list[str]) -> tuple[list[str], int]:
        """Read one record. A stray quote spoils its own cell, not the lines below it."""
        if records := self._parse(lines[:1]):
            return records[0], 1
        closing = next((i for i, line in enumerate(lines) if i and line.count('"') % 2), 0)
        if closing and lines[0].count('"') % 2:
            records = self._parse(["\n".join(lines[: closing + 1])])
            if records is not None and len(records) == 1:
                return records[0], closing + 1
        if lines[0].count('"') % 2 == 0 and (records := self._parse(lines[:1], strict=False)):
            return records[0], 1
        return [re.sub(r'^\s*"(.*)"\s*$', r"\1", c) for c in lines[0].split(self.separator)], 1

    def _parse(self, lines: list[str], *, strict: bool = True) -> list[list[str]] | None:
        try:
            reader = csv.reader(
                lines, delimiter=self.separator, skipinitialspace=True, strict=strict
            )
            return list(reader)
        except csv.Error:
            return None


def text_sheets(file: DataFile, separator: str | None) -> list[Sheet]:
    """Return the file as split by each separator that it may have, the likeliest first."""
    lines: list[str] = []
    for chunk in file.chunks(longest=_LONGEST_LINE):
        lines += chunk.text.split("\n")
        if len(lines) >= 10:
            break
    start = "\n".join(lines[: 2 * _HEAD_ROWS])
    if not start.strip(PADDING):
        raise DataError(f"{file.name}: the file is empty")
    if separator is None and (declared := re.match(r'(?i)"?sep=([^"\n])"?$', lines[0])):
        separator = declared[1]
    present = [separator] if separator else [s for s in _SEPARATORS if s in start]
    if any(all(one in line for line in lines[:50] if line) for one in present if one != " "):
        present = [one for one in present if one != " "]
    return [TextSheet(file, one) for one in present or [","]]
