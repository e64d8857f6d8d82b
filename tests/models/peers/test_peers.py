"""The `peers` kind on simulated districts, whose true inflows and faults are known."""

import copy

import numpy as np
import pytest

from streamd.core.errors import UserError
from streamd.estimators.detection import precision
from streamd.models.peers.regression import Regression, reconciliation
from testbed.engine import Harness
from testbed.models import frame, run_with_restarts, site_from
from testbed.peers import NOISE, inflows

NAMES = "abcd"
LEARNT = 35 * 24
TRUTH, READINGS = inflows(LEARNT + 21 * 24)


def config(names=NAMES, keys="", sensors=None):
    declared = ", ".join(f"{name}: {{unit: L/s, sigma: {NOISE}{keys}}}" for name in names)
    model = f"kind: peers, step: 1h, accept_after: 8d, sensors: {sensors or list(names)}"
    return f"sensors: {{{declared}}}\nmodels: {{m: {{{model}}}}}"


def frames(site, rows, first=LEARNT):
    return [
        frame(site, 3600 * n, {k: x for k, x in zip(NAMES, row, strict=False) if x == x})
        for n, row in enumerate(rows, first)
    ]


@pytest.fixture(scope="module")
def learnt(tmp_path_factory):
    site = site_from(tmp_path_factory.mktemp("peers"), config(keys=", stuck_after: 12h"))
    return site, [site.models["m"].step(each) for each in frames(site, READINGS[:LEARNT], 0)]


@pytest.fixture
def play(learnt):
    def run(rows, first=LEARNT):
        model = copy.deepcopy(learnt[0].models["m"])
        return [model.step(each) for each in frames(learnt[0], rows, first)]

    return run


def later(hours):
    return READINGS[LEARNT : LEARNT + hours].copy()


def alarmed(results):
    return {(each.kind, each.subject) for result in results for each in result.findings}


def errors_in_sigmas(results, name, first=LEARNT):
    values, truth = [r.values[name] for r in results], TRUTH[first:, NAMES.index(name)]
    errors = np.array([each.value for each in values]) - truth[: len(values)]
    return errors, errors / [each.sigma for each in values]


def test_it_says_until_when_it_learns(learnt):
    _, results = learnt
    assert results[100].diagnostics["learning_until"].startswith("1970-01-15")
    assert (results[100].quality, results[400].diagnostics) == ("uncertain", {})
    assert alarmed(results) == set()


def test_reconciled_values_beat_the_readings_and_their_sigma_is_honest(play):
    results = play(later(21 * 24))
    assert alarmed(results) == set()
    for name in NAMES:
        errors, z = errors_in_sigmas(results, name)
        assert errors.std() < 0.9 * NOISE
        assert 0.6 < np.sqrt(np.mean(z**2)) < 1.3


def test_reconciling_equal_sensors_gives_their_mean():
    regression = Regression(3)
    regression.C, regression.seen = 1e4 + np.eye(3), np.full(3, 1e6)
    conditional = regression.conditional(np.ones((1, 3), bool))
    w, variance = reconciliation(conditional, np.ones(3))
    e = np.array([[1.0, 2.0, 0.0]])
    assert w * e + (1 - w) * regression.fit(e, conditional).expected == pytest.approx(1, abs=0.02)
    assert variance == pytest.approx(1 / 3, rel=0.03)


def test_filling_in_is_the_least_squares_regression():
    x = np.random.default_rng(0).normal(size=(200, 4)) @ np.triu(np.ones((4, 4)))
    S, given = x.T @ x, np.array([True, False, True, False])
    expected = np.linalg.lstsq(x[:, given], x[:, ~given])[0]
    assert (S @ precision(S, given))[~given][:, given] == pytest.approx(expected.T)


@pytest.mark.parametrize("size", [1.5, -40.0])
def test_a_step_is_named_with_its_size_and_a_stand_in_and_clears_on_repair(play, size):
    rows = later(240)
    rows[21:121, 2] += size
    results = play(rows)
    assert alarmed(results) == {("sensor_fault", "c")}
    standing = [n for n, result in enumerate(results) if result.findings]
    assert standing == list(range(standing[0], standing[-1] + 1))
    assert standing[0] < 21 + 30
    assert 120 < standing[-1] < 160
    (finding,) = results[standing[0]].findings
    assert finding.details["bias"]["value"] == pytest.approx(size, rel=0.25)
    assert (finding.proven, finding.details["bias"]["unit"]) == (False, "L/s")
    assert (results[100].excluded, results[100].quality) == (("c",), "uncertain")
    assert np.abs(errors_in_sigmas(results, "c")[1][60:120]).max() < 4


def test_a_slow_drift_is_named(play):
    rows = later(14 * 24)
    rows[:, 0] *= 1 + 0.01 * np.arange(len(rows)) / 24
    assert alarmed(play(rows)) == {("sensor_fault", "a")}


def test_a_new_level_is_accepted_after_long(play):
    rows = later(20 * 24)
    rows[:, 1] += 3
    standing = [n for n, result in enumerate(play(rows)) if result.findings]
    assert len(standing) == standing[-1] + 1 - standing[0] == 8 * 24


def test_spikes_a_freeze_and_a_change_that_all_share_raise_nothing(play):
    rows = later(200)
    rows[[10, 50, 51], [0, 1, 1]] = 1e6
    rows[60:90, 3] = rows[60, 3]
    rows[100:] += 0.15 * TRUTH.mean(axis=0)
    results = play(rows)
    assert alarmed(results) == set()
    assert (results[10].quality, results[80].excluded) == ("uncertain", ("d",))
    assert np.abs(errors_in_sigmas(results[:100], "c")[1]).max() < 5


def test_a_silent_sensor_has_a_stand_in(play):
    rows = later(200)
    rows[20:170, 1] = np.nan
    results = play(rows)
    errors, z = errors_in_sigmas(results, "b")
    assert (results[100].values["b"].measured, alarmed(results)) == (None, set())
    assert errors[20:170].std() < 2 * NOISE
    assert np.abs(z).max() < 4


@pytest.mark.parametrize("first", [0, LEARNT + 168 * 30])
def test_a_jump_in_time_starts_from_the_new_levels(play, first):
    assert alarmed(play(READINGS[:200] + np.array([5, -3, 0, 9]), first)) == set()


def test_two_sensors_are_only_inconsistent(tmp_path):
    site, rows = site_from(tmp_path, config("ab")), READINGS[:500, :2].copy()
    rows[400:, 0] += 4
    results = [site.models["m"].step(each) for each in frames(site, rows, 0)]
    assert alarmed(results) == {("inconsistent", "m")}
    assert set(results[-1].findings[0].suspects) == {"a", "b"}


def test_a_restart_at_every_step_changes_nothing(learnt, play):
    rows = later(60)
    rows[5:, 0] += 5
    rows[30:40, 1] = rows[44] = np.nan
    results = run_with_restarts(learnt[0].models["m"], frames(learnt[0], rows))
    assert results == play(rows)
    assert alarmed(results) == {("sensor_fault", "a")}


def test_a_wildcard_sensor_stands_for_its_matches_as_they_come(tmp_path):
    h = Harness(
        tmp_path,
        "sensors: {dma: {topic: dma/+}}\nmodels: {m: {kind: peers, step: 1h, sensors: [dma]}}",
    )
    for hour in range(8):
        for name, value in list(zip(NAMES, READINGS[hour], strict=True))[: 2 if hour < 3 else 3]:
            h.send(f"dma/{name}", 3600 * hour, value)
        h.restart()
    values = [list(body["values"]) for body in h.bodies("estimate/m")]
    assert (values[0], values[-1]) == (["dma/a", "dma/b"], ["dma/a", "dma/b", "dma/c"])


def test_a_pattern_stands_for_the_names_that_it_matches(tmp_path):
    site = site_from(tmp_path, config(["q_1", "q_2", "p_1"], sensors=["q_*"]))
    assert site.models["m"].sensors == ["q_1", "q_2"]
    with pytest.raises(UserError, match=r"no sensor's name matches 'r_\*'"):
        site_from(tmp_path, config(sensors=["r_*"]))
