"""The demands and reservoir heads that have a sensor, and so need not be as the file says.

Such a quantity may be anything in its sensor's `range`. Only readings narrow that, so a sensor that
is silent or suspected leaves all of it possible.
"""

from collections.abc import Sequence

from streamd.estimators.bounds.problem import Span
from streamd.models.network.hydraulics.gauges import Gauge, Observation
from streamd.models.network.hydraulics.laws import REACH
from streamd.models.network.hydraulics.plant import MOST_FLOW, Plant


def is_metered(plant: Plant, gauge: Gauge) -> bool:
    quantity, node = gauge.variable.quantity, gauge.variable.index
    return quantity == "demand" or (quantity == "head" and node in plant.reservoirs)


def possible_values(plant: Plant, observations: Sequence[Observation]) -> dict[int, Span]:
    """Return what each metered node may draw, or stand at, before any reading is believed."""
    found: dict[int, Span] = {}
    for gauge in (each for each in plant.gauges if is_metered(plant, each)):
        node = gauge.variable.index
        lower, upper = -MOST_FLOW, MOST_FLOW
        if gauge.variable.quantity == "head":
            lower, upper = plant.elevation.min() - REACH, plant.elevation.max() + REACH
        ends = [max(lower, gauge.limits[0]), min(upper, gauge.limits[1]), *found.get(node, ())]
        # A reading that has moved out of its `range` is used all the same.
        ends += [end for o in observations if o.gauge == gauge for end in (o.lower, o.upper)]
        found[node] = float(min(ends)), float(max(ends))
    return found


def values_between(
    plant: Plant, before: Sequence[Observation], after: Sequence[Observation], seconds: float
) -> dict[int, Span]:
    """Return the range of each metered node all through a step.

    If it is read at both ends, it stays within its samples. From one end alone it can move by
    `max_rate` times the step.
    """
    found = possible_values(plant, [*before, *after])
    for node, (lower, upper) in found.items():
        first, last = (
            [o for o in end if o.gauge.variable.index == node and is_metered(plant, o.gauge)]
            for end in (before, after)
        )
        if not (read := first + last):
            continue
        reach = 0.0 if first and last else seconds * max(o.gauge.max_rate for o in read)
        least, most = min(o.lower for o in read), max(o.upper for o in read)
        found[node] = max(lower, least - reach), min(upper, most + reach)
    return found
