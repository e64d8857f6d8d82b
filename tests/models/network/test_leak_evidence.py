"""The parts that weigh a leak's places, against the textbook densities and a bounded solver."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear
from scipy.stats import multivariate_normal
from streamd.models.network.leaks.regression import Regression

from streamd.models.network.leaks.evidence import Change


def test_the_ratio_of_a_signature_with_its_own_error_is_that_of_two_normal_densities():
    rng = np.random.default_rng(0)
    root, F, V = rng.normal(size=(5, 9)), rng.normal(size=(3, 5)), rng.normal(size=(3, 5, 2))
    C, d, sigma = root @ root.T, 4 * rng.normal(size=5), np.array([0.5, 2.0, 7.0])
    N = np.linalg.inv(C)
    ratios, sizes, _ = Change(N @ d, N).ratios_allowing(F, V, sigma)
    for f, error, s, ratio, size in zip(F, V, sigma, ratios, sizes, strict=True):
        wider = C + error @ error.T + s**2 * np.outer(f, f)
        expected = multivariate_normal.logpdf(d, cov=wider) - multivariate_normal.logpdf(d, cov=C)
        assert ratio == pytest.approx(expected)
        assert size == pytest.approx(s**2 * f @ np.linalg.solve(wider, d))


def test_terms_that_may_not_be_negative_are_fitted_as_bounded_least_squares_fits_them():
    rng = np.random.default_rng(1)
    Y, courses, vectors = (rng.normal(size=shape) for shape in ((12, 4), (7, 12), (7, 4)))
    among = np.arange(7) < 5
    regression = Regression(Y, np.eye(12), np.eye(4), courses, vectors)
    design = np.vstack([np.einsum("pt,pr->trp", courses, vectors).reshape(-1, 7), np.eye(7)])
    bounds = np.where(among, 0.0, -np.inf), np.inf
    expected = lsq_linear(design, np.r_[Y.ravel(), np.zeros(7)], bounds, method="bvls").x
    assert (regression.x[among] < 0).any()
    assert regression.not_negative(among) == pytest.approx(expected, abs=1e-9)
