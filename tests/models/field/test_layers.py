import numpy as np
import pytest

from testbed.fields import WALL_LAYERS, Record, run, wall
from testbed.sections import ModelSection

TOP = """
sensors: {t: {sigma: 0.1, unit: degC}, q: {sigma: 1, unit: W/m2}}
models:
  m:
    kind: field
    step: 1h
"""
MODEL = ModelSection(TOP)
LAYER = "{thickness: 1, diffusivity: 1e-6}"


@pytest.mark.slow
def test_two_layer_wall_matches_its_transfer_matrices(tmp_path):
    record, model = wall(0, steps=300, step=900.0, sigma=1e-9)
    for name in ("brick", "joint", "face", "plate"):
        record.readings[name][:] = np.nan
    result = run(tmp_path, record, model)
    for name in ("brick", "joint", "wool", "face", "plate", "loss"):
        assert np.abs(result.errors([name], 220)).max() < 0.005 * np.abs(record.truth[name]).max()


def steady(folder, model, points):
    record = Record(1e7, 0.1, {"probe": np.full(3, np.nan)}, {})
    keys = {"probes": {"probe": points["a"]}, "estimate": points, "initial": {"value": 0}}
    values = run(folder, record, model | keys).results[-1].values
    return [values[name].value for name in points]


def test_layers_of_a_rectangle_each_conduct_along_it(tmp_path):
    sides = {"bottom": {"value": 0}, "top": {"value": 10}}
    model = {"size": [0.25, 0.5], "layers": WALL_LAYERS, "boundary": sides}
    found = steady(tmp_path, model, {"a": [0.1, 0.1], "b": [0.23, 0.4]})
    assert found == pytest.approx([2, 8], rel=1e-6)


def test_a_flow_through_layers_keeps_its_heat(tmp_path):
    model = {
        "layers": WALL_LAYERS,
        "velocity": 5e-7,
        "boundary": {"left": {"value": 0}, "right": {"value": 1}},
    }
    # The steady profile is exponential in the thermal resistance from the left.
    resistance = np.array([0.1 / 0.96, 0.2 / 0.96 + 0.03 / 0.04, 0.2 / 0.96 + 0.05 / 0.04])
    profile = np.expm1(1.6e6 * 5e-7 * resistance)
    assert steady(tmp_path, model, {"a": 0.1, "b": 0.23}) == pytest.approx(profile[:2] / profile[2])


def test_a_flux_probe_alone_finds_what_the_start_had_wrong(tmp_path):
    record, model = wall(0, steps=16)
    model |= {"probes": {}, "estimate": {"brick": 0.1}, "initial": {"value": 5, "sigma": 5}}
    assert run(tmp_path, record, model).rms(["brick"], 10) < 0.05
    record.readings["plate"][:] = np.nan
    assert run(tmp_path, record, model).rms(["brick"], 10) > 1


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["diffusivity: 1"], "size: required"),
        (["size: 1"], "diffusivity: required, unless there are layers"),
        (["size: 3", f"layers: [{LAYER}, {LAYER}]"], "layers: are 2 thick in all, but size is 3"),
        ([f"layers: [{LAYER}, {{thickness: 1}}]"], "layers[1]: expected a diffusivity above zero"),
        (
            ["diffusivity: 1", "layers: [{thickness: 1, capacity: 2e6}, {thickness: 1}]"],
            "layers[1]: expected a capacity, as another layer has one",
        ),
        ([f"layers: [{LAYER}]", "flux_probes: {q: 2}"], "flux_probes.q: lies outside the field"),
        ([f"layers: [{LAYER}]", "flux_estimate: {t: 0.5}"], "flux_estimate.t: the field itself"),
    ],
)
def test_mistake_is_named(tmp_path, lines, message):
    (error,) = MODEL.errors(tmp_path, "probes: {t: 0.5}", *lines)
    assert error.startswith(message)
