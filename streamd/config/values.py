"""The kinds of value that settings are made of.

The YAML reader hands over every scalar as text (or None), and the type of each setting decides
what it means. That is what keeps `010` and `NO` as ids while `1e-3` is a number.
"""

import math
import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, tzinfo
from pathlib import Path
from typing import Annotated, Any, TypeVar
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
)

from streamd.core.errors import suggest
from streamd.core.intervals import ErrorBound

LONGEST_NAME = 200


class Settings(BaseModel):
    """A frozen section of the config. A docstring under a field is its help in the JSON Schema."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )


@dataclass(frozen=True)
class Scope:
    """What validators may know about the rest of the file; pydantic's validation context."""

    folder: Path
    sensors: frozenset[str]
    wildcards: frozenset[str]

    def sensor_problem(self, name: str, *, group: bool = False) -> str | None:
        """Say why `name` is no sensor. A wildcard's own name is accepted only as a `group`."""
        if name in self.wildcards and not group:
            return f"'{name}' is a wildcard sensor; name one of its matches, such as '{name}/a'"
        stems = (name[: slash.start()] for slash in re.finditer("/", name[: LONGEST_NAME + 1]))
        if name in self.sensors or not self.wildcards.isdisjoint(stems):
            return None
        return f"no sensor is named '{name}'{suggest(name, self.sensors)}"


T = TypeVar("T")
NUMBER_OR_TEXT = WithJsonSchema({"type": ["number", "string"]})
_UNSIGNED = r"(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d+)?"
_DURATION = re.compile(rf"({_UNSIGNED})\s*(us|ms|s|m|min|h|d|w)?")
_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
_LONGEST = 100 * 365 * 86400
_TERM = re.compile(rf"\s*({_UNSIGNED})\s*(%?)\s*")


def parse_duration(raw: object) -> float:
    """Read seconds, or a number with a unit such as 15m, as seconds."""
    match = _DURATION.fullmatch(str(raw).strip())
    if match is None:
        raise ValueError(f"expected a duration such as 10ms, 30s, 15m, 1h or 7d, got {raw!r}")
    seconds = float(match[1]) * _SECONDS[match[2] or "s"]
    if seconds > _LONGEST:
        raise ValueError(f"expected a duration of at most 100 years, got {raw!r}")
    return round(seconds, 6)


def _positive_duration(seconds: float) -> float:
    if seconds <= 0:
        raise ValueError("expected a duration above zero (the finest is 1us)")
    return seconds


def parse_number(raw: object) -> float:
    """Read a finite number."""
    try:
        number = float(str(raw))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"expected a number, got {raw!r}")
    return number


def _pair(raw: object, example: str) -> tuple[object, object]:
    if not isinstance(raw, list | tuple) or len(raw) != 2:
        raise ValueError(f"expected two numbers such as {example}, got {raw!r}")
    return raw[0], raw[1]


def _ordered(lower: float, upper: float) -> tuple[float, float]:
    if lower > upper:
        raise ValueError(f"expected the lower end first, got [{lower:g}, {upper:g}]")
    return lower, upper


def _interval(raw: object) -> tuple[float, float]:
    lower, upper = _pair(raw, "[0, 10]")
    return _ordered(parse_number(lower), parse_number(upper))


def parse_open_interval(raw: object) -> tuple[float, float]:
    def end(value: object, infinity: float) -> float:
        unbounded = value is None or str(value).lower().replace(".", "").lstrip("+-") == "inf"
        return infinity if unbounded else parse_number(value)

    lower, upper = _pair(raw, "[0, 10] or [0, null]")
    return _ordered(end(lower, -math.inf), end(upper, math.inf))


def parse_bound(raw: object) -> ErrorBound:
    """Read `0.05`, `3%`, `3% + 0.1` or `[-0.1, 0.3]`."""
    if isinstance(raw, ErrorBound):
        return raw
    if isinstance(raw, list | tuple):
        return ErrorBound(*_interval(raw))
    absolute = relative = 0.0
    for term in re.split(r"(?<![eE])\+", str(raw).removeprefix("±"), maxsplit=1):
        match = _TERM.fullmatch(term)
        if match is None:
            raise ValueError(
                f"expected a bound such as 0.05, 3%, 3% + 0.1 or [-0.1, 0.3], got {raw!r}"
            )
        if match[2]:
            relative += parse_number(match[1]) / 100
        else:
            absolute += parse_number(match[1])
    return ErrorBound(-absolute, absolute, relative)


def _listed(raw: Any) -> Any:
    return [] if raw is None else raw if isinstance(raw, list | tuple) else [raw]


def _moment(raw: object) -> datetime:
    if isinstance(raw, datetime):
        return raw
    if isinstance(raw, date):
        return datetime.combine(raw, time())
    try:
        return datetime.fromisoformat(re.sub(r"\s*(UTC|z)$", "Z", str(raw).strip()))
    except ValueError:
        raise ValueError(f"expected a time such as 2026-01-01T00:00:00Z, got {raw!r}") from None


def _zone(raw: object) -> tzinfo:
    if isinstance(raw, tzinfo):
        return raw
    name = str(raw)
    if name.upper() == "UTC":
        return UTC
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"expected a time zone such as UTC or Europe/Warsaw, got {name!r}"
            + suggest(name, available_timezones())
        ) from None


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    return info.context.folder / path.expanduser() if isinstance(info.context, Scope) else path


def _sensor_reference(*, group: bool) -> AfterValidator:
    def check(name: str, info: ValidationInfo) -> str:
        scope = info.context
        if isinstance(scope, Scope) and (problem := scope.sensor_problem(name, group=group)):
            raise ValueError(problem)
        return name

    return AfterValidator(check)


def _pair_schema(*types: str) -> dict[str, Any]:
    return {"type": "array", "items": {"type": list(types)}, "minItems": 2, "maxItems": 2}


LISTED = BeforeValidator(_listed)
"""Lets a single item stand for a list of one."""
ITEM_OR_LIST = {"type": ["number", "string", "array"], "items": {"type": ["number", "string"]}}
OneOrList = Annotated[list[T], LISTED, WithJsonSchema(ITEM_OR_LIST)]
Text = Annotated[str, NUMBER_OR_TEXT]
"""An id or name, which may look like a number."""
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Duration = Annotated[float, BeforeValidator(parse_duration), NUMBER_OR_TEXT]
PositiveDuration = Annotated[Duration, AfterValidator(_positive_duration)]
OpenInterval = Annotated[
    tuple[float, float],
    PlainValidator(parse_open_interval),
    WithJsonSchema(_pair_schema("number", "string", "null")),
]
"""An interval whose ends may be infinite."""
Moment = Annotated[datetime, PlainValidator(_moment), WithJsonSchema({"type": "string"})]
Bound = Annotated[
    ErrorBound,
    PlainValidator(parse_bound),
    PlainSerializer(lambda bound: [bound.low, bound.high, bound.relative]),
    WithJsonSchema({"anyOf": [{"type": ["number", "string"]}, _pair_schema("number", "string")]}),
]
Zone = Annotated[
    tzinfo, PlainValidator(_zone), PlainSerializer(str), WithJsonSchema({"type": "string"})
]
LocalPath = Annotated[Path, AfterValidator(_beside_config)]
"""A path, relative to the config file."""
SensorName = Annotated[Text, _sensor_reference(group=False)]
"""The name of one declared sensor, or of one match of a wildcard sensor."""
SensorGroup = Annotated[Text, _sensor_reference(group=True)]
"""A `SensorName`, or a wildcard sensor with all its matches."""
