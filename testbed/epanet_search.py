"""A search with EPANET for the extreme heads and flows among states that fit a step's readings.

It varies what the `Promises` allow: demands, resistances, reservoir heads, the pumps' heads, the
PRVs' settings, the model error along each pipe and pump, and the tanks' levels within their
readings. Every state that counts has been solved by EPANET and checked against each reading and
promise, so the true range is at least as wide as what is found. The method is successive linear
programming with move limits, which ends at a corner of the promises.
"""

import numpy as np
from epanet import toolkit as en
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import splu

from testbed.epanet import project_of
from testbed.promises import DemandLimits, Promises

_MOVES = (2, 1, 1, 0.5, 0.25, 0.1, 0.03, 0.01, 0.003)
"""How far each entry of the point may move in each round."""
_READS = {"pressure": en.PRESSURE, "head": en.HEAD, "flow": en.FLOW}
_ACTIVE = 2
_BIAS = 10.0


class _Network:
    """A point has an entry from -1 to 1 for each node, each link's length and each link's error.

    That of a junction is its demand, and that of a tank or reservoir its head. A PRV has its
    setting in place of a length.
    """

    def __init__(self, project, readings, promises):
        self._project, self._promises = project, promises
        self._head_loss, self._pump_head = promises.head_loss, promises.pump_head
        nodes = range(1, en.getcount(project, en.NODECOUNT) + 1)
        links = range(1, en.getcount(project, en.LINKCOUNT) + 1)
        self.names = [en.getnodeid(project, k) for k in nodes]
        self.links = [en.getlinkid(project, k) for k in links]
        self._kind = np.array([en.getlinktype(project, k) for k in links])
        self._start, self._end = np.transpose([en.getlinknodes(project, k) for k in links]) - 1
        self._is_junction = np.array([en.getnodetype(project, k) == en.JUNCTION for k in nodes])
        self._is_pipe, self._is_pump = self._kind <= en.PIPE, self._kind == en.PUMP
        self._datum = _lower_datum(project)
        self._length = self._of_links(en.LENGTH) * self._is_pipe
        least, most = promises.resistance
        self._resistance = (most + least) / 2, (most - least) / 2
        self._settings = {
            k: en.getlinkvalue(project, k + 1, en.INITSETTING) + promises.setting_of(self.links[k])
            for k in np.flatnonzero(self._kind == en.PRV).tolist()
        }
        erring = np.flatnonzero(self._kind <= en.PUMP).tolist()
        self._valves = {k: self._add_valves(k) for k in erring}
        self._nodes = [en.getnodeindex(project, name) for name in self.names]
        self._ranges = [self._range(k, readings) for k in range(len(self.names))]
        self._note_readings(readings)
        self.size = len(nodes) + 2 * len(links)
        self._point, self._lift = np.full(self.size, np.nan), np.zeros(len(links))
        en.setoption(project, en.ACCURACY, 1e-5)
        en.setoption(project, en.TRIALS, 15)
        en.setoption(project, en.UNBALANCED, 0)
        en.openH(project)
        en.initH(project, 0)
        en.runH(project)
        height = self._of_nodes(en.HEAD) - self._of_nodes(en.ELEVATION)
        self._per_head = np.median((self._of_nodes(en.PRESSURE) / height)[self._is_junction])
        self._demand = self._of_nodes(en.DEMAND)
        self.demands = DemandLimits(promises, self.names, self._demand * self._is_junction)
        self.start = np.zeros(self.size)
        self.start[: len(nodes)] = self.demands.nominal_entries * self._is_junction
        self.solve(self.start)

    def _of_nodes(self, key):
        return np.array([en.getnodevalue(self._project, k, key) for k in self._nodes])

    def _of_links(self, key):
        links = range(1, len(self.links) + 1)
        return np.array([en.getlinkvalue(self._project, k, key) for k in links])

    def _add_valves(self, link):
        """Two pressure breakers, back to back, add a loss of either sign whatever the flow."""
        project, added = self._project, [f"a~{link}", f"b~{link}"]
        ends = [self.names[self._start[link]], self.names[self._end[link]]]
        for name in added:
            en.addnode(project, name, en.JUNCTION)
        if self._is_junction[self._start[link]]:
            pairs, ends[0] = [(ends[0], added[0]), (added[1], added[0])], added[1]
        else:
            pairs, ends[1] = [(added[1], added[0]), (ends[1], added[0])], added[1]
        en.setlinknodes(project, link + 1, *(en.getnodeindex(project, name) for name in ends))
        return [
            en.addlink(project, name, en.PBV, *pair)
            for name, pair in zip(added, pairs, strict=True)
        ]

    def _range(self, place, readings):
        """Return a junction's base demands, or the middle and half-width of a level or head."""
        project, node = self._project, self._nodes[place]
        if self._is_junction[place]:
            count = en.getnumdemands(project, node)
            return [en.getbasedemand(project, node, k + 1) for k in range(count)]
        if en.getnodetype(project, node) == en.RESERVOIR:
            return en.getnodevalue(project, node, en.ELEVATION), self._promises.reservoir_head
        lower, upper = (en.getnodevalue(project, node, k) for k in (en.MINLEVEL, en.MAXLEVEL))
        if reading := readings.get(f"level/{self.names[place]}"):
            lower, upper = np.clip([reading.lower, reading.upper], lower, upper)
        return (lower + upper) / 2, 0.999 * (upper - lower) / 2

    def _note_readings(self, readings):
        self._gauges, self._statuses, boxes = [], {}, []
        for name, reading in readings.items():
            kind, _, element = name.partition("/")
            if kind == "status":
                self._statuses[self.links.index(element)] = reading.value > 0
                if self._is_pump[link := self.links.index(element)]:
                    en.setlinkvalue(self._project, link + 1, en.INITSTATUS, reading.value)
            elif kind in _READS:
                elements = self.links if kind == "flow" else self.names
                self._gauges.append((kind, elements.index(element)))
                boxes.append((reading.lower, reading.upper))
        self.boxes = np.transpose(boxes)

    def _set_node(self, place, entry):
        project, node, given = self._project, self._nodes[place], self._ranges[place]
        if self._is_junction[place]:
            factor = self.demands.middle[place] + self.demands.half[place] * entry
            for category, base in enumerate(given, 1):
                en.setbasedemand(project, node, category, base * float(factor))
        else:
            key = en.TANKLEVEL if en.getnodetype(project, node) == en.TANK else en.ELEVATION
            en.setnodevalue(project, node, key, given[0] + given[1] * entry)

    def solve(self, point):
        """Return the heads and flows, the gauges' values, and whether all else is as promised."""
        project, count = self._project, len(self.names)
        for place in np.flatnonzero((point != self._point)[:count]):
            self._set_node(place, float(point[place]))
        self._point, (longer, errors) = point.copy(), point[count:].reshape(2, -1)
        self._reach = (self._head_loss + 0.98 * self._pump_head * self._lift) * (
            self._kind <= en.PUMP
        )
        self._errors = errors * self._reach
        for link, ends in self._settings.items():
            setting = np.interp(longer[link], (-1, 1), ends)
            en.setlinkvalue(project, link + 1, en.INITSETTING, float(setting))
        self._multiple = self._resistance[0] + self._resistance[1] * longer
        for link, valves in self._valves.items():
            if self._is_pipe[link]:
                length = self._length[link] * self._multiple[link]
                en.setlinkvalue(project, link + 1, en.LENGTH, float(length))
            for valve, loss in zip(valves, (_BIAS + self._errors[link], _BIAS), strict=True):
                en.setlinkvalue(project, valve, en.INITSETTING, float(loss * self._per_head))
        en.initH(project, 0)
        en.runH(project)
        head, self._flow = self._of_nodes(en.HEAD) + self._datum, self._of_links(en.FLOW)
        self._status = self._of_links(en.STATUS)
        self._loss = head[self._start] - head[self._end] - self._errors
        self._lift = np.abs(self._loss) * self._is_pump * (self._status > 0)
        values = {"head": head, "pressure": self._of_nodes(en.PRESSURE), "flow": self._flow}
        is_allowed = (
            en.getstatistic(project, en.RELATIVEERROR) < 1e-3
            and (np.abs(self._errors) <= self._head_loss + self._pump_head * self._lift).all()
            and all((self._status[k] > 0) == is_open for k, is_open in self._statuses.items())
            and self.demands.allow(point[:count])
        )
        reads = np.array([values[kind][k] for kind, k in self._gauges])
        return np.r_[head, self._flow], reads, is_allowed

    def _slopes(self, move):
        """Return d loss / d flow. That of a pipe with little loss is taken a little further on."""
        flow, loss = np.abs(self._flow) + 1e-6, np.abs(self._loss) + 1e-9
        further = np.maximum(0.25 * move * self._head_loss / loss, 1.0) ** 0.46
        slopes = 1.852 * loss / flow * further
        for link in np.flatnonzero(self._is_pump).tolist():
            slopes[link] = loss[link] / flow[link]  # As at constant power.
            if curve := en.getheadcurveindex(self._project, link + 1):
                points = range(1, en.getcurvelen(self._project, curve) + 1)
                x, y = np.transpose([en.getcurvevalue(self._project, curve, k) for k in points])
                if len(x) == 1 or (len(x) == 3 and not x[0]):
                    top = y[0] * (4 / 3 if len(x) == 1 else 1)
                    power = (
                        np.log((top - y[2]) / (top - y[1])) / np.log(x[2] / x[1])
                        if len(x) > 1
                        else 2
                    )
                    slopes[link] = power * abs(top - loss[link]) / flow[link]
                else:
                    piece = np.clip(np.searchsorted(x, flow[link]) - 1, 0, len(x) - 2)
                    slopes[link] = -(np.diff(y) / np.diff(x))[piece]
        return slopes

    def jacobian(self, target, move):
        """Return the derivatives of a target and then of the gauges, at the state last solved."""
        nodes, links = len(self.names), np.arange(len(self.links))
        held = [(self._status == _ACTIVE) & (self._kind == k) for k in (en.PRV, en.PSV, en.FCV)]
        is_fixed = (self._status == 0) | held[2]
        is_free = ~(is_fixed | held[0] | held[1])

        def at(ends, values):
            return sparse.csr_array((1.0 * values, (links, ends)), (len(links), nodes))

        drop = at(self._start, is_free + 1e-9 + held[1]) - at(self._end, is_free + 1e-9 + held[0])
        inflow = (at(self._end, links >= 0) - at(self._start, links >= 0)).T
        diagonal = sparse.diags_array
        matrix = sparse.block_array(
            [
                [diagonal(1.0 * ~self._is_junction), diagonal(1.0 * self._is_junction) @ inflow],
                [drop, diagonal(-self._slopes(move) * is_free - is_fixed)],
            ],
            format="csc",
        )
        chosen = np.zeros((matrix.shape[0], 1 + len(self._gauges)))
        for column, (kind, k) in enumerate([target, *self._gauges]):
            chosen[k + nodes * (kind == "flow"), column] = (
                self._per_head if kind == "pressure" else 1.0
            )
        by_node, by_link = np.split(splu(matrix).solve(chosen, "T").T, [nodes], axis=1)
        sizes = self.demands.half * self._demand
        sizes[~self._is_junction] = [self._ranges[k][1] for k in np.flatnonzero(~self._is_junction)]
        longer = is_free * self._is_pipe * self._loss * self._resistance[1] / self._multiple
        for link, (least, most) in self._settings.items():
            longer[link] = -(most - least) / 2 / self._per_head * held[0][link]
        return np.c_[by_node * sizes, by_link * longer, by_link * is_free * self._reach]


def _lower_datum(project):
    """EPANET's rounding at a pressure breaker grows with the head, so bring the heads near zero."""
    nodes = range(1, en.getcount(project, en.NODECOUNT) + 1)
    sources = [k for k in nodes if en.getnodetype(project, k) != en.JUNCTION]
    if any(en.getnodevalue(project, k, en.PATTERN) for k in sources):
        return 0.0
    datum = float(np.median([en.getnodevalue(project, k, en.ELEVATION) for k in sources]))
    count = en.getcount(project, en.CONTROLCOUNT)
    controls = [en.getcontrol(project, k + 1) for k in range(count)]
    for node in nodes:
        elevation = en.getnodevalue(project, node, en.ELEVATION)
        en.setnodevalue(project, node, en.ELEVATION, elevation - datum)
    for index, control in enumerate(controls, 1):
        en.setcontrol(project, index, *control)
    return datum


def searched_ranges(inp, readings, targets, promises=None, seconds=0):
    """Push each of the targets, such as `flow/P1`, both ways, so many seconds into the patterns.

    Return the least and greatest value of every head and flow in the states that fitted, by name.
    They are NaN if none did.
    """
    with project_of(inp) as project:
        start = en.gettimeparam(project, en.PATTERNSTART)
        en.settimeparam(project, en.PATTERNSTART, start + seconds)
        network = _Network(project, readings, promises or Promises())
        elements = {"head": network.names, "flow": network.links}
        names = [f"{kind}/{each}" for kind in elements for each in elements[kind]]
        found = np.full((2, len(names)), np.nan)
        for kind, _, element in (name.partition("/") for name in targets):
            target = kind, elements[kind].index(element)
            for state in (*_descend(network, target, 1), *_descend(network, target, -1)):
                found = np.array([np.fmin(found[0], state), np.fmax(found[1], state)])
        en.closeH(project)
    return dict(zip(names, found.T, strict=True))


def _descend(network, target, sign):
    """Yield the states that fit, on the way to the least of sign * target."""
    lower, upper = network.boxes
    point, width, demands = network.start.copy(), upper - lower, network.demands
    reads, eye = network.solve(point)[1], np.eye(len(width))
    zones, nodes = demands.multipliers.shape[1], len(network.names)
    for move in _MOVES:
        jacobian = network.jacobian(target, move)
        matters = np.abs(jacobian).max(axis=0) > 1e-8
        matters[:nodes] |= demands.is_tied
        free = np.flatnonzero(matters)
        gradient, gauges = sign * jacobian[0, free], jacobian[1:, free] / width[:, None]
        limits = np.clip([[-move], [move]] + point[free], -1, 1) - point[free]
        # Each reading has a column within its error, and two costly ones for a miss.
        margin = 0.002 * (np.abs(gauges).sum(axis=1) > 0.1)
        inside = np.array([(lower - reads) / width + margin, (upper - reads) / width - margin])
        misses = np.tile([[0], [np.inf]], 2 * len(width))
        cost = np.r_[gradient / (np.abs(gradient).sum() + 1e-30), 0 * width]
        by_entry, by_zone, room = demands.rows(point[:nodes])
        others = sparse.csr_array((len(room), np.sum(free >= nodes) + 3 * len(width)))
        answer = linprog(
            np.r_[cost, np.full(2 * len(width), 30.0), np.zeros(zones)] * 1e3,
            A_ub=sparse.hstack([by_entry[:, free[free < nodes]], others, by_zone]),
            b_ub=room,
            A_eq=np.c_[gauges, -eye, eye, -eye, np.zeros((len(width), zones))],
            b_eq=0 * width,
            bounds=np.c_[limits, inside, misses, demands.multipliers].T,
            options={"presolve": False},
        )
        if answer.x is None:
            return
        point[free] = np.clip(point[free] + answer.x[: len(free)], -1, 1)
        state, reads, is_allowed = network.solve(point)
        if is_allowed and ((lower <= reads) & (reads <= upper)).all():
            yield state
