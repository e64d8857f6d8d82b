"""Recognising a running total, such as a water meter's index or a rain gauge's tips so far.

A total never falls, except to about zero, and that rarely. So does a tank that fills through a
short record. Therefore the shape counts alone only in a long record with no unit, and otherwise
the name or the unit must be that of an amount.
"""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamd.core.plain import Floats
from streamd.core.text import rounded

RAIN = {"rain", "rainfall", "raingauge", "dailyrain", "precip", "precipitation", "prcp", "tips"}
_TOTAL = {
    *("tot", "total", "totals", "totaliser", "totalizer", "cum", "cumulative", "accum", "counter"),
    *("odo", "odometer", "consumed", "fq", "fqi", "fqt", "runtime", "hours", "hrs", "starts"),
}
_MAYBE_TOTAL = {
    *("count", "counts", "cnt", "index", "meter", "pulse", "pulses", "energy", "consumption")
}
"""These name a total only where there is no unit."""
_AMOUNT = re.compile(
    r"(?i)[ns]?m[3³]|[km]?l|[km]?gal|ft[3³]|[cms]cf|[kmg]?(wh|vah|varh)|[mg]j|(k|mm)?btu|therms?"
)
_OF_TOTAL = re.compile(r"(?i)kg|t|tons?|tonnes?|lbs?|k?j|mg|af|h|hrs?|hours|min|s|km|mi")
"""These are units of other things too, such as a silo's weight, so the name must agree."""
_STORE = {"tank", "reservoir", "storage", "level"}
_LONG_RECORD = 200


@dataclass(frozen=True)
class Total:
    """The evidence that a record is of a running total."""

    resolution: float
    is_certain: bool

    def settings(self, words: list[str], unit: str | None) -> dict[str, Any] | None:
        """Return how to read it, or None if it is more likely a quantity that happens to rise."""
        is_total = not _TOTAL.isdisjoint(words)
        has_unit = unit and (_AMOUNT.fullmatch(unit) or (is_total and _OF_TOTAL.fullmatch(unit)))
        is_amount = bool(has_unit and _STORE.isdisjoint(words))
        is_rain = not RAIN.isdisjoint(words) and "/" not in (unit or "")
        is_named = not unit and (self.is_certain or is_total or bool(_MAYBE_TOTAL & {*words}))
        if not (is_amount or is_rain or is_named):
            return None
        if is_amount:
            return {"counter": "rate", "unit": f"{unit}/h", "error": self.resolution}
        return {"counter": "difference", "unit": unit, "error": self.resolution}


def as_total(values: Floats) -> Total | None:
    changes = np.diff(values)
    falls = changes < 0
    # The way back from one false reading is no rise.
    rises = changes[(changes > 0) & ~np.r_[False, falls[:-1]]]
    if len(rises) < max(3, 2 * falls.sum()) or values.min() < 0 or 10 * falls.sum() > len(changes):
        return None
    if (values[1:][falls] > np.minimum(2 * rises.max(), values[:-1][falls] / 2)).any():
        return None
    # An elapsed time rises evenly, and a step response smoothly.
    is_rough = np.abs(np.diff(rises)).mean() > 0.02 * rises.mean()
    is_long = len(values) >= _LONG_RECORD and len(rises) >= 20
    return Total(_resolution(values, rises), bool(is_rough and is_long))


def _resolution(values: Floats, rises: Floats) -> float:
    """Return the greatest step of which all the rises are whole multiples, to six decimals."""
    if values.max() > 1e12:
        return rounded(rises.min())
    return max(int(np.gcd.reduce(np.round(rises * 1e6).astype(np.int64))), 1) / 1e6
