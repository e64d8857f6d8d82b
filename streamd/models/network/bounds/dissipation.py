"""What the region's limited supply saves in the bound of `head_energy`.

That bound's reference feeds every node its most at once, and pays C on every pipe. Real water
cannot work so hard everywhere. Take a level t, and v = max(t - h, 0) <= max(t - H, 0) + u. As the
withdrawals w sum to zero, for any depth z >= 0 and the greatest total supply Q,

    sum of q dv  =  sum of w (v - z)  <=  z Q + sum of W (max(t - H - z, 0) + u)

where W is the greatest withdrawal, or 0 if that is more. A share a of this is added to the bound.
Each node then withdraws a W more, the sum gains the other terms as a price, and each pipe has

    G = (p - q) du - a q dv        in place of (p - q) du.

As dv lies between 0 and the loss, -q dv is at most the S of `flow_paths`. So G <= C + a S. Where H
is at most t at both ends, G is at most a S plus the greater of 0 and

    max (p - q)(loss - dH) - a q loss  =  (1 + a) C(p / (1 + a), dH / (1 + a)) - a p dH / (1 + a)

To see it, let du > 0 and p > q, as otherwise G <= a S or the ends may change places. Then dv is
the lesser of the loss and v at the pipe's end, which is at least du + max(dH, 0). If it is the
loss, or if q < 0, G is at most that maximum. If not, G <= (p - q) du - a q (du + max(dH, 0)),
which is linear in du: at 0 it is not positive, and at loss - max(dH, 0) it is within the maximum.

C is nearly a fixed share of p dH. With that share for a, the pipes far from the target cost little.
"""

from typing import NamedTuple

import numpy as np

from streamd.core.plain import Floats
from streamd.estimators.kernels.compiling import helper
from streamd.estimators.kernels.lanes import greater
from streamd.models.network.bounds.pipes import MARGIN, SOURCE
from streamd.models.network.bounds.zone import Zone, area

_SHARE = 0.21
"""C / (p dH), over the square of the band's half-width as a share of its middle."""
_LEVELS = (50, 70, 85, 95, 100)
_WORTHWHILE = 0.3
"""The least saving, as a share of the sum of C. The pipes near a target lose some of it again."""


class Credit(NamedTuple):
    share: float = 0.0
    level: float = -np.inf
    depth: float = 0.0
    supply: float = 0.0
    saving: float = 0.0
    """For the search alone: roughly what it takes off the sum of C."""


def credit_for(zone: Zone, drawn: Floats, ratio: float, flows: Floats, heads: Floats) -> Credit:
    """Choose a, t and z for a hydraulic solution, and the ratio of the roughest to the smoothest.

    `drawn` is the box of the withdrawals.
    """
    if not (np.abs(drawn).max() < SOURCE and np.isfinite(flows.sum() + heads.sum())):
        return Credit()
    share, order = _SHARE * ((ratio - 1) / (ratio + 1)) ** 2, np.argsort(heads)
    supply = float(np.maximum(-drawn[0], 0.0).sum() * (1 + MARGIN))
    most, ends = np.maximum(drawn[1], 0.0), heads[np.array([zone.start, zone.end])]
    last = order[min(int(np.searchsorted(np.cumsum(most[order]), supply)), len(order) - 1)]
    power, credits = flows * (ends[0] - ends[1]), []
    for level in np.percentile(heads, _LEVELS).tolist():
        depth = max(level - float(heads[last]), 0.0)
        price = depth * supply + most @ np.maximum(level - heads - depth, 0.0)
        saving = float(share * (power[ends.max(axis=0) <= level].sum() - price))
        credits.append(Credit(share, level, depth, supply, saving))
    best = max(credits, key=lambda each: each.saving)
    return best if best.saving > _WORTHWHILE * share * np.abs(power).sum() else Credit()


@helper
def credited(zone: Zone, e: int, flow: float, drop: float, share: float) -> float:
    """Bound G - a S for a pipe whose H is at most t at both ends."""
    flow, drop = flow / (1 + share), drop / (1 + share)
    cost = area(zone, e, flow, drop, zone.pipes[e, 2])
    cost = greater(cost, area(zone, e, -flow, -drop, -zone.pipes[e, 3]))
    credit = share * flow * drop
    return greater((1 + share) * (cost - credit + 1e-6 * (cost + abs(credit))), 0.0)
