"""What is known of the errors beforehand. With no fit, each is even within its stated bounds."""

import math
from dataclasses import dataclass

import numpy as np

from streamd.core.plain import Floats, Indices
from streamd.core.timebase import SECOND
from streamd.models.network.filter.observer import Noise, Observer
from streamd.models.network.filter.snapshots import Snapshot
from streamd.models.network.filter.zones import mean_demands
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.inp.variables import REGULATORS

SAMPLES = 39
"""With the estimate itself, that is a multiple of the kernels' eight lanes."""
_MOST_JUNCTION, _MOST_GROUP = 0.4, 0.1
"""A hard bound on demand must allow for its rare extremes, so it overstates the usual spread."""
_INFLOW_CHANGE = 0.3


@dataclass(frozen=True)
class Errors:
    """A sample of what a fit leaves unknown of its `Parameters`, after a column of zeros."""

    theta: Floats
    nodes: Floats
    outflows: Floats
    offsets: Floats
    gains: Floats


def stated_links(plant: Plant) -> Floats:
    """Return the variance of each link's theta."""
    tolerances, links = plant.tolerances, plant.network.links
    least, most = np.clip(tolerances.resistance, 1e-2, 1e2)
    theta = np.log(most / least) ** 2 / 12
    for index, link in enumerate(links):
        if link.kind == "pump":
            law, errors = plant.pumps[index], tolerances.pump_head
            lift = 0.75 * law.shutoff if link.curve else 30.0
            low, high = errors.around(lift, lift, index)
            theta[index] = ((high - low) / lift + math.log(law.spread)) ** 2 / 12
        elif link.kind in REGULATORS:
            low, high = tolerances.valve_setting.around(
                link.working.setting, link.working.setting, index
            )
            theta[index] = (high - low) ** 2 / 12
    return np.asarray(theta)


def stated_heads(plant: Plant, reservoirs: Indices) -> Floats:
    """Return the variance of some reservoirs' heads."""
    heads = plant.elevation[reservoirs]
    low, high = plant.tolerances.reservoir_head.around(heads, heads, reservoirs)
    return np.asarray((high - low) ** 2 / 12)


def stated_noise(observer: Observer) -> Noise:
    """Return the noise but for its rows."""
    plant, tolerances, boundaries = observer.plant, observer.plant.tolerances, observer.boundaries
    theta, errors = stated_links(plant), tolerances.demand
    junction = np.minimum(errors.relative**2 / 3, _MOST_JUNCTION**2)
    flows = np.zeros(len(junction))
    flows[plant.junctions] = ((errors.above - errors.below) ** 2 / 12)[plant.junctions]
    # A group's demand strays as far as its zone's multiplier, or its junctions all together.
    shared = np.append(np.diff(tolerances.multipliers, axis=0) ** 2 / 12, 0.0)[tolerances.zone]
    shared += np.minimum(junction, _MOST_GROUP**2)
    weights = observer.members * mean_demands(plant)
    groups = weights @ shared / np.maximum(weights.sum(axis=1), 1e-12)
    of_links = np.where(boundaries.is_loss, 0.0, theta[boundaries.links])
    theta[boundaries.links] -= of_links
    inputs = np.concatenate([groups, of_links, stated_heads(plant, boundaries.nodes)])
    return Noise(np.zeros(0), junction, inputs, flows, theta, min(groups.max(), 0.05**2))


def stated_rows(observer: Observer, stated: Floats, snapshot: Snapshot) -> Floats:
    """Return R from the gauges' stated variances. A tank's inflow is a mean, and so lags."""
    instruments = observer.instruments
    heads = zip(instruments.tanks, snapshot.values[instruments.levels], strict=True)
    area = np.array([instruments.area(tank, head) for tank, head in heads])
    rate = area / (observer.step / SECOND * snapshot.count)
    inflows = 2 * rate**2 * np.maximum(stated[instruments.levels], 1e-4)
    inflows += (_INFLOW_CHANGE * snapshot.inflows) ** 2
    rows = np.concatenate([stated[: instruments.gauged], inflows])
    return np.asarray(np.maximum(rows, instruments.finest**2))
