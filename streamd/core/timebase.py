"""Time inside streamd: whole microseconds since the epoch, so step boundaries are exact."""

from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

Micros = int
HOUR_SECONDS, DAY_SECONDS, WEEK_SECONDS = 3600, 86_400, 604_800
SECOND = 1_000_000
MINUTE, HOUR, DAY, WEEK = (SECOND * n for n in (60, HOUR_SECONDS, DAY_SECONDS, WEEK_SECONDS))
"""A length of time whose name has no unit is in microseconds."""
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Period(NamedTuple):
    """From `start` up to, but without, `end`."""

    start: Micros = -(2**62)
    end: Micros = 2**62


ALWAYS = Period()


def from_seconds(seconds: float) -> Micros:
    return round(seconds * SECOND)


def from_datetime(moment: datetime) -> Micros:
    """Convert a datetime that has a zone."""
    return (moment - _EPOCH) // timedelta(microseconds=1)


def to_datetime(time: Micros) -> datetime:
    return _EPOCH + timedelta(microseconds=time)


@lru_cache(maxsize=256)
def rfc3339(time: Micros) -> str:
    """Format in UTC, with only as many groups of three decimals as the time needs."""
    precision = "microseconds" if time % 1000 else "milliseconds" if time % SECOND else "seconds"
    return to_datetime(time).isoformat(timespec=precision).removesuffix("+00:00") + "Z"


def describe_duration(seconds: float) -> str:
    """Spell a duration as the config would, in the largest unit that keeps it whole."""
    for unit, size in (("d", DAY_SECONDS), ("h", HOUR_SECONDS), ("m", 60)):
        if seconds >= size and seconds % size == 0:
            return f"{seconds / size:g}{unit}"
    return f"{seconds:g}s"
