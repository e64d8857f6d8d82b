"""The unit of columns that name none: the file's, unless the readings plainly are in another.

A SCADA system has one unit for all flows and one for all pressures, and a file may have others.
So the median ratio of the readings to the file's own solution is compared with the usual units.
"""

import math
import statistics
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamd.config.sensor import SensorSettings
from streamd.core.plain import Floats
from streamd.core.timebase import DAY, HOUR
from streamd.models.base import ModelContext
from streamd.models.network.assembly import assemble
from streamd.models.network.filter.observer import Observer
from streamd.models.network.inp.elements import CLOSED, Network, Position
from streamd.models.network.inp.units import Measure, name_of, sensor_sizes, size_of
from streamd.models.network.inp.variables import Variable
from streamd.models.network.settings import NetworkSettings
from streamd.models.network.steady.solver import Loading
from streamd.survey.sensors import Sensor

_UNITS: dict[Measure, tuple[tuple[str, ...], float, float]] = {
    "flow": (("L/s", "m3/h", "gpm", "MGD", "m3/d", "ML/d", "m3/s"), 2.3, 1.6),
    "pressure": (("m", "psi", "bar", "kPa", "ft"), 1.28, 1.12),
    "length": (("m", "ft"), 2.2, 1.6),
}
"""Each has its candidates, how far out the file's unit must be, and how near another."""
_ANALOGUE: tuple[Measure, ...] = ("flow", "pressure")
_SLACK = 1.15
"""A brief reading is in the file's unit if it is within this factor of what the file allows."""


def unit_size(unit: str | None, variable: Variable, network: Network) -> float:
    """Return one of a sensor's units, or of the file's, in m or L/s. Raises ValueError."""
    if not unit:
        return size_of(variable.measure, network.units)
    measure = "pressure" if variable.quantity == "level" else variable.measure
    return sensor_sizes(unit, measure, network)[0]


def unit_problem(unit: str, variable: Variable, network: Network) -> str | None:
    """Say what was expected, if a variable cannot be read in this unit."""
    if variable.quantity == "status":
        kinds = (replace(variable, quantity=each, measure=each) for each in _ANALOGUE)
        is_analogue = any(unit_problem(unit, each, network) is None for each in kinds)
        return "expected no unit" if is_analogue else None
    try:
        unit_size(unit, variable, network)
    except ValueError as error:
        return str(error)
    return None


def infer_units(
    network: Network, bare: list[tuple[Sensor, Variable]], solutions: tuple[Floats, Floats]
) -> list[str]:
    """Set the unit of matched sensors that have none, where it is not the file's, and say so."""
    notes = []
    heads, flows = solutions
    for measure, (candidates, wrong, right) in _UNITS.items():
        chosen = [(sensor, v) for sensor, v in bare if v.measure == measure]
        ratios = [_ratio(sensor, v, network, heads, flows) for sensor, v in chosen]
        own = name_of(measure, network.units)
        if not (logs := [math.log(ratio) for ratio in ratios if 0 < ratio < math.inf]) or not own:
            continue
        size = statistics.median(logs)
        miss = {
            unit: abs(math.log(sensor_sizes(unit, measure, network)[0]) - size)
            for unit in (own, *candidates)
        }
        best = min(miss, key=miss.__getitem__)
        if miss[own] > math.log(wrong) and miss[best] < math.log(right):
            for sensor, _ in chosen:
                sensor.settings["unit"] = best
            what = "levels and heads" if measure == "length" else f"{measure}s"
            notes.append(f"The {what} name no unit. By their size they are in {best}, not {own}.")
    return notes


def day_of_solutions(
    inp: Path,
    bare: list[tuple[Sensor, Variable]],
    speeds: dict[int, float],
    *,
    is_pumping: bool = True,
) -> tuple[Floats, Floats]:
    """Return the heads and flows through a day, with tanks half full and all that switches on.

    `speeds` has the relative speed of some pumps. Without `is_pumping`, every pump is off.
    """
    measure = {variable.name: sensor.name for sensor, variable in bare}
    settings = NetworkSettings.model_validate(
        {"kind": "network", "inp": inp, "step": 3600, "measure": measure, "estimate": []}
    )
    context = ModelContext("network", dict.fromkeys(measure.values(), SensorSettings()))
    plant = assemble(settings, context).plant
    observer, links = Observer(plant, HOUR), plant.network.links
    positions = dict(observer.switches.initial)
    for link in observer.switches.movable:
        given = (control.position for control in plant.schedule.controls.get(link, ()))
        positions[link] = next((each for each in given if each != CLOSED), links[link].working)
    positions |= {link: Position("set", speed) for link, speed in speeds.items()}
    if not is_pumping:
        positions |= {k: CLOSED for k, link in enumerate(links) if link.kind == "pump"}
    solutions, guess, theta = [], None, observer.parameters.theta
    for hour in range(0, 24, 3):
        expected = observer.expected(hour * HOUR, 1)
        demand, reservoirs = expected.demand, expected.reservoirs
        sources = np.r_[plant.tank_limits.mean(axis=0), reservoirs]
        loading = Loading(demand, 0 * demand, sources, positions, {}, theta)
        solutions.append(observer.solver.solve(loading, guess))
        guess = solutions[-1].guess
    return np.array([each.head for each in solutions]), np.array([each.flow for each in solutions])


def _ratio(
    sensor: Sensor, variable: Variable, network: Network, heads: Floats, flows: Floats
) -> float:
    """Return the size of the unit that would make the readings agree with the file."""
    assert sensor.series is not None
    lowest, highest = sensor.series.proposal.lowest, sensor.series.proposal.highest
    own = size_of(variable.measure, network.units)
    if variable.quantity == "flow":
        day, read = np.abs(flows[:, variable.index]), max(-lowest, highest)
        expected = float(day.max())
        if sensor.series.is_brief:  # It is not the day's peak, so the hour of the day counts.
            if day.min() / _SLACK <= read * own <= day.max() * _SLACK:
                return own
            hours = np.arange(len(day)) * DAY / len(day)
            expected = float(np.interp(sensor.series.times, hours, day, period=DAY).max())
        # A link that never ran shows only its meter's noise.
        return expected / read if read > 0 and not 0.5 < -lowest / (highest or 1) < 2 else math.nan
    if variable.quantity not in ("level", "pressure", "head") or highest <= 0:
        return math.nan
    if (tank := network.nodes[variable.index].tank) and variable.quantity != "head":
        if sensor.series.is_brief:  # A tank may be at any level.
            return own if highest * own <= _SLACK * tank.highest else 0.5 * tank.highest / highest
        return 0.85 * tank.highest / highest
    expected = float(heads[:, variable.index].mean()) - variable.datum
    return 2 * expected / (lowest + highest) if lowest > 0 else math.nan
