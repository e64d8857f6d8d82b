"""A main of three junctions behind a pressure-reducing valve, solved by Hazen-Williams alone."""

import math
from datetime import datetime, timedelta

import numpy as np

START = datetime(2026, 1, 5)
INP = """[JUNCTIONS]
J0 0 0
J1 0 0
J2 0 8
J3 0 6
J4 0 6
[RESERVOIRS]
R 80
[PIPES]
P1 R J0 500 300 120
P2 J1 J2 600 250 120
P3 J2 J3 600 200 120
P4 J3 J4 600 150 120
[VALVES]
V1 J0 J1 300 PRV 40 0
[OPTIONS]
UNITS LPS
"""


def day(number):
    return f"{START + timedelta(days=number):%FT%TZ}"


def _loss(flow, diameter, length=600):
    return 10.667 * length * (flow / 1000 / 120) ** 1.852 / diameter**4.871


def write_record(folder, days, state=lambda day, flow: {}, columns="J2 J3 J4", per_hour=1):
    """Write main.inp and data.csv, and return the true pressures at each time.

    `state` may give the valve's `setting`, the source's `head`, a `leak` at J3 in L/s, a multiple
    `throttle` of the loss in P3, columns that are `silent`, and whether the main `is_dry`.
    """
    rng, names, truth = np.random.default_rng(1), columns.split(), {}
    heads = (f"{'Head' if name == 'R' else 'P'}_{name} (m)" for name in names)
    rows = [",".join(["time", "F_P1 (L/s)", *heads])]
    for k in range(24 * per_hour * days):
        now = k / 24 / per_hour
        drawn = np.array([8, 6, 6]) * (1 + 0.4 * math.sin(now * math.tau)) * rng.normal(1, 0.03, 3)
        given = state(now, drawn.sum())
        drawn[1] += given.get("leak", 0.0)
        flows, head = np.cumsum(drawn[::-1])[::-1], given.get("head", 80.0)
        losses = _loss(flows, np.array([0.25, 0.2, 0.15])) * [1, given.get("throttle", 1), 1]
        outlet = given.get("setting", 40.0)
        true = dict(zip(("J1", "J2", "J3", "J4"), outlet - np.cumsum([0, *losses]), strict=True))
        truth[day(now)] = true = true | {"R": head, "J0": head - _loss(flows[0], 0.3, 500)}
        read = [flows[0] + rng.normal(0, 0.05), *(true[n] + rng.normal(0, 0.01) for n in names)]
        cells = [
            "" if name in given.get("silent", ()) else f"{value * (not given.get('is_dry')):.3f}"
            for name, value in zip(["P1", *names], read, strict=True)
        ]
        rows.append(",".join([day(now), *cells]))
    (folder / "main.inp").write_text(INP)
    (folder / "data.csv").write_text("\n".join(rows))
    return truth
