"""The most alarms in any 10 minutes, on public records with the config that `init` writes.

It needs STREAMD_TEST_DATA. Name records to run only those, and add `--apart` to run each with
`alarms.group` off as well. `init` sees the history, and the whole record is replayed.
"""

import csv
import os
import sys
import tempfile
from bisect import bisect_left
from contextlib import redirect_stderr
from datetime import datetime
from io import StringIO
from pathlib import Path

from streamd.cli.init import command as init
from streamd.engine.replay import Replay
from streamd.ingest.data import read_data
from streamd.site import load_site

SONDE = ("datetime", "temp", "cond", "ph", "do")
# Each has its files, the end of its history if that is not the whole, and settings for `init`.
RECORDS = {
    "works": (["plants/works.csv.gz"], "2013-01-09", []),
    "chiller": (["plants/chiller.csv.gz"], "2025-06-15", []),
    "air": (["plants/air.csv.gz"], "2004-07-01", []),
    "solar": (["plants/solar.csv.gz"], "2022-10-09", []),
    "turbine": (["plants/turbine.csv.gz"], "2018-05-01", []),
    "bristol": (["bristol/record.csv.gz"], "2024-05-01", []),
    "batadal": (
        ["batadal/BATADAL_dataset03.csv", "batadal/BATADAL_dataset04.csv"],
        "2016-01-01",
        ["day_first=true"],
    ),
    "districts": (["districts/inflow.csv"], "2021-07-01", ["timezone=Europe/Rome"]),
    "sewer": (["sewer/Flow_Monitor.csv", "sewer/Rain_Gauge.csv"], "2008-03-15", []),
    "logger": (["logger/campbell_toa5_MET.dat"], None, ["day_first=false"]),
    "tclab-3s": (["tclab/mimo_3s.csv"], None, []),
    "tclab-steps": (["tclab/mimo_steps.csv"], None, []),
} | {
    site: ([f"rivers/{site}2019.csv"], "2019-07-01", [])
    for site in ("MainStreet", "TonyGrove", "WaterLab")
}


def as_logged(path, folder):
    """A river's file also holds its technicians' corrections, which a logger would not send."""
    if path.parent.name != "rivers":
        return path
    with path.open() as source, (folder / path.name).open("w") as target:
        writer = csv.DictWriter(target, SONDE, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(csv.DictReader(source))
    return folder / path.name


def raisings(config, files):
    site, standing, raised = load_site(config, alarms_only=True), set(), []
    for batch in Replay(site, alarms_only=True).run(read_data(site.config, files)):
        for topic, body in batch:
            if body["active"] and topic not in standing:
                raised.append((datetime.fromisoformat(body["time"]).timestamp(), topic))
            (standing.add if body["active"] else standing.discard)(topic)
    return sorted(raised)


def summary(raised):
    times = [time for time, _ in raised]
    spans = (raised[k : bisect_left(times, time + 600)] for k, time in enumerate(times))
    worst = [topic.partition("/alarm/")[2] for _, topic in max(spans, key=len, default=[])]
    events = sum("/alarm/event/" in topic for _, topic in raised)
    return f"{len(worst)} in 10 minutes; {len(raised)} alarms, {events} of them events; {worst[:5]}"


def main():
    data = Path(os.environ["STREAMD_TEST_DATA"])
    for name in [each for each in sys.argv[1:] if each != "--apart"] or RECORDS:
        paths, until, settings = RECORDS[name]
        with tempfile.TemporaryDirectory() as folder, redirect_stderr(StringIO()):
            files = [as_logged(data / path, Path(folder)) for path in paths]
            config = Path(folder) / "config.yaml"
            init(data=files, output=config, settings=settings, until=until)
            print(f"{name}: {summary(raisings(config, files))}", flush=True)
            if "--apart" in sys.argv:
                config.write_text(config.read_text().replace("group: true", "group: false"))
                print(f"  apart: {summary(raisings(config, files))}", flush=True)


if __name__ == "__main__":
    main()
