"""A whole fit: calibrate, test on days held out, and find what the history itself had wrong."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamd.core.plain import Floats, Mask
from streamd.core.timebase import HOUR, WEEK, Micros
from streamd.estimators.robust import column_medians
from streamd.models.fitted import Progress
from streamd.models.network.calibration.gauss_newton import Calibrator, Events, Sweep
from streamd.models.network.calibration.history import SampledHistory
from streamd.models.network.calibration.learnt import Calibration, Misfit
from streamd.models.network.calibration.unknowns import Unknowns
from streamd.models.network.calibration.zones import unexplained_rows, watched_nodes
from streamd.models.network.filter.observer import Faults, Observer
from streamd.models.network.filter.snapshots import Snapshot
from streamd.models.network.leaks.causes import Causes
from streamd.models.network.leaks.hours import CONTROL_MARGIN
from streamd.models.network.leaks.monitor import Monitor

_HELD_OUT = 0.25
_FEW, _MANY = 100, 600
"""The first steps of a calibration take so few snapshots, and the last so many."""
_MOST_ROUGH_STEPS, _SETTLED = 14, 0.7
_LEAST_HOURS = 24
"""A shorter incident is left to the robust weights."""
_WATCHED = 5 * WEEK
"""This much of the history's end is searched for faults of its own."""


@dataclass(frozen=True)
class Event:
    """This is an incident in the history, with its flow, bias or theta at some times."""

    cause: int
    began: Micros
    times: Floats
    amounts: Floats


@dataclass(frozen=True)
class Result:
    calibration: Calibration
    unknowns: Unknowns
    monitor: Monitor
    before: Sweep
    after: Sweep
    """Both are on the days that were held out."""
    final: Sweep
    unexplained: Mask
    events: list[Event]


def fit(
    observer: Observer, sites: Sequence[int], history: SampledHistory, progress: Progress
) -> Result | None:
    """Calibrate `observer` in place. Return None if the hydraulics have no solution."""
    stage = "comparing the file with the readings"

    def tick() -> None:
        progress(stage)

    calibrator, few = Calibrator(observer, history, tick), _spread(observer, history.hours, _FEW)
    cut = round(len(history.hours) * (1 - _HELD_OUT))
    training, held_out = history.hours[:cut], _spread(observer, history.hours[cut:], _FEW)
    before = calibrator.begin(held_out)
    if len(before.snapshots) < len(held_out) / 2:
        return None
    stage = "calibrating"
    _converge(observer, calibrator, training)
    calibrator.find_customers(_spread(observer, training, _FEW))
    calibrator.iterate(_spread(observer, training, 2 * _FEW), suspicious=True)
    stage = "testing on the days held out"
    after = calibrator.sweep(held_out)
    stage = "calibrating on the whole history"
    calibrator.iterate(_spread(observer, history.hours, _MANY), suspicious=False)
    stage = "looking for faults in the history"
    calibration, unexplained = _calibration(
        observer, calibrator, history, final := calibrator.sweep(few)
    )
    monitor, events = _watch(observer, calibration, sites, history, tick)
    # A pipe that was called gross in the first rough steps must earn that again.
    if events or calibrator.unknowns.is_gross[observer.plant.pipes].any():
        stage = "calibrating again, with what was found allowed for"
        calibrator.events = _known(monitor.causes, events)
        calibrator.unknowns.is_gross[:] = False
        calibrator.noise = replace(
            calibrator.noise,
            noise=replace(calibrator.noise.noise, flows=np.zeros(len(observer.group))),
        )
        _converge(observer, calibrator, history.hours)
        calibrator.find_customers(few)
        calibrator.iterate(_spread(observer, history.hours, _MANY), suspicious=False)
        calibration, unexplained = _calibration(
            observer, calibrator, history, final := calibrator.sweep(few)
        )
        monitor, _ = _watch(observer, calibration, sites, history, tick)
    stage = "learning the noise of single steps"
    for incident in monitor.tracker.incidents:
        monitor.tracker.apply(incident, "accept")
    misfit = Misfit(monitor.learner.save(), monitor.tracker.residuals, monitor.tracker.incidents)
    calibration = replace(
        calibration, step_noise=calibrator.step_noise(history.steps), misfit=misfit
    )
    return Result(
        calibration, calibrator.unknowns, monitor, before, after, final, unexplained, events
    )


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


def _calibration(
    observer: Observer, calibrator: Calibrator, history: SampledHistory, sweep: Sweep
) -> tuple[Calibration, Mask]:
    """Return the calibration as it stands, and the gauges that it does not explain."""
    gauged, noise = observer.instruments.gauged, calibrator.noise.noise
    sizes = np.abs([np.append(each.values[:gauged], each.inflows) for each in history.hours])
    usual = column_medians(np.where(sizes > 3 * np.sqrt(noise.rows), sizes, np.nan))
    unexplained = unexplained_rows(observer, sweep, usual)
    whole = max(each.count for each in sweep.snapshots)
    covariances = [
        noise.junction * each.junctions + (each.M.T * noise.inputs) @ each.M
        for each, snapshot in zip(sweep.innovations, sweep.snapshots, strict=True)
        if snapshot.count == whole
    ]
    calibration = Calibration(
        observer.parameters,
        calibrator.errors(),
        calibrator.noise,
        noise,
        np.diag(noise.rows) + np.mean(covariances, axis=0),
        usual,
        _followed(observer, history.hours),
        watched_nodes(observer, unexplained),
    )
    return calibration, unexplained


def _watch(
    observer: Observer,
    calibration: Calibration,
    sites: Sequence[int],
    history: SampledHistory,
    tick: Callable[[], None],
) -> tuple[Monitor, list[Event]]:
    """Run the monitor over the history twice: to learn the spread, and then to find the faults."""
    counts = np.cumsum([each.count for each in history.hours[::-1]])
    watched = history.hours[-1 - int(np.searchsorted(counts, _WATCHED / observer.step)) :]
    first, monitor = (calibration.monitor(observer, sites) for _ in range(2))
    first.is_scanning, monitor.spread = False, first.spread
    period, confirmed = max(HOUR, observer.step), []
    for each in (first, monitor):
        for snapshot, following in zip(watched, [*watched[1:], None], strict=True):
            tick()
            each.take(snapshot)
            if following is None or following.time // period != snapshot.time // period:
                each.end_hour()
                confirmed += [
                    i
                    for i in each.tracker.incidents
                    if i.state == "confirmed" and i not in confirmed
                ]
    causes, residuals, events = monitor.causes, monitor.tracker.residuals, []
    for incident in monitor.tracker.incidents:
        sizes, kind = incident.course, causes.kind(incident.cause)
        hours = residuals.hours @ (np.abs(sizes) > causes.least[incident.cause])
        if (
            incident in confirmed or (kind == "leak" and incident.size < 0)
        ) and hours > _LEAST_HOURS:
            per_unit = incident.theta / sizes[np.abs(sizes).argmax()] if kind == "link" else 1.0
            began = residuals.start[np.flatnonzero(sizes)[0]] * period
            times = (residuals.start + residuals.length / 2) * period
            events.append(Event(incident.cause, int(began), times, per_unit * sizes))
    return monitor, events


def _known(causes: Causes, events: Sequence[Event]) -> Events:
    def at(time: Micros) -> Faults:
        begun = (each for each in events if time >= each.began)
        return causes.faults((e.cause, float(np.interp(time, e.times, e.amounts))) for e in begun)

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
