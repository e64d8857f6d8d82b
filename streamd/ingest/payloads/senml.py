"""SenML in JSON (RFC 8428): resolving a pack's records, and keeping their quantities apart."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from streamd.core.timebase import SECOND, Micros
from streamd.ingest.payloads.message import Message, Target
from streamd.ingest.payloads.paths import Place
from streamd.ingest.samples import Reason
from streamd.ingest.tables.units import is_unit, raw_unit, spelling
from streamd.ingest.values import show

_BASES = frozenset({"bn", "bt", "bu", "bv", "bs", "bver"})
_LABELS = _BASES | {"n", "u", "v", "vs", "vb", "vd", "s", "t", "ut"}
_VALUES = ("v", "vb", "vs", "vd", "s")
_RELATIVE = 2**28
"""A time below this is relative to now (section 4.5.3)."""
_USUAL_SPELLINGS = {"Cel": "°C", "%RH": "%", "%EL": "%", "/100": "%", "deg": "°", "1/min": "rpm"}
_INTEGRALS = {"W": "J", "A": "C"}
_REMEMBERED_SENSORS = 100_000


def is_pack(document: list[Any]) -> bool:
    records = [record for record in document if isinstance(record, dict)]
    if any(not _BASES.isdisjoint(record) for record in records):
        return any(not record.keys().isdisjoint(_VALUES) for record in records)
    return bool(records) and all("n" in each and each.keys() <= _LABELS for each in records)


def resolve(pack: list[Any], now: Micros | None) -> list[Any]:
    """Return records with the full `name`, the short `n`, `u`, `v`, and `t` unless that is now.

    A record with only a sum has that as its `v`, and `is_sum` says so.
    `now` is None for a retained pack, whose relative times cannot be placed.
    """
    base: dict[str, Any] = {}
    records = []
    for record in pack:
        if not isinstance(record, dict):
            records.append(record)
            continue
        base |= {label: record[label] for label in _BASES & record.keys()}
        label = next((label for label in _VALUES if label in record), None)
        if label is None:
            continue
        resolved = {key: each for key, each in record.items() if key != "t"}
        resolved["name"] = f"{base.get('bn', '')}{record.get('n', '')}"
        resolved["v"] = _plus(base.get(f"b{label}"), record[label])
        resolved["u"], resolved["is_sum"] = record.get("u", base.get("bu")), label == "s"
        if "s" in record:
            resolved["s"] = _plus(base.get("bs"), record["s"])
        time = _plus(base.get("bt"), record.get("t", 0))
        if not _is_number(time) or not time < _RELATIVE:
            resolved["t"] = time
        elif time and now is not None:
            resolved["t"] = now / SECOND + max(time, -_RELATIVE * 10)
        records.append(resolved)
    return records


class _Quantity(NamedTuple):
    is_sum: bool
    unit: str

    def __str__(self) -> str:
        return f"{'a sum' if self.is_sum else 'a value'} in {show(self.unit or 'no unit')}"

    def fits(self, unit: str | None) -> bool:
        """Whether it may be in a sensor's unit. A sum is a value's integral over time (4.2)."""
        own = _INTEGRALS.get(self.unit, self.unit.removesuffix("/s")) if self.is_sum else self.unit
        if not (own and unit and is_unit(unit)):
            return True
        return spelling(unit) in (spelling(own), spelling(_USUAL_SPELLINGS.get(own, own)))


def _record(place: Place) -> dict[str, Any]:
    elements = place[3][1]
    return elements[-1] if elements and isinstance(elements[-1], dict) else {}


def _quantity(place: Place) -> _Quantity:
    record = _record(place)
    return _Quantity(bool(record.get("is_sum")) or place[2] == "s", str(record.get("u") or "")[:80])


class Series:
    """Gives each sensor the records of one name and one quantity, from one pack to the next."""

    def __init__(self) -> None:
        self._quantities: dict[str, _Quantity] = {}

    def own(self, message: Message, target: Target, places: list[Place]) -> Iterator[Place]:
        """Yield the records that are a sensor's, and reject those that leave it in doubt."""
        names = {_record(place).get("name", "") for place in places}
        quantities = list(map(_quantity, places))
        sensor, unit = target.name + message.suffix, raw_unit(target.settings)
        fitting = {each for each in quantities if each.fits(unit)}
        choices = sorted({each for each in fitting if not each.is_sum} or fitting)
        if len(self._quantities) >= _REMEMBERED_SENSORS:
            self._quantities.clear()
        if len(names) == len(choices) == 1:
            self._quantities.setdefault(sensor, choices[0])
        own = self._quantities.get(sensor)
        for place, quantity in zip(places, quantities, strict=True):
            if len(names) > 1:
                cause = f"the pack has several names; select one, such as {show(max(names))}"
            elif quantity == own:
                yield place
                continue
            elif own and (quantity not in fitting or quantity.is_sum > own.is_sum):
                continue  # The sensor has its readings, and this is something else.
            elif quantity not in fitting:
                cause = f"it is {quantity}, but the sensor's unit is {show(unit)}"
            else:
                other = own or next(each for each in choices if each != quantity)
                cause = f"the name has {quantity} and {other}; choose by where: {{u: UNIT}}"
            message.refuse(target, Reason.MALFORMED, cause)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _plus(base: Any, own: Any) -> Any:
    """Return the sum, or what cannot be added as text that its reader will reject."""
    if base is None or own is None:
        return own
    if own == 0:
        return base
    try:
        return float(base) + float(own)
    except (TypeError, ValueError, OverflowError):
        return f"{base!s:.40} plus {own!s:.40}"
