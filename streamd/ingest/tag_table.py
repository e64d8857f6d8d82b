"""Reading a tag table: a row for each tag, with its variable, unit, topic and so on."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from streamd.core.errors import DataError, suggest
from streamd.ingest.files import DataFile
from streamd.ingest.tables.names import is_legacy, loose, tidy
from streamd.ingest.tables.sheets import Row, Sheet, text_sheets
from streamd.ingest.tables.workbook import workbook_sheets

COLUMNS = ("tag", "variable", "unit", "topic", "select", "where")
_HEADINGS = {
    **{name + plural: name for name in COLUMNS for plural in ("", "s")},
    **dict.fromkeys(("tag name", "tagname"), "tag"),
}
_NOTHING = ("-", "\u2013", "\u2014", "n/a", "na", "#n/a", "none", "null")
_KEPT_AS_TEXT = re.compile(r"(^|;)'(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")


@dataclass(frozen=True)
class TagRow:
    line: int
    tag: str = ""
    variable: str | None = None
    """It is empty for a tag that is not in the network, and None if the table does not say."""
    unit: str = ""
    topic: str = ""
    select: str = ""
    where: str = ""


@dataclass
class TagTable:
    name: str = ""
    rows: list[TagRow] = field(default_factory=list)
    problems: list[tuple[int, str]] = field(default_factory=list)
    """Each has its line. They are gathered, so that the user gets them all at once."""
    notes: list[str] = field(default_factory=list)

    def raise_problems(self) -> None:
        if ordered := sorted(self.problems, key=lambda problem: problem[0]):
            raise DataError("\n".join(f"{self.name}:{n}: row {n}: {text}" for n, text in ordered))


def read_tag_table(path: Path, encoding: str | None) -> TagTable:
    """Read delimited text or a workbook. Raises DataError if it has no column `tag`."""
    with ExitStack() as cleanup:
        file = DataFile(path, encoding, cleanup)
        sheets = workbook_sheets(file, None) if file.is_workbook else text_sheets(file, None)
        headers = [(sheet, row) for sheet in sheets for row in _headers(sheet)]
        if not headers:
            raise DataError(
                f"{path}: expected a header with the column tag, and any of "
                f"{', '.join(COLUMNS[1:])}"
            )
        sheet, header = max(headers, key=lambda each: len(set(_columns(each[1][1])) - {None}))
        return _read(sheet, header)


def _columns(cells: list[str]) -> list[str | None]:
    return [_HEADINGS.get(loose(tidy(cell)).strip("#*: ")) for cell in cells]


def _headers(sheet: Sheet) -> Iterator[Row]:
    return (row for row in sheet.head() if "tag" in _columns(row[1]))


def _read(sheet: Sheet, header: Row) -> TagTable:
    (first, headings), table = header, TagTable(sheet.name)
    columns = _columns(headings)
    absent = [name for name in COLUMNS if name not in columns]
    for place, (heading, column) in enumerate(zip(headings, columns, strict=True)):
        if column and column in columns[:place]:
            table.problems.append((first, f"the column {column} is given twice"))
        elif not column and (hint := suggest(tidy(heading), absent)):
            table.notes.append(f"{sheet.name}: the column {tidy(heading)!r} is not read{hint}")
    guessed = []
    for block in sheet.blocks(first, len(columns)):
        if sheet.separator is not None:
            cause = f"it has more cells than the header; quote any that holds {sheet.separator!r}"
            table.problems += [(line, cause) for line, _ in block.overlong]
        for index, line in enumerate(block.lines):
            raw = {name: cell for name, cell in zip(columns, block.row(index), strict=True) if name}
            cells = {name: _text(cell, name) for name, cell in raw.items()}
            is_remark = (
                cells["tag"].startswith(("#", "```")) and sum(map(bool, cells.values())) == 1
            )
            if any(cells.values()) and not is_remark and _columns(block.row(index)) != columns:
                table.rows.append(TagRow(line, **cells))
                guessed += [line] * any(map(is_legacy, raw.values()))
    if guessed:
        table.notes.append(
            f"{sheet.name}:{guessed[0]}: this is not UTF-8, and is read as cp1252. If names look "
            "wrong, save the table as UTF-8."
        )
    if not (table.rows or table.problems):
        table.problems.append((first, "expected a row for each tag below this header"))
    return table


def _text(cell: str, column: str) -> str:
    text = _KEPT_AS_TEXT.sub(r"\1", tidy(cell))
    return "" if column != "tag" and text.lower() in _NOTHING else text
