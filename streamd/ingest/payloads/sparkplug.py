"""The format `sparkplug`: a Sparkplug B 3.0 host that only listens.

Data may name a metric by an alias and leave out its type, so the host keeps what each edge node's
births declared, for as long as that node's session lasts.
"""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

from streamd.config.source import DEVICE_TYPES, NODE_TYPES, SPARKPLUG, sparkplug_address
from streamd.core.errors import import_extra
from streamd.core.timebase import SECOND, Micros
from streamd.ingest.payloads.message import Message, Target
from streamd.ingest.samples import Input, Reason, Rejection
from streamd.ingest.topics import FilterTree, disjoint, name_suffix
from streamd.ingest.values import Unusable, show

MOST_NODES = 20_000
MOST_METRICS = 1_000_000
"""The most that all births together may declare. Each device counts as ten."""
REBIRTH_INTERVAL = 30 * SECOND

_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}
_UNSIGNED_BITS = {5: 8, 6: 16, 7: 32, 8: 64}
_INTEGERS = ("int_value", "long_value")
_BOOLEAN = 11
_GOOD = 192
_COMPRESSED = b"SPBV1.0_COMPRESSED"

Wanted = dict[bytes, list[Target]]
"""Sensors by the name of their metric."""


NodeId = tuple[str, str]
"""The group and the edge node."""


@dataclass(slots=True)
class _Device:
    """What one birth declared, for a device or for the node itself."""

    born: bool = False
    dead: bool = False
    aliases: dict[int, bytes] = field(default_factory=dict)
    datatypes: dict[bytes, int] = field(default_factory=dict)
    wanted: list[tuple[Wanted, str]] = field(default_factory=list)
    """The sensors that listen to it, each group with what to add to their names."""
    sensors: dict[str, None] = field(default_factory=dict)
    """The sensors that have had a value from this device, in order."""

    @property
    def size(self) -> int:
        return 10 + max(len(self.aliases), len(self.datatypes))


@dataclass(slots=True)
class _Node:
    devices: dict[str | None, _Device] = field(default_factory=dict)
    session: int | None = None
    """The birth's bdSeq."""
    seq: int | None = None
    dead: bool = False
    heard: Micros = 0

    @property
    def sensors(self) -> list[str]:
        return [name for device in self.devices.values() for name in device.sensors]


class SparkplugHost:
    def __init__(self, targets: Sequence[Target], *, rebirth: bool) -> None:
        self._payload = import_extra(
            "streamd.ingest.payloads.sparkplug_pb2", "sparkplug", "The format sparkplug"
        ).Payload
        self._rebirth = rebirth
        by_address: dict[str, Wanted] = {}
        for target in targets:
            wanted = by_address.setdefault(sparkplug_address(target.settings.topic or ""), {})
            wanted.setdefault((target.settings.select or "").encode(), []).append(target)
        self._by_address = by_address
        self._addresses: FilterTree[Wanted] = FilterTree()
        for address, wanted in by_address.items():
            self._addresses.add(address, wanted)
        self._filters = disjoint(map(_node_filter, by_address))
        self._topics: FilterTree[None] = FilterTree()
        for topic_filter in self._filters:
            self._topics.add(topic_filter, None)
        self._nodes: dict[NodeId, _Node] = {}
        self._size = 0
        self._lost_nodes: set[NodeId] = set()
        self._asked: dict[NodeId, Micros] = {}
        self._requests: dict[str, bytes] = {}

    def adopt(self, previous: "SparkplugHost") -> None:
        """Carry on the sessions of the nodes that both listen to, as after a new config."""
        for key, old in previous._nodes.items():
            if not self.wants(f"{SPARKPLUG}{key[0]}/NDATA/{key[1]}"):
                continue
            node = self._nodes[key] = replace(old, devices={})
            for device_id, device in old.devices.items():
                try:
                    wanted = self._wanted(key, device_id)
                except Unusable:
                    continue
                names = set(_names(wanted))
                sensors = {name: None for name in device.sensors if name in names}
                node.devices[device_id] = replace(device, wanted=wanted, sensors=sensors)
                self._size += device.size
        self._asked = {key: time for key, time in previous._asked.items() if key in self._nodes}

    def subscriptions(self) -> list[str]:
        return list(self._filters)

    def wants(self, topic: str) -> bool:
        levels = topic.split("/")
        kinds = {4: NODE_TYPES, 5: DEVICE_TYPES}.get(len(levels), ())
        return bool(kinds) and levels[2] in kinds and any(self._topics.match(topic))

    def lost(self) -> None:
        """Births and deaths may now go unheard, so no alias can be trusted any longer."""
        self._lost_nodes.update(key for key, node in self._nodes.items() if not node.dead)
        self._nodes.clear()
        self._asked.clear()
        self._size = 0

    def ask_for_births(self, now: Micros) -> None:
        """Ask the nodes that were lost, and those named by a sensor that has had no value."""
        keys, self._lost_nodes = self._lost_nodes.difference(self._nodes), set()
        for address, wanted in self._by_address.items():
            group, node_id, *_ = *address.split("/"), "#"
            if {group, node_id}.isdisjoint("+#"):
                node = self._nodes.get((group, node_id), _Node())
                valued = {name for device in node.devices.values() for name in device.sensors}
                valued.update([name.rpartition("/")[0] for name in valued])
                if not node.dead and any(t.name not in valued for t in chain(*wanted.values())):
                    keys.add((group, node_id))
        for key in sorted(keys):
            self._ask_for_birth(key, now)

    def take_requests(self) -> list[tuple[str, bytes]]:
        requests, self._requests = self._requests, {}
        return list(requests.items())

    def decode(self, message: Message) -> None:
        _, group, kind, node_id, *rest = message.topic.split("/")
        key, device_id = (group, node_id), rest[0] if rest else None
        node = self._node(key)
        try:
            payload = self._parse(message, kind)
        except Unusable as unreadable:
            # Its aliases may differ from the last birth's, which must not be used in their place.
            if kind.endswith("BIRTH"):
                ids = [each for each in node.devices if device_id in (None, each)]
                message.inputs += self._end(node, ids, "a birth was unreadable", message.arrival)
            sender = node.devices.get(device_id)
            names = sender.sensors if sender else _names(self._wanted(key, device_id))
            message.lose(unreadable, node.sensors if kind == "NDEATH" else names)
            return
        if kind == "NDEATH":
            self._node_death(message, node, payload)
            return
        if kind == "NBIRTH":
            self._node_birth(message, node, payload)
        since, node.heard = node.heard, message.arrival
        is_straggler = self._check_sequence(message, key, node, payload, since)
        device = self._device(key, node, device_id)
        if kind == "DDEATH":
            time = min(payload.timestamp * 1000 or message.arrival, message.arrival)
            message.inputs += self._end(node, [device_id], f"device {show(device_id)} died", time)
            self._device(key, node, device_id).dead = True
        elif kind.endswith("BIRTH"):
            self._birth(message, device, payload)
            node.dead = False
        elif not device.wanted:
            return
        elif node.dead or device.dead or not _read_metrics(message, device, payload):
            self._ask_for_birth(key, message.arrival)
            advice = "" if self._rebirth else "; mqtt.sparkplug.rebirth would ask for one"
            problem = Unusable(Reason.NO_BIRTH, f"data that no birth has declared{advice}")
            message.lose(problem, () if device.born else _names(device.wanted))
        elif not device.born:
            self._ask_for_birth(key, message.arrival)
        if is_straggler:
            # What was sent after it may be lost, so its own values are not known to last either.
            problem = Unusable(Reason.SEQUENCE_GAP, f"seq {payload.seq} came out of order")
            gap = message.rejection(problem, None, since)
            message.inputs.append(gap._replace(affects=tuple(node.sensors)))

    def named_metrics(self, message: Message) -> Iterator[tuple[str, object]]:
        """Yield the name and value of each metric that a message names."""
        for metric in self._parse(message, "").metrics:
            for name, member in _members(metric.name, metric) if metric.name else ():
                yield name.decode(errors="replace"), _value(member, member.datatype)

    def _parse(self, message: Message, kind: str) -> Any:
        from google.protobuf.message import DecodeError

        message.check_size()
        if not message.payload and not kind.endswith("DEATH"):
            raise Unusable(Reason.EMPTY, "the payload is empty")
        try:
            payload = self._payload.FromString(message.payload)
            if payload.uuid != _COMPRESSED:
                return payload
            inner = self._payload.FromString(_inflate(payload.body, message.largest))
            if payload.HasField("seq") and not inner.HasField("seq"):
                inner.seq = payload.seq
            return inner
        except DecodeError:
            raise Unusable(Reason.MALFORMED, "not a Sparkplug B payload") from None

    def _node(self, key: NodeId) -> _Node:
        if key not in self._nodes:
            if len(self._nodes) >= MOST_NODES:
                raise Unusable(Reason.LIMIT, f"more than {MOST_NODES:,} edge nodes")
            self._nodes[key] = _Node()
        return self._nodes[key]

    def _device(self, key: NodeId, node: _Node, device_id: str | None) -> _Device:
        if device_id not in node.devices:
            device = _Device(wanted=self._wanted(key, device_id))
            self._grow(device.size)
            node.devices[device_id] = device
        return node.devices[device_id]

    def _wanted(self, key: NodeId, device_id: str | None) -> list[tuple[Wanted, str]]:
        address = "/".join(key if device_id is None else (*key, device_id))
        return [(wanted, name_suffix(levels)) for wanted, levels in self._addresses.match(address)]

    def _grow(self, size: int) -> None:
        if self._size + size > MOST_METRICS:
            raise Unusable(Reason.LIMIT, f"more than {MOST_METRICS:,} Sparkplug metrics")
        self._size += size

    def _node_birth(self, message: Message, node: _Node, payload: Any) -> None:
        session = _session(payload)
        ids = [device_id for device_id in node.devices if device_id is not None]
        # A node that had left would have been heard to die, so only a changed bdSeq shows more.
        if None not in (session, node.session) and session != node.session:
            cause = f"topic {show(message.topic)}: the edge node began a new session"
            message.inputs += self._end(node, ids, cause, message.arrival)
        else:  # A rebirth: the devices are still there, and are about to declare themselves again.
            for device_id in ids:
                self._forget(node.devices[device_id])
        node.session, node.seq, node.dead = session, None, False

    def _node_death(self, message: Message, node: _Node, payload: Any) -> None:
        session = _session(payload)
        # The will of an earlier session can arrive after the next birth.
        if session is None or node.session is None or session == node.session:
            cause = f"topic {show(message.topic)}: the edge node died"
            message.inputs += self._end(node, list(node.devices), cause, message.arrival)
            node.seq, node.dead = None, True

    def _end(self, node: _Node, ids: Sequence[str | None], cause: str, time: Micros) -> list[Input]:
        inputs: list[Input] = []
        for device in map(node.devices.pop, ids):
            self._size -= device.size
            inputs += (Rejection(Reason.OFFLINE, cause, name, time) for name in device.sensors)
        return inputs

    def _check_sequence(
        self, message: Message, key: NodeId, node: _Node, payload: Any, since: Micros
    ) -> bool:
        """End the node's values if messages were lost. Return whether this one is out of order."""
        if not payload.HasField("seq"):
            return False
        last, node.seq = node.seq, payload.seq
        if last is None or payload.seq == (expected := (last + 1) % 256):
            return False
        self._ask_for_birth(key, message.arrival)
        if (payload.seq - expected) % 256 > 128:
            return True
        # The values in this message are known, even if its clock is behind ours.
        stamps = (m.timestamp or payload.timestamp for m in payload.metrics if not m.is_historical)
        since = min([since, *(stamp * 1000 - 1 for stamp in stamps if stamp)])
        cause = f"messages were lost: expected seq {expected}, got {payload.seq}"
        message.lose(Unusable(Reason.SEQUENCE_GAP, cause), node.sensors, since)
        return False

    def _forget(self, device: _Device) -> None:
        self._size -= device.size
        device.aliases, device.datatypes, device.born = {}, {}, False
        self._size += device.size

    def _birth(self, message: Message, device: _Device, payload: Any) -> None:
        self._forget(device)
        aliases = {m.alias: m.name for m in payload.metrics if m.HasField("alias")}
        datatypes = {
            n: m.datatype for each in payload.metrics for n, m in _members(each.name, each)
        }
        self._grow(max(len(aliases), len(datatypes)))
        device.aliases, device.datatypes, device.born, device.dead = aliases, datatypes, True, False
        _read_metrics(message, device, payload, born=True)
        for wanted, _ in device.wanted:
            for name in sorted(wanted.keys() - datatypes.keys()):
                if not (target := wanted[name][0]).settings.is_wildcard:
                    message.refuse(target, Reason.MISSING, f"the birth has no metric {show(name)}")

    def _ask_for_birth(self, key: NodeId, now: Micros) -> None:
        if not self._rebirth or abs(now - self._asked.get(key, -(2**62))) < REBIRTH_INTERVAL:
            return
        self._asked[key] = now
        command = self._payload(timestamp=max(now, 0) // 1000)
        command.metrics.add(
            name=b"Node Control/Rebirth",
            timestamp=command.timestamp,
            datatype=_BOOLEAN,
            boolean_value=True,
        )
        self._requests[f"{SPARKPLUG}{key[0]}/NCMD/{key[1]}"] = command.SerializeToString()


def _inflate(body: bytes, largest: int) -> bytes:
    """Unpack what Eclipse Tahu compresses: GZIP, or DEFLATE with or without zlib's header."""
    for window in (zlib.MAX_WBITS | 32, -zlib.MAX_WBITS):
        stream = zlib.decompressobj(window)
        try:
            raw = stream.decompress(body, largest + 1)
        except zlib.error:
            continue
        if len(raw) > largest:
            cause = f"the compressed payload unpacks to over limits.payload ({largest:,})"
            raise Unusable(Reason.TOO_LARGE, cause)
        if stream.eof:
            return raw
    raise Unusable(Reason.MALFORMED, "the compressed payload is neither GZIP nor DEFLATE")


def _names(wanted: list[tuple[Wanted, str]]) -> list[str]:
    return [t.name + suffix for group, suffix in wanted for t in chain(*group.values())]


def _node_filter(address: str) -> str:
    """A node and its devices share one sequence, so all of their messages are needed."""
    group, node, *_ = *address.split("/"), "#"
    if node == "#":
        return f"{SPARKPLUG}#" if group == "#" else f"{SPARKPLUG}{group}/#"
    return f"{SPARKPLUG}{group}/+/{node}/#"


def _read_metrics(message: Message, device: _Device, payload: Any, born: bool = False) -> bool:
    """Add the wanted values, and return whether every metric could be understood."""
    understood, start = True, len(message.inputs)
    for metric in payload.metrics:
        name = metric.name or (metric.HasField("alias") and device.aliases.get(metric.alias))
        if not name:
            understood = False
            continue
        for path, member in _members(name, metric):
            for wanted, suffix in device.wanted:
                message.suffix = suffix
                for target in wanted.get(path, ()):
                    stamp = member.timestamp or metric.timestamp or payload.timestamp
                    if born:  # A metric's own time is that of its last change.
                        stamp = payload.timestamp and max(stamp, payload.timestamp)
                    datatype = member.datatype or device.datatypes.get(path, 0)
                    if metric.is_historical or member.is_historical:
                        message.refuse(target, Reason.HISTORICAL, f"{show(path)} is history")
                    elif datatype or member.WhichOneof("value") not in _INTEGERS:
                        value = _value(member, datatype)
                        message.add(target, value, stamp or None, _quality(member), _is_good, born)
                        device.sensors[target.name + suffix] = None
                    else:  # Without its type, 255 may as well be -1.
                        understood = False
    message.suffix = ""
    message.sort(start)
    return understood


def _members(name: bytes, metric: Any) -> Iterator[tuple[bytes, Any]]:
    """Yield a metric, or the members of an instance of a template as `instance/member`."""
    if not metric.HasField("template_value"):
        yield name, metric
    elif not metric.template_value.is_definition:
        for member in metric.template_value.metrics:
            yield from _members(name + b"/" + member.name, member)


def _session(payload: Any) -> int | None:
    numbers = (m.long_value or m.int_value for m in payload.metrics if m.name == b"bdSeq")
    return next(numbers, None)


def _value(metric: Any, datatype: int) -> object:
    held = metric.WhichOneof("value")
    if metric.is_null or held is None:
        return None
    value = getattr(metric, held)
    if held in _INTEGERS and (bits := _SIGNED_BITS.get(datatype) or _UNSIGNED_BITS.get(datatype)):
        # Senders differ in how far they extend the sign, so only the declared width counts.
        value &= (1 << bits) - 1
        if datatype in _SIGNED_BITS and value >> (bits - 1):
            value -= 1 << bits
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _quality(metric: Any) -> int | None:
    if metric.HasField("properties"):
        for key, entry in zip(metric.properties.keys, metric.properties.values, strict=False):
            if key == b"Quality" and not entry.is_null:
                return int(entry.int_value or entry.long_value)
    return None


def _is_good(code: object) -> bool:
    return code == _GOOD
