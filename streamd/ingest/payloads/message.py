"""What the decoders share: one message, and the rules that turn a raw value into a sample."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter
from typing import Any, Protocol

from streamd.config.sensor import SensorSettings
from streamd.config.settings import Config
from streamd.core.timebase import HOUR, SECOND, Micros, from_seconds, rfc3339
from streamd.ingest.payloads.document import parse_json
from streamd.ingest.samples import BirthSample, EarlySample, Input, Reason, Rejection, Sample
from streamd.ingest.times import from_epoch, own_day_first, parse_moment
from streamd.ingest.values import PADDING, Unusable, is_good_classic, is_listed, show, to_number

_REMEMBERED_SENSORS = 100_000
_PROMPT = 60 * SECOND
_TIME = attrgetter("time")
_UNPARSED: Any = object()


class Target:
    """One entry of `sensors`, as a decoder needs it."""

    __slots__ = ("good", "name", "settings", "stamped", "time_unit", "words")

    def __init__(self, name: str, settings: SensorSettings) -> None:
        self.name = name
        self.settings = settings
        self.time_unit: str = settings.time_unit
        self.stamped = settings.time_source == "payload"
        self.words = frozenset(code.strip().lower() for code in settings.missing)
        """The `missing` codes that are text. The engine checks those that are numbers."""
        self.good = settings.good_quality


class Rules:
    """What the config says about every payload: its limits, and how to read its time stamps."""

    def __init__(self, config: Config) -> None:
        self.largest = config.limits.payload
        self.future = from_seconds(config.limits.future)
        self.past = from_seconds(config.limits.past)
        self._zone = config.timezone
        self._day_first = config.day_first
        self._latest: dict[str, Micros] = {}

    def adopt(self, previous: "Rules") -> None:
        self._latest = dict(previous._latest)

    def read_time(self, stamp: object, unit: str, sensor: str, arrival: Micros) -> Micros:
        if isinstance(stamp, str):
            if not stamp.replace(".", "", 1).isdecimal() or len(stamp) > 30:
                return self._read_text(stamp, sensor, arrival)
            stamp = float(stamp) if "." in stamp else int(stamp)
        if isinstance(stamp, bool) or not isinstance(stamp, int | float):
            raise Unusable(Reason.BAD_TIME, f"expected a time stamp, got {show(stamp)}")
        return from_epoch(stamp, unit)

    def _read_text(self, stamp: str, sensor: str, arrival: Micros) -> Micros:
        time, late = parse_moment(stamp, self._zone, lambda: self._is_day_first(stamp))
        if time < 0:
            raise Unusable(Reason.BAD_TIME, f"{show(stamp)} is not a time since 1970")
        if time != late and self._is_second_pass(time, late, self._latest.get(sensor), arrival):
            time = late
        if len(self._latest) >= _REMEMBERED_SENSORS:
            self._latest.clear()
        self._latest[sensor] = time
        return time

    @staticmethod
    def _is_second_pass(early: Micros, late: Micros, latest: Micros | None, now: Micros) -> bool:
        """Place a time in the hour that repeats: by its arrival, or in a backlog by its order."""
        if late > now + HOUR // 2 or abs(now - late) <= _PROMPT:
            return late <= now + _PROMPT
        return now - late < HOUR // 2 if latest is None else early < latest

    def _is_day_first(self, stamp: str) -> bool:
        day_first = own_day_first(stamp) if self._day_first is None else self._day_first
        if day_first is None:
            raise Unusable(Reason.BAD_TIME, "its date could be day or month first; set day_first")
        return day_first


class Message:
    """One MQTT message, and the inputs that the decoders have taken from it so far."""

    __slots__ = (
        "_json",
        "_rules",
        "arrival",
        "inputs",
        "payload",
        "problem",
        "retained",
        "suffix",
        "topic",
    )

    def __init__(
        self, topic: str, payload: bytes, retained: bool, arrival: Micros, rules: Rules
    ) -> None:
        self.topic = topic
        self.payload = payload
        self.retained = retained
        self.arrival = arrival
        self.suffix = ""
        self.inputs: list[Input] = []
        self.problem: Unusable | None = None
        """Why a part of it, which may have been any sensor's, could not be read."""
        self._rules = rules
        self._json = _UNPARSED

    @property
    def largest(self) -> int:
        return self._rules.largest

    def check_size(self) -> None:
        if (size := len(self.payload)) > self._rules.largest:
            cause = f"{size:,} bytes is over limits.payload ({self._rules.largest:,})"
            raise Unusable(Reason.TOO_LARGE, cause)

    def json(self) -> Any:
        if self._json is _UNPARSED:
            self._json = parse_json(self.payload)
        return self._json

    def add(
        self,
        target: Target,
        raw: object,
        stamp: object = None,
        flag: object = None,
        is_good: Callable[[object], bool] = is_good_classic,
        born: bool = False,
    ) -> None:
        """Take one value, with its time stamp and quality flag if it has them.

        A value that is `born` is current, whatever its time stamp says.
        """
        name, time = target.name + self.suffix, self.arrival
        try:
            try:
                time = self._time(stamp, target, name)
            except Unusable:
                if not born or self.retained:
                    raise
            if flag is not None and not (
                is_good(flag) if target.good is None else is_listed(flag, target.good)
            ):
                raise Unusable(Reason.BAD_QUALITY, f"its quality is {show(flag)}")
            if target.words and isinstance(raw, str) and raw.strip(PADDING).lower() in target.words:
                raise Unusable(Reason.NULL, f"{show(raw)} is a code for a missing reading")
            if time <= self.arrival:
                sample = Sample(name, time, to_number(raw))
            else:
                sample = EarlySample(name, time, to_number(raw), (time - self.arrival) / SECOND)
            self.inputs.append(BirthSample.at(self.arrival, sample) if born else sample)
        except Unusable as problem:
            self.inputs.append(self.rejection(problem, name, min(time, self.arrival)))

    def _time(self, stamp: object, target: Target, name: str) -> Micros:
        if stamp is None or not target.stamped:
            if self.retained:
                raise Unusable(Reason.RETAINED, "a retained value with no time stamp may be old")
            return self.arrival
        time = self._rules.read_time(stamp, target.time_unit, name, self.arrival)
        if time > self.arrival + self._rules.future:
            raise Unusable(
                Reason.FUTURE,
                f"its time, {rfc3339(time)}, is ahead by more than limits.future; "
                "check the sender's clock, and timezone",
            )
        if time < self.arrival - self._rules.past:
            raise Unusable(
                Reason.BAD_TIME,
                f"its time, {rfc3339(time)}, is behind by more than limits.past, "
                "as from a clock that is not set",
            )
        return time

    def sort(self, start: int = 0) -> None:
        """Put the inputs from `start` on in order of time, as loggers may list the newest first."""
        if len(self.inputs) > start + 1:
            self.inputs[start:] = sorted(self.inputs[start:], key=_TIME)

    def refuse(self, target: Target, reason: Reason, cause: str) -> None:
        """Reject one sensor's part of the message, and leave the rest to be read."""
        sensor = target.name + self.suffix
        self.inputs.append(self.rejection(Unusable(reason, cause), sensor, self.arrival))

    def lose(self, problem: Unusable, sensors: Iterable[str], since: Micros | None = None) -> None:
        """Reject what may have held new values of `sensors`, sent at any time from `since` on.

        That leaves out those that have had a sample from this message.
        """
        read = {item.sensor for item in self.inputs if isinstance(item, Sample)}
        rejection = self.rejection(problem, None, self.arrival if since is None else since)
        self.inputs.append(rejection._replace(affects=tuple(s for s in sensors if s not in read)))

    def rejection(
        self, problem: Unusable, sensor: str | None = None, time: Micros | None = None
    ) -> Rejection:
        return Rejection(problem.reason, f"topic {show(self.topic)}: {problem.cause}", sensor, time)


class Decoder(Protocol):
    def decode(self, message: Message) -> None:
        """Add the message's inputs to it. Raises Unusable if the whole of it is."""


class TagDecoder(ABC):
    """A format in which a message carries some of many named values.

    A tag that is absent is normal, as senders report what has changed. Only while no wanted tag
    has ever come is a message rejected for it, so that a misspelt `select` does not go unnoticed.
    """

    def __init__(self, targets: Sequence[Target]) -> None:
        self._targets: dict[str, list[Target]] = {}
        for target in targets:
            for spelling in dict.fromkeys(self._spellings(target.settings.select or "value")):
                self._targets.setdefault(spelling, []).append(target)
        self._example = targets[0].settings.select or "value"
        self._heard = False

    def _spellings(self, select: str) -> Iterable[str]:
        return (select,)

    def decode(self, message: Message) -> None:
        start = len(message.inputs)
        other = self._decode(message)
        if len(message.inputs) > start:
            self._heard = True
        elif other is not None and not self._heard:
            cause = f"no message has had {show(self._example)} yet; this one has {show(other)}"
            raise Unusable(Reason.MISSING, f"{cause}; check select")

    @abstractmethod
    def _decode(self, message: Message) -> str | None:
        """Add the wanted values, and return the name of any one tag in the message."""
