import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose

from streamd.models import build
from streamd.models.base import ModelContext
from streamd.site import load_site
from testbed.environment import public_data
from testbed.linear import HEATER, REDUNDANT, Simulation, alarms, noise, simulate, table
from testbed.models import frame, run_with_restarts

SENSOR = {"sigma": 0.1}
RIGHT = {"Q": 1e-4, "initial": {"value": 20, "sigma": 1}}
PAIR = {"A": [[0.95, 0.02], [0.02, 0.95]], "B": [[0.02], [0]], "C": [[1, 0], [0, 1]]}
PLAIN = {"correction": "none", "gate": False}


def gaussian(plant, steps, seed=0, process=0.01, sensor=0.1):
    return simulate(plant, steps, noise("gaussian", seed), process=process, sensor=sensor)


def rms(results, simulation, start=0):
    return np.sqrt(np.mean((table(results, "value") - simulation.states)[start:] ** 2, axis=0))


def test_plain_filter_equals_filterpy_with_readings_missing(tmp_path):
    run, rng = gaussian(REDUNDANT, 200), np.random.default_rng(1)
    run.outputs[rng.random(run.outputs.shape) < 0.3] = np.nan
    run.outputs[50:55] = np.nan
    run.outputs[100, 0] = 99.0
    run.inputs[[16, 17, 18, 80]] = np.nan
    results = run.run(tmp_path, SENSOR, {"sigma": 1}, **RIGHT, **PLAIN)

    reference, C = KalmanFilter(2, 3), np.array(REDUNDANT["C"], dtype=float)
    reference.F, reference.B = np.array(REDUNDANT["A"]), np.array(REDUNDANT["B"])
    reference.x, reference.Q, held = np.full(2, 20.0), 1e-4 * np.eye(2), None
    for u, z, result in zip(run.inputs, run.outputs, results, strict=True):
        present = ~np.isnan(z)
        if present.any():
            reference.dim_z = int(present.sum())
            reference.update(z[present], 0.01 * np.eye(reference.dim_z), C[present])
        assert_allclose(table([result], "value")[0], reference.x, rtol=0, atol=1e-8)
        assert_allclose(table([result], "sigma")[0] ** 2, reference.P.diagonal(), rtol=1e-8)
        assert result.quality == ("good" if present.all() and not np.isnan(u[0]) else "uncertain")
        held = held if np.isnan(u[0]) else u
        reference.predict(held)


@pytest.mark.parametrize(("plant", "kind"), [(HEATER, "gaussian"), (REDUNDANT, "uniform")])
def test_right_model_raises_nothing(tmp_path, plant, kind):
    size = 3**0.5 if kind == "uniform" else 1
    run = simulate(plant, 1000, noise(kind, 2), process=0.01 * size, sensor=0.1 * size)
    results = run.run(tmp_path, SENSOR, **RIGHT)
    assert not any(r.findings or r.excluded or r.diagnostics["correction"] > 1 for r in results)


@pytest.mark.parametrize("correction", ["noise", "scalar", "none"])
def test_wrong_gain_is_a_divergence_and_no_fault_of_a_sensor(tmp_path, correction):
    run = gaussian(PAIR, 120)
    results = run.run(tmp_path, SENSOR, **RIGHT, B=[[0.1], [0]], correction=correction)
    assert not alarms(results, "sensor_fault")
    assert alarms(results, "divergence")["m"][-1] == 119
    assert rms(results, run)[0] > 10 if correction == "none" else rms(results, run)[0] < 0.15


def test_divergence_clears_once_the_model_is_right_again(tmp_path):
    run = gaussian(REDUNDANT, 300)
    run.inputs[:100] += 20
    steps = alarms(run.run(tmp_path, SENSOR, **RIGHT), "divergence")["m"]
    assert steps[0] < 60
    assert 100 < steps[-1] < 250


def test_sensor_that_is_noisier_than_stated_is_not_followed(tmp_path):
    run = gaussian(HEATER, 400, sensor=0.4)
    results = run.run(tmp_path, SENSOR, **RIGHT)
    assert rms(results, run, 150)[1] < 0.1
    assert not alarms(results, "sensor_fault")


@pytest.mark.parametrize(("plant", "sensor"), [(REDUNDANT, 2), (PAIR, 0), (PAIR, 1)])
def test_biased_sensor_is_set_aside_and_taken_back(tmp_path, plant, sensor):
    run, name = gaussian(plant, 160), f"z{sensor}"
    run.outputs[50:120, sensor] += 1
    run.outputs[70:75, sensor - 1] = np.nan
    results = run.run(tmp_path, SENSOR, **RIGHT)
    faults = alarms(results, "sensor_fault")
    assert list(faults) == [name]
    assert set(range(53, 120)) <= set(faults[name]) <= set(range(50, 128))
    assert (results[100].excluded, results[100].quality) == ((name,), "uncertain")
    assert rms(results, run, 50).max() < 0.06


def test_drift_is_named_where_other_sensors_outvote_it(tmp_path):
    run = gaussian({**HEATER, "C": [[0, 1]] * 3}, 300)
    run.outputs[100:, 1] += np.arange(200) * 0.01
    assert list(alarms(run.run(tmp_path, SENSOR, **RIGHT), "sensor_fault")) == ["z1"]


def test_sensor_that_only_saw_a_change_first_is_pardoned(tmp_path):
    run = gaussian(PAIR, 200)
    push = np.zeros(2)
    for k in range(50, 200):
        push = np.array(PAIR["A"]) @ push + [3, 0]
        run.states[k] += push
        run.outputs[k] += push
    results = run.run(tmp_path, SENSOR, **RIGHT)
    assert not any(result.excluded for result in results[110:])
    assert rms(results, run, 110).max() < 0.15


def test_single_sensor_spike_is_rejected_and_a_step_is_followed(tmp_path):
    run = gaussian(HEATER, 120)
    run.outputs[40] += 5
    run.outputs[80:] += 5
    results = run.run(tmp_path, SENSOR, **RIGHT)
    error = table(results, "value")[:, 1] - run.states[:, 1]
    assert [k for k, result in enumerate(results) if result.excluded] == [40, 80, 81, 82]
    assert np.abs(error[30:83]).max() < 0.1
    assert np.abs(error[83:] - 5).max() < 0.35
    assert "z0 reads" in results[40].findings[0].message
    assert not any(r.excluded for r in run.run(tmp_path, SENSOR, **RIGHT, gate=False))


@pytest.mark.parametrize("Q", [0, [1e-4, 0]])
def test_correction_works_where_q_does_not_reach_the_sensor(tmp_path, Q):
    run = gaussian(HEATER, 200)
    results = run.run(tmp_path, SENSOR, Q=Q, initial=RIGHT["initial"], B=[[0.02], [0]])
    assert rms(results, run, 60)[1] < 0.2


@pytest.mark.parametrize("initial", [{}, {"value": [90, 20], "sigma": 0.5}])
def test_missing_or_wrong_initial_state_blames_no_sensor(tmp_path, initial):
    run = gaussian(PAIR, 60)
    results = run.run(tmp_path, SENSOR, Q=1e-4, initial=initial)
    assert not any(result.excluded for result in results)
    assert rms(results, run).max() < 0.1


def test_skipped_steps_equal_steps_with_nothing_read(tmp_path):
    run = gaussian(HEATER, 40)
    run.inputs[10:21] = run.outputs[10:21] = np.nan
    expected = run.run(tmp_path, SENSOR, **RIGHT, **PLAIN)[21]
    site = run.site(tmp_path, SENSOR, **RIGHT, **PLAIN)
    for each in run.frames(site)[:10]:
        site.models["m"].step(each)
    late = frame(site, 21, {"u0": run.inputs[21, 0], "z0": run.outputs[21, 0]}, skipped=11)
    result = site.models["m"].step(late)
    for field in ("value", "sigma"):
        assert_allclose(table([result], field), table([expected], field))


def test_continuous_model_follows_its_closed_form(tmp_path):
    plant = {"A": -0.3, "B": 0.6, "C": 1, "offset": 0.3, "continuous": True}
    times = np.arange(10)[:, None]
    run = Simulation(plant, 11 - 9 * np.exp(-0.3 * times), 5.0 + 0 * times, np.nan * times)
    results = run.run(tmp_path, SENSOR, Q=0.06, initial={"value": 2, "sigma": 0})
    assert_allclose(table(results, "value"), run.states)
    assert_allclose(table(results, "sigma") ** 2, 0.1 * (1 - np.exp(-0.6 * times)))


def test_overflow_and_absurd_readings_do_not_stop_the_model(tmp_path):
    run = Simulation({"A": 1e10, "C": 1}, np.zeros((12, 1)), np.zeros((12, 0)), np.ones((12, 1)))
    run.outputs[1:7], run.outputs[3] = np.nan, 9.9e37
    results = run.run(tmp_path, SENSOR, Q=1, initial={"value": 1, "sigma": 1})
    assert "starts afresh" in results[6].findings[0].message
    assert (results[3].quality, results[3].values["x0"].measured) == ("uncertain", None)
    assert results[7].values["x0"].value == pytest.approx(1)


def test_restart_at_any_step_changes_nothing(tmp_path):
    run = gaussian(REDUNDANT, 130)
    run.outputs[20:40, 1] += 2
    run.outputs[::7, 0] = run.inputs[::11] = np.nan
    run.inputs[60:] += 30
    site = run.site(tmp_path, {"error": "1%"}, **RIGHT)
    restarted = run_with_restarts(site.models["m"], run.frames(site))
    assert restarted == [site.models["m"].step(each) for each in run.frames(site)]
    assert alarms(restarted, "sensor_fault")
    assert alarms(restarted, "divergence")


@pytest.mark.parametrize(("sensor", "start"), [("temp1", 60), ("temp2", 200)])
def test_withheld_tclab_temperature_is_tracked_better_than_by_holding(request, sensor, start):
    rows = np.loadtxt(public_data("tclab/mimo_steps.csv"), delimiter=",", skiprows=1)
    site = load_site(request.config.rootpath / "examples" / "tclab.yaml")
    settings = site.config.models["board"].model_copy(update={"process_error": None})
    model = build(settings, ModelContext("board", site.config.sensors))
    measured, estimated = [], []
    for k, row in enumerate(rows[: start + 150]):
        values = dict(zip(model.sensors, row[1:5], strict=True))
        if k >= start:
            measured.append(values.pop(sensor))
        result = model.step(frame(site, k, values))
        estimated.append(result.values[sensor.replace("temp", "sensor")].value)
        assert not result.findings
    held = rows[start - 1, 1 + model.sensors.index(sensor)]
    errors = np.subtract(estimated[start:], measured), np.subtract(held, measured)
    assert np.linalg.norm(errors[0]) < 0.3 * np.linalg.norm(errors[1])
