"""The time zone that a table names outside its time stamps."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

from streamd.ingest.times import ZONES

_OFFSET = r" ?([-+\u2212]) ?(1[0-4]|0?\d)(?::?([0-5]\d))?(?!\d)"
_UNIVERSAL = re.compile(rf"(?i)(?<![a-z])(?:utc|gmt)(?:{_OFFSET})?|[(\[]{_OFFSET}[)\]]")
_REGION = re.compile(r"[A-Z][A-Za-z]+(?:/[A-Z][\w-]+)+")
_OF_SEVERAL_PLACES = (
    "cst cdt bst ist ast adt nst ndt hst akst akdt aest aedt acst acdt awst nzst nzdt jst kst hkt "
    "sgt msk sast brt et ct mt pt"
)
_NAMES = "|".join(name for name in (*ZONES, *_OF_SEVERAL_PLACES.split()) if len(name) > 1)
_NAME = re.compile(
    rf"(?<![A-Za-z])(?:{_NAMES.upper()})(?![A-Za-z]|\d+[HMS]\b)|(?<=_)(?:{_NAMES})(?![A-Za-z])"
)
_WITHOUT_SUMMER = re.compile(r"(?i)local standard time|\bLST\b|\bno DST\b|winter ?(?:time|zeit)")
_IN_A_TITLE = re.compile(r"(?i)(?:(?<![a-z])tz|time[ _]?zone|times? (?:are )?in )(.{1,60})")


class Stated(NamedTuple):
    text: str
    zone: tzinfo | None
    is_standard: bool = False
    """Whether it may also stand for local time with daylight saving, as CET often does."""


def zone_in(heading: str, titles: str, local: tzinfo) -> Stated | None:
    """Find a zone in the heading of the time, or after `time zone` in the lines above it."""
    if stated := _stated(heading, local):
        return stated
    found = (_stated(match[1], local) for match in _IN_A_TITLE.finditer(titles))
    stated = next(filter(None, found), None)
    # Windows calls the local time of Berlin "(UTC+01:00)" all the year.
    is_shifted = stated and isinstance(stated.zone, timezone) and stated.zone != UTC
    return stated._replace(is_standard=True) if stated and is_shifted else stated


def _stated(text: str, local: tzinfo) -> Stated | None:
    for region in _REGION.findall(text)[:5]:
        try:
            return Stated(region, ZoneInfo(region))
        except (KeyError, ValueError, OSError):
            continue
    names = list(dict.fromkeys(name.upper() for name in _NAME.findall(text)))
    if match := _UNIVERSAL.search(text):
        sign, hours, minutes = match.groups()[:3] if match[1] else match.groups()[3:]
        offset = timedelta(hours=int(hours or 0), minutes=int(minutes or 0))
        if sign or len(names) < 2:
            return Stated(match[0], timezone(offset if sign == "+" else -offset))
    seasons = [datetime(2025, month, 1, tzinfo=local) for month in (1, 7)]
    own = {moment.tzname(): moment.utcoffset() or timedelta() for moment in seasons}
    if not names:
        remark = _WITHOUT_SUMMER.search(text)
        return remark and Stated(remark[0], timezone(min(own.values())), True)
    if len(names) > 1 or (len(names[0]) == 2 and names[0] != "UT"):  # As in CET/CEST, or ET.
        offsets = {timedelta(microseconds=ZONES.get(name.lower(), 1)) for name in names}
        fits = own.keys() >= set(names) or offsets == {*own.values()} or f"{names[0][0]}ST" in own
        return Stated("/".join(names), local if fits else None)
    known = ZONES.get(names[0].lower())
    fixed = own.get(names[0], None if known is None else timedelta(microseconds=known))
    return Stated(names[0], None if fixed is None else timezone(fixed), True)
