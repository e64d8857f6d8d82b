"""The bounds that a fit calls for, where it has found something far from the file, or moving.

A history shows only a part of what operators do, so each range has a margin on both sides:

    margin = the larger of (the range's own width, the bound that every such element has).
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamd.fitting.network import FittedNetwork
from streamd.models.network.calibration.review import SHUT
from streamd.models.network.filter.zones import mean_demands
from streamd.survey.proposals import round_up

VALVE_METRES, SOURCE_METRES, PUMP_SHARE, DEMAND, RESISTANCE = 5.0, 2.5, 0.08, 0.1, (0.5, 2.1)
"""Every element of its kind is allowed this much. A valve that no gauge shows may well be turned
down at night. Diameters and roughnesses within 10% make a resistance 0.53 to 2.03 times the file's.
"""
_WELL_WITHIN = 0.6
"""An element that keeps within this share of the general bound needs none of its own."""
_LEAST_DISTRICT = 0.02
"""The demand of a district with less than this share of the town's is too roughly known."""
_PEAKS = 4.0
"""A large customer draws up to this many of its standard deviations."""


def fitted_bounds(fitted: FittedNetwork) -> tuple[dict[str, Any], tuple[float, float]]:
    """Return keys of `uncertainty`, in the file's units, and the range of the town's multiplier."""
    share, multipliers = _demands(fitted)
    elements = dict([*_pipes(fitted), *_boundaries(fitted), *_customers(fitted, share)])
    return {"demand": share} | ({"elements": elements} if elements else {}), multipliers


def _demands(fitted: FittedNetwork) -> tuple[str, tuple[float, float]]:
    """Districts share a multiplier m, so at each hour their ratios r to the file need

    m = (most r + least r) / 2,    demand = (most r - least r) / (most r + least r).
    """
    observer, parameters = fitted.observer, fitted.observer.parameters
    stated = np.maximum(mean_demands(observer.plant), 0.0)
    totals = observer.members @ stated
    if not (chosen := totals > _LEAST_DISTRICT * totals.sum()).any():
        return f"{DEMAND:.0%}", (1.0, 1.0)
    drawn = (observer.members @ (stated * np.exp(parameters.nodes)))[:, None] * parameters.profile
    drawn += (observer.members @ parameters.outflows)[:, None]
    ratios = np.maximum(drawn[chosen] / totals[chosen, None], 1e-3)
    least, most = ratios.min(axis=0), ratios.max(axis=0)
    share = float(((most - least) / (most + least)).max())
    share = min(max(math.ceil(20 * 1.25 * share) / 20, DEMAND), 1.0)
    return f"{share:.0%}", (float((most + least).min() / 2), float((most + least).max() / 2))


def _boundaries(fitted: FittedNetwork) -> Iterator[tuple[str, Any]]:
    observer, network = fitted.observer, fitted.observer.plant.network
    boundaries, parameters, units = observer.boundaries, observer.parameters, network.units
    means = np.r_[parameters.theta[boundaries.links], parameters.nodes[boundaries.nodes]]
    moving = boundaries.moving(parameters.laws)
    for k, (kind, name) in enumerate(zip(boundaries.kinds, boundaries.ids, strict=True)):
        low, high = (means[k] + parameters.laws.span[:, k]).tolist()
        if kind == "loss":
            if moving[k] or abs(means[k]) > math.log(RESISTANCE[1]):
                yield f"resistance/{name}", [0, math.inf]
        elif kind == "lift":
            share = max(abs(math.expm1(low)), abs(math.expm1(high)))
            if share > _WELL_WITHIN * PUMP_SHARE:
                margin = max(high - low, PUMP_SHARE / 2)
                yield f"pump_head/{name}", f"{min(round_up(100 * (share + margin)), 99):g}%"
        else:
            key, general, size = "reservoir_head", SOURCE_METRES, units.length_size
            if kind == "setting":
                is_flow = network.links[boundaries.links[k]].kind == "fcv"
                key, general = "valve_setting", VALVE_METRES
                size = units.flow_size if is_flow else units.pressure_size
            if max(-low, high) > _WELL_WITHIN * general:
                margin = max(high - low, general)
                # A bound is on the file's value less the truth, and allows for the file's too.
                above, below = max(high + margin, general), max(margin - low, general)
                yield f"{key}/{name}", [-round_up(above / size), round_up(below / size)]


def _pipes(fitted: FittedNetwork) -> Iterator[tuple[str, Any]]:
    """Where the gauges cannot tell which of some links is the one, each of them is allowed for."""
    unknowns, links = fitted.result.unknowns, fitted.observer.plant.network.links
    for k in np.flatnonzero(unknowns.is_gross[unknowns.spans["theta"]]).tolist():
        theta = float(fitted.observer.parameters.theta[k])
        for link in (links[j] for j in {k, *unknowns.rivals.get(k, ())} if j < len(links)):
            if link.kind == "pipe":
                # The multiple is known to about a factor of two, unless it shuts the pipe.
                least = RESISTANCE[0] * math.exp(min(theta, 0.0))
                most = RESISTANCE[1] * math.exp(2 * min(max(theta, 0.0), SHUT))
                yield f"resistance/{link.id}", [float(f"{least:.1g}"), round_up(most)]
                if theta > SHUT / 2:
                    yield f"status/{link.id}", [0, 1]


def _customers(fitted: FittedNetwork, share: str) -> Iterator[tuple[str, Any]]:
    unknowns, network = fitted.result.unknowns, fitted.observer.plant.network
    steady = np.abs(unknowns.x[unknowns.spans["outflows"]])
    steady = 2 * steady * unknowns.is_gross[unknowns.spans["outflows"]]
    most = steady + _PEAKS * np.sqrt(fitted.result.calibration.hourly_noise.noise.flows)
    for node in np.flatnonzero(most).tolist():
        flow = round_up(most[node] / network.units.flow_size)
        yield f"demand/{network.nodes[node].id}", f"{share} + {flow:g}"
