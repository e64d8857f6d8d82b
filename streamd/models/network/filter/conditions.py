"""Whether the condition of a control or a rule holds, by the clock and the readings of one step.

A truth runs from -SURE to SURE, so that AND is the least of its terms, OR the greatest, and ELSE
the negative. LIKELY is enough to follow a rule, and only SURE rules another position out.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from streamd.core.timebase import DAY_SECONDS
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.hydraulics.schedule import Stretch
from streamd.models.network.inp.elements import CLOSED, Comparison, Control, Position
from streamd.models.network.inp.variables import REGULATORS

UNKNOWN, LIKELY, SURE = 0, 1, 2
_EQUAL = 1e-3
"""EPANET takes numbers within this of each other as equal."""
_LEVEL_MARGIN, _PRESSURE_MARGIN, _RELATIVE_MARGIN = 0.1, 1.0, 0.05
"""A reading is sure this far from a threshold: twice the error of an ordinary instrument."""


@dataclass(frozen=True)
class Evidence:
    """What is known of the plant at one step, in m and L/s."""

    readings: Mapping[tuple[str, int], float]
    """They are keyed by a comparison's subject, and by its node or link."""
    levels: Mapping[int, float]
    """The estimated level of each tank."""
    positions: Mapping[int, Position]
    """The likeliest position of each pump and valve."""


def truth_of(plant: Plant, control: Control, seconds: float, evidence: Evidence | None) -> int:
    """Judge a control at a time on the file's clock. With no evidence, only the time is known."""
    if control.trigger in ("time", "clock"):
        return _of_time(plant, Comparison(control.trigger, "equal", control.value), seconds)
    if not control.condition:
        return UNKNOWN
    truth = min(
        max(_compare(plant, each, seconds, evidence) for each in group)
        for group in control.condition
    )
    return -truth if control.is_else else truth


def _compare(plant: Plant, test: Comparison, seconds: float, evidence: Evidence | None) -> int:
    if test.subject in ("time", "clock"):
        return _of_time(plant, test, seconds)
    if evidence is None or test.subject == "other":
        return UNKNOWN
    if test.subject in ("closed", "open", "active"):
        truth = _of_status(plant, test, evidence)
        return truth if test.relation == "equal" else -truth
    reading = evidence.readings.get((test.subject, max(test.node, test.link)))
    actual = _expected(plant, test, seconds, evidence) if reading is None else reading
    if actual is None:
        return UNKNOWN
    if math.isnan(actual):
        return -LIKELY
    margin = _RELATIVE_MARGIN * abs(test.value) + _EQUAL
    if test.subject == "level":
        margin = _LEVEL_MARGIN + plant.level_error.item(test.node)
    elif test.subject == "pressure":
        margin = _PRESSURE_MARGIN
    weight = SURE if reading is not None and abs(actual - test.value) > margin else LIKELY
    return weight if _holds(test, actual) else -weight


def _expected(plant: Plant, test: Comparison, seconds: float, evidence: Evidence) -> float | None:
    """Return a quantity that no sensor reads, if it is known without solving the network.

    It is NaN for the setting of a valve that is shut or wide open, which fails every test.
    """
    if test.subject == "level":
        return evidence.levels.get(test.node)
    if test.link >= 0:
        link = plant.network.links[test.link]
        position = evidence.positions.get(test.link, link.initial)
        if test.subject == "flow":
            return 0.0 if position == CLOSED else None
        return position.setting if position.status == "set" or link.kind == "pump" else math.nan
    if test.subject == "pressure" and plant.network.nodes[test.node].kind == "junction":
        return None
    nominal = plant.schedule.nominal(Stretch(seconds, seconds))[0]
    if test.subject == "pressure":
        return float(nominal[test.node] - plant.elevation[test.node])
    if test.node >= 0:
        return float(nominal[test.node])
    return float(nominal[plant.junctions].clip(min=0).sum())


def _of_status(plant: Plant, test: Comparison, evidence: Evidence) -> int:
    link = plant.network.links[test.link]
    position = evidence.positions.get(test.link, link.initial)
    shown = evidence.readings.get(("open", test.link))
    is_closed = position == CLOSED if shown is None else not shown
    weight = LIKELY if shown is None else SURE
    if is_closed or test.subject == "closed":
        return weight if is_closed == (test.subject == "closed") else -weight
    if link.kind in ("pipe", "pump"):
        return weight if test.subject == "open" else -weight
    if position.status == "set" and link.kind not in REGULATORS:
        return UNKNOWN  # EPANET calls a throttle open or active by how it came by its setting.
    return LIKELY if (position.status == "set") == (test.subject == "active") else -LIKELY


def _of_time(plant: Plant, test: Comparison, seconds: float) -> int:
    weight = SURE
    if test.subject == "clock":
        seconds = (seconds + plant.network.clock_start) % DAY_SECONDS
    elif not plant.schedule.has_start:
        return UNKNOWN
    elif not plant.schedule.covers(Stretch(seconds, seconds)):
        weight = LIKELY
    return weight if _holds(test, seconds) else -weight


def _holds(test: Comparison, actual: float) -> bool:
    is_equal = abs(actual - test.value) <= _EQUAL
    if test.relation in ("equal", "unequal"):
        return is_equal == (test.relation == "equal")
    return test.inclusive if is_equal else (actual < test.value) == (test.relation == "below")
