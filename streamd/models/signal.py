"""The `signal` kind: bounds and a filter for each sensor alone, at every sample."""

from collections.abc import Mapping
from functools import lru_cache
from math import inf, sqrt
from typing import Any, Literal

from pydantic import Field

from streamd.alarms.finding import Finding
from streamd.alarms.work import WorkPlan
from streamd.config.model import ModelSettings
from streamd.config.sensor import SensorSettings, declared_name
from streamd.config.values import NonNegative, SensorGroup
from streamd.core.errors import Problem
from streamd.core.intervals import ErrorBound, sigma_within
from streamd.core.plain import Plain
from streamd.core.timebase import Micros, rfc3339
from streamd.estimators.scalar import ScalarTracker


class SignalSettings(ModelSettings):
    kind: Literal["signal"]
    sensors: list[SensorGroup] = Field(min_length=1)
    """The sensors to follow. A wildcard sensor stands for all its matches."""
    max_rate: NonNegative | None = None
    """Hard bound on the change per second, for the sensors that give none of their own."""
    window: int = Field(default=30, ge=0, le=100_000)
    """How many samples the filter's correction looks back over."""
    recover_after: int | None = Field(default=None, ge=2, le=100_000)
    """This many samples in a row that agree with each other are a real step. Default: 5."""
    reacquire: int = Field(default=5, ge=2, le=100_000)
    """Another name for recover_after, which wins if both are given."""

    def warnings(self, sensors: Mapping[str, SensorSettings]) -> list[Problem]:
        problems = []
        for index, name in enumerate(self.sensors):
            sensor = sensors.get(declared_name(sensors, name) or name)
            if sensor is None or sensor.counter == "difference":
                continue
            if not sensor.has_noise:
                text = "has neither error nor sigma, so its readings are only passed on"
            elif sensor.max_rate is None and self.max_rate is None and not sensor.usual_change:
                text = "has no max_rate, so no fault of it can be seen and no bound tightened"
            else:
                continue
            problems.append(Problem(("sensors", index), f"'{name}' {text}"))
        return problems


@lru_cache(maxsize=256)
def _blanks(
    model: str, bounded: bool, noisy: bool, unit: str | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a message and its entry, to copy and fill in, which is faster than building them."""
    body = {"model": model, "time": None, "seq": None, "quality": "good", "values": None}
    fields = ["value", *["lower", "upper"] * bounded, *["sigma"] * noisy, "measured"]
    entry = dict.fromkeys(fields) | ({"unit": unit} if unit else {})
    return body | {"excluded": [], "diagnostics": {"correction": 1.0}}, entry


class Signal:
    """One sensor of one signal model."""

    __slots__ = (
        "_body",
        "_bounded",
        "_entry",
        "_facts",
        "_highest",
        "_lowest",
        "_noisy",
        "_tracker",
        "_unit",
        "model",
        "sensor",
        "seq",
        "settings",
    )

    def __init__(self, model: str, settings: SignalSettings, name: str, sensor: SensorSettings):
        self.model, self.sensor, self._unit = model, name, sensor.unit
        self.seq, self.settings = 0, sensor
        self._lowest, self._highest = sensor.range or (-inf, inf)
        error = sensor.error
        self._bounded, self._noisy = error is not None, sensor.has_noise
        self._body, self._entry = _blanks(model, self._bounded, self._noisy, sensor.unit)
        rate = settings.max_rate if sensor.max_rate is None else sensor.max_rate
        if sensor.counter == "difference":
            rate = None  # One amount says nothing about the next.
        self._tracker = ScalarTracker(
            error, sensor.sigma, rate, settings.window, settings.recover_after or settings.reacquire
        )
        bound = error and [error.low, error.high, error.relative]
        self._facts = [bound, sensor.sigma, rate, sensor.unit, *(sensor.conversion or ())]

    def expect(self, error: ErrorBound | None, sigma: float | None) -> None:
        """Say how accurate the coming readings are."""
        self._tracker.error, self._tracker.sigma = error, sigma

    def step(
        self, time: Micros, reading: float, age: float, is_code: bool = False
    ) -> dict[str, Any]:
        """Take a sample that is newer than the last, and return the estimate message."""
        tracker, entry, body = self._tracker, self._entry.copy(), self._body.copy()
        if not self._lowest <= reading <= self._highest and self.settings.rules_out(reading):
            body["quality"] = "uncertain"
        if is_code:
            body["quality"], body["excluded"] = "uncertain", [self.sensor]
            if not tracker.coast(time):
                return self._without_estimate(body, time, reading)
        elif not tracker.update(time, reading, age):
            body["quality"], body["excluded"] = "uncertain", [self.sensor]
        elif tracker.correction != 1.0:
            body["diagnostics"] = {"correction": tracker.correction}
        value, sigma = tracker.value, sqrt(tracker.variance + tracker.steady)
        if self._bounded:
            entry["lower"] = lower = tracker.lower
            entry["upper"] = upper = tracker.upper
            value = lower if value < lower else upper if value > upper else value
            if not 0 < sigma + sigma <= upper - lower:
                sigma = sigma_within(sigma, lower, upper)
        if self._noisy:
            entry["value"], entry["sigma"] = value, sigma
        else:
            entry["value"] = reading
        entry["measured"] = reading
        self.seq = body["seq"] = self.seq + 1
        body["time"] = rfc3339(time)
        body["values"] = {self.sensor: entry}
        return body

    def _without_estimate(
        self, body: dict[str, Any], time: Micros, reading: float
    ) -> dict[str, Any]:
        self.seq += 1
        entry: dict[str, Any] = {"measured": reading, "unit": self._unit}
        values = {self.sensor: {key: x for key, x in entry.items() if x is not None}}
        return body | {"seq": self.seq, "time": rfc3339(time), "values": values}

    def fault(self, reading: float) -> Finding:
        """Describe the reading that was just set aside."""
        unit = f" {self._unit}" if self._unit else ""
        lower, upper = self._tracker.lower, self._tracker.upper
        if lower <= self._highest and upper >= self._lowest:
            lower, upper = max(lower, self._lowest), min(upper, self._highest)
        message = (
            f"{self.sensor} reads {reading:.6g}{unit}; its earlier readings and rate limit allow "
            f"{lower:.6g} to {upper:.6g}{unit}"
        )
        return Finding("sensor_fault", self.sensor, message, (self.sensor,), proven=self._bounded)

    def save(self) -> Plain:
        return (self.seq, self._facts, self._tracker.save())

    def restore(self, state: Plain) -> None:
        """What was learnt under other bounds is dropped, but `seq` counts on."""
        self.seq, facts, tracker = state
        if facts == self._facts:
            self._tracker.restore(tracker)

    def forget_if_under(self, plan: WorkPlan) -> None:
        """A reading taken in planned work is no evidence against the next, unless it proves it."""
        time = self._tracker.time
        if not self._bounded and time is not None and plan.covers(self.sensor, time):
            self._tracker.time = None

    def forget_if_out_of_range(self) -> None:
        """Start afresh if the saved level may be that of an error code."""
        if self._tracker.upper < self._lowest or self._tracker.lower > self._highest:
            self._tracker.time = None
