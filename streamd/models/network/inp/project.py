"""Opening an .inp file in EPANET's library, however it was saved."""

import codecs
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from epanet import toolkit

from streamd.core.encodings import evident_encoding
from streamd.core.errors import UserError

_USUAL_CODE_PAGE = "cp1252"
_MOST_ERRORS = 20


@dataclass(frozen=True)
class Source:
    """The bytes that EPANET is given, and the encoding of the ids that it hands back."""

    data: bytes
    encoding: str
    guessed: bool = False

    def decode(self, text: str) -> str:
        data = text.encode("utf-8", "surrogateescape")
        # One stray byte in a comment must not turn a UTF-8 file's ids into another code page.
        for encoding in ["utf-8"] * self.guessed + [self.encoding]:
            with suppress(UnicodeError):
                return data.decode(encoding)
        return data.decode("latin-1")


def prepare(raw: bytes, name: str, encoding: str | None = None) -> Source:
    """Undo what EPANET cannot read: byte-order marks, wide characters and unusual line ends.

    A legacy code page is passed on as it is. EPANET limits an id to 31 bytes, which the same
    letters in UTF-8 could exceed.
    """
    if (wide := evident_encoding(raw[:200])) and wide != "utf-8-sig":
        try:
            raw, encoding = raw.decode(wide).encode(), "utf-8"
        except UnicodeError as error:
            raise UserError(f"{name}: expected an EPANET text file, but {error}") from None
    if raw.startswith(codecs.BOM_UTF8):
        raw, encoding = raw.removeprefix(codecs.BOM_UTF8), "utf-8"
    data = re.sub(rb"\r*\n|\r", b"\n", raw).rstrip(b"\x1a\x00") + b"\n"
    if b"\x00" in data:
        raise UserError(
            f"{name}: expected an EPANET text file, got binary data; "
            "for a .net file, use File > Export > Network in EPANET"
        )
    if encoding is not None:
        return Source(data, encoding)
    try:
        data.decode()
    except UnicodeError:
        return Source(data, _USUAL_CODE_PAGE, guessed=True)
    return Source(data, "utf-8")


@contextmanager
def open_project(source: Source, name: str) -> Iterator[Any]:
    """Yield an EPANET project, or raise UserError with EPANET's own findings."""
    with tempfile.TemporaryDirectory(prefix="streamd-") as folder:
        copy, report = Path(folder, "network.inp"), Path(folder, "report.txt")
        copy.write_bytes(source.data)
        project = toolkit.createproject()
        try:
            try:
                with warnings.catch_warnings(action="ignore"):
                    toolkit.open(project, str(copy), str(report), "")
            except Exception as error:  # The toolkit raises nothing more specific.
                toolkit.close(project)  # Flushes the report.
                raise UserError(_explain(source, name, report, str(error))) from None
            toolkit.setstatusreport(project, toolkit.NO_REPORT)
            toolkit.setreport(project, "MESSAGES NO")
            yield project
        finally:
            toolkit.deleteproject(project)


def _explain(source: Source, name: str, report: Path, summary: str) -> str:
    """Give each error in EPANET's report the line of the file that the report quotes."""
    numbers: dict[bytes, int] = {}
    for number, line in enumerate(source.data.split(b"\n"), 1):
        numbers.setdefault(line.strip(), number)
    numbers.pop(b"", None)
    lines = [line.strip() for line in report.read_bytes().split(b"\n")] if report.exists() else []
    found = []
    for line, following in zip(lines, [*lines[1:], b""], strict=False):
        if re.match(rb"(Input )?Error (?!200|110)\d+", line):
            place = f"{name}:{numbers[following]}" if following in numbers else name
            cause = " ".join(line.decode(source.encoding, "replace").split()).rstrip(":")
            found.append(f"{place}: EPANET {cause}")
    if len(found) > _MOST_ERRORS:
        found[_MOST_ERRORS:] = [f"{name}: and {len(found) - _MOST_ERRORS} more errors"]
    return "\n".join(found) or f"{name}: EPANET {summary}"
