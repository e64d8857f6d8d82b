"""Every alarm of the site. Detectors that find the same thing share one alarm."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sized
from dataclasses import asdict, replace
from itertools import count, islice

from streamd.alarms import grouping
from streamd.alarms.commands import Command
from streamd.alarms.conditions import Condition, Source
from streamd.alarms.events import Event, LastSample, Withheld
from streamd.alarms.finding import OF_READINGS, AlarmId, AlarmOutcome, Endings, Finding
from streamd.alarms.states import SEVERITIES, TRANSITIONS, Alarm
from streamd.alarms.updates import AMOUNTS, RUNNING, is_outdated
from streamd.alarms.work import Work, WorkPlan
from streamd.config.alarms import AlarmKind, AlarmSettings
from streamd.core.errors import UserError
from streamd.core.state import Changes, Saved
from streamd.core.timebase import DAY, Micros, from_seconds

Announce = Callable[[AlarmId, Alarm | None], None]
"""Publishes an alarm, or withdraws it."""
Held = tuple[Source, AlarmId]
"""A condition of one detector."""


class AlarmBoard:
    def __init__(
        self,
        saved: Saved,
        changes: Changes,
        announce: Announce,
        last_sample: Callable[[str], LastSample],
        sensors: Sized = (),
    ) -> None:
        self._saved, self.sensors = saved, sensors
        self._changes = changes
        self._announce = announce
        records = (Alarm(**saved.take("alarm", name)) for name in saved.names("alarm"))
        self.alarms: dict[AlarmId, Alarm] = {(a.kind, a.subject): a for a in records}
        self._shelved = {key for key, alarm in self.alarms.items() if alarm.state == "shelved"}
        self._holders: dict[AlarmId, dict[str, Source]] = {}
        self._restored: list[Source] = []
        self._last_sample = last_sample
        self._groupers: dict[str, grouping.Grouper] = {}
        """They are keyed by stepped model, and that of the sensors' own checks by no name."""
        self.plan = WorkPlan(map(Work.restore, saved.take("work", "") or ()))

    def source(
        self, model: str, sensor: str, settings: AlarmSettings, *, intermittent: bool = False
    ) -> Source:
        """Register a detector, with the conditions that it had when the state was saved."""
        source = Source(model, sensor, settings, intermittent)
        for record in self._saved.take("conditions", source.name) or ():
            condition = Condition.restore(record)
            key = (condition.finding.kind, condition.finding.subject)
            source.conditions[key] = condition
            if condition.active:
                self._holders.setdefault(key, {})[source.name] = source
        if source.conditions:
            self._restored.append(source)
        if settings.group and (name := _grouped_by(source)) not in self._groupers:
            own_checks = self._groupers.get("") if name else None
            grouper = grouping.Grouper(name, settings, self, self._changes, own_checks)
            if record := self._saved.take(grouping.SECTION, name):
                grouper.restore(record)
            self._groupers[name] = grouper
        return source

    @property
    def sensor_grouper(self) -> grouping.Grouper | None:
        """The engine moves this one's time on, as it waits for the rest of a row of samples."""
        return self._groupers.get("")

    def prune(self, exists: Callable[[AlarmKind, str, str], bool]) -> None:
        """Drop what the config no longer has. Call it once every detector is registered.

        `exists` is asked about an alarm's kind, subject and model.
        """
        for source in self._restored:
            for key in [k for k in source.conditions if not exists(*k, source.model)]:
                del source.conditions[key]
                self._holders.get(key, {}).pop(source.name, None)
                self._save_source(source)
        self._restored.clear()
        held = [(source, key) for key, each in self._holders.items() for source in each.values()]
        for grouper in self._groupers.values():
            grouper.keep_only({(source.name, key) for source, key in held if source.settings.group})
        for source, key in held:
            if key not in self.alarms:  # It was withheld, and grouping may now be off.
                self._update(key, source.conditions[key].since, None)
        events = {("event", name) for each in self._groupers.values() for name in each.events}
        for key, alarm in list(self.alarms.items()):
            if key in events:
                continue
            if self._holders.get(key) or exists(*key, alarm.model):
                self._update(key, alarm.time, None, "withdrawn")
            else:
                del self.alarms[key]
                self._shelved.discard(key)
                self._changes.delete("alarm", "/".join(key))
                self._announce(key, None)

    def start_afresh(self, source: Source) -> None:
        """Note that a detector has lost its state: what it does not find again is `withdrawn`."""
        for condition in source.conditions.values():
            if condition.present:
                condition.outcome = "withdrawn"
                self._save_source(source)

    def report(
        self,
        source: Source,
        time: Micros,
        findings: Iterable[Finding],
        ended: Endings | None = None,
        accepted: Collection[AlarmId] = (),
        readings: Mapping[str, float] | None = None,
    ) -> None:
        """Take all that a detector finds at `time`. What it no longer lists has gone.

        The findings about one sensor's own readings come in order of importance. `ended` has the
        outcome of those that have gone, where it is not `recovered`. The detector has just been
        told that those in `accepted` are normal. A stepped model also gives its step's `readings`.
        """
        if grouper := self._grouper(source):
            grouper.before_report(source, time)
        if time <= self.plan.until:
            findings = [each for each in findings if not self._is_planned(source, each, time)]
        if source.combines:
            findings = map(self._first_out, islice(findings, 1))
        found = {(finding.kind, finding.subject): finding for finding in findings}
        if not found and not source.conditions:
            return
        for key, finding in found.items():
            condition = source.condition_for(finding, time)
            condition.accepted = (condition.accepted or key in accepted) and not finding.proven
            # A signal model that has taken up a faulty level objects to the return from it.
            if source.combines and source.model and not condition.active:
                condition.muted |= self._just_cleared(key, time)
        for key, condition in list(source.conditions.items()):
            condition.observe(time, found.get(key), source)
            if ended and key in ended and not condition.present:
                condition.outcome = ended[key]
            if grouper:
                grouper.observe(source, key, condition, time)
                if self._would_raise(source, key) and grouping.may_be_grouped(condition.finding):
                    grouper.withhold(source, condition, time)
            if condition.active:
                self._holders.setdefault(key, {})[source.name] = source
                self._update(key, time, source)
            elif self._holders.get(key, {}).pop(source.name, None):
                self._update(key, time, source, condition.outcome)
            if condition.forgotten(time, source):
                del source.conditions[key]
        self._save_source(source)
        if grouper:
            grouper.after_report(time, readings or {})

    def _is_planned(self, source: Source, finding: Finding, time: Micros) -> bool:
        """Work keeps a statistical alarm from being raised. One from before it stands."""
        if finding.proven or source.name in self._holders.get((finding.kind, finding.subject), ()):
            return False
        works = self.plan.at(time)
        return any(work.excuses(finding.kind, finding.subject, source.model) for work in works)

    def _grouper(self, source: Source) -> grouping.Grouper | None:
        return self._groupers[_grouped_by(source)] if source.settings.group else None

    def _would_raise(self, source: Source, key: AlarmId) -> bool:
        if not source.conditions[key].active or source.name in self._holders.get(key, ()):
            return False
        return key not in self._shelved and not (key in self.alarms and self.alarms[key].active)

    def _is_withheld(self, source: Source, key: AlarmId) -> bool:
        grouper = self._grouper(source)
        return grouper is not None and grouper.withholds(source.name, key)

    def last_sample(self, sensor: str) -> LastSample:
        return self._last_sample(sensor)

    def release(self, member: Withheld, time: Micros) -> None:
        self._update(member.alarm, time, self._holders[member.alarm][member.source])

    def free_subject(self, stem: str) -> str:
        """An ended event's name is used again, so that retained topics do not pile up."""
        keys: Iterable[AlarmId] = (("event", f"{stem}-{number}") for number in count(1))
        taken = {name for each in self._groupers.values() for name in each.events}
        return next(
            key[1]
            for key in keys
            if key[1] not in taken
            if key not in self.alarms or not (self.alarms[key].active or key in self._shelved)
        )

    def show_event(self, event: Event, model: str, time: Micros) -> None:
        finding, subject = event.finding(), event.subject
        alarm = self.alarms.setdefault(("event", subject), Alarm("event", subject, time, time))
        if not alarm.active:
            alarm.active, alarm.since, time = True, event.since, event.raised
            alarm.user = alarm.note = ""
            alarm.apply("raise")
        elif (alarm.message, alarm.severity) == (finding.message, event.severity):
            return
        alarm.model, alarm.severity, alarm.proven = model, event.severity, finding.proven
        alarm.message, alarm.described = finding.message, time
        alarm.suspects, alarm.details = list(finding.suspects), dict(finding.details)
        self._publish_unless_shelved(alarm, time)

    def end_event(self, event: Event, time: Micros, outcome: AlarmOutcome) -> None:
        self._update(("event", event.subject), time, None, outcome)

    def _first_out(self, finding: Finding) -> Finding:
        """File a finding under the alarm that its sensor already has, if there is one.

        A stated `range` may be a process limit, so it always raises its own.
        """
        standing = [kind for kind in OF_READINGS if self._holders.get((kind, finding.subject))]
        if not standing or finding.kind in standing or (finding.kind == "range" and finding.proven):
            return finding
        return replace(finding, kind=standing[0])

    def _just_cleared(self, key: AlarmId, time: Micros) -> bool:
        others = (self.alarms.get((kind, key[1])) for kind in OF_READINGS if kind != key[0])
        return any(alarm and not alarm.active and alarm.time == time for alarm in others)

    def named_by(self, command: Command) -> Alarm:
        if (alarm := self.alarms.get(command.alarm)) is None:
            raise UserError(f"there is no {command.kind} alarm for {command.subject!r}")
        return alarm

    def command(self, command: Command, now: Micros) -> None:
        """Acknowledge, shelve or unshelve."""
        alarm, key = self.named_by(command), command.alarm
        is_signed = bool(command.user or command.note)
        is_news = is_signed and (alarm.user, alarm.note) != (command.user, command.note)
        if is_signed or command.action == "shelve" or _is_changed_by(command, alarm):
            alarm.user, alarm.note = command.user, command.note
        if command.action == "shelve":
            alarm.shelve(now + from_seconds(command.duration))
            self._shelved.add(key)
            self._publish(alarm, now)
        elif command.action == "unshelve" and key in self._shelved:
            self._unshelve(key, now)
        elif (command.action == "acknowledge" and alarm.apply("acknowledge")) or is_news:
            self._publish(alarm, now)

    def end(
        self, key: AlarmId, outcome: AlarmOutcome, command: Command, time: Micros
    ) -> list[Held]:
        """Clear and acknowledge an alarm. Return the conditions that it stood for."""
        alarm, held = self.alarms[key], self._conditions_of(key)
        alarm.active, alarm.outcome = False, outcome
        alarm.user, alarm.note = command.user, command.note
        self._shelved.discard(key)
        alarm.unshelve()
        self._publish(alarm, time)
        for source, each in held:
            condition = source.conditions[each]
            # Silence, rejections and a signal's step cannot be made normal, but have an end.
            if (
                outcome == "accepted"
                and source.sensor
                and (source.model or condition.finding.proven)
            ):
                condition.active, condition.muted = False, True
            else:
                del source.conditions[each]
            del self._holders[each][source.name]
            self._save_source(source)
            if grouper := self._grouper(source):
                grouper.forget(source.name, each, time)
        return held

    def _conditions_of(self, key: AlarmId) -> list[Held]:
        groupers = self._groupers.values()
        if key[0] != "event":
            own = [(source, key) for source in self._holders.get(key, {}).values()]
            behind = (member for each in groupers for member in each.behind(key))
            return own + [(self._holders[m.alarm][m.source], m.alarm) for m in behind]
        events = [each.events[key[1]] for each in groupers if key[1] in each.events]
        members = (m for event in events for each in groupers for m in each.members_of(event))
        return [(self._holders[each.alarm][each.source], each.alarm) for each in members]

    def announce_work(self, work: Work, now: Micros) -> None:
        self.plan.announce(work, now)
        self._changes.put("work", "", [each.save() for each in self.plan.spans])

    def withdraw_during(self, work: Work, command: Command, time: Micros) -> list[Held]:
        """End the statistical alarms that work announced late has caused."""
        held = []
        for key, alarm in list(self.alarms.items()):
            if alarm.active and alarm.proven is False and work.explains(alarm):
                held += self.end(key, "withdrawn", command, time)
        return held

    def expire_shelves(self, now: Micros) -> None:
        for key in sorted(self._shelved):
            if (until := self.alarms[key].shelved_until or now) <= now:
                self._unshelve(key, until)

    def announce_again(self) -> None:
        """Repeat every alarm that needs attention, for a broker that has lost them."""
        for key, alarm in self.alarms.items():
            if alarm.state != "normal":
                self._announce(key, alarm)

    def _unshelve(self, key: AlarmId, time: Micros) -> None:
        self._shelved.remove(key)
        self.alarms[key].unshelve()
        self._publish(self.alarms[key], time)

    def _update(
        self,
        key: AlarmId,
        time: Micros,
        reporter: Source | None,
        outcome: AlarmOutcome = "recovered",
    ) -> None:
        """Bring an alarm into line with the detectors that hold it, or clear it with `outcome`.

        `reporter` is the detector whose data has reached `time`. At a start there is none.
        """
        holders = [s for s in self._holders.get(key, {}).values() if not self._is_withheld(s, key)]
        if not holders and key not in self.alarms:
            return
        alarm = self.alarms.get(key) or self.alarms.setdefault(key, Alarm(*key, time, time))
        if holders:
            source = min(holders, key=lambda s: (*_rank(s.conditions[key]), s.name))
            condition = source.conditions[key]
            finding = condition.finding
            was_proven, alarm.proven = alarm.proven, finding.proven
            if (
                alarm.active
                and was_proven in (None, finding.proven)
                and (source.intermittent or alarm.suspects == list(finding.suspects))
                and not is_outdated(alarm.details, finding.details)
                and not (source is reporter and condition.present and _is_due(alarm, time))
            ):
                self._keep_current(alarm, finding)
                return
            if not alarm.active:
                alarm.active, alarm.since = True, condition.since
                alarm.apply("raise")
            if reporter:
                alarm.described = time
            alarm.model, alarm.message = source.model, finding.message
            alarm.suspects, alarm.details = list(finding.suspects), dict(finding.details)
            alarm.severity = source.settings.severity.get(alarm.kind, SEVERITIES[alarm.kind])
        elif alarm.active:
            alarm.active, alarm.outcome = False, outcome
            alarm.apply("clear")
        else:
            return
        self._publish_unless_shelved(alarm, time)

    def _publish_unless_shelved(self, alarm: Alarm, time: Micros) -> None:
        if alarm.state == "shelved":
            self._save_alarm(alarm)
        else:
            self._publish(alarm, time)

    def _keep_current(self, alarm: Alarm, finding: Finding) -> None:
        latest = {key: finding.details[key] for key in RUNNING if key in finding.details}
        if latest:
            alarm.details |= latest
            self._save_alarm(alarm)

    def _publish(self, alarm: Alarm, time: Micros) -> None:
        alarm.time = max(time, alarm.since)
        self._save_alarm(alarm)
        self._announce((alarm.kind, alarm.subject), alarm)

    def _save_alarm(self, alarm: Alarm) -> None:
        self._changes.touch("alarm", f"{alarm.kind}/{alarm.subject}", lambda: asdict(alarm))

    def _save_source(self, source: Source) -> None:
        if source.conditions:
            self._changes.touch("conditions", source.name, source.save)
        else:
            self._changes.delete("conditions", source.name)


def _is_changed_by(command: Command, alarm: Alarm) -> bool:
    if command.action == "unshelve":
        return alarm.state == "shelved"
    return (alarm.state, "acknowledge") in TRANSITIONS


def _grouped_by(source: Source) -> str:
    return "" if source.sensor else source.model


def _is_due(alarm: Alarm, time: Micros) -> bool:
    """Whether an alarm carries a size or a bias that is a day old."""
    described = alarm.since if alarm.described is None else alarm.described
    return time - described >= DAY and any(key in alarm.details for key in AMOUNTS)


def _rank(condition: Condition) -> tuple[bool, bool]:
    """Rank a proven finding above a statistical one, and then one with a size above others."""
    return not condition.finding.proven, not condition.finding.details
