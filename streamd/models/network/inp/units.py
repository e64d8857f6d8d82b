"""Converts the unit of a sensor to metres and litres per second."""

import math
import re
from functools import cache
from typing import Any, Literal

from streamd.models.network.inp.elements import FOOT, Network, Units

Measure = Literal["flow", "length", "pressure", "ratio"]
METRIC = Units("L/s", "m", "m", 1.0, 1.0, 1.0)

# Spellings of the trade that pint does not know, or takes for something else, in lower case.
_SPELLINGS = {
    "lps": "L/s",
    "lpm": "L/min",
    "lph": "L/h",
    "mld": "ML/day",
    "ml/d": "ML/day",
    "ml/day": "ML/day",
    "cms": "m**3/s",
    "cumec": "m**3/s",
    "cumecs": "m**3/s",
    "cmh": "m**3/h",
    "cmd": "m**3/day",
    "tcmd": "dam**3/day",
    "cfs": "ft**3/s",
    "cfm": "ft**3/min",
    "gpm": "gallon/min",
    "usgpm": "gallon/min",
    "gph": "gallon/h",
    "gpd": "gallon/day",
    "mgd": "megagallon/day",
    "mgal/d": "megagallon/day",
    "igpm": "imperial_gallon/min",
    "imgd": "megaimperial_gallon/day",
    "afd": "international_acre_foot/day",
    "psig": "psi",
    "barg": "bar",
    "bar(g)": "bar",
    "kpa": "kPa",
    "kpag": "kPa",
    "mpa": "MPa",
    "kg/cm2": "kgf/cm**2",
    **dict.fromkeys(("mh2o", "mwc", "mwg", "mws", "mce", "mca"), "meter_H2O"),
    **dict.fromkeys(("fth2o", "ftwc"), "foot_H2O"),
    **dict.fromkeys(("maod", "mahd", "masl", "mhead"), "m"),
}
_EXPECTED = {
    "flow": "a flow, such as L/s, m3/h, gpm or MGD",
    "length": "a length, such as m or ft",
    "pressure": "a gauge pressure or a height of water, such as bar, psi, kPa, m or ft",
    "ratio": "% or no unit",
}
_LEAST_FLOW = 1e-6
"""Litres a second. A unit in small letters that is less than this may have lost its capitals."""
_PASCALS_PER_METRE = 9806.65
_EPANET_PASCALS_PER_METRE = 0.4333 * 6894.757293168361 / FOOT


def size_of(measure: Measure, units: Units) -> float:
    sizes = {"flow": units.flow_size, "length": units.length_size, "pressure": units.pressure_size}
    return sizes.get(measure, 1.0)


def name_of(measure: Measure, units: Units) -> str | None:
    return {"flow": units.flow, "length": units.length, "pressure": units.pressure}.get(measure)


def sensor_sizes(unit: str, measure: Measure, network: Network) -> tuple[float, float]:
    """Return the least and the most that one `unit` is, in m or L/s. Raises ValueError.

    The two differ for a true pressure that is not the file's own unit. EPANET's water is 0.05%
    lighter than the standard's, and either may have been meant.
    """
    for units in (network.units, METRIC):
        own = str(name_of(measure, units))
        if unit.strip() in (own, own.lower(), own.upper(), own.capitalize()):
            return size_of(measure, units), size_of(measure, units)
    target = {"flow": "L/s", "ratio": "dimensionless"}.get(measure, "m")
    if size := _convert(unit, target):
        return size, size
    if measure == "pressure" and (pascals := _convert(unit, "Pa")):
        pascals /= network.specific_gravity
        return pascals / _PASCALS_PER_METRE, pascals / _EPANET_PASCALS_PER_METRE
    raise ValueError(f"expected {_EXPECTED[measure]}")


def _convert(unit: str, target: str) -> float | None:
    text = unit.strip().translate(str.maketrans("²³₂", "232"))
    if usual := _SPELLINGS.get(text.lower().replace(" ", "")):
        size, literal = _size(usual, target), _size(text, target)
        is_one_case = text.isupper() or text.islower()
        if size and literal and not is_one_case and not math.isclose(size, literal, rel_tol=0.5):
            raise ValueError(f"as it is spelt, m is milli; write {usual} if mega is meant")
        return size
    # Tag lists often come in capitals, or in none. A flow may be in millilitres or in megalitres,
    # while no gauge on a water main reads megametres or megabars.
    small = text.lower()
    milli, mega = _size(small, target), _size(small.capitalize(), target)
    if target == "L/s" and small.startswith("m") and milli and mega and milli != mega:
        rest = re.sub(r"^l\b", "L", small[1:])
        is_spelt_so = text[0] == "m" and (not text.islower() or milli > _LEAST_FLOW)
        if not is_spelt_so and (text.isupper() or text.islower() or not _size(text, target)):
            raise ValueError(
                f"its letter case leaves milli or mega open; write M{rest} for mega, "
                "or scale the sensor to L/s"
            )
    spellings = (small, text) if text.isupper() else (text, small)
    return _size(spellings[0], target) or _size(spellings[1], target)


def _size(spelling: str, target: str) -> float | None:
    powers = re.sub(r"(?<=[a-z])([23])\b", r"**\1", spelling)
    try:
        size = float(_registry().Quantity(1.0, powers).to(target).magnitude)
    except Exception:  # pint's parser raises errors of many kinds.
        return None
    return size if math.isfinite(size) and size > 0 else None


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("international_acre_foot = 43560 * foot ** 3")
    return registry
