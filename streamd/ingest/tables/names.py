"""Which sensors a column or tag feeds."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import lru_cache

from streamd.config.sensor import SensorSettings
from streamd.core.errors import DataError, suggest
from streamd.ingest.samples import Reason, Rejection
from streamd.ingest.tables.units import raw_unit, without_brackets
from streamd.ingest.tables.units import split_unit as split_unit
from streamd.ingest.topics import name_suffix
from streamd.ingest.values import PADDING, Unusable, show

MOST_SENSORS = 1_000_000
Neighbours = Callable[[], Collection[str]]
"""Gives all the names in one table."""

_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp850", "cp852", "cp866", "iso8859-2", "mac-roman", "cp932", "gb18030", "cp949", "cp950"),
)
_NULLS = frozenset(("", "null", "none", "nan", "na", "n/a", "-", "\\n"))
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
# The usual Windows code pages agree on these, so they need no guess.
_UNIT_SIGNS = {0xDC00 + ord(sign): sign for sign in "°±µ²³·\u00a0"}


def readings(raw: str) -> Iterator[str]:
    """Yield what a name may say: more than one thing if it is in some legacy code page."""
    if not _ESCAPED_BYTE.search(raw):
        yield unicodedata.normalize("NFC", raw)
        return
    yield _ESCAPED_BYTE.sub(lambda m: bytes([ord(m[0]) & 0xFF]).decode("cp1252", "replace"), raw)
    for page in _CODE_PAGES:
        try:
            yield raw.encode(errors="surrogateescape").decode(page)
        except UnicodeError:
            continue


def tidy(raw: str) -> str:
    name = raw.strip(PADDING)
    return name if name.isascii() else next(readings(name))


def is_filled(cell: str) -> bool:
    return cell.strip().lower() not in _NULLS


def is_legacy(raw: str) -> bool:
    return _ESCAPED_BYTE.search(raw.translate(_UNIT_SIGNS)) is not None


def loose(name: str) -> str:
    """Return a name without what people vary: case, width, and spaces for underscores."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


@lru_cache(maxsize=2**15)
def _spellings(name: str) -> tuple[str, ...]:
    return tuple(map(loose, dict.fromkeys((name, without_brackets(name)[0], split_unit(name)[0]))))


class Catalog:
    """Numbers the sensors that tables feed. With no `sensors`, every column or tag is one."""

    def __init__(self, sensors: Mapping[str, SensorSettings] | None) -> None:
        self.takes_all = sensors is None
        self.names = list(sensors or ())
        self._numbers = {name: number for number, name in enumerate(self.names)}
        self._parents = list(range(len(self.names)))
        self._exact: dict[str, list[int]] = {}
        self._loose: dict[str, list[str]] = {}
        self._wildcards: set[int] = set()
        for number, (name, sensor) in enumerate((sensors or {}).items()):
            self._exact.setdefault(tidy(sensor.column or name), []).append(number)
            if sensor.is_wildcard:
                self._wildcards.add(number)
        for column in self._exact:
            self._loose.setdefault(loose(column), []).append(column)
        self._stems = {c[: s.start()] for c in self._loose for s in re.finditer("/", c[:1000])}
        self._neighbours: Neighbours | None = None
        self._claimants: dict[str, dict[str, None]] = {}
        self.facts: dict[int, dict[str, str]] = {}
        """Maps each sensor to the site, unit and so on of the series that has fed it."""
        self.cell_units: dict[int, str] = {
            number: unit
            for number, sensor in enumerate((sensors or {}).values())
            if (unit := raw_unit(sensor))
        }
        """Maps each sensor to the one unit that its cells may have."""
        self.unnamed: dict[str, None] = {}
        """The names that were made up for the columns of tables with no header."""
        self._fed: set[int] = set()
        self._seen: dict[str, None] = {}
        self._saw_legacy = False
        self.notes: list[tuple[Reason, str, str]] = []
        """Why cells were rejected: the reason, the file and the cause. Records refer to these."""

    def is_column(self, name: str) -> bool:
        """Whether a sensor asks for exactly this name."""
        return name in self._exact

    def has_column(self, name: str) -> bool:
        """Whether a sensor asks for this name, or for one that is spelt nearly so."""
        return name in self._exact or bool(self._near(name))

    def begins(self, raw: str) -> bool:
        """Whether a sensor asks for one of the series of this name, as in `level/north`."""
        return bool(self._stems) and any(
            loose(stem) in self._stems for stem in (tidy(raw), split_unit(tidy(raw))[0])
        )

    def knows(self, raw: str) -> bool:
        """Whether some sensor may be meant by a name."""
        return any(
            self.has_column(name) or self._wildcard_stems(name)
            for name in readings(raw.strip(PADDING))
        )

    def sensors_of(self, raw: str, neighbours: Neighbours) -> list[int]:
        """Return the sensors that a name feeds.

        Raises Unusable if the name can be matched in more than one way, or cannot be a sensor's.
        """
        name = next(filter(self.knows, readings(raw.strip(PADDING))), tidy(raw))
        self._saw_legacy |= is_legacy(raw)
        if len(self._seen) < 1000:
            self._seen[name] = None
        numbers = self._exact.get(name) or self._new_sensors(name, raw)
        if not numbers:
            numbers = [n for c in self._near(name) for n in self._if_alone(c, name, neighbours)]
        self._fed.update(self._parents[number] for number in numbers)
        return numbers

    def _near(self, name: str) -> list[str]:
        return next(filter(None, map(self._loose.get, _spellings(name))), []) if self._loose else []

    def _if_alone(self, column: str, name: str, neighbours: Neighbours) -> list[int]:
        """A name that is nearly a sensor's column stands for it, unless another does so too."""
        if neighbours != self._neighbours:
            self._neighbours, self._claimants = neighbours, {}
            for other in neighbours():
                for near in [other] if other in self._exact else self._near(other):
                    self._claimants.setdefault(near, {})[other] = None
        claimants = self._claimants.get(column, {})
        if column in claimants:
            return []
        if rival := next((other for other in claimants if other != name), None):
            raise Unusable(
                Reason.MISSING,
                f"both {show(name)} and {show(rival)} could be {show(column)}; "
                "give the sensor's column in full",
            )
        return self._exact[column]

    def _wildcard_stems(self, name: str) -> list[tuple[int, str]]:
        stem = name[:1000]
        while self._wildcards and "/" in stem:
            stem = stem.rpartition("/")[0]
            if numbers := [n for n in self._exact.get(stem, ()) if n in self._wildcards]:
                return [(number, name[len(stem) + 1 :]) for number in numbers]
        return []

    def _new_sensors(self, name: str, raw: str) -> list[int]:
        stems = self._wildcard_stems(name)
        if is_legacy(raw) and (stems or self.takes_all):
            cause = f"{show(name)} is in a legacy code page; name it in data.encoding, as in cp1252"
            raise Unusable(Reason.MISSING, cause)
        if self.takes_all:
            return [self._number(name, len(self.names))] if name else []
        return [self._number(self.names[n] + name_suffix([match]), n) for n, match in stems]

    def _number(self, name: str, parent: int) -> int:
        if name not in self._numbers:
            if len(self.names) >= MOST_SENSORS:
                raise DataError(f"the data has more than {MOST_SENSORS:,} sensors")
            self._numbers[name] = len(self.names)
            self.names.append(name)
            self._parents.append(parent)
        return self._numbers[name]

    def order(self) -> list[int]:
        """Return the sensors in the order of the config, which no file's layout can change."""
        return sorted(range(len(self.names)), key=lambda n: (self._parents[n], self.names[n]))

    def absentees(self) -> Iterator[Rejection]:
        """Yield one rejection for each sensor that no table has named."""
        absent = [
            (c, n) for c, numbers in self._exact.items() for n in numbers if n not in self._fed
        ]
        for count, (column, number) in enumerate(absent):
            hint = suggest(column, self._seen) if count < 20 else ""
            detail = f"no table has a column or tag {column!r}{hint}{self._encoding_hint()}"
            yield Rejection(Reason.MISSING, detail, self.names[number])

    def describe_mismatch(self, kind: str, found: Collection[str]) -> str:
        """Word the error for a table that feeds no sensor."""
        names = [tidy(name) for name in found if name.strip(PADDING)]
        listed = ", ".join(map(show, names[:12])) + (", ..." if len(names) > 12 else "")
        if self.takes_all or not self._exact:
            return f"no {kind} holds a sensor's readings; the file has {listed or 'none'}"
        wanted = ", ".join(map(repr, list(self._exact)[:5])) + (
            ", ..." if len(self._exact) > 5 else ""
        )
        return (
            f"no {kind} belongs to a sensor: the file has {listed or 'none'}, and the config has "
            f"{wanted}; set each sensor's column{self._encoding_hint()}"
        )

    def _encoding_hint(self) -> str:
        hint = "; some names are in a legacy code page: see data.encoding"
        return hint if self._saw_legacy else ""
