import math
from dataclasses import replace

import numpy as np
import orjson
import pytest

from streamd.core.errors import UserError
from testbed.arx import (
    Runner,
    noisy,
    raised,
    respond,
    series,
    showers,
    spikes,
    stairs,
)
from testbed.models import run_with_restarts


def plant(count, a=(0.8,), b=(0.2,), delay=0, seed=0):
    rng = np.random.default_rng(seed)
    x = 1 + stairs(rng, count)
    truth = np.array([x, respond(x, a, b, delay, drive=0.1)])
    return rng, truth, noisy(rng, *truth)


@pytest.mark.slow
def test_a_second_order_plant_is_learnt_and_cleaned_through_outliers_and_gaps(tmp_path):
    rng, truth, readings = plant(350, [1.5, -0.7], [0.1, 0.05], delay=3)
    errors = spikes(rng, 350)
    readings[1] += errors
    readings[1, 250:270] = np.nan

    results = Runner(tmp_path, "orders: [2, 2], delay: 3, window: 150").run(readings)

    assert not raised(results)
    for name, value in {"a1": 1.5, "a2": -0.7, "b1": 0.1, "b2": 0.05}.items():
        estimate = results[-1].values[name]
        assert abs(estimate.value - value) < 3 * estimate.sigma < 0.03
    misses = np.abs(series(results, "flow") - truth[1])[100:]
    assert misses.max() < 0.05
    assert np.mean(misses < 2 * series(results, "flow", "sigma")[100:]) > 0.9
    for step in np.flatnonzero(errors[100:250]) + 100:
        assert (results[step].quality, results[step].excluded) == ("uncertain", ("flow",))
        assert results[step].values["flow"].residual == pytest.approx(errors[step], abs=0.08)
    assert (results[260].quality, results[260].values["flow"].measured) == ("uncertain", None)


@pytest.mark.slow
def test_parameters_outlast_a_dry_spell_and_rain_is_never_negative(tmp_path):
    rng = np.random.default_rng(0)
    x = showers(rng, 620) * (np.arange(620) < 150)
    readings = noisy(rng, x, respond(x, [0.8], [0.2], drive=0.1) + 0.5 * 0.8 ** np.arange(1, 621))

    results = Runner(tmp_path, "window: 100", rain="sigma: 0.02, range: [0, null]").run(readings)

    fits = [results[step].diagnostics["fit"] for step in (3, 18, 100, 619)]
    assert fits == ["too_short", "no_excitation", "learning", "holding"]
    assert "b1" not in results[18].values
    for name, value in {"a1": 0.8, "b1": 0.2}.items():
        assert results[-1].values[name].value == pytest.approx(value, abs=0.006)
        assert results[-1].values[name].sigma < 0.006
    assert series(results, "rain").min() == 0 > readings[0].min()
    assert min(r.diagnostics["revised_input"]["value"] for r in results[20:]) == 0
    assert not raised(results)


def test_smoothing_lowers_the_error_of_the_published_input(tmp_path):
    rng = np.random.default_rng(0)
    x = np.sin(np.arange(150) / 15)
    readings = noisy(rng, x, respond(x, [0.9], [0.2]), sigma=0.3)

    results = Runner(tmp_path, "smoothing: 2", "sigma: 0.3", "sigma: 0.3").run(readings)

    assert np.std((series(results, "rain") - x)[30:]) < 0.7 * 0.3


def test_a_missing_input_is_worked_out_from_the_output(tmp_path):
    _, truth, readings = plant(130, b=[1.0])
    readings[0, 110:125] = np.nan

    results = Runner(tmp_path).run(readings)

    revised = [result.diagnostics["revised_input"] for result in results[113:128]]
    assert [each["value"] for each in revised] == pytest.approx(truth[0, 110:125], abs=0.1)
    assert revised[0]["time"] == "2026-01-02T03:30:00Z"
    assert results[115].values["rain"].value == pytest.approx(truth[0, 115], abs=0.15)


@pytest.mark.slow
def test_every_step_may_run_on_a_restored_copy(tmp_path):
    _, _, readings = plant(130)
    readings[1, 80:92] += 0.5
    readings[:, 110] = np.nan
    options = {"model": "window: 60, baseline: daily, harmonics: 1", "top": "timezone: Asia/Tehran"}
    runner = Runner(tmp_path, **options)
    frames = list(runner.frames(readings))
    frames[120:] = [replace(f, time=f.time + 9 * 10**9) for f in frames[120:]]
    frames[120] = replace(frames[120], skipped=10)

    straight = [runner.model.step(frame) for frame in frames]

    assert raised(straight)
    assert run_with_restarts(Runner(tmp_path, **options).model, frames) == straight
    assert straight[-1].values["a1"].value == pytest.approx(0.8, abs=0.02)
    assert len(orjson.dumps(runner.model.save())) < 8000


def test_absurd_readings_change_nothing(tmp_path):
    _, truth, readings = plant(150)
    readings[1, [5, 70, 100]] = [-9999, 1e300, 3e25]
    readings[0, [25, 125]] = [1e9, 65535]

    results = Runner(tmp_path).run(readings)

    assert not raised(results)
    assert results[-1].values["a1"].value == pytest.approx(0.8, abs=0.01)
    assert np.abs(series(results, "flow") - truth[1])[60:].max() < 0.1


def test_an_input_stuck_at_a_code_for_nothing_is_a_fault(tmp_path):
    _, _, readings = plant(120)
    readings[0, 100:] = 65535

    results = Runner(tmp_path).run(readings)

    assert raised(results)[-1][1:] == ("sensor_fault", "rain")
    assert results[-1].values["b1"].value == pytest.approx(0.2, abs=0.01)


def test_a_status_input_and_a_relative_error_are_enough(tmp_path):
    rng = np.random.default_rng(0)
    x = (stairs(rng, 120) > 0).astype(float)
    y = respond(x, [0.7], [30.0]) * rng.uniform(0.98, 1.02, 120)

    results = Runner(tmp_path, rain="", flow="error: 2%").run([x, y])

    assert not raised(results)
    assert results[-1].values["b1"].value == pytest.approx(30, rel=0.02)
    assert all(math.isfinite(result.values["flow"].value) for result in results)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flow": ""}, "output: sensor 'flow' needs a sigma or an error"),
        ({"rain": "", "model": "smoothing: 1"}, "smoothing: sensor 'rain' has no sigma or error"),
        ({"model": "orders: [1, 0]"}, "orders: expected how many a (0 to 12) and how many b"),
        ({"model": "delay: 40, window: 50"}, "window: expected at least 91 for these orders"),
        ({"model": "model_sigma: -1"}, "model_sigma: expected auto or a number"),
        ({"model": "initial: {parameters: {a1: {value: 1, sigma: 1}}}"}, "expected b1 too"),
        ({"model": "initial: {parameters: {}, correlation: [[1, 2], [2, 1]]}"}, "2 by 2"),
    ],
)
def test_settings_that_cannot_work_are_refused(tmp_path, options, message):
    with pytest.raises(UserError) as error:
        Runner(tmp_path, **options)
    assert message in str(error.value)
