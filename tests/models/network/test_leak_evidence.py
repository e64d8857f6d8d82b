"""The parts that weigh a leak's places, against the textbook densities."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from streamd.models.network.leaks.evidence import Change
from streamd.models.network.leaks.spread import gauss_markov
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
