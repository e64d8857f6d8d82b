"""Pages: some thousand rows, sorted by series, so that a chart unpacks little that it lacks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamd.core.plain import Floats, Plain
from streamd.history.batch import Readings, numbered
from streamd.history.columns import Integers, pack, runs, to_floats, to_integers, unpack

READINGS, ESTIMATES = 0, 1
_ROWS = 2048


class Page(NamedTuple):
    kind: int
    first_series: int
    last_series: int
    start: int
    end: int
    """The time of its newest row."""
    data: bytes


def reading_pages(readings: Readings) -> Iterator[Page]:
    for rows in _cut(readings.series):
        series, time, value, age, kind, arrival = readings.take(rows)
        values = to_integers(series, value[None])
        yield _page(READINGS, [series, time, age.view(np.int64), kind, arrival, *values])


def readings_in(columns: Integers) -> Readings:
    series, time, age, kind, arrival = columns[:5]
    return Readings(series, time, to_floats(columns[5:])[0], age.view(np.float64), kind, arrival)


def estimate_pages(estimates: list[Plain], numbers: dict[str, int]) -> Iterator[Page]:
    if not estimates:
        return
    names, times, *fields = zip(*estimates, strict=True)
    series, time, table = numbered(names, numbers), np.array(times), np.array(fields, float)
    for rows in _cut(series):
        rounded = _rounded(series[rows], table[:, rows])
        yield _page(ESTIMATES, [series[rows], time[rows], *to_integers(series[rows], rounded)])


def columns_in(start: int, data: bytes) -> Integers:
    """Unpack a page, whose times are counted from its `start`."""
    columns = unpack(data)
    columns[1] += start
    return columns


def chart_rows(kind: int, start: int, data: bytes, series: int) -> Floats:
    """Return one series' rows of time, value, lower, upper, sigma and measured."""
    columns = columns_in(start, data)
    columns = columns[:, columns[0] == series]
    rows = np.full((6, columns.shape[1]), np.nan)
    rows[0] = columns[1]
    if kind == READINGS:
        rows[5] = readings_in(columns).value
    else:
        rows[1:] = to_floats(columns[2:])
        rows[4] -= rows[1]
    return rows.T


def _rounded(series: Integers, table: Floats) -> Floats:
    """Round estimates to the decimal below a tenth of their uncertainty, and bounds outward.

    Sigma becomes value + sigma, which has the same decimals as the rest.
    """
    value, lower, upper, sigma, measured = np.where(np.isfinite(table), table, np.nan)
    with np.errstate(all="ignore"):
        spread = np.fmin(upper - lower, 2 * sigma)
        spread = np.where(spread > 0, spread, 1e-4 * np.abs(np.fmax(value, measured)))
        starts, lengths = runs(series)
        finest = np.fmin.reduceat(np.where(spread > 0, spread, np.nan), starts)
        decimals = np.nan_to_num(-np.floor(np.log10(finest / 10))).clip(0, 300)
        scale = np.repeat(10.0**decimals, lengths)
        exact = np.array([value, lower, upper, value + sigma, measured])
        whole = np.rint(exact * scale)
        whole[1] -= whole[1] / scale > lower
        whole[2] += whole[2] / scale < upper
        return np.where(np.abs(whole) < 2**52, whole / scale, exact)


def _cut(series: Integers) -> Iterator[Integers]:
    order = np.argsort(series, kind="stable")
    return (order[start : start + _ROWS] for start in range(0, len(order), _ROWS))


def _page(kind: int, columns: list[Integers]) -> Page:
    series, time = columns[:2]
    limits = (series[0], series[-1], time.min(), time.max())
    first, last, start, end = map(int, limits)
    return Page(kind, first, last, start, end, pack([series, time - start, *columns[2:]]))
