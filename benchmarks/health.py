"""The proof of health on a simulated L-Town at five minutes, with the config from `init` unedited.

    python -m benchmarks.health [year | faults] [FOLDER]

`year` times `replay --only alarms` on a year with leaks and biases, and again with a gauge that is
15 m out for a month of it. `faults` compares the proven alarms of a stretch with a bad gauge, a bad
meter and a burst with those of solving every step. A folder keeps the record for the next run.
"""

import csv
import os
import sys
import tempfile
from datetime import timedelta
from pathlib import Path

from benchmarks.towns import NEW_YEAR, alarms_of, ltown, record_of, streamd
from testbed.towns import cases
from testbed.towns.simulate import simulate

STEP = timedelta(minutes=5)
FIRST_DAY = f"{NEW_YEAR:%F}"


def prepared(data, folder):
    """Return the config and the record, which begins four weeks before the year."""
    config, record = folder / "plant.yaml", folder / "record.csv"
    if not record.exists():
        record_of("ltown", data, 1, STEP.seconds, folder)
    if not config.exists():
        inp = data / "networks/L-TOWN.inp"
        streamd("init", "--data", record, "--until", FIRST_DAY, "--inp", inp, "-o", config)
    return config, record


def proven(alarms):
    """Return the time, kind, subject and state of each raising and clearing by the bounds."""
    standing, changes = {}, []
    for alarm in (each for each in alarms if each.get("model") == "network"):
        # A statistical alarm of the same kind and subject may outlast the proof.
        key, is_proven = (alarm["kind"], alarm["subject"]), alarm["active"] and alarm["proven"]
        if standing.get(key, False) != is_proven:
            changes.append((alarm["time"], *key, "raised" if is_proven else "cleared"))
        standing[key] = is_proven
    return changes


def year(config, record):
    print("proven:", proven(alarms_of(config, record, "--from", FIRST_DAY)))
    spoilt = record.with_name("spoilt.csv")
    with record.open() as source, spoilt.open("w", newline="") as target:
        rows = csv.DictReader(source)
        table = csv.DictWriter(target, rows.fieldnames)
        table.writeheader()
        for row in rows:
            if row["time"].startswith("2018-03") and row["P_n415"]:
                row["P_n415"] = f"{float(row['P_n415']) + 15:.2f}"
            table.writerow(row)
    print("with a bad gauge in March:", proven(alarms_of(config, spoilt, "--from", FIRST_DAY)))


def faults(data, config):
    def event(kind, element, size, first, count):
        start = NEW_YEAR + first * STEP
        return cases.event(kind, element, size, start, start + (count - 0.5) * STEP)

    events = [
        event("bias", "P_n415", 15, 4, 12),
        event("bias", "F_PUMP_1", 60, 24, 8),
        event("leak", "n300", 400, 40, 12),
    ]
    (stretch := config.parent / "stretch").mkdir(exist_ok=True)
    simulate(*ltown(data, events)[:3], stretch, NEW_YEAR, 1, STEP.seconds, 1)
    options = stretch / "record.csv", "--until", (NEW_YEAR + 60 * STEP).isoformat()
    solving = config.with_name("solving.yaml")
    solving.write_text(config.read_text().replace("prove_health: true", "prove_health: false"))
    quick, full = (proven(alarms_of(each, *options)) for each in (config, solving))
    print(*quick, sep="\n")
    if quick != full or not quick:
        sys.exit("solving every step gives instead:\n" + "\n".join(map(str, full)))
    print("Solving every step gives the same.")


def main(part="", kept=None):
    if not (data := os.environ.get("STREAMD_TEST_DATA")):
        print("Skipped: STREAMD_TEST_DATA does not name the folder of public data sets.")
        return
    with tempfile.TemporaryDirectory() as name:
        config, record = prepared(Path(data), Path(kept or name))
        if part != "faults":
            year(config, record)
        if part != "year":
            faults(Path(data), config)


if __name__ == "__main__":
    main(*sys.argv[1:])
