"""The format `opcua`: OPC UA PubSub in JSON, with or without its headers."""

from collections.abc import Iterable, Iterator
from typing import Any

from streamd.ingest.payloads.message import Message, TagDecoder, Target
from streamd.ingest.samples import Reason
from streamd.ingest.values import Unusable, is_good_ua

_WITH_DATA = ("ua-data", "ua-keyframe", "ua-deltaframe", "ua-event")
_WRITER_KEYS = ("DataSetWriterId", "DataSetWriterName")
# How OPC UA spells a time stamp that is not set.
_NO_TIME = ("0001-01-01", "1601-01-01")


def _data_sets(node: Any, sent: Any = None) -> Iterator[tuple[dict[str, Any], dict[str, Any], Any]]:
    """Yield each data set's header, its fields, and when it was sent."""
    if isinstance(node, list):
        for item in node:
            yield from _data_sets(item, sent)
    elif not isinstance(node, dict):
        raise Unusable(Reason.MALFORMED, "expected an OPC UA PubSub message in JSON")
    elif node.get("MessageType", "ua-data") not in _WITH_DATA:
        return
    elif "Messages" in node:
        yield from _data_sets(node["Messages"], node.get("Timestamp"))
    elif isinstance(node.get("Payload"), dict):
        yield node, node["Payload"], node.get("Timestamp", sent)
    elif node.keys().isdisjoint(_WRITER_KEYS):
        yield {}, node, sent


def _unwrap(field: Any) -> Any:
    while isinstance(field, dict) and not field.keys().isdisjoint(("Value", "Body")):
        field = field.get("Value", field.get("Body"))
    return None if isinstance(field, dict) and _status(field) is not None else field


def _status(holder: dict[str, Any]) -> Any:
    status = holder.get("StatusCode", holder.get("Status"))
    return status.get("Code", status.get("Symbol", 0)) if isinstance(status, dict) else status


class OpcUaDecoder(TagDecoder):
    def _spellings(self, select: str) -> Iterable[str]:
        return select, select.removeprefix("Payload.").removesuffix(".Value")

    def _decode(self, message: Message) -> str | None:
        name = None
        for header, fields, sent in _data_sets(message.json()):
            stems = ["", *{f"{header[key]}." for key in _WRITER_KEYS if key in header}]
            for name, field in fields.items():
                for stem in stems:
                    for target in self._targets.get(stem + name, ()):
                        self._take(message, target, field, _status(header), sent)
        return name

    @staticmethod
    def _take(message: Message, target: Target, field: Any, status: Any, sent: Any) -> None:
        stamps = [sent]
        if isinstance(field, dict):
            stamps[:0] = field.get("SourceTimestamp"), field.get("ServerTimestamp")
            if (own := _status(field)) is not None:
                status = own
        stamp = next((s for s in stamps if s is not None and str(s)[:10] not in _NO_TIME), None)
        message.add(target, _unwrap(field), stamp, status, is_good_ua)
