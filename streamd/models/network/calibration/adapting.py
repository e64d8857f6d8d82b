"""Using a fit for a model that has since gained or lost gauges, nodes or links.

What is as it was keeps what was learnt. What is new or changed is taken as the file and the config
give it, with the error that they leave open, so it counts for little until the next fit.
"""

from collections import Counter
from pathlib import Path
from zlib import crc32

import numpy as np

from streamd.core.errors import some
from streamd.core.timebase import HOUR, SECOND
from streamd.models.base import ModelContext
from streamd.models.fitted import refusal
from streamd.models.network.calibration.identity import (
    differences,
    gauge_marks,
    hydraulic_mark,
    identity,
    new_labels,
)
from streamd.models.network.calibration.shape import (
    Boundary,
    Departure,
    Group,
    ModelError,
    Names,
    NetworkFit,
    NodeFit,
    Row,
    encoded,
)
from streamd.models.network.filter.observer import Observer
from streamd.models.network.filter.priors import SAMPLES, stated_links, stated_noise
from streamd.models.network.leaks.residuals import Residuals

_LEAST_KEPT = 0.5
"""With a smaller share of its nodes or of its links unchanged, it is another network."""
_DEMAND, _FLOW, _HEAD = 0.1, 0.1, 0.1
"""These are the sigmas of what no fit has seen: two shares, and metres."""
_SOME_PRESSURE = 30.0


def adapted(
    path: Path, fit: NetworkFit, observer: Observer, context: ModelContext
) -> tuple[NetworkFit, list[str]]:
    """Return a fit with an entry for all that the observer has, and warnings of what it lacked."""
    then, now, names = fit.fitted_to, identity(observer, ()), Names(observer)
    nodes, links = (
        {name for name, mark in now[what].items() if then[what].get(name) == mark}
        for what in ("node", "link")
    )
    changes = differences(then, now)
    if len(nodes) < _LEAST_KEPT * len(now["node"]) or len(links) < _LEAST_KEPT * len(now["link"]):
        raise refusal(path, f"was fitted for another network: {changes}; run streamd fit again")
    labels = new_labels(gauge_marks(then), gauge_marks(now))
    labels |= {name: name for name in names.rows[observer.instruments.gauged :]}
    rows = {labels[name]: row for name, row in fit.rows.items() if name in labels}
    warnings = []
    if changes:
        warnings.append(f"{changes}; what has changed is as the file gives it, until the next fit")
    gauges = observer.instruments.gauges[: observer.instruments.gauged]
    if new := [gauge.sensor for gauge in gauges if gauge.label not in rows]:
        warnings.append(f"does not know {some(new, 8)}, whose error stands in until the next fit")
    sigmas = np.sqrt(stated_links(observer.plant)).tolist()
    update = {
        "links": {
            name: fit.links[name] if name in links else _unknown(f"link/{name}", sigma)
            for name, sigma in zip(names.links, sigmas, strict=True)
        },
        "nodes": {k: fit.nodes[k] if k in nodes else _new_node(k) for k in names.nodes},
        "rows": {
            name: rows.get(name) or _new_row(row, name, observer, context)
            for row, name in enumerate(names.rows)
        },
        "groups": _groups(fit, observer, names),
        "boundaries": _resting_boundaries(observer, names) | fit.boundaries,
        "inputs": {labels[name]: each for name, each in fit.inputs.items() if name in labels},
        "keep_to_controls": [name for name in fit.keep_to_controls if name in links],
        "model_error": _model_error(
            fit.model_error, labels, links, hydraulic_mark(then) == hydraulic_mark(now)
        ),
    }
    return fit.model_copy(update=update), warnings


def _unknown(name: str, sigma: float) -> Departure:
    rng = np.random.default_rng(crc32(ascii(name).encode()))
    return Departure(value=0.0, errors=encoded(rng.normal(0.0, sigma, SAMPLES)))


def _new_node(name: str) -> NodeFit:
    return NodeFit(
        departure=_unknown(f"node/{name}", _DEMAND),
        outflow=_unknown(name, 0.0),
        hourly_variance=0.0,
        step_variance=0.0,
        is_watched=True,
    )


def _new_row(row: int, name: str, observer: Observer, context: ModelContext) -> Row:
    """A flow is also as uncertain as the model's share of it in that link."""
    instruments = observer.instruments
    is_inflow, is_head = row >= instruments.gauged, instruments.is_head[row]
    number = instruments.levels[row - instruments.gauged] if is_inflow else row
    gauge, size = instruments.gauges[number], float(instruments.size[number])
    flow = abs(instruments.outputs.of(np.zeros(len(observer.group)), observer.solver.usual)[row])
    reading = _SOME_PRESSURE if gauge.variable.quantity == "pressure" else flow * (not is_inflow)
    sensor = context.sensor(gauge.sensor)
    sigma = size * max(sensor.sigma_at(reading / size), sensor.steady_at(reading / size))
    sigma = max(sigma or _HEAD, float(instruments.finest[row]))
    variances = np.full(2, sigma**2)
    if is_inflow:  # It is the difference of two levels, times the area, over the time between.
        area = instruments.area(gauge.variable.index, gauge.variable.datum)
        variances *= 2 * (area * SECOND / np.array([max(HOUR, observer.step), observer.step])) ** 2
    hourly, step = (variances + (_FLOW * flow) ** 2).tolist()
    return Row(
        offset=_unknown(name, 0.0 if is_inflow else sigma),
        gain=_unknown(name, 0.0),
        hourly_variance=hourly,
        step_variance=step,
        variance_within_hour=0.0,
        usual=abs(gauge.variable.datum + reading) if is_head else 0.0,
    )


def _groups(fit: NetworkFit, observer: Observer, names: Names) -> dict[str, Group]:
    """Meters part a town into groups, so each takes after the one that most of it was in."""
    groups = {}
    for name, members in zip(names.groups, observer.members, strict=True):
        known = (fit.nodes.get(names.nodes[k]) for k in np.flatnonzero(members))
        former = Counter(node.group for node in known if node and node.group).most_common(1)
        own = former[0][0] if former else name if name in fit.groups else min(fit.groups)
        groups[name] = fit.groups[own]
    return groups


def _resting_boundaries(observer: Observer, names: Names) -> dict[str, Boundary]:
    variances = stated_noise(observer).inputs[observer.groups :] + 1e-12
    return {
        name: Boundary(
            by_hour=[0.0] * 24,
            by_demand=0.0,
            is_seen=False,
            least=0.0,
            most=0.0,
            spread=0.0,
            hourly_variance=variance,
            step_variance=variance,
        )
        for name, variance in zip(names.boundaries, variances.tolist(), strict=True)
    }


def _model_error(
    error: ModelError, labels: dict[str, str], links: set[str], is_comparable: bool
) -> ModelError:
    """The residuals of a model with other hydraulics are no reference for this one's."""
    standing, recent = [], Residuals.restore(error.recent)
    for fault in error.standing:
        kind, _, element = fault.cause.partition("/")
        if kind == "bias":
            standing.append(fault.model_copy(update={"cause": f"bias/{labels.get(element)}"}))
        elif kind != "link" or element in links:
            standing.append(fault)
    if not is_comparable:
        recent.forget(slice(None))
    rows = [labels.get(name, "") for name in error.rows]
    return error.model_copy(update={"rows": rows, "standing": standing, "recent": recent.save()})
