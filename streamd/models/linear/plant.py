"""Turns the settings into checked matrices in discrete time, and analyses their structure."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.linalg import matrix_balance, null_space, orth

from streamd.core.errors import KeyPath, Problem, SettingsError
from streamd.core.intervals import LARGEST
from streamd.core.plain import Floats, Mask
from streamd.estimators.kalman.discrete import step_matrices, step_noise
from streamd.models.base import ModelContext
from streamd.models.filtering import noise_problems
from streamd.models.linear.settings import LinearSettings


@dataclass(frozen=True)
class Plant:
    A: Floats
    B: Floats
    C: Floats
    Q: Floats
    offset: Floats
    process_error: Floats | None
    initial_value: Floats
    initial_sigma: Floats
    initial_error: Floats
    """Infinite where none is given."""

    def redundancy(self) -> Mask:
        """Return which outputs depend, at once or later, on a state that each output reads."""
        reads = (self.C != 0).astype(float)
        reach = np.eye(len(self.A)) + (self.A != 0)
        for _ in range(len(self.A).bit_length()):
            reach = np.sign(reach @ reach)
        linked: Mask = reads @ (reads @ reach).T > 0
        return linked

    def unobservable(self) -> list[int]:
        """Return the states that no record of the outputs could determine."""
        n = len(self.A)
        # Without its mean diagonal, the A of a short step is no longer nearly the identity.
        A, (scale, _) = matrix_balance(
            self.A - np.eye(n) * self.A.trace() / n, permute=False, separate=True
        )
        A = A / (np.abs(A).max() or 1.0)
        rows = self.C * scale
        seen = orth((rows / np.abs(rows).max(axis=1, keepdims=True)).T)
        for _ in range(n):
            seen = orth(np.hstack([seen, A.T @ seen]), rcond=1e-11)
        hidden = np.abs(null_space(seen.T)).sum(axis=1)
        return [i for i in range(n) if hidden[i] > 1e-6]

    def correction_shape(self) -> Floats:
        """Return Q, or if some output never feels Q directly, a covariance that reaches it."""
        shape, later = self.Q, self.Q
        for _ in range(len(self.A)):
            if (np.diag(self.C @ shape @ self.C.T) > 0).all():
                return shape
            later = self.A @ later @ self.A.T
            shape = shape + later
        # The model calls these states free of noise, but the correction must be able to move them.
        floor = 1e-6 * np.where(shape.diagonal() > 0, 0.0, self.initial_sigma**2)
        return shape + np.diag(floor if floor.any() else 1e-12 * (shape.diagonal() == 0))


def checked_plant(settings: LinearSettings, context: ModelContext) -> Plant:
    """Return the plant, or raise SettingsError with everything that is wrong with it."""
    check = _Checker(settings)
    check.names(context)
    A = check.matrix("A", settings.A, "states", "states")
    B = check.matrix("B", settings.B, "states", "inputs")
    C = check.matrix("C", settings.C, "outputs", "states")
    Q = check.noise()
    offset = check.vector(("offset",), settings.offset)
    process_error = check.vector(("process_error",), settings.process_error)
    value, sigma, error = (
        check.vector(("initial", key), getattr(settings.initial, key))
        for key in ("value", "sigma", "error")
    )
    if value is None and error is not None:
        check.refuse(("initial", "error"), "bounds the error of initial.value, which is not given")
    if check.problems:
        raise SettingsError(check.problems)

    n = len(A)
    offset = np.zeros(n) if offset is None else offset
    if settings.continuous:
        A, B, offset, Q = _discretised(A, B, offset, Q, settings.step)
    if settings.Q is None and process_error is not None:
        Q = np.diag(process_error**2 / 3)
    if sigma is None and error is not None:
        sigma = error / np.sqrt(3)
    elif sigma is None:
        sigmas = [context.sensor(name).sigma_at(1.0) for name in settings.outputs]
        resolution = (sigmas / np.abs(C).max(axis=1)).max()
        sigma = np.full(n, resolution * (1e4 if value is None else 30))
    value = np.zeros(n) if value is None else value
    error = np.full(n, np.inf) if error is None else error
    return Plant(A, B, C, Q, offset, process_error, value, sigma, error)


def _discretised(
    A: Floats, B: Floats, offset: Floats, Q: Floats, seconds: float
) -> tuple[Floats, Floats, Floats, Floats]:
    with np.errstate(all="ignore"):
        F, G, _ = step_matrices(A, np.column_stack([B, offset]), seconds)
        Q = step_noise(A, Q, seconds)
    if not np.abs(F).max() < LARGEST:
        message = "grows without limit within one step; with continuous: true, rates are per second"
        raise SettingsError([Problem(("A",), message)])
    return F, G[:, :-1].copy(), G[:, -1].copy(), Q


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


class _Checker:
    """Collects problems. A matrix that is refused comes back as zeros, so checking can go on."""

    def __init__(self, settings: LinearSettings) -> None:
        self.problems: list[Problem] = []
        self._settings = settings

    def refuse(self, path: KeyPath, message: str) -> None:
        self.problems.append(Problem(path, message))

    def names(self, context: ModelContext) -> None:
        settings = self._settings
        for key in ("states", "inputs", "outputs"):
            names = getattr(settings, key)
            if not names and key != "inputs":
                self.refuse((key,), "expected at least one name")
            for name, times in Counter(names).items():
                if times > 1:
                    self.refuse((key,), f"'{name}' is listed {times} times")
        for i, name in enumerate(settings.inputs):
            if name in settings.outputs:
                self.refuse(("inputs", i), f"'{name}' is an output too; expected one or the other")
        outputs: dict[KeyPath, str] = {("outputs", i): s for i, s in enumerate(settings.outputs)}
        self.problems += noise_problems(context, outputs)

    def matrix(self, key: str, rows: list[list[float]] | None, down: str, across: str) -> Floats:
        height, width = len(getattr(self._settings, down)), len(getattr(self._settings, across))
        known = len(self.problems)
        if not rows or not any(rows):
            if width:
                self.refuse((key,), f"required, as the model has {across}")
            return np.zeros((height, width))
        if width == 1 and [len(row) for row in rows] == [height]:
            rows = [[number] for number in rows[0]]
        if len(rows) != height:
            expected = f"{_count(height, 'row')}, one for each of the {down}"
            self.refuse((key,), f"expected {expected}, got {len(rows)}")
        for i, row in enumerate(rows):
            if len(row) != width:
                expected = f"{_count(width, 'number')}, one for each of the {across}"
                self.refuse((key, i), f"expected {expected}, got {len(row)}")
            elif key == "C" and not any(row):
                self.refuse((key, i), "is all zeros, so this output measures no state")
            else:
                self._check_size((key, i), row)
        return np.array(rows) if len(self.problems) == known else np.zeros((height, width))

    def vector(self, path: KeyPath, numbers: list[float] | None) -> Floats | None:
        n = len(self._settings.states)
        if numbers is None:
            return None
        if len(numbers) not in (1, n):
            expected = f"{_count(n, 'number')}, one for each of the states"
            self.refuse(path, f"expected {expected}, got {len(numbers)}")
        self._check_size(path, numbers)
        return np.resize(np.array(numbers), n)

    def noise(self) -> Floats:
        rows, n = self._settings.Q, len(self._settings.states)
        if rows is None:
            if self._settings.process_error is None:
                self.refuse(("Q",), "required, unless process_error is given")
            return np.zeros((n, n))
        if len(rows) == 1 and len(rows[0]) in (1, n):
            rows = np.diag(np.resize(rows[0], n)).tolist()
        Q = self.matrix("Q", rows, "states", "states")
        scale = np.sqrt(np.where(Q.diagonal() == 0, 1.0, np.abs(Q.diagonal())))
        correlation = Q / np.outer(scale, scale)
        if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-6):
            self.refuse(("Q",), "expected a covariance, but it is not symmetric")
        elif n and np.linalg.eigvalsh(correlation)[0] < -1e-3:
            self.refuse(("Q",), "expected a covariance, but it has a negative eigenvalue")
        elif n and (spectrum := np.linalg.eigh(correlation))[0][0] < -1e-12:
            # A singular covariance typed with a few digits comes out slightly indefinite.
            values, axes = spectrum
            Q = (axes * np.maximum(values, 0)) @ axes.T * np.outer(scale, scale)
        return (Q + Q.T) / 2

    def _check_size(self, path: KeyPath, numbers: list[float]) -> None:
        if any(abs(number) >= LARGEST for number in numbers):
            self.refuse(path, f"expected numbers below {LARGEST:g} in size")
