"""Whether a record can be fitted, and where the search for its parameters begins."""

from collections.abc import Iterator

import numpy as np

from streamd.core.plain import Floats, Mask
from streamd.estimators.reconcile.equation import (
    INPUT,
    OUTPUT,
    PairRecord,
    Structure,
    inverse,
    lagged,
    recurse,
    regressors,
)
from streamd.estimators.robust import sampled_median

_SIGNIFICANT = 5.0
_PREFILTERS = (0.0, 0.8, 0.97)


def usable(record: PairRecord, structure: Structure) -> int:
    """Return about how many equations are left over once the missing samples are filled in."""
    active = record.active(structure)
    has_input = lagged(record.present[INPUT].astype(float), structure.delay + 1) > 0
    return int(np.count_nonzero(active & record.present[OUTPUT] & has_input))


def needed(parameters: int) -> int:
    """Return the fewest usable equations that a fit is attempted with."""
    return 2 * parameters + 3


def is_excited(record: PairRecord, structure: Structure) -> bool:
    """Say whether the input moves by more than its noise, at steps that have an equation.

    Its spread may show that, or its smoothness, or the output's following it: the last two hold
    even where the stated sigma is too large.
    """
    shift = structure.delay + 1
    x, variances = record.readings[INPUT, :-shift], record.variances[INPUT, :-shift]
    kept = record.active(structure)[shift:] & record.present[INPUT, :-shift]
    x, count = x[kept], np.count_nonzero(kept)
    if count < 3 or x.min() == x.max():
        return False
    x = x - x.mean()
    noisy = np.count_nonzero(~record.resting[:-shift][kept])
    if x @ x / variances[kept].mean() > noisy + _SIGNIFICANT * (np.sqrt(2 * noisy) + 2):
        return True
    change = np.diff(record.filled[OUTPUT])[shift - 1 :][kept]
    limit = _SIGNIFICANT**2 / count * (x @ x)
    is_smooth = (x[1:] @ x[:-1]) ** 2 > limit * (x @ x)
    return bool(is_smooth or (x @ change) ** 2 > limit * (change @ change))


def candidates(record: PairRecord, structure: Structure) -> Iterator[Floats]:
    """Yield least-squares fits to the record as it is, and through two low-pass filters.

    Noise in past outputs biases the first; the filters remove most of it for a slow plant.
    """
    rows = np.vstack([regressors(structure, record.filled, record.basis), record.filled[OUTPUT]])
    rows *= _trusted(record, structure)
    for pole in _PREFILTERS:
        filtered = recurse([pole], rows) if pole else rows
        moments = filtered @ filtered.T
        yield inverse(moments[:-1, :-1]) @ moments[:-1, -1]


def misfit(imbalance: Floats, active: Mask) -> float:
    """Return a variance for the imbalance of the equations that a few gross errors cannot move."""
    squares = imbalance[active] ** 2
    return float(np.minimum(squares, 100 * sampled_median(squares)).mean())


def _trusted(record: PairRecord, structure: Structure) -> Mask:
    """Return the equations that do not lean on the line drawn across a long gap."""
    near = record.present.copy()
    near[:, 1:] |= record.present[:, :-1]
    near[:, :-1] |= record.present[:, 1:]
    has_input = lagged(near[INPUT].astype(float), structure.delay + 1) > 0
    trusted: Mask = record.active(structure) & near[OUTPUT] & has_input
    return trusted
