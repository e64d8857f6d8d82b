"""What the monitor has found, as alarms, and as what the estimate and the bounds must allow for."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from streamd.alarms.finding import Finding
from streamd.config.alarms import AlarmKind
from streamd.core.errors import some
from streamd.core.plain import Indices, Plain
from streamd.core.text import rounded
from streamd.core.timebase import SECOND, rfc3339
from streamd.estimators.bounds.problem import LEAK, indices
from streamd.models.network.filter.estimate import Known
from streamd.models.network.inp.elements import Units
from streamd.models.network.leaks.incidents import Incident, Outcome, alarm_of
from streamd.models.network.leaks.monitor import Monitor

_SIZE_ERROR = 0.05
"""A size is uncertain by at least this share, as the model is."""


class Diagnosis:
    """It holds until the monitor judges its next hour, or a gauge dies or revives."""

    def __init__(self, model: str, monitor: Monitor, units: Units) -> None:
        self._model, self._monitor, self._units = model, monitor, units
        self._causes, observer = monitor.causes, monitor.causes.observer
        self._network, self._instruments = observer.plant.network, observer.instruments
        raised = [each for each in monitor.tracker.incidents if each.state == "confirmed"]
        leaks, biases, links = (
            [each for each in raised if self._causes.kind(each.cause) == kind]
            for kind in ("leak", "bias", "link")
        )
        self.findings = (*map(self._leak, leaks), *map(self._bias, biases), *self._dead_gauges())
        self.blamed = frozenset(name for finding in self.findings for name in finding.suspects)
        """The bounds must allow for these sensors and leaks."""
        lost = sum(each.size for each in leaks)
        self.loses_much = len(leaks) > 1 and lost > self._causes.town_demand / 2
        """Such leaks break the promise on demand in every night, and no one cause explains that."""
        self.is_unexplained = bool(links or monitor.unexplained.stands)
        if self.is_unexplained:
            self.findings += (self._inconsistent(links),)

    def ended(self) -> dict[tuple[AlarmKind, str], Outcome]:
        """Return how each alarm has ended that the last hour ended."""
        ended: dict[tuple[AlarmKind, str], Outcome] = {}
        if self._monitor.has_accepted:
            ended["inconsistent", self._model] = "accepted"
        for cause, number, outcome in self._monitor.tracker.outcomes:
            ended[alarm_of(self._causes, self._model, cause, number)] = outcome
        return ended

    def _time(self, hour: float) -> str:
        return rfc3339(round(hour) * self._monitor.period)

    def _amount(self, incident: Incident, size: float, unit: str | None) -> dict[str, Plain]:
        sigma = math.hypot(incident.sigma, _SIZE_ERROR * incident.size)
        amount = {"value": rounded(incident.size / size, 3), "sigma": rounded(sigma / size)}
        return amount | ({"unit": unit} if unit else {})

    def _leak(self, incident: Incident) -> Finding:
        causes, units, network = self._causes, self._units, self._network
        size = self._amount(incident, units.flow_size, units.flow)
        place = causes.element(incident.location)
        location = network.nodes[place]
        amount = f"{size['value']:g} {size['unit']}"
        message = f"a leak of about {amount} is likely near junction {location.id}"
        if incident.confidence < 0.5:
            message += "; the gauges place it poorly, so search all of its suspects"
        junctions = dict.fromkeys([place, *causes.ends[:, incident.suspects].T.ravel().tolist()])
        suspects = tuple(LEAK + network.nodes[k].id for k in junctions)[:40]
        litres = self._monitor.tracker.lost(incident) * self._monitor.period / SECOND
        unit, volume = ("gal", 3.785411784) if units.length == "ft" else ("m3", 1000.0)
        details: dict[str, Plain] = {"location": location.id, "size": size}
        details["began"] = self._time(incident.began)
        details |= {"lost": {"value": rounded(litres / volume, 3), "unit": unit}}
        if (pipe := self._pipe(incident, place)) is not None:
            details["pipe"] = network.links[pipe].id
        if location.position:
            details["coordinates"] = list(location.position)
        subject = f"{self._model}-{incident.number}"
        return Finding("likely_leak", subject, message, suspects, details, proven=False)

    def _pipe(self, incident: Incident, junction: int) -> int | None:
        """Return the likeliest of the pipes that meet at the junction to search from."""
        plant, chance = self._causes.observer.plant, np.zeros(len(self._network.nodes))
        for ends in self._causes.ends[:, incident.suspects]:
            np.add.at(chance, ends, incident.chances)
        links = plant.links_of(junction)[0].tolist()
        pipes = indices([k for k in links if self._network.links[k].kind == "pipe"])
        chances = chance[plant.start[pipes]] + chance[plant.end[pipes]]
        return int(pipes[chances.argmax()]) if len(pipes) else None

    def _bias(self, incident: Incident) -> Finding:
        gauge = self._instruments.gauges[row := self._causes.element(incident.cause)]
        bias = self._amount(incident, self._instruments.size.item(row), gauge.unit)
        amount = f"{abs(bias['value']):g} {gauge.unit or ''}".strip()
        way = "high" if incident.size > 0 else "low"
        message = (
            f"{gauge.sensor} reads about {amount} too {way}, by the network and the other sensors"
        )
        if gauge.variable.quantity == "flow":
            message += "; a leak right beside the meter can look the same"
        details = {"bias": bias, "began": self._time(incident.began)}
        return Finding("sensor_fault", gauge.sensor, message, (gauge.sensor,), details, False)

    def _dead_gauges(self) -> Iterator[Finding]:
        gauges = self._monitor.gauges
        for row in np.flatnonzero(gauges.dead).tolist():
            sensor = self._instruments.sensor_of(row)
            details = {"began": rfc3339(int(gauges.since[row]))}
            message = f"{sensor} reads nil while its zone has water: it is dead or disconnected"
            if gauges.frozen[row]:
                message = f"{sensor} has frozen: by the other sensors, it should have moved"
            yield Finding("sensor_fault", sensor, message, (sensor,), details, proven=False)

    def _inconsistent(self, incidents: list[Incident]) -> Finding:
        spell, names = self._monitor.unexplained, self._causes.names()
        changed = [names[cause] for each in incidents for cause in each.suspects[:6]]
        worst = map(self._instruments.sensor_of, spell.rows if spell.stands else ())
        sensors = list(dict.fromkeys(worst))
        against = [self._network.links[k].id for k in spell.links] if spell.stands else []
        parts = ["the readings are unlike the fitted network, and no one leak or bias is the cause"]
        parts += [f"{link} is in a position that its level control rules out" for link in against]
        for kind, what in (
            ("link/", "resistance, speed or setting in link"),
            ("head/", "head in reservoir"),
        ):
            if ids := [name.removeprefix(kind) for name in changed if name.startswith(kind)]:
                parts.append(f"a change of {what} {some(ids, 4)} would explain it")
        if sensors:
            parts.append(f"the worst fit is that of {some(sensors, 3)}")
        suspects = tuple(dict.fromkeys([*sensors, *(f"link/{k}" for k in against), *changed]))
        began = min([each.began for each in incidents] + ([spell.began] if spell.stands else []))
        details = {"began": self._time(began)}
        return Finding("inconsistent", self._model, "; ".join(parts), suspects, details, False)

    def _leaks(self) -> list[Incident]:
        held = self._monitor.tracker.incidents
        return [each for each in held if each.size and self._causes.kind(each.cause) == "leak"]

    @cached_property
    def known(self) -> Known:
        causes, doubt = self._causes, np.zeros(len(self._network.nodes))
        for incident in self._leaks():
            for ends in causes.ends[:, incident.suspects]:
                np.add.at(doubt, ends, incident.size**2 * np.array(incident.chances) / 2)
        excluded = {finding.subject for finding in self.findings if finding.kind == "sensor_fault"}
        return Known(causes.faults(self._monitor.tracker.amounts()), doubt, excluded)

    def loss(self, junctions: Indices) -> tuple[float, float]:
        """Return the outflow of the leaks among some junctions, and its sigma.

        Leaks too small to be followed are in that sigma, and those before the history are not.
        """
        causes, inside = self._causes, np.isin(self._causes.ends, junctions).mean(axis=0)
        leaks = [each for each in self._leaks() if inside[each.cause]]
        unseen = float(causes.least[: len(inside)][inside > 0].max(initial=0.0)) / 2
        errors = (math.hypot(each.sigma, _SIZE_ERROR * each.size) for each in leaks)
        total = sum(each.size * inside.item(each.cause) for each in leaks)
        return total, math.hypot(unseen, *errors)

    def smallest_leak(self, junctions: Indices) -> float | None:
        """Return the leak that would be found within a day at half of some junctions, if any."""
        sizes = self._monitor.visible[np.isin(self._causes.sites, junctions)]
        size = float(np.quantile(sizes, 0.5, method="higher")) if len(sizes) else math.inf
        return size if size < self._causes.town_demand else None
