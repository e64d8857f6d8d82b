"""Which columns may say what series a row belongs to: by their names, or as the rows show."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain

import numpy as np

from streamd.core.plain import Floats, Indices
from streamd.core.timebase import DAY
from streamd.ingest.tables.clock import NO_TIME, Clock
from streamd.ingest.tables.layout import Layout
from streamd.ingest.tables.names import Catalog, is_filled, loose, tidy
from streamd.ingest.tables.numbers import is_reading, roughly
from streamd.ingest.tables.sheets import Block
from streamd.ingest.tables.time_columns import is_moment, is_time_name, squeeze

_PLACE = "site|station|device|dev|node|location|host|serial|asset|entity"
_THING = (
    "sensor|meter|well|room|plant|building|dma|mac|tag|topic|channel|parameter|variable|metric|"
    "measurement|field|units?|uom"
)
_WITH_STATES = "pump|tank|machine|equipment|logger|probe|gauge"
_NUMBER = "id|no|nr|num|number|code|eui"
# `meter` may hold readings and `pump` states, but `meter_id`, `pump_name` and `station` do not.
_OF_NUMBERS = re.compile(rf"(?:{_PLACE})(?:{_NUMBER})?|(?:{_THING}|{_WITH_STATES})(?:{_NUMBER})")
_OF_TEXT = re.compile(rf"(?:{_PLACE}|{_THING})(?:{_NUMBER}|name)?|(?:{_WITH_STATES})(?:id|no|name)")
_MAY_BE_AN_ID = re.compile(rf"(?:\b(?:{_NUMBER}|{_THING})|(?<![muclrbp])id)$")
_MOST_LABELS = 20
_MOST_BLOCKS = 8


def _may_be_an_id(name: str) -> bool:
    return _MAY_BE_AN_ID.search(loose(re.sub("(?=Id$|ID$)", " ", name))) is not None


class Labels:
    def __init__(
        self,
        layout: Layout,
        setting: Sequence[str],
        catalog: Catalog,
        clock: Clock,
        blocks: Callable[[], Iterator[Block]],
    ) -> None:
        self._layout, self._clock = layout, clock
        wanted = set(map(loose, setting))
        self.listed = [i for i, name in enumerate(layout.names) if loose(name) in wanted]
        """The columns named in `data.series`. If the table has any, no others are labels."""
        self.named: list[int] = []
        """The columns whose names say that they are labels."""
        self.shown: list[int] = []
        """The columns that the rows show to be labels."""
        self.possible: list[int] = []
        self.examples: list[list[str]] = []
        self._numeric: list[int] = []
        if self.listed or wanted == {"none"} or len(layout.parts) > 1:
            return
        rest = blocks()
        if first := next((block for block in rest if block.lines), None):
            self._sort_columns(first, catalog)
        if first and self.possible:
            sample = self._sample(first, rest)
            tags = [] if layout.tag is None else [layout.tag]
            for block in sample:
                keys = zip(*map(block.column, tags + self.possible), strict=True)
                rows = list({key: row for row, key in enumerate(keys)}.values())
                self.examples += map(block.row, rows[:2000])
            self._weigh(sample, tags)

    def _sort_columns(self, block: Block, catalog: Catalog) -> None:
        layout, is_long = self._layout, self._layout.tag is not None
        taken = {
            layout.tag,
            *layout.parts[0].time.columns,
            *layout.flags,
            *layout.spares,
        }
        taken.update(layout.parts[0].values if is_long else ())
        stamps = zip(*map(block.column, layout.parts[0].time.columns), strict=True)
        repeats = len(set(stamps)) <= 0.7 * len(block.lines)
        for column, name in enumerate(layout.names):
            if column in taken or is_time_name(name) or len(self.possible) == _MOST_LABELS:
                continue
            cells = block.column(column)
            some = [cell for cell in cells[:: len(cells) // 12 + 1] if is_filled(cell)]
            is_text = 2 * sum(map(is_reading, some)) < len(some)
            if is_text and 2 * sum(map(is_moment, some)) > len(some):
                continue
            named = (_OF_TEXT if is_text else _OF_NUMBERS).fullmatch(squeeze(name))
            is_code = 2 * sum(cell.strip().isalnum() for cell in some) >= len(some)
            is_id = is_text or is_long or (is_code and _may_be_an_id(name))
            if named and (is_text or (is_code and len(set(cells)) < len(cells))):
                self.named.append(column)
            elif (
                not (is_id or repeats)
                or catalog.knows(name)
                or catalog.begins(name)
                or 2 * len(set(cells)) > len(cells) + 2
            ):
                continue
            elif not is_id:
                self._numeric.append(column)
            self.possible.append(column)

    def _sample(self, first: Block, rest: Iterator[Block]) -> list[Block]:
        """Return the first rows, and those among which a column of text takes a new value."""
        unnamed = [c for c in self.possible if c not in self.named and c not in self._numeric]
        sample: list[Block] = []
        seen = {column: set[str]() for column in unnamed}
        for block in chain([first], rest if unnamed else ()):
            if not sample or not all(seen[c].issuperset(block.column(c)) for c in unnamed):
                sample.append(block)
                for column in unnamed:
                    seen[column].update(block.column(column))
            if len(sample) == _MOST_BLOCKS:
                break
        return sample

    def _weigh(self, sample: list[Block], tags: list[int]) -> None:
        def cells(column: int) -> list[str]:
            return [cell for block in sample for cell in block.column(column)]

        varied = [column for column in self.possible if len(set(cells(column))) > 1]
        full = [column for column in varied if all(map(is_filled, set(cells(column))))]
        # A name that is sometimes left empty is no more sure than a column with no such name.
        sure = tags + [column for column in full if column in self.named]
        doubtful = [column for column in varied if column not in sure]
        texts = set(self.possible) - set(self._numeric)
        readings = [column for column in self._layout.parts[0].values if column not in texts]
        if not doubtful or not readings:
            return
        stamps = [stamp for block in sample for stamp in self._clock.stamps(block)]
        rows = _Rows(
            self._clock.read_many(stamps)[:, 0],
            np.array([list(map(roughly, cells(column))) for column in readings[:5]]),
            {column: _codes(cells(column)) for column in sure + doubtful},
        )
        for clashes in (_overlaps, _repeats) if rows.count > 1 else ():
            rest = [column for column in doubtful if column not in self.shown]
            found = rows.resolving(clashes, sure + self.shown, rest, self._numeric)
            # Enough readings also tell rows apart, but unlike depths they do not come every time.
            is_plausible = rows.is_complete(sure + found) and not set(readings) <= set(found)
            if set(found).isdisjoint(self._numeric) or is_plausible:
                self.shown += found
        for column in doubtful:
            is_text = column in full and column not in self._numeric
            if is_text and rows.take_turns(sure + self.shown, column):
                self.shown.append(column)


class _Rows:
    """The rows of a sample that have a time and a reading, with each label's cells as codes."""

    def __init__(self, times: Indices, values: Floats, codes: dict[int, Indices]) -> None:
        kept = (times != NO_TIME) & ~np.isnan(values).all(axis=0)
        self.count, self._size = int(kept.sum()), len(kept)
        self._times, self._ranks = np.unique(times[kept], return_inverse=True)
        self._values = values[:, kept]
        self._codes = {column: each[kept] for column, each in codes.items()}

    def _groups(self, columns: Sequence[int]) -> Indices:
        joint = np.zeros(self.count, np.intp)
        for column in columns:
            joint = np.unique(joint * self._size + self._codes[column], return_inverse=True)[1]
        return joint

    def resolving(
        self,
        clashes: Callable[[Indices, Indices], int],
        known: list[int],
        others: list[int],
        numeric: list[int],
    ) -> list[int]:
        """Return the fewest of `others` that end the clashes of times, text before numbers."""

        def left_by(columns: list[int]) -> int:
            return clashes(self._groups(known + columns), self._ranks)

        before, after = left_by([]), left_by(others)
        if before < min(3, 0.3 * self.count) or after > 0.1 * before:
            return []
        for column in sorted(others, key=lambda c: (c not in numeric, -self._codes[c].max(), c)):
            if left_by(fewer := [c for c in others if c != column]) <= after + 0.02 * before:
                others = fewer
        return others

    def is_complete(self, columns: list[int]) -> bool:
        """Whether nearly every time has a row of every series."""
        return bool(self.count >= 0.9 * len(self._times) * (self._groups(columns).max() + 1))

    def take_turns(self, known: list[int], column: int) -> bool:
        """Whether a column's values come in strict rotation, or often with readings of their own.

        A pump's mode lasts for many rows, the wind's direction moves no other reading, and
        weekdays rotate only in daily data.
        """
        whole, parts = self._groups(known), self._groups([*known, column])
        order = np.argsort(whole, kind="stable")
        labels = parts[order]
        changes = (np.diff(labels) != 0)[np.diff(whole[order]) == 0]
        if not len(changes) or self.count < 3 * (parts.max() + 1) or changes.mean() < 1 / 3:
            return False
        by_part = np.argsort(labels, kind="stable")
        periods = np.diff(by_part)[np.diff(labels[by_part]) == 0]
        is_daily = len(self._times) > 1 and np.median(np.diff(self._times)) >= DAY / 2
        if not is_daily and changes.all() and (periods == periods[0]).all():
            return True
        calmer = [_variation(parts, each) < _variation(whole, each) / 2 for each in self._values]
        return 2 * sum(calmer) >= len(calmer)


def _codes(cells: list[str]) -> Indices:
    numbers: dict[str, int] = {}
    return np.array([numbers.setdefault(tidy(cell), len(numbers)) for cell in cells], np.intp)


def _overlaps(groups: Indices, times: Indices) -> int:
    """Count the rows at a time that their group has already passed, going forward or back."""
    order, counts = np.argsort(groups, kind="stable"), []
    for ranks in (times, times.max() - times):
        place = (groups * len(times) + ranks)[order]
        counts.append(int((place[1:] <= np.maximum.accumulate(place)[:-1]).sum()))
    return min(counts)


def _repeats(groups: Indices, times: Indices) -> int:
    """Count the rows whose time their group has twice, which shows in any order of the rows."""
    return len(times) - len(np.unique(groups * len(times) + times))


def _variation(groups: Indices, values: Floats) -> float:
    """Return the sum of |change| from each reading to the next of its group."""
    order = np.argsort(groups, kind="stable")
    order = order[np.isfinite(values[order])]
    return float(np.abs(np.diff(values[order]))[np.diff(groups[order]) == 0].sum())
