"""From the cells of a table to values, or to notes on why they have none."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from streamd.core.plain import Floats, Indices
from streamd.ingest.samples import Reason
from streamd.ingest.tables.names import Catalog, tidy
from streamd.ingest.tables.numbers import Numbers
from streamd.ingest.tables.quality import Flags
from streamd.ingest.tables.units import spelling
from streamd.ingest.values import Unusable, show

READING, NOTHING = -1, -2
Notes = NDArray[np.int32]
"""Each cell has READING, NOTHING if it is empty, or the number of a note in the catalog."""

_CACHED = 200_000
_MOST_NOTES = 100_000


class CellReader:
    def __init__(self, name: str, numbers: Numbers, catalog: Catalog) -> None:
        self._name, self._numbers, self._catalog = name, numbers, catalog
        self._notes: dict[tuple[Reason, str], int] = {}
        self._outcomes: dict[str, tuple[float, int, str | None]] = {}

    def values(self, cells: list[str], sensors: Indices) -> tuple[Floats, Notes]:
        """`sensors` has the sensor of each cell, or -1."""
        values = self._numbers.read_many(cells)
        notes = np.full(len(cells), READING, np.int32)
        if len(unread := np.flatnonzero(np.isnan(values))):
            texts = [cells[index] for index in unread.tolist()]
            if len(self._outcomes) > _CACHED:
                self._outcomes.clear()
            for text in [text for text in dict.fromkeys(texts) if text not in self._outcomes]:
                self._outcomes[text] = self._outcome(text)
            values[unread], notes[unread], units = zip(
                *map(self._outcomes.__getitem__, texts), strict=True
            )
            if any(units):
                pairs = list(zip(sensors[unread].tolist(), units, strict=True))
                judged = {pair: self._judge_unit(*pair) for pair in dict.fromkeys(pairs) if pair[1]}
                notes[unread] = [
                    judged.get(*each) for each in zip(pairs, notes[unread].tolist(), strict=True)
                ]
        return values, notes

    def _judge_unit(self, sensor: int, unit: str) -> int:
        """No unit is converted, so a cell counts only in the sensor's unit, or else the first."""
        usual = self._catalog.cell_units.setdefault(sensor, unit) if sensor >= 0 else unit
        if spelling(usual) == spelling(unit):
            return READING
        return self._note(
            Reason.NOT_A_NUMBER, f"it is in {show(unit)}, but its unit is {show(usual)}"
        )

    def _outcome(self, text: str) -> tuple[float, int, str | None]:
        try:
            number, unit = self._numbers.read(text)
            return number, READING, unit
        except Unusable as problem:
            empty = problem.reason is Reason.EMPTY
            return 0.0, NOTHING if empty else self._note(problem.reason, problem.cause), None

    def bad_flags(self, flags: Iterable[str], rule: Flags) -> dict[str, int]:
        """Return a note for each of the flags that is not good."""
        return {
            flag: self._note(Reason.BAD_QUALITY, f"its quality is {show(tidy(flag))}")
            for flag in sorted(set(flags))
            if not rule.is_good(flag)
        }

    def _note(self, reason: Reason, cause: str) -> int:
        notes = self._catalog.notes
        if (reason, cause) not in self._notes and len(notes) >= _MOST_NOTES:
            cause = reason.value.replace("_", " ")
        if (reason, cause) not in self._notes:
            self._notes[reason, cause] = len(notes)
            notes.append((reason, self._name, cause))
        return self._notes[reason, cause]
