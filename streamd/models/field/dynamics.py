"""The field's equation as dY/dt = A Y + B u on the grid, and its exact step.

The weak form is taken with Lobatto quadrature, and a fixed value is imposed by Nitsche's method.
Every term then only ever removes energy, so the model is stable for any grid, flow and step.
`u` holds the input sensors and, last, the number one.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamd.core.errors import Problem, SettingsError
from streamd.core.plain import Floats
from streamd.estimators.kalman.discrete import step_matrices
from streamd.models.field.grid import Axis, Element, Grid
from streamd.models.field.physics import Edge, Physics
from streamd.models.field.resolution import layer_nodes

_PENALTY = 10.0
# The step's exponential keeps about 16 - log10(stiffness) digits.
_STIFFEST = 1e13
# How roughly each constant is taken to be known, as a share of its value.
_ROUGHNESS = {"diffusivity": 0.7, "velocity": 0.3, "decay": 0.7, "source": 0.7}
_SIDE_ROUGHNESS = 0.5


@dataclass(frozen=True)
class Dynamics:
    """Y(k) = carry Y(k-1) + before u(k-1) + after u(k), with u moving evenly in between."""

    carry: Floats
    before: Floats
    after: Floats
    steady: Floats | None
    """Takes u to the field that it would settle on, if there is one."""
    settling: float
    """Steps in which the slowest disturbance falls to 1/e; infinite if it stays."""
    constants: Floats
    """Each rough constant maps (Y(k), u(k)) to the change that its error makes in a step."""
    roughness: dict[str, float]
    """The size of each of those errors, as a share of the constant, by the name of its term."""
    fixed: list[int]
    """The nodes whose value is given."""
    ignored: list[str]
    """Sides where the flow leaves too fast for their condition to reach into the field."""


def field_dynamics(physics: Physics, grid: Grid, step: float) -> Dynamics:
    ignored = [edge for edge in physics.edges if _swept_away(edge, physics, grid)]
    edges = [edge for edge in physics.edges if edge not in ignored]
    with np.errstate(all="ignore"):
        terms = _terms(replace(physics, edges=edges), grid)
        whole = sum(terms.values(), np.zeros_like(terms["source"]))
    n = grid.count
    A, B = whole[:, :n], whole[:, n:]
    if not np.abs(A).sum(axis=0).max() * step < _STIFFEST or not np.isfinite(B).all():
        message = "is far longer than the field takes to settle; rates are per second"
        raise SettingsError([Problem(("step",), message)])
    carry, held, after = step_matrices(A, B, step)
    slowest = -float(np.linalg.eigvals(A).real.max())
    settles = slowest > 1e-13 * np.abs(A).max()
    # The integral of exp(A t) over a step, with a slight leak so that A can be inverted.
    leak = 1e-4
    integral = np.linalg.solve(A - np.eye(n) * leak / step, carry * np.exp(-leak) - np.eye(n))
    roughness = {
        name: _ROUGHNESS.get(name.partition("/")[0], _SIDE_ROUGHNESS)
        for name, term in terms.items()
        if name != "numerical" and term.any()
    }
    constants = [share * integral @ terms[name] for name, share in roughness.items()]
    return Dynamics(
        carry,
        held - after,
        after,
        -np.linalg.solve(A, B).astype(float) if settles else None,
        1 / (slowest * step) if settles else np.inf,
        np.reshape(constants, (len(constants), *whole.shape)),
        roughness,
        sorted({i for e in edges if e.kind == "value" for i in grid.side(e.direction, e.end)}),
        [edge.name for edge in ignored],
    )


def _swept_away(edge: Edge, physics: Physics, grid: Grid) -> bool:
    """Whether an outlet's condition acts only in a layer that is too thin for the grid."""
    if (inflow := physics.inflow(edge)) >= 0 or edge.kind == "flux":
        return False
    element = grid.axes[edge.direction].elements[edge.end]
    diffusivity = max(physics.layers[k].along(edge.direction) for k in _layers_at(edge, physics))
    return layer_nodes(element.length, diffusivity / -inflow) > 1.5 * element.count


def _layers_at(edge: Edge, physics: Physics) -> Sequence[int]:
    everyone = range(len(physics.layers))
    return everyone if edge.direction else [everyone[edge.end]]


def _terms(physics: Physics, grid: Grid) -> dict[str, Floats]:
    """Return [A B] in parts, each proportional to the constant that it is named after.

    With C the capacity of each layer and C0 that of the first, in which `velocity` is given:

        C dY/dt = div(C diffusivity grad Y) - C0 velocity . grad Y - C decay Y + source
    """
    n, inputs, across = grid.count, physics.inputs, grid.axes[0]
    terms: dict[str, Floats] = defaultdict(lambda: np.zeros((n, n + len(inputs) + 1)))
    mass = np.array([layer.capacity for layer in physics.layers]) @ across.shares
    # 1 / C at each node, and the part of it that each layer acts through in the y direction.
    per_capacity = np.repeat(across.weights / mass, n // across.count)[:, None]
    by_layer = np.repeat(across.shares / mass, n // across.count, axis=1)[:, :, None]
    terms["decay"][:, :n] = -physics.decay * np.eye(n)
    terms["source"][:, n:] = _source(physics, grid) * per_capacity
    for k, layer in enumerate(physics.layers):
        for i, axis in enumerate(grid.axes):
            element, factor = (
                (axis.elements[0], by_layer[k]) if i else (axis.elements[k], per_capacity)
            )
            slope, weights = element.derivative, element.weights[:, None]
            flow = physics.layers[0].capacity * physics.velocity[i]
            for name, weak in (
                (f"diffusivity/{k}", layer.capacity * layer.along(i) * slope.T @ (weights * slope)),
                ("velocity", flow * weights * slope),
                ("numerical", abs(flow) * weights * _damping(element)),
            ):
                terms[name][:, :n] -= factor * grid.along(i, axis.assembled(element, weak))
    for edge in physics.edges:
        i = edge.direction
        given = edge.formula.columns(grid.points[grid.side(i, edge.end)], inputs)
        for k in _layers_at(edge, physics):
            factor = by_layer[k] if i else per_capacity
            for name, on_field, on_given in _edge_terms(edge, physics, k, grid.axes[i]):
                terms[name][:, :n] += factor * grid.along(i, on_field)
                terms[name][:, n:] += factor * grid.along(i, on_given[:, None]) @ given
    return dict(terms)


def _edge_terms(
    edge: Edge, physics: Physics, k: int, axis: Axis
) -> list[tuple[str, Floats, Floats]]:
    """Return, by constant, how a side of layer k acts on its axis and how its formula does."""
    node = np.eye(axis.count)[edge.end]
    lift = node / axis.weights
    pull = -np.outer(lift, node)
    inflow = physics.layers[0].capacity * max(physics.inflow(edge), 0.0)
    if edge.kind == "flux":
        return [("velocity", inflow * pull, 0 * lift), (edge.name, 0 * pull, lift)]
    carried_in = ("velocity", inflow * pull, inflow * lift)
    if edge.kind == "ambient":
        return [carried_in, (edge.name, edge.transfer * pull, edge.transfer * lift)]
    element, outward = axis.elements[edge.end], np.zeros(axis.count)
    outward[element.span] = element.derivative[edge.end] * (-1 if edge.end == 0 else 1)
    on_given = (_PENALTY * lift - outward) / axis.weights
    on_field = np.outer(lift, outward) - np.outer(on_given, node)
    conductivity = physics.layers[k].capacity * physics.layers[k].along(edge.direction)
    return [carried_in, (f"diffusivity/{k}", conductivity * on_field, conductivity * on_given)]


def _damping(element: Element) -> Floats:
    """Return a loss per length travelled for the finest modes, lest a sharp front ring."""
    rates = 4 * element.count / element.length * np.linspace(0, 1, element.count) ** 10
    return (element.from_modes * rates) @ element.to_modes


def _source(physics: Physics, grid: Grid) -> Floats:
    points, matrices = grid.quadrature()
    values = physics.source.columns(points, physics.inputs)
    values = values.reshape(*(matrix.shape[1] for matrix in matrices), -1)
    for i, matrix in enumerate(matrices):
        values = np.moveaxis(np.tensordot(matrix, values, (1, i)), 0, i)
    return values.reshape(grid.count, -1)
