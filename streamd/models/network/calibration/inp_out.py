"""The user's own file with the fitted numbers in it. Gauge offsets have no place there."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import count

import numpy as np
from epanet import toolkit as en

from streamd.models.network.calibration.review import SHUT
from streamd.models.network.filter.observer import WEEK_HOURS, Observer
from streamd.models.network.inp.elements import FOOT, Link, Node, Pattern
from streamd.models.network.inp.project import open_project, prepare
from streamd.models.network.inp.text import InpText, Line, spell
from streamd.models.network.inp.variables import REGULATORS
from streamd.models.network.settings import NetworkSettings

_LONGEST_PATTERN = 20_000
_FACTORS_PER_LINE = 6
_LENGTH, _ROUGHNESS, _MINOR_LOSS, _VALVE_SETTING = 3, 5, 6, 5
"""These are columns of [PIPES] and [VALVES]."""


def calibrated_inp(
    settings: NetworkSettings, observer: Observer, leaks: Mapping[int, float]
) -> bytes:
    raw = settings.inp.read_bytes()
    source = prepare(raw, str(settings.inp), settings.encoding)
    with open_project(source, str(settings.inp)) as project:
        multiplier = en.getoption(project, en.DEMANDMULT)
    text = InpText(raw, source)
    _Links(text, observer).edit()
    size = observer.plant.network.units.flow_size * multiplier
    _Nodes(text, observer).edit({node: flow / size for node, flow in leaks.items()})
    return text.to_bytes()


def _unused_ids(text: InpText, section: str) -> Iterator[bytes]:
    taken = {line.word(0).lower() for line in text.rows(section)}
    return (name for k in count(1) if (name := b"fit%d" % k) not in taken)


def _column_after(line: Line, keyword: bytes) -> int:
    """Find the value of a pump's keyword. Of two, EPANET takes the last."""
    keys = range(3, len(line.fields) - 1, 2)
    return max((k + 1 for k in keys if line.word(k).upper().startswith(keyword)), default=-1)


class _Links:
    def __init__(self, text: InpText, observer: Observer) -> None:
        self._text, self._plant, self._theta = text, observer.plant, observer.parameters.theta
        self._statuses, self._leakage = text.by_id("STATUS"), text.by_id("LEAKAGE")
        self._controls = text.by_id("CONTROLS", column=1)
        self._rules = text.by_id("RULES", column=2)
        self._curves, self._curve_ids = text.by_id("CURVES"), _unused_ids(text, "CURVES")
        uses = [(line, k) for line in text.rows("PUMPS") if (k := _column_after(line, b"HEAD")) > 0]
        uses += [(line, 5) for line in text.rows("VALVES") if line.word(4).upper() == b"GPV"]
        uses += [(line, 7) for line in text.rows("VALVES", "TANKS")]
        uses += [(line, 3) for line in text.rows("ENERGY") if line.word(2).upper()[:3] == b"EFF"]
        self._curve_uses = Counter(text.name(*each) for each in uses)

    def edit(self) -> None:
        lines, units = self._text.by_id("PIPES", "PUMPS", "VALVES"), self._plant.network.units
        for k, link in enumerate(self._plant.network.links):
            line, theta = lines[link.id][0], self._theta.item(k)
            if link.kind == "pipe":
                self._pipe(k, line, theta)
            elif link.kind == "pump" and link.curve:
                self._curve(line, _column_after(line, b"HEAD"), math.exp(theta))
            elif link.kind == "pump":
                # Theta counts from the middle of the powers that the file may mean.
                gain = math.exp(theta) * math.sqrt(self._plant.pumps[k].spread)
                line.adjust(_column_after(line, b"POWER"), gain)
            elif link.kind == "gpv":
                self._curve(line, _VALVE_SETTING, math.exp(theta))
            elif link.kind == "pcv":
                line.adjust(_MINOR_LOSS, math.exp(theta))
            elif link.kind in REGULATORS:
                shift = theta / (units.flow_size if link.kind == "fcv" else units.pressure_size)
                for each, column in self._settings(link, line):
                    each.adjust(column, shift=max(shift, -abs(each.number(column) or 0.0)))
            else:
                for each, column in self._settings(link, line):
                    each.adjust(column, math.exp(theta))

    def _settings(self, valve: Link, line: Line) -> Iterator[tuple[Line, int]]:
        """Yield each place that may give a valve's setting, as the fit applies to them all."""
        yield line, _VALVE_SETTING
        yield from ((each, 1) for each in self._statuses[valve.id] if len(each.fields) == 2)
        yield from ((each, 2) for each in self._controls[valve.id])
        for each in self._rules[valve.id]:
            if each.word(3).upper() in (b"SETTING", b"STATUS"):
                yield each, 5

    def _pipe(self, index: int, line: Line, theta: float) -> None:
        """Loss goes as C^-1.852 or as n^2. Under Darcy-Weisbach only the length is a factor."""
        network = self._plant.network
        pipe = network.links[index]
        if theta > SHUT + 2 and not (pipe.check_valve or index in self._plant.schedule.controls):
            self._shut(pipe, line)
            return
        if theta:
            self._spell_defaults(pipe, line)
        if network.formula == "darcy-weisbach":
            line.adjust(_LENGTH, math.exp(theta))
            for cracks in self._leakage[pipe.id]:  # They are given for each 100 units of length.
                cracks.adjust(1, math.exp(-theta))
                cracks.adjust(2, math.exp(-theta))
        else:
            power = -1.852 if network.formula == "hazen-williams" else 2.0
            line.adjust(_ROUGHNESS, math.exp(theta / power))
        line.adjust(_MINOR_LOSS, math.exp(theta))

    def _spell_defaults(self, pipe: Link, line: Line) -> None:
        """EPANET 2.3 lets a pipe's line stop before its length, diameter or roughness."""
        network = self._plant.network
        unit = network.units.length_size
        bore = FOOT / 12 if unit == FOOT else 0.001
        height = unit / 1000 if network.formula == "darcy-weisbach" else 1.0
        given = pipe.length / unit, pipe.diameter / bore, pipe.roughness / height
        for value in given[len(line.fields) - _LENGTH :]:
            line.put(len(line.fields), spell(value))

    def _shut(self, pipe: Link, line: Line) -> None:
        if pipe.initial.status == "closed":
            return
        statuses = [each for each in self._statuses[pipe.id] if len(each.fields) == 2]
        last = len(line.fields) - 1
        if statuses:
            statuses[-1].put(1, b"Closed")
        elif last >= _MINOR_LOSS and line.number(last) is None:
            line.put(last, b"Closed")
        else:
            self._text.add("STATUS", [line.fields[0], b"Closed"], after="PIPES")

    def _curve(self, line: Line, column: int, gain: float) -> None:
        """Scale a link's curve, or a copy of it if something else uses it too."""
        name = self._text.name(line, column)
        if self._curve_uses[name] == 1:
            for point in self._curves[name]:
                point.adjust(2, gain)
        elif gain != 1:
            line.put(column, copy := next(self._curve_ids))
            for point in self._curves[name]:
                y = spell(float(point.word(2)) * gain)
                self._text.add("CURVES", [copy, point.fields[1], y])


class _Nodes:
    def __init__(self, text: InpText, observer: Observer) -> None:
        self._text, self._group, self._parameters = text, observer.group, observer.parameters
        self._network = observer.plant.network
        self._pattern_ids = _unused_ids(text, "PATTERNS")
        self._added: dict[Pattern, bytes] = {}
        self._shaped: dict[tuple[str, int], bytes | None] = {}

    def edit(self, leaks: Mapping[int, float]) -> None:
        """`leaks` are base demands, in the file's unit."""
        lines = self._text.by_id("JUNCTIONS", "RESERVOIRS", "TANKS")
        categories = self._text.by_id("DEMANDS")
        for k, node in enumerate(self._network.nodes):
            line, listed = lines[node.id][0], categories[node.id]
            if node.kind == "reservoir":
                self._reservoir(node, line, self._parameters.nodes.item(k))
            elif node.kind == "junction":
                # Lines in [DEMANDS] replace the demand in [JUNCTIONS].
                self._demands(k, [(each, 1) for each in listed] or [(line, 2)])
            if k in leaks:
                if not listed and line.number(2):
                    self._text.add("DEMANDS", [line.fields[0], *line.fields[2:4]], "JUNCTIONS")
                leak = [line.fields[0], spell(leaks[k]), self._pattern([1.0]), b";leakage"]
                self._text.add("DEMANDS", leak, after="JUNCTIONS")

    def _reservoir(self, node: Node, line: Line, rise: float) -> None:
        """head x pattern + rise = new head x new pattern."""
        factors = np.array(node.pattern)
        shift = rise / (float(factors.mean()) or 1.0)
        line.adjust(1, shift=shift / self._network.units.length_size)
        if rise and np.ptp(factors) > 0 and len(line.fields) == 3:
            heads = node.elevation * factors + rise
            line.put(2, self._pattern((heads / (node.elevation + shift)).tolist()))

    def _demands(self, index: int, places: list[tuple[Line, int]]) -> None:
        group, factor = int(self._group[index]), math.exp(self._parameters.nodes.item(index))
        if group >= 0:
            factor *= float(self._parameters.profile[group].mean())
        given = [(line, column) for line, column in places if line.number(column)]
        for (line, column), demand in zip(given, self._network.nodes[index].demands, strict=True):
            line.adjust(column, factor)
            if (key := (demand.pattern_id, group)) not in self._shaped:
                self._shaped[key] = self._shape(demand.pattern, group) if group >= 0 else None
            if name := self._shaped[key]:
                line.put(column + 1, name)

    def _shape(self, own: Pattern, group: int) -> bytes | None:
        """Add a pattern that is the file's times the group's fitted shape, if that is not flat."""
        profile, step = self._parameters.profile[group], self._network.pattern_step
        week = WEEK_HOURS * 3600
        length = math.lcm(len(own), week // math.gcd(week, step))
        if length > _LONGEST_PATTERN or np.ptp(profile) == 0:
            return None
        periods = np.arange(length)[:, None] + (np.arange(12) + 0.5) / 12
        hours = ((periods * step - self._network.pattern_start) // 3600).astype(int)
        shape = profile[hours % WEEK_HOURS].mean(axis=1) / profile.mean()
        return self._pattern((np.resize(own, length) * shape).tolist())

    def _pattern(self, factors: Sequence[float]) -> bytes:
        if (key := tuple(factors)) not in self._added:
            name = self._added[key] = next(self._pattern_ids)
            for k in range(0, len(key), _FACTORS_PER_LINE):
                self._text.add("PATTERNS", [name, *map(spell, key[k : k + _FACTORS_PER_LINE])])
        return self._added[key]
