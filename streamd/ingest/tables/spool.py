"""Sorting readings by time in bounded memory: sorted runs in a temporary file, then a merge."""

import heapq
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, repeat
from typing import IO, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from streamd.core.errors import DataError
from streamd.core.timebase import Period
from streamd.ingest.samples import Input, Rejection, Sample
from streamd.ingest.tables.names import Catalog

RECORD = np.dtype([("time", "<i8"), ("value", "<f8"), ("sensor", "<i4"), ("note", "<i4")])
"""A reading; or, with a note other than -1, a rejected cell whose `value` is its line."""
Records = NDArray[Any]

RUN = 2**18
_SLICE = 4096


def join(parts: list[Records]) -> Records:
    # As raw bytes: numpy copies records with named fields one field at a time.
    raw = [part.view(f"V{RECORD.itemsize}") for part in parts or [np.empty(0, RECORD)]]
    return np.concatenate(raw).view(RECORD)


class Spool:
    def __init__(self, catalog: Catalog, key: Literal["time", "sensor"] = "time") -> None:
        self._key = key
        self.count = 0
        self._catalog = catalog
        self._file: IO[bytes] | None = None
        self._waiting: list[Records] = []
        self._written = 0
        self._runs: list[tuple[int, int, int]] = []
        """Each run has the key of its next record, that record's index, and the run's end."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._file is not None:
            self._file.close()

    def add(self, records: Records) -> None:
        self._waiting.append(records)
        self.count += len(records)
        if self.count - self._written >= RUN:
            self._write_run()

    def _write_run(self) -> None:
        run = join(self._waiting)
        run = run.take(np.argsort(run[self._key], kind="stable"))
        with _disk_errors():
            self._file = self._file or tempfile.TemporaryFile(prefix="streamd-")  # noqa: SIM115
            self._file.write(run.tobytes())
            self._file.flush()
        self._runs.append((int(run[self._key][0]), self._written, self.count))
        self._waiting, self._written = [], self.count

    def times(self, period: Period) -> Iterator[NDArray[np.int64]]:
        """Yield the times within a period, in no order. Call it before the records are taken."""
        written = (self._read(start, end - start) for _, start, end in self._runs)
        for records in chain(written, self._waiting):
            times = records["time"]
            yield times[(period.start <= times) & (times < period.end)]

    def drain(self) -> Iterator[tuple[int, Iterable[Input]]]:
        """Yield counted slices, by time, and within one time in the order of the config."""
        names = np.array(self._catalog.names, dtype=object)
        rank = np.argsort(self._catalog.order())
        for records in self.batches():
            records = records.take(np.lexsort((rank[records["sensor"]], records["time"])))
            for start in range(0, len(records), _SLICE):
                some = records[start : start + _SLICE]
                yield len(some), self._inputs(some, names)

    def batches(self) -> Iterator[Records]:
        """Yield batches that follow one another by the key, each unsorted within itself."""
        if self._runs and self.count > self._written:
            self._write_run()
        pending, runs = self._waiting, self._runs
        heapq.heapify(runs)
        size = max(RUN // max(len(runs), 8), min(RUN, 256))
        held, enough = 0, size
        while runs:
            _, start, end = heapq.heappop(runs)
            block = self._read(start, min(size + 1, end - start))
            if len(block) > size:
                heapq.heappush(runs, (int(block[self._key][size]), start + size, end))
            pending.append(block[:size])
            held += len(pending[-1])
            if runs and held >= enough:
                records = join(pending)
                ready = records[self._key] < runs[0][0] + (held > 8 * RUN)
                yield records.compress(ready)
                pending = [records.compress(~ready)]
                held = len(pending[0])
                enough = 2 * held + size
        yield join(pending)

    def _read(self, start: int, count: int) -> Records:
        assert self._file is not None
        with _disk_errors():
            self._file.seek(start * RECORD.itemsize)
            return np.frombuffer(self._file.read(count * RECORD.itemsize), RECORD)

    def _inputs(self, records: Records, names: NDArray[np.object_]) -> Iterable[Input]:
        sensors, times = names[records["sensor"]].tolist(), records["time"].tolist()
        fields = zip(sensors, times, records["value"].tolist(), repeat(0.0))
        # Calling Sample itself runs Python code, and a list of them wakes the garbage collector.
        samples: Iterator[Input] = map(tuple.__new__, repeat(Sample), fields)
        if not (rejected := np.flatnonzero(records["note"] >= 0).tolist()):
            return samples
        inputs = list(samples)
        for index in rejected:
            _, line, _, note = records[index].item()
            reason, file, cause = self._catalog.notes[note]
            detail = f"{file}:{line:.0f}: {sensors[index]}: {cause}"
            inputs[index] = Rejection(reason, detail, sensors[index], times[index])
        return inputs


@contextmanager
def _disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(
            f"cannot sort the data in {tempfile.gettempdir()}: {error.strerror}; "
            f"set TMPDIR to a folder with {RECORD.itemsize} bytes free for each sample"
        ) from error
