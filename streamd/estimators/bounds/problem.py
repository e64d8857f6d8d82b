"""One step of a plant, as the bounds engine sees it.

A stage is a set of points: columns with boxes, tied by linear rows, curves, products and choices.
Its maker promises one thing: while the stated error bounds hold, the true values are a point of
the set. Numbers are taken as exact, so a maker allows for its own rounding in the sides it gives.

Boxes may be infinite, but a row is of little use until its columns are bounded, so give a finite
box, however wide, to whatever no curve, product or row bounds from the others.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from streamd.core.plain import Floats, Indices
from streamd.estimators.bounds.curves import Curve

Span = tuple[float, float]
LEAK = "leak/"
_LONGEST_ROW = 12
_MOST_LISTED = 20
_LARGE = 500


def indices(values: ArrayLike = ()) -> Indices:
    return np.atleast_1d(np.asarray(values, dtype=np.int64))


@dataclass(frozen=True)
class Curves:
    """x[outputs] = g * curve(x[inputs]), for some g between the gains, which are not negative."""

    curve: Curve
    inputs: Indices
    outputs: Indices
    gain_lower: Floats
    gain_upper: Floats


@dataclass(frozen=True)
class Choice:
    """The point lies in one of several boxes, the modes. That mode's indicator is 1, the rest 0."""

    indicators: Indices
    columns: Indices
    lower: Floats
    """(modes, columns); infinite where a mode says nothing about a column."""
    upper: Floats


@dataclass(frozen=True, slots=True)
class Measurement:
    """A sensor confines a column, unless diagnosis sets the sensor aside.

    The box of the column itself must not depend on the reading, nor may anything else in the
    stage but a `Premise`, or the sensor could not be blamed or set aside.
    """

    sensor: str
    column: int
    lower: float
    upper: float
    value: float
    """The reading, in the column's unit. NaN for a box that is not shown to people."""
    unit: str | None = None
    offset: float = 0.0
    scale: float = 1.0
    """People are shown scale * column + offset, in `unit`."""

    def fits(self, box: Floats) -> bool:
        return bool(self.lower <= box[1, self.column] and self.upper >= box[0, self.column])


@dataclass(frozen=True, slots=True)
class Premise:
    """A box on a column that holds only while none of several causes is under suspicion."""

    column: int
    lower: float
    upper: float
    rests_on: frozenset[str]
    """Sensors and fault labels. `leak/` alone stands for every leak."""


@dataclass(frozen=True)
class Caveat:
    """Subjects for which the model may not hold, each if its column gets as low as a limit."""

    key: str
    """The diagnostics list them under this key."""
    subjects: Sequence[str]
    columns: Indices
    limits: Floats
    side: int = 0
    """The end of the box that counts: 0 if it may be that low, and 1 if it must be."""


class Contractor(Protocol):
    """What follows from a stage as a whole, which no single row or term shows."""

    @property
    def comes_first(self) -> bool:
        """Whether even the search for a point is lost without it."""

    def narrow(self, box: Floats) -> None:
        """Narrow a box of the stage in place, and cut off none of the stage's points in it."""


class Depth(IntEnum):
    """How much work a sweeper spends on one bound."""

    ROUGH = 0
    FINE = 1
    WEIGHED = 2
    """The readings are weighed against each other, as a linear program does."""
    CURVED = 3
    """The curves themselves count, for boxes so wide that straight lines enclose them poorly."""


class Sweeper(Protocol):
    """A plant's own way to bound some of its columns, far quicker than a linear program each."""

    @property
    def columns(self) -> Indices:
        """Those that it bounds, or leaves to propagation with nothing lost."""

    @property
    def boundary(self) -> Indices:
        """Those of them that are no drivers, and yet matter to other bounds or to a test."""

    def narrow(self, box: Floats, columns: Indices, depth: Depth) -> float:
        """Narrow those columns of a box in place, like a `Contractor`, and return the work."""


class Screen(Protocol):
    """A plant's own test of its leaks one by one, which must be the first of its faults."""

    @property
    def zones(self) -> Indices:
        """Give each leak a number that it shares with those that can be tested in one box."""

    @property
    def total(self) -> int:
        """The column of the leaks' sum."""

    def sizes(self, box: Floats, leaks: Indices, work: float) -> tuple[Floats, float]:
        """Bound each of some leaks, given by their places, if it is the only one of them.

        The bounds of one that is impossible cross. Also return the work, which ends near `work`.
        """


@dataclass(frozen=True)
class Faults:
    """Columns that are zero in a healthy plant, and within their boxes while under suspicion.

    Each box includes zero. Labels that start with `leak/` are leaks. Every stage of a plant has
    the same labels. Keep neighbours close in the order: runs of labels are tested together.
    """

    labels: Sequence[str] = ()
    columns: Indices = field(default_factory=indices)
    unit: str | None = None
    scale: float = 1.0
    """People are shown scale * column, in `unit`."""
    screen: Screen | None = None


@dataclass(frozen=True)
class Stage:
    """Make one with `StageBuilder`.

    To be quick, build one template and give each step a `dataclasses.replace` of it with new
    `lower`, `upper`, `row_lower`, `row_upper` and `measurements`. Stages may also differ in
    structure, as long as states, parameters, fault labels and `wanted` keep their order.
    """

    lower: Floats
    upper: Floats
    matrix: Any
    """Sparse (rows, columns), in CSR form: row_lower <= matrix @ x <= row_upper."""
    row_lower: Floats
    row_upper: Floats
    curves: Sequence[Curves]
    products: Indices
    """(3, count): x[products[2]] = x[products[0]] * x[products[1]]."""
    choices: Sequence[Choice]
    measurements: Sequence[Measurement] = ()
    premises: Sequence[Premise] = ()
    faults: Faults = field(default_factory=Faults)
    states: Indices = field(default_factory=indices)
    """Equal to the previous stage's `next_states`; just their boxes at the start or after a gap.

    Anything can be handed on this way, such as a tank's inflow or a pump's mode indicator.
    """
    next_states: Indices = field(default_factory=indices)
    parameters: Indices = field(default_factory=indices)
    """The same in every stage, up to `drift`. What is learnt about them is kept."""
    drift: Floats | float = 0.0
    """The most that each parameter changes in one step."""
    wanted: Indices = field(default_factory=indices)
    """The columns to bound as tightly as the effort allows. With none, only alarms are sought."""
    precision: float = 0.0
    """The relative error of the matrix's entries, for a plant whose columns have no finite box."""
    last_resort: frozenset[str] = frozenset()
    """Causes that could explain almost anything. They are suspected only if nothing else is."""
    needs_window: bool = True
    """False if the readings of the step before say all that a window could about the states."""
    caveats: Sequence[Caveat] = ()
    contractors: Sequence[Contractor] = ()
    sweepers: Sequence[Sweeper] = ()
    shared: Indices = field(default_factory=indices)
    """A few columns that many terms depend on. They get a linear program at every effort."""

    @property
    def is_linear(self) -> bool:
        return not (self.curves or self.products.size or self.choices)

    @property
    def is_large(self) -> bool:
        """Whether diagnosis has to be sparing with its tests."""
        return bool(self.sweepers) and len(self.lower) > _LARGE

    @property
    def stands_alone(self) -> bool:
        """Whether the stage is too large, and too loosely tied, to be solved with earlier ones."""
        is_tied = self.needs_window and len(self.states) + len(self.parameters) > 0
        return self.is_large and not is_tied

    def can_show(self, causes: frozenset[str]) -> bool:
        """Whether any of the causes could contradict this step. A silent sensor cannot."""
        return not causes.isdisjoint({*self.sensors(), *self.faults.labels})

    def box(self, suspected: frozenset[str] = frozenset()) -> Floats:
        """Return (lower, upper) for when the suspected sensors and faults may be at fault."""
        box = np.array([self.lower, self.upper], dtype=np.float64)
        absent = self.faults.columns[[label not in suspected for label in self.faults.labels]]
        box[:, absent] = 0.0
        if any(cause.startswith(LEAK) for cause in suspected):
            suspected |= {LEAK}
        limits: list[Measurement | Premise] = [
            *(each for each in self.measurements if each.sensor not in suspected),
            *(each for each in self.premises if suspected.isdisjoint(each.rests_on)),
        ]
        for limit in limits:
            box[0, limit.column] = max(box[0, limit.column], limit.lower)
            box[1, limit.column] = min(box[1, limit.column], limit.upper)
        return box

    def caveats_in(self, box: Floats) -> dict[str, list[str]]:
        """Return, by key, the first subjects of the caveats that apply to a solved box."""
        found: dict[str, dict[str, None]] = {}
        for each in self.caveats:
            for place in np.flatnonzero(box[each.side, each.columns] <= each.limits).tolist():
                found.setdefault(each.key, {})[each.subjects[place]] = None
        return {key: list(subjects)[:_MOST_LISTED] for key, subjects in found.items()}

    def sensors(self) -> set[str]:
        """Return the sensors that confine this stage."""
        named = {cause for premise in self.premises for cause in premise.rests_on}
        bounding = {m.sensor for m in self.measurements if m.lower > -np.inf or m.upper < np.inf}
        return bounding | (named - {LEAK, *self.faults.labels})


class StageBuilder:
    """Collects a stage. Arguments are arrays with one entry for each item, or scalars for all."""

    def __init__(self) -> None:
        self.size = 0
        self.row_count = 0
        self._boxes: list[Floats] = [np.empty((2, 0))]
        self._sides: list[Floats] = [np.empty((2, 0))]
        self._entries: list[tuple[Indices, Indices, Floats]] = [(indices(), indices(), np.empty(0))]
        self._curves: list[Curves] = []
        self._products: list[Indices] = [np.empty((3, 0), dtype=np.int64)]
        self._choices: list[Choice] = []

    def variables(self, lower: ArrayLike, upper: ArrayLike, count: int | None = None) -> Indices:
        """Add columns and return their numbers."""
        box = _pairs(lower, upper, count)
        self._boxes.append(box)
        self.size += box.shape[1]
        return np.arange(self.size - box.shape[1], self.size)

    def variable(self, lower: float = -np.inf, upper: float = np.inf) -> int:
        return int(self.variables(lower, upper)[0])

    def sparse_rows(
        self,
        row: ArrayLike,
        column: ArrayLike,
        coefficient: ArrayLike,
        lower: ArrayLike,
        upper: ArrayLike,
    ) -> Indices:
        """Add a row for each pair of sides, from entries whose `row` counts from zero."""
        sides = _pairs(lower, upper)
        values = np.broadcast_to(np.asarray(coefficient, dtype=np.float64), indices(row).shape)
        self._entries.append((indices(row) + self.row_count, indices(column), values))
        self._sides.append(sides)
        self.row_count += sides.shape[1]
        return np.arange(self.row_count - sides.shape[1], self.row_count)

    def rows(
        self, terms: Sequence[tuple[ArrayLike, ArrayLike]], lower: ArrayLike, upper: ArrayLike
    ) -> Indices:
        """Add rows of one shape, from (columns, coefficients) for each of their terms."""
        count = len(indices(terms[0][0]))
        return self.sparse_rows(
            np.tile(np.arange(count), len(terms)),
            np.concatenate([np.broadcast_to(indices(columns), count) for columns, _ in terms]),
            np.concatenate([np.broadcast_to(factors, count) for _, factors in terms]),
            *_pairs(lower, upper, count),
        )

    def row(self, terms: Mapping[int, float], lower: float, upper: float) -> int:
        """Add lower <= sum of coefficient * column <= upper."""
        zeros = [0] * len(terms)
        return int(self.sparse_rows(zeros, list(terms), list(terms.values()), lower, upper)[0])

    def curve(
        self, curve: Curve, inputs: ArrayLike, gain: tuple[ArrayLike, ArrayLike] = (1.0, 1.0)
    ) -> Indices:
        """Add columns that equal gain * curve(inputs), and return them.

        The gain is anywhere in its interval, anew at each step. That is far cheaper than a
        product with a parameter, so keep products for what is to be learnt.
        """
        inputs = indices(inputs)
        outputs = self.variables(-np.inf, np.inf, len(inputs))
        gains = _pairs(*gain, len(inputs))
        if np.any(gains[0] < 0):
            raise ValueError("a curve's gain must not be negative")
        if len(inputs):
            self._curves.append(Curves(curve, inputs, outputs, gains[0], gains[1]))
        return outputs

    def product(self, left: ArrayLike, right: ArrayLike) -> Indices:
        """Add columns that equal left * right, and return them."""
        left, right = np.broadcast_arrays(indices(left), indices(right))
        outputs = self.variables(-np.inf, np.inf, len(left))
        self._products.append(np.array([left, right, outputs]))
        return outputs

    def choice(self, modes: Sequence[Mapping[int, Span]]) -> Indices:
        """Require one of several modes, each a box on some columns. Return their indicators.

        To make an equation hold in one mode only, give its residual a column and confine that.
        A check valve, with gap = head drop - loss(flow), is
        `[{flow: (0, inf), gap: (0, 0)}, {flow: (0, 0), gap: (-inf, 0)}]`.
        Indicators are columns like any other: rows can tie them, and a status sensor is a
        `Measurement` of one.
        """
        columns = sorted({int(column) for mode in modes for column in mode})
        boxes = np.array(
            [[mode.get(column, (-np.inf, np.inf)) for column in columns] for mode in modes],
            dtype=np.float64,
        ).reshape(len(modes), len(columns), 2)
        indicators = self.variables(0.0, 1.0, len(modes))
        self.row(dict.fromkeys(indicators.tolist(), 1.0), 1.0, 1.0)
        self._choices.append(Choice(indicators, indices(columns), boxes[..., 0], boxes[..., 1]))
        return indicators

    def build(self, **roles: Any) -> Stage:
        """Return the stage. `roles` are the fields of `Stage` from `measurements` on."""
        while self._split_long_rows():
            pass
        row, column, value = self._entries[0]
        matrix = sparse.csr_array((value, (row, column)), shape=(self.row_count, self.size))
        matrix.eliminate_zeros()
        for name in roles.keys() & {"states", "next_states", "parameters", "wanted"}:
            roles[name] = indices(roles[name])
        lower, upper = np.concatenate(self._boxes, axis=1)
        row_lower, row_upper = np.concatenate(self._sides, axis=1)
        products = np.concatenate(self._products, axis=1)
        curves, choices = tuple(self._curves), tuple(self._choices)
        return Stage(lower, upper, matrix, row_lower, row_upper, curves, products, choices, **roles)

    def _split_long_rows(self) -> bool:
        """Sum long rows in parts, since each row makes a dense block in the solver's factors."""
        row, column, value = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        long = np.bincount(row)[row] > _LONGEST_ROW
        self._entries = [(row[~long], column[~long], value[~long])]
        for each in np.unique(row[long]):
            entries = np.flatnonzero(row == each)
            part = np.arange(len(entries)) // 4
            sums = self.variables(-np.inf, np.inf, part[-1] + 1)
            self._entries.append((np.full(len(sums), each), sums, np.ones(len(sums))))
            self.sparse_rows(
                np.concatenate([part, np.arange(len(sums))]),
                np.concatenate([column[entries], sums]),
                np.concatenate([value[entries], -np.ones(len(sums))]),
                np.zeros(len(sums)),
                0.0,
            )
        return bool(long.any())


def _pairs(lower: ArrayLike, upper: ArrayLike, count: int | None = None) -> Floats:
    pairs = np.array(np.broadcast_arrays(np.atleast_1d(lower), upper), dtype=np.float64)
    return pairs if count is None else np.broadcast_to(pairs, (2, count)).copy()
