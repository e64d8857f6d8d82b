"""The methods for large networks, run on small ones, where SCIP and EPANET can check them."""

from contextlib import contextmanager
from unittest.mock import patch

from streamd.estimators.bounds.relax import solve
from streamd.models.network.bounds import regions, steady_state


@contextmanager
def as_if_large(part=1000):
    """Sweep every looped network, with no linear program for its flows and heads.

    A zone of more nodes than `part` is solved in overlapping parts of that many.
    """
    sizes = {"_LARGEST": part, "_PART": part, "_CORE": part // 2, "_ZONE_WORK": 30 * part}
    with (
        patch.object(steady_state, "_FEW_LOOPS", 0),
        patch.object(solve, "_affords", lambda system, *_: not system.sweepers),
        patch.multiple(regions, **sizes),
    ):
        yield
