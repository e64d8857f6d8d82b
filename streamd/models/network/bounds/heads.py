"""The range of each head, before any equation is solved."""

import numpy as np

from streamd.core.plain import Floats
from streamd.models.network.bounds.demands import demand_boxes, hull
from streamd.models.network.bounds.extent import Extent
from streamd.models.network.hydraulics.laws import REACH
from streamd.models.network.hydraulics.plant import Conditions, Plant

ROUND_OFF = 2e-6
"""Litres a second, or metres, by which EPANET's arithmetic misses an equation."""
MOST_GAIN = 0.5
"""A pump that is off its curve gains at most this share of its shutoff head."""


def head_boxes(plant: Plant, conditions: Conditions, extent: Extent) -> Floats:
    """Water stands no higher than the highest source and every pump in a row can bring it."""
    boxes = np.array(plant.tolerances.reservoir_head.around(*conditions.nominal))
    for node in set(plant.reservoirs) & conditions.metered.keys():
        boxes[:, node] = hull(boxes[:, node], conditions.metered[node])
    boxes += [[-ROUND_OFF], [ROUND_OFF]]
    boxes[:, plant.tanks] = conditions.tank_heads
    sources = boxes[:, np.r_[plant.reservoirs, plant.tanks]]
    ground = plant.elevation[plant.junctions]
    floor = min(sources.min(), ground.min(initial=np.inf)) - REACH
    ceiling = max(sources.max(), ground.max(initial=-np.inf))
    boxes[:, plant.junctions] = [[floor], [ceiling + _most_lift(plant, conditions, extent)]]
    return boxes


def _most_lift(plant: Plant, conditions: Conditions, extent: Extent) -> float:
    errors = plant.tolerances
    lift = 1.0 + np.maximum(np.abs(errors.head_loss.below), errors.head_loss.above).sum()
    for index, law in plant.pumps.items():
        if speeds := conditions.options[index].setting:
            most = law.shutoff * speeds[1] ** 2 * plant.pump_gain(index)[1]
            lift += most + max(0.0, errors.pump_head.above[index])
    lift += MOST_GAIN * sum(plant.pumps[pump].shutoff for pump in extent.worn)
    lift = min(lift, REACH + max((law.shutoff for law in plant.pumps.values()), default=0))
    # An inflow makes whatever head it needs, and a PBV or GPV may add some against the flow.
    lowest = demand_boxes(plant, conditions)[0, plant.junctions].min(initial=0.0)
    pushes = any(plant.network.links[k].kind in ("pbv", "gpv") for k in plant.devices)
    return float(lift + REACH * (pushes or lowest < 0))
