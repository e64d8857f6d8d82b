"""What each junction may draw: on its own, as its share of a zone, and together with neighbours."""

from typing import Any

import numpy as np

from streamd.core.plain import Floats, Indices, Mask
from streamd.estimators.bounds.problem import Span, StageBuilder
from streamd.models.network.bounds.groups import Groups
from streamd.models.network.hydraulics.laws import LINE
from streamd.models.network.hydraulics.plant import Conditions, Plant
from streamd.models.network.hydraulics.scatter import Scatter

Shares = tuple[Indices, Indices, Floats, Floats]
"""Junctions, and for each a column, a share and (2,) strays: demand - share * column in strays."""


def supplied_demands(plant: Plant, conditions: Conditions) -> Floats:
    """Return (2, nodes): the range of each demand while the junction has water."""
    tolerances, nominal = plant.tolerances, conditions.nominal
    factors = np.c_[tolerances.multipliers, [1.0, 1.0]][:, tolerances.zone]
    if tolerances.scatter:
        factors = factors * np.array(tolerances.scatter.multiples)[:, None]
    corners = (nominal[:, None] * factors).reshape(4, -1)
    boxes = np.array(tolerances.demand.around(corners.min(axis=0), corners.max(axis=0)))
    for node, reading in conditions.metered.items():
        boxes[:, node] = hull(boxes[:, node], reading)
    return boxes


def demand_boxes(plant: Plant, conditions: Conditions) -> Floats:
    """Return (2, nodes): the range of each demand."""
    boxes, short = supplied_demands(plant, conditions), list(conditions.unsupplied)
    boxes[:, short] = np.minimum(boxes[0, short], 0.0), np.maximum(boxes[1, short], 0.0)
    return boxes


def add_shares(
    builder: StageBuilder, plant: Plant, conditions: Conditions, multipliers: Indices, boxes: Floats
) -> tuple[Shares, Groups]:
    """Tie the demands to the columns of their zones' multipliers."""
    tolerances, errors = plant.tolerances, plant.tolerances.demand
    # A metered junction draws what its meter says, which may be unlike the rest of its zone.
    follows = np.ones(len(plant.elevation), dtype=bool)
    follows[[*conditions.metered, *conditions.unsupplied]] = False
    if scatter := tolerances.scatter:
        multipliers = np.r_[multipliers, builder.variable(1.0, 1.0)]
        nodes, shares = scatter.junctions, np.ones(len(scatter.junctions))
        least, most = conditions.nominal[:, nodes] * (1 + np.outer([-1, 1], errors.relative[nodes]))
        followers = follows[nodes] & (least >= 0) & (errors.relative[nodes] <= 1)
        groups = _add_groups(builder, scatter, multipliers, least, most, followers)
        columns = groups.columns[: len(nodes)]
        strays = np.array([errors.below[nodes], errors.above[nodes]])
    else:
        nodes = np.flatnonzero(tolerances.zone >= 0)
        (least, most), groups = conditions.nominal[:, nodes], Groups()
        columns, followers = multipliers[tolerances.zone[nodes]], follows[nodes]
        largest, shares = tolerances.multipliers[1, tolerances.zone[nodes]], (least + most) / 2
        spread = (most - shares + errors.relative[nodes] * np.maximum(-least, most)) * largest
        strays = np.array([errors.below[nodes] - spread, errors.above[nodes] + spread])
    strays = np.where(followers, strays, boxes[:, nodes])
    return (nodes, columns, shares * followers, strays), groups


def _add_groups(
    builder: StageBuilder,
    scatter: Scatter,
    multipliers: Indices,
    least: Floats,
    most: Floats,
    followers: Mask,
) -> Groups:
    """Add a column for the demand of each junction and group."""
    lower, upper = scatter.bounds(least * followers, most * followers)
    columns = builder.curve(LINE, multipliers[scatter.zones], (lower, upper))
    parts, groups = scatter.parts.tocoo(), columns[len(least) :]
    builder.sparse_rows(
        np.r_[parts.row, np.arange(len(groups))],
        np.r_[columns[parts.col], groups],
        np.r_[parts.data, -np.ones(len(groups))],
        np.zeros(len(groups)),
        0.0,
    )
    parent = np.full(len(columns), -1)
    parent[parts.col] = len(least) + parts.row
    return Groups(columns, parent, len(least))


def hull(first: Any, second: Span) -> Span:
    return min(first[0], second[0]), max(first[1], second[1])
