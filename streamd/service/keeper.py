"""Keeping the history: each commit's batch, and moving them to the archive in a thread.

Nothing here stops the intake. While the archive cannot be written, a bounded number of batches
wait in the state, and beyond that the oldest are dropped.
"""

import sqlite3
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path

from streamd.config.settings import Config
from streamd.core.state import Key
from streamd.core.timebase import Micros, from_seconds
from streamd.history.archive import DAMAGED_FILE, Archive, is_damage
from streamd.history.batch import SECTION, Batch
from streamd.history.reader import History
from streamd.service.logs import Throttle, log

_SEGMENT_ROWS = 65_536
_SEGMENT_BATCHES = 10_000
_MOST_SEGMENTS_WAITING = 3
_RETRY = 30.0


class Keeper:
    def __init__(self, folder: Path, config: Config, records: dict[Key, bytes]) -> None:
        """`records` are the batches that the state has."""
        self.problem: str | None = None
        """Why the archive cannot be written."""
        self._folder, self._archive, self._throttle = folder, Archive(folder), Throttle()
        self._thread = ThreadPoolExecutor(1, "history")
        self._move: tuple[int, Future[None]] | None = None
        self._retry_at = 0.0
        self._changes: dict[Key, bytes | None] = {}
        self._sizes: dict[int, int] = {}
        self.waiting_bytes = self._rows = 0
        self._batches: deque[Batch] = deque()
        for batch, size in sorted(
            ((Batch.decode(record), len(record)) for record in records.values()),
            key=lambda pair: pair[0].number,
        ):
            self._add(batch, size)
        self.configure(config)
        archived = self.reader()().last_archived
        self._number = max(archived, *self._sizes, 0)
        self._forget(archived)

    def configure(self, config: Config) -> None:
        self._keep: Micros = from_seconds(config.history)
        self._most_bytes = config.limits.history

    def reader(self) -> partial[History]:
        """Return what opens the history as it stands now. That may be called in any thread."""
        warn = partial(self._throttle.warn, "read")
        return partial(History, self._folder, self._keep, list(self._batches), warn)

    def keep(self, batch: Batch) -> None:
        """With `history: false` it stays in memory for a while, for the charts."""
        # Counting from the wall clock keeps the numbers rising after a restore.
        batch.number = self._number = max(self._number + 1, time.time_ns() // 1000)
        record = batch.encode() if self._keep else b""
        if record:
            self._changes[SECTION, str(batch.number)] = record
        self._add(batch, len(record))

    def take_changes(self) -> dict[Key, bytes | None]:
        changes, self._changes = self._changes, {}
        return changes

    def tend(self) -> None:
        """Move a segment if one is full. Call it only when all that was kept has been committed."""
        if self._move and self._move[1].done():
            self._finish_move()
        if self._move:
            return
        if self._keep and self._segments_waiting >= 1 and time.monotonic() >= self._retry_at:
            self._start_move()
            return
        while self._segments_waiting > (_MOST_SEGMENTS_WAITING if self._keep else 1):
            if self._keep:
                self._throttle.warn("lost", "the history loses readings", reason=self.problem)
            self._forget(self._batches[0].number)

    def flush(self) -> None:
        """Move all that waits, at a clean stop."""
        self._finish_move()
        if self._keep and self._batches:
            self._start_move()
            self._finish_move()

    @property
    def _segments_waiting(self) -> float:
        return max(self._rows / _SEGMENT_ROWS, len(self._batches) / _SEGMENT_BATCHES)

    def _add(self, batch: Batch, size: int) -> None:
        self._batches.append(batch)
        self._sizes[batch.number] = size
        self._rows += len(batch)
        self.waiting_bytes += size

    def _forget(self, last: int) -> None:
        while self._batches and self._batches[0].number <= last:
            batch = self._batches.popleft()
            self._rows -= len(batch)
            if size := self._sizes.pop(batch.number):
                self.waiting_bytes -= size
                self._changes[SECTION, str(batch.number)] = None

    def _start_move(self) -> None:
        batches = list(self._batches)
        future = self._thread.submit(self._write, batches, self._keep, self._most_bytes)
        self._move = (batches[-1].number, future)

    def _write(self, batches: list[Batch], keep: Micros, most_bytes: int) -> None:
        segment = Batch.join(batches)
        try:
            self._archive.add(segment, keep, most_bytes)
        except sqlite3.Error as error:
            if not is_damage(error):
                raise
            self._archive.set_aside()
            log.error(
                "the history is damaged; a new one begins", reason=str(error), kept=DAMAGED_FILE
            )
            self._archive.add(segment, keep, most_bytes)

    def _finish_move(self) -> None:
        if self._move is None:
            return
        (last, future), self._move = self._move, None
        if error := future.exception():
            self.problem = f"{self._archive.path}: {error}"
            self._retry_at = time.monotonic() + _RETRY
            self._throttle.warn("write", "cannot write the history", reason=self.problem)
        else:
            self.problem = None
            self._forget(last)
