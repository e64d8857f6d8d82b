"""The `measure` section: which sensor reads what, and what a reading says in m and L/s."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from streamd.config.sensor import SensorSettings
from streamd.core.errors import Problem
from streamd.estimators.bounds.problem import Span
from streamd.models.base import Frame, ModelContext
from streamd.models.network.inp.elements import Network, Units
from streamd.models.network.inp.units import name_of, sensor_sizes, size_of
from streamd.models.network.inp.variables import MEASURED, Variable, list_variables, why_unknown

_CONVERSION_ERROR = 1e-12


@dataclass(frozen=True, slots=True)
class Gauge:
    sensor: str
    variable: Variable
    unit: str | None
    sizes: Span
    """The least and the most that one unit of the sensor is."""
    limits: Span = (-math.inf, math.inf)
    """The sensor's `range`, as a head or a flow."""
    max_rate: float = math.inf
    """The sensor's `max_rate`, in m or L/s per second."""
    has_error: bool = True
    replaced: str = ""
    """When the instrument was last replaced, if the config says so."""

    @property
    def label(self) -> str:
        """This is what a fitted file calls it."""
        return f"{self.sensor} on {self.variable.name}{self.replaced and ' from '}{self.replaced}"


@dataclass(frozen=True, slots=True)
class Observation:
    """A reading as a head, a flow, a speed, a setting, or 1 for open and 0 for closed."""

    gauge: Gauge
    value: float
    lower: float
    upper: float


def bind_gauges(
    measure: Mapping[str, Sequence[str]],
    network: Network,
    units: Units,
    context: ModelContext,
    problems: list[Problem],
) -> tuple[Gauge, ...]:
    variables = list_variables(network, MEASURED)
    gauges = []
    if not any(measure.values()):
        problems.append(Problem(("measure",), "expected at least one, such as level/T1: tank"))
    for name, sensors in measure.items():
        if name not in variables:
            problems.append(Problem(("measure", name), why_unknown(name, network, MEASURED)))
            continue
        variable = variables[name]
        for sensor in sensors:
            facts = context.sensor(sensor)
            try:
                gauges.append(_gauge(sensor, facts, variable, network, units))
            except ValueError as error:
                message = f"sensor '{sensor}' has the unit '{facts.unit}'; {error}"
                problems.append(Problem(("measure", name), message))
            if facts.counter == "rate" and facts.error and facts.max_rate is None:
                message = (
                    f"sensor '{sensor}' needs max_rate, as a counter's rate is a mean, and nothing "
                    "else bounds how far the flow strays from it; or give sigma in place of error, "
                    "and go without its bounds"
                )
                problems.append(Problem(("measure", name), message))
    return tuple(gauges)


def _gauge(
    sensor: str, facts: SensorSettings, variable: Variable, network: Network, units: Units
) -> Gauge:
    sizes = _sizes(facts.unit, variable, network, units)
    ends = [end * size for end in facts.range or (-math.inf, math.inf) for size in sizes]
    return Gauge(
        sensor,
        variable,
        facts.unit or name_of(variable.measure, units),
        sizes,
        (variable.datum + min(ends), variable.datum + max(ends)),
        math.inf if facts.max_rate is None else facts.max_rate * sizes[1],
        facts.error is not None,
        facts.replaced.isoformat() if facts.replaced else "",
    )


def _sizes(unit: str | None, variable: Variable, network: Network, units: Units) -> Span:
    if not unit or variable.quantity == "status":
        return size_of(variable.measure, units), size_of(variable.measure, units)
    # A tank's level is often read by a pressure cell at its foot.
    measure = "pressure" if variable.quantity == "level" else variable.measure
    return sensor_sizes(unit, measure, network)


def units_of(gauges: Sequence[Gauge], network: Network) -> Units:
    """Return the unit that most gauges have for each measure, or the file's where there is none."""
    chosen: dict[str, Any] = {}
    for measure in ("flow", "length", "pressure"):
        used = Counter(
            (gauge.unit, gauge.sizes[0])
            for gauge in gauges
            # A level may be read in bar, which is no unit for heads.
            if gauge.variable.measure == measure
            and (measure != "length" or _is_length(gauge.unit, network))
        )
        if used:
            chosen[measure], chosen[f"{measure}_size"] = max(sorted(used), key=used.__getitem__)
    return replace(network.units, **chosen)


def _is_length(unit: str | None, network: Network) -> bool:
    try:
        return bool(sensor_sizes(unit or "", "length", network))
    except ValueError:
        return False


def observe(gauges: Sequence[Gauge], frame: Frame) -> list[Observation]:
    """Return what the frame's readings guarantee."""
    found = []
    for gauge in gauges:
        reading = frame.readings.get(gauge.sensor)
        if reading is None:
            continue
        if gauge.variable.quantity == "status":
            # A mean between 0 and 1 says that the link switched, but not where it ended.
            if reading.value == 0 or reading.value >= 1:
                state = float(reading.value != 0)
                found.append(Observation(gauge, state, state, state))
        elif math.isfinite(reading.upper - reading.lower):
            found.append(_converted(gauge, reading.value, (reading.lower, reading.upper)))
    return found


def observe_meanwhile(gauges: Sequence[Gauge], frame: Frame) -> list[Observation]:
    """Return the lowest and highest samples since the step before, where they differed."""
    found = []
    for gauge in gauges:
        reading = frame.readings.get(gauge.sensor)
        if reading is None or reading.spread is None:
            continue
        least, most = reading.spread
        if gauge.variable.quantity == "status":
            found += [Observation(gauge, *[float(each > 0.5)] * 3) for each in (least, most)]
        elif math.isfinite(width := reading.upper - reading.lower):
            ends = (least, min(least + width, most)), (max(most - width, least), most)
            found += [_converted(gauge, sum(each) / 2, each) for each in ends]
    return found


def _converted(gauge: Gauge, value: float, bounds: Span) -> Observation:
    ends = [end * size for end in bounds for size in gauge.sizes]
    datum = gauge.variable.datum
    margin = _CONVERSION_ERROR * (abs(datum) + max(map(abs, ends)))
    lower, upper = datum + min(ends) - margin, datum + max(ends) + margin
    return Observation(gauge, datum + value * gauge.sizes[0], lower, upper)


def spans(observations: Sequence[Observation], *quantities: str) -> dict[int, Span]:
    """Return, for each link or node, an interval that holds all its readings of a quantity."""
    found: dict[int, Span] = {}
    for each in observations:
        variable = each.gauge.variable
        if variable.quantity in quantities:
            lower, upper = found.get(variable.index, (each.lower, each.upper))
            found[variable.index] = min(lower, each.lower), max(upper, each.upper)
    return found
