"""The history in its two orders: as it arrived, to replay, and by time, to export and to learn."""

import heapq
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from streamd.config.sensor import declared_name
from streamd.config.settings import Config
from streamd.core.timebase import ALWAYS, Period
from streamd.engine.events import Arrival, Event, rejection_of, sample_of
from streamd.history.batch import REJECTION, Readings
from streamd.history.reader import History, Segment, overlaps
from streamd.ingest.samples import Input, Reason, Rejection, Sample


def as_it_came(
    history: History, config: Config | None, period: Period = ALWAYS
) -> Iterator[Input | Arrival | Event]:
    """Yield what the daemon's engine was told about the config's sensors, or about all.

    An event belongs to the period if the newest reading before it does.
    """
    newest, has_begun, known = ALWAYS.start, False, _is_declared(history, config)
    start = max(period.start, history.horizon)
    is_whole = all(span.start is None or span.start >= start for span in history.spans[:1])
    for span in history.spans:
        if span.end is not None and not overlaps(span, period):
            newest = max(newest, span.end)
            continue
        for item in _in_order(history, history.segment(span.number)):
            sample = item.sample if isinstance(item, Arrival) else item
            if isinstance(sample, Sample):
                newest, has_begun = max(newest, sample.time), has_begun or sample.time >= start
                if has_begun and period.start <= sample.time < period.end and known(sample.sensor):
                    yield item
            elif (has_begun or is_whole) and period.start <= newest < period.end:
                yield item


def by_time(history: History, period: Period = ALWAYS) -> Iterator[Readings]:
    """Yield the readings in parts, sorted by time and then by arrival. No time is in two parts."""
    period = Period(max(period.start, history.horizon), period.end)
    spans = sorted((s for s in history.spans if overlaps(s, period)), key=lambda s: s.start or 0)
    waiting: dict[int, Readings] = {}
    for span, following in zip(spans, [*spans[1:], None], strict=False):
        readings = history.segment(span.number).readings
        inside = (readings.time >= period.start) & (readings.time < period.end)
        waiting[span.number] = readings.take(inside)
        limit = following.start or 0 if following else period.end
        parts = [each.take(each.time < limit) for _, each in sorted(waiting.items())]
        rests = {number: each.take(each.time >= limit) for number, each in waiting.items()}
        waiting = {number: each for number, each in rests.items() if len(each.time)}
        ready = Readings._make(map(np.concatenate, zip(*parts, strict=True)))
        if len(ready.time):
            yield ready.take(np.argsort(ready.time, kind="stable"))


def inputs_by_time(history: History, config: Config, period: Period = ALWAYS) -> Iterator[Input]:
    """Yield the samples, late ones in their place, and whatever ended a held value."""
    known = _is_declared(history, config)
    samples = (
        sample
        for readings in by_time(history, period)
        for sample, _ in _samples(history, readings)
        if known(sample.sensor)
    )
    return heapq.merge(samples, _rejections(history, period), key=lambda item: item.time or 0)


def _rejections(history: History, period: Period) -> Iterator[Rejection]:
    """They come at the time of the readings that they arrived among, or at their own if earlier."""
    start = max(period.start, history.horizon)
    for span in history.spans:
        if span.end is not None and not overlaps(span, period):
            continue
        found = []
        for _, name, arguments in history.segment(span.number).events:
            if name == REJECTION:
                found.append(rejection_of(arguments))
            elif name == "end_value":
                sensor, time = arguments
                found.append(Rejection(Reason.OFFLINE, f"{sensor}: not heard", sensor, time))
        last = period.end if span.end is None else span.end
        timed = [r._replace(time=min(r.time, last)) for r in found if r.time is not None]
        inside = (r for r in timed if start <= (r.time or 0) < period.end)
        yield from sorted(inside, key=lambda rejection: rejection.time or 0)


def _in_order(history: History, segment: Segment) -> Iterator[Input | Arrival | Event]:
    samples = (Arrival(s, now) if now else s for s, now in _samples(history, segment.readings))
    done = 0
    for place, name, arguments in segment.events:
        yield from islice(samples, place - done)
        done = place
        yield rejection_of(arguments) if name == REJECTION else Event(name, tuple(arguments))
    yield from samples


def _samples(history: History, readings: Readings) -> Iterator[tuple[Sample, int]]:
    names = history.names
    for series, time, value, age, kind, now in zip(*(c.tolist() for c in readings), strict=True):
        yield sample_of(names[series], time, value, age, kind, now), now


def _is_declared(history: History, config: Config | None) -> Callable[[str], bool]:
    if config is None:
        return lambda _: True
    return {name for name in history.names if declared_name(config.sensors, name)}.__contains__
