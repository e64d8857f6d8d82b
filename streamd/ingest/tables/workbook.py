"""The sheets of an .xlsx workbook, read through openpyxl within limits that it does not have."""

import marshal
import math
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from importlib import import_module
from itertools import count
from typing import IO, Any

from streamd.core.errors import DataError, UserError, import_extra, suggest
from streamd.ingest.files import DataFile
from streamd.ingest.tables.sheets import (
    CELLS_IN_A_BLOCK,
    LONGEST_CELL,
    Block,
    Padder,
    Row,
    Sheet,
    is_empty,
)

_MIB = 2**20
_LARGEST = 8192 * _MIB
_MOST_PACKED = 200
_MOST_SHEETS = 1000
_LAST_ROW, _LAST_COLUMN = 1_048_576, 16_384


class _Archive(zipfile.ZipFile):
    """Lets openpyxl unpack only as much as was allowed, since it keeps what it reads in memory."""

    def allow(self, mebibytes: int, what: str, tags: float = math.inf) -> None:
        self._tags, self._crowded = tags, f"{what} has more XML tags than its size allows"
        self._left, self._piece = mebibytes * _MIB, mebibytes * _MIB // 64
        self._refusal = f"{what} may unpack to at most {mebibytes} MiB"

    def open(self, *args: Any, **options: Any) -> Any:
        part: Any = super().open(*args, **options)
        unpack = part.read

        def read(size: int = -1) -> bytes:
            # Expat scans an unfinished tag again for each piece, so the pieces are few.
            piece: bytes = unpack(self._left + 1 if size < 0 else self._piece)
            self._left -= len(piece)
            if self._left < 0:
                raise _OverLimit(self._refusal)
            self._tags -= piece.count(b"<")
            if self._tags < 0:
                raise _OverLimit(self._crowded)
            if b"<!ENTITY" in piece.replace(b"\0", b""):
                raise ValueError("it declares XML entities")
            return piece

        part.read = read
        return part


class _OverLimit(Exception):
    pass


class WorkbookSheet(Sheet):
    """Parsing is slow, so the rows are kept in a temporary file for the passes that follow."""

    def __init__(self, name: str, rows: Iterator[Row], store: IO[bytes]) -> None:
        self.name, self._source, self._store = name, rows, store
        self._stored: list[tuple[int, int, int]] = []
        """Each batch of rows has its last line, and its offset and size in the store."""

    def blocks(self, after: int, width: int) -> Iterator[Block]:
        padder = Padder(self, width)
        for rows in self._batches(after):
            yield from padder.blocks(rows, after, 0)

    def _batches(self, after: int) -> Iterator[list[Row]]:
        for index in count():
            if index == len(self._stored) and not self._fetch():
                return
            last, offset, size = self._stored[index]
            if last > after:
                self._store.seek(offset)
                yield marshal.loads(self._store.read(size))

    def _fetch(self) -> bool:
        rows, cells = [], 0
        for row in self._source:
            rows.append(row)
            # The first batch is small, as most sheets are needed only for their header.
            if (cells := cells + len(row[1])) > CELLS_IN_A_BLOCK // (1 if self._stored else 10):
                break
        if rows:
            offset = self._store.seek(0, 2)
            self._stored.append((rows[-1][0], offset, self._store.write(marshal.dumps(rows))))
        return bool(rows)


def workbook_sheets(file: DataFile, title: str | None) -> list[Sheet]:
    import_extra("openpyxl", "xlsx", f"Reading {file.name}")
    warnings.filterwarnings("ignore", module="openpyxl")  # About styles that it drops.
    stream, _ = file.cleanup.enter_context(file.open())
    with _explained(file.name):
        reader = _load(stream, file.size)
        found = [each for each in reader.parser.find_sheets() if "chartsheet" not in each[1].Type]
        if len(found) > _MOST_SHEETS:
            raise _OverLimit(f"a workbook may have at most {_MOST_SHEETS:,} sheets")
        present = set(reader.valid_files)
        titles = {part.target: sheet.name for sheet, part in found if part.target in present}
    if title is not None and title not in titles.values():
        hint = suggest(title, titles.values())
        raise DataError(f"{file.name}: data.sheet: no sheet is named {title!r}{hint}")
    store = file.cleanup.enter_context(tempfile.TemporaryFile(prefix="streamd-"))  # noqa: SIM115
    names = {part: f"{file.name}[{one}]" for part, one in titles.items() if title in (None, one)}
    return [WorkbookSheet(name, _rows(reader, part, name), store) for part, name in names.items()]


def _load(stream: IO[bytes], size: int) -> Any:
    """Take those steps of `load_workbook` that cells need: no charts, links or sheet sizes."""
    reader = import_module("openpyxl.reader.excel").ExcelReader(stream, True, keep_links=False)
    reader.archive = archive = _Archive(stream)
    unpacked = sum(part.file_size for part in archive.filelist)
    if unpacked > min(_LARGEST, max(_MOST_PACKED * size, 4 * _MIB)):
        limit = f"{_MOST_PACKED} times its size, and {_LARGEST >> 30} GiB"
        raise _OverLimit(f"a workbook may unpack to at most {limit}")
    tags = 100_000 + 5 * size  # Each becomes an object, however short it is.
    archive.allow(16, "a workbook's list of styles or of parts", min(tags, 1_000_000))
    reader.read_manifest()
    reader.read_workbook()
    reader.parser.rels  # noqa: B018 (It is read on first use, which must be under this allowance.)
    import_module("openpyxl.styles.stylesheet").apply_stylesheet(archive, reader.wb)
    archive.allow(64, "the text that a workbook's cells share", min(tags, 8_000_000))
    reader.read_strings()
    return reader


def _rows(reader: Any, part: str, name: str) -> Iterator[Row]:
    book, archive, last = reader.wb, reader.archive, 0
    with _explained(name), archive.open(part) as source:
        parser = import_module("openpyxl.worksheet._reader").WorkSheetParser(
            source, reader.shared_strings, True, book.epoch, book._date_formats
        )
        parser.timedelta_formats = book._timedelta_formats
        archive.allow(4, "a row")
        for line, cells in parser.parse():
            filled = {c["column"]: _text(c["value"]) for c in cells if c["value"] is not None}
            width = max(filled, default=0)
            if line > _LAST_ROW or width > _LAST_COLUMN:
                raise _OverLimit(f"a sheet ends at row {_LAST_ROW:,} and column {_LAST_COLUMN:,}")
            if line <= last:
                raise ValueError(f"row {line} comes after row {last}")
            last = line
            if not is_empty(list(filled.values())):
                row = [""] * width
                for column, text in filled.items():
                    row[column - 1] = text
                yield line, row
            parser.row_dimensions.clear()
            archive.allow(4, "a row")


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except UserError:
        raise
    except _OverLimit as error:
        raise DataError(f"{name}: {error}; export the table as .csv") from None
    except Exception as error:  # openpyxl has no error class of its own for a damaged file.
        raise DataError(
            f"{name}: not a readable .xlsx workbook ({error}); if it is an archive, unpack it first"
        ) from error


def _text(value: object) -> str:
    if isinstance(value, datetime | date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, float) and "e" not in (text := repr(value)) and text[-4:-3] == ".":
        return f"{text}0"  # A stored 1.234 must not pass for a number with a thousands point.
    return str(value)[:LONGEST_CELL]
