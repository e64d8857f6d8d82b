"""Publishing the results that are on disk, one window at a time, until the broker has each.

The rows are sent in passes, oldest first. A row that is refused is left for a later pass. A newer
row on its topic may have been accepted by then; the newest such row stays on disk and is sent again
behind it, so that the last message on a topic is always the newest.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from paho.mqtt.reasoncodes import ReasonCode

from streamd.service.connection import Connection
from streamd.service.logs import Throttle
from streamd.service.store import Store

_ROWS_AT_ONCE = 256
_FIRST_RETRY = 10.0
_LAST_RETRY = 1800.0
_BETWEEN_PASSES = 2.0
_ANSWER_WAIT = 30.0
_PACKET_HEADER = 10
_NO_ROW = 0
_MOST_HANG_UPS = 3
_CLEARLY_SMALLER = 0.9


def retry_wait(refusals: int) -> float:
    """Return the seconds to wait after so many refusals in a row."""
    return min(_FIRST_RETRY * 2.0 ** min(refusals - 1, 20), _LAST_RETRY)


@dataclass(slots=True)
class _Sent:
    row: int
    topic: str
    size: int
    time: float
    answered: bool = False
    refusal: str | None = None


@dataclass(slots=True)
class _Hold:
    """A topic that was refused. Its later rows wait too, so that it keeps its order."""

    refusals: int = 0
    until: float | None = None
    """The time of the next try, or None during a try."""
    hung_up: bool = False
    passes_below: float = 0
    """If the size seems to be the cause, payloads below this size do not wait."""


class Outbox:
    def __init__(self, store: Store, clock: Callable[[], float] = time.monotonic) -> None:
        self.delivered: list[int] = []
        """Rows that the broker has accepted, for the next commit to delete."""
        self.published = 0
        self.refused = 0
        self.size_limit: str | None = None
        """What the broker's largest packet has kept back on this connection."""
        self._store, self._clock = store, clock
        self._throttle = Throttle()
        self._connection: Connection | None = None
        self._cursor = self._furthest = 0
        self._rows: deque[tuple[int, str, bytes]] = deque()
        self._in_flight: dict[int, _Sent] = {}
        self._holds: dict[str, _Hold] = {}
        self._undelivered: dict[str, int] = {}
        """The oldest row of each topic that this pass has not delivered."""
        self._early_rows: dict[str, int] = {}
        """The newest row of each topic that was accepted ahead of an older one."""
        self._status: tuple[int, str, bytes] | None = None
        self._hang_ups = 0
        self._pass_wanted = self._closing = False
        self._pass_began = self._progress = clock()

    @property
    def is_attached(self) -> bool:
        return self._connection is not None

    @property
    def is_idle(self) -> bool:
        unread = self._cursor < self._store.last_id or self._pass_wanted
        return not (self._in_flight or self._rows or (unread and not self._closing))

    def attach(self, connection: Connection) -> None:
        self._connection, self._status, self._closing, self.size_limit = (
            connection,
            None,
            False,
            None,
        )
        connection.published = self._answered
        self._holds = {topic: hold for topic, hold in self._holds.items() if hold.hung_up}
        self._pass_wanted = True
        self.pump()

    def detach(self) -> None:
        """A broker may refuse a message by hanging up. Find it by sending one at a time."""
        if self._connection is None:
            return
        suspect = next((sent for sent in self._in_flight.values() if sent.row != _NO_ROW), None)
        self._connection = None
        self._in_flight.clear()
        if suspect is None:
            # It broke with no result on its way, so the link is at fault and no topic is.
            self._hang_ups = 0
            self._holds.clear()
            return
        self._hang_ups += 1
        if self._hang_ups >= _MOST_HANG_UPS:
            self._hang_ups = 0
            cause = "the connection keeps ending on this message: a bad link, or too large for it"
            hold = self._hold(suspect, cause)
            hold.passes_below = _CLEARLY_SMALLER * suspect.size if hold.hung_up else 0
            hold.hung_up = True

    def send_status(self, topic: str, payload: bytes, *, last: bool = False) -> None:
        """Publish a message that is not on disk, ahead of those that are.

        After the `last`, whatever else still waits is left for the next connection.
        """
        if last:
            self._rows.clear()
            self._closing = True
        self._holds.pop(topic, None)
        self._status = (_NO_ROW, topic, payload)
        if self._rows and self._rows[0][0] == _NO_ROW:
            self._rows.popleft()
        self._rows.appendleft(self._status)
        self.pump()

    async def settle(self, seconds: float) -> bool:
        """Wait until the broker has answered everything, and return whether it has."""
        for _ in range(round(seconds * 100)):
            if self.is_idle or not (self._connection and self._connection.is_open):
                break
            await asyncio.sleep(0.01)
        return self.is_idle

    def tick(self) -> None:
        """Give up waiting for answers that do not come, and try refused topics again."""
        connection, now = self._connection, self._clock()
        if connection is None:
            return
        if not (self._in_flight and connection.is_responsive):
            self._progress = now
        elif now - self._progress > _ANSWER_WAIT:
            for sent in self._in_flight.values():
                if not sent.answered and now - sent.time > _ANSWER_WAIT:
                    sent.answered, sent.refusal = True, "it does not answer this message"
            self._answered([])
        due = (hold.until is not None and hold.until <= now for hold in self._holds.values())
        # A pass must get as far as the last one did, or new rows would never have their turn.
        reached = self._cursor > self._furthest or self._cursor >= self._store.last_id
        if now - self._pass_began > _BETWEEN_PASSES and reached and any(due):
            self._pass_wanted = True
            self.pump()

    def pump(self) -> None:
        connection = self._connection
        if connection is None or not connection.is_open:
            return
        if self._pass_wanted and not self._closing:
            if self._in_flight:
                return
            self._begin_pass()
        window, now = 1 if self._hang_ups else connection.window, self._clock()
        if len(self._rows) < connection.window and not self._closing:
            self._fetch()
        while self._rows and len(self._in_flight) < window:
            row, topic, payload = self._rows.popleft()
            hold = self._holds.get(topic)
            if hold and hold.until is not None and len(payload) >= hold.passes_below:
                self._leave_behind(row, topic)
            elif len(payload) + len(topic.encode()) + _PACKET_HEADER > connection.largest_packet:
                self._keep_too_large(row, topic, connection.largest_packet)
            else:
                newest = row >= self._early_rows.get(topic, row)
                mid = connection.publish(topic, payload, retain=newest)
                self._in_flight[mid] = _Sent(row, topic, len(payload), now)
        connection.flush()
        if not self._in_flight and not self.is_idle:
            asyncio.get_running_loop().call_soon(self.pump)

    def _begin_pass(self) -> None:
        self._pass_wanted, self._pass_began = False, self._clock()
        self._furthest, self._cursor = self._cursor, 0
        status = self._status
        unsent = status and (status[1] in self._holds or status in self._rows)
        self._rows = deque([status] if status and unsent else [])
        self._undelivered.clear()
        for hold in self._holds.values():
            if hold.until is not None and hold.until <= self._pass_began:
                hold.until = None

    def _fetch(self) -> None:
        if self._cursor < self._store.last_id:
            rows = self._store.outgoing(self._cursor, _ROWS_AT_ONCE)
            self._cursor = rows[-1][0] if len(rows) == _ROWS_AT_ONCE else self._store.last_id
            delivered = set(self.delivered)
            self._rows.extend(row for row in rows if row[0] not in delivered)

    def _answered(self, answers: list[tuple[int, ReasonCode]]) -> None:
        for mid, code in answers:
            if sent := self._in_flight.get(mid):
                sent.answered, sent.refusal = True, str(code) if code.is_failure else None
        # In the order of sending, or a row could be deleted before an older one is refused.
        for mid, sent in list(self._in_flight.items()):
            if not sent.answered:
                break
            del self._in_flight[mid]
            self._progress = self._clock()
            if sent.refusal:
                self._hold(sent, sent.refusal).passes_below = 0
            else:
                self._accepted(sent)
        self.pump()

    def _accepted(self, sent: _Sent) -> None:
        row, topic = sent.row, sent.topic
        if row == _NO_ROW:
            self._holds.pop(topic, None)
            return
        self._hang_ups, early = 0, self._early_rows.get(topic, _NO_ROW)
        if self._undelivered.get(topic, row) >= row:
            if (hold := self._holds.get(topic)) and hold.until is None:
                del self._holds[topic]
            if row == early:
                del self._early_rows[topic]
        elif row >= early:
            self._early_rows[topic] = row
            row = early if early < row else _NO_ROW
        if row != _NO_ROW:
            self.delivered.append(row)
            self.published += 1

    def _leave_behind(self, row: int, topic: str) -> None:
        self._undelivered[topic] = min(row, self._undelivered.get(topic, row))

    def _hold(self, sent: _Sent, cause: str) -> _Hold:
        self._count_refusal(sent.row, sent.topic, cause)
        hold = self._holds.setdefault(sent.topic, _Hold())
        if hold.until is None or hold.passes_below:
            hold.refusals += 1
            hold.until = self._clock() + retry_wait(hold.refusals)
        return hold

    def _keep_too_large(self, row: int, topic: str, largest: int) -> None:
        self._count_refusal(row, topic, "the message is larger than the broker allows")
        self.size_limit = (
            f"a packet may have {largest:,} bytes, so larger results are not published, and stay "
            "on disk"
        )

    def _count_refusal(self, row: int, topic: str, cause: str) -> None:
        self.refused += 1
        self._leave_behind(row, topic)
        event = "the broker refused a publish; it is kept, and tried again"
        self._throttle.warn("publish", event, topic=topic, reason=cause)
