"""The `network` section of a config."""

import codecs
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, PlainValidator, WithJsonSchema

from streamd.config.model import BoundedSettings
from streamd.config.values import (
    ITEM_OR_LIST,
    LISTED,
    Bound,
    LocalPath,
    Moment,
    NonNegative,
    Positive,
    SensorName,
    Settings,
    Text,
    parse_bound,
)
from streamd.core.intervals import ErrorBound

_PAIR = {"type": "array", "items": {"type": ["number", "string"]}, "minItems": 2, "maxItems": 2}
_BOUND_SCHEMA = WithJsonSchema({"anyOf": [{"type": ["number", "string"]}, _PAIR]})


def parse_multiple(raw: object) -> tuple[float, float]:
    """Read `10%` or `[0.5, 2]` as the range of a factor that is nominally 1."""
    bound = parse_bound(raw)
    if not isinstance(raw, list | tuple):
        return max(0.0, 1 - bound.half_width(1)), 1 + bound.half_width(1)
    if bound.low < 0 or bound.high == 0:
        raise ValueError(f"expected a range of multiples such as [0.5, 2], got {raw!r}")
    return bound.low, bound.high


def _encoding(name: str) -> str:
    try:
        if "[PIPES]".encode(name) == b"[PIPES]" or name.lower().startswith("utf"):
            return codecs.lookup(name).name
    except LookupError:
        pass
    raise ValueError(f"expected a code page such as cp1250 or shift_jis, got {name!r}")


Multiple = Annotated[tuple[float, float], PlainValidator(parse_multiple), _BOUND_SCHEMA]
_ONE_OR_MORE = WithJsonSchema(ITEM_OR_LIST)
Names = Annotated[tuple[Text, ...], LISTED, _ONE_OR_MORE]
"""Ids or variable names, in which * stands for any text and ? for one character."""


class ZoneSettings(Settings):
    junctions: Names = ()
    """The junctions of the zone; * and ? are wildcards."""
    patterns: Names = ()
    """Also every junction whose largest demand follows one of these patterns."""
    multiplier: Multiple
    """Range of the factor that they share, such as 40% or [0.3, 2]. It is new at every step."""
    demand: Bound | None = None
    """How far each junction strays from its share. Default: the model's `demand`."""


def _around_one(multiples: tuple[float, float]) -> tuple[float, float]:
    if not multiples[0] <= 1 <= multiples[1]:
        raise ValueError(
            f"expected a range that includes 1, such as [0.2, 3.5], got {list(multiples)}"
        )
    return multiples


def _percentage(raw: object) -> float:
    bound = parse_bound(raw)
    if bound.low or bound.high:
        raise ValueError(f"expected a percentage such as 130%, got {raw!r}")
    return bound.relative


class ScatterSettings(Settings):
    junction: Annotated[Multiple, AfterValidator(_around_one)] = (0.2, 3.5)
    """Range of one junction's demand, in multiples of its share."""
    group: Annotated[float, PlainValidator(_percentage), _BOUND_SCHEMA] = 1.3
    """How far neighbours stray together, against the root of their squared demands' sum."""


class UncertaintySettings(Settings):
    """Hard bounds on how far the network is from its file, in the model's units."""

    demand: Bound = ErrorBound(relative=0.1)
    """Each junction's demand is within this of base x pattern: 10% or 10% + 0.01."""
    scatter: ScatterSettings | None = None
    """This adds to `demand` an error that is wide at one junction, and evens out over many."""
    resistance: Multiple = (0.9, 1.1)
    """Each link's head loss is within this: 10%, or a range of multiples such as [0.8, 1.5]."""
    pump_head: Bound = ErrorBound(relative=0.02)
    """A pump's head is within this of its curve."""
    reservoir_head: Bound = ErrorBound(-0.05, 0.05)
    """A reservoir's head is within this of the file's."""
    head_loss: Bound = ErrorBound(-0.002, 0.002)
    """Model error on each link."""
    tank_level: Bound = ErrorBound(-0.02, 0.02)
    """Model error in each step of a tank, and in the levels at which things switch."""
    valve_setting: Bound = ErrorBound()
    """The pressure or flow that a PRV, PSV, PBV or FCV holds is within this of its setting."""
    emitter: Multiple | None = None
    """This bounds the outflow of emitters and leaky pipes. Default: the percentage in `demand`."""
    resistance_drift: NonNegative = 0.0
    """The most that an estimated resistance, as a multiple, changes per second."""
    elements: dict[Text, Annotated[Any, _BOUND_SCHEMA]] = {}  # noqa: RUF012 (pydantic copies it)
    """Bounds for single elements, such as `demand/J5: 50%` or `resistance/V1: [0.1, inf]`."""
    zones: dict[Text, ZoneSettings] = {}  # noqa: RUF012
    """Groups of junctions whose demands rise and fall together."""


class NetworkSettings(BoundedSettings):
    """Guaranteed bounds on the flows, heads and levels of a water network."""

    inp: LocalPath
    """The EPANET input file."""
    fitted: LocalPath | None = None
    """A file from `streamd fit`. It calibrates the estimate, and turns statistical alarms on."""
    threshold: Positive = 1.0
    """A factor on the evidence that a statistical alarm needs. 1.5 gives fewer, and later ones."""
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    """Code page of the file. Default: UTF-8 or UTF-16, or else cp1252."""
    crs: Text | None = Field(default=None, repr=False)  # The history's checksum is of the repr.
    """The system of the file's coordinates, such as EPSG:27700. Leaks then have a `lonlat`."""
    start: Moment | None = None
    """The moment that the file calls time zero. Default: its start clock time on a Monday."""
    units: Literal["file", "metric", "sensors"] = "file"
    """Messages and `uncertainty` are in the file's own units, or in L/s and m. With sensors,
    messages are in the units that most sensors use, and `uncertainty` is in the file's."""
    uncertainty: UncertaintySettings = UncertaintySettings()
    measure: dict[Text, Annotated[tuple[SensorName, ...], LISTED, _ONE_OR_MORE]]
    """Variable: sensor or sensors. Besides the published ones, status/, speed/ and setting/ID."""
    estimate: Names = ("flow/*", "head/*", "pressure/*", "level/*")
    """The variables to publish. With none, the model only raises alarms."""
    leaks: Names = ("*",)
    """The junctions at which diagnosis looks for a leak."""
    controls: Literal["possible", "followed", "strict"] = "possible"
    """followed: the plant obeys the simple controls. strict: the rules too, and nothing else."""
    tank_balance: bool = True
    """Tie each tank's level to that of the step before. Without it, every step stands alone."""
    prove_health: bool = Field(default=False, repr=False)
    """Test every step by finding one state that fits, whether or not its bounds are solved."""
    tank_step: Literal["bounded", "euler"] = "bounded"
    """euler promises that the inflow at a step lasts until the next, to within `tank_level`."""
