"""The bounds that `init` proposes, on simulated towns that differ from their files.

First, whether a year of demands keeps what `uncertainty` promises. Then the bounds themselves
against the truth, at some hours of a day in winter or in summer.
Arguments: the number of seeds, the effort, and the towns.
"""

import os
import sys
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from streamd.models.network.inp.reader import read_network
from streamd.survey.trial import usual_uncertainty
from testbed.epanet import assembled, network_site
from testbed.models import frame
from testbed.towns.simulate import DAY, PREFIX, Town, read_rows, simulate, weather

TOWNS = {"ltown": "networks/L-TOWN.inp", "ctown": "batadal/CTOWN.INP"}
ERRORS = {"pressure": 0.5, "flow": "2% + 0.5", "level": 0.05, "status": None}
"""What `init` gives ordinary instruments, in m and L/s."""
MONDAYS = datetime(2018, 1, 1), datetime(2018, 7, 16)
HOURS = {"night": 27, "day": 60}


def broken_promises(folder, inp, seed):
    """Count the steps of a year at which some junction or group is outside its range."""
    (copy := Path(folder, "town.inp")).write_bytes(inp.read_bytes())
    network, rng = read_network(inp), np.random.default_rng(seed)
    gauge = {f"head/{network.nodes[0].id}": 1}
    plant = assembled(copy, gauge, uncertainty=usual_uncertainty(network)).plant
    scatter, town = plant.tolerances.scatter, Town(inp, rng)
    times, broken = np.arange(0, 365 * DAY, 900), 0
    for seconds, factor in zip(times.tolist(), weather(times, MONDAYS[0], rng), strict=True):
        moment = plant.schedule.stretch(seconds * 1_000_000)
        nominal = plant.schedule.nominal(moment)[0, scatter.junctions]
        drawn = town.demands(seconds, rng)[scatter.junctions] / 3.6
        sums = np.r_[drawn, scatter.members @ drawn]
        lower, upper = scatter.bounds(0.9 * nominal, 1.1 * nominal)
        least, most = plant.tolerances.multipliers[:, 0]
        broken += not (least <= factor <= most and ((lower <= sums) & (sums <= upper)).all())
    return broken, len(times)


def steps(folder, inp, sensors, seed, effort):
    """Yield the time of day, the processor time, and the bounds and truth of flows and heads."""
    start = MONDAYS[seed % 2]
    simulate(inp, sensors, [], folder, start, 3, seed=seed)
    rows, truth = read_rows(Path(folder, "record.csv")), np.load(Path(folder, "truth.npz"))
    named = {f"{each['kind']}/{each['id']}": each for each in sensors}
    site = network_site(
        folder,
        inp,
        {name: ERRORS[each["kind"]] for name, each in named.items()},
        start=rows[0]["time"],
        step=900,
        units="metric",
        effort=effort,
        controls="strict",
        tank_balance=False,
        uncertainty=usual_uncertainty(read_network(inp)),
    )
    for when, hour in HOURS.items():
        readings = {
            name: float(rows[4 * hour][f"{PREFIX[each['kind']]}_{each['id']}"])
            / (3.6 if each["kind"] == "flow" else 1)
            for name, each in named.items()
        }
        seconds, before = start.replace(tzinfo=UTC).timestamp() + 3600 * hour, time.process_time()
        result = site.models["net"].step(frame(site, seconds, readings, skipped=1))
        assert (result.quality, result.findings) == ("good", ())
        found = {"seconds": time.process_time() - before}
        for kind, ids, size in (("flow", truth["links"], 3.6), ("head", truth["nodes"], 1)):
            values = [result.values[f"{kind}/{each}"] for each in ids]
            ends = size * np.array([(each.lower, each.upper) for each in values])
            found[kind] = np.c_[ends, truth[kind][hour]]
        yield when, found


def main(seeds=3, effort="fast", *towns):
    if not (data := os.environ.get("STREAMD_TEST_DATA")):
        print("Skipped: STREAMD_TEST_DATA does not name the folder of public data sets.")
        return
    for town, file in TOWNS.items():
        if towns and town not in towns:
            continue
        inp, sensors = Path(data, file), read_rows(Path(data, "towns", f"{town}-sensors.csv"))
        with tempfile.TemporaryDirectory() as folder:
            broken, count = broken_promises(folder, inp, 1)
            print(
                f"{town}: {broken} of {count:,} steps have a demand outside its range", flush=True
            )
            runs = (steps(folder, inp, sensors, seed + 1, effort) for seed in range(int(seeds)))
            found = [each for run in runs for each in run]
        for when in HOURS:
            chosen = [each for at, each in found if at == when]
            text = f"  {when}: {np.median([each['seconds'] for each in chosen]):.1f} s"
            for kind in ("flow", "head"):
                lower, upper, truth = np.concatenate([each[kind] for each in chosen]).T
                wrong = np.count_nonzero((truth < lower) | (truth > upper))
                widths = np.quantile(upper - lower, [0.5, 0.9]).round(1)
                text += f"; {kind}s {wrong} of {len(truth):,} wrong, median and 90% width {widths}"
            print(text, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
