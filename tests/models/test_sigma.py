"""Every kind's `sigma` holds the truth, and is not several times too wide.

The plants have closed forms. Each sensor has a steady offset drawn within its `error`, and scatter
in what is left of it. Readings go missing singly, and all together for a while.
"""

import numpy as np
import pytest

from streamd.core.intervals import sigma_within
from streamd.engine.messages import result_fields
from streamd.ingest.samples import Sample
from streamd.models.base import Estimate, ModelContext, StepResult
from streamd.models.field.fit.record import record_of
from streamd.models.field.fit.result import fit
from streamd.models.field.physics import checked_physics
from testbed.engine import Harness, at
from testbed.models import frame, run_with_restarts, site_from


def read(rng, truth, error):
    offset = rng.uniform(-0.9, 0.9) * error
    readings = truth + offset + rng.uniform(-1, 1, len(truth)) * (error - np.abs(offset)) * 0.5
    return np.where(rng.random(len(truth)) < 0.03, np.nan, readings)


def signal(rng, scatter=""):
    x = 3 + np.abs(np.arange(200) - 100) * 2e-4
    config = f"""
    sensors: {{x: {{error: 0.1, max_rate: 0.0005{scatter}}}}}
    models: {{m: {{kind: signal, sensors: [x]}}}}
    """
    return config, 1, {"x": read(rng, x, 0.1)}, {"x": x}


def signal_with_sigma(rng):
    return signal(rng, ", sigma: 0.015")


def linear(rng):
    u, x = np.where(np.arange(120) < 5, 4.0, 5.0), np.zeros((120, 2))
    for k in range(1, 120):
        x[k] = [[0.8, 0], [0.1, 0.9]] @ x[k - 1] + [0.2 * u[k - 1], 0] + rng.normal(0, 0.002, 2)
    config = """
    sensors: {u: {error: 0.2}, y: {error: 0.2}}
    models:
      m: {kind: linear, step: 1s, states: [a, b], inputs: [u], outputs: [y], B: [[0.2], [0]],
          A: [[0.8, 0], [0.1, 0.9]], C: [[0, 1]], Q: [[4.0e-6, 0], [0, 4.0e-6]]}
    """
    return (
        config,
        1,
        {"u": read(rng, u, 0.2), "y": read(rng, x[:, 1], 0.2)},
        {"a": x[:, 0], "b": x[:, 1]},
    )


def equations(rng):
    """A level hovers about the crest of a weir, and a valve's coefficient is unknown."""
    level, c = 1 + 0.03 * np.sin(np.arange(60) / 5), rng.uniform(0.5, 2)
    over, flow = np.maximum(level - 1, 0), c * np.sqrt(level)
    config = """
    sensors: {h: {error: 0.04}, q: {error: 3%}}
    models:
      m:
        kind: equations
        step: 1s
        bounds: false
        variables: {level: [0, 5], flow: [0, 9], over: [0, 5], root: [0, 5]}
        parameters: {c: [0.1, 4]}
        constraints:
          - flow = c * sqrt(level)
          - over = max(level - 1, 0)
          - root = sqrt(abs(level - 1))
        measure: {level: h, flow: q}
    """
    truth = {"c": c + 0 * level, "over": over, "root": np.sqrt(np.abs(level - 1)), "level": level}
    return config, 1, {"h": read(rng, level, 0.04), "q": read(rng, flow, 0.029 * flow)}, truth


def field(rng):
    """A daily wave enters deep soil, whose diffusivity is not quite that of the config."""
    t, omega = np.arange(120) * 3600.0, 2 * np.pi / 86400
    depth = np.sqrt(2 * 5e-7 * np.exp(rng.normal(0, 0.4)) / omega)

    def wave(x):
        return 12 + 6 * np.exp(-x / depth) * np.sin(omega * t - x / depth)

    config = """
    sensors: {top: {error: 0.2}, probe: {error: 0.2}}
    models:
      m:
        kind: field
        step: 1h
        layers: [{thickness: 1, diffusivity: 5.0e-7, capacity: 2.0e+6}]
        boundary: {left: {value: top}, right: {value: 12}}
        probes: {probe: 0.2}
        estimate: {shallow: 0.08, deep: 0.35}
        flux_estimate: {flux: 0.05}
    """
    readings = {"top": read(rng, wave(0), 0.2), "probe": read(rng, wave(0.2), 0.2)}
    flux = -2e6 * omega * depth**2 / 2 * (wave(0.0501) - wave(0.0499)) / 2e-4
    return config, 3600, readings, {"shallow": wave(0.08), "deep": wave(0.35), "flux": flux}


def peers(rng):
    x = 12 + 2 * np.sin(np.arange(400) * np.pi / 12) + np.cumsum(rng.normal(0, 0.05, 400))
    config = """
    sensors: {a: {error: 0.25}, b: {error: 0.25}, c: {error: 0.25}, d: {error: 0.25, sigma: 0.04}}
    models: {m: {kind: peers, step: 1h, sensors: [a, b, c, d]}}
    """
    return config, 3600, {name: read(rng, x, 0.25) for name in "abcd"}, dict.fromkeys("abcd", x)


def errors_and_sigmas(folder, plant, seed):
    config, step, readings, truth = plant(np.random.default_rng(seed))
    harness, count = Harness(folder, config), len(next(iter(truth.values())))
    steps = [k for k in range(count) if not count // 2 <= k < count // 2 + 4]
    harness.feed(
        [
            Sample(n, at(k * step), float(y[k]))
            for k in steps
            for n, y in readings.items()
            if not np.isnan(y[k])
        ]
    )
    harness.finish()
    for _, body in harness.messages:
        if body and "values" in body:
            since = np.datetime64(body["time"][:-1], "us").astype(int) - at(0)
            k = round(since / 1e6 / step)
            for name, each in body["values"].items():
                if name in truth and "sigma" in each and count // 3 <= k < count:
                    yield name, abs(each["value"] - truth[name][k]), each["sigma"]


@pytest.mark.slow
@pytest.mark.parametrize("plant", [signal, signal_with_sigma, linear, equations, field, peers])
def test_two_sigma_holds_the_truth_and_is_not_far_too_wide(tmp_path, plant):
    rows = [row for seed in range(12) for row in errors_and_sigmas(tmp_path, plant, seed)]
    assert len(rows) > 1000
    for name in sorted({row[0] for row in rows}):
        errors, sigmas = np.array([row[1:] for row in rows if row[0] == name]).T
        held, width = np.mean(errors <= 2 * sigmas), np.median(sigmas) / np.sqrt(np.mean(errors**2))
        print(f"{plant.__name__} {name}: holds {held:.1%}, median sigma / error {width:.2f}")
        assert held >= 0.88, name
        assert width < 2.5, name


@pytest.mark.parametrize("plant", [linear, equations, field])
def test_the_effect_of_offsets_survives_a_restart(tmp_path, plant):
    config, step, readings, _ = plant(np.random.default_rng(0))
    site = site_from(tmp_path, config)
    rows = [{n: y[k] for n, y in readings.items() if not np.isnan(y[k])} for k in range(15)]
    frames, model = [frame(site, k * step, row) for k, row in enumerate(rows)], site.models["m"]
    restarted = run_with_restarts(model, frames)
    assert [model.step(each).values for each in frames] == [each.values for each in restarted]


@pytest.mark.parametrize(
    ("sigma", "lower", "upper", "published"),
    [
        (0.1, 0, 1, 0.1),
        (7, 0, 1, 0.5),
        (0, 0, 12, 12**0.5),
        (1e-17, 0, 12, 12**0.5),
        (3, 2, 2, 0),
        (3, 0, np.inf, 3),
    ],
)
def test_a_published_sigma_agrees_with_its_bounds(sigma, lower, upper, published):
    entry = result_fields(StepResult({"x": Estimate(lower, lower, upper, sigma)}))["values"]["x"]
    assert entry["sigma"] == sigma_within(sigma, lower, upper) == pytest.approx(published)


@pytest.mark.slow
def test_a_fit_is_not_misled_by_the_noise_of_a_sensor_that_drives_a_side(tmp_path):
    """A thick wall takes up a daily wave, for which the flux has a closed form."""
    rng, omega, t = np.random.default_rng(0), 2 * np.pi / 86400, np.arange(600) * 600.0
    wave, root = np.exp(1j * omega * t), np.sqrt(1j * omega / 6e-7)
    flux = wave / (1 / 8 + 1 / (6e-7 * 1.6e6 * root))
    truth = {"room": 20 + wave.real, "plate": flux.real, "face": 20 + (wave - flux / 8).real}
    site = site_from(
        tmp_path,
        """
        sensors: {room: {sigma: 0.2}, plate: {sigma: 0.3}, face: {sigma: 0.05}}
        models:
          m:
            kind: field
            step: 10m
            layers: [{thickness: 1, diffusivity: 6.0e-7, capacity: 1.6e+6}]
            boundary: {left: {ambient: room, transfer: 8}, right: {value: 20}}
            probes: {face: 0}
            flux_probes: {plate: 0}
        """,
    )
    sensors, settings = site.config.sensors, site.config.models["m"]
    noisy = {n: x + rng.normal(0, sensors[n].sigma, len(t)) for n, x in truth.items()}
    frames = [frame(site, t[k], {n: y[k] for n, y in noisy.items()}) for k in range(len(t))]
    physics = checked_physics(settings, context := ModelContext("m", sensors))
    found = fit(settings, context, physics, record_of(frames, physics, context)).fit.constants
    transfer = found["left/transfer"]
    print(transfer)
    assert abs(transfer.value - 8) < 3 * transfer.sigma < 1.5
