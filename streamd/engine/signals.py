"""One sensor of a `signal` model. A step takes microseconds, so it runs at each sample."""

from streamd.alarms.board import AlarmBoard
from streamd.config.alarms import AlarmSettings
from streamd.core.intervals import ROUNDING, ErrorBound
from streamd.core.timebase import Micros
from streamd.engine.checks import SensorChecks
from streamd.engine.counters import Increment, per_amount
from streamd.engine.messages import Body, Message, topic_of
from streamd.models.signal import Signal


class SignalRunner:
    __slots__ = ("_board", "_checks", "_source", "_topic", "signal")

    def __init__(
        self,
        signal: Signal,
        checks: SensorChecks,
        prefix: str,
        board: AlarmBoard,
        alarms: AlarmSettings,
    ) -> None:
        self.signal, self._checks, self._board = signal, checks, board
        self._topic = topic_of(prefix, "estimate", signal.model, signal.sensor)
        self._source = board.source(
            signal.model, signal.sensor, alarms, intermittent=not checks.settings.hold
        )

    def step(
        self, time: Micros, value: float, age: float, is_code: bool, messages: list[Message]
    ) -> None:
        if self._board.plan.spans:
            self.signal.forget_if_under(self._board.plan)
        body = self.signal.step(time, value, age, is_code)
        messages.append((self._topic, body))
        if body["excluded"] and "value" in body["values"][self.signal.sensor]:
            self._board.report(self._source, time, [self.signal.fault(value)])
        elif self._source.conditions:
            self._board.report(self._source, time, ())
        if self._checks.is_unusual and not body["excluded"]:
            # The bounds rest on this reading, so none hold if the sensor is at fault.
            self._withhold_bounds(body)

    def _withhold_bounds(self, body: Body) -> None:
        body["quality"], entry = "uncertain", body["values"][self.signal.sensor]
        entry.pop("lower", None)
        entry.pop("upper", None)

    def step_counter(self, increment: Increment, messages: list[Message]) -> None:
        """Take an amount or a mean rate, whose error depends on the interval that it is of."""
        sensor, amount, value = self.signal.settings, increment.amount, increment.value
        assert amount is not None
        factor = per_amount(sensor, amount.seconds)
        lower, upper = (end * factor for end in amount.enclose(sensor))
        error = ErrorBound(value - upper, value - lower, ROUNDING)
        self.signal.expect(sensor.error and error, sensor.sigma and sensor.sigma * factor)
        age = increment.age + amount.seconds / 2
        self.step(increment.time, value, age, sensor.rules_out(value), messages)
        if increment.may_be_out and (body := messages[-1][1]):
            self._withhold_bounds(body)
