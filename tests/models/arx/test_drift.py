import json
import pickle

import numpy as np
import pytest

from streamd.cli.fit import command
from streamd.core.errors import UserError
from testbed.arx import Runner, arx_config, noisy, raised, respond, stairs, write_event
from testbed.models import run_with_restarts

FITTED = "fitted: fit.json, window: 60"


def plant(seed, count, offset=0.0, gain=0.0):
    """Return readings whose output drifts evenly, up to this offset and change of gain."""
    rng = np.random.default_rng(seed)
    x, ramp = stairs(rng, count), np.linspace(0, 1, count)
    return noisy(rng, x, respond(x, [0.8], [0.2], drive=0.1) * (1 + gain * ramp) + offset * ramp)


def fit(folder, readings, **options):
    (folder / "fit.yaml").write_text(arx_config(FITTED))
    event = write_event(folder / "event.csv", readings)
    command(folder / "fit.yaml", "sewer", [event], folder / "fit.json", **options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("arx")
    fit(folder, plant(0, 500), report=folder / "fit.html")
    return folder


def test_a_fitted_model_knows_its_plant_from_the_first_step(folder):
    runner = Runner(folder, f"{FITTED}, orders: [2, 2]")
    (result,) = runner.run(plant(1, 1))
    assert [result.values[n].value for n in ("a1", "b1")] == pytest.approx([0.8, 0.2], abs=0.01)
    assert "a2" not in result.values and runner.model.source_digest()
    assert "flow from rain, orders [1, 1]" in (folder / "fit.html").read_text()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (f"{FITTED}, baseline: none", "was fitted with baseline constant, not none"),
        (f"{FITTED}, initial: {{parameters: {{}}}}", "initial: expected either this or fitted"),
        ("fitted: damaged.json", "is damaged: its parameters do not suit"),
    ],
)
def test_a_fit_that_does_not_suit_is_refused(folder, keys, message):
    damaged = json.loads((folder / "fit.json").read_text()) | {"orders": [2, 1]}
    (folder / "damaged.json").write_text(json.dumps(damaged))
    with pytest.raises(UserError, match=message):
        Runner(folder, keys)


def test_a_slow_drift_raises_an_alarm_that_survives_restarts(folder):
    runner = Runner(folder, FITTED)
    frames = list(runner.frames(plant(2, 440, offset=0.15)))
    results = [runner.model.step(each) for each in frames[:-10]]
    restarted = run_with_restarts(pickle.loads(pickle.dumps(runner.model)), frames[-10:])
    assert restarted == [runner.model.step(each) for each in frames[-10:]]
    ((step, *alarm),) = raised(results + restarted)
    assert step > 250 and alarm == ["inconsistent", "sewer"]
    assert "more for the same rain" in restarted[-1].findings[0].message
    assert restarted[-1].diagnostics["drift"]["offset"] == pytest.approx(0.13, abs=0.03)


@pytest.mark.slow
def test_with_no_fit_a_drift_shows_in_the_diagnostics_alone(tmp_path):
    results = Runner(tmp_path, "window: 60").run(plant(3, 520, offset=-0.2))
    assert results[-1].diagnostics["drift"]["offset"] < -0.1
    assert not raised(results)


@pytest.mark.parametrize(
    ("drift", "words"), [({}, ""), ({"offset": 0.15}, "its level"), ({"gain": 0.2}, "its response")]
)
def test_fit_warns_of_a_drift_in_its_own_record(tmp_path, capfd, drift, words):
    fit(tmp_path, plant(4, 600, **drift))
    warnings = capfd.readouterr().err
    assert words in warnings and ("drifts against" in warnings) == bool(drift)
