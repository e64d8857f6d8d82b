"""The keys of a `peers` model."""

from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, ValidationInfo

from streamd.config.model import SteppedSettings
from streamd.config.sensor import SensorSettings
from streamd.config.values import LocalPath, Positive, PositiveDuration, Scope, SensorName, Text
from streamd.core.text import matches
from streamd.core.timebase import DAY_SECONDS

_USUAL_LEARNING = 14.0 * DAY_SECONDS
_MOST_LEARNING_STEPS = 2016
FEWEST_STEPS = 100


def _known(entry: str, info: ValidationInfo) -> str:
    scope = info.context
    if not isinstance(scope, Scope) or any(matches(name, entry) for name in scope.sensors):
        return entry
    if "*" in entry and entry.removesuffix("/*") not in scope.wildcards:
        raise ValueError(f"no sensor's name matches '{entry}'")
    if problem := scope.sensor_problem(entry, group=True):
        raise ValueError(problem)
    return entry


class PeersSettings(SteppedSettings):
    kind: Literal["peers"]
    sensors: list[Annotated[Text, AfterValidator(_known)]] = Field(min_length=1)
    """Names, patterns such as dma_*, or wildcard sensors, which stand for all their matches."""
    inputs: list[SensorName] = Field(default=[])
    """Set points, commands and run flags. They explain the sensors, and are never at fault."""
    fitted: LocalPath | None = None
    """A file from streamd fit. Without one, the model learns from the stream."""
    learn_for: PositiveDuration | None = None
    """How much of a sensor's data is seen before it is judged. Default: 14d, or 2016 steps."""
    accept_after: PositiveDuration = 30.0 * DAY_SECONDS
    """An offset that has lasted this long becomes the sensor's new normal."""
    threshold: Positive = 1.0
    """A factor on the evidence that an alarm needs. 1.5 gives fewer alarms, and later ones."""

    @property
    def learning_steps(self) -> int:
        usual = min(_USUAL_LEARNING / self.step, _MOST_LEARNING_STEPS)
        return max(round(self.learn_for / self.step if self.learn_for else usual), FEWEST_STEPS)

    def members(self, sensors: Mapping[str, SensorSettings]) -> list[str]:
        """Return `sensors` with its patterns spelt out, and `inputs`. A wildcard keeps its name."""
        names: list[str] = []
        for entry in self.sensors:
            found = [entry] if entry in sensors else [n for n in sensors if matches(n, entry)]
            names += found or [entry.removesuffix("/*")]
        return list(dict.fromkeys([*names, *self.inputs]))
