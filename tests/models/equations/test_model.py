import json
import random

import numpy as np
import pytest

from streamd.core.errors import UserError
from streamd.models.expressions import evaluate, parse
from testbed.models import frame, site_from
from testbed.plants import basin


def load(folder, sensors, **model):
    config = {"sensors": sensors, "models": {"m": {"kind": "equations", "step": 1} | model}}
    return site_from(folder, json.dumps(config, indent=1))


def one_step(site, **readings):
    return site.models["m"].step(frame(site, 0, readings))


def test_everything_is_published_with_the_sensors_units(tmp_path):
    (result,) = basin(tmp_path, 1).run()
    assert list(result.values) == ["level", "inflow", "outflow", "c", "next/level"]
    level = result.values["level"]
    assert (level.unit, result.values["next/level"].unit) == ("m", "m")
    assert level.value == pytest.approx(level.measured)
    assert level.upper - level.lower == pytest.approx(0.04)


def test_estimate_chooses_what_is_published(tmp_path):
    assert list(basin(tmp_path, 1, estimate="[c, next/*]").run()[0].values) == ["c", "next/level"]
    assert basin(tmp_path, 1, estimate="[]").run()[0].values == {}


@pytest.mark.parametrize(
    ("constraint", "expected"),
    [
        ("y = x^2 - 2 * x", (-1, 3)),
        ("y = 6 / x", (2, 6)),
        ("y = spow(x - 2, 1.852)", (-1, 1)),
        ("y = max(0, x - 2) + min(x, 2)", (1, 3)),
        ("y = 2^x", (2, 8)),
        ("y = x^-2", (1 / 9, 1)),
        ("y = g * cos(pi * x / 2)", (-9.81, 0)),
        ("log10(y) = x - 2", (0.1, 10)),
        ("y^2 = x", (-(3**0.5), 3**0.5)),
        ("y <= sqrt(x + 1)", (-50, 2)),
        ({"equation": "y >= x", "error": 0.5}, (0.5, 50)),
        ({"equation": "y = 10 * x", "error": "10% + 1"}, (8, 34)),
        ({"equation": "y = x", "error": [-0.1, 0.3]}, (0.9, 3.3)),
    ],
    ids=str,
)
def test_ranges_against_closed_forms(tmp_path, constraint, expected):
    site = load(
        tmp_path,
        {"x": {"error": 1}},
        variables={"x": [-9, 9], "y": [-50, 50]},
        constants={"g": 9.81},
        constraints=[constraint],
        measure={"x": "x"},
    )
    y = one_step(site, x=2).values["y"]
    assert y.lower <= expected[0] and y.upper >= expected[1]
    assert (y.lower, y.upper) == pytest.approx(expected, abs=0.03)


def random_formula(rng, depth):
    if depth == 0:
        return rng.choice(["a", "b", "c", "a", "b", "0.3", "2", "1e3", "1e-3"])
    x, y = (random_formula(rng, rng.randrange(depth)) for _ in range(2))
    shapes = [f"({x} {sign} {y})" for sign in "+-**/"] + [f"min({x}, {y})", f"max({x}, {y})"]
    shapes += [
        f"{name}({x})" for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tanh", "tan")
    ]
    shapes += [f"{x}^{rng.choice([2, 3, 0.5, 1.5, -1, -0.5])}", f"spow({x}, 1.852)", f"2^{x}"]
    return f"({rng.choice(shapes)})"


def check_random_system(folder, seed):
    """Return whether the system made sense. Equations have no error, so rounding is tested too."""
    rng = random.Random(seed)
    truth = {name: rng.choice([rng.uniform(-3, 3), rng.uniform(0, 3), 1.0, 0.0]) for name in "abc"}
    variables = {
        name: rng.choice([[-3, 3], [-1e6, 1e6], [None, None], [x, 4]]) for name, x in truth.items()
    }
    constraints = []
    for name in "uv":
        formula = random_formula(rng, 3)
        node = parse(formula, "abc")
        if not all(abs(evaluate(part, truth)) < 1e8 for part in node.walk()):
            return False
        truth[name], variables[name] = float(evaluate(node, truth)), [-1e9, 1e9]
        constraints.append(f"{name} = {formula}")
    errors = {name: rng.choice([1e-6, 0.01, 1]) for name in rng.sample("abcuv", 3)}
    site = load(
        folder,
        {name: {"error": error} for name, error in errors.items()},
        variables=variables,
        constraints=constraints,
        measure={name: name for name in errors},
        effort=rng.choice(["fast", "normal", "normal", "normal", "tight"]),
    )
    result = one_step(
        site, **{n: truth[n] + e * rng.choice([-0.98, 0.3, 0.98]) for n, e in errors.items()}
    )
    assert result.quality == "good", constraints
    for name, value in result.values.items():
        assert value.lower <= truth[name] <= value.upper, (name, truth, constraints)
    return True


@pytest.mark.slow
def test_random_systems_hold_their_truth(tmp_path):
    assert sum(check_random_system(tmp_path, seed) for seed in range(70)) > 35


def test_a_reactor_with_two_states_holds_its_truth(tmp_path):
    site = load(
        tmp_path,
        {"t": {"error": 0.05}},
        variables={"a": [0, 2], "T": [280, 400], "rate": [0, 2]},
        parameters={"k": [50, 200]},
        constraints=["rate = k * a * exp(-2000 / T)"],
        dynamics={
            "a": {"next": "a + dt * (0.2 * (1 - a) - rate)", "error": 1e-4},
            "T": {"next": "T + dt * (0.2 * (300 - T) + 40 * rate)", "error": 0.01},
        },
        measure={"T": "t"},
    )
    rng, a, temperature = np.random.default_rng(0), 1.0, 300.0
    for step in range(10):
        result = site.models["m"].step(
            frame(site, step, {"t": temperature + rng.uniform(-0.05, 0.05)})
        )
        rate = 100 * a * np.exp(-2000 / temperature)
        truth = {"a": a, "T": temperature, "rate": rate, "k": 100}
        a, temperature = (
            a + 0.2 * (1 - a) - rate,
            temperature + 0.2 * (300 - temperature) + 40 * rate,
        )
        truth |= {"next/a": a, "next/T": temperature}
        assert all(v.lower <= truth[name] <= v.upper for name, v in result.values.items())
    assert result.values["a"].upper - result.values["a"].lower < 0.5


def test_three_sensors_outvote_one(tmp_path):
    sensors = {name: {"error": 0.1} for name in "abc"}
    site = load(tmp_path, sensors, variables={"x": [0, 9]}, measure={"x": ["a", "b", "c"]})
    result = one_step(site, a=5.0, b=7.0, c=5.1)
    assert [(f.kind, f.subject) for f in result.findings] == [("sensor_fault", "b")]
    assert (result.values["x"].lower, result.values["x"].upper) == pytest.approx((5.0, 5.1))


def test_a_status_is_exact_and_a_sigma_takes_no_part(tmp_path):
    site = load(
        tmp_path,
        {"on": {}, "rough": {"sigma": 0.1}},
        variables={"on": [0, 1], "flow": [0, 9], "idle": [0, 1]},
        constraints=[{"equation": "flow = 4 * on", "error": 1}],
        measure={"on": "on", "flow": "rough"},
    )
    flow = one_step(site, on=1, rough=8).values["flow"]
    assert (flow.lower, flow.upper, flow.measured) == pytest.approx((3, 5, 8))
    assert [warning.split(": ", 1)[1] for warning in site.warnings] == [
        "models.m.variables.idle: no sensor constrains 'idle', directly or through an equation, "
        "so readings will not narrow its bounds",
        "models.m.measure.flow: 'rough' has no error, so it takes no part in the bounds",
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"constraints": ["x = xx"]}, "constraints[0].equation: at position 5: unknown name 'xx'"),
        ({"constraints": ["x = 1 / (2 - 2)"]}, "at position 7: this divides by zero"),
        ({"constraints": ["x = sqrt(-1 - x)"]}, "a root of something that is always negative"),
        ({"constraints": ["x = log(0)"]}, "logarithm of something that is never positive"),
        ({"constraints": ["x = (x - 1)^x"]}, "variable exponent needs a base of 0 or more"),
        ({"constraints": ["x = spow(x, x)"]}, "exponent of spow must be a number above zero"),
        ({"constraints": ["x = x^1000"]}, "expected an exponent of size 0.01 to 100"),
        ({"constraints": ["x = exp(1000)"]}, "this gives a number that is too large"),
        ({"constraints": ["1 = 2"]}, "expected a variable or parameter in this equation"),
        ({"dynamics": {"X": "x"}}, "dynamics.X: no variable is named 'X'; did you mean 'x'?"),
        ({"dynamics": {"x": "x = 1"}}, "dynamics.x.next: at position 3: expected an operator"),
        ({"measure": {"y": "s"}}, "measure.y: no variable or parameter is named 'y'"),
        ({"measure": {"x": "t"}}, "no sensor is named 't'"),
        ({"parameters": {"x": [0, 1]}}, "parameters.x: 'x' is declared twice"),
        ({"parameters": {"dt": [0, 1]}}, "'dt' already means the step"),
        ({"parameters": {"a-b": [0, 1]}}, "expected a name of letters, digits and _"),
        ({"parameters": {"k": [1, 0]}}, "expected the lower end first"),
        ({"parameters": {"k": [0, 1e99]}}, "write null for no limit"),
        ({"estimate": ["next/x"]}, "no variable, parameter or next state is named 'next/x'"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_mistakes_are_named(tmp_path, keys, message):
    model = {"variables": {"x": [0, 9]}, "measure": {"x": "s"}} | keys
    with pytest.raises(UserError) as caught:
        load(tmp_path, {"s": {"error": 1}}, **model)
    assert message in str(caught.value)


def test_check_warns_of_mixed_units_and_open_ranges(tmp_path):
    site = load(
        tmp_path,
        {"a": {"error": 1, "unit": "m"}, "b": {"error": 1, "unit": "cm"}},
        variables={"x": [0, 9], "y": [0, None]},
        constraints=["y = 2 * x"],
        measure={"x": ["a", "b"]},
    )
    open_range, units = site.warnings
    assert "variables.y: a finite range, however wide, gives narrower bounds" in open_range
    assert "'b' is in cm and 'x' in m, but readings are not converted" in units
