"""A whole fit: calibrate, test on days held out, and find what the history itself had wrong."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamd.core.plain import Floats
from streamd.core.timebase import HOUR, WEEK, Micros
from streamd.estimators.robust import column_medians
from streamd.models.fitted import Progress
from streamd.models.network.calibration.file import Calibration
from streamd.models.network.calibration.gauss_newton import Calibrator, Events, Sweep
from streamd.models.network.calibration.history import SampledHistory
from streamd.models.network.calibration.unknowns import Unknowns
from streamd.models.network.filter.observer import Observer
from streamd.models.network.filter.snapshots import Snapshot
from streamd.models.network.leaks.causes import Causes
from streamd.models.network.leaks.incidents import Incident
from streamd.models.network.leaks.monitor import CONTROL_MARGIN, Monitor

_HELD_OUT = 0.25
_FEW, _MANY = 100, 600
"""Snapshots in the first steps of a calibration, and in the last."""
_MOST_ROUGH_STEPS, _SETTLED = 14, 0.7
_LEAST_HOURS = 24
"""A shorter incident is left to the robust weights."""
_WATCHED = 5 * WEEK
"""The end of the history that is searched for faults of its own."""


@dataclass(frozen=True)
class Event:
    """An incident in the history."""

    cause: int
    times: Floats
    sizes: Floats
    is_open: bool


@dataclass(frozen=True)
class Result:
    calibration: Calibration
    unknowns: Unknowns
    causes: Causes
    before: Sweep
    after: Sweep
    """Both are on the days that were held out."""
    final: Sweep
    events: list[Event]


def fit(
    observer: Observer, sites: Sequence[int], history: SampledHistory, progress: Progress
) -> Result | None:
    """Calibrate `observer` in place. Return None if the hydraulics have no solution."""
    stage = "comparing the file with the readings"

    def tick() -> None:
        progress(stage)

    calibrator = Calibrator(observer, history, tick)
    cut = round(len(history.hours) * (1 - _HELD_OUT))
    training, held_out = history.hours[:cut], _spread(observer, history.hours[cut:], _FEW)
    before = calibrator.begin(held_out)
    if len(before.snapshots) < len(held_out) / 2:
        return None
    stage = "calibrating"
    _converge(observer, calibrator, training)
    calibrator.iterate(_spread(observer, training, 2 * _FEW), suspicious=False)
    stage = "testing on the days held out"
    after = calibrator.sweep(held_out)
    stage = "calibrating on the whole history"
    calibrator.iterate(_spread(observer, history.hours, _MANY), suspicious=False)
    stage = "looking for faults in the history"
    calibration, causes, events = _watch(observer, calibrator, sites, history, tick)
    if events:
        stage = "calibrating again, with those faults allowed for"
        calibrator.events = _known(causes, events)
        calibrator.unknowns.is_gross[:] = False
        _converge(observer, calibrator, history.hours)
        calibrator.iterate(_spread(observer, history.hours, _MANY), suspicious=False)
        calibration, causes, _ = _watch(observer, calibrator, sites, history, tick)
    stage = "learning the noise of single steps"
    final = calibrator.sweep(_spread(observer, history.hours, _FEW))
    calibration = replace(calibration, step_noise=calibrator.step_noise(history.steps))
    return Result(calibration, calibrator.unknowns, causes, before, after, final, events)


def _converge(observer: Observer, calibrator: Calibrator, snapshots: Sequence[Snapshot]) -> None:
    few = _spread(observer, snapshots, _FEW)
    for count in range(_MOST_ROUGH_STEPS):
        gross = calibrator.unknowns.is_gross.sum()
        length = calibrator.iterate(few, suspicious=count > 0)
        if count > 1 and length < _SETTLED and calibrator.unknowns.is_gross.sum() == gross:
            return


def _spread(observer: Observer, snapshots: Sequence[Snapshot], count: int) -> list[Snapshot]:
    """Return about so many, from all hours of the day, and some with each link in each position."""
    lots = np.arange(len(snapshots)) * (5**0.5 - 1) / 2 % 1
    chosen = lots < count / len(snapshots)
    shown = np.array([observer.switches.shown(each.values) for each in snapshots], dtype=object)
    for column in shown.T:
        for position in (True, False):
            among = np.flatnonzero(column == position)
            chosen[among[np.argsort(lots[among])[: count // 40]]] = True
    return [snapshots[k] for k in np.flatnonzero(chosen).tolist()]


def _watch(
    observer: Observer,
    calibrator: Calibrator,
    sites: Sequence[int],
    history: SampledHistory,
    tick: Callable[[], None],
) -> tuple[Calibration, Causes, list[Event]]:
    """Run the monitor over the history. Its state at the end is where it will start when live."""
    instruments, noise = observer.instruments, calibrator.noise
    watched = [each for each in history.hours if each.time > history.end - _WATCHED]
    readings = np.array(
        [np.append(each.values[: instruments.gauged], each.inflows) for each in watched]
    )
    usual = column_medians(
        np.where(np.abs(readings) > 3 * np.sqrt(noise.noise.rows), np.abs(readings), np.nan)
    )
    calibration = Calibration(
        observer.parameters,
        calibrator.errors(),
        noise,
        noise.noise,
        usual,
        _followed(observer, history.hours),
        history.end,
    )
    monitor = calibration.monitor(observer, sites)
    causes, period = monitor.causes, max(HOUR, observer.step)
    for node, size in calibrator.unknowns.old_leaks().items():
        if node in causes.sites:
            _add_old_leak(monitor, int(np.searchsorted(causes.sites, node)), size)
    courses: dict[int, list[tuple[Micros, float]]] = {}
    incidents: dict[int, Incident] = {}
    misfits = []
    for snapshot, following in zip(watched, [*watched[1:], None], strict=True):
        tick()
        if monitor.take(
            snapshot, following is None or following.time // period != snapshot.time // period
        ):
            misfits.append(monitor.misfit or 0.0)
            for incident in monitor.incidents.all:
                incidents[incident.key] = incident
                courses.setdefault(incident.key, []).append(
                    (snapshot.time, incident.size - incident.background)
                )
    events = [
        Event(each.cause, np.array(courses[key])[:, 0], np.array(courses[key])[:, 1], each.is_open)
        for key, each in incidents.items()
        if (each.number or (each.size < 0 and causes.kind(each.cause) == "leak"))
        and each in monitor.incidents.all
        and sum(abs(size) > causes.least[each.cause] for _, size in courses[key]) > _LEAST_HOURS
    ]
    for incident in monitor.incidents.all:
        incident.background, incident.number = incident.size, 0
    monitor.incidents.raised = 0
    tolerance = max(1.0, 1.2 * float(np.quantile(misfits or [0.0], 0.98)))
    return replace(calibration, tolerance=tolerance, start=monitor.seed()), causes, events


def _add_old_leak(monitor: Monitor, cause: int, size: float) -> None:
    key, signature = -1 - len(monitor.incidents.all), [0.0] * len(monitor.causes.least_change)
    incident = Incident(
        key, cause, size, abs(size) / 3, [], signature, background=size, location=cause
    )
    incident.suspects, incident.chances = [cause], [1.0]
    monitor.incidents.all.append(incident)


def _known(causes: Causes, events: Sequence[Event]) -> Events:
    def at(time: Micros) -> tuple[Mapping[int, float], Floats]:
        leaks: dict[int, float] = {}
        biases = np.zeros(len(causes.least_change))
        for event in events:
            # A change is accepted some two hours after it begins.
            size = float(np.interp(time + 2 * HOUR, event.times, event.sizes, left=0.0))
            element, kind = int(causes.element[event.cause]), causes.kind(event.cause)
            if kind == "leak":
                leaks = causes.changed(leaks, [(event.cause, size)])
            elif kind == "bias":
                biases[element] += size
        return leaks, biases

    return at


def _followed(observer: Observer, snapshots: Sequence[Snapshot]) -> tuple[int, ...]:
    """Return the links that kept to their level controls throughout, but for spikes."""
    instruments, elevation = observer.instruments, observer.plant.elevation
    against = dict.fromkeys(observer.switches.movable, 0)
    earlier: list[int] = []
    for each in snapshots:
        levels = each.values[instruments.levels] - elevation[instruments.tanks]
        gauged = dict(zip(instruments.tanks, levels.tolist(), strict=True))
        found = observer.switches.against_controls(each.values, gauged, CONTROL_MARGIN / 2)
        for link in set(found).intersection(earlier):
            against[link] += 1
        earlier = found
    return tuple(link for link, count in against.items() if not count)
