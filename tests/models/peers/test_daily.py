"""The daily test, on simulated plants whose ties are loose, curved or steered."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_t

from streamd.core.timebase import SECOND
from streamd.models.base import Frame, Reading
from streamd.models.peers.limits import fit_limits
from streamd.models.peers.mixture import Mixture
from testbed.engine import START
from testbed.models import run_with_restarts, site_from
from testbed.peers import export, init_and_replay, loose_plant, turbine, wander
from testbed.quality_control import HOUR, initialised

DAY = 24
PAST, ONSET = 30 * DAY, 33 * DAY
LOOSE = loose_plant(72 * DAY)


def time_of(row):
    return int(START + HOUR * row) * SECOND


def frames(columns, first, last):
    return [
        Frame(time_of(n), {k: Reading(float(x[n]), -np.inf, np.inf, 0) for k, x in columns.items()})
        for n in range(first, last)
    ]


def spoilt(columns, first=ONSET, last=None, **changes):
    columns = copy.deepcopy(columns)
    for name, change in changes.items():
        columns[name][first:last] += change
    return columns


def play(model, columns, first, last):
    return [model.step(each) for each in frames(columns, first, last)]


def alarmed(results):
    return {(each.kind, each.subject) for result in results for each in result.findings}


def fitted(folder, columns, rows):
    return initialised(folder, export(folder, columns, slice(rows))).models["peers"]


@pytest.fixture(scope="module")
def learnt(tmp_path_factory):
    return fitted(tmp_path_factory.mktemp("loose"), LOOSE, PAST)


@pytest.fixture
def model(learnt):
    return copy.deepcopy(learnt)


def test_a_prediction_weights_the_regression_of_each_mode_by_its_density():
    rng = np.random.default_rng(0)
    roots, means, weights = rng.normal(size=(2, 4, 6)), rng.normal(size=(2, 4)), [0.3, 0.7]
    covariances, x = roots @ roots.transpose(0, 2, 1), np.array([0.5, -1.0, np.nan, 2.0])
    ours = Mixture(np.array(weights), means, covariances).predict(x[None]).expected[0]
    for i in range(4):
        others = [j for j in (0, 1, 3) if j != i]
        lines, densities = [], []
        for weight, mean, C in zip(weights, means, covariances, strict=True):
            among = C[np.ix_(others, others)]
            lines.append(mean[i] + C[i, others] @ np.linalg.solve(among, (x - mean)[others]))
            densities.append(weight * multivariate_t(mean[others], among, df=8).pdf(x[others]))
        assert ours[i] == pytest.approx(np.average(lines, weights=densities))


def test_a_looser_tie_gets_a_wider_limit_and_a_lost_peer_widens_it():
    load, *own = wander(np.random.default_rng(1), 60 * DAY, 4, 0.8)
    rows = np.array([load + size * each for size, each in zip((0.1, 0.1, 1), own, strict=True)]).T
    without = fit_limits(rows, DAY, np.zeros(3, bool), rows).without
    assert without[2, 2] > 3 * without[0, 0]
    assert without[1, 0] > 3 * without[0, 0]


def test_a_healthy_plant_stays_quiet(model):
    assert alarmed(play(model, LOOSE, PAST, 72 * DAY)) == set()


def test_a_week_of_history_is_enough_to_name_a_step_with_few_false_alarms(tmp_path):
    columns, week = loose_plant(38 * DAY, seed=1), 7 * DAY
    model = fitted(tmp_path, columns, week)
    healthy = play(copy.deepcopy(model), columns, week, 38 * DAY)
    standing = np.array([len(result.findings) for result in healthy])
    assert np.maximum(np.diff(standing), 0).sum() <= 0.5 * len(columns)
    results = play(model, spoilt(columns, 9 * DAY, c=3), week, 12 * DAY)
    assert alarmed(results) == {("sensor_fault", "c")}


@pytest.mark.parametrize("name", "ace")
def test_the_stated_step_and_drift_are_about_the_least_that_are_found(learnt, name):
    seen, days = learnt.sensitivities()[name], np.arange(12 * DAY) / DAY
    for fault in (seen.step, seen.drift * days):
        for factor, expected in ((0.3, set()), (1.6, {("sensor_fault", name)})):
            columns = spoilt(LOOSE, ONSET, ONSET + len(days), **{name: factor * fault})
            results = play(copy.deepcopy(learnt), columns, PAST, ONSET + len(days))
            assert alarmed(results) == expected


def test_a_step_has_its_size_and_start_and_a_stand_in_and_clears_on_repair(model):
    results = play(model, spoilt(LOOSE, ONSET, 47 * DAY, b=-3), PAST, 52 * DAY)
    standing = [n + PAST for n, result in enumerate(results) if result.findings]
    assert standing == list(range(standing[0], standing[-1] + 1))
    assert ONSET < standing[0] < ONSET + DAY
    assert 47 * DAY < standing[-1] < 49 * DAY
    result = results[42 * DAY - PAST]
    (finding,) = result.findings
    assert (finding.subject, result.excluded) == ("b", ("b",))
    assert finding.details["bias"]["value"] == pytest.approx(-3, rel=0.2)
    began = np.datetime64(finding.details["began"][:-1]).astype(int)
    assert abs(began - START - ONSET * HOUR) <= 3 * HOUR
    values = [each.values["b"] for each in results[35 * DAY - PAST : 47 * DAY - PAST]]
    errors = np.array([each.value for each in values]) - LOOSE["b"][35 * DAY : 47 * DAY]
    assert abs(errors.mean()) < 0.3
    # The rest of sigma is for a steady offset of the sensor, which this one does not have.
    scatter = np.sqrt(values[0].sigma ** 2 - model._sensors["b"].steady_at(50) ** 2)
    assert errors.std() == pytest.approx(scatter, rel=0.35)


def test_a_spike_raises_nothing_however_large(tmp_path):
    fitted(tmp_path, LOOSE, PAST)
    sensors = "{" + ", ".join(f"{name}: {{}}" for name in "abcd") + "}"
    model = "{kind: peers, step: 1h, sensors: [a, b, c, d], fitted: config.peers.json}"
    site = site_from(tmp_path, f"sensors: {sensors}\nmodels: {{m: {model}}}")
    columns = spoilt({name: LOOSE[name] for name in "abcd"}, ONSET, ONSET + 1, b=1e90)
    assert alarmed(play(site.models["m"], columns, PAST, ONSET + 5 * DAY)) == set()


def test_a_lasting_step_is_accepted_and_says_so(model):
    results = play(model, spoilt(LOOSE, b=3), PAST, 72 * DAY)
    standing = [n for n, result in enumerate(results) if result.findings]
    assert len(standing) == standing[-1] + 1 - standing[0] == 30 * DAY
    assert results[standing[-1] + 1].ended == {("sensor_fault", "b"): "accepted"}


def test_two_sensors_with_a_straight_tie_are_only_inconsistent(tmp_path):
    load, *own = wander(np.random.default_rng(0), 40 * DAY, 3, 0.8)
    pair = {"a": load + 0.25 * own[0], "b": load + 0.25 * own[1]}
    model = fitted(tmp_path, pair, PAST)
    results = play(model, spoilt(pair, a=1.2), PAST, 40 * DAY)
    assert alarmed(results) == {("inconsistent", "peers")}
    assert set(results[-1].findings[0].suspects) == {"a", "b"}


def test_two_faults_at_once_in_a_large_group_are_both_named(tmp_path):
    columns = loose_plant(38 * DAY, names="abcdefgh")
    results = play(fitted(tmp_path, columns, PAST), spoilt(columns, a=3, f=-3), PAST, 38 * DAY)
    assert alarmed(results) == {("sensor_fault", "a"), ("sensor_fault", "f")}


@pytest.mark.parametrize("fault", ["none", "sinking", "resting"])
def test_a_curved_tie_is_checked_and_a_rest_is_believed_only_with_its_peers(tmp_path, fault):
    columns = turbine(40 * DAY)
    if fault == "sinking":
        columns["wind"][30 * DAY :] *= 1 - 0.5 * np.minimum(np.arange(10 * DAY) / (5 * DAY), 1)
    elif fault == "resting":
        columns["power"][30 * DAY :] = 0
    site, episodes = init_and_replay(tmp_path, columns, 28 * DAY)
    assert site.config.sensors["power"].rests_at == 0
    named = {each.subject for each in episodes if each.kind != "inconsistent"}
    assert named == {"none": set(), "sinking": {"wind"}, "resting": {"power"}}[fault]
    assert bool(episodes) == (fault != "none")


def logged_by_day(columns):
    hours = np.arange(len(columns["a"])) % DAY
    return {name: np.where((hours >= 7) & (hours < 17), x, np.nan) for name, x in columns.items()}


def sampled_slowly(columns):
    return columns | {"b": np.where(np.arange(len(columns["b"])) % 4, np.nan, columns["b"])}


def commanded(columns):
    return {"Valve_Cmd": columns["a"], "b": columns["b"]}


def turning_back(columns):
    return {"a": columns["a"], "b": 1.5 * np.abs(columns["a"] - 50) + 0.1 * columns["c"]}


@pytest.mark.parametrize("plant", [logged_by_day, sampled_slowly, commanded, turning_back])
def test_any_sensor_that_others_explain_is_watched(tmp_path, plant):
    columns = plant({name: x[: 40 * DAY] for name, x in LOOSE.items()})
    site, episodes = init_and_replay(tmp_path, spoilt(columns, 36 * DAY, b=3.5), PAST)
    assert site.watches["b"].coverage == "watched"
    assert {(each.subject, each.start >= START + 36 * DAY * HOUR) for each in episodes} == {
        ("b", True)
    }
    assert any("what is expected" in each.body["message"] for each in episodes)


@pytest.mark.parametrize("start", [0, 10])
def test_a_history_that_starts_at_rest_gives_good_estimates_and_no_alarm(tmp_path, start):
    rng, n = np.random.default_rng(0), np.arange(19 * 96)
    sun = np.maximum(-np.cos(n * np.pi / 48) - 0.5, 0) * (n >= start * 96 / 5)
    sun *= np.clip(0.75 + 0.2 * wander(rng, len(n))[0], 0.1, 1)
    columns = {f"w{k}": (1000 * k * sun * rng.normal(1, 0.01, len(n))).round() for k in range(5, 9)}
    model = initialised(tmp_path, export(tmp_path, columns, slice(16 * 96), 900)).models["peers"]
    for row in range(16 * 96, len(n)):
        readings = {name: Reading(x[row], -np.inf, np.inf, 0) for name, x in columns.items()}
        result = model.step(Frame(int(START + 900 * row) * SECOND, readings))
        assert not result.findings
        if 44 <= row % 96 <= 52:
            for each in result.values.values():
                assert each.value == pytest.approx(each.measured, rel=0.05)


@pytest.mark.parametrize("place", [0, 3])
def test_a_new_set_point_is_no_fault_but_a_later_fault_is_one(tmp_path, place):
    rng, hours = np.random.default_rng(0), 44 * DAY
    wanted = np.where(np.arange(hours) < 26 * DAY, 6.8, 9.8)
    load = wander(rng, hours, memory=0.8)[0]
    items = [(f"T{k}", wanted + 0.1 * k * load + rng.normal(0, 0.03, hours)) for k in (1, 2, 3)]
    items.insert(place, ("Supply_SP", wanted))
    site, episodes = init_and_replay(tmp_path, spoilt(dict(items), 40 * DAY, T2=0.4), 23 * DAY)
    assert site.config.models["peers"].inputs == ["Supply_SP"]
    assert [(each.subject, each.start > START + 40 * DAY * HOUR) for each in episodes] == [
        ("T2", True)
    ]


@pytest.mark.parametrize(("accept", "last", "returns"), [(1, None, 0), (0, 36, 0), (0, None, 1)])
def test_an_alarm_that_is_ended_returns_only_if_a_repair_has_failed(model, accept, last, returns):
    columns = spoilt(LOOSE, ONSET, last and last * DAY, b=3)
    assert alarmed(play(model, columns, PAST, 36 * DAY)) == {("sensor_fault", "b")}
    model.end_alarm(("sensor_fault", "b"), accept=bool(accept))
    results = play(model, columns, 36 * DAY, 46 * DAY)
    assert not results[0].findings
    assert bool(alarmed(results)) == bool(returns)


def test_work_raises_nothing_though_it_is_announced_late(model):
    columns = spoilt(LOOSE, ONSET, 36 * DAY, b=3)
    play(model, columns, PAST, ONSET + 5)
    model.forget_work(["b"], time_of(ONSET), until := time_of(36 * DAY))
    later = [
        replace(frame, under_work=frozenset("b" if frame.time <= until else ""))
        for frame in frames(columns, ONSET + 5, 38 * DAY)
    ]
    results = run_with_restarts(model, later)
    assert alarmed(results) == set()
    assert (results[10].excluded, results[-1].excluded) == (("b",), ())


def test_a_restart_at_every_step_changes_nothing(model):
    columns = spoilt(LOOSE, PAST + 5, PAST + 40, d=4)
    results = run_with_restarts(copy.deepcopy(model), frames(columns, PAST, PAST + 80))
    assert results == play(model, columns, PAST, PAST + 80)
    assert alarmed(results) == {("sensor_fault", "d")}


@pytest.mark.parametrize("first", [0, 52 * DAY])
def test_a_jump_in_time_starts_from_the_new_levels(model, first):
    assert alarmed(play(model, spoilt(LOOSE, 0, a=4), first, first + 10 * DAY)) == set()
