"""The formats `telegraf` and `influx`: the same points, as JSON and as line protocol."""

import re
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from streamd.ingest.payloads.document import trim
from streamd.ingest.payloads.message import Message, TagDecoder, Target
from streamd.ingest.samples import Reason
from streamd.ingest.values import Unusable, quality_word, show

_NAME = r"(?:[^\\ ,=]++|\\.)++"
_FIELD = re.compile(rf'({_NAME})=("(?:[^"\\]++|\\.)*+"|[^ ,"]++)')
_TAG = re.compile(rf",({_NAME})=((?:[^\\ ,]++|\\.)++)")
_LINE = re.compile(
    rf"(?P<measurement>(?:[^\\ ,]++|\\.)++)(?P<tags>(?:{_TAG.pattern})*+) ++"
    rf"(?P<fields>{_FIELD.pattern}(?:,{_FIELD.pattern})*+)(?: ++(?P<time>-?\d++))?"
)
_ESCAPE = re.compile(r"\\([ ,=\\])")
_BOOLEANS = {"t": True, "T": True, "f": False, "F": False}
_BESIDE_A_VALUE = {"Quality", "quality", "DataType"}
_SERIES = re.compile(r"([^,]+)((?:,[^,=]+=[^,=]+)+)[. ]([^,=. ]+)")


class Point(NamedTuple):
    measurement: str
    tags: dict[str, Any]
    fields: dict[str, Any]
    stamp: object


def _wanted_tags(target: Target) -> dict[str, str]:
    """Return the `tags` setting, with those of a `select` such as `tank,site=north level`."""
    series = _SERIES.fullmatch(target.settings.select or "")
    inline = dict(tag.split("=") for tag in series[2][1:].split(",")) if series else {}
    return inline | (target.settings.tags or {}) | (target.settings.where or {})


class _PointDecoder(TagDecoder):
    def __init__(self, targets: Sequence[Target]) -> None:
        super().__init__(targets)
        # By field, then by the names of the tags, then by their values: thousands of sensors may
        # select one field and differ only in a tag.
        self._series: dict[str, dict[tuple[str, ...], dict[tuple[str, ...], list[Target]]]] = {}
        self._sources: dict[Target, tuple[str, dict[str, Any]]] = {}
        """The series from which each sensor last had a value."""
        for spelling, group in self._targets.items():
            for target in group:
                tags = _wanted_tags(target)
                by_values = self._series.setdefault(spelling, {}).setdefault(tuple(tags), {})
                by_values.setdefault(tuple(tags.values()), []).append(target)

    def _spellings(self, select: str) -> Iterable[str]:
        if series := _SERIES.fullmatch(select):
            return (f"{series[1]}.{series[3]}",)
        return select, select.removeprefix("fields."), re.sub("[/ :]", ".", select, count=1)

    @abstractmethod
    def points(self, message: Message) -> Iterator[Point]: ...

    def value(self, field: Any) -> object:
        return field

    def _decode(self, message: Message) -> str | None:
        name = None
        matches: dict[Target, list[tuple[Point, str]]] = {}
        failed: dict[tuple[str, str], Point] = {}
        for point in self.points(message):
            if point.fields.keys() <= _BESIDE_A_VALUE and self._bad_flag(point) is not None:
                failed[point.measurement, str(point.tags)] = point
            for field in point.fields:
                name = f"{point.measurement}.{field}"
                for spelling in (field, name):
                    for keys, by_values in self._series.get(spelling, {}).items():
                        values = tuple(str(point.tags.get(key)) for key in keys)
                        for target in by_values.get(values, ()):
                            matches.setdefault(target, []).append((point, field))
        for target, found in matches.items():
            self._take(message, target, found)
        # For a node that has no value, Telegraf's OPC UA input sends the quality alone.
        for target, (measurement, tags) in self._sources.items() if failed else ():
            if target not in matches and (bad := failed.get((measurement, str(tags)))):
                message.add(target, None, bad.stamp, self._bad_flag(bad))
        return name

    def _bad_flag(self, point: Point) -> object:
        """Telegraf's OPC UA input adds the field `Quality`. A number there may be a reading."""
        flag = self.value(point.fields.get("Quality", point.fields.get("quality")))
        return flag if flag is not None and quality_word(flag) is False else None

    def _take(self, message: Message, target: Target, found: list[tuple[Point, str]]) -> None:
        first = found[0][0]
        if any(point[:2] != first[:2] for point, _ in found):
            cause = "select matches several series; name the measurement in it, or add tags"
            for _ in found:
                message.refuse(target, Reason.MALFORMED, cause)
            return
        self._sources[target] = first.measurement, first.tags
        for point, field in found:
            if (key := target.settings.quality_path) is not None:
                flag = self.value(point.fields.get(key, point.tags.get(key)))
            else:
                flag = self._bad_flag(point)
            message.add(target, self.value(point.fields[field]), point.stamp, flag)


class TelegrafDecoder(_PointDecoder):
    def points(self, message: Message) -> Iterator[Point]:
        metrics = message.json()
        if isinstance(metrics, dict):
            metrics = metrics.get("metrics", metrics)
        broken = False
        for metric in metrics if isinstance(metrics, list) else [metrics]:
            if isinstance(metric, dict) and isinstance(metric.get("fields"), dict):
                tags = metric["tags"] if isinstance(metric.get("tags"), dict) else {}
                yield Point(
                    str(metric.get("name")), tags, metric["fields"], metric.get("timestamp")
                )
            else:
                broken = True
        if broken:
            message.problem = Unusable(Reason.MALFORMED, 'expected Telegraf\'s {"fields": {...}}')


def _unescape(name: str) -> str:
    return _ESCAPE.sub(r"\1", name) if "\\" in name else name


class InfluxDecoder(_PointDecoder):
    def points(self, message: Message) -> Iterator[Point]:
        broken = None
        for line in map(str.strip, trim(message.payload).decode(errors="replace").split("\n")):
            if not line or line.startswith("#"):
                continue
            if (match := _LINE.fullmatch(line)) is None:
                broken = broken or line
                continue
            tags = {_unescape(key): _unescape(tag) for key, tag in _TAG.findall(match["tags"])}
            fields = {_unescape(key): field for key, field in _FIELD.findall(match["fields"])}
            yield Point(_unescape(match["measurement"]), tags, fields, match["time"])
        if broken:
            message.problem = Unusable(Reason.MALFORMED, f"not line protocol: {show(broken)}")

    def value(self, field: Any) -> object:
        if field is None:
            return None
        if field[-1] in "iu" and field[:-1].removeprefix("-").isdecimal():
            return field[:-1]
        return _BOOLEANS.get(field, field.strip('"'))
