"""Where the numbers of any JSON document are, as the settings that would read each of them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from streamd.ingest.payloads import senml
from streamd.ingest.payloads.generic import OUTER_TIME_KEYS, QUALITY_RULES, TIME_KEYS, VALUE_KEYS
from streamd.ingest.payloads.paths import ID_KEYS
from streamd.ingest.tables.units import is_unit
from streamd.ingest.values import Unusable, quality_code, quality_word, to_number

_TIME_NAME = re.compile(
    r"(source|sample|reading|event|measurement|unix|utc|date)?(time(stamp)?|stamp|ts|epoch)"
    r"(ms|utc)?|t|tst|dt|date|utc|(measured|observed|sampled|recorded)(at)?"
)
_LOOSE_TIME_NAME = re.compile(r"time|date|stamp|seen|when|(at|ts)$")
_OTHER_TIME_NAME = re.compile(r"start|boot|install|calib|expir|next|since|reset|service|build")
_DATE_AND_TIME = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[T ,]+\d\d?:\d\d")
_HEADERS = ("meta", "metadata", "header")
_SENDER = re.compile(
    r"(tag|sensor|device|dev|station|site|point|metric|meter|logger|node|asset)(id|name|eui)?"
    r"|id|name|key"
)
_NO_READING = re.compile(
    r"(msg|message|packet)(id|no)|seq(uence)?(no|number)?|serial(no|number)?|sn|imei|iccid"
    r"|(fw|hw|sw|schema|firmware)?version|ver|fw|firmware|datatype"
)
_UNIQUE_ID = re.compile(r"(?i)[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}")
_UNIT_KEYS = ("unit", "units", "Unit", "Units", "uom", "u", "engUnit")
_LONGEST_ARRAY = 64
"""A longer list of bare numbers is a waveform or a block of bytes."""

Path = tuple[str, ...]


@dataclass(frozen=True)
class Address:
    """Where one series of numbers arrives. Two are equal if they read the same numbers."""

    topic: str
    format: str = "auto"
    select: str | None = None
    where: tuple[tuple[str, str], ...] = ()
    time_path: str | None = field(default=None, compare=False)
    quality_path: str | None = field(default=None, compare=False)
    time_source: str | None = field(default=None, compare=False)
    unit: str | None = field(default=None, compare=False)
    tag: str | None = field(default=None, compare=False)
    """The sender's own name for it, in a format that has such names."""

    @property
    def path(self) -> str:
        """Its topic, sender and field as one name."""
        select = re.sub(r"\[\*\]", "", self.select or "").strip(".")
        return "/".join(filter(None, (self.topic, *(value for _, value in self.where), select)))

    def settings(self) -> dict[str, Any]:
        """Return the keys of a sensor that reads it."""
        settings = {
            "topic": self.topic,
            "format": None if self.format == "auto" else self.format,
            "select": self.select,
            "tags" if self.format in ("telegraf", "influx") else "where": dict(self.where),
            "time_path": self.time_path,
            "time_source": self.time_source,
            "quality_path": self.quality_path,
        }
        return {key: value for key, value in settings.items() if value}


def is_number(raw: object) -> bool:
    try:
        to_number(raw)
    except Unusable:
        return False
    return True


def stated_unit(raw: object) -> str | None:
    return raw.strip() if isinstance(raw, str) and is_unit(raw.strip()) else None


def json_addresses(topic: str, document: Any, *, numbers_messages: bool) -> Iterator[Address]:
    """With `numbers_messages`, the topic's `id` counts its messages, and names no device."""
    if isinstance(document, list) and senml.is_pack(document):
        for record in senml.resolve(document, None):
            if isinstance(record, dict) and is_number(record["v"]):
                name = record["name"] or None
                yield Address(topic, select=name, unit=stated_unit(record["u"]), tag=name)
        return
    if numbers_messages and isinstance(document, dict):
        document = {key: value for key, value in document.items() if key != "id"}
    yield from _walk(document, (), Address(topic), is_record=True)


def _walk(node: Any, path: Path, outer: Address, *, is_record: bool = False) -> Iterator[Address]:
    """`outer` has what the enclosing objects said. A record is the whole, or a list's element."""
    if isinstance(node, dict):
        yield from _object(node, path, outer, is_record)
    elif isinstance(node, list):
        yield from _list(node, path, outer)
    elif is_number(node):
        yield replace(outer, select=_spelt(path))


def _object(node: dict[str, Any], path: Path, outer: Address, is_record: bool) -> Iterator[Address]:
    value_key = next((key for key in VALUE_KEYS if key in node), None)
    if value_key and isinstance(node[value_key], dict | list):
        value_key = None
    if is_record and not outer.tag and (sender := _sender(node, outer.topic)):
        tag = str(node[sender]) if value_key and isinstance(node[sender], str) else None
        where = (_spelt((*path, sender)) or sender, str(node[sender]))
        outer = replace(outer, where=(*outer.where, where), tag=tag)
    stamp = _time_in(node)
    if stamp:
        is_found = is_record and len(stamp) == 1 and stamp[0] in OUTER_TIME_KEYS
        outer = replace(outer, time_path=None if is_found else _spelt(path + stamp))
    if value_key and is_number(node[value_key]):
        unit = next(filter(None, (stated_unit(node.get(key)) for key in _UNIT_KEYS)), None)
        own = replace(outer, select=_spelt(path), unit=unit)
        yield replace(own, time_path=None) if stamp and stamp[0] in TIME_KEYS else own
    flags = [key for key in QUALITY_RULES if key in node and (value_key or _is_flag(node[key]))]
    if flags:
        outer = replace(outer, quality_path=_spelt((*path, flags[0])))
    outer = replace(outer, tag=None)
    for key, child in node.items():
        if not key or key == value_key or key in flags or stamp[:1] == (key,):
            continue
        if isinstance(child, list) and stamp[-1:] == ("*",) and len(child) == len(node[stamp[0]]):
            for each in child:
                yield from _walk(each, (*path, key, "*"), outer)
        elif isinstance(child, dict | list) or not _is_label(key, child):
            yield from _walk(child, (*path, key), outer)


def _list(items: list[Any], path: Path, outer: Address) -> Iterator[Address]:
    for index, item in enumerate(items):
        place = str(index)
        if isinstance(item, list) and item and _is_time(item[0]):
            timed = replace(outer, time_path=_spelt((*path, "*", "0")))
            for column, value in enumerate(item[1:_LONGEST_ARRAY], 1):
                yield from _walk(value, (*path, "*", str(column)), timed)
            continue
        if isinstance(item, dict):
            names = (item[key] for key in ID_KEYS if isinstance(item.get(key), str))
            if name := next(filter(None, names), None):
                yield from _walk(item, (*path, name), replace(outer, tag=name), is_record=True)
                continue
            if len(items) == 1 or _time_in(item) or _sender(item, outer.topic):
                place = "*"
        if place == "*" or len(items) <= _LONGEST_ARRAY:
            yield from _walk(item, (*path, place), outer, is_record=True)


def _spelt(path: Path) -> str | None:
    dotted = ".".join(path)
    if "[" in dotted:
        return dotted
    return "".join("[*]" if key == "*" else f".{key}" for key in path).removeprefix(".") or None


def _plain(key: str) -> str:
    return re.sub(r"[\W_]", "", key[:100]).lower()


def _sender(node: dict[str, Any], topic: str) -> str | None:
    """Return the key that says whose readings these are, unless the topic says so already."""
    keys = [
        key
        for key, value in node.items()
        if type(value) in (str, int)
        and _SENDER.fullmatch(_plain(key))
        and (isinstance(value, str) or _plain(key).endswith("id"))
        and str(value).strip()
        and not (key == "id" and _UNIQUE_ID.fullmatch(str(value)))
    ]
    keys = [key for key in keys if str(node[key]) not in topic.split("/")]
    # A site or a device may have several tags, so the narrowest name tells them apart.
    order = ("tag", "point", "metric", "sensor", "name", "key", "id", "meter", "dev", "logger", "")
    return next((key for stem in order for key in keys if _plain(key).startswith(stem)), None)


def _is_time(raw: object) -> bool:
    """Whether it is a date with a time, or a count since 1970 that falls in 2001 to 2096."""
    if isinstance(raw, str) and _DATE_AND_TIME.match(raw):
        return True
    return is_number(raw) and any(1e9 <= to_number(raw) / 1000**k < 4e9 for k in range(4))


def _time_in(node: dict[str, Any]) -> Path:
    """Return the path within an object of its readings' time stamp, or of a list of them."""
    found: list[tuple[bool, Path]] = []
    for key, value in node.items():
        name, is_list = _plain(key), isinstance(value, list) and bool(value)
        is_usual = bool(_TIME_NAME.fullmatch(name.removesuffix("s") if is_list else name))
        if is_usual or (_LOOSE_TIME_NAME.search(name) and not _OTHER_TIME_NAME.search(name)):
            if _is_time(value[0] if is_list else value):
                found.append((not is_usual, (key, "*") if is_list else (key,)))
        elif name in _HEADERS and isinstance(value, dict) and (inner := _time_in(value)):
            found.append((True, (key, *inner)))
    return min(found, key=lambda each: each[0])[1] if found else ()


def _is_flag(raw: object) -> bool:
    """Beside a field that is not `value`, a `quality` of 87 is just another reading."""
    return quality_word(raw) is not None or quality_code(raw) == 192


def _is_label(key: str, raw: object) -> bool:
    """Whether a field is an id, a version or a time, and no reading."""
    name = _plain(key)
    if key in OUTER_TIME_KEYS or _NO_READING.fullmatch(name):
        return True
    if _SENDER.fullmatch(name):
        return isinstance(raw, str) or name.endswith("id")
    return bool(_TIME_NAME.fullmatch(name) or _LOOSE_TIME_NAME.search(name)) and _is_time(raw)
