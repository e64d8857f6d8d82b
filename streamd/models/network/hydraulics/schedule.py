"""What the file says about a moment or a stretch of time: patterns, and what may be switched."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo

import numpy as np
from scipy import sparse

from streamd.core.plain import Floats
from streamd.core.timebase import DAY_SECONDS, SECOND, WEEK_SECONDS, Micros, to_datetime
from streamd.estimators.bounds.problem import Span
from streamd.models.network.inp.elements import CLOSED, Control, Network, Pattern, Position

_A_MONDAY = datetime(2001, 1, 1)
_FEW_PATTERNS = 16
CLOCK_SLIP = 60.0
"""Seconds by which a timed control may act early or late."""


@dataclass(frozen=True, slots=True)
class Options:
    """All that a link may be set to."""

    closed: bool = False
    open: bool = False
    setting: Span | None = None
    """The range of speeds or settings that it may be working to."""

    @classmethod
    def of(cls, positions: Iterable[Position]) -> "Options":
        listed = list(positions)
        statuses = {position.status for position in listed}
        settings = [position.setting for position in listed if position.status == "set"]
        span = (min(settings), max(settings)) if settings else None
        return cls("closed" in statuses, "open" in statuses, span)

    @property
    def can_flow(self) -> bool:
        return self.open or self.setting is not None


@dataclass(frozen=True, slots=True)
class Stretch:
    """It spans [first, last) in the file's seconds. For a moment the two are equal."""

    first: float
    last: float


class Schedule:
    def __init__(self, network: Network, start: datetime | None, timezone: tzinfo) -> None:
        self._network = network
        self._timezone = timezone
        self.has_start = start is not None
        if start is None:
            start = _A_MONDAY + timedelta(seconds=network.clock_start)
        self._start = start.astimezone(timezone).replace(tzinfo=None) if start.tzinfo else start
        self.controls: dict[int, list[Control]] = {}
        for control in network.controls:
            self.controls.setdefault(control.link, []).append(control)
        timers = (each.value for each in network.controls if each.trigger == "time")
        self._end = max([network.duration, *timers])
        weights: dict[Pattern, dict[int, float]] = defaultdict(lambda: defaultdict(float))
        for index, node in enumerate(network.nodes):
            for demand in node.demands:
                weights[demand.pattern][index] += demand.base
            if node.kind == "reservoir":
                weights[node.pattern][index] = node.elevation
        self._patterns = [np.array(pattern) for pattern in weights]
        matrix = np.zeros((len(network.nodes), len(weights)))
        for column, entries in enumerate(weights.values()):
            matrix[list(entries), column] = list(entries.values())
        self._weights = sparse.csr_array(matrix)
        self._quick_weights = matrix if len(weights) <= _FEW_PATTERNS else self._weights

    def stretch(self, time: Micros, seconds: float = 0.0) -> Stretch:
        """Place a time, and the seconds after it, on the file's clock. That is the local one."""
        first = self._elapsed(time)
        last = self._elapsed(time + round(seconds * SECOND)) if seconds else first
        # When the clocks change, the times on both sides of the jump are covered.
        return Stretch(min(first, last - seconds), max(last, first + seconds))

    def _elapsed(self, time: Micros) -> float:
        local = to_datetime(time).astimezone(self._timezone).replace(tzinfo=None)
        return (local - self._start).total_seconds()

    def _periods(self, stretch: Stretch) -> range:
        first = self._network.period(stretch.first)
        return range(first, max(first, self._network.period(stretch.last - 1e-6)) + 1)

    def nominal(self, stretch: Stretch) -> Floats:
        """Return (2, nodes): the least and most demand of junctions and head of reservoirs."""
        periods = np.array(self._periods(stretch))
        factors = np.array([pattern[periods % len(pattern)] for pattern in self._patterns])
        values = self._weights @ factors.reshape(-1, len(periods))
        return np.array([values.min(axis=1), values.max(axis=1)])

    def nominal_at(self, moment: Stretch) -> Floats:
        """Return the same for a moment, as one array, and several times as fast."""
        period = self._network.period(moment.first)
        factors = [pattern.item(period % len(pattern)) for pattern in self._patterns]
        return np.asarray(self._quick_weights @ np.array(factors))

    def repeats_daily(self) -> bool:
        patterns = [*self._patterns, *(np.array(k.pattern or [1]) for k in self._network.links)]
        periods, rest = divmod(DAY_SECONDS, self._network.pattern_step)
        return all(
            np.ptp(pattern) == 0 or (not rest and (np.roll(pattern, periods) == pattern).all())
            for pattern in patterns
        )

    def by_pattern(self, link: int, stretch: Stretch) -> list[Position]:
        pattern = self._network.links[link].pattern
        speeds = [pattern[k % len(pattern)] for k in self._periods(stretch)] if pattern else []
        return [Position("set", speed) if speed > 0 else CLOSED for speed in speeds]

    def possible(self, link: int, stretch: Stretch) -> list[Position]:
        """Return every position that the file can give a link."""
        own = self.by_pattern(link, stretch) or [self._network.links[link].initial]
        return [*own, *(control.position for control in self.controls.get(link, ()))]

    def is_timed(self, link: int) -> bool:
        """Whether the clock alone decides the link's position."""
        controls = self.controls.get(link, ())
        if self._network.links[link].pattern:
            return not controls
        return bool(controls) and all(each.trigger in ("time", "clock") for each in controls)

    def timed(self, link: int, stretch: Stretch) -> list[Position]:
        """Return the positions of a timed link."""
        if by_pattern := self.by_pattern(link, stretch):
            return by_pattern
        controls, before = self.controls[link], stretch.first - CLOCK_SLIP
        if not self.covers(stretch) and any(each.trigger == "time" for each in controls):
            return self.possible(link, stretch)
        acted = [(self._last_action(each, before), k) for k, each in enumerate(controls)]
        when, latest = max(acted)
        positions = [each.position for each in controls if self.acts_in(each, stretch)]
        if when > -np.inf:
            positions.append(controls[latest].position)
        # Until a control first acts, a simulation has the file's initial status. A plant that ran
        # before time zero has what the day before left.
        zero = self._time_zero(stretch)
        if when < zero <= stretch.last:
            positions.append(self._network.links[link].initial)
        return positions

    def covers(self, stretch: Stretch) -> bool:
        """Whether a stretch is known to lie in the run that the file describes.

        Outside it, times that count from time zero say nothing about the plant.
        """
        return self.has_start and stretch.first >= 0 and stretch.last <= self._end

    def may_have_just_started(self, moment: Stretch) -> bool:
        """Whether the rules may not have been looked at yet."""
        return 0 <= moment.first - self._time_zero(moment) < self._network.rule_step

    def _time_zero(self, stretch: Stretch) -> float:
        """With no start, any Monday may be the first."""
        return 0.0 if self.has_start else stretch.last - stretch.last % WEEK_SECONDS

    def may_switch_twice(self, link: int, stretch: Stretch) -> bool:
        """Whether a link might change its status and change it back, wherever time zero is."""
        if not self.is_timed(link):
            return True
        controls, length = self.controls.get(link, ()), stretch.last - stretch.first
        return any(
            a.trigger != b.trigger or abs(a.value - b.value) <= length + 2 * CLOCK_SLIP
            for a in controls
            for b in controls
            if a.position == CLOSED != b.position
        )

    def acts_in(self, control: Control, stretch: Stretch) -> bool:
        """Whether a timed control may act in a stretch."""
        if control.trigger == "time" and not self.covers(stretch):
            return True
        when = self._last_action(control, stretch.last + CLOCK_SLIP)
        return when >= stretch.first - CLOCK_SLIP

    def _last_action(self, control: Control, until: float) -> float:
        if control.trigger == "clock":
            return until - (until + self._network.clock_start - control.value) % DAY_SECONDS
        return control.value if control.value <= until else -np.inf

    def binding_levels(self, link: int) -> Sequence[Control]:
        """Return the level controls that nothing else can override while their condition holds."""
        controls = self.controls.get(link, [])
        nodes = self._network.nodes
        if self._network.links[link].pattern or not all(
            each.node >= 0 and nodes[each.node].tank and not each.is_rule for each in controls
        ):
            return ()
        return [
            each
            for k, each in enumerate(controls)
            if not any(_overrides(later, each) for later in controls[k + 1 :])
        ]


def _overrides(later: Control, earlier: Control) -> bool:
    if (later.position == CLOSED) == (earlier.position == CLOSED):
        return False
    if later.node != earlier.node or later.trigger == earlier.trigger:
        return True
    below, above = (later, earlier) if later.trigger == "below" else (earlier, later)
    return above.value <= below.value
