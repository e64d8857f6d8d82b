"""The SCADA record of a town that differs from its .inp file as real towns do, in m and m3/h.

Each pipe's diameter and roughness and each junction's base demand are off by up to 10%. The whole
town's demand moves by 11% with the season, 2% in spells and 5% a step, and a junction has its own
daily habit and 20% noise a step. A sensor has noise of `sigma` and a steady offset up to `offset`.

An event is a `leak` on a pipe or junction, a `bias` of a column, or a `closed` pipe.
"""

import csv
import os
import warnings
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from epanet import toolkit as en

PREFIX = {"pressure": "P", "flow": "F", "level": "L", "status": "S", "demand": "D"}
DAY = 86400


def read_rows(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def make_metric(p, flow_units):
    """EPANET 2.3.5 takes the kilowatts of a converted POWER pump for horsepower, so undo that."""
    was_us = en.getflowunits(p) <= en.AFD
    en.setflowunits(p, flow_units)
    for i in range(1, en.getcount(p, en.LINKCOUNT) + 1):
        if was_us and en.getlinktype(p, i) == en.PUMP and en.getpumptype(p, i) == en.CONST_HP:
            en.setlinkvalue(p, i, en.PUMP_POWER, en.getlinkvalue(p, i, en.PUMP_POWER) * 0.7457)


class Town:
    """The real network: the file's, with other pipes and other customers."""

    def __init__(self, inp, rng):
        self.p = p = en.createproject()
        en.open(p, str(inp), os.devnull, "")
        make_metric(p, en.CMH)
        en.setoption(p, en.ACCURACY, 1e-5)
        en.setoption(p, en.TRIALS, 200)
        en.setoption(p, en.UNBALANCED, 10)  # A file that says STOP would freeze the record.
        self.nodes = [en.getnodeid(p, i + 1) for i in range(en.getcount(p, en.NODECOUNT))]
        self.links = [en.getlinkid(p, i + 1) for i in range(en.getcount(p, en.LINKCOUNT))]
        self.junctions = sum(
            en.getnodetype(p, i + 1) == en.JUNCTION for i in range(len(self.nodes))
        )
        for i in range(1, len(self.links) + 1):
            if en.getlinktype(p, i) == en.PIPE:
                for what in (en.ROUGHNESS, en.DIAMETER):
                    en.setlinkvalue(p, i, what, en.getlinkvalue(p, i, what) * rng.uniform(0.9, 1.1))
        self._take_demands()
        self.base *= rng.uniform(0.9, 1.1, (self.junctions, 1))
        self.habit = rng.normal(0, 0.05, (self.junctions, 4))

    def _take_demands(self):
        """Move the file's demands into arrays, and leave one plain demand at each junction."""
        p, count = self.p, en.getcount(self.p, en.PATCOUNT)
        self.patterns = [np.ones(1)] + [
            np.array([en.getpatternvalue(p, k, t + 1) for t in range(en.getpatternlen(p, k))])
            for k in range(1, count + 1)
        ]
        self.pattern_step = en.gettimeparam(p, en.PATTERNSTEP)
        self.pattern_start = en.gettimeparam(p, en.PATTERNSTART)
        default, scale = int(en.getoption(p, en.DEMANDPATTERN)), en.getoption(p, en.DEMANDMULT)
        en.setoption(p, en.DEMANDMULT, 1)
        en.addpattern(p, "plain")
        self.base = np.zeros((self.junctions, count + 1))
        for j in range(1, self.junctions + 1):
            for k in range(en.getnumdemands(p, j), 0, -1):
                self.base[j - 1, en.getdemandpattern(p, j, k) or default] += (
                    scale * en.getbasedemand(p, j, k)
                )
                en.deletedemand(p, j, k)
            en.adddemand(p, j, 0, "plain", "")

    def demands(self, t, rng):
        """Each junction has its own daily habit and its own noise about the file's patterns."""
        period = (t + self.pattern_start) // self.pattern_step
        nominal = self.base @ np.array([values[period % len(values)] for values in self.patterns])
        angle = 2 * np.pi * t / DAY
        own = 1 + self.habit @ [np.sin(angle), np.cos(angle), np.sin(2 * angle), np.cos(2 * angle)]
        return nominal * own * rng.lognormal(-0.02, 0.2, self.junctions)

    def ends(self, element):
        """A leak on a pipe is drawn half at each end."""
        if element in self.links:
            return [
                j - 1
                for j in en.getlinknodes(self.p, self.links.index(element) + 1)
                if j <= self.junctions
            ]
        return [self.nodes.index(element)]

    def operate(self, t, used, leaking):
        """Set the valves and sources for a step, and return what each junction draws."""
        return used + leaking

    def log(self, readings, sensors, step):
        """Return the readings as the loggers store them."""
        return readings

    def read(self, kind, element):
        if kind in ("flow", "status"):
            value = en.getlinkvalue(
                self.p, self.links.index(element) + 1, en.FLOW if kind == "flow" else en.STATUS
            )
            return value if kind == "flow" else float(value > 0)
        j = self.nodes.index(element) + 1
        return en.getnodevalue(self.p, j, en.HEAD) - en.getnodevalue(self.p, j, en.ELEVATION)


def weather(times, start, rng):
    """The whole town's demand over the file's: the season, spells of some days, and noise."""
    days = times / DAY
    season = 1 + 0.11 * np.sin(2 * np.pi * (days + start.timetuple().tm_yday - 110) / 365)
    spell = np.zeros(int(days[-1]) + 2)
    for d in range(1, len(spell)):
        spell[d] = 0.9 * spell[d - 1] + rng.normal(0, 0.01)
    return (
        season
        * (1 + np.interp(days, np.arange(len(spell)), spell))
        * rng.normal(1, 0.05, len(times))
    )


def course(event, times, start):
    """Zero before `start`, growing to `size` at `peak`, and zero after `end`."""
    first, peak, last = (
        (datetime.fromisoformat(event[key]) - start).total_seconds()
        for key in ("start", "peak", "end")
    )
    grown = np.clip((times - first + 1) / (peak - first + 1), 0, 1) ** (
        2 if event["kind"] == "leak" else 1
    )
    return float(event["size"]) * grown * (times <= last)


def simulate(
    inp,
    sensors,
    events,
    out,
    start,
    days,
    step=900,
    seed=1,
    factor=None,
    kind=Town,
    *,
    may_end=False,
):
    """Write record.csv into `out`, and truth.npz with every head and flow each hour.

    `factor`, one number a step, replaces the simulated weather. An event may bring its `course`.
    With `may_end`, the record stops a day before the town runs dry. Return its last time.
    """
    with warnings.catch_warnings(action="ignore"):
        return _simulate(inp, sensors, events, out, start, days, step, seed, factor, kind, may_end)


def _simulate(inp, sensors, events, out, start, days, step, seed, factor, kind, may_end):
    rng = np.random.default_rng(seed)
    town, times = kind(inp, rng), np.arange(0, days * DAY, step)
    p, factor = town.p, weather(times, start, rng) if factor is None else factor
    names = [f"{PREFIX[s['kind']]}_{s['id']}" for s in sensors]
    courses = [(e, e["course"] if "course" in e else course(e, times, start)) for e in events]
    leaks = [(town.ends(e["element"]), c) for e, c in courses if e["kind"] == "leak"]
    shut = [(town.links.index(e["element"]) + 1, c) for e, c in courses if e["kind"] == "closed"]
    for what, seconds in (
        (en.DURATION, times[-1]),
        (en.REPORTSTART, 0),
        (en.REPORTSTEP, step),
        (en.HYDSTEP, step),
    ):
        en.settimeparam(p, what, int(seconds))
    readings, heads, flows, clock = [], [], [], 0
    en.openH(p), en.initH(p, 0)
    for k, t in enumerate(times):
        used = town.demands(t, rng) * factor[k]
        leaking = np.zeros(len(used))
        for ends, flow in leaks:
            leaking[ends] += flow[k] / len(ends)
        for j, value in enumerate(town.operate(t, used, leaking).tolist(), 1):
            en.setbasedemand(p, j, 1, value)
        for link, closed in shut:
            en.setlinkvalue(p, link, en.STATUS, float(closed[k] == 0))
        en.runH(p)
        readings.append(
            [
                used[town.nodes.index(s["id"])]
                if s["kind"] == "demand"
                else town.read(s["kind"], s["id"])
                for s in sensors
            ]
        )
        if any(
            x < 0 for x, s in zip(readings[-1], sensors, strict=True) if s["kind"] == "pressure"
        ):
            if not may_end:
                raise ValueError(f"the town ran dry on day {t // DAY}: make the leaks smaller")
            times, readings = times[: (kept := k - DAY // step)], readings[:kept]
            break
        if t % 3600 == 0:
            heads.append([en.getnodevalue(p, j + 1, en.HEAD) for j in range(len(town.nodes))])
            flows.append([en.getlinkvalue(p, i + 1, en.FLOW) for i in range(len(town.links))])
        while (passed := en.nextH(p)) and (clock := clock + passed) < t + step:
            en.runH(p)
    en.deleteproject(p)
    readings = np.array(readings)
    sigma, offset = (np.array([float(s[key]) for s in sensors]) for key in ("sigma", "offset"))
    readings += offset * rng.uniform(-1, 1, len(sensors)) + sigma * np.clip(
        rng.normal(size=readings.shape), -3, 3
    )
    for event, bias in courses:
        if event["kind"] == "bias":
            readings[:, names.index(event["element"])] += bias[: len(times)]
    readings = town.log(readings, sensors, step)
    Path(out).mkdir(parents=True, exist_ok=True)
    with open(Path(out, "record.csv"), "w", newline="") as file:
        rows = csv.writer(file)
        rows.writerow(["time", *names])
        rows.writerows(
            [
                f"{start + timedelta(seconds=int(t)):%Y-%m-%dT%H:%M:%SZ}",
                *("" if np.isnan(v) else f"{v:.2f}" for v in row),
            ]
            for t, row in zip(times, readings, strict=True)
        )
    np.savez(Path(out, "truth.npz"), nodes=town.nodes, links=town.links, head=heads, flow=flows)
    return start + timedelta(seconds=int(times[-1]))
