"""City networks and street grids: the time of a step, its widths, and the time of a diagnosis.

Demands and resistances are within 10%, errors are spread evenly, and there is a pressure gauge for
every 50 junctions. EPANET is the truth, and a wrong bound ends the run. Times are processor time.
Arguments choose among: L-TOWN, KL, ky2, Net6, grids, faults, as-run. The last is L-Town as it is
run, by day and with the config from `init` unedited.
"""

import os
import resource
import sys
import tempfile
import time
from dataclasses import replace
from datetime import UTC
from pathlib import Path

import numpy as np

from benchmarks.bounds_speed import timed_steps, widths
from benchmarks.towns import NEW_YEAR, record_of, streamd
from streamd.core.timebase import HOUR, Period, from_seconds
from streamd.engine.frames import frames_of
from streamd.ingest.data import read_data
from streamd.models.network.bounds.self_test import gives_right_answers
from streamd.models.network.inp.reader import read_network
from streamd.site import load_site
from testbed.corners import corners_of, cut_off, widths_of
from testbed.epanet import evenly, trial, usual_gauges
from testbed.epanet_grid import street_grid
from testbed.epanet_search import searched_ranges
from testbed.epanet_town import suspects_of

STEPS = {"L-TOWN": 300, "KL": 3600, "ky2": 3600, "Net6": 3600}
SEED = 1
"""The solver's constants were set on seed 0."""
SIDES = (23, 50, 87)
EVERYTHING = (*STEPS, "grids", "faults", "as-run")
FAULTS = {"Net3": (3600, 6, 20, 4000), "L-TOWN": (300, None, 15, 300)}
"""The step, the gauges, and a gauge's bias and a burst in the file's units."""
SEARCHED = {"L-TOWN": 24, "KL": 24, "ky2": 24, "Net6": 7}
"""So many junctions, spread over the file, are compared with the search."""
BY_DAY, SEARCHED_HOURS, SEARCHED_AS_RUN = range(7, 22), (8, 14, 20), 12
"""The hours of the Tuesday after the history, and the flows and heads that each search pushes."""


def junctions_of(inp):
    return [node.id for node in read_network(inp).nodes if node.kind == "junction"]


def city(folder, inp, steps, pressures=None, leaks=None, **keys):
    gauges = usual_gauges(inp, pressures or round(len(junctions_of(inp)) / 50))
    plant, wanted = {"draw": evenly, "leaks": leaks}, ["flow/*", "head/*"]
    keys = {"seed": SEED, "estimate": wanted} | keys
    return trial(folder, inp, steps, gauges=gauges, plant=plant, **keys)


def described(seconds, results):
    flows, heads = (np.median(widths(results[:1], prefix)) for prefix in ("flow/", "head/"))
    limited = sum("work_limit_reached" in each.diagnostics for each in results)
    return (
        f"{' and '.join(f'{each:.1f}' for each in seconds)} s; median flow width {flows:.3g}, head "
        f"width {heads:.3g}; {limited} steps not settled; {len(widths(results)):,} bounds hold"
    )


def network(folder, inp):
    for effort, steps in (("fast", 1), ("normal", 2)):
        run = city(folder, inp, steps, effort=effort, step=STEPS[inp.stem])
        seconds, results = timed_steps(run)
        print(f"{inp.stem}, {effort}: {described(seconds, results)}", flush=True)
    nodes, count = junctions_of(inp), SEARCHED[inp.stem]
    nodes = [nodes[int((k + 0.5) * len(nodes) / count)] for k in range(count)]
    reached = searched_ranges(inp, run.frames[0].readings, names := [f"head/{k}" for k in nodes])
    lowest, highest = np.transpose([reached[name] for name in names])
    values = (results[0].values[name] for name in names)
    lower, upper = np.transpose([(each.lower, each.upper) for each in values])
    found, ratios = np.median(highest - lowest), (upper - lower) / (highest - lowest)
    print(
        f"  {np.median(upper - lower) / found:.2f} times the search's {found:.3g}, and "
        f"{np.median(ratios):.2f} junction by junction; "
        f"{np.sum((lowest < lower) | (highest > upper))} bounds cut off a state",
        flush=True,
    )


def grids(folder):
    first = None
    for side in SIDES:
        (inp := folder / "grid.inp").write_text(street_grid(side))
        links, (seconds, results) = 2 * side * (side - 1) + 1, timed_steps(city(folder, inp, 1))
        power = np.log(seconds[0] / first[1]) / np.log(links / first[0]) if first else np.nan
        first = first or (links, seconds[0])
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"grid of {links:,} links: {described(seconds, results)}; power {power:.2f}; "
            f"peak memory {peak:.0f} MB",
            flush=True,
        )


def faults(folder, inp):
    """The fault begins at the third step. The second is the healthy one to compare with."""
    step, pressures, bias, burst = FAULTS[inp.stem]
    nodes = junctions_of(inp)
    site = nodes[len(nodes) // 3]
    gauge = [*city(folder, inp, 1, pressures).frames[0].readings][-2]

    def biased(by):
        return {
            "spoil": lambda k, readings: readings.update({gauge: readings[gauge] + by * (k > 1)})
        }

    for cause, what, keys in (
        (gauge, f"{bias} high", biased(bias)),
        (gauge, f"{bias} low", biased(-bias)),
        (f"leak/{site}", burst, {"leaks": lambda seconds: {site: burst * (seconds >= 2 * step)}}),
    ):
        seconds, results = timed_steps(city(folder, inp, 6, pressures, step=step, **keys))
        suspects = [suspects_of(each) for each in results[2:]]
        assert all(cause in each for each in suspects)
        medians = [f"{np.median(widths([each], 'head/')):.3g}" for each in results[2:]]
        print(
            f"{inp.stem}, {cause} {what}: {max(seconds[2:]):.1f} s, "
            f"{max(seconds[2:]) / seconds[1]:.1f} times a healthy step; "
            f"{results[2].findings[0].kind}; suspects {[len(each) for each in suspects]}; "
            f"median head widths {', '.join(medians)}",
            flush=True,
        )


def as_run(folder, data):
    inp, _, start, _ = record_of("accuracy-as-run", data, SEED + 1, 900, folder)
    files = "--data", folder / "record.csv", "--inp", inp, "-o", folder / "plant.yaml"
    streamd("init", *files, "--until", NEW_YEAR.isoformat())
    by_day(folder, start)


def by_day(folder, start):
    site, truth = load_site(folder / "plant.yaml"), dict(np.load(folder / "truth.npz"))
    model, settings = site.models["network"], site.config.models["network"]
    first, day = (from_seconds(each.replace(tzinfo=UTC).timestamp()) for each in (start, NEW_YEAR))
    day += 24 * HOUR
    inputs = read_data(site.config, [folder / "record.csv"], period=Period(day, day + 24 * HOUR))
    frames = {each.time: each for each in frames_of(site.config, settings, model.sensors, inputs)}
    ids = {"flow": truth["links"], "head": truth["nodes"]}
    names = {kind: [f"{kind}/{each}" for each in ids[kind]] for kind in ids}
    seconds, results, searched, wrong = [], [], {kind: [] for kind in ids}, 0
    for turn, hour in enumerate(BY_DAY):
        frame, before = replace(frames[day + hour * HOUR], skipped=3), time.process_time()
        results.append(result := model.step(frame))
        seconds.append(time.process_time() - before)
        for kind in ids:
            true = truth[kind][(frame.time - first) // HOUR]
            lower, upper = np.transpose(
                [(result.values[k].lower, result.values[k].upper) for k in names[kind]]
            )
            wrong += np.count_nonzero(~((lower <= true) & (true <= upper)))
        if hour in SEARCHED_HOURS:
            chosen = {
                k: v[turn :: len(v) // SEARCHED_AS_RUN][:SEARCHED_AS_RUN] for k, v in names.items()
            }
            targets = chosen["flow"] + chosen["head"]
            found = corners_of(site, frame, targets, (frame.time - first) // from_seconds(1))
            wrong += len(cut_off(result.values, found, flow_size=3.6))
            for kind in ids:
                searched[kind].append(widths_of(result.values, found, chosen[kind]))
    print(
        f"L-Town as run, {len(results)} steps: median {np.median(seconds):.1f} s, longest "
        f"{max(seconds):.1f} s; {wrong} bounds miss the truth or a state of the search"
    )
    for kind in ids:
        bounds, reached = np.hstack(searched[kind])
        print(
            f"  {kind}s: median width {np.median(widths(results, f'{kind}/')):.3g}; at "
            f"{len(bounds)} of them {np.median(bounds):.3g}, which is "
            f"{np.median(bounds) / np.median(reached):.2f} times the search's "
            f"{np.median(reached):.3g}, and {np.median(bounds / reached):.2f} one by one",
            flush=True,
        )


def main(chosen=EVERYTHING):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (inp := folder / "first.inp").write_text(street_grid(8))
        city(folder, inp, 1).run()
        gives_right_answers()  # The two load the kernels.
        if "grids" in chosen:
            grids(folder)
        if not (data := os.environ.get("STREAMD_TEST_DATA")):
            print("Skipped: STREAMD_TEST_DATA does not name the folder of public data sets.")
            return
        for each in filter(chosen.__contains__, STEPS):
            network(folder, Path(data, "networks", f"{each}.inp"))
        for each in FAULTS if "faults" in chosen else ():
            faults(folder, Path(data, "networks", f"{each}.inp"))
        if "as-run" in chosen:
            as_run(folder, Path(data))


if __name__ == "__main__":
    main(sys.argv[1:] or EVERYTHING)
