"""The formats `auto` and `json`: a bare value, or the values at a path in any JSON."""

from collections.abc import Iterator, Sequence
from typing import Any

from streamd.ingest.payloads import senml
from streamd.ingest.payloads.document import trim
from streamd.ingest.payloads.message import Message, Target
from streamd.ingest.payloads.paths import ABSENT, TOP, Found, Paths, Place, into
from streamd.ingest.samples import Reason
from streamd.ingest.values import Unusable, is_good_classic, is_good_ua

VALUE_KEYS = ("value", "Value", "v", "val")
OUTER_TIME_KEYS = ("time", "ts", "timestamp", "timestamp_ms")
TIME_KEYS = (*OUTER_TIME_KEYS, "SourceTimestamp", "sourceTimestamp", "Timestamp", "Time", "t")
_STATUS_RULES = dict.fromkeys(("StatusCode", "statusCode"), is_good_ua)
QUALITY_RULES = {
    **dict.fromkeys(("quality", "Quality", "qualityCode", "q"), is_good_classic),
    **_STATUS_RULES,
}
_FEW = 16
_FIRST_MESSAGES = 100
"""A sensor that is absent from this many first messages is reported, once."""
_MOST_IN_A_BATCH = 200_000
_NOTHING_FOUND = Found()

Devices = dict[tuple[str, ...], dict[tuple[str, ...], list[Target]]]
"""Sensors by the keys of their `where`, and then by its values."""


def _first(holder: Any, keys: Sequence[str]) -> Any:
    if isinstance(holder, dict):
        for key in keys:
            if key in holder:
                return holder[key]
    return None


def _spell(value: Any) -> str:
    """Return a JSON value as `where` has it."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(value).lower() if isinstance(value, bool) else str(value)


def _records(place: Place) -> Iterator[Place]:
    """Yield a place, or each element of a list of records that is there."""
    value, holder, _, trail = place
    if isinstance(value, list) and _has_records(value):
        for index, element in enumerate(value):
            yield from _records((element, holder, "", into(trail, index, element)))
    else:
        yield place


def _has_records(items: list[Any]) -> bool:
    return any(isinstance(i, dict) or (isinstance(i, list) and _has_records(i)) for i in items)


class JsonDecoder:
    __slots__ = (
        "_bare",
        "_messages",
        "_paths",
        "_selected",
        "_senml",
        "_targets",
        "_unconditional",
        "_unheard",
    )

    def __init__(self, targets: Sequence[Target]) -> None:
        self._selected: dict[str | None, Devices] = {}
        paths: set[str] = set()
        for target in targets:
            source, where = target.settings, target.settings.where or {}
            paths.update(filter(None, (source.select, source.time_path, source.quality_path)))
            paths.update(where)
            devices = self._selected.setdefault(source.select, {}).setdefault(tuple(where), {})
            devices.setdefault(tuple(where.values()), []).append(target)
        self._unconditional = {p: d[()][()] for p, d in self._selected.items() if list(d) == [()]}
        """The sensors at each path at which none has a `where`."""
        self._paths = Paths(paths) if paths else None
        self._bare = [t for t in targets if t.settings.select is None and not t.settings.where]
        self._targets = [t for t in targets if t.settings.select is not None or t.settings.where]
        self._unheard = dict.fromkeys(self._targets)
        self._messages = 0
        self._senml = senml.Series()

    def decode(self, message: Message) -> None:
        if self._paths is None and (number := _bare_number(message.payload)) is not None:
            for target in self._bare:
                message.add(target, number)
            return
        document = self._parse(message)
        if not isinstance(document, dict | list):
            for target in self._bare:
                self._take(message, target, (document, None, "", TOP), document, _NOTHING_FOUND)
            if not self._bare:
                raise Unusable(Reason.MALFORMED, "expected a JSON object, for select to look in")
            return
        if is_pack := isinstance(document, list) and senml.is_pack(document):
            document = senml.resolve(document, None if message.retained else message.arrival)
        elif self._paths is None and isinstance(document, dict):
            for target in self._bare:
                self._take(message, target, (document, None, "", TOP), document, _NOTHING_FOUND)
            return
        found = self._paths.find(document) if self._paths else Found()
        if None in self._selected:
            found.places[None] = [(document, None, "", TOP)]
        for path, places in found.places.items():
            targets = self._unconditional.get(path)
            if targets and len(places) == 1 and not (is_pack or isinstance(places[0][0], list)):
                for target in targets:
                    self._unheard.pop(target, None)
                    self._take(message, target, places[0], document, found)
            elif path in self._selected:
                self._share(message, path, places, document, found, is_pack)
        if self._unheard:
            self._report_unheard(message)

    @staticmethod
    def _parse(message: Message) -> Any:
        payload = message.payload
        if payload[:1] != b"{":
            payload = trim(payload)
            if payload[:1] not in b'{["':
                return payload.decode(errors="replace")
        return message.json()

    def _share(
        self,
        message: Message,
        path: str | None,
        places: list[Place],
        document: Any,
        found: Found,
        is_pack: bool,
    ) -> None:
        """Give the values at one path to the sensors whose `where` they fit."""
        if len(places) > 1 or isinstance(places[0][0], list):
            places = [record for place in places for record in _records(place)]
        takers: list[tuple[Target, Place]] = []
        for keys, devices in self._selected[path].items():
            for place in places:
                values: tuple[str, ...] = ()
                if keys:
                    holder = place[0] if isinstance(place[0], dict) else place[1]
                    values = tuple(_spell(found.beside(key, holder, place[3])[0]) for key in keys)
                for target in devices.get(values, ()):
                    takers.append((target, place))
        if is_pack:
            records: dict[Target, list[Place]] = {}
            for target, place in takers:
                records.setdefault(target, []).append(place)
            takers = [(t, p) for t in records for p in self._senml.own(message, t, records[t])]
        for target, place in takers:
            if len(message.inputs) >= _MOST_IN_A_BATCH:
                raise Unusable(Reason.LIMIT, f"the message has over {_MOST_IN_A_BATCH:,} values")
            self._unheard.pop(target, None)
            self._take(message, target, place, document, found)

    def _report_unheard(self, message: Message) -> None:
        """A message may lack any field. Only what has never come hints at a misspelt setting."""
        self._messages += 1
        none_came = len(self._unheard) == len(self._targets)
        if not none_came and self._messages != _FIRST_MESSAGES:
            return
        # Devices that share a topic are heard one at a time.
        lacking = [
            t for t in self._unheard if self._messages == _FIRST_MESSAGES or not t.settings.where
        ]
        if none_came and len(lacking) > _FEW:
            raise Unusable(Reason.MISSING, "no message has had any of the selected paths yet")
        refused = {item.sensor for item in message.inputs}
        for target in (t for t in lacking if t.name + message.suffix not in refused):
            source = target.settings
            fitting = " that fits where" if source.where else ""
            cause = f"no message{fitting} has had anything at {source.select or 'value'!r} yet"
            message.refuse(target, Reason.MISSING, cause)

    @staticmethod
    def _take(message: Message, target: Target, place: Place, document: Any, found: Found) -> None:
        raw, holder, key, trail = place
        if isinstance(raw, dict):
            for key in VALUE_KEYS:
                if key in raw:
                    break
            else:
                # A data value whose status is bad usually leaves out the value.
                key = "value"
                if all(rule(raw[name]) for name, rule in _STATUS_RULES.items() if name in raw):
                    cause = "no key 'value'; name the key with select"
                    message.refuse(target, Reason.MISSING, cause)
                    return
                raw = {**raw, key: None}
            holder, raw = raw, raw[key]
        stamp = flag = None
        is_good = is_good_classic
        # Beside a key such as `temperature`, a `t` or a `quality` may be just another reading.
        if key in VALUE_KEYS and len(holder) > 1 and isinstance(holder, dict):
            stamp = _first(holder, TIME_KEYS)
            if not QUALITY_RULES.keys().isdisjoint(holder):
                flag_key = next(name for name in QUALITY_RULES if name in holder)
                flag, is_good = holder[flag_key], QUALITY_RULES[flag_key]
        source = target.settings
        if source.time_path is not None and target.stamped:
            stamp = found.beside(source.time_path, holder, trail)[0]
            if stamp is None or stamp is ABSENT:
                message.refuse(target, Reason.BAD_TIME, f"no time stamp at {source.time_path!r}")
                return
        elif stamp is None:
            for node in (holder, *trail[1], document):
                if (stamp := _first(node, OUTER_TIME_KEYS)) is not None:
                    break
        if source.quality_path is not None:
            flag, flag_key = found.beside(source.quality_path, holder, trail)
            flag = None if flag is ABSENT else flag
            is_good = QUALITY_RULES.get(flag_key, is_good_classic)
        message.add(target, raw, stamp, flag, is_good)


def _bare_number(payload: bytes) -> float | None:
    """Read a payload that is only a number, the commonest kind, by a faster path."""
    try:
        return None if payload[:1] == b"{" or b"_" in payload else float(payload)
    except ValueError:
        return None
