"""A small town of twenty junctions on a grid, with one inlet, simulated hour by hour."""

import csv
from datetime import UTC, datetime, timedelta

from streamd.alarms.commands import check_command
from streamd.core.timebase import HOUR, from_datetime
from testbed.towns import cases
from testbed.towns.simulate import simulate

START = datetime(2025, 3, 3)
GAUGED = (3, 5, 7, 11, 14, 16, 18, 20)
CONFIG = "\n".join(
    [
        "sensors:",
        "  F_in: {unit: m3/h, error: 2% + 2}",
        *(f"  P_J{k}: {{unit: m, error: 0.5}}" for k in GAUGED),
        "models:\n  town:\n    kind: network\n    inp: town.inp\n    fitted: fit.json",
        "    step: 1h\n    bounds: false\n    estimate: [zone/*]",
        "    measure:\n      flow/in: F_in",
        *(f"      pressure/J{k}: P_J{k}" for k in GAUGED),
        "",
    ]
)
_DAY = ".68 .61 .57 .55 .57 .61 .68 .77 .88 1 1.12 1.22 1.32 1.39 1.43 1.45 1.43 1.39 1.32 1.23 1.12 1 .88 .77"  # noqa: E501


def date(day):
    return f"{START + timedelta(days=day):%Y-%m-%dT%H:%M:%SZ}"


def acknowledgement(subject):
    return check_command({"action": "acknowledge", "kind": "likely_leak", "subject": subject})


def _inp():
    lines = ["[JUNCTIONS]", *(f"J{k + 1} {10 + k % 5 + k // 5} 2 day" for k in range(20))]
    lines += ["[RESERVOIRS]", "R 70", "[PIPES]", "in R J1 300 300 120"]
    for k in range(20):
        if k % 5 < 4:
            lines.append(f"E{k + 1} J{k + 1} J{k + 2} 400 {200 if k < 5 else 125} 120")
        if k < 15:
            lines.append(f"S{k + 1} J{k + 1} J{k + 6} 400 {125 if k % 5 else 200} 120")
    lines += ["[PATTERNS]", f"day {_DAY}", "[TIMES]", "Duration 24:00", "[OPTIONS]", "Units LPS"]
    lines += ["[COORDINATES]", "R -300 0"]
    lines += [f"J{k + 1} {400 * (k % 5)} {-400 * (k // 5)}" for k in range(20)]
    return "\n".join([*lines, "[END]", ""])


def record(folder, days, events=()):
    """Write town.inp and record.csv, and return each hour's time and readings.

    An event is a kind, an element, a size, and its first and last day. J9 has a spare gauge.
    """
    (inp := folder / "town.inp").write_text(_inp())
    gauges = [
        {"kind": "pressure", "id": f"J{k}", "sigma": 0.02, "offset": 0.1} for k in (*GAUGED, 9)
    ]
    gauges.append({"kind": "flow", "id": "in", "sigma": 0.3, "offset": 0})
    timed = [cases.event(*e[:3], *(START + timedelta(days=day) for day in e[3:])) for e in events]
    simulate(inp, gauges, timed, folder, START, days, 3600)
    first = from_datetime(START.replace(tzinfo=UTC))
    with (folder / "record.csv").open() as file:
        return [
            (first + hour * HOUR, {name: float(row[name]) for name in list(row)[1:]})
            for hour, row in enumerate(csv.DictReader(file))
        ]
