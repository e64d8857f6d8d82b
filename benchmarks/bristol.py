"""A real network with real loggers: the Bristol Water Field Lab, by `init` and `replay` unedited.

    python -m benchmarks.bristol [hidden | events | random | full]

It fits the weeks until May, and lists the alarms of the later ones. With `hidden`, five gauges are
taken out of the record first, and the estimates at their junctions are compared with them. `events`
adds the leaks and biases of `events.csv` to the record, and `random` adds 30 leaks, one at a time.
`full` only measures `init`, on the file of 2,860 nodes. The others take it with dead ends trimmed.
"""

import csv
import gzip
import json
import os
import sys
import tempfile
from collections import Counter
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from benchmarks.towns import alarms_of, streamd
from testbed.towns import cases
from testbed.towns.score import distances, episodes, score
from testbed.towns.simulate import read_rows
from testbed.towns.superpose import Network, superpose

MAY = "2024-05-01"
WEEKS = datetime(2024, 5, 23), datetime(2024, 6, 7)
THREE_DAYS = timedelta(days=3)


def write(rows, record, without=()):
    with record.open("w", newline="") as file:
        table = csv.DictWriter(
            file, [k for k in rows[0] if k not in without], extrasaction="ignore"
        )
        table.writeheader()
        table.writerows(rows)
    return record


def random_leaks(config, fitted, rows, count=30):
    """Each leak of 2 L/s begins 1 to 4 days into a week, and that week is replayed until its end.

    An alarm is the leak's if the untouched week has none within three hours of it.
    """
    rng, network, metres = np.random.default_rng(1), Network(fitted), distances(fitted)
    zone = network.districts(frozenset(k.split()[0][2:] for k in rows[0] if k.startswith("F_")))
    junctions = [name for name in network.nodes if name not in network.sources]

    def leak_alarms(events, first, last):
        week = [row for row in rows if f"{first:%F}" <= row["time"][:16] <= f"{last:%FT%R}"]
        record = write(list(superpose(fitted, week, events)), config.with_name("week.csv"))
        raised = episodes(alarms_of(config, record))
        return [(time, each["location"]) for time, each in raised if "location" in each]

    untouched = {time for w in WEEKS for time, _ in leak_alarms([], w, w + timedelta(days=7))}
    delays, near = [], 0
    for k, junction in enumerate(rng.choice(junctions, count, replace=False).tolist()):
        start = WEEKS[k % 2] + timedelta(minutes=15 * int(rng.integers(96, 4 * 96)))
        event = cases.event("leak", junction, 2, start, start + THREE_DAYS)
        found = [
            (time, metres(location, junction), zone[network.nodes[location]])
            for time, location in leak_alarms([event], WEEKS[k % 2], start + THREE_DAYS)
            if time >= start and all(abs(time - each) > timedelta(hours=3) for each in untouched)
        ]
        inside = [each for each in found if each[2] == zone[network.nodes[junction]]]
        delays += [(time - start) / timedelta(hours=1) for time, *_ in inside[:1]]
        near += any(each[1] <= 500 for each in found)
        print(junction, start, [f"{time:%d %R}, {apart:.0f} m" for time, apart, _ in found])
    print(
        f"Of {count}: {len(delays)} found in their zone, after {np.median(delays):.1f} h at the "
        f"median, and {near} within 500 m"
    )


def without_gauges(rows, record):
    """Write the record with five of the pressures that last to its end left out. Return those."""
    lasting = [name for name in rows[0] if name.startswith("P_") and rows[-8][name]]
    hidden = np.random.default_rng(0).choice(lasting, 5, replace=False).tolist()
    write(rows, record, hidden)
    return hidden


def compare(name, rows, estimates):
    variable, by_time = f"pressure/{name.split()[0][2:]}", {row["time"][:16]: row for row in rows}
    pairs = (
        (e["values"].get(variable), by_time.get(e["time"][:16], {}).get(name)) for e in estimates
    )
    error, sigma = np.array(
        [(e["value"] - float(read), e["sigma"]) for e, read in pairs if e and read]
    ).T
    error -= error.mean()
    print(
        f"{name}: RMS error less its mean {error.std():.2f} m, "
        f"{np.mean(np.abs(error) <= 2 * sigma):.0%} within two sigma"
    )


def main(mode=""):
    if not (data := os.environ.get("STREAMD_TEST_DATA")):
        print("Skipped: STREAMD_TEST_DATA does not name the folder of public data sets.")
        return
    inp, record = (Path(data, "bristol", name) for name in ("bristol-thin.inp", "record.csv.gz"))
    with gzip.open(record, "rt") as file:
        rows, hidden = list(csv.DictReader(file)), []
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "plant.yaml")
        if mode == "full":
            inp = inp.with_name("bristol.inp")
        if mode == "hidden":
            hidden = without_gauges(rows, record := Path(folder, "record.csv"))
        streamd("init", "--data", record, "--until", MAY, "--inp", inp, "-o", config)
        fitted = inp.with_name("bristol-fitted.inp")
        if mode == "events":
            events = read_rows(inp.with_name("events.csv"))
            record = write(list(superpose(fitted, rows, events)), Path(folder, "record.csv"))
            print(score(inp, events, alarms_of(config, record, "--from", MAY), 500))
        if mode == "random":
            random_leaks(config, fitted, rows)
        if mode in ("events", "random", "full"):
            return
        lines = streamd("replay", config, record, "--from", MAY, "--bounds", "25h").splitlines()
    estimates, raised = [], {}
    for body in filter(None, (json.loads(line)["payload"] for line in lines)):
        if "values" in body and body["model"] == "network":
            kept = {k: v for k, v in body["values"].items() if k.startswith("pressure/")}
            estimates.append(body | {"values": kept})
        elif body.get("active"):
            raised.setdefault((body["kind"], body["subject"], body["since"]), body)
    print(dict(Counter(each["quality"] for each in estimates)))
    for alarm in raised.values():
        print(alarm["since"], alarm["kind"], "proven" * alarm["proven"], alarm["message"][:100])
    for name in hidden:
        compare(name, rows, estimates)


if __name__ == "__main__":
    main(*sys.argv[1:])
