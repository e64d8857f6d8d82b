"""The way of one sample or rejection: through its sensor's window and checks, to the models."""

from collections.abc import Callable, Iterable, Mapping

from streamd.alarms.board import AlarmBoard
from streamd.core.timebase import Micros
from streamd.engine.channel import Channel
from streamd.engine.clock import NEVER
from streamd.engine.counters import Increment
from streamd.engine.messages import Message
from streamd.engine.staleness import StalenessMonitor
from streamd.engine.stepped import SteppedRunner
from streamd.ingest.samples import Input, Reason, Rejection, RetainedSample, Sample

_MOST_BLAMED = 16
"""A broken message counts towards the `rejected` alarms of at most this many sensors."""


class Feed:
    def __init__(
        self,
        channels: Mapping[str, Channel],
        discover: Callable[[str], Channel | None],
        board: AlarmBoard,
        staleness: StalenessMonitor,
        touched: set[str],
        messages: list[Message],
    ) -> None:
        """`discover` opens the channel of a name that has none. `touched` gets those changed."""
        self._channels, self._discover, self._board = channels, discover, board
        self._staleness, self._touched, self._messages = staleness, touched, messages
        self.samples = 0
        self.rejections: list[Rejection] = []
        self.ready: set[str] = set()

    def take(self, inputs: Iterable[Input], now: Micros) -> None:
        channels, messages, touched = self._channels, self._messages, self._touched
        staleness, clock = self._staleness, self._staleness.clock
        for item in inputs:
            if type(item) is Rejection:
                self._reject(item)
                continue
            name, time, value, age = item
            channel = channels.get(name) or self._discover(name)
            if channel is None:
                continue
            retained = False
            if type(item) is Sample and channel.conditioner.is_plain:
                if refusal := channel.window.admit(time, value):
                    self._reject(channel.conditioner.refusal(item, refusal))
                    continue
                latest = time
            else:
                retained = type(item) is RetainedSample
                item = channel.conditioner.take(item)
                if isinstance(item, Rejection):
                    self._reject(item)
                    continue
                name, time, value, age = item
                latest, age = item.latest, age + (channel.checks.settings.mean_over or 0.0) / 2
            touched.add(name)
            if latest > clock.newest:
                staleness.hear(min(latest, now), fresh=not retained)
                if grouper := self._board.sensor_grouper:
                    grouper.advance(clock.now)
            checks = channel.checks
            in_order = time > checks.time
            is_code = channel.range is not None and channel.range.is_code(time, value, age)
            if type(item) is Increment:
                self._take_increment(channel, item, time if retained else clock.now)
            elif in_order:
                checks.take(time, value, time if retained else clock.now)
                if checks.timed:
                    staleness.schedule(checks)
                    if checks.settings.hold:
                        channel.hold(item, is_code)
                for runner in channel.signals:
                    runner.step(time, value, age, is_code, messages)
            if channel.runners or not in_order or channel.rejected.score:
                self._frame(channel, item, in_order, is_code)
            else:
                self.samples += 1

    def _take_increment(self, channel: Channel, increment: Increment, now: Micros) -> None:
        checks, amount = channel.checks, increment.amount
        # The first total, or one after a reset, has no value but shows that the sensor lives.
        if (value := increment.value if amount else checks.value) is not None:
            checks.take(increment.time, value, now)
        checks.heard = now
        self._staleness.schedule(checks)
        for runner in channel.signals if amount else ():
            runner.step_counter(increment, self._messages)

    def _frame(self, channel: Channel, sample: Sample, in_order: bool, is_code: bool) -> None:
        """Give a sample to the stepped models. It is `late` only if nothing has used it."""
        framed = False
        if not in_order and channel.held and sample.latest > channel.held.time:
            channel.hold(sample, is_code)
        for runner in channel.runners:
            framed |= runner.take(sample, is_code)
            if runner.pending:
                self.ready.add(runner.name)
        if framed or (in_order and not channel.runners):
            self.samples += 1
            if channel.rejected.score:
                channel.rejected.use(sample.latest)
            return
        late = channel.conditioner.refusal(sample, Reason.LATE)
        if in_order and channel.signals:
            self.samples += 1
        else:
            self.rejections.append(late)
        # Loggers repeat their older readings, and the window cannot tell those from new ones.
        if sample.time >= channel.window.times[0] or channel.rejected.score:
            self._count(channel, late)

    def end_value(self, sensor: str, time: Micros, *, final: bool = True) -> None:
        """If `final`, it goes for every sample so far, even one with a later time stamp."""
        channel = self._channels[sensor]
        if channel.conditioner.end_value():
            self._touched.add(sensor)
        if channel.held and (final or channel.held.time <= time):
            channel.held = None
            self._touched.add(sensor)
        for runner in channel.runners:
            if runner.framer.end_value(sensor, time, final=final):
                self.close_steps(runner)

    def close_steps(
        self, runner: SteppedRunner, *, everything: bool = False, changed: bool = True
    ) -> None:
        runner.close_steps(everything=everything, changed=changed)
        if runner.pending:
            self.ready.add(runner.name)

    def _reject(self, rejection: Rejection) -> None:
        self.rejections.append(rejection)
        reason, _, name, time, affects = rejection
        if name and name not in self._channels and reason in (Reason.BAD_TIME, Reason.FUTURE):
            self._discover(name)  # A match of a wildcard may have a bad clock from the start.
        for each in rejection.unknown:
            if each in self._channels and time is not None:
                self.end_value(each, time, final=rejection.is_final)
        for each in (affects if len(affects) <= _MOST_BLAMED else ()) if name is None else (name,):
            if (channel := self._channels.get(each)) is None:
                continue
            checks = channel.checks
            if reason is Reason.OFFLINE and time is not None and not checks.silent:
                checks.fall_silent(time, "offline")
                self._staleness.schedule(checks)
                self._touched.add(each)
            elif each in rejection.unknown or (reason is Reason.MISSING and checks.time == NEVER):
                self._count(channel, rejection)

    def _count(self, channel: Channel, rejection: Rejection) -> None:
        time = max(self._staleness.clock.now, NEVER if rejection.time is None else rejection.time)
        if time != NEVER:
            channel.rejected.count(rejection, time)
            if channel.checks.heard == NEVER and channel.rejected.is_silence(rejection):
                # A sensor that is dead from the start has no reading to be silent since.
                channel.checks.heard = time
                self._staleness.schedule(channel.checks)
            self._touched.add(channel.checks.name)
