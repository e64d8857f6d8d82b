"""Head loss, pump head and outflow, with EPANET's own constants, in m and L/s.

EPANET computes in feet and cubic feet a second, so each coefficient is first found in those.
Reference: Rossman et al., EPANET 2.2 User Manual, and the toolkit's source for the roundings.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamd.core.plain import Floats
from streamd.estimators.bounds.curves import (
    Box,
    Curve,
    Explicit,
    PiecewiseLinear,
    SignedPower,
    Smooth,
)
from streamd.models.network.inp.elements import FOOT, Link, Network

REACH = 1000.0
"""Metres. No head lies this far below the lowest node, and nothing lifts water this much."""
ORIFICE = 4.8149866e-6 / FOOT**2.5
"""Cubic feet a second through a square millimetre of crack, at a pressure of one metre."""
LINE = PiecewiseLinear(np.array([0.0, 1.0]), np.array([0.0, 1.0]))
_VISCOSITY = 1.1e-5
_LAMINAR, _TURBULENT = 2000.0, 4000.0


def friction(network: Network, pipes: Sequence[Link]) -> Explicit | Smooth:
    """Return the friction loss of each pipe against its flow."""
    length, diameter = np.array([(p.length, p.diameter) for p in pipes]).reshape(-1, 2).T / FOOT
    roughness = np.array([pipe.roughness for pipe in pipes])
    if network.formula == "hazen-williams":
        resistance = 4.727 * length / roughness**1.852 / diameter**4.871
        return SignedPower(1.852, FOOT * resistance / network.cubic_foot**1.852)
    area = math.pi * diameter**2 / 4
    if network.formula == "chezy-manning":
        resistance = (roughness / (1.49 * area)) ** 2 * (diameter / 4) ** -1.333 * length
        return SignedPower(2.0, FOOT * resistance / network.cubic_foot**2)
    resistance = length / (2 * 32.2 * diameter * area**2)
    return DarcyWeisbach(
        scale=FOOT * resistance / network.cubic_foot**2,
        reynolds=diameter / (area * _VISCOSITY * network.viscosity * network.cubic_foot),
        roughness=roughness / FOOT / diameter,
    )


def velocity_head(network: Network, link: Link) -> float:
    """Return the loss at 1 L/s for a loss coefficient of 1."""
    return FOOT * 0.02517 / (link.diameter / FOOT) ** 4 / network.cubic_foot**2


def throttled_losses(network: Network, valve: Link, settings: tuple[float, float]) -> list[float]:
    """Return losses at 1 L/s that span those of a TCV or PCV over a range of settings."""
    if valve.kind == "tcv":
        return [setting * velocity_head(network, valve) for setting in settings]
    corners = [*(x for x, _ in valve.curve), 100 - 1e-9]
    tried = [*settings, *(x for x in corners if settings[0] < x < settings[1])]
    return [_positional_loss(network, valve, percent) for percent in tried]


def outlet(exponent: float, sizes: Floats, is_two_way: bool) -> Curve:
    """Return the outflow of emitters or cracks against pressure."""
    return SignedPower(exponent, sizes) if is_two_way else Ramp(exponent, sizes)


def _positional_loss(network: Network, valve: Link, percent_open: float) -> float:
    """Return the loss at 1 L/s of a positional control valve."""
    most = 1e8 * FOOT / network.cubic_foot**2
    if percent_open <= 0:
        return most
    percent_flow = percent_open
    if valve.curve and percent_open < 100:
        (x0, y0), (x1, y1) = valve.curve[0], valve.curve[-1]
        if percent_open < x0:
            percent_flow = percent_open / x0 * y0
        elif percent_open > x1:
            # EPANET heads for the point (1, 1) here, although the curve is in percent.
            percent_flow = y1 + (percent_open - x1) * (1 - y1) / ((1 - x1) or 1)
        else:
            percent_flow = float(np.interp(percent_open, *np.transpose(valve.curve)))
    share = min(max(percent_flow / 100, 1e-6), 1.0)
    return min(valve.minor_loss * velocity_head(network, valve) / share**2, most)


def valve_curve(valve: Link) -> tuple[PiecewiseLinear, float]:
    """Split a GPV's loss into a continuous odd curve and the loss at the least forward flow."""
    x, y = np.array(valve.curve).T
    beyond = max(x[-1], 0.0) + 1.0
    flows = np.array([0.0, *x[x > 0], beyond])
    losses = interpolate(x, y, flows)
    rise = losses - losses[0]
    curve = PiecewiseLinear(np.r_[-flows[:0:-1], flows], np.r_[-rise[:0:-1], rise])
    return curve, float(losses[0])


def interpolate(x: Floats, y: Floats, at: Floats) -> Floats:
    """Join the points with lines, and go straight on beyond the ends."""
    piece = np.clip(np.searchsorted(x, at) - 1, 0, len(x) - 2)
    return np.asarray(y[piece] + (np.diff(y) / np.diff(x))[piece] * (at - x[piece]))


@dataclass(frozen=True)
class PumpLaw:
    """The head that a pump adds at full speed. At speed s it adds s^2 head(flow / s)."""

    head: Curve
    shutoff: float
    """The curve's value at no flow."""
    stall: float
    """The lift at which EPANET stops the pump. A curve of many points stops at its first."""
    spread: float = 1.0
    """The head may also be up to this many times the curve's."""

    def at_speed(self, speed: float) -> Curve:
        head = self.head
        if isinstance(head, PiecewiseLinear):
            return PiecewiseLinear(head.x * speed, head.y * speed**2)
        if isinstance(head, PowerPump):
            return PowerPump(head.power * speed**3, head.most * speed**2)
        assert isinstance(head, CurvePump)
        droop = head.droop * speed ** (2 - head.exponent)
        return CurvePump(head.shutoff * speed**2, droop, head.exponent)


def pump_law(network: Network, pump: Link) -> PumpLaw:
    if not pump.curve:
        least, most = pump.power
        power = 8.814 * least * FOOT * network.cubic_foot
        return PumpLaw(PowerPump(power, REACH), REACH, REACH, most / least)
    points = pump.curve
    if len(points) == 1:
        ((flow, head),) = points
        points = ((0.0, 1.33334 * head), (flow, head), (2 * flow, 0.0))
    if len(points) == 3 and points[0][0] == 0:
        (_, h0), (q1, h1), (q2, h2) = points
        exponent = math.log((h0 - h2) / (h0 - h1)) / math.log(q2 / q1)
        if abs(exponent - 1) >= 1e-6:  # Otherwise EPANET takes it as a line.
            return PumpLaw(CurvePump(h0, (h0 - h1) / q1**exponent, exponent), h0, h0)
    x, y = np.array(points).T
    return PumpLaw(PiecewiseLinear(x, y), float(interpolate(x, y, np.zeros(1))[0]), float(y[0]))


def _widened(lower: Floats, upper: Floats) -> Box:
    return lower - 1e-10 * np.abs(lower) - 1e-12, upper + 1e-10 * np.abs(upper) + 1e-12


@dataclass(frozen=True, eq=False)
class CurvePump(Curve):
    """shutoff - droop * flow^exponent."""

    shutoff: Floats | float
    droop: Floats | float
    exponent: Floats | float

    @cached_property
    def _fall(self) -> Curve:
        return SignedPower(self.exponent, self.droop)

    def support(self, lower: Floats, upper: Floats, slope: Floats) -> Box:
        low, high = self._fall.support(lower, upper, -slope)
        return _widened(self.shutoff - high, self.shutoff - low)

    def image(self, lower: Floats, upper: Floats) -> Box:
        low, high = self._fall.image(lower, upper)
        return _widened(self.shutoff - high, self.shutoff - low)

    def preimage(self, lower: Floats, upper: Floats, least: Floats, most: Floats) -> Box:
        falls = _widened(self.shutoff - most, self.shutoff - least)
        return self._fall.preimage(lower, upper, *falls)


@dataclass(frozen=True, eq=False)
class PowerPump(Explicit):
    """power / flow, but no more than `most`."""

    power: Floats | float
    most: Floats | float

    def value(self, x: Floats) -> Floats:
        return self.power / np.maximum(x, self.power / self.most)

    def turning_points(self, slope: Floats) -> Sequence[Floats | float]:
        return np.sqrt(-self.power / slope), self.power / self.most

    def preimage(self, lower: Floats, upper: Floats, least: Floats, most: Floats) -> Box:
        left = np.where((most > 0) & (most < 0.999 * self.most), self.power / most, lower)
        return _widened(left, np.where(least > 0, self.power / least, upper))


@dataclass(frozen=True, eq=False)
class Ramp(Explicit):
    """scale * x^exponent for x from 0 to `end`, and level on both sides: a one-way outflow."""

    exponent: float
    scale: Floats | float
    end: float = math.inf

    def value(self, x: Floats) -> Floats:
        return np.asarray(self.scale * np.minimum(np.maximum(x, 0.0), self.end) ** self.exponent)

    def turning_points(self, slope: Floats) -> Sequence[Floats | float]:
        root = np.divide(1.0, self.exponent - 1.0)
        return 0.0, self.end, (slope / (self.scale * self.exponent)) ** root

    def image(self, lower: Floats, upper: Floats) -> Box:
        return _widened(self.value(lower), self.value(upper))

    def preimage(self, lower: Floats, upper: Floats, least: Floats, most: Floats) -> Box:
        left, right = _widened(*(np.maximum([least, most], 0) / self.scale) ** (1 / self.exponent))
        return np.where(least > 0, left, lower), np.where(right < self.end, right, upper)


@dataclass(frozen=True, eq=False)
class DarcyWeisbach(Smooth):
    """scale * f * q |q|, with EPANET's friction factor f at the Reynolds number `reynolds` * |q|.

    f is 64 / Re up to Re = 2000 and follows Swamee and Jain from 4000. Between the two it is
    Dunlop's cubic in Re / 2000, which meets both with their slopes.
    """

    scale: Floats
    reynolds: Floats
    roughness: Floats
    """The roughness is relative to the diameter."""

    def _turbulent(self, reynolds: Floats | float) -> tuple[Floats, Floats]:
        """Return f and Re df/dRe."""
        smooth = 5.74 / reynolds**0.9
        inner = self.roughness / 3.7 + smooth
        logarithm = np.log(inner)
        factor = (math.log(10) / 2 / logarithm) ** 2
        return factor, 1.8 * factor * smooth / (inner * logarithm)

    @cached_property
    def _cubic(self) -> Floats:
        a, slope = self._turbulent(_TURBULENT)
        b = 2 * a + slope
        return np.array(
            [7 * a - b, 0.128 - 17 * a + 2.5 * b, -0.128 + 13 * a - 2 * b, 0.032 - 3 * a + 0.5 * b]
        )

    def _loss_and_slope(self, flow: Floats) -> tuple[Floats, Floats]:
        """Return f q^2 and its derivative, for a flow that is not negative."""
        reynolds = np.minimum(np.maximum(self.reynolds * flow, _LAMINAR), 1e300)
        factor, slope = self._turbulent(reynolds)
        r, (c0, c1, c2, c3) = np.minimum(reynolds, _TURBULENT) / _LAMINAR, self._cubic
        between = reynolds < _TURBULENT
        factor = np.where(between, c0 + r * (c1 + r * (c2 + r * c3)), factor)
        slope = np.where(between, r * (c1 + r * (2 * c2 + 3 * r * c3)), slope)
        # A laminar flow is computed at Re = 2000, where f q has the value it keeps down to zero.
        held = reynolds / self.reynolds
        return factor * held * flow, (2 * factor + slope) * held

    def value(self, x: Floats) -> Floats:
        return np.asarray(np.copysign(self.scale * self._loss_and_slope(np.abs(x))[0], x))

    def image(self, lower: Floats, upper: Floats) -> Box:
        low, high = self.value(np.array([lower, upper]))
        return _widened(np.minimum(low, 1e300), np.maximum(high, -1e300))

    def derivative(self, x: Floats) -> Floats:
        return np.asarray(self.scale * self._loss_and_slope(np.abs(x))[1])

    @cached_property
    def _bend(self) -> Floats:
        """Re / 2000 where the loss turns concave. It is convex again from Re = 4000."""
        c0, c1, c2, c3 = self._cubic
        left, right = np.ones_like(c0), np.full_like(c0, 2.0)
        for _ in range(52):
            r = (left + right) / 2
            convex = 2 * c0 + r * (6 * c1 + r * (12 * c2 + r * 20 * c3)) > 0
            left, right = np.where(convex, r, left), np.where(convex, right, r)
        return np.asarray(left)

    def inflections(self) -> Sequence[Floats | float]:
        bend, end = self._bend * _LAMINAR / self.reynolds, _TURBULENT / self.reynolds
        return -end, -bend, 0.0, bend, end

    def preimage(self, lower: Floats, upper: Floats, least: Floats, most: Floats) -> Box:
        target = np.array([least, most])
        size = np.abs(target) / self.scale
        flow = np.sqrt(size / 0.02) + 1e-30
        for _ in range(5):  # Newton's method on logarithms, where the loss is almost a line.
            loss, slope = self._loss_and_slope(flow)
            flow = flow * (size / loss) ** (loss / (slope * flow)) + 1e-30
        left, right = np.copysign(flow, target)
        left, right = left - 1e-6 * np.abs(left) - 1e-12, right + 1e-6 * np.abs(right) + 1e-12
        # The loss rises, so an end stands if the loss there is outside the range.
        at_left, at_right = self.value(np.array([left, right]))
        return (
            np.where(_widened(at_left, at_left)[1] <= least, left, lower),
            np.where(_widened(at_right, at_right)[0] >= most, right, upper),
        )
