"""The settings of a field, checked against each other, with their formulas read."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from streamd.config.sensor import declared_name
from streamd.core.errors import KeyPath, Problem, SettingsError
from streamd.core.intervals import LARGEST
from streamd.core.plain import Floats, Mask
from streamd.core.text import rounded
from streamd.models.base import ModelContext
from streamd.models.expressions import ExpressionError, Node, evaluate, parse
from streamd.models.field.grid import Grid, lattice
from streamd.models.field.settings import FieldSettings
from streamd.models.filtering import noise_problems

MOST_NODES = 1024
_MOST_PROFILE_POINTS = 2500
_SIDES = {"left": (0, 0), "right": (0, -1), "bottom": (1, 0), "top": (1, -1)}


@dataclass(frozen=True)
class Formula:
    """A function of position that is linear in its sensors."""

    path: KeyPath
    node: Node
    sensors: tuple[str, ...] = ()

    def at(self, points: Floats, readings: dict[str, float] | None = None) -> Floats:
        """Return its values, with every sensor that is not in `readings` at zero."""
        values = dict(zip("xy", points.T, strict=False)) | dict.fromkeys(self.sensors, 0.0)
        result = evaluate(self.node, values | (readings or {}))
        return np.array(np.broadcast_to(result, len(points)))

    def columns(self, points: Floats, inputs: tuple[str, ...]) -> Floats:
        """Return the weight of each input at each point, and last the constant part."""
        constant = self.at(points)
        with np.errstate(invalid="ignore"):
            weights = [
                self.at(points, {name: 1.0}) - constant if name in self.sensors else 0 * constant
                for name in inputs
            ]
        columns = np.column_stack([*weights, constant])
        if not (fine := np.all(np.abs(columns) < LARGEST, axis=1)).all():
            where = zip("xy", points[np.argmin(fine)], strict=False)
            place = ", ".join(f"{axis} = {position:.3g}" for axis, position in where)
            raise SettingsError([Problem(self.path, f"has no finite value at {place}")])
        return columns


@dataclass(frozen=True)
class Edge:
    name: str
    direction: int
    end: int
    """0 or -1."""
    kind: Literal["value", "flux", "ambient"]
    formula: Formula
    transfer: float


@dataclass(frozen=True)
class Layer:
    thickness: float
    diffusivity: list[float]
    """One for all directions, or one for each."""
    capacity: float

    def along(self, direction: int) -> float:
        return self.diffusivity[direction % len(self.diffusivity)]


@dataclass(frozen=True)
class Physics:
    size: list[float]
    layers: list[Layer]
    """A field of one material has one."""
    velocity: list[float]
    decay: float
    source: Formula
    edges: list[Edge]
    initial: Formula | None
    probes: dict[str, list[float]]
    published: dict[str, list[float]]
    resolution: list[int] | None
    fluxes: frozenset[str]
    """The probes and published points that stand for the flux along x, and not the field."""

    def inflow(self, edge: Edge) -> float:
        """Return the speed at which the flow enters at a side; negative where it leaves."""
        return self.velocity[edge.direction] * (1 if edge.end == 0 else -1)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The sensors that drive the field."""
        formulas = [*(edge.formula for edge in self.edges), self.source]
        return tuple(dict.fromkeys(name for each in formulas for name in each.sensors))

    def positions(self, points: dict[str, list[float]]) -> Floats:
        return np.reshape(list(points.values()), (len(points), len(self.size)))

    def is_flux(self, points: dict[str, list[float]]) -> Mask:
        return np.array([name in self.fluxes for name in points], dtype=bool)

    def reading(self, grid: Grid, points: dict[str, list[float]]) -> Floats:
        """Return the matrix that takes node values to the field, or the flux, at each point."""
        positions, is_flux = self.positions(points), self.is_flux(points)
        rows = grid.at(positions)
        # flux = -capacity diffusivity dY/dx
        conductivity = np.array([layer.capacity * layer.along(0) for layer in self.layers])
        owners = grid.axes[0].owners(positions[is_flux, 0])
        rows[is_flux] = -conductivity[owners, None] * grid.at(positions[is_flux], slope=True)
        return rows


def checked_physics(settings: FieldSettings, context: ModelContext) -> Physics:
    """Return the physics, or raise SettingsError with everything that is wrong with it."""
    size = settings.size
    if size is None and settings.layers:
        size = [rounded(sum(layer.thickness for layer in settings.layers), 12)]
    if size is None or len(size) not in (1, 2):
        cause = "required: a length" if size is None else "expected a length"
        raise SettingsError([Problem(("size",), f"{cause}, or [width, height]")])
    check = _Checker(settings, size, context)
    velocity = check.each("velocity", settings.velocity)
    if len(settings.velocity) == 1:
        velocity[1:] = [0.0] * (len(velocity) - 1)
    start = settings.initial.value
    physics = Physics(
        size,
        check.layers(),
        velocity,
        settings.decay,
        check.formula(("source",), settings.source),
        check.edges(velocity),
        None if start is None else check.formula(("initial", "value"), start, live=False),
        check.points("probes", settings.probes) | check.points("flux_probes", settings.flux_probes),
        settings.probes
        | settings.flux_probes
        | check.points("estimate", settings.estimate)
        | check.points("flux_estimate", settings.flux_estimate)
        | check.profile(),
        check.counts("resolution", settings.resolution, MOST_NODES),
        frozenset(settings.flux_probes | settings.flux_estimate),
    )
    check.sensors(physics)
    if check.problems:
        raise SettingsError(check.problems)
    return physics


class _Checker:
    """Collects problems, and hands back a stand-in for what it refuses."""

    def __init__(self, settings: FieldSettings, size: list[float], context: ModelContext) -> None:
        self.problems: list[Problem] = []
        self._settings, self._context = settings, context
        self._size, self._dimensions = size, len(size)

    def _refuse(self, path: KeyPath, message: str) -> None:
        self.problems.append(Problem(path, message))

    def each(self, key: str | KeyPath, numbers: list[float]) -> list[float]:
        """Return one number for each direction."""
        if len(numbers) not in (1, self._dimensions):
            expected = "one number" if self._dimensions == 1 else "one number, or one for x and y"
            path = (key,) if isinstance(key, str) else key
            self._refuse(path, f"expected {expected}, got {len(numbers)}")
        return [float(number) for number in np.resize(numbers, self._dimensions)]

    def layers(self) -> list[Layer]:
        settings, layers = self._settings, []
        if settings.diffusivity is not None:
            self.each("diffusivity", settings.diffusivity)
        if not settings.layers:
            if settings.diffusivity is None:
                self._refuse(("diffusivity",), "required, unless there are layers")
            return [Layer(self._size[0], settings.diffusivity or [1.0], settings.capacity)]
        needs_own = "capacity" not in settings.model_fields_set and any(
            given.capacity for given in settings.layers
        )
        for k, given in enumerate(settings.layers):
            diffusivity = given.diffusivity or settings.diffusivity
            if given.diffusivity is not None:
                self.each(("layers", k, "diffusivity"), given.diffusivity)
            elif not diffusivity or not all(diffusivity):
                self._refuse(("layers", k), "expected a diffusivity above zero, here or for all")
            if needs_own and given.capacity is None:
                self._refuse(("layers", k), "expected a capacity, as another layer has one")
            capacity = given.capacity or settings.capacity
            layers.append(Layer(given.thickness, diffusivity or [1.0], capacity))
        if not math.isclose(total := sum(each.thickness for each in layers), self._size[0]):
            self._refuse(("layers",), f"are {total:g} thick in all, but size is {self._size[0]:g}")
        return layers

    def counts(self, key: str, given: list[int] | None, most: int) -> list[int] | None:
        if given is None:
            return None
        counts = [int(count) for count in self.each(key, [min(n, 1e9) for n in given])]
        if math.prod(counts) > most:
            self._refuse((key,), f"expected at most {most} points in all, got {math.prod(counts)}")
            return None
        return counts

    def points(self, key: str, points: dict[str, list[float]]) -> dict[str, list[float]]:
        size, settings = self._size, self._settings
        of_field = settings.probes | settings.estimate
        for name, point in points.items():
            if len(point) != self._dimensions:
                expected = "one number" if self._dimensions == 1 else "[x, y]"
                self._refuse((key, name), f"expected a position as {expected}")
            elif not all(0 <= at <= length for at, length in zip(point, size, strict=True)):
                extent = " by ".join(f"0 to {length:g}" for length in size)
                self._refuse((key, name), f"lies outside the field, which spans {extent}")
            elif key.startswith("flux") and name in of_field:
                self._refuse((key, name), "the field itself is published under this name")
            elif (settings.probes | settings.flux_probes).get(name, point) != point:
                self._refuse((key, name), "a probe elsewhere is published under this name")
        return points

    def profile(self) -> dict[str, list[float]]:
        counts = self.counts("profile", self._settings.profile, _MOST_PROFILE_POINTS)
        if counts is None:
            return {}
        axes = [np.linspace(0, *pair) for pair in zip(self._size, counts, strict=True)]
        points = lattice(axes).tolist()
        return {"profile/" + "/".join(f"{at:g}" for at in point): point for point in points}

    def edges(self, velocity: list[float]) -> list[Edge]:
        edges = []
        for name, (direction, end) in _SIDES.items():
            side, path = getattr(self._settings.boundary, name), ("boundary", name)
            if direction >= self._dimensions:
                if side is not None:
                    self._refuse(path, "a line has only left (x = 0) and right")
                continue
            inflow = velocity[direction] * (1 if end == 0 else -1)
            if side is None and inflow > 0:
                self._refuse(path, "required, as the flow enters here")
            kind: Literal["value", "flux", "ambient"] = "flux"
            if side is not None and side.flux is None:
                kind = "ambient" if side.value is None else "value"
            formula = self.formula((*path, kind), getattr(side, kind, "0"))
            transfer = getattr(side, "transfer", None) or 0.0
            edges.append(Edge(name, direction, end, kind, formula, transfer))
        return edges

    def formula(self, path: KeyPath, text: str, *, live: bool = True) -> Formula:
        sensors, axes = self._context.sensors if live else {}, set("xy"[: self._dimensions])
        declared = declared_name(sensors, text)
        if declared and text not in axes:
            if declared == text and sensors[text].is_wildcard:
                self._refuse(path, f"'{text}' is a wildcard sensor; name one of its matches")
            return Formula(path, Node("name", 1, name=text), (text,))
        names = {name for name, each in sensors.items() if not each.is_wildcard}
        try:
            node = parse(text, axes | names)
        except ExpressionError as error:
            self._refuse(path, str(error))
            return Formula(path, Node("number", 1))
        formula = Formula(path, node, tuple(sorted(node.names - axes)))
        if _degree(node, set(formula.sensors)) > 1:
            self._refuse(
                path, "expected a formula that is linear in its sensors, such as 2 * a + b"
            )
        return formula

    def sensors(self, physics: Physics) -> None:
        keys = {n: "flux_probes" if n in physics.fluxes else "probes" for n in physics.probes}
        probes: dict[KeyPath, str] = {(key, name): name for name, key in keys.items()}
        self.problems += noise_problems(self._context, probes)
        for name in physics.inputs:
            if name in physics.probes:
                self._refuse((keys[name], name), "drives the field too; expected one or the other")
        if physics.fluxes and not all(layer.diffusivity[:1] != [0] for layer in physics.layers):
            self._refuse(("diffusivity",), "expected more than zero, or no flux is conducted")
        if not physics.probes and not physics.inputs:
            self._refuse(("probes",), "expected at least one probe")
        elif not physics.published:
            self._refuse(("estimate",), "expected a point to publish, or probes, or a profile")


def _degree(node: Node, sensors: set[str]) -> int:
    """Return 0 for a formula without sensors, 1 if it is linear in them, and otherwise more."""
    if node.operation == "name":
        return int(node.name in sensors)
    degrees = [_degree(argument, sensors) for argument in node.arguments]
    if node.operation in ("+", "-", "negate"):
        return max(degrees)
    if node.operation == "*":
        return sum(degrees)
    if node.operation == "/":
        return degrees[0] + 2 * degrees[1]
    return 2 * sum(degrees)
