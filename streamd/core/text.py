"""Names, units and messages come from files and from the broker. Wherever shown, they stay text."""

import re
from collections.abc import Iterable, Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from fnmatch import fnmatchcase
from functools import lru_cache
from math import isfinite, isnan
from typing import Any

# Control characters, the marks that reorder or break a line, and bytes that could not be decoded.
_BEYOND_JSON = "\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff"
_CONTROL = re.compile(f"[\x00-\x1f{_BEYOND_JSON}]")
_CONTROL_IN_JSON = re.compile(f"[{_BEYOND_JSON}]")
# Where the list separator is a semicolon, a spreadsheet starts a new cell after one.
_FORMULA = re.compile(r"(^|;)(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def matches(name: str, pattern: str) -> bool:
    """Only * and ? are special, as a name may well hold brackets."""
    return fnmatchcase(name, pattern.replace("[", "[[]"))


def printable(text: str, *, lines: bool = False) -> str:
    """Spell out what a terminal would obey, as in `\\x1b`. With `lines`, line feeds are kept."""
    if lines:
        return "\n".join(map(printable, text.split("\n")))
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def printable_json(document: bytes) -> bytes:
    """Escape the controls that JSON allows in a string. The document's meaning stays the same."""
    if document.isascii() and b"\x7f" not in document:
        return document
    return _CONTROL_IN_JSON.sub(lambda match: f"\\u{ord(match[0]):04x}", document.decode()).encode()


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def rounded(number: float, digits: int = 2) -> float:
    """Round to some significant digits. The format `g` then spells 110, and not 1.1e+02."""
    return float(f"{number:.{digits}g}")


def spell_amount(amount: Mapping[str, Any] | None) -> str | None:
    """Spell an alarm's `size`, `bias` or the like. The ends of an interval are rounded outward."""
    if not amount:
        return None
    if amount.get("value") is not None:
        text = f"{amount['value']:.6g}"
        text += f" ± {amount['sigma']:.2g}" if amount.get("sigma") else ""
    else:
        ends = (("at least", "lower", ROUND_FLOOR), ("at most", "upper", ROUND_CEILING))
        text = " and ".join(
            f"{word} {float(Context(6, way).create_decimal(str(end))):.6g}"
            for word, key, way in ends
            if (end := amount.get(key)) is not None and isfinite(end)
        )
    return text and f"{text} {amount.get('unit') or ''}".rstrip()


def csv_row(cells: Iterable[str | float | None]) -> str:
    """Return one line of a table. Give numbers as numbers; None and NaN leave the cell empty."""
    texts = (
        csv_cell(cell) if isinstance(cell, str) else "" if cell is None or isnan(cell) else cell
        for cell in cells
    )
    return ",".join(map(str, texts)) + "\n"


@lru_cache(maxsize=2**16)
def csv_cell(text: str) -> str:
    """Quote as RFC 4180 does, with an apostrophe before whatever a spreadsheet would run."""
    text = _FORMULA.sub(r"\1'", printable(text))
    return '"' + text.replace('"', '""') + '"' if re.search('[",;]', text) else text
