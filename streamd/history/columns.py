"""Columns of numbers to bytes and back, with nothing lost.

A column is stored as its differences, in byte planes, through zlib. Numbers with few decimals, as
instruments send them, are first made whole. Any other number is stored as its bits.
"""

import struct
import zlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamd.core.plain import Floats

Integers = NDArray[np.int64]

_COLUMN = struct.Struct("<qqB")
"""A column's first number, the common factor of its differences, and their width in bytes."""
_MOST_DECIMALS = 12
_AS_BITS = -1


def pack(columns: Sequence[Integers]) -> bytes:
    """The columns have one length, which is not zero."""
    stream = zlib.compressobj(4)
    parts = [stream.compress(struct.pack("<II", len(columns), len(columns[0])))]
    for column in columns:
        steps = np.diff(column, prepend=column[0])
        factor = max(int(np.gcd.reduce(steps)), 1)
        steps //= factor
        zigzag = ((steps << 1) ^ (steps >> 63)).astype("<u8")
        width = (int(zigzag.max()).bit_length() + 7) // 8
        parts.append(stream.compress(_COLUMN.pack(column[0], factor, width)))
        for plane in zigzag.view(np.uint8).reshape(-1, 8).T[:width]:
            # Each plane has its own statistics, so it gets a Huffman code of its own.
            parts += [stream.compress(plane.tobytes()), stream.flush(zlib.Z_BLOCK)]
    return b"".join([*parts, stream.flush()])


def unpack(packed: bytes) -> Integers:
    """Return an array of shape (columns, rows). Raises zlib.error if the bytes are damaged."""
    data = zlib.decompress(packed)
    (count, rows), place = struct.unpack_from("<II", data), 8
    columns = np.empty((count, rows), np.int64)
    for column in columns:
        column[:], factor, width = _COLUMN.unpack_from(data, place)
        place += _COLUMN.size
        if width:
            planes = np.zeros((rows, 8), np.uint8)
            planes.T[:width] = np.frombuffer(data, np.uint8, width * rows, place).reshape(-1, rows)
            zigzag = planes.view("<u8")[:, 0]
            column += np.cumsum(((zigzag >> 1) ^ -(zigzag & 1)).view(np.int64)) * factor
            place += width * rows
    return columns


def to_integers(series: Integers, table: Floats) -> list[Integers]:
    """Turn columns of similar numbers, sorted by series, into two more columns of integers.

    The first says which numbers are NaN, and the second how many decimals the row's series has.
    Each column after the table's first is stored as its distance from that.
    """
    absent = np.isnan(table)
    table = np.where(absent, np.where(absent[0], 0.0, table[0]), table)
    starts, lengths = runs(series)
    decimals = np.full(len(series), _AS_BITS)
    whole = table.view(np.int64).copy()
    with np.errstate(all="ignore"):
        for places in range(_MOST_DECIMALS + 1):
            scaled = np.rint(table * 10.0**places)
            fits = ((scaled / 10.0**places == table) & (np.abs(scaled) < 2**53)).all(axis=0)
            fits = np.repeat(np.logical_and.reduceat(fits, starts), lengths)
            fits &= decimals == _AS_BITS
            decimals[fits], whole[:, fits] = places, scaled[:, fits]
            if decimals.min() > _AS_BITS:
                break
    whole[1:] -= whole[0]
    return [(1 << np.arange(len(table))) @ absent, decimals, *whole]


def to_floats(columns: Integers) -> Floats:
    """Undo `to_integers`."""
    absent, decimals, whole = columns[0], columns[1], columns[2:].copy()
    whole[1:] += whole[0]
    powers = np.array([10.0**places for places in range(_MOST_DECIMALS + 1)])
    table = np.where(decimals == _AS_BITS, whole.view(np.float64), whole / powers[decimals])
    table[(absent >> np.arange(len(table))[:, None]) & 1 == 1] = np.nan
    return table


def runs(series: Integers) -> tuple[Integers, Integers]:
    """Return where each run of equal numbers starts, and its length."""
    starts = np.flatnonzero(np.diff(series, prepend=series[0] - 1))
    return starts, np.diff(starts, append=len(series))
