"""Checking a repair that an operator has reported.

The incident stays in the model without its alarm, and two simple hypotheses are tested: that it has
gone, and that it runs on. With a its course since the repair and f its signature, the residuals of
the first fall by a f, so

    log ratio = -score(a f) - information(a f) / 2.

No place or size is searched for, so this needs far less evidence than a new leak does. It is Wald's
sequential test, cut off at a deadline.
"""

import numpy as np

from streamd.models.network.leaks.scan import SUDDEN, Scan
from streamd.models.network.leaks.tracker import Tracker
from streamd.models.network.leaks.window import Fit

_DEADLINE = 36
"""The test decides within so many hours, so that a leak that runs on is back within two days."""
_REPORTED_AFTER = {0: 0.0, 6: -2.0, 24: -2.0}
"""A repair may be reported so many hours after it was made, with these log odds."""


def check_repairs(tracker: Tracker, scan: Scan, fit: Fit) -> None:
    residuals, causes, window = tracker.residuals, tracker.causes, scan.window
    for incident in [each for each in tracker.incidents if each.state == "repaired"]:
        hours = int((residuals.weight.any(axis=1) & (residuals.start >= incident.repaired)).sum())
        if hours <= SUDDEN:
            continue
        f, age = incident.signature, residuals.end[-1] - incident.repaired
        if causes.kind(incident.cause) != "link":
            others = tracker.amounts(incident)
            f = scan.signatures(age, None).secant(others, incident.cause, incident.size)
        ends = [window.rise(age + k, age + k) * incident.course for k in _REPORTED_AFTER]
        score, information = fit.along(np.column_stack([window.mean(a) for a in ends]), f)
        ratios = -score - information.diagonal() / 2 + list(_REPORTED_AFTER.values())
        if abs(ratios.max()) < scan.penalty(1) / 2 and hours < _DEADLINE:
            continue
        if ratios.max() > 0:
            gone = ends[int(ratios.argmax())]
            residuals.r = residuals.r + np.outer(gone, f)
            incident.course = incident.course - gone
            tracker.apply(incident, "end")
        else:
            tracker.apply(incident, "resume")
