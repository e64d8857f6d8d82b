"""One plant as `linear` and as `equations`: spikes, steps and slow drifts of its sensors."""

from pathlib import Path

import numpy as np
import pytest
import yaml

from streamd.engine.replay import Replay
from streamd.ingest.data import read_data
from testbed.grids import grid, slow
from testbed.linear import HEATER, REDUNDANT, alarms, noise, simulate, table
from testbed.models import frame, run_with_restarts, site_from
from testbed.plants import basin, bias

EXAMPLES = Path(__file__).parents[2] / "examples"
KINDS = ["linear", "equations"]
SENSOR, INPUT = {"error": 0.2}, {"error": 1, "range": [0, 100]}
PLANTS = {
    "lone": HEATER,
    "twin": HEATER | {"C": [[0, 1], [0, 1]]},
    "redundant": REDUNDANT,
}
ONSET = 16


def healthy(plant, steps, seed):
    draw = noise(["uniform", "edges"][seed % 2], seed)
    return simulate(PLANTS[plant], steps, draw, process=0.03, sensor=0.2, input_error=1)


def load(kind, run, folder):
    if kind == "linear":
        return run.site(folder, SENSOR, INPUT, process_error=0.03, window=3)
    return run.as_equations(folder, SENSOR, INPUT, 0.03, window=3)


def results_of(kind, run, folder):
    site = load(kind, run, folder)
    return [site.models["m"].step(each) for each in run.frames(site)]


def suspected(results, sensor):
    return [k for k, r in enumerate(results) if any(sensor in f.suspects for f in r.findings)]


def wrong(results, states):
    missed = (table(results, "lower") > states) | (table(results, "upper") < states)
    return set(np.flatnonzero(missed.any(axis=1)).tolist())


def widths(results):
    return table(results, "upper") - table(results, "lower")


@pytest.mark.parametrize(("plant", "seed"), grid(PLANTS, range(3), quick=[("twin", 1)]))
@pytest.mark.parametrize("kind", KINDS)
def test_a_spike_costs_one_step_and_nothing_that_was_learnt(tmp_path, kind, plant, seed):
    run = healthy(plant, ONSET + 5, seed)
    run.outputs[ONSET, 0] += (-1) ** seed * 4
    site = load(kind, run, tmp_path)
    results = run_with_restarts(site.models["m"], run.frames(site))
    assert alarms(results, "sensor_fault") == {"z0": [ONSET]}
    assert not wrong(results, run.states)
    assert results == [site.models["m"].step(each) for each in run.frames(site)]
    run.outputs[ONSET - 3 : ONSET + 1, 0] = np.nan
    assert (widths(results)[ONSET:] <= 1.05 * widths(results_of(kind, run, tmp_path))[ONSET:]).all()


@pytest.mark.parametrize(
    ("plant", "fault", "seed"),
    grid(
        PLANTS,
        ["step", "drift", "input step", "input drift"],
        range(4),
        quick=[("lone", "step", 0), ("redundant", "input drift", 3)],
    ),
)
@pytest.mark.parametrize("kind", KINDS)
def test_the_truth_is_inside_while_the_true_cause_is_a_suspect(tmp_path, kind, plant, fault, seed):
    run, rng = healthy(plant, 44, seed), np.random.default_rng(seed)
    error = np.ones(44 - ONSET) if "step" in fault else np.arange(44 - ONSET) / 25
    sensor, readings, size = ("u0", run.inputs, 60) if "input" in fault else ("z0", run.outputs, 3)
    readings[ONSET:, 0] += rng.choice([-1, 1]) * rng.uniform(1, 2) * size * error
    results = results_of(kind, run, tmp_path)
    steps = suspected(results, sensor)
    assert steps and steps[0] >= ONSET
    assert not wrong(results, run.states).intersection(steps)


TANK = {
    "linear": "{kind: linear, step: 1, states: [h], outputs: [radar, cell], "
    "A: 1, C: [1, 1], process_error: 0.002}",
    "equations": "{kind: equations, step: 1, variables: {h: [0, 9]}, estimate: [h], "
    "dynamics: {h: {next: h, error: 0.002}}, measure: {h: [radar, cell]}}",
}


def tank(folder, kind):
    sensors = "{radar: {error: 0.01}, cell: {error: 0.2}}"
    return site_from(folder, f"sensors: {sensors}\nmodels: {{m: {TANK[kind]}}}")


@pytest.mark.slow
@pytest.mark.parametrize("scatter", [0, 0.5, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_a_drift_too_slow_to_see_is_dropped_from_the_bounds(tmp_path, kind, scatter):
    site, draw = tank(tmp_path, kind), noise("uniform", 0)
    errors = scatter * draw((170, 2)) * [0.0002, 0.2]
    readings = 3 + errors + np.outer(0.0015 * np.arange(170), [1, 0])
    frames = [frame(site, k, {"radar": a, "cell": b}) for k, (a, b) in enumerate(readings)]
    results = [site.models["m"].step(each) for each in frames]
    steps, missed = suspected(results, "radar"), wrong(results, 3.0)
    assert min(missed) < steps[0], "the drift should taint the bounds before it shows"
    assert len(steps) > 20 and not missed.intersection(steps)


def test_readings_that_the_bounds_explain_raise_no_divergence(tmp_path):
    site = tank(tmp_path, "linear")
    frames = [frame(site, k, {"radar": 3.009, "cell": 2.81}) for k in range(120)]
    assert not any(site.models["m"].step(each).findings for each in frames)


@pytest.mark.slow
def test_a_lone_biased_sensor_is_not_taken_for_one_jump_after_another(tmp_path):
    run = healthy("lone", 70, 0)
    run.outputs[ONSET:, 0] += 80
    results = results_of("linear", run, tmp_path)
    assert suspected(results, "z0")[-35:] == list(range(35, 70))
    assert not wrong(results, run.states).intersection(suspected(results, "z0"))


@pytest.mark.parametrize(
    ("sensor", "size"), [("tank", 0.9), slow("tank", 0.07), slow("feed", 0.06)]
)
def test_one_bad_sample_leaves_a_learnt_parameter(tmp_path, sensor, size):
    record = basin(tmp_path, 40, spoil=bias(sensor, size, 16, 17), effort="fast")
    results = record.run()
    before, after = (results[k].values["c"] for k in (11, 1 + suspected(results, sensor)[-1]))
    assert before.lower <= after.lower <= 0.04 <= after.upper <= before.upper
    assert not set(record.wrong(results)).intersection(suspected(results, sensor))


def test_a_reading_that_does_not_fit_is_not_blamed_on_earlier_ones(tmp_path):
    site = site_from(
        tmp_path,
        """
        sensors: {temp: {error: 0.2}}
        models:
          m: {kind: equations, step: 1, variables: {t: [-50, 150]}, measure: {t: temp},
              dynamics: {t: {next: 0.99 * t + 0.2, error: 0.01}}}
        """,
    )
    values = [20] * 9 + [24] + [20] * 9 + [20.5]
    results = [site.models["m"].step(frame(site, k, {"temp": v})) for k, v in enumerate(values)]
    assert "the model and the other readings allow 19.7" in results[9].findings[0].message
    assert "contradicts the model and the earlier readings" in results[-1].findings[0].message


# What a bounds engine of the `linear` kind's own gave for the core, before it shared this one.
RELEASED_WIDTHS = {20: 1.604, 60: 1.808, 119: 1.538, 120: 1.871, 121: 1.884, 125: 1.836, 150: 1.670}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_example_is_as_narrow_as_it_was_released(tmp_path, kind):
    config = yaml.safe_load((EXAMPLES / "linear.yaml").read_text())
    if kind == "equations":
        config["models"]["heater"] = {
            "kind": kind,
            "step": 1,
            "window": 10,
            "variables": {name: [-1000, 1000] for name in ("core", "case", "u")},
            "dynamics": {
                "core": {"next": "0.98 * core + 0.01 * case + 0.01 * u + 0.2", "error": 0.01},
                "case": {"next": "0.02 * core + 0.97 * case + 0.2", "error": 0.01},
            },
            "measure": {"case": "temp", "u": "power"},
        }
    site = site_from(tmp_path, yaml.safe_dump(config))
    batches = Replay(site).run(read_data(site.config, [EXAMPLES / "linear.csv"]))
    bodies = [body for batch in batches for _, body in batch if "values" in body]
    assert [k for k, body in enumerate(bodies) if body["quality"] != "good"] == [120]
    for k, width in RELEASED_WIDTHS.items():
        core = bodies[k]["values"]["core"]
        assert core["upper"] - core["lower"] <= 1.01 * width
