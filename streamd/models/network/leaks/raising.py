"""When an incident that the daily fit follows is raised as an alarm."""

import numpy as np

from streamd.estimators.bounds.problem import indices
from streamd.models.network.leaks.causes import Causes
from streamd.models.network.leaks.evidence import Verdict
from streamd.models.network.leaks.incidents import WIDE, Incident, Incidents

_CONFIRMED, _LASTING, _LASTED = 30.0, 18.0, 4
"""The log odds that it takes, and that a large leak takes once it has lasted so many days."""
_CERTAINTY, _COVERAGE, _SIGNIFICANCE = 0.97, 0.75, 30.0
"""A leak's alarm waits until a search is this likely to find it, or more data would not help."""
_LIKELY = 0.5
"""A gauge that has jumped waits no longer than its second day to be told from a leak."""
_URGENT, _URGENT_CERTAINTY = 3.0, 0.85
"""A leak of so many times the least size does not wait to be placed."""
_SETTLING = 5
"""Days in which a leak that has moved may leave what looks like a bias."""
_STAYED, _LONGEST_WAIT = 3, 10
"""Days for which one near a changing leak must keep its place, unless it has waited so long."""
_CLOSE, _AROUND, _FAR = 0.8, 0.25, 0.08
"""The share of a leak's change that may be put in a wrong place, by the distance from it."""
_BEFORE = 3
"""Days before a leak began, in which the changes of others count as being at the same time."""


def raise_if_ripe(
    incident: Incident, verdict: Verdict, causes: Causes, incidents: Incidents
) -> None:
    """Raise an incident that has just been placed, if the verdict on it is firm enough."""
    kind = causes.kind(incident.cause)
    if kind == "bias" and not incident.number and _is_shadow(incident, causes, incidents):
        incident.background = incident.size
    is_placed = incident.coverage > _COVERAGE or verdict.significance > _SIGNIFICANCE
    certainty = _LIKELY if kind == "bias" and incident.is_sudden else _CERTAINTY
    is_ripe = is_placed and incident.age > 1 and verdict.certainty > certainty
    is_urgent = kind == "leak" and incident.size > _URGENT * causes.least[incident.cause]
    is_urgent &= verdict.certainty > _URGENT_CERTAINTY
    needed = _LASTING if is_urgent and incident.age >= _LASTED else _CONFIRMED
    incident.is_firm = verdict.evidence > needed
    if kind == "leak" and incident.is_firm and not incident.number:
        is_waiting = incident.age <= _LONGEST_WAIT and incident.settled < _STAYED
        is_crowded = is_waiting and _is_crowded(incident, causes, incidents)
        incident.is_firm = not is_crowded and not _is_overshadowed(incident, causes, incidents)
    if is_ripe or is_urgent:
        raise_if_firm(incident, causes, incidents)


def raise_if_firm(incident: Incident, causes: Causes, incidents: Incidents) -> None:
    if incident.is_firm and incident.matters(causes):
        incidents.announce(incident)


def _is_overshadowed(leak: Incident, causes: Causes, incidents: Incidents) -> bool:
    """Whether a leak is small enough to be the error of another that has changed meanwhile."""
    close, around = (causes.near(indices(leak.cause), wider)[0] for wider in (1.0, WIDE))
    for other in incidents.all:
        if other.number and causes.kind(other.cause) == "leak":
            share = (
                _CLOSE if close[other.cause] > 0 else _AROUND if around[other.cause] > 0 else _FAR
            )
            if leak.size < share * _meanwhile(other, leak):
                return True
    return False


def _meanwhile(other: Incident, leak: Incident) -> float:
    """Return how much another incident has changed since shortly before a leak began."""
    began = int(np.argmax(np.array([*leak.course, leak.size]) > leak.size / 5))
    return float(np.ptp([*other.course[max(began - _BEFORE, 0) :], other.size]))


def _is_shadow(bias: Incident, causes: Causes, incidents: Incidents) -> bool:
    """Whether a bias came with a leak, and may be the dip in pressure right beside that."""
    return any(
        max(leak.settled, bias.age) < _SETTLING or leak.is_like(bias)
        for leak in incidents.beside(bias, causes)
    )


def _is_crowded(leak: Incident, causes: Causes, incidents: Incidents) -> bool:
    """Whether a leak nearby has changed or moved meanwhile, so this may be an error of that."""
    around = causes.near(indices(leak.cause), WIDE)[0]
    return any(
        _meanwhile(other, leak) > causes.least[other.cause] / 2
        or (other.is_open and other.settled <= leak.age + 1 and other.size > leak.size)
        for other in incidents.all
        if causes.kind(other.cause) == "leak" and other is not leak and other.key > 0
        if around[other.cause] > 0
    )
