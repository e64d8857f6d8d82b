"""The `network` model of a starter config, and the sensors that it measures with."""

import math
import statistics
from pathlib import Path
from typing import Any

import numpy as np

from streamd.core.plain import Floats
from streamd.core.timebase import describe_duration
from streamd.models.network.inp.elements import Network
from streamd.models.network.inp.units import name_of
from streamd.models.network.inp.variables import MEASURED, Variable, list_variables
from streamd.models.workload import network_solve_seconds
from streamd.survey.measure import choose_variables
from streamd.survey.network_units import unit_size
from streamd.survey.proposals import round_up
from streamd.survey.sensors import Namer, Sensor, placeholder_topic
from streamd.survey.spelling import comment, entry
from streamd.survey.trial import usual_uncertainty

_SPARE = 10
"""A step is this many times as long as its bounds take, for diagnosis and for a slower machine."""
_OVERHEAD, _MOST_BALANCING = 30, 2_000_000
"""The tanks' balance rules out the quick proof of health. So it is kept only where the record's
steps, times the square of the links and this overhead, come to a replay of a few minutes."""
_SOLVING = {
    "bounds": "how often they are solved; true is at every step",
    "diagnose": "seek proof of a faulty sensor or a leak",
    "prove_health": "test every step in milliseconds, even with --only alarms",
    "tank_balance": "true holds each level against its flows, without prove_health",
}
_LIVE_STEPS = (300, 600, 900, 1800, 3600)
_UNHEARD_STEP = 900
_PUBLISHED = ["flow/*", "head/*", "pressure/*", "level/*"]
_ORDINARY_ERRORS = {"flow": 0.5, "length": 0.05, "pressure": 1.2, "ratio": 0.01}
"""The units are L/s and m. A flow meter has 2% on top. A pressure's is mostly that of the file's
elevation, which is seldom the gauge's own."""


def usual_sensors(network: Network) -> list[Sensor]:
    """Return what a SCADA system usually has: tank levels, pump flows and statuses."""
    switched = {link.id for link in network.switched_links()}
    pumps = [link.id for link in network.links if link.kind == "pump"]
    names = [f"level/{node.id}" for node in network.nodes if node.kind == "tank"]
    sources = {k for k, node in enumerate(network.nodes) if node.kind == "reservoir"}
    feeds = [link.id for link in network.links if sources & {link.start, link.end}]
    names += [f"flow/{link}" for link in pumps or feeds or [network.links[0].id]]
    names += [f"status/{k.id}" for k in network.links if k.kind == "pump" or k.id in switched]
    variables, namer = list_variables(network, MEASURED), Namer()
    sensors = []
    for variable in map(variables.__getitem__, names):
        name = namer.name(variable.name.replace("/", "_"))
        sensor = Sensor(name, {"topic": placeholder_topic(name)}, variable=variable.name)
        _complete(sensor, variable, network)
        if variable.quantity == "status":
            sensor.settings["hold"] = True
        sensors.append(sensor)
    return sensors


def match_sensors(sensors: list[Sensor], network: Network, inp: Path) -> list[str]:
    """Find the variable that each sensor's column stands for, and return notes on their units."""
    matched, notes = choose_variables(sensors, network, inp)
    for sensor, variable in matched:
        sensor.variable = variable.name
        _complete(sensor, variable, network)
    return notes


def _complete(sensor: Sensor, variable: Variable, network: Network) -> None:
    """Fill in the file's unit, and make the error at least that of an ordinary instrument."""
    settings, units = sensor.settings, network.units
    if variable.quantity == "status":
        for key in ("error", "sigma", "range", "max_rate"):
            settings.pop(key, None)
        if sensor.series and sensor.series.is_brief and _reports_on_change(sensor.series.values):
            settings["hold"] = True
        return
    if (unit := name_of(variable.measure, units)) and "unit" not in settings:
        settings["unit"] = unit
        if sensor.has_topic and not sensor.has_history:
            sensor.key_notes["unit"] = "EDIT: this is only the file's unit"
    size = unit_size(settings.get("unit"), variable, network)
    # Data cannot show an instrument's steady offset, which a network's balance does feel.
    is_surveyed = variable.quantity == "head" and network.nodes[variable.index].kind != "tank"
    ordinary = _ORDINARY_ERRORS["pressure" if is_surveyed else variable.measure]
    error = max(settings.get("error", 0), round_up(ordinary / size))
    settings["error"] = f"2% + {error:g}" if variable.measure == "flow" else error


def _reports_on_change(values: Floats) -> bool:
    return len(values) > 2 and bool(np.diff(values).all())


def _step(network: Network, sensors: list[Sensor]) -> float:
    """Return the record's own step, or else a round one that live sensors can keep up with."""
    measuring = [
        (s.has_history, s.series.proposal.step) for s in sensors if s.variable and s.series
    ]
    if recorded := [step for has_history, step in measuring if step and has_history]:
        return statistics.median_high(recorded)
    if not any(sensor.has_topic for sensor in sensors):
        return network.hydraulic_step or 3600
    heard = [step for _, step in measuring if step]
    step = statistics.median_high(heard) if heard else max(network.hydraulic_step, _UNHEARD_STEP)
    return next((each for each in _LIVE_STEPS if each > 0.95 * step), _LIVE_STEPS[-1])


def model_settings(
    inp: str, network: Network, sensors: list[Sensor], span: float
) -> dict[str, Any]:
    """`span` is the length in seconds of the record that the model will first be run on."""
    measure: dict[str, list[str]] = {}
    for sensor in sensors:
        if sensor.variable is not None:
            measure.setdefault(sensor.variable, []).append(sensor.name)
    step = _step(network, sensors)
    return {
        **_solving(network, step, span),
        "kind": "network",
        "inp": inp,
        "step": describe_duration(step),
        "units": "sensors",
        "uncertainty": usual_uncertainty(network),
        "measure": {
            name: given[0] if len(given) == 1 else given for name, given in measure.items()
        },
    }


def _solving(network: Network, step: float, span: float) -> dict[str, Any]:
    """Size the bounds for the live daemon, and keep a replay of the alarms quick."""
    between = math.ceil(_SPARE * network_solve_seconds(len(network.links)) / step)
    if between == 1 and span / step * (len(network.links) + _OVERHEAD) ** 2 <= _MOST_BALANCING:
        return {} if any(node.tank for node in network.nodes) else {"prove_health": True}
    bounds = between == 1 or describe_duration(between * step)
    return {"bounds": bounds, "diagnose": True, "prove_health": True, "tank_balance": False}


def model_lines(settings: dict[str, Any], network: Network, verdict: str) -> list[str]:
    notes = {
        "demand": "of base x pattern x the zone's multiplier",
        "scatter": "wide at one junction, less for many",
        "valve_setting": "of what each regulating valve holds",
        "resistance": "multiples of each link's head loss",
        "pump_head": "of the head on each pump's curve",
        "reservoir_head": f"of each reservoir's head, in {network.units.length}",
        "tank_level": f"model error in each step of a tank, in {network.units.length}",
    }
    bounds = dict(settings["uncertainty"])
    zones, elements, controls = bounds.pop("zones", {}), bounds.pop("elements", {}), []
    if "controls" in settings:
        note = "the data obeys the file; possible would allow for operation by hand"
        controls = [entry("controls", settings["controls"], note, 4)]
    fitted = []
    if "fitted" in settings:
        note = "learnt from the data; turns the statistical alarms on"
        fitted = [entry("fitted", settings["fitted"], note, 4)]
    start = "    # start: 2026-01-05T00:00:00"
    if "start" in settings:
        start = entry("start", settings["start"], "the data's first sample, which fits best", 4)
    lines = [
        "  network:",
        entry("kind", "network", indent=4),
        entry("inp", settings["inp"], indent=4),
        *fitted,
        entry("step", settings["step"], indent=4),
        entry("units", settings["units"], "publish in the units that the sensors use", 4),
        *comment(
            "EDIT: the moment that the file calls time zero, if its patterns span several days.",
            4,
        ),
        start,
        *comment(f"How far the real network may be from its file. {verdict}", 4),
        "    uncertainty:",
        *(entry(key, value, notes[key], 6) for key, value in bounds.items()),
        *["      zones:"] * bool(zones),
        *(entry(name, zone, indent=8) for name, zone in zones.items()),
        *["      elements:  # what the history showed of these, with a margin"] * bool(elements),
        *(entry(name, bound, indent=8) for name, bound in elements.items()),
        *controls,
        "    measure:",
        *(entry(name, sensor, indent=6) for name, sensor in settings["measure"].items()),
        entry("estimate", _PUBLISHED, "what to publish", 4),
    ]
    return lines + [entry(k, settings[k], note, 4) for k, note in _SOLVING.items() if k in settings]
