"""The recent past of every variable, for the live charts, within a fixed budget of memory."""

from collections.abc import Callable

from streamd.web.traces import ROW, Trace, Traces

BUDGET = 25 * 10**6
MOST_ROWS = 1500
_MOST_WATCHED = 36
_BYTES_PER_TRACE = 260
_GROWTH = 1.25


class RecentTraces(Traces):
    """Variables share the budget evenly, but the last few to be looked at keep `MOST_ROWS`.

    The oldest rows give way. Nothing is saved: the long record is the historian's job.
    """

    def __init__(self, budget: int = BUDGET) -> None:
        super().__init__()
        self._shared = budget - _MOST_WATCHED * MOST_ROWS * ROW.size
        self._watched: dict[Trace, None] = {}
        self._count = 0
        self._plan()

    def admit(self, trace: Trace) -> None:
        trace.resize(self._rows)
        self._count += 1
        if self._count > self._planned:
            self._plan()

    def make_room(self, trace: Trace) -> None:
        trace.cursor, trace.wrapped = 0, True

    def watch(self, trace: Trace) -> None:
        self._watched.pop(trace, None)
        self._watched[trace] = None
        trace.resize(MOST_ROWS)
        if len(self._watched) > _MOST_WATCHED:
            oldest = next(iter(self._watched))
            del self._watched[oldest]
            oldest.resize(self._rows)

    def keep(self, wanted: Callable[[Trace], bool]) -> None:
        """Forget the other variables, and share out what they had."""
        for trace in [trace for trace in self if not wanted(trace)]:
            del self.models[trace.model][trace.name]
            self._watched.pop(trace, None)
            self._count -= 1
        self._plan()

    def _plan(self) -> None:
        """Leave room for some more variables, so that this is seldom needed."""
        self._planned = int(_GROWTH * self._count) + 16
        rows = (self._shared // self._planned - _BYTES_PER_TRACE) // ROW.size
        self._rows = max(1, min(rows, MOST_ROWS))
        for trace in self:
            if trace not in self._watched:
                trace.resize(self._rows)
