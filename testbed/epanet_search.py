"""A search with EPANET for the highest and lowest heads among states that fit a step's readings.

It varies what the default `uncertainty` allows: demands, resistances, reservoir heads, the pumps'
heads, the model error along each pipe and pump, and the tanks' levels within their readings. Every
state that counts has been solved by EPANET and checked against each reading, so the true range is
at least as wide as what is found. The method is successive linear programming with move limits.
"""

import numpy as np
from epanet import toolkit as en
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import splu

from testbed.epanet import project_of

_SPREAD, _RESERVOIR = 0.1, 0.05
_MOVES = (2, 1, 1, 0.5, 0.25, 0.1, 0.03, 0.01, 0.003)
"""How far each entry of the point may move in each round."""
_READS = {"pressure": en.PRESSURE, "head": en.HEAD, "flow": en.FLOW}
_ACTIVE = 2
_BIAS = 10.0


class _Network:
    """A point has an entry from -1 to 1 for each node, each link's length and each link's error.

    That of a junction is its demand, and that of a tank or reservoir its head.
    """

    def __init__(self, project, readings, head_loss, pump_head):
        self._project, self._head_loss, self._pump_head = project, head_loss, pump_head
        nodes = range(1, en.getcount(project, en.NODECOUNT) + 1)
        links = range(1, en.getcount(project, en.LINKCOUNT) + 1)
        self.names = [en.getnodeid(project, k) for k in nodes]
        self._links = [en.getlinkid(project, k) for k in links]
        self._kind = np.array([en.getlinktype(project, k) for k in links])
        self._start, self._end = np.transpose([en.getlinknodes(project, k) for k in links]) - 1
        self._is_junction = np.array([en.getnodetype(project, k) == en.JUNCTION for k in nodes])
        self._is_pipe, self._is_pump = self._kind <= en.PIPE, self._kind == en.PUMP
        self._datum = _lower_datum(project)
        self._length = self._of_links(en.LENGTH) * self._is_pipe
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
        self.solve(np.zeros(self.size))

    def _of_nodes(self, key):
        return np.array([en.getnodevalue(self._project, k, key) for k in self._nodes])

    def _of_links(self, key):
        links = range(1, len(self._links) + 1)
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
            return en.getnodevalue(project, node, en.ELEVATION), _RESERVOIR
        reading = readings[f"level/{self.names[place]}"]
        ends = (en.getnodevalue(project, node, k) for k in (en.MINLEVEL, en.MAXLEVEL))
        lower, upper = np.clip([reading.lower, reading.upper], *ends)
        return (lower + upper) / 2, 0.999 * (upper - lower) / 2

    def _note_readings(self, readings):
        self._gauges, self._statuses, boxes = [], {}, []
        for name, reading in readings.items():
            kind, _, element = name.partition("/")
            if kind == "status":
                self._statuses[self._links.index(element)] = reading.value > 0
            elif kind in _READS:
                elements = self._links if kind == "flow" else self.names
                self._gauges.append((kind, elements.index(element)))
                boxes.append((reading.lower, reading.upper))
        self.boxes = np.transpose(boxes)

    def _set_node(self, place, entry):
        project, node, given = self._project, self._nodes[place], self._ranges[place]
        if self._is_junction[place]:
            for category, base in enumerate(given, 1):
                en.setbasedemand(project, node, category, base * (1 + _SPREAD * entry))
        else:
            key = en.TANKLEVEL if en.getnodetype(project, node) == en.TANK else en.ELEVATION
            en.setnodevalue(project, node, key, given[0] + given[1] * entry)

    def solve(self, point):
        """Return the heads, what the gauges read, and whether the state is allowed but for them."""
        project, count = self._project, len(self.names)
        for place in np.flatnonzero((point != self._point)[:count]):
            self._set_node(place, float(point[place]))
        self._point, (longer, errors) = point.copy(), point[count:].reshape(2, -1)
        self._reach = (self._head_loss + 0.98 * self._pump_head * self._lift) * (
            self._kind <= en.PUMP
        )
        self._errors = errors * self._reach
        for link, valves in self._valves.items():
            if self._is_pipe[link]:
                length = self._length[link] * (1 + _SPREAD * longer[link])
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
        )
        return head, np.array([values[kind][k] for kind, k in self._gauges]), is_allowed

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

    def jacobian(self, node, move):
        """Return the derivatives of a head and then of the gauges, at the state last solved."""
        nodes, links = len(self.names), np.arange(len(self._links))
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
        for column, (kind, k) in enumerate([("head", node), *self._gauges]):
            chosen[k + nodes * (kind == "flow"), column] = (
                self._per_head if kind == "pressure" else 1.0
            )
        by_node, by_link = np.split(splu(matrix).solve(chosen, "T").T, [nodes], axis=1)
        sizes = _SPREAD * self._demand
        sizes[~self._is_junction] = [self._ranges[k][1] for k in np.flatnonzero(~self._is_junction)]
        friction = self._loss * self._is_pipe / (1 / _SPREAD + self._point[nodes:][: len(links)])
        return np.c_[by_node * sizes, by_link * is_free * friction, by_link * is_free * self._reach]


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


def head_ranges(inp, readings, nodes, *, head_loss=0.002, pump_head=0.02):
    """Return (2, nodes): the least and greatest head found at time zero, or NaN if none fitted."""
    with project_of(inp) as project:
        network = _Network(project, readings, head_loss, pump_head)
        places = [network.names.index(node) for node in nodes]
        found = np.full((2, len(nodes)), np.nan)
        for place in places:
            for heads in (*_descend(network, place, 1), *_descend(network, place, -1)):
                found = np.array(
                    [np.fmin(found[0], heads[places]), np.fmax(found[1], heads[places])]
                )
        en.closeH(project)
    return found


def _descend(network, node, sign):
    """Yield the heads of the states that fit, on the way to the least of sign * head."""
    lower, upper = network.boxes
    point, width = np.zeros(network.size), upper - lower
    reads, eye = network.solve(point)[1], np.eye(len(width))
    for move in _MOVES:
        jacobian = network.jacobian(node, move)
        free = np.flatnonzero(np.abs(jacobian).max(axis=0) > 1e-8)
        gradient, gauges = sign * jacobian[0, free], jacobian[1:, free] / width[:, None]
        limits = np.clip([[-move], [move]] + point[free], -1, 1) - point[free]
        # Each reading has a column within its error, and two costly ones for a miss.
        margin = 0.002 * (np.abs(gauges).sum(axis=1) > 0.1)
        inside = np.array([(lower - reads) / width + margin, (upper - reads) / width - margin])
        answer = linprog(
            np.r_[gradient / np.abs(gradient).sum(), 0 * width, np.full(2 * len(width), 30.0)]
            * 1e3,
            A_eq=np.c_[gauges, -eye, eye, -eye],
            b_eq=0 * width,
            bounds=np.c_[limits, inside, np.tile([[0], [np.inf]], 2 * len(width))].T,
            options={"presolve": False},
        )
        if answer.x is None:
            return
        point[free] = np.clip(point[free] + answer.x[: len(free)], -1, 1)
        heads, reads, is_allowed = network.solve(point)
        if is_allowed and ((lower <= reads) & (reads <= upper)).all():
            yield heads
