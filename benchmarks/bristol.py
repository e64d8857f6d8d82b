"""A real network with real loggers: the Bristol Water Field Lab, by `init` and `replay` unedited.

    python -m benchmarks.bristol [hidden | full]

It fits the weeks until May, and lists the alarms of the later ones. With `hidden`, five gauges are
taken out of the record first, and the estimates at their junctions are compared with them. `full`
only measures `init`, on the file of 2,860 nodes. The others take it with dead ends trimmed.
"""

import csv
import gzip
import json
import os
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.towns import streamd

MAY = "2024-05-01"


def without_gauges(rows, record):
    """Write the record with five of the pressures that last to its end left out. Return those."""
    lasting = [name for name in rows[0] if name.startswith("P_") and rows[-8][name]]
    hidden = np.random.default_rng(0).choice(lasting, 5, replace=False).tolist()
    with record.open("w", newline="") as file:
        table = csv.DictWriter(file, [k for k in rows[0] if k not in hidden], extrasaction="ignore")
        table.writeheader()
        table.writerows(rows)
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
        if mode == "full":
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
