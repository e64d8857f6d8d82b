"""A field with trial constants, as a filter that predicts each step of a record.

The unknowns are the logarithm of each constant over its value in the config, and then each
probe's offset. The state is the field followed by its inputs, as in the running model.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from streamd.core.plain import Floats, Mask
from streamd.estimators.kalman.batch import Gains, StateSpace, gains_for, run
from streamd.models.field.constants import constants_of, with_constants
from streamd.models.field.dynamics import Dynamics, field_dynamics
from streamd.models.field.fit.record import FieldRecord
from streamd.models.field.physics import Physics
from streamd.models.field.priors import Smoothness, first_guess, probe_sigma
from streamd.models.field.resolution import grid_for
from streamd.models.field.settings import FieldSettings


class Predictor:
    """Holds the grid and the starting states that suit the unknowns `theta`."""

    def __init__(
        self, settings: FieldSettings, given: Physics, record: FieldRecord, theta: Floats
    ) -> None:
        self._settings, self._given, self.record, self.theta = settings, given, record, theta
        self._constants = constants_of(given)
        self.physics = physics = self._physics(theta)
        self.grid = grid_for(physics, settings.step)
        self.dynamics = field_dynamics(physics, self.grid, settings.step)
        self.model = self._state_space(physics, self.dynamics, theta)
        sigmas = dict(zip(physics.probes, record.probe_sigmas.tolist(), strict=True))
        self.probe_sigma = probe_sigma(physics, sigmas)
        self._pattern = Smoothness(
            self.grid, self.dynamics.fixed, settings.process.length
        ).covariance
        self._smoothness = Smoothness(self.grid, self.dynamics.fixed, None)

    def at(self, theta: Floats) -> "Predictor":
        return Predictor(self._settings, self._given, self.record, theta)

    def constants(self, theta: Floats) -> dict[str, float]:
        factors = np.exp(theta[: len(self._constants)]).tolist()
        return {n: v * f for (n, v), f in zip(self._constants.items(), factors, strict=True)}

    def _physics(self, theta: Floats) -> Physics:
        return with_constants(self._given, self.constants(theta))

    def _state_space(self, physics: Physics, dynamics: Dynamics, theta: Floats) -> StateSpace:
        n, p = self.grid.count, len(physics.inputs)
        A = np.pad(np.hstack([dynamics.carry, dynamics.before[:, :-1]]), ((0, p), (0, 0)))
        B = np.vstack([dynamics.after, np.eye(p, p + 1)])
        B[:n, -1] += dynamics.before[:, -1]
        H = np.pad(physics.reading(self.grid, physics.probes), ((0, 0), (0, p)))
        return StateSpace(A, B, H, theta[len(self._constants) :])

    def nearby(self, theta: Floats) -> StateSpace:
        """Return the model of other unknowns on the same grid."""
        physics, count = self._physics(theta), len(self._constants)
        if np.array_equal(theta[:count], self.theta[:count]):
            return self._state_space(physics, self.dynamics, theta)
        return self._state_space(
            physics, field_dynamics(physics, self.grid, self._settings.step), theta
        )

    def gains(self, process_sigma: float, present: Mask, model: StateSpace | None = None) -> Gains:
        record = self.record
        arriving = self.model.B[:, :-1] * record.input_sigmas
        Q = arriving @ arriving.T + np.pad(process_sigma**2 * self._pattern, (0, arriving.shape[1]))
        starts = {}
        for k, state in self._starts(present).items():
            # Wide enough for the first readings, whatever the guess was.
            misses = np.abs(self.model.H @ state - record.probes[k]) / record.probe_sigmas
            spread = max(
                np.ptp(state[: self.grid.count]),
                self.probe_sigma * max([10.0, *misses[present[k]]]),
            )
            start = block_diag(
                spread**2 * self._smoothness.covariance, np.diag(record.input_sigmas**2)
            )
            starts[k] = np.asarray(start, dtype=float)
        return gains_for(model or self.model, Q, record.probe_sigmas**2, present, starts)

    def run(
        self, models: Sequence[StateSpace], gains: Gains, present: Mask
    ) -> tuple[Floats, Floats]:
        """Run over the first steps of the record, as many as `present` has."""
        readings = self.record.probes[: len(present)]
        return run(models, gains, self.record.inputs, readings, self._starts(present))

    def _starts(self, present: Mask) -> dict[int, Floats]:
        record, starts = self.record, {}
        of_field = present & ~self.physics.is_flux(self.physics.probes)
        for k in np.flatnonzero(record.is_start[: len(present)]).tolist():
            u, z = record.inputs[k], record.probes[k, of_field[k]]
            H, steady = self.model.H[of_field[k], : self.grid.count], self.dynamics.steady
            known = (
                z
                if len(z)
                else record.probes[: len(present)][of_field]
                if steady is None
                else steady @ u
            )
            level = float(known.mean()) if len(known) else 0.0
            guess = first_guess(self.dynamics, self._smoothness, u, level, H, z)
            starts[k] = np.append(guess, u[:-1])
        return starts
