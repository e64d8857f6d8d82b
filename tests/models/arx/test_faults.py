import numpy as np
import pytest

from testbed import sewer
from testbed.arx import Runner, noisy, raised, respond, series, showers, stairs
from testbed.environment import public_data

HEALTHY, FAULTY, AFTER = 203, 24, 22


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Return a function that runs a learnt model on, with one sensor's readings changed."""
    rng = np.random.default_rng(0)
    x = 1.5 + stairs(rng, HEALTHY + 300)
    y = respond(x, [0.8], [0.2], drive=0.1)
    readings = noisy(rng, x, y)
    folder = tmp_path_factory.mktemp("arx")
    runner = Runner(folder, "window: 100")
    assert not raised(runner.run(readings[:, :HEALTHY]))
    state = runner.model.save()

    def run(signal, change, faulty=FAULTY, after=AFTER, model=""):
        later = readings[:, HEALTHY : HEALTHY + faulty + after].copy()
        later[signal, :faulty] = change(later[signal, :faulty])
        copy = Runner(folder, f"window: 100, {model}")
        copy.model.restore(state)
        copy.steps = HEALTHY
        return copy.run(later), y[HEALTHY:]

    return run


@pytest.mark.parametrize(
    ("signal", "change", "within"),
    [
        pytest.param(1, lambda y: y + 0.3, 3, id="flow bias"),
        pytest.param(1, lambda y: 0 * y + y[0], 12, id="flow stuck"),
        pytest.param(0, lambda x: x + 0.8, 8, id="rain bias"),
        pytest.param(0, lambda x: 0 * x, 8, id="rain dead"),
    ],
)
def test_the_faulty_sensor_is_named_until_it_mends(trained, signal, change, within):
    name = ("rain", "flow")[signal]

    results, truth = trained(signal, change)

    [(step, kind, subject)] = raised(results)
    assert (kind, subject) == ("sensor_fault", name)
    assert step < within
    assert all(r.findings and r.excluded == (name,) for r in results[step:FAULTY])
    assert np.abs(series(results, "flow")[step:] - truth[step : len(results)]).max() < 0.08
    assert (results[-1].findings, results[-1].quality) == ((), "good")


def test_a_drift_that_either_sensor_could_have_names_both(trained):
    results, _ = trained(1, lambda y: y + 0.015 * np.arange(len(y)), after=0)

    [finding] = results[-1].findings
    assert (finding.kind, finding.subject) == ("inconsistent", "sewer")
    assert (finding.suspects, results[-1].quality) == (("rain", "flow"), "bad")


def test_two_bad_samples_are_outliers_and_no_alarm(trained):
    results, _ = trained(1, lambda y: y + 0.5, faulty=2, after=10)

    assert not raised(results)
    assert [result.excluded for result in results[:3]] == [("flow",), ("flow",), ()]


@pytest.mark.slow
def test_a_fault_that_outlasts_the_window_is_not_learnt(trained):
    results, truth = trained(1, lambda y: 1.3 * y, faulty=160, after=12)

    assert all(result.findings for result in results[3:160])
    assert "flow reads" in results[159].findings[0].message
    assert not results[-1].findings
    assert np.abs(series(results, "a1") - 0.8).max() < 0.006
    assert np.abs(series(results, "b1") - 0.2).max() < 0.006
    assert np.abs(series(results, "flow") - truth[:172]).max() < 0.05


def test_relearn_after_takes_a_lasting_fault_for_a_new_plant(trained):
    results, _ = trained(1, lambda y: 1.3 * y, faulty=90, after=0, model="relearn_after: 2h")

    assert [bool(results[step].findings) for step in (5, 20, 89)] == [True, False, False]
    assert results[-1].values["b1"].value == pytest.approx(0.26, abs=0.015)


def test_flow_that_drops_in_dry_weather_cannot_be_the_rain_gauges_fault(tmp_path):
    rng = np.random.default_rng(1)
    x = showers(rng, 190)
    y = 2 + respond(x, [0.9], [0.3]) + 0.02 * rng.standard_normal(190)
    y[160:] -= 0.02 * np.arange(30)

    results = Runner(tmp_path, rain="sigma: 0.02, range: [0, null]").run([x, y])

    assert [alarm[1:] for alarm in raised(results)] == [("sensor_fault", "flow")]


@pytest.mark.slow
def test_the_first_storm_of_the_public_record():
    model, frames = sewer.load(public_data("sewer"))
    frames = frames[1160:1620]
    dry = sewer.dry_times(frames, 10)

    results, states = sewer.run_keeping_states(model, frames, dry)

    assert sewer.measured(frames, "flow").max() > 7
    assert not raised(results)
    assert sum(sewer.catches_bias(model, states[step], frames, step) for step in dry) >= 9
