import numpy as np
import pytest
from scipy import stats

from streamd.estimators import detection, robust

RNG = np.random.default_rng(0)
ROOT, E, G = RNG.normal(size=(4, 6)), RNG.normal(size=4), RNG.normal(size=4)
C = ROOT @ ROOT.T


def test_the_measurement_test_is_the_residual_of_a_regression_on_the_others():
    gain = np.linalg.solve(C[1:3, 1:3], C[0, 1:3])
    expected = (E[0] - gain @ E[1:3]) / np.sqrt(C[0, 0] - gain @ C[0, 1:3])
    z = detection.measurement_test(detection.precision(C, np.arange(4) < 3), E)
    assert (z[0], z[3]) == pytest.approx((expected, 0))


def test_the_bayes_factor_is_a_ratio_of_two_normal_densities():
    fault, none = (stats.multivariate_normal(cov=C + v * np.outer(G, G)).logpdf(E) for v in (3, 0))
    pull = np.linalg.solve(C, G)
    assert detection.log_bayes_factor(pull @ E, pull @ G, 3.0) == pytest.approx(fault - none)


def test_a_fault_clears_after_three_good_steps_and_not_while_it_lasts():
    totals = [0.0]
    for reading in (10, 10, 0, 0, 0):
        totals.append(detection.clearing_cusum(totals[-1], 10.0, reading, 1.0))
    assert [total >= detection.CLEARED for total in totals] == [False] * 5 + [True]


def test_robust_statistics_ignore_spikes_and_gaps():
    x = np.random.default_rng(1).normal(scale=2, size=10_000)
    x[:10] = 1e9
    assert robust.mad_sigma(x) == pytest.approx(2, rel=0.05)
    x[10:500] = np.nan
    rows = np.column_stack([x, x * np.nan])
    assert robust.column_medians(rows) == pytest.approx([np.nanmedian(x), 0])
    assert robust.winsorised_rms(rows, 7.5) == pytest.approx([2, np.nan], rel=0.05, nan_ok=True)
