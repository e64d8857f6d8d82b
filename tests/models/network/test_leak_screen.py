"""Bursts in a street grid: the test of each junction alone, and the bounds while one is at work."""

import numpy as np
import pytest

from streamd.estimators.bounds.relax.rounds import Budget
from streamd.estimators.bounds.window import Window
from streamd.models.network.bounds import leak_screen
from testbed.epanet import trial
from testbed.epanet_grid import street_grid
from testbed.epanet_town import suspects_of
from testbed.grids import grid
from tests.models.network.test_operation import written

GAUGES = [f"pressure/J{x}_{y}" for x in (1, 4, 7) for y in (2, 4, 7)]


def burst(folder, text, site, size, error, spread=0.1, **settings):
    plant = {"leaks": lambda _: {site: size}, "demand": spread, "resistance": spread}
    uncertainty = {"demand": f"{100 * spread}%", "resistance": f"{100 * spread}%"}
    keys = {"gauges": dict.fromkeys(GAUGES, error), "plant": plant, "uncertainty": uncertainty}
    return trial(folder, written(folder, text), 1, **keys | settings)


@pytest.mark.parametrize("formula", grid(["H-W", "D-W"], quick=["H-W"]))
@pytest.mark.parametrize(("spread", "error", "most"), [(0.1, 0.02, 8), (0.001, 0.001, 2)])
def test_the_screen_keeps_the_true_junction_and_size(
    tmp_path, monkeypatch, formula, spread, error, most
):
    """The ladder has rungs right beside the true size, so that a slight error would show."""
    rungs = np.sort(np.r_[leak_screen._LADDER, 19.999, 20.001])
    monkeypatch.setattr(leak_screen, "_LADDER", rungs)
    text = street_grid(9, formula).replace(" 100 120", " 100 120 3").replace(" 0.1\n", " 0.1 3\n")
    for seed, site in enumerate(["J3_3", "J7_4"]):
        run = burst(tmp_path, text, site, 20.0, error, spread, seed=seed)
        stage = run.model.stage(run.frames[0], None)
        labels, window = stage.faults.labels, Window.unsolved([stage])
        box = window.under(frozenset(labels)).contracted(Budget.of("fast")).boxes[0]
        (least, greatest), _ = stage.faults.screen.sizes(box, np.arange(len(labels)), np.inf)
        true = labels.index(f"leak/{site}")
        assert 10 < least[true] <= 20 <= greatest[true] < 40
        assert np.count_nonzero(least <= greatest) <= most


def test_a_burst_is_placed_and_sized_at_its_first_step(tmp_path):
    text = street_grid(9).replace("[RESERVOIRS]", "end 0 0.1\n[RESERVOIRS]")
    text = text.replace("[OPTIONS]", "lane J3_3 end 20 150 120\n[OPTIONS]")
    run = burst(tmp_path, text, "end", 20.0, 0.02, effort="fast")
    assert run.model.stage(run.frames[0], None).is_large
    (result,) = run.run()
    assert run.misses([result]) == []
    assert {"leak/end", "leak/J3_3"} <= suspects_of(result)
    assert len(suspects_of(result)) <= 12
    size = result.findings[0].details["size"]
    assert 5 < size["lower"] <= 20 <= size["upper"] < 80
    assert np.median([v.upper - v.lower for k, v in result.values.items() if "head/" in k]) < 1.5
