"""What a sensor can be alarmed for without any model: range, stuck and stale."""

from typing import Literal

from streamd.alarms.board import AlarmBoard
from streamd.alarms.conditions import Source
from streamd.config.sensor import SensorSettings
from streamd.engine.clock import NEVER
from streamd.models.base import Finding
from streamd.plain import Plain
from streamd.timebase import Micros, describe_duration, from_seconds

Silence = Literal["overdue", "offline"]


class SensorChecks:
    __slots__ = (
        "_board",
        "_changed",
        "_checked",
        "_highest",
        "_lowest",
        "_source",
        "_stuck_after",
        "alarm_clock",
        "heard",
        "name",
        "settings",
        "silent",
        "stale_after",
        "time",
        "timed",
        "value",
    )

    def __init__(
        self, name: str, settings: SensorSettings, board: AlarmBoard, source: Source
    ) -> None:
        self.name, self.settings = name, settings
        self._board, self._source = board, source
        self._lowest, self._highest = settings.range or (float("-inf"), float("inf"))
        self._stuck_after = from_seconds(settings.stuck_after or 0)
        self.stale_after = from_seconds(settings.stale_after or 0)
        self.timed = bool(self.stale_after or settings.hold)
        """Whether time alone can change what is found."""
        self.value: float | None = None
        self.time = self._changed = self._checked = NEVER
        self.heard = NEVER
        """The site's clock at the last sample: a back-fill is old, but it is not silence."""
        self.silent: Silence | None = None
        """Why it is stale, if it is."""
        self.alarm_clock: Micros | None = None
        """When `Watch` will next look at this sensor."""

    def take(self, time: Micros, value: float, now: Micros) -> None:
        if value != self.value:
            self.value, self._changed = value, time
        self.time, self.heard, self.silent = time, now, None
        if (
            self._source.conditions
            or not self._lowest <= value <= self._highest
            or 0 < self._stuck_after <= time - self._changed
        ):
            self.check(time)

    def fall_silent(self, time: Micros, cause: Silence = "overdue") -> None:
        self.silent = cause
        self.check(time)

    def drop_unwanted_silence(self) -> bool:
        """Clear a stale alarm whose `stale_after` has left the config: no sample ever may."""
        if self.silent != "overdue" or self.stale_after:
            return False
        self.silent = None
        self.check(self._checked)
        return True

    def check(self, time: Micros) -> None:
        name, value, unit = self.name, self.value, f" {self.settings.unit or ''}".rstrip()
        findings = []
        if self.silent == "offline":
            findings.append(Finding("stale", name, f"{name} is offline: its source has died"))
        elif self.silent:
            duration = describe_duration(self.settings.stale_after or 0)
            findings.append(Finding("stale", name, f"{name} has been silent for {duration}"))
        if value is not None and not self._lowest <= value <= self._highest:
            limits = f"{self._lowest:g} to {self._highest:g}{unit}"
            text = f"{name} reads {value:.6g}{unit}, outside its range of {limits}"
            findings.append(Finding("range", name, text))
        # From a sensor that reports on change, silence too says that the value is the same.
        known_until = time if self.settings.hold and not self.silent else self.time
        if value is not None and 0 < self._stuck_after <= known_until - self._changed:
            duration = describe_duration(self.settings.stuck_after or 0)
            text = f"{name} has read {value:.6g}{unit} for {duration}"
            findings.append(Finding("stuck", name, text))
        self._checked = time
        self._board.report(self._source, time, findings)

    def stale_at(self) -> Micros | None:
        waiting = self.stale_after and not self.silent and self.heard != NEVER
        return self.heard + self.stale_after if waiting else None

    def due(self) -> Micros | None:
        """Return the next time at which something changes if no sample comes."""
        if not (self.settings.hold or self.silent):
            return self.stale_at()
        times = [self.stale_at(), self._source.due(after=self._checked)]
        if self.settings.hold and self._stuck_after and self.value is not None:
            stuck_at = self._changed + self._stuck_after
            times.append(stuck_at if stuck_at > self._checked else None)
        return min((time for time in times if time is not None), default=None)

    def save(self) -> Plain:
        return (self.time, self.value, self._changed, self._checked, self.heard, self.silent)

    def restore(self, state: Plain) -> None:
        self.time, self.value, self._changed, self._checked, self.heard, self.silent = state
