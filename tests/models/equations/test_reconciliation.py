import json
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.linalg import null_space
from scipy.optimize import minimize

from streamd.core.intervals import ErrorBound
from streamd.models.equations.relations import Relations, Row
from streamd.models.expressions import FUNCTIONS, evaluate, parse_relation
from testbed.flowsheets import BYPASS, EXCHANGER, REACTOR, Flowsheet, coverage
from testbed.models import frame, run_with_restarts, site_from
from testbed.plants import alarms, basin, bias


def once(folder, model, sigmas, readings, **keys):
    site = Flowsheet(model, sigmas, None).site(folder, **keys)
    return site.models["m"].step(frame(site, 0, readings))


def column(result, names, field="value"):
    return np.array([getattr(result.values[name], field) for name in names])


@pytest.mark.parametrize("seed", range(8))
def test_linear_flowsheets_equal_the_textbook_in_any_units(tmp_path, seed):
    rng, names = np.random.default_rng(seed), np.array([f"x{k}" for k in range(9)])
    A = np.hstack([np.eye(5), rng.integers(-1, 2, (5, 4))]) + np.eye(5, 9, 1)
    units, hidden = 10.0 ** rng.integers(-6, 7, 9), seed % 3
    sigmas = rng.uniform(0.01, 1, 9)[hidden:]
    y = (null_space(A) @ rng.normal(0, 50, 4))[hidden:] + rng.normal(0, sigmas)
    # The sum of all the balances is stated too, as people do.
    balances = [
        " + ".join(f"{c:g} * {n} / {u:g}" for c, n, u in zip(row, names, units, strict=True) if c)
        for row in (*A, A.sum(axis=0))
    ]
    model = {
        "variables": {n: [None, None] if seed % 2 else [-1e12, 1e12] for n in names},
        "constraints": [f"{each} = 0" for each in balances],
    }
    given = (dict(zip(names[hidden:], v * units[hidden:], strict=True)) for v in (sigmas, y))

    result = once(tmp_path, model, *given)

    B = (null_space(A[:, :hidden].T).T if hidden else np.eye(5)) @ A[:, hidden:]
    V = np.diag(sigmas**2)
    keep = np.eye(len(y)) - V @ B.T @ np.linalg.solve(B @ V @ B.T, B)
    everything = np.vstack([-np.linalg.pinv(A[:, :hidden]) @ A[:, hidden:] @ keep, keep])
    spread = np.linalg.norm(everything * sigmas, axis=1)
    assert column(result, names) / units == pytest.approx(everything @ y, abs=1e-7)
    assert column(result, names, "sigma") / units == pytest.approx(spread, abs=1e-7)
    chi_square = (B @ y) @ np.linalg.solve(B @ V @ B.T, B @ y)
    assert result.diagnostics == pytest.approx({"chi_square": chi_square, "redundancy": 5 - hidden})


STEADY_REACTOR = Flowsheet(
    {
        "variables": {"a": [0, 2], "T": [280, 400], "rate": [0, 2], "feed": [0, 2]},
        "constraints": [
            "rate = 100 * a * exp(-2000 / T)",
            "0.2 * (feed - a) = rate",
            "0.2 * (T - 300) = 40 * rate",
        ],
    },
    {"T": 0.5, "feed": 0.02, "a": 0.02},
    lambda rng, steps: [{"a": 0.518, "T": 320.0, "rate": 0.1, "feed": 1.018}],
)


@pytest.mark.parametrize("plant", [EXCHANGER, STEADY_REACTOR], ids=["exchanger", "reactor"])
@pytest.mark.parametrize("seed", range(2))
def test_nonlinear_plants_agree_with_a_constrained_optimiser(tmp_path, plant, seed):
    (truth,), (readings,) = plant.record(seed, 1)
    relations = [parse_relation(text, truth) for text in plant.model["constraints"]]
    scale = np.array(list(truth.values()))

    def cost(x):
        z = dict(zip(truth, x * scale, strict=True))
        return sum(((z[n] - readings[n]) / s) ** 2 for n, s in plant.sigmas.items()) / 1e3

    def imbalance(x):
        z = dict(zip(truth, x * scale, strict=True))
        return [evaluate(each.left, z) / evaluate(each.right, z) - 1 for each in relations]

    equal = {"type": "eq", "fun": imbalance}
    best = minimize(
        cost, scale / scale, method="SLSQP", jac="3-point", constraints=equal, tol=1e-15
    )
    result = once(tmp_path, plant.model, plant.sigmas, readings)
    assert column(result, truth) == pytest.approx(best.x * scale, rel=1e-6)


@pytest.mark.parametrize("plant", [EXCHANGER, REACTOR], ids=["exchanger", "reactor"])
def test_two_sigma_holds_the_truth(tmp_path, plant):
    assert 0.9 <= np.mean([coverage(*plant.run(tmp_path, seed, 20)) for seed in range(4)]) <= 0.99


@pytest.mark.parametrize("operation", [*FUNCTIONS, "+", "-", "*", "/", "^"])
def test_derivatives_match_differences(operation):
    calls = {"spow": "spow(-x * y, 1.852)", "min": "min(x, y, 2)", "max": "max(x, -y)"}
    text = (
        calls.get(operation, f"{operation}(x * y)")
        if operation in FUNCTIONS
        else f"x {operation} y"
    )
    relation, z = parse_relation(f"{text} = 0", "xy"), np.array([0.7, 1.3])
    found = Relations([Row("", relation, ErrorBound())], {"x": (0, 2), "y": (0, 2)}, {}).at(z)

    def at(point):
        return evaluate(relation.left, dict(zip("xy", point, strict=True)))

    assert found.value[0] == pytest.approx(at(z))
    differences = [(at(z + h) - at(z - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert found.jacobian[0] == pytest.approx(differences, abs=1e-7)


def test_linear_dynamics_are_the_kalman_filter(tmp_path):
    model = {
        "variables": {"x": [-99, 99], "v": [-99, 99]},
        "dynamics": {"x": "x + dt * v", "v": {"next": "0.9 * v", "error": 0.3}},
    }
    site = Flowsheet(model, {"x": 0.5, "v": 2.0}, None).site(tmp_path, correction="none")
    rows = np.random.default_rng(0).normal(0, 1, (20, 2))
    plain = KalmanFilter(2, 2)
    plain.F, plain.Q, plain.H = np.array([[1, 1], [0, 0.9]]), np.diag([0, 0.03]), np.eye(2)
    plain.x, plain.P, plain.R = rows[0], np.diag([0.25, 4]), np.diag([0.25, 4])
    for k, row in enumerate(rows):
        readings = {} if k == 7 else dict(zip("xv", row, strict=True))
        result = site.models["m"].step(frame(site, k, readings))
        if k:
            plain.predict()
            plain.update(row if readings else None)
        assert column(result, "xv") == pytest.approx(plain.x)
        assert column(result, "xv", "sigma") ** 2 == pytest.approx(plain.P.diagonal())


SPLIT = {"variables": dict.fromkeys("abc", (0, 100)), "constraints": ["a = b + c"]}


def test_ranges_and_inequalities_hold_together_with_the_balance(tmp_path):
    result = once(tmp_path, SPLIT, dict.fromkeys("abc", 1), {"a": 8, "b": 10, "c": 0.2})
    assert column(result, "abc") == pytest.approx([9, 9, 0], abs=1e-6)
    limited = SPLIT | {"constraints": ["a = b + c", "b <= 5"]}
    result = once(tmp_path, limited, dict.fromkeys("abc", 1), {"a": 8, "b": 6, "c": 2})
    assert column(result, "abc") == pytest.approx([7.5, 5, 2.5], abs=1e-6)


def test_what_is_unobservable_has_no_estimate_and_disturbs_nothing(tmp_path):
    result = once(tmp_path, SPLIT, {"a": 1}, {"a": 8})
    assert (result.values["a"].value, result.values["a"].sigma) == pytest.approx((8, 1))
    assert (result.values["b"].value, result.values["b"].sigma) == (None, None)
    assert once(tmp_path, SPLIT, {"a": 1}, {}).values["a"].value is None


def test_equations_without_a_solution_give_no_value(tmp_path):
    result = once(tmp_path, SPLIT | {"constraints": ["a = b", "a = b + 1"]}, {"a": 1}, {"a": 8})
    assert (result.quality, result.values["a"].value, result.values["a"].measured) == (
        "bad",
        None,
        8,
    )


def test_an_empty_tank_is_reconciled_at_the_end_of_a_root(tmp_path):
    model = {"variables": {"h": [-1, 5], "q": [0, 9]}, "constraints": ["q = 2 * sqrt(h)"]}
    result = once(tmp_path, model, {"h": 0.02, "q": 0.1}, {"h": -0.03, "q": -0.05})
    assert column(result, "hq") == pytest.approx([0, 0], abs=1e-3)


def test_the_value_balances_inside_the_bounds(tmp_path):
    sensors = {"a": {"error": 1}, "b": {"error": 0.1}, "c": {"error": 0.3}}
    model = SPLIT | {"kind": "equations", "step": 1, "measure": {n: n for n in "abc"}}
    site = site_from(tmp_path, json.dumps({"sensors": sensors, "models": {"m": model}}))
    result = site.models["m"].step(frame(site, 0, {"a": 11.35, "b": 6, "c": 4}))
    assert column(result, "abc") == pytest.approx([10.35, 6.05, 4.3], abs=0.02)
    assert column(result, "abc") @ [1, -1, -1] == pytest.approx(0, abs=1e-6)
    assert all(each.lower <= each.value <= each.upper for each in result.values.values())


def test_the_bounds_key_leaves_the_estimate_at_every_step(tmp_path):
    results = basin(tmp_path, 7, bounds="30s").run()
    assert [r.values["level"].lower is not None for r in results] == [k % 3 == 0 for k in range(7)]
    # The gauge's own 0.02 / sqrt(3) = 0.0115 stays, and the feed meter's offset adds a little.
    assert all(r.values["level"].sigma < 0.013 and r.values["level"].measured for r in results)


def test_a_changed_parameter_is_followed(tmp_path):
    fouled = partial(EXCHANGER.truths, conductance=lambda step: 9 if step < 12 else 7.5)
    plant = replace(EXCHANGER, truths=fouled)
    _, results = plant.run(tmp_path, 0, 40)
    assert results[-1].values["ua"].value == pytest.approx(7.5, abs=0.2)
    assert not any(result.findings for result in results)
    _, results = plant.run(tmp_path, 0, 25, gross_errors=True)
    assert {f.kind for result in results for f in result.findings} <= {"inconsistent"}


@pytest.mark.parametrize(("seed", "sensor"), list(enumerate(["f1", "f3", "f5"])))
def test_a_small_lasting_bias_is_named_set_aside_and_taken_back(tmp_path, seed, sensor):
    size = 2 * BYPASS.sigmas[sensor]
    truths, results = BYPASS.run(tmp_path, seed, 130, bias(sensor, size, 20, 90), gross_errors=True)
    assert not any(result.findings for result in results[:20] + results[-5:])
    for result in results[70:90]:
        assert (alarms(result), result.excluded) == (
            [("sensor_fault", sensor, (sensor,))],
            (sensor,),
        )
    (finding,) = results[89].findings
    assert not finding.proven and finding.details["bias"]["value"] == pytest.approx(size, rel=0.3)
    assert coverage(truths[70:90], results[70:90]) > 0.85


def test_without_the_key_a_bias_raises_nothing(tmp_path):
    _, results = BYPASS.run(tmp_path, 0, 20, bias("f1", 30, 0))
    assert not any(result.findings or result.quality != "good" for result in results)


def test_a_spike_is_left_out_with_no_alarm(tmp_path):
    truths, results = BYPASS.run(tmp_path, 0, 20, bias("f2", 300, 8, 10), gross_errors=True)
    assert [k for k, result in enumerate(results) if result.excluded] == [8, 9]
    assert not any(result.findings for result in results)
    assert results[8].values["f2"].value == pytest.approx(truths[8]["f2"], abs=3)


def test_meters_that_cannot_be_told_apart_are_all_suspects(tmp_path):
    plant = Flowsheet(SPLIT, dict.fromkeys("abc", 0.1), lambda _, n: [{"a": 9, "b": 5, "c": 4}] * n)
    truths, results = plant.run(tmp_path, 0, 40, bias("b", 2, 10, 30), gross_errors=True)
    assert all(alarms(r) == [("inconsistent", "m", ("a", "b", "c"))] for r in results[13:30])
    assert coverage(truths[10:30], results[10:30]) > 0.9
    assert not any(result.findings for result in results[34:])


def test_a_leak_is_put_down_to_its_balance(tmp_path):
    def leak(step, readings):
        readings["f4"] -= 6
        readings["f6"] -= 6

    (finding,) = BYPASS.run(tmp_path, 0, 30, leak, gross_errors=True)[1][-1].findings
    assert finding.kind == "inconsistent" and "'f2 = f4' did not hold" in finding.message


def test_sigmas_that_are_too_small_blame_no_sensor(tmp_path):
    site = replace(BYPASS, sigmas={n: s / 2.5 for n, s in BYPASS.sigmas.items()}).site(
        tmp_path, gross_errors=True
    )
    rows = BYPASS.record(0, 100)[1]
    results = [site.models["m"].step(frame(site, k, row)) for k, row in enumerate(rows)]
    assert "times as much as the sigmas allow" in results[-1].findings[0].message
    assert not any(f.kind == "sensor_fault" for result in results[30:] for f in result.findings)


def test_the_bounds_allow_for_a_sensor_that_statistics_blame(tmp_path):
    sensors = {
        "a": {"error": 1, "sigma": 0.1},
        "b": {"error": 2, "sigma": 0.1},
        "c": {"sigma": 0.1},
    }
    model = {"kind": "equations", "step": 1, "variables": {"x": [0, 20]}, "gross_errors": True}
    config = {"sensors": sensors, "models": {"m": model | {"measure": {"x": list(sensors)}}}}
    site = site_from(tmp_path, json.dumps(config))
    results = [
        site.models["m"].step(frame(site, k, {"a": 11.5, "b": 10, "c": 10})) for k in range(4)
    ]
    assert [bool(result.findings) for result in results] == [False, False, True, True]
    for result in results[2:]:
        assert (result.values["x"].value, result.values["x"].lower) == pytest.approx((10, 8))


def test_a_restart_at_any_step_changes_nothing(tmp_path):
    site = EXCHANGER.site(tmp_path, gross_errors=True)
    rows = EXCHANGER.record(1, 24, bias("cold", 1, 8, 16))[1]
    frames = [frame(site, k, {} if k == 3 else row, 2 * (k == 5)) for k, row in enumerate(rows)]
    restarted = run_with_restarts(site.models["m"], frames)
    assert restarted == [site.models["m"].step(each) for each in frames]
    assert restarted[14].findings and not restarted[-1].findings


def test_check_classifies_the_variables(tmp_path):
    model = {
        "variables": dict.fromkeys("abcdefg", (0, 100)),
        "constraints": ["a = b", "b = c + d", "d = e + f"],
    }
    notes = Flowsheet(model, dict.fromkeys("abc", 1), None).site(tmp_path).models["m"].notes()
    assert [(note.split()[0], note.split(": ")[1]) for note in notes] == [
        ("redundant,", "a, b"),
        ("just", "c"),
        ("observable", "d"),
        ("unobservable,", "e, f, g"),
    ]
    redundant, derived = REACTOR.site(tmp_path).models["m"].notes()
    assert redundant.endswith("shows: T, feed") and derived.endswith("equations: a, rate, k")
