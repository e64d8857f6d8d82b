"""Carrying a monitor's incidents into one with another fit, other gauges or another file.

A monitor saves arrays, and a legend saved beside them names their entries. With the same fit, all
is carried that the new model has a place for. A new fit brings its own residuals and standing
faults. If its history had an incident that is still open, the fit has taken that for normal, which
is undone here.
"""

import hashlib
from dataclasses import replace

import numpy as np

from streamd.core.plain import Floats, Indices, Plain, pack, unpack
from streamd.models.network.calibration.identity import (
    gauge_marks,
    hydraulic_mark,
    identity,
    new_labels,
)
from streamd.models.network.calibration.reordering import (
    places,
    reordered,
    reordered_residuals,
    reordered_spread,
)
from streamd.models.network.calibration.shape import Names
from streamd.models.network.leaks.hours import covariate_names
from streamd.models.network.leaks.incidents import Incident
from streamd.models.network.leaks.monitor import Monitor
from streamd.models.network.leaks.residuals import Residuals

_SAME_SIZE = 0.3
"""A fit's standing fault is an open incident if it has gained this share of that one's size."""


class Carrier:
    def __init__(self, monitor: Monitor, fit: str) -> None:
        """`fit` is the digest of the fitted file."""
        self._monitor, causes = monitor, monitor.causes
        present = identity(causes.observer, causes.sites.tolist())
        marks, self._causes = gauge_marks(present), causes.names()
        order = [list(present[what].items()) for what in ("node", "link", "leak site")]
        order.append(list(marks.items()))
        self._legend: Plain = {
            "fit": fit,
            "hydraulics": hydraulic_mark(present),
            "order": hashlib.sha256(ascii(order).encode()).hexdigest()[:16],
            "period": monitor.period,
            "gauges": marks,
            "rows": Names(causes.observer).rows,
            "covariates": covariate_names(causes),
        }

    def legend(self) -> Plain:
        incidents = self._monitor.tracker.incidents
        used = {k for each in incidents for k in (each.cause, each.location, *each.suspects)}
        return self._legend | {"causes": [[k, self._causes[k]] for k in sorted(used) if k >= 0]}

    def fits(self, legend: Plain) -> bool:
        """Whether the monitor can restore the state with this legend as it is."""
        return all(legend[key] == self._legend[key] for key in ("fit", "order"))

    def take(self, state: Plain, legend: Plain) -> None:
        """Give a monitor that has not run yet what still applies of another's state."""
        monitor, tracker, own = self._monitor, self._monitor.tracker, self._legend
        monitor.restore(monitor.save())  # It would save its first state again, which it has kept.
        labels = new_labels(legend["gauges"], own["gauges"])
        former = [labels.get(k, "") if k in legend["gauges"] else k for k in legend["rows"]]
        rows, z = places(own["rows"], former), places(own["covariates"], legend["covariates"])
        kept = reordered_residuals(Residuals.restore(state["residuals"]), rows, z)
        incidents = self._renumbered(state["incidents"], legend, labels, rows)
        tracker.raised = state["raised"]
        gauges = rows[: monitor.causes.observer.instruments.gauged]
        dead = {key: pack(reordered(unpack(x), gauges)) for key, x in state["gauges"].items()}
        monitor.gauges.restore(dead)
        if not len(kept.r):
            return
        if all(legend[key] == own[key] for key in ("fit", "period")):
            monitor.spread.restore(reordered_spread(state["spread"], rows, z, monitor.spread))
            kept.forget(np.flatnonzero(kept.aside).tolist())
            if legend["hydraulics"] != own["hydraulics"]:
                kept.forget(slice(None))
            tracker.residuals, tracker.incidents = replace(kept, aside=0 * kept.aside), incidents
        else:
            self._join_fit(incidents, kept, legend["period"] / own["period"])
        # With no residuals left to show an incident's onset, the tracker would find it unfounded.
        for each in tracker.incidents if not tracker.residuals.weight.any() else ():
            lost, each.course = tracker.lost(each), np.full_like(each.course, each.size)
            each.earlier += lost - tracker.lost(each)

    def _join_fit(self, incidents: list[Incident], kept: Residuals, hour: float) -> None:
        """The incidents' courses are over the records `kept`, whose hours are `hour` of ours."""
        tracker = self._monitor.tracker
        end = self._go_to(int(kept.end[-1] * hour))
        standing = list(tracker.incidents)
        for each in (each for each in incidents if each.size):
            hours = np.diff(np.maximum(np.r_[kept.start[0], kept.end], each.began))
            lost = each.earlier + float(np.maximum(each.course - each.background, 0) @ hours)
            records = np.searchsorted(kept.end * hour, tracker.residuals.end[:-1])
            each.course = np.append(each.course[np.minimum(records, len(hours) - 1)], each.size)
            each.began, each.found = each.began * hour, each.found * hour
            each.changed, each.repaired, each.earlier = (
                each.changed * hour,
                each.repaired * hour,
                0.0,
            )
            if self._add(each, end, standing):
                each.earlier = lost * hour - tracker.lost(each)

    def _renumbered(
        self, saved: list[Plain], legend: Plain, labels: dict[str, str], rows: Indices
    ) -> list[Incident]:
        """A leak whose place has gone moves to its next suspect. Others go with their elements."""
        present, numbers = {name: k for k, name in enumerate(self._causes)}, {}
        for number, name in legend["causes"]:
            kind, _, element = name.partition("/")
            if (name := f"bias/{labels.get(element)}" if kind == "bias" else name) in present:
                numbers[number] = present[name]
        found, names = [], dict(legend["causes"])
        for each in map(Incident.restore, saved):
            is_leak = names[each.cause].startswith(("leak/", "pipe/"))
            left = [k for k in (each.cause, *each.suspects * is_leak) if k in numbers]
            if not left:
                continue
            each.cause = numbers[left[0]]
            each.location = numbers.get(each.location, each.cause)
            pairs = zip(each.suspects, each.chances, strict=True)
            chances = {numbers[k]: chance for k, chance in pairs if k in numbers} or {each.cause: 1}
            each.suspects, each.chances = list(chances), list(chances.values())
            each.signature = reordered(each.signature, rows)
            found.append(each)
        return found

    def _go_to(self, now: int) -> float:
        """Make the fit's records end at `now`, and return where those with readings end."""
        tracker = self._monitor.tracker
        count = int((tracker.residuals.end <= now).sum())
        tracker.residuals = Residuals(*(each[:count] for each in vars(tracker.residuals).values()))
        tracker.incidents = [each for each in tracker.incidents if each.course[:count].any()]
        for each in tracker.incidents:
            each.course = each.course[:count]
            each.background, each.began, each.found = each.size, *[min(each.began, now)] * 2
        end = float(tracker.residuals.end[-1]) if count else -np.inf
        if end < now:
            nothing = np.zeros(tracker.residuals.r.shape[1])
            tracker.add_hour(now - 1, 1.0, nothing, nothing, np.zeros(tracker.residuals.z.shape[1]))
        return end

    def _add(self, incident: Incident, end: float, standing: list[Incident]) -> bool:
        """Put an incident beside the faults of a fit that ended at `end`, if it is news."""
        tracker, causes = self._monitor.tracker, self._monitor.causes
        residuals, size, is_open = tracker.residuals, incident.size, incident.state != "accepted"
        in_fit = residuals.end <= end
        last = max(int(in_fit.sum()) - 1, 0)
        # The fit holds whatever had been accepted by its end.
        normal = incident.background
        if end < incident.began and normal:
            normal = float(incident.course[last]) if in_fit.any() else 0.0
        if (not is_open and end >= incident.began) or size == normal:
            return False
        since = residuals.end > (incident.began if is_open else end)
        since[-1] = True
        incident.course = np.where(since, incident.course - normal, 0.0)
        incident.background -= normal
        incident.theta *= incident.size / size
        tracker.incidents.append(incident)
        if not (held := float(incident.course[last]) * (since & in_fit).any()):
            return True
        if same := self._same_fault(incident, held, standing):
            standing.remove(same)
            tracker.incidents.remove(same)
            incident.background += same.size - self._gain(same, incident.began)
            incident.course = same.course + ~in_fit * (incident.course - held)
            incident.cause, incident.signature = same.cause, same.signature
            incident.theta = same.theta * incident.size / same.size
            return True
        is_bias = causes.kind(incident.cause) == "bias"
        weight = residuals.weight[:, causes.element(incident.cause)] if is_bias else residuals.hours
        if weight @ (since & in_fit) <= weight @ in_fit / 2:
            # The fit's robust weights have passed over so few hours, but its residuals show them.
            rows = [causes.element(incident.cause)] if is_bias else slice(None)
            residuals.forget(np.flatnonzero(since).tolist(), rows)
            return True
        # It is among the fitted parameters, from which an accepted change takes it out again.
        # The residuals do not show its onset, so it has none that the tracker could doubt.
        incident.course = np.where(in_fit, held, incident.course)
        course: Floats = np.full(len(in_fit), -held)
        theta = -incident.theta * held / incident.size
        tracker.incidents.append(
            Incident.standing(
                incident.cause, course, incident.signature, end, incident.sigma, theta
            )
        )
        return True

    def _gain(self, fault: Incident, began: float) -> float:
        """Return how much a fault has grown since a day before `began`."""
        day, ends = len(self._monitor.spread.by_hour), self._monitor.tracker.residuals.end
        return fault.size - float(np.interp(began - day, ends, fault.course))

    def _same_fault(
        self, incident: Incident, held: float, standing: list[Incident]
    ) -> Incident | None:
        """Return the nearest standing fault of its kind that came with an incident."""
        causes = self._monitor.causes
        kind = causes.kind(incident.cause)
        alike = [
            each
            for each in standing
            if each.size and causes.kind(each.cause) == kind
            if kind != "bias" or each.cause == incident.cause
            if self._gain(each, incident.began) / held > _SAME_SIZE
        ]
        if kind != "leak":
            return min(alike, key=lambda each: each.cause != incident.cause, default=None)
        distances = causes.distances(np.array([incident.cause]))[0]
        return min(
            alike, key=lambda each: (distances[each.cause], abs(each.size - held)), default=None
        )
