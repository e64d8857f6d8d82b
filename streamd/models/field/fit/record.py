"""From frames to the arrays that a field is fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamd.core.errors import DataError
from streamd.core.intervals import LARGEST
from streamd.core.plain import Floats, Mask
from streamd.models.base import Frame, ModelContext
from streamd.models.field.physics import Physics

_BRIDGED = 4
"""A driving sensor is interpolated over this many steps, or more if it reports less often."""
_LONGEST_SILENCE = 100
_FEWEST_STEPS = 12
_FAR = 3.0
"""A value of the field this many spans outside its usual span is a logger's code or a spike."""


@dataclass(frozen=True)
class FieldRecord:
    frames: list[Frame]
    probes: Floats
    """The shape is (steps, probes), and a missing reading is NaN."""
    inputs: Floats
    """The shape is (steps, inputs + 1), and the last column is one."""
    probe_sigmas: Floats
    input_sigmas: Floats
    is_start: Mask
    """The steps that do not follow the one before."""


def record_of(frames: Sequence[Frame], physics: Physics, context: ModelContext) -> FieldRecord:
    """Keep the stretches in which all that drives the field is known. Raises DataError."""
    if not frames:
        raise DataError("the record has no sample of this model's sensors")
    count, names = len(physics.probes), [*physics.probes, *physics.inputs]
    of_field = {n for e in physics.edges if e.kind != "flux" for n in e.formula.sensors}
    values, sigmas = np.full((len(frames), len(names)), np.nan), np.zeros(len(names))
    for j, name in enumerate(names):
        low, high = context.sensor(name).range or (-LARGEST, LARGEST)
        read = {
            k: each
            for k, frame in enumerate(frames)
            if (each := frame.readings.get(name))
            and abs(each.value) < LARGEST
            and low - 5 * each.sigma <= each.value <= high + 5 * each.sigma
        }
        if not read and j >= count:
            raise DataError(f"the record has no usable sample of '{name}', which drives the field")
        if read:
            values[list(read), j] = [each.value for each in read.values()]
            sigmas[j] = np.median([each.sigma for each in read.values()])
            if j < count or name in of_field:
                values[_far_out(values[:, j], sigmas[j]), j] = np.nan
        if j < count:
            sigmas[j] = sigmas[j] or context.sensor(name).sigma_at(1.0)
    clock = np.cumsum([1 + frame.skipped for frame in frames])
    kept = _bridged(clock, ~np.isnan(values[:, :count]).all(axis=1), _LONGEST_SILENCE)
    for column in values.T[count:]:
        is_read = ~np.isnan(column)
        kept &= _bridged(clock, is_read, _BRIDGED)
        column[:] = np.interp(clock, clock[is_read], column[is_read])
    is_start = np.diff(clock[kept], prepend=-1) > 1
    usable = np.count_nonzero(~np.isnan(values[kept, :count]).all(axis=1) & ~is_start)
    if usable < _FEWEST_STEPS:
        raise DataError(
            f"the record is too short: {usable} steps have a probe and all that drives the field, "
            f"and at least {_FEWEST_STEPS} are needed; check that the model's step suits the data"
        )
    return FieldRecord(
        [frames[k] for k in np.flatnonzero(kept).tolist()],
        values[kept, :count],
        np.column_stack([values[kept, count:], np.ones(len(is_start))]),
        sigmas[:count],
        sigmas[count:],
        is_start,
    )


def _far_out(values: Floats, sigma: float) -> Mask:
    """Return the values that are far from the usual ones, and were reached in one jump."""
    read = values[~np.isnan(values)]
    low, high = np.quantile(read, [0.1, 0.9])
    reach = _FAR * max(high - low, 10 * sigma)
    is_far = (read < low - reach) | (read > high + reach)
    runs = np.cumsum(np.diff(is_far, prepend=False))
    jumps = np.flatnonzero(np.abs(np.diff(read)) > reach) if reach else np.zeros(0, dtype=int)
    jumps = jumps[is_far[jumps] != is_far[jumps + 1]]
    # A real event comes or goes gradually, so both ends of a run must be jumps.
    ends = np.bincount([*runs[jumps], *runs[jumps + 1], runs[0], runs[-1]], minlength=runs[-1] + 1)
    found = np.zeros(len(values), dtype=bool)
    found[~np.isnan(values)] = is_far & (ends[runs] >= 2)
    return found


def _bridged(clock: Floats, is_read: Mask, longest: int) -> Mask:
    """Return the steps that were read, or lie in a short gap between two that were."""
    read = clock[is_read]
    if len(read) < 2:
        return is_read.copy()
    gaps = np.concatenate([[np.inf], np.diff(read), [np.inf]])
    limit = max(longest, 2 * np.median(gaps[1:-1]))
    return np.asarray(is_read | (gaps[np.searchsorted(read, clock)] <= limit))
