"""Consecutive stages, joined into one set."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from streamd.core.plain import Floats, Indices
from streamd.estimators.bounds.lp.program import Linear
from streamd.estimators.bounds.problem import Contractor, Curves, Stage, Sweeper, indices


class Modes(NamedTuple):
    """Every choice, flattened. Choice c has the modes from mode_start[c], and likewise columns.

    Its boxes start at box_start[c] in `lower` and `upper`, one mode after another.
    """

    mode_start: Indices
    indicator: Indices
    column_start: Indices
    column: Indices
    box_start: Indices
    lower: Floats
    upper: Floats

    def undecided(self, box: Floats) -> Iterator[tuple[Indices, Indices, Floats]]:
        """Give, for each choice with several modes left, their indicators, its columns and their
        boxes as (2, modes, columns)."""
        possible = box[1, self.indicator] > 0
        counts = np.diff(np.concatenate([[0], np.cumsum(possible)])[self.mode_start])
        for c in np.flatnonzero(counts > 1):
            modes = slice(*self.mode_start[c : c + 2])
            columns = self.column[slice(*self.column_start[c : c + 2])]
            ends = np.array([each[slice(*self.box_start[c : c + 2])] for each in self[-2:]])
            ends = ends.reshape(2, modes.stop - modes.start, len(columns))
            yield self.indicator[modes][possible[modes]], columns, ends[:, possible[modes]]


@dataclass(frozen=True)
class System:
    """The constraints alone. A box for them is an array of shape (2, size)."""

    size: int
    linear: Linear
    curves: Sequence[Curves]
    products: Indices
    modes: Modes
    places: Sequence[Indices]
    """places[s][c] is the system's column for column c of stage s."""
    precision: float
    contractors: Sequence[tuple[Contractor, Indices]] = ()
    """Each with the places of its stage."""
    shared: Indices = field(default_factory=indices)
    sweepers: Sequence[tuple[Sweeper, Indices]] = ()

    def widened(self, box: Floats) -> "System":
        """Allow for the matrix's own error: each side moves out by precision |A| |x|."""
        if not self.precision:
            return self
        start, column, value, lower, upper = self.linear
        size = np.where(np.isfinite(box), np.abs(box), 0.0).max(axis=0)
        margin = self.precision * np.add.reduceat(np.abs(value) * size[column], start[:-1])
        return replace(self, linear=Linear(start, column, value, lower - margin, upper + margin))

    @cached_property
    def drivers(self) -> Indices:
        """The columns whose boxes shape the relaxation."""
        inputs = [group.inputs for group in self.curves]
        modes = self.modes.indicator, self.modes.column
        return np.unique(np.concatenate([*inputs, *self.products[:2], *modes], axis=None))

    @cached_property
    def swept(self) -> Indices:
        """The columns that the plant has its own way to bound."""
        return np.concatenate([indices(), *(at[each.columns] for each, at in self.sweepers)])

    @cached_property
    def boundary(self) -> Indices:
        """Those of them that are no drivers, and yet matter to other bounds or to a test."""
        return np.concatenate([indices(), *(at[each.boundary] for each, at in self.sweepers)])

    @cached_property
    def rank(self) -> Indices:
        """An order of elimination that keeps the factors of every relaxation sparse."""
        if self.size < 16:
            return np.arange(self.size)
        terms = [np.array([group.inputs.ravel(), group.outputs.ravel()]) for group in self.curves]
        columns = [self.linear.column, *(term.T.ravel() for term in [*terms, self.products])]
        lengths = [np.diff(self.linear.start)]
        lengths += [np.full(term.shape[1], len(term)) for term in [*terms, self.products]]
        modes = self.modes
        for c in range(len(modes.box_start) - 1):
            indicators = modes.indicator[modes.mode_start[c] : modes.mode_start[c + 1]]
            columns += [indicators, modes.column[modes.column_start[c] : modes.column_start[c + 1]]]
            lengths.append(indices(len(columns[-1]) + len(indicators)))
        column, start = np.concatenate(columns), _starts(np.concatenate(lengths))
        rows = sparse.csr_array((np.ones(len(column)), column, start), (len(start) - 1, self.size))
        graph = sparse.csc_array(rows.T @ rows + sparse.eye_array(self.size))
        options = {"SymmetricMode": True}
        return indices(splu(graph, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options).perm_c)

    def join(self, boxes: Sequence[Floats]) -> Floats:
        """Return the box that the stages' boxes leave."""
        box = np.array([np.full(self.size, -np.inf), np.full(self.size, np.inf)])
        for place, (lower, upper) in zip(self.places, boxes, strict=True):
            np.maximum.at(box[0], place, lower)
            np.minimum.at(box[1], place, upper)
        return box


def assemble(stages: Sequence[Stage], sums: Sequence[Indices] = ()) -> System:
    """Join stages that follow each other without a gap.

    Each of `sums`, given in the last stage's columns, adds one column at the end for its total.
    """
    places, size = [np.arange(len(stages[0].lower))], len(stages[0].lower)
    parts = [_own_rows(stages[0], places[0])]
    for before, stage in pairwise(stages):
        drift = np.broadcast_to(stage.drift, stage.parameters.shape)
        mine = np.concatenate([stage.states, stage.parameters])
        theirs = places[-1][np.concatenate([before.next_states, before.parameters])]
        change = np.concatenate([np.zeros(len(stage.states)), drift])
        place = np.full(len(stage.lower), -1)
        place[mine[change == 0]] = theirs[change == 0]
        fresh = np.flatnonzero(place < 0)
        place[fresh] = size + np.arange(len(fresh))
        size += len(fresh)
        apart = place[mine] != theirs
        links = np.array([place[mine], theirs])[:, apart]
        parts += [
            _own_rows(stage, place),
            even_rows(links, [1.0, -1.0], -change[apart], change[apart]),
        ]
        places.append(place)
    for columns in sums:
        size = _add_sum(parts, places[-1][columns], size)
    products = [place[stage.products] for stage, place in zip(stages, places, strict=True)]
    curves, modes = _curves(stages, places), _modes(stages, places)
    joined = np.concatenate(products, axis=1)
    contractors = [
        (c, at) for each, at in zip(stages, places, strict=True) for c in each.contractors
    ]
    last, linear = stages[-1], stack(parts)
    shared = places[-1][last.shared]
    sweepers = [(s, at) for each, at in zip(stages, places, strict=True) for s in each.sweepers]
    aids = contractors, shared, sweepers
    return System(size, linear, curves, joined, modes, places, last.precision, *aids)


def even_rows(
    columns: Indices, values: Sequence[Floats | float], lower: Floats, upper: Floats
) -> Linear:
    """Return rows of equal length, from columns of shape (length, rows)."""
    length, count = columns.shape
    value = np.empty((count, length))
    for k, each in enumerate(values):
        value[:, k] = each
    return Linear(np.arange(count + 1) * length, columns.T.ravel(), value.ravel(), lower, upper)


def stack(parts: Sequence[Linear]) -> Linear:
    start = _starts(np.concatenate([part.start[1:] - part.start[:-1] for part in parts]))
    return Linear(start, *(np.concatenate([part[k] for part in parts]) for k in range(1, 5)))


def _starts(lengths: Sequence[int] | Indices) -> Indices:
    start = np.zeros(len(lengths) + 1, dtype=np.int64)
    start[1:] = np.cumsum(lengths)
    return start


def _own_rows(stage: Stage, place: Indices) -> Linear:
    matrix = stage.matrix
    start, column = indices(matrix.indptr), place[matrix.indices]
    return Linear(start, column, matrix.data, stage.row_lower, stage.row_upper)


def _add_sum(parts: list[Linear], columns: Indices, size: int) -> int:
    """Sum in pairs, since one long row would make the factors dense. Return the new size."""
    if len(columns) == 1:
        parts.append(even_rows(np.array([columns, [size]]), [1.0, -1.0], *np.zeros((2, 1))))
        return size + 1
    while pairs := len(columns) // 2:
        totals = size + np.arange(pairs)
        terms = np.array([columns[: 2 * pairs : 2], columns[1 : 2 * pairs : 2], totals])
        parts.append(even_rows(terms, [1.0, 1.0, -1.0], *np.zeros((2, pairs))))
        columns, size = np.concatenate([totals, columns[2 * pairs :]]), size + pairs
    return size


def _curves(stages: Sequence[Stage], places: Sequence[Indices]) -> list[Curves]:
    """Stack the terms that share a curve object, so that one call serves them all."""
    alike: dict[tuple[int, int], list[tuple[Curves, Indices]]] = {}
    for stage, place in zip(stages, places, strict=True):
        for group in stage.curves:
            alike.setdefault((id(group.curve), len(group.inputs)), []).append((group, place))
    return [
        Curves(
            members[0][0].curve,
            np.array([place[group.inputs] for group, place in members]),
            np.array([place[group.outputs] for group, place in members]),
            np.array([group.gain_lower for group, _ in members]),
            np.array([group.gain_upper for group, _ in members]),
        )
        for members in alike.values()
    ]


def _modes(stages: Sequence[Stage], places: Sequence[Indices]) -> Modes:
    pairs = zip(stages, places, strict=True)
    choices = [(choice, place) for stage, place in pairs for choice in stage.choices]
    return Modes(
        _starts([len(choice.indicators) for choice, _ in choices]),
        np.concatenate([indices(), *(place[choice.indicators] for choice, place in choices)]),
        _starts([len(choice.columns) for choice, _ in choices]),
        np.concatenate([indices(), *(place[choice.columns] for choice, place in choices)]),
        _starts([choice.lower.size for choice, _ in choices]),
        np.concatenate([np.empty(0), *(choice.lower.ravel() for choice, _ in choices)]),
        np.concatenate([np.empty(0), *(choice.upper.ravel() for choice, _ in choices)]),
    )
