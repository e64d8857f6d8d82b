import numpy as np
import pytest

from streamd.models.network.hydraulics import laws

TERMS = 40
RNG = np.random.default_rng(0)
CURVES = {
    "darcy-weisbach": laws.DarcyWeisbach(
        RNG.uniform(0.01, 5, TERMS),
        10 ** RNG.uniform(2, 5, TERMS),
        10 ** RNG.uniform(-7, -1, TERMS),
    ),
    "curve pump": laws.CurvePump(50.0, 0.02, RNG.uniform(0.5, 3, TERMS)),
    "power pump": laws.PowerPump(RNG.uniform(100, 2000, TERMS), 1000.0),
    "emitter": laws.Ramp(0.5, RNG.uniform(0.1, 2, TERMS)),
    "straight ramp": laws.Ramp(1.0, 0.5, 2.0),
    "growing crack": laws.Ramp(1.5, 0.1, 20.0),
}


def value(curve, x):
    return curve.value(x) if hasattr(curve, "value") else 50 - curve._fall.value(x)


@pytest.mark.parametrize("name", CURVES)
def test_lines_and_preimages_hold_every_sampled_point(name):
    curve, rng = CURVES[name], np.random.default_rng(1)
    for _ in range(40):
        lower, upper = np.sort(
            rng.normal(size=(2, TERMS)) * 10 ** rng.uniform(-2, 2, TERMS), axis=0
        )
        x = np.linspace(lower, upper, 201)
        y = value(curve, x)
        slope = (y[-1] - y[0]) / (upper - lower) * rng.uniform(0.5, 1.5, TERMS)
        least, most = np.sort(y[[50, 120]], axis=0)
        with np.errstate(all="ignore"):
            low, high = curve.support(lower, upper, slope)
            left, right = curve.preimage(lower, upper, least, most)
            image = curve.image(lower, upper)
        assert np.all((image[0] <= y) & (y <= image[1]))
        assert np.all((low <= y - slope * x) & (y - slope * x <= high))
        assert np.all((y < least) | (y > most) | ((left <= x) & (x <= right)))


def test_darcy_weisbach_follows_the_textbook_friction_factors():
    law = laws.DarcyWeisbach(np.ones(1), np.ones(1), np.full(1, 1e-3))
    laminar, turbulent = 1000.0, 1e5
    assert law.value(np.array([laminar])) == pytest.approx(64 / laminar * laminar**2)
    swamee_jain = 0.25 / np.log10(1e-3 / 3.7 + 5.74 / turbulent**0.9) ** 2
    assert law.value(np.array([-turbulent])) == pytest.approx(-swamee_jain * turbulent**2)
