"""The `alarms` section, at the top level or in a model."""

from typing import Literal

from pydantic import Field

from streamd.config.values import Duration, Settings

AlarmKind = Literal[
    "stale",
    "range",
    "rejected",
    "stuck",
    "sensor_fault",
    "leak",
    "likely_leak",
    "inconsistent",
    "divergence",
    "model_error",
    "connection",
    "event",
]
Severity = Literal["low", "medium", "high", "critical"]


class AlarmSettings(Settings):
    on_delay: Duration = 0.0
    """How long a condition must last before its alarm is raised."""
    off_delay: Duration | None = None
    """How long it must be gone before the alarm clears. Default: at once, unless it chatters."""
    combine: bool = True
    """false: a sensor may have range, stuck and sensor_fault alarms at the same time."""
    group: bool = False
    """true: sensors that go wrong together raise one `event`, in place of an alarm each."""
    severity: dict[AlarmKind, Severity] = Field(default_factory=dict)
    """Severity by alarm kind, in place of the built-in one."""

    def over(self, general: "AlarmSettings") -> "AlarmSettings":
        """Return these settings, with `general` filling in whatever they leave out."""
        given = {name: getattr(self, name) for name in self.model_fields_set}
        return general.model_copy(update=given | {"severity": general.severity | self.severity})
