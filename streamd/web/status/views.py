"""What the status page shows, as plain data. Times are epoch seconds."""

import time
import weakref
from collections import Counter

from streamd import __version__
from streamd.alarms.states import Alarm
from streamd.core.plain import Plain
from streamd.core.timebase import SECOND, Micros
from streamd.engine.channel import Channel
from streamd.engine.clock import NEVER
from streamd.history.variables import Variable
from streamd.web.relations import URGENCY, Concerns, Gauges, alarm_path, other_suspects
from streamd.web.status.charts import Charts
from streamd.web.status.listing import Query
from streamd.web.status.source import StatusSource
from streamd.web.traces import READINGS, epoch_seconds

_MOST_SUSPECTS = 8
_ATTENTION = {"unacknowledged": 0, "acknowledged": 1, "returned-unacknowledged": 2, "shelved": 3}
_CALM = len(URGENCY) + 1
_STANDING = ("unacknowledged", "acknowledged")


class Views:
    """A reload replaces the source's engine and site, so neither is kept here."""

    def __init__(self, source: StatusSource) -> None:
        self._source = source
        self._started = time.time()
        self._charts = Charts()
        self._configure()

    @property
    def source(self) -> StatusSource:
        return self._source

    def follow_reload(self) -> None:
        if self._engine() is not self._source.engine:
            self._configure()

    def _configure(self) -> None:
        engine, site = self._source.engine, self._source.site
        self._engine = weakref.ref(engine)
        self._loaded = time.time()
        self._unwatched = 0, 0
        self._gauges = Gauges(site.config)
        layouts = ((name, model.layout()) for name, model in site.models.items())
        self.layouts: dict[str, Plain] = {name: layout for name, layout in layouts if layout}

    def summary(self, _: Query) -> Plain:
        site, engine, alarms = self._source.site, self._source.engine, self._alarms()
        standing = [alarm for alarm in alarms if alarm.state in _STANDING]
        concerns = Concerns(standing)
        heard = [t for channel in engine.channels.values() if (t := channel.checks.time) != NEVER]
        troubled = [name for name in concerns.by_sensor if name in engine.channels]
        return {
            "version": __version__,
            "config": site.path.name,
            "zone": str(site.config.timezone),
            "now": time.time(),
            "started": self._started,
            "loaded": self._loaded,
            "data_time": _seconds(max(heard, default=NEVER)),
            **self._source.service_status(),
            "alarms": Counter(alarm.state for alarm in alarms),
            "severity": min({a.severity for a in standing}, key=URGENCY.__getitem__, default=None),
            "sensors": {
                "total": len(engine.channels),
                "heard": len(heard),
                "troubled": len(troubled),
                "unwatched": self._count_unwatched(),
            },
            "maps": [
                {"model": model, "marks": concerns.marks(model, layout["sensors"])}
                for model, layout in self.layouts.items()
            ],
        }

    def alarms(self, query: Query) -> Plain:
        found = query.select(
            self._alarms(),
            lambda a: f"{a.subject} {a.kind} {a.severity} {a.state} {a.model} {a.message}",
        )
        found.sort(key=lambda a: (_ATTENTION[a.state], URGENCY[a.severity], -a.since))
        return query.answer(found, 8, _alarm)

    def sensors(self, query: Query) -> Plain:
        """Those with an alarm come first, then those that were never heard."""
        channels = self._source.engine.channels
        alarms = Concerns(a for a in self._alarms() if a.active).by_sensor

        def row(name: str) -> Plain:
            own = [_health(alarm, name) for alarm in alarms.get(name, ())]
            watch = self._source.site.watches[name]
            seen = {"coverage": watch.coverage, "watch": str(watch)}
            return {"name": name, "alarms": own} | seen | _reading(channels[name])

        names = query.select(channels, str)
        names.sort(key=lambda name: 0 if name in alarms else 1 + bool(channels[name].window.times))
        return query.answer(names, 10, row)

    def models(self, query: Query) -> Plain:
        settings, runners = self._source.site.config.models, self._source.engine.runners

        def row(name: str) -> Plain:
            newest = self._source.newest_estimate(name)
            return {
                "name": name,
                "kind": settings[name].kind,
                "variables": len(self._source.variables.models.get(name, ())),
                "time": newest and epoch_seconds(newest["time"]),
                # The last message of a signal model speaks for one of its sensors only.
                "quality": newest["quality"] if newest and name in runners else None,
                "pending": len(runners[name].pending) if name in runners else None,
            }

        return query.answer(query.select(settings, str), 10, row)

    async def variables(self, query: Query) -> Plain:
        """First what is named exactly, then what an alarm points at, then what is measured."""
        gauges, alarms = self._gauges, self._alarms()
        shown = Concerns(a for a in alarms if a.active or a.state == "returned-unacknowledged")
        terms = [query.text, *query.terms] if query.text else []
        named = {term: place for place, term in enumerate(terms, -len(terms))}

        def interest(trace: Variable) -> int:
            sensors = gauges.of(trace)
            names = (trace.name, trace.name.partition("/")[2], *sensors) if named else ()
            if not named.keys().isdisjoint(names):
                return min(named.get(name, 0) for name in names)
            if shown.by_sensor.keys().isdisjoint(sensors):
                return _CALM + (not trace.measured)
            pointing = [alarm for name in sensors for alarm in shown.by_sensor.get(name, ())]
            return min([URGENCY[a.severity] if a.active else len(URGENCY) for a in pointing])

        found = query.select(
            self._source.variables, lambda v: f"{v.model} {v.name} {' '.join(gauges.of(v))}"
        )
        found += self._bare_sensors(terms, found)
        found.sort(key=interest)
        answer = query.answer(found, 4 if self.layouts else 6, lambda variable: variable)
        config, chosen = self._source.site.config, answer["rows"]
        period = query.period(config.timezone, self._source.engine.data_time)
        charts = await self._charts.draw(self._source.history(), config, chosen, period)
        rows = [
            gauges.describe(each)
            | chart
            | {"alarms": [_span(alarm) for alarm in shown.about(each.model, gauges.of(each))]}
            for each, chart in zip(chosen, charts, strict=True)
        ]
        return answer | {"rows": rows, "period": period and [end / SECOND for end in period]}

    def _bare_sensors(self, names: list[str], found: list[Variable]) -> list[Variable]:
        """Return a chart of the readings of each named sensor that no variable shows."""
        channels = self._source.engine.channels
        wanted = [name for name in dict.fromkeys(names) if name in channels]
        shown = {sensor for each in found for sensor in self._gauges.of(each)} if wanted else ()
        return [
            Variable(READINGS, name, channels[name].checks.settings.unit, True, 0, name)
            for name in wanted
            if name not in shown and channels[name].window.times
        ]

    def _count_unwatched(self) -> int:
        """They are counted again only when a wildcard has gained a match."""
        channels, watches = self._source.engine.channels, self._source.site.watches
        if self._unwatched[0] != len(channels):
            count = sum(watches[name].coverage == "unwatched" for name in channels)
            self._unwatched = len(channels), count
        return self._unwatched[1]

    def _alarms(self) -> list[Alarm]:
        return [a for a in self._source.engine.board.alarms.values() if a.state != "normal"]


def _seconds(moment: Micros | None) -> float | None:
    return None if moment is None or moment == NEVER else moment / SECOND


def _alarm(alarm: Alarm) -> Plain:
    fields = ("kind", "subject", "severity", "state", "message")
    others = other_suspects(alarm.subject, alarm.suspects, alarm.location)
    return {field: getattr(alarm, field) for field in fields} | {
        "page": alarm_path(alarm.kind, alarm.subject),
        "since": _seconds(alarm.since),
        "shelved_until": _seconds(alarm.shelved_until),
        "suspects": others[:_MOST_SUSPECTS],
        "more_suspects": len(others[_MOST_SUSPECTS:]),
    }


def _span(alarm: Alarm) -> Plain:
    end = None if alarm.active else _seconds(alarm.time)
    return {"severity": alarm.severity, "start": _seconds(alarm.since), "end": end}


def _health(alarm: Alarm, sensor: str) -> Plain:
    kind = alarm.kind if alarm.subject == sensor else "suspect"
    return {"kind": kind, "severity": alarm.severity, "state": alarm.state}


def _reading(channel: Channel) -> Plain:
    checks = channel.checks
    return {"value": checks.value, "unit": checks.settings.unit, "time": _seconds(checks.time)}
