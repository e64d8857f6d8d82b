"""What only the order of a table's rows can tell: above all, the hour that repeats in autumn."""

import numpy as np
from numpy.typing import NDArray

from streamd.core.errors import DataError
from streamd.core.timebase import DAY, HOUR, to_datetime
from streamd.ingest.samples import Reason, Rejection
from streamd.ingest.tables.clock import Clock
from streamd.ingest.tables.spool import Records, join
from streamd.ingest.times import LATEST, has_zone

Integers = NDArray[np.int64]
_UNKNOWN = -1


class Timeline:
    """Holds back the records of a repeated hour until the end of the table."""

    def __init__(self, name: str, clock: Clock) -> None:
        self.rows = 0
        self._name, self._clock = name, clock
        self._last: Integers = np.empty(0, np.int64)
        self._forward = self._backward = 0
        self._earliest, self._latest = LATEST, -LATEST
        self._suspect: int | None = None
        self._held: list[tuple[Records, Integers, Integers]] = []

    def observe(self, spans: Integers, lines: Integers, example: str) -> None:
        """Take note of the rows' times, in the order of the file."""
        if not len(spans):
            return
        self.rows += len(spans)
        times = np.concatenate((self._last if len(self._last) else spans[:1, 0], spans[:, 0]))
        steps, self._last = np.diff(times), times[-1:]
        self._forward += int((steps > 0).sum())
        self._backward += int((steps < 0).sum())
        if len(sure := spans[spans[:, 0] == spans[:, 1], 0]):
            self._earliest = min(self._earliest, int(sure.min()))
            self._latest = max(self._latest, int(sure.max()))
        for row in np.flatnonzero(steps < 0)[:10].tolist():
            if self._is_suspect(int(times[row]), int(times[row + 1]), example):
                self._suspect = int(lines[row])

    def _is_suspect(self, before: int, after: int, example: str) -> bool:
        """Whether a step back looks like midnight without a date, or like clocks going back."""
        if self._clock.is_time_of_day:
            return before - after > DAY // 2
        moment = to_datetime(after)
        night = moment.weekday() == 6 and moment.month in (4, 10, 11) and moment.hour < 4
        return (
            self._clock.is_zone_assumed
            and night
            and before - after < HOUR
            and not has_zone(example)
        )

    def settle(self, records: Records, lines: Integers, latest: Integers) -> Records:
        """Return the records whose time is certain."""
        doubtful = records["time"] != latest
        if not doubtful.any():
            return records
        self._held.append((records[doubtful], lines[doubtful], latest[doubtful]))
        return records.compress(~doubtful)

    def finish(self) -> tuple[Records, list[Rejection]]:
        self._refuse_suspect()
        if not self._held:
            return join([]), []
        records = join([entry[0] for entry in self._held])
        lines, latest = (np.concatenate([entry[i] for entry in self._held]) for i in (1, 2))
        passes = self._passes(records["time"], records["sensor"], lines)
        records["time"] = np.where(passes == 1, latest, records["time"])
        cause = (
            f"this time comes twice in {self._clock.zone}, where clocks went back, and the order "
            "of the rows does not tell which is meant; export the times with their offset"
        )
        unplaced = np.unique(lines[passes == _UNKNOWN]).tolist()
        rejections = [Rejection(Reason.BAD_TIME, f"{self._name}:{n}: {cause}") for n in unplaced]
        return records[passes != _UNKNOWN], rejections

    def _refuse_suspect(self) -> None:
        if self._suspect is None or self._forward <= self._backward:
            return
        if self._clock.is_time_of_day:
            cause = (
                "the time of day starts again, and there is no date; name its column in data.time"
            )
        elif self._backward <= 1 + (self._latest - self._earliest) // (360 * DAY):
            cause = (
                "the time goes back, as local time does when daylight saving ends; set timezone "
                "to the plant's zone, or to UTC if that is right"
            )
        else:
            return
        raise DataError(f"{self._name}:{self._suspect}: {cause}")

    def _passes(self, times: Integers, sensors: Integers, lines: Integers) -> Integers:
        """Return for each held record whether it is in the first pass (0) or the second (1)."""
        order = np.argsort(-lines if self._backward > self._forward else lines, kind="stable")
        passes = np.full(len(times), _UNKNOWN)
        for night in _nights(order, times):
            if (whole := _by_step_back(times[night])) is not None:
                passes[night] = whole
            elif not self._earliest < times[night[0]] < self._latest:
                # The table ends within the first pass, or begins within the second.
                passes[night] = times[night[0]] < self._earliest <= self._latest
            by_sensor = night[np.argsort(sensors[night], kind="stable")]
            for series in np.split(by_sensor, np.flatnonzero(np.diff(sensors[by_sensor])) + 1):
                if (own := _by_step_back(times[series])) is not None:
                    passes[series] = own
                elif _comes_in_pairs(times[series]):
                    passes[series] = np.arange(len(series)) % 2
        return passes


def _nights(order: Integers, times: Integers) -> list[Integers]:
    """Split records by the change of the clocks that they belong to."""
    distinct = np.unique(times)
    starts = distinct[1:][np.diff(distinct) > DAY]
    night = np.searchsorted(starts, times[order], side="right")
    return [order[night == number] for number in range(len(starts) + 1)]


def _by_step_back(times: Integers) -> NDArray[np.bool_] | None:
    back = np.flatnonzero(np.diff(times) < 0)
    return np.arange(len(times)) > back[0] if len(back) == 1 else None


def _comes_in_pairs(times: Integers) -> bool:
    """Hourly data, or a table sorted by its local times, has each time twice in a row."""
    steps = np.diff(times)
    return len(times) % 2 == 0 and not steps[::2].any() and bool((steps[1::2] > 0).all())
