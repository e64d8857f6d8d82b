"""Attack detection on the BATADAL benchmark, by `streamd replay examples/ctown.yaml`.

Scores dataset04. With the argument `clean` it counts the false alarms of dataset03 instead. With
`near` it replays only from 3 hours before each attack to 12 after, and takes the rest as quiet.
`detect` does the same with `diagnose: false`.
"""

import csv
import os
import shutil
import sys
import tempfile
import time
from collections import Counter
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from streamd.core.timebase import Period, from_seconds
from streamd.engine.replay import Replay
from streamd.ingest.data import read_data
from streamd.site import load_site
from testbed.batadal import CONFIG, false_alarms, score

HOUR = timedelta(hours=1)


def replay(data, record, spans, diagnose):
    """Return whether each hour is contradictory and is in alarm, and the suspects named in it."""
    contradictory, changes = {}, {}
    for first, last in spans:
        with tempfile.TemporaryDirectory() as folder:
            shutil.copy(data / "CTOWN.INP", folder)
            config, keys = Path(folder, CONFIG.name), f"leaks: []\n    diagnose: {diagnose}"
            config.write_text(CONFIG.read_text().replace("leaks: []", keys))
            site = load_site(config)
        period = Period(*(from_seconds(each.timestamp()) for each in (first, last + HOUR)))
        for batch in Replay(site).run(read_data(site.config, [record], period=period)):
            for topic, body in batch:
                hour = datetime.fromisoformat(body["time"])
                if "/alarm/" in topic:
                    changes.setdefault(hour, {})[topic] = body
                else:
                    contradictory[hour] = body["quality"] != "good"
    alarms, suspects = {}, {}
    for hour in contradictory:
        alarms = (alarms if hour - HOUR in contradictory else {}) | changes.get(hour, {})
        if active := [each for each in alarms.values() if each["active"]]:
            suspects[hour] = {name for each in active for name in each.get("suspects", ())}
    return contradictory, suspects


def hours_of(record):
    with record.open() as file:
        texts = [row[0].strip() for row in csv.reader(file)][1:]
    return [datetime.strptime(text, "%d/%m/%y %H").replace(tzinfo=UTC) for text in texts]


def attacks_in(data, hours):
    def place(text):
        return (datetime.fromisoformat(text).replace(tzinfo=UTC) - hours[0]) // HOUR

    with (data / "attacks.csv").open() as file:
        rows = list(csv.DictReader(file))
    return [range(place(row["start"]), place(row["end_inclusive"]) + 1) for row in rows]


def main(which="attacks"):
    if not (folder := os.environ.get("STREAMD_TEST_DATA")):
        print("Skipped: STREAMD_TEST_DATA does not name the folder of public data sets.")
        return
    data = Path(folder, "batadal")
    record = data / f"BATADAL_dataset0{3 if which == 'clean' else 4}.csv"
    hours = hours_of(record)
    attacks = [] if which == "clean" else attacks_in(data, hours)
    near = [(hours[each[0]] - 3 * HOUR, hours[each[-1]] + 12 * HOUR) for each in attacks]
    spans = near if which in ("near", "detect") else [(hours[0], hours[-1])]
    steps, suspects = replay(data, record, spans, diagnose=which != "detect")
    contradictory = np.array([steps.get(hour, False) for hour in hours])
    alarmed = np.array([hour in suspects for hour in hours])
    each = 1e3 * time.process_time() / len(steps)
    print(f"{record.name}: {len(steps):,} steps, {each:.0f} ms of CPU each")
    clean = np.ones(len(hours), dtype=bool)
    clean[[hour for attack in attacks for hour in attack]] = False
    false = [f"{hours[hour]:%Y-%m-%d %H:%M}" for hour in false_alarms(alarmed, attacks)]
    print(
        f"{len(false)} false alarms {false[:20]}; of {clean.sum():,} hours without an attack, "
        f"{contradictory[clean].sum()} are contradictory and {alarmed[clean].sum()} in alarm"
    )
    if not attacks:
        return
    total, timely, hit, quiet, delays = score(alarmed, attacks)
    for number, (attack, delay) in enumerate(zip(attacks, delays, strict=True), 1):
        print(
            f"attack {number}: {len(attack)} h, detected after {delay} h, "
            f"{contradictory[attack].sum()} h contradictory, {alarmed[attack].sum()} h in alarm"
        )
        named = Counter(name for hour in attack for name in suspects.get(hours[hour], ()))
        print(f"  hours as a suspect: {dict(named.most_common(6))}")
    print(f"S = {total:.3f} (S_ttd {timely:.3f}, TPR {hit:.3f}, TNR {quiet:.3f})")
    print(f"With no off_delay, S = {score(contradictory, attacks)[0]:.3f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
