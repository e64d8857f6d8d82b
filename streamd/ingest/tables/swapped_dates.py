"""Dates in which a spreadsheet has swapped the day and the month.

A spreadsheet that expects the other order converts the dates that it can, those of days 1 to 12,
and gets them wrong. It leaves the rest as text, such as 03/13/2025.
"""

from collections.abc import Collection
from datetime import date
from itertools import pairwise

from streamd.core.errors import DataError
from streamd.ingest.tables.names import tidy
from streamd.ingest.times import numeric_date, own_day_first, split_date

_MONTHS = 12


def _split(stamp: str) -> tuple[date, str, bool] | None:
    """Return a stamp's date, the rest of it, and whether it is spelt as a converted date is."""
    text = tidy(stamp).lower().lstrip("'")
    try:
        return *split_date(text, lambda: bool(own_day_first(text))), numeric_date(text) is None
    except ValueError:
        return None


def _swap(day: date) -> date:
    return day.replace(month=day.day, day=day.month)


def _travel(days: list[date]) -> int:
    return sum(abs((second - first).days) for first, second in pairwise(days))


class SwappedDates:
    def __init__(self, name: str) -> None:
        self._name = name
        self._days: dict[tuple[date, bool], None] = {}
        """Each date in the order of the rows, and whether it may have been converted."""
        self._stamps = 0
        self._is_sound = False

    def mend(self, stamp: str) -> str:
        if (parts := _split(stamp)) is None or not parts[2]:
            return stamp
        if parts[0].day > _MONTHS:
            raise DataError(f"{self._name}: {parts[0]} contradicts data.swapped_dates; drop that")
        return f"{_swap(parts[0])}{parts[1]}"

    def observe(self, stamps: Collection[str]) -> None:
        """Take note of some distinct stamps, in the order of the rows."""
        if self._is_sound:
            return
        self._stamps += len(stamps)
        for day, _, is_converted in filter(None, map(_split, {s[:11]: s for s in stamps}.values())):
            self._days[day, is_converted] = None
            self._is_sound |= is_converted and day.day > _MONTHS

    def refuse(self) -> None:
        """Stop if the dates show a swap. Among text, they must also run in order as they are."""
        changed = [day for day, converted in self._days if converted and day.day != day.month]
        if self._is_sound or not changed:
            return
        days = [day for day, _ in self._days]
        swapped = _travel([_swap(day) if converted else day for day, converted in self._days])
        if all(converted for _, converted in self._days):
            # One day of each month is also how samples are taken, but not many times on that day.
            is_swapped = 2 <= swapped == len(days) - 1 and self._stamps > 2 * len(days)
        else:
            is_swapped = _travel(days) > min(swapped, (max(days) - min(days)).days)
        if is_swapped:
            raise DataError(
                f"{self._name}: the date {changed[0]} may be {_swap(changed[0])}, as a spreadsheet "
                "seems to have swapped day and month in the dates of days 1 to 12; set "
                "data.swapped_dates to true to put them right, or to false if they are right"
            )
