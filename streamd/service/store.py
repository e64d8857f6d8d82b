"""The state directory: saved state and the outbox, in one SQLite file.

One transaction holds a batch's state changes and its results, so after a crash both are there or
neither is. Each row carries a checksum, as SQLite itself notices only damage to its structure.
"""

import errno
import fcntl
import os
import sqlite3
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from zlib import crc32

from streamd.core.errors import RunError, UserError
from streamd.core.files import put_in_place
from streamd.core.state import Key
from streamd.history.reader import STATE_FILE

FORMAT = 1
_APPLICATION = int.from_bytes(b"strd")
_SCHEMA = f"""
    PRAGMA auto_vacuum = INCREMENTAL;
    PRAGMA application_id = {_APPLICATION};
    PRAGMA user_version = {FORMAT};
    CREATE TABLE state (
        section TEXT, name TEXT, record BLOB NOT NULL, crc INTEGER NOT NULL,
        PRIMARY KEY (section, name)
    );
    CREATE TABLE outbox (
        id INTEGER PRIMARY KEY, topic TEXT NOT NULL, payload BLOB NOT NULL, crc INTEGER NOT NULL
    );
"""
_PUT = """INSERT INTO state VALUES (?, ?, ?, ?)
    ON CONFLICT (section, name) DO UPDATE SET record = excluded.record, crc = excluded.crc"""
# Only a person can mend these. Any other cause, such as a full disk, may pass by itself.
_LASTING_ERRNOS = (
    errno.EACCES,
    errno.EPERM,
    errno.EEXIST,
    errno.ENOTDIR,
    errno.EISDIR,
    errno.ELOOP,
    errno.ENAMETOOLONG,
)
_LASTING_CODES = (sqlite3.SQLITE_PERM, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_ERROR)

Outgoing = tuple[str, bytes]


class StoreError(Exception):
    """The store could not be written. Nothing of the transaction is on disk."""


class StoreLocked(UserError):
    """Another daemon has the state directory."""


class Store:
    def __init__(self, folder: Path) -> None:
        """Raises RunError if a later try may succeed, and otherwise UserError."""
        self.path = folder / STATE_FILE
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = _lock(folder / "lock")
        except OSError as error:
            cause = f"{folder}: cannot be the state directory: {error.strerror}"
            raise _not_opened(cause, error) from error
        try:
            if not self.path.exists():
                _create(self.path)
            _verify(self.path)
            self._db = sqlite3.connect(self.path, isolation_level=None, timeout=1)
            self._db.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
                "PRAGMA journal_size_limit = 8388608;"
            )
            count, last = self._db.execute("SELECT count(*), max(id) FROM outbox").fetchone()
        except BaseException as error:
            os.close(self._lock)
            if isinstance(error, sqlite3.Error | OSError):
                raise _not_opened(f"{self.path}: cannot be opened: {error}", error) from error
            raise
        self.waiting: int = count
        """How many results the broker has not yet been seen to accept."""
        self.last_id: int = last or 0

    def load(self) -> dict[Key, bytes]:
        rows = self._db.execute("SELECT section, name, record FROM state")
        return {(section, name): record for section, name, record in rows}

    def commit(
        self,
        changes: Mapping[Key, bytes | None],
        outgoing: Sequence[Outgoing] = (),
        delivered: Sequence[int] = (),
    ) -> None:
        """Write all of this durably, or none of it."""
        db = self._db
        kept = [(*key, record, crc32(record)) for key, record in changes.items() if record]
        gone = [key for key, record in changes.items() if record is None]
        results = [
            (number, topic, payload, crc32(payload))
            for number, (topic, payload) in enumerate(outgoing, self.last_id + 1)
        ]
        try:
            db.execute("BEGIN IMMEDIATE")
            removed = db.executemany("DELETE FROM outbox WHERE id = ?", zip(delivered)).rowcount
            db.executemany("DELETE FROM state WHERE section = ? AND name = ?", gone)
            db.executemany(_PUT, kept)
            db.executemany("INSERT INTO outbox VALUES (?, ?, ?, ?)", results)
            db.execute("COMMIT")
        except sqlite3.Error as error:
            if db.in_transaction:
                db.rollback()
            raise StoreError(f"{self.path}: {error}") from error
        self.last_id += len(results)
        self.waiting += len(results) - max(removed, 0)

    def outgoing(self, after: int, limit: int) -> list[tuple[int, str, bytes]]:
        query = "SELECT id, topic, payload FROM outbox WHERE id > ? ORDER BY id LIMIT ?"
        return self._db.execute(query, (after, limit)).fetchall()

    def used(self) -> int:
        """Return the bytes that hold data."""
        return (self._pragma("page_count") - self._pragma("freelist_count")) * self._pragma(
            "page_size"
        )

    def shrink(self, spare: int = 2000) -> None:
        """Give back some of the room that a delivered backlog has left, beyond `spare` pages."""
        try:
            if self._pragma("freelist_count") > spare:
                self._db.executescript(f"PRAGMA incremental_vacuum({spare // 2})")
        except sqlite3.Error as error:
            raise StoreError(f"{self.path}: {error}") from error

    def close(self) -> None:
        self._db.close()
        os.close(self._lock)

    def _pragma(self, name: str) -> int:
        return int(self._db.execute(f"PRAGMA {name}").fetchone()[0])


def _not_opened(cause: str, error: OSError | sqlite3.Error) -> Exception:
    if isinstance(error, OSError):
        lasting = error.errno in _LASTING_ERRNOS
    else:
        lasting = error.sqlite_errorcode & 0xFF in _LASTING_CODES
    return UserError(cause) if lasting else RunError(cause)


def _lock(path: Path) -> int:
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise StoreLocked(
            f"{path.parent}: the state directory is locked: another streamd is using it"
        ) from None
    return descriptor


def _create(path: Path) -> None:
    """The file appears whole, so one that is empty or half there can only be damaged."""
    log = path.with_name(f"{path.name}-wal")
    if log.exists() and log.stat().st_size:
        raise _damaged(path, f"it is missing, though {log.name} is there")
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    with closing(sqlite3.connect(draft)) as db:
        db.executescript(_SCHEMA)
    put_in_place(draft, path)


def _verify(path: Path) -> None:
    """Read all of the store without writing to it: closing a writer would rewrite the file."""
    with path.open("rb") as file:
        if file.read(72)[68:] != b"strd":
            raise _damaged(path, "it does not begin as a streamd store does")
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as db:
            (version,) = db.execute("PRAGMA user_version").fetchone()
            if version != FORMAT:
                raise UserError(
                    f"{path}: has format version {version}, and this streamd reads version "
                    f"{FORMAT}; upgrade streamd. The store was left as it is."
                )
            (verdict,) = db.execute("PRAGMA integrity_check(1)").fetchone()
            if verdict != "ok":
                raise _damaged(path, " ".join(verdict.split()))
            query = "SELECT record, crc FROM state UNION ALL SELECT payload, crc FROM outbox"
            for content, crc in db.execute(query):
                if not isinstance(content, bytes) or crc32(content) != crc:
                    raise _damaged(path, "a record does not match its checksum")
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise _damaged(path, str(error)) from error
        raise


def _damaged(path: Path, cause: str) -> UserError:
    return UserError(
        f"{path}: the store is damaged: {cause}. It was left as it is. Restore the state "
        "directory from a backup, or move it away to start afresh."
    )
