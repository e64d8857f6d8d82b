"""`prove_health`: the states that it finds, and its alarms against solving every step."""

from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from streamd.estimators.bounds.estimator import Estimator
from streamd.estimators.bounds.relax.rounds import Budget, Contradiction
from streamd.estimators.bounds.window import Window, meet
from streamd.models import build
from streamd.models.base import ModelContext
from streamd.models.network.health.search import HealthSearch
from testbed.epanet import evenly, network_site, trial
from testbed.epanet_random import random_trial
from testbed.epanet_town import TOWN, town_trial
from testbed.grids import grid
from testbed.models import frame, run_with_restarts
from tests.models.network.test_elements import CURVES, DEVICES, LOOP
from tests.models.network.test_operation import STATION, written
from tests.models.network.test_strict import LEVELS, NIGHT

ALONE = {"tank_balance": False}
PRESSURES = ("works", "market", "mill", "docks", "orchard", "school")
SCATTER = {
    "scatter": {"junction": [0.2, 3.5], "group": "130%"},
    "zones": {"town": {"junctions": "*", "multiplier": [0.9, 1.1]}},
}


def has_point(model, each, flows=None):
    """Whether the solver finds no contradiction. With all flows given, its test is nearly exact."""
    stage = model.stage(each, None)
    box = stage.box()
    if flows is not None:
        links = model._plant.network.links
        outputs = {output.name: output for output in model._outputs}
        columns = stage.wanted[[outputs[f"flow/{link.id}"].wanted for link in links]]
        box[:, columns] = meet(box[:, columns], flows[: len(links)] + np.array([[-2e-3], [2e-3]]))
    with suppress(Contradiction):
        Window([stage], [box]).test(Budget.of("normal"))
        return True
    return False


def proofs(run):
    """Return whether each step is proved healthy, and hold each proof to the bounds' own set."""
    search, found = HealthSearch(run.model._plant), []
    for each in run.frames:
        found.append(search.misfit(each, is_thorough=True) is None)
        assert not found[-1] or has_point(run.model, each, search._guess.flows)
    return found


@pytest.mark.parametrize("device", DEVICES)
def test_epanets_states_are_proved_healthy_and_a_gauge_far_off_is_not(tmp_path, device):
    text = (LOOP + CURVES + DEVICES[device] + "\n").format(
        d=5, size=150, roughness=100, unit="LPS", formula="H-W"
    )
    gauges = {"pressure/b": 0.05, "pressure/c": 0.05, "flow/feed": 0.1}

    def spoil(step, readings):
        readings["pressure/c"] += 20 * (step == 2)

    run = trial(
        tmp_path, written(tmp_path, text), 4, gauges=gauges, spoil=spoil, plant={"draw": evenly}
    )
    assert proofs(run) == [True, True, False, True]


@pytest.mark.parametrize("seeds", grid(range(0, 40, 8), quick=[0]))
def test_random_networks_are_proved_healthy(tmp_path, seeds):
    runs = (random_trial(tmp_path, seed, 6, **ALONE) for seed in range(seeds, seeds + 8))
    found = [proofs(run) for run in runs if run]
    assert len(found) > 3
    assert np.mean(found) > 0.95, found


@pytest.mark.parametrize("uncertainty", [{}, SCATTER])
@pytest.mark.parametrize("sensor", ["pressure/J13", "flow/P9"])
def test_a_drift_is_followed_to_the_edge_of_the_promises_and_no_further(
    tmp_path, sensor, uncertainty
):
    def spoil(step, readings):
        readings[sensor] -= 0.02 * 1.7**step

    gauges = {"level/Tank": 0.03, "status/Pump": None, "flow/Pump": 0.5, "flow/P24": 0.5}
    gauges |= {"pressure/J6": 0.1, sensor: 0.1}
    run = trial(tmp_path, TOWN, 16, gauges=gauges, spoil=spoil, uncertainty=uncertainty, **ALONE)
    found = proofs(run)
    unrefuted = [has_point(run.model, each) for each in run.frames]
    assert (found[0], found[-1]) == (True, False)
    assert sum(unrefuted) - sum(found) <= 1


@pytest.mark.parametrize(
    "rules", ["", LEVELS, NIGHT, "[CONTROLS]\nLINK U CLOSED IF NODE T ABOVE 4"]
)
@pytest.mark.parametrize("controls", ["possible", "strict"])
def test_a_status_is_proved_wherever_the_controls_allow_it(tmp_path, rules, controls):
    gauges = {"level/T": 0.05, "status/U": None}
    inp = written(tmp_path, STATION + rules)
    site = network_site(tmp_path, inp, gauges, controls=controls, **ALONE)
    search = HealthSearch(site.models["net"]._plant)
    for hour, level, status in np.ndindex(2, 4, 2):
        readings = {"level/T": [0.5, 3, 4.03, 5.5][level], "status/U": status}
        each = frame(site, (3 + 6 * hour) * 3600, readings)
        is_proved = search.misfit(each, is_thorough=True) is None
        assert is_proved == has_point(site.models["net"], each), (hour, readings)


@pytest.mark.parametrize("value", [-1e300, -1e12, 1e5, 1e300])
@pytest.mark.parametrize("sensor", ["level/T", "head/R", "demand/C", "speed/U", "flow/U"])
def test_a_wild_reading_proves_nothing_and_spoils_no_later_step(tmp_path, sensor, value):
    healthy = {"level/T": 3, "head/R": 0, "demand/C": 10, "speed/U": 1}
    gauges = dict.fromkeys([*healthy, sensor], 0.05)
    site = network_site(tmp_path, written(tmp_path, STATION), gauges, **ALONE)
    search = HealthSearch(site.models["net"]._plant)
    steps = (healthy, healthy | {sensor: value}, healthy)
    misfits = [search.misfit(frame(site, 0, each), is_thorough=True) for each in steps]
    assert [each is None for each in misfits] == [True, False, True]
    assert np.isfinite(misfits[1]).all()


def town(run, *, alarms_only=False, **keys):
    config = run.site.config
    settings = config.models["town"].model_copy(update=ALONE | keys)
    return build(settings, ModelContext("town", config.sensors, alarms_only=alarms_only))


def alarms(results):
    return [[(each.kind, each.subject) for each in result.findings] for result in results]


FAULTS = {
    "gauge": {"bias": ("docks", 4.0)},
    "meter": {"bias": ("pump_flow", -15.0)},
    "leak": {"leak": ("J12", 12.0)},
}


@pytest.mark.parametrize("fault", grid(FAULTS, quick=["gauge"]))
def test_the_alarms_are_those_of_solving_every_step(tmp_path, fault):
    run = town_trial(tmp_path, 16, since=2, until=11, **FAULTS[fault])
    solved = [*map(town(run).step, run.frames)]
    proved = [*map(town(run, prove_health=True, alarms_only=True).step, run.frames)]
    assert [bool(each.findings) for each in solved] == [False] * 2 + [True] * 11 + [False] * 3
    assert alarms(proved) == alarms(solved)
    for quick, full in zip(proved[2:13], solved[2:13], strict=True):
        assert set(quick.findings[0].suspects) >= set(full.findings[0].suspects)


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_neither_a_restart_nor_what_is_published_changes_an_alarm(tmp_path, fault):
    run = town_trial(tmp_path, 11, since=2, until=7, **FAULTS[fault])
    results = [*map(town(run, prove_health=True).step, run.frames)]
    assert run.misses(results) == []
    assert run_with_restarts(town(run, prove_health=True), run.frames) == results
    for keys in ({"alarms_only": True}, {"bounds": 6 * 3600}):
        others = map(town(run, prove_health=True, **keys).step, run.frames)
        assert [each.findings for each in others] == [each.findings for each in results]


@pytest.mark.slow
def test_a_lasting_fault_is_seldom_solved_and_clears_at_once(tmp_path, monkeypatch):
    solves, step = [], Estimator.step
    monkeypatch.setattr(Estimator, "step", lambda *each: solves.append(1) or step(*each))
    run = town_trial(tmp_path, 260, since=20, until=220, bias=("docks", 6.0))
    results = [*map(town(run, prove_health=True, alarms_only=True).step, run.frames)]
    assert [k for k, each in enumerate(results) if each.findings] == list(range(20, 222))
    assert len(solves) < 20


def test_a_held_inconsistency_stands_until_it_is_let_go(tmp_path):
    run = town_trial(tmp_path, 12, since=1, until=3, bias=("docks", 6.0))
    model = town(run, prove_health=True, alarms_only=True, diagnose=False)
    results = [model.bounded_step(each, holds=k < 8) for k, each in enumerate(run.frames)]
    assert alarms(results) == [[]] + [[("inconsistent", "town")]] * 9 + [[]] * 2


def test_a_silent_suspect_does_not_clear_its_alarm(tmp_path):
    run = town_trial(tmp_path, 12, since=1, until=4, bias=("docks", 6.0))
    for each in run.frames[4:9]:
        del each.readings["docks"]
    proved = map(town(run, prove_health=True, alarms_only=True).step, run.frames)
    assert alarms(proved) == [[]] + [[("sensor_fault", "docks")]] * 10 + [[]]


def test_it_says_when_it_has_no_effect(tmp_path):
    site = network_site(tmp_path, TOWN, {"level/Tank": 0.05}, prove_health=True)
    assert "prove_health: it has no effect unless tank_balance is false" in " ".join(site.warnings)


def widths(results):
    values = (value for result in results for value in result.values.values())
    return [each.upper - each.lower for each in values if each.lower is not None]


def with_and_without_the_check(run):
    """Return the results of both, and the steps at which the first left the tanks' balance out."""
    checked, plain = town(run, tank_balance=True), town(run, tank_balance=True)
    plain._balance = None
    results, untied = zip(*((checked.step(f), checked._is_untied) for f in run.frames), strict=True)
    return results, [*map(plain.step, run.frames)], np.flatnonzero(untied).tolist()


def test_a_tank_balance_that_cuts_nothing_off_is_left_out_through_a_pump_switch(tmp_path):
    run = town_trial(tmp_path, 7)
    checked, plain, untied = with_and_without_the_check(run)
    assert {truth["status/Pump"] for truth in run.truths} == {0, 1}
    assert untied == [1, 2, 3, 4, 5, 6]
    assert widths(checked) == pytest.approx(widths(plain), rel=0.01, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_tank_balance_that_narrows_or_refutes_a_level_is_kept(tmp_path, sign):
    """With pressures that are read only roughly, the balance alone sees the level's gauge jump."""
    outcomes = []
    for bias in np.arange(0, 0.36, 0.03):
        run = town_trial(tmp_path, 2, since=1, bias=("tank_level", sign * bias))
        for readings, sensor in product((each.readings for each in run.frames), PRESSURES):
            value = readings[sensor].value
            readings[sensor] = replace(readings[sensor], lower=value - 2, upper=value + 2)
        checked, plain, untied = with_and_without_the_check(run)
        assert alarms(checked) == alarms(plain)
        assert widths(checked) == pytest.approx(widths(plain), rel=0.01, abs=1e-3)
        level = checked[1].values["level/Tank"]
        is_narrowed = not checked[1].findings and level.upper - level.lower < 0.055
        outcomes.append((bool(untied), is_narrowed, bool(checked[1].findings)))
    assert np.any(outcomes, axis=0).all(), outcomes
