"""What a model or a sensor check reports to the alarm board."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from streamd.config.alarms import AlarmKind
from streamd.core.plain import Plain

AlarmId = tuple[AlarmKind, str]
AlarmOutcome = Literal["recovered", "repaired", "accepted", "withdrawn"]
Endings = Mapping[AlarmId, AlarmOutcome]
OF_READINGS: tuple[AlarmKind, ...] = ("range", "stuck", "sensor_fault")
"""These kinds say that the readings of one sensor are wrong."""


@dataclass(frozen=True, slots=True)
class Finding:
    """An alarm condition that holds now. Delays and operator states are the engine's job."""

    kind: AlarmKind
    subject: str
    message: str
    suspects: tuple[str, ...] = ()
    details: Mapping[str, Plain] = field(default_factory=dict)
    """Further fields of the alarm message, as they are published: `began` is RFC 3339 text."""
    proven: bool = True
    """Whether it follows from the stated bounds and limits. If not, it is statistical."""
