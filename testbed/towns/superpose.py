"""Add leaks and biases to a real record.

Columns are named P_<junction>, Head_<reservoir> and F_<link>, and what follows a space is ignored.
Readings and sizes are in the units of the file, which must be metric and have no tank.

A leak adds to each reading the difference between two solves, with and without it. Both have that
step's source heads, valve outlets and metered demands. No controller answers the leak.
"""

import os
import warnings
from datetime import datetime

import numpy as np
from epanet import toolkit as en

NIL = 0.1  # a valve whose meter reads less than this is shut


def size_at(event, time):
    """Zero before `start`, growing to `size` at `peak`, and zero after `end`."""
    now, first, peak, last = (
        datetime.fromisoformat(text).replace(tzinfo=None)
        for text in (time, event["start"], event["peak"], event["end"])
    )
    if not first <= now <= last:
        return 0.0
    grown = 1.0 if now >= peak else (now - first) / (peak - first)
    return float(event["size"]) * grown ** (2 if event["kind"] == "leak" else 1)


class Network:
    """The file, with one plain demand at each junction and no controls or patterns."""

    def __init__(self, inp):
        self.p = p = en.createproject()
        en.open(p, str(inp), os.devnull, "")
        en.setoption(p, en.ACCURACY, 1e-5)
        en.setoption(p, en.TRIALS, 200)
        self.nodes = {en.getnodeid(p, i): i for i in range(1, en.getcount(p, en.NODECOUNT) + 1)}
        self.links = {en.getlinkid(p, i): i for i in range(1, en.getcount(p, en.LINKCOUNT) + 1)}
        self.ends = {
            name: en.getlinknodes(p, i)
            for name, i in self.links.items()
            if en.getlinkvalue(p, i, en.INITSTATUS)
        }
        self.valves = {
            name: en.getlinkvalue(p, i, en.INITSETTING)
            for name, i in self.links.items()
            if name in self.ends and en.getlinktype(p, i) > en.PUMP
        }
        self.base, self.sources, self.known = np.zeros(len(self.nodes) + 1), {}, {}
        for k in range(en.getcount(p, en.CONTROLCOUNT), 0, -1):
            en.deletecontrol(p, k)
        en.addpattern(p, "plain")
        for name, j in self.nodes.items():
            if en.getnodetype(p, j) == en.JUNCTION:
                for k in range(en.getnumdemands(p, j), 0, -1):
                    self.base[j] += en.getbasedemand(p, j, k)
                    en.deletedemand(p, j, k)
                en.adddemand(p, j, 0, "plain", "")
            else:
                pattern = int(en.getnodevalue(p, j, en.PATTERN))
                self.sources[name] = en.getnodevalue(p, j, en.ELEVATION) * (
                    en.getaveragepatternvalue(p, pattern) if pattern else 1
                )
                en.setnodevalue(p, j, en.PATTERN, 0)
        en.openH(p)

    def districts(self, meters):
        """Number the nodes, so that those which are joined with no meter between are alike."""
        if meters not in self.known:
            label = np.arange(len(self.base))
            for name, (a, b) in self.ends.items():
                if name not in meters:
                    label[label == label[a]] = label[b]
            self.known[meters] = label
        return self.known[meters]

    def impose(self, read):
        """Set the sources and valves from one step's readings, and return the demands."""
        p, flows = (
            self.p,
            {name[2:]: value for name, value in read.items() if name.startswith("F_")},
        )
        for name, head in self.sources.items():
            en.setnodevalue(p, self.nodes[name], en.ELEVATION, read.get(f"Head_{name}", head))
        for name, setting in self.valves.items():
            i, outlet = self.links[name], read.get(f"P_{en.getnodeid(p, self.ends[name][1])}", 0)
            shut = abs(flows.get(name, NIL)) < NIL
            if en.getlinktype(p, i) == en.PRV and outlet > 1:
                setting = min(outlet, setting) if shut else outlet
            elif en.getlinktype(p, i) == en.TCV and shut:
                setting = 1e9
            en.setlinkvalue(p, i, en.INITSETTING, setting)
        label, net = self.districts(frozenset(flows)), np.zeros(len(self.base))
        for name, flow in flows.items():
            np.add.at(net, label[self.ends[name]], [-flow, flow])
        usual = np.bincount(label, self.base, len(label))
        fed = label[[self.nodes[name] for name in self.sources]]
        net[fed] = usual[fed]
        return self.base * np.maximum(net, 0)[label] / np.maximum(usual, 1e-9)[label]

    def solve(self, demands, names):
        p = self.p
        for j in range(1, len(self.nodes) - len(self.sources) + 1):
            en.setbasedemand(p, j, 1, float(demands[j]))
        en.initH(p, 0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            en.runH(p)
        return np.array(
            [
                en.getlinkvalue(p, self.links[element], en.FLOW)
                if kind == "F"
                else en.getnodevalue(p, self.nodes[element], en.HEAD)
                for kind, element in (name.split("_", 1) for name in names)
            ]
        )


def superpose(inp, rows, events):
    """Yield the rows with the events added. A gap stays, and a gauge under 1 m is dead."""
    network = Network(inp)
    for row in rows:
        time, *columns = row
        column = {c.split()[0]: c for c in columns if row[c]}
        read = {name: float(row[c]) for name, c in column.items()}
        change, leaks = dict.fromkeys(read, 0.0), np.zeros(len(network.base))
        for event in events:
            size, element = size_at(event, row[time]), event["element"]
            if event["kind"] == "leak":
                ends = network.ends.get(element) or [network.nodes[element]]
                leaks[ends] += size / len(ends)
            elif element in change:
                change[element] += size
        if leaks.any():
            demands = network.impose(read)
            for name, step in zip(
                read,
                network.solve(demands + leaks, read) - network.solve(demands, read),
                strict=True,
            ):
                change[name] += step if name.startswith("F_") or read[name] > 1 else 0
        yield row | {
            column[name]: f"{read[name] + step:.3f}" for name, step in change.items() if step
        }
