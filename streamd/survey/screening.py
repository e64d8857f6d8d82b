"""Finding the faults in one sensor's record, and the limits that the rest of it keeps.

Every limit comes from block maxima: the greatest value, change or run of equal readings in each
day, or in each eighth of a shorter record. What recurs daily, such as a pump's start, then counts
as usual however few samples it takes, while a fault counts for only the days that it spoils.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamd.core.plain import Floats, Indices, Mask
from streamd.core.timebase import DAY_SECONDS, HOUR_SECONDS, SECOND, WEEK_SECONDS
from streamd.engine.checks import ABRUPT
from streamd.estimators.straight import StraightRun

SHORTEST = 48
"""Fewer samples show no bulk."""
_YEAR_SECONDS = 365 * DAY_SECONDS
_FEWEST_BLOCKS = 8
_FEWEST_IN_BLOCK = 12
_FEWEST_DAYS = 3
_FEWEST_WEEKS = 4
_FEWEST_RUNS = 20
_STUCK_FACTOR = 4
_STUCK_SAMPLES = 12
_STRAIGHT_SAMPLES = 24
_MOST_FOLLOWED = 100_000
_CHANGE_FACTOR = 3
_LASTING = 8
_FLICKER = 0.01
"""Readings within this share of the span of a rest at zero do not lie beyond it."""


@dataclass(frozen=True)
class Screening:
    wild: Mask
    frozen: Mask
    rests_at: float | None = None
    stuck_after: float | None = None
    usual: tuple[float, float] | None = None
    usual_change: tuple[float, float] | None = None


def screen(seconds: Floats, values: Floats, step: float) -> Screening:
    """`seconds` rise strictly from zero, usually by `step`."""
    nothing = np.zeros(len(values), bool)
    if len(values) < SHORTEST:
        return Screening(nothing, nothing)
    blocks = _blocks(len(values), step)
    rest = _rest(values, blocks)
    resting = nothing if rest is None else values == rest
    frozen, _ = _frozen(seconds, values, blocks, resting, ~resting, step)
    wild = _wild(values, blocks, ~frozen & ~resting)
    # A day with a gross fault often has lesser ones too, so it teaches nothing.
    sound = ~np.isin(blocks, blocks[wild | frozen])
    if sound.mean() < 0.5:
        sound = ~wild
    frozen, stuck_after = _frozen(seconds, values, blocks, resting, sound & ~resting, step)
    wild &= ~frozen
    healthy = ~(wild | frozen)
    if (moving := healthy & ~resting).sum() < SHORTEST or resting.mean() > 0.8:
        # Rain and the like: too little of the record is activity to show what is usual for it.
        return Screening(nothing, frozen, rest, stuck_after)
    # Like the check itself, this allows for a longer wait than the one before.
    waits = np.diff(seconds, prepend=-step)
    changes = np.diff(values, prepend=values[0]) / np.maximum(waits / np.r_[step, waits[:-1]], 1)
    changes[~(moving & np.r_[False, moving[:-1]])] = 0
    sound &= healthy
    if sound.sum() < SHORTEST:
        sound = healthy
    fall, rise = _usual_change(float(seconds[-1]), values[sound], changes[sound], blocks[sound])
    scheduled = 1.5 * _scheduled(seconds, changes)
    fall, rise = min(fall, -scheduled), max(rise, scheduled)
    usual = _usual(values[sound], blocks[sound], float(seconds[-1]))
    return Screening(wild, frozen, rest, stuck_after, usual, (fall, rise) if rise else None)


def straight_after(
    times: Indices, values: Floats, step: float, within: float, rests_at: float | None
) -> float | None:
    """Return a time for which the readings have never nearly kept to a straight line."""
    run, latest = StraightRun(within, rests_at), slice(-_MOST_FOLLOWED, None)
    lengths = np.array(list(map(run.take, times[latest].tolist(), values[latest].tolist())))
    if len(lengths) < SHORTEST or (lengths == 0).sum() < _FEWEST_RUNS:
        return None
    longest = _high(_maxima(lengths, _blocks(len(lengths), step)), 0.01) / SECOND + step
    return step * max(math.ceil(_STUCK_FACTOR * longest / step), _STRAIGHT_SAMPLES)


def _blocks(count: int, step: float) -> Indices:
    """Return the number of each sample's block."""
    size = max(min(round(DAY_SECONDS / step), count // _FEWEST_BLOCKS), _FEWEST_IN_BLOCK)
    return np.minimum(np.arange(count) // size, count // size - 1)


def runs(mask: Mask) -> tuple[Indices, Indices]:
    """Return the first index of each run of true values, and the index after its last."""
    edges = np.diff(np.r_[0, mask, 0])
    return np.flatnonzero(edges > 0), np.flatnonzero(edges < 0)


def _maxima(values: Floats, blocks: Indices) -> Floats:
    return np.maximum.reduceat(values, np.flatnonzero(np.diff(blocks, prepend=-1)))


def _high(maxima: Floats, share: float = 0.05) -> float:
    """Return the greatest of the blocks' maxima, once the few that a fault may own are dropped."""
    dropped = max(int(share * len(maxima)), min(3, len(maxima) // 4))
    return float(np.sort(maxima)[-1 - dropped])


def _rest(values: Floats, blocks: Indices) -> float | None:
    """Return the value, at one end of the readings, at which they stop again and again."""
    distinct, counts = np.unique(values, return_counts=True)
    value = float(distinct[counts.argmax()]) or 0.0
    if counts.max() < 0.05 * len(values):
        return None
    # A stopped pump's flow may flicker about zero. Elsewhere, that is a loop holding its set point.
    near = _FLICKER * float(np.ptp(np.quantile(values, (0.02, 0.98))))
    near = near if abs(value) <= near else 0.0
    at_an_end = min((values < value - near).mean(), (values > value + near).mean()) < 0.02
    starts, ends = runs(values == value)
    stops = blocks[starts[ends - starts >= 3]]
    # A spell of drop-outs comes to rest too, but only in its own part of the record.
    spread = len(stops) >= 2 and stops[-1] - stops[0] >= blocks[-1] / 2
    often = len(np.unique(stops)) >= min(4, blocks[-1] / 2)
    return value if at_an_end and ((spread and often) or counts.max() > len(values) / 2) else None


def _frozen(
    seconds: Floats, values: Floats, blocks: Indices, resting: Mask, sound: Mask, step: float
) -> tuple[Mask, float | None]:
    """Return the samples in runs of equal readings that are far too long, and that length."""
    starts = np.flatnonzero(np.r_[True, np.diff(values) != 0])
    counts = np.diff(np.r_[starts, len(values)])
    # An outage between two equal readings is no long run.
    clock = np.r_[0, np.cumsum(np.minimum(np.diff(seconds), 5 * step))]
    lengths = clock[starts + counts - 1] - clock[starts] + step
    judged = sound[starts]
    if judged.sum() < _FEWEST_RUNS:
        return np.zeros(len(values), bool), None
    longest = _high(_maxima(lengths[judged], blocks[starts[judged]]))
    limit = step * max(math.ceil(_STUCK_FACTOR * longest / step), _STUCK_SAMPLES)
    return np.repeat(~resting[starts] & (lengths > limit), counts), limit


def _wild(values: Floats, blocks: Indices, live: Mask) -> Mask:
    """Return the excursions far from the bulk that begin and end with a leap, unlike a storm."""
    wild = np.zeros(len(values), bool)
    if not live.any():
        return wild
    bulk, days = values[live], blocks[live]
    low = min(float(np.quantile(bulk, 0.2)), -float(np.median(_maxima(-bulk, days))))
    high = max(float(np.quantile(bulk, 0.8)), float(np.median(_maxima(bulk, days))))
    if high == low:
        return wild
    # Frozen readings are passed over, so that they hide no excursion's beginning or end.
    distance, middle = np.maximum(low - bulk, bulk - high), (low + high) / 2
    leaps = np.abs(np.diff(bulk, prepend=middle, append=middle))
    found = np.zeros(len(bulk), bool)
    for start, end in zip(*runs(distance > high - low), strict=True):
        spell = distance[start:end]
        if spell.max() > 2 * (high - low):
            typical = np.quantile(spell, 0.25, method="lower")
            found[start:end] = min(leaps[start], leaps[end]) >= typical
    wild[live] = found
    return wild


def _usual_change(
    duration: float, values: Floats, changes: Floats, blocks: Indices
) -> tuple[float, float]:
    """Return the limits of a fall and of a rise. Each clears every kind of usual change."""
    daily = _maxima(np.abs(changes), blocks)
    if not daily.any():
        return 0.0, 0.0
    ordinary = float(np.median(daily[daily > 0]))
    # Steps that last, and recur in most weeks, are how the plant is run.
    later = np.r_[values[_LASTING:], values[-_LASTING:]] - np.r_[values[0], values[:-1]]
    lasting = np.minimum(np.abs(changes), np.abs(later))
    weeks = blocks * max(int(duration / WEEK_SECONDS), 4) // (blocks[-1] + 1)
    switching = float(np.quantile(_maxima(lasting, weeks), 1 / 3))
    sizes = np.abs(changes)
    if duration < _FEWEST_DAYS * DAY_SECONDS:
        # Too short to show what recurs daily, so only a lone spike is taken for a fault.
        across = np.abs(np.r_[values[1:], values[-1]] - np.r_[values[0], values[:-1]])
        lasting = np.minimum(sizes, np.minimum(across, np.r_[0, across[:-1]]))
        switching = max(switching, float(lasting.max()))
    before = sliding_window_view(np.r_[np.zeros(_LASTING), sizes[:-1]], _LASTING).max(axis=1)
    gradual = _maxima(np.where(sizes > ABRUPT * before, sizes, 0), blocks) <= daily / 2
    limits = []
    for signed in (-changes, changes):
        # Changes that follow others in one direction are the quantity's own, as in a storm.
        ramps = np.minimum(np.minimum(signed[2:], signed[1:-1]), signed[:-2])
        sustained = _high(_maxima(ramps, blocks[2:]))
        built_up = np.where(ABRUPT * signed[:-1] > signed[1:], signed[1:], 0)
        stormy = _high(_maxima(np.r_[0, built_up], blocks) * gradual, 0.02)
        limits.append(max(_CHANGE_FACTOR * max(ordinary, sustained), stormy, 1.5 * switching))
    return -limits[0], limits[1]


def _scheduled(seconds: Floats, changes: Floats) -> float:
    """Return the greatest change at one hour of some weeks in a row, as when a tank is filled."""
    weeks, slots = np.unique(seconds // WEEK_SECONDS, return_inverse=True)
    if len(weeks) < _FEWEST_WEEKS:
        return 0.0
    greatest = np.zeros((len(weeks), int(WEEK_SECONDS / HOUR_SECONDS)))
    np.maximum.at(
        greatest, (slots, (seconds % WEEK_SECONDS // HOUR_SECONDS).astype(int)), np.abs(changes)
    )
    return float(sliding_window_view(greatest, _FEWEST_WEEKS, axis=0).min(axis=2).max())


def _usual(values: Floats, blocks: Indices, duration: float) -> tuple[float, float] | None:
    """Return the span of the readings, with a margin for the seasons that the record lacks."""
    troughs, peaks = _maxima(-values, blocks), _maxima(values, blocks)
    low, high = -_high(troughs), _high(peaks)
    if high <= low:
        return None
    # A level that wanders at random spreads with the square root of time.
    seen = min(max(duration, WEEK_SECONDS) / _YEAR_SECONDS, 1.0)
    level = abs(float(np.median(values)))
    margin = max((high - low) * max(seen**-0.5 - 0.5, 1), level * (1 - seen) / 2)
    # Where some days peak far above most, others will peak higher still.
    below = max(margin, 2 * (-low - float(np.median(troughs))))
    above = max(margin, 2 * (high - float(np.median(peaks))))
    if seen > 0.5 and low > (high - low) / 4:
        below = min(below, 0.75 * low)  # It has kept well clear of zero, which a dead sensor reads.
    return low - below, high + above
