"""EPANET's own solution of a file, for its first day or as much of that as is quick."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from epanet import toolkit as en

from streamd.core.plain import Floats
from streamd.core.timebase import DAY_SECONDS
from streamd.models.network.inp.elements import Network
from streamd.models.network.inp.project import open_project, prepare

_MOST_NODE_SOLVES = 20_000


@dataclass(frozen=True)
class FileRun:
    seconds: Floats
    heads: Floats
    """(times, nodes), in metres."""
    demands: Floats
    """(times, nodes), in the file's unit."""
    failure: str = ""
    """When and why the run ended early."""


def solve_file(path: Path, encoding: str | None, network: Network) -> FileRun:
    """`network` is what was read from the same file."""
    count, failure = len(network.nodes), ""
    times: list[int] = []
    rows: list[list[float]] = []
    source = prepare(path.read_bytes(), str(path), encoding)
    with open_project(source, str(path)) as project, warnings.catch_warnings(action="ignore"):
        now = 0
        try:
            en.openH(project)
            en.initH(project, 0)
            while now <= DAY_SECONDS and len(times) * count < _MOST_NODE_SOLVES:
                en.runH(project)
                if en.getstatistic(project, en.RELATIVEERROR) > network.accuracy:
                    failure = f"at hour {now / 3600:.3g} (it does not converge)"
                    break
                times.append(now)
                for code in (en.HEAD, en.DEMAND):
                    rows.append([en.getnodevalue(project, k + 1, code) for k in range(count)])
                if not (passed := en.nextH(project)):
                    break
                now += passed
            en.closeH(project)
        except Exception as error:  # The toolkit raises nothing more specific.
            failure = f"at hour {now / 3600:.3g} ({error})"
    values = np.reshape(rows, (-1, 2, count))
    heads = values[:, 0] * network.units.length_size
    return FileRun(np.array(times, dtype=float), heads, values[:, 1], failure)
