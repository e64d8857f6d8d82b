"""City networks and street grids: the time of a step, its widths, and the time of a diagnosis.

Demands and resistances are within 10%, errors are spread evenly, and there is a pressure gauge for
every 50 junctions. EPANET is the truth, and a wrong bound ends the run. Times are processor time.
Arguments choose among: L-TOWN, KL, ky2, Net6, grids, faults.
"""

import os
import resource
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.bounds_speed import timed_steps, widths
from streamd.models.network.bounds.self_test import gives_right_answers
from streamd.models.network.inp.reader import read_network
from testbed.epanet import evenly, trial, usual_gauges
from testbed.epanet_grid import street_grid
from testbed.epanet_search import head_ranges
from testbed.epanet_town import suspects_of

STEPS = {"L-TOWN": 300, "KL": 3600, "ky2": 3600, "Net6": 3600}
SEED = 1
"""The solver's constants were set on seed 0."""
SIDES = (23, 50, 87)
EVERYTHING = (*STEPS, "grids", "faults")
FAULTS = {"Net3": (3600, 6, 20, 4000), "L-TOWN": (300, None, 15, 300)}
"""The step, the gauges, and a gauge's bias and a burst in the file's units."""
SEARCHED = {"L-TOWN": 24, "KL": 24, "ky2": 24, "Net6": 7}
"""So many junctions, spread over the file, are compared with the search."""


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
    lowest, highest = head_ranges(inp, run.frames[0].readings, nodes)
    values = (results[0].values[f"head/{node}"] for node in nodes)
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


if __name__ == "__main__":
    main(sys.argv[1:] or EVERYTHING)
