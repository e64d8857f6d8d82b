"""Noticing silence: the site's event clock, and the sensors that wait on it."""

import heapq
from collections.abc import Callable

from streamd.engine.checks import SensorChecks
from streamd.engine.clock import GRACE, NEVER, EventClock
from streamd.timebase import Micros


class Watch:
    def __init__(self, newest: Micros, changed: Callable[[str], None]) -> None:
        self.clock = EventClock(newest)
        self._changed = changed
        self._sensors: dict[str, SensorChecks] = {}
        self._unheard: list[SensorChecks] = []
        self._queue: list[tuple[Micros, str]] = []
        self._outage: tuple[Micros, Micros] | None = None

    def add(self, checks: SensorChecks) -> None:
        self._sensors[checks.name] = checks
        if checks.stale_after and checks.heard == NEVER:
            self._unheard.append(checks)
        self.schedule(checks)

    def schedule(self, checks: SensorChecks) -> None:
        """A deadline that has moved later keeps its place in the queue until that comes up."""
        due = checks.due()
        if due is not None and (checks.alarm_clock is None or due < checks.alarm_clock):
            checks.alarm_clock = due
            heapq.heappush(self._queue, (due, checks.name))

    def hear(self, time: Micros, *, fresh: bool) -> None:
        """Move the clock to a time stamp. One that is not `fresh` may be from before we began."""
        self.clock.hear(time)
        if fresh:
            self._start_counting()
        self._wake(self._outage)

    def wait(self, elapsed: Micros, now: Micros) -> None:
        self.clock.wait(elapsed)
        if self.clock.newest != NEVER:
            if self.clock.silence > GRACE:
                self._start_counting()
            self._wake(None)
            return
        for checks in self._unheard:
            if checks.silent:
                checks.check(now)
            elif self.clock.silence - GRACE >= checks.stale_after:
                checks.fall_silent(now)
                self._changed(checks.name)

    def excuse(self, start: Micros, end: Micros) -> None:
        """Note that nothing could be heard between two wall times."""
        if self._outage is not None and self.clock.newest < self._outage[1]:
            start = self._outage[0]
        self._outage = (start, end)
        self.clock.silence, self.clock.now = 0, self.clock.newest

    def _start_counting(self) -> None:
        for checks in self._unheard:
            if checks.heard == NEVER:
                checks.heard = self.clock.newest
                self._changed(checks.name)
                self.schedule(checks)
        self._unheard.clear()

    def _wake(self, outage: tuple[Micros, Micros] | None) -> None:
        while self._queue and self._queue[0][0] < self.clock.now:
            time, name = heapq.heappop(self._queue)
            checks = self._sensors[name]
            if checks.alarm_clock != time:
                continue
            checks.alarm_clock = None
            if checks.due() == time:
                if checks.stale_at() != time:
                    checks.check(time)
                elif outage and _explains(outage, checks):
                    checks.heard = outage[1]
                else:
                    checks.fall_silent(time)
                self._changed(name)
            self.schedule(checks)


def _explains(outage: tuple[Micros, Micros], checks: SensorChecks) -> bool:
    """Whether an outage fell into a sensor's silence, and is long enough to be its cause."""
    start, end = outage
    overlaps = checks.heard < end and start < checks.heard + checks.stale_after
    return overlaps and 4 * (end - start) >= checks.stale_after
