"""A drive's speed in Hz, rpm or per cent, scaled to the relative speed that a network takes.

The rated speed is the least usual one that the readings stay within. Another is taken only if the
file's solution at the pump's usual speed then agrees clearly better with the other sensors.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamd.models.network.inp.elements import Network
from streamd.models.network.inp.units import sensor_sizes, size_of
from streamd.models.network.inp.variables import Variable
from streamd.survey.matching import words_of
from streamd.survey.network_units import day_of_solutions
from streamd.survey.proposals import round_up
from streamd.survey.sensors import STATISTICAL_KEYS, Sensor

Matched = list[tuple[Sensor, Variable]]
_RATED = {
    "Hz": (50, 60),
    "%": (100,),
    # Induction motors of eight, six, four and two poles at full load, on 50 and on 60 Hz.
    "rpm": (735, 885, 980, 1180, 1475, 1775, 2950, 3550),
}
_SLIP = 0.02
"""A real motor's rated speed is within this share of the one listed."""
_SLOWEST, _AT_RATED, _FASTEST = 0.3, 1.03, 1.25
"""These are shares of the rated speed, against which the highest reading is held."""
_HIGHEST_RELATIVE = 2.0
_CLEARLY_BETTER = 0.03
"""Of the misfit. It is what one pressure or flow that is out by 6% adds."""


@dataclass
class Drive:
    sensor: Sensor
    link: int
    running: float
    """The median reading while the pump runs."""
    ratings: list[tuple[int, str]]
    """The rated speeds that the readings allow, with their units, and the likeliest first."""

    @property
    def speed(self) -> float:
        return self.running / self.ratings[0][0]


def speed_unit(unit: str | None) -> str | None:
    """Return `Hz` or `rpm` for any spelling of these."""
    text = (unit or "").strip().lower()
    if text in ("hz", "hertz"):
        return "Hz"
    return "rpm" if re.fullmatch(r"rpm|(1|r|rev|u|tr)/min|min\^?-1", text) else None


def drive_of(sensor: Sensor, variable: Variable, network: Network) -> Drive | None:
    """Return None for a sensor that needs no scale. A drive with no ratings cannot be matched."""
    assert sensor.series is not None
    stated, highest = sensor.settings.get("unit"), sensor.series.proposal.highest
    if variable.quantity != "speed" or (stated and not speed_unit(stated)):
        return None
    words = ["hz" if word.startswith("freq") else word for word in words_of(sensor.name)]
    unit = next(filter(None, map(speed_unit, [stated, *words])), None)
    if unit is None and highest <= _HIGHEST_RELATIVE:
        return None
    ratings = [
        (rated, each)
        for each in ([unit] if unit else _RATED)
        for rated in _RATED[each]
        if _SLOWEST <= highest / rated <= _FASTEST
    ]
    # A file in feet is from a country with 60 Hz.
    unusual = (50, 735, 980, 1475, 2950) if network.units.length == "ft" else ()
    ratings.sort(key=lambda r: (highest > _AT_RATED * r[0], r[0] in unusual, r[0]))
    running = sensor.series.values[sensor.series.values > _SLOWEST * highest]
    usual = float(np.median(running)) if running.size else highest
    return Drive(sensor, variable.index, usual, ratings)


def rate_drives(inp: Path, network: Network, drives: list[Drive], matched: Matched) -> list[str]:
    """Give each drive's sensor its scale, and return notes on them."""
    notes = []
    for drive in drives:
        misfit = {}
        for rating in drive.ratings:
            speeds = {each.link: each.speed for each in drives}
            speeds[drive.link] = drive.running / rating[0]
            misfit[rating] = _misfit(inp, network, drive, speeds, matched)
        good = [r for r in drive.ratings if misfit[r] < min(misfit.values()) + _CLEARLY_BETTER]
        is_told = len(good) == 1 < len(drive.ratings)
        drive.ratings = good or drive.ratings
        rated, unit = drive.ratings[0]
        _scale(drive.sensor, rated, unit)
        basis = "the pump's curve and the other sensors" if is_told else "its highest reading"
        notes.append(
            f"{drive.sensor.name} is taken to read {rated} {unit} at the speed of the pump's "
            f"curve, going by {basis}. Check that against the nameplate, and correct its scale."
        )
    return notes


def _misfit(
    inp: Path, network: Network, drive: Drive, speeds: dict[int, float], matched: Matched
) -> float:
    """Sum |solved - read| / (|solved| + |read|) over pressures and flows, while the pump runs."""
    own, total = drive.sensor.series, 0.0
    if own is None or not own.values.size:
        return total
    heads, flows = day_of_solutions(inp, matched, speeds)
    for sensor, variable in matched:
        if variable.quantity not in ("flow", "pressure", "head") or sensor.series is None:
            continue
        runs = np.interp(sensor.series.times, own.times, own.values) > drive.running / 2
        if not runs.any():
            continue
        size = size_of(variable.measure, network.units)
        if unit := sensor.settings.get("unit"):
            size = sensor_sizes(unit, variable.measure, network)[0]
        read = size * float(np.median(sensor.series.values[runs]))
        if variable.quantity == "flow":
            solved = float(np.median(flows[:, variable.index]))
        else:
            ground = network.nodes[variable.index].elevation
            solved = float(np.median(heads[:, variable.index])) - ground
            read += variable.datum - ground
        total += abs(solved - read) / (abs(solved) + abs(read) + 1.0)
    return total


def _scale(sensor: Sensor, rated: int, unit: str) -> None:
    settings = sensor.settings
    for key in ("unit", *STATISTICAL_KEYS):
        settings.pop(key, None)
    for key in settings.keys() & {"error", "sigma"}:
        settings[key] = round_up(settings[key] / rated)
    if unit == "rpm":
        settings["error"] = max(settings.get("error", 0.0), _SLIP)
    settings["scale"] = float(f"{1 / rated:.6g}")
    sensor.key_notes["scale"] = f"EDIT: 1 / the rated speed, taken as {rated} {unit}"
