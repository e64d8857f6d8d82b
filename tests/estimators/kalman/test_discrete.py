import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamd.estimators.kalman.discrete import step_matrices, step_noise


def test_constant_velocity_has_the_textbook_matrices():
    A, t = np.array([[0.0, 1], [0, 0]]), 3.0
    F, G, M = step_matrices(A, np.array([[0.0], [1]]), t)
    assert_allclose(F, [[1, t], [0, 1]], atol=1e-13)
    assert_allclose(G, [[t**2 / 2], [t]])
    assert_allclose(M, [[t**2 / 6], [t / 2]])
    assert_allclose(step_noise(A, np.diag([0.0, 1]), t), [[t**3 / 3, t**2 / 2], [t**2 / 2, t]])


@pytest.mark.parametrize("rate", [1e-9, 0.5, 1e6])
def test_noise_of_a_lag_is_exact_however_fast_it_is(rate):
    Q = step_noise(np.array([[-rate]]), np.array([[1e-7]]), 10.0)
    assert_allclose(Q, [[-1e-7 * np.expm1(-20 * rate) / (2 * rate)]], rtol=1e-9)
