"""In every bounded kind, a lost reading or a wider `error` never excludes a true state.

Each plant is simulated here or by EPANET, with things switched by hand, and its samples go through
the whole engine. The truth is checked with all of them, with some lost, and with wider errors.
"""

import json
import math
from dataclasses import dataclass

import numpy as np
import pytest
from epanet import toolkit as en

from streamd.ingest.samples import Sample
from testbed.engine import Harness, at
from testbed.epanet import simulate, to_the_edge
from testbed.grids import grid


@dataclass
class Case:
    model: dict
    sensors: dict
    """Each is named like the entry of the truths that it reads."""
    truths: list
    step: int = 60


def switched(rng, steps):
    """Return 0 or 1 for each step, as an operator switches a pump."""
    return (np.cumsum(rng.random(steps) < 0.3) % 2).astype(float)


def signal(rng, folder):
    moves = 0.6 * (2 * switched(rng, 40) - 1) * np.abs(to_the_edge(rng, 40))
    sensors = {"x": {"error": 0.1, "max_rate": 0.01, "range": [-3, 3]}}
    return Case({"kind": "signal", "sensors": ["x"]}, sensors, [{"x": x} for x in moves.cumsum()])


def linear(rng, folder):
    truths, x = [], 2.0
    for u in 10 * switched(rng, 12):
        truths.append({"x": x, "u": u})
        x = 0.9 * x + 0.05 * u + 0.02 * to_the_edge(rng)
    model = {"kind": "linear", "step": 60, "states": ["x"], "inputs": ["u"], "outputs": ["x"]}
    model |= {"A": [[0.9]], "B": [[0.05]], "C": [[1]], "Q": [[1e-4]], "process_error": [0.02]}
    model["initial"] = {"value": [2], "sigma": [1], "error": [1]}
    return Case(model, {"u": {"error": 0.2, "range": [0, 10]}, "x": {"error": 0.05}}, truths)


def equations(rng, folder):
    truths, h, c = [], 2.0, rng.uniform(0.1, 0.3)
    for on in switched(rng, 8):
        q = c * math.sqrt(h)
        later = h + 0.5 * on - q + 0.01 * to_the_edge(rng)
        truths.append({"h": h, "on": on, "q": q, "c": c, "next/h": later})
        h = later
    model = {
        "kind": "equations",
        "step": 60,
        "variables": {"h": [0, 9], "on": [0, 1], "q": [0, 2]},
        "parameters": {"c": [0.05, 0.5]},
        "constraints": ["q = c * sqrt(h)"],
        "dynamics": {"h": {"next": "h + 0.5 * on - q", "error": 0.01}},
        "measure": {name: name for name in ("h", "on", "q")},
    }
    return Case(model, {"h": {"error": 0.03}, "on": {}, "q": {"error": 0.01}}, truths)


WORKS = """\
[JUNCTIONS]
A 0 0
C 10 10
D 0 2
[RESERVOIRS]
R 0
[TANKS]
T 40 5 0 10 14
[PIPES]
P1 A C 500 250 120
P2 C T 800 200 120
[PUMPS]
U R A HEAD c
[VALVES]
V C D 100 PRV 20
[CURVES]
c 30 45
[TIMES]
HYDRAULIC TIMESTEP 0:20
[OPTIONS]
UNITS LPS
ACCURACY 0.000001
"""
ACTIONS = {
    "flow/U": lambda p, x: en.setlinkvalue(p, 3, en.SETTING, float(x > 0.5)),
    "status/U": lambda p, x: en.setlinkvalue(p, 3, en.SETTING, float(x > 0.5)),
    "speed/U": lambda p, x: en.setlinkvalue(p, 3, en.SETTING, 0.95 + 0.25 * x),
    "setting/V": lambda p, x: en.setlinkvalue(p, 4, en.SETTING, 5 + 30 * x),
    "demand/C": lambda p, x: en.setbasedemand(p, 2, 1, 50 * x - 5),
    "head/R": lambda p, x: en.setnodevalue(p, 4, en.ELEVATION, 16 * x - 4),
}


def network(rng, folder, sensor, extra="", **keys):
    """Whatever `sensor` reads is changed by hand once in each step, at its end or within it."""
    (inp := folder / "works.inp").write_text(WORKS + extra)
    steps, lead = 4, rng.choice([0, 1200, 2400])
    positions = (rng.random() + 0.4 * np.arange(steps + 2)) % 1

    def act(project, seconds):
        ACTIONS[sensor](project, positions[(seconds + lead) // 3600])

    truths = simulate(inp, steps, seed=rng.integers(1000), act=act)
    sensors = {sensor: {} if "status" in sensor else {"error": 0.02}, "level/T": {"error": 0.02}}
    sensors["pressure/C"] = {"error": 0.3}
    model = {"kind": "network", "inp": inp.name, "step": 3600, "effort": "fast", "window": 1}
    model |= {"estimate": ["flow/*", "head/*", "demand/*", "next/level/*"], **keys}
    return Case(model | {"measure": {name: name for name in sensors}}, sensors, truths, 3600)


RULE = "[RULES]\nRULE 1\nIF TANK T LEVEL ABOVE 9.9\nTHEN PUMP U STATUS IS CLOSED\n"
PLANTS = {
    "signal": signal,
    "linear": linear,
    "equations": equations,
    **{name: lambda *given, name=name: network(*given, name) for name in ACTIONS},
    "a standby pump": lambda *given: network(*given, "flow/U", "[STATUS]\nU CLOSED"),
    "a pump with a rule": lambda *given: network(*given, "status/U", RULE, controls="followed"),
}


def bounds_of(folder, case, sensors, samples):
    """Return {(step, variable): (lower, upper)}, with none for a bound that is not claimed."""
    h = Harness(folder, json.dumps({"sensors": sensors, "models": {"m": case.model}}))
    h.feed(Sample(name, at(step * case.step), value) for (step, name), value in samples.items())
    h.finish()
    assert not [b["message"] for _, b in h.messages if b.get("active") and b["kind"] != "range"]
    bodies = [body for _, body in h.messages if "values" in body]
    steps = sorted({step for step, _ in samples})
    if case.model["kind"] != "signal":
        steps = range(steps[0], steps[-1] + 1)
    return {
        (step, name): (entry["lower"], entry["upper"])
        for step, body in zip(steps, bodies, strict=True)
        for name, entry in body["values"].items()
        if "lower" in entry and "upper" in entry
    }


@pytest.mark.parametrize("seed", grid(range(4), quick=[0]))
@pytest.mark.parametrize("plant", PLANTS)
def test_less_information_never_excludes_the_truth(tmp_path, plant, seed):
    rng = np.random.default_rng([seed, list(PLANTS).index(plant)])
    case = PLANTS[plant](rng, tmp_path)
    samples = {
        (step, name): float(truth[name] + sensor.get("error", 0) * to_the_edge(rng))
        for step, truth in enumerate(case.truths)
        for name, sensor in case.sensors.items()
    }
    # The first sensor is the one that shows what was done by hand.
    first = next(iter(case.sensors))
    fewer = {
        key: value for key, value in samples.items() if rng.random() > 0.2 and key != (2, first)
    }
    wider = {
        name: sensor | {"error": sensor["error"] * rng.choice([3, 50, 2000])} if sensor else sensor
        for name, sensor in case.sensors.items()
    }
    for sensors, given in ((case.sensors, samples), (case.sensors, fewer), (wider, samples)):
        bounds = bounds_of(tmp_path, case, sensors, given)
        assert len(bounds) >= len(case.truths) / 2
        misses = [
            (step, name, lower, case.truths[step][name], upper)
            for (step, name), (lower, upper) in bounds.items()
            if not lower - 1e-9 <= case.truths[step][name] <= upper + 1e-9
        ]
        assert misses == []
