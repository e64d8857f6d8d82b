"""Whether a sensor's readings can be those of the variable that its name suggests.

The limits are wide, since a real town differs from its file, and a faulty gauge is still the right
one. They are narrower where the name has only a number, which may be any number.
"""

import math

import numpy as np

from streamd.core.plain import Floats
from streamd.models.network.inp.elements import Network
from streamd.models.network.inp.variables import Variable
from streamd.survey.series import Series

_FASTEST = 6.0
"""No main carries water at this many metres a second."""
_HEAD_MARGIN = {False: (10.0, 0.3), True: (5.0, 0.1)}
"""Metres, and a share of the pressure. The second pair is for a bare number."""
_FLOW_FACTOR = {False: 10.0, True: 3.0}
_NIL, _SELDOM = 0.5, 0.1
"""A pressure under so many metres is left out, unless fewer than this share of them are above."""


def wrong_kind(series: Series, variable: Variable, network: Network) -> str | None:
    """Say why the readings are of another kind of quantity, whatever their unit."""
    lowest, highest = series.proposal.lowest, series.proposal.highest
    if variable.quantity == "status":
        most = 1 if network.links[variable.index].kind in ("pump", "pipe") else 2
        return None if lowest >= 0 and highest <= most else "it is not 0 or 1"
    if variable.quantity == "speed":
        is_unknown = series.is_brief and highest == 0 and not series.unit
        return "it read only 0, which shows no scale" if is_unknown else None
    is_stopped = highest == 0 and variable.measure == "flow"
    is_binary = series.proposal.kind == "status" or (lowest == highest and lowest in (0, 1))
    return "it reads only 0 or 1" if is_binary and not is_stopped else None


def wrong_size(
    readings: Floats,
    variable: Variable,
    network: Network,
    solutions: tuple[Floats, Floats],
    *,
    is_bare: bool,
) -> str | None:
    """Say why the bulk of some readings, in m or L/s, is too far from the file's day."""
    heads, flows = solutions
    # A logger that rests at nil for weeks is still the gauge that its name says.
    is_alive = np.abs(readings) > _NIL
    if variable.quantity == "pressure" and is_alive.mean() > _SELDOM:
        readings = readings[is_alive]
    low, middle, high = np.quantile(readings, (0.25, 0.5, 0.75)).tolist()
    if variable.quantity == "flow":
        link, read = network.links[variable.index], max(-low, high)
        solved = np.abs(flows[:, variable.index])
        most = _FLOW_FACTOR[is_bare] * float(solved.max())
        if not is_bare:
            most = max(most, 1000 * _FASTEST * math.pi * link.diameter**2 / 4)
        is_small = is_bare and link.kind == "pipe" and read < solved.min() / _FLOW_FACTOR[True]
        if is_small or read > most > 0:
            return f"it reads {read:.3g} L/s, and the file gives up to {solved.max():.3g}"
    elif variable.quantity in ("level", "pressure", "head"):
        node = network.nodes[variable.index]
        above_ground = middle + variable.datum - node.elevation
        if node.tank:
            if not -0.5 <= above_ground <= 1.2 * node.tank.highest + 0.3:
                return f"it reads {above_ground:.3g} m, in a tank of {node.tank.highest:.3g} m"
            return None
        # A district that is cut off has no meaningful head, and its gauges fall to about zero.
        solved = np.fmax(heads[:, variable.index] - node.elevation, 0.0)
        metres, share = _HEAD_MARGIN[is_bare]
        margin = metres + share * float(np.abs(solved).max())
        if above_ground < solved.min() - margin or above_ground > solved.max() + margin:
            expected = float(solved.mean()) + node.elevation - variable.datum
            return f"it reads {middle:.3g} m, and the file gives {expected:.3g}"
    return None
