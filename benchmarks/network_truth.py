"""Bounds against EPANET, with demands and resistances off by up to 10% and noise to its bounds.

Arguments: the number of seeds for each public network, and of random networks.
"""

import os
import sys
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np

from testbed.corners import corners_of, cut_off, wide_trial
from testbed.epanet import trial, usual_gauges
from testbed.epanet_random import operated_trial, random_trial
from testbed.epanet_town import TOWN
from testbed.large import as_if_large

EVERYTHING = ["flow/*", "head/*", "pressure/*", "level/*", "demand/*", "next/level/*"]
STEPS = {
    "Net1": 24,
    "Hanoi": 24,
    "Anytown": 24,
    "Net3": 6,
    "Richmond_skeleton": 6,
    "BWSN_Network_1": 4,
    "Balerma": 3,
}


def changes(truths, prefix, change):
    names = [name for name in truths[0] if name.startswith(prefix)]
    return sum(change(a[name], b[name]) for a, b in pairwise(truths) for name in names)


def report(name, runs, only=None):
    values = wrong = alarms = switches = reversals = 0
    widths = {"flow": [], "head": []}
    units = {}
    for run in runs:
        results = run.run()
        misses = run.misses(results, only)
        print(*misses[:3], sep="\n", end="\n" if misses else "")
        wrong += len(misses)
        alarms += sum(bool(result.findings) for result in results)
        switches += changes(run.truths, "status/", lambda a, b: a != b)
        reversals += changes(run.truths, "flow/", lambda a, b: a * b < -1e-6)
        counted = (result for result in results if only in (None, result.quality))
        for variable, value in (item for result in counted for item in result.values.items()):
            # A pressure or a level is its node's head again, so it is checked but not counted.
            values += not variable.startswith(("pressure/", "level/"))
            if (kind := variable.partition("/")[0]) in widths and value.lower is not None:
                widths[kind].append(value.upper - value.lower)
                units.setdefault(kind, set()).add(value.unit)
    medians = "".join(
        f"; median {kind} width {np.median(widths[kind]):.3g} {min(units[kind])}"
        for kind in widths
        if all(len(each) == 1 for each in units.values())
    )
    print(
        f"{name}: {wrong} of {values:,} bounds wrong and {alarms} alarms; "
        f"{switches} switches and {reversals} flow reversals between steps{medians}",
        flush=True,
    )


def corners(folder, count):
    """Push every third flow and head of small grids to the corners of a real town's promises."""
    checked = wrong = 0
    for seed in range(count):
        with as_if_large(16 if seed // 2 % 2 else 1000):
            run = wide_trial(folder, 5, ("H-W", "D-W")[seed % 2], 10 + seed)
            values = run.run()[0].values
        found = corners_of(run.site, run.frames[0], list(values)[seed % 3 :: 3])
        checked, wrong = checked + len(found), wrong + len(cut_off(values, found))
    print(f"{count} grids with scatter and zones: {wrong} of {checked} bounds cut off a corner")


def main(seeds=1, randoms=30):
    data = os.environ.get("STREAMD_TEST_DATA")
    files = {"demo town": (TOWN, 24)}
    if data:
        files |= {name: (Path(data, "networks", f"{name}.inp"), n) for name, n in STEPS.items()}
    else:
        print("Skipping the public networks: STREAMD_TEST_DATA is not set.")
    with tempfile.TemporaryDirectory() as folder:
        for name, (inp, steps) in files.items():
            keys = {"gauges": usual_gauges(inp), "estimate": EVERYTHING, "window": 2 * (steps > 6)}
            report(name, (trial(folder, inp, steps, seed=k, **keys) for k in range(seeds)))
        runs = (random_trial(folder, seed, 6, estimate=EVERYTHING) for seed in range(randoms))
        report(f"{randoms} random networks", filter(None, runs))
        runs = (random_trial(folder, seed, 6, 0.6, estimate=EVERYTHING) for seed in range(randoms))
        report(f"{randoms} with resistances off by up to 60%", filter(None, runs))
        corners(folder, 4 * seeds)
        runs = (
            operated_trial(folder, seed, 6, estimate=EVERYTHING[:-1]) for seed in range(randoms)
        )
        report(f"{randoms} worked by hand, the good steps", filter(None, runs), only="good")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
