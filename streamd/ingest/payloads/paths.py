"""Finding dotted paths in JSON, through lists at any depth."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

ID_KEYS = ("id", "name", "tag", "key", "Id", "Name", "n")
_BRACKET = re.compile(r"""\[(?:\w+=)?["']?([^\]"']*)["']?\]""")
ABSENT: Any = object()

Trail = tuple[tuple[int, ...], tuple[Any, ...], bool]
"""The way to a place: its positions in the lists that may hold it many times, the elements of
lists that it is in (the innermost first), and whether a list was entered at every element."""
Place = tuple[Any, Any, str, Trail]
"""A value, what holds it, its key there, and the way to it."""
TOP: Trail = ((), (), False)


def _spellings(path: str) -> set[str]:
    """Return a path as it stands, and in dots if it is written as JSONPath or a JSON Pointer."""
    dotted = _BRACKET.sub(r".\1", path.removeprefix("$").replace("[]", "[*]")).removeprefix(".")
    return {path, dotted, path.removeprefix("/").replace("/", ".")}


def into(trail: Trail, index: int, element: Any, *, every: bool = True) -> Trail:
    return (*trail[0], index), (element, *trail[1]), every or trail[2]


class Found:
    """The places of each path in one document, by the config's spelling. None is the whole."""

    __slots__ = ("_by_position", "places")

    def __init__(self) -> None:
        self.places: dict[str | None, list[Place]] = {}
        self._by_position: dict[str, dict[tuple[int, ...], Place]] = {}

    def beside(self, path: str, holder: Any, trail: Trail) -> tuple[Any, str]:
        """Return the value at `path` that belongs to a reading, and its key.

        That is the one in the same element of a list, or at the same position of a parallel list,
        or else one that is further out. Failing that, `path` may be a key next to the reading.
        """
        if places := self.places.get(path):
            if len(places) == 1 and not places[0][3][2]:
                return places[0][0], places[0][2]
            if path not in self._by_position:
                self._by_position[path] = {place[3][0]: place for place in reversed(places)}
            for depth in range(len(trail[0]), -1, -1):
                if place := self._by_position[path].get(trail[0][:depth]):
                    return place[0], place[2]
        for node in (holder, *trail[1]):
            if isinstance(node, dict) and path in node:
                return node[path], path
        return ABSENT, ""


class Paths:
    """Finds many dotted paths in one walk. A key may itself hold dots."""

    def __init__(self, paths: Iterable[str]) -> None:
        self._ends: dict[str, list[str]] = {}
        self._below: dict[str, set[str]] = {}
        """Maps each prefix of a path to the paths that continue it."""
        for path in paths:
            for spelling in _spellings(path):
                self._ends.setdefault(spelling, []).append(path)
                for dot in re.finditer(r"\.", spelling):
                    self._below.setdefault(spelling[: dot.start()], set()).add(path)
        self._known = self._ends.keys() | self._below.keys()

    def find(self, document: Any) -> Found:
        found, known = Found(), self._known
        places, gone = found.places, []
        nodes: list[tuple[str, Any, Trail]] = [("", document, TOP)]
        for stem, node, trail in nodes:
            if isinstance(node, dict):
                children = []
                for key in node:
                    if stem + key in known:
                        children.append((key, node[key], trail))
            else:
                children = list(self._elements(stem, node, trail, nodes))
            for key, child, way in children:
                here = stem + key
                for path in self._ends.get(here, ()):
                    places.setdefault(path, []).append((child, node, key, way))
                if here in self._below:
                    if isinstance(child, dict | list):
                        nodes.append((here + ".", child, way))
                    elif child is None:
                        gone.append((here, (None, node, key, way)))
        # A null in place of an object says that none of its fields has a value.
        for here, place in dict(gone).items() if gone else ():
            for path in self._below[here]:
                places.setdefault(path, [place])
        return found

    def _elements(
        self, stem: str, items: list[Any], trail: Trail, nodes: list[tuple[str, Any, Trail]]
    ) -> Iterator[tuple[str, Any, Trail]]:
        """Name each element by its position, by `*`, and by its id if it has one.

        A path may also leave the list out, and then each element joins `nodes` in its place.
        """
        known, wants_all = self._known, stem + "*" in self._known
        for index, item in enumerate(items):
            if stem + str(index) in known:
                yield str(index), item, (trail[0], (item, *trail[1]), trail[2])
            if wants_all:
                yield "*", item, into(trail, index, item)
            if isinstance(item, dict):
                ids = {name for key in ID_KEYS if isinstance(name := item.get(key), str)}
                names = [name for name in ids - {str(index), "*"} if stem + name in known]
                yield from ((name, item, into(trail, index, item, every=False)) for name in names)
                if any(stem + key in known for key in item if not key.isdecimal()):
                    fields = {k: v for k, v in item.items() if k not in names} if names else item
                    nodes.append((stem, fields, into(trail, index, item)))
            elif isinstance(item, list) and not (wants_all or stem + "0" in known):
                nodes.append((stem, item, into(trail, index, item)))
