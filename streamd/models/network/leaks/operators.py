"""What operators tell the monitor: a fault is normal or mended, or some hours were planned work."""

import numpy as np

from streamd.alarms.finding import AlarmId
from streamd.core.timebase import Micros
from streamd.models.network.leaks.incidents import alarm_of
from streamd.models.network.leaks.monitor import Monitor
from streamd.models.network.leaks.unexplained import Unexplained


def end_alarm(monitor: Monitor, model: str, alarm: AlarmId, *, accept: bool) -> None:
    tracker, residuals = monitor.tracker, monitor.tracker.residuals
    for incident in tracker.incidents:
        if (
            incident.size
            and alarm_of(monitor.causes, model, incident.cause, incident.number) == alarm
        ):
            if not accept and incident.state == "confirmed":
                incident.repaired = float(residuals.end[-1])
            tracker.apply(incident, "accept" if accept else "repair")
    if alarm == ("inconsistent", model) and monitor.unexplained.hours:
        if accept:
            # Only the hours that misfit show what is normal now.
            residuals.forget(np.flatnonzero(residuals.start <= monitor.unexplained.began).tolist())
            monitor.absorb()
        else:
            _end_spell(monitor)
    if alarm[0] == "sensor_fault" and not accept:
        gauges = monitor.causes.observer.instruments.gauges
        monitor.gauges.revive([k for k, gauge in enumerate(gauges) if gauge.sensor == alarm[1]])
    monitor.note_change()


def forget_work(monitor: Monitor, start: Micros, until: Micros) -> None:
    """Forget the hours of some work, and what the tracker made of them.

    The hours after it were solved with those conclusions in the model, so they go too for as long
    as that was so. A fault that outlasts the work is found again, against the hours before it.
    """
    tracker, residuals = monitor.tracker, monitor.tracker.residuals
    first, last = start // monitor.period, until / monitor.period
    monitor.drop_open_hour(until)
    spoilt = (residuals.end > first) & (residuals.start < last)
    if not spoilt.any():
        return
    before = max(int(spoilt.argmax()) - 1, 0)
    for incident in sorted(tracker.incidents, key=lambda each: each.began):
        hours = np.array([[incident.began], [incident.changed]])
        began, changed = map(any, spoilt & (residuals.start <= hours + 1) & (residuals.end > hours))
        if began and not incident.background:
            tracker.incidents.remove(incident)
            spoilt |= incident.course != 0
        elif changed and incident.size and monitor.causes.kind(incident.cause) != "link":
            spoilt[before + 1 :] = True
            incident.course = incident.course[np.minimum(np.arange(len(spoilt)), before)]
    residuals.forget(np.flatnonzero(spoilt).tolist())
    if monitor.unexplained.hours and monitor.unexplained.began >= first:
        _end_spell(monitor)


def _end_spell(monitor: Monitor) -> None:
    residuals = monitor.tracker.residuals
    residuals.forget(np.flatnonzero(residuals.start >= monitor.unexplained.began).tolist())
    residuals.aside[:], monitor.unexplained = 0.0, Unexplained(residuals.r.shape[1])
