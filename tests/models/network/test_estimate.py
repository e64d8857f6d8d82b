"""The best estimate with no fit, against EPANET."""

from dataclasses import replace

import numpy as np
import pytest

from streamd.core.errors import UserError
from streamd.models.network.steady.solver import Loading
from streamd.models.network.steady.tangent import Outputs
from testbed.epanet import evenly, network_site, trial, usual_gauges
from testbed.epanet_random import has_steady_states, random_inp
from testbed.epanet_town import TOWN
from testbed.models import frame, run_with_restarts

EXACT = {"demand": 0, "resistance": 0}
EVERYTHING = ["flow/*", "head/*", "demand/*", "resistance/*", "next/level/*"]


def random_network(folder, seed):
    (inp := folder / "random.inp").write_text(random_inp(seed))
    return inp if has_steady_states(inp, 4, seed=seed, **EXACT) else None


@pytest.mark.parametrize(
    "keys",
    [
        pytest.param({"uncertainty": {"demand": "0.1%", "resistance": "0.1%"}}, id="exact file"),
        pytest.param(
            {},
            id="default uncertainty",
            marks=[
                pytest.mark.slow,
                pytest.mark.xfail(
                    raises=AssertionError,
                    strict=True,
                    reason="seeds 8, 12 and 15 miss by 3.5%, 3.3% and 2.3%, where 2% is allowed",
                ),
            ],
        ),
    ],
)
def test_exact_readings_give_epanets_solution_for_every_kind_of_element(tmp_path, keys):
    solved = 0
    for seed in range(24):
        if (inp := random_network(tmp_path, seed)) is None:
            continue
        gauges = {name: error and 1e-4 for name, error in usual_gauges(inp, 2).items()}
        run = trial(tmp_path, inp, 4, gauges=gauges, seed=seed, plant=EXACT, bounds=False, **keys)
        for result, truth in zip(run.run(), run.truths, strict=True):
            for quantity in ("flow/", "head/"):
                names = [name for name in result.values if name.startswith(quantity)]
                true = np.array([truth[name] for name in names])
                found = [result.values[name].value for name in names]
                assert found == pytest.approx(true, abs=0.02 * np.abs(true).max()), seed
        solved += 1
    assert solved >= 15


@pytest.mark.parametrize("seed", range(12))
def test_derivatives_both_ways_are_those_of_finite_differences(tmp_path, seed):
    (inp := tmp_path / "random.inp").write_text(random_inp(seed).replace("MODEL PDA", "MODEL DDA"))
    observer = network_site(tmp_path, inp, usual_gauges(inp), bounds=False).models["net"]._observer
    solver, plant, rng = observer.solver, observer.plant, np.random.default_rng(seed)
    demand, reservoirs = (usual := observer.expected(0, 1)).demand, usual.reservoirs
    positions = {k: plant.network.links[k].working for k in plant.devices}
    heads = np.r_[plant.tank_limits.mean(axis=0), reservoirs]
    loading = Loading(demand, 0 * demand, heads, positions, {}, observer.parameters.theta)

    def settled(loading):
        guess = None
        for _ in range(8):
            guess = (solution := solver.solve(loading, guess)).guess
        return solution

    more = [1e-4 * rng.normal(size=(len(x), 1)) for x in (demand, heads, loading.theta)]
    more[0][solver.sources] = 0
    changed = {"outflow": more[0][:, 0], "heads": heads + more[1][:, 0], "theta": more[2][:, 0]}
    first, second = settled(loading), settled(replace(loading, **changed))
    expected = np.r_[second.head - first.head, second.flow - first.flow]
    forward = np.vstack(first.tangent.forward(*more))[:, 0]
    assert forward == pytest.approx(expected, abs=0.02 * np.abs(expected).max())
    nodes, links = np.arange(len(demand)), np.arange(len(loading.theta))
    every = Outputs(len(forward), nodes, nodes, len(nodes) + links, links, np.ones(len(links)))
    by = first.tangent.adjoint(every)
    backward = by.to_demand.T @ more[0] + by.to_heads.T @ more[1] + by.to_theta.T @ more[2]
    assert backward[:, 0] == pytest.approx(forward, abs=1e-3 * np.abs(expected).max())
    assert by.along(*more)[:, 0] == pytest.approx(forward, abs=1e-3 * np.abs(expected).max())


def lose_readings(step, readings):
    for name in list(readings)[step % 3 :: 3] if step % 4 else list(readings):
        readings[name] = None


@pytest.mark.parametrize("spoil", [None, lose_readings])
def test_sigma_is_honest(tmp_path, spoil):
    scores = []
    for seed in range(4):
        options = {"plant": {"draw": evenly}, "spoil": spoil, "estimate": EVERYTHING}
        run = trial(tmp_path, TOWN, 16, seed=seed, bounds=False, **options)
        for result, truth in zip(run.run()[1:], run.truths[1:], strict=True):
            assert all(each.lower is None for each in result.values.values())
            scores += [(each.value - truth[k]) / each.sigma for k, each in result.values.items()]
    assert np.mean(np.abs(scores) < 2) > 0.92
    assert np.mean(np.abs(scores) < 0.5) < 0.65


def test_a_spike_does_not_move_the_estimate(tmp_path):
    def spike(step, readings):
        readings["pressure/J4"] += 30 * (step == 2)

    gauges = usual_gauges(TOWN, 6) | {"pressure/J4": 0.2}
    run = trial(tmp_path, TOWN, 3, gauges=gauges, spoil=spike, bounds=False)
    assert run.run()[2].values["pressure/J4"].value == pytest.approx(
        run.truths[2]["pressure/J4"], abs=0.5
    )


def test_a_gauge_behind_a_shut_pipe_says_nothing_of_the_rest(tmp_path):
    (inp := tmp_path / "stub.inp").write_text(
        "[JUNCTIONS]\nJ1 0 20\nJ2 0 0\n[RESERVOIRS]\nR 50\n[PIPES]\nP1 R J1 1000 200 100\n"
        "P2 J1 J2 100 100 100 0 CLOSED\n[OPTIONS]\nUNITS LPS\n"
    )
    site = network_site(tmp_path, inp, {"flow/P1": 0.01, "pressure/J2": 0.1}, bounds=False)
    result = site.models["net"].step(frame(site, 0, {"flow/P1": 20, "pressure/J2": 7}))
    loss = 10.667 * 1000 * (20 / 1000 / 100) ** 1.852 / 0.2**4.871
    assert result.values["head/J1"].value == pytest.approx(50 - loss, abs=0.01)


def test_a_tank_is_seen_to_be_full_though_its_gauge_reads_short_of_the_top(tmp_path):
    (inp := tmp_path / "full.inp").write_text(
        "[JUNCTIONS]\nJ1 0 20\n[RESERVOIRS]\nR 80\n[TANKS]\nT 50 5 0 5 10 0\n[PIPES]\n"
        "P1 R J1 1000 200 100\nP2 J1 T 100 200 100\n[OPTIONS]\nUNITS LPS\n"
    )
    gauges = {"flow/P1": 0.01, "pressure/J1": 0.1, "level/T": 0.2}
    site = network_site(tmp_path, inp, gauges, bounds=False)
    loss = 10.667 * 1000 * (20 / 1000 / 100) ** 1.852 / 0.2**4.871
    readings = {"flow/P1": 20, "pressure/J1": 80 - loss, "level/T": 4.85}
    result = site.models["net"].step(frame(site, 0, readings))
    assert result.values["flow/P2"].value == pytest.approx(0, abs=0.01)


def test_the_readings_show_a_pump_that_no_sensor_watches(tmp_path):
    gauges = {"level/Tank": 0.03, "pressure/J1": 0.1, "pressure/J9": 0.1}
    run = trial(tmp_path, TOWN, 24, gauges=gauges, bounds=False)
    running = [truth["flow/Pump"] > 1 for truth in run.truths]
    assert [result.values["flow/Pump"].value > 1 for result in run.run()] == running
    assert len(set(running)) == 2


def test_bounds_come_at_their_period_and_restarts_change_nothing(tmp_path):
    run = trial(tmp_path, TOWN, 4, bounds="3h", effort="fast", estimate=["flow/P9", "zone/*"])
    restarted, results = run_with_restarts(run.model, run.frames), run.run()
    assert restarted == results
    flows = [result.values["flow/P9"] for result in results]
    assert [flow.lower is not None for flow in flows] == [True, False, False, True]
    assert flows[3].lower <= flows[3].value <= flows[3].upper
    assert all(flow.sigma > 0 for flow in flows)
    inflow, use, loss = (results[3].values[f"zone/J4/{k}"] for k in ("inflow", "use", "loss"))
    drawn = sum(value for name, value in run.truths[3].items() if name.startswith("demand/"))
    assert inflow.value == pytest.approx(drawn, abs=3 * inflow.sigma)
    assert inflow.value == pytest.approx(use.value + loss.value)


def test_a_zone_that_no_meters_enclose_is_refused(tmp_path):
    with pytest.raises(UserError, match=r"estimate\[1\]: 'zone/\*': the meters enclose no zone"):
        network_site(tmp_path, TOWN, {"pressure/J1": 0.1}, estimate=["flow/*", "zone/*"])
