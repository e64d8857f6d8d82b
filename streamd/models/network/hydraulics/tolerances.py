"""The `uncertainty` section, spelt out for every node and link in m and L/s."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamd.config.values import parse_bound, parse_open_interval
from streamd.core.errors import Problem, suggest
from streamd.core.intervals import ErrorBound
from streamd.core.plain import Floats, Indices
from streamd.estimators.bounds.problem import Span, indices
from streamd.models.network.hydraulics.scatter import Scatter, scatter_of
from streamd.models.network.inp.elements import Link, Network, Node, Units
from streamd.models.network.inp.variables import REGULATORS, matching
from streamd.models.network.settings import UncertaintySettings, parse_multiple

_VALVES = (*REGULATORS, "tcv", "gpv", "pcv")
_KINDS = {
    "demand": ("junction",),
    "emitter": ("junction",),
    "reservoir_head": ("reservoir",),
    "tank_level": ("tank",),
    "resistance": ("pipe", *_VALVES),
    "head_loss": ("pipe", "pump", *_VALVES),
    "pump_head": ("pump",),
    "valve_setting": REGULATORS,
    "speed": ("pump",),
    "status": ("pipe", "pump", *_VALVES),
}
_OF_NODES = ("demand", "emitter", "reservoir_head", "tank_level")
_OF_ELEMENTS_ONLY = ("speed", "status")
_USUAL_THROTTLING = 100.0
"""The multiple that stands for an unlimited resistance where a finite spread is needed."""


@dataclass(frozen=True)
class Errors:
    """For each element, truth - nominal lies in [below, above], widened by relative * |nominal|."""

    below: Floats
    above: Floats
    relative: Floats

    def around(self, least: Any, most: Any, at: Any = slice(None)) -> tuple[Any, Any]:
        """Enclose the truth at some elements, for any nominal value from `least` to `most`."""
        ends = np.array([least, most])
        margin = self.relative[at] * np.abs(ends)
        return (
            (ends - margin).min(axis=0) + self.below[at],
            (ends + margin).max(axis=0) + self.above[at],
        )

    def absolute(self, at: int) -> Span:
        return float(self.below[at]), float(self.above[at])


@dataclass(frozen=True)
class Tolerances:
    demand: Errors
    reservoir_head: Errors
    tank_level: Errors
    head_loss: Errors
    pump_head: Errors
    valve_setting: Errors
    resistance: Floats
    """(2, links): the range of each multiple. That of a `throttled` valve has no true upper end."""
    emitter: Floats
    """(2, nodes)."""
    zone: Indices
    """Each node has its zone, or -1."""
    multipliers: Floats
    """(2, zones)."""
    scatter: Scatter | None = None
    throttled: frozenset[int] = frozenset()
    """The valves whose resistance may be anything above its least."""
    operated: frozenset[int] = frozenset()
    """The links that may be shut or working at any time. They include the throttled valves."""
    speeds: Mapping[int, Span] = field(default_factory=dict)
    """Some pumps may run at any of these speeds, besides the file's."""


def resolve_tolerances(
    settings: UncertaintySettings, network: Network, units: Units, problems: list[Problem]
) -> Tolerances:
    share = settings.demand.relative
    general: dict[str, Any] = {
        key: None if key in _OF_ELEMENTS_ONLY else getattr(settings, key) for key in _KINDS
    }
    general["emitter"] = settings.emitter or (max(0.0, 1 - share), 1 + share)
    chosen = {key: [general[key]] * len(_elements(network, key)) for key in _KINDS}
    zone = _zones(settings, network, chosen["demand"], problems)
    for name, raw in settings.elements.items():
        try:
            _override(name, raw, network, chosen)
        except ValueError as error:
            problems.append(Problem(("uncertainty", "elements", name), str(error)))
    if any(bound.relative for bound in chosen["tank_level"]):
        message = "expected a height, not a percentage"
        problems.append(Problem(("uncertainty", "tank_level"), message))
    settings_in = [
        units.flow_size if k.kind == "fcv" else units.pressure_size for k in network.links
    ]
    multipliers = [each.multiplier for each in settings.zones.values()]
    scatter = settings.scatter
    resistance = np.array(chosen["resistance"]).T
    throttled = np.flatnonzero(np.isinf(resistance[1])).tolist()
    resistance[1, throttled] = _USUAL_THROTTLING * np.maximum(resistance[0, throttled], 1.0)
    return Tolerances(
        demand=_errors(chosen["demand"], units.flow_size),
        reservoir_head=_errors(chosen["reservoir_head"], units.length_size),
        tank_level=_errors(chosen["tank_level"], units.length_size),
        head_loss=_errors(chosen["head_loss"], units.length_size),
        pump_head=_errors(chosen["pump_head"], units.length_size),
        valve_setting=_errors(chosen["valve_setting"], np.array(settings_in)),
        resistance=resistance,
        emitter=np.array(chosen["emitter"]).T,
        zone=zone,
        multipliers=np.array(multipliers, dtype=float).reshape(-1, 2).T,
        scatter=scatter_of(network, zone, scatter.junction, scatter.group) if scatter else None,
        throttled=frozenset(throttled),
        operated=frozenset([*throttled, *(k for k, each in enumerate(chosen["status"]) if each)]),
        speeds={k: each for k, each in enumerate(chosen["speed"]) if each},
    )


def select_junctions(pattern: str, network: Network) -> list[int]:
    """Return the junctions whose ids fit, or raise ValueError."""
    return _select(pattern, network, "demand")


def _elements(network: Network, key: str) -> Sequence[Node | Link]:
    return network.nodes if key in _OF_NODES else network.links


def _select(pattern: str, network: Network, key: str) -> list[int]:
    kinds = _KINDS[key]
    ids = {each.id: k for k, each in enumerate(_elements(network, key)) if each.kind in kinds}
    if found := matching(pattern, ids):
        return [ids[name] for name in found]
    what = kinds[0] if len(kinds) == 1 else f"link with a {key.replace('_', ' ')}"
    raise ValueError(f"the file has no {what} '{pattern}'{suggest(pattern, ids)}")


def _override(name: str, raw: object, network: Network, chosen: dict[str, list[Any]]) -> None:
    key, _, pattern = name.partition("/")
    if key not in _KINDS or not pattern:
        raise ValueError(f"expected KEY/ID with one of {', '.join(_KINDS)}{suggest(key, _KINDS)}")
    value = _parse(key, raw)
    for index in _select(pattern, network, key):
        if key == "resistance" and math.isinf(value[1]) and network.links[index].kind == "pipe":
            pipe = network.links[index].id
            raise ValueError(
                f"'{pipe}' is a pipe, and only a valve's resistance may be unlimited; "
                f"status/{pipe}: [0, 1] allows it to be shut"
            )
        chosen[key][index] = value


def _parse(key: str, raw: object) -> Any:
    is_pair = isinstance(raw, list | tuple)
    if key == "status":
        if not is_pair or parse_open_interval(raw) != (0, 1):
            raise ValueError(f"expected [0, 1], for a link that may be shut or open, got {raw!r}")
        return True
    if key == "speed":
        if not is_pair:
            raise ValueError(f"expected a range of relative speeds such as [0.7, 1.1], got {raw!r}")
        return parse_multiple(raw)
    if key == "resistance" and is_pair:
        least, most = parse_open_interval(raw)
        if least >= 0 and math.isinf(most):
            return least, most
    return parse_multiple(raw) if key in ("resistance", "emitter") else parse_bound(raw)


def _zones(
    settings: UncertaintySettings, network: Network, demand: list[Any], problems: list[Problem]
) -> Indices:
    zone = indices([-1] * len(network.nodes))
    names = list(settings.zones)
    for number, (name, each) in enumerate(settings.zones.items()):
        here = ("uncertainty", "zones", name)
        if not each.junctions and not each.patterns:
            problems.append(Problem(here, "expected junctions or patterns"))
        entries = [(select_junctions, "junctions", *entry) for entry in enumerate(each.junctions)]
        entries += [(_followers, "patterns", *entry) for entry in enumerate(each.patterns)]
        for select, key, place, pattern in entries:
            try:
                for node in select(pattern, network):
                    if zone[node] not in (-1, number):
                        junction, other = network.nodes[node].id, names[zone[node]]
                        raise ValueError(f"junction '{junction}' is already in zone '{other}'")
                    zone[node], demand[node] = number, each.demand or settings.demand
            except ValueError as error:
                problems.append(Problem((*here, key, place), str(error)))
    return zone


def _followers(pattern: str, network: Network) -> list[int]:
    followed = {
        index: max(node.demands, key=lambda demand: abs(demand.base)).pattern_id
        for index, node in enumerate(network.nodes)
        if node.demands
    }
    known = sorted(set(followed.values()))
    if chosen := matching(pattern, known):
        return [index for index, name in followed.items() if name in chosen]
    raise ValueError(f"no junction follows the pattern '{pattern}'{suggest(pattern, known)}")


def _errors(bounds: Sequence[ErrorBound], size: Floats | float) -> Errors:
    low, high, relative = np.array([(b.low, b.high, b.relative) for b in bounds]).T
    return Errors(-high * size, -low * size, relative)
