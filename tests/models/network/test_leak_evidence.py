"""The parts that weigh a leak's places, against the textbook densities."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

from streamd.models.network.leaks.evidence import Change
from streamd.models.network.leaks.residuals import Residuals
from streamd.models.network.leaks.spread import Spread, gauss_markov
from streamd.models.network.leaks.window import Fit


def test_the_ratio_of_a_signature_with_its_own_error_is_that_of_two_normal_densities():
    rng = np.random.default_rng(0)
    root, F, V = rng.normal(size=(5, 9)), rng.normal(size=(3, 5)), rng.normal(size=(3, 5, 2))
    C, d, sigma = root @ root.T, 4 * rng.normal(size=5), np.array([0.5, 2.0, 7.0])
    N = np.linalg.inv(C)
    ratios, sizes, _ = Change(N @ d, N, 5).ratios_allowing(F, V, sigma)
    for f, error, s, ratio, size in zip(F, V, sigma, ratios, sizes, strict=True):
        wider = C + error @ error.T + s**2 * np.outer(f, f)
        expected = multivariate_normal.logpdf(d, cov=wider) - multivariate_normal.logpdf(d, cov=C)
        assert ratio == pytest.approx(expected)
        assert size == pytest.approx(s**2 * f @ np.linalg.solve(wider, d))


def test_the_odds_of_a_change_over_time_are_those_of_two_normal_densities():
    rng = np.random.default_rng(1)
    root, y, f = rng.normal(size=(12, 20)), rng.normal(size=(4, 3)), rng.normal(size=3)
    C, course = root @ root.T, np.array([0.0, 0.0, 0.5, 1.0])
    (ratio,), _, _ = Fit(C.copy(), y, np.full(4, 3)).change(course).ratios(f[None], np.array([2.0]))
    mark = 2.0 * np.kron(course, f)
    with_it, without = (
        multivariate_normal.logpdf(y.ravel(), cov=each) for each in (C + np.outer(mark, mark), C)
    )
    assert ratio == pytest.approx(with_it - without)


def test_the_covariance_of_means_over_spans_is_the_double_integral_of_the_correlation():
    start, length = np.array([0.0, 6.0, 9.0]), np.array([4.0, 3.0, 1.0])
    times = start[:, None] + length[:, None] * (np.arange(400) + 0.5) / 400
    sums = [[np.exp(-np.abs(a[:, None] - b) / 5).mean() for b in times] for a in times]
    assert gauss_markov(start, length, 5.0) == pytest.approx(np.array(sums), rel=1e-4)


def test_what_lasts_for_days_is_learnt_at_its_size_among_many_rows():
    """Forty rows have white noise, and share a mode that also wanders with a memory of 8 days."""
    rng, rows, days = np.random.default_rng(2), 40, 90
    mode, kept = np.ones(rows) / np.sqrt(rows), np.exp(-1 / (24 * 8))
    prior = np.eye(rows) + 9 * np.outer(mode, mode)
    wander = lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(0, 5, 24 * days))
    r = rng.multivariate_normal(0 * mode, prior, 24 * days) + np.outer(wander, mode)
    ones = np.ones(len(r))
    residuals = Residuals(
        np.arange(len(r), dtype=float), ones, ones, r, 0 * r + 1, r[:, :1] * 0, 0 * ones
    )
    spread = Spread(prior, 1, 24)
    for day in range(1, days):
        spread.learn(residuals, 24 * day)
    white, _, slow = spread.covariances
    assert np.sqrt(mode @ white @ mode) == pytest.approx(np.sqrt(10), rel=0.1)
    assert np.sqrt(mode @ slow @ mode) == pytest.approx(5, rel=0.3)
    assert np.sqrt(np.median(np.linalg.eigvalsh(slow))) < 0.3
