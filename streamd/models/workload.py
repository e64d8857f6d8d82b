"""A rough forecast of processor time, to warn of settings or a replay that would take long.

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
_LONG_BOUNDING, _BRIEF_BOUNDING = 300, 120
"""A replay warns if its bounds take longer than the first, and advises how to reach the second."""
_PERIODS = (1, 5, 7, 13, 25, 49, 97, 193)
"""These are hours between solves. Each moves through all hours of the day."""


def network_solve_seconds(links: int) -> float:
    """Return roughly the time of one healthy step's bounds, at the default effort."""
    return 0.05 + 0.004 * links


def slow_settings(settings: SteppedSettings, model: Model) -> Iterator[Problem]:
    """Warn if a day of data, or filling the window, would take hours."""
    steps = max(DAY_SECONDS / settings.step, getattr(settings, "window", 0))
    return _warning(settings, model, steps, 2 * HOUR_SECONDS)


def slow_replays(config: Config, models: Mapping[str, Model], times: Times | None) -> Iterator[str]:
    """Warn of each model that would take long on a record, or on a day if its times are unknown."""
    gaps, weight = _gaps(times) if times and models else (np.empty(0, np.int64), 1.0)
    holds = any(sensor.hold for sensor in config.sensors.values())
    for name, model in models.items():
        settings = config.models[name]
        assert isinstance(settings, SteppedSettings)
        # The steps of a long gap are skipped, so one stray date does not count.
        bridges = holds or "max_gap" in settings.model_fields_set
        lengths = gaps / from_seconds(settings.step)
        run = np.where(lengths <= (settings.max_gap if bridges else _EMPTY_GAP) + 1, lengths, 1)
        steps = weight * float(run.sum()) if times else DAY_SECONDS / settings.step
        problems = [
            *(
                _warning(settings, model, steps, HOUR_SECONDS)
                if times
                else slow_settings(settings, model)
            ),
            *_slow_bounds(settings, model, steps),
        ]
        yield from (f"models.{name}.{each.path[0]}: {each.message}" for each in problems)


def _slow_bounds(settings: SteppedSettings, model: Model, steps: float) -> Iterator[Problem]:
    if (seconds := steps * model.bounding_seconds()) <= _LONG_BOUNDING:
        return
    hours = steps * settings.step / HOUR_SECONDS
    least = hours * model.solve_seconds / _BRIEF_BOUNDING
    period = next((each for each in _PERIODS if each >= least), _PERIODS[-1])
    taken = (
        f"{seconds / 60:.0f} min"
        if seconds < 2 * HOUR_SECONDS
        else f"{seconds / HOUR_SECONDS:,.0f} h"
    )
    message = (
        f"for {hours:,.0f} h of data they will take about {taken} of processor time; "
        f"--bounds {period}h solves them less often"
    )
    if getattr(settings, "prove_health", False):
        message += ", and --only alarms not at all, with the same alarms"
    yield Problem(("bounds",), message)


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
