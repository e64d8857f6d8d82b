"""The Kalman filter with covariance correction (Korbicz), for n states and m sensors:

    x(k) = A x(k-1) + b + w,   cov w = Q
    z(k) = H x(k) + v,         cov v = R, diagonal

P is the covariance of the estimate, e = z - H x the innovation, and K the gain. The predicted P is
A P A' + Q with `none`, S A P A' + Q with `scalar` (26), and A P A' + S Q with `noise`, where the
correction factor S >= 1 comes from the innovations.

Steady offsets of the sensors are not estimated, but their effect D on the estimate is followed, as
in a consider analysis: D = A D + (the inputs' offsets), and then D = D + K (offsets - H D).
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

import numpy as np

from streamd.core.persistent import Persistent
from streamd.core.plain import Floats, Indices, Mask, Plain
from streamd.estimators.kalman.gate import RECOVERY_STEPS, Gate, Suspect, innovation_covariance
from streamd.estimators.kalman.innovations import InnovationTest, ParameterSensitivity, SensorNoise

Correction = Literal["noise", "scalar", "none"]

_GAMMA = 3.0
_SHARP = 1e5
# The gate blames a sensor only if a model error this many times the recent one would not do.
_GATE_MARGIN = 4.0


@dataclass(frozen=True, slots=True)
class Transition:
    matrix: Floats
    """A, n x n."""
    offset: Floats
    """b, the effect of known inputs."""
    noise: Floats
    """Q."""
    shape: Floats
    """The covariance of which the `noise` correction adds S - 1 times: Q, or its uncertain part."""
    constants: Floats | None = None
    """The change in the step for one standard deviation of each roughly known constant, n x p."""
    constants_share: float = 0.0
    """The weight of those changes in the `noise` correction, beside `shape`, by trace."""
    steady: Floats | None = None
    """The change in the step for one standard deviation of each input's steady offset, n x q."""

    def repeated(self, times: int) -> "Transition":
        """Return this step taken `times` in a row, by repeated squaring."""
        if times == 1:
            return self
        half = self.repeated(times // 2)
        whole = half.then(half)
        return whole.then(self) if times % 2 else whole

    def then(self, later: "Transition") -> "Transition":
        A, steady = later.matrix, later.steady
        if steady is not None and self.steady is not None:
            steady = A @ self.steady + steady
        return Transition(
            A @ self.matrix,
            A @ self.offset + later.offset,
            A @ self.noise @ A.T + later.noise,
            A @ self.shape @ A.T + later.shape,
            later.constants,
            later.constants_share,
            steady,
        )


@dataclass(frozen=True, slots=True)
class FilterOutcome:
    correction: float
    """S."""
    suspects: list[Suspect]


class CorrectedFilter(Persistent):
    KEYS = (
        "mean covariance misfit=test noise gate constants=_sensitivity accused=_excluded_early "
        "steady"
    )
    OPTIONAL = ("steady",)

    def __init__(
        self,
        observation: Floats,
        correction: Correction,
        redundancy: Mask,
        constants: int = 0,
        recover_after: int = RECOVERY_STEPS,
        inputs: int = 0,
    ) -> None:
        sensors, states = observation.shape
        self._observation = observation
        self._correction = correction
        self.mean = np.zeros(states)
        self.covariance = np.zeros((states, states))
        self.test = InnovationTest(sensors)
        self.noise = SensorNoise(sensors)
        self._gate = Gate(redundancy, recover_after)
        self._excluded_early = np.zeros(sensors, dtype=bool)
        self._sensitivity = ParameterSensitivity(states, constants)
        self.steady = np.zeros((states, sensors + inputs))
        """D, with a column for each sensor and then each input."""
        self.gain = np.zeros((states, sensors))
        """The last step's K, for readings in units of their sigmas."""

    def constants_variances(self, rows: Floats, direct: Floats, largest: Floats) -> Floats:
        """Return the variance that errors of the rough constants give `rows` times the state.

        `direct` is what they change through `rows` itself. The innovations show those errors, up
        to the `largest` that each can be.
        """
        root = self._sensitivity.second_moment_root()
        sizes = np.maximum(np.linalg.norm(root, axis=1), 1e-300)
        effect = (rows @ self._sensitivity.effect + direct) * np.minimum(largest / sizes, 1.0)
        return np.asarray(((effect @ root) ** 2).sum(axis=1))

    def restore(self, state: Plain) -> None:
        """A released state has no D. It is unknown until the next step, which lets it settle."""
        self.steady = np.full_like(self.steady, np.nan)
        super().restore(state)

    def release(self, sensor: int) -> float:
        """Take back a sensor that is set aside, and return how far off it was, in its sigmas."""
        return self._gate.release(sensor)

    @contextmanager
    def not_learning(self) -> Iterator[None]:
        """Steps taken in this context leave no mark on the tests and on the sensors' noise."""
        test, noise = self.test.save(), self.noise.save()
        yield
        self.test.restore(test)
        self.noise.restore(noise)

    def start(self, mean: Floats, covariance: Floats) -> None:
        """Set the state of the coming step, as known before its readings."""
        self.mean, self.covariance = mean, covariance

    def step(
        self,
        transition: Transition | None,
        readings: Floats,
        sigmas: Floats,
        gated: Mask,
        steady: Floats | None = None,
    ) -> FilterOutcome:
        """Predict, unless this is the step after `start`, and update with the readings present.

        A missing reading is NaN. Only the `gated` sensors may be set aside. `steady` is the
        standard deviation of each sensor's offset.
        """
        if is_resumed := np.isnan(self.steady).all():
            self.steady = np.zeros_like(self.steady)
        # x = A x + b,  P = A P A' + Q
        APAt, P, shape = self._predict(transition)
        # e = z - H x, in units of each sensor's sigma, or the largest numbers would decide.
        H = self._observation / sigmas[:, None]
        e = readings / sigmas - H @ self.mean
        # cov e = H P H' + R
        HPHt, output_shape = H @ P @ H.T, H @ shape @ H.T
        innovation_cov = innovation_covariance(HPHt, self.noise.factor)
        # The gate takes H P H' plus what an error of the model could add.
        gate_cov = HPHt + self._model_error_cov(H, innovation_cov, output_shape)
        weight, suspects = self._gate.screen(e, gate_cov, self.noise.factor, gated)

        used, full = np.flatnonzero(weight), np.flatnonzero(weight == 1)
        S, self.covariance = 1.0, P
        if len(full):
            block = full[:, None], full
            excess = self._test_innovations(
                full, e[full], innovation_cov[block], output_shape[block]
            )
            if self._correction == "noise" and excess:
                # P = A P A' + Q + (S - 1) shape
                S, self.covariance = 1 + excess, P + excess * shape
            elif self._correction == "scalar":
                # P = S A P A' + Q
                S = _scalar_factor(e[full], H[full], APAt, HPHt[block])
                self.covariance = P + (S - 1) * APAt
        self.gain = np.zeros_like(self.gain)
        if len(used):
            variances = self.noise.factor[used] if self._correction == "noise" else 1.0
            self.gain[:, used] = self._update(H[used], e[used], variances / weight[used])
            self.steady = self.steady - self.gain @ (H @ self.steady)
            if steady is not None:
                self.steady[:, : len(H)] += self.gain * (steady / sigmas)
        if is_resumed and transition is not None:
            # D = (I - K H) A D + (this step's part)
            A = transition.matrix
            self.steady = np.linalg.pinv(np.eye(len(A)) - A + self.gain @ H @ A, 1e-9) @ self.steady
        e[weight < 1] = np.nan
        residual = np.where(weight < 1, np.nan, readings / sigmas - H @ self.mean)
        self.noise.learn(e, residual, correcting=self.test.correcting)
        return FilterOutcome(S, suspects)

    def _predict(self, transition: Transition | None) -> tuple[Floats, Floats, Floats]:
        """Return A P A', A P A' + Q, and the shape of the `noise` correction."""
        if transition is None:
            return self.covariance, self.covariance, self.covariance
        A = transition.matrix
        self.mean = A @ self.mean + transition.offset
        self.steady = A @ self.steady
        if transition.steady is not None:
            self.steady[:, len(self._observation) :] += transition.steady
        APAt, shape = A @ self.covariance @ A.T, transition.shape
        if transition.constants is not None:
            self._sensitivity.effect = A @ self._sensitivity.effect + transition.constants
            if transition.constants_share:
                # Noise in the form of a wrong constant's error also mends what no sensor sees.
                errors = transition.constants @ self._sensitivity.second_moment_root()
                size = transition.constants_share * shape.trace() / ((errors**2).sum() or 1.0)
                shape = shape + size * errors @ errors.T
        return APAt, APAt + transition.noise, shape

    def _test_innovations(
        self, used: Indices, e: Floats, innovation_cov: Floats, shape: Floats
    ) -> float:
        """Return S - 1. If the model proves wrong, readmit the sensors that showed it first."""
        was_diverging = self.test.diverging
        self._excluded_early = self._gate.aside & (
            self._excluded_early | (not self.test.correcting)
        )
        excess = self.test.update(used, e, innovation_cov, shape)
        if self.test.diverging and not was_diverging:
            self._gate.readmit(self._excluded_early)
        return excess

    def _model_error_cov(self, H: Floats, innovation_cov: Floats, shape: Floats) -> Floats:
        """Return the covariance that an error of the model could add to the innovations."""
        everyone: Indices = np.arange(len(H))
        excess = max(self.test.excess(everyone, innovation_cov, shape), self.test.usual)
        allowance = _GATE_MARGIN * excess * shape
        if self._sensitivity.effect.size:
            root = H @ self._sensitivity.effect @ self._sensitivity.second_moment_root()
            allowance += _GATE_MARGIN * root @ root.T
        return allowance

    def _update(self, H: Floats, e: Floats, R: Floats) -> Floats:
        # K = P H' (H P H' + R)^-1
        P = self.covariance
        HP = H @ P
        innovation = innovation_covariance(HP @ H.T, R)
        K = np.linalg.solve(innovation, HP).T.astype(float)
        self.mean = self.mean + K @ e
        # P = (I - K H) P (I - K H)' + K R K', which is Joseph's form
        if (innovation.diagonal() < _SHARP * R).all():
            half = P - K @ HP
            P = half - (half @ H.T) @ K.T + (K * R) @ K.T
        else:
            # Readings this sharp cancel most digits of P; a product of factors stays semidefinite.
            root = _square_root(P)
            root = np.hstack([root - K @ (H @ root), K * np.sqrt(R)])
            P = root @ root.T
        self.covariance = (P + P.T) / 2
        if self._sensitivity.effect.size:
            self._sensitivity.learn(H, K, e, innovation)
        return K


def _square_root(covariance: Floats) -> Floats:
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    values, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    root: Floats = scale[:, None] * axes * np.sqrt(np.maximum(values, 0.0))
    return root


def _scalar_factor(e: Floats, H: Floats, APAt: Floats, HPHt: Floats) -> float:
    """Return the paper's S. R is the identity."""
    # (21)  S = 1 while e'e <= gamma tr(H P H' + R)
    # (30)  S = 1 + (e'e - tr(H P H' + R)) / tr(H A P A' H')
    squared, expected = float(e @ e), float(HPHt.trace()) + len(e)
    inflated = float(((H @ APAt) * H).sum())
    if squared <= _GAMMA * expected or inflated <= 0:
        return 1.0
    return 1 + (squared - expected) / inflated
