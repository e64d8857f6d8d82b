"""One cause, one alarm: deciding which conditions of sensors are parts of an event.

A new condition is withheld until the rest of its row of samples has come. It then joins an event,
starts one or raises its own alarm. Every decision is taken and stamped by the data's time, so the
result does not depend on batches, on restarts or on whether the data is live.
"""

from collections import defaultdict
from collections.abc import Mapping, Sized
from dataclasses import asdict
from typing import Protocol

from streamd.alarms.conditions import Condition, Source
from streamd.alarms.events import OF_KIND, Event, LastSample, Withheld
from streamd.alarms.finding import OF_READINGS, AlarmId, AlarmOutcome, Finding
from streamd.alarms.states import RANKS, SEVERITIES
from streamd.alarms.work import WorkPlan
from streamd.config.alarms import AlarmSettings
from streamd.core.plain import Plain
from streamd.core.state import Changes
from streamd.core.timebase import DAY, HOUR, MINUTE, SECOND, Micros

SECTION = "grouping"
_ONE_ROW = 5 * SECOND
_TOGETHER = 10 * MINUTE
"""ISA-18.2 counts the alarms of a flood over this span."""
_MOST_ALONE = 2
"""How many sensors may raise alarms of their own within that span."""
_STAYS_WRONG = 3
_LASTING = 12 * HOUR
"""What lasts this long is no dip or dropout."""
_UNKNOWN = LastSample(0, None, 0)


class Board(Protocol):
    plan: WorkPlan
    sensors: Sized

    def last_sample(self, sensor: str) -> LastSample: ...
    def release(self, member: Withheld, time: Micros) -> None: ...
    def free_subject(self, stem: str) -> str: ...
    def show_event(self, event: Event, model: str, time: Micros) -> None: ...
    def end_event(self, event: Event, time: Micros, outcome: AlarmOutcome) -> None: ...


def may_be_grouped(finding: Finding) -> bool:
    """Silence and rejections are certain, but prove nothing about the plant."""
    if finding.kind in ("stale", "rejected"):
        return True
    return finding.kind in OF_READINGS and not finding.proven


class Grouper:
    """The events of the sensors' own checks and `signal` models, or those of one stepped model.

    A model's steps are finished at no fixed moment, so it has a grouper of its own. That one also
    withholds what the model finds in a sensor while the sensors' grouper, `own_checks`, does.
    """

    def __init__(
        self,
        model: str,
        settings: AlarmSettings,
        board: Board,
        changes: Changes,
        own_checks: "Grouper | None",
    ) -> None:
        self._model, self._settings, self._board = model, settings, board
        self._changes, self._own_checks = changes, own_checks
        self.events: dict[str, Event] = {}
        self._withheld: dict[tuple[str, AlarmId], Withheld] = {}
        self._alone: list[Withheld] = []
        """Those that have lately raised their own alarms."""
        self._split: set[tuple[str, AlarmId]] = set()
        """The standing conditions into which lasting events were split."""
        self._spans: dict[str, tuple[Micros, Micros | None]] = {}
        """When each sensor last had a condition withheld or split off; no end while it has."""
        self._readings: Mapping[str, float] = {}
        """Those of a model's latest step."""
        self._first: Micros | None = None
        """The time of the first change that has not been decided upon."""
        self._latest = 0
        self._timer: Micros | None = None
        self._is_restoring = False
        """Nothing is decided until the detectors of the restored conditions are registered."""

    def withholds(self, source: str, key: AlarmId) -> bool:
        return (source, key) in self._withheld

    def members_of(self, event: Event) -> list[Withheld]:
        """Return what it withholds for an event of its own, or for one of the sensors' checks."""
        return [
            each
            for each in self._withheld.values()
            if each.event == event.subject or (not each.event and each.sensor in event.symptoms)
        ]

    def behind(self, key: AlarmId) -> list[Withheld]:
        """Return what a model withholds for a sensor's alarm that was split from an event."""
        if not self._own_checks or all(alarm != key for _, alarm in self._own_checks._split):
            return []
        members = self._withheld.values()
        return [m for m in members if m.sensor == key[1] and m.alarm != key and not m.event]

    def forget(self, source: str, key: AlarmId, time: Micros) -> None:
        """Let go of a condition that an operator has ended, and of an event that it alone made."""
        self._end_split(source, key, time)
        if (member := self._withheld.pop((source, key), None)) is None:
            return
        left = self._withheld.values()
        if (event := self.events.get(member.event)) and all(m.event != member.event for m in left):
            del self.events[member.event]
            self._board.end_event(event, time, "withdrawn")
        self._end_span(member.sensor, time)

    def _end_split(self, source: str, key: AlarmId, time: Micros) -> None:
        if (source, key) in self._split:
            self._split.remove((source, key))
            self._end_span(key[1], time)

    def _end_span(self, sensor: str, time: Micros) -> None:
        if sensor in self._spans and sensor not in self._covered():
            self._spans[sensor] = (self._spans[sensor][0], time)
        self._changes.touch(SECTION, self._model, self.save)

    def _covered(self) -> set[str]:
        return {sensor for _, (_, sensor) in (*self._withheld, *self._split)}

    def covers(self, sensor: str, time: Micros) -> bool:
        start, end = self._spans.get(sensor, (time + 1, None))
        return start <= time and (end is None or time <= end)

    def advance(self, now: Micros) -> None:
        """Take the decisions that are due before `now`."""
        while not self._is_restoring:
            if self._first is not None:
                if self._first + _ONE_ROW >= now:
                    return
            elif self._timer is not None and self._timer < now:
                self._note(self._timer)
            else:
                return
            self.decide()

    def wait(self, now: Micros) -> None:
        """As `advance`. A change stamped by the wall clock does not wait for the data's time."""
        if self._first is not None and self._first > now:
            self.decide()
        self.advance(now)

    def before_report(self, source: Source, time: Micros) -> None:
        """Decide on a detector's last finding before its next, so that a brief one is not lost."""
        if not self._model:
            self.advance(time)
            members = (self._withheld.get((source.name, key)) for key in source.conditions)
            if any(member and not member.event for member in members):
                self.decide()

    def after_report(self, time: Micros, readings: Mapping[str, float]) -> None:
        if self._model and (self._withheld or self.events):
            self._readings = readings
            self._note(time)
            self.decide()

    def withhold(self, source: Source, condition: Condition, time: Micros) -> None:
        kind, sensor = condition.finding.kind, condition.finding.subject
        severity = source.settings.severity.get(kind, SEVERITIES[kind])
        last = _UNKNOWN if self._model else self._board.last_sample(sensor)
        symptom = OF_KIND.get(kind, "model" if self._model else "value")
        self._withheld[source.name, (kind, sensor)] = Withheld(
            source.name, kind, sensor, time, condition.since, severity, symptom, last
        )
        if not self.covers(sensor, time + 1):
            self._spans[sensor] = (time, None)
        self._note(time)

    def observe(self, source: Source, key: AlarmId, condition: Condition, time: Micros) -> None:
        """Follow a withheld condition. One that is now proven is let go at once."""
        if (member := self._withheld.get((source.name, key))) is None:
            if not condition.active:
                self._end_split(source.name, key, time)
            return
        event = self.events.get(member.event)
        if event and condition.is_between_episodes:
            member.since = time
            self._changes.touch(SECTION, self._model, self.save)
        if not condition.active or not may_be_grouped(condition.finding):
            del self._withheld[source.name, key]
        elif condition.present and event and event.recovered is not None:
            member.repeats += time > event.recovered
        elif condition.present == member.present:
            return
        else:
            member.repeats = 0
        member.present = condition.present
        self._note(time)

    def keep_only(self, held: set[tuple[str, AlarmId]]) -> None:
        """Forget the conditions that an edit of the config has removed or set free."""
        self._is_restoring = False
        for source, key in self._split - held:
            self._end_split(source, key, self._latest)
        if self._withheld.keys() - held:
            self._withheld = {key: each for key, each in self._withheld.items() if key in held}
            self._note(self._latest)
            self.decide("withdrawn")

    def decide(self, outcome: AlarmOutcome = "recovered") -> None:
        if self._first is None or self._is_restoring:
            return
        first, time = self._first, self._latest
        self._first = self._timer = None
        self._alone = [each for each in self._alone if first - each.time <= _TOGETHER]
        self._place(time)
        members = defaultdict(list)
        for member in self._withheld.values():
            members[member.event].append(member)
        for event in list(self.events.values()):
            if not self._review(event, members[event.subject], time):
                del self.events[event.subject]
                self._board.end_event(event, time, outcome)
            elif event.is_planned:
                self._show(event, time)
        covered = self._covered()
        self._spans = {
            sensor: (start, None if sensor in covered else time if end is None else end)
            for sensor, (start, end) in self._spans.items()
            if end is None or sensor in covered or time - end < DAY
        }
        self._changes.touch(SECTION, self._model, self.save)

    def _note(self, time: Micros) -> None:
        if self._first is None:
            self._first = self._latest = time
        self._latest = max(self._latest, time)
        self._changes.touch(SECTION, self._model, self.save)

    def _place(self, time: Micros) -> None:
        """Give each new condition to an event, or let it raise its own alarm."""
        event_of = {each.sensor: each.event for each in self._withheld.values() if each.event}
        grown, new = {}, []
        for member in [each for each in self._withheld.values() if not each.event]:
            if self._own_checks:
                if self._own_checks.covers(member.sensor, time):
                    continue
                member.time = time
            if event := self.events.get(event_of.get(member.sensor, "")) or self._begun(member):
                self._join(event, member)
                grown[event.subject] = event
            else:
                new.append(member)
        lately = [*self._alone, *new]
        sensors, alarms = {each.sensor for each in lately}, {each.alarm for each in lately}
        if new and (len(sensors) > _MOST_ALONE or (len(sensors) > 1 and len(alarms) > 3)):
            event = self._start(new)
            grown[event.subject] = event
        else:
            for member in new:
                self._release(member, member.time)
        for event in grown.values():
            self._show(event, time)

    def _show(self, event: Event, time: Micros) -> None:
        """An event of sensors under work is raised only if it outlasts the work."""
        if event.is_planned:
            if (end := self._board.plan.end_for(event.symptoms, time)) is not None:
                self._review_at(end + _TOGETHER)
                return
            if event.recovered is not None:
                return
            event.is_planned, event.raised = False, time
        self._board.show_event(event, self._model, time)

    def _begun(self, member: Withheld) -> Event | None:
        """Return the event with which a condition began.

        A sensor with a long `stale_after` is found silent long after the others.
        """
        for event in reversed(self.events.values()):
            if abs(member.time - event.raised) <= _TOGETHER:
                return event
            was_silent = member.symptom == "silent" and member.last.time <= event.raised
            if (
                was_silent
                and event.recovered is None
                and ("silent", None) in event.symptoms.values()
            ):
                return event
        return None

    def _start(self, members: list[Withheld]) -> Event:
        subject = self._board.free_subject(self._model or "sensors")
        since, raised = min(m.since for m in members), max(m.time for m in members)
        severity = self._settings.severity.get("event", SEVERITIES["event"])
        event = self.events[subject] = Event(subject, since, raised, severity)
        event.related = sorted({"/".join(each.alarm) for each in self._alone})
        for member in members:
            self._join(event, member)
        for member in self._alone:
            event.add(member)
        event.is_planned = self._board.plan.end_for(event.symptoms, raised) is not None
        return event

    def _join(self, event: Event, member: Withheld) -> None:
        member.event = event.subject
        event.add(member)
        if "event" not in self._settings.severity:
            event.severity = max(event.severity, member.severity, key=RANKS.__getitem__)

    def _review(self, event: Event, members: list[Withheld], time: Micros) -> bool:
        """Release the sensors that stay wrong, and return whether any is left."""
        wrong = [member for member in members if member.present]
        if 2 * len({member.sensor for member in wrong}) > len(event.symptoms):
            event.recovered = None
            for member in members:
                member.repeats = 0
        elif event.recovered is None:
            event.recovered = time
        may_split = event.is_of_few(len(self._board.sensors)) and not event.is_planned
        if may_split and event.is_outage(wrong, self._readings_of(wrong)):
            self._review_at(time + HOUR)  # Nothing tells when zeros give way to other values.
            for member in wrong:
                member.since = time
        left = len(members)
        for member in sorted(wrong, key=lambda each: (each.sensor, each.kind, each.source)):
            split = self._split_due(member, time) if may_split else None
            dues = (split, _due_after_recovery(event, member, time))
            if (due := min((each for each in dues if each is not None), default=None)) is None:
                continue
            if len(self._alone) >= _MOST_ALONE and all(
                a.alarm != member.alarm for a in self._alone
            ):
                due = max(due, self._alone[0].time + _TOGETHER + SECOND)
            if due <= time:
                self._release(member, time)
                left -= 1
                if split is not None and split <= time:
                    self._split.add((member.source, member.alarm))
            else:
                self._review_at(due)
        return left > 0

    def _review_at(self, time: Micros) -> None:
        self._timer = time if self._timer is None else min(time, self._timer)

    def _readings_of(self, members: list[Withheld]) -> Mapping[str, float | None]:
        """A model may be behind its sensors, so it goes by the readings of its own step."""
        if self._model:
            return self._readings
        return {each.sensor: self._board.last_sample(each.sensor).value for each in members}

    def _split_due(self, member: Withheld, time: Micros) -> Micros:
        """Return when a sensor has been wrong for long, and is out of any work."""
        end = self._board.plan.end_for([member.sensor], time)
        return max(member.since + _LASTING, time if end is None else end + _TOGETHER)

    def _release(self, member: Withheld, time: Micros) -> None:
        del self._withheld[member.source, member.alarm]
        member.time = time
        if all(each.alarm != member.alarm for each in self._alone):
            self._alone.append(member)
        self._board.release(member, time)

    def save(self) -> Plain:
        return {
            "events": [asdict(each) for each in self.events.values()],
            "withheld": [each.save() for each in self._withheld.values()],
            "alone": [each.save() for each in self._alone],
            "split": sorted(self._split),
            "spans": self._spans,
            "first": self._first,
            "latest": self._latest,
            "timer": self._timer,
        }

    def restore(self, record: Plain) -> None:
        self._is_restoring = True
        for each in record["events"]:
            symptoms = {sensor: tuple(pair) for sensor, pair in each["symptoms"].items()}
            self.events[each["subject"]] = Event(**each | {"symptoms": symptoms})
        members = map(Withheld.restore, record["withheld"])
        self._withheld = {(each.source, each.alarm): each for each in members}
        self._alone = [Withheld.restore(each) for each in record["alone"]]
        self._split = {(source, tuple(key)) for source, key in record.get("split", ())}
        self._spans = {sensor: (start, end) for sensor, (start, end) in record["spans"].items()}
        self._first, self._latest, self._timer = record["first"], record["latest"], record["timer"]


def _due_after_recovery(event: Event, member: Withheld, time: Micros) -> Micros | None:
    """Return when a sensor counts as staying wrong, now that half of its event's are well."""
    if event.recovered is None:
        return None
    if member.symptom == "silent":
        return event.recovered + (member.last.stale_after or MINUTE)
    return time if member.repeats >= _STAYS_WRONG else None
