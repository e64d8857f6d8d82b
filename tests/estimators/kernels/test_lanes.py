import numpy as np

from streamd.estimators.kernels import lanes
from streamd.estimators.kernels.compiling import kernel


def test_lanes_compute_as_plain_floats_do_even_with_nowhere_to_cache():
    scope = dict(vars(lanes))
    source = "def f(t): put(t, 2, above(get(t, 0), 0, 1 / get(t, 0) - get(t, 1) * 0.1, 7))"
    exec(source, scope)  # A function without a file has no place for a cache.
    table = lanes.table(3)
    table[:2] = np.random.default_rng(0).normal(size=(2, lanes.WIDTH))
    table[0, 0] = np.nan
    kernel(scope["f"])(table)
    np.testing.assert_equal(table[2], np.where(table[0] > 0, 1 / table[0] - table[1] * 0.1, 7))
