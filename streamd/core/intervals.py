"""Error bounds, and the allowances that keep interval arithmetic rounding outward."""

import math
from dataclasses import dataclass

EPSILON = 2.0**-52
"""The spacing of floats at 1: twice the relative error of one operation."""
ROUNDING = 4 * EPSILON
"""Relative allowance for decimal text turned to binary, and the few operations that follow."""
FORMULA_ROUNDING = 256 * EPSILON
"""Relative allowance for a whole formula, such as a power or a matrix exponential."""
LARGEST = 1e30
"""No physical quantity is this large. Instruments send such numbers (9.9e37) to mean overload."""


@dataclass(frozen=True, slots=True)
class ErrorBound:
    """low - relative |x| <= x - truth <= high + relative |x|, for a reading or nominal value x."""

    low: float = 0.0
    high: float = 0.0
    relative: float = 0.0

    def enclose(self, x: float) -> tuple[float, float]:
        """Return the interval that holds the truth, rounded outward."""
        size = abs(x)
        margin = self.relative * size
        margin += ROUNDING * (size + margin + abs(self.high) + abs(self.low))
        return x - self.high - margin, x - self.low + margin

    def half_width(self, x: float) -> float:
        return (self.high - self.low) / 2 + self.relative * abs(x)


def steady_sigma(half_width: float, sigma: float | None) -> float:
    """Return the standard deviation of a sensor's steady offset, which no averaging removes.

    A reading's error lies evenly within its bound. What is not `sigma` of scatter may be steady:
    steady^2 = half_width^2 / 3 - sigma^2.
    """
    return math.sqrt(max(half_width * half_width / 3 - (sigma * sigma if sigma else 0.0), 0.0))


def sigma_within(sigma: float, lower: float, upper: float) -> float:
    """Return the sigma that may be published beside these bounds. Every kind's passes here.

    No distribution within the bounds has a sigma above half their width. A sigma of zero, or of
    mere rounding, claims more than the bounds show, and becomes that of an even spread over them.
    """
    width = upper - lower
    if not 0 <= width < math.inf:
        return sigma
    return width / math.sqrt(12) if sigma <= 1e-12 * min(width, 1.0) else min(sigma, width / 2)
