"""The bounds for widely uncertain pipes, against closed forms, linear programs, EPANET and SCIP."""

from dataclasses import replace

import numpy as np
import pytest
from numba import njit
from scipy.optimize import linprog

from streamd.estimators.bounds.problem import Depth
from streamd.estimators.bounds.relax import solve
from streamd.estimators.bounds.relax.rounds import Budget, contract, settle
from streamd.estimators.bounds.relax.system import assemble
from streamd.estimators.kernels.lanes import WIDTH, put, table
from streamd.models.network.bounds import energy_sweep
from streamd.models.network.bounds.dissipation import Credit, credited
from streamd.models.network.bounds.groups import most_drawn
from streamd.models.network.bounds.zone import area, zone_of
from testbed.corners import ROUNDING, WIDE, corners_of, cut_off, wide_trial, widths_of
from testbed.epanet import trial
from testbed.epanet_grid import street_grid
from testbed.grids import slow
from testbed.large import as_if_large
from testbed.scip import feasible_range
from tests.models.network.test_operation import written

RING = """\
[JUNCTIONS]
A 0 {demand}
B 0 0
C 0 0
[RESERVOIRS]
R 50
[PIPES]
P1 R A 1000 100 100
P2 A B 10 100 100
P3 B C 10 100 100
P4 C A 10 100 100
[OPTIONS]
UNITS LPS
"""
UNREAD = {"gauges": {"pressure/A": 1}, "spoil": lambda _, readings: readings.clear()}
EVERYTHING = ["flow/*", "head/*"]


def names_of(run, prefix=""):
    return [each.name for each in run.model._outputs if each.name.startswith(prefix)]


@np.errstate(all="ignore")
def first_box(run):
    """Return the stage, and its box before any sweep."""
    stage = run.model.stage(run.frames[0], None)
    system, box = assemble([stage]), stage.box()
    settle(system, box)
    contract(system, box, Budget.of("fast"))
    return stage, box


@np.errstate(all="ignore")
def by_curves(run):
    """Return each variable's bounds from one sweep with the curves, and no straight lines."""
    stage, box = first_box(run)
    stage.sweepers[0].narrow(box, stage.sweepers[0].columns, Depth.CURVED)
    return dict(zip(names_of(run), box[:, stage.wanted].T, strict=True))


@pytest.mark.parametrize(
    ("formula", "seed", "part"),
    [("H-W", 0, 1000), slow("D-W", 1, 1000), slow("H-W", 2, 16), slow("D-W", 3, 16)],
)
def test_no_bound_cuts_off_a_corner_of_the_promises(tmp_path, formula, seed, part):
    with as_if_large(part):
        run = wide_trial(tmp_path, 5, formula, seed)
        (result,) = run.run()
    targets = names_of(run)[seed :: 6 if seed else 25]
    found = corners_of(run.site, run.frames[0], targets)
    assert run.misses([result]) == []
    assert cut_off(result.values, found) == []
    bounds, reached = widths_of(result.values, found, targets)
    assert np.median(reached / bounds) > 0.1


def test_the_search_reaches_the_limit_of_a_group(tmp_path):
    """All that the district behind the valve draws is one group, of which K2 draws most."""
    run = wide_trial(tmp_path, 3, effort="fast")
    run.frames[0].readings.pop("flow/M")
    found = corners_of(run.site, run.frames[0], ["flow/V"])
    nominal = 1.3 * np.array([0.4, 0.9, 0.2, 0.5, 0.3])
    singly, reached = 3.5 * nominal.sum(), found["flow/V"][1]
    assert nominal.sum() + 2.5 * nominal[1] < reached < 0.9 * singly
    with as_if_large():
        assert reached <= by_curves(run)["flow/V"][1] < 1.01 * reached


@pytest.mark.slow
@pytest.mark.parametrize("uncertainty", [WIDE, {"resistance": "10%"}], ids=["wide", "narrow"])
@pytest.mark.parametrize("part", [1000, 6])
def test_the_sweeps_cut_off_no_point_that_scip_finds(tmp_path, uncertainty, part):
    with as_if_large(part):
        run = wide_trial(tmp_path, 3, valve=False, uncertainty=uncertainty)
        stage = run.model.stage(run.frames[0], None)
        system, box = assemble([stage]), stage.box()
        solve.tighten(system, box, stage.wanted, Budget.of("normal"))
    reached = feasible_range(stage, stage.wanted[2::6], box, nodes=1)[0][:, stage.wanted]
    lower, upper = box[:, stage.wanted]
    assert (reached[0] <= reached[1]).all()
    assert ((lower - 1e-5 <= reached[0]) & (reached[1] <= upper + 1e-5)).all()
    assert np.median(np.ptp(reached, axis=0) / (upper - lower)) > 0.05


def test_the_curves_narrow_what_straight_lines_leave(tmp_path, monkeypatch):
    widths = []
    for sweep in (solve.sweep_curves, lambda *_: False):
        monkeypatch.setattr(solve, "sweep_curves", sweep)
        run = wide_trial(tmp_path, 8, effort="fast")
        values = run.run()[0].values
        chosen = (names_of(run, prefix) for prefix in ("flow/", "head/"))
        widths.append([np.median([values[k].upper - values[k].lower for k in c]) for c in chosen])
    assert (np.divide(*widths) < 0.8).all()


def test_a_gauge_that_reads_too_low_is_refuted_by_the_curves(tmp_path):
    """The test for alarms must find it, as a step with no bounds to publish has no other."""
    gauge = "pressure/J7_7"
    for depth, is_proven in ((0, False), (9, True)):
        spoil = {"spoil": lambda _, read, by=depth: read.update({gauge: read[gauge] - by})}
        run = wide_trial(tmp_path, 8, effort="fast", estimate=[], diagnose=False, **spoil)
        assert bool(run.run()[0].findings) == is_proven


def test_a_main_has_nearly_its_closed_form_bounds(tmp_path):
    """By Hazen and Williams, 1000 m of 100 mm pipe with C = 100 lose 8.58 m at 5 L/s."""
    inp, uncertainty = written(tmp_path, RING.format(demand=5)), {"resistance": [0.5, 2.1]}
    keys = {"uncertainty": uncertainty, "estimate": EVERYTHING}
    run = trial(tmp_path, inp, 1, **UNREAD, **keys)
    loss = 10.667 * 1000 * 0.005**1.852 / 100**1.852 / 0.1**4.871
    lowest = 49.95 - 2.1 * loss * 1.1**1.852
    assert lowest - 0.25 * (50 - lowest) < by_curves(run)["head/B"][0] <= lowest


def test_the_flow_between_two_sources_has_its_closed_form_bound(tmp_path):
    """The heads differ by at most 10.1 m, and the ring's two ways run side by side."""
    text = RING.format(demand=0).replace("R 50", "R 50\nS 40")
    text = text.replace("[OPTIONS]", "P5 C S 1000 100 100\n[OPTIONS]")
    keys = {"uncertainty": {"resistance": [0.5, 2.1]}, "estimate": EVERYTHING}
    run = trial(tmp_path, written(tmp_path, text), 1, **UNREAD, **keys)
    length = 2000 + 10 / (1 + 0.5 ** (1 / 1.852)) ** 1.852
    most = 1000 * (10.1 / (0.5 * 10.667 * length / 100**1.852 / 0.1**4.871)) ** (1 / 1.852)
    stage, box = first_box(run)
    sweep = stage.sweepers[0]
    box[:, sweep.network.pipes.flow] = [[-100.0], [100.0]]
    with np.errstate(all="ignore"):
        sweep.narrow(box, sweep.network.pipes.flow, Depth.CURVED)
    assert most < box[1, sweep.network.pipes.flow[0]] < 1.005 * most


def test_the_model_error_may_drive_water_around_a_loop(tmp_path):
    """No path from a source carries this flow. Each 10 m pipe loses its error of 0.1 m."""
    uncertainty = {"resistance": [0.5, 2.1], "head_loss": 0.1}
    keys = {"uncertainty": uncertainty, "estimate": EVERYTHING}
    run = trial(tmp_path, written(tmp_path, RING.format(demand=0.01)), 1, **UNREAD, **keys)
    circling = 1000 * (0.1 / (0.5 * 10.667 * 10 / 100**1.852 / 0.1**4.871)) ** (1 / 1.852)
    lower, upper = by_curves(run)["flow/P3"]
    assert -3 * circling < lower < -circling
    assert circling < upper < 3 * circling


@pytest.mark.parametrize("iterations", [1, 2, 4])
def test_a_search_that_is_far_from_its_best_still_gives_true_bounds(
    tmp_path, monkeypatch, iterations
):
    run, rng = wide_trial(tmp_path, 3), np.random.default_rng(iterations)
    found = corners_of(run.site, run.frames[0], names_of(run)[iterations::8])
    for name in ("_HEAD_ITERATIONS", "_FLOW_ITERATIONS", "_FIRST_ITERATIONS"):
        monkeypatch.setattr(energy_sweep, name, iterations)
    laws = energy_sweep.EnergySweep._laws.func
    wrong = property(lambda sweep: laws(sweep) * rng.lognormal(0, 1, laws(sweep).shape))
    monkeypatch.setattr(energy_sweep.EnergySweep, "_laws", wrong)
    bounds = by_curves(run)
    assert [k for k in found if found[k][0] < bounds[k][0] - ROUNDING] == []
    assert [k for k in found if not found[k][1] <= bounds[k][1] + ROUNDING] == []


def test_a_search_that_fails_narrows_nothing(tmp_path, monkeypatch):
    run = wide_trial(tmp_path, 3)
    laws = energy_sweep.EnergySweep._laws.func
    monkeypatch.setattr(energy_sweep.EnergySweep, "_laws", property(lambda s: laws(s) * np.nan))
    bounds = by_curves(run)
    assert all(lower <= run.truths[0][name] <= upper for name, (lower, upper) in bounds.items())


@njit
def _drawn(limits, weight, sums):
    put(sums, 0, most_drawn(limits, weight, sums))


def test_the_groups_bound_is_that_of_a_linear_program(tmp_path):
    stage, box = first_box(wide_trial(tmp_path, 7))
    sweep, rng = stage.sweepers[0], np.random.default_rng(0)
    limits, _ = sweep.groups.limits(sweep.network.terms, box)
    count, sums = len(limits.node), table(len(limits.most) + 1)
    members = np.eye(len(limits.most) + 1, count)
    for item, parent in enumerate(limits.parent):
        members[parent] += members[item]
    weight = table(len(sweep.gauged))
    weight[:] = rng.random(weight.shape) ** np.arange(WIDTH)
    _drawn(limits, weight, sums)
    exact = [-linprog(-w[limits.node], members[:-1], limits.most).fun for w in weight.T]
    assert (exact <= sums[0]).all()
    assert (sums[0] < 1.15 * np.array(exact)).all()
    assert (
        exact[0]
        <= limits.total(np.zeros(1))
        < 1.000001 * exact[0]
        < 0.7 * limits.most[:count].sum()
    )


@njit
def _credited(zone, flow, drop, share):
    return credited(zone, 0, flow, drop, share) + share * area(zone, 0, 0.0, 0.0, -np.inf)


@pytest.mark.parametrize("share", [0.02, 0.08, 0.5])
def test_the_credit_holds_for_every_state_of_a_pipe(tmp_path, share):
    """G is worked out from its definition, for heads on both sides of H and of the level t = 0."""
    stage, box = first_box(wide_trial(tmp_path, 3, valve=False))
    sweep, rng = stage.sweepers[0], np.random.default_rng(1)
    pipes, count = sweep.network.pipes, 20_000
    (region,) = sweep.regions(pipes.gap < 0, sweep.at_devices, has_branches=True)
    region = replace(region, pipes=region.pipes[[2]])
    boxes = np.array([[-1e3], [1e3]]), box[:, sweep.network.head], np.zeros((2, len(region.nodes)))
    zone, e = zone_of(region, pipes, pipes.error, boxes, sweep.gauged)[0], region.pipes[0]
    margins = []
    for flow, (start, end) in zip(rng.normal(0, 5, 60), -rng.exponential(1, (60, 2)), strict=True):
        q, gain = rng.normal(0, 6, count), rng.choice([0.5, 1, 2.1], count)
        loss = gain * pipes.friction.scale[e] * q * np.abs(q) ** 0.852
        first = rng.normal(-2, 3, count)
        last = first - loss - rng.choice([-0.002, 0.002], count)
        du = np.maximum(end - last, 0) - np.maximum(start - first, 0)
        dv = np.maximum(-last, 0) - np.maximum(-first, 0)
        most = ((flow - q) * du - share * q * dv).max()
        margins.append((_credited(zone, flow, start - end, share) - most) / (abs(most) + 0.01))
    assert 0 <= min(margins) < 0.01


def test_a_limited_supply_raises_the_lowest_heads(tmp_path, monkeypatch):
    """With many gauges, most of the reference's energy is spent far from any one junction."""
    gauges = {f"pressure/J{x}_{y}": 0.5 for x in (1, 4, 8) for y in (1, 4, 8)} | {"flow/M": "10%"}
    keys = {"gauges": gauges, "uncertainty": WIDE, "estimate": EVERYTHING}
    run = trial(tmp_path, written(tmp_path, street_grid(10)), 1, **keys)
    found, bounds = corners_of(run.site, run.frames[0], ["head/J6_6"]), by_curves(run)
    monkeypatch.setattr(energy_sweep, "credit_for", lambda *_: Credit())
    plain = by_curves(run)
    heads = names_of(run, "head/J")
    assert all(bounds[name][0] <= found[name][0] for name in heads)
    assert np.median([bounds[name][0] - plain[name][0] for name in heads]) > 0.02
