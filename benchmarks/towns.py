"""Leaks and biased gauges in simulated towns, by `streamd init` and `streamd replay` unedited.

    python -m benchmarks.towns [CASE] [SEEDS] [STEP]

CASE is a key of `CASES`, SEEDS a list such as 1,2,3, and STEP is in seconds. With `-as-run` after
it, the town is that of `testbed.towns.as_run`. `accuracy` and `ctown-accuracy` compare a healthy
fortnight's estimates with the truth and time the filter. `batadal` scores that record.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from streamd.core.timebase import Period, from_seconds
from streamd.engine.frames import frames_of
from streamd.ingest.data import read_data
from streamd.models.network.filter.estimate import Known
from streamd.site import load_site
from testbed import batadal
from testbed.towns import cases
from testbed.towns.as_run import TownAsRun
from testbed.towns.score import score
from testbed.towns.simulate import Town, read_rows, simulate

HISTORY = timedelta(days=28)
NEW_YEAR = datetime(2018, 1, 1)


def ltown(data, events, days=393):
    sensors = read_rows(data / "towns/ltown-sensors.csv")
    return data / "networks/L-TOWN.inp", sensors, events, NEW_YEAR - HISTORY, days, 300


def ctown(data, _):
    sensors, events = (read_rows(data / f"towns/ctown-{k}.csv") for k in ("sensors", "events"))
    return data / "batadal/CTOWN.INP", sensors, events, NEW_YEAR, 175, 500


def rough(data, seed):
    """An old leak, four bursts and a bias, under the demand of a measured district."""
    inp, sensors, _, start, *_ = ltown(data, [])
    events, _ = cases.in_turn(inp, sensors, NEW_YEAR, seed, 0.07)
    old = cases.event("leak", "n300", 10, start, start + timedelta(days=999))
    return inp, sensors, [*events, old], start, 100, 300


def measured_demand(data, seed, times):
    """Return the root of a district's inflow over its mean, as the file has a daily swing too."""
    rows = read_rows(data / "districts/inflow.csv")[24 * 120 :]
    hourly = np.array([row[f"DMA {4 + seed % 6} (L/s)"] or "nan" for row in rows], dtype=float)
    seen = np.flatnonzero(hourly > 0)
    inflow = np.interp(times / 3600, seen, hourly[seen])
    return np.sqrt(inflow / inflow.mean())


def other(name, pressures):
    """Any network, with four bursts of nine days a fortnight apart, and then a bias."""

    def case(data, seed):
        inp = data / f"networks/{name}.inp"
        sensors = cases.gauges(inp, pressures, cases.feeds(inp))
        events, radius = cases.in_turn(inp, sensors, NEW_YEAR + HISTORY, seed)
        return inp, sensors, events, NEW_YEAR, 100, radius

    return case


def recovery(name, has_mishaps):
    """Three bursts and a bias, with or without an awkward event before each burst."""

    def case(data, seed):
        inp, sensors, *_ = ctown(data, seed) if name == "ctown" else other(name, 25)(data, seed)
        faults, mishaps, radius = cases.with_mishaps(inp, sensors, NEW_YEAR + HISTORY, seed, 0.04)
        return inp, sensors, faults + mishaps * has_mishaps, NEW_YEAR, 95, radius

    return case


CASES = {
    "ltown": lambda data, _: ltown(data, read_rows(data / "towns/ltown-events.csv")),
    "healthy": lambda data, _: ltown(data, []),
    "many": lambda data, seed: ltown(
        data, cases.leaks(data / "networks/L-TOWN.inp", 20, NEW_YEAR, 365, (5, 30), seed)
    ),
    "rough": rough,
    "ctown": ctown,
    "net1": other("Net1", 4),
    "net3": other("Net3", 16),
    "anytown": other("Anytown", 6),
    "bwsn": other("BWSN_Network_1", 12),
    "kl": other("KL", 25),
    "ky2": other("ky2", 25),
    **{
        f"{name}-{kind}": recovery(name, kind == "mishaps")
        for name in ("ctown", "ky2")
        for kind in ("mishaps", "spared")
    },
    "accuracy": lambda data, _: ltown(data, [], days=42),
    "ctown-accuracy": lambda data, seed: (*ctown(data, seed)[:2], [], NEW_YEAR, 42, 500),
}


def record_of(case, data, seed, step, folder):
    """Simulate a case. Return its network, its events, its first day and the radius of a hit."""
    case, is_run, _ = case.partition("-as-run")
    inp, sensors, events, start, days, radius = CASES[case](data, seed)
    factor, kind = None, TownAsRun if is_run else Town
    if is_run and inp.stem == "L-TOWN":
        sensors = read_rows(data / "towns/ltown-as-run-sensors.csv")
    if case == "rough":
        factor = measured_demand(data, seed, np.arange(0, days * 86400, step))
    end = simulate(
        inp, sensors, events, folder, start, days, step, seed, factor, kind, may_end=True
    )
    if (end - start).days < days - 1:  # C-Town as it is run cannot meet most summers' demand.
        print(f"The town runs dry, so its record ends on day {(end - start).days} of {days}.")
        events = [e for e in events if datetime.fromisoformat(e["start"]) < end - timedelta(days=3)]
    if case == "rough":
        cases.spoil(folder / "record.csv", seed)
    return inp, [e for e in events if e["start"] != start.isoformat()], start, radius


def streamd(*words):
    """Run a command, say what it cost, and return its output."""
    command = [sys.executable, "-m", "streamd", *map(str, words)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"streamd {words[0]} failed")
    seconds, megabytes = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
    print(f"{words[0]}: {seconds:.0f} s of processor time, {megabytes:.0f} MB", flush=True)
    return output


def alarms_of(config, record, *options):
    messages = map(
        json.loads, streamd("replay", config, record, "--only", "alarms", *options).splitlines()
    )
    return [each["payload"] for each in messages if each["payload"]]


def accuracy(folder, start):
    site, truth = (
        load_site(folder / "plant.yaml", bounds=25 * 3600),
        dict(np.load(folder / "truth.npz")),
    )
    model, settings = site.models["network"], site.config.models["network"]
    first = from_seconds((start - datetime(1970, 1, 1)).total_seconds())
    inputs = read_data(
        site.config,
        [folder / "record.csv"],
        period=Period(first + from_seconds(HISTORY.total_seconds())),
    )
    frames = list(frames_of(site.config, settings, model.sensors, inputs))
    rows = {"head": [], "flow": []}
    for frame in frames:
        values, (hour, rest) = (
            model.step(frame).values,
            divmod(frame.time - first, from_seconds(3600)),
        )
        for quantity, ids in (
            (("head", truth["nodes"]), ("flow", truth["links"])) if not rest else ()
        ):
            entries = (values[f"{quantity}/{name}"] for name in ids)
            numbers = np.array([(e.value, e.sigma, e.lower, e.upper) for e in entries], dtype=float)
            rows[quantity].append(np.column_stack([numbers, truth[quantity][hour]]))
    for quantity, parts in rows.items():
        value, sigma, lower, upper, true = np.vstack(parts).T
        print(
            f"{quantity}: RMS error {np.sqrt(np.mean((value - true) ** 2)):.3f}, "
            f"{np.mean(np.abs(value - true) <= 2 * sigma):.1%} within two sigma, "
            f"{np.sum((true < lower) | (true > upper))} of {np.isfinite(lower).sum():,} outside "
            f"the bounds, whose median width is {np.nanmedian(upper - lower):.3g}"
        )
    started = time.process_time()
    for frame in frames[-300:]:
        model._publisher.arrays(model._filter.step(frame, Known()))
    print(f"filter: {(time.process_time() - started) / 0.3:.1f} ms a step, with every sigma")


def attacks(data, folder):
    config, record = folder / "plant.yaml", data / "batadal/BATADAL_dataset04.csv"
    history, inp = data / "batadal/BATADAL_dataset03.csv", data / "batadal/CTOWN.INP"
    streamd("init", "--data", history, "--inp", inp, "-o", config)
    print(score_attacks(data, alarms_of(config, record)))


def score_attacks(data, alarms):
    lines = (data / "batadal/BATADAL_dataset04.csv").read_text().splitlines()
    first, alarmed = datetime.strptime(lines[1][:11], "%d/%m/%y %H"), np.zeros(len(lines) - 1, bool)

    def hour(text):
        return (datetime.fromisoformat(text).replace(tzinfo=None) - first) // timedelta(hours=1)

    standing = {}
    for alarm in alarms:
        standing[alarm["kind"], alarm["subject"]] = alarm["active"]
        alarmed[hour(alarm["time"]) :] = any(standing.values())
    rows = read_rows(data / "batadal/attacks.csv")
    spans = [range(hour(row["start"]), hour(row["end_inclusive"]) + 1) for row in rows]
    total, timely, hit, quiet, delays = batadal.score(alarmed, spans)
    return f"S = {total:.3f} (S_ttd {timely:.3f}, TPR {hit:.3f}, TNR {quiet:.3f}), after {delays} h"


def main(case="ltown", seeds="1", step="900"):
    if not (data := os.environ.get("STREAMD_TEST_DATA")):
        print("Skipped: STREAMD_TEST_DATA does not name the folder of public data sets.")
        return
    for seed in map(int, seeds.split(",")):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            if case == "batadal":
                attacks(Path(data), folder)
                return
            inp, events, start, radius = record_of(case, Path(data), seed, int(step), folder)
            config, record, end = (
                folder / "plant.yaml",
                folder / "record.csv",
                f"{start + HISTORY:%F}",
            )
            print(f"{case}, seed {seed}", flush=True)
            streamd("init", "--data", record, "--until", end, "--inp", inp, "-o", config)
            if "accuracy" in case:
                accuracy(folder, start)
            else:
                print(score(inp, events, alarms_of(config, record, "--from", end), radius))


if __name__ == "__main__":
    main(*sys.argv[1:])
