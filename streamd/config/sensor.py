"""One entry of the `sensors` section."""

import math
from collections.abc import Mapping
from datetime import tzinfo
from typing import Annotated, Any, Literal, Self
from zlib import crc32

from pydantic import PlainValidator, WithJsonSchema, model_validator

from streamd.config.source import SourceSettings
from streamd.config.values import (
    Bound,
    Moment,
    NonNegative,
    OpenInterval,
    Positive,
    PositiveDuration,
    SensorName,
    Text,
    parse_duration,
)
from streamd.core.intervals import ErrorBound, steady_sigma
from streamd.core.timebase import Micros, from_datetime

_PERIODS = {"s": 1, "sec": 1, "min": 60, "h": 3600, "hr": 3600, "d": 86400, "day": 86400}
_SIGMAS = 6.0
"""How far outside `range` a sensor with only a `sigma` may read."""


def _hold(raw: object) -> float:
    word = str(raw).lower()
    if word in ("true", "yes", "on", "inf"):
        return math.inf
    if word in ("false", "no", "off"):
        return 0.0
    try:
        return parse_duration(raw)
    except ValueError:
        raise ValueError(f"expected true, false or a duration such as 1h, got {raw!r}") from None


Hold = Annotated[
    float, PlainValidator(_hold), WithJsonSchema({"type": ["boolean", "number", "string"]})
]


class SensorSettings(SourceSettings):
    unit: Text | None = None
    """Unit of the readings."""
    scale: float = 1.0
    """value = scale * raw + offset. Only missing and rollover are given as raw numbers."""
    offset: float = 0.0
    """The amount that is added after scaling."""
    counter: Literal["difference", "rate"] | None = None
    """It is a running total, to be read as the amount in each step, or as that per second."""
    rollover: Positive | None = None
    """The raw count at which a counter starts again from zero, such as 65536."""
    mean_over: PositiveDuration | None = None
    """Each reading is the mean of this long an interval, as a logger records it."""
    error: Bound | None = None
    """Hard bound on reading - truth: 0.05, 3% (of the reading), 3% + 0.1 or [-0.1, 0.3]."""
    sigma: Positive | None = None
    """Standard deviation of a reading's scatter. Default: error / sqrt(3)."""
    range: OpenInterval | None = None
    """The values that the quantity can take. A reading that leaps out of them is not used."""
    usual: OpenInterval | None = None
    """The values that it usually takes. That is no promise, so the bounds never use it."""
    usual_change: OpenInterval | None = None
    """The greatest usual fall and rise from one sample to the next, as in [-0.2, 0.5]."""
    rests_at: float | None = None
    """A reading that it may keep for any time, and reach or leave at once, such as a pump's 0."""
    max_rate: NonNegative | None = None
    """Hard bound on the quantity's change per second."""
    stale_after: PositiveDuration | None = None
    """Raise the stale alarm after this much silence."""
    stuck_after: PositiveDuration | None = None
    """Raise the stuck alarm when the reading has not changed for this long."""
    straight_after: PositiveDuration | None = None
    """Raise the stuck alarm when the readings have kept to one straight line for this long."""
    straight_within: Positive | None = None
    """How closely they must keep to that line. It is less than their noise."""
    steered_by: tuple[SensorName, ...] = ()
    """Set points and run flags. A jump that comes with a change of one of them is no fault."""
    aggregate: Literal["last", "mean", "sum"] = "last"
    """How the samples within one step of a model are combined."""
    hold: Hold = 0.0
    """Keep the last value of a sensor that reports on change, for ever (true) or this long."""
    silence: Literal["unknown", "zero"] = "unknown"
    """With zero, a step without a sample reads 0, as for a rain gauge that reports only tips."""
    replaced: Moment | None = None
    """When the instrument was last replaced or zeroed. Models forget what it read before."""

    @model_validator(mode="before")
    @classmethod
    def _as_a_counter_is_read(cls, raw: Any) -> Any:
        """A count is exact unless it says otherwise, and the unit of its rate is per second."""
        if not isinstance(raw, dict) or not raw.get("counter"):
            return raw
        if raw.get("error") is None and raw.get("sigma") is None:
            raw = raw | {"error": 0}
        if raw["counter"] == "rate" and isinstance(unit := raw.get("unit"), str) and unit:
            return raw if "/" in unit else raw | {"unit": f"{unit}/s"}
        return raw

    @model_validator(mode="after")
    def _number_has_one_meaning(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale: expected a number other than 0")
        if self.hold and self.silence == "zero":
            raise ValueError("silence cannot mean both no change (hold) and zero; drop one")
        if self.rollover and not self.counter:
            raise ValueError("rollover is for a running total; add counter: difference or rate")
        if self.counter and (self.scale < 0 or self.offset):
            raise ValueError("a counter rises from zero, so it takes no offset or negative scale")
        if self.counter == "rate" and not self.rate_period:
            raise ValueError(
                f"expected the total's unit, alone or per s, min, h or d, got {self.unit!r}"
            )
        if self.mean_over and (self.aggregate == "sum" or self.counter):
            raise ValueError("an amount or a running total is not a mean; drop mean_over")
        if self.mean_over and self.error and self.max_rate is None:
            raise ValueError(
                "mean_over needs max_rate, as nothing else bounds how far the quantity strays "
                "from its mean; or give sigma in place of error, and go without bounds"
            )
        return self

    @model_validator(mode="after")
    def _sum_is_not_held(self) -> Self:
        if self.hold and self.aggregate == "sum" and not self.counter:
            raise ValueError("hold would count an amount again at every step; drop it or the sum")
        return self

    @model_validator(mode="after")
    def _change_goes_both_ways(self) -> Self:
        if self.usual_change and not self.usual_change[0] <= 0 <= self.usual_change[1]:
            raise ValueError("usual_change: expected a fall and a rise, such as [-0.2, 0.5]")
        return self

    @model_validator(mode="after")
    def _line_has_a_width(self) -> Self:
        if (self.straight_after is None) != (self.straight_within is None):
            raise ValueError("straight_after and straight_within go together; give both or neither")
        return self

    @property
    def has_noise(self) -> bool:
        """Whether the sensor says how accurate it is. A status sensor does not."""
        return self.error is not None or self.sigma is not None

    @property
    def silence_lasts(self) -> float:
        """The seconds after a sample for which silence still tells the sensor's value."""
        return math.inf if self.silence == "zero" else self.hold

    @property
    def rate_period(self) -> float:
        """The seconds that a counter's rate is per, as its unit says."""
        return _PERIODS.get((self.unit or "/s").rpartition("/")[2].strip().lower(), 0)

    @property
    def conversion(self) -> list[Any] | None:
        """The settings that turn raw numbers into readings. Saved readings depend on them."""
        if (self.scale, self.offset, self.counter) == (1, 0, None):
            return None
        return [self.scale, self.offset, self.counter, self.counter and self.rate_period]

    @property
    def marks(self) -> list[int]:
        """Checksums of where its readings come from, or zero, and of what they mean."""
        source = self.model_dump(include=set(SourceSettings.model_fields), exclude_defaults=True)
        meaning = self.unit, self.conversion, self.aggregate, str(self.replaced)
        return [crc32(ascii(source).encode()) if source else 0, crc32(ascii(meaning).encode())]

    def replaced_at(self, zone: tzinfo) -> Micros | None:
        if (moment := self.replaced) is None:
            return None
        return from_datetime(moment.replace(tzinfo=moment.tzinfo or zone))

    def rules_out(self, reading: float) -> bool:
        """Whether no value within `range` could give this reading, allowing for its error."""
        if self.range is None or self.range[0] <= reading <= self.range[1]:
            return False
        lower, upper = self.enclose(reading)
        return upper < self.range[0] or lower > self.range[1]

    def enclose(self, reading: float) -> tuple[float, float]:
        """Return the values that could give a reading: by its `error`, or else by six `sigma`."""
        margin = _SIGMAS * (self.sigma or 0.0)
        return (self.error or ErrorBound(-margin, margin)).enclose(reading)

    def sigma_at(self, reading: float) -> float:
        """Return the standard deviation of a reading: zero for a status sensor."""
        if self.sigma is not None:
            return self.sigma
        return self.error.half_width(reading) / math.sqrt(3) if self.error else 0.0

    def steady_at(self, reading: float, *, is_centred: bool = False) -> float:
        """Return the root mean square of a reading's steady offset.

        That includes the middle of a lopsided `error`, unless the model has taken it off.
        """
        if (error := self.error) is None:
            return 0.0
        middle = 0.0 if is_centred else (error.low + error.high) / 2
        return math.hypot(steady_sigma(error.half_width(reading), self.sigma), middle)


def declared_name(sensors: Mapping[str, SensorSettings], name: str) -> str | None:
    """Return the entry of `sensors` that `name` belongs to: itself, or the wildcard it matches."""
    if name in sensors:
        return name
    while "/" in name:
        name = name.rpartition("/")[0]
        if name in sensors and sensors[name].is_wildcard:
            return name
    return None
