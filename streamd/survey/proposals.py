"""What one sensor's record suggests for its settings.

Noise. The k-th difference of white noise has the variance C(2k, k) sigma^2, while a smooth signal
fades with each difference. The median size of the differences, for the k that gives the least,
therefore overstates sigma only as far as the quantity itself is rough at this sampling step.

Limits. A record shows what is usual and not what is possible, so nothing here proposes `range` or
`max_rate`, on which the guaranteed bounds would rest.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from streamd.core.plain import Floats, Mask
from streamd.core.text import rounded
from streamd.core.timebase import SECOND, Micros
from streamd.estimators.robust import mad_sigma
from streamd.survey.screening import SHORTEST, Screening, runs, screen, straight_after
from streamd.survey.totals import Total, as_total

_SIGMAS_IN_ERROR = 5
_ENOUGH = 8
_NOISE_WHEN_DEAD = 0.2
"""A signal is dead if this share of its noise is left, or only a flicker of its last digit."""
_ROUND_STEPS = (1, 2, 3, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1200, 1800, 3600, 7200, 86400)


@dataclass(frozen=True)
class Omission:
    """Samples of one kind that no proposal is based on."""

    what: str
    count: int
    spells: int
    starts: tuple[Micros, ...]
    """When the first few spells of them began."""

    @classmethod
    def of(cls, what: str, times: NDArray[np.int64], mask: Mask) -> tuple["Omission", ...]:
        starts = times[runs(mask)[0]].tolist()
        return (cls(what, int(mask.sum()), len(starts), tuple(starts[:5])),) if starts else ()


@dataclass(frozen=True)
class Proposal:
    kind: Literal["reading", "status", "constant", "counter", "total"]
    lowest: float
    highest: float
    step: float | None = None
    """The usual number of seconds between samples."""
    stale_after: float | None = None
    sigma: float | None = None
    error: float | None = None
    """It is None if the reading changes so much between samples that its noise cannot be seen."""
    usual: tuple[float, float] | None = None
    usual_change: tuple[float, float] | None = None
    rests_at: float | None = None
    stuck_after: float | None = None
    straight_after: float | None = None
    straight_within: float | None = None
    omissions: tuple[Omission, ...] = ()
    total: Total | None = None
    """This is set if the record has the shape of a running total."""


def propose(
    times: NDArray[np.int64], values: Floats, *, is_switched: bool = False
) -> tuple[Proposal, Mask]:
    """Return the proposal, and which samples it trusts. Times rise strictly, and are not none.

    If `is_switched`, what looks wild is a state that is too rare to show what is usual for it.
    """
    everything = np.ones(len(values), bool)
    seconds = (times - times[0]) / SECOND
    gaps = np.diff(seconds)
    lowest, highest = float(values.min()), float(values.max())
    step = _round_step(float(np.median(gaps))) if len(gaps) else None
    stale_after = None
    if step is not None:
        # Outages should raise the alarm; the silences of a sensor that reports on change not.
        usual = float(np.quantile(gaps, 0.999 if len(gaps) > 2000 else 0.99))
        stale_after = round(step * max(5, math.ceil(2 * usual / step)), 6)
    if step is None or lowest == highest or not math.isfinite(100 * (highest - lowest)):
        return Proposal("constant", lowest, highest, step, stale_after), everything
    if np.isin(values, (0, 1)).all():
        return Proposal("status", lowest, highest, step, stale_after), everything
    if len(values) > _ENOUGH and lowest % 1 == 0 and np.mean(np.diff(values) == 1) > 0.98:
        return Proposal("counter", lowest, highest, step, stale_after), everything
    found = screen(seconds, values, step)
    if is_switched:
        found = Screening(~everything, found.frozen, found.rests_at, found.stuck_after)
    healthy = ~(found.wild | found.frozen)
    if len(np.unique(values[healthy])) < 2:
        healthy = everything
    kept = values[healthy]
    sigma, error = _accuracy(kept)
    change, straight = found.usual_change, None
    within = round_up(max(_NOISE_WHEN_DEAD * _noise(kept), 2.1 * _resolution(kept)))
    if found.stuck_after and found.usual:
        straight = straight_after(times[healthy], kept, step, within, found.rests_at)
        straight = straight and round(max(straight, found.stuck_after), 6)
    return Proposal(
        "reading",
        float(kept.min()),
        float(kept.max()),
        step,
        stale_after,
        sigma,
        error,
        found.usual and _round_outward(*found.usual),
        change and (-round_up(-change[0]), round_up(change[1])),
        found.rests_at,
        found.stuck_after and round(found.stuck_after, 6),
        straight,
        straight and within,
        Omission.of("wild", times, found.wild) + Omission.of("frozen", times, found.frozen),
        as_total(values),
    ), healthy


def _accuracy(values: Floats) -> tuple[float | None, float | None]:
    """Return sigma and error, each if the record shows it."""
    noise = _noise(values)
    low, high = np.quantile(values, (0.005, 0.995)).tolist()
    # No instrument in use errs by a good part of both its span and its reading.
    most = max((high - low) / 2, max(abs(low), abs(high)) / 3)
    if len(values) >= SHORTEST and _SIGMAS_IN_ERROR * noise > most:
        return None, None
    sigma = round_up(max(noise, _resolution(values) / math.sqrt(12)))
    error = round_up(max(_SIGMAS_IN_ERROR * sigma, (high - low) / 1000))
    return sigma if noise else None, error


def _noise(values: Floats) -> float:
    """Stretches of equal values, as from a pump at rest, and single jumps say nothing of noise."""
    moved = np.diff(values) != 0
    ends = (values == values.min(), values == values.max())
    resting = np.any([end & (end.mean() > 0.2) for end in ends], axis=0)
    estimates = []
    for order in (2, 3, 4):
        if len(moved) < order:
            break
        lively = np.convolve(moved, np.ones(order), "valid") >= 2
        lively &= np.convolve(resting, np.ones(order + 1), "valid") == 0
        if lively.sum() >= max(min(_ENOUGH, len(lively)), 0.02 * (~resting).sum()):
            size = mad_sigma(np.diff(values, order)[lively])
            estimates.append(size / math.sqrt(math.comb(2 * order, order)))
    return min(estimates, default=0.0)


def _resolution(values: Floats) -> float:
    """Return the step of the converter or of the rounding, as far as the values show one."""
    distinct = np.unique(values)
    spacing = np.diff(distinct)
    smallest = float(spacing.min())
    if np.mean(spacing < 1.5 * smallest) >= 0.5 and len(distinct) > _ENOUGH:
        return smallest
    for decimals in range(7):
        if np.allclose(distinct, distinct.round(decimals), rtol=1e-9, atol=0):
            return 10.0**-decimals
    return max(float(distinct[-1] - distinct[0]) * 1e-6, 1e-300)


def round_up(number: float) -> float:
    """Round a positive number up to two digits."""
    scale = 10.0 ** (math.floor(math.log10(number)) - 1)
    return rounded(math.ceil(number / scale - 1e-9) * scale)


def _round_outward(low: float, high: float) -> tuple[float, float]:
    scale = 10.0 ** (math.floor(math.log10(high - low)) - 1)
    # A lower limit above zero stays there, as zero is what a dead sensor reads.
    floor = math.floor(low / scale) * scale or (round_up(low) if low > 0 else 0.0)
    return floor, math.ceil(high / scale) * scale


def _round_step(seconds: float) -> float:
    near = [step for step in _ROUND_STEPS if abs(seconds / step - 1) < 0.05]
    if near or seconds >= 100:
        return float(near[0] if near else round(seconds))
    return max(rounded(seconds), 1e-6)
