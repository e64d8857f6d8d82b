"""What a model kind provides, and what the engine gives it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from typing import Literal

from pydantic import Field

from streamd.config.alarms import AlarmKind, AlarmSettings
from streamd.config.sensor import SensorSettings, declared_name
from streamd.config.values import Duration, PositiveDuration, Settings
from streamd.errors import Problem
from streamd.plain import Plain
from streamd.timebase import Micros

Quality = Literal["good", "uncertain", "bad"]


@dataclass(frozen=True, slots=True)
class Reading:
    """What one sensor says about one step, in the sensor's own unit."""

    value: float
    lower: float
    """With `upper`, holds the truth at the step's time. Infinite if the sensor has no `error`."""
    upper: float
    sigma: float
    """Zero for a sensor with neither `error` nor `sigma`, and for 0 read with a relative error."""
    age: float = 0.0
    """Seconds from the sample to the step. The bounds already allow for `max_rate` times this."""


@dataclass(frozen=True, slots=True)
class Frame:
    """One closed step. A sensor that is missing has no entry in `readings`."""

    time: Micros
    readings: Mapping[str, Reading]
    skipped: int = 0
    """Steps since the previous frame that the model never saw. Nothing is known about them."""


@dataclass(frozen=True, slots=True)
class Estimate:
    """One entry of a message's `values`. Whatever is None or not finite is left out."""

    value: float | None
    lower: float | None = None
    upper: float | None = None
    sigma: float | None = None
    measured: float | None = None
    residual: float | None = None
    unit: str | None = None


@dataclass(frozen=True, slots=True)
class Finding:
    """An alarm condition that holds now. Delays and operator states are the engine's job."""

    kind: AlarmKind
    subject: str
    message: str
    suspects: tuple[str, ...] = ()
    details: Mapping[str, Plain] = field(default_factory=dict)
    """Further fields of the alarm message."""


@dataclass(frozen=True, slots=True)
class StepResult:
    values: Mapping[str, Estimate]
    quality: Quality = "good"
    excluded: tuple[str, ...] = ()
    diagnostics: Mapping[str, Plain] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    """Every condition that holds at this step. One that is no longer listed has gone."""


@dataclass(frozen=True)
class ModelContext:
    """What a model may know about the rest of the config."""

    name: str
    sensors: Mapping[str, SensorSettings]
    timezone: tzinfo = UTC

    def sensor(self, name: str) -> SensorSettings:
        """Return the settings of a sensor, or of the wildcard sensor that it matches."""
        return self.sensors[declared_name(self.sensors, name) or name]


class Model(ABC):
    """A plant that is estimated step by step.

    A model does no I/O once it is built. It is pickled to worker processes, and any step may run
    on a fresh copy, so `restore(save())` must reproduce every later result exactly.
    """

    @property
    @abstractmethod
    def sensors(self) -> Sequence[str]:
        """The sensors whose readings make up a frame."""

    @abstractmethod
    def step(self, frame: Frame) -> StepResult: ...

    @abstractmethod
    def save(self) -> Plain:
        """Return all that steps have changed. Later releases must be able to restore it."""

    @abstractmethod
    def restore(self, state: Plain) -> None: ...

    def warnings(self) -> Sequence[Problem]:
        """Return what is valid but will disappoint, with paths relative to the model's section."""
        return ()

    def source_digest(self) -> str:
        """Identify the content of any file the model was built from; a change resets its state."""
        return ""

    def layout(self) -> Plain:
        """Return a map for the status page, or None.

        `nodes` lists {id, kind, x, y}, `links` lists {id, kind, from, to}, and `sensors` maps each
        sensor's name to {"node": id} or {"link": id}.
        """
        return None


class ModelSettings(Settings):
    """What every entry of the `models` section has."""

    kind: str
    alarms: AlarmSettings = AlarmSettings()
    """Delays and severities of this model's alarms, in place of the top-level ones."""

    def warnings(self, sensors: Mapping[str, SensorSettings]) -> Sequence[Problem]:
        """Return what is valid but will disappoint, as far as the settings alone show it."""
        return ()


class SteppedSettings(ModelSettings, ABC):
    step: PositiveDuration
    """Time between estimates."""
    lateness: Duration | None = None
    """How long a step waits for sensors that have not reported. Default: one step."""
    max_gap: int = Field(default=10_000, ge=1)
    """When the time stamps jump ahead, at most this many empty steps are run to bridge the gap."""

    @abstractmethod
    def build(self, context: ModelContext) -> Model:
        """Return the model before its first step, or raise SettingsError with every problem."""
