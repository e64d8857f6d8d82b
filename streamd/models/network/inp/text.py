"""An .inp file as lines of fields, for changing some fields and keeping every other byte."""

import codecs
import re
from collections import defaultdict
from collections.abc import Iterable

from streamd.core.encodings import evident_encoding
from streamd.models.network.inp.project import Source

_LINE = re.compile(rb"([^\r\n]*)(\r*\n|\r|\Z)")
_FIELD = re.compile(rb'"[^"]*"?|[^ \t]+')


def spell(number: float) -> bytes:
    return f"{number:.7g}".encode()


class Line:
    def __init__(self, text: bytes, end: bytes) -> None:
        self.text, self.end = text, end
        self.added: list[bytes] = []
        """New lines that follow it."""
        self._split()

    def _split(self) -> None:
        self._found = list(_FIELD.finditer(self.text.partition(b";")[0]))
        self.fields = [each[0] for each in self._found]

    def word(self, column: int) -> bytes:
        """Return a field without its quotes, or nothing if the line is shorter."""
        return self.fields[column].strip(b'"') if column < len(self.fields) else b""

    def number(self, column: int) -> float | None:
        try:
            return float(self.word(column))
        except ValueError:
            return None

    def put(self, column: int, field: bytes) -> None:
        """Replace a field, or add the one after the last."""
        if column == len(self.fields):
            start = end = self._found[-1].end()
            field = b" " + field
        else:
            start, end = self._found[column].span()
        self.text = self.text[:start] + field + self.text[end:]
        self._split()

    def adjust(self, column: int, factor: float = 1.0, shift: float = 0.0) -> None:
        """Change a field that is a number. One that stays the same keeps its spelling."""
        old = self.number(column)
        if old is not None and spell(new := old * factor + shift) != spell(old):
            self.put(column, spell(new))


class InpText:
    """Sections go by their names in capitals, without the brackets."""

    def __init__(self, raw: bytes, source: Source) -> None:
        self._source, self._wide = source, _wide_encoding(raw)
        data = raw.decode(self._wide).encode() if self._wide else raw
        self._head = codecs.BOM_UTF8 if data.startswith(codecs.BOM_UTF8) else b""
        body = data[len(self._head) :].rstrip(b"\x1a\x00")
        self._tail = data[len(self._head) + len(body) :]
        self._lines = [Line(*each.groups()) for each in _LINE.finditer(body) if each[0]]
        self._newline = self._lines[0].end or b"\n"
        self._rows: defaultdict[str, list[Line]] = defaultdict(list)
        self._ends: dict[str, int] = {}
        """The last line of each section that is not blank."""
        self._new_sections: defaultdict[str, list[bytes]] = defaultdict(list)
        section = ""
        for number, line in enumerate(self._lines):
            if line.fields and line.fields[0].startswith(b"["):
                section = line.fields[0][1:].partition(b"]")[0].decode("latin-1").upper()
                if section == "END":
                    break
            elif line.fields:
                self._rows[section].append(line)
            if line.text.strip():
                self._ends[section] = number

    def rows(self, *sections: str) -> list[Line]:
        return [line for section in sections for line in self._rows[section]]

    def name(self, line: Line, column: int = 0) -> str:
        """Return a field as `Network` spells an id."""
        return self._source.decode(line.word(column).decode("utf-8", "surrogateescape"))

    def by_id(self, *sections: str, column: int = 0) -> defaultdict[str, list[Line]]:
        found = defaultdict(list)
        for line in self.rows(*sections):
            found[self.name(line, column)].append(line)
        return found

    def add(self, section: str, fields: Iterable[bytes], after: str = "") -> None:
        """Add a line to a section. EPANET must have read the section `after` by then."""
        text = b" " + b"  ".join(fields)
        if self._ends.get(section, -1) > self._ends.get(after, -1):
            self._lines[self._ends[section]].added.append(text)
        else:
            self._new_sections[section].append(text)

    def to_bytes(self) -> bytes:
        parts, last = [self._head], max(self._ends.values())
        for number, line in enumerate(self._lines):
            texts = [line.text, *line.added]
            if number == last:
                for section, rows in self._new_sections.items():
                    texts += [b"", f"[{section}]".encode(), *rows]
            parts += [self._newline.join(texts), line.end]
        data = b"".join(parts) + self._tail
        return data.decode().encode(self._wide) if self._wide else data


def _wide_encoding(raw: bytes) -> str | None:
    """Name UTF-16 or UTF-32 with its byte order, so that a byte-order mark is kept as text."""
    encoding = evident_encoding(raw[:200])
    if encoding in ("utf-16", "utf-32"):
        return encoding + ("-le" if raw.startswith(codecs.BOM_UTF16_LE) else "-be")
    return None if encoding == "utf-8-sig" else encoding
