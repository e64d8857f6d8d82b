"""A new cause, or a change in an open incident? The two are weighed on the same data."""

import math
from dataclasses import replace

import numpy as np

from streamd.estimators.bounds.problem import indices
from streamd.models.network.leaks.causes import Causes, MeanSignatures
from streamd.models.network.leaks.evidence import Change, Verdict
from streamd.models.network.leaks.incidents import Incident, Incidents

_ODDS = math.log(0.3)
"""Of a change in an open incident."""
_STEADY_ODDS, _SHRINKING_ODDS = -5.0, -15.0
"""Besides: that a steady leak grows, and that a leak loses a part of its flow but does not end."""
_BENEFIT_OF_DOUBT = 0.15
"""The share of a new cause's evidence that may come from the errors of an old one's signature."""
_NEARBY = 0.15
"""The probability that a new leak is within a search of an old one, for it to be taken as that."""


def likeliest(
    new: Verdict,
    change: Change,
    causes: Causes,
    signatures: MeanSignatures,
    incidents: Incidents,
    but: Incident | None = None,
    *,
    is_sudden: bool = False,
) -> tuple[Verdict, Incident | None]:
    """Return the verdict on an open incident that is likelier than the new cause, or else `new`."""
    best: tuple[Verdict, Incident | None] = new, None
    highest = new.evidence
    for incident in (each for each in incidents.open if each is not but):
        verdict = _weigh(incident, change, causes, signatures, incidents, new.evidence)
        least = causes.least[incident.cause]
        if verdict.size > 0 and incident.outgrows(least, 1.5 * verdict.size):
            continue
        if (
            is_sudden
            and causes.kind(incident.cause) == "leak"
            and incident.jumps(least, verdict.size)
        ):
            continue
        merit = verdict.evidence
        if incident.cause == new.cause and not (incident.plateau and verdict.size > 0):
            merit = max(merit, new.evidence + 1)
        elif merit > new.evidence / 2 and (
            _is_end(incident, verdict.size) or _grows_there(incident, new, causes)
        ):
            merit += 4 + _BENEFIT_OF_DOUBT * new.evidence
        if merit > highest:
            best, highest = (verdict, incident), merit
    return best


def _is_end(incident: Incident, amount: float) -> bool:
    return abs(incident.size + amount) < abs(incident.size) / 2


def _grows_there(incident: Incident, new: Verdict, causes: Causes) -> bool:
    lately = np.ptp([*incident.course[-10:], incident.size]) if incident.course else incident.size
    are_leaks = {causes.kind(incident.cause), causes.kind(new.cause)} == {"leak"}
    if not are_leaks or incident.plateau or lately < 0.1 * abs(incident.size):
        return False
    return incident.age < 2 or bool(causes.near(indices(incident.cause))[0] @ new.chances > _NEARBY)


def _weigh(
    incident: Incident,
    change: Change,
    causes: Causes,
    signatures: MeanSignatures,
    incidents: Incidents,
    to_beat: float,
) -> Verdict:
    cause = incident.cause
    f, sigma = signatures.F[[cause]], np.hypot(causes.typical[[cause]] / 2, incident.size)
    ratio, amount, variance = change.ratios(f, sigma)
    if ratio[0] > max(to_beat / 5, 0.0):
        if (
            causes.kind(cause) == "leak"
            and amount[0] / (incident.size or 1.0) < -0.25
            and ratio[0] > 10
        ):
            # A large leak's effect is not in proportion to its size, so its end is solved for.
            f = (
                f
                - signatures.curvature(incidents.leaks(causes), [(cause, -incident.size)])
                / incident.size
            )
            amount = change.ratios(f, sigma)[1]
        size = max(abs(incident.size), abs(incident.size + amount[0]))
        rest, gain = change.allowing(amount[0] * incident.error(signatures, size))
        ratio, amount, variance = rest.ratios(f, sigma)
        ratio = ratio + gain
    odds, change_of_size = _ODDS, float(amount[0])
    if causes.kind(cause) == "leak" and incident.number and not _is_end(incident, change_of_size):
        odds += _SHRINKING_ODDS if change_of_size < 0 else _STEADY_ODDS * bool(incident.plateau)
    verdict = Verdict(cause, change_of_size, math.sqrt(variance[0]), float(ratio[0]) + odds)
    return replace(verdict, curvature=f[0] - signatures.F[cause])
