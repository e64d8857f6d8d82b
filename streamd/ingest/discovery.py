"""Finding the sensors in messages that no config describes yet.

A first pass finds the address of each number. A second reads the messages with a sensor for each
address, through the daemon's own decoders, so what is proposed is known to be read.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

from pydantic import ValidationError

from streamd.config.sensor import SensorSettings
from streamd.config.settings import Config
from streamd.config.source import SPARKPLUG
from streamd.core.errors import UserError, some
from streamd.core.timebase import Micros
from streamd.ingest.payloads.addresses import Address, is_number, json_addresses
from streamd.ingest.payloads.document import parse_json, trim
from streamd.ingest.payloads.influx import InfluxDecoder, TelegrafDecoder
from streamd.ingest.payloads.message import Message, Rules, Target
from streamd.ingest.payloads.opcua import data_sets, unwrap
from streamd.ingest.router import Router
from streamd.ingest.samples import Reason, Sample
from streamd.ingest.values import Unusable

if TYPE_CHECKING:
    from streamd.ingest.payloads.sparkplug import SparkplugHost

MOST_SENSORS = 10_000
_FIRST_MESSAGES = 20_000
_MOST_SHAPES = 200_000
_READINGS_AND_TIMES = re.compile(
    rb'(?i)"[\d:.TZ +-]{19,}+"|("[^"]*id"\s*+:\s*+\d++|"(?:[^"\\]++|\\.)*+")|-?\d[\d.e+-]*+'
)
_STATUS_KEYS = {"online", "version", "time"}
_OWN_LEVELS = ("status", "answer", "estimate/", "alarm/", "value/", "lower/", "upper/", "active/")
_POINT_LABELS = ("Quality", "quality", "DataType")
_SPARKPLUG_LABELS = ("bdSeq", "Node Control/", "Device Control/", "Properties/")
_SPARKPLUG_DATA = {"NBIRTH": "NDATA", "NDATA": "NDATA", "DBIRTH": "DDATA", "DDATA": "DDATA"}


class Received(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    arrival: Micros


class Discovery:
    def __init__(self, config: Config, messages: Callable[[], Iterable[Received]]) -> None:
        """`messages` is called once for each pass."""
        self._config, self._messages, self._rules = config, messages, Rules(config)
        self._own_topics = {f"{config.mqtt.prefix}/"}
        self._numbered: set[str] = set()
        self.notes: list[str] = []
        """What the user should know about the messages that give no sensor."""
        self._preview()
        found, topics = self._find()
        self.addresses = _named(found)
        """Each series of numbers, under a distinct name."""
        self.unreadable = sorted(topics)
        """The topics on which no number was found."""
        if unborn := [each for each in self.unreadable if each.startswith(SPARKPLUG)]:
            self.notes.append(
                f"No metric was named on {some(unborn, 5)}. A Sparkplug node that sends aliases "
                "names them only in its birth, so have it reborn while init listens."
            )

    def samples(self) -> Iterator[Sample]:
        """Yield the readings. An address whose time stamps are all unusable is changed to none."""
        read: set[str] = set()
        mistimed: set[str] = set()
        undated: dict[str, Sample] = {}
        for _ in range(2):
            names = mistimed - read if mistimed else self.addresses.keys()
            sensors = {name: SensorSettings(**self.addresses[name].settings()) for name in names}
            router = Router(self._config.model_copy(update={"sensors": sensors}))
            for topic, payload, retained, arrival in self._messages() if sensors else ():
                # A retained value with no time stamp still shows what size the readings are.
                for item in router.decode(topic, payload, False, arrival):
                    if not isinstance(item, Sample):
                        if item.sensor and item.reason in (Reason.BAD_TIME, Reason.FUTURE):
                            mistimed.add(item.sensor)
                    elif retained and item.time == arrival:
                        undated[item.sensor] = item
                    else:
                        read.add(item.sensor)
                        yield item
            if not (mistimed := mistimed - read):
                break
            for name in mistimed:
                address = self.addresses[name]
                self.addresses[name] = replace(address, time_path=None, time_source="arrival")
        yield from (sample for name, sample in undated.items() if name not in read)

    def _preview(self) -> None:
        """Find the prefixes of other streamd daemons, and the topics whose `id` only ever rises."""
        latest: dict[str, int] = {}
        repeated: set[str] = set()
        for topic, payload, _, _ in islice(self._messages(), _FIRST_MESSAGES):
            body = None
            if topic.endswith("/status") or b'"id"' in payload:
                with suppress(Unusable):
                    body = parse_json(payload)
            if not isinstance(body, dict):
                continue
            if topic.endswith("/status") and body.keys() in (_STATUS_KEYS, {"online"}):
                # A device may send such a status too, and then has readings beside it.
                prefix = topic.removesuffix("status")
                self._own_topics.update(prefix + level for level in _OWN_LEVELS)
            if type(number := body.get("id")) is int:
                if topic in latest and number <= latest[topic]:
                    repeated.add(topic)
                latest[topic] = number
        self._numbered = latest.keys() - repeated

    def _find(self) -> tuple[list[Address], set[str]]:
        found: dict[Address, bool] = {}
        topics: set[str] = set()
        shapes: set[int] = set()
        fruitful, own = set(), tuple(self._own_topics)
        for received in self._messages():
            topic = received.topic
            if topic.startswith(own) or _is_sparkplug_control(topic):
                continue
            if (shape := hash((topic, _shape(received.payload)))) in shapes:
                continue
            if len(shapes) < _MOST_SHAPES:
                shapes.add(shape)
            if len(topics) < MOST_SENSORS:
                topics.add(topic)
            with suppress(Unusable):
                for address in self._addresses(Message(*received, self._rules)):
                    fruitful.add(topic if topic in topics else "")
                    if address not in found and len(found) <= MOST_SENSORS:
                        found[address] = _is_valid(address)
        if len(found) > MOST_SENSORS:
            found.popitem()
            self.notes.append(
                f"Only the first {MOST_SENSORS:,} sensors are proposed. Choose fewer topics."
            )
        valid = [address for address, is_valid in found.items() if is_valid]
        fruitful |= {address.topic for address in valid}
        return valid, topics - fruitful

    def _addresses(self, message: Message) -> Iterable[Address]:
        message.check_size()
        if message.topic.startswith(SPARKPLUG):
            return self._metrics(message)
        text = trim(message.payload)
        if text[:1] not in b'{["':
            is_bare = is_number(text.decode(errors="replace"))
            return [Address(message.topic)] if is_bare else _points(message, "influx")
        document = message.json()
        first = document[0] if isinstance(document, list) and document else document
        if isinstance(first, dict):
            if _is_kepware(first) and first is document:
                return _kepware_tags(message.topic, first["values"])
            if _is_telegraf(first):
                return _points(message, "telegraf")
            if _is_opcua(first):
                return _opcua_fields(message.topic, document)
        numbered = message.topic in self._numbered
        return json_addresses(message.topic, document, numbers_messages=numbered)

    @cached_property
    def _sparkplug(self) -> "SparkplugHost | None":
        from streamd.ingest.payloads.sparkplug import SparkplugHost

        try:
            return SparkplugHost([], rebirth=False)
        except UserError as error:
            self.notes.append(f"{error}.")
            return None

    def _metrics(self, message: Message) -> Iterator[Address]:
        levels = message.topic.split("/")
        levels[2] = _SPARKPLUG_DATA[levels[2]]
        for name, value in self._sparkplug.named_metrics(message) if self._sparkplug else ():
            if is_number(value) and not name.startswith(_SPARKPLUG_LABELS):
                yield Address("/".join(levels), "sparkplug", name, tag=name)


def _shape(payload: bytes) -> bytes | None:
    """Return a payload without its readings and times. One of a known shape has no new address."""
    if payload[:1] in (b"{", b"["):
        return b"#".join(part or b"" for part in _READINGS_AND_TIMES.split(payload))
    return None if payload.replace(b".", b"", 1).removeprefix(b"-").isdigit() else payload


def _is_sparkplug_control(topic: str) -> bool:
    return topic.startswith(SPARKPLUG) and [*topic.split("/"), ""][2] not in _SPARKPLUG_DATA


def _is_valid(address: Address) -> bool:
    try:
        return not SensorSettings(**address.settings()).is_wildcard
    except ValidationError:
        return False


def _named(addresses: list[Address]) -> dict[str, Address]:
    """Name each by its sender's own tag where no other has the same, and otherwise by its path."""
    tags = Counter(address.tag for address in addresses)
    named: dict[str, Address] = {}
    for address in sorted(addresses, key=lambda each: each.topic):
        name = address.tag if address.tag and tags[address.tag] == 1 else address.path
        name = name.strip() or "sensor"
        while name in named:
            name += "_2"
        named[name] = address
    return named


def _is_kepware(document: dict[str, Any]) -> bool:
    entries = document.get("values")
    return isinstance(entries, list) and any(
        isinstance(entry, dict) and {"id", "v"} <= entry.keys() for entry in entries
    )


def _kepware_tags(topic: str, entries: list[Any]) -> Iterator[Address]:
    for entry in entries:
        if isinstance(entry, dict) and "id" in entry and is_number(entry.get("v")):
            yield Address(topic, "kepware", str(entry["id"]), tag=str(entry["id"]))


def _is_telegraf(document: dict[str, Any]) -> bool:
    metrics = document.get("metrics")
    metric = metrics[0] if isinstance(metrics, list) and metrics else document
    return isinstance(metric, dict) and isinstance(metric.get("fields"), dict) and "name" in metric


def _points(message: Message, payload_format: str) -> Iterator[Address]:
    kind = InfluxDecoder if payload_format == "influx" else TelegrafDecoder
    decoder = kind([Target("", SensorSettings())])
    for point in decoder.points(message):
        labels = {k: str(v) for k, v in point.tags.items() if k not in _POINT_LABELS}
        for key, raw in point.fields.items():
            if key not in _POINT_LABELS and is_number(decoder.value(raw)):
                select = f"{point.measurement}.{key}"
                yield Address(message.topic, payload_format, select, tuple(sorted(labels.items())))


def _is_opcua(document: dict[str, Any]) -> bool:
    """Data values with no header and no variant in them are read as any other JSON."""
    if str(document.get("MessageType")).startswith("ua-") or "DataSetWriterId" in document:
        return True
    if isinstance(document.get("Messages"), list) or isinstance(document.get("Payload"), dict):
        return True
    fields = [each for each in document.values() if isinstance(each, dict)]
    fields += [each["Value"] for each in fields if isinstance(each.get("Value"), dict)]
    return any("UaType" in each or {"Type", "Body"} <= each.keys() for each in fields)


def _opcua_fields(topic: str, document: Any) -> Iterator[Address]:
    for header, fields, _ in data_sets(document):
        writer = header.get("DataSetWriterName", header.get("DataSetWriterId"))
        for name, field in fields.items():
            if is_number(unwrap(field[0] if isinstance(field, list) and field else field)[0]):
                select = name if writer is None else f"{writer}.{name}"
                yield Address(topic, "opcua", select, tag=name)
