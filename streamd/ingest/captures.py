"""Captures: what `mosquitto_sub -F %j` writes, one message a line."""

import heapq
import json
import re
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import Any

import orjson

from streamd.config.settings import Config
from streamd.core.errors import DataError
from streamd.core.timebase import Micros
from streamd.ingest.discovery import Received
from streamd.ingest.files import DataFile
from streamd.ingest.payloads.message import Rules
from streamd.ingest.router import Router
from streamd.ingest.samples import Input, Reason, Rejection
from streamd.ingest.tables.names import readings
from streamd.ingest.times import LATEST
from streamd.ingest.values import PADDING, Unusable

_SUFFIXES = (".jsonl", ".ndjson", ".json")
_EXPECTED = "expected a line of `mosquitto_sub -F %j`, with tst, topic and payload"
_ESCAPED_BYTES = "surrogateescape"

Entry = tuple[Micros, str, int, tuple[str, bytes, bool] | Unusable]
"""Arrival, file, line, and the topic, payload and retain flag."""


def is_capture(file: DataFile) -> bool:
    named = file.name.lower().removesuffix(".gz").endswith(_SUFFIXES)
    return named or re.match(r'\[?\s*\{\s*"', file.start.lstrip(PADDING)) is not None


def read_captures(
    config: Config, files: Sequence[DataFile], progress: Callable[[int], None]
) -> Iterator[tuple[Micros, Input]]:
    """Yield each input with its arrival time, in the order in which the daemon would get it."""
    router = Router(config)
    entries = (_Capture(config, file).entries(progress) for file in files)
    for arrival, name, line, message in heapq.merge(*entries, key=itemgetter(0)):
        if isinstance(message, Unusable):
            yield arrival, Rejection(message.reason, f"{name}:{line}: {message.cause}")
            continue
        for item in router.decode(*message, arrival):
            if isinstance(item, Rejection):
                item = item._replace(detail=f"{name}:{line}: {item.detail}")
            yield arrival, item


def messages_in(config: Config, file: DataFile) -> Iterator[Received]:
    """Yield a capture's messages undecoded, without the lines that are none."""
    for arrival, _, _, message in _Capture(config, file).entries(lambda _: None):
        if not isinstance(message, Unusable):
            yield Received(*message, arrival)


class _Capture:
    def __init__(self, config: Config, file: DataFile) -> None:
        self._file = file
        self._rules = Rules(config)
        self._topics = {sensor.topic for sensor in config.sensors.values()}

    def entries(self, progress: Callable[[int], None]) -> Iterator[Entry]:
        name = self._file.name
        arrival = position = messages = 0
        first_problem = f"{name}: the capture is empty"
        for chunk in self._file.chunks():
            for number, line in enumerate(chunk.text.split("\n"), chunk.first_line):
                line = line.strip(PADDING + "[],")
                if not line or line.startswith(("#", "//", "```")):
                    continue
                try:
                    arrival, message = self._read(line)
                except Unusable as problem:
                    if first_problem.endswith("empty"):
                        first_problem = f"{name}:{number}: {problem.cause}"
                    yield arrival, name, number, problem
                else:
                    messages += 1
                    yield arrival, name, number, message
            progress(chunk.position - position)
            position = chunk.position
        progress(self._file.size - position)
        if not messages:
            raise DataError(first_problem)

    def _read(self, line: str) -> tuple[Micros, tuple[str, bytes, bool]]:
        record = _parse(line)
        if not isinstance(record, dict) or not isinstance(topic := record.get("topic"), str):
            raise Unusable(Reason.MALFORMED, _EXPECTED)
        if record.get("tst") is None:
            raise Unusable(Reason.BAD_TIME, _EXPECTED)
        arrival = self._rules.read_time(record["tst"], "auto", "", LATEST)
        if not topic.isascii() and topic not in self._topics:
            # An editor may have saved the file in a code page, or with its accents split off.
            topic = next((t for t in readings(topic) if t in self._topics), topic)
        retained = str(record.get("retain")).lower() in ("1", "1.0", "true")
        return arrival, (topic, _payload(record), retained)


def _parse(line: str) -> Any:
    try:
        return orjson.loads(line)
    except orjson.JSONDecodeError:
        pass
    try:
        return json.loads(line, strict=False)
    except (ValueError, RecursionError):
        raise Unusable(Reason.MALFORMED, f"not valid JSON: {_EXPECTED}") from None


def _payload(record: dict[str, Any]) -> bytes:
    try:
        if "payload_hex" in record:
            return bytes.fromhex(record["payload_hex"])
        payload = record.get("payload")
        if payload is None or isinstance(payload, str):
            return (payload or "").encode(errors=_ESCAPED_BYTES)
        return json.dumps(payload).encode()  # -F %J writes a JSON payload unquoted.
    except (ValueError, TypeError, RecursionError):
        raise Unusable(Reason.MALFORMED, "the payload cannot be read as bytes") from None
