"""Which cells of a block are readings, and of which sensors: by column, or by each row's tag."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamd.core.errors import DataError
from streamd.core.plain import Indices
from streamd.ingest.tables.layout import Layout
from streamd.ingest.tables.names import Catalog, tidy
from streamd.ingest.tables.series import Key, Series, key_of
from streamd.ingest.tables.sheets import Block
from streamd.ingest.values import Unusable, show

_CACHED = 200_000


class Picked(NamedTuple):
    """The same rows of each of a feed's columns, and each cell's sensor or -1, column by column."""

    rows: Indices
    sensors: Indices


class NothingToRead(DataError):
    """A table feeds no sensor. That is an error only if no other table of its file does."""


def mismatch(layout: Layout, catalog: Catalog, kind: str, found: Collection[str]) -> DataError:
    return NothingToRead(str(layout.error(catalog.describe_mismatch(kind, found))))


def _keys(block: Block, columns: list[int]) -> tuple[list[Key], Indices]:
    """Return the distinct cells of some columns, and which of them each row has."""
    if len(columns) == 1:
        rows: Sequence[Any] = block.column(columns[0])
    else:
        rows = list(zip(*map(block.column, columns), strict=True))
    numbers = {row: number for number, row in enumerate(dict.fromkeys(rows))}
    codes = np.fromiter(map(numbers.__getitem__, rows), np.intp, len(rows))
    return [(row,) for row in numbers] if len(columns) == 1 else list(numbers), codes


def wide_feeds(layout: Layout, series: Series, catalog: Catalog) -> list["WideFeed"]:
    """Return a feed for each part of a wide table."""
    everything = [column for part in layout.parts for column in part.values]
    first = {layout.names[column]: column for column in reversed(everything)}
    names = [*first, *series.names()]
    labels: dict[str, list[Key]] = {}
    for key in series.keys if series.columns else ():
        labels.setdefault(key[0], []).append(key[1:])
    feeds = [WideFeed(series.columns) for _ in layout.parts]
    for part, feed in zip(layout.parts, feeds, strict=True):
        for column in part.values:
            (name,) = key_of([layout.raw_names[column]])
            try:
                if column not in series.labels:
                    keys = labels.get(name, [()])
                    fed = {key: series.sensors_of((name, *key), names.copy) for key in keys}
                elif not series.columns and not catalog.takes_all:
                    fed = {(): catalog.sensors_of(name, names.copy)}
                else:
                    continue
            except Unusable as problem:
                raise layout.error(problem.cause) from None
            if any(fed.values()) and first[layout.names[column]] != column:
                raise layout.error(f"two columns are named {show(tidy(name))}; rename one")
            feed.add(column, fed)
    return feeds


class WideFeed:
    def __init__(self, labels: list[int]) -> None:
        self.columns: list[int] = []
        self._labels = labels
        self._sensors: list[dict[Key, int]] = []
        """Each column has a map from a row's labels to the sensor that it feeds."""

    def add(self, column: int, fed: dict[Key, list[int]]) -> None:
        for place in range(max(map(len, fed.values()))):  # Several sensors may read one column.
            self.columns.append(column)
            self._sensors.append({key: each[place] for key, each in fed.items() if each[place:]})

    def pick(self, block: Block, timed: NDArray[np.bool_]) -> Picked:
        rows = np.flatnonzero(timed)
        if not self._labels:
            return Picked(rows, np.repeat([each[()] for each in self._sensors], len(rows)))
        keys, codes = _keys(block, self._labels)
        keys = list(map(key_of, keys))
        sensors = np.array([[each.get(key, -1) for key in keys] for each in self._sensors])
        return Picked(rows, sensors[:, codes[rows]].ravel())

    def finish(self) -> None:
        """The header has already shown all that could be wrong."""


class LongFeed:
    def __init__(
        self,
        layout: Layout,
        series: Series,
        catalog: Catalog,
        blocks: Callable[[], Iterable[Block]],
    ) -> None:
        assert layout.tag is not None
        self.columns = layout.parts[0].values
        self._layout, self._tag, self._catalog, self._blocks = layout, layout.tag, catalog, blocks
        self._series = series
        self._sensors: dict[Key, list[int]] = {}
        self._fed = False

    def pick(self, block: Block, timed: NDArray[np.bool_]) -> Picked:
        keys, codes = _keys(block, [self._tag, *self._series.columns])
        if len(self._sensors) > _CACHED:
            self._sensors.clear()
        for code in np.unique(codes[timed]).tolist():
            if (key := keys[code]) not in self._sensors:
                try:
                    self._sensors[key] = self._series.sensors_of(key_of(key), self._likely_tags)
                except Unusable as problem:
                    line = block.lines[int(np.argmax(codes == code))]
                    raise self._layout.error(problem.cause, line) from None
        fed = [self._sensors.get(key, []) for key in keys]
        rows, sensors = [np.empty(0, np.intp)], [np.empty(0, np.intp)]
        for place in range(max(map(len, fed))):  # Several sensors may read one tag.
            sensor = np.array([each[place] if place < len(each) else -1 for each in fed])[codes]
            rows.append(np.flatnonzero((sensor >= 0) & timed))
            sensors.append(sensor[rows[-1]])
            self._fed = True
        return Picked(np.concatenate(rows), np.concatenate(sensors))

    def _likely_tags(self) -> list[str]:
        likely = dict.fromkeys(self._series.names())
        for block in self._blocks():
            tags = dict.fromkeys(block.column(self._tag)).keys() - likely.keys()
            likely |= dict.fromkeys(sorted(tidy(tag) for tag in tags if self._catalog.knows(tag)))
        return list(likely)

    def finish(self) -> None:
        if not self._fed:
            tags = [*self._series.names()] or [key[0] for key in self._sensors]
            raise mismatch(self._layout, self._catalog, "tag", tags)
