"""Fewer and wider topic filters, for a broker that caps the subscriptions."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from streamd.ingest.topics import FilterTree, disjoint

Wider = Callable[[list[str]], Iterator[list[str]]]
"""Yields the filters that could stand for one filter. Both are given as their levels."""


def widen(filters: Sequence[str], most: int, prefix: str) -> list[str]:
    """Return filters that cover these: at most `most`, if that can be done.

    The narrowest kind of wildcard is tried first. No new filter brings back what streamd
    itself publishes under `prefix`.
    """
    depth = max((each.count("/") for each in filters), default=0)
    stages: list[Wider] = [_any_later_level] * depth
    stages += [partial(_all_below, level) for level in range(depth, 0, -1)]
    result = list(filters)
    for wider in [*stages, _any_first_level]:
        if len(result) <= most:
            break
        merged = disjoint(_merge(result, most, wider))
        if not any(_reaches(each, prefix) for each in set(merged).difference(filters)):
            result = merged
    return result


def covered(filters: Sequence[str], by: Sequence[str]) -> set[str]:
    """Return those of `filters` whose every topic is matched by one of `by`."""
    tree: FilterTree[None] = FilterTree()
    for each in by:
        tree.add(each, None)
    return {each for each in filters if any(tree.match(each))}


def _merge(filters: list[str], most: int, wider: Wider) -> set[str]:
    """Replace the largest groups first, and no more of them than is needed."""
    groups: dict[str, set[str]] = defaultdict(set)
    for each in filters:
        for levels in wider(each.split("/")):
            groups["/".join(levels)].add(each)
    result = set(filters)
    for wide, members in sorted(groups.items(), key=lambda group: (-len(group[1]), group[0])):
        if len(result) > most and len(members & result) > 1:
            result -= members
            result.add(wide)
    return result


def _any_later_level(levels: list[str]) -> Iterator[list[str]]:
    for index in range(1, len(levels) - (levels[-1] == "#")):
        yield [*levels[:index], "+", *levels[index + 1 :]]


def _all_below(depth: int, levels: list[str]) -> Iterator[list[str]]:
    if len(levels) >= depth and levels[depth - 1] != "#":
        yield [*levels[:depth], "#"]


def _any_first_level(levels: list[str]) -> Iterator[list[str]]:
    if levels[0] != "#" and not levels[0].startswith("$"):
        yield ["+", *levels[1:]]


def _reaches(topic_filter: str, prefix: str) -> bool:
    """Whether a filter matches the status, the commands, or any topic of a result."""
    own = ("status", "command", "answer", "estimate/#", "alarm/#")
    return any(len(disjoint([topic_filter, f"{prefix}/{each}"])) == 1 for each in own)
