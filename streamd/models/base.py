"""What a model kind provides, and what the engine gives it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from datetime import UTC, tzinfo
from typing import Literal, NamedTuple

from streamd.alarms.finding import AlarmId, Endings, Finding
from streamd.config.sensor import SensorSettings, declared_name
from streamd.core.errors import Problem
from streamd.core.intervals import steady_sigma
from streamd.core.plain import Floats, Plain
from streamd.core.timebase import Micros

Quality = Literal["good", "uncertain", "bad"]


@dataclass(slots=True)  # It is never changed, but a frozen one takes five times as long to build.
class Reading:
    """What one sensor says about one step, in the sensor's own unit."""

    value: float
    lower: float
    """This and `upper` hold the truth at the step's time. With no `error` they are infinite."""
    upper: float
    sigma: float
    """Zero for a sensor with neither `error` nor `sigma`, and for 0 read with a relative error."""
    age: float = 0.0
    """Seconds from the sample to the step. The bounds already allow for `max_rate` times this."""
    spread: tuple[float, float] | None = None
    """Holds the truth at every sample since the step before, if those samples differed.

    For a sensor with no `error`, it is the least and the greatest of them.
    """

    def steady(self, sensor: SensorSettings, *, is_centred: bool = False) -> float:
        """Return the root mean square of the steady offset in this reading of `sensor`."""
        if (sensor.aggregate == "sum" or sensor.counter) and self.upper - self.lower < math.inf:
            # The offsets of the samples add up, as their bounds do.
            return steady_sigma((self.upper - self.lower) / 2, sensor.sigma and self.sigma)
        return sensor.steady_at(self.value, is_centred=is_centred)


class Order(NamedTuple):
    """What an operator has said of an alarm, or of work on some sensors that has begun."""

    action: Literal["accept", "repaired", "work"]
    alarm: AlarmId | None
    sensors: tuple[str, ...] = ()
    start: Micros = 0
    until: Micros = 0


@dataclass(frozen=True, slots=True)
class Frame:
    """One closed step. A sensor that is missing has no entry in `readings`."""

    time: Micros
    readings: Mapping[str, Reading]
    skipped: int = 0
    """Steps since the previous frame that the model never saw. Nothing is known about them."""
    is_uncertain: bool = False
    """Whether a reading is outside its `range`, or is of a total that may have dropped out."""
    under_work: frozenset[str] = frozenset()
    """No statistical test may judge these sensors' readings, and nothing may learn from them."""
    orders: tuple[Order, ...] = ()
    """The engine gives these to the model just before the step."""

    def outside_work(self) -> "Frame":
        """Return the frame without the readings that are under work."""
        if not self.under_work:
            return self
        readings = {n: each for n, each in self.readings.items() if n not in self.under_work}
        return replace(self, readings=readings)


@dataclass(slots=True)  # A step may make thousands, and a frozen one takes five times as long.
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
class StepResult:
    values: Mapping[str, Estimate]
    quality: Quality = "good"
    excluded: tuple[str, ...] = ()
    diagnostics: Mapping[str, Plain] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    """Every condition that holds at this step. One that is no longer listed has gone."""
    ended: Endings = field(default_factory=dict)
    """The outcome of alarms that go at this step, by kind and subject, if not `recovered`."""


@dataclass(frozen=True)
class Sensitivity:
    """About the smallest faults of one sensor that a model finds. Infinity is an unknown size."""

    step: float = math.inf
    drift: float = math.inf
    """This is per day."""
    is_input: bool = False
    """The model takes this sensor as given, and never finds it at fault."""


@dataclass(frozen=True)
class Departure:
    """A sensor's readings less what was expected without a fault, in the sensor's own unit."""

    sensor: str
    observed: Floats
    explained: Floats
    """The fault accounts for this much of it."""


@dataclass(frozen=True)
class Evidence:
    """What shows a fault, as means over spans of time. Each array has an entry for each span."""

    starts: Floats
    ends: Floats
    departures: Sequence[Departure]
    size: Floats | None = None
    """This is a leak's outflow, in the unit of its alarm's `size`."""


@dataclass(frozen=True)
class ModelContext:
    """What a model may know about the rest of the config."""

    name: str
    sensors: Mapping[str, SensorSettings]
    timezone: tzinfo = UTC
    alarms_only: bool = False
    """Nobody reads the estimates, so work that serves only them may be skipped."""
    plots: bool = False
    """Even so a report will plot them, and it wants those that cost little."""
    bounds: bool | float | None = None
    """This stands in for the `bounds` of the settings, which identify the model and so stay."""

    def sensor(self, name: str) -> SensorSettings:
        """Return the settings of a sensor, or of the wildcard sensor that it matches."""
        return self.sensors[declared_name(self.sensors, name) or name]


class Model(ABC):
    """A plant that is estimated step by step.

    A model does no I/O once it is built. It is pickled to worker processes, and any step may run
    on a fresh copy, so `restore(save())` must reproduce every later result exactly.
    """

    solve_seconds = 2e-3
    """Roughly the processor time of one solve of its bounds, for a forecast."""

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

    def end_alarm(self, alarm: AlarmId, *, accept: bool) -> None:
        """End a statistical alarm. What it saw becomes normal, or else has been repaired.

        The alarm may be another detector's, on one of its sensors. If the next step still finds
        an accepted condition, that raises nothing while it lasts.
        """
        return

    def forget_work(self, sensors: Sequence[str], start: Micros, until: Micros) -> None:
        """Undo what it can of the steps that it has taken in work that is announced late."""
        return

    def carry_over(self, state: Plain, edited: Set[str]) -> str | None:
        """Take what still applies of the state that the model had before an edit or a new fit.

        `edited` has the keys that differ, `timezone` too, and `sensor facts` for its sensors' keys.
        Return what was kept, in words, or None to start afresh.
        """
        return None

    def warnings(self) -> Sequence[Problem]:
        """Return what is valid but will disappoint, with paths relative to the model's section."""
        return ()

    def notes(self) -> Sequence[str]:
        """Return what `streamd check` says of a valid model. It may take a moment to work out."""
        return ()

    def sensitivities(self) -> Mapping[str, Sensitivity]:
        """Return the sensors that it judges or takes as given, with what it sees of each."""
        return dict.fromkeys(self.sensors, Sensitivity())

    @property
    def has_bounds(self) -> bool:
        """Whether it runs the bounds engine, whose kernels are compiled on the user's machine."""
        return False

    def bounding_seconds(self) -> float:
        """Return roughly the processor time a step that solving the bounds less often can save."""
        return 0.0

    def source_digest(self) -> str:
        """Identify the content of any file the model was built from; a change counts as an edit."""
        return ""

    def evidence(self, kind: str, subject: str) -> Evidence | None:
        """Return what shows an alarm, where the published estimates do not."""
        return None

    def positions(self) -> Mapping[str, tuple[float, float]]:
        """Return the true place of each node of the layout that has one, for a GIS."""
        return {}

    def layout(self) -> Plain:
        """Return a map for the status page, or None.

        `nodes` lists {id, kind, x, y}, `links` lists {id, kind, from, to}, and `sensors` maps each
        sensor's name to {"node": id} or {"link": id}.
        """
        return None
