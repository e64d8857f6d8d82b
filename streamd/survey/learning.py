"""One round of `learn: true`: what `init` and `fit` would work out, from the daemon's history.

Nothing is learnt on which a guaranteed bound rests, and nothing from under an open alarm.
"""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from itertools import chain, count
from typing import Any

import numpy as np
import orjson

from streamd.config.sensor import SensorSettings
from streamd.config.settings import Config
from streamd.core.errors import DataError, UserError, some
from streamd.core.plain import JSON_OPTIONS
from streamd.core.timebase import ALWAYS, DAY, WEEK, Micros, Period, rfc3339
from streamd.fitting.request import FitRequest
from streamd.history.learnt import Fit, Group, Limits, judged_sensors, unfitted_networks
from streamd.history.reader import History
from streamd.history.recording import KeptRecording
from streamd.history.streams import by_time
from streamd.ingest.recording import Column, Contents
from streamd.ingest.samples import Input, Sample
from streamd.models.base import ModelContext
from streamd.survey.peers import propose_groups
from streamd.survey.rounds import INTERVAL, Lessons, Round
from streamd.survey.sensors import STATISTICAL_KEYS, Sensor, sensor_of
from streamd.survey.series import survey
from streamd.survey.watching import add_steering

_LIMITS_FROM, _FIT_FROM, _FIT_AGAIN = 365 * DAY, 8 * WEEK, 4 * WEEK
_BETTER = 0.95
"""A new fit's residuals must be at most this share of the old, as each fit is a new reference."""


@dataclass(frozen=True)
class _Trusted(KeptRecording):
    """The history without the readings that an open alarm blames."""

    blamed: Mapping[str, Micros] = field(kw_only=True)

    def inputs(self, config: Config) -> Iterator[Input]:
        for item in super().inputs(config):
            if not isinstance(item, Sample) or item.time < self.blamed.get(item.sensor, ALWAYS.end):
                yield item

    def contents(self, config: Config, cleanup: ExitStack) -> Contents:
        """Give the sensors that have enough readings, in their own units."""
        whole = super().contents(config, cleanup)

        def columns() -> Iterator[Column]:
            for column in (each for each in whole.columns() if each.name in config.sensors):
                sensor, times = config.sensors[column.name], column.times
                values = sensor.scale * column.values + sensor.offset
                low, high = (
                    sensor.range if sensor.range and not sensor.counter else (-np.inf, np.inf)
                )
                kept = (values >= low) & (values <= high)
                kept &= times < self.blamed.get(column.name, ALWAYS.end)
                kept &= times >= (sensor.replaced_at(config.timezone) or ALWAYS.start)
                if len(np.unique(times[kept] // DAY)) >= INTERVAL // DAY:
                    yield Column(column.name, True, sensor.unit, times[kept], values[kept])

        return replace(whole, columns=columns)


def learn(task: Round, history: History) -> Lessons:
    blamed: dict[str, Micros] = {}
    for alarm in sorted(task.alarms, key=lambda each: -each.began):
        blamed |= dict.fromkeys(alarm.sensors, alarm.began)
    whole = KeptRecording.of(history, Period(task.time - _LIMITS_FROM, task.time))
    recording = _Trusted(whole.paths, whole.period, whole.plan, history=history, blamed=blamed)
    # After a gap in the readings, the week counts from its end.
    later = next(by_time(history, Period(task.time, ALWAYS.end)), None)
    resumed = int(later.time[0]) if later else task.time
    due = (resumed if resumed > task.time + DAY else task.time) + INTERVAL
    lessons = Lessons(task.learnt.model_copy(deep=True), due)
    _group(task, _limits(task, recording, lessons), lessons)
    for name in unfitted_networks(task.config):
        try:
            lessons.notes += [f"{name}: {note}" for note in _fit(task, name, recording, lessons)]
        except UserError as error:
            lessons.notes.append(f"{name}: has no new fit: {str(error).removeprefix(f'{name}: ')}")
    return lessons


def _limits(task: Round, recording: _Trusted, lessons: Lessons) -> list[Sensor]:
    """Learn each sensor's limits, and return the sensors that no alarm blames."""
    config, known, sensors = task.config, lessons.learnt.sensors, []
    with suppress(DataError):  # No sensor has enough readings yet.
        sensors = [sensor_of(s.source, s, None, None) for s in survey(config, recording).series]
    add_steering(sensors)
    measuring = judged_sensors(config, ("network",))
    for sensor in (s for s in sensors if s.name not in recording.blamed or s.name not in known):
        stated, proposed = config.sensors[sensor.name], sensor.settings
        keys = [] if stated.silence_lasts else ["stale_after"]
        if not (_is_amount(stated, sensor) or sensor.name in measuring):
            # Without a usual limit beside it, `stuck_after` would count as proof.
            keys += STATISTICAL_KEYS if proposed.keys() & {"usual", "usual_change"} else ()
            keys += [] if stated.has_noise or sensor.name in task.modelled else ["sigma"]
        settings = {k: proposed[k] for k in keys if k in proposed.keys() - stated.model_fields_set}
        settings = orjson.loads(orjson.dumps(settings, option=JSON_OPTIONS))
        if "sigma" in keys and sensor.name in known and "sigma" in known[sensor.name].settings:
            settings["sigma"] = known[sensor.name].settings["sigma"]  # A filter would start afresh.
        known[sensor.name] = Limits(marks=stated.marks, settings=settings)
    if few := [n for n, s in config.sensors.items() if n not in known and not s.is_wildcard]:
        lessons.notes.append(f"no limits yet for {some(few, 10)}: that takes readings on 7 days")
    return [sensor for sensor in sensors if sensor.name not in recording.blamed]


def _is_amount(stated: SensorSettings, found: Sensor) -> bool:
    """The limits that are proposed for amounts and totals hold only if the config reads them so."""
    is_proposed = not found.settings.keys().isdisjoint({"counter", "aggregate"})
    return is_proposed or bool(stated.counter) or stated.aggregate == "sum"


def _group(task: Round, sensors: list[Sensor], lessons: Lessons) -> None:
    """Find and fit the groups, if that is due or a sensor is new. One in alarm stays."""
    config, old, limits = task.config, task.learnt.groups, lessons.learnt.sensors
    alarmed = {name for alarm in task.alarms for name in alarm.sensors}
    models = {alarm.model for alarm in task.alarms}
    groups = {n: g for n, g in old.items() if n in models or not alarmed.isdisjoint(g.sensors)}
    for _ in old:  # Groups that share a sensor stay together, or one would lose it.
        staying = {name for group in groups.values() for name in group.sensors}
        groups |= {n: g for n, g in old.items() if not staying.isdisjoint(g.sensors)}
    taken = judged_sensors(config).union(*(group.sensors for group in groups.values()))
    free = [s for s in sensors if s.name not in taken and not _is_amount(config.sensors[s.name], s)]
    is_new = any(sensor.name not in task.learnt.sensors for sensor in free)
    if not free or (task.time < task.learnt.regroup and not is_new):
        return
    facts = {s.name: _with(config.sensors[s.name], limits[s.name].settings) for s in free}
    for found in propose_groups(free, ModelContext("peers", facts, config.timezone)):
        members, unused = (
            found.settings.sensors,
            ("peers" if k == 1 else f"peers_{k}" for k in count(1)),
        )
        former = (name for name, group in old.items() if not set(members).isdisjoint(group.sensors))
        names = chain(former, (name for name in unused if name not in old))
        name = next(each for each in names if each not in groups and each not in config.models)
        step, inputs = found.settings.step, found.settings.inputs
        groups[name] = Group(step=step, sensors=members, inputs=inputs, file=name)
        lessons.files[name] = found.fitted
        lessons.notes.append(f"{name}: {some(members, 10)} check each other, with a new fit")
    first = min(int(sensor.series.hourly[0][0]) for sensor in free if sensor.series)
    regroup = _again(task.time, task.time - first)
    lessons.learnt = lessons.learnt.model_copy(update={"groups": groups, "regroup": regroup})


def _again(time: Micros, length: Micros) -> Micros:
    """The next fit has twice this one's `length` of history, or comes after four weeks."""
    return time + min(length, _FIT_AGAIN) - DAY


def _with(sensor: SensorSettings, learnt: dict[str, Any]) -> SensorSettings:
    read = SensorSettings(**learnt)
    return sensor.model_copy(update={key: getattr(read, key) for key in learnt})


def _fit(task: Round, name: str, recording: _Trusted, lessons: Lessons) -> list[str]:
    """Fit a network if that is due, and return notes on what came of it. Raises UserError."""
    from streamd.fitting.comparison import misfit_ratio
    from streamd.fitting.network import fit

    config, old = task.config, task.learnt.fits.get(name)
    settings = dict(config.models[name])
    gauges = {
        k: [config.sensors[n].marks[1] for n in v if n in config.sensors]
        for k, v in settings["measure"].items()
    }
    facts = settings["inp"].name, settings["step"], settings["start"], sorted(gauges.items())
    basis = hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]
    is_edited = old is not None and old.basis != basis
    if old and not is_edited and task.time < old.again:
        return [
            f"keeps its fit to {rfc3339(old.until)}, and tries another from {rfc3339(old.again)}"
        ]
    end = min([task.time, *(a.began for a in task.alarms if a.model == name and not a.sensors)])
    if old and end <= old.until:
        return [f"keeps its fit to {rfc3339(old.until)}, as an alarm has been open since then"]
    request = FitRequest(config, name, replace(recording, period=Period(end - _FIT_FROM, end)))
    new = fit(request)
    ratio = misfit_ratio(request, new, task.folder / old.file if old else None)
    days = new.history.days(new.observer.step)
    # A fit that is made just after an edit has seen little of what is new.
    again = _again(task.time, INTERVAL if is_edited else round(days * DAY))
    verdict = f"on the days held out, its residuals are {ratio:.0%} of those of "
    verdict += "the fit in use" if old else "the file"
    if ratio > (_BETTER if old else 1.0):
        if old:
            lessons.learnt.fits[name] = old.model_copy(update={"basis": basis, "again": again})
        return [f"does not use a new fit: {verdict}"]
    lessons.learnt.fits[name] = Fit(file=name, until=end, basis=basis, again=again)
    lessons.files[name], review = new.text, new.review
    return [
        f"has a new fit, to the {days:.0f} days before {rfc3339(end)}: {verdict}",
        *review.warnings(),
        *(f"unlike the file: {each}" for each in review.faults_of_the_file()),
        *(f"in the history: {each}" for each in review.faults_of_the_history()),
    ]
