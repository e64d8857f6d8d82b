"""Seeded gauges and events for any network, in the form that `simulate` takes."""

from datetime import timedelta

import numpy as np
from epanet import toolkit as en
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from testbed.epanet import project_of, usual_gauges
from testbed.towns.simulate import Town

_ERRORS = {"pressure": (0.02, 0.2), "level": (0.005, 0.02), "flow": (0.3, 0), "status": (0, 0)}


def gauges(inp, pressures, meters=()):
    """Return levels, the flows and statuses of pumps, evenly spread pressures, and more meters."""
    variables = [*usual_gauges(inp, pressures), *(f"flow/{link}" for link in meters)]
    return [
        {"kind": kind, "id": name, "sigma": _ERRORS[kind][0], "offset": _ERRORS[kind][1]}
        for kind, name in (variable.split("/", 1) for variable in variables)
    ]


def feeds(inp):
    """Return the links that leave a reservoir, but for pumps."""
    with project_of(inp) as project:
        return [
            en.getlinkid(project, k)
            for k in range(1, en.getcount(project, en.LINKCOUNT) + 1)
            if en.getlinktype(project, k) != en.PUMP
            and any(en.getnodetype(project, j) == en.RESERVOIR for j in en.getlinknodes(project, k))
        ]


def in_turn(inp, sensors, start, seed, share=0.04):
    """Return four bursts and then a bias of 0.5 m, and the length of three middling pipes.

    Each burst is a share of the town's demand, at a junction with customers and three links.
    """
    rng, town = np.random.default_rng([seed, 5]), Town(inp, np.random.default_rng(0))
    demand = town.base @ [pattern.mean() for pattern in town.patterns]
    links = range(1, len(town.links) + 1)
    degree = np.bincount(np.ravel([en.getlinknodes(town.p, k) for k in links]))[1 : len(demand) + 1]
    lengths = [en.getlinkvalue(town.p, k, en.LENGTH) for k in links]
    places = rng.permutation(np.flatnonzero((demand > 0) & (degree >= 3)))
    size = float(f"{share * demand.clip(0).sum():.2g}")
    faults = [("leak", town.nodes[place], size) for place in np.resize(places, 4)]
    gauge = rng.choice([each["id"] for each in sensors if each["kind"] == "pressure"])
    faults.append(("bias", f"P_{gauge}", 0.5))
    firsts = (start + timedelta(days=3.375 + 14 * k) for k in range(len(faults)))
    events = [event(*f, t, t + timedelta(days=9)) for f, t in zip(faults, firsts, strict=True)]
    return events, max(round(3 * np.median(lengths), -2), 500)


def with_mishaps(inp, sensors, start, seed, share):
    """Return the faults of `in_turn`, less one burst, and the awkward events to come before each.

    Those are a burst at a gauge's own junction, one at an inlet, and a pipe that is shut for good.
    """
    (*bursts, bias), radius = in_turn(inp, sensors, start, seed, share)
    rng, town = np.random.default_rng([seed, 6]), Town(inp, np.random.default_rng(0))
    links = range(1, len(town.links) + 1)
    ends = np.array([en.getlinknodes(town.p, k) for k in links]) - 1
    is_pipe = np.array([en.getlinktype(town.p, k) == en.PIPE for k in links])
    is_pump = np.array([en.getlinktype(town.p, k) == en.PUMP for k in links])
    degree = np.bincount(ends.ravel())
    gauged = [each["id"] for each in sensors if each["kind"] == "pressure"]
    inlets = [town.nodes[k] for k in ends[is_pump, 1] if k < town.junctions]

    def is_on_a_loop(pipe):
        others = ends[is_pipe & (np.arange(len(ends)) != pipe)].T
        graph = sparse.coo_array(
            (np.ones(others.shape[1]), tuple(others)), shape=(len(degree),) * 2
        )
        return len(set(connected_components(graph, directed=False)[1][ends[pipe]])) == 1

    shut = next(filter(is_on_a_loop, rng.permutation(np.flatnonzero(is_pipe))))
    kinds = ("leak", rng.choice(gauged)), ("leak", inlets[0]), ("closed", town.links[shut])
    faults, mishaps = [], []
    for k, fault in enumerate([*bursts[:3], bias]):
        first = start + timedelta(days=3.375 + 18 * k - 9 * (k == 3))
        if k < len(kinds):
            days = 7 if kinds[k][0] == "leak" else 999
            mishaps.append(event(*kinds[k], bursts[0]["size"], first, first + timedelta(days=days)))
        first += timedelta(days=9)
        faults.append(
            event(fault["kind"], fault["element"], fault["size"], first, first + timedelta(days=7))
        )
    return faults, mishaps, radius


def event(kind, element, size, start, end, peak=None):
    times = {"start": start, "peak": peak or start, "end": end}
    return {"kind": kind, "element": element, "size": size} | {
        key: time.isoformat() for key, time in times.items()
    }


def leaks(inp, count, start, days, sizes, seed):
    """Return leaks on random pipes. Every other one grows, and a quarter are ever repaired.

    Outside the largest pressure zone they have the least size, lest a small zone run dry.
    """
    rng, last = np.random.default_rng([seed, 3]), start + timedelta(days=days)
    with project_of(inp) as project:
        ends = {
            en.getlinkid(project, k): en.getlinknodes(project, k)
            for k in range(1, en.getcount(project, en.LINKCOUNT) + 1)
            if en.getlinktype(project, k) == en.PIPE
            and all(en.getnodetype(project, j) == en.JUNCTION for j in en.getlinknodes(project, k))
        }
    pipes, pairs = list(ends), np.array(list(ends.values())).T
    graph = sparse.coo_array((np.ones(len(pipes)), tuple(pairs)), shape=(pairs.max() + 1,) * 2)
    zone = connected_components(graph, directed=False)[1]
    events = []
    for k, pipe in enumerate(rng.choice(pipes, count, replace=False).tolist()):
        first = start + timedelta(hours=int(rng.uniform(0.01, 0.9) * days * 24))
        peak = first + timedelta(days=k % 2 * int(rng.uniform(10, 90)))
        end = peak + timedelta(days=int(rng.uniform(10, 40))) if rng.random() < 0.25 else last
        size = round(rng.uniform(*sizes), 1)
        size = size if zone[ends[pipe][0]] == np.bincount(zone).argmax() else sizes[0]
        events.append(event("leak", pipe, size, first, end, peak))
    return events


def spoil(record, seed):
    """Blank 2% of the cells, two days and a week of one gauge, and spike one cell in 2,000."""
    rng, (header, *lines) = np.random.default_rng([seed, 7]), record.read_text().splitlines()
    cells = np.array([line.split(",") for line in lines], dtype=object)
    readings, day = cells[:, 1:], len(lines) // 100
    is_analogue = np.array([not name.startswith("S_") for name in header.split(",")[1:]])
    spiked = (rng.random(readings.shape) < 0.0005) & is_analogue
    readings[spiked] = [f"{float(x) * rng.choice([0, 1.5, 3]):.2f}" for x in readings[spiked]]
    readings[rng.random(readings.shape) < 0.02] = ""
    for first in (10 * day, 56 * day):
        readings[first : first + day] = ""
    readings[44 * day : 51 * day, rng.integers(readings.shape[1])] = ""
    record.write_text("\n".join([header, *map(",".join, cells), ""]))
