"""MQTT topic filters: which of many match a topic, and what their wildcards stood for."""

from collections.abc import Iterable, Iterator
from itertools import zip_longest
from typing import Generic, TypeVar

from streamd.config.source import UNFIT_FOR_TOPICS
from streamd.ingest.samples import Reason
from streamd.ingest.values import Unusable, show

T = TypeVar("T")

LONGEST_MATCH = 200
DEEPEST_MATCH = 32


class FilterTree(Generic[T]):
    """Filters by level, so that a search costs the same however many there are."""

    __slots__ = ("_branches", "_items")

    def __init__(self) -> None:
        self._branches: dict[str, FilterTree[T]] = {}
        self._items: list[T] = []

    def add(self, topic_filter: str, item: T) -> None:
        node = self
        for level in topic_filter.split("/"):
            if level not in node._branches:
                node._branches[level] = FilterTree()
            node = node._branches[level]
        node._items.append(item)

    def match(self, topic: str) -> Iterator[tuple[T, tuple[str, ...]]]:
        """Yield each filter's item, with the levels that its wildcards matched.

        Given a filter in place of a topic, it yields the filters that cover that one.
        """
        levels = topic.split("/")
        paths: list[tuple[FilterTree[T], int, tuple[str, ...]]] = [(self, 0, ())]
        while paths:
            node, depth, matched = paths.pop()
            wild = depth > 0 or not topic.startswith("$")
            if wild and (rest := node._branches.get("#")):
                yield from ((item, (*matched, *levels[depth:])) for item in rest._items)
            if depth == len(levels):
                yield from ((item, matched) for item in node._items)
                continue
            level = levels[depth]
            if wild and level != "#" and (one := node._branches.get("+")):
                paths.append((one, depth + 1, (*matched, level)))
            if level not in ("+", "#") and (same := node._branches.get(level)):
                paths.append((same, depth + 1, matched))


def disjoint(filters: Iterable[str]) -> list[str]:
    """Return filters that cover these, and of which no two match the same topic.

    A broker may send one copy of a message for each filter that matches it.
    """
    kept = without_covered(filters)
    wild = [each for each in kept if "+" in each or "#" in each]
    merged: list[str] = []
    while wild:
        one = wild.pop()
        for other in merged:
            if (both := _cover(one, other)) is not None:
                merged.remove(other)
                wild.append(both)
                break
        else:
            merged.append(one)
    return without_covered([*kept, *merged])


def _cover(one: str, other: str) -> str | None:
    """Return the narrowest filter that covers two, or None if no topic matches both."""
    if one.startswith("$") != other.startswith("$"):
        return None
    levels: list[str] = []
    for a, b in zip_longest(one.split("/"), other.split("/")):
        if "#" in (a, b):
            return "/".join([*levels, "#"])
        if a is None or b is None or (a != b and "+" not in (a, b)):
            return None
        levels.append(a if a == b else "+")
    return "/".join(levels)


def without_covered(filters: Iterable[str]) -> list[str]:
    unique = sorted(set(filters))
    wild: FilterTree[str] = FilterTree()
    for topic_filter in unique:
        if "+" in topic_filter or "#" in topic_filter:
            wild.add(topic_filter, topic_filter)
    return [one for one in unique if all(other == one for other, _ in wild.match(one))]


def name_suffix(levels: Iterable[str]) -> str:
    """Return what follows a wildcard sensor's name, which must be fit to publish under."""
    suffix = "".join(f"/{level}" for level in levels)
    if len(suffix) > LONGEST_MATCH + 1:
        cause = f"a wildcard's match may have {LONGEST_MATCH} characters, not {len(suffix) - 1}"
        raise Unusable(Reason.LIMIT, cause)
    if suffix.count("/") > DEEPEST_MATCH:
        raise Unusable(Reason.LIMIT, f"a wildcard's match may have {DEEPEST_MATCH} levels")
    if "+" in suffix or "#" in suffix or UNFIT_FOR_TOPICS.search(suffix):
        cause = f"{show(suffix[1:])} cannot name a sensor: it has +, # or a control character"
        raise Unusable(Reason.MALFORMED, cause)
    return suffix
