"""Functions of one variable, each able to bound itself between parallel lines.

A curve object stands for a whole family of terms: its fields are scalars, or arrays with one
entry for each term. Arguments have the terms along their last axis, after any number of others.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamd.core.intervals import FORMULA_ROUNDING
from streamd.core.plain import Floats

Box = tuple[Floats, Floats]
_TINY = 1e-290
_SHARES = np.linspace(0, 1, 9)


class Curve(ABC):
    """A function, or a band that holds an uncertain one. Only `support` is required."""

    domain: tuple[float, float] = (-np.inf, np.inf)
    """Inputs are confined to this before any method sees them."""

    @abstractmethod
    def support(self, lower: Floats, upper: Floats, slope: Floats) -> Box:
        """Bound f(x) - slope * x below and above, over lower <= x <= upper, rounding included.

        The arguments have one shape. It should be exact, or nearly, also where lower == upper.
        Ends may be infinite; NaN in the answer is read as no bound, and numpy is kept quiet.
        """

    def image(self, lower: Floats, upper: Floats) -> Box:
        """Bound f(x) over lower <= x <= upper."""
        return self.support(lower, upper, np.zeros(lower.shape))

    def preimage(self, lower: Floats, upper: Floats, least: Floats, most: Floats) -> Box:
        """Narrow [lower, upper] to hold every x in it with least <= f(x) <= most."""
        edges = np.minimum(lower + _SHARES.reshape(-1, *[1] * lower.ndim) * (upper - lower), upper)
        edges[0], edges[-1] = lower, upper
        low, high = self.image(edges[:-1], edges[1:])
        missed = (low > most) | (high < least)
        finite = np.isfinite(upper - lower)
        return (
            np.where(finite, np.where(missed, np.inf, edges[:-1]).min(axis=0), lower),
            np.where(finite, np.where(missed, -np.inf, edges[1:]).max(axis=0), upper),
        )


class Explicit(Curve):
    """A curve for which the points of a given slope are known in closed form."""

    @abstractmethod
    def value(self, x: Floats) -> Floats: ...

    @abstractmethod
    def turning_points(self, slope: Floats) -> Sequence[Floats | float]:
        """Return every x where f has this slope or a corner. Extra points and NaN do no harm."""

    def support(self, lower: Floats, upper: Floats, slope: Floats) -> Box:
        turning = self.turning_points(slope)
        x = np.array([lower, upper, *(np.fmin(np.fmax(t, lower), upper) for t in turning)])
        return _extremes(self.value(x), np.where(slope == 0, 0.0, slope * x))


def _extremes(value: Floats, line: Floats) -> Box:
    roundoff = FORMULA_ROUNDING * (np.abs(value) + np.abs(line)) + _TINY
    roundoff[np.isinf(value)] = 0.0
    rest = value - line
    # An overflow stands for a large number, which must not become a lower bound of infinity.
    low, high = (rest - roundoff).min(axis=0), (rest + roundoff).max(axis=0)
    return np.minimum(low, 1e300), np.maximum(high, -1e300)


def _outward(lower: Floats, upper: Floats) -> Box:
    """Allow for a root or logarithm, which magnifies the rounding of its exponent."""
    allowance = 16 * FORMULA_ROUNDING
    return lower - allowance * np.abs(lower) - _TINY, upper + allowance * np.abs(upper) + _TINY


@dataclass(frozen=True, eq=False)
class SignedPower(Explicit):
    """scale * sign(x) |x|^exponent, with both above zero: head loss, an emitter, an odd power."""

    exponent: Floats | float
    scale: Floats | float = 1.0

    def value(self, x: Floats) -> Floats:
        return self.scale * np.copysign(np.abs(x) ** self.exponent, x)

    def turning_points(self, slope: Floats) -> Sequence[Floats | float]:
        x = (slope / (self.scale * self.exponent)) ** np.divide(1.0, self.exponent - 1.0)
        return x, -x

    def image(self, lower: Floats, upper: Floats) -> Box:
        low, high = _outward(self.value(lower), self.value(upper))
        return np.minimum(low, 1e300), np.maximum(high, -1e300)

    def preimage(self, lower: Floats, upper: Floats, least: Floats, most: Floats) -> Box:
        y = np.array([least, most]) / self.scale
        return _outward(*np.copysign(np.abs(y) ** (1 / self.exponent), y))


@dataclass(frozen=True, eq=False)
class EvenPower(Explicit):
    """|x|^exponent, with the exponent above zero: abs, or a square."""

    exponent: Floats | float

    def value(self, x: Floats) -> Floats:
        return np.abs(x) ** self.exponent

    def turning_points(self, slope: Floats) -> Sequence[Floats | float]:
        x = (np.abs(slope) / self.exponent) ** np.divide(1.0, self.exponent - 1.0)
        return np.copysign(x, slope), 0.0

    def preimage(self, lower: Floats, upper: Floats, least: Floats, most: Floats) -> Box:
        near, far = _outward(*np.maximum([least, most], 0.0) ** (1 / self.exponent))
        return np.where(lower > -near, near, -far), np.where(upper < near, -near, far)


class Root(EvenPower):
    """x^exponent for an exponent that is no whole number, where x cannot be negative."""

    domain = (0.0, np.inf)


class Exponential(Explicit):
    def value(self, x: Floats) -> Floats:
        return np.exp(x)

    def turning_points(self, slope: Floats) -> Sequence[Floats | float]:
        return (np.log(slope),)

    def preimage(self, lower: Floats, upper: Floats, least: Floats, most: Floats) -> Box:
        low, high = _outward(np.log(np.maximum(least, 0.0)), np.log(np.maximum(most, _TINY)))
        return low - FORMULA_ROUNDING, high + FORMULA_ROUNDING


class Logarithm(Explicit):
    domain = (0.0, np.inf)

    def value(self, x: Floats) -> Floats:
        return np.log(x)

    def turning_points(self, slope: Floats) -> Sequence[Floats | float]:
        return (1 / slope,)

    def preimage(self, lower: Floats, upper: Floats, least: Floats, most: Floats) -> Box:
        return _outward(np.exp(least), np.exp(most))


class HyperbolicTangent(Explicit):
    def value(self, x: Floats) -> Floats:
        return np.tanh(x)

    def turning_points(self, slope: Floats) -> Sequence[Floats | float]:
        x = np.arccosh(1 / np.sqrt(slope))
        return x, -x


class Sine(Curve):
    def support(self, lower: Floats, upper: Floats, slope: Floats) -> Box:
        # The line tilts the turning points of one kind alike, so the outermost two suffice.
        points = [lower, upper]
        for phase in (np.arccos(slope), -np.arccos(slope)):
            points.append(phase + math.tau * np.ceil((lower - phase) / math.tau))
            points.append(phase + math.tau * np.floor((upper - phase) / math.tau))
        x = np.fmin(np.fmax(points, lower), upper)
        line = np.where(slope == 0, 0.0, slope * x)
        far = np.maximum(-lower, upper) > 1e6  # There the phase is lost in rounding.
        low, _ = _extremes(np.where(far, -1.0, np.sin(x)), line)
        _, high = _extremes(np.where(far, 1.0, np.sin(x)), line)
        return low - FORMULA_ROUNDING, high + FORMULA_ROUNDING


@dataclass(frozen=True, eq=False)
class PiecewiseLinear(Curve):
    """Straight lines through points with rising x, continued beyond the first and the last."""

    x: Floats
    y: Floats

    def support(self, lower: Floats, upper: Floats, slope: Floats) -> Box:
        inner = self.x[1:-1]
        knots = np.minimum(np.maximum(inner.reshape(-1, *[1] * lower.ndim), lower), upper)
        x = np.concatenate([[lower, upper], knots])
        piece = inner.searchsorted(x, side="right")
        rise = self._slopes[piece] * (x - self.x[piece])
        low, high = _extremes(self.y[piece] + rise, np.where(slope == 0, 0.0, slope * x))
        return low - self._cancelled, high + self._cancelled

    @cached_property
    def _slopes(self) -> Floats:
        return np.diff(self.y) / np.diff(self.x)

    @cached_property
    def _cancelled(self) -> float:
        return float(FORMULA_ROUNDING * np.abs(self.y).max())


class Smooth(Curve):
    """A differentiable curve that is convex or concave between known inflections.

    On such a piece f(x) - slope * x lies between its chord and its tangents, so a few steps
    toward the turning point give a bound that is safe however near they came.
    """

    refinements = 5

    @abstractmethod
    def value(self, x: Floats) -> Floats: ...

    @abstractmethod
    def derivative(self, x: Floats) -> Floats: ...

    def inflections(self) -> Sequence[Floats | float]:
        """Return the points of inflection in rising order."""
        return ()

    def support(self, lower: Floats, upper: Floats, slope: Floats) -> Box:
        edges = np.array([lower, *(np.clip(x, lower, upper) for x in self.inflections()), upper])
        low, high = _extremes(self.value(edges), np.where(slope == 0, 0.0, slope * edges))
        tilt = self.derivative(edges) - slope
        turns = np.sign(tilt[:-1]) * np.sign(tilt[1:]) < 0
        if not turns.any():
            return low, high
        below, above = self._turn(edges[:-1], edges[1:], tilt[:-1], tilt[1:], slope)
        low = np.minimum(low, np.where(turns & (tilt[:-1] < 0), below, np.inf).min(axis=0))
        high = np.maximum(high, np.where(turns & (tilt[:-1] > 0), above, -np.inf).max(axis=0))
        return low, high

    def _turn(self, a: Floats, b: Floats, tilt_a: Floats, tilt_b: Floats, slope: Floats) -> Box:
        """Bound the value at the turning point between a and b, by the tangent at a point near."""
        x, tilt = a, tilt_a
        for _ in range(self.refinements):
            x = np.fmin(np.fmax(a + (b - a) * tilt_a / (tilt_a - tilt_b), a), b)
            tilt = self.derivative(x) - slope
            left = np.sign(tilt) == np.sign(tilt_a)
            a, tilt_a = np.where(left, x, a), np.where(left, tilt, tilt_a)
            b, tilt_b = np.where(left, b, x), np.where(left, tilt_b, tilt)
        value, line = self.value(x), slope * x
        roundoff = (
            (np.abs(tilt) + FORMULA_ROUNDING * np.abs(slope)) * (b - a) * (1 + FORMULA_ROUNDING)
        )
        roundoff += FORMULA_ROUNDING * (np.abs(value) + np.abs(line)) + _TINY
        return value - line - roundoff, value - line + roundoff
