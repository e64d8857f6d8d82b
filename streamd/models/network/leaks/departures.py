"""What shows an incident: how far the gauges are from what the network would read without it.

The kept residuals r are those that all incidents leave. For one with the course a and the
signature f, and with the daily shape B' z of `spread`,

    departure(t) = r(t) - B' z(t) + a(t) f - level

where the level is the mean of r - B' z before the incident. The incident explains a(t) f of that.
A signature lacks the part that passes for demand, so a bias is shown with f = 1, at its full size.
"""

import numpy as np

from streamd.core.plain import Floats
from streamd.models.base import Departure, Evidence
from streamd.models.network.inp.elements import Units
from streamd.models.network.leaks.incidents import alarm_of
from streamd.models.network.leaks.monitor import Monitor

_MOST_GAUGES = 3
"""More plots than this would not fit on a phone."""


def evidence_of(
    monitor: Monitor, units: Units, model: str, kind: str, subject: str
) -> Evidence | None:
    """Return that of the newest incident behind an alarm, while the tracker still has it."""
    causes, residuals = monitor.causes, monitor.tracker.residuals
    instruments = causes.observer.instruments
    newest = reversed(monitor.tracker.incidents)
    behind = (k for k in newest if alarm_of(causes, model, k.cause, k.number) == (kind, subject))
    if (incident := next(behind, None)) is None:
        return None
    gauged, weight = instruments.gauged, residuals.weight
    left = residuals.r - residuals.z @ monitor.spread.B
    before = weight * (np.cumsum(incident.course != 0) == 0)[:, None]
    level = (before * left).sum(axis=0) / np.maximum(before.sum(axis=0), 1e-9)
    if kind == "sensor_fault":
        rows, signature = np.array([causes.element(incident.cause)]), np.ones(len(level))
    else:
        signature, noise = incident.signature, np.sqrt(monitor.spread.covariances[0].diagonal())
        rows = np.argsort(-np.abs(signature / noise)[:gauged], kind="stable")[:_MOST_GAUGES]
    explained = np.outer(incident.course, signature)
    departure: Floats = np.where(weight > 0, left - level + explained, np.nan)
    seen, due = (each[:, rows].T / instruments.size[rows, None] for each in (departure, explained))
    shown = list(map(Departure, map(instruments.sensor_of, rows.tolist()), seen, due))
    sizes = incident.course / units.flow_size if kind == "likely_leak" else None
    return Evidence(residuals.start * monitor.period, residuals.end * monitor.period, shown, sizes)
