"""All that a report tells of a replay, gathered from its messages, and the data of its plots."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import TypeVar

from streamd.config.sensor import declared_name
from streamd.core.intervals import LARGEST
from streamd.core.plain import Plain
from streamd.core.timebase import SECOND
from streamd.engine.core import Engine
from streamd.engine.messages import Body, Message
from streamd.ingest.samples import Sample
from streamd.site import Site
from streamd.web.envelope import encode
from streamd.web.relations import URGENCY, Concerns, Gauges
from streamd.web.report.alarm_plots import evidence_for
from streamd.web.report.episodes import Episode, Episodes, Lane
from streamd.web.report.series import MOST_BUCKETS, DownsampledSeries
from streamd.web.traces import READINGS, Trace

T = TypeVar("T")
MOST_PLOTS = 1000
MOST_LANES = 40
_BUCKETS_IN_FILE = 64_000
_FEWEST_BUCKETS = 40
_READINGS_BUDGET = 50 * 10**6
_SPANS_IN_FILE = 40_000


class ReplayLog:
    def __init__(self, site: Site, episodes: Episodes | None = None) -> None:
        self.site = site
        self.series = DownsampledSeries()
        self.readings = DownsampledSeries(_READINGS_BUDGET)
        """These are kept for the sensors that turn out to have no published variable."""
        self.episodes = episodes or Episodes()
        self.qualities: defaultdict[str, Counter[str]] = defaultdict(Counter)
        """How many estimates of each quality each model gave."""

    def follow(self, inputs: Iterable[T]) -> Iterator[T]:
        """Pass the inputs on, noting their readings."""
        config, traces = self.site.config, self.readings.models.setdefault(READINGS, {})
        conversions: dict[str, tuple[float, float]] = {}
        for item in inputs:
            if isinstance(item, Sample) and abs(item.value) < LARGEST:
                if (trace := traces.get(item.sensor)) is None:
                    sensor = config.sensors.get(declared_name(config.sensors, item.sensor) or "")
                    trace = Trace(READINGS, item.sensor, sensor.unit if sensor else None, True)
                    self.readings.admit(traces.setdefault(item.sensor, trace))
                    if sensor:
                        conversions[item.sensor] = sensor.scale, sensor.offset
                scale, offset = conversions.get(item.sensor, (1.0, 0.0))
                self.readings.add_reading(trace, item.time / SECOND, scale * item.value + offset)
            yield item

    def observe(self, messages: list[Message]) -> None:
        self.series.observe(messages)
        for _, body in messages:
            if body and "values" in body:
                self.qualities[body["model"]][body["quality"]] += 1
            elif body and "active" in body:
                self._take_alarm(body)

    def finish(self, engine: Engine) -> None:
        """Bring the alarms that still stand up to date, as `lost` grows between their messages."""
        for alarm in engine.board.alarms.values():
            lane = self.episodes.lanes.get((alarm.kind, alarm.subject))
            if alarm.active and lane and lane.current:
                self._take_alarm(alarm.body())

    def _take_alarm(self, body: Body) -> None:
        lanes, key = self.episodes.lanes, (body["kind"], body["subject"])
        earlier = lanes[key].current if key in lanes else None
        self.episodes.take(body)
        self._keep_evidence(earlier or lanes[key].current)

    def _keep_evidence(self, episode: Episode | None) -> None:
        """A model forgets the detail within days, so it is asked whenever the alarm changes."""
        model = self.site.models.get(episode.body.get("model", "")) if episode else None
        if episode and model and any(each is episode for each in self.episodes.listed):
            episode.evidence = evidence_for(episode.body, model) or episode.evidence

    def traces(self) -> list[Trace]:
        """Return the published variables, and the readings of the sensors that have none."""
        gauges = Gauges(self.site.config)
        shown = {sensor for trace in self.series for sensor in gauges.of(trace)}
        return [*self.series, *(trace for trace in self.readings if trace.name not in shown)]

    def pictures(self, first: float, last: float) -> Plain:
        """Return what the report's script draws, for a record between two epoch seconds."""
        lanes = sorted(self.episodes.raised(), key=lambda lane: URGENCY[lane.severity])
        concerns, gauges = Concerns(lanes), Gauges(self.site.config)

        def interest(trace: Trace) -> tuple[int, bool]:
            alarmed = (s for s in gauges.of(trace) if s in concerns.by_sensor)
            urgency = min((URGENCY[concerns.gravest(s)] for s in alarmed), default=len(URGENCY))
            return urgency, not trace.measured

        traces = sorted(self.traces(), key=interest)[:MOST_PLOTS]
        related = [concerns.about(trace.model, gauges.of(trace)) for trace in traces]
        needed = [*lanes[:MOST_LANES], *(lane for each in related for lane in each)]
        needed = list({id(lane): lane for lane in needed}.values())
        places = {id(lane): place for place, lane in enumerate(needed)}
        spans = _SPANS_IN_FILE // max(len(needed), 1)
        plots = self._plots(traces, gauges)
        layouts = ((name, model.layout()) for name, model in self.site.models.items())
        return {
            "zone": str(self.site.config.timezone),
            "period": [first, last],
            "timeline": min(len(lanes), MOST_LANES),
            "lanes": [_lane(lane, last, spans) for lane in needed],
            "variables": [
                plot | {"lanes": [places[id(lane)] for lane in each]}
                for plot, each in zip(plots, related, strict=True)
            ],
            "maps": [
                {"model": name, "layout": layout, "marks": concerns.marks(name, layout["sensors"])}
                for name, layout in layouts
                if layout
            ],
        }

    def _plots(self, traces: list[Trace], gauges: Gauges) -> list[Plain]:
        """The first get the most detail: each may take a 30th of what the rest can spare."""
        plots, left = [], _BUCKETS_IN_FILE
        for place, trace in enumerate(traces):
            waiting = len(traces) - place
            share = _FEWEST_BUCKETS + (left - _FEWEST_BUCKETS * waiting) // min(waiting, 30)
            series = self.readings if trace.model == READINGS else self.series
            envelope, _ = series.envelope(trace, min(share, MOST_BUCKETS))
            left -= len(envelope)
            plots.append(gauges.describe(trace) | {"envelope": encode(envelope)})
        return plots


def _lane(lane: Lane, end: float, spans: int) -> Plain:
    facts = {key: getattr(lane, key) for key in ("kind", "subject", "severity", "count")}
    return facts | {"spans": lane.spans_until(end, spans)}
