"""Widths at each effort against SCIP, which solves the same nonlinear problem globally.

The yardstick is the range of the feasible points that SCIP finds. The true range is at least that
wide, so the ratios are, if anything, too high.
"""

import os
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.bounds_speed import snapshot
from streamd.estimators.bounds.relax.solve import bound_stage
from testbed.scip import feasible_range

EFFORTS = ("fast", "normal", "tight")
SCIP_TOLERANCE = 1e-5
SECONDS = 0.7


def main():
    if "STREAMD_TEST_DATA" not in os.environ:
        print("skipped: STREAMD_TEST_DATA does not name the folder of public data sets")
        return
    for name in ("Net1", "Hanoi"):
        with tempfile.TemporaryDirectory() as folder:
            run = snapshot(Path(folder), name, tank_balance=False)
        stage = run.model.stage(run.frames[0], None)
        boxes = {effort: bound_stage(stage, effort) for effort in EFFORTS}
        columns = stage.wanted[np.ptp(boxes["normal"][:, stage.wanted], axis=0) > 1e-3]
        reached, proved = feasible_range(stage, columns, boxes["normal"], seconds=SECONDS)
        print(f"{name}: SCIP proved {proved} of {2 * len(columns)} optima in {SECONDS} s each")
        for effort, box in boxes.items():
            ratios = np.ptp(box[:, columns], axis=0) / np.ptp(reached[:, columns], axis=0)
            cut = np.sum(np.array([box[0] - reached[0], reached[1] - box[1]]) > SCIP_TOLERANCE)
            print(
                f"  {effort}: width ratio median {np.median(ratios):.3f}"
                f", worst {ratios.max():.2f}; {cut} bounds cut off a point",
                flush=True,
            )


if __name__ == "__main__":
    main()
