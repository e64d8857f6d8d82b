"""Turns the filter's state into a message's entries: the variables, and each zone's balance."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from streamd.core.plain import Floats
from streamd.core.text import rounded
from streamd.estimators.bounds.problem import indices
from streamd.models.base import Estimate
from streamd.models.network.filter.estimate import State
from streamd.models.network.filter.instruments import HEADS
from streamd.models.network.filter.observer import Observer
from streamd.models.network.filter.priors import SAMPLES
from streamd.models.network.filter.zones import Zone
from streamd.models.network.inp.elements import Units
from streamd.models.network.inp.units import name_of, size_of
from streamd.models.network.inp.variables import Variable

BALANCE = ("inflow", "use", "loss")
_SOLVER_ERROR = 1e-3
"""No sigma is less than this, in m or L/s."""
_RULED_OUT = 0.003
_UNFITTED_USE = 0.15
"""With no fit, a zone's customers may differ from the file by this share."""


def balance_names(zones: Sequence[Zone]) -> list[str]:
    return [f"zone/{zone.name}/{part}" for zone in zones for part in BALANCE]


class Publisher:
    def __init__(self, observer: Observer, variables: Sequence[Variable], units: Units) -> None:
        plant, self._units = observer.plant, units
        nodes, links = len(plant.elevation), len(plant.start)
        self._junctions = plant.junctions
        firsts = np.cumsum([0, nodes, links, nodes, links])
        first = dict(
            zip(("head", "flow", "demand", "resistance", "next/level"), firsts, strict=True)
        )

        def place(variable: Variable) -> int:
            index, quantity = variable.index, variable.quantity
            if quantity == "next/level":
                index = int(np.searchsorted(plant.tanks, index))
            return int(first["head" if quantity in HEADS else quantity]) + index

        self._places = indices([place(variable) for variable in variables])
        self._is_used = np.isin(np.arange(5), np.searchsorted(firsts, self._places, "right") - 1)
        self._names = [variable.name for variable in variables]
        self._labels = [name_of(variable.measure, units) for variable in variables]
        self._size = np.array([size_of(variable.measure, units) for variable in variables])
        self._datum = np.array([variable.datum for variable in variables])
        gauges = enumerate(observer.instruments.gauges)
        read = {
            place(gauge.variable): k
            for k, gauge in gauges
            if gauge.variable.quantity in (*HEADS, *first)
        }
        self._gauges = [(k, read[at]) for k, at in enumerate(self._places.tolist()) if at in read]

    def arrays(self, state: State) -> tuple[Floats, Floats]:
        """Return the value and sigma of each variable, in its published unit."""
        parts = state.head, state.flow, state.demand, state.theta, state.next_head
        values = [part[:, 0].copy() for part in parts]
        spreads = [
            np.vecdot(part[:, 1:], part[:, 1:]) / SAMPLES if is_used else np.zeros(len(part))
            for part, is_used in zip(parts, self._is_used, strict=True)
        ]
        spreads[0][self._junctions] += state.local
        for chance, *others in state.rivals:
            # Two sigma reach to any position that the readings do not rule out.
            weight = max(chance, 0.26) if chance > _RULED_OUT else chance
            for spread, value, other in zip(spreads, values, others, strict=False):
                spread += weight * (other - value) ** 2
        if self._is_used[3]:
            values[3] = np.exp(np.clip(values[3], -15.0, 15.0))
            spreads[3] *= values[3] ** 2
        value, spread = (np.concatenate(each)[self._places] for each in (values, spreads))
        sigma = np.sqrt(state.inflation**2 * spread + _SOLVER_ERROR**2)
        return (value - self._datum) / self._size, sigma / self._size

    def variables(self, state: State | None, readings: Floats) -> dict[str, Estimate]:
        measured: list[float | None] = [None] * len(self._names)
        for k, gauge in self._gauges:
            if math.isfinite(reading := (readings[gauge] - self._datum[k]) / self._size[k]):
                measured[k] = rounded(reading, 12)
        nothing = [None] * len(measured)
        values, sigmas = (each.tolist() for each in self.arrays(state)) if state else [nothing] * 2
        entries = map(Estimate, values, nothing, nothing, sigmas, measured, nothing, self._labels)
        return dict(zip(self._names, entries, strict=True))

    def balance(
        self, zone: Zone, state: State, loss: tuple[float, float] | None
    ) -> Mapping[str, Estimate]:
        """Return inflow = use + loss. `loss` is that of the leaks found, with its sigma.

        With no fit there is none, and the loss is what comes in beyond the file's demand.
        """
        drawn = state.demand[zone.junctions].sum(axis=0)
        inflow, sigma = float(drawn[0]), state.inflation * math.sqrt((drawn[1:] ** 2).mean())
        if loss is None:
            use = float(state.expected[zone.junctions].sum())
            error = _UNFITTED_USE * use
            parts = (inflow, sigma), (use, error), (inflow - use, math.hypot(sigma, error))
        else:
            parts = (inflow + loss[0], sigma), (inflow, math.hypot(sigma, loss[1])), loss
        size, unit = self._units.flow_size, self._units.flow
        return {
            name: Estimate(value / size, sigma=spread / size, unit=unit)
            for name, (value, spread) in zip(balance_names([zone]), parts, strict=True)
        }
