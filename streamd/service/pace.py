"""Whether a model keeps up with its plant, and which setting would let it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

from streamd.config.model import BoundedSettings, SteppedSettings
from streamd.core.timebase import describe_duration
from streamd.engine.steps import Step

_HEADROOM = 1.5
"""The advice leaves time to work off the backlog."""
_REPEAT = 3600.0


@dataclass(frozen=True)
class Lag:
    load: float
    """The seconds of work for each second of readings."""
    advice: str


class Pace:
    """Compares the time that steps take with the time that they cover, a stretch at a time.

    A stretch holds two steps, or one solve of the bounds if that is more. One slow stretch says
    little, since the first step compiles the kernels, so it takes two in a row.
    """

    def __init__(self, settings: SteppedSettings, has_bounds: bool) -> None:
        self._settings = settings
        self._bounded = settings if has_bounds and isinstance(settings, BoundedSettings) else None
        period = self._bounded.bounds if self._bounded else True
        self._per_solve = 1 if period is True else math.ceil(period / settings.step)
        self._seconds: list[float] = []
        self._taken = 0.0
        self._was_slow = False
        self._until_repeat = 0.0

    def record(self, steps: Sequence[Step], taken: float) -> Lag | None:
        """Count a job that took so many seconds, waiting included. Return a lag to warn of."""
        self._seconds += [step.seconds for step in steps]
        self._taken += taken
        self._until_repeat -= taken
        if len(self._seconds) < max(2, self._per_solve):
            return None
        seconds, load = self._seconds, self._taken / (len(self._seconds) * self._settings.step)
        is_behind = self._was_slow and load > 1
        self._seconds, self._taken, self._was_slow = [], 0.0, load > 1
        if not is_behind or self._until_repeat > 0:
            return None
        self._until_repeat = _REPEAT
        return Lag(load, self._advice(seconds, is_alarmed=bool(steps[-1].findings)))

    def _advice(self, seconds: Sequence[float], *, is_alarmed: bool) -> str:
        step, bounded, mean = self._settings.step, self._bounded, sum(seconds) / len(seconds)
        if mean <= step:
            return "its steps wait for a worker: raise workers.processes, or add workers to Dask"
        # With occasional bounds, the steps between them may be too slow as well.
        if bounded is None or (self._per_solve > 2 and median(seconds) > step):
            return f"set step: {_at_least(_HEADROOM * mean, step)}"
        others = {
            "diagnose: false": bounded.diagnose and is_alarmed,
            "effort: fast": bounded.effort != "fast",
        }
        hints = "".join(f", or try {text}" for text, helps in others.items() if helps)
        return f"set bounds: {_at_least(_HEADROOM * mean * self._per_solve, step)}{hints}"


def _at_least(seconds: float, step: float) -> str:
    return describe_duration(math.ceil(seconds / step) * step)
