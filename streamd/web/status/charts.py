"""The page's charts, drawn from the history in a thread, so that the intake goes on meanwhile."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from itertools import chain

import numpy as np

from streamd.config.sensor import SensorSettings, declared_name
from streamd.config.settings import Config
from streamd.core.plain import Floats, Plain
from streamd.core.timebase import SECOND, Period
from streamd.history.reader import History
from streamd.history.variables import Variable
from streamd.web.envelope import FINEST, encode, envelope_of, thin
from streamd.web.traces import READINGS

_LATEST_ROWS = 1500
_BUCKETS = 300
_THIN_AT = 20_000
_MOST_CACHED = 36


class Charts:
    def __init__(self) -> None:
        self._turn = asyncio.Lock()
        self._archived: dict[tuple[object, ...], tuple[Floats, float]] = {}
        """The archive's part of the last charts. The page asks for them again every second."""

    async def draw(
        self,
        opener: Callable[[], History],
        config: Config,
        variables: Sequence[Variable],
        period: Period | None,
    ) -> list[dict[str, Plain]]:
        def work() -> list[dict[str, Plain]]:
            history = opener()
            return [
                self._chart(history, each, _sensor(config, each.model, each.name), period)
                for each in variables
            ]

        async with self._turn:
            return await asyncio.to_thread(work)

    def _chart(
        self,
        history: History,
        variable: Variable,
        raw: SensorSettings | None,
        period: Period | None,
    ) -> dict[str, Plain]:
        series = variable.series
        key = (series, period, history.last_archived, raw and raw.conversion and repr(raw))
        if key not in self._archived:
            if len(self._archived) >= _MOST_CACHED:
                del self._archived[next(iter(self._archived))]
            pages = history.archived_rows(series, period or Period())
            envelopes = (_envelope(rows, raw) for rows in pages)
            self._archived[key] = _thinned(envelopes) if period else (_latest(envelopes), FINEST)
        archived, width = self._archived[key]
        envelope = _joined(
            [archived, _envelope(history.recent_rows(series, period or Period()), raw)]
        )
        if period is None:
            envelope = envelope[-_LATEST_ROWS:]
        latest = None if period or not len(envelope) else encode(envelope[-1:])
        return {"envelope": encode(thin(envelope, _BUCKETS, width)[0]), "latest": latest}


def envelope_during(
    history: History, config: Config, model: str, series: str, period: Period
) -> Floats:
    raw = _sensor(config, model, series)
    pages = chain(history.archived_rows(series, period), [history.recent_rows(series, period)])
    return _thinned(_envelope(rows, raw) for rows in pages)[0]


def _sensor(config: Config, model: str, name: str) -> SensorSettings | None:
    """Return the sensor's settings, if the chart is of its raw readings."""
    if model != READINGS:
        return None
    return config.sensors.get(declared_name(config.sensors, name) or "")


def _envelope(rows: Floats, raw: SensorSettings | None) -> Floats:
    rows[:, 0] /= SECOND
    if raw:
        rows[:, 5] = raw.scale * rows[:, 5] + raw.offset
    return envelope_of(rows)


def _joined(parts: list[Floats]) -> Floats:
    envelope = np.vstack([envelope_of(np.empty((0, 6))), *parts])
    return envelope[np.argsort(envelope[:, 0], kind="stable")]


def _latest(envelopes: Iterable[Floats]) -> Floats:
    parts, count = [], 0
    for envelope in envelopes:
        parts.append(envelope)
        if (count := count + len(envelope)) >= _LATEST_ROWS:
            break
    return _joined(parts)[-_LATEST_ROWS:]


def _thinned(envelopes: Iterable[Floats]) -> tuple[Floats, float]:
    parts: list[Floats] = []
    count, width = 0, FINEST
    for envelope in envelopes:
        parts.append(envelope)
        if (count := count + len(envelope)) > _THIN_AT:
            merged, width = thin(_joined(parts), _BUCKETS, width)
            parts, count = [merged], len(merged)
    return thin(_joined(parts), _BUCKETS, width)
