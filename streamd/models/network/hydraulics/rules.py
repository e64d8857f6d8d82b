"""The statuses that a link's rules and controls rule out, by the tanks' levels and the clock.

A link cannot be open while an action surely shuts it and no action that could win over that one
may open it, and likewise the other way round. Conditions are evaluated in three-valued logic, as
FALSE < UNKNOWN < TRUE, so that AND is the least of its terms and OR the greatest.
"""

from collections.abc import Iterator, Mapping
from itertools import pairwise, product
from math import inf, prod

from streamd.core.timebase import DAY_SECONDS
from streamd.estimators.bounds.problem import Span
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.hydraulics.schedule import CLOCK_SLIP, Stretch
from streamd.models.network.inp.elements import CLOSED, Comparison, Control

Heads = Mapping[int, Span]
"""The range of the head of some tanks."""
_FALSE, _UNKNOWN, _TRUE = -1, 0, 1
_MOST_CASES = 250


def forced_status(plant: Plant, link: int, moment: Stretch, heads: Heads) -> bool | None:
    """Return True if the link must be open, False if it must be closed, and else None."""
    schedule = plant.schedule
    controls = schedule.controls.get(link, [])
    if plant.network.links[link].pattern:
        return None
    truths = [_truth(plant, each, moment, heads) for each in controls]
    for control, truth in zip(controls, truths, strict=True):
        is_open = control.position != CLOSED
        if truth == _TRUE and not any(
            rival_truth != _FALSE
            and (rival.position != CLOSED) != is_open
            and not (control.is_rule and rival.is_rule and rival.priority < control.priority)
            for rival, rival_truth in zip(controls, truths, strict=True)
        ):
            return is_open
    return None


def cases(plant: Plant, link: int, moment: Stretch) -> Iterator[tuple[Heads, bool | None]]:
    """Split the tanks' heads into boxes, each with the status that it forces."""
    edges: dict[int, set[float]] = {}
    for control in plant.schedule.controls.get(link, ()):
        for each in (each for group in control.condition for each in group):
            if each.subject == "level":
                edges.setdefault(each.node, {-inf, inf}).update(_threshold(plant, each))
    while prod(len(each) - 1 for each in edges.values()) > _MOST_CASES:
        edges.popitem()  # What is said of that tank becomes unknown.
    for spans in product(*(pairwise(sorted(each)) for each in edges.values())):
        heads = dict(zip(edges, spans, strict=True))
        yield heads, forced_status(plant, link, moment, heads)


def _threshold(plant: Plant, comparison: Comparison) -> Span:
    head, error = plant.elevation[comparison.node], plant.level_error[comparison.node]
    return float(head + comparison.value - error), float(head + comparison.value + error)


def _truth(plant: Plant, control: Control, moment: Stretch, heads: Heads) -> int:
    schedule = plant.schedule
    if control.trigger in ("time", "clock"):
        # It acts once, and what it did lasts until the other controls are next looked at.
        lately = Stretch(moment.first - plant.network.hydraulic_step, moment.last)
        return _UNKNOWN if schedule.acts_in(control, lately) else _FALSE
    if not control.condition or (control.is_rule and schedule.may_have_just_started(moment)):
        return _UNKNOWN
    truth = min(
        max(_compare(plant, each, moment, heads) for each in group) for group in control.condition
    )
    return -truth if control.is_else else truth


def _compare(plant: Plant, comparison: Comparison, moment: Stretch, heads: Heads) -> int:
    if comparison.subject == "level":
        actual, (low, high) = heads.get(comparison.node, (-inf, inf)), _threshold(plant, comparison)
        return _side(comparison, actual, low, high)
    if comparison.subject not in ("time", "clock"):
        return _UNKNOWN
    # Rules are looked at once in each rule step, so they act up to that much late.
    first, last = moment.first - plant.network.rule_step - CLOCK_SLIP, moment.last + CLOCK_SLIP
    if comparison.subject == "clock":
        midnight = first - (first + plant.network.clock_start) % DAY_SECONDS
        first, last = first - midnight, last - midnight
    is_known = (
        last < DAY_SECONDS if comparison.subject == "clock" else plant.schedule.covers(moment)
    )
    if not is_known:
        return _UNKNOWN
    return _side(comparison, (first, last), comparison.value, comparison.value)


def _side(comparison: Comparison, actual: Span, low: float, high: float) -> int:
    """Compare a quantity in `actual` with a threshold from `low` to `high`."""
    if actual[1] > low and actual[0] < high:
        return _UNKNOWN
    holding = ("below" if actual[1] <= low else "above", "unequal")
    return _TRUE if comparison.relation in holding else _FALSE
