"""From a detector's findings to steady conditions: on and off delays, and a guard on chatter."""

from dataclasses import dataclass, fields
from typing import NamedTuple

from streamd.alarms.finding import AlarmId, AlarmOutcome, Finding
from streamd.config.alarms import AlarmKind, AlarmSettings
from streamd.core.plain import Plain
from streamd.core.timebase import DAY, MINUTE, Micros, from_seconds

_QUIET = 10
_LONGEST_QUIET = 640
_ACCEPTED_QUIET = 100
"""An accepted condition has ended once it has stayed away for so many observations."""
_SOON = 120 * MINUTE


class Recurrence(NamedTuple):
    """The limits within which repeats of a sensor's fault count as one intermittent fault."""

    shortest_pause: Micros
    longest_pause: Micros
    returns: int
    settling: int
    """A pause of up to this many samples does not end an episode."""


_USUAL = Recurrence(0, 2 * DAY, 2, 8)
# A stated limit may be a process alarm, whose operator wants to see it clear, so it takes longer.
_STATED = Recurrence(10 * MINUTE, DAY // 2, 4, 0)


@dataclass(slots=True)
class Condition:
    """One alarm as one detector sees it.

    Without an off delay it clears at once. But each time that it returns soon counts as a relapse,
    and from the second one on it must stay away for `clear_after` observations, or as many minutes.

    A fault of a sensor's own readings may also come and go over days. Once it has `returns` enough,
    it must stay away for three times its longest `pause`, or a day.
    """

    finding: Finding
    since: Micros
    """The time at which `present` last changed."""
    present: bool = True
    active: bool = False
    relapses: int = -1
    quiet: int = 0
    """Observations since it was last present."""
    returns: int = 0
    pause: Micros = 0
    muted: bool = False
    """It raises nothing, as it is only the end of a fault that had another alarm."""
    accepted: bool = False
    """It raises nothing, as an operator has accepted it and its model still finds it."""
    outcome: AlarmOutcome = "recovered"
    """Why it has gone. This is kept until the alarm clears, which an off delay puts off."""

    @property
    def clear_after(self) -> int:
        return 0 if self.relapses < 2 else min(_QUIET << min(self.relapses - 2, 16), _LONGEST_QUIET)

    @property
    def is_between_episodes(self) -> bool:
        return self.quiet > _USUAL.settling

    @property
    def _settled(self) -> bool:
        return not (self.active or self.accepted) and self.quiet > 2 * self.clear_after + _QUIET

    def forgotten(self, time: Micros, source: "Source") -> bool:
        memory = self._rule(source).longest_pause
        return self._settled and not (source.intermittent and time - self.since <= memory)

    def observe(self, time: Micros, finding: Finding | None, source: "Source") -> None:
        settings = source.settings
        if finding is not None and not self.present:
            if self._settled or (not self.active and time - self.since > _SOON):
                self.relapses = -1
            if source.intermittent:
                self._note_return(time - self.since, self._rule(source))
        if self.present != (finding is not None):
            self.present, self.since = not self.present, time
        if finding is not None:
            self.accepted &= set(finding.suspects) <= set(self.finding.suspects)
            self.finding, self.quiet, self.outcome = finding, 0, "recovered"
        else:
            self.quiet, self.muted = self.quiet + 1, False
            self.accepted &= self.quiet < _ACCEPTED_QUIET
            if source.intermittent and settings.off_delay is None and self._is_held(time, source):
                return
        due = self.due(settings)
        calm = settings.off_delay is None and self.quiet > self.clear_after
        if due is not None and (calm or max(time, self.since) >= due):
            self.active = self.present
            self.relapses += self.present

    def _rule(self, source: "Source") -> Recurrence:
        return _STATED if self.finding.proven or source.model else _USUAL

    def _note_return(self, pause: Micros, rule: Recurrence) -> None:
        if pause > rule.longest_pause:
            self.returns = self.pause = 0
        elif pause >= rule.shortest_pause and self.quiet > rule.settling:
            self.returns, self.pause = self.returns + 1, max(self.pause, pause)

    def _is_held(self, time: Micros, source: "Source") -> bool:
        rule = self._rule(source)
        hold = min(3 * self.pause, DAY) if self.returns >= rule.returns else 0
        return self.quiet <= rule.settling or time - self.since < hold

    def due(self, settings: AlarmSettings) -> Micros | None:
        """Return when the running delay ends, if one is running."""
        if self.present == self.active or self.muted or self.accepted:
            return None
        delay = settings.on_delay if self.present else settings.off_delay
        return self.since + (self.clear_after * MINUTE if delay is None else from_seconds(delay))

    def save(self) -> Plain:
        record = {field.name: getattr(self, field.name) for field in fields(self)}
        f = self.finding
        finding = [f.kind, f.subject, f.message, f.suspects, dict(f.details), f.proven]
        return record | {"finding": finding}

    @classmethod
    def restore(cls, record: Plain) -> "Condition":
        kind, subject, message, suspects, *rest = record.pop("finding")
        return cls(Finding(kind, subject, message, tuple(suspects), *rest), **record)


class Source:
    """A detector: a stepped model, a signal model on one sensor, or a sensor's own checks."""

    __slots__ = ("conditions", "intermittent", "model", "name", "sensor", "settings")

    def __init__(
        self, model: str, sensor: str, settings: AlarmSettings, intermittent: bool
    ) -> None:
        self.intermittent = intermittent
        """Whether it judges one sensor's regular samples, whose faults may come and go."""
        self.name = f"{model}/{sensor}"
        self.model, self.sensor = model, sensor
        self.settings = settings
        self.conditions: dict[AlarmId, Condition] = {}
        """Empty while all is well, and then there is no need to report that it is."""

    def condition_for(self, finding: Finding, time: Micros) -> Condition:
        """A sensor's fault that returns as another kind of alarm keeps its history."""
        key = finding.kind, finding.subject
        if key not in self.conditions and self.combines:
            for other, condition in self.conditions.items():
                if not condition.active and condition.finding.proven == finding.proven:
                    self.conditions[key] = self.conditions.pop(other)
                    break
        return self.conditions.setdefault(key, Condition(finding, time))

    @property
    def combines(self) -> bool:
        return self.intermittent and self.settings.combine

    @property
    def is_active(self) -> bool:
        return any(each.active for each in self.conditions.values())

    def findings(self, but: AlarmKind | None = None) -> list[Finding]:
        """Return what was found at the last observation, apart from one kind."""
        return [c.finding for c in self.conditions.values() if c.present and c.finding.kind != but]

    def due(self) -> Micros | None:
        """Return when the next delay ends."""
        ends = (condition.due(self.settings) for condition in self.conditions.values())
        return min((end for end in ends if end is not None), default=None)

    def save(self) -> Plain:
        return [condition.save() for condition in self.conditions.values()]
