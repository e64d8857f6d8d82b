"""Which single cause would restore consistency: one sensor left out, or one fault let in.

A suspect is dropped only on proof that the data contradict it, so the true cause always stays.
Suspects are tested in groups, with all of a group let loose at once: one proof then clears them
all, and a group that the budget does not reach simply stays under suspicion.
"""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from streamd.estimators.bounds.problem import LEAK, Indices, Stage
from streamd.estimators.bounds.solve import Budget, Contradiction
from streamd.estimators.bounds.window import Causes, Window, hull
from streamd.plain import Floats

Group = tuple[str, ...]
_PARTS = 4
_SEPARATE_SOLVES = 4
"""With more explanations than this, the final bounds let those of one kind loose together."""


@dataclass(frozen=True)
class Explanations:
    groups: list[Group]
    """What remains, with whatever is most overdue for a test first."""
    window: Window
    """Boxes that hold under every one of them."""
    leak: Floats | None
    """Bounds on the present outflow, if it is a leak."""


def first_groups(sensors: Sequence[str], stage: Stage) -> list[Group]:
    # Leaving out many sensors at once proves little, so they start in small groups.
    size = max(1, len(sensors) // 12)
    groups = [tuple(sensors[k : k + size]) for k in range(0, len(sensors), size)]
    labels = stage.faults.labels
    leaks = tuple(label for label in labels if label.startswith(LEAK))
    others = tuple(label for label in labels if not label.startswith(LEAK))
    return [group for group in (leaks, others, *groups) if group]


def narrow(
    window: Window, groups: Sequence[Group], standing: Causes, budget: Budget
) -> Explanations | None:
    """Test the groups on top of the standing causes. Return None if none explains the window."""
    reserve = budget.left / 3
    queue = deque((group, window) for group in groups)
    tested: list[tuple[Group, Window]] = []
    while queue and budget.left > reserve:
        group, start = queue.popleft()
        if (result := _test(start, group, standing, budget)) is None:
            continue
        if len(group) == 1:
            tested.append((group, result))
        else:
            size = -(-len(group) // _PARTS)
            queue.extend((group[k : k + size], result) for k in range(0, len(group), size))
    waiting = list(queue)
    found = _solve(waiting + tested, window.stages[-1], standing, budget)
    if not found:
        return None
    remaining = {cause for group, _ in found for cause in group}
    kept = [(group, result) for group, result in waiting + tested if group[0] in remaining]
    sizes = [result.total for group, result in kept if group[0].startswith(LEAK)]
    known = np.array([size for size in sizes if size is not None])
    leak = (
        np.array([known[:, 0].min(), known[:, 1].max()]) if 0 < len(sizes) == len(known) else None
    )
    return Explanations([group for group, _ in kept], hull([w for _, w in found]), leak)


def _fault_columns(stage: Stage, group: Group) -> Indices:
    members = set(group)
    return stage.faults.columns[[label in members for label in stage.faults.labels]]


def _test(start: Window, group: Group, standing: Causes, budget: Budget) -> Window | None:
    window = start.under(standing | set(group))
    faults = _fault_columns(window.stages[-1], group)
    share = Budget(budget.effort, budget.left / 4)
    before = share.left
    try:
        # The present step alone is far cheaper, and usually enough.
        present = window.last(1).test(share, faults)
        if len(window.stages) == 1:
            return present
        whole = window.with_present(present.boxes[0]).test(share)
        return Window(whole.stages, whole.boxes, present.total)
    except Contradiction:
        return None
    finally:
        budget.left -= before - share.left


def _solve(
    explanations: list[tuple[Group, Window]], stage: Stage, standing: Causes, budget: Budget
) -> list[tuple[Group, Window]]:
    """Bound what is wanted, and what the suspected sensors measure, under each explanation."""
    labels = set(stage.faults.labels)
    faults = [each for each in explanations if each[0][0] in labels]
    sensors = [each for each in explanations if each[0][0] not in labels]
    if len(explanations) > _SEPARATE_SOLVES:
        faults = _merge(faults, 1)
        sensors = _merge(sensors, 2 * _SEPARATE_SOLVES)
    found = []
    for done, (group, start) in enumerate(faults + sensors):
        suspected = standing | set(group)
        measured = [m.column for m in stage.measurements if m.sensor in suspected]
        share = Budget(budget.effort, budget.left / (len(faults + sensors) - done))
        before = share.left
        with suppress(Contradiction):
            window = start.under(suspected)
            present = window.last(1).solve(share, measured)
            window = window.with_present(present.boxes[0])
            found.append(
                (group, window.solve(share, measured) if len(window.stages) > 1 else window)
            )
        budget.left -= before - share.left
    return found


def _merge(explanations: list[tuple[Group, Window]], count: int) -> list[tuple[Group, Window]]:
    parts = [part for k in range(count) if (part := explanations[k::count])]
    return [
        (tuple(cause for group, _ in part for cause in group), hull([w for _, w in part]))
        for part in parts
    ]
