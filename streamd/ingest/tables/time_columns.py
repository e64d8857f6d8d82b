"""Which columns of a table hold its time."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC
from functools import lru_cache, reduce
from itertools import islice, product, takewhile
from typing import NamedTuple

from streamd.core.timebase import DAY, HOUR, SECOND, Micros
from streamd.ingest.tables.names import loose, tidy
from streamd.ingest.tables.numbers import is_number
from streamd.ingest.tables.units import split_unit
from streamd.ingest.times import from_epoch, has_zone, own_day_first, parse_moment
from streamd.ingest.values import Unusable

DURATION = re.compile(r"(\d{1,6}):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?")
_HH_MM = r"\d?\d:\d\d(?::\d\d)?(?: ?[ap]m)?"
PERIOD = re.compile(
    rf"(?i)(?P<start>(?P<date>.*?)(?P<from>{_HH_MM})) ?(?:[-\u2013/]|to) ?"
    rf"(?P<end>(?P<day>[^:]{{6,12}}?[ T])?(?P<to>{_HH_MM}))"
)
_DIGIT = re.compile(r"\d")
_PARTS = {
    "year": "year yr yyyy yy jahr année annee año rok",
    "month": "month mon mo monat mois mes miesiąc",
    "day": "day dd dy tag jour día dia dzień",
    "yearday": "doy dayofyear julianday jday",
    "hour": "hour hours hr hh stunde heure hora godzina hourending",
    "minute": "minute minutes min mn mi minuto minuta",
    "second": "second seconds sec ss sekunde seconde segundo",
    "millisecond": "millisecond milliseconds ms msec millitm millis",
    "half": "ampm",
    "zone": "tz timezone zone utcoffset tzcd",
}
_TICKS = (DAY, 60 * SECOND, SECOND)
_MOST_RIVALS = 8
_CLOCK = ("hour", "minute", "second")
_PART_OF = {name: part for part, names in _PARTS.items() for name in names.split()}
_START = re.compile(r"\b(?:from|start|begin|von)")
_TIME_WORD = re.compile(
    r"time|stamp|date|epoch|unix|elapsed|zeit|datum|czas|fecha|tiempo|temps|horodat|tijd"
)
_TIME_NAME = re.compile(
    r"(?:unix|epoch|elapsed|utc|local|sample|source|event|excel)?"
    r"(?:t|ts|time|tstamp|timestamp|date|datetime|epoch|elapsed|unix|zeit|zeitstempel|uhrzeit|"
    r"datum|czas|fecha|tiempo|temps|tijd|seconds|secs?|minutes|hours?|days)"
    r"(?:utc|unix|epoch|s|secs?|seconds|ms|us|ns|min|h|hr|hours|days)?"
)

Columns = Callable[[int], list[str]]
"""Gives the filled cells of one column in the first rows."""


class Piece(NamedTuple):
    """One column's share of a time stamp: what goes before it, and how its cell is spelt."""

    column: int
    before: str = " "
    spell: Callable[[str], str] = str


class TimeColumns(NamedTuple):
    pieces: tuple[Piece, ...]
    heading: str = ""

    @property
    def columns(self) -> list[int]:
        return [piece.column for piece in self.pieces]

    def join(self, cells: Iterable[str]) -> str:
        pairs = zip(self.pieces, map(tidy, cells), strict=True)
        return "".join(piece.before + piece.spell(text) for piece, text in pairs).strip()

    def plus(self, *pieces: Piece) -> "TimeColumns":
        return TimeColumns((*self.pieces, *pieces), self.heading)


@lru_cache(maxsize=4096)
def _whole(cell: str) -> str:
    return re.sub(r"[.,]0*$", "", cell)


def _year(cell: str) -> str:
    year = _whole(cell)
    return year if len(year) > 2 else ("20" if year.zfill(2) < "70" else "19") + year.zfill(2)


@lru_cache(maxsize=4096)
def _two_digits(cell: str) -> str:
    return re.sub(r"^(?=\d(?!\d))", "0", _whole(cell))


def _three_digits(cell: str) -> str:
    return _whole(cell).zfill(3) if cell else "?"


def _hour(cell: str) -> str:
    return _whole(cell) or "?"


def _time_of_day(cell: str) -> str:
    """Loggers write 00:15 as 15, and 01:00 as 100."""
    return cell.zfill(4 if len(cell) <= 4 else 6) if cell.isdecimal() else cell or "?"


def _date_alone(cell: str) -> str:
    return re.sub(r"[T ]0?0:00(:00)?$", "", cell)


@lru_cache(maxsize=2**16)
def squeeze(name: str) -> str:
    """Return a column's name as one lower-case word, without its unit."""
    return re.sub(r"[\W_]", "", loose(split_unit(name)[0]))


def is_time_name(name: str) -> bool:
    return _TIME_NAME.fullmatch(squeeze(name)) is not None


def has_time_word(name: str) -> bool:
    return _TIME_WORD.search(name.lower()) is not None


def is_time_part(name: str) -> bool:
    return squeeze(name) in _PART_OF


def is_moment(cell: str) -> bool:
    """Whether a cell is a date or a time of day."""
    return is_date(cell) or _is_clock(cell)


def is_date(cell: str) -> bool:
    text = tidy(cell[:100])
    if period := PERIOD.fullmatch(text):
        text = period["start"]
    if len(text) < 6 or text.replace(".", "", 1).isdecimal() or is_number(text):
        return False
    try:
        parse_moment(text, UTC, lambda: bool(own_day_first(text)))
    except Unusable as problem:
        return "zone" in problem.cause
    return True


def _is_clock(cell: str) -> bool:
    return DURATION.match(tidy(cell)) is not None


def _is_hour(cell: str) -> bool:
    hour = _whole(tidy(cell))[:20]
    return not is_number(hour) or (hour.isdecimal() and (int(hour) <= 24 or len(hour) > 2))


def _typical(cells: list[str]) -> str:
    """Return a cell from the middle, away from rows of units and of totals."""
    return cells[len(cells) // 2] if cells else ""


def times_its_neighbour(name: str, neighbour: str, first: str) -> bool:
    """Whether a further time column is named like the first one, or after the next column."""
    stem = _TIME_WORD.sub("", squeeze(name))
    alike = re.sub(r"\d", "", squeeze(name)) == re.sub(r"\d", "", squeeze(first))
    return alike or (stem not in ("", squeeze(name)) and squeeze(neighbour).startswith(stem))


def mostly(test: Callable[[str], bool], cells: Sequence[str]) -> bool:
    """Whether a column's cells pass a test, with allowance for rows of units and for bad cells."""
    some = list(islice(filter(_DIGIT.search, cells), 12))
    return bool(some) and 2 * sum(map(test, some)) >= len(some)


def named_time(names: Sequence[str], columns: Sequence[int], cells: Columns) -> TimeColumns:
    """Return the time in the columns that the config names."""
    if len(columns) < 3:
        return _joined(names, columns)
    parts = _parts([name if index in columns else "" for index, name in enumerate(names)])
    if mostly(is_date, cells(columns[0])):
        return _with_clock(
            _joined(names, columns[:1]), dict(zip(_CLOCK, columns[1:], strict=False))
        )
    if not {"year", "month", "day"} <= parts.keys():
        parts = dict(zip(("year", "month", "day", *_CLOCK), columns, strict=False))
    return _with_clock(_date_from(parts) or _joined(names, columns), parts)


def _joined(names: Sequence[str], columns: Sequence[int]) -> TimeColumns:
    return TimeColumns(tuple(map(Piece, columns)), " ".join(names[index] for index in columns))


def find_time(names: Sequence[str], cells: Columns) -> TimeColumns | None:
    """Find the time by the cells where they are dates, and by the names where they are numbers."""
    parts = _parts(names)
    dates = [index for index in range(len(names)) if mostly(is_date, cells(index))]
    others = sorted(set(range(len(names))).difference(dates))
    clocks = [index for index in others if mostly(_is_clock, cells(index))]
    full = [index for index in dates if any(map(_has_clock, cells(index)))]
    spread = _spread_time(names, cells, dict(parts), sorted(set(dates) - set(full)), clocks)
    if not full and spread is None:
        return _numeric_time(names, cells, clocks)
    columns = [_likeliest(full, names, cells)] if full else []
    columns += [index for index in full + others if is_time_name(names[index])][:_MOST_RIVALS]
    times = [_extended(_joined(names, [index]), parts, cells) for index in columns]
    if spread is not None:
        times.insert(len(times) if full else 0, spread)
    return reduce(lambda best, rival: rival if _refines(rival, best, cells) else best, times)


def _refines(rival: TimeColumns, time: TimeColumns, cells: Columns) -> bool:
    """Whether one time is another before that was rounded to the second, minute or day."""
    exact, rounded = _last_stamps(rival, cells), _last_stamps(time, cells)
    is_absolute = mostly(is_number, exact) or _is_zoned(rival.heading, exact)
    if _is_zoned(time.heading, rounded) and not is_absolute:
        return False
    for first, second in product((False, True), repeat=2):  # Either may have its day first.
        both = zip(exact, rounded, strict=False)
        instants = ((_instant(a, first), _instant(b, second)) for a, b in both)
        pairs = [(a, b) for a, b in instants if a and b]
        tick = next((tick for tick in _TICKS if not any(b % tick for _, b in pairs)), 1)
        # Beside an absolute time the other may be local, and so whole quarters of an hour off.
        shifts = range(-14 * HOUR, 15 * HOUR, HOUR // 4) if is_absolute else [0]
        agree = any(all(abs(a + shift - b) < tick for a, b in pairs) for shift in shifts)
        if agree and any(a % tick for a, _ in pairs):
            return True
    return False


def _last_stamps(time: TimeColumns, cells: Columns) -> list[str]:
    """Counted from the end, the cells of a row line up whatever stands below the header."""
    return list(map(time.join, zip(*(cells(i)[:-13:-1] for i in time.columns), strict=False)))


def _is_zoned(heading: str, stamps: list[str]) -> bool:
    return has_zone(_typical(stamps)) or re.search(r"(?i)utc|gmt", heading) is not None


def _instant(text: str, day_first: bool) -> Micros | None:
    try:
        return (
            from_epoch(float(text))
            if is_number(text)
            else parse_moment(text, UTC, lambda: day_first)[0]
        )
    except (Unusable, ValueError):
        return None


def _spread_time(
    names: Sequence[str], cells: Columns, parts: dict[str, int], dates: list[int], clocks: list[int]
) -> TimeColumns | None:
    """Return the time that a bare date, or a year, month and day, make with the other columns."""
    date = _joined(names, dates[:1]) if dates else _date_from(parts)
    if date is None:
        return None
    if dates and "hour" in parts and not all(map(_is_hour, cells(parts["hour"])[-12:])):
        del parts["hour"]  # Beside a full date, HR may as well be the humidity.
    if "hour" not in parts or parts["hour"] in clocks:
        named = [i for i, name in enumerate(names) if squeeze(name) in ("time", "hhmm")]
        if others := clocks + [
            index for index in named if not mostly(_is_whole_time, cells(index))
        ]:
            parts["clock"] = others[0]
    time = _with_clock(date, parts)
    heading = " ".join(names[index] for index in time.columns)
    return _extended(time._replace(heading=heading), parts, cells)


def _is_whole_time(cell: str) -> bool:
    return is_date(cell) or len(_whole(tidy(cell))) >= 10


def _likeliest(dates: list[int], names: Sequence[str], cells: Columns) -> int:
    """Choose among columns of dates. Some only repeat the period of the export."""

    def rank(index: int) -> tuple[bool, bool, bool]:
        is_start = _START.search(loose(names[index])) is not None
        return len(set(cells(index)[-20:])) > 1, is_time_name(names[index]), is_start

    first = max(dates, key=rank)
    # The same time with its zone is safe through changes of the clocks.
    twins = [index for index in dates if abs(index - first) <= 1 and index != first]
    zoned = [
        i for i in (first, *twins) if has_zone(_typical(cells(i))) or "utc" in names[i].lower()
    ]
    return (zoned or [first])[0]


def _parts(names: Sequence[str]) -> dict[str, int]:
    parts: dict[str, int] = {}
    for index, name in enumerate(map(squeeze, names)):
        if name == "mm":
            parts.setdefault("minute" if "hour" in parts else "month", index)
        elif name in _PART_OF:
            parts.setdefault(_PART_OF[name], index)
    return parts


def _has_clock(cell: str) -> bool:
    """Whether a date comes with a time of day. A spreadsheet's bare dates come as midnight."""
    return bool(re.search(r"\d:\d|\d[T_]\d|[-/.]\d+ +\d\d?$", _date_alone(tidy(cell))))


def _date_from(parts: dict[str, int]) -> TimeColumns | None:
    if {"year", "month", "day"} <= parts.keys():
        rest = [Piece(parts["month"], "-", _whole), Piece(parts["day"], "-", _whole)]
    elif {"year", "yearday"} <= parts.keys():
        rest = [Piece(parts["yearday"], "-", _three_digits)]
    else:
        return None
    return TimeColumns((Piece(parts["year"], spell=_year), *rest))


def _with_clock(date: TimeColumns, parts: dict[str, int]) -> TimeColumns:
    if "clock" in parts:
        clock = [Piece(parts["clock"], " ", _time_of_day)]
    elif "hour" in parts:
        finer = [parts[part] for part in takewhile(parts.__contains__, _CLOCK[1:])]
        clock = [Piece(parts["hour"], " ", _hour), *(Piece(i, ":", _two_digits) for i in finer)]
    else:
        return date
    if len(date.pieces) == 1:
        date = date._replace(pieces=(Piece(date.columns[0], spell=_date_alone),))
    return date.plus(*clock)


def _extended(time: TimeColumns, parts: dict[str, int], cells: Columns) -> TimeColumns:
    """Add the columns of milliseconds, AM or PM and the zone, if the table has them."""
    example = time.join(_typical(cells(index)) for index in time.columns)
    if "millisecond" in parts and re.search(r":\d\d:\d\d$", example):
        some = cells(parts["millisecond"])
        if mostly(lambda cell: tidy(cell).isdecimal() and len(tidy(cell)) <= 3, some):
            time = time.plus(Piece(parts["millisecond"], ".", _three_digits))
    if "half" in parts:
        time = time.plus(Piece(parts["half"]))
    zone = _typical(cells(parts["zone"])) if "zone" in parts else ""
    if re.fullmatch(r"[A-Z]{2,3}T|UTC|[-+]\d\d:?\d\d", tidy(zone)) and not has_zone(example):
        time = time.plus(Piece(parts["zone"]))
    return time


def _numeric_time(names: Sequence[str], cells: Columns, clocks: list[int]) -> TimeColumns | None:
    numeric = [index for index in range(len(names)) if mostly(is_number, cells(index))]
    named = [index for index in sorted((*numeric, *clocks)) if is_time_name(names[index])]
    dates = [index for index in named if squeeze(names[index]) in ("date", "datum", "fecha")]
    times = [index for index in named if squeeze(names[index]) in ("time", "uhrzeit", "zeit")]
    if dates and times:
        return _joined(names, (dates[0], times[0]))
    named.sort(key=lambda index: squeeze(names[index]) in ("t", "ts"))
    if not named and numeric[:1] == [0]:
        epoch = mostly(lambda cell: len(tidy(cell).partition(".")[0]) >= 10, cells(0))
        named = [0] if epoch or has_time_word(names[0]) else []
    if not named:
        # Its cells cannot be read, and the error that says so is more use than "no time column".
        named = clocks or [index for index, name in enumerate(names) if is_time_name(name)]
    return _joined(names, named[:1]) if named else None
