"""What ingest hands to the engine."""

from enum import StrEnum
from typing import NamedTuple, Self, final

from streamd.core.timebase import Micros, from_seconds


class Sample(NamedTuple):
    """One finite reading. A match of a wildcard sensor is named `<sensor>/<matched levels>`."""

    sensor: str
    time: Micros
    value: float
    age: float = 0.0
    """How many seconds before `time` it may have been taken, if its time cannot be taken as is."""

    @property
    def latest(self) -> Micros:
        """The sample's time, or its arrival if that is known to be earlier."""
        return self.time


class RetainedSample(Sample):
    """A sample that the broker had kept: it may be from long before the daemon listened."""

    __slots__ = ()


class EarlySample(Sample):
    """A sample whose time stamp is `age` ahead of its arrival, as its sender's clock is fast."""

    __slots__ = ()

    @property
    def latest(self) -> Micros:
        return self.time - from_seconds(self.age)


class BirthSample(EarlySample):
    """A value that its source declares to be current. Its `age` is zero unless it is early."""

    arrival: Micros

    @classmethod
    def at(cls, arrival: Micros, sample: Sample) -> Self:
        born = cls(*sample)
        born.arrival = arrival
        return born


class Reason(StrEnum):
    """Why something was not used: the `reason` label of `streamd_samples_rejected_total`."""

    EMPTY = "empty"
    MALFORMED = "malformed"
    TOO_LARGE = "too_large"
    MISSING = "missing"
    NULL = "null"
    NOT_A_NUMBER = "not_a_number"
    NOT_FINITE = "not_finite"
    BAD_QUALITY = "bad_quality"
    BAD_TIME = "bad_time"
    FUTURE = "future"
    RETAINED = "retained"
    HISTORICAL = "historical"
    OFFLINE = "offline"
    NO_BIRTH = "no_birth"
    SEQUENCE_GAP = "sequence_gap"
    DUPLICATE = "duplicate"
    LATE = "late"
    LIMIT = "limit"


_NO_NEWS = frozenset({Reason.RETAINED, Reason.HISTORICAL, Reason.DUPLICATE, Reason.LATE})


@final
class Rejection(NamedTuple):
    """Input that gave no sample. `detail` names the place and the cause."""

    reason: Reason
    detail: str
    sensor: str | None = None
    time: Micros | None = None
    affects: tuple[str, ...] = ()
    """The sensors of which a lost or unreadable message may have had a new value."""

    @property
    def unknown(self) -> tuple[str, ...]:
        """The sensors whose values are no longer known from `time` on.

        This is the one rule for every format. Whatever may have been news of a sensor, and
        cannot be used, ends the value that is held for it.
        """
        if self.time is None or self.reason is Reason.MISSING:
            return ()
        if self.affects or self.sensor is None or self.reason in _NO_NEWS:
            return self.affects
        return (self.sensor,)

    @property
    def is_final(self) -> bool:
        """Whether it ends every value that came before it, whatever the time stamps say."""
        return bool(self.affects) or self.reason is Reason.OFFLINE


Input = Sample | Rejection
