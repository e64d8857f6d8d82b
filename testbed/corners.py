"""Bounds against states at the corners of a real town's promises, which EPANET has solved."""

from pathlib import Path

import numpy as np

from testbed.epanet import trial
from testbed.epanet_grid import street_grid
from testbed.epanet_search import searched_ranges
from testbed.promises import Promises

ROUNDING = 0.003
"""Litres a second by which a flow of the search may be off. Its pressure breakers have so great a
conductance that EPANET's rounding at each is some 0.00003."""
WIDE = {
    "demand": "30%",
    "resistance": [0.5, 2.1],
    "scatter": {"junction": [0.2, 3.5], "group": "130%"},
    "reservoir_head": 2.5,
    "valve_setting": 5,
    "zones": {
        "west": {"junctions": ["J0_*", "J1_*"], "multiplier": [0.5, 1.6]},
        "east": {"junctions": ["J2_*"], "multiplier": [0.7, 1.3]},
    },
}
"""The junctions further east are in no zone."""
_BEHIND_A_VALVE = """\
[JUNCTIONS]
K0 0 0
K1 0 0.4
K2 0 0.9
K3 0 0.2
K4 0 0.5
K5 0 0.3
[PIPES]
{pipes}
[VALVES]
V J1_1 K0 100 PRV 30
[OPTIONS]"""


def wide_trial(folder, side, formula="H-W", seed=0, valve=True, **settings):
    """Return one step of a grid with three rough gauges, and a looped district behind a PRV."""
    text, roughness = street_grid(side, formula, seed), {"H-W": 120, "D-W": 0.1}[formula]
    loops = ((0, 1), (0, 2), (1, 3), (2, 3), (2, 4), (3, 5), (4, 5))
    pipes = "\n".join(f"Z{a}{b} K{a} K{b} 150 80 {roughness} 2" for a, b in loops)
    text = text.replace("[OPTIONS]", _BEHIND_A_VALVE.format(pipes=pipes)) if valve else text
    (inp := Path(folder, "grid.inp")).write_text(text)
    last = side - 1
    gauges = {f"pressure/{name}": 0.5 for name in (f"J{last}_{last}", f"J1_{last}", f"J{last}_1")}
    settings = {"uncertainty": WIDE, "estimate": ["flow/*", "head/*"], "seed": seed} | settings
    return trial(folder, inp, 1, gauges=gauges | {"flow/M": "10%"}, **settings)


def corners_of(site, frame, targets, seconds=0):
    """Return the range of each flow and head that the search finds, on its way to the targets."""
    ((name, settings),) = (each for each in site.config.models.items() if each[1].kind == "network")
    promises = Promises.of(settings.uncertainty, site.models[name]._compiler.plant)
    readings = {
        variable: frame.readings[sensor]
        for variable, (sensor,) in settings.measure.items()
        if sensor in frame.readings
    }
    return searched_ranges(settings.inp, readings, targets, promises, seconds)


def cut_off(values, found, flow_size=1.0):
    """Name the bounds that miss a state. If the search found none, that is all of them.

    A litre a second is `flow_size` in the file's units.
    """
    missed = []
    for name, (least, most) in found.items():
        margin = ROUNDING * flow_size if name.startswith("flow/") else 0.0
        if not values[name].lower - margin <= least <= most <= values[name].upper + margin:
            missed.append(name)
    return missed


def widths_of(values, found, names):
    """Return the widths of some bounds, and those of the ranges that were found."""
    return np.transpose([(values[k].upper - values[k].lower, np.ptp(found[k])) for k in names])
