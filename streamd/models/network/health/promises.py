"""The promises of one step, as ranges for the parameters that decide a steady state.

    demand = multiplier * nominal * ratio + stray       at each node
    loss   = exp(theta) * the file's loss               along each link, as in `steady.devices`

With the pumps' speeds and the sources' heads, those make one vector. A state whose parameters are
in their ranges, whose groups of `scatter` are within theirs, and whose heads and flows fit the
readings, is a point of the set that the bounds enclose.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from streamd.core.plain import Floats
from streamd.estimators.bounds.problem import Span, indices
from streamd.models.base import Frame
from streamd.models.network.health.demands import Demands
from streamd.models.network.health.positions import (
    ANYTHING,
    LinkReadings,
    LinkSetups,
    Setup,
    TankSetups,
    choose,
    log_gains,
)
from streamd.models.network.hydraulics.gauges import Gauge
from streamd.models.network.hydraulics.laws import REACH
from streamd.models.network.hydraulics.metered import possible_values
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.hydraulics.schedule import Stretch
from streamd.models.network.steady.tangent import Outputs

Read = dict[tuple[str, int], Span]
"""What the sensors allow of a quantity, such as `head`, at a node or link."""
_KINDS = {"pressure": "head", "level": "head", "speed": "setting"}
_WILD = 1e9
"""Readings are held within this, which no state reaches, so that the solver cannot overflow."""
_UNREAD_METRES = 20.0
"""A reservoir whose gauge is silent may stand anywhere. It is sought this near to the file's."""


class Parameters:
    """Says where each kind of parameter is in the vector, and has the ranges that never move."""

    def __init__(self, plant: Plant) -> None:
        errors, self.demands = plant.tolerances.demand, Demands(plant)
        self.sources: list[int] = np.r_[plant.tanks, plant.reservoirs].tolist()
        self.pumps, self.metered = sorted(plant.pumps), sorted(plant.measured("demand"))
        self.possible = possible_values(plant, ())
        strays = np.array([errors.below, errors.above])
        strays[:, self.sources] = 0.0
        # A silent meter allows its whole range. The search goes no further than all other demand.
        most = max(1.0, sum(abs(d.base) for node in plant.network.nodes for d in node.demands))
        for node in self.metered:
            strays[:, node] = np.clip([-most, most], *self.possible[node])
        self.straying = np.union1d(np.flatnonzero(strays.any(axis=0)), indices(self.metered))
        parts = [
            np.array([log_gains(plant, k) for k in range(len(plant.start))]).T,
            np.zeros((2, len(self.pumps))),
            np.zeros((2, len(self.sources))),
            self.demands.ratios,
            strays[:, self.straying],
            self.demands.multipliers,
        ]
        ends = np.cumsum([part.shape[1] for part in parts]).tolist()
        spans = map(slice, [0, *ends[:-1]], ends)
        self.theta, self.speeds, self.heads, self.ratios, self.strays, self.multipliers = spans
        self.box: Floats = np.hstack(parts)
        self.of_meters = self.strays.start + np.searchsorted(self.straying, self.metered)
        values = np.zeros(ends[-1])
        values[self.ratios] = values[self.multipliers] = 1.0
        self.stated = places_of(values, self.box)
        """These are the places of the file's own values, or the middles of ranges that move."""
        self.stated[plant.devices] = self.stated[self.of_meters] = 0.0
        self.plausible_heads = plant.elevation.min() - REACH / 2, plant.elevation.max() + REACH / 2


def places_of(values: Floats, box: Floats) -> Floats:
    """Return where each value is in its range, from -1 to 1."""
    half = (box[1] - box[0]) / 2
    places = (values - box[0] - half) / np.where(half > 0, half, np.inf)
    return np.asarray(np.clip(places, -1, 1))


@dataclass(frozen=True)
class Promises:
    box: Floats
    """(2, parameters)."""
    nominal: Floats
    outputs: Outputs
    readings: Floats
    """(2, outputs), and infinite where a gauge is silent."""
    setups: Mapping[int, Setup]
    """They are keyed by link, and those of tanks by ~node."""
    others: list[tuple[int, str]]
    """These are the keys and names of the other setups that are allowed."""
    unusual: dict[int, str]
    """These name the setups that are not the likeliest, for the next step to prefer."""
    broken: list[bool]
    """No state keeps these. They are of the sources, the metered demands, the devices, and last of
    gauges that read one thing."""


class Promiser:
    def __init__(self, plant: Plant, parameters: Parameters) -> None:
        self._plant, self._at = plant, parameters
        self._links = {k: LinkSetups(plant, k) for k in plant.devices}
        self._tanks = {node: TankSetups(plant, k) for k, node in enumerate(plant.tanks.tolist())}
        self.is_timeless = all(link.is_fixed for link in self._links.values())
        """Whether a position that is allowed at one step is allowed at any other."""
        self.keys = [key_of(gauge) for gauge in plant.gauges]
        self._gauges = [(g.sensor, key_of(g), g.variable.datum, *g.sizes) for g in plant.gauges]
        junctions, keys = set(plant.junctions.tolist()), dict.fromkeys(self.keys)
        nodes = [index for kind, index in keys if kind == "head" and index in junctions]
        links = [index for kind, index in keys if kind == "flow"]
        self.rows = [*(("head", k) for k in nodes), *(("flow", k) for k in links)]
        heads, flows = np.arange(len(nodes)), len(nodes) + np.arange(len(links))
        self.outputs = Outputs(
            len(self.rows), heads, indices(nodes), flows, indices(links), np.ones(len(links))
        )
        self._ground = plant.elevation[self.outputs.nodes]

    def read(self, frame: Frame) -> Read:
        """Return what `hydraulics.gauges.observe` does, less its margin for rounding."""
        read: Read = {}
        for sensor, key, datum, least, most in self._gauges:
            if (reading := frame.readings.get(sensor)) is None:
                continue
            lower, upper = reading.lower, reading.upper
            if key[0] == "status":
                if not (reading.value == 0 or reading.value >= 1):
                    continue
                lower = upper = float(reading.value != 0)
            elif upper - lower < math.inf:
                lower = datum + lower * (least if lower > 0 else most)
                upper = datum + upper * (most if upper > 0 else least)
            else:
                continue
            if not (lower > -_WILD and upper < _WILD):
                lower, upper = (min(max(end, -_WILD), _WILD) for end in (lower, upper))
            if key in read:
                lower, upper = max(lower, read[key][0]), min(upper, read[key][1])
            read[key] = lower, upper
        return read

    def at(
        self, moment: Stretch, nominal: Floats, read: Read, preferred: Mapping[int, str]
    ) -> Promises:
        """`preferred` names the setups to take where they are allowed, if not the likeliest."""
        at, box = self._at, self._at.box.copy()
        heads, broken = self._source_heads(nominal, read)
        for node, place in zip(at.metered, at.of_meters, strict=True):
            lower, upper = read.get(("demand", node)) or box[:, place]
            box[:, place] = min(lower, upper), upper
            broken.append(lower > upper)
        listing = {k: link.at(moment, _of_link(read, k)) for k, link in self._links.items()}
        listing |= {~node: tank.at(heads[node]) for node, tank in self._tanks.items()}
        setups, others = choose(listing, heads, preferred)
        unusual = {k: each.name for k, each in setups.items() if each.name != listing[k][0].name}
        for k, link in self._links.items():
            broken.append(k not in setups)
            if k not in setups:
                setups[k] = link.as_shown(moment, _of_link(read, k))
            box[:, k] = setups[k].theta
        for place, k in enumerate(at.pumps, at.speeds.start):
            box[:, place] = setups[k].speed
        box[:, at.heads].T[:] = list(heads.values())
        readings = np.array([read.get(key, ANYTHING) for key in self.rows]).reshape(-1, 2).T
        # A gauge that may stand above the water reads zero wherever the grade line is.
        lower, upper = readings[:, : len(self._ground)]
        lower[(lower <= self._ground) & (self._ground <= upper)] = -np.inf
        broken.append(bool((readings[0] > readings[1]).any()))
        return Promises(box, nominal, self.outputs, readings, setups, others, unusual, broken)

    def _source_heads(self, nominal: Floats, read: Read) -> tuple[dict[int, Span], list[bool]]:
        """Return the range of each source's head, and whether its gauges contradict that."""
        plant, possible, stated = self._plant, self._at.possible, nominal[self._plant.reservoirs]
        ranges = np.array(plant.tolerances.reservoir_head.around(stated, stated, plant.reservoirs))
        allowed = [*plant.tank_range.T.tolist(), *ranges.T.tolist()]
        heads, broken = {}, []
        for node, (least, most) in zip(self._at.sources, allowed, strict=True):
            lower, upper = read.get(("head", node), ANYTHING)
            if node in possible:
                near = np.clip([least - _UNREAD_METRES, most + _UNREAD_METRES], *possible[node])
                least, most = (lower, upper) if upper < math.inf else near.tolist()
            lower, upper = max(least, lower), min(most, upper)
            broken.append(lower > upper)
            heads[node] = (least, most) if broken[-1] else (lower, upper)
        return heads, broken


def key_of(gauge: Gauge) -> tuple[str, int]:
    variable = gauge.variable
    return _KINDS.get(variable.quantity, variable.quantity), variable.index


def _of_link(read: Read, link: int) -> LinkReadings:
    flow = read.get(("flow", link))
    may_be_still = None if flow is None else flow[0] <= 0 <= flow[1]
    status, setting = read.get(("status", link), ANYTHING), read.get(("setting", link), ANYTHING)
    return LinkReadings(status, setting, may_be_still)
