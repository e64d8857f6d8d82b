"""The banded solver gives what the papers' dense formulas and a general optimiser give."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize

from streamd.estimators.reconcile.equation import Equation, PairRecord, Structure
from streamd.estimators.reconcile.projection import Projection
from streamd.estimators.reconcile.solver import Method, solve
from testbed.arx import Dense, noisy, record_of, respond, stairs

PLANTS = [
    ([0.8], [0.2], 0),
    ([1.2, -0.5], [0.6], 2),
    ([0.6], [0.5, -0.3, 0.4], 1),
    ([], [1.0, 0.5], 0),
]
SIGMAS = (0.03, 0.05)


def event(seed, a, b, delay, count):
    rng = np.random.default_rng(seed)
    x = stairs(rng, count, hold=3)
    return noisy(rng, x, respond(x, a, b, delay), sigma=0.04)


def joined(events):
    """The papers' z has no last input."""
    records = [record_of(readings, SIGMAS) for readings in events]
    for record in records:
        record.readings[0, -1] = np.nan
    return PairRecord.join(records)


def papers_order(estimate, events):
    parts = np.split(estimate, np.cumsum([e.shape[1] for e in events])[:-1], axis=1)
    return np.concatenate([np.append(x[:-1], y) for x, y in parts])


@pytest.mark.parametrize("lengths", [(40,), (25, 31, 18)], ids=["one event", "three events"])
@pytest.mark.parametrize("alpha", [0.0, 0.5])
@pytest.mark.parametrize(("a", "b", "delay"), PLANTS)
def test_fit_equals_the_dense_formulas(a, b, delay, alpha, lengths):
    events = [event(seed, a, b, delay, count) for seed, count in enumerate(lengths)]
    theta, estimate = Dense(events, (len(a), len(b)), delay, SIGMAS, alpha).fit()

    found = solve(joined(events), Method(Structure(len(a), len(b), delay), alpha))

    assert found.converged
    assert np.abs(found.theta - theta).max() < 1e-6
    assert np.abs(papers_order(found.projection.estimate, events) - estimate).max() < 1e-6


@pytest.mark.parametrize(("alpha", "gaps"), [(0.0, False), (0.0, True), (2.0, True)])
def test_fit_with_a_baseline_equals_a_constrained_optimisers(alpha, gaps):
    count, rng = 22, np.random.default_rng(3)
    x = stairs(rng, count, hold=3)
    readings = noisy(rng, x, respond(x, [1.0, -0.4], [0.7], 1, drive=0.3), sigma=0.04)
    if gaps:
        readings[0, 5] = readings[1, 11] = readings[1, 12] = np.nan
    weights = np.isfinite(readings) / np.square(SIGMAS)[:, None] * 1e-3
    values = np.nan_to_num(readings)

    differences = np.diff(np.eye(2 * count)[:count], axis=0)
    roughness = 1e-3 * (alpha / SIGMAS[0]) ** 2 * differences.T @ differences

    def cost(unknowns):
        z = unknowns[4:]
        pull = weights.ravel() * (z - values.ravel())
        value = pull @ (z - values.ravel()) + z @ roughness @ z
        return value, np.append(np.zeros(4), 2 * (pull + roughness @ z))

    def equations(unknowns):
        (a1, a2, b, c), x, y = unknowns[:4], unknowns[4 : 4 + count], unknowns[4 + count :]
        return y[2:] - a1 * y[1:-1] - a2 * y[:-2] - b * x[:-2] - c

    def slopes(unknowns):
        return equations(unknowns[:, None] + 1e-20j * np.eye(len(unknowns))).imag * 1e20

    best = minimize(
        cost,
        np.append([1.0, -0.4, 0.7, 0.3], values),
        method="SLSQP",
        jac=True,
        constraints={"type": "eq", "fun": equations, "jac": slopes},
        options={"ftol": 1e-16, "maxiter": 200},
    )
    record = record_of(readings, SIGMAS, np.ones((1, count)))
    found = solve(record, Method(Structure(2, 1, 1), alpha))

    assert np.abs(np.append(found.theta, found.projection.estimate) - best.x).max() < 1e-6


def projection_at(theta, record, alpha=0.0, model_sigma=0.0):
    method = Method(Structure(1, 1), alpha, model_sigma=model_sigma)
    data = method.weigh(record, np.full(len(record), model_sigma**2))
    return Projection(Equation(method.structure, np.array(theta)), data)


def as_least_squares(readings, alpha, model_sigma):
    """The problem for a = 0.8 and b = 0.5, as |matrix z - target|^2."""
    count = readings.shape[1]
    eye, nothing = np.eye(count), np.zeros((count - 1, count))
    matrix = np.vstack(
        [
            np.diag(np.repeat(1 / np.array(SIGMAS), count)),
            np.hstack([alpha / SIGMAS[0] * np.diff(eye, axis=0), nothing]),
            np.hstack([-0.5 * eye[:-1], eye[1:] - 0.8 * eye[:-1]]) / model_sigma,
        ]
    )
    target = np.append(readings / np.array(SIGMAS)[:, None], np.zeros(2 * count - 2))
    return matrix, target


@pytest.mark.parametrize("alpha", [0.0, 1.0])
def test_range_and_model_error_equal_bounded_least_squares(alpha):
    rng = np.random.default_rng(0)
    x = stairs(rng, 40, hold=5).clip(0)
    readings = noisy(rng, x, respond(x, [0.8], [0.5]), sigma=0.04)
    limits = np.array([[0.0, np.inf], [0.0, 1.2]])
    bounds = np.repeat(limits.T, 40, axis=1)
    best = lsq_linear(*as_least_squares(readings, alpha, 0.02), bounds, method="bvls", tol=1e-14)

    projection = projection_at([0.8, 0.5], record_of(readings, SIGMAS), alpha, 0.02)

    assert projection.estimate[0].min() < -0.005
    assert np.abs(projection.within(limits).ravel() - best.x).max() < 1e-6


@pytest.mark.parametrize("alpha", [0.0, 1.0])
def test_variance_of_an_estimate_is_the_inverse_normal_matrixs(alpha):
    readings = event(0, [0.8], [0.5], 0, 20)
    matrix, _ = as_least_squares(readings, alpha, 0.02)
    projection = projection_at([0.8, 0.5], record_of(readings, SIGMAS), alpha, 0.02)

    found = [projection.variance(s, k, np.zeros((2, 2))) for s in (0, 1) for k in range(20)]

    assert found == pytest.approx(np.diag(np.linalg.inv(matrix.T @ matrix)), rel=1e-8)


@pytest.mark.parametrize("alpha", [0.0, 1.0])
def test_score_and_hessian_are_the_derivatives_of_the_cost(alpha):
    record, theta = record_of(event(0, [0.8], [0.5], 0, 30), SIGMAS), np.array([0.7, 0.4])
    here = projection_at(theta, record, alpha)
    for index, nudge in enumerate(1e-6 * np.eye(2)):
        above, below = (projection_at(theta + s * nudge, record, alpha) for s in (1, -1))
        assert here.score()[index] == pytest.approx((below.cost - above.cost) / 4e-6, rel=1e-6)
        assert here.hessian()[index] == pytest.approx((below.score() - above.score()) / 2e-6, 1e-5)
