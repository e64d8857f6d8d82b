"""A rough forecast of processor time, to warn of a `step` or `window` that would take hours.

    time = steps * (time of a bare step + window * time for each step in it)

The times are those of the smallest models in docs/performance.md, so larger ones take longer.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from streamd.config.model import SteppedSettings
from streamd.config.settings import Config
from streamd.core.errors import Problem
from streamd.core.timebase import DAY_SECONDS, HOUR_SECONDS, from_seconds
from streamd.models.base import Model

Times = Callable[[], Iterable[NDArray[np.int64]]]
"""Gives the times of a record's samples, in pieces and in any order."""

_STEP = 5e-4
_BOUNDS = 2e-3
_IN_A_WINDOW_OF_BOUNDS = 7e-4
_IN_A_WINDOW_OF_A_FIT = 4e-6
_EMPTY_GAP = 100
_MOST_TIMES = 2**18


def slow_settings(settings: SteppedSettings, model: Model) -> Iterator[Problem]:
    """Warn if a day of data, or filling the window, would take hours."""
    steps = max(DAY_SECONDS / settings.step, getattr(settings, "window", 0))
    return _warning(settings, model, steps, 2 * HOUR_SECONDS)


def slow_replays(config: Config, models: Mapping[str, Model], times: Times | None) -> Iterator[str]:
    """Warn of each model that would take over an hour on a record, if its times are known."""
    gaps, weight = _gaps(times) if times and models else (np.empty(0, np.int64), 1.0)
    holds = any(sensor.hold for sensor in config.sensors.values())
    for name, model in models.items():
        settings = config.models[name]
        assert isinstance(settings, SteppedSettings)
        # The steps of a long gap are skipped, so one stray date does not count.
        bridges = holds or "max_gap" in settings.model_fields_set
        lengths = gaps / from_seconds(settings.step)
        run = np.where(lengths <= (settings.max_gap if bridges else _EMPTY_GAP) + 1, lengths, 1)
        problems = (
            _warning(settings, model, weight * float(run.sum()), HOUR_SECONDS)
            if times
            else slow_settings(settings, model)
        )
        yield from (f"models.{name}.{each.path[0]}: {each.message}" for each in problems)


def _gaps(times: Times) -> tuple[NDArray[np.int64], float]:
    """Return the gaps between the earliest times, and how many times longer the whole record is."""
    kept, last = np.empty(0, np.int64), -(2**62)
    for some in filter(len, times()):
        last = max(last, int(some.max()))
        kept = np.union1d(kept, some)[:_MOST_TIMES]
    is_cut = len(kept) == _MOST_TIMES
    return np.diff(kept), float((last - kept[0]) / (kept[-1] - kept[0])) if is_cut else 1.0


def _warning(
    settings: SteppedSettings, model: Model, steps: float, longest: float
) -> Iterator[Problem]:
    window = min(getattr(settings, "window", 0), steps)
    bare, each = _STEP, _IN_A_WINDOW_OF_A_FIT
    if model.has_bounds:
        period = getattr(settings, "bounds", True)
        share = float(period) if isinstance(period, bool) else min(settings.step / period, 1)
        bare, each = _STEP + share * _BOUNDS, share * _IN_A_WINDOW_OF_BOUNDS
    # While it fills, the window is half as long on average.
    seconds = steps * bare + (steps - window / 2) * window * each
    if seconds > longest:
        key, cure = ("window", "a shorter") if window * each > 2 * bare else ("step", "a longer")
        yield Problem(
            (key,),
            f"{steps * settings.step / HOUR_SECONDS:,.1f} h of data is {steps:,.0f} steps, "
            f"which will take about {seconds / HOUR_SECONDS:,.0f} h of processor time, or more; "
            f"choose {cure} {key}",
        )
