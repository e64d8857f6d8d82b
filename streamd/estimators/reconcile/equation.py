"""The ARX equation, and the readings that it is laid over.

    y(k) = sum a_i y(k-i) + sum b_i x(k-delay-i) + basis(k) . c + e(k)

The parameters are one vector, theta = (a, b, c). Both signals are one array z of shape (2, N),
the input first. The papers write the equations of all steps as M(theta) z = 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from streamd.core.plain import Floats, Mask
from streamd.estimators.robust import sampled_median

INPUT, OUTPUT = 0, 1


@dataclass(frozen=True)
class Structure:
    poles: int
    """How many a there are."""
    inputs: int
    """How many b there are."""
    delay: int = 0

    @property
    def size(self) -> int:
        return self.poles + self.inputs

    @property
    def reach(self) -> int:
        """How many steps one equation looks back."""
        return max(self.poles, self.inputs + self.delay)

    @property
    def terms(self) -> list[tuple[int, int]]:
        """The signal and the lag that each of a and b multiplies."""
        outputs = [(OUTPUT, i + 1) for i in range(self.poles)]
        return outputs + [(INPUT, self.delay + i + 1) for i in range(self.inputs)]


@dataclass(frozen=True)
class PairRecord:
    """Readings at equal steps, of one event or of several laid end to end."""

    readings: Floats
    """(2, N), NaN where a sample is missing."""
    variances: Floats
    """(2, N), positive and finite throughout."""
    basis: Floats
    """(K, N), the functions that the baseline is made of."""
    position: NDArray[np.int64]
    """(N,), the steps since the start of the sample's event."""
    broken: Mask
    """(N,), the steps whose equation is known not to hold."""

    @classmethod
    def of(cls, readings: Floats, variances: Floats, basis: Floats | None = None) -> Self:
        """Return the record of one event."""
        count = readings.shape[1]
        return cls(
            readings,
            np.broadcast_to(variances, readings.shape),
            np.empty((0, count)) if basis is None else basis,
            np.arange(count),
            np.zeros(count, dtype=bool),
        )

    @classmethod
    def join(cls, events: "list[PairRecord]") -> Self:
        return cls(
            np.hstack([event.readings for event in events]),
            np.hstack([event.variances for event in events]),
            np.hstack([event.basis for event in events]),
            np.hstack([event.position for event in events]),
            np.hstack([event.broken for event in events]),
        )

    def __len__(self) -> int:
        return len(self.position)

    @cached_property
    def present(self) -> Mask:
        return ~np.isnan(self.readings)

    @cached_property
    def filled(self) -> Floats:
        """The readings with straight lines across the gaps."""
        filled = self.readings.copy()
        for signal, known in zip(filled, self.present, strict=True):
            if not known.any():
                signal[:] = 0.0
            elif not known.all():
                gaps = np.flatnonzero(~known)
                signal[gaps] = np.interp(gaps, np.flatnonzero(known), signal[known])
        return filled

    @cached_property
    def noise(self) -> Floats:
        """(2,), the usual variance of each sensor."""
        return np.array([sampled_median(row) for row in self.variances])

    @cached_property
    def vague(self) -> Floats:
        """(2, 1), the variance that leaves a sample without weight.

        It is finite so that the equations stay banded and definite, and limited so that
        eliminating the sample leaves enough digits.
        """
        spread = 1e4 * self.filled.var(axis=1)
        limited: Floats = np.clip(spread, 1e7 * self.noise, 1e11 * self.noise)
        return limited[:, None]

    @cached_property
    def resting(self) -> Mask:
        """(N,), the input readings in a run of three or more equal values."""
        x = self.readings[INPUT]
        return runs_of_three((x[1:-1] == x[:-2]) & (x[1:-1] == x[2:]), len(x))

    def active(self, structure: Structure) -> Mask:
        """Return the steps that have an equation."""
        return (self.position >= structure.reach) & ~self.broken

    def part(self, first: int, end: int) -> Self:
        """Return some of the steps. The first of them begins an event."""
        steps = slice(first, end)
        position = np.minimum(self.position[steps], np.arange(end - first))
        rows = (self.readings[:, steps], self.variances[:, steps], self.basis[:, steps])
        return type(self)(*rows, position, self.broken[steps])

    def without(self, samples: Mask) -> Self:
        return replace(self, readings=np.where(samples, np.nan, self.readings))


class Equation:
    """M(theta) for given parameters, as two short filters."""

    def __init__(self, structure: Structure, theta: Floats) -> None:
        self.structure = structure
        self.theta = theta
        self.a = theta[: structure.poles]
        self.b = theta[structure.poles : structure.size]
        self.c = theta[structure.size :]
        self.kernels = (-self.b, np.concatenate(([1.0], -self.a)))
        self.lags = (structure.delay + 1, 0)

    def apply(self, signal: int, values: Floats) -> Floats:
        """Return one signal's part of M z."""
        return lagged(np.convolve(values, self.kernels[signal])[: len(values)], self.lags[signal])

    def transposed(self, multipliers: Floats) -> Floats:
        """Return M' times a vector, shaped as z."""
        return np.array([self.apply(s, multipliers[::-1])[::-1] for s in (INPUT, OUTPUT)])

    def imbalance(self, z: Floats, basis: Floats) -> Floats:
        """Return by how much each step misses its equation."""
        total = self.apply(INPUT, z[INPUT]) + self.apply(OUTPUT, z[OUTPUT])
        return total - self.c @ basis if len(self.c) else total

    def covariance(self, signal: int, variances: Floats) -> Floats:
        """Return one signal's part of M V M' for diagonal V, as LAPACK's lower bands."""
        kernel, count = self.kernels[signal], len(variances)
        variances = lagged(variances, self.lags[signal])
        bands = np.zeros((max(map(len, self.kernels)), count))
        for offset in range(len(kernel)):
            products = kernel[offset:] * kernel[: len(kernel) - offset]
            bands[offset] = np.convolve(variances, products)[:count]
        return bands

    @property
    def roots(self) -> NDArray[np.complex128]:
        return np.roots(self.kernels[OUTPUT]).astype(complex)


def regressors(structure: Structure, z: Floats, basis: Floats) -> Floats:
    """Return what each parameter multiplies, one row each."""
    rows = np.zeros((structure.size + len(basis), z.shape[1]))
    for row, (signal, lag) in zip(rows, structure.terms, strict=False):
        row[lag:] = z[signal, :-lag]
    rows[structure.size :] = basis
    return rows


def runs_of_three(starts: Mask, count: int) -> Mask:
    """Return the samples covered by runs of three that begin at `starts`."""
    covered = np.zeros(count, dtype=bool)
    for part in (covered[:-2], covered[1:-1], covered[2:]):
        part |= starts
    return covered


def lagged(values: Floats, steps: int) -> Floats:
    """Return values(k - steps), zero before the start."""
    if steps == 0:
        return values
    return np.concatenate((np.zeros(min(steps, len(values))), values[:-steps]))


def recurse(a: Floats | list[float], drive: Floats) -> Floats:
    """Return y(k) = sum a_i y(k-i) + drive(k) from rest, along the last axis."""
    bands = np.empty((len(a) + 1, drive.shape[-1]), order="F")
    bands[0], bands[1:] = 1.0, -np.asarray(a)[:, None]
    response: Floats = lapack.dtbtrs(bands, drive.T, uplo="L", diag="U")[0].T
    return response


def inverse(matrix: Floats) -> Floats:
    """Invert a symmetric semi-definite matrix whose rows may be in any units.

    A direction that it does not determine comes out huge, never as zero or as an error.
    """
    scale = 1 / np.sqrt(np.maximum(np.diag(matrix), 1e-200))
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    vectors *= scale[:, None]
    result: Floats = (vectors / np.maximum(values, 1e-15)) @ vectors.T
    return result


def square_root(matrix: Floats) -> Floats:
    """Return R with R R' = matrix, so that products with it stay semi-definite in rounding."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-200))
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    root: Floats = scale[:, None] * vectors * np.sqrt(np.maximum(values, 1e-15))
    return root
