"""The `rejected` alarm: a sensor that is heard, but whose samples keep being of no use."""

from streamd.alarms.board import AlarmBoard
from streamd.alarms.finding import Finding
from streamd.config.alarms import AlarmSettings
from streamd.config.sensor import SensorSettings
from streamd.core.plain import Plain
from streamd.core.timebase import Micros
from streamd.engine.clock import NEVER
from streamd.ingest.samples import Reason, Rejection

_ENOUGH = 5
_OCCASIONS = 3
_USE_ARRIVAL = "or set time_source: arrival"
_NO_VALUE = "Its source has no value; with stale_after, that counts as silence"
_REMEDIES = {
    Reason.LATE: f"Set the sender's clock, raise the model's lateness, {_USE_ARRIVAL}",
    Reason.FUTURE: f"Set the sender's clock, check timezone and limits.future, {_USE_ARRIVAL}",
    Reason.BAD_TIME: f"Set the sender's clock, check time_path and time_unit, {_USE_ARRIVAL}",
    Reason.DUPLICATE: f"The sender's clock stands still; set it going, {_USE_ARRIVAL}",
    Reason.MISSING: "Check select",
    Reason.MALFORMED: "Check format and select",
    Reason.NOT_A_NUMBER: "Check format and select",
    Reason.TOO_LARGE: "Raise limits.payload",
    Reason.BAD_QUALITY: "Check the instrument, or list the flag in good_quality",
    Reason.NO_BIRTH: "Restart the edge node, or set mqtt.sparkplug.rebirth: true",
    **dict.fromkeys((Reason.EMPTY, Reason.NULL, Reason.NOT_FINITE), _NO_VALUE),
}


class RejectionMonitor:
    """Each rejection adds 1 to a score of at most 5, and each sample that is used takes 2 off.

    The alarm comes at 5 and goes at 0. The rejections must fall on three occasions, so that one
    bad batch raises nothing.
    """

    __slots__ = ("_board", "_latest", "_name", "_occasions", "_sensor", "_source", "score")

    def __init__(
        self, name: str, sensor: SensorSettings, board: AlarmBoard, alarms: AlarmSettings
    ) -> None:
        self._name, self._sensor, self._board = name, sensor, board
        self._source = board.source("", f"rejected/{name}", alarms)
        self.score = self._occasions = 0
        self._latest = NEVER

    def is_silence(self, rejection: Rejection) -> bool:
        """Whether a sample without a value is left to the `stale` alarm."""
        return _REMEDIES.get(rejection.reason) is _NO_VALUE and bool(self._sensor.stale_after)

    def count(self, rejection: Rejection, time: Micros) -> None:
        reason, remedy = rejection.reason, _REMEDIES.get(rejection.reason)
        if remedy is None or self.is_silence(rejection):
            return
        self.score = min(self.score + 1, _ENOUGH)
        self._occasions = min(self._occasions + (time != self._latest), _OCCASIONS)
        self._latest = time
        if (self.score, self._occasions) == (_ENOUGH, _OCCASIONS):
            cause = rejection.detail.removeprefix(f"{self._name}: ")
            text = f"the samples of {self._name} keep being rejected as {reason}: {cause}. {remedy}"
            finding = Finding("rejected", self._name, text, details={"reason": reason.value})
            self._board.report(self._source, time, [finding])

    def use(self, time: Micros) -> None:
        """Note a sample that was used. Call it whenever `score` is not zero."""
        self.score = 0 if self._sensor.hold else max(self.score - 2, 0)
        if not self.score:
            self._occasions = 0
            self._board.report(self._source, max(time, self._latest), ())
            # The alarm's off delay runs at samples, so they are wanted until it is forgotten.
            self.score = int(bool(self._source.conditions))

    def save(self) -> Plain:
        return (self.score, self._occasions, self._latest) if self.score else None

    def restore(self, state: Plain) -> None:
        if state:
            self.score, self._occasions, self._latest = state
