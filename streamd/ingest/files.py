"""Opening a data file: compression, encoding and line ends."""

import gzip
import io
import os
import re
import shutil
import tempfile
import zlib
from bisect import bisect
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, NamedTuple

from streamd.core.encodings import evident_encoding
from streamd.core.errors import DataError

LONGEST_LINE = 32 * 2**20
_CHUNK = 2**18
_LINES_IN_A_CELL = 20
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an .xls workbook, or one with a password; save it as plain .xlsx or .csv",
    b"%PDF": "a PDF file; export the data as .csv",
    b"SQLite f": "a SQLite database; export the table as .csv",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
    b"BZh91AY": "compressed with bzip2; unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
}


class Chunk(NamedTuple):
    first_line: int
    text: str
    """Whole lines, without the last one's line end."""
    position: int
    """How many bytes of the file on disk have been read."""
    unterminated: bool = False
    """Whether the file ends here, with no line end."""


class DataFile:
    """A file that can be read any number of times, even if it came as a pipe.

    Bytes that are not UTF-8 are kept as surrogates: they matter only in names, and which code
    page they are in is decided there.
    """

    def __init__(self, path: Path, encoding: str | None, cleanup: ExitStack) -> None:
        self.name = str(path)
        self.cleanup = cleanup
        self._path = path
        self._marks = [(1, 0)]
        """The first line of each chunk so far, and where to seek for it."""
        self.parts = [self]
        """The files of a Parquet table that is a folder."""
        if os.path.isdir(path):
            with self._errors():
                self.parts = [DataFile(part, None, cleanup) for part in _parts(path)]
            self.size: int = sum(part.size for part in self.parts)
            self.is_workbook, self.is_parquet, self.start = False, True, ""
            if other := next((part for part in self.parts if not part.is_parquet), None):
                raise DataError(
                    f"{other.name}: not a Parquet part; list the folder's files by name"
                )
            return
        with self._errors():
            if not path.is_file():
                self._path = _copy(path, cleanup)
            self.size = self._path.stat().st_size
        with self.open() as (stream, _):
            start = stream.read(4096)
        for magic, what in _UNREAD.items():
            if start.startswith(magic):
                raise DataError(f"{self.name}: this is {what}")
        self.is_workbook = start.startswith(b"PK\x03\x04")
        self.is_parquet = start.startswith(b"PAR1\x15")
        self._encoding = evident_encoding(start, encoding) or "utf-8"
        self.start = start.decode(self._encoding, errors="replace")

    @contextmanager
    def open(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        """Give the file's content, and the file on disk beneath it."""
        with self._errors(), self._path.open("rb") as disk:
            if disk.peek(2)[:2] == b"\x1f\x8b":
                with gzip.GzipFile(fileobj=disk) as unpacked:
                    yield io.BufferedReader(unpacked), disk
            else:
                yield disk, disk

    def chunks(self, start: int = 1, longest: int = LONGEST_LINE) -> Iterator[Chunk]:
        """Yield the text, from the chunk that holds the line `start` or from an earlier one."""
        errors = "replace" if self._encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"
        line, place = self._marks[bisect(self._marks, start, key=lambda mark: mark[0]) - 1]
        with (
            self.open() as (stream, disk),
            io.TextIOWrapper(stream, self._encoding, errors) as text,
        ):
            text.seek(place)
            while chunk := text.read(_CHUNK):
                chunk += self._rest_of_line(text, line, longest)
                # A quoted cell may hold line ends, and must not be cut in two.
                if chunk.count('"') % 2:
                    for _ in range(_LINES_IN_A_CELL):
                        chunk += (more := self._rest_of_line(text, line, longest))
                        if more.count('"') % 2:
                            break
                yield Chunk(line, chunk.removesuffix("\n"), disk.tell(), chunk[-1] != "\n")
                line += chunk.count("\n")
                if line > self._marks[-1][0] and chunk[-1] == "\n":
                    self._marks.append((line, text.tell()))

    def _rest_of_line(self, text: IO[str], near: int, longest: int) -> str:
        rest = text.readline(longest)
        if len(rest) == longest:
            raise DataError(f"{self.name}:{near}: a line has over {longest:,} characters")
        return rest

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise DataError(f"{self.name}: the gzip file is damaged or cut short") from error
        except UnicodeError as error:
            raise DataError(f"{self.name}: not {self._encoding}; check data.encoding") from error
        except OSError as error:
            raise DataError(f"{self.name}: cannot be read: {error.strerror}") from error


def _parts(folder: Path) -> list[Path]:
    """List a folder's files, without the hidden ones and marks such as Spark's _SUCCESS."""
    if (folder / "_delta_log").exists():
        raise DataError(f"{folder}: a Delta table keeps deleted rows; export it as plain Parquet")
    parts = []
    for path in folder.rglob("*"):
        levels = path.relative_to(folder).parts
        if path.is_file() and not any(re.match(r"\.|_[^=]*$", level) for level in levels):
            parts.append(path)
    if not parts:
        raise DataError(f"{folder}: the folder has no Parquet parts")
    return sorted(parts, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(12), str(path)))


def _copy(pipe: Path, cleanup: ExitStack) -> Path:
    copy = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="streamd-"))) / "data"
    with pipe.open("rb") as source, copy.open("wb") as target:
        shutil.copyfileobj(source, target)
    return copy
