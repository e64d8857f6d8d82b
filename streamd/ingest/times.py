"""Time stamps as people and devices spell them."""

import re
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import lru_cache

from streamd.core.errors import UserError
from streamd.core.timebase import DAY, HOUR, SECOND, Micros
from streamd.ingest.samples import Reason
from streamd.ingest.values import PADDING, Unusable, show

UNITS = {"s": SECOND, "ms": 1000, "us": 1, "min": 60 * SECOND, "h": HOUR, "d": DAY}
LATEST = 7_258_118_400 * SECOND
"""The year 2200. With `-LATEST`, the range of times that are taken seriously."""

DayFirst = Callable[[], bool]
"""Says whether 10/11/2025 is in November. It is asked only about dates where that matters."""

_NAIVE_EPOCH = datetime(1970, 1, 1)
_EPOCH = _NAIVE_EPOCH.replace(tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_QUARTER = HOUR // 4
_MONTH_NAMES = (
    "jan ene gen|feb fev fév|mar mär mrz mrt|apr avr abr|may mai mei mag|jun juin giu|"
    "jul juil lug|aug aoû aou ago|sep set|oct okt ott out|nov|dec dez déc dic"
)
_MONTHS = {name: i for i, names in enumerate(_MONTH_NAMES.split("|"), 1) for name in names.split()}
# Only abbreviations with one meaning; the others are read if they are the config's zone's own.
_ZONE_NAMES = {
    0: "z ut utc gmt wet",
    1: "cet mez west",
    2: "cest mesz eet",
    3: "eest",
    -4: "edt",
    -5: "est",
    -6: "mdt",
    -7: "mst pdt",
    -8: "pst",
}
ZONES = {name: hours * HOUR for hours, names in _ZONE_NAMES.items() for name in names.split()}

_WORD = r"[^\W\d_]"
NUMERIC_DATE = re.compile(r"(\d\d?) ?([-/.]) ?(\d\d?) ?\2 ?(\d{4}|\d\d)(?!\d)")
_DATES = tuple(
    re.compile(rf"(?:{_WORD}{{2,10}}\.?,? )??{pattern}")
    for pattern in (
        r"(?P<y>\d{4})(?:[-/.年] ?| )(?P<m>\d\d?)(?:[-/.月] ?| )(?P<d>\d\d?)(?!\d)日?",
        rf"(?P<y>\d{{4}})[-/ ](?P<name>{_WORD}{{3,10}})[-/ ](?P<d>\d\d?)(?!\d)",
        rf"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<name>{_WORD}{{3,10}})[.,]?[-/ ]?"
        r"(?P<y>\d{4}|\d\d)(?!\d)",
        rf"(?P<name>{_WORD}{{3,10}})\.?[-/ ](?P<d>\d\d?)(?:st|nd|rd|th)?,?[-/ ]"
        r"(?P<y>\d{4}|\d\d)(?![\d:])",
        r"(?P<y>(?:19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)",
    )
)
_CLOCK = re.compile(
    r"\.?(?:(?:,? ?|t|_|:| - |-| at )(?P<h>\d\d?)"
    r"(?:[:.h-]?(?P<m>\d\d)(?:(?:[:.]|(?<!:\d\d)-)?(?P<s>\d\d)(?:[.,:](?P<f>\d+))?)?)?"
    r" ?(?:(?P<half>[ap])\.? ?m\.?)?)?"
    r" ?(?P<zone>[a-z]{1,5})? ?(?:(?P<sign>[-+])(?P<zh>\d\d?):?(?P<zm>00|30|45)?)?"
    r"(?: ?\[[\w/+-]+\]| [a-z]{3,5})?"
)
_DAY_OF_YEAR = re.compile(r"([12]\d{3})-(\d{3})(?!\d)")
_WEEKDAY = re.compile(rf"{_WORD}{{2,10}}\.?,? ")


def from_epoch(number: float, unit: str = "auto") -> Micros:
    """Convert a count since 1970. Without a unit its size tells: right for times from 1973 on."""
    if unit == "auto":
        unit = "s" if number < 1e11 else "ms" if number < 1e14 else "us" if number < 1e17 else "ns"
    if 0 <= number < 1e19:
        time = int(number) // 1000 if unit == "ns" else round(number * UNITS[unit])
        if time < LATEST:
            return time
    raise Unusable(Reason.BAD_TIME, f"{show(number)} is not a time since 1970")


def parse_moment(text: str, zone: tzinfo, day_first: DayFirst) -> tuple[Micros, Micros]:
    """Return the earliest and latest instant that a date and time can mean.

    They differ only for a time without a zone in the hour that repeats when clocks go back.
    """
    wall, offset = _parse_iso(text) or _parse_spelt(text, zone, day_first)
    if not -LATEST < wall < LATEST:
        raise Unusable(Reason.BAD_TIME, f"{show(text)} is too far from the present")
    return localize(wall, zone) if offset is None else (wall - offset, wall - offset)


def stated_moment(label: str, text: str, zone: tzinfo, day_first: bool | None) -> Micros:
    """Read a time that a user gives, as a date or as seconds since 1970. Raises UserError."""
    error = UserError(f"{label} {text}: expected a time such as 2026-01-31 or 2026-01-31T14:00")

    def is_day_first() -> bool:
        if day_first is None:
            raise error
        return day_first

    try:
        if re.fullmatch(r"1\d{9}(\.\d+)?", text):
            return from_epoch(float(text))
        return parse_moment(text, zone, is_day_first)[0]
    except Unusable:
        raise error from None


def has_zone(text: str) -> bool:
    """Whether a readable time stamp names its own zone."""
    return re.search(r"(?i)\d:\d\d.*(?:[-+]\d|[^\W\dapm_])", text) is not None


def _parse_iso(text: str) -> tuple[Micros, Micros | None] | None:
    if len(text) < 16 or text[13] != ":" or text[4] != "-":
        return None
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    if moment.tzinfo is None:
        return (moment - _NAIVE_EPOCH) // _MICROSECOND, None
    return (moment - _EPOCH) // _MICROSECOND, 0


def _parse_spelt(text: str, zone: tzinfo, day_first: DayFirst) -> tuple[Micros, Micros | None]:
    tidy = " ".join(text[:100].strip(PADDING + "'").lower().split())
    try:
        day, rest = split_date(tidy, day_first)
        clock, name, offset = _parse_clock(rest)
    except ValueError:
        raise Unusable(Reason.BAD_TIME, f"{show(text)} is not a date and time") from None
    wall = (day.toordinal() - _NAIVE_EPOCH.toordinal()) * DAY + clock
    if offset is None and name and -LATEST < wall < LATEST:
        offset = _named_offset(name, wall, zone)
    return wall, offset


def numeric_date(text: str) -> re.Match[str] | None:
    """Match a date such as 10/11/2025 at the start of a time stamp, after any weekday."""
    weekday = _WEEKDAY.match(text)
    return NUMERIC_DATE.match(text, weekday.end() if weekday else 0)


def own_day_first(text: str) -> bool | None:
    """Whether a time stamp has its day first, if its own date proves that."""
    match = numeric_date(text.strip(PADDING + "'"))
    if match is None or max(int(match[1]), int(match[3])) <= 12:
        return True if match and match[2] == "." else None
    return int(match[1]) > 12


def split_date(text: str, day_first: DayFirst) -> tuple[date, str]:
    """Split lower-case text into its date and the rest. Raises ValueError if it has none."""
    if match := numeric_date(text):
        first, second = int(match[1]), int(match[3])
        day, month = (first, second) if first == second or day_first() else (second, first)
        return date(_year(match[4]), month, day), text[match.end() :]
    for pattern in _DATES:
        if match := pattern.match(text):
            name = match.groupdict().get("name")
            month = _MONTHS.get(name[:4], _MONTHS.get(name[:3], 0)) if name else int(match["m"])
            return date(_year(match["y"]), month, int(match["d"])), text[match.end() :]
    if (match := _DAY_OF_YEAR.match(text)) and 1 <= int(match[2]) <= 366:
        return date(int(match[1]), 1, 1) + timedelta(int(match[2]) - 1), text[match.end() :]
    raise ValueError(text)


def _year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) == 4 else year + (2000 if year < 70 else 1900)


@lru_cache(maxsize=4096)
def _parse_clock(text: str) -> tuple[Micros, str | None, Micros | None]:
    """Return the time of day, the name of the zone and its offset."""
    match = _CLOCK.fullmatch(text)
    if match is None:
        raise ValueError(text)
    hour, minute, second = int(match["h"] or 0), int(match["m"] or 0), int(match["s"] or 0)
    if match["half"] and hour <= 12:
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    clock = (hour * 3600 + minute * 60 + second) * SECOND + int(
        (match["f"] or "").ljust(6, "0")[:6]
    )
    if clock > DAY or minute > 59 or second > 60 or int(match["zh"] or 0) > 14:
        raise ValueError(text)
    if not match["sign"]:
        return clock, match["zone"], None
    # An offset wins over a name: Mosquitto writes local time with a Z and then the offset.
    offset = (int(match["zh"]) * 3600 + int(match["zm"] or 0) * 60) * SECOND
    return clock, None, offset if match["sign"] == "+" else -offset


def _named_offset(name: str, wall: Micros, zone: tzinfo) -> Micros:
    for fold in (0, 1):
        moment = (_NAIVE_EPOCH + wall * _MICROSECOND).replace(tzinfo=zone, fold=fold)
        if (moment.tzname() or "").lower() == name:
            return (moment.utcoffset() or timedelta()) // _MICROSECOND
    if name in ZONES:
        return ZONES[name]
    raise Unusable(Reason.BAD_TIME, f"the zone {name.upper()} is not known; set timezone to it")


def localize(wall: Micros, zone: tzinfo) -> tuple[Micros, Micros]:
    """Return the earliest and latest instant at which the zone's clocks show `wall`."""
    if zone is UTC:
        return wall, wall
    before, after = _offsets(wall // _QUARTER, zone)
    if before < after:
        shown = _NAIVE_EPOCH + wall * _MICROSECOND
        raise Unusable(
            Reason.BAD_TIME,
            f"{shown} does not exist in {zone}, where clocks went forward; check timezone",
        )
    return wall - before, wall - after


@lru_cache(maxsize=1024)
def _offsets(quarter: int, zone: tzinfo) -> tuple[Micros, Micros]:
    moment = _NAIVE_EPOCH + quarter * _QUARTER * _MICROSECOND
    before, after = (zone.utcoffset(moment.replace(fold=fold)) or timedelta() for fold in (0, 1))
    return before // _MICROSECOND, after // _MICROSECOND
