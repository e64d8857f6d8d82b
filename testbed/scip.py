"""SCIP as the yardstick: the same stage as a nonlinear program, solved to global optimality."""

from dataclasses import replace

import numpy as np
from pyscipopt import Model, quicksum
from scipy import sparse

from streamd.estimators.bounds.curves import SignedPower
from streamd.estimators.bounds.problem import Stage
from streamd.estimators.bounds.relax.system import assemble
from streamd.models.network.hydraulics.laws import LINE, CurvePump


def joined(stages, boxes):
    """Return consecutive stages as one within the boxes, and its column for each of the last's."""
    system = assemble(stages)
    start, column, value, *sides = system.linear
    matrix = sparse.csr_array((value, column, start), shape=(len(start) - 1, system.size))
    pairs = list(zip(stages, system.places, strict=True))
    curves = [
        replace(group, inputs=at[group.inputs], outputs=at[group.outputs])
        for stage, at in pairs
        for group in stage.curves
    ]
    choices = [
        replace(choice, indicators=at[choice.indicators], columns=at[choice.columns])
        for stage, at in pairs
        for choice in stage.choices
    ]
    whole = Stage(*system.join(boxes), matrix, *sides, curves, system.products, choices)
    return whole, system.places[-1]


def feasible_range(stage, columns, near, *, nodes=-1, seconds=1e6, gap=1e-4):
    """Return the box of the feasible points that SCIP finds while it bounds each column.

    Also return how many of the searches ended with a proof of optimality. The search is confined
    to three times the box `near`, which is wide enough to show any point that it wrongly cuts off.
    """
    box, width = stage.box(), near[1] - near[0] + 1e-3
    box = np.array([np.maximum(box[0], near[0] - width), np.minimum(box[1], near[1] + width)])
    reached = np.array([np.full(box.shape[1], np.inf), np.full(box.shape[1], -np.inf)])
    proved = 0
    for column in columns:
        for sense in ("minimize", "maximize"):
            model, x = _model(stage, box)
            model.setParams({"limits/totalnodes": nodes, "limits/time": seconds})
            model.setParam("timing/clocktype", 1)  # Processor time.
            model.setParam("limits/absgap", gap * width[column])
            model.setObjective(x[column], sense)
            model.optimize()
            proved += model.getStatus() in ("optimal", "gaplimit")
            if model.getNSols():
                best = np.array([model.getVal(each) for each in x])
                reached = np.array([np.minimum(reached[0], best), np.maximum(reached[1], best)])
    return reached, proved


def _model(stage, box):
    model = Model()
    model.hideOutput()
    model.setParam("numerics/feastol", 1e-7)
    indicators = {int(j) for choice in stage.choices for j in choice.indicators}
    x = [
        model.addVar(lb=lower, ub=upper, vtype="I" if j in indicators else "C")
        for j, (lower, upper) in enumerate(box.T)
    ]
    matrix = stage.matrix
    for i, (lower, upper) in enumerate(zip(stage.row_lower, stage.row_upper, strict=True)):
        entries = range(matrix.indptr[i], matrix.indptr[i + 1])
        model.addCons(
            lower <= (quicksum(matrix.data[p] * x[matrix.indices[p]] for p in entries) <= upper)
        )
    for left, right, result in stage.products.T:
        model.addCons(x[left] * x[right] == x[result])
    for group in stage.curves:
        for k, (argument, result) in enumerate(zip(group.inputs, group.outputs, strict=True)):
            gain = model.addVar(lb=group.gain_lower[k], ub=group.gain_upper[k])
            value = model.addVar(lb=None)
            model.addCons(value == _curve(group.curve, k, x[argument], box[0, argument]))
            model.addCons(x[result] == gain * value)
    for choice in stage.choices:
        for k, j in enumerate(choice.columns):
            lower, upper = np.clip([choice.lower[:, k], choice.upper[:, k]], *(box[:, j] + [-1, 1]))
            flags = [x[flag] for flag in choice.indicators]
            model.addCons(x[j] >= quicksum(end * f for end, f in zip(lower, flags, strict=True)))
            model.addCons(x[j] <= quicksum(end * f for end, f in zip(upper, flags, strict=True)))
    return model, x


def _curve(curve, k, x, least):
    if curve is LINE:
        return x

    def field(name):
        values = np.ravel(getattr(curve, name))
        return float(values[k % len(values)])

    exponent = field("exponent")
    power = x**exponent if least >= 0 else x * abs(x) ** (exponent - 1)
    if isinstance(curve, CurvePump):
        return field("shutoff") - field("droop") * power
    assert isinstance(curve, SignedPower)
    return field("scale") * power
