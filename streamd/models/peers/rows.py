"""Hourly means of a group's readings, and daily means of those.

A mean over an hour takes up most lags between sensors, and costs the same at any step. Row number
n holds the steps that end after (n - 1) row lengths since 1970, and by n.
"""

import math

import numpy as np

from streamd.core.plain import Floats, Indices, Plain, pack, unpack
from streamd.core.timebase import ALWAYS, DAY_SECONDS, HOUR_SECONDS, Micros, from_seconds
from streamd.estimators.robust import column_medians

REFERENCE_DAYS = 10
_FEWEST_FOR_MEDIAN = 2
_FEWEST_FOR_MEAN = 3
_OF_USUAL_DAY = 0.75
_FEWEST_IN_DAY = 8
_MOST_ROWS = 366 * 24


def row_length(step: float) -> Micros:
    """A row is a whole number of steps, and at least an hour."""
    return from_seconds(step) * math.ceil(HOUR_SECONDS / step - 1e-9)


def rows_in_day(step: float) -> int:
    """Slow steps make a longer day, as its mean needs some rows."""
    return max(round(from_seconds(DAY_SECONDS) / row_length(step)), _FEWEST_IN_DAY)


def row_means(times: Indices, values: Floats, length: Micros) -> tuple[Indices, Floats]:
    """Return the ends and the means of the latest rows that have a value. `times` rise."""
    numbers, starts = np.unique(-(-times // length), return_index=True)
    counts = np.add.reduceat(~np.isnan(values), starts, dtype=float)
    means = np.add.reduceat(np.nan_to_num(values), starts) / np.where(counts > 0, counts, np.nan)
    return numbers[-_MOST_ROWS:] * length, means[-_MOST_ROWS:]


def as_rows(times: Indices, table: Floats, length: Micros) -> Floats:
    """Return every row up to that of the last time, for a year at most. Gaps are NaN."""
    ends, means = row_means(times, table, length)
    back = (ends[-1] - ends) // length
    rows = np.full((min(back[0] + 1, _MOST_ROWS), table.shape[1]), np.nan)
    rows[-1 - back[back < len(rows)]] = means[back < len(rows)]
    return rows


def daily_means(rows: Floats, day: int, needed: Floats | float) -> Floats:
    """Return the mean of each whole day, counted from the end.

    It is NaN if less than the `needed` share of the day's rows have a reading.
    """
    days = _days(rows, day)
    counts = (~np.isnan(days)).sum(axis=1)
    return np.asarray(np.nansum(days, axis=1) / np.where(counts / day >= needed, counts, np.nan))


def needed_shares(rows: Floats, day: int) -> Floats:
    """Return the share of a day's rows that each sensor's mean needs.

    That is half, or less for a sensor that is logged only by daylight or through one shift.
    """
    counts = (~np.isnan(_days(rows, day))).sum(axis=1)
    usual = column_medians(np.where(counts > 0, counts, np.nan))
    return np.asarray(np.clip(_OF_USUAL_DAY * usual, _FEWEST_FOR_MEAN, day / 2) / day)


def _days(rows: Floats, day: int) -> Floats:
    return rows[len(rows) % day :].reshape(-1, day, *rows.shape[1:])


def median_of(rows: Floats) -> Floats:
    """Return the median along the first axis, or NaN where too few are known."""
    ordered = np.sort(rows, axis=0)
    if (count := len(rows)) >= _FEWEST_FOR_MEDIAN and not np.isnan(ordered[-1]).any():
        return np.asarray((ordered[(count - 1) // 2] + ordered[count // 2]) / 2)
    counts = (~np.isnan(rows)).sum(axis=0)
    middle = np.take_along_axis(ordered, np.array([(counts - 1) // 2, counts // 2]), axis=0)
    return np.where(counts >= _FEWEST_FOR_MEDIAN, middle.mean(axis=0), np.nan)


class RecentRows:
    """The rows of the last day and of the reference days before it, and the row that is open."""

    def __init__(self, size: int, step: float) -> None:
        self.length, self.day = row_length(step), rows_in_day(step)
        self.rows = np.full(((REFERENCE_DAYS + 1) * self.day, size), np.nan)
        self.open = 0
        """The number of the open row, which follows the last of `rows`."""
        self._sums = np.zeros((2, size))
        self._packed: Plain = None

    def begin_with(self, rows: Floats, end: Micros) -> None:
        """Take the last rows of a history, whose last step was at `end`."""
        rows = rows[-len(self.rows) :]
        self.rows[len(self.rows) - len(rows) :] = rows
        self.open = -(-end // self.length) + 1

    def add(self, time: Micros, readings: Floats) -> None:
        """A gap or a step back in time leaves rows with no reading."""
        number = -(-time // self.length)
        if number == self.open - 1:
            return  # The history ended within this row.
        if number != self.open:
            self._close(number)
        heard = ~np.isnan(readings)
        self._sums[0] += np.where(heard, readings, 0.0)
        self._sums[1] += heard
        if time % self.length == 0:
            self._close(number + 1)

    def forget(self, sensor: int, start: Micros = ALWAYS.start, until: Micros = ALWAYS.end) -> None:
        """Drop a sensor from the rows that overlap a span of time."""
        ends = np.arange(self.open - len(self.rows), self.open + 1) * self.length
        spoilt = (ends >= start) & (ends - self.length < until)
        self.rows[spoilt[:-1], sensor], self._packed = np.nan, None
        if spoilt[-1]:
            self._sums[:, sensor] = 0

    def _close(self, number: int) -> None:
        count, rows = number - self.open, np.full(self.rows.shape, np.nan)
        if 0 < count < len(rows):
            total, heard = self._sums
            rows[:-count], rows[-count] = self.rows[count:], total / np.where(heard, heard, np.nan)
        self.rows, self.open, self._sums[:], self._packed = rows, number, 0, None

    def save(self) -> Plain:
        self._packed = self._packed or pack(self.rows)
        return {"rows": self._packed, "open": self.open, "sums": pack(self._sums)}

    def restore(self, state: Plain) -> None:
        self.rows, self._sums = unpack(state["rows"]), unpack(state["sums"])
        self.open, self._packed = state["open"], None
