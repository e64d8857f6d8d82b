import numpy as np
import pytest

from streamd.estimators.bounds import curves


class Cubic(curves.Smooth):
    def value(self, x):
        return x**3 - 2 * x

    def derivative(self, x):
        return 3 * x**2 - 2

    def inflections(self):
        return (0.0,)


KNOTS = np.array([-9.0, -1, 0.5, 2, 9]), np.array([3.0, -2, 4, 1, 0])
CASES = {
    "head loss": (curves.SignedPower(1.852, 0.3), lambda x: 0.3 * x * abs(x) ** 0.852),
    "emitter": (curves.SignedPower(0.5), lambda x: np.sign(x) * abs(x) ** 0.5),
    "line": (curves.SignedPower(1.0, 2.0), lambda x: 2 * x),
    "abs": (curves.EvenPower(1.0), abs),
    "square": (curves.EvenPower(2.0), lambda x: x * x),
    "root": (curves.Root(0.5), np.sqrt),
    "exp": (curves.Exponential(), np.exp),
    "log": (curves.Logarithm(), np.log),
    "tanh": (curves.HyperbolicTangent(), np.tanh),
    "sin": (curves.Sine(), np.sin),
    "table": (curves.PiecewiseLinear(*KNOTS), lambda x: np.interp(x, *KNOTS)),
    "smooth": (Cubic(), lambda x: x**3 - 2 * x),
}


def intervals(curve, rng):
    lower, upper = np.sort(rng.uniform(max(curve.domain[0], -8), 8, (2, 200)), axis=0)
    upper[:10] = lower[:10]
    return lower, upper, np.linspace(lower, upper, 1001)


@pytest.mark.parametrize("name", CASES)
def test_support_holds_the_curve_and_little_more(name):
    curve, function = CASES[name]
    rng = np.random.default_rng(0)
    lower, upper, x = intervals(curve, rng)
    slope = rng.choice([0, 1, -1, 2, 0.3, -0.6, 7], 200).astype(float)
    rest = function(x) - slope * x
    with np.errstate(all="ignore"):
        low, high = curve.support(lower, upper, slope)
        image = curve.image(lower, upper)
    assert np.all((image[0] <= function(x)) & (function(x) <= image[1]))
    assert np.all(low <= rest.min(axis=0)) and np.all(high >= rest.max(axis=0))
    slack = 0.25 if name == "smooth" else 0.01
    assert np.all(high - low <= (1 + slack) * np.ptp(rest, axis=0) + 1e-8)


@pytest.mark.parametrize("name", CASES)
def test_preimage_keeps_every_point_that_fits(name):
    curve, function = CASES[name]
    rng = np.random.default_rng(1)
    lower, upper, x = intervals(curve, rng)
    y = function(x)
    least, most = np.sort(y[[300, 340]], axis=0)
    with np.errstate(all="ignore"):
        left, right = curve.preimage(lower, upper, least, most)
    assert np.all(((x >= left) & (x <= right)) | (y < least) | (y > most))
    assert np.median((right - left)[10:] / (upper - lower)[10:]) < 0.9
