"""The adjoint bounds on looped networks, against EPANET and the engine's linear programs."""

import numpy as np
import pytest

from streamd.estimators.bounds.problem import Depth
from streamd.estimators.bounds.relax.rounds import Budget, contract, exact_round, settle
from streamd.estimators.bounds.relax.sweeps import sweep, sweep_until_settled
from streamd.estimators.bounds.relax.system import assemble
from streamd.models.network.bounds import batches, regions
from streamd.models.network.bounds.self_test import gives_right_answers
from testbed.epanet import trial
from testbed.epanet_grid import street_grid
from tests.models.network.test_operation import written


def first_stage(folder, text, gauges):
    """Return the stage, and the true values of what it wants."""
    run = trial(folder, written(folder, text), 1, gauges=gauges, estimate=["flow/*", "head/*"])
    truth = np.array([run.truths[0][each.name] for each in run.model._outputs])
    return run.model.stage(run.frames[0], None), truth


@np.errstate(all="ignore")
def swept(stage, truth):
    system, box = assemble([stage]), stage.box()
    settle(system, box)
    sweep_until_settled(system, box, Budget.of("normal"))
    sweep(system, box, stage.sweepers[0].network.head, Budget.of("normal"))
    assert ((box[0, stage.wanted] <= truth) & (truth <= box[1, stage.wanted])).all()
    network, values = stage.sweepers[0].network, np.zeros(system.size)
    values[stage.wanted] = truth
    drops = values[network.head[network.pipes.start]] - values[network.head[network.pipes.end]]
    assert ((box[0, network.pipes.drop] <= drops) & (drops <= box[1, network.pipes.drop])).all()
    assert np.median(np.ptp(box[:, network.pipes.drop], axis=0)) < 1
    return system, box


@pytest.mark.parametrize("formula", ["H-W", "D-W"])
def test_the_broken_line_lies_above_every_loss(tmp_path, formula):
    text = (
        street_grid(5, formula).replace(" 100 120", " 100 120 8").replace(" 100 0.1", " 100 0.1 8")
    )
    pipes = first_stage(tmp_path, text, {"flow/M": 1})[0].sweepers[0].network.pipes
    assert pipes.fittings.any()
    rng, count = np.random.default_rng(0), len(pipes.start)
    for size in (0.01, 0.5, 50):  # Laminar, transitional and turbulent.
        lower, upper = np.sort(rng.normal(0, size, (2, count)), axis=0)
        with np.errstate(all="ignore"):
            x, y = pipes.ceiling(lower, upper, pipes.error)
        flows = np.linspace(lower, upper, 200)
        friction = pipes.friction.value(flows)
        losses = (pipes.gains[:, None] * friction).max(axis=0) + pipes.error
        losses += (pipes.fittings[:, None] * flows * np.abs(flows)).max(axis=0)
        line = np.transpose([np.interp(flows[:, k], x[:, k], y[:, k]) for k in range(count)])
        assert (line >= losses).all()
        assert (line[-1] - losses[-1] < 0.15 * np.ptp(losses, axis=0)).all()


@pytest.mark.parametrize("formula", ["H-W", "D-W"])
def test_a_linear_program_adds_little_where_there_is_no_gauge(tmp_path, formula):
    stage, truth = first_stage(tmp_path, street_grid(6, formula), {"head/R": 1})
    system, box = swept(stage, truth)
    with np.errstate(all="ignore"):
        gained = exact_round(system, box, stage.wanted[::3], Budget.of("normal"))
    assert gained.mean() < 0.03


def test_gauges_that_are_weighed_leave_a_linear_program_little_to_add(tmp_path):
    gauges = {f"pressure/{name}": 0.05 for name in ("J1_4", "J4_1", "J5_5", "J2_2")}
    stage, truth = first_stage(tmp_path, street_grid(6).replace(" 200 120", " 120 120"), gauges)
    system, anchored = swept(stage, truth)
    weighed, heads = anchored.copy(), stage.sweepers[0].network.head
    with np.errstate(all="ignore"):
        sweep(system, anchored, heads, Budget.of("normal"), Depth.FINE)
        sweep(system, weighed, heads, Budget.of("normal"), Depth.WEIGHED)
        assert ((weighed[0, stage.wanted] <= truth) & (truth <= weighed[1, stage.wanted])).all()
        left = [exact_round(system, box, heads, Budget.of("normal")) for box in (anchored, weighed)]
    assert left[1].mean() < min(0.03, left[0].mean() / 2)


def test_the_bounds_do_not_depend_on_the_number_of_cores(tmp_path, monkeypatch):
    stage, truth = first_stage(tmp_path, street_grid(5), {"pressure/J4_4": 0.1})
    monkeypatch.setattr("streamd.models.network.bounds.sweep._TASK", 8)
    monkeypatch.setattr(batches, "_THREADED", 0)
    boxes = []
    for cores in (1, 3):
        monkeypatch.setattr(batches, "_cores", lambda cores=cores: cores)
        boxes.append(swept(stage, truth)[1])
    assert np.array_equal(*boxes)


def test_the_kernels_pass_their_own_test():
    assert gives_right_answers()


def test_a_zone_that_is_split_has_nearly_the_bounds_of_the_whole(tmp_path, monkeypatch):
    text, gauges = street_grid(9), {"pressure/J8_8": 0.1, "pressure/J3_4": 0.1}
    stage, truth = first_stage(tmp_path, text, gauges)
    whole = np.ptp(swept(stage, truth)[1][:, stage.wanted], axis=0)
    for name, value in {"_LARGEST": 50, "_PART": 50, "_CORE": 25, "_ZONE_WORK": 1500}.items():
        monkeypatch.setattr(regions, name, value)
    stage, truth = first_stage(tmp_path, text, gauges)
    split = np.ptp(swept(stage, truth)[1][:, stage.wanted], axis=0)
    assert 1 < np.median(split / whole) < 1.3


@pytest.mark.parametrize("settings", [(30, 30), (30, 25), (70, 30)])
def test_energy_bounds_the_heads_behind_valves_whose_modes_are_open(tmp_path, settings):
    """The lower valve of the second pair is shut, and the first of the third is wide open."""
    valves = "[VALVES]\nV A B 200 PRV {}\nW C D 200 PRV {}\n[OPTIONS]".format(*settings)
    mains = "M R A 200 400 120\nN R C 200 400 120\nO B J0_0 10 400 120\nP D J4_4 10 400 120"
    text = street_grid(5).replace("M R J0_0 200 400 120", mains).replace("[OPTIONS]", valves)
    text = text.replace("[JUNCTIONS]", "[JUNCTIONS]\nA 0 0\nB 0 0\nC 0 0\nD 0 0")
    stage, truth = first_stage(tmp_path, text, {"head/R": 1})
    system, box = assemble([stage]), stage.box()
    with np.errstate(all="ignore"):
        settle(system, box)
        contract(system, box, Budget.of("fast"))
    lower, upper = box[:, stage.wanted]
    assert ((lower <= truth) & (truth <= upper)).all()
    assert np.median(upper[-30:]) < max(settings) + 1
