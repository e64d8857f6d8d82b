"""The `connection` alarm: one for the broker, whichever connection to it has failed."""

from collections.abc import Iterable

from streamd.core.timebase import SECOND, Micros
from streamd.engine.core import Engine
from streamd.service.link import Link

_ALARM_AFTER = 30 * SECOND
# The connections come back one after the other, and the last is not to blame for that.
_CATCH_UP = 10 * SECOND


class OutageAlarm:
    def __init__(self) -> None:
        self._since: dict[Link, Micros] = {}
        self._blamed: Link | None = None
        self._clear = False
        """Whether the alarm is known to be clear. At a start, it may stand from the last run."""

    def update(self, engine: Engine, links: Iterable[Link], now: Micros) -> None:
        failing = (link for link in links if not (link.ready and link.is_steady))
        self._since = {link: self._since.get(link, now) for link in failing}
        if not self._since:
            if not self._clear:
                engine.report_connection(now, None)
            self._blamed, self._clear = None, True
            return
        if self._blamed and self._blamed not in self._since:
            self._since = dict.fromkeys(self._since, now - _ALARM_AFTER + _CATCH_UP)
            self._blamed = None
        link, since = next(iter(self._since.items()))
        if link is not self._blamed and now - since > _ALARM_AFTER:
            # An alarm that stands keeps its message, so another cause has to raise it anew.
            engine.report_connection(now, None)
            engine.report_connection(now, link.alarm_message)
            self._blamed, self._clear = link, False
