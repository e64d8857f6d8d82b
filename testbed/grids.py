"""Parameter grids that are split between `make test` and `make test-slow`."""

from itertools import product

import pytest


def slow(*values):
    """Return one case of a parametrized test that only `make test-slow` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def grid(*axes, quick):
    """Return every combination of the axes. All but those in `quick` are marked slow.

    With several axes, each entry of `quick` is a tuple. With one axis, it is a bare value.
    """
    cases = list(product(*axes))
    kept = [(value,) for value in quick] if len(axes) == 1 else list(quick)
    strays = [case for case in kept if case not in cases]
    assert not strays, f"these quick cases are not in the grid: {strays}"
    return [pytest.param(*case) if case in kept else slow(*case) for case in cases]
