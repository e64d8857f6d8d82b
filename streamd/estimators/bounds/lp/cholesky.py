"""Sparse L D L' factors of G' W G, for one pattern of G and a W in each lane.

A factor is a table with one row for each entry of L, by columns, the diagonal first.
"""

from typing import NamedTuple

import numpy as np

from streamd.core.plain import Floats, Indices
from streamd.estimators.kernels.compiling import kernel
from streamd.estimators.kernels.lanes import Offsets, above, get, put, spread


class Pattern(NamedTuple):
    column_start: Offsets
    row: Offsets
    row_start: Offsets
    row_entry: Offsets
    """The entries of each row of L left of the diagonal, with their columns in `row_column`."""
    row_column: Offsets
    slot: Offsets
    """The entry that each pair (a, b <= a) of entries of each row of G adds to, in that order."""


def analyse(start: Offsets, column: Offsets, size: int) -> Pattern:
    """Find the factor's pattern for rows of G whose columns rise, eliminated in that order."""
    by_column = np.argsort(
        column.astype(np.uint16) if size < 2**16 else column, kind="stable"
    )  # By radix.
    firsts = np.repeat(start[:-1].astype(np.int64), start[1:] - start[:-1])
    ends = np.cumsum(np.bincount(column, minlength=size))
    leftmost, work = column[firsts[by_column]], np.empty((2, size), np.int64)
    row_start, row_column = np.zeros(size + 1, np.uint32), np.empty(8 * size, np.uint32)
    while _row_patterns(leftmost, ends, work, row_start, row_column) > len(row_column):
        row_column = np.empty(row_start[-1], np.uint32)
    row_column = row_column[: row_start[-1]]
    column_start = np.zeros(size + 1, np.uint32)
    column_start[1:] = np.cumsum(np.bincount(row_column, minlength=size) + 1)
    pairs = np.arange(1, len(column) + 1) - firsts
    row, slot = np.empty(column_start[-1], np.uint32), np.empty(pairs.sum(), np.uint32)
    pattern = Pattern(column_start, row, row_start, np.empty_like(row_column), row_column, slot)
    _place(pattern, column, by_column, ends, firsts, np.cumsum(pairs) - pairs, work[0])
    return pattern


def operations(pattern: Pattern) -> int:
    """The multiplications in one factorisation."""
    lengths = (pattern.column_start[1:] - pattern.column_start[:-1]).astype(np.int64)
    return int(lengths @ lengths) // 2 + len(pattern.slot)


@kernel
def _row_patterns(
    leftmost: Offsets, ends: Indices, work: Indices, row_start: Offsets, row_column: Offsets
) -> int:
    """Row i of L is what the elimination tree holds between i and the rows of G that meet it.

    Return the number of entries, and write as many as there is room for.
    """
    parent, seen = 0, 1
    count = entry = 0
    for i in range(len(ends)):
        work[parent, i], work[seen, i] = -1, i
        while entry < ends[i]:
            j = leftmost[entry]
            entry += 1
            while work[seen, j] != i:
                work[seen, j] = i
                if count < len(row_column):
                    row_column[count] = j
                count += 1
                if work[parent, j] < 0:
                    work[parent, j] = i
                j = work[parent, j]
        row_start[i + 1] = count
    return count


@kernel
def _place(
    pattern: Pattern,
    column: Offsets,
    by_column: Indices,
    ends: Indices,
    firsts: Indices,
    first_slot: Indices,
    last: Indices,
) -> None:
    column_start, row, row_start, row_entry, row_column, slot = pattern
    entry = 0
    for i in range(len(ends)):
        last[i] = column_start[i]
        row[last[i]] = i
        for p in range(row_start[i], row_start[i + 1]):
            j = row_column[p]
            last[j] += 1
            row[last[j]], row_entry[p] = i, last[j]
        while entry < ends[i]:
            a = by_column[entry]
            entry += 1
            for b in range(firsts[a], a + 1):
                slot[first_slot[a] + b - firsts[a]] = last[column[b]]


@kernel
def factorise(pattern: Pattern, factor: Floats, work: Floats) -> None:
    """Turn the lower triangle of the matrix into L D, with 1 / D on the diagonal."""
    column_start, row, row_start, row_entry, row_column, _ = pattern
    # Left-looking: (L D)[:, j] = M[:, j] - sum over k < j of (L D)[:, k] (L D)[j, k] / D[k]
    for j in range(len(column_start) - 1):
        first, end = column_start[j], column_start[j + 1]
        for p in range(first, end):
            put(work, row[p], get(factor, p))
        for p in range(row_start[j], row_start[j + 1]):
            k, entry = row_column[p], row_entry[p]
            multiple = get(factor, entry) * get(factor, column_start[k])
            for q in range(entry, column_start[k + 1]):
                put(work, row[q], get(work, row[q]) - multiple * get(factor, q))
        # A pivot that is all rounding error says nothing, so its column is left where it is.
        pivot = get(work, j)
        put(factor, first, above(pivot, 1e-15 * get(factor, first), 1.0 / pivot, spread(0.0)))
        for p in range(first + 1, end):
            put(factor, p, get(work, row[p]))


@kernel
def substitute(pattern: Pattern, factor: Floats, x: Floats) -> None:
    """Replace right-hand sides by solutions."""
    column_start, row = pattern.column_start, pattern.row
    size = len(column_start) - 1
    for j in range(size):
        multiple = get(x, j) * get(factor, column_start[j])
        for p in range(column_start[j] + 1, column_start[j + 1]):
            put(x, row[p], get(x, row[p]) - multiple * get(factor, p))
    for j in range(size - 1, -1, -1):
        rest = get(x, j)
        for p in range(column_start[j] + 1, column_start[j + 1]):
            rest -= get(factor, p) * get(x, row[p])
        put(x, j, rest * get(factor, column_start[j]))
