"""The gauges of a network as rows of one vector, in m and L/s.

The rows are the heads and flows that gauges read, and then the inflow of each tank that has a level
gauge, which follows from the change of its level. The other gauges set the model's inputs.
"""

import math

import numpy as np

from streamd.core.plain import Floats, Mask
from streamd.estimators.bounds.problem import indices
from streamd.models.base import Frame
from streamd.models.network.filter.zones import pressure_zones
from streamd.models.network.hydraulics.laws import interpolate
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.steady.tangent import Outputs

HEADS = ("head", "pressure", "level")
_FINEST_HEAD, _FINEST_FLOW = 0.003, 0.01
"""No reading is taken to be better than this, as no model is."""
_NIL_HEAD, _NIL_FLOW = 0.5, 0.2
"""A gauge that is open to the air, or a meter at rest, reads less than this."""


class Instruments:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self.gauges = sorted(
            plant.gauges,
            key=lambda g: (g.variable.quantity not in (*HEADS, "flow"), g.sensor, g.variable.name),
        )
        """Those that are rows come first. The order of the config does not matter."""
        variables = [gauge.variable for gauge in self.gauges]
        self.size = np.array([gauge.sizes[0] for gauge in self.gauges])
        self._sensors = [gauge.sensor for gauge in self.gauges]
        self._datum = np.array([variable.datum for variable in variables])
        self._statuses = indices([k for k, v in enumerate(variables) if v.quantity == "status"])
        self.size[self._statuses] = 1.0
        heads = [k for k, v in enumerate(variables) if v.quantity in HEADS]
        flows = [k for k, v in enumerate(variables) if v.quantity == "flow"]
        self.gauged = len(heads) + len(flows)
        """The number of rows that are gauges."""
        self.at_node = {variables[k].index: k for k in reversed(heads)}
        self.tanks = [tank for tank in plant.tanks.tolist() if tank in self.at_node]
        self.levels = indices([self.at_node[tank] for tank in self.tanks])
        terms = [(k, variables[k].index, 1.0) for k in flows]
        for row, tank in enumerate(self.tanks, self.gauged):
            terms += [(row, link, sign) for link, sign in zip(*plant.links_of(tank), strict=True)]
        rows, links, signs = np.reshape(terms, (-1, 3)).T
        self.rows = self.gauged + len(self.tanks)
        nodes = indices([variables[k].index for k in heads])
        self.outputs = Outputs(
            self.rows, indices(heads), nodes, indices(rows), indices(links), signs
        )
        self.is_head = np.isin(np.arange(self.rows), heads)
        self.finest = np.where(self.is_head, _FINEST_HEAD, _FINEST_FLOW)
        self._is_flow = np.isin(np.arange(len(variables)), flows)
        self._is_pressure = np.array(
            [v.quantity == "pressure" and v.index not in self.tanks for v in variables], bool
        )
        self._zone, self._zones = pressure_zones(plant), np.full((2, len(variables)), -1)
        """Each gauge and meter is in the pressure zones of its two ends."""
        metered = indices([variables[k].index for k in flows])
        self._zones[:, heads] = self._zone[nodes]
        self._zones[:, flows] = self._zone[plant.start[metered]], self._zone[plant.end[metered]]
        self.places = np.r_[np.zeros(self.gauged, int), indices(self.tanks)]
        """Each row is at this node, or for a meter just before it."""
        self.places[heads], self.places[flows] = nodes, plant.end[metered]
        self._curves = {
            index: np.array(node.tank.volume).T + np.array([[node.elevation], [0.0]])
            for index, node in enumerate(plant.network.nodes)
            if node.tank
        }

    def of(self, *quantities: str) -> dict[int, int]:
        """Return the gauge of some quantities at each link or node that has one."""
        listed = enumerate(gauge.variable for gauge in self.gauges)
        return {variable.index: k for k, variable in listed if variable.quantity in quantities}

    def sensor_of(self, row: int) -> str:
        return self._sensors[row if row < self.gauged else self.levels[row - self.gauged]]

    def values(self, frame: Frame) -> Floats:
        """Return what each gauge reads, or NaN."""
        readings = map(frame.readings.get, self._sensors)
        values = np.array([math.nan if each is None else each.value for each in readings])
        status = values[self._statuses]
        # A mean between 0 and 1 says that the link switched, but not where it ended.
        values[self._statuses] = np.where((status == 0) | (status >= 1), status != 0, np.nan)
        values[np.abs(values) > 1e12] = np.nan
        return np.asarray(self._datum + self.size * values)

    def without_nil(self, values: Floats) -> Floats:
        """Return the values with NaN for a pressure at nil: its gauge is dead, or its main dry."""
        return np.where(self.at_nil(values), np.nan, values)

    def at_nil(self, values: Floats, margin: float = 1.0) -> Mask:
        return np.asarray(self._is_pressure & (np.abs(values - self._datum) < margin * _NIL_HEAD))

    def at_rest(self, values: Floats) -> Mask:
        return np.asarray(self._is_flow & (np.abs(values) < _NIL_FLOW))

    def dry(self, values: Floats) -> Mask:
        """Return the nodes of the pressure zones in which every gauge and meter reads nil."""
        dry, at_nil = np.zeros(len(self._zone), bool), self.at_nil(values)
        is_read = ~np.isnan(values)
        is_nil = at_nil | self.at_rest(values)
        for zone in set(self._zones[0, at_nil].tolist()):
            inside = (self._zones == zone).any(axis=0) & is_read
            if inside.sum() > 1 and is_nil[inside].all():
                dry |= self._zone == zone
        return dry

    def stated(self, frame: Frame) -> Floats:
        """Return each gauge's variance by its settings: noise, or an offset within `error`."""
        variance = np.zeros(len(self._sensors))
        for k, sensor in enumerate(self._sensors):
            if (each := frame.readings.get(sensor)) and abs(each.value) <= 1e12:
                width = each.upper - each.lower
                variance[k] = max(each.sigma**2, width**2 / 12 if width < math.inf else 0.0)
        return np.asarray(variance * self.size**2)

    def area(self, tank: int, head: float) -> float:
        """Return a tank's litres for each metre, at a head."""
        heads, volumes = self._curves[tank]
        if len(heads) == 2:
            return float((volumes[1] - volumes[0]) / (heads[1] - heads[0]))
        below, above = interpolate(heads, volumes, np.array([head - 0.01, head + 0.01]))
        return float(above - below) / 0.02
