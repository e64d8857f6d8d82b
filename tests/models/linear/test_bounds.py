import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from testbed.grids import grid, slow
from testbed.linear import HEATER, REDUNDANT, Simulation, alarms, noise, simulate, table
from testbed.models import frame, run_with_restarts

SENSOR, INPUT = {"error": 0.2}, {"error": 1}
BOUNDED = {"process_error": 0.03, "initial": {"value": 21, "error": 5}}


def within(plant, steps, kind="uniform", seed=0):
    return simulate(plant, steps, noise(kind, seed), process=0.03, sensor=0.2, input_error=1)


def outside(results, states):
    """Return the steps at which a published bound is wrong."""
    wrong = (table(results, "lower") > states) | (table(results, "upper") < states)
    return np.flatnonzero(wrong.any(axis=1)).tolist()


def widths(results):
    return table(results, "upper") - table(results, "lower")


def random_plant(rng):
    n = rng.integers(1, 4)
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.5, 1.02) / np.abs(np.linalg.eigvals(A)).max()
    B, C = rng.normal(0, 0.02, (n, rng.integers(0, 3))), rng.normal(size=(rng.integers(1, 3), n))
    return {"A": A.tolist(), "B": B.tolist(), "C": C.tolist()}


@pytest.mark.parametrize("seed", grid(range(12), quick=range(6)))
def test_truth_is_inside_and_no_sensor_is_blamed(tmp_path, seed):
    rng = np.random.default_rng(seed)
    run = within(random_plant(rng), 25, ["uniform", "edges", "one edge"][seed % 3], seed)
    run.outputs[rng.random(run.outputs.shape) < 0.15] = np.nan
    run.inputs[rng.random(run.inputs.shape) < 0.1] = np.nan
    limits = {"range": [0, 100]} if seed % 2 else {}
    results = run.run(tmp_path, SENSOR, INPUT | limits, **BOUNDED, window=seed % 4)
    assert not outside(results, run.states)
    assert not outside(results, table(results, "value"))
    assert np.isfinite(widths(results)).mean() > (0.99 if limits else 0.5)
    assert not any(r.excluded or r.quality == "bad" for r in results)
    assert not alarms(results, "sensor_fault")


def batch_bounds(run, steps):
    """Bound the last state by SciPy's LP, written in the initial state and the errors."""
    A, B, C = (np.array(run.plant[key], dtype=float) for key in "ABC")
    limits = [(16, 26)] * 2
    state, rows, ends = np.eye(2, 2 + 3 * steps), [], []
    for k in range(steps):
        rows += [C @ state, -C @ state]
        ends += [run.outputs[k] + 0.2, 0.2 - run.outputs[k]]
        last, state = state, A @ state
        state[:, 2 + 3 * k : 5 + 3 * k] += np.hstack([np.eye(2), B])
        limits += [(-0.03, 0.03)] * 2 + [(run.inputs[k, 0] - 1, run.inputs[k, 0] + 1)]
    problem = {"A_ub": np.vstack(rows), "b_ub": np.concatenate(ends), "bounds": limits}
    return [[sign * linprog(sign * row, **problem).fun for row in last] for sign in (1, -1)]


@pytest.mark.parametrize("plant", [HEATER, REDUNDANT])
def test_window_as_long_as_the_record_equals_the_batch_program(tmp_path, plant):
    run = within(plant, 25)
    results = run.run(tmp_path, SENSOR, INPUT, **BOUNDED, window=25)
    for steps in (1, 9, 25):
        ours = [table(results, end)[steps - 1] for end in ("lower", "upper")]
        assert_allclose(ours, batch_bounds(run, steps), rtol=0, atol=1e-7)


def test_no_window_is_wider_than_the_plain_recursion(tmp_path):
    run = within(HEATER, 40)
    plain, *others = (run.run(tmp_path, SENSOR, INPUT, **BOUNDED, window=L) for L in (0, 1, 8))
    for results in others:
        assert (table(results, "lower") >= table(plain, "lower") - 1e-9).all()
        assert (table(results, "upper") <= table(plain, "upper") + 1e-9).all()
    assert widths(others[-1])[-1, 0] < 0.7 * widths(plain)[-1, 0]


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_bounds_do_not_depend_on_the_unit(tmp_path, scale):
    run = within(HEATER, 12)
    expected = widths(run.run(tmp_path, SENSOR, INPUT, **BOUNDED))
    run.plant = {**HEATER, "B": [[0.01 * scale], [0]]}
    run.outputs *= scale
    model = {"process_error": 0.03 * scale, "initial": {"value": 21 * scale, "error": 5 * scale}}
    results = run.run(tmp_path, {"error": 0.2 * scale}, INPUT, **model)
    assert_allclose(widths(results) / scale, expected, rtol=1e-6)


@pytest.mark.parametrize("window", [0, 2])
def test_readings_alone_bound_an_observable_state(tmp_path, window):
    run = within(HEATER, 6)
    results = run.run(tmp_path, SENSOR, INPUT, process_error=0.03, window=window)
    assert results[0].values["x0"].lower is None
    assert np.isfinite(widths(results)[2:]).all()
    assert not outside(results, run.states)


@pytest.mark.parametrize(
    ("sensor", "widths_after"),
    [
        ({}, [0, np.nan, np.nan]),
        ({"range": [0, 10]}, [0, 10, 20]),
        ({"error": 0.5, "max_rate": 1}, [1, 4, 9]),
        ({"sigma": 0.5, "range": [0, 10]}, [10, 20, 30]),
    ],
)
def test_missing_input_is_only_what_its_limits_allow(tmp_path, sensor, widths_after):
    inputs = np.array([[5], [np.nan], [np.nan], [np.nan]])
    run = Simulation({"A": 1, "B": 1, "C": 1}, np.zeros((4, 1)), inputs, np.full((4, 1), np.nan))
    results = run.run(tmp_path, SENSOR, sensor, process_error=0, initial={"value": 0, "error": 0})
    assert_allclose(widths(results)[1:, 0], widths_after, atol=1e-9)
    assert_allclose(table(results, "value")[:, 0], [0, 5, 10, 15])


@pytest.mark.parametrize("gap", [30, 500])
def test_bounds_hold_across_skipped_steps(tmp_path, gap):
    run = within(HEATER, gap + 10)
    site = run.site(tmp_path, SENSOR, INPUT | {"range": [0, 100]}, **BOUNDED)
    steps = [0, 1, 2, *range(gap + 3, gap + 10)]
    values = [{"u0": run.inputs[k, 0], "z0": run.outputs[k, 0]} for k in steps]
    frames = [frame(site, k, v, gap * (k == gap + 3)) for k, v in zip(steps, values, strict=True)]
    results = [site.models["m"].step(each) for each in frames]
    assert not outside(results, run.states[steps])
    assert not any(result.findings for result in results)
    assert np.isfinite(widths(results)[-1]).all()


@pytest.mark.slow
def test_biased_sensor_is_named_and_the_bounds_hold_without_it(tmp_path):
    run = within(REDUNDANT, 70)
    run.outputs[25:50, 1] += 1.2
    site = run.site(tmp_path, SENSOR, INPUT, **BOUNDED)
    results = run_with_restarts(site.models["m"], run.frames(site))
    assert alarms(results, "sensor_fault") == {"z1": list(range(25, 54))}
    assert not outside(results, run.states)
    assert (results[30].excluded, results[30].quality) == (("z1",), "uncertain")
    assert "the model and the other readings allow" in results[30].findings[0].message
    assert results == [site.models["m"].step(each) for each in run.frames(site)]


@pytest.mark.slow
def test_second_sensor_can_fail_while_the_first_is_out(tmp_path):
    run = within(REDUNDANT, 45)
    run.outputs[10:, 0] += 3
    run.outputs[35:, 1] -= 3
    results = run.run(tmp_path, SENSOR, INPUT, **BOUNDED)
    assert results[-1].excluded == ("z0", "z1")
    assert not outside(results, run.states)


@pytest.mark.slow
def test_wrong_input_is_named_and_taken_back(tmp_path):
    run = within(REDUNDANT, 65)
    run.inputs[15:25] += 400
    results = run.run(tmp_path, SENSOR, INPUT | {"range": [0, 100]}, **BOUNDED)
    faults = alarms(results, "sensor_fault")
    assert list(faults) == ["u0"]
    # A reading that reaches the model is believed beyond its range, until the state refutes it.
    assert faults["u0"][0] == 16
    assert results[-1].quality == "good"
    assert not outside(results, run.states)


@pytest.mark.slow
def test_two_sensors_that_drift_apart_are_both_suspects(tmp_path):
    run = within({**HEATER, "C": [[0, 1], [0, 1]]}, 30)
    run.outputs[10:, 1] += 1
    results = run.run(tmp_path, SENSOR, INPUT, process_error=2, initial=BOUNDED["initial"])
    assert [(f.kind, f.suspects) for f in results[-1].findings] == [("inconsistent", ("z0", "z1"))]
    assert not outside(results, run.states)


@pytest.mark.slow
def test_single_sensor_spike_is_rejected_and_a_step_starts_the_bounds_again(tmp_path):
    run = within(HEATER, 50)
    run.outputs[15] += 4
    jump = np.array([np.linalg.matrix_power(HEATER["A"], k) @ [0, 8] for k in range(20)])
    run.states[30:] += jump
    run.outputs[30:] += jump[:, 1:]
    site = run.site(tmp_path, SENSOR, INPUT, **BOUNDED)
    results = run_with_restarts(site.models["m"], run.frames(site))
    assert alarms(results, "sensor_fault") == {"z0": [15, 30, 31, 32]}
    assert alarms(results, "inconsistent") == {"m": [33]}
    assert results[33].quality == "bad"
    assert np.isnan(widths(results)[33]).all()
    assert outside(results, run.states) == [30, 31, 32]
    assert np.isfinite(widths(results)[34:]).all()
    assert results == [site.models["m"].step(each) for each in run.frames(site)]


def test_wrong_initial_box_is_no_fault_of_a_sensor(tmp_path):
    run = within(REDUNDANT, 6)
    initial = {"value": [50, 20], "error": 1}
    results = run.run(tmp_path, SENSOR, INPUT, process_error=0.03, initial=initial)
    assert [result.quality for result in results] == ["bad"] + ["good"] * 5
    assert not outside(results, run.states)


@pytest.mark.parametrize(("name", "plant"), [("healthy", HEATER), slow("alarmed", REDUNDANT)])
def test_a_window_saved_by_the_first_release_carries_on(request, tmp_path, name, plant):
    """The file holds what that release saved after the first 40 steps of these two runs."""
    path = request.config.rootpath / "tests" / "service" / "released" / "linear-1.json"
    run = within(plant, 50)
    run.outputs[10:, -2:-1] += 2
    limits = INPUT | {"range": [0, 100]}
    unbroken = run.run(tmp_path, SENSOR, limits, **BOUNDED, window=8)[40:]
    site = run.site(tmp_path, SENSOR, limits, **BOUNDED, window=8)
    site.models["m"].restore(json.loads(path.read_text())[name])
    results = run_with_restarts(site.models["m"], run.frames(site)[40:])
    assert not outside(results, run.states[40:])
    assert (widths(results) <= 1.01 * widths(unbroken)).all()
    assert [r.excluded for r in results] == [("z1",) if name == "alarmed" else ()] * 10
