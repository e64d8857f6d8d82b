import json

import numpy as np
import pytest

from streamd.core.errors import UserError
from testbed.fields import SOIL_HIDDEN, WALL_LAYERS, Record, fitted, main, prepare, run, soil, wall
from testbed.models import run_with_restarts


def learnt(folder):
    return json.loads((folder / "fit.json").read_text())


def assert_near(found, truth, within):
    assert abs(found["value"] - truth) < 4 * found["sigma"] < 4 * within


@pytest.fixture(scope="module")
def dirty(tmp_path_factory):
    """Soil with an offset, a spell of bias, a logger's code and a gap."""
    folder, (record, model) = tmp_path_factory.mktemp("field"), soil(0, 3, days=6)
    record.readings["p30"] += 0.6
    record.readings["p10"][40:52] += 4
    record.readings["surface"][70] = -999
    record.readings["deep"][90:100] = np.nan
    return folder, record, fitted(folder, record, model, report=folder / "fit.html")


def test_a_dirty_record_gives_the_constant_and_the_offset(dirty):
    found = learnt(dirty[0])
    assert_near(found["constants"]["diffusivity"], 5e-7, within=1e-8)
    assert_near(found["probes"]["p30"]["offset"], 0.6, within=0.1)
    assert_near(found["probes"]["p10"]["offset"], 0, within=0.1)


def test_a_fitted_model_takes_the_offset_out_and_survives_restarts(dirty):
    folder, record, model = dirty
    built, frames = prepare(folder, record, model)
    results = run_with_restarts(built, frames[:30])
    assert results == [built.step(each) for each in frames[:30]]
    probe = results[-1].values["p30"]
    assert probe.value == pytest.approx(record.truth["p30"][29], abs=0.15)
    assert probe.measured == record.readings["p30"][29] and built.source_digest()


def test_the_report_has_the_warnings_and_a_plot_of_each_probe(dirty):
    page = (dirty[0] / "fit.html").read_text()
    pictures = json.loads(page.split('id="pictures">')[1].split("</script>")[0])
    assert [each["name"] for each in pictures["variables"]] == ["p10", "p30", "p60"]
    assert "disagreed with the rest" in page


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"size": 2}, "was fitted for another size or other layers"),
        ({"diffusivity": 0}, "its diffusivity is absent from the config"),
        ({"fitted": "absent.json"}, "cannot be read"),
        ({"fitted": "damaged.json"}, "is damaged: process_sigma: input should be greater"),
    ],
)
def test_a_fit_that_does_not_suit_is_refused(dirty, change, message):
    folder, record, model = dirty
    (folder / "damaged.json").write_text(json.dumps(learnt(folder) | {"process_sigma": -1}))
    with pytest.raises(UserError, match=message):
        prepare(folder, record, model | change)


def test_rough_soil_gets_near_the_best_constant_and_a_sigma_that_holds(tmp_path):
    record, model = soil(1, 1 / 3, days=5, rough=True)
    result = run(tmp_path, record, fitted(tmp_path, record, model))
    constants = (model | {"diffusivity": each} for each in (3.5e-7, 5e-7, 7e-7))
    best = min(run(tmp_path, record, each).rms(SOIL_HIDDEN, 48) for each in constants)
    assert result.rms(SOIL_HIDDEN, 48) < 1.2 * best
    assert result.coverage(SOIL_HIDDEN, 48) > 0.85
    assert np.median([result.column(name, "sigma") for name in SOIL_HIDDEN]) < 3 * best


def test_a_main_gives_its_speed_and_decay_but_not_its_diffusivity(tmp_path, capfd):
    record, model = main(0, 0.5, 3, steps=100)
    fitted(tmp_path, record, model | {"resolution": 28})
    constants = learnt(tmp_path)["constants"]
    assert_near(constants["velocity"], 0.4, within=0.01)
    assert_near(constants["decay"], 5e-5, within=5e-6)
    assert "cannot tell diffusivity" in capfd.readouterr().err


def test_a_flux_probe_gives_the_conductivity_of_each_layer(tmp_path):
    record, model = wall(0, steps=60, step=3600.0)
    brick, wool = WALL_LAYERS
    model["layers"] = [brick | {"diffusivity": 1.2e-6, "capacity": 1e6}, wool | {"capacity": 1e5}]
    model["boundary"]["right"]["transfer"] = 20
    fitted(tmp_path, record, model)
    found = {name: each["value"] for name, each in learnt(tmp_path)["constants"].items()}
    conductivities = [found[f"layer{k}/diffusivity"] * found[f"layer{k}/capacity"] for k in (1, 2)]
    assert [*conductivities, found["right/transfer"]] == pytest.approx([0.96, 0.04, 8], rel=0.03)


@pytest.mark.parametrize(
    ("absent", "message"),
    [({"surface": 0}, "no usable sample of 'surface'"), ({"deep": 6}, "too short: 5 steps")],
)
def test_a_record_that_cannot_be_fitted_says_why(tmp_path, absent, message):
    record, model = soil(0, 1, days=1)
    for name, step in absent.items():
        record.readings[name][step:] = np.nan
    with pytest.raises(UserError, match=message):
        fitted(tmp_path, record, model)
    assert not (tmp_path / "fit.json").exists()


@pytest.mark.slow
def test_a_plate_that_only_cools_gives_its_diffusivity(tmp_path):
    probes = {"a": [0.5, 0.2], "b": [0.4, 0.8], "c": [1.0, 0.5]}
    rng, fading = np.random.default_rng(0), 50 * np.exp(-0.005 * np.pi**2 * np.arange(30))
    readings = {
        name: 20 + np.sin(np.pi * x / 2) * np.sin(np.pi * y) * fading + rng.normal(0, 0.1, 30)
        for name, (x, y) in probes.items()
    }
    sides = {side: {"value": 20} for side in ("left", "right", "bottom", "top")}
    model = {"size": [2, 1], "diffusivity": 0.01, "boundary": sides, "resolution": 6}
    fitted(tmp_path, Record(1.0, 0.1, readings, {}), model | {"probes": probes})
    assert learnt(tmp_path)["constants"]["diffusivity"]["value"] == pytest.approx(0.004, rel=0.15)
