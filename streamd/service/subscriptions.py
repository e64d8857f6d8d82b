"""Subscribing within a broker's limits: few filters in a packet, and a cap on them all.

No broker announces its cap. One refuses the filter that is too many, and another hangs up, just as
they do for a filter that is forbidden. To tell the two apart, that filter is tried in the place of
one that was granted.
"""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

from streamd.config.service import MqttSettings
from streamd.config.source import is_wildcard_topic
from streamd.core.errors import some
from streamd.service.connection import Connection, Disconnected
from streamd.service.outbox import retry_wait
from streamd.service.widening import covered, widen

_FILTERS_IN_PACKET = 8  # The quota of AWS IoT Core.
# Managed brokers have a cap below this. Beyond it, several packets are sent without waiting.
_FILTERS_TO_PIPELINE = 64
_MOST_HANG_UPS = 2


class Subscriptions:
    def __init__(
        self,
        settings: MqttSettings,
        own: Sequence[str] = (),
        remember: Callable[[], None] = lambda: None,
    ) -> None:
        """`own` are the daemon's own topics. `remember` is called when `known` has grown."""
        self.known: set[str] = set()
        """Every filter that the broker may hold for this session."""
        self.found_cap: int | None = None
        self.limit: str | None = None
        """What the cap has changed, if it has changed anything."""
        self.interrupted = False
        """Whether the last update ended with the connection."""
        self._settings, self._own, self._remember = settings, list(own), remember
        self._granted: dict[str, None] = {}
        """The filters that were granted on this connection, in order."""
        self._packet = _FILTERS_IN_PACKET
        self._tried_in_place: set[str] = set()
        self._hang_ups: Counter[str] = Counter()
        self._retry_at: dict[str, float] = {}
        self._wide_refusals = 0
        self._widen_after = 0.0
        self._cap_doubts = 0
        self._cap_expires = math.inf

    @property
    def refused_own(self) -> list[str]:
        return [each for each in self._own if each not in self._granted]

    def resume(self, connection: Connection) -> None:
        """Begin on a new connection. On a bad link, go on from where the last one broke."""
        kept = self._granted if self.interrupted and connection.session_present else ()
        self._granted = {each: None for each in kept if each not in self._own}

    async def update(self, connection: Connection, wanted: Sequence[str]) -> list[str]:
        """Subscribe to what covers `wanted` and to no more. Return those that stay unheard."""
        if time.monotonic() >= self._cap_expires:
            self.found_cap, self._cap_expires = None, math.inf
        self.interrupted, plan = True, None
        while plan != (plan := self._plan(connection, wanted)):
            await self._follow(connection, plan)
            wide = set(plan).difference(wanted, self._own)
            if wide.difference(self._granted) and self._plan_fits(plan):
                self._wide_refusals += 1
                self._widen_after = time.monotonic() + retry_wait(self._wide_refusals)
        self.interrupted, self._packet = False, _FILTERS_IN_PACKET
        heard = covered(wanted, list(self._granted))
        unheard = [each for each in wanted if each not in heard]
        self.limit = self._describe(wanted, unheard)
        # A bad link can pass for a cap, so one that leaves a sensor out has to be found again.
        if not self.found_cap or len(covered(unheard, plan)) == len(unheard):
            self._cap_expires = math.inf
        elif self._cap_expires == math.inf:
            self._cap_doubts += 1
            self._cap_expires = time.monotonic() + retry_wait(self._cap_doubts)
        return unheard

    @property
    def _cap(self) -> int | None:
        return self._settings.max_subscriptions or self.found_cap

    def _plan(self, connection: Connection, wanted: Sequence[str]) -> list[str]:
        if not connection.offer.wildcards:  # To ask for one would end the connection.
            wanted = [each for each in wanted if not is_wildcard_topic(each)]
        if self._cap and connection.offer.wildcards and time.monotonic() >= self._widen_after:
            wanted = widen(wanted, self._cap - len(self._own), self._settings.prefix)
        return list(dict.fromkeys([*self._own, *wanted]))[: self._cap]

    def _describe(self, wanted: Sequence[str], unheard: list[str]) -> str | None:
        if not self._cap or len({*self._own, *wanted}) <= self._cap:
            return None
        effects = []
        if wide := sorted(set(self._granted).difference(wanted, self._own)):
            effects.append(f"streamd takes all of {some(wide, 3)} and drops what it does not need")
        if unheard:
            effects.append(f"nothing is heard on {some(unheard, 3)}")
        return f"a connection may have {self._cap} subscriptions, so {', and '.join(effects)}"

    async def _follow(self, connection: Connection, plan: list[str]) -> None:
        # On disk first, or a crash could leave a subscription that nothing remembers.
        if not self.known.issuperset(plan):
            self.known.update(plan)
            self._remember()
        stale = sorted(self.known.difference(plan))
        # Where there is room the old filters go last, so that no message falls between the two.
        if self._cap and len(self.known) > self._cap:
            await self._drop(connection, stale)
            stale = []
        refused = await self._add(connection, plan)
        await self._drop(connection, stale)
        if refused and stale:
            refused = await self._add(connection, plan)
        if refused and refused[-1] not in self._tried_in_place:
            await self._try_in_place(connection, refused[-1])
            if self._plan_fits(plan):
                await self._add(connection, plan)

    def _plan_fits(self, plan: list[str]) -> bool:
        return not self._cap or len(plan) <= self._cap

    async def _add(self, connection: Connection, plan: list[str]) -> list[str]:
        """Subscribe to what is missing, and return what is refused or keeps ending the link."""
        missing, now = [each for each in plan if each not in self._granted], time.monotonic()
        suspects = [each for each in missing if self._hang_ups[each] >= _MOST_HANG_UPS]
        if untried := [each for each in suspects if each not in self._tried_in_place]:
            missing = missing[: missing.index(untried[0])]
        due = [each for each in missing if self._retry_at.get(each, now) <= now]
        packets = [[each] for each in due if each in self._own]
        packets += _packets([each for each in due if each not in self._own], self._packet)
        while packets:
            count = 1 + len(self._granted) // _FILTERS_TO_PIPELINE if self._packet > 1 else 1
            wave, packets = packets[:count], packets[count:]
            asked = (self._ask(connection, packet) for packet in wave)
            for outcome in await asyncio.gather(*asked, return_exceptions=True):
                if outcome:
                    raise outcome
        return [each for each in missing if each not in self._granted] + untried[:1]

    async def _try_in_place(self, connection: Connection, refused: str) -> None:
        """Find out whether the filter is one too many, and if so set the cap."""
        self._tried_in_place.add(refused)
        spare = next((each for each in (*self._own, *self._granted) if each in self._granted), None)
        if spare is None:
            return
        await connection.unsubscribe([spare])
        del self._granted[spare]
        await self._ask(connection, [refused])
        earlier = self.found_cap
        if refused in self._granted:
            self.found_cap = len(self._granted)
        await self._ask(connection, [spare], blame=False)
        if spare in self._granted:
            self.found_cap = earlier
        else:  # It may be refusing everything for now, as under a rate limit.
            self._tried_in_place.discard(refused)

    async def _ask(self, connection: Connection, packet: list[str], *, blame: bool = True) -> None:
        try:
            # A command must keep its retain flag, or one published as retained would be obeyed.
            is_command = packet == [f"{self._settings.prefix}/command"]
            refused = await connection.subscribe(packet, keep_retain=is_command)
        except Disconnected:
            if len(packet) > 1:
                self._packet = 1
            elif blame:
                self._hang_ups.update(packet)
                if (count := self._hang_ups[packet[0]] - _MOST_HANG_UPS) > 0:
                    self._retry_at[packet[0]] = time.monotonic() + retry_wait(count)
            raise
        for each in packet:
            if each not in refused:
                self._granted[each] = None
                self._tried_in_place.discard(each)
                self._hang_ups.pop(each, None)

    async def _drop(self, connection: Connection, filters: list[str]) -> None:
        for packet in _packets(filters, _FILTERS_IN_PACKET):
            await connection.unsubscribe(packet)
            for each in packet:
                self.known.discard(each)
                self._granted.pop(each, None)


def _packets(filters: list[str], size: int) -> Iterable[list[str]]:
    return (filters[start : start + size] for start in range(0, len(filters), size))
