"""Delivering notifications. Each destination has its own task, and delays no other.

A notice is sent only once it is on disk, and is marked as told only once it has been accepted. A
kill between the two repeats it, and none is lost.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Coroutine
from typing import Any

from streamd.core.errors import RunError, UserError
from streamd.service.intake import wall_clock
from streamd.service.ledger import Ledger
from streamd.service.logs import log
from streamd.service.notify.by_alertmanager import alerts_of, post_alerts
from streamd.service.notify.by_apprise import send_letter
from streamd.service.notify.notices import Notice, Tray
from streamd.service.notify.wording import Wording

Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]

_LULL = 1.0
_LONGEST_GATHERING = 10
_MOST_SINGLY = 3
# ISA-18.2 calls more than ten alarms in ten minutes a flood.
_FLOOD, _FLOOD_SECONDS = 10, 600.0
_DIGEST_EVERY = 60.0
_REPEAT_EVERY = 30.0
_FIRST_RETRY, _LONGEST_RETRY = 1.0, 60.0
_LAST_WAIT = 3.0


class Courier:
    def __init__(self, tray: Tray, ledger: Ledger, wording: Wording) -> None:
        self.tray, self._ledger, self._wording = tray, ledger, wording
        self.sent = self.failures = 0
        self.problem: str | None = None
        self.idle = asyncio.Event()
        self.idle.set()
        self._times: deque[float] = deque(maxlen=_FLOOD)
        self._next_try, self._retry = 0.0, _FIRST_RETRY

    def tick(self, spawn: Spawn) -> None:
        if self.idle.is_set() and time.monotonic() >= self._next_try and self._is_due():
            self.idle.clear()
            spawn(self._deliver())

    def _is_due(self) -> bool:
        tray = self.tray
        pause = time.monotonic() - self._times[-1] if self._times else float("inf")
        if tray.destination.alertmanager:
            return bool(tray.waiting or (tray.notices and pause >= _REPEAT_EVERY))
        if self._is_flooded() and pause < _DIGEST_EVERY:
            waiting = (tray.notices[name] for name in tray.waiting)
            return any(not n.told and n.body["severity"] == "critical" for n in waiting)
        return bool(tray.waiting)

    def _is_flooded(self) -> bool:
        return len(self._times) == _FLOOD and time.monotonic() - self._times[0] < _FLOOD_SECONDS

    async def _deliver(self) -> None:
        tray = self.tray
        try:
            if not tray.destination.alertmanager:
                await self._gather()
            self._ledger.commit()
            if self._ledger.failure:
                return
            for batch in self._batches():
                await self._send(batch)
                tray.delivered(batch)
                self._ledger.commit()
                self._times.append(time.monotonic())
                self.sent += 1
        except (UserError, RunError) as error:
            if str(error) != self.problem:
                log.warning("cannot notify; trying again", to=tray.label, reason=str(error))
            self.problem, self.failures = str(error), self.failures + 1
            self._next_try = time.monotonic() + self._retry
            self._retry = min(2 * self._retry, _LONGEST_RETRY)
        else:
            if self.problem:
                log.info("notifications are delivered again", to=tray.label)
            self.problem, self._retry = None, _FIRST_RETRY
        finally:
            self.idle.set()

    async def _gather(self) -> None:
        """Wait for a lull, so that alarms that come together go together."""
        for _ in range(_LONGEST_GATHERING):
            count = len(self.tray.waiting)
            await asyncio.sleep(_LULL)
            if len(self.tray.waiting) == count:
                return

    def _batches(self) -> list[list[Notice]]:
        takes_all = bool(self.tray.destination.alertmanager)
        due = self.tray.due(standing_too=takes_all)
        if due and (takes_all or len(due) > _MOST_SINGLY or self._is_flooded()):
            return [due]
        return [[notice] for notice in due]

    async def _send(self, batch: list[Notice]) -> None:
        destination = self.tray.destination
        if address := destination.alertmanager:
            await post_alerts(address, [*alerts_of(batch, self._wording, wall_clock())])
        else:
            await send_letter(destination, self._wording.letter(batch))


class Notifier:
    def __init__(self, ledger: Ledger, spawn: Spawn) -> None:
        self._ledger, self._spawn = ledger, spawn
        self.wording = Wording.of(ledger.site.config)
        self.couriers: dict[Tray, Courier] = {}
        self._stopping = False

    def tick(self) -> None:
        self.couriers = {
            tray: self.couriers.get(tray) or Courier(tray, self._ledger, self.wording)
            for tray in self._ledger.notices.trays.values()
        }
        for courier in () if self._stopping else self.couriers.values():
            courier.tick(self._spawn)

    async def finish(self) -> None:
        """Give what is on its way a moment to be accepted, or the next start would repeat it."""
        self._stopping = True
        if waits := [self._spawn(_until(each.idle)) for each in self.couriers.values()]:
            await asyncio.wait(waits, timeout=_LAST_WAIT)


async def _until(event: asyncio.Event) -> None:
    await event.wait()
