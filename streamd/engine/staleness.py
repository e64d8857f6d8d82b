"""Noticing silence: the site's event clock, and the sensors that wait on it."""

import heapq
from collections.abc import Callable
from typing import NamedTuple

from streamd.core.timebase import DAY, Micros
from streamd.engine.checks import SensorChecks
from streamd.engine.clock import GRACE, NEVER, EventClock

_LEAP = 30 * DAY


class _Outage(NamedTuple):
    start: Micros
    end: Micros
    clock: Micros
    """The site's clock at the end of the outage."""


def _is_sparkplug(checks: SensorChecks) -> bool:
    return checks.settings.format == "sparkplug"


class StalenessMonitor:
    def __init__(self, clock: EventClock, changed: Callable[[str], None]) -> None:
        self.clock = clock
        self._changed = changed
        self._sensors: dict[str, SensorChecks] = {}
        self._unheard: list[SensorChecks] = []
        """Sensors whose silence has no start on the clock yet, as no fresh sample has come."""
        self._waited = 0
        self._queue: list[tuple[Micros, str]] = []
        self._outage: _Outage | None = None
        self._sparkplug_up = True
        self._sparkplug_outage = (NEVER, NEVER)
        """The start and end of the last Sparkplug outage, on the site's clock."""
        self._waited_for_sparkplug = 0

    def add(self, checks: SensorChecks) -> None:
        self._sensors[checks.name] = checks
        if checks.stale_after and checks.heard == NEVER:
            self._unheard.append(checks)
        self.schedule(checks)

    def schedule(self, checks: SensorChecks) -> None:
        """A deadline that has moved later keeps its place in the queue until that comes up."""
        due = checks.due()
        if due is not None and (checks.next_check is None or due < checks.next_check):
            checks.next_check = due
            heapq.heappush(self._queue, (due, checks.name))

    def hear(self, time: Micros, *, fresh: bool) -> None:
        """Move the clock to a time stamp. One that is not `fresh` may be from before we began."""
        if time - self.clock.newest > _LEAP:
            # What came before was only retained, so the others had no chance to be heard.
            for checks in self._sensors.values():
                if checks.time == NEVER != checks.heard and not checks.silent:
                    checks.heard = time
                    self._changed(checks.name)
        self.clock.hear(time)
        if fresh and self._unheard:
            for checks in self._unheard:
                if checks.heard == NEVER:
                    checks.heard = time
                    self._changed(checks.name)
                    self.schedule(checks)
            self._unheard.clear()
        self._wake(by_sample=True)

    def wait(self, elapsed: Micros, now: Micros) -> None:
        self.clock.wait(elapsed)
        self._wake(by_sample=False)
        self._waited += elapsed
        if self._sparkplug_up:
            self._waited_for_sparkplug += elapsed
        self._unheard = [checks for checks in self._unheard if checks.heard == NEVER]
        for checks in self._unheard:
            waited = self._waited_for_sparkplug if _is_sparkplug(checks) else self._waited
            if checks.silent:
                checks.wake(now)
            elif waited - GRACE >= checks.stale_after:
                checks.fall_silent(now)
                self._changed(checks.name)

    def forget_waits(self) -> None:
        """Forget what is not saved, as a restart does."""
        self._waited = self._waited_for_sparkplug = 0
        self._outage, self._sparkplug_up, self._sparkplug_outage = None, True, (NEVER, NEVER)

    def note_outage(self, start: Micros, end: Micros) -> None:
        """Note that nothing could be heard between two wall times."""
        if self._outage and self._outage.start <= self.clock.newest < self._outage.end:
            start = self._outage.start
        self._outage = _Outage(start, end, self.clock.now)

    def note_sparkplug_link(self, *, up: bool) -> None:
        if up != self._sparkplug_up:
            self._sparkplug_up, now = up, self.clock.now
            self._sparkplug_outage = (self._sparkplug_outage[0] if up else now, now)

    def is_unreachable(self, checks: SensorChecks) -> bool:
        return not self._sparkplug_up and _is_sparkplug(checks)

    def _wake(self, *, by_sample: bool) -> None:
        while self._queue and self._queue[0][0] < self.clock.now:
            time, name = heapq.heappop(self._queue)
            checks = self._sensors[name]
            if checks.next_check != time:
                continue
            checks.next_check = None
            if checks.due() == time:
                if checks.stale_at() != time:
                    checks.wake(time)
                elif (restart := self._silence_start(checks, by_sample)) > checks.heard:
                    checks.heard = restart
                else:
                    checks.fall_silent(time)
                self._changed(name)
            self.schedule(checks)

    def _silence_start(self, checks: SensorChecks, by_sample: bool) -> Micros:
        """Return from when a sensor's silence counts, if an outage is long enough to be its cause.

        A sample takes the clock across the outage, whereas waiting goes on from where it stood.
        """
        if self.is_unreachable(checks):
            return self.clock.now
        start, end = self._sparkplug_outage
        if _is_sparkplug(checks) and end > checks.heard and 4 * (end - start) >= checks.stale_after:
            return end
        outage = self._outage
        if outage is None or 4 * (outage.end - outage.start) < checks.stale_after:
            return NEVER
        if not by_sample:
            return outage.clock
        return outage.end if outage.start < checks.heard + checks.stale_after else NEVER
