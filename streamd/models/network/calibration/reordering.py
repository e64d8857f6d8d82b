"""Putting what was learnt for one list of rows and covariates into the order of another."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamd.core.plain import Floats, Indices, Plain, pack, unpack
from streamd.models.network.leaks.residuals import Residuals
from streamd.models.network.leaks.spread import Spread


def places(now: Sequence[str], then: Sequence[str]) -> Indices:
    """Return the place that each name had, or -1 if it is new."""
    known = {name: place for place, name in enumerate(then)}
    return np.array([known.get(name, -1) for name in now], np.int64)


def reordered(array: Floats, *orders: Indices) -> Floats:
    """Take the last axes of an array in these orders. What is new is zero."""
    for axis, order in enumerate(orders, array.ndim - len(orders)):
        widths = [(0, int(each == axis)) for each in range(array.ndim)]
        array = np.pad(array, widths).take(order, axis)
    return array


def reordered_residuals(kept: Residuals, rows: Indices, z: Indices) -> Residuals:
    r, weight = reordered(kept.r, rows), reordered(kept.weight, rows)
    return replace(kept, r=r, weight=weight, z=reordered(kept.z, z))


def reordered_spread(saved: Plain, rows: Indices, z: Indices, default: Spread) -> Plain:
    """New rows vary as in `default`, and independently of the others."""
    contrasts = reordered(unpack(saved["contrasts"]), rows, rows)
    return saved | {
        "zz": pack(reordered(unpack(saved["zz"]), z, z)),
        "zr": pack(reordered(unpack(saved["zr"]), z, rows)),
        "contrasts": pack(contrasts + default.contrasts * np.outer(rows < 0, rows < 0)),
    }
