"""The few plots that show one episode of an alarm, and its map."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from streamd.config.sensor import SensorSettings, declared_name
from streamd.config.settings import Config
from streamd.core.plain import Floats, Plain
from streamd.core.timebase import DAY_SECONDS, SECOND, WEEK_SECONDS
from streamd.engine.messages import Body
from streamd.history.variables import Variable
from streamd.models.base import Departure, Evidence, Model
from streamd.web.envelope import COLUMNS, encode, envelope_of, thin
from streamd.web.leaks import candidate_pipes, junctions_of
from streamd.web.relations import OF_SENSORS, Gauges
from streamd.web.report.episodes import Episode
from streamd.web.traces import READINGS, Trace

Span = tuple[float, float]
Read = Callable[[str, str, Span], Floats]
"""Returns the envelope of a model's variable, or of a sensor's READINGS, between epoch seconds."""
_MOST_PLOTS, _MOST_COMPARED = 4, 40
_BUCKETS, _FEWEST_BUCKETS = 200, 24
_ROUGH = {"digits": 2}
_LEAST_LEAD = 600.0
_START, _END = COLUMNS.index("start"), COLUMNS.index("end")
_SIGMAS = [COLUMNS.index("sigma_min"), COLUMNS.index("sigma_max")]
_VALUES = [COLUMNS.index("value_min"), COLUMNS.index("value_max")]
_MEASURED = [COLUMNS.index("measured_min"), COLUMNS.index("measured_max")]


@dataclass(frozen=True)
class Plotter:
    config: Config
    variables: Iterable[Trace | Variable]
    read: Read
    now: float

    def pictures(self, episode: Episode, layout: Plain) -> Plain:
        """Return what `alarm.js` draws. `layout` is that of the alarm's model, if it has one."""
        end = self.now if episode.end is None else episode.end
        lead = min(max(end - episode.began, _LEAST_LEAD), WEEK_SECONDS)
        evidence, plots = episode.evidence, []
        if evidence:
            span = self._span(episode, max(lead, 2 * DAY_SECONDS))
            plots = list(self._of_evidence(episode, evidence, span))
        if not plots:
            span, plots = self._of_variables(episode, lead)
        starts = [envelope[0, _START] for _, envelope in plots if len(envelope)]
        return {
            "period": [min(max(span[0], min(starts, default=span[0])), episode.began), span[1]],
            "alarm": {"severity": episode.body["severity"], "spans": [[episode.start, end]]},
            "plots": [
                heading | {"envelope": encode(thin(envelope, _BUCKETS)[0])}
                for heading, envelope in plots
                if len(envelope)
            ],
            "model": episode.body.get("model"),
            "marks": layout and _marks(episode, layout),
        }

    def _span(self, episode: Episode, lead: float) -> Span:
        end = self.now if episode.end is None else min(episode.end + lead / 2, self.now)
        return episode.began - lead, max(end, episode.start)

    def _of_variables(
        self, episode: Episode, lead: float
    ) -> tuple[Span, list[tuple[Plain, Floats]]]:
        """Keep those that fit worst. The period is widened for sensors that report seldom."""
        headings = self._headings(episode)
        for factor in (1, 8, 64, 512):
            span = self._span(episode, lead * factor)
            plots = [(each, self.read(model, each["name"], span)) for model, each in headings]
            if lead * factor >= WEEK_SECONDS or any(len(e) >= _FEWEST_BUCKETS for _, e in plots):
                break
        if len(plots) > _MOST_PLOTS:
            plots.sort(key=lambda plot: -_misfit(within(plot[1], (episode.start, span[1]))))
        return span, plots[:_MOST_PLOTS]

    def _headings(self, episode: Episode) -> list[tuple[str, Plain]]:
        """Choose the sensors that an alarm names, or else what its model measures."""
        body, gauges = episode.body, Gauges(self.config)
        model = body.get("model")
        names = [body["subject"]] if body["kind"] in OF_SENSORS else body.get("suspects", ())
        sensors = [name for name in names if self._sensor(name)][:_MOST_PLOTS]
        # The variables of the model that found the fault come first.
        measured = sorted((v for v in self.variables if v.measured), key=lambda v: v.model != model)
        if not sensors:
            own = [each for each in measured if each.model == model]
            return [(each.model, gauges.describe(each)) for each in own[:_MOST_COMPARED]]
        found = [next((v for v in measured if s in gauges.of(v)), None) for s in sensors]
        return [
            (each.model, gauges.describe(each)) if each else (READINGS, self._heading(sensor))
            for sensor, each in zip(sensors, found, strict=True)
        ]

    def _of_evidence(
        self, episode: Episode, evidence: Evidence, span: Span
    ) -> Iterator[tuple[Plain, Floats]]:
        starts, ends = evidence.starts / SECOND, evidence.ends / SECOND
        shown = (ends > span[0]) & (starts < span[1])
        middles = (starts + ends)[shown] / 2
        if not any(each.explained[shown].any() for each in evidence.departures):
            return  # It is of another episode.
        cause = "fault" if evidence.size is None else "leak"
        if evidence.size is not None:
            unit = episode.body.get("size", {}).get("unit")
            heading = self._heading("Size of the leak", "estimated", ("", "size")) | {"unit": unit}
            yield heading | _ROUGH, _envelope(middles, evidence.size[shown], np.nan)
        for each in evidence.departures:
            labels = ("difference", f"the {cause} explains")
            heading = self._heading(each.sensor, "reading less expected", labels)
            yield heading | _ROUGH, _envelope(middles, each.explained[shown], each.observed[shown])
        for each in evidence.departures[:2]:
            if (sensor := self._sensor(each.sensor)) and not sensor.counter:
                caption = f"expected with no {cause}"
                heading = self._heading(each.sensor, caption, ("reading", "expected"))
                yield heading, _beside(self.read(READINGS, each.sensor, span), each, starts, ends)

    def _sensor(self, name: str) -> SensorSettings | None:
        return self.config.sensors.get(declared_name(self.config.sensors, name) or "")

    def _heading(
        self, name: str, caption: str = "readings", labels: tuple[str, str] | None = None
    ) -> Plain:
        unit = sensor.unit if (sensor := self._sensor(name)) else None
        return {"name": name, "model": caption, "unit": unit, "sensors": [], "labels": labels}


def evidence_for(body: Body, model: Model) -> Evidence | None:
    """A proven leak is shown by the likely one that has the same cause, if there is one."""
    names = [f"{body['kind']}/{body['subject']}"]
    if body["kind"] == "leak":
        names = [name for name in body.get("related", ()) if name.startswith("likely_leak/")]
    return model.evidence(*names[0].split("/", 1)) if names else None


def within(envelope: Floats, span: Span) -> Floats:
    return envelope[(envelope[:, _END] >= span[0]) & (envelope[:, _START] <= span[1])]


def _misfit(envelope: Floats) -> float:
    """Return the mean of |reading - estimate| / sigma, over the buckets that have all three."""
    gap = np.abs(envelope[:, _MEASURED] - envelope[:, _VALUES])
    sigma = np.abs(envelope[:, _SIGMAS] - envelope[:, _VALUES])
    known = (sigma > 0) & np.isfinite(gap)
    return float((gap[known] / sigma[known]).mean()) if known.any() else 0.0


def _envelope(times: Floats, line: Floats, dots: Floats | float) -> Floats:
    rows = np.full((len(times), 6), np.nan)
    rows[:, 0], rows[:, 1], rows[:, 5] = times, line, dots
    return envelope_of(rows)


def _beside(readings: Floats, departure: Departure, starts: Floats, ends: Floats) -> Floats:
    """Add expected = reading - departure, with the departure of the record that holds its time."""
    readings, times = readings.copy(), readings[:, [_START, _END]].mean(axis=1)
    records = np.searchsorted(starts, times, "right") - 1
    is_held = (records >= 0) & (times < ends[records])
    shift = np.where(is_held, departure.observed[records], np.nan)
    readings[:, _VALUES] = readings[:, _MEASURED] - shift[:, None]
    return readings


def _marks(episode: Episode, layout: Plain) -> Plain:
    body, severity = episode.body, episode.body["severity"]
    named = (body["subject"], *body.get("suspects", ()))
    return {
        "sensors": [(name, severity) for name in dict.fromkeys(named) if name in layout["sensors"]],
        "leaks": [(junction, severity) for junction in junctions_of(body)],
        "incidents": [(body["location"], body["subject"], severity)] if "location" in body else [],
        "pipes": [(pipe["id"], severity) for pipe in candidate_pipes(body, layout)],
    }
