"""What watches each sensor, and the smallest faults of it that would raise an alarm.

`init`, `check`, the replay's report and the status page all show this, so that no alarm on a sensor
that nothing watches is not taken for health.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

from streamd.config.sensor import SensorSettings, declared_name
from streamd.config.settings import Config
from streamd.core.errors import some
from streamd.models.base import Sensitivity
from streamd.models.signal import SignalSettings

Coverage = Literal["watched", "own limits only", "unwatched", "input"]


@dataclass(frozen=True)
class Watch:
    coverage: Coverage
    """A sensor is `watched` if a model compares it with others, as only that shows a drift."""
    checks: tuple[str, ...]
    step: float | None
    """About the smallest step that raises an alarm, if that is known."""
    drift: float | None
    """About the slowest drift that does, per day."""
    unit: str | None

    @property
    def least_faults(self) -> str:
        if self.coverage == "input":
            return "taken as given"
        unit = f" {self.unit or ''}".rstrip()
        parts = [f"a step of {_rough(self.step)}{unit}"] if self.step else []
        if self.drift:
            parts.append(f"a drift of {_rough(self.drift)}{unit} a day")
        elif self.coverage != "watched":
            parts.append("no drift" if parts else "no step or drift")
        return f"sees {' and '.join(parts)}" if parts else "sizes not stated"

    def __str__(self) -> str:
        return f"{', '.join(self.checks) or 'no checks'}; {self.least_faults}"


def _watch(sensor: SensorSettings, models: Mapping[str, Sensitivity], *, steers: bool) -> Watch:
    own = {
        "range": sensor.range or sensor.usual,
        "jump": sensor.usual_change or sensor.max_rate is not None,
        "stuck": sensor.stuck_after or sensor.straight_after,
    }
    judging = {name: each for name, each in models.items() if not each.is_input}
    coverage: Coverage = "own limits only" if any(own.values()) else "unwatched"
    if judging:
        coverage = "watched"
    elif (models or steers) and coverage == "unwatched":
        coverage = "input"
    checks = [name for name, is_set in (own | {"stale": sensor.stale_after}).items() if is_set]
    jump = max(map(abs, sensor.usual_change)) if sensor.usual_change else math.inf
    step = min([jump, *(each.step for each in judging.values())])
    drift = min((each.drift for each in judging.values()), default=math.inf)
    return Watch(coverage, (*checks, *judging), _known(step), _known(drift), sensor.unit)


class Watches:
    """The watch of every sensor of a config."""

    def __init__(self, config: Config, models: Mapping[str, Mapping[str, Sensitivity]]) -> None:
        """`models` has the `sensitivities` of each stepped model."""
        self._sensors = dict(config.sensors)
        self._steering = {name for each in config.sensors.values() for name in each.steered_by}
        self._models: dict[str, dict[str, Sensitivity]] = {}
        for name, sensitivities in models.items():
            for sensor, sensitivity in sensitivities.items():
                self._models.setdefault(sensor, {})[name] = sensitivity
        # A rate limit is a check of the sensor alone only where a `signal` model applies it.
        rates: dict[str, float | None] = dict.fromkeys(config.sensors)
        for settings in config.models.values():
            if isinstance(settings, SignalSettings):
                for sensor in rates.keys() & set(settings.sensors):
                    own = config.sensors[sensor].max_rate
                    rates[sensor] = settings.max_rate if own is None else own
        for sensor, rate in rates.items():
            if rate != config.sensors[sensor].max_rate:
                self._sensors[sensor] = config.sensors[sensor].model_copy(update={"max_rate": rate})

    def __getitem__(self, name: str) -> Watch:
        """The name may be a match of a wildcard sensor."""
        declared = declared_name(self._sensors, name) or name
        models = self._models.get(declared, {}) | self._models.get(name, {})
        return _watch(self._sensors[declared], models, steers=name in self._steering)

    def gaps(self, sensors: Iterable[str]) -> Iterator[str]:
        """Say which of these sensors could go wrong with no alarm."""
        names: dict[Coverage, list[str]] = {}
        for name in sensors:
            names.setdefault(self[name].coverage, []).append(name)
        if alone := names.get("own limits only"):
            yield f"Watched by their own limits only, which see no drift: {some(alone, 10)}."
        if unwatched := names.get("unwatched"):
            yield f"Unwatched, so that no wrong reading raises an alarm: {some(unwatched, 10)}."


def _known(size: float) -> float | None:
    return size if math.isfinite(size) else None


def _rough(size: float) -> str:
    return f"{float(f'{size:.2g}'):g}"
