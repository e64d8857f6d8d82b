"""Writing `history.db`. It is apart from the state, so damage to it costs the state nothing.

A segment is a run of batches, and is added and dropped whole. Its pages are sorted by series, and
its `arrivals` give the readings back their order.
"""

import shutil
import sqlite3
import zlib
from contextlib import closing
from pathlib import Path

import orjson

from streamd.core.plain import JSON_OPTIONS
from streamd.core.timebase import Micros
from streamd.history.batch import Batch, Readings
from streamd.history.columns import pack
from streamd.history.pages import estimate_pages, reading_pages

FILE = "history.db"
DAMAGED_FILE = "history.damaged.db"
FORMAT = 1
_SCHEMA = f"""
    PRAGMA auto_vacuum = INCREMENTAL;
    BEGIN;
    CREATE TABLE series (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE);
    CREATE TABLE segments (
        id INTEGER PRIMARY KEY, start INTEGER, end INTEGER, arrivals BLOB, events BLOB NOT NULL
    );
    CREATE TABLE pages (
        segment INTEGER NOT NULL, kind INTEGER NOT NULL, first_series INTEGER NOT NULL,
        last_series INTEGER NOT NULL, start INTEGER NOT NULL, end INTEGER NOT NULL,
        data BLOB NOT NULL
    );
    CREATE INDEX places ON pages (segment, kind, first_series, last_series, start, end);
    CREATE TABLE journal (
        segment INTEGER NOT NULL, time INTEGER NOT NULL, type TEXT NOT NULL, kind TEXT NOT NULL,
        subject TEXT NOT NULL, body BLOB NOT NULL
    );
    CREATE INDEX journal_segments ON journal (segment);
    PRAGMA user_version = {FORMAT};
    COMMIT;
"""
_RESERVE = 256 * 10**6
"""The history does not grow into the last bytes of the disk, which the state needs."""


class Archive:
    """It is opened for each write, so a file that was moved away or mended is simply taken up."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE

    def add(self, batch: Batch, keep: Micros, most_bytes: int) -> None:
        """Add a segment, and drop the oldest beyond either limit. Raises sqlite3.Error, OSError."""
        with closing(sqlite3.connect(self.path, isolation_level=None, timeout=5)) as db:
            if not check_format(db):
                db.executescript(_SCHEMA)
            db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
            spare = max(shutil.disk_usage(self.path.parent).free - _RESERVE, 0)
            most_bytes = min(most_bytes, self.path.stat().st_size + spare)
            db.execute("BEGIN IMMEDIATE")
            if not db.execute("SELECT 1 FROM segments WHERE id = ?", [batch.number]).fetchone():
                _insert(db, batch)
            _trim(db, keep, most_bytes)
            db.execute("COMMIT")
            db.executescript("PRAGMA incremental_vacuum")

    def set_aside(self) -> None:
        """Keep a damaged file under another name, so that a new history can begin."""
        self.path.replace(self.path.with_name(DAMAGED_FILE))
        for suffix in ("-wal", "-shm"):
            self.path.with_name(FILE + suffix).unlink(missing_ok=True)


def check_format(db: sqlite3.Connection) -> bool:
    """Return whether the file has its tables yet."""
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if version > FORMAT:
        raise sqlite3.NotSupportedError(f"it has format version {version}; upgrade streamd")
    return bool(version)


def is_damage(error: BaseException) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def _insert(db: sqlite3.Connection, batch: Batch) -> None:
    numbers = dict(db.execute("SELECT name, id FROM series ORDER BY id"))
    known = len(numbers)
    readings = Readings.of(batch.readings, numbers)
    pages = [*reading_pages(readings), *estimate_pages(batch.estimates, numbers)]
    db.executemany("INSERT INTO series (name, id) VALUES (?, ?)", list(numbers.items())[known:])
    start = min((page.start for page in pages), default=None)
    end = max((page.end for page in pages), default=None)
    # Counted from the event before, the places repeat, and so take almost no room.
    before = [0, *(event[0] for event in batch.events)]
    events = [(e[0] - place, *e[1:]) for e, place in zip(batch.events, before, strict=False)]
    arrivals = pack([readings.series]) if batch.readings else None
    db.execute(
        "INSERT INTO segments VALUES (?, ?, ?, ?, ?)",
        (batch.number, start, end, arrivals, zlib.compress(orjson.dumps(events))),
    )
    db.executemany(
        "INSERT INTO pages VALUES (?, ?, ?, ?, ?, ?, ?)", [(batch.number, *p) for p in pages]
    )
    db.executemany(
        "INSERT INTO journal VALUES (?, ?, ?, ?, ?, ?)",
        [(batch.number, *e[:4], orjson.dumps(e[4], option=JSON_OPTIONS)) for e in batch.journal],
    )


def _trim(db: sqlite3.Connection, keep: Micros, most_bytes: int) -> None:
    def used() -> int:
        pages, free, size = (
            db.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
        return int((pages - free) * size)

    newest, last = db.execute("SELECT max(end), max(id) FROM segments").fetchone()
    query = "SELECT min(id) FROM segments WHERE end >= ?"
    (first_needed,) = db.execute(query, [(newest or 0) - keep]).fetchone()
    # Segments of events alone go with the readings after them, and stay if none has expired.
    query = "SELECT coalesce(max(id), 0) FROM segments WHERE id < ? AND end IS NOT NULL"
    (last_expired,) = db.execute(query, [first_needed]).fetchone()
    while (oldest := db.execute("SELECT min(id) FROM segments").fetchone()[0]) != last:
        if oldest > last_expired and used() <= most_bytes:
            break
        db.execute("DELETE FROM segments WHERE id = ?", [oldest])
        db.execute("DELETE FROM pages WHERE segment = ?", [oldest])
        db.execute("DELETE FROM journal WHERE segment = ?", [oldest])
