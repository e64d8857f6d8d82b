"""The time of one step, and the width it gives, from the demo town to C-Town.

Arguments choose among: town, Net3, C-Town. Times are processor time, once the kernels are
compiled. The baseline on C-Town alone takes some minutes.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.bounds_baseline import iterated_lp
from streamd.models import build
from streamd.models.base import ModelContext
from streamd.models.network.bounds.self_test import gives_right_answers
from testbed.epanet import trial, usual_gauges
from testbed.epanet_grid import street_grid
from testbed.epanet_town import town_trial

NETWORKS = {
    "Net1": ("networks/Net1.inp", 2),
    "Hanoi": ("networks/Hanoi.inp", 3),
    "Net3": ("networks/Net3.inp", 6),
    "C-Town": ("batadal/CTOWN.INP", 12),
}
"""Each file, and the pressure gauges that it gets beside its tank levels and pump readings."""
EVERYTHING = ("town", "Net3", "C-Town")


def snapshot(folder, name, steps=1, **settings):
    """Return a trial that wants all flows and heads, with demands and resistances within 10%."""
    file, pressures = NETWORKS[name]
    inp = Path(os.environ["STREAMD_TEST_DATA"], file)
    settings = {"window": 0, "estimate": ["flow/*", "head/*"], "units": "file"} | settings
    return trial(folder, inp, steps, gauges=usual_gauges(inp, pressures), **settings)


def timed_steps(run):
    """Return the seconds of each step and its results, which must all hold the truth."""
    seconds, results = [], []
    for frame in run.frames:
        start = time.process_time()
        results.append(run.model.step(frame))
        seconds.append(time.process_time() - start)
    if misses := run.misses(results):
        raise AssertionError(misses[:5])
    return seconds, results


def widths(results, prefix=""):
    values = (each for result in results for each in result.values.items())
    return np.array([v.upper - v.lower for name, v in values if name.startswith(prefix)])


def against_the_baseline(folder, name):
    run = snapshot(folder, name)
    stage, outputs = run.model.stage(run.frames[0], None), run.model._outputs
    columns = stage.wanted[[output.wanted for output in outputs]]
    is_flow = np.array([output.name.startswith("flow/") for output in outputs])
    start = time.process_time()
    box, rounds = iterated_lp(stage, columns[is_flow], columns[~is_flow])
    plain = time.process_time() - start
    plain_widths = np.ptp(box[:, columns], axis=0) * [output.scale for output in outputs]
    is_open = plain_widths > 1e-3
    print(f"{name}: plain iterated LP {plain:.1f} s in {rounds} rounds", flush=True)
    for effort in ("normal", "fast"):
        (seconds,), results = timed_steps(snapshot(folder, name, effort=effort))
        ratios = widths(results)[is_open] / plain_widths[is_open]
        # Only a later step has the tanks' balance to bound, which the baseline never does.
        later = np.mean(timed_steps(snapshot(folder, name, 4, effort=effort))[0][1:])
        print(
            f"  {effort}: {seconds:.2f} s, {plain / seconds:.0f} times faster; width ratio median "
            f"{np.median(ratios):.3f}, mean {ratios.mean():.3f}, worst {ratios.max():.2f}"
            f"; later steps {later:.2f} s, {plain / later:.0f} times faster",
            flush=True,
        )


def town(folder, window):
    run = town_trial(folder, 16)
    config = run.site.config
    settings = config.models["town"].model_copy(update={"window": window})
    run.site.models["town"] = build(settings, ModelContext("town", config.sensors))
    return run


def windows(folder):
    first = None
    for window in (0, 1, 2, 4, 8):
        seconds, results = timed_steps(town(folder, window))
        took, width = np.mean(seconds[8:]), widths(results[8:])
        first = first or (took, width)
        print(
            f"demo town, normal, L = {window}: {took:.2f} s a step, {took / first[0]:.1f} times "
            f"L = 0; mean width ratio {np.mean((width + 1e-9) / (first[1] + 1e-9)):.4f}",
            flush=True,
        )


def main(chosen=EVERYTHING):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        town_trial(folder, 2).run()
        (inp := folder / "grid.inp").write_text(street_grid(5))
        trial(folder, inp, 1).run()
        gives_right_answers()  # The three load every kernel.
        if "town" in chosen:
            windows(folder)
        if "STREAMD_TEST_DATA" not in os.environ:
            print("skipped: STREAMD_TEST_DATA does not name the folder of public data sets")
            return
        for network in ("Net3", "C-Town"):
            if network in chosen:
                against_the_baseline(folder, network)


if __name__ == "__main__":
    main(sys.argv[1:] or EVERYTHING)
