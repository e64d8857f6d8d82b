"""The engine: samples and elapsed time in, messages and state changes out.

It reads no clock, socket or file. A driver feeds it, runs the jobs that it offers, and takes
`messages` and `changes` together, which is what makes a restart invisible.
"""

from collections.abc import Callable, Iterable

from streamd.alarms.board import AlarmBoard
from streamd.alarms.commands import Command, check_command
from streamd.alarms.events import LastSample
from streamd.alarms.finding import AlarmId, Finding
from streamd.alarms.states import Alarm
from streamd.config.alarms import AlarmKind, AlarmSettings
from streamd.config.sensor import declared_name
from streamd.core.state import Changes, Key, Records, Saved
from streamd.core.timebase import SECOND, Micros
from streamd.engine.backfill import Backfill
from streamd.engine.channel import Channel
from streamd.engine.checks import SensorChecks
from streamd.engine.clock import EventClock
from streamd.engine.events import Event
from streamd.engine.feed import Feed
from streamd.engine.messages import Body, Message, topic_of
from streamd.engine.operators import Operators
from streamd.engine.rejected import RejectionMonitor
from streamd.engine.signals import SignalRunner
from streamd.engine.staleness import StalenessMonitor
from streamd.engine.stepped import SteppedRunner
from streamd.engine.steps import Job, JobResult
from streamd.ingest.samples import Input, Reason, Rejection
from streamd.models.signal import Signal, SignalSettings
from streamd.site import Site

_AT_ONCE = {"on_delay": 0.0, "off_delay": 0.0}
_SAVE_CLOCKS_AFTER = 5 * SECOND
_SENSOR_ALARMS = ("stale", "range", "rejected", "stuck", "sensor_fault")
_UNHEARD = ""
"""The detail of a rejection that only ends a held value, in its turn within a back-fill."""


class Engine:
    def __init__(self, site: Site, records: Records | None = None) -> None:
        self.config = config = site.config
        self.messages: list[Message] = []
        self.channels: dict[str, Channel] = {}
        self._changes = Changes()
        self._touched: set[str] = set()
        self._matches = 0
        saved = Saved(records or {})
        self.board = AlarmBoard(
            saved, self._changes, self._announce, self._last_sample, self.channels
        )
        self._connection = self.board.source("", "", config.alarms.model_copy(update=_AT_ONCE))
        self._staleness = StalenessMonitor(
            EventClock(*saved.take("clock", "") or ()), self._touched.add
        )
        self._feed = Feed(
            self.channels, self._discover, self.board, self._staleness, self._touched, self.messages
        )
        self.rejections = self._feed.rejections
        self.ready = self._feed.ready
        """The models that have frames waiting."""
        self._unsaved_wait = 0
        self.runners = {
            name: SteppedRunner(name, model, config, self.board, self._changes)
            for name, model in site.models.items()
        }
        self._signals: dict[str, list[tuple[str, SignalSettings, AlarmSettings]]] = {}
        for name, settings in config.models.items():
            if isinstance(settings, SignalSettings):
                entry = (name, settings, settings.alarms.over(config.alarms))
                for sensor in settings.sensors:
                    self._signals.setdefault(sensor, []).append(entry)
        self._operators = Operators(
            config, self.board, self.channels, self.runners, self._staleness, self._touched
        )
        self._backfill = Backfill(saved, self._changes)
        self._restore(saved)
        if self._backfill.is_open:
            self._await_sensors()

    @property
    def samples(self) -> int:
        """How many were used. Like `messages` and `rejections`, the driver takes and resets it."""
        return self._feed.samples

    @samples.setter
    def samples(self, count: int) -> None:
        self._feed.samples = count

    @property
    def data_time(self) -> Micros:
        """The site's clock, which is NEVER before the first sample."""
        return self._staleness.clock.now

    def ingest(self, inputs: Iterable[Input], now: Micros = 2**62) -> None:
        """Take samples. A sensor whose clock runs ahead of `now` makes no other one stale."""
        backfill = self._backfill
        if not backfill.is_open:
            self._feed.take(inputs, now)
            return
        for item in inputs:
            if backfill.is_open:
                backfill.add(item, now)
                self._release(backfill.due())
            else:
                self._feed.take((item,), now)

    def _release(self, inputs: Iterable[tuple[Input, Micros]]) -> None:
        for item, now in inputs:
            if isinstance(item, Rejection) and item.detail == _UNHEARD and item.time is not None:
                for sensor in self.channels.keys() & item.affects:
                    self._feed.end_value(sensor, item.time)
            else:
                self._feed.take((item,), now)

    def wait(self, elapsed: Micros, now: Micros) -> bool:
        """Let wall time pass, and return whether anything came of it.

        Call it only while connected and caught up.
        """
        before = self._progress()
        if self._backfill.waiting:
            if not self._backfill.wait(elapsed):
                return False
            elapsed = self._backfill.quiet
            self._release(self._backfill.close())
        self._staleness.wait(elapsed, now)
        if grouper := self.board.sensor_grouper:
            grouper.wait(self._staleness.clock.now)
        self._unsaved_wait += elapsed
        if save := self._unsaved_wait >= _SAVE_CLOCKS_AFTER:
            self._unsaved_wait = 0
            self._changes.touch("clock", "", self._staleness.clock.save)
        for runner in self.runners.values():
            # A held value may have changed behind a stalled connection, until that is given up.
            channels = (self.channels[name] for name in runner.framer.sensors)
            if not any(c.held and self._staleness.is_unreachable(c.checks) for c in channels):
                runner.framer.wait(elapsed)
            self._feed.close_steps(runner, changed=save)
        return self._progress() != before

    def _progress(self) -> tuple[int, ...]:
        frames = sum(len(runner.pending) for runner in self.runners.values())
        return frames, len(self.messages), len(self._touched), len(self._backfill.waiting)

    def apply(self, event: Event) -> None:
        """Repeat a call that was kept. Raises UserError if it is a command that is refused."""
        name, arguments = event
        if name == "command":
            self.obey(check_command(arguments[0]), arguments[1])
        elif name == "wait":  # The wall time is kept only where it mattered.
            self.wait(arguments[0], arguments[1] or max(self.data_time, 0))
        elif name == "sparkplug":
            self.note_sparkplug_link(up=arguments[0])
        else:
            calls: dict[str, Callable[..., object]] = {
                "start": self._staleness.forget_waits,
                "outage": self.note_outage,
                "backlog": self.expect_backlog,
                "end_value": self.end_value,
                "connection": self.report_connection,
                "shelves": self.expire_shelves,
                "edition": lambda _: None,  # The driver builds another engine.
            }
            calls[name](*arguments)

    def obey(self, command: Command, now: Micros) -> Body:
        """Return how work was understood. Raises UserError, with the reason, if it is refused."""
        return self._operators.obey(command, now)

    def expire_shelves(self, now: Micros) -> None:
        self.board.expire_shelves(now)

    def expect_backlog(self, start: Micros, end: Micros) -> None:
        """Put what comes next in order of time, as senders may have buffered it in an outage."""
        self._backfill.expect(start, end)
        self._await_sensors()

    def _await_sensors(self) -> None:
        """Wait for each live sensor that the others could make late or stale."""
        self._backfill.await_sensors(
            {
                name: channel.window.newest
                for name, channel in self.channels.items()
                if (channel.runners or channel.checks.stale_after) and not channel.checks.silent
            }
        )

    def note_outage(self, start: Micros, end: Micros) -> None:
        """Note an outage, so that no sensor is blamed for the silence."""
        self._staleness.note_outage(start, end)

    def note_sparkplug_link(self, *, up: bool) -> None:
        """Note whether Sparkplug is heard. While it is not, its sensors do not go stale."""
        self._staleness.note_sparkplug_link(up=up)

    def end_value(self, sensor: str, time: Micros) -> None:
        """Stop holding a sensor's value, as it is not known to be the same after `time`."""
        if self._backfill.waiting:
            self._backfill.add(Rejection(Reason.OFFLINE, _UNHEARD, None, time, (sensor,)), time)
            self._release(self._backfill.due())
        elif sensor in self.channels:
            self._feed.end_value(sensor, time)

    def report_connection(self, now: Micros, problem: str | None, subject: str = "broker") -> None:
        """Raise or clear the one alarm that stands for an outage of a connection."""
        findings = [each for each in self._connection.findings() if each.subject != subject]
        findings += [Finding("connection", subject, problem)] if problem else []
        self.board.report(self._connection, now, findings)

    def finish(self) -> None:
        """Close the open steps, at the end of a record."""
        self._release(self._backfill.close())
        if grouper := self.board.sensor_grouper:
            grouper.decide()
        for runner in self.runners.values():
            self._feed.close_steps(runner, everything=True)

    def complete(self, job: Job, outcome: JobResult) -> None:
        if runner := self.runners.get(job.model):
            runner.complete(job, outcome, self.messages)
            if not runner.pending:
                self.ready.discard(job.model)

    def take_messages(self) -> list[Message]:
        messages = self.messages.copy()
        self.messages.clear()
        return messages

    def take_changes(self) -> dict[Key, bytes | None]:
        """Return the records that have changed, with None for those that have gone."""
        for name in self._touched:
            self._changes.touch("sensor", name, self.channels[name].save)
        if self._touched:
            self._changes.touch("clock", "", self._staleness.clock.save)
        self._touched.clear()
        return self._changes.collect()

    def discard_changes(self) -> None:
        self._changes.discard()

    def _discover(self, name: str) -> Channel | None:
        """Open the channel of a new match of a wildcard sensor."""
        limit = self.config.limits.wildcard_sensors
        if declared_name(self.config.sensors, name) is None:
            self.rejections.append(Rejection(Reason.MISSING, f"no sensor is named {name!r}"))
        elif self._matches >= limit:
            detail = f"{name}: wildcards already match {limit} sensors (limits.wildcard_sensors)"
            self.rejections.append(Rejection(Reason.LIMIT, detail))
        else:
            channel = self._open(name)
            self._staleness.add(channel.checks)
            return channel
        return None

    def _checks_of(self, name: str) -> SensorChecks | None:
        return self.channels[name].checks if name in self.channels else None

    def _open(self, name: str) -> Channel:
        config = self.config
        declared = declared_name(config.sensors, name) or name
        sensor = config.sensors[declared]
        self._matches += declared != name
        checks = SensorChecks(name, sensor, self.board, config.alarms, self._checks_of)
        rejected = RejectionMonitor(name, sensor, self.board, config.alarms)
        channel = self.channels[name] = Channel(checks, rejected)
        entries = (*self._signals.get(name, ()), *self._signals.get(declared, ()))
        for model, settings, alarms in {entry[0]: entry for entry in entries}.values():
            signal = Signal(model, settings, name, sensor)
            channel.signals.append(
                SignalRunner(signal, checks, config.mqtt.prefix, self.board, alarms)
            )
        channel.runners = [r for r in self.runners.values() if r.framer.takes(name)]
        return channel

    def _restore(self, saved: Saved) -> None:
        """Carry on from saved state, and withdraw whatever the config no longer has."""
        sensors = self.config.sensors
        for runner in self.runners.values():
            runner.restore(saved)
        modelled = (name for runner in self.runners.values() for name in runner.framer.sensors)
        for name in dict.fromkeys([*sensors, *self._signals, *modelled, *saved.names("sensor")]):
            record = saved.take("sensor", name)
            declared = declared_name(sensors, name)
            if declared and (record or declared != name or not sensors[name].is_wildcard):
                channel = self._open(name)
                if record:
                    channel.restore(record)
                    if channel.checks.follow_settings() or record["signals"]:
                        self._touched.add(name)
                self._staleness.add(channel.checks)
            elif record:
                self._changes.delete("sensor", name)
            for model in record["signals"] if record else ():
                self._withdraw("estimate", model, name)
        for runner in self.runners.values():
            self._feed.close_steps(runner)
        for model in saved.names("model"):
            self._withdraw("estimate", model)
        self.board.prune(self._exists)
        for key in saved.left():
            self._changes.delete(*key)

    def _exists(self, kind: AlarmKind, subject: str, model: str) -> bool:
        if model and model not in self.config.models:
            return False
        return kind not in _SENSOR_ALARMS or subject in self.channels

    def _last_sample(self, sensor: str) -> LastSample:
        checks = self.channels[sensor].checks
        return LastSample(checks.time, checks.value, checks.stale_after)

    def _withdraw(self, *names: str) -> None:
        self.messages.append((topic_of(self.config.mqtt.prefix, *names), None))

    def _announce(self, key: AlarmId, alarm: Alarm | None) -> None:
        topic = topic_of(self.config.mqtt.prefix, "alarm", *key)
        self.messages.append((topic, None if alarm is None else alarm.body()))
