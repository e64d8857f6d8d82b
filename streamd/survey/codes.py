"""Recognising the numbers that a logger writes when it has no reading."""

import numpy as np

from streamd.core.plain import Floats

SENTINELS = (
    -99999.0,
    -32768.0,
    -9999.0,
    -7999.0,
    -6999.0,
    -999.0,
    -999.9,
    -999.25,
    32767.0,
    65535.0,
)
_FEWEST = 3
_FEWEST_LEVELS = 10
"""The other readings must vary as an instrument's do, as a setting has a few exact values too."""
_REPEATED = 0.005
_HUGE = 1e30
"""Drivers write such numbers, or the largest that a float holds, for a reading that has failed."""


def sentinels(values: Floats) -> list[float]:
    """Return the codes for "no reading": the usual ones, and any other that plainly is one."""
    codes = _usual(values)
    while (code := _unusual(values[~np.isin(values, codes)])) is not None:
        codes.append(code)
    return sorted(codes)


def _usual(values: Floats) -> list[float]:
    """Return the well-known codes that stand far apart from the bulk of the values."""
    is_code = np.isin(values, SENTINELS) | (np.abs(values) >= _HUGE)
    if is_code.all() or not is_code.any():
        return []
    others = values[~is_code]
    reach = 2 * float(np.quantile(np.abs(others), 0.8, method="higher"))
    codes = np.unique(values[is_code]).tolist()
    return [c for c in codes if abs(c) > reach and not (np.abs(others / c - 1) < 0.05).any()]


def _unusual(values: Floats) -> float | None:
    """Return an extreme value that recurs exactly, with nothing between it and the readings.

    Zero is never one, as a stopped pump reads that.
    """
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= _FEWEST_LEVELS:
        return None
    lowest, second, highest = distinct[0], distinct[1], distinct[-1]
    often = max(_REPEATED * len(values), _FEWEST)
    if lowest < 0 and counts[0] >= (_FEWEST if _is_nines(-lowest) else often):
        others = values[values != lowest]
        low, high = np.quantile(others, (0.005, 0.995))
        is_far = second - lowest > high - low and -lowest > 2 * np.median(np.abs(others))
        is_only_negative = second >= 0 and lowest % 1 == 0 and np.diff(distinct).min() < -lowest / 5
        if (is_far and not _is_noise(others)) or is_only_negative:
            return float(lowest)
    if highest > 0 and counts[-1] >= (_FEWEST if _is_nines(highest) else often):
        others = values[values != highest]
        reach = np.abs(others).max()
        # One spell of high values is more likely a fault, and is left out as wild.
        recurs = np.ptp(np.flatnonzero(values == highest)) > len(values) / 2
        is_far = highest > 10 * reach and recurs and not _is_noise(others)
        if is_far or (_is_nines(highest) and highest > 99 and highest > 2 * reach):
            return float(highest)
    return None


def _is_nines(size: float) -> bool:
    return size >= 99 and set(f"{size:.12g}") <= set("9.")


def _is_noise(values: Floats) -> bool:
    """Whether readings only scatter about zero, as those of a drive that stands between runs."""
    return bool(np.median(np.abs(values)) < 3 * np.median(np.abs(np.diff(values))))
