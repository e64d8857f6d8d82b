"""Processor time of a `peers` step for 20 sensors, and of `init` on a year of hours.

The optional arguments are the numbers of sensors for `init`.
"""

import sys
import tempfile
from pathlib import Path
from time import process_time

import numpy as np
import orjson

from streamd.engine.steps import Job, run_job
from testbed.models import frame
from testbed.peers import inflows
from testbed.quality_control import HOUR, initialised, write_table

YEAR = 8760


def time_steps(folder):
    """The model is the one that `init` fits, with both of its tests."""
    names, table = [f"s{n}" for n in range(20)], inflows(3000, 20)[1]
    columns = dict(zip(names, table[:1000].T, strict=True))
    site = initialised(folder, write_table(folder / "past.csv", HOUR * np.arange(1000), columns))
    rows = enumerate(table.tolist())
    frames = [frame(site, HOUR * n, dict(zip(names, row, strict=True))) for n, row in rows]
    model = site.models["peers"]
    start = process_time()
    for each in frames[1000:2000]:
        model.step(each)
    middle, state = process_time(), orjson.dumps(model.save())
    run_job(model, Job("peers", "", state, 0, tuple(frames[2000:])))
    print(
        f"20 sensors: {middle - start:.2f} ms a step, and {process_time() - middle:.2f} ms with "
        f"its message and its {len(state) // 1000} kB of state",
        flush=True,
    )


def time_init(folder, count):
    table = np.hstack([inflows(YEAR, 10, seed)[1] for seed in range(count // 10)]).round(2)
    columns = {f"s{n}": column for n, column in enumerate(table.T)}
    path = write_table(folder / "year.csv", HOUR * np.arange(YEAR), columns)
    start = process_time()
    models = initialised(folder, path).config.models.values()
    groups = [model.sensors for model in models if model.kind == "peers"]
    print(
        f"init, {count} sensors: {process_time() - start:.1f} s, "
        f"with {sum(map(len, groups))} sensors in {len(groups)} groups",
        flush=True,
    )


def main(*counts):
    with tempfile.TemporaryDirectory() as folder:
        time_steps(Path(folder))
    for count in counts or (200, 400):
        with tempfile.TemporaryDirectory() as folder:
            time_init(Path(folder), count)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
