"""What the monitor has found, as alarms, and as what the estimate and the bounds must allow for."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from streamd.alarms.finding import Finding
from streamd.core.errors import some
from streamd.core.plain import Indices, Plain
from streamd.core.text import rounded
from streamd.estimators.bounds.problem import LEAK
from streamd.models.network.filter.estimate import Known
from streamd.models.network.inp.elements import Units
from streamd.models.network.leaks.incidents import Incident
from streamd.models.network.leaks.monitor import Monitor

_SIZE_ERROR = 0.05
"""The least share by which a size is uncertain."""
_MOST_SUSPECTS = 40


class Diagnosis:
    """Holds until the monitor judges its next hour."""

    def __init__(self, model: str, monitor: Monitor, units: Units) -> None:
        self._model, self._monitor, self._units, self._causes = (
            model,
            monitor,
            units,
            monitor.causes,
        )
        observer = monitor.causes.observer
        self._network, self._instruments = observer.plant.network, observer.instruments
        raised = [each for each in monitor.incidents.open if each.number]
        leaks, biases, links = (
            [each for each in raised if self._causes.kind(each.cause) == kind]
            for kind in ("leak", "bias", "link")
        )
        leaks = [each for each in leaks if each.size > 0]
        if monitor.trouble.lasted:
            # Several false readings at once can look like a leak, so a new one waits for their end.
            leaks = [each for each in leaks if each.number <= monitor.trouble.raised]
        self.findings = (*map(self._leak, leaks), *map(self._bias, biases))
        self.blamed = frozenset(
            suspect for finding in self.findings for suspect in finding.suspects
        )
        """The sensors and leaks for the bounds to allow for."""
        self.is_unexplained = bool(links or monitor.trouble.lasted)
        if self.is_unexplained:
            self.findings += (self._inconsistent(links),)

    def _junction(self, cause: int) -> str:
        return self._network.nodes[int(self._causes.element[cause])].id

    def _amount(self, incident: Incident, size: float, unit: str | None) -> dict[str, Plain]:
        sigma = math.hypot(incident.sigma, _SIZE_ERROR * incident.size)
        amount: dict[str, Plain] = {
            "value": rounded(incident.size / size, 3),
            "sigma": rounded(sigma / size),
        }
        return amount | ({"unit": unit} if unit else {})

    def _leak(self, incident: Incident) -> Finding:
        size = self._amount(incident, self._units.flow_size, self._units.flow)
        location, nodes = self._junction(incident.location), self._network.nodes
        ends = dict.fromkeys(self._causes.ends[:, incident.suspects].T.ravel().tolist())
        region = dict.fromkeys([*(nodes[k].id for k in list(ends)[: _MOST_SUSPECTS - 1]), location])
        message = (
            f"a leak of about {size['value']:g} {size['unit']} is likely near junction {location}"
        )
        if incident.coverage < 0.7:
            message += "; the gauges place it poorly, so search all of its suspects"
        suspects = tuple(LEAK + junction for junction in region)
        details = {"location": location, "size": size}
        return Finding(
            "likely_leak", f"{self._model}-{incident.number}", message, suspects, details, False
        )

    def _bias(self, incident: Incident) -> Finding:
        row = int(self._causes.element[incident.cause])
        gauge = self._instruments.gauges[row]
        bias = self._amount(incident, self._instruments.size.item(row), gauge.unit)
        amount = f"{abs(bias['value']):g} {gauge.unit or ''}".strip()
        way = "high" if incident.size > 0 else "low"
        message = (
            f"{gauge.sensor} reads about {amount} too {way}, by the network and the other sensors"
        )
        if incident.is_frozen:
            message = f"{gauge.sensor} has frozen: by the other sensors, it should have moved"
        elif gauge.variable.quantity == "flow":
            message += "; a leak right beside the meter can look the same"
        return Finding(
            "sensor_fault", gauge.sensor, message, (gauge.sensor,), {"bias": bias}, False
        )

    def _inconsistent(self, incidents: list[Incident]) -> Finding:
        trouble, links = self._monitor.trouble, self._network.links
        changed = [
            int(self._causes.element[cause]) for each in incidents for cause in each.suspects[:6]
        ]
        sensors: list[str] = []
        controls: tuple[int, ...] = ()
        if trouble.lasted:
            changed, controls = changed + list(trouble.links), trouble.controls
            sensors = list(dict.fromkeys(self._sensors(trouble.rows)))
        ids = list(dict.fromkeys(links[k].id for k in changed))
        hints = [
            f"{links[k].id} is in a position that its level control rules out" for k in controls
        ]
        hints += [
            f"a change of resistance, speed or setting in link {some(ids, 4)} would explain it"
        ] * bool(ids)
        hints += [f"the worst fit is that of {some(sensors, 3)}"] * bool(sensors)
        message = "; ".join(
            [
                "the readings are unlike the fitted network, and no one leak or bias is the cause",
                *hints,
            ]
        )
        suspects = (
            *sensors,
            *(f"link/{name}" for name in dict.fromkeys([*(links[k].id for k in controls), *ids])),
        )
        return Finding("inconsistent", self._model, message, suspects, proven=False)

    def _sensors(self, rows: tuple[int, ...]) -> Iterator[str]:
        instruments = self._instruments
        for row in rows:
            gauge = (
                row if row < instruments.gauged else instruments.levels[row - instruments.gauged]
            )
            yield instruments.gauges[gauge].sensor

    @cached_property
    def known(self) -> Known:
        causes, doubt = self._causes, np.zeros(len(self._network.nodes))
        for incident in self._monitor.open_of("leak"):
            for ends in causes.ends[:, incident.suspects]:
                np.add.at(doubt, ends, incident.size**2 * np.array(incident.chances) / 2)
        excluded = {finding.subject for finding in self.findings if finding.kind == "sensor_fault"}
        return Known(self._monitor.leaks(), doubt, excluded, self._monitor.biases())

    def loss(self, junctions: Indices) -> tuple[float, float]:
        """Return the outflow of the leaks among some junctions, and its sigma.

        Leaks too small to be followed are in that sigma, and those of the history are not.
        """
        causes, inside = self._causes, np.isin(self._causes.ends, junctions).mean(axis=0)
        leaks = [each for each in self._monitor.open_of("leak") if inside[each.cause]]
        unseen = float(causes.least[: len(inside)][inside > 0].max(initial=0.0)) / 2
        errors = (math.hypot(each.sigma, _SIZE_ERROR * each.size) for each in leaks)
        return sum(each.size * inside.item(each.cause) for each in leaks), math.hypot(
            unseen, *errors
        )
