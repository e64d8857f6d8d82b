"""What every entry of the `models` section has. Each kind adds its own keys."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal

from pydantic import Field, PlainValidator, WithJsonSchema

from streamd.config.alarms import AlarmSettings
from streamd.config.sensor import SensorSettings
from streamd.config.values import Duration, PositiveDuration, Settings, parse_duration
from streamd.core.errors import Problem

_SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def parse_how_often(raw: object) -> bool | float:
    if (switch := _SWITCHES.get(str(raw).strip().lower())) is not None:
        return switch
    try:
        if seconds := parse_duration(raw):
            return seconds
    except ValueError:
        pass
    raise ValueError(f"expected true, false or a duration above zero such as 6h, got {raw!r}")


HowOften = Annotated[
    bool | float,
    PlainValidator(parse_how_often),
    WithJsonSchema({"type": ["boolean", "number", "string"]}),
]
"""Always, never, or once in so many seconds."""


class ModelSettings(Settings):
    kind: str
    alarms: AlarmSettings = AlarmSettings()
    """Delays and severities of this model's alarms, in place of the top-level ones."""

    def warnings(self, sensors: Mapping[str, SensorSettings]) -> Sequence[Problem]:
        """Return what is valid but will disappoint, as far as the settings alone show it."""
        return ()


class SteppedSettings(ModelSettings):
    step: PositiveDuration
    """Time between estimates."""
    lateness: Duration | None = None
    """How long a step waits for sensors that have not reported. Default: one step."""
    max_gap: int = Field(default=10_000, ge=1)
    """The most steps that are run in a gap. If unset, 100 for a gap with no reading in it."""


class BoundedSettings(SteppedSettings):
    bounds: HowOften = True
    """How often the guaranteed bounds are solved: true (every step), false, or a duration."""
    window: int = Field(default=2, ge=0, le=100)
    """Past steps that are solved together with the present one."""
    effort: Literal["fast", "normal", "tight"] = "normal"
    """How much work goes into narrow bounds. They are guaranteed at every effort."""
    recover_after: int = Field(default=3, ge=1, le=100)
    """Steps in a row that must agree with the model before a suspect is trusted again."""
    diagnose: bool = True
    """false: a contradiction raises the inconsistent alarm, with no search for its cause."""
