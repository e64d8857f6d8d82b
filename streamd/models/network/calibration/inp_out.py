"""The calibrated network, as a file that EPANET opens. Gauge offsets have no place in it."""

import math
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from epanet import toolkit as en

from streamd.models.network.calibration.review import SHUT
from streamd.models.network.filter.observer import WEEK_HOURS, Observer
from streamd.models.network.inp.project import open_project, prepare
from streamd.models.network.inp.variables import REGULATORS
from streamd.models.network.settings import NetworkSettings

_LONGEST_PATTERN = 20_000


def calibrated_inp(
    settings: NetworkSettings, observer: Observer, leaks: Mapping[int, float]
) -> str:
    source = prepare(settings.inp.read_bytes(), str(settings.inp), settings.encoding)
    with (
        open_project(source, str(settings.inp)) as project,
        tempfile.TemporaryDirectory() as folder,
    ):
        editor = _Editor(project, observer, leaks)
        editor.links()
        editor.nodes()
        en.saveinpfile(project, str(path := Path(folder, "calibrated.inp")))
        lines = path.read_bytes().decode("utf-8", "surrogateescape").split("\n")
    return "\n".join(map(source.decode, lines))


class _Editor:
    def __init__(self, project: Any, observer: Observer, leaks: Mapping[int, float]) -> None:
        self._project, self._observer = project, observer
        self._network, self._parameters = observer.plant.network, observer.parameters
        self._leaks = leaks
        self._patterns: dict[tuple[int, int], int] = {}

    def _scale(self, link: int, code: int, factor: float) -> None:
        if value := en.getlinkvalue(self._project, link, code):
            en.setlinkvalue(self._project, link, code, value * factor)

    def links(self) -> None:
        network, project = self._network, self._project
        for k, (link, theta) in enumerate(
            zip(network.links, self._parameters.theta.tolist(), strict=True), 1
        ):
            if link.kind == "pipe":
                self._pipe(k, theta)
            elif link.kind == "pump" and not link.curve:
                # Where EPANET reads a power as more than is stated, it would do so again.
                self._scale(
                    k,
                    en.PUMP_POWER,
                    math.exp(theta) / self._observer.plant.pumps[k - 1].spread ** 1.5,
                )
            elif link.kind == "pump":
                en.setheadcurveindex(
                    project, k, self._curve(en.getheadcurveindex(project, k), theta)
                )
            elif link.kind == "gpv":
                curve = self._curve(int(en.getlinkvalue(project, k, en.GPV_CURVE)), theta)
                en.setlinkvalue(project, k, en.GPV_CURVE, curve)
            elif link.kind == "pcv":
                self._scale(k, en.MINORLOSS, math.exp(theta))
            elif link.initial.status == "set" and link.kind in REGULATORS:
                size = (
                    network.units.flow_size if link.kind == "fcv" else network.units.pressure_size
                )
                en.setlinkvalue(
                    project, k, en.INITSETTING, max(link.initial.setting + theta, 0.0) / size
                )
            elif link.initial.status == "set":
                self._scale(k, en.INITSETTING, math.exp(theta))

    def _pipe(self, k: int, theta: float) -> None:
        """Loss goes as C^-1.852 or as n^2. Under Darcy-Weisbach it goes nearly as D^-5."""
        if theta > SHUT + 2 and not self._network.links[k - 1].check_valve:
            en.setlinkvalue(self._project, k, en.INITSTATUS, en.CLOSED)
            return
        code, power = {
            "hazen-williams": (en.ROUGHNESS, -1.852),
            "chezy-manning": (en.ROUGHNESS, 2.0),
            "darcy-weisbach": (en.DIAMETER, -5.0),
        }[self._network.formula]
        self._scale(k, code, math.exp(theta / power))
        self._scale(k, en.MINORLOSS, math.exp(theta / 5 if code == en.DIAMETER else theta))

    def _name(self, count: int, id_of: Any) -> tuple[str, int]:
        """Return an id that no curve or pattern has, and the index that a new one gets."""
        total = en.getcount(self._project, count)
        taken = {id_of(self._project, k + 1).lower() for k in range(total)}
        return next(f"fit{k}" for k in range(1, total + 2) if f"fit{k}" not in taken), total + 1

    def _curve(self, index: int, theta: float) -> int:
        """Add a scaled copy, as another link may share the curve."""
        project = self._project
        name, copy = self._name(en.CURVECOUNT, en.getcurveid)
        en.addcurve(project, name)
        count = en.getcurvelen(project, index)
        xs, ys = en.doubleArray(count), en.doubleArray(count)
        for k in range(count):
            x, y = en.getcurvevalue(project, index, k + 1)
            xs[k], ys[k] = x, y * math.exp(theta)
        en.setcurve(project, copy, xs.cast(), ys.cast(), count)
        return copy

    def nodes(self) -> None:
        project, units = self._project, self._network.units
        default = max(0, int(en.getoption(project, en.DEMANDPATTERN)))
        for k, (node, x) in enumerate(
            zip(self._network.nodes, self._parameters.nodes.tolist(), strict=True), 1
        ):
            if node.kind == "reservoir":
                head = en.getnodevalue(project, k, en.ELEVATION) + x / units.length_size / np.mean(
                    node.pattern
                )
                en.setnodevalue(project, k, en.ELEVATION, float(head))
            group = int(self._observer.group[k - 1])
            for category in (
                range(1, en.getnumdemands(project, k) + 1) if node.kind == "junction" else ()
            ):
                if base := en.getbasedemand(project, k, category):
                    level = float(self._parameters.profile[group].mean()) if group >= 0 else 1.0
                    en.setbasedemand(project, k, category, base * math.exp(x) * level)
                    if group >= 0:
                        pattern = en.getdemandpattern(project, k, category) or default
                        en.setdemandpattern(project, k, category, self._shaped(pattern, group))
        for index, flow in self._leaks.items():
            steady = en.getpatternid(project, self._pattern([1.0]))
            base = flow / units.flow_size / en.getoption(project, en.DEMANDMULT)
            en.adddemand(project, index + 1, base, steady, "old-leak")

    def _shaped(self, pattern: int, group: int) -> int:
        """Return a pattern that is the file's times the group's fitted shape."""
        if (pattern, group) not in self._patterns:
            project, step = self._project, self._network.pattern_step
            periods = range(en.getpatternlen(project, pattern)) if pattern else ()
            own = np.array([en.getpatternvalue(project, pattern, k + 1) for k in periods] or [1.0])
            week = WEEK_HOURS * 3600
            length = math.lcm(len(own), week // math.gcd(week, step))
            if length <= _LONGEST_PATTERN:
                seconds = (
                    np.arange(length)[:, None] + (np.arange(12) + 0.5) / 12
                ) * step - self._network.pattern_start
                profile = self._parameters.profile[group]
                shape = (
                    profile[(seconds // 3600).astype(int) % WEEK_HOURS].mean(axis=1)
                    / profile.mean()
                )
                own = np.resize(own, length) * shape
            self._patterns[pattern, group] = self._pattern(own.tolist())
        return self._patterns[pattern, group]

    def _pattern(self, factors: list[float]) -> int:
        name, index = self._name(en.PATCOUNT, en.getpatternid)
        en.addpattern(self._project, name)
        values = en.doubleArray(len(factors))
        for k, factor in enumerate(factors):
            values[k] = factor
        en.setpattern(self._project, index, values.cast(), len(factors))
        return index
