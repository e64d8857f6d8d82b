"""The most that `scatter` lets the junctions draw together, each with a weight.

No demand is negative, and the groups are nested. So for weights x from 0 to 1, a group draws

    sum of x d  <=  min(the group's own limit, the sum of these bounds over its parts)

Any weights are a sum of such layers, each of the same thickness. Thin layers give the exact
maximum, which is the Lovász extension of the groups' rank function.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from streamd.core.plain import Floats, Indices
from streamd.estimators.bounds.problem import indices
from streamd.estimators.kernels.compiling import helper
from streamd.estimators.kernels.lanes import above, get, put, spread
from streamd.models.network.bounds.pipes import MARGIN

_LAYERS = 8
_NEIGHBOURS = 30


class Limits(NamedTuple):
    """The junctions and groups of one region. The junctions are first, and parts before a whole."""

    node: Indices
    """Each junction has the node at which it draws."""
    most: Floats
    parent: Indices
    """Those that are in no group have the number of items."""

    def total(self, others: Floats) -> float:
        """Bound the sum of the demands and some other withdrawals."""
        sums = np.r_[self.most[: len(self.node)], np.zeros(len(self.most) + 1 - len(self.node))]
        for item, (most, parent) in enumerate(zip(self.most, self.parent, strict=True)):
            sums[parent] += min(sums[item], most)
        return float(sums[-1] + others.sum() + MARGIN * (sums[-1] + np.abs(others).sum()))

    def usual(self, nodes: int) -> Floats:
        """Return what each node draws when its neighbours share their groups' limits evenly."""
        count, top = len(self.node), len(self.most)
        drawn, group = self.most[:count].copy(), self.parent[:count]
        parent, most = np.r_[self.parent, top], np.r_[self.most, np.inf]
        sizes = np.r_[np.ones(count), np.zeros(top + 1 - count)]
        for item in range(top):
            sizes[parent[item]] += sizes[item]
        while (group < top).any():
            total = np.bincount(group, drawn, top + 1)
            share = np.where((total > most) & (sizes <= _NEIGHBOURS), most / (total + 1e-300), 1.0)
            drawn, group = drawn * share[group], parent[group]
        return np.bincount(self.node, drawn, nodes).astype(np.float64)


@dataclass(frozen=True)
class Groups:
    """The columns of the junctions' demands, and then those of their groups."""

    columns: Indices = field(default_factory=indices)
    parent: Indices = field(default_factory=indices)
    """Each has the place of the group that it is a part of, or -1."""
    junctions: int = 0

    def limits(self, terms: sparse.csr_array, box: Floats) -> tuple[Limits, Indices]:
        """Return those that count in some balances, and the columns of their junctions."""
        entries = terms.tocoo()
        item = np.full(box.shape[1], -1)
        item[self.columns[: self.junctions]] = np.arange(self.junctions)
        is_drawn = (item[entries.col] >= 0) & (entries.data == -1)
        columns = indices(entries.col[is_drawn])
        level, groups = item[columns], indices()
        while len(level := np.setdiff1d(self.parent[level], -1)):
            groups = np.union1d(groups, level)
        items = np.r_[item[columns], groups]
        place = np.full(len(self.columns) + 1, len(items))
        place[items] = np.arange(len(items))
        most = np.maximum(box[1, self.columns[items]], 0.0)
        return Limits(indices(entries.row[is_drawn]), most, place[self.parent[items]]), columns


@helper
def most_drawn(limits: Limits, weight: Floats, sums: Floats) -> Any:
    """Bound the sum of weight * demand, for a weight at each node that is not negative.

    `sums` is a table with room for each item and one more.
    """
    node, most, parent = limits
    top, drawn = spread(1e-100), spread(0.0)
    for k in node:
        top = above(get(weight, k), top, get(weight, k), top)
    thickness = top * ((1 + MARGIN) / _LAYERS)
    per_layer = (1 + MARGIN / 2) / thickness
    for layer in range(_LAYERS):
        for item in range(len(node), len(sums)):
            put(sums, item, spread(0.0))
        for item in range(len(most)):
            if item < len(node):
                x = get(weight, node[item]) * per_layer - layer
                part = above(x, 0.0, x, 0.0) * most[item]
            else:
                part = get(sums, item)
            part = above(part, most[item], most[item], part)
            put(sums, parent[item], get(sums, parent[item]) + part)
        drawn += get(sums, len(most))
    return drawn * thickness * (1 + MARGIN)
