"""Where a fit has failed: the readings that it cannot explain, and the zones that they are in."""

import numpy as np

from streamd.core.plain import Floats, Mask
from streamd.estimators.robust import winsorised_rms
from streamd.models.network.calibration.gauss_newton import Sweep
from streamd.models.network.filter.observer import Observer
from streamd.models.network.filter.zones import mean_demands, zones_of

SPIKE = 7.5
"""A residual of this many times the median size, or about five sigmas, is a spike."""
_HEAD_MISFIT, _FLOW_MISFIT = 0.5, 0.15
"""No ordinary gauge is missed by so many metres, and no meter by this share of its usual flow."""


def unexplained_rows(observer: Observer, sweep: Sweep, usual: Floats) -> Mask:
    """Return the gauges whose readings the estimate does not follow, though it is given them."""
    instruments, town = observer.instruments, np.maximum(mean_demands(observer.plant), 0.0).sum()
    limits = np.where(
        instruments.is_head, _HEAD_MISFIT, _FLOW_MISFIT * np.maximum(usual, town / 10)
    )
    return np.asarray(winsorised_rms(sweep.misses, SPIKE) > limits)[: instruments.gauged]


def watched_nodes(observer: Observer, unexplained: Mask) -> Mask:
    """Leave out each zone with an unexplained inlet, or with mostly unexplained gauges."""
    instruments, is_watched = observer.instruments, np.ones(len(observer.group), bool)
    places, is_head = (
        each[: instruments.gauged] for each in (instruments.places, instruments.is_head)
    )
    for zone in zones_of(observer.plant):
        inside = np.isin(places, zone.junctions)
        if (unexplained & inside & ~is_head).any() or 2 * (
            unexplained & inside
        ).sum() > inside.sum():
            is_watched[zone.junctions] = False
    return is_watched
