"""The format `opcua`: OPC UA PubSub in JSON, with or without its headers."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from streamd.ingest.payloads.message import Message, TagDecoder, Target
from streamd.ingest.samples import Reason
from streamd.ingest.values import Unusable, is_good_ua

_WITH_DATA = ("ua-data", "ua-keyframe", "ua-deltaframe", "ua-event", "ua-keepalive")
_WRITER_KEYS = ("DataSetWriterId", "DataSetWriterName")
# How OPC UA spells a time stamp that is not set.
_NO_TIME = ("0001-01-01", "1601-01-01")
_NUMBER_TYPES = range(1, 12)
"""Boolean, the integers, Float and Double."""
_STATUS_TYPE = (19, "19", "StatusCode")


def data_sets(node: Any, sent: Any = None) -> Iterator[tuple[dict[str, Any], dict[str, Any], Any]]:
    """Yield each data set's header, its fields, and when it was sent."""
    if isinstance(node, list):
        for item in node:
            yield from data_sets(item, sent)
    elif not isinstance(node, dict):
        raise Unusable(Reason.MALFORMED, "expected an OPC UA PubSub message in JSON")
    elif node.get("MessageType", "ua-data") not in _WITH_DATA:
        return
    elif "Messages" in node:
        yield from data_sets(node["Messages"], node.get("Timestamp"))
    elif isinstance(node.get("Payload"), dict):
        yield node, node["Payload"], node.get("Timestamp", sent)
    elif node.keys().isdisjoint(_WRITER_KEYS) and node.get("MessageType") != "ua-keepalive":
        yield {}, node, sent
    else:
        yield node, {}, node.get("Timestamp", sent)


def unwrap(field: Any) -> tuple[Any, list[Any], list[Any]]:
    """Return the value inside any nest of variants and data values, and their statuses and times.

    A variant cannot have a status beside its value, so it carries a bad one in the value's place
    (OPC 10000-14, 6.2.4.2).
    """
    statuses: list[Any] = []
    stamps: list[Any] = []
    while isinstance(field, dict):
        kind = field.get("UaType", field.get("Type"))
        stamps += field.get("SourceTimestamp"), field.get("ServerTimestamp")
        if (status := _status(field)) is not None:
            statuses.append(status)
        if not field.keys().isdisjoint(("Value", "Body")):
            field = field.get("Value", field.get("Body"))
            if kind in _STATUS_TYPE:
                return None, [*statuses, field or 0], stamps
        elif "Code" in field or "Symbol" in field:
            return None, [*statuses, field], stamps
        elif kind in _NUMBER_TYPES:
            # A number cannot be null, and some stacks leave out a zero as its default.
            return 0, statuses, stamps
        else:
            return None if statuses or any(stamps) or not field else field, statuses, stamps
    return field, statuses, stamps


def _is_history(field: Any) -> bool:
    return isinstance(field, list) and any(isinstance(each, dict) for each in field)


def _status(holder: dict[str, Any]) -> Any:
    status = holder.get("StatusCode", holder.get("Status"))
    return status.get("Code", status.get("Symbol", 0)) if isinstance(status, dict) else status


class OpcUaDecoder(TagDecoder):
    def __init__(self, targets: Sequence[Target]) -> None:
        super().__init__(targets)
        self._writers: dict[Target, set[str]] = {}
        """The names of the writer from which each sensor last had a field."""

    def _spellings(self, select: str) -> Iterable[str]:
        return select, select.removeprefix("Payload.").removesuffix(".Value")

    def _decode(self, message: Message) -> str | None:
        name = None
        failed: dict[str, tuple[Any, Any]] = {}
        for header, fields, sent in data_sets(message.json()):
            writer = {f"{header[key]}." for key in _WRITER_KEYS if key in header}
            status = _status(header)
            for name, field in fields.items():
                for stem in ("", *writer):
                    for target in self._targets.get(stem + name, ()):
                        self._writers[target] = writer
                        for each in field if _is_history(field) else (field,):
                            self._take(message, target, each, status, sent)
            if not fields and status is not None and not is_good_ua(status):
                failed |= dict.fromkeys(writer, (status, sent))
        # A data set that has failed as a whole may come with its status alone.
        for target, writer in self._writers.items() if failed else ():
            if stems := writer & failed.keys():
                self._take(message, target, None, *failed[min(stems)])
        return name

    @staticmethod
    def _take(message: Message, target: Target, field: Any, status: Any, sent: Any) -> None:
        value, statuses, stamps = unwrap(field)
        if statuses:
            status = next((each for each in statuses if not is_good_ua(each)), None)
        if isinstance(status, dict):
            status = _status({"Status": status})
        stamps.append(sent)
        stamp = next((s for s in stamps if s is not None and str(s)[:10] not in _NO_TIME), None)
        message.add(target, value, stamp, status, is_good_ua)
