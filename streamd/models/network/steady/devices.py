"""Pumps, valves and one-way links in a Newton iteration: their laws and their changes of mode.

The tests for a change of mode are EPANET's (Rossman et al., EPANET 2.2 User Manual, chapter 13).
Each link has one parameter, theta: the logarithm of a multiple of its resistance or of a pump's
head, or what is added to a regulator's setting.
"""

import math
from bisect import bisect

from streamd.estimators.bounds.curves import PiecewiseLinear
from streamd.models.network.hydraulics import laws
from streamd.models.network.hydraulics.plant import HEAD_TOLERANCE, Plant
from streamd.models.network.inp.elements import Position
from streamd.models.network.inp.variables import REGULATORS

FREE, ACTIVE, SHUT, OFF = 0, 1, 2, 3
"""A link passes water by its own law, holds its setting, is held shut by the water, or is off."""
BARRIER = 1e8
"""The slope of a link that passes no water, in metres for each L/s."""
_TRICKLE = 0.003


class Device:
    """A link in one position. `forward` and `backward` say which way water may run in it."""

    def __init__(
        self, plant: Plant, index: int, position: Position, theta: float, ways: tuple[bool, bool]
    ) -> None:
        link = plant.network.links[index]
        self.index, self.start, self.end, self.kind = index, link.start, link.end, link.kind
        self.regulates = link.kind in REGULATORS and position.status == "set"
        self.holds_head = self.regulates and link.kind in ("prv", "psv")
        self.held = link.end if link.kind == "prv" else link.start
        self.setting, self._gain = position.setting, 1.0
        self._minor = float(plant.minor_loss[index])
        self._forward = ways[0]
        self._backward = ways[1] and not (
            link.check_valve or link.kind == "pump" or self.holds_head
        )
        self.is_closed = position.status == "closed" or not (self._forward or self._backward)
        self._stall, self.extra_loss, self.is_two_way = 0.0, 0.0, False
        if self.regulates:
            self.setting += theta + self.holds_head * float(plant.elevation[self.held])
        elif link.kind == "pump":
            self._pump = plant.pumps[index]
            self._gain = math.exp(theta) * math.sqrt(self._pump.spread)
            self._stall = self._gain * self._pump.stall * self.setting**2
        elif link.kind == "gpv":
            self._gain, self._curve = math.exp(theta), laws.valve_curve(link)
        elif link.kind in ("tcv", "pcv") and position.status == "set":
            loss = laws.throttled_losses(plant.network, link, (self.setting, self.setting))[0]
            self._minor = loss * math.exp(theta)

    def law(self, mode: int, q: float, loss: float, slope: float) -> tuple[float, float, float]:
        """Return the head loss, its slope, and its derivative by theta, given those of a pipe."""
        if mode >= SHUT:
            return q * BARRIER, BARRIER, 0.0
        if mode == ACTIVE and self.kind == "fcv":
            return (q - self.setting) * BARRIER, BARRIER, -BARRIER
        if mode == ACTIVE and self.kind == "pbv":
            return self.setting, 0.0, 1.0
        if mode == ACTIVE:
            return q, 1.0, 0.0  # Any law will do, as the solver adds what holds the head.
        if self.kind == "pipe":
            return loss, slope, loss
        if self.kind == "pump":
            lift, fall = self._lift(q / self.setting)
            lift *= self._gain * self.setting**2
            return -lift, self._gain * self.setting * fall, -lift
        if self.kind == "gpv":
            curve, jump = self._curve
            loss, slope = _on_line(curve, q)
            if abs(q) < _TRICKLE:
                loss, slope = loss + jump * q / _TRICKLE, slope + abs(jump) / _TRICKLE
            else:
                loss += jump if q > 0 else -jump
            return self._gain * loss, self._gain * slope, self._gain * loss
        loss = self._minor * q * abs(q)
        # A change of the extra loss is carried as one of theta, so that must have an effect.
        by_theta = 0.0 if self.kind in REGULATORS else math.copysign(max(abs(loss), 1e-6), q)
        return loss + self.extra_loss, 2 * self._minor * abs(q), by_theta

    def _lift(self, q: float) -> tuple[float, float]:
        """Return a pump's head at full speed, and how fast that falls with the flow."""
        head = self._pump.head
        if isinstance(head, PiecewiseLinear):
            lift, slope = _on_line(head, q)
            return lift, -slope
        if isinstance(head, laws.PowerPump):
            # Below the flow at which it lifts the most, the curve goes on as its tangent.
            knee = max(q, float(head.power / head.most))
            fall = float(head.power) / knee**2
            return fall * (2 * knee - q), fall
        assert isinstance(head, laws.CurvePump)
        droop = float(head.droop * max(abs(q), 1e-6) ** (head.exponent - 1))
        return float(head.shutoff) - droop * q, float(head.exponent) * droop

    def first_mode(self, earlier: int) -> int:
        """Return the mode to start from, given that of the last solution."""
        if self.is_closed:
            return OFF
        if earlier == OFF:
            return ACTIVE if self.holds_head else FREE
        return earlier if self.regulates or earlier != ACTIVE else FREE

    def next_mode(self, mode: int, q: float, upstream: float, downstream: float) -> int:
        if self.is_closed:
            return OFF
        drop = upstream - downstream
        if self.is_two_way and self.holds_head and abs(drop) < laws.REACH:
            return self._pressure_mode(min(mode, ACTIVE), q, upstream, downstream)
        if mode != SHUT and not (self._forward if q > 0 else self._backward) and abs(q) > _TRICKLE:
            return SHUT
        if self.holds_head:
            return self._pressure_mode(mode, q, upstream, downstream)
        if mode == SHUT:
            push = drop + self._stall
            may_run = self._forward if push > 0 else self._backward
            return FREE if may_run and abs(push) > HEAD_TOLERANCE else SHUT
        if self.regulates and self.kind == "pbv":
            return ACTIVE if self._minor * q * q <= self.setting else FREE
        if self.regulates:
            holds = drop > -HEAD_TOLERANCE if mode == ACTIVE else q >= self.setting
            return ACTIVE if holds else FREE
        return FREE

    def _pressure_mode(self, mode: int, q: float, upstream: float, downstream: float) -> int:
        """A PSV is a PRV seen from the other end, with the heads turned upside down."""
        supply, held = upstream - self.setting, downstream - self.setting
        if self.kind == "psv":
            supply, held = -held, -supply
        if mode == ACTIVE:
            return FREE if supply - self._minor * q * q < -HEAD_TOLERANCE else ACTIVE
        if mode == FREE:
            return ACTIVE if held > HEAD_TOLERANCE else FREE
        if held < -HEAD_TOLERANCE and supply > held + HEAD_TOLERANCE:
            return ACTIVE if supply > HEAD_TOLERANCE else FREE
        return SHUT


def _on_line(curve: PiecewiseLinear, at: float) -> tuple[float, float]:
    x, y = curve.x.tolist(), curve.y.tolist()
    k = min(max(bisect(x, at) - 1, 0), len(x) - 2)
    slope = (y[k + 1] - y[k]) / (x[k + 1] - x[k])
    return y[k] + slope * (at - x[k]), slope
