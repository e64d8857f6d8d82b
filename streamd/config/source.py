"""Where a sensor's samples come from: a topic and payload format, or a column of a table."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, WithJsonSchema, model_validator

from streamd.config.values import LISTED, Settings, Text

SPARKPLUG = "spBv1.0/"
NODE_TYPES = ("NBIRTH", "NDATA", "NDEATH")
DEVICE_TYPES = ("DBIRTH", "DDATA", "DDEATH")
# MQTT lets a broker drop the connection of a client that uses one of these in a topic.
UNFIT_FOR_TOPICS = re.compile(
    "[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef"
    + "".join(chr(plane + 0xFFFE) + chr(plane + 0xFFFF) for plane in range(0, 0x110000, 0x10000))
    + "]"
)
_LONGEST_TOPIC = 65_535
_WITH_PATHS = ("auto", "json")
_SELECTS = {"kepware": "the tag's id", "opcua": "the field", "sparkplug": "the metric"}


def sparkplug_address(topic: str) -> str:
    """Return a Sparkplug topic as a filter on `group/node[/device]`, without the message type."""
    levels = topic.split("/")[1:]
    if levels[-1] == "#" and len(levels) <= 2:
        return "/".join(levels)
    if len(levels) >= 3 and levels[1] in ("+", *NODE_TYPES, *DEVICE_TYPES):
        kind = levels.pop(1)
        depths = (2, 3) if kind == "+" else (2,) if kind in NODE_TYPES else (3,)
        if levels[-1] == "#":
            if kind == "+" and len(levels) <= 3:
                return "/".join(levels)
            levels[-1:] = ["+"] * (depths[-1] + 1 - len(levels))
        if len(levels) in depths:
            return "/".join(levels)
    raise ValueError(
        "expected a Sparkplug topic such as spBv1.0/GROUP/NDATA/NODE or "
        f"spBv1.0/GROUP/DDATA/NODE/DEVICE, got {topic!r}"
    )


def is_wildcard_topic(topic: str) -> bool:
    """Whether a topic stands for one sensor per match. Sparkplug's message type is no match."""
    if topic.startswith(SPARKPLUG):
        try:
            topic = sparkplug_address(topic)
        except ValueError:
            return False
    return "+" in topic or "#" in topic


def checked_filter(topic: str) -> str:
    if not topic or UNFIT_FOR_TOPICS.search(topic) or len(topic.encode()) > _LONGEST_TOPIC:
        raise ValueError("expected a topic of 1 to 65,535 bytes, with no control characters")
    levels = topic.split("/")
    if "#" in levels[:-1] or any(len(level) > 1 and re.search("[+#]", level) for level in levels):
        raise ValueError(f"+ must fill a whole level, and # the whole last level, got {topic!r}")
    if levels[0] == "$share":
        raise ValueError("a shared subscription splits a sensor's samples; give the plain topic")
    return topic


def _topic(topic: str) -> str:
    if checked_filter(topic).startswith(SPARKPLUG):
        sparkplug_address(topic)
    return topic


def _key_path(raw: Any) -> Any:
    if isinstance(raw, list) and all(isinstance(key, str | int) for key in raw):
        raw = ".".join(map(str, raw))
    if raw == "":
        raise ValueError("expected a name or a path such as ENERGY.Power, got nothing")
    return raw


_ONE_OR_MORE = WithJsonSchema({"type": ["string", "number", "boolean", "array"]})
JsonPath = Annotated[str, BeforeValidator(_key_path), _ONE_OR_MORE]
Names = Annotated[tuple[str, ...], LISTED, _ONE_OR_MORE]
"""One name, or a list of them."""
Wanted = Annotated[
    str,
    BeforeValidator(lambda raw: str(raw).lower() if isinstance(raw, bool) else raw),
    WithJsonSchema({"type": ["string", "number", "boolean"]}),
]


class SourceSettings(Settings):
    topic: Annotated[Text, AfterValidator(_topic)] | None = None
    """MQTT topic. With + or # it stands for one sensor per match. Optional for replay."""
    format: Literal["auto", "json", "kepware", "telegraf", "influx", "opcua", "sparkplug"] = "auto"
    """Payload format."""
    select: JsonPath | None = None
    """The path, tag, field or metric that holds the value."""
    tags: dict[str, Text] | None = None
    """The tags that the series must have, in the formats telegraf and influx."""
    where: dict[str, Wanted] | None = None
    """The values that other fields must have, for devices that share a topic: {id: 37}."""
    time_path: JsonPath | None = None
    """The path of the time stamp in a JSON payload."""
    time_unit: Literal["auto", "s", "ms", "us", "ns"] = "auto"
    """Unit of a numeric time stamp. With auto, the unit follows from the number's size."""
    time_source: Literal["payload", "arrival"] = "payload"
    """With arrival, the time stamps in the payload are ignored."""
    quality_path: JsonPath | None = None
    """The path of the quality flag in a JSON payload, or its field for telegraf and influx."""
    good_quality: Names | None = None
    """The values of the quality flag that mean good, in place of the format's own rule."""
    missing: Names = ()
    """Codes that stand for no reading, such as -127, as they are sent."""
    column: Text | None = None
    """Column or tag in a table. Default: the sensor's name."""

    @model_validator(mode="before")
    @classmethod
    def _sparkplug_by_topic(cls, raw: Any) -> Any:
        if isinstance(raw, dict) and str(raw.get("topic")).startswith(SPARKPLUG):
            return {"format": "sparkplug", **raw}
        return raw

    @model_validator(mode="after")
    def _fits_the_format(self) -> Self:
        if self.topic is None:
            return self
        if self.format == "sparkplug" and not self.topic.startswith(SPARKPLUG):
            raise ValueError(
                f"a Sparkplug topic looks like spBv1.0/GROUP/DDATA/NODE/DEVICE, got {self.topic!r}"
            )
        if self.format != "sparkplug" and self.topic.startswith(SPARKPLUG):
            raise ValueError(f"a topic under {SPARKPLUG} needs format: sparkplug")
        if self.select is None and self.format in _SELECTS:
            raise ValueError(f"format {self.format} needs select, to name {_SELECTS[self.format]}")
        if self.tags and self.format not in ("telegraf", "influx"):
            raise ValueError("tags is for the formats telegraf and influx; for JSON, use where")
        if self.where and self.format in _SELECTS:
            raise ValueError(f"format {self.format} tells devices apart by select; drop where")
        if self.time_path and self.format not in _WITH_PATHS:
            raise ValueError(f"format {self.format} has its own time stamps; drop time_path")
        if self.quality_path and self.format in _SELECTS:
            raise ValueError(f"format {self.format} has its own quality flags; drop quality_path")
        return self

    @property
    def is_wildcard(self) -> bool:
        return self.topic is not None and is_wildcard_topic(self.topic)
