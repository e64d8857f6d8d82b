import numpy as np
import pytest

from streamd.survey import proposals
from streamd.survey.codes import sentinels

SECONDS = np.arange(5000) * 10.0
TIMES = (SECONDS * 1e6).astype(np.int64)
TRUTH = 5 + 2 * np.sin(SECONDS / 2000)
DAY = 96
QUARTERS = np.arange(60 * DAY)


def propose(times, values):
    return proposals.propose(times, values)[0]


def river(days=60, seed=0):
    """Return a temperature at each quarter of an hour."""
    n = QUARTERS[: days * DAY]
    noise = np.random.default_rng(seed).normal(0, 0.03, len(n))
    return (10 + 2 * np.sin(2 * np.pi * n / DAY) + noise).round(2)


def quarterly(values):
    return propose(QUARTERS[: len(values)] * 900 * 10**6, values)


@pytest.mark.parametrize("noise", ["normal", "uniform", "rounding"])
def test_the_proposal_holds_the_truth_and_is_not_far_wider(noise):
    rng = np.random.default_rng(3)
    values = {
        "normal": TRUTH + rng.normal(0, 0.02, len(TRUTH)),
        "uniform": TRUTH + rng.uniform(-0.05, 0.05, len(TRUTH)),
        "rounding": TRUTH.round(1),
    }[noise]
    proposal, worst = propose(TIMES, values), np.abs(values - TRUTH).max()
    assert worst <= proposal.error <= 5 * worst
    changes, (fall, rise) = np.diff(values), proposal.usual_change
    assert 4 * changes.min() < fall < changes.min() < changes.max() < rise < 4 * changes.max()
    assert proposal.usual[0] < 3 < 7 < proposal.usual[1]
    assert proposal.step == 10
    if noise != "rounding":
        assert proposal.sigma == pytest.approx(np.std(values - TRUTH), rel=0.15)


def test_a_pump_at_rest_and_its_starts_do_not_count_as_noise():
    running = SECONDS % 1000 < 200
    values = running * (40 + np.random.default_rng(0).normal(0, 0.5, len(SECONDS)))
    proposal = propose(TIMES, values)
    assert proposal.sigma == pytest.approx(0.5, rel=0.15)
    assert proposal.rests_at == 0
    assert proposal.stuck_after < 800
    assert proposal.omissions == ()


def test_jitter_is_rounded_and_an_outage_is_not_taken_for_normal():
    times = TIMES + np.random.default_rng(0).integers(0, 200_000, len(TIMES))
    times[3000:] += 86_400 * 10**6
    proposal = propose(times, TRUTH)
    assert (proposal.step, proposal.stale_after) == (10, 50)


@pytest.mark.parametrize(
    ("values", "kind"),
    [([0, 1] * 10, "status"), ([3] * 20, "constant"), ([3], "constant"), (range(7, 27), "counter")],
)
def test_what_is_no_reading_gets_no_bounds(values, kind):
    proposal = propose(TIMES[: len(values)], np.array(values, float))
    assert (proposal.kind, proposal.error) == (kind, None)


def test_a_code_for_no_reading_must_stand_apart():
    assert sentinels(np.array([1.0, -999, 2, -9999])) == [-9999, -999]
    assert sentinels(np.array([-1000.0, -999, -998])) == []
    assert sentinels(np.r_[np.ones(50), 7999, -9999]) == [-9999]


@pytest.mark.parametrize("days", [10, 60])
def test_faults_in_the_record_are_listed_and_move_no_limit(days):
    clean = river(days)
    dirty = clean.copy()
    dirty[[100, 101, 400]] = -20, -20, 850
    dirty[600:760] = dirty[600]
    healthy, proposal = quarterly(clean), quarterly(dirty)
    assert healthy.omissions == ()
    listed = {each.what: [t // (900 * 10**6) for t in each.starts] for each in proposal.omissions}
    assert listed == {"wild": [100, 400], "frozen": [600]}
    for key in ("error", "usual", "usual_change", "stuck_after"):
        assert getattr(proposal, key) == pytest.approx(getattr(healthy, key), rel=0.2)


def test_a_storm_is_not_wild():
    values = river()
    values[1000:1100] += 60 * np.arange(100) / 8 * np.exp(-np.arange(100) / 8)
    assert quarterly(values).omissions == ()


def test_a_step_that_recurs_each_week_is_usual_and_a_single_one_is_not():
    weekly = river() + 3 * (QUARTERS % (7 * DAY) > 6 * DAY)
    assert quarterly(weekly).usual_change[1] > 3.3
    assert quarterly(river() + 3 * (QUARTERS % (7 * DAY) == 50)).usual_change[1] > 3.3
    assert quarterly(river() + 3 * (QUARTERS > 3000)).usual_change[1] < 1


def test_the_limits_of_a_winter_month_hold_the_summer():
    winter = river(30) - 6 + np.linspace(0, 1, 30 * DAY)
    assert quarterly(winter).usual[1] > 20


@pytest.mark.parametrize("levels", [None, (0, 30, 70, 100)])
def test_a_lively_input_is_not_taken_for_noise(levels):
    rng = np.random.default_rng(0)
    values = rng.choice(levels, 5000) * 1.0 if levels else rng.uniform(20, 80, 5000)
    proposal = propose(TIMES, values)
    assert (proposal.sigma, proposal.error, proposal.omissions) == (None, None, ())
