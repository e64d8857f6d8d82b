"""When an incident that the daily fit follows is raised as an alarm."""

import numpy as np

from streamd.estimators.bounds.problem import indices
from streamd.models.network.leaks.causes import Causes
from streamd.models.network.leaks.evidence import Verdict
from streamd.models.network.leaks.incidents import WIDE, Incident, Incidents

_CONFIRMED = 30.0
"""The log odds that it takes."""
_CERTAINTY, _COVERAGE, _SIGNIFICANCE = 0.97, 0.75, 30.0
"""A leak's alarm waits until a search is this likely to find it, or more data would not help."""
_URGENT, _URGENT_CERTAINTY = 3.0, 0.85
"""A leak of so many times the least size does not wait to be placed."""
_ALIKE = 0.95
_SETTLING = 5
"""Days in which a leak that has moved may leave what looks like a bias."""
_NEW = 35
"""Days for which a leak is new."""
_STAYED, _LONGEST_WAIT = 3, 10
"""Days for which one near a new leak must have kept its place, unless it has waited so long."""


def raise_if_ripe(
    incident: Incident, verdict: Verdict, causes: Causes, incidents: Incidents
) -> None:
    """Raise an incident that has just been placed, if the verdict on it is firm enough."""
    kind = causes.kind(incident.cause)
    if kind == "bias" and not incident.number and _is_shadow(incident, causes, incidents):
        incident.background = incident.size
    is_placed = incident.coverage > _COVERAGE or verdict.significance > _SIGNIFICANCE
    is_ripe = is_placed and incident.age > 1 and verdict.certainty > _CERTAINTY
    is_urgent = kind == "leak" and incident.size > _URGENT * causes.least[incident.cause]
    is_urgent &= verdict.certainty > _URGENT_CERTAINTY
    if (
        kind == "leak"
        and incident.age <= _LONGEST_WAIT
        and _is_crowded(incident, causes, incidents)
    ):
        is_ripe = is_urgent = is_ripe and incident.settled >= _STAYED
    if (is_ripe or is_urgent) and verdict.evidence > _CONFIRMED:
        raise_if_news(incident, causes, incidents)


def raise_if_news(incident: Incident, causes: Causes, incidents: Incidents) -> None:
    """A leak that came close by one that gained twice as much meanwhile may be an error of that."""
    if causes.kind(incident.cause) == "leak":
        around = causes.near(indices(incident.cause))[0]
        since = max(int(np.argmax(np.array(incident.course) > incident.size / 5)) - 2, 0)
        known = (each for each in incidents.of_kind("leak", causes) if each.number)
        if any(
            around[each.cause] > 0.5
            and np.ptp([*each.course[since:], each.size]) > 2 * incident.size
            for each in known
        ):
            return
    if incident.matters(causes):
        incidents.announce(incident)


def _is_shadow(bias: Incident, causes: Causes, incidents: Incidents) -> bool:
    """Whether a bias came with a leak, and may be the dip in pressure right beside that."""
    return any(
        max(leak.settled, bias.age) < _SETTLING
        or (
            np.ptp(leak.course) > 0
            and np.ptp(bias.course) > 0
            and abs(np.corrcoef(leak.course, bias.course)[0, 1]) > _ALIKE
        )
        for leak in incidents.beside(bias, causes)
    )


def _is_crowded(incident: Incident, causes: Causes, incidents: Incidents) -> bool:
    """Whether a leak nearby is so new that this one may be no more than the error of that."""
    around = causes.near(indices(incident.cause), WIDE)[0]
    return any(
        around[other.cause] > 0
        and np.abs([other.size, *other.course]).max() > causes.least[other.cause] / 2
        for other in incidents.all
        if causes.kind(other.cause) == "leak" and other is not incident and other.key > 0
        if other.age < _NEW or (other.is_open and not other.number)
    )
