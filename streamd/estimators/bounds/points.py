"""A search for one point of the set, by Newton's method with a linear program at each step.

Finding one shows that no amount of narrowing would prove the set empty, and costs about as much
as a single bound. It only ever saves work: no bound or alarm rests on it.
"""

import numpy as np

from streamd.estimators.bounds.problem import Curves
from streamd.estimators.bounds.program import Linear, Program
from streamd.estimators.bounds.rounds import Budget
from streamd.estimators.bounds.system import System, even_rows, stack
from streamd.plain import Floats

_ITERATIONS = 10
_TOLERANCE = 1e-4
DEBUG = False


def has_point(system: System, box: Floats, budget: Budget) -> bool:
    outputs = [group.outputs for group in system.curves]
    watched = np.concatenate([system.drivers, system.products[2], *outputs], axis=None)
    if not np.isfinite(box[:, watched]).all():
        return False
    point, case = box.mean(axis=0), box
    for iteration in range(_ITERATIONS):
        rows = [_tangents(group, box, point, 0.1**iteration) for group in system.curves]
        rows += [_tangent_planes(system, point)]
        program = Program(stack([system.linear, *rows]), case, system.rank, watched)
        program.is_empty()
        budget.charge(system, program)
        point, is_inside = program.point()
        point = np.clip(point, case[0], case[1])
        nearest = _nearest_modes(system, box, point)
        if DEBUG:
            print(iteration, is_inside, _holds(system, box, point), nearest is box)
        if is_inside and (case is not box or nearest is box) and _holds(system, box, point):
            return True
        case = nearest
    return False


def _band(group: Curves, x: Floats) -> Floats:
    ends = np.array(group.curve.support(x, x, np.zeros(x.shape)))
    corners = np.array([ends * group.gain_lower, ends * group.gain_upper])
    return np.array([corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)])


def _tangents(group: Curves, box: Floats, point: Floats, reach: float) -> Linear:
    """Use a secant that shortens, since the tangent to a head loss at no flow is level."""
    lower, upper = box[:, group.inputs]
    x, step = point[group.inputs], max(0.1 * reach, 1e-6) * (upper - lower)
    ends = np.array([np.maximum(x - step, lower), np.minimum(x + step, upper), x])
    band = _band(group, ends)
    middle = band.mean(axis=0)
    slope = np.nan_to_num((middle[1] - middle[0]) / (ends[1] - ends[0]), posinf=0.0, neginf=0.0)
    sides = (band[:, 2] - slope * x).reshape(2, -1)
    columns = np.array([group.outputs.ravel(), group.inputs.ravel()])
    return even_rows(columns, [1.0, -slope.ravel()], sides[0], sides[1])


def _tangent_planes(system: System, point: Floats) -> Linear:
    a, b, _ = point[system.products]
    return even_rows(system.products, [-b, -a, 1.0], -a * b, -a * b)


def _nearest_modes(system: System, box: Floats, point: Floats) -> Floats:
    """Return the box with every choice made, or the box itself if there is none to make."""
    case = box
    for indicators, columns, ends in system.modes.undecided(box):
        beyond = np.maximum(np.maximum(ends[0] - point[columns], point[columns] - ends[1]), 0.0)
        mode = int(np.argmin((beyond / (np.ptp(box[:, columns], axis=0) + 1e-100)).sum(axis=1)))
        case = case.copy() if case is box else case
        case[:, indicators] = np.arange(len(indicators)) == mode
        case[:, columns] = np.clip(ends[:, mode], case[0, columns], case[1, columns])
    return case


def _holds(system: System, box: Floats, point: Floats) -> bool:
    product = point[system.products[0]] * point[system.products[1]]
    checks = [(system.products[2], np.array([product, product]))]
    checks += [(group.outputs, _band(group, point[group.inputs])) for group in system.curves]
    for outputs, (low, high) in checks:
        y = point[outputs]
        allowed = _TOLERANCE * (np.abs(y) + 0.1 * np.ptp(box[:, outputs], axis=0))
        if not np.all((low - allowed <= y) & (y <= high + allowed)):
            return False
    return True
