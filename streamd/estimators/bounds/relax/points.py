"""A search for one point of the set, by Newton's method with a linear program at each step.

Finding one shows that no amount of narrowing would prove the set empty, and costs about as much
as a single bound. It only ever saves work: no bound or alarm rests on it.
"""

import numpy as np

from streamd.core.plain import Floats
from streamd.estimators.bounds.lp.program import Linear, Program
from streamd.estimators.bounds.problem import Curves
from streamd.estimators.bounds.relax.rounds import Budget
from streamd.estimators.bounds.relax.system import System, even_rows, stack

_ITERATIONS = 14
_TOLERANCE = 1e-4
_PATIENCE = 3
"""Steps that may end outside the tangents' set before the modes are chosen anew."""


def has_point(system: System, box: Floats, budget: Budget) -> bool:
    """Whether a point turned up that is in the set, to within a small tolerance."""
    outputs = [group.outputs for group in system.curves]
    watched = np.concatenate([system.drivers, system.products[2], *outputs], axis=None)
    if not np.isfinite(box[:, watched]).all():
        return False
    point, reach = box.mean(axis=0), 0.1 * (box[1] - box[0])
    case, outside = box, 0
    for _ in range(_ITERATIONS):
        rows = [_secants(group, box, point, reach) for group in system.curves]
        rows += [_tangent_planes(system, point)]
        program = Program(stack([system.linear, *rows]), case, system.rank, watched)
        found, is_inside = program.approach(np.clip(point, case[0], case[1]))
        budget.charge(system, program.work)
        found = np.clip(found, case[0], case[1])
        point, reach = found, np.minimum(np.abs(found - point) / 4, np.abs(found))
        outside = 0 if is_inside else outside + 1
        if is_inside:
            nearest = _nearest_modes(system, box, point)
            if (case is not box or nearest is box) and _holds(system, box, point):
                return True
            case = nearest
        elif outside % _PATIENCE == 0:
            if outside > 2 * _PATIENCE:
                break
            case = box
    return False


def _band(group: Curves, x: Floats) -> Floats:
    ends = np.array(group.curve.image(x, x))
    corners = np.array([ends * group.gain_lower, ends * group.gain_upper])
    return np.array([corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)])


def _secants(group: Curves, box: Floats, point: Floats, reach: Floats) -> Linear:
    """The tangent to a head loss at no flow is level, so take the slope over the last move."""
    lower, upper = box[:, group.inputs]
    x, step = point[group.inputs], np.maximum(reach[group.inputs], 1e-7 * (upper - lower))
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
