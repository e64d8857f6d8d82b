"""The least change against SciPy's minimiser, and the rules that refer a step to the solver."""

import numpy as np
import pytest
from scipy.optimize import minimize

from streamd.estimators.bounds.referral import CERTAIN, Referrals
from streamd.estimators.bounds.repair import least_change


@pytest.mark.parametrize("seed", range(8))
def test_the_outputs_end_as_near_as_scipy_brings_them(seed):
    rng = np.random.default_rng(seed)
    A, y, aim = rng.normal(size=(6, 15)), rng.normal(0, 2 + seed, 6), np.full(6, 0.7)
    centre, box = rng.uniform(-0.2, 0.2, 15), np.array([-rng.random(15), rng.random(15)])

    def beyond(z):
        return np.sign(y + A @ z) * np.maximum(np.abs(y + A @ z) - aim, 0)

    def cost(z):
        value = 1e-4 * (z - centre) @ (z - centre) + beyond(z) @ beyond(z)
        return value, 2e-4 * (z - centre) + 2 * beyond(z) @ A

    options = {"ftol": 0, "gtol": 1e-12}
    best = minimize(cost, 0 * centre, jac=True, bounds=box.T, options=options).x
    found = least_change(A, y, aim, centre, box)
    assert ((box[0] <= found) & (found <= box[1])).all()
    assert beyond(found) == pytest.approx(beyond(best), abs=0.05)


def referred(misfits, *, is_alarmed=False):
    referrals, steps = Referrals(3600), []
    for step, misfit in enumerate(misfits):
        if misfit is None:
            referrals.note_proof()
        elif referrals.is_due(np.array(misfit), is_alarmed=is_alarmed):
            referrals.note(np.array(misfit))
            steps.append(step)
        else:
            referrals.wait()
    return steps


def test_a_standing_alarm_is_referred_at_intervals_that_double_up_to_a_week():
    steps = referred([[1.0]] * 600, is_alarmed=True)
    assert steps == [0, 1, 2, 4, 8, 16, 32, 64, 128, 256, 424, 592]


def test_a_misfit_with_no_alarm_is_referred_at_thirty_steps_in_a_row_and_then_seldom():
    steps = referred([[1.0]] * 8760)
    assert steps[:30] == list(range(30))
    assert (len(steps) < 130, np.diff(steps).max()) == (True, 168)


@pytest.mark.parametrize(
    ("later", "is_alarmed", "is_referred"),
    [
        ([4.5, 0.0], False, False),
        ([6.0, 0.0], False, True),
        ([4.0, 1.0], True, True),
        ([4.0, CERTAIN], True, True),
        ([1.0, 0.0], False, False),
        ([1.0, 0.0], True, True),
    ],
)
def test_a_misfit_that_clearly_changes_is_referred_at_once(later, is_alarmed, is_referred):
    assert (200 in referred([[4.0, 0.0]] * 200 + [later], is_alarmed=is_alarmed)) == is_referred


@pytest.mark.parametrize(("hours", "is_referred"), [(20, False), (48, True)])
def test_a_misfit_counts_as_new_after_two_days_of_health(hours, is_referred):
    assert (200 + hours in referred([[1.0]] * 200 + [None] * hours + [[1.0]])) == is_referred
