"""Searching and paging, done here so that a browser never gets thousands of rows."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, tzinfo
from typing import Self, TypeVar

from streamd.core.errors import UserError
from streamd.core.plain import Plain
from streamd.core.timebase import Micros, Period, from_datetime, to_datetime
from streamd.engine.clock import NEVER

T = TypeVar("T")
_MOST_TERMS = 8
_MOST_WORDS = 4
_MOST_DAYS = 31


@dataclass(frozen=True)
class Query:
    text: str = ""
    page: int = 0
    """Counted from zero. One beyond the end gives the last."""
    first_day: date | None = None
    days: int = 0
    """The length of the charts. Without it and `first_day`, they show the newest estimates."""

    @classmethod
    def parse(cls, parameters: Mapping[str, str]) -> Self:
        text, page = parameters.get("q", "").strip(), parameters.get("page", "0")
        if not page.isdecimal() or len(page) > 9:
            raise UserError(f"page: expected a whole number from 0, got {page[:20]!r}")
        first, days = parameters.get("from", ""), parameters.get("days") or "0"
        if not days.isdecimal() or len(days) > 2 or int(days) > _MOST_DAYS:
            raise UserError(f"days: expected a whole number up to {_MOST_DAYS}, got {days[:20]!r}")
        try:
            first_day = date.fromisoformat(first) if first else None
        except ValueError:
            raise UserError(
                f"from: expected a date such as 2026-01-31, got {first[:20]!r}"
            ) from None
        return cls(text, int(page), first_day, int(days))

    def period(self, zone: tzinfo, newest: Micros) -> Period | None:
        """Return whole days of the plant's calendar: from `first_day`, or up to the newest data."""
        length = timedelta(self.days or 1)
        if self.first_day:
            first = min(self.first_day, date.max - 2 * length)
        elif self.days and newest != NEVER:
            first = to_datetime(newest).astimezone(zone).date() + timedelta(1) - length
        else:
            return None
        start = datetime.combine(first, time(), zone)
        return Period(from_datetime(start), from_datetime(start + length))

    @property
    def terms(self) -> list[str]:
        """The alternatives, which commas separate."""
        return [term for part in self.text.split(",")[:_MOST_TERMS] if (term := part.strip())]

    def select(self, items: Iterable[T], describe: Callable[[T], str]) -> list[T]:
        """Keep the items whose description has every word of some term in it, in any case."""
        items = list(items)
        if not self.terms:
            return items
        texts = [describe(item).casefold() for item in items]
        found: set[int] = set()
        for term in self.terms:
            places: Iterable[int] = range(len(items))
            for word in term.casefold().split()[:_MOST_WORDS]:
                places = [place for place in places if word in texts[place]]
            found.update(places)
        return [items[place] for place in sorted(found)]

    def answer(self, items: Sequence[T], size: int, row: Callable[[T], Plain]) -> Plain:
        page = min(self.page, max(0, len(items) - 1) // size)
        rows = [row(item) for item in items[page * size : (page + 1) * size]]
        return {"page": page, "size": size, "total": len(items), "rows": rows}
