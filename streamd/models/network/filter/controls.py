"""The positions in which a link's controls and rules leave it, in EPANET's order.

At one moment the rules act first. Of those that name the link, the highest priority wins, and of
equals the first in the file. A pump's speed pattern overrides them, and simple controls override
both, the last in the file winning. A link on which nothing acts stays as it was.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence

from streamd.core.timebase import DAY_SECONDS
from streamd.models.network.filter.conditions import LIKELY, SURE, Evidence, truth_of
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.hydraulics.schedule import CLOCK_SLIP, Stretch
from streamd.models.network.inp.elements import CLOSED, Control, Position

_JUST_AFTER = 0.5
"""Seconds. The times in a file are whole seconds, so none lies this soon after another."""


class LinkControls:
    def __init__(self, plant: Plant, link: int) -> None:
        self._plant, self._link = plant, link
        controls = plant.schedule.controls.get(link, [])
        simple = [each for each in reversed(controls) if not each.is_rule]
        rules = [each for each in controls if each.is_rule]
        # EPANET looks at junctions' pressures last, while it solves.
        self._simple = sorted(simple, key=lambda c: c.node < 0 or c.node in plant.tanks)
        self._rules = sorted(rules, key=lambda each: -each.priority)
        tests = [test for each in controls for group in each.condition for test in group]
        self.watches_links = any(test.link >= 0 for test in tests)
        self._is_timed = all(test.subject in ("time", "clock") for test in tests)
        marks: list[tuple[str, float]] = [(test.subject, test.value) for test in tests]
        marks += [(each.trigger, each.value) for each in simple]
        self._times = sorted({value for kind, value in marks if kind == "time"})
        clocks = {value for kind, value in marks if kind == "clock"}
        self._clocks = (clocks | {0.0}) if clocks else clocks

    def likeliest(
        self, seconds: float, evidence: Evidence, earlier: Position, since: float | None
    ) -> Position:
        """Follow the file from `since`, when the link was at `earlier`, or from long before."""
        if self._is_timed:
            # The clock alone decides, so one step's doubtful readings do not outlast it.
            since = None
            if self._plant.schedule.has_start:
                earlier = self._plant.network.links[self._link].initial
        return self._follow([earlier], seconds, since, LIKELY, evidence, evidence)[0]

    def allowed(
        self, seconds: float, evidence: Evidence, positions: Sequence[Position]
    ) -> set[Position]:
        """Return those of `positions` that a plant which obeys the file may be in."""
        lag = CLOCK_SLIP + (self._plant.network.rule_step if self._rules else 0)
        if self._plant.schedule.has_start and 0 <= seconds < lag:
            return set(positions)
        moments = [*self._moments(seconds + CLOCK_SLIP, seconds - lag), seconds - lag]
        return {
            position
            for moment in moments
            for position in self._follow(positions, moment, None, SURE, evidence, None)
        }

    def _follow(
        self,
        start: Sequence[Position],
        seconds: float,
        since: float | None,
        enough: int,
        now: Evidence | None,
        before: Evidence | None,
    ) -> list[Position]:
        """Return the possible positions, taking a truth of `enough` as settled.

        Of several, the one that needs the fewest doubtful actions comes first.
        """
        history = []
        for moment in self._moments(seconds, since):
            actions = self._actions(moment, enough, now if moment == seconds else before)
            history.append(actions)
            if all(each is not None and not each.only_opens for each in actions):
                break  # Nothing earlier matters.
        positions = list(start)
        for actions in reversed(history):
            after = (_after(each, position) for each in reversed(actions) for position in positions)
            positions = list(dict.fromkeys(after))
        return positions

    def _moments(self, seconds: float, since: float | None) -> Iterator[float]:
        """Yield `seconds`, and then backwards each time at which a condition may have changed."""
        yield seconds
        is_running = self._plant.schedule.has_start and seconds >= 0
        if since is None or since > seconds:
            since = -_JUST_AFTER if is_running else seconds - DAY_SECONDS
        first, last = bisect_left(self._times, since), bisect_right(self._times, seconds)
        of_day = seconds + self._plant.network.clock_start
        marks = [seconds - (of_day - clock) % DAY_SECONDS for clock in self._clocks]
        marks += self._times[first:last] + ([0.0] if is_running else [])
        moments = sorted({*marks, *(mark + _JUST_AFTER for mark in marks)}, reverse=True)
        yield from (each for each in moments if since < each < seconds)

    def _actions(
        self, seconds: float, enough: int, evidence: Evidence | None
    ) -> list[Control | None]:
        """Return the controls that may win at a moment, and last None if none need act."""
        by_pattern = self._plant.schedule.by_pattern(self._link, Stretch(seconds, seconds))
        actions: list[Control] = []
        for control in self._simple if by_pattern else self._simple + self._rules:
            truth = truth_of(self._plant, control, seconds, evidence)
            if truth <= -enough:
                continue
            # Whether or not a condition holds, its THEN or its ELSE acts.
            is_other_branch = any(
                each.condition == control.condition and each.is_else != control.is_else
                for each in actions
            )
            actions.append(control)
            if truth >= enough or is_other_branch:
                return [*actions]
        return [*actions, Control(self._link, by_pattern[0], "any") if by_pattern else None]


def _after(action: Control | None, position: Position) -> Position:
    if action is None or (action.only_opens and position != CLOSED):
        return position
    return action.position
