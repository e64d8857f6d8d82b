"""Searching and paging, done here so that a browser never gets thousands of rows."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self, TypeVar

from streamd.errors import UserError
from streamd.plain import Plain

T = TypeVar("T")
_MOST_WORDS = 8


@dataclass(frozen=True)
class Query:
    text: str = ""
    page: int = 0
    """Counted from zero. One beyond the end gives the last."""

    @classmethod
    def parse(cls, parameters: Mapping[str, str]) -> Self:
        text, page = parameters.get("q", "").strip(), parameters.get("page", "0")
        if not page.isdecimal() or len(page) > 9:
            raise UserError(f"page: expected a whole number from 0, got {page[:20]!r}")
        return cls(text, int(page))

    def select(self, items: Iterable[T], describe: Callable[[T], str]) -> list[T]:
        """Keep the items whose description has every word in it, in any case."""
        words = self.text.casefold().split()[:_MOST_WORDS]
        if not words:
            return list(items)
        found = [(item, text) for item in items if words[0] in (text := describe(item).casefold())]
        for word in words[1:]:
            found = [(item, text) for item, text in found if word in text]
        return [item for item, _ in found]

    def answer(self, items: Sequence[T], size: int, row: Callable[[T], Plain]) -> Plain:
        page = min(self.page, max(0, len(items) - 1) // size)
        rows = [row(item) for item in items[page * size : (page + 1) * size]]
        return {"page": page, "size": size, "total": len(items), "rows": rows}
