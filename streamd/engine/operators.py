"""What operators know: `accept`, `repaired` and `work`, taken to the alarms and their detectors.

The alarm clears at once. A sensor's own checks hear of it at once too, and a stepped model with
its next step, so the result does not depend on how far behind its worker is.
"""

from collections.abc import Iterator, Mapping

from streamd.alarms.board import AlarmBoard, Held
from streamd.alarms.commands import Command
from streamd.alarms.finding import OF_READINGS, AlarmId, AlarmOutcome
from streamd.alarms.work import Work
from streamd.config.sensor import declared_name
from streamd.config.settings import Config
from streamd.core.errors import UserError, suggest
from streamd.core.text import matches
from streamd.core.timebase import DAY, Micros, rfc3339
from streamd.engine.channel import Channel
from streamd.engine.clock import NEVER
from streamd.engine.messages import Body
from streamd.engine.staleness import StalenessMonitor
from streamd.engine.stepped import SteppedRunner
from streamd.ingest.times import stated_moment
from streamd.models.base import Order
from streamd.models.signal import SignalSettings


class Operators:
    def __init__(
        self,
        config: Config,
        board: AlarmBoard,
        channels: Mapping[str, Channel],
        runners: Mapping[str, SteppedRunner],
        staleness: StalenessMonitor,
        touched: set[str],
    ) -> None:
        self._config, self._board, self._channels = config, board, channels
        self._runners, self._staleness, self._touched = runners, staleness, touched

    def obey(self, command: Command, now: Micros) -> Body:
        """Return how the command was understood, where it leaves that open. Raises UserError."""
        data_time = self._staleness.clock.now
        # The wall clock stands for the data's time, unless the data is of another day.
        time = now if data_time == NEVER or 0 <= now - data_time <= DAY else data_time
        if command.action == "work":
            return self._announce(command, time)
        if command.action in ("accept", "repaired"):
            self._end(command, time)
        else:
            self._board.command(command, now)
        return {}

    def _end(self, command: Command, time: Micros) -> None:
        alarm, accept = self._board.named_by(command), command.action == "accept"
        if alarm.proven is not False and (alarm.active or accept):
            raise UserError(
                f"{alarm.kind}/{alarm.subject} is proven, so it cannot be "
                f"{'accepted' if accept else 'marked as repaired'}. It clears when the readings "
                "allow; meanwhile acknowledge or shelve it, or correct the config"
            )
        key = command.alarm
        outcome: AlarmOutcome = "accepted" if accept else "repaired"
        held = self._board.end(key, outcome, command, time)
        self._tell(held, accept=accept)
        if accept:
            for each in dict.fromkeys([key, *(member for _, member in held)]):
                self._accept_everywhere(each)

    def _accept_everywhere(self, key: AlarmId) -> None:
        """A sensor's other detectors must not raise the same fault a little later."""
        kind, sensor = key
        if kind in OF_READINGS and (channel := self._channels.get(sensor)):
            self._tell_checks(key, accept=True)
            for runner in channel.runners:
                runner.order(Order("accept", key))

    def _tell(self, held: list[Held], *, accept: bool) -> None:
        for source, key in held:
            if not source.sensor:
                self._runners[source.model].order(Order("accept" if accept else "repaired", key))
            elif not source.model:
                self._tell_checks(key, accept=accept)

    def _tell_checks(self, key: AlarmId, *, accept: bool) -> None:
        kind, sensor = key
        checks = self._channels[sensor].checks
        if kind in OF_READINGS:
            checks.end_alarm(accept=accept)
        elif kind == "stale" and not accept:
            checks.heard, checks.silent = self._staleness.clock.now, None
            self._staleness.schedule(checks)
        self._touched.add(sensor)

    def _announce(self, command: Command, time: Micros) -> Body:
        work = self._work(command, time)
        self._board.announce_work(work, self._staleness.clock.now)
        if work.start <= self._staleness.clock.now:
            for runner in self._runners.values():
                if sensors := tuple(filter(work.concerns, runner.framer.sensors)):
                    runner.order(Order("work", None, sensors, work.start, work.until))
            self._tell(self._board.withdraw_during(work, command, time), accept=False)
        return {"from": rfc3339(work.start), "until": rfc3339(work.until), "work": work.save()}

    def _work(self, command: Command, time: Micros) -> Work:
        config = self._config
        start, until = (
            time if text is None else stated_moment(key, text, config.timezone, config.day_first)
            for key, text in (("from", command.start), ("until", command.until))
        )
        if until < start:
            raise UserError(f"until {command.until}: expected a time after {rfc3339(start)}")
        models: set[str] = set()
        sensors: set[str] = set()
        for subject in command.subjects:
            named = [name for name in config.models if matches(name, subject)]
            models.update(named)
            own = [each for name in named for each in self._sensors_of(name)]
            own += [name for name in config.sensors if matches(name, subject)]
            # A wildcard sensor's matches need not have been heard yet.
            if declared_name(config.sensors, subject) or any(
                matches(name, subject) for name in self._channels
            ):
                own.append(subject)
            if not own:
                hint = suggest(subject, [*config.models, *config.sensors])
                raise UserError(f"subjects: no model or sensor is named {subject!r}{hint}")
            sensors.update(own)
            wildcards = (n for n in own if n in config.sensors and config.sensors[n].is_wildcard)
            sensors.update(f"{name}/*" for name in wildcards)
        return Work(tuple(sorted(sensors)), tuple(sorted(models)), start, until)

    def _sensors_of(self, model: str) -> Iterator[str]:
        settings = self._config.models[model]
        if isinstance(settings, SignalSettings):
            yield from settings.sensors
        elif model in self._runners:
            yield from self._runners[model].sensors
