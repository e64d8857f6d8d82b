"""Widths at each effort against SCIP, which solves the same nonlinear problem globally.

The yardstick is the range of the feasible points that SCIP finds. The true range is at least that
wide, so the ratios are, if anything, too high.
A small grid gets only the methods for large networks.
"""

import os
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.bounds_speed import snapshot
from streamd.estimators.bounds.relax.rounds import Budget
from streamd.estimators.bounds.relax.solve import bound_stage, tighten
from streamd.estimators.bounds.relax.system import assemble
from testbed.corners import WIDE, wide_trial
from testbed.large import as_if_large
from testbed.scip import feasible_range

EFFORTS = ("fast", "normal", "tight")
SCIP_TOLERANCE = 1e-5
SECONDS = 0.7


def compare(name, stage, boxes):
    """The last of the boxes is the narrowest."""
    near = [*boxes.values()][-1]
    columns = stage.wanted[np.ptp(near[:, stage.wanted], axis=0) > 1e-3]
    reached, proved = feasible_range(stage, columns, near, seconds=SECONDS)
    print(f"{name}: SCIP proved {proved} of {2 * len(columns)} optima in {SECONDS} s each")
    for method, box in boxes.items():
        ratios = np.ptp(box[:, columns], axis=0) / np.ptp(reached[:, columns], axis=0)
        cut = np.sum(np.array([box[0] - reached[0], reached[1] - box[1]]) > SCIP_TOLERANCE)
        print(
            f"  {method}: width ratio median {np.median(ratios):.3f}"
            f", worst {ratios.max():.2f}; {cut} bounds cut off a point",
            flush=True,
        )


def small_grid(folder, name, uncertainty):
    boxes = {}
    for method, part in (("sweeps in parts", 6), ("sweeps", 1000)):
        with as_if_large(part):
            run = wide_trial(folder, 3, valve=False, uncertainty=uncertainty)
            stage = run.model.stage(run.frames[0], None)
            boxes[method] = stage.box()
            tighten(assemble([stage]), boxes[method], stage.wanted, Budget.of("normal"))
    compare(f"A grid of nine junctions, {name}", stage, boxes)


def main():
    with tempfile.TemporaryDirectory() as folder:
        small_grid(folder, "within 10%", {})
        small_grid(folder, "as uncertain as a real town", WIDE)
        if "STREAMD_TEST_DATA" not in os.environ:
            print("skipped: STREAMD_TEST_DATA does not name the folder of public data sets")
            return
        for name in ("Net1", "Hanoi"):
            run = snapshot(Path(folder), name, tank_balance=False)
            stage = run.model.stage(run.frames[0], None)
            compare(name, stage, {effort: bound_stage(stage, effort) for effort in EFFORTS})


if __name__ == "__main__":
    main()
