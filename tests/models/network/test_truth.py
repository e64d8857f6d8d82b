"""EPANET as the truth, with demands and resistances off by up to 10% unless stated."""

import numpy as np
import pytest

from testbed.environment import public_data
from testbed.epanet import network_site, trial, usual_gauges
from testbed.epanet_random import random_trial
from testbed.epanet_town import TOWN
from testbed.grids import grid
from testbed.models import run_with_restarts

EVERYTHING = ["flow/*", "head/*", "pressure/*", "level/*", "demand/*", "next/level/*"]
OTHER_FILES = ["L-TOWN", "ky10"]
STEPS = {
    "Net1": 24,
    "Hanoi": 3,
    "Anytown": 3,
    "Net3": 2,
    "Richmond_skeleton": 3,
    "BWSN_Network_1": 2,
    "Balerma": 1,
}


def assert_holds(run):
    results = run.run()
    assert run.misses(results) == []
    assert [result.findings for result in results] == [()] * len(results)
    return results


def test_town_through_a_pump_switch_and_a_flow_reversal(tmp_path):
    run = trial(tmp_path, TOWN, 7, estimate=EVERYTHING)
    results = assert_holds(run)
    assert {truth["status/Pump"] for truth in run.truths} == {0, 1}
    riser = [result.values["flow/P24"] for result in results]
    assert riser[0].lower > 0 > riser[-1].upper
    assert max(each.upper - each.lower for each in riser) < 12


@pytest.mark.parametrize("name", grid(STEPS, quick=["Hanoi", "Anytown"]))
def test_public_network(tmp_path, name):
    inp = public_data(f"networks/{name}.inp")
    run = trial(tmp_path, inp, STEPS[name], effort="fast", window=0)
    flows = [value for key, value in assert_holds(run)[-1].values.items() if "flow/" in key]
    largest = max(abs(value) for key, value in run.truths[-1].items() if "flow/" in key)
    assert np.median([value.upper - value.lower for value in flows]) < 0.3 * largest


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHER_FILES)
def test_large_file_passes_check(tmp_path, name):
    inp = public_data(f"networks/{name}.inp")
    site = network_site(tmp_path, inp, usual_gauges(inp))
    assert len(site.models["net"].layout()["links"]) > 900


@pytest.mark.parametrize("seed", grid(range(8), quick=[1, 5, 7]))
def test_random_network(tmp_path, seed):
    assert_holds(random_trial(tmp_path, seed, 4, estimate=EVERYTHING, effort="fast", window=0))


@pytest.mark.parametrize("seed", grid(range(8), quick=[5]))
def test_random_network_with_widely_uncertain_pipes(tmp_path, seed):
    assert_holds(random_trial(tmp_path, seed, 4, 0.6, estimate=EVERYTHING, effort="fast", window=0))


@pytest.mark.slow
def test_a_restart_at_every_step_changes_nothing(tmp_path):
    run = trial(tmp_path, TOWN, 3, estimate=["flow/P6", "next/level/*"], effort="fast")
    assert run_with_restarts(run.model, run.frames) == run.run()


def test_side_branches_that_are_left_out_cost_no_width(tmp_path):
    whole, part = (
        assert_holds(trial(tmp_path, TOWN, 1, estimate=estimate))[0].values["flow/P9"]
        for estimate in (["flow/*"], ["flow/P9"])
    )
    assert (part.lower, part.upper) == pytest.approx((whole.lower, whole.upper), abs=0.1)


@pytest.mark.slow
def test_an_estimated_resistance_narrows_around_the_truth(tmp_path):
    gauges = {"flow/P6": "1%", "head/J4": 0.05, "head/J8": 0.05, "status/Pump": None}
    uncertainty = {"elements": {"resistance/P6": [0, 5]}}
    run = trial(
        tmp_path, TOWN, 5, gauges=gauges, uncertainty=uncertainty, estimate=["resistance/P6"]
    )
    bounds = [result.values["resistance/P6"] for result in assert_holds(run)]
    widths = [each.upper - each.lower for each in bounds]
    assert widths == sorted(widths, reverse=True)
    assert widths[-1] < 0.8 * widths[0] < 0.2


def test_a_zone_lets_one_meter_speak_for_all_its_junctions(tmp_path):
    junctions = [f"J{k}" for k in range(1, 20)]
    run = trial(
        tmp_path,
        TOWN,
        1,
        gauges=usual_gauges(TOWN, 0) | {"flow/P21": "1%"},
        plant={"demand": 0.02, "zones": [(junctions, 0.5)]},
        uncertainty={"zones": {"all": {"patterns": "*", "multiplier": "50%", "demand": "2%"}}},
        estimate=["demand/J2", "flow/P18"],
    )
    for value in assert_holds(run)[0].values.values():
        assert value.upper / value.lower < 1.3
