"""Telling a unit from what else stands in brackets or below a header, such as a serial number."""

import re
import unicodedata
from functools import lru_cache

from streamd.config.sensor import SensorSettings

_PREFIXED = (
    "m|g|s|l|a|v|w|wh|ah|va|vah|var|varh|j|n|nm|pa|pag|bar|barg|bara|hz|ohms?|ω|mhos?|mol|eq|sv|gy|"
    "cal|btu|gal|lx|b|met(?:er|re)s?|lit(?:er|re)s?|grams?|volts?|amp(?:ere)?s?|watts?|siemens|"
    "pascals?|bars|seconds?"
)
_PLAIN = (
    "%|‰|percent|pct|pp[mbt]v?|°[cfk]?|deg(?:rees?)?[cfk]?|celsius|fahrenheit|kelvin|[cfk]|rad|"
    "in|inch(?:es)?|ft|feet|foot|yd|mi|miles?|acres?|ac|af|ha|t|tons?|tonnes?|lbs?|lbf|kgf|oz|bbl|"
    "secs?|min|mins|minutes?|h|hrs?|hours?|d|days?|weeks?|y|yr|years?|gallons?|[cm]cf|cf|"
    "(?:us|i|imp)?[lg]p[smhd]|i?mgd|mld|t?cm[shd]|cumecs?|s?cf[smh]|afd|[fm]p[sm]|[mk]ph|kmh|"
    "knots?|kts?|kn|rpm|psi[agd]?|atm|torr|(?:[cm]?m|in|ft)(?:hg|h2o|wc|wg|ws|ce|ca)|"
    "m(?:aod|ahd|asl|head)|[nf]tu|f[nb]u|rfu|ph|su|psu|cfu|mpn|db[am]?|v[ad]c|hp|lux|rh|sat|"
    "counts?|pulses?|cells"
)
_FACTOR = (
    rf"(?:(?:[kmμunchdg]|kilo|mega|milli|micro|centi)?(?:{_PREFIXED})|{_PLAIN})(?:\^|\*\*)?-?[123]?"
)
_UNIT = re.compile(
    rf"(?:1/|/|10+ )?(?:(?:cubic|cu|square|sq|us|imp)\.? )?{_FACTOR}"
    rf"(?:(?: ?[/*·.%-] ?(?:100 ?)?| per | |(?<=%)){_FACTOR}){{0,3}}\.?"
    r"(?: ?\([ga]\)| (?:h2o|hg|wc|aod|ahd|asl|abs|n|p|o2|cl2))?"
)
_NOT_APPLICABLE = ("n/a", "n.a.", "n.a", "na")
_BRACKETS = re.compile(r"[(\[]((?:[^()\[\]]|\([ga]\))*)[)\]]$")


def raw_unit(sensor: SensorSettings) -> str | None:
    """Return the unit in which a sensor's samples arrive, if its config tells."""
    return sensor.unit if (sensor.scale, sensor.offset, sensor.counter) == (1, 0, None) else None


def spelling(unit: str) -> str:
    """Return a unit without the differences that do not change it, as of m³/h and m3/hr."""
    text = unicodedata.normalize("NFKC", unit).replace("\u03bc", "u").replace("º", "°")
    text = re.sub(r"(?i)deg(?:rees?)?|°|[ ^*]|(?<=/h)r$", "", text)
    # In front of another letter, M is mega and m is milli.
    return text[:1] + text[1:].lower() if re.match(r"[Mm][A-Za-z]", text) else text.lower()


@lru_cache(maxsize=4096)
def is_unit(text: str) -> bool:
    plain = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("\u2212", "-")
    plain = plain.lower().replace("° ", "°")
    return len(plain) < 40 and plain not in _NOT_APPLICABLE and _UNIT.fullmatch(plain) is not None


def without_brackets(name: str) -> tuple[str, str | None]:
    """Split off a remark in brackets at the end. A number, as in `tank[2]`, is part of the name."""
    end = name[-200:].replace("\uff08", "(").replace("\uff09", ")")
    match = _BRACKETS.search(end) if end.endswith((")", "]")) else None
    if match is None or not match[1] or match[1].isdecimal():
        return name, None
    return name[: -len(match[0])].rstrip(), match[1].strip()


@lru_cache(maxsize=2**15)
def split_unit(name: str) -> tuple[str, str | None]:
    """Split `Rain (inch)` or `Temp, °C (S/N 7)` into its name and its unit, if it has one."""
    stem, remark = without_brackets(name)
    if remark is not None and is_unit(first := remark.partition(",")[0].strip()):
        return stem, first
    shorter, inner = without_brackets(stem)
    if inner is None:
        shorter, _, inner = stem.rpartition(",")
    return (shorter, inner.strip()) if shorter and is_unit(inner.strip()) else (stem, None)
