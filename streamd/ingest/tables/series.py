"""Several series under one name: the columns that tell them apart, and the names that they get.

A label is a column such as `site`. With it the readings of `level` become `level/north` and
`level/south`, which is also how the matches of a wildcard sensor are named.
"""

import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import compress, islice, repeat

from streamd.config.data import DataSettings
from streamd.ingest.samples import Reason
from streamd.ingest.tables.clock import NO_TIME, Clock
from streamd.ingest.tables.labels import Labels
from streamd.ingest.tables.layout import UNIT_NAMES, Layout
from streamd.ingest.tables.names import MOST_SENSORS, Catalog, is_filled, tidy
from streamd.ingest.tables.sheets import Block
from streamd.ingest.tables.time_columns import squeeze
from streamd.ingest.tables.units import is_unit, spelling, split_unit
from streamd.ingest.values import PADDING, Unusable, show

Key = tuple[str, ...]
"""A tag or a column's name, and then a cell of each label."""


def key_of(cells: Iterable[str]) -> Key:
    """Bytes of a legacy code page stay as they are, for the config's names to settle."""
    return tuple(unicodedata.normalize("NFC", cell.strip(PADDING)) for cell in cells)


class Series:
    def __init__(
        self,
        layout: Layout,
        settings: DataSettings,
        catalog: Catalog,
        clock: Clock,
        blocks: Callable[[], Iterator[Block]],
    ) -> None:
        self._layout, self._catalog, self._clock = layout, catalog, clock
        self._checks = list(map(str.lower, settings.series)) != ["none"]
        self.units: dict[str, str] = {}
        """The unit of each series whose table states one."""
        self._stated = layout.stated_units()
        labels = Labels(layout, settings.series, catalog, clock, blocks)
        self._is_set = bool(labels.listed)
        needed = labels.listed or self._asked_for(labels)
        self.labels = {*labels.named, *labels.shown, *needed}
        columns = sorted(self.labels)
        found = self._survey(blocks(), columns) if columns else set()
        self.columns = _splitting(found, columns, needed, labels.shown)
        """The labels that become part of the names."""
        places = [0, *(1 + columns.index(column) for column in self.columns)]
        self.keys: dict[Key, dict[str, str]] = {}
        """Maps each series to the values of those labels that are not in its name."""
        for key in sorted(found):
            facts = self.keys.setdefault(tuple(key[place] for place in places), {})
            for column, cell in zip(columns, key[1:], strict=True):
                if cell and column in (labels.listed or labels.named):
                    facts[layout.names[column]] = cell
        self._sharing = Counter(key[:n] for key in self.keys for n in range(1, len(key) + 1))

    def _asked_for(self, labels: Labels) -> list[int]:
        """A config that names `level/north` needs that label even where the file has one site."""
        layout, catalog, found = self._layout, self._catalog, set()
        wide = [layout.names[column] for column in layout.parts[0].values]
        wide = [name for name in wide if catalog.begins(name)][:20]
        for cells in labels.examples:
            for name in wide if layout.tag is None else [tidy(cells[layout.tag])]:
                key, taken = [name], []
                for column in labels.possible if catalog.begins(name) else ():
                    longer = _name((*key, cell := tidy(cells[column])))
                    if catalog.begins(longer) or catalog.has_column(longer):
                        key.append(cell)
                        taken.append(column)
                if catalog.has_column(_name(tuple(key))):
                    found.update(taken)
        return sorted(found)

    def _survey(self, blocks: Iterable[Block], columns: list[int]) -> set[Key]:
        """Return each name with the labels of the rows in which it has a reading."""
        layout, seen = self._layout, set[Key]()
        values = [column for column in layout.parts[0].values if column not in self.labels]
        for block in blocks:
            cells, timed = [block.column(column) for column in columns], None
            for column in values:
                names = repeat(layout.raw_names[column])
                tags = names if layout.tag is None else block.column(layout.tag)
                keys, readings = list(zip(tags, *cells, strict=False)), block.column(column)
                if seen.issuperset(compress(keys, readings)):
                    continue
                if timed is None:
                    spans = self._clock.read_many(self._clock.stamps(block))
                    timed = (spans[:, 0] != NO_TIME).tolist()
                seen.update(
                    compress(compress(keys, timed), map(is_filled, compress(readings, timed)))
                )
                if len(seen) > MOST_SENSORS:
                    raise layout.error(
                        f"the table has over {MOST_SENSORS:,} series; see data.series"
                    )
        return set(map(key_of, seen))

    def names(self) -> Iterator[str]:
        return (tidy(_name(key)) for key in self.keys)

    def sensors_of(self, key: Key, neighbours: Callable[[], Collection[str]]) -> list[int]:
        """Return the sensors that a series feeds. Raises Unusable if one would get two series."""
        if self.columns and key not in self.keys:
            return []
        is_alone = self._sharing[key[:1]] <= 1 and not self._is_set
        for length in range(1 if is_alone and self._catalog.takes_all else len(key), 0, -1):
            name = _name(key[:length])
            if sensors := self._catalog.sensors_of(name, neighbours):
                if self._sharing[key[:length]] > 1:
                    raise Unusable(Reason.MISSING, self._describe_split(key, length))
                self._claim(sensors, key, tidy(name))
                return sensors
        return []

    def _claim(self, sensors: list[int], key: Key, name: str) -> None:
        """Hold a series against what earlier tables and files gave to the same sensors."""
        facts = dict(self.keys.get(key, {}))
        given = (cell for label, cell in facts.items() if squeeze(label) in UNIT_NAMES)
        if unit := next(filter(is_unit, given), self._stated.get(tidy(key[0]))):
            self.units[name] = unit
        if unit := split_unit(name)[1] or unit:
            facts = {k: cell for k, cell in facts.items() if cell != unit} | {
                "unit": spelling(unit)
            }
        for sensor in sensors if facts and self._checks else ():
            earlier = self._catalog.facts.setdefault(sensor, {})
            for label, cell in facts.items():
                if earlier.setdefault(label, cell) != cell:
                    cure = "convert one" if label == "unit" else f"set data.series to {show(label)}"
                    raise Unusable(
                        Reason.MISSING,
                        f"{show(name)} has the {label} {show(cell)} here, and "
                        f"{show(earlier[label])} in an earlier table; {cure}, or set data.series "
                        "to none if they are one series",
                    )

    def _describe_split(self, key: Key, length: int) -> str:
        both = list(islice((k for k in self.keys if k[:length] == key[:length]), 2))
        place = next(i for i in range(length, len(key)) if both[0][i] != both[1][i])
        first, second = (show(tidy(_name(each))) for each in both)
        return (
            f"the column {show(self._layout.names[self.columns[place - 1]])} splits "
            f"{show(tidy(_name(key[:length])))} into several series, such as {first} and {second}; "
            "make one of them the sensor's column, or set data.series to none if they are one"
        )


def _name(key: Key) -> str:
    """The labels go before a unit, so that the name still ends in it."""
    if len(key) == 1:
        return key[0]
    stem, unit = split_unit(key[0])[0], split_unit(tidy(key[0]))[1]
    labels = "/".join(cell or "-" for cell in key[1:])
    return f"{stem}/{labels}{key[0][len(stem) :]}" if unit else f"{key[0]}/{labels}"


def _splitting(
    keys: set[Key], columns: list[int], needed: list[int], shown: list[int]
) -> list[int]:
    """Drop each label that tells no further series apart, as a name beside an id does."""
    kept = list(columns)
    for place, column in reversed(list(enumerate(columns, 1))):
        # An empty cell is no other site, unless the rows themselves have shown that.
        stated = [key for key in keys if key[place] or column in shown]
        if column not in needed and len({k[:place] + k[place + 1 :] for k in stated}) == len(
            stated
        ):
            keys = {key[:place] + key[place + 1 :] for key in keys}
            kept.remove(column)
    return kept
