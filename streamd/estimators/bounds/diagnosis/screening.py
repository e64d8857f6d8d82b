"""Leaks one by one, by a plant's own quick test, before any group of them gets the general one.

The test bounds the size that each leak would have. Under the rest, the total is then bounded too,
which narrows the box for another pass, and for everything that follows.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from streamd.core.plain import Floats, Indices
from streamd.estimators.bounds.problem import LEAK, Faults, Screen
from streamd.estimators.bounds.relax.rounds import Budget, Contradiction
from streamd.estimators.bounds.window import Causes, Window, meet

Group = tuple[str, ...]
Case = tuple[Group, Window]
"""Causes left out together, and boxes that hold if the true cause is among them."""
_PASSES = 4
_WORTHWHILE = 0.6
"""A pass is repeated if the greatest size has fallen to this share."""
_OUTSIZED = 2.5
"""Leaks that could be this many times as large as most would spoil the box of the others."""


def screened(
    window: Window, groups: Sequence[Group], standing: Causes, budget: Budget
) -> list[Case]:
    """Return what is left of some groups of leaks, in their order. None then spans two zones."""
    faults = window.stages[-1].faults
    if (screen := faults.screen) is None:
        return [(group, window) for group in groups]
    places = {label: k for k, label in enumerate(faults.labels) if label.startswith(LEAK)}
    leaks = np.array(sorted(places[label] for group in groups for label in group), dtype=np.int64)
    zones, counts = np.unique(screen.zones[leaks], return_counts=True)
    parts: list[tuple[Indices, Window]] = []
    for zone in zones[np.argsort(-counts, kind="stable")]:
        parts += _passes(window, screen, leaks[screen.zones[leaks] == zone], standing, budget)
    members = [({faults.labels[k] for k in part}, start) for part, start in parts]
    return [
        (rest, start)
        for group in groups
        for labels, start in members
        if (rest := tuple(label for label in group if label in labels))
    ]


def by_size(cases: Sequence[Case]) -> list[list[Case]]:
    """Part the cases of leaks that may be outsized from the others."""
    if not cases:
        return []
    sizes = [size_of(case)[1] for case in cases]
    usual = _usual(np.repeat(sizes, [len(group) for group, _ in cases]))
    pairs = list(zip(cases, sizes, strict=True))
    parts = ([case for case, size in pairs if (size > usual) == side] for side in (False, True))
    return [part for part in parts if part]


def size_of(case: Case) -> Floats:
    """Return the bounds that a screened case puts on its leak."""
    box, faults = case[1].boxes[-1], case[1].stages[-1].faults
    assert faults.screen is not None
    members = set(case[0])
    leaks = np.flatnonzero([label in members for label in faults.labels])
    least = box[0, faults.screen.total] - _others(box, faults, leaks)
    return np.array([max(least * (1 - 1e-9), 0.0), box[1, faults.columns[leaks]].max()])


def _usual(sizes: Floats) -> float:
    return _OUTSIZED * float(np.median(sizes))


def _others(box: Floats, faults: Faults, leaks: Indices) -> float:
    """Return the most that the other leaks, which earlier faults have left open, add up to."""
    is_other = np.char.startswith(faults.labels, LEAK)
    is_other[leaks] = False
    return float(box[1, faults.columns[is_other]].sum() * (1 + 1e-9))


def _passes(
    window: Window, screen: Screen, leaks: Indices, standing: Causes, budget: Budget, done: int = 0
) -> list[tuple[Indices, Window]]:
    faults = window.stages[-1].faults
    window = window.under(standing | {faults.labels[k] for k in leaks})
    if done == _PASSES or not budget.covers():
        return [(leaks, window)]
    with suppress(Contradiction):
        window = window.contracted(budget)
        box = window.boxes[-1]
        sizes, work = screen.sizes(box, leaks, budget.left)
        budget.left -= work
        is_left = sizes[0] <= sizes[1]
        if not is_left.any():
            return []
        others, is_usual = _others(box, faults, leaks), sizes[1] <= _usual(sizes[1, is_left])
        parts = []
        for part in filter(np.any, (is_left & is_usual, is_left & ~is_usual)):
            case, most = box.copy(), sizes[1, part].max()
            case[1, faults.columns[leaks]] = np.where(part, sizes[1], 0.0)
            total = np.array([sizes[0, part].min(), (most + others) * (1 + 1e-9)])
            case[:, screen.total] = meet(case[:, screen.total], total)
            turn = done + 1 if most < _WORTHWHILE * box[1, faults.columns[leaks]].max() else _PASSES
            parts += _passes(window.with_present(case), screen, leaks[part], standing, budget, turn)
        return parts
    return []
