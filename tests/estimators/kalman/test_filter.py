import numpy as np
import pytest

from streamd.estimators.kalman.filter import CorrectedFilter, Transition


def started(H, correction, covariance):
    kalman = CorrectedFilter(H, correction, np.ones((len(H), len(H)), dtype=bool))
    kalman.start(np.zeros(len(covariance)), covariance)
    return kalman


@pytest.mark.parametrize(("correction", "steps"), [("none", 2000), ("noise", 200), ("scalar", 200)])
def test_covariance_stays_positive_semidefinite_with_nearly_exact_sensors(correction, steps):
    rng = np.random.default_rng(0)
    A, Q = np.array([[1, 1, 0.5], [0, 1, 1], [0, 0, 0.99]]), np.diag([0, 0, 1e-8])
    H = np.array([[1.0, 0, 0], [1, 1e-6, 0]])
    kalman, x = started(H, correction, 1e6 * np.eye(3)), np.zeros(3)
    for _ in range(steps):
        x = A @ x + [0, 0, rng.normal(0, 1e-4)]
        z = H @ x + rng.normal(0, 1e-6, 2)
        kalman.step(Transition(A, np.zeros(3), Q, Q), z, np.full(2, 1e-6), np.zeros(2, dtype=bool))
        values = np.linalg.eigvalsh(kalman.covariance)
        assert values[0] >= -1e-15 * values[-1]
    assert abs(kalman.mean[0] - x[0]) < 5e-6


@pytest.mark.parametrize(
    ("correction", "reading", "factor"),
    [
        ("scalar", 4.0, 1.0),  # 16 <= 3 (4 + 0.5 + 1)
        ("scalar", 30.0, (900 - 0.5 - 1) / 4),
        ("noise", 4.0, 1.0),
        ("noise", 30.0, (900 - 4 - 1) / 0.5),
        ("none", 30.0, 1.0),
    ],
)
def test_correction_matches_the_covariance_to_the_innovation(correction, reading, factor):
    kalman, Q = started(np.eye(1), correction, np.eye(1)), np.array([[0.5]])
    step = Transition(np.array([[2.0]]), np.zeros(1), Q, Q)
    outcome = kalman.step(step, np.array([reading]), np.ones(1), np.zeros(1, dtype=bool))
    assert outcome.correction == pytest.approx(factor, rel=0.06 if correction == "noise" else 1e-12)
    S = outcome.correction
    prior = 4 * S + 0.5 if correction == "scalar" else 4 + 0.5 * S
    assert kalman.mean[0] == pytest.approx(reading * prior / (prior + 1))
