from dataclasses import replace

import numpy as np
import pytest

from testbed.fields import (
    MAIN_HIDDEN,
    ROD_PROBES,
    SOIL_HIDDEN,
    Record,
    main,
    prepare,
    rod,
    run,
    soil,
)
from testbed.grids import grid
from testbed.models import run_with_restarts


def corrected(folder, case, correction):
    record, model = case
    return run(folder, record, model | {"correction": correction})


@pytest.mark.parametrize("seed", grid(range(2), quick=[0]))
def test_papers_rod_with_its_wrong_parameters(tmp_path, seed):
    case = rod(seed, right=False)
    none, scalar, noise = (corrected(tmp_path, case, c) for c in ("none", "scalar", "noise"))
    assert none.rms(ROD_PROBES) > 0.8
    assert scalar.rms(ROD_PROBES) <= 0.15
    assert noise.rms(ROD_PROBES) <= 0.15
    assert noise.coverage(ROD_PROBES) >= 0.85
    for each in (none, scalar, noise):
        assert each.steps_with("divergence", "field")[-1] == 199
        assert not each.steps_with("sensor_fault")
        assert each.results[-1].quality == "uncertain"
    assert noise.results[-1].diagnostics["correction"] > 100
    assert none.results[-1].diagnostics["correction"] == 1


@pytest.mark.parametrize("seed", range(2))
def test_papers_rod_with_the_right_parameters(tmp_path, seed):
    result = run(tmp_path, *rod(seed, right=True))
    assert result.rms(ROD_PROBES) <= 0.03
    assert not any(each.findings for each in result.results)


@pytest.mark.parametrize(
    ("factor", "rough"),
    grid([1 / 3, 1 / 2, 2, 3], [False, True], quick=[(1 / 3, False), (3, True)]),
)
def test_wrong_diffusivity_is_corrected_where_no_probe_is(tmp_path, factor, rough):
    case = soil(0, factor, days=4, rough=rough)
    none, noise = (corrected(tmp_path, case, c) for c in ("none", "noise"))
    assert noise.rms(SOIL_HIDDEN) <= none.rms(SOIL_HIDDEN)
    assert not noise.steps_with("sensor_fault")


def test_chlorine_is_found_between_probes_with_a_wrong_speed_and_decay(tmp_path):
    result = run(tmp_path, *main(0, 0.8, 2, steps=150))
    assert result.rms(MAIN_HIDDEN, 60) < 0.025
    assert not result.steps_with("sensor_fault")


@pytest.mark.parametrize(("probe", "bias"), [("t1", 10), ("t3", -10)])
@pytest.mark.parametrize("defaults", [{}, {"process": None, "initial": None}])
def test_biased_probe_is_named_set_aside_and_taken_back(tmp_path, probe, bias, defaults):
    record, model = rod(1, right=True, steps=120)
    record.readings[probe][40:100] += bias * record.sigma
    result = run(tmp_path, record, model | defaults)
    steps = result.steps_with("sensor_fault")
    assert steps == result.steps_with("sensor_fault", probe)
    assert set(range(43, 100)) <= set(steps) <= set(range(40, 108))
    assert all(each.excluded == (probe,) for each in result.results[41:100])
    assert result.results[-1].quality == "good"
    assert result.rms([probe], 40) < record.sigma / 2


def test_missing_probe_and_boundary_readings_do_not_stop_the_estimate(tmp_path):
    record, model = soil(0, 1, days=4)
    record.readings["p30"][:30] = record.readings["deep"][:5] = np.nan
    record.readings["surface"][48:72] = np.nan
    result = run(tmp_path, record, model)
    assert [result.results[k].quality for k in (0, 40, 60)] == ["uncertain", "good", "uncertain"]
    assert not any(each.findings for each in result.results)
    assert result.rms(["h20", "h45"], 30) < 0.1
    # The surface swings by 16 while it is unread, and the probe below it stands in.
    assert np.abs(result.errors(["h05"], 30)).max() < 1.5
    assert result.coverage(["h05"], 48) > 0.8


def test_spike_of_a_boundary_sensor_blames_no_probe(tmp_path):
    record, model = soil(0, 1, days=3)
    record.readings["surface"][50] += 60
    result = run(tmp_path, record, model)
    assert not any(each.excluded for each in result.results)
    assert result.rms(["h20"], 40) < 0.1


def test_estimates_do_not_depend_on_the_units(tmp_path):
    record, model = soil(0, 2, days=2)
    expected = run(tmp_path, record, model).column("h20")
    readings = {name: 1e-6 * values for name, values in record.readings.items()}
    for key in ("probes", "estimate"):
        model[key] = {name: 1000 * at for name, at in model[key].items()}
    model |= {"size": 1000, "diffusivity": model["diffusivity"] * 1e6}
    scaled = run(tmp_path, replace(record, sigma=1e-7, readings=readings), model)
    assert scaled.column("h20") * 1e6 == pytest.approx(expected, rel=1e-4)


def test_plate_is_estimated_from_five_probes_with_a_wrong_diffusivity(tmp_path):
    probes = {"a": [0.5, 0.2], "b": [0.4, 0.8], "c": [1.0, 0.5], "d": [1.6, 0.3], "e": [1.5, 0.7]}
    hidden, times = {"p": [0.8, 0.3], "q": [1.2, 0.8]}, np.arange(40)
    fading = 50 * np.exp(-0.004 * 1.25 * np.pi**2 * times)
    truth = {
        name: 20 + np.sin(np.pi * x / 2) * np.sin(np.pi * y) * fading
        for name, (x, y) in (probes | hidden).items()
    }
    rng = np.random.default_rng(0)
    record = Record(1.0, 0.1, {n: truth[n] + rng.normal(0, 0.1, 40) for n in probes}, truth)
    sides = {side: {"value": 20} for side in ("left", "right", "bottom", "top")}
    model = {"size": [2, 1], "diffusivity": 0.008, "boundary": sides, "resolution": 10}
    result = run(tmp_path, record, model | {"probes": probes, "estimate": hidden})
    assert result.rms(hidden, 10) < 0.5
    assert not result.steps_with("sensor_fault")


def test_after_skipped_steps_the_field_is_found_again(tmp_path):
    record, model = soil(0, 1, days=5)
    built, frames = prepare(tmp_path, record, model)
    frames = [*frames[:30], replace(frames[90], skipped=60), *frames[91:]]
    results = [built.step(each) for each in frames]
    assert not any(each.excluded for each in results)
    assert results[30].values["p10"].value == pytest.approx(record.truth["p10"][90], abs=0.3)
    assert results[-1].values["h20"].value == pytest.approx(record.truth["h20"][-1], abs=0.2)


@pytest.mark.slow
def test_restart_at_any_step_changes_nothing(tmp_path):
    record, model = soil(0, 2, days=3)
    for values in record.readings.values():
        values[0] = np.nan
    record.readings["surface"][20:24] = np.nan
    record.readings["p60"][55:62] += 20
    built, frames = prepare(tmp_path, record, model)
    restarted = run_with_restarts(built, frames)
    assert restarted == [built.step(each) for each in frames]
    assert restarted[60].excluded == ("p60",)
