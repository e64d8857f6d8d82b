"""One step of a field whose sides or source come from sensors.

The filter's state is the field followed by these inputs. A reading replaces its input. An input
that is missing wanders from its last value, and the probes then estimate it.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from streamd.core.persistent import Persistent
from streamd.core.plain import Floats
from streamd.estimators.kalman.filter import Transition
from streamd.models.base import Reading
from streamd.models.field.dynamics import Dynamics
from streamd.models.field.priors import default_noise

_MEMORY = 1 / 50
# A change this many times the usual one may be a spike, so the probes get a say in it.
_JUMP = 5.0
_LONGEST_TREND = 20
_CONSTANTS_SHARE = 3.0


class Drive(Persistent):
    KEYS = "probe_sigma last age activity changes"

    def __init__(
        self, inputs: Sequence[str], dynamics: Dynamics, pattern: Floats, sigma: float | None
    ) -> None:
        """The process noise is `sigma` squared times `pattern`; None follows `probe_sigma`."""
        self.probe_sigma = 0.0
        self._inputs, self._dynamics = tuple(inputs), dynamics
        self._pattern, self._sigma = np.pad(pattern, (0, len(inputs))), sigma
        self._last = np.full(len(inputs), np.nan)
        self._age = np.zeros(len(inputs))
        self._activity = np.zeros(len(inputs))
        self._changes = np.zeros(len(inputs))

    def read(self, readings: Mapping[str, Reading]) -> tuple[Floats, Floats]:
        """Return the inputs, NaN where missing, and the variance that this step gives each."""
        values, variances = np.full(len(self._inputs), np.nan), np.zeros(len(self._inputs))
        for i, name in enumerate(self._inputs):
            self._age[i] += 1
            if (reading := readings.get(name)) is None:
                # A trend goes on for a while, so the variance first grows as the age squared.
                variances[i] = self._activity[i] * (2 * min(self._age[i], _LONGEST_TREND) - 1)
                continue
            values[i], variances[i] = reading.value, reading.sigma**2
            if not np.isnan(self._last[i]):
                change = ((reading.value - self._last[i]) / self._age[i]) ** 2
                if self._changes[i] >= 3 and change > _JUMP**2 * self._activity[i]:
                    variances[i] += change
                self._changes[i] += 1
                rate = max(1 / self._changes[i], _MEMORY)
                self._activity[i] += rate * (change - self._activity[i])
            self._last[i], self._age[i] = reading.value, 0
        return values, variances

    def transition(
        self, state: Floats, values: Floats, variances: Floats, steady: Floats
    ) -> Transition:
        """Return the step from `state` to a time at which the inputs are as `read` gave them.

        `steady` is the standard deviation of each input's offset.
        """
        dynamics = self._dynamics
        n, missing = len(dynamics.carry), np.isnan(values)
        arriving = np.vstack([dynamics.after[:, :-1], np.eye(len(values))])
        matrix = np.zeros((len(state), len(state)))
        matrix[:n, :n], matrix[:n, n:] = dynamics.carry, dynamics.before[:, :-1]
        matrix[:, n:] += arriving * missing
        offset = arriving @ np.where(missing, 0.0, values)
        offset[:n] += dynamics.before[:, -1] + dynamics.after[:, -1]
        constants = np.zeros((len(state), len(dynamics.constants)))
        constants[:n] = (dynamics.constants @ np.append(matrix @ state + offset, 1.0)).T
        shape = (self._sigma or self.probe_sigma * default_noise(dynamics)) ** 2 * self._pattern
        noise = (arriving * variances) @ arriving.T + (0.0 if self._sigma == 0 else shape)
        return Transition(
            matrix, offset, noise, shape, constants, _CONSTANTS_SHARE, arriving * steady
        )
