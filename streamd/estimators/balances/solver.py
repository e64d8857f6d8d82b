"""Nonlinear reconciliation by successive linearisation, within ranges and inequalities.

Each iteration solves the linear problem, and then moves its answer to the likeliest point within
the limits. The covariance is that of the last linear problem: a binding limit does not narrow it.
"""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from streamd.core.plain import Floats, Indices, Mask
from streamd.estimators.balances.projection import Projection, least_distance

_ITERATIONS = 60
_TOLERANCE = 1e-7
"""An imbalance may be this large, in roughly its standard deviations."""
_SETTLED = 3e-4
"""A step this short, in the same measure, is the last. The next would be smaller still."""
_ACCEPTABLE = 1e-2
_CENTRING_ITERATIONS = 4
_LASTING = 2.0
"""An error of linearisation is much the same in the next steps, so it counts this many times."""
_SECANT = 2.5
"""A secant reaches this many sigmas."""
_CURVED = 1.2
"""A tangent stands while the secant is within this factor of it."""
_OPEN_RANGE = 1e3
"""The spread that stands for a range with an open end, in sizes of the variable."""


@dataclass(frozen=True)
class Linearised:
    """lower <= value <= upper for each relation. The equations come first, then inequalities."""

    value: Floats
    jacobian: Floats
    lower: Floats
    upper: Floats

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value).all() and np.isfinite(self.jacobian).all())


class System(Protocol):
    equations: int
    ranges: Floats
    """(2, n)."""
    is_derived: Mask
    """The next states, whose ranges say nothing that those of the other variables do not."""

    has_kinks: bool
    """Whether some slope may change abruptly, or be zero or infinite at a point."""

    def at(self, z: Floats) -> Linearised: ...


@dataclass(frozen=True)
class Observations:
    """z[columns] = values + root eps."""

    columns: Indices
    values: Floats
    root: Floats


@dataclass(frozen=True)
class Solution:
    """Its rows are the equations and then the observations."""

    point: Floats
    """The point lies within all limits."""
    mean: Floats
    """The mean ignores the limits, or a filter would count them again at every step."""
    root: Floats
    """root root' is the covariance."""
    gain: Floats
    """The change of `mean` for a unit more in the target of each row."""
    signature: Floats
    """The change of `residual` for the same."""
    residual: Floats
    """Standard normal while all is well, with an entry for each redundancy."""
    unobservable: Mask
    """The variables that rest in part on ranges."""
    unbounded: Mask
    """Those of them that rest on an open range, and so on nothing."""

    @property
    def sigmas(self) -> Floats:
        return np.asarray(np.linalg.norm(self.root, axis=1))


def sizes_at(system: System, z: Floats) -> Floats:
    """Return the rough magnitude of each variable, which is never zero."""
    width = system.ranges[1] - system.ranges[0]
    return np.asarray(np.maximum(np.abs(z), np.where((width > 0) & (width < 1), width, 1.0)))


def spread_point(box: Floats, number: int) -> Floats:
    """Return the centre of a box for number 0, and otherwise points spread evenly through it."""
    lower, upper = box
    span = 2 * np.maximum(np.where(np.isfinite(box), np.abs(box), 0.0).max(axis=0), 1.0)
    lower = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper - span, 0.0))
    upper = np.where(np.isfinite(upper), upper, lower + span)
    shares = (0.5 + number * np.sqrt(np.arange(len(lower)) * math.e + 2)) % 1
    return np.asarray(lower + (0.05 + 0.9 * shares) * (upper - lower))


def reconcile(
    system: System, observed: Observations, starts: Iterable[Floats], box: Floats | None = None
) -> Solution | None:
    """Return the solution within `box`, or the ranges, from the first start that leads to one."""
    box = system.ranges if box is None else box
    for start in starts:
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            if solution := _iterate(system, observed, np.clip(start, *box), box):
                return solution
    return None


def secant_sigmas(system: System, solution: Solution, root: Floats) -> Floats:
    """Return the sigmas of the errors `root`, from secants where a slope would mislead.

    At a kink or a root the slope says nothing of what happens a sigma away. So each error is
    followed both ways, the equations are met again there, and the farther move counts.
    """
    z, count = solution.point, system.equations
    here, squares = system.at(z), np.zeros(len(z))
    for column in root.T[root.any(axis=0)]:
        moves = []
        for step in (_SECANT * column, -_SECANT * column):
            # move = step + gain (g(z) + J step - g(z + step))
            error = (here.value + here.jacobian @ step - system.at(z + step).value)[:count]
            moves.append(step + solution.gain[:, :count] @ np.nan_to_num(error, posinf=0, neginf=0))
        squares += np.square(moves).max(axis=0)
    tangent, secant = np.linalg.norm(root, axis=1), np.sqrt(squares) / _SECANT
    misleads = (secant > _CURVED * tangent) | (_CURVED * secant < tangent)
    return np.where(misleads & ~solution.unobservable, secant, tangent)


def linearisation_error(system: System, solution: Solution) -> Floats:
    """Return a root of the covariance that the curvature of the equations adds to a solution.

    While states and parameters are uncertain, a filter that ignores it grows too sure of them.
    """
    z, count = solution.point, system.equations
    here, errors = system.at(z), []
    U, s, _ = np.linalg.svd(solution.root / sizes_at(system, z)[:, None], full_matrices=False)
    # The two longest axes of the covariance, together and opposed, also show a product's error.
    axes = sizes_at(system, z)[:, None] * U[:, :2] * s[:2] * ~solution.unbounded[:, None]
    for signs in ((1, 1), (-1, 1)):
        step = np.clip(z + axes @ signs[: axes.shape[1]], *system.ranges) - z
        # g(z + step) - g(z) - J step
        errors.append((system.at(z + step).value - here.value - here.jacobian @ step)[:count])
    return np.asarray(
        _LASTING * solution.gain[:, :count] @ np.nan_to_num(errors, posinf=0, neginf=0).T
    )


def _iterate(system: System, observed: Observations, z: Floats, box: Floats) -> Solution | None:
    here, count = system.at(z), system.equations
    last, damping, usable = np.zeros(len(z)), 1.0, None
    nearby = None
    for iteration in range(_ITERATIONS if here.is_finite else 0):
        is_centring = iteration < _CENTRING_ITERATIONS
        solution, projection = _linear_step(system, observed, here, z, box, is_centring, nearby)
        step = solution.point - z
        scaled = step / projection.scales
        nearby = projection.scales if np.abs(scaled).max() < 10 else None
        # Steps that swing to and fro without shrinking are cut down until they do.
        swings = scaled @ last < -0.7 * (last @ last)
        damping = damping / 2 if swings else min(1.0, 1.2 * damping)
        share, there = _trusted_share(system, here, z, step, projection, damping)
        if there is None:
            break
        is_linear = all(
            np.array_equal(getattr(here, part), getattr(there, part))
            for part in ("jacobian", "lower", "upper")
        )
        z, here, last = z + share * step, there, scaled
        moved = 0.0 if is_linear else np.abs(scaled[~solution.unobservable]).max(initial=0.0)
        if share < 1 and np.abs(scaled).max() > _TOLERANCE:
            continue
        rounding = 1e-12 * (np.abs(here.jacobian) @ np.abs(z))
        beyond = np.maximum(here.lower - here.value, here.value - here.upper) - rounding
        scales = np.abs(here.jacobian) @ projection.scales + 1e-300
        scales[:count] = projection.row_scales[:count]
        imbalance = (beyond / scales).max(initial=0.0)
        if moved < _SETTLED and imbalance < _TOLERANCE:
            return solution
        if moved < _ACCEPTABLE and imbalance < _ACCEPTABLE**2:
            usable = solution
        elif is_linear and np.abs(scaled).max() < _TOLERANCE:
            break
    return usable


def _trusted_share(
    system: System, here: Linearised, z: Floats, step: Floats, projection: Projection, share: float
) -> tuple[float, Linearised | None]:
    """Shorten a step until the equations are defined at its end, and not far from linear."""
    count, length = system.equations, max(np.abs(step / projection.scales).max(), 1.0)
    for _ in range(30):
        there = system.at(z + share * step)
        error = (there.value - here.value - share * here.jacobian @ step)[:count]
        allowed = 2 * share * length * projection.row_scales[:count]
        if there.is_finite and (np.abs(error) <= allowed).all():
            return share, there
        share /= 2
    return 0.0, None


def _linear_step(
    system: System,
    observed: Observations,
    here: Linearised,
    z: Floats,
    box: Floats,
    is_centring: bool,
    scales: Floats | None,
) -> tuple[Solution, Projection]:
    count, sizes = system.equations, sizes_at(system, z)
    lower, upper = here.lower[:count], here.upper[:count]
    J = np.vstack([here.jacobian[:count], np.eye(len(z))[observed.columns]])
    r = np.append(here.value[:count] - (lower + upper) / 2, z[observed.columns] - observed.values)
    # An equation's error is taken as uniform within its bound, as a sensor's is.
    L = np.zeros((len(J), count + observed.root.shape[1]))
    L[:count, :count], L[count:, count:] = np.diag(upper - lower) / math.sqrt(12), observed.root
    projection = Projection(J, L, sizes, scales)
    mean, root, gain = z + projection.gain @ r, projection.root, -projection.gain
    free, unbounded = np.zeros((len(z), 0)), np.zeros(len(z), dtype=bool)
    if (D := projection.null).size:
        # The ranges, as uniform priors, settle z + D delta and leave all else as it is:
        # delta = (W D)^+ W (centre - z),  with W their inverse standard deviations.
        width = box[1] - box[0]
        is_open = np.isinf(width)
        spread = np.where(is_open, _OPEN_RANGE * (sizes + projection.scales), width / math.sqrt(12))
        W = ~system.is_derived / np.maximum(spread, 1e-9 * sizes)
        centre = np.where(is_open | (not is_centring), z, spread_point(box, 0))
        free = D @ np.linalg.pinv(W[:, None] * D, rcond=1e-14)
        mean = mean + free @ (W * (centre - mean))
        root, gain = root - free * W @ root, gain - free * W @ gain
        unbounded = np.linalg.norm(free[:, is_open], axis=1) > 0.1 * np.linalg.norm(free, axis=1)
    point = _within_limits(here, z, mean, root, free, box, projection.scales)
    solution = Solution(
        point,
        mean,
        np.hstack([root, free]),
        gain,
        -projection.whiten,
        projection.whiten @ r,
        projection.unobservable,
        unbounded,
    )
    return solution, projection


def _within_limits(
    here: Linearised, z: Floats, mean: Floats, root: Floats, free: Floats, box: Floats, d: Floats
) -> Floats:
    """Return the likeliest point within the limits, moving only what is unobservable if it can."""
    is_limit = here.upper > here.lower
    C = np.vstack([np.eye(len(z)), here.jacobian[is_limit]])
    value = np.append(mean, (here.value + here.jacobian @ (mean - z))[is_limit])
    lower, upper = np.append(box[0], here.lower[is_limit]), np.append(box[1], here.upper[is_limit])
    # [C; -C] (point - mean) >= shortfall
    slack = np.tile(1e-2 * _TOLERANCE * (np.abs(C) @ d), 2)
    shortfall = np.append(lower - value, value - upper) - slack
    if (shortfall > 0).any():
        is_finite = np.isfinite(shortfall)
        for moves in (free, np.hstack([root, free])):
            G = np.vstack([C, -C]) @ moves
            G[np.linalg.norm(G, axis=1) < slack] = 0.0
            if (x := least_distance(G[is_finite], shortfall[is_finite])) is not None:
                return np.asarray(np.clip(mean + moves @ x, *box))
    return np.asarray(np.clip(mean, *box))
