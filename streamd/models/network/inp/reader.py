"""Turns an .inp file into plain data, by asking EPANET what it read."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, Literal

from epanet import toolkit as en

from streamd.core.encodings import read_at_most
from streamd.core.errors import UserError
from streamd.core.timebase import DAY_SECONDS
from streamd.models.network.inp.elements import (
    CLOSED,
    FOOT,
    OPEN,
    Comparison,
    Control,
    Curve,
    Demand,
    Formula,
    Link,
    LinkKind,
    Network,
    Node,
    Pattern,
    Position,
    PressureDemand,
    Relation,
    Subject,
    Tank,
    Units,
)
from streamd.models.network.inp.project import Source, open_project, prepare

_GALLON = 3.785411784
# Name, true size in L/s, and how many EPANET takes to make a cubic foot a second.
_FLOW_UNITS = {
    en.CFS: ("cfs", 1000 * FOOT**3, 1.0),
    en.GPM: ("gpm", _GALLON / 60, 448.831),
    en.MGD: ("MGD", 1e6 * _GALLON / DAY_SECONDS, 0.64632),
    en.IMGD: ("IMGD", 4.54609e6 / DAY_SECONDS, 0.5382),
    en.AFD: ("AFD", 43_560_000 * FOOT**3 / DAY_SECONDS, 1.9837),
    en.LPS: ("L/s", 1.0, 28.317),
    en.LPM: ("L/min", 1 / 60, 1699.0),
    en.MLD: ("ML/d", 1e6 / DAY_SECONDS, 2.4466),
    en.CMH: ("m3/h", 1 / 3.6, 101.94),
    en.CMD: ("m3/d", 1000 / DAY_SECONDS, 2446.6),
    en.CMS: ("m3/s", 1000.0, 0.028317),
}
_US_UNITS = (en.CFS, en.GPM, en.MGD, en.IMGD, en.AFD)
_PSI_PER_FOOT = 0.4333
# Name, and EPANET's count of each in a psi.
_TRUE_PRESSURES = {en.PSI: ("psi", 1.0), en.KPA: ("kPa", 6.895), en.BAR: ("bar", 0.068948)}
_KILOWATTS_PER_HORSEPOWER = 0.7457
_FORMULAS: dict[int, Formula] = {
    en.HW: "hazen-williams",
    en.DW: "darcy-weisbach",
    en.CM: "chezy-manning",
}
_LINK_KINDS: dict[int, LinkKind] = {
    en.CVPIPE: "pipe",
    en.PIPE: "pipe",
    en.PUMP: "pump",
    en.PRV: "prv",
    en.PSV: "psv",
    en.PBV: "pbv",
    en.FCV: "fcv",
    en.TCV: "tcv",
    en.GPV: "gpv",
    en.PCV: "pcv",
}
_OR = 3
_STATUSES: dict[int, Subject] = {
    en.R_IS_CLOSED: "closed",
    en.R_IS_OPEN: "open",
    en.R_IS_ACTIVE: "active",
}
_RELATIONS: dict[int, Relation] = {
    **dict.fromkeys((en.R_LE, en.R_LT, en.R_BELOW), "below"),
    **dict.fromkeys((en.R_GE, en.R_GT, en.R_ABOVE), "above"),
    **dict.fromkeys((en.R_EQ, en.R_IS), "equal"),
    **dict.fromkeys((en.R_NE, en.R_NOT), "unequal"),
}


def read_network(path: Path, encoding: str | None = None) -> Network:
    """Read any file that EPANET opens. Raises UserError with one line for each of its errors."""
    try:
        raw = read_at_most(path, 256 * 2**20)
    except OSError as error:
        raise UserError(f"{path}: cannot read it: {error.strerror}") from None
    source = prepare(raw, str(path), encoding)
    with open_project(source, str(path)) as project:
        network = _Reader(project, source).network(hashlib.sha256(raw).hexdigest())
    if not network.links:
        raise UserError(f"{path}: expected an EPANET network, but it has no pipe, pump or valve")
    return network


@cache
def _kilowatt_excess() -> float:
    """Return the power that this EPANET uses for POWER 1 in a metric file; 2.3.5 uses 1.34 kW."""
    text = b"[JUNCTIONS]\nj 0\n[RESERVOIRS]\nr 0\n[PUMPS]\np r j POWER 1\n[OPTIONS]\nUNITS LPS\n"
    with open_project(Source(text, "ascii"), "probe") as project:
        return round(float(en.getlinkvalue(project, 1, en.PUMP_POWER)), 12)


class _Reader:
    def __init__(self, project: Any, source: Source) -> None:
        self._project = project
        self._source = source
        code = en.getflowunits(project)
        self._metric = code not in _US_UNITS
        self._gravity = self._option(en.SP_GRAVITY)
        flow, self._flow, per_cubic_foot = _FLOW_UNITS[code]
        self._cubic_foot = self._flow * per_cubic_foot
        length, self._length = ("m", 1.0) if self._metric else ("ft", FOOT)
        pressure, self._pressure = self._pressure_unit()
        self._units = Units(flow, length, pressure, self._flow, self._length, self._pressure)
        self._patterns = [(1.0,), *map(self._pattern, self._indices(en.PATCOUNT))]

    def network(self, digest: str) -> Network:
        nodes = tuple(map(self._node, self._indices(en.NODECOUNT)))
        links = tuple(map(self._link, self._indices(en.LINKCOUNT)))
        plain_ids = all(each.id.isascii() for each in nodes + links)
        return Network(
            nodes=nodes,
            links=links,
            controls=(*self._controls(nodes, links), *self._rules(nodes, links)),
            units=self._units,
            formula=_FORMULAS[int(self._option(en.HEADLOSSFORM))],
            cubic_foot=self._cubic_foot,
            viscosity=self._option(en.SP_VISCOS),
            specific_gravity=self._gravity,
            emitter_exponent=self._option(en.EMITEXPON),
            emitter_backflow=bool(self._option(en.EMITBACKFLOW)),
            pressure_demand=self._pressure_demand(),
            accuracy=self._option(en.ACCURACY),
            hydraulic_step=en.gettimeparam(self._project, en.HYDSTEP),
            pattern_step=en.gettimeparam(self._project, en.PATTERNSTEP),
            pattern_start=en.gettimeparam(self._project, en.PATTERNSTART),
            clock_start=en.gettimeparam(self._project, en.STARTTIME),
            duration=en.gettimeparam(self._project, en.DURATION),
            rule_step=en.gettimeparam(self._project, en.RULESTEP),
            digest=digest,
            guessed_encoding=(
                self._source.encoding if self._source.guessed and not plain_ids else None
            ),
        )

    def _option(self, code: int) -> float:
        return float(en.getoption(self._project, code))

    def _indices(self, count: int) -> range:
        return range(1, en.getcount(self._project, count) + 1)

    def _pressure_unit(self) -> tuple[str, float]:
        code = int(self._option(en.PRESS_UNITS))
        if code in _TRUE_PRESSURES:
            name, per_psi = _TRUE_PRESSURES[code]
            return name, FOOT / (_PSI_PER_FOOT * per_psi * self._gravity)
        return ("m", 1.0) if code == en.METERS else ("ft", FOOT)

    def _pressure_demand(self) -> PressureDemand | None:
        model, minimum, required, exponent = en.getdemandmodel(self._project)
        if model != en.PDA:
            return None
        return PressureDemand(minimum * self._pressure, required * self._pressure, exponent)

    def _pattern(self, index: int) -> Pattern:
        periods = range(1, en.getpatternlen(self._project, index) + 1)
        return tuple(en.getpatternvalue(self._project, index, k) for k in periods) or (1.0,)

    def _curve(self, index: float, x_size: float, y_size: float) -> Curve:
        if not index:
            return ()
        count = en.getcurvelen(self._project, int(index))
        points = (en.getcurvevalue(self._project, int(index), k + 1) for k in range(count))
        return tuple((x * x_size, y * y_size) for x, y in points)

    def _node(self, index: int) -> Node:
        def value(code: int) -> float:
            return float(en.getnodevalue(self._project, index, code))

        name = self._source.decode(en.getnodeid(self._project, index))
        kind = en.getnodetype(self._project, index)
        elevation = value(en.ELEVATION) * self._length
        try:
            x, y = en.getcoord(self._project, index)
            position = (x, y)
        except Exception:  # The toolkit's only way to say that there are no coordinates.
            position = None
        if kind == en.TANK:
            return Node(name, "tank", elevation, position, tank=self._tank(index))
        if kind == en.RESERVOIR:
            # A tank of no diameter is a reservoir at its initial level.
            head = elevation + value(en.TANKLEVEL) * self._length
            pattern = self._patterns[int(value(en.PATTERN))]
            return Node(name, "reservoir", head, position, pattern=pattern)
        # Whatever unit pressures are reported in, emitters are rated in metres or in psi.
        rated_at = 1.0 if self._metric else FOOT / (_PSI_PER_FOOT * self._gravity)
        emitter = value(en.EMITTER) * self._flow / rated_at ** self._option(en.EMITEXPON)
        return Node(name, "junction", elevation, position, tuple(self._demands(index)), emitter)

    def _demands(self, index: int) -> Iterator[Demand]:
        size = self._flow * self._option(en.DEMANDMULT)
        default = max(0, int(self._option(en.DEMANDPATTERN)))
        for category in range(1, en.getnumdemands(self._project, index) + 1):
            if base := en.getbasedemand(self._project, index, category):
                pattern = en.getdemandpattern(self._project, index, category) or default
                name = en.getpatternid(self._project, pattern) if pattern else ""
                yield Demand(base * size, self._patterns[pattern], self._source.decode(name))

    def _tank(self, index: int) -> Tank:
        def value(code: int) -> float:
            return float(en.getnodevalue(self._project, index, code))

        litres = self._cubic_foot * (self._length / FOOT) ** 3
        area = math.pi / 4 * value(en.TANKDIAM) ** 2
        cylinder = ((0.0, 0.0), (self._length, area * litres))
        return Tank(
            lowest=value(en.MINLEVEL) * self._length,
            highest=value(en.MAXLEVEL) * self._length,
            volume=self._curve(value(en.VOLCURVE), self._length, litres) or cylinder,
            overflows=bool(value(en.CANOVERFLOW)),
        )

    def _link(self, index: int) -> Link:
        def value(code: int) -> float:
            return float(en.getlinkvalue(self._project, index, code))

        name = self._source.decode(en.getlinkid(self._project, index))
        code = en.getlinktype(self._project, index)
        kind = _LINK_KINDS[code]
        start, end = (node - 1 for node in en.getlinknodes(self._project, index))
        status, setting = value(en.INITSTATUS), value(en.INITSETTING)
        if kind == "pump":
            working = Position("set", setting or 1.0)
            initial = working if status and setting else CLOSED
            return Link(name, kind, start, end, initial, working, **self._pump(index))
        is_plain = kind in ("pipe", "gpv") or status == en.OPEN or setting == en.MISSING
        working = OPEN if is_plain else self._position(kind, setting)
        initial = working if status else CLOSED
        details: dict[str, Any] = {
            "diameter": value(en.DIAMETER) * (0.001 if self._metric else FOOT / 12),
            "minor_loss": value(en.MINORLOSS),
        }
        if kind == "pipe":
            is_height = self._option(en.HEADLOSSFORM) == en.DW
            hundreds = value(en.LENGTH) / 100
            details |= {
                "length": value(en.LENGTH) * self._length,
                "roughness": value(en.ROUGHNESS) * (self._length / 1000 if is_height else 1),
                "check_valve": code == en.CVPIPE,
                "leak_area": value(en.LEAK_AREA) * hundreds,
                "leak_expansion": value(en.LEAK_EXPAN) * hundreds,
            }
        elif kind == "gpv":
            details["curve"] = self._curve(value(en.GPV_CURVE), self._flow, self._length)
        elif kind == "pcv":
            details["curve"] = self._curve(value(en.PCV_CURVE), 1, 1)
        return Link(name, kind, start, end, initial, working, **details)

    def _pump(self, index: int) -> dict[str, Any]:
        pattern = int(en.getlinkvalue(self._project, index, en.LINKPATTERN))
        details: dict[str, Any] = {"pattern": self._patterns[pattern] if pattern else ()}
        if curve := en.getheadcurveindex(self._project, index):
            return details | {"curve": self._curve(curve, self._flow, self._length)}
        used = stated = en.getlinkvalue(self._project, index, en.PUMP_POWER)
        if self._metric:
            used /= _KILOWATTS_PER_HORSEPOWER
            stated = used / _kilowatt_excess()
        return details | {"power": (min(used, stated), max(used, stated))}

    def _position(self, kind: LinkKind, setting: float) -> Position:
        if setting <= en.SET_CLOSED or (kind == "pump" and setting == 0):
            return CLOSED
        if setting >= en.SET_OPEN:
            return Position("set", 1.0) if kind == "pump" else OPEN
        if kind in ("pipe", "gpv"):
            return OPEN if setting else CLOSED
        return Position("set", setting * self._setting_size(kind))

    def _setting_size(self, kind: LinkKind) -> float:
        sizes = dict.fromkeys(("prv", "psv", "pbv"), self._pressure) | {"fcv": self._flow}
        return sizes.get(kind, 1.0)

    def _enabled(self, getter: Any, index: int) -> bool:
        answer = en.intArray(1)
        getter(self._project, index, answer.cast())
        return bool(answer[0])

    def _controls(self, nodes: tuple[Node, ...], links: tuple[Link, ...]) -> Iterator[Control]:
        for index in self._indices(en.CONTROLCOUNT):
            if not self._enabled(en.getcontrolenabled, index):
                continue
            code, link, setting, node, value = en.getcontrol(self._project, index)
            link, node = link - 1, node - 1
            if links[link].kind == "gpv":
                # The toolkit answers with the valve's curve, whether the control opens or shuts it.
                yield from (Control(link, each, "any", is_rule=True) for each in (OPEN, CLOSED))
                continue
            position = self._position(links[link].kind, setting)
            if code in (en.TIMER, en.TIMEOFDAY):
                yield Control(link, position, "time" if code == en.TIMER else "clock", value)
            else:
                value *= self._pressure if nodes[node].kind == "junction" else self._length
                side: Literal["below", "above"] = "below" if code == en.LOWLEVEL else "above"
                subject: Subject = "level" if nodes[node].tank else "pressure"
                level = Comparison(subject, side, value, node, inclusive=True)
                yield Control(link, position, side, value, node, condition=((level,),))

    def _rules(self, nodes: tuple[Node, ...], links: tuple[Link, ...]) -> Iterator[Control]:
        for rule in self._indices(en.RULECOUNT):
            if not self._enabled(en.getruleenabled, rule):
                continue
            premises, thens, elses, priority = en.getrule(self._project, rule)
            groups: list[tuple[Comparison, ...]] = []
            for number in range(1, premises + 1):
                joint, *premise = en.getpremise(self._project, rule, number)
                # In EPANET, OR binds more tightly than AND.
                others = groups.pop() if joint == _OR and groups else ()
                groups.append((*others, self._comparison(premise, nodes, links)))
            otherwise = Control(-1, OPEN, "any", 0.0, -1, True, tuple(groups), True, priority)
            then = _with_trigger(replace(otherwise, is_else=False))
            for getter, count, control in (
                (en.getthenaction, thens, then),
                (en.getelseaction, elses, otherwise),
            ):
                for action in range(1, count + 1):
                    link, status, setting = getter(self._project, rule, action)
                    named = {en.R_IS_OPEN: en.SET_OPEN, en.R_IS_CLOSED: en.SET_CLOSED}
                    if status in named or setting != en.MISSING:
                        position = self._position(links[link - 1].kind, named.get(status, setting))
                        opens = status == en.R_IS_OPEN and links[link - 1].kind != "pipe"
                        yield replace(control, link=link - 1, position=position, only_opens=opens)

    def _comparison(
        self, premise: list[Any], nodes: tuple[Node, ...], links: tuple[Link, ...]
    ) -> Comparison:
        owner, index, variable, code, status, value = premise
        test = Comparison("other", _RELATIONS[code], inclusive=code in (en.R_LE, en.R_GE))
        if variable in (en.R_TIME, en.R_CLOCKTIME):
            return replace(test, subject="time" if variable == en.R_TIME else "clock", value=value)
        if owner == en.R_LINK:
            test = replace(test, link=index - 1)
            if status in _STATUSES and test.relation in ("equal", "unequal"):
                return replace(test, subject=_STATUSES[status])
            if variable == en.R_FLOW:
                return replace(test, subject="flow", value=value * self._flow)
            if variable == en.R_SETTING and links[index - 1].kind not in ("pipe", "gpv"):
                size = self._setting_size(links[index - 1].kind)
                return replace(test, subject="setting", value=value * size)
        elif owner == en.R_NODE:
            node, test = nodes[index - 1], replace(test, node=index - 1)
            head = value * self._length - node.elevation
            heights = {en.R_LEVEL: value * self._length, en.R_HEAD: head, en.R_GRADE: head}
            heights[en.R_PRESSURE] = value * self._pressure
            if variable in heights:
                subject: Subject = "level" if node.tank else "pressure"
                return replace(test, subject=subject, value=heights[variable])
            if variable == en.R_DEMAND and node.kind == "junction":
                return replace(test, subject="demand", value=value * self._flow)
        elif variable == en.R_DEMAND:
            return replace(test, subject="demand", value=value * self._flow)
        return Comparison("other")


def _with_trigger(rule: Control) -> Control:
    """Name a tank level that the rule cannot do without, if there is one."""
    for first, *others in rule.condition:
        if not others and first.subject == "level" and first.relation in ("below", "above"):
            side: Literal["below", "above"] = "below" if first.relation == "below" else "above"
            return replace(rule, trigger=side, value=first.value, node=first.node)
    return rule
