"""The positions that the promises and the sensors allow each pump, valve and tank at one step.

Each is one of the modes of `bounds.modes`, or a part of one, as the hydraulic solver takes it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from math import inf, log, sqrt
from typing import NamedTuple

from streamd.estimators.bounds.problem import Span
from streamd.models.network.hydraulics import rules
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.hydraulics.schedule import Options, Stretch
from streamd.models.network.inp.elements import CLOSED, OPEN, Position
from streamd.models.network.inp.variables import REGULATORS

ANYTHING = (-inf, inf)
_SLOWEST = 0.05
_LEAST_GAIN, _MOST_GAIN = 1e-3, 1e7
"""These stand for a multiple of nothing, and for the unlimited one of a throttled valve."""


@dataclass(frozen=True, slots=True)
class Setup:
    name: str
    position: Position = CLOSED
    theta: Span = (0.0, 0.0)
    """The range of the link's parameter in `steady.devices`."""
    speed: Span = (0.0, 0.0)
    heads: tuple[tuple[int, Span], ...] = ()
    """It is allowed only while these tanks stand within these heads."""
    is_idle: bool = False
    """It is allowed only if the water itself holds the link shut."""


class LinkReadings(NamedTuple):
    """What the sensors of one link allow."""

    status: Span = ANYTHING
    setting: Span = ANYTHING
    may_be_still: bool | None = None
    """This is None without a reading of its flow."""


def _logarithms(least: float, most: float) -> Span:
    most = max(most, _LEAST_GAIN**2)
    return log(max(least, _LEAST_GAIN * min(most, 1.0))), log(most)


def _loss_gain(plant: Plant, link: int) -> Span:
    error = plant.tolerances.head_loss.relative.item(link)
    least, most = plant.tolerances.resistance[:, link].tolist()
    return least * (1 - error), most * (1 + error)


def log_gains(plant: Plant, link: int) -> Span:
    """Return the range of the logarithm of the factor on a link's loss."""
    return _logarithms(*_loss_gain(plant, link))


class LinkSetups:
    """Lists the setups of one link, the likeliest first."""

    def __init__(self, plant: Plant, index: int) -> None:
        self._plant, self._index, self._link = plant, index, plant.network.links[index]
        schedule = plant.schedule
        self._levels = schedule.binding_levels(index) if plant.obeys(index) else ()
        is_timed = plant.obeys(index) and schedule.is_timed(index)
        self._has_rules = (
            plant.is_strict
            and plant.obeys(index)
            and not is_timed
            and len(self._levels) < len(schedule.controls.get(index, ()))
        )
        self.is_fixed = not (
            is_timed or self._has_rules or self._link.pattern or index in plant.with_setting
        )
        """Whether its setups depend only on its status and flow, and not on the time."""
        self._known: dict[LinkReadings, list[Setup]] = {}

    def at(self, moment: Stretch, read: LinkReadings) -> list[Setup]:
        if not self.is_fixed:
            return self._listed(moment, read)
        if read not in self._known:
            self._known[read] = self._listed(moment, read)
        return self._known[read]

    def as_shown(self, moment: Stretch, read: LinkReadings) -> Setup:
        """Return a setup for a link that is allowed none, so that other readings still count."""
        listed = self.at(moment, read) or self.at(moment, LinkReadings())
        working = [each for each in listed if each.name != "closed" and read.status[1] >= 1]
        return working[0] if working else Setup("closed")

    def _listed(self, moment: Stretch, read: LinkReadings) -> list[Setup]:
        options = self._plant.options(self._index, moment)
        if options.setting:
            (least, most), (lower, upper) = options.setting, read.setting
            options = replace(options, setting=(max(least, lower), min(most, upper)))
        if read.status[0] > read.status[1] or (
            options.setting and options.setting[0] > options.setting[1]
        ):
            return []
        is_idle = read.status[1] < 1
        working = [replace(each, is_idle=is_idle) for each in self._working(options)]
        working = [each for plain in working for each in self._obeying(plain, moment, True)]
        may_close = options.closed and read.status[0] <= 0 and read.may_be_still is not False
        closed = list(self._obeying(Setup("closed"), moment, False)) if may_close else []
        is_likely_closed = self._link.initial == CLOSED
        if read.status != ANYTHING or (self._link.kind == "pump" and read.may_be_still):
            is_likely_closed = True
        return closed + working if is_likely_closed else working + closed

    def _working(self, options: Options) -> Iterator[Setup]:
        plant, index, link = self._plant, self._index, self._link
        if link.kind == "pump" and options.setting:
            (slowest, fastest), spread = options.setting, sqrt(plant.pumps[index].spread)
            gains = _logarithms(*(gain / spread for gain in plant.pump_gain(index)))
            if index in plant.with_setting and slowest <= _SLOWEST:
                yield Setup("at rest")
            if fastest > _SLOWEST:
                yield Setup("set", Position("set"), gains, (max(slowest, _SLOWEST), fastest))
        elif link.kind in REGULATORS:
            if options.setting:
                least, most = plant.tolerances.valve_setting.around(*options.setting, index)
                yield Setup("set", Position("set"), (float(least), float(most)))
            if options.open:
                yield Setup("open", OPEN)
        elif link.kind in ("tcv", "pcv"):
            yield from self._throttles(options)
        elif options.can_flow and link.kind != "pump":
            yield Setup("open", OPEN, log_gains(plant, index))

    def _throttles(self, options: Options) -> Iterator[Setup]:
        least, most = _loss_gain(self._plant, self._index)
        wide_open = self._link.minor_loss if self._link.kind == "tcv" else 100.0
        for setting in dict.fromkeys([*(options.setting or ()), *[wide_open] * options.open]):
            name, gains = f"at {setting:g}", (least, most)
            if self._index in self._plant.tolerances.throttled:
                gains = least, _MOST_GAIN
                if self._link.kind == "tcv" and setting < 1:
                    gains, setting = (least * setting, _MOST_GAIN), 1.0
            yield Setup(name, Position("set", setting), _logarithms(*gains))

    def _obeying(self, setup: Setup, moment: Stretch, is_open: bool) -> Iterator[Setup]:
        """Add the levels at which no control or rule calls for the other status."""
        plant, heads = self._plant, []
        for control in self._levels:
            if (control.position == CLOSED) == is_open:
                head = plant.elevation.item(control.node) + control.value
                error = plant.level_error.item(control.node)
                is_above = control.trigger == "below"
                span = (head - error, inf) if is_above else (-inf, head + error)
                heads.append((control.node, span))
        cases = rules.cases(plant, self._index, moment) if self._has_rules else [({}, None)]
        for case, forced in cases:
            if forced in (None, is_open):
                yield replace(setup, heads=(*heads, *case.items()))


class TankSetups:
    """A tank at a limit may shut its links."""

    def __init__(self, plant: Plant, place: int) -> None:
        node, (empty, full) = plant.tanks.item(place), plant.tank_limits[:, place].tolist()
        error, tank = plant.level_error.item(node), plant.network.nodes[node].tank
        self._empty, self._full = (
            empty + error,
            full - error if tank and not tank.overflows else inf,
        )
        self._between = Setup("between")
        self._limits = (
            Setup("empty", heads=((node, (-inf, self._empty)),)),
            Setup("full", heads=((node, (self._full, inf)),)),
        )

    def at(self, heads: Span) -> list[Setup]:
        """List the setups that some of these heads allow, the likeliest first."""
        setups, middle = [self._between], sum(heads) / 2
        if heads[0] <= self._empty:
            setups.insert(0 if middle < self._empty else len(setups), self._limits[0])
        if heads[1] >= self._full:
            setups.insert(0 if middle > self._full else len(setups), self._limits[1])
        return setups


def choose(
    listing: Mapping[int, list[Setup]], heads: dict[int, Span], preferred: Mapping[int, str]
) -> tuple[dict[int, Setup], list[tuple[int, str]]]:
    """Give each link and tank a setup, if one is left for it, and narrow `heads` to suit them.

    Also return the keys and names of the other setups that are worth a try.
    """
    setups, others = {}, dict[tuple[int, str], None]()
    # Those with no choice come first, so that another's preference cannot rule them out.
    for key in sorted(listing, key=lambda key: len(listing[key])):
        allowed = [(s, left) for s in listing[key] if (left := _narrowed(heads, s)) is not None]
        if not allowed:
            continue
        wanted = (each for each in allowed if each[0].name == preferred.get(key))
        setups[key], left = next(wanted, allowed[0]) if key in preferred else allowed[0]
        heads.update(left)
        for setup, _ in allowed:
            if setup.name != setups[key].name and not setup.is_idle:
                others[key, setup.name] = None
    return setups, list(others)


def _narrowed(heads: Mapping[int, Span], setup: Setup) -> dict[int, Span] | None:
    """Return the heads that the tanks of a setup are left with, or None if one has none."""
    left: dict[int, Span] = {}
    for node, (lower, upper) in setup.heads:
        least, most = left.get(node) or heads[node]
        left[node] = least, most = max(least, lower), min(most, upper)
        if least > most:
            return None
    return left
