"""One cause, one alarm: deciding which conditions of sensors are parts of an event.

A new condition is withheld until the rest of its row of samples has come. It then joins an event,
starts one or raises its own alarm. Every decision is taken and stamped by the data's time, so the
result does not depend on batches, on restarts or on whether the data is live.
"""

from collections import defaultdict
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
from streamd.core.timebase import DAY, MINUTE, SECOND, Micros

SECTION = "grouping"
_ONE_ROW = 5 * SECOND
_TOGETHER = 10 * MINUTE
"""ISA-18.2 counts the alarms of a flood over this span."""
_MOST_ALONE = 2
"""How many sensors may raise alarms of their own within that span."""
_STAYS_WRONG = 3
_UNKNOWN = LastSample(0, None, 0)


class Board(Protocol):
    plan: WorkPlan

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
        self._spans: dict[str, tuple[Micros, Micros | None]] = {}
        """When each sensor last had a condition withheld, with no end while it has."""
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

    def forget(self, source: str, key: AlarmId, time: Micros) -> None:
        """Let go of a condition that an operator has ended, and of an event that it alone made."""
        if (member := self._withheld.pop((source, key), None)) is None:
            return
        left = self._withheld.values()
        if (event := self.events.get(member.event)) and all(m.event != member.event for m in left):
            del self.events[member.event]
            self._board.end_event(event, time, "withdrawn")
        if member.sensor in self._spans and all(m.sensor != member.sensor for m in left):
            self._spans[member.sensor] = (self._spans[member.sensor][0], time)
        self._changes.touch(SECTION, self._model, self.save)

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

    def after_report(self, time: Micros) -> None:
        if self._model and (self._withheld or self.events):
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
            return
        event = self.events.get(member.event)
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
        withheld = {member.sensor for member in self._withheld.values()}
        self._spans = {
            sensor: (start, None if sensor in withheld else time if end is None else end)
            for sensor, (start, end) in self._spans.items()
            if end is None or sensor in withheld or time - end < DAY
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
                self._timer = min(self._timer or end + _TOGETHER, end + _TOGETHER)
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
        """Release the sensors that stay wrong when most are well. Return whether any is left."""
        wrong = [member for member in members if member.present]
        if 2 * len({member.sensor for member in wrong}) > len(event.symptoms):
            event.recovered = None
            for member in members:
                member.repeats = 0
            return True
        if event.recovered is None:
            event.recovered = time
        left = len(members)
        for member in sorted(wrong, key=lambda each: (each.sensor, each.kind, each.source)):
            if member.symptom == "silent":
                due = event.recovered + (member.last.stale_after or MINUTE)
            elif member.repeats >= _STAYS_WRONG:
                due = time
            else:
                continue
            if len(self._alone) >= _MOST_ALONE and all(
                a.alarm != member.alarm for a in self._alone
            ):
                due = max(due, self._alone[0].time + _TOGETHER + SECOND)
            if due <= time:
                self._release(member, time)
                left -= 1
            else:
                self._timer = due if self._timer is None else min(due, self._timer)
        return left > 0

    def _release(self, member: Withheld, time: Micros) -> None:
        del self._withheld[member.source, member.alarm]
        member.time = time
        if all(each.alarm != member.alarm for each in self._alone):
            self._alone.append(member)
        self._board.release(member, time)

    def save(self) -> Plain:
        return {
            "events": [asdict(each) for each in self.events.values()],
            "withheld": [_saved(each) for each in self._withheld.values()],
            "alone": [_saved(each) for each in self._alone],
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
        self._withheld = {(m.source, m.alarm): m for m in map(_restored, record["withheld"])}
        self._alone = [_restored(each) for each in record["alone"]]
        self._spans = {sensor: (start, end) for sensor, (start, end) in record["spans"].items()}
        self._first, self._latest, self._timer = record["first"], record["latest"], record["timer"]


def _saved(member: Withheld) -> Plain:
    record = {name: getattr(member, name) for name in Withheld.__slots__}
    return record | {"last": member.last._asdict()}


def _restored(record: Plain) -> Withheld:
    return Withheld(**record | {"last": LastSample(**record["last"])})
