"""Single-fault isolation: which one sensor left out, or one fault let in, restores consistency.

A suspect is dropped only on proof that the data contradict it, so the true cause always stays.
Suspects are tested in groups, with all of a group relaxed at once: one proof then clears them
all, and a group that the budget does not reach simply stays under suspicion.
"""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from streamd.core.plain import Floats
from streamd.estimators.bounds.diagnosis.screening import Case, Group, by_size, screened, size_of
from streamd.estimators.bounds.problem import LEAK, Stage, indices
from streamd.estimators.bounds.relax.rounds import Budget, Contradiction, Effort
from streamd.estimators.bounds.window import Causes, Window, hull

_PARTS = 4
_SIZED_APART = 12
_LEAST_WORK, _COLUMN_WORK = 1.5e8, 9e4
"""In a large stage, the search for causes gets about the work of one healthy step."""
_SCREENING = 2
"""Its leaks may take so many times that."""
_SEPARATE_SOLVES = 4
"""With more explanations than this, the final bounds take those of one kind together."""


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
    size = 1 if stage.is_large else max(1, len(sensors) // 12)
    groups = [tuple(sensors[k : k + size]) for k in range(0, len(sensors), size)]
    labels = [label for label in stage.faults.labels if label not in stage.last_resort]
    leaks = tuple(label for label in labels if label.startswith(LEAK))
    others = tuple(label for label in labels if not label.startswith(LEAK))
    return [group for group in (leaks, others, *groups) if group]


def narrow(
    window: Window, groups: Sequence[Group], standing: Causes, budget: Budget
) -> Explanations | None:
    """Test the groups on top of the standing causes. Return None if none explains the window.

    In a large stage the search is kept short, so that the alarm is not held up. Each later step of
    the fault goes on with it.
    """
    stage = window.stages[-1]
    is_large = stage.is_large and budget.effort != "tight"
    starts, most = [(group, window) for group in groups], np.inf
    if stage.is_large:
        work = max(_LEAST_WORK, _COLUMN_WORK * len(stage.lower)) if is_large else np.inf
        before, outflows = budget.left, [group for group in groups if group[0].startswith(LEAK)]
        with budget.share(0.5, most=_SCREENING * work) as share:
            screen = screened(window, outflows, standing, share)
        rest = [group for group in groups if not group[0].startswith(LEAK)]
        starts = _by_urgency(screen, _shared_starts(window, rest, standing, budget))
        most = max(work - (before - budget.left), work / 8)
    with budget.share(0.5, most=most) as share:
        candidates = _sift(starts, standing, share)
    labels = set(stage.faults.labels)
    sensors = [each for each in candidates if each[0][0] not in labels]
    faults = [each for each in candidates if each[0][0] in labels]
    leaks = [each for each in faults if each[0][0].startswith(LEAK)]
    if is_large:
        sized, leak = _merge(leaks, 1), None
    else:
        with budget.share(0.3) as share:
            sized, leak = _size(_merge(leaks, _SIZED_APART), standing, share)
    faults = [each for each in faults if not each[0][0].startswith(LEAK)]
    if len(faults) + len(sized) + len(sensors) > _SEPARATE_SOLVES:
        faults, sized = (_merge(faults, 1), sized) if is_large else (_merge(faults + sized, 1), [])
        sensors = _merge(sensors, 2 * _SEPARATE_SOLVES)
    # The hull of several cases is too wide to be worth a large plant's finer rounds.
    is_rough = is_large and sum(len(group) for group, _ in candidates) > 1
    with budget.share(1.0, "fast" if is_rough else None, is_reported=not is_rough) as share:
        found = _solve(faults + sized + sensors, standing, share)
    budget.exhausted |= is_rough and len(stage.wanted) > 0
    if not found:
        return None
    remaining = {cause for group, _ in found for cause in group}
    kept = [group for group, _ in candidates if group[0] in remaining]
    if (has_leak := any(group[0] in remaining for group, _ in leaks)) and is_large:
        leak = size_of(next(each for each in found if each[0][0].startswith(LEAK)))
    return Explanations(kept, hull([each for _, each in found]), leak if has_leak else None)


def _by_urgency(leaks: list[Case], others: list[Case]) -> list[Case]:
    """Leaks come last, as they have just had a test, and of them the outsized ones first."""
    return [*others, *(case for part in by_size(leaks)[::-1] for case in part)]


def _shared_starts(
    window: Window, groups: Sequence[Group], standing: Causes, budget: Budget
) -> list[Case]:
    """Narrow the box once for all the suspected sensors of one unit, with all of them left out.

    A reading that is far off then misses that box, which clears the others at no further cost.
    """
    measurements = window.stages[-1].measurements
    starts: dict[Group, Window | None] = dict.fromkeys(groups, window)
    for unit in dict.fromkeys(m.unit for m in measurements):
        columns = {m.sensor: m.column for m in measurements if m.unit == unit}
        alike = [group for group in groups if columns.keys() >= set(group)]
        if len(alike) > 1:
            start = None
            with suppress(Contradiction), budget.share(0.5, "fast") as share:
                rough = window.under(standing.union(*alike)).contracted(share)
                read = [m for m in measurements if m.sensor in columns.keys() - standing]
                if all(m.fits(rough.boxes[-1]) for m in read):
                    rough = rough.swept(share, indices([*columns.values()]))
                start = rough
            starts |= dict.fromkeys(alike, start)
    return [(group, start) for group, start in starts.items() if start]


def _sift(cases: Sequence[Case], standing: Causes, budget: Budget) -> list[Case]:
    """Drop the groups that can be refuted, and split the others, until the budget ends."""
    queue = deque(cases)
    tested: list[Case] = []
    while queue and budget.covers():
        group, start = queue.popleft()
        with suppress(Contradiction), budget.share(0.2) as share:
            case = start.under(standing | set(group))
            result = case.test_present_first(share, is_likely=len(queue) + len(tested) > 1)
            if len(group) == 1:
                tested.append((group, result))
            else:
                size = -(-len(group) // _PARTS)
                queue.extend((group[k : k + size], result) for k in range(0, len(group), size))
    return [*queue, *tested]


def _size(parts: list[Case], standing: Causes, budget: Budget) -> tuple[list[Case], Floats | None]:
    """Bound the outflow under each leak, which may also refute it."""
    kept, sizes = [], []
    for done, (group, start) in enumerate(parts):
        faults, members = start.stages[-1].faults, set(group)
        columns = faults.columns[[label in members for label in faults.labels]]
        effort: Effort = "fast" if budget.effort == "fast" else "normal"
        with suppress(Contradiction), budget.share(1 / (len(parts) - done), effort) as share:
            window, size = start.under(standing | members).total(columns, share)
            kept.append((group, window))
            sizes.append(size)
    if not sizes:
        return [], None
    return kept, np.array([np.min(sizes, axis=0)[0], np.max(sizes, axis=0)[1]])


def _solve(cases: list[Case], standing: Causes, budget: Budget) -> list[Case]:
    """Bound what is wanted, and what the suspected sensors measure, in each case."""
    found = []
    for done, (group, start) in enumerate(cases):
        suspected = standing | set(group)
        window, stage = start.under(suspected), start.stages[-1]
        measured = [m.column for m in stage.measurements if m.sensor in suspected]
        with suppress(Contradiction), budget.share(1 / (len(cases) - done)) as share:
            if len(stage.wanted) or len(stage.parameters) or (len(cases) == 1 and measured):
                window = window.solve_present_first(share, measured)
            found.append((group, window))
    return found


def _merge(cases: list[Case], count: int) -> list[Case]:
    """Join neighbours until there are at most `count` cases."""
    size = max(1, -(-len(cases) // count))
    parts = [cases[k : k + size] for k in range(0, len(cases), size)]
    return [
        (tuple(cause for group, _ in part for cause in group), hull([w for _, w in part]))
        for part in parts
    ]
