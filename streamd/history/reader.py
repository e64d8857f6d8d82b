"""Reading the history, also while the daemon writes it.

Every query is short, so a long replay never holds up the writer. Memory holds a segment or a few.
"""

import sqlite3
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import orjson

from streamd.config.settings import Config
from streamd.core.errors import DataError
from streamd.core.plain import Floats, Plain
from streamd.core.state import Key
from streamd.core.timebase import ALWAYS, Micros, Period, from_seconds
from streamd.history.archive import FILE, check_format
from streamd.history.batch import SECTION, Batch, Entry, Readings
from streamd.history.columns import unpack
from streamd.history.pages import ESTIMATES, READINGS, chart_rows, columns_in, readings_in

STATE_FILE = "streamd.db"
_DAMAGE = (sqlite3.DatabaseError, zlib.error, ValueError, TypeError, IndexError)


class Span(NamedTuple):
    """A segment, with the times of its oldest and newest rows if it has any."""

    number: int
    start: Micros | None
    end: Micros | None


class Segment(NamedTuple):
    readings: Readings
    """They are in order of arrival."""
    events: list[Plain]
    """They are as in a `Batch`."""


def read_only(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True, isolation_level=None)


def saved_records(folder: Path, *sections: str) -> dict[Key, bytes]:
    """Read some sections of a state from outside its daemon. Raises DataError."""
    marks = ",".join("?" * len(sections))
    query = f"SELECT section, name, record FROM state WHERE section IN ({marks})"
    try:
        if not (folder / STATE_FILE).exists():
            return {}
        with closing(read_only(folder / STATE_FILE)) as db:
            return {(row[0], row[1]): row[2] for row in db.execute(query, sections)}
    except (sqlite3.Error, OSError) as error:
        raise DataError(f"{folder / STATE_FILE}: cannot be read: {error}") from None


class History:
    """The history as it stood when this was made, less what has been dropped since."""

    def __init__(
        self,
        folder: Path,
        keep: Micros,
        recent: Sequence[Batch],
        warn: Callable[[str], None] = lambda _: None,
    ) -> None:
        """`recent` are the batches that waited just before. `warn` is told what is damaged."""
        self.path, self._keep, self._warn = folder / FILE, keep, warn
        query = "SELECT id, start, end FROM segments ORDER BY id"
        self._archived = [Span(*row) for row in self._query(query)]
        self._last = self._archived[-1].number if self._archived else 0
        self._recent = [batch for batch in recent if batch.number > self._last]

    @classmethod
    def of(cls, config: Config, warn: Callable[[str], None] = lambda _: None) -> Self:
        """Open a config's history from outside the daemon. Raises DataError if there is none."""
        folder, recent = config.state_dir, []
        if not config.history:
            raise DataError("the config has history: false, so no history is kept")
        try:
            if (folder / STATE_FILE).exists():
                with closing(read_only(folder / STATE_FILE)) as db:
                    rows = db.execute("SELECT record FROM state WHERE section = ?", [SECTION])
                    recent = sorted((Batch.decode(row[0]) for row in rows), key=lambda b: b.number)
            elif not (folder / FILE).exists():
                raise DataError(f"{folder}: there is no history, as no daemon has run here yet")
        except (*_DAMAGE, OSError) as error:
            raise DataError(f"{folder / STATE_FILE}: cannot be read: {error}") from None
        return cls(folder, from_seconds(config.history), recent, warn)

    @property
    def last_archived(self) -> int:
        """The number of the newest batch that has been moved to the archive, or zero."""
        return self._last

    @cached_property
    def names(self) -> list[str]:
        """The name of each series, by its number in `Readings`."""
        return list(self._tail[0])

    @cached_property
    def spans(self) -> list[Span]:
        """The segments, in order of arrival. The batches that wait count as the last."""
        time = self._tail[1].readings.time
        limits = (int(time.min()), int(time.max())) if len(time) else (None, None)
        return [*self._archived, Span(self._last + 1, *limits)]

    @cached_property
    def horizon(self) -> Micros:
        """What is older has expired, though its segment may not have been dropped yet."""
        ends = [span.end for span in self.spans if span.end is not None]
        return max(ends) - self._keep if ends else ALWAYS.start

    def segment(self, number: int) -> Segment:
        """One that is damaged, or that has been dropped meanwhile, is empty."""
        if number > self._last:
            return self._tail[1]
        readings = Readings.of([], {})
        with self._reading(), closing(read_only(self.path)) as db:
            db.execute("BEGIN")
            query = "SELECT arrivals, events FROM segments WHERE id = ?"
            for arrivals, packed in db.execute(query, [number]).fetchall():
                if arrivals:
                    query = """SELECT start, data FROM pages
                        WHERE segment = ? AND kind = ? ORDER BY rowid"""
                    pages = [columns_in(*row) for row in db.execute(query, (number, READINGS))]
                    order = np.argsort(np.argsort(unpack(arrivals)[0], kind="stable"))
                    readings = readings_in(np.hstack(pages)).take(order)
                events, place = orjson.loads(zlib.decompress(packed)), 0
                for event in events:
                    event[0] = place = place + event[0]
                if (readings.series >= len(self._archived_names)).any():
                    raise ValueError("the names of its sensors are lost")
                return Segment(readings, events)
        return Segment(Readings.of([], {}), [])

    def journal(
        self,
        period: Period = ALWAYS,
        *,
        kind: str | None = None,
        subject: str | None = None,
        limit: int | None = None,
    ) -> list[Entry]:
        """Return alarms' messages and commands as they came; with a `limit`, the last so many."""
        query = """SELECT time, type, kind, subject, body FROM journal
            WHERE segment <= ? AND time >= ? AND time < ?
            AND kind = coalesce(?, kind) AND subject = coalesce(?, subject)
            ORDER BY segment DESC, rowid DESC LIMIT ?"""
        rows = self._query(query, self._last, *period, kind, subject, limit or -1)
        entries: list[Entry] = []
        for row in reversed(rows):
            with self._reading():
                entries.append(Entry._make((*row[:4], orjson.loads(row[4]))))
        entries += [
            entry
            for batch in self._recent
            for entry in map(Entry._make, batch.journal)
            if period.start <= entry.time < period.end
            and kind in (None, entry.kind)
            and subject in (None, entry.subject)
        ]
        return entries[-limit:] if limit else entries

    def archived_rows(self, series: str, period: Period = ALWAYS) -> Iterator[Floats]:
        """Yield a sensor's or a variable's rows, as `chart_rows` has them, the last page first."""
        kind = ESTIMATES if "#" in series else READINGS
        query = """SELECT start, data FROM pages WHERE segment = ? AND kind = ?
            AND first_series <= ? AND last_series >= ? AND end >= ? AND start < ?
            ORDER BY rowid DESC"""
        for (number,) in self._query("SELECT id FROM series WHERE name = ?", series):
            with self._reading(), closing(read_only(self.path)) as db:
                for span in filter(lambda s: overlaps(s, period), reversed(self._archived)):
                    pages = db.execute(query, (span.number, kind, number, number, *period))
                    for start, data in pages.fetchall():
                        with self._reading():
                            yield _within(chart_rows(kind, start, data, number), period)

    def recent_rows(self, series: str, period: Period = ALWAYS) -> Floats:
        """Return the rows that have not reached the archive yet."""
        if "#" in series:
            rows = [r[1:] for batch in self._recent for r in batch.estimates if r[0] == series]
        else:
            readings = (r for batch in self._recent for r in batch.readings if r[0] == series)
            rows = [(r[1], None, None, None, None, r[2]) for r in readings]
        return _within(np.array(rows, float).reshape(-1, 6), period)

    @cached_property
    def _archived_names(self) -> list[str]:
        return [row[0] for row in self._query("SELECT name FROM series ORDER BY id")]

    @cached_property
    def _tail(self) -> tuple[dict[str, int], Segment]:
        numbers = {name: number for number, name in enumerate(self._archived_names)}
        batch = Batch.join(self._recent)
        return numbers, Segment(Readings.of(batch.readings, numbers), batch.events)

    def _query(self, query: str, *parameters: Plain) -> list[Plain]:
        if self._keep and self.path.exists():
            with self._reading(), closing(read_only(self.path)) as db:
                return db.execute(query, parameters).fetchall() if check_format(db) else []
        return []

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            self._warn(f"{self.path}: a part of the history cannot be read: {error}")


def overlaps(span: Span, period: Period) -> bool:
    if span.start is None or span.end is None:
        return False
    return span.end >= period.start and span.start < period.end


def _within(rows: Floats, period: Period) -> Floats:
    return rows[(rows[:, 0] >= period.start) & (rows[:, 0] < period.end)]
