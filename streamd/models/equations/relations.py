"""The formulas as functions with derivatives, for the reconciliation."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from streamd.core.intervals import ErrorBound
from streamd.core.plain import Floats, Mask
from streamd.estimators.balances.solver import Linearised
from streamd.models.expressions import Node, Relation

_NEAR_ZERO = 1e-12
"""A root has no slope at zero, so it is given the slope that it has here."""
_KINKED = {"abs", "min", "max", "sqrt", "^", "spow", "sin", "cos", "tanh"}
"""The operations whose slope jumps, vanishes or is infinite somewhere."""


def _power(x: float, p: float) -> tuple[float, ...]:
    """Below zero a root is taken as zero, and `_domains` keeps the solution from there."""
    x = x if float(p).is_integer() else max(x, 0.0)
    value = math.pow(x, p)
    slope = p * math.pow(x or (_NEAR_ZERO if p < 1 else 0.0), p - 1)
    return value, slope, value * math.log(x) if x > 0 else 0.0


def _signed_power(x: float, p: float) -> tuple[float, ...]:
    return math.copysign(abs(x) ** p, x), p * max(abs(x), _NEAR_ZERO) ** (p - 1), 0.0


def _chosen(values: Sequence[float], chosen: float) -> tuple[float, ...]:
    return chosen, *(float(k == values.index(chosen)) for k in range(len(values)))


_RULES: dict[str, Callable[..., tuple[float, ...]]] = {
    "+": lambda x, y: (x + y, 1.0, 1.0),
    "-": lambda x, y: (x - y, 1.0, -1.0),
    "*": lambda x, y: (x * y, y, x),
    "/": lambda x, y: (x / y, 1 / y, -x / y / y),
    "^": _power,
    "negate": lambda x: (-x, -1.0),
    "sqrt": lambda x: _power(x, 0.5)[:2],
    "abs": lambda x: (abs(x), math.copysign(1.0, x)),
    "exp": lambda x: (math.exp(x), math.exp(x)),
    "log": lambda x: (math.log(x), 1 / x),
    "log10": lambda x: (math.log10(x), 1 / x / math.log(10)),
    "sin": lambda x: (math.sin(x), math.cos(x)),
    "cos": lambda x: (math.cos(x), -math.sin(x)),
    "tan": lambda x: (math.tan(x), 1 + math.tan(x) ** 2),
    "tanh": lambda x: (math.tanh(x), 1 - math.tanh(x) ** 2),
    "spow": _signed_power,
    "min": lambda *values: _chosen(values, min(values)),
    "max": lambda *values: _chosen(values, max(values)),
}
"""Each gives an operation's value, and then its derivative by each argument."""


@dataclass(frozen=True)
class Row:
    label: str
    relation: Relation
    error: ErrorBound


class Relations:
    """Evaluates left - right of every relation, and its gradient by forward differentiation."""

    def __init__(
        self,
        rows: Sequence[Row],
        ranges: Mapping[str, tuple[float, float]],
        constants: Mapping[str, float],
    ) -> None:
        self.columns = {name: k for k, name in enumerate(ranges)}
        self.ranges: Floats = np.array(list(ranges.values()), dtype=float).T
        self.is_derived: Mask = np.array([name.startswith("next/") for name in ranges])
        self._constants = dict(constants)
        self.rows = sorted(rows, key=lambda row: row.relation.sign != "=")
        self.equations = sum(row.relation.sign == "=" for row in rows)
        sides = [
            side
            for row in self.rows[: self.equations]
            for side in (row.relation.left, row.relation.right)
        ]
        self.has_kinks = any(node.operation in _KINKED for side in sides for node in side.walk())
        self.rows += self._domains(rows)

    def _domains(self, rows: Sequence[Row]) -> Iterator[Row]:
        """A formula promises that it is defined, so what is under a root is not negative."""
        for row in rows:
            for node in (*row.relation.left.walk(), *row.relation.right.walk()):
                if node.operation == "sqrt" or (node.operation == "^" and self._is_root(node)):
                    relation = Relation(node.arguments[0], ">=", Node("number", node.position))
                    yield Row(row.label, relation, ErrorBound())

    def _is_root(self, power: Node) -> bool:
        exponent = power.arguments[1]
        if not exponent.names.isdisjoint(self.columns):
            return True
        return not float(self._evaluate(exponent, [])[0]).is_integer()

    def at(self, z: Floats) -> Linearised:
        values, count = z.tolist(), len(self.rows)
        (value, lower, upper), jacobian = np.zeros((3, count)), np.zeros((count, len(z)))
        for i, row in enumerate(self.rows):
            try:
                left, by_left = self._evaluate(row.relation.left, values)
                right, by_right = self._evaluate(row.relation.right, values)
            except (ArithmeticError, ValueError):
                value[i] = np.nan
                break
            value[i], allowance = left - right, row.error.relative * abs(right)
            jacobian[i, list(by_left)] = list(by_left.values())
            jacobian[i, list(by_right)] -= list(by_right.values())
            lower[i] = -np.inf if row.relation.sign == "<=" else row.error.low - allowance
            upper[i] = np.inf if row.relation.sign == ">=" else row.error.high + allowance
        return Linearised(value, jacobian, lower, upper)

    def _evaluate(self, node: Node, z: list[float]) -> tuple[float, dict[int, float]]:
        if node.operation == "number":
            return node.number, {}
        if node.operation == "name":
            column = self.columns.get(node.name)
            return (self._constants[node.name], {}) if column is None else (z[column], {column: 1})
        arguments = [self._evaluate(argument, z) for argument in node.arguments]
        values = [value for value, _ in arguments]
        if node.operation == "^" and abs(values[1] - round(values[1])) < 1e-14:
            values[1] = float(round(values[1]))
        value, *slopes = _RULES[node.operation](*values)
        gradient: dict[int, float] = {}
        for slope, (_, inner) in zip(slopes, arguments, strict=True):
            for column, each in inner.items():
                gradient[column] = gradient.get(column, 0.0) + slope * each
        return value, gradient
