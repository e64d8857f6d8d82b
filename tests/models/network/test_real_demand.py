"""Bounds as wide as a real town needs: scattered demand, and heads bounded by energy."""

import numpy as np
import pytest

from streamd.estimators.bounds.relax.rounds import settle
from streamd.estimators.bounds.relax.system import assemble
from testbed.epanet import assembled, frames_of, network_site, simulate
from testbed.epanet_grid import street_grid
from testbed.grids import slow
from testbed.models import frame
from tests.models.network.test_operation import written

WIDE = {"resistance": [0.5, 2.1], "scatter": {}, "demand": 0}


def test_a_group_strays_less_than_its_junctions(tmp_path):
    lines = [
        "[JUNCTIONS]",
        *(f"J{k} 0 1" for k in range(1, 17)),
        "[RESERVOIRS]",
        "J0 90",
        "[PIPES]",
    ]
    lines += [f"P{k} J{k - 1} J{k} 10 300 120" for k in range(1, 17)] + ["[OPTIONS]", "UNITS LPS"]
    inp = written(tmp_path, "\n".join(lines))
    site = network_site(tmp_path, inp, {"head/J0": 1}, uncertainty=WIDE, estimate=["flow/*"])
    values = site.models["net"].step(frame(site, 0, {"head/J0": 90})).values
    last, first = values["flow/P16"], values["flow/P1"]
    assert (last.lower, last.upper) == pytest.approx((0.2, 3.5), abs=0.01)
    others = 1.3 * np.sqrt(15)
    assert (first.lower, first.upper) == pytest.approx((15.2 - others, 18.5 + others), abs=0.05)


def test_lognormal_demands_keep_within_every_group(tmp_path):
    inp = written(tmp_path, street_grid(12))
    plant = assembled(inp, {"flow/M": 1}, uncertainty=WIDE).plant
    scatter, rng = plant.tolerances.scatter, np.random.default_rng(0)
    nominal = plant.schedule.nominal(plant.schedule.stretch(0))[0, scatter.junctions]
    drawn = nominal * rng.lognormal(-0.02, 0.2, (2000, len(nominal)))
    sums = np.hstack([drawn, drawn @ scatter.members.T])
    lower, upper = scatter.bounds(nominal, nominal)
    assert ((lower <= sums) & (sums <= upper)).all()
    assert upper[-1] < 1.16 * nominal.sum()
    assert scatter.members[[-1]].sum() == len(nominal)


@pytest.mark.parametrize("formula", ["H-W", "D-W"])
@pytest.mark.parametrize(("spread", "widest"), [(0.1, 2), (0.6, 12)])
def test_energy_alone_bounds_the_heads_of_a_grid(tmp_path, formula, spread, widest):
    inp = written(tmp_path, street_grid(6, formula))
    keys = {"uncertainty": {"resistance": [1 - spread, 1 + spread], "demand": f"{100 * spread}%"}}
    gauges = {"pressure/J5_5": 0.1, "pressure/J2_3": 0.1}
    site = network_site(tmp_path, inp, gauges, **keys)
    compiler = assembled(inp, gauges, estimate=["head/*"], **keys)
    for seed in range(3):
        (truth,) = simulate(inp, 1, seed=seed, demand=spread, resistance=spread)
        stage = compiler.stage(frames_of(site, [truth], seed=seed)[0], None)
        with np.errstate(all="ignore"):
            settle(assemble([stage]), box := stage.box())
            stage.contractors[0].narrow(box)
        lower, upper = box[:, stage.wanted]
        heads = np.array([truth[each.name] for each in compiler.published])
        assert ((lower <= heads) & (heads <= upper)).all()
        assert (upper - lower).max() < widest


@pytest.mark.parametrize("error", [0.01, slow(0.1)])
def test_fast_stays_near_normal_on_a_grid_and_says_that_it_has_not_settled(tmp_path, error):
    inp, gauges = written(tmp_path, street_grid(7)), {"flow/M": 1, "pressure/J6_6": error}
    widths, is_unsettled = [], []
    for effort in ("fast", "normal"):
        site = network_site(tmp_path, inp, gauges, effort=effort, estimate=["flow/*", "head/*"])
        result = site.models["net"].step(frames_of(site, simulate(inp, 1))[0])
        is_unsettled.append("work_limit_reached" in result.diagnostics)
        widths.append(
            np.median([v.upper - v.lower for k, v in result.values.items() if "head" in k])
        )
    assert widths[0] < 2 * widths[1]
    assert is_unsettled == [True, False]
