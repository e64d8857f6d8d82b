"""What flags mean. The code 0 is good in OPC UA and bad in OPC Classic, so the file must tell."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from functools import cached_property
from typing import Literal

from streamd.core.errors import DataError
from streamd.ingest.tables.names import is_filled, tidy
from streamd.ingest.tables.numbers import Cells
from streamd.ingest.values import (
    STATES,
    is_good_classic,
    is_good_ua,
    is_listed,
    quality_code,
    quality_word,
    show,
)

_USUAL_CODES = {*range(32), *range(64, 96), *range(128, 132), *range(192, 224), 500}
"""OPC Classic's codes with their limit bits, WinCC's good, and Sparkplug's stale."""
_SETTING = "list the good ones in data.good_quality, or set data.quality to their column or to none"
_MARK = re.compile(r"[A-Za-z]{1,2}|[*?!<>]")
_MOST_FLAGS = 1000
_TRUTHS = {**STATES, "1": 1, "0": 0, "y": 1, "n": 0, "t": 1, "f": 0, "wahr": 1, "falsch": 0}

Rule = Literal["codes", "validity", "doubt", "marks", "letters"]
"""How a column's flags are meant, as far as its name and first cells tell.

codes: quality flags, in a convention that the file must show. validity: true is good.
doubt: true is bad. marks: a vague name such as `status`, so only short codes count.
letters: the same in a wide table, where numbers may be readings.
"""


def is_mark(cell: str) -> bool:
    """Whether a cell is a short code, such as E for an error and S for stale."""
    return bool(_MARK.fullmatch(flag := tidy(cell))) and flag.lower() not in STATES


def _is_ua(code: int | None) -> bool:
    """Whether a code is one of OPC UA other than 0 (OPC 10000-4, StatusCode).

    It has a severity, in all 32 bits or in the upper 16 alone. Or else it is Good, and bits 0 to 9
    are clear unless bit 10 says that they describe a data value.
    """
    if not code or abs(code) >= 2**32:
        return False
    has_severity = code >> 30 or (code >> 14 in (1, 2) and not code & 0x80)
    return bool(has_severity or code & 0x3FFF == 0 or code & 0x3C60 == 0x400)


def _is_classic(code: int | None) -> bool:
    """Whether a code says good as only OPC Classic and its descendants do."""
    if code is None or _is_ua(code):
        return False
    return code in range(128, 132) or (code & 0xE0 == 0xC0 and is_good_classic(code))


def is_unmistakable(cell: str) -> bool:
    """Whether a cell can only be a quality flag, and not a flow or the state of a pump."""
    if (code := quality_code(flag := tidy(cell))) is not None:
        return code in (128, 192) or (abs(code) > 0xFFFF and _is_ua(code))
    return flag.lower() not in ("true", "false") and quality_word(flag) is not None


def are_surely_flags(cells: Collection[str]) -> bool:
    """Whether cells show by themselves that they are quality flags."""
    sure = sum(map(is_unmistakable, cells))
    codes = [quality_code(tidy(cell)) for cell in set(cells) if any(map(str.isdecimal, cell))]
    return 2 * sure > len(cells) or (
        sure > 0 and all(c in _USUAL_CODES or _is_ua(c) for c in codes)
    )


class Flags:
    """Judges the flags of some columns that are named alike. `cells` are those beside readings."""

    def __init__(
        self, name: str, heading: str, rule: Rule, good: Collection[str] | None, cells: Cells
    ) -> None:
        self._name, self._heading = name, heading
        self._rule = rule
        self._good = good
        self._cells = cells

    def is_good(self, cell: str) -> bool:
        flag = unicodedata.normalize("NFKC", tidy(cell))
        code, word = quality_code(flag), quality_word(flag)
        if not flag or (self._rule == "letters" and not (is_mark(flag) or is_unmistakable(flag))):
            return True
        if self._good is not None:
            return is_listed(flag, self._good)
        truth = _TRUTHS.get(flag.lower() if code is None else str(code))
        if truth is not None and self._rule in ("validity", "doubt"):
            return truth == (self._rule == "validity")
        if word is not None or (self._rule == "marks" and code is None and not is_mark(flag)):
            return word is not False
        if _is_classic(code) or (_is_ua(code) and not is_good_ua(code)):
            return _is_classic(code)
        return {
            "classic": is_good_classic(flag),
            "ua": code == 0 or _is_ua(code),
            "exceptions": not is_filled(flag),
            "constant": True,
        }[self._convention]

    @cached_property
    def _convention(self) -> str:
        """Find how this file says good. Without that, it is refused and not emptied."""
        seen: dict[str, int] = {}
        cells: Counter[str] = Counter()
        for line, cell in self._cells():
            cells[cell] += 1
            if cells[cell] == 1 and is_filled(flag := tidy(cell)):
                seen.setdefault(flag, line)
                if _is_classic(quality_code(flag)) or quality_word(flag):
                    return "classic"
                if len(cells) > _MOST_FLAGS:
                    break
        unflagged = sum(count for cell, count in cells.items() if not is_filled(tidy(cell)))
        codes = set(map(quality_code, seen))
        if codes == {0} or any(map(_is_ua, codes)):
            return "ua"
        if 2 * unflagged >= cells.total():
            return "exceptions"
        if self._rule in ("marks", "letters") and len(seen) == 1 and not unflagged:
            return "constant"
        if codes == {1} or (self._rule == "validity" and 1 in codes):
            return "classic"
        flags = ", ".join(map(show, list(seen)[:8]))
        raise DataError(
            f"{self._name}:{min(seen.values())}: in {show(self._heading)}, cannot tell which of "
            f"the quality flags {flags} mean good; {_SETTING}"
        )
