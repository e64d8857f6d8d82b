"""Turns formulas into a stage: sums stay in rows, and every other operation gets a column."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from streamd.core.intervals import ROUNDING, ErrorBound
from streamd.estimators.bounds import curves
from streamd.estimators.bounds.problem import Span, StageBuilder
from streamd.models.expressions import ExpressionError, Node

_ONE = -1
"""Stands for the constant term, as if it were a column that is always 1."""
_LARGEST = 1e60
_LARGEST_EXPONENT = 100
_EVERYTHING = (-math.inf, math.inf)
_RAMP = curves.PiecewiseLinear(np.array([-1.0, 0.0, 1.0]), np.array([0.0, 0.0, 1.0]))


@dataclass(frozen=True)
class Sum:
    """A sum of columns. Each has a coefficient, and a bound on that coefficient's rounding."""

    terms: Mapping[int, tuple[float, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, column: int) -> "Sum":
        return cls({column: (1.0, 0.0)})

    @classmethod
    def number(cls, value: float) -> "Sum":
        exact = value.is_integer() and abs(value) < 2**53
        return cls({_ONE: (value, 0.0 if exact else ROUNDING * abs(value))})

    @property
    def constant(self) -> tuple[float, float] | None:
        return self.terms.get(_ONE, (0.0, 0.0)) if self.terms.keys() <= {_ONE} else None

    def times(self, factor: float, roundoff: float = 0.0) -> "Sum":
        rounding = 0.0 if abs(factor) == 1 else ROUNDING
        return Sum(
            {
                j: (
                    c * factor,
                    d * (abs(factor) + roundoff) + abs(c) * (roundoff + rounding * abs(factor)),
                )
                for j, (c, d) in self.terms.items()
            }
        )

    def __add__(self, other: "Sum") -> "Sum":
        terms = {**self.terms, **other.terms}
        for j in self.terms.keys() & other.terms.keys():
            (a, roundoff_a), (b, roundoff_b) = self.terms[j], other.terms[j]
            terms[j] = a + b, roundoff_a + roundoff_b + ROUNDING * abs(a + b)
        return Sum({j: term for j, term in terms.items() if term != (0.0, 0.0)})

    def __sub__(self, other: "Sum") -> "Sum":
        return self + other.times(-1.0)


class Translator:
    """Adds formulas to a stage. A part that occurs twice gets one column, which tightens bounds."""

    def __init__(self) -> None:
        self.builder = StageBuilder()
        self.names: dict[str, Sum] = {}
        self._boxes: dict[int, Span] = {_ONE: (1.0, 1.0)}
        self._made: dict[object, int] = {}

    def variable(self, box: Span) -> int:
        column = self.builder.variable(*box)
        self._boxes[column] = box
        return column

    def relate(self, left: Sum, sign: str, right: Sum, error: ErrorBound) -> None:
        """Require left - right to be within the error of zero, or on one side of that."""
        allowance = Sum()
        if error.relative:
            size = self._curve(curves.EvenPower(1.0), right)
            allowance = size.times(error.relative, ROUNDING * error.relative)
        elif sign == "=":
            return self._row(left - right, error.low, error.high)
        if sign != ">=":
            self._row(left - right - allowance, -math.inf, error.high)
        if sign != "<=":
            self._row(left - right + allowance, error.low, math.inf)
        return None

    def translate(self, node: Node) -> Sum:
        """Return the formula as a sum of columns. Raises ExpressionError."""
        if node.operation == "name":
            return self.names[node.name]
        arguments = [self.translate(argument) for argument in node.arguments]
        try:
            with np.errstate(all="ignore"):
                result = self._apply(node, arguments)
        except ArithmeticError as error:
            raise ExpressionError(str(error), node.position) from None
        if not all(abs(c) + d < _LARGEST for c, d in result.terms.values()):
            raise ExpressionError("this gives a number that is too large", node.position)
        return result

    def _apply(self, node: Node, arguments: list[Sum]) -> Sum:
        operations: dict[str, Callable[..., Sum]] = {
            "number": lambda: Sum.number(node.number),
            "+": Sum.__add__,
            "-": Sum.__sub__,
            "negate": lambda x: x.times(-1.0),
            "*": self._product,
            "/": self._quotient,
            "^": self._power,
            "spow": self._signed_power,
            "sqrt": lambda x: self._power(x, Sum({_ONE: (0.5, 0.0)})),
            "abs": lambda x: self._curve(curves.EvenPower(1.0), x),
            "exp": lambda x: self._curve(curves.Exponential(), x),
            "log": self._logarithm,
            "log10": lambda x: self._product(self._logarithm(x), Sum.number(1 / math.log(10))),
            "sin": self._sine,
            "cos": self._cosine,
            "tan": lambda x: self._quotient(self._sine(x), self._cosine(x)),
            "tanh": lambda x: self._curve(curves.HyperbolicTangent(), x),
            "max": lambda *xs: reduce(self._maximum, xs),
            "min": lambda *xs: reduce(self._maximum, (x.times(-1.0) for x in xs)).times(-1.0),
        }
        return operations[node.operation](*arguments)

    def _span(self, x: Sum) -> Span:
        spans = [_times((c - d, c + d), self._boxes[j]) for j, (c, d) in x.terms.items()]
        lows, highs = [low for low, _ in spans], [high for _, high in spans]
        rounding = ROUNDING * len(spans)
        return (
            sum(lows) - rounding * sum(map(abs, lows)),
            sum(highs) + rounding * sum(map(abs, highs)),
        )

    def _row(self, x: Sum, lower: float, upper: float) -> None:
        terms, shift, roundoff = {}, 0.0, 0.0
        for j, (c, d) in x.terms.items():
            size = max(map(abs, self._boxes[j]))
            if j == _ONE:
                shift, roundoff = c, roundoff + d + ROUNDING * abs(c)
            elif d * size < 1e-6 * max(abs(c), d) or not d:
                terms[j], roundoff = c, roundoff + (d * size if d else 0.0)
            else:  # Too wide a column for a fixed allowance, so its coefficient stays uncertain.
                extra = self.builder.curve(curves.SignedPower(1.0), j, (0.0, 2 * d))
                terms[j], terms[int(extra[0])] = c - d, 1.0
        lower -= shift + roundoff + ROUNDING * abs(lower)
        upper += roundoff - shift + ROUNDING * abs(upper)
        self.builder.row(terms, lower, upper)

    def _column(self, x: Sum) -> int:
        key = tuple(sorted(x.terms.items()))
        if len(key) == 1 and key[0][0] != _ONE and key[0][1] == (1.0, 0.0):
            return key[0][0]
        if key not in self._made:
            self._made[key] = self.variable(self._span(x))
            self._row(x - Sum.of(self._made[key]), 0.0, 0.0)
        return self._made[key]

    def _curve(self, curve: curves.Curve, x: Sum) -> Sum:
        lower, upper = self._span(x)
        ends = np.array([[max(lower, curve.domain[0])], [upper]])
        with np.errstate(all="ignore"):
            low, high = curve.support(ends[0], ends[1], np.zeros(1))
        span = float(np.fmax(low[0], -np.inf)), float(np.fmin(high[0], np.inf))
        if x.constant is not None:
            middle = (span[0] + span[1]) / 2
            return Sum({_ONE: (middle, span[1] - span[0] + ROUNDING * abs(middle))})
        key = type(curve), getattr(curve, "exponent", None), self._column(x)
        if key not in self._made:
            self._made[key] = int(self.builder.curve(curve, key[2])[0])
            self._boxes[self._made[key]] = span
        return Sum.of(self._made[key])

    def _product(self, x: Sum, y: Sum) -> Sum:
        if x.constant is not None:
            return y.times(*x.constant)
        if y.constant is not None:
            return x.times(*y.constant)
        (x, factor_x), (y, factor_y) = _without_factor(x), _without_factor(y)
        left, right = sorted((self._column(x), self._column(y)))
        key = "*", left, right
        if left == right:
            product = self._curve(curves.EvenPower(2.0), Sum.of(left))
        else:
            if key not in self._made:
                self._made[key] = int(self.builder.product(left, right)[0])
                self._boxes[self._made[key]] = _times(self._boxes[left], self._boxes[right])
            product = Sum.of(self._made[key])
        return product.times(*factor_x).times(*factor_y)

    def _quotient(self, x: Sum, y: Sum) -> Sum:
        lower, upper = self._span(y)
        inverse = (1 / upper, 1 / lower) if lower > 0 or upper < 0 else _EVERYTHING
        if y.constant is not None:
            if inverse == _EVERYTHING:
                raise ArithmeticError("this divides by zero")
            return x.times(1 / y.constant[0], inverse[1] - inverse[0])
        key = "/", tuple(sorted(x.terms.items())), self._column(y)
        if key not in self._made:
            self._made[key] = self.variable(_times(self._span(x), inverse))
            self._row(self._product(Sum.of(self._made[key]), y) - x, 0.0, 0.0)
        return Sum.of(self._made[key])

    def _power(self, x: Sum, y: Sum) -> Sum:
        if y.constant is None or (
            x.constant is not None and self._span(x)[0] > 0 and not _is_usual(y)
        ):
            if self._span(x)[0] < -1e-200:
                raise ArithmeticError("a power with a variable exponent needs a base of 0 or more")
            return self._curve(curves.Exponential(), self._product(y, self._logarithm(x)))
        exponent = _exponent(y)
        if exponent < 0:
            return self._quotient(Sum.number(1.0), self._power(x, y.times(-1.0)))
        if exponent in (0, 1):
            return x if exponent else Sum.number(1.0)
        if exponent % 2 == 1:
            return self._curve(curves.SignedPower(exponent), x)
        if exponent % 2 == 0:
            return self._curve(curves.EvenPower(exponent), x)
        if self._span(x)[1] < 0:
            raise ArithmeticError("this takes a root of something that is always negative")
        return self._curve(curves.Root(exponent), x)

    def _signed_power(self, x: Sum, y: Sum) -> Sum:
        if y.constant is None or _exponent(y) <= 0:
            raise ArithmeticError("the exponent of spow must be a number above zero")
        return self._curve(curves.SignedPower(_exponent(y)), x)

    def _logarithm(self, x: Sum) -> Sum:
        if self._span(x)[1] <= 1e-200:
            raise ArithmeticError("this takes the logarithm of something that is never positive")
        return self._curve(curves.Logarithm(), x)

    def _sine(self, x: Sum) -> Sum:
        return self._curve(curves.Sine(), x)

    def _cosine(self, x: Sum) -> Sum:
        return self._sine(x + Sum.number(math.pi / 2))

    def _maximum(self, x: Sum, y: Sum) -> Sum:
        (x_lower, x_upper), (y_lower, y_upper) = self._span(x), self._span(y)
        if x_lower >= y_upper or y_lower >= x_upper:
            return x if x_lower >= y_upper else y
        if x.constant is not None and y.constant is not None:
            return x + self._curve(_RAMP, y - x)
        result = Sum.of(self.variable((max(x_lower, y_lower), max(x_upper, y_upper))))
        self._row(result - y - self._curve(_RAMP, x - y), 0.0, 0.0)
        self._row(result - x, 0.0, math.inf)
        return result


def _is_usual(y: Sum) -> bool:
    size = abs(y.terms.get(_ONE, (0.0, 0.0))[0])
    return size == 0 or 1 / _LARGEST_EXPONENT <= size <= _LARGEST_EXPONENT


def _exponent(y: Sum) -> float:
    exponent, _ = y.terms.get(_ONE, (0.0, 0.0))
    if not _is_usual(y):
        raise ArithmeticError(
            f"expected an exponent of size {1 / _LARGEST_EXPONENT} to {_LARGEST_EXPONENT}"
        )
    # An exponent such as 0.1 * 30 is meant to be whole, and a negative base depends on it.
    return float(round(exponent)) if abs(exponent - round(exponent)) < 1e-14 else exponent


def _without_factor(x: Sum) -> tuple[Sum, tuple[float, float]]:
    if len(x.terms) > 1:
        return x, (1.0, 0.0)
    ((column, factor),) = x.terms.items()
    return Sum.of(column), factor


def _times(x: Span, y: Span) -> Span:
    corners = [a * b if a and b else 0.0 for a in x for b in y]
    low, high = min(*corners, _LARGEST), max(*corners, -_LARGEST)
    low, high = low - ROUNDING * abs(low), high + ROUNDING * abs(high)
    return (low if low > -_LARGEST else -math.inf), (high if high < _LARGEST else math.inf)
