"""What diagnosis by bounds found, as alarms that an operator can act on."""

import math
from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

from streamd.alarms.finding import Finding
from streamd.core.intervals import ROUNDING
from streamd.core.plain import Floats, Plain
from streamd.estimators.bounds.estimator import BoundsOutcome
from streamd.estimators.bounds.problem import LEAK, Stage

_LISTED = 6


def shown(bounds: Floats, scale: float, offset: float) -> tuple[float, float]:
    """Convert bounds to the unit that people see, rounding outward."""
    lower, upper = float(bounds[0]), float(bounds[1])
    if (scale, offset) == (1, 0):
        return lower, upper
    lower, upper = sorted((scale * lower, scale * upper))
    return (
        lower + offset - ROUNDING * (abs(lower) + abs(offset)),
        upper + offset + ROUNDING * (abs(upper) + abs(offset)),
    )


def findings(
    model: str, stage: Stage, outcome: BoundsOutcome, *, searched: bool, names_model: bool
) -> tuple[Finding, ...]:
    box, faults, leak = outcome.box, outcome.faults, outcome.leak
    if box is None:
        return (_unexplained(model, stage, searched),)
    labels = set(stage.faults.labels)
    found = []
    leaks: set[str] = set()
    unclear: set[str] = set()
    for suspects in faults:
        if all(cause in labels and cause.startswith(LEAK) for cause in suspects):
            leaks |= suspects
        elif len(suspects) == 1 and not suspects & labels:
            found.append(
                _sensor_fault(min(suspects), stage, box, outcome.is_recovering, names_model)
            )
        else:
            unclear |= suspects
    size = None if leak is None else shown(leak, stage.faults.scale, 0.0)
    if leaks:
        found.append(_leak(model, stage, leaks, size if faults[-1] == leaks else None))
    if unclear:
        found.append(_inconsistent(model, stage, unclear, size if faults[-1] == unclear else None))
    return tuple(found)


def _unexplained(model: str, stage: Stage, searched: bool) -> Finding:
    message = "the readings contradict the model"
    if searched:
        causes = "sensor or leak" if len(stage.faults.labels) else "sensor"
        message += (
            f", and no single {causes} explains it; look for several faults, a change to the "
            "plant, or error bounds that are too small"
        )
    return Finding("inconsistent", model, message)


def _sensor_fault(
    sensor: str, stage: Stage, box: Floats, is_recovering: bool, names_model: bool
) -> Finding:
    readings = [m for m in stage.measurements if m.sensor == sensor and not math.isnan(m.value)]
    if not readings:
        message = f"{sensor} contradicted the other sensors, and has no reading now"
        return Finding("sensor_fault", sensor, message, (sensor,))
    reading = min(readings, key=lambda each: each.fits(box))
    allowed = shown(box[:, reading.column], reading.scale, reading.offset)
    value = reading.scale * reading.value + reading.offset
    message = f"{sensor} reads {_with_unit(f'{value:.6g}', reading.unit)}"
    if reading.fits(box) and not is_recovering:
        message += ", which contradicts the model and the earlier readings"
    else:
        others = "the model and the other readings" if names_model else "the other sensors"
        message += f"; {others} allow {_span(*allowed, reading.unit)}"
        message += ", but its earlier readings contradicted them" * reading.fits(box)
    return Finding(
        "sensor_fault", sensor, message, (sensor,), _interval("allowed", allowed, reading.unit)
    )


def _leak(model: str, stage: Stage, leaks: set[str], size: tuple[float, float] | None) -> Finding:
    suspects = tuple(label for label in stage.faults.labels if label in leaks)
    message = f"only {_outflow(stage, suspects, size)} explains the readings"
    if size and size[0] <= 0:
        now = _span(0.0, size[1], stage.faults.unit)
        message = f"only {_outflow(stage, suspects, None)} explains earlier readings; now {now}"
    return Finding("leak", model, message, suspects, _interval("size", size, stage.faults.unit))


def _inconsistent(
    model: str, stage: Stage, causes: set[str], size: tuple[float, float] | None
) -> Finding:
    sensors = sorted(causes.difference(stage.faults.labels))
    faults = [label for label in stage.faults.labels if label in causes]
    leaks = [label for label in faults if label.startswith(LEAK)]
    others = [label for label in faults if not label.startswith(LEAK)]
    options = [f"a fault of {_either(each)}" for each in (sensors, others) if each]
    options += [_outflow(stage, leaks, size)] if leaks else []
    message = f"the readings contradict the model; {', or '.join(options)} would explain it"
    details = _interval("size", size, stage.faults.unit)
    return Finding("inconsistent", model, message, (*sensors, *faults), details)


def _outflow(stage: Stage, leaks: Sequence[str], size: tuple[float, float] | None) -> str:
    amount = f" of {_span(max(size[0], 0.0), size[1], stage.faults.unit)}" if size else ""
    places = _either([label.removeprefix(LEAK) for label in leaks])
    return f"an unmetered outflow{amount} at junction {places}"


def _either(names: Sequence[str]) -> str:
    if len(names) > _LISTED:
        return f"{', '.join(names[: _LISTED - 1])} or one of {len(names) - _LISTED + 1} more"
    return " or ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _interval(key: str, bounds: tuple[float, float] | None, unit: str | None) -> dict[str, Plain]:
    if bounds is None:
        return {}
    ends = {k: end for k, end in zip(("lower", "upper"), bounds, strict=True) if math.isfinite(end)}
    return {key: ends | ({"unit": unit} if unit else {})}


def _span(lower: float, upper: float, unit: str | None) -> str:
    """Spell an interval with about two digits of its width, rounded outward."""
    if not math.isfinite(upper - lower):
        return _with_unit(f"{lower:g} to {upper:g}", unit)
    width = max(upper - lower, 1e-6 * max(abs(lower), abs(upper)), 1e-9)
    digit = Decimal(1).scaleb(math.floor(math.log10(width)) - 1)
    low = (Decimal(lower) / digit).to_integral_value(ROUND_FLOOR) * digit + 0
    high = (Decimal(upper) / digit).to_integral_value(ROUND_CEILING) * digit + 0
    return _with_unit(f"{low:f} to {high:f}", unit)


def _with_unit(text: str, unit: str | None) -> str:
    return f"{text} {unit}" if unit else text
