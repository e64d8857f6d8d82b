"""What a sensor can be alarmed for without any model: range, jumps, stuck and stale.

A jump is a change beyond `usual_change` that is also abrupt: several times any of the changes just
before it. A storm or a dose builds up over some samples, while a sensor fails between two.
The jump of a steered sensor is raised one sample late, as its set point may be heard after it.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from math import inf
from typing import Literal

from streamd.alarms.board import AlarmBoard
from streamd.alarms.finding import Finding
from streamd.config.alarms import AlarmSettings
from streamd.config.sensor import SensorSettings
from streamd.core.plain import Plain
from streamd.core.timebase import Micros, describe_duration, from_seconds, rfc3339
from streamd.engine.clock import NEVER
from streamd.estimators.straight import StraightRun

Silence = Literal["overdue", "offline"]

ABRUPT = 4.0
_DECAY = 0.95
"""The share of a change that still counts as recent, one sample later."""
_RESPONSE = 4
"""A jump is put down to a set point that has changed within this many of the sensor's samples."""


@dataclass(slots=True)
class _Accepted:
    """What operators have taken as normal, beyond the config's usual limits."""

    usual: tuple[float, float] | None = None
    stated: tuple[float, float] | None = None
    """The config's `usual`, which that replaces."""
    rests_at: float | None = None
    is_straight: bool = False
    mended: Micros | None = None
    """This is the time of the last reading before a repair, which is not judged again."""


class SensorChecks:
    """A sensor's own limits, judged at its samples and, if it is held, by the clock too."""

    __slots__ = (
        "_accepted",
        "_board",
        "_changed",
        "_checked",
        "_farthest",
        "_highest",
        "_jump",
        "_jumped_from",
        "_line",
        "_lowest",
        "_of_silence",
        "_of_value",
        "_recent_change",
        "_steering",
        "_straight_after",
        "_stuck_after",
        "_wait",
        "heard",
        "is_unusual",
        "name",
        "next_check",
        "settings",
        "silent",
        "stale_after",
        "statistical",
        "time",
        "timed",
        "value",
    )

    def __init__(
        self,
        name: str,
        settings: SensorSettings,
        board: AlarmBoard,
        alarms: AlarmSettings,
        steering: Callable[[str], "SensorChecks | None"],
    ) -> None:
        """`steering` finds the checks of another sensor by its name."""
        self._steering = steering
        self.name, self.settings, self._board = name, settings, board
        self._of_value = board.source("", f"value/{name}", alarms, intermittent=not settings.hold)
        self._of_silence = board.source("", f"silence/{name}", alarms)
        self._accepted = _Accepted()
        self._farthest: tuple[float, float] | None = None
        """The least and the greatest reading outside `usual`, in its latest alarm."""
        self._set_limits()
        self.statistical = bool(settings.usual or settings.usual_change or settings.straight_after)
        """Whether it has usual limits, of which `stuck_after` is then one."""
        self.is_unusual = False
        """Whether the latest reading breaks a usual limit."""
        self._jumped_from: float | None = None
        self._jump: tuple[float, float] | None = None
        """The readings before and after the jump that is to be raised."""
        within = settings.straight_within
        self._line = StraightRun(within, settings.rests_at) if within else None
        self._straight_after = from_seconds(settings.straight_after or 0)
        self._recent_change = 0.0
        self._wait = 0
        self._stuck_after = from_seconds(settings.stuck_after or 0)
        self.stale_after = from_seconds(settings.stale_after or 0)
        self.timed = bool(self.stale_after or settings.hold or settings.format == "sparkplug")
        """Whether time alone can change what is found."""
        self.value: float | None = None
        self.time = self._changed = self._checked = NEVER
        self.heard = NEVER
        """The site's clock at the last sample: a back-fill is old, but it is not silence."""
        self.silent: Silence | None = None
        """Why it is stale, if it is."""
        self.next_check: Micros | None = None

    @property
    def _usual(self) -> tuple[float, float] | None:
        return self._accepted.usual or self.settings.usual

    def _set_limits(self) -> None:
        stated, usual = self.settings.range or (-inf, inf), self._usual or (-inf, inf)
        self._lowest, self._highest = max(stated[0], usual[0]), min(stated[1], usual[1])

    def take(self, time: Micros, value: float, now: Micros) -> None:
        is_straight = False
        if self.statistical:
            if self.time <= self._board.plan.until and self._is_under_work(time):
                self.is_unusual, self._jumped_from, self._jump = False, None, None
                if not self._of_value.is_active:  # Time under work does not count as stuck.
                    self._changed = time
            else:
                self._follow_change(time, value)
            if self._line is not None:
                is_straight = self._line.take(time, value) >= self._straight_after
                self._accepted.is_straight &= is_straight
        if value != self.value:
            self.value, self._changed = value, time
        self.time = self._checked = time
        self.heard, self.silent = now, None
        if self._of_silence.conditions:
            self._board.report(self._of_silence, time, ())
        if (
            self._of_value.conditions
            or not self._lowest <= value <= self._highest
            or 0 < self._stuck_after <= time - self._changed
            or self._jumped_from is not None
            or self._jump is not None
            or is_straight
        ):
            faults = self._faults_of_value()
            if faults and faults[0].kind == "range" and not faults[0].proven:
                known = self._farthest if self._of_value.is_active else None
                self._farthest = min(value, *known or (value,)), max(value, *known or (value,))
            self.is_unusual = self.statistical and (bool(faults) or self._jumped_from is not None)
            self._board.report(self._of_value, time, faults)

    def _is_under_work(self, time: Micros) -> bool:
        """The change back at the end of work is a part of it."""
        return any(self._board.plan.covers(self.name, each) for each in (self.time, time))

    def _follow_change(self, time: Micros, value: float) -> None:
        """Detect an abrupt change, which stays a fault until the reading moves again."""
        self.is_unusual, before, settings = False, self.value, self.settings
        if before is None or settings.usual_change is None:
            return
        wait = time - self.time
        if settings.steered_by:
            if self._jumped_from is not None and self._was_steered(self.time - _RESPONSE * wait):
                self._jumped_from = None
            self._jump = None if self._jumped_from is None else (self._jumped_from, before)
        # After a longer wait than the last, a greater change is usual.
        change = (value - before) / max(wait / (self._wait or wait), 1.0)
        if change:
            fall, rise = settings.usual_change
            abrupt = abs(change) > ABRUPT * self._recent_change
            unusual = not fall <= change <= rise and settings.rests_at not in (before, value)
            self._jumped_from = before if abrupt and unusual else None
        self._recent_change, self._wait = _DECAY * self._recent_change, wait
        if self._jumped_from is None:  # One jump must not excuse the next.
            self._recent_change = max(self._recent_change, abs(change))
        if not settings.steered_by:
            self._jump = None if self._jumped_from is None else (self._jumped_from, value)

    def _was_steered(self, since: Micros) -> bool:
        others = map(self._steering, self.settings.steered_by)
        return any(other is not None and other._changed >= since for other in others)

    def end_alarm(self, *, accept: bool) -> None:
        """Take what is wrong with the readings as normal, or else as mended.

        A usual limit moves past the farthest reading by half of the usual span, as the readings
        will vary about their new level as they did about the old one.
        """
        accepted, stated, usual = self._accepted, self.settings.usual, self._usual
        is_stuck = 0 < self._stuck_after <= self._checked - self._changed
        accepted.mended = None if accept else self.time
        if accept and stated and usual and self._farthest:
            span, (least, most) = stated[1] - stated[0], self._farthest
            accepted.usual = (
                usual[0] if least >= usual[0] else least - _margin(span, stated[0] - least),
                usual[1] if most <= usual[1] else most + _margin(span, most - stated[1]),
            )
            accepted.stated = stated
            self._set_limits()
        if accept and is_stuck and self.statistical:
            accepted.rests_at = self.value
        elif is_stuck and self.statistical:
            self._changed = self._checked
        if self._line is not None and self._line.length >= self._straight_after:
            accepted.is_straight = accept
            if not accept:
                self._line = StraightRun(
                    self.settings.straight_within or 0.0, self.settings.rests_at
                )
        self.is_unusual, self._jumped_from, self._jump, self._farthest = False, None, None, None

    def fall_silent(self, time: Micros, cause: Silence = "overdue") -> None:
        self.silent = cause
        self._board.report(self._of_silence, time, self._faults_of_silence())

    def wake(self, time: Micros) -> None:
        """End whichever delays are over by `time`."""
        if (due := self._of_silence.due()) is not None and due <= time:
            self._board.report(self._of_silence, time, self._faults_of_silence())
        if (due := self._value_due()) is not None and due <= time:
            self._checked = time
            self._board.report(self._of_value, time, self._faults_of_value())

    def follow_settings(self) -> bool:
        """Judge the sensor by settings that may have been edited, as no sample may ever come."""
        if edited := self.silent == "overdue" and not self.stale_after:
            self.silent = None
            self._board.report(self._of_silence, self.heard, ())
        faults = self._faults_of_value()
        found = self._of_value.findings()
        # The board may have kept only the first, and filed it under another kind.
        same = [each.message for each in faults[:1]] == [each.message for each in found]
        same |= self._accepted.mended == self.time and not any(each.proven for each in faults)
        if not same and {each.kind for each in faults} != {each.kind for each in found}:
            self._board.report(self._of_value, self._checked, faults)
        return edited

    def stale_at(self) -> Micros | None:
        waiting = self.stale_after and not self.silent and self.heard != NEVER
        return self.heard + self.stale_after if waiting else None

    def due(self) -> Micros | None:
        """Return the next time at which something changes if no sample comes."""
        if not (self.settings.hold or self._of_silence.conditions):
            return self.stale_at()
        return _first(self.stale_at(), self._of_silence.due(), self._value_due())

    def _value_due(self) -> Micros | None:
        if not self.settings.hold or self.silent or self.value is None:
            return None
        stuck_at = self._changed + self._stuck_after
        waiting = self._stuck_after and stuck_at > self._checked
        return _first(self._of_value.due(), stuck_at if waiting else None)

    def _faults_of_silence(self) -> list[Finding]:
        if self.silent is None:
            return []
        if self.silent == "offline":
            return [Finding("stale", self.name, f"{self.name} is offline: its source has died")]
        duration = describe_duration(self.settings.stale_after or 0)
        return [Finding("stale", self.name, f"{self.name} has been silent for {duration}")]

    def _faults_of_value(self) -> list[Finding]:
        """Return what is wrong with the latest reading, the most telling first."""
        name, value, settings = self.name, self.value, self.settings
        if value is None:
            return []
        unit, faults = f" {settings.unit or ''}".rstrip(), []
        for limits, proven in ((settings.range, True), (self._usual, False)):
            if limits and not limits[0] <= value <= limits[1]:
                span = f"{'range' if proven else 'usual range'} of {limits[0]:g} to {limits[1]:g}"
                text = f"{name} reads {value:.6g}{unit}, outside its {span}{unit}"
                faults.append(Finding("range", name, text, proven=proven))
                break
        rests = value in (settings.rests_at, self._accepted.rests_at)
        if 0 < self._stuck_after <= self._checked - self._changed and not rests:
            duration = describe_duration(settings.stuck_after or 0)
            text = f"{name} has read {value:.6g}{unit} for {duration}"
            details = {"began": rfc3339(self._changed)} if self.statistical else {}
            faults.append(Finding("stuck", name, text, (), details, proven=not self.statistical))
        elif (
            self._line is not None
            and self._line.length >= self._straight_after
            and not (self._accepted.is_straight or value == self._accepted.rests_at)
        ):
            duration = describe_duration(settings.straight_after or 0)
            text = (
                f"{name} has kept to a straight line for {duration}, with none of its usual noise"
            )
            faults.append(Finding("stuck", name, text, proven=False))
        if self._jump is not None and not faults:
            text = (
                f"{name} jumped from {self._jump[0]:.6g} to {self._jump[1]:.6g}{unit}, far more "
                "than is usual: either the sensor is at fault, or something sudden has happened "
                "there"
            )
            faults.append(Finding("sensor_fault", name, text, (name,), proven=False))
        return faults

    def save(self) -> Plain:
        state = (self.time, self.value, self._changed, self._checked, self.heard, self.silent)
        jumps = (self._jumped_from, self._recent_change, self._wait)
        if self._line is not None or self.settings.steered_by:
            return (*state, *jumps, {"jump": self._jump, "line": self._line and self._line.save()})
        return (*state, *jumps) if self.settings.usual_change else state

    def save_accepted(self) -> Plain:
        if self._farthest is None and self._accepted == _Accepted():
            return None
        return asdict(self._accepted) | {"farthest": self._farthest}

    def restore_accepted(self, saved: Plain) -> None:
        """An edit of `usual` replaces the limits that were accepted."""
        self._farthest = saved["farthest"] and tuple(saved["farthest"])
        self._accepted = _Accepted(
            None, None, saved["rests_at"], saved["is_straight"], saved["mended"]
        )
        if saved["usual"] and _limits(saved["stated"]) == self.settings.usual:
            self._accepted.stated, self._accepted.usual = (
                self.settings.usual,
                _limits(saved["usual"]),
            )
        self._set_limits()

    def restore(self, state: Plain) -> None:
        self.time, self.value, self._changed, self._checked, self.heard, self.silent = state[:6]
        if self.settings.usual_change and state[6:]:
            self._jumped_from, self._recent_change, self._wait = state[6:9]
            if self._jumped_from is not None and self.value is not None:
                self._jump = (self._jumped_from, self.value)
        for more in state[9:]:
            if self.settings.usual_change and self.settings.steered_by:
                self._jump = more["jump"] and tuple(more["jump"])
            if self._line is not None:
                self._line.restore(more["line"])


def _margin(span: float, excess: float) -> float:
    return (span if span < inf else excess) / 2


def _limits(saved: Plain) -> tuple[float, float]:
    """An infinite end is saved as null."""
    return -inf if saved[0] is None else saved[0], inf if saved[1] is None else saved[1]


def _first(*times: Micros | None) -> Micros | None:
    return min((time for time in times if time is not None), default=None)
