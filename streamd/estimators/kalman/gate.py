"""Gross-error detection on the innovations: telling a broken sensor from a wrong model.

The measurement test compares each reading with what the model and all the other readings predict
for it. A sensor that disagrees alone is set aside until it has agreed for a while. Sensors that
disagree together are accepted, and the model is corrected. A sensor that no other can check is set
aside only long enough to tell a spike from a step.
"""

from dataclasses import dataclass

import numpy as np

from streamd.core.persistent import Persistent
from streamd.core.plain import Floats, Indices, Mask
from streamd.estimators.detection import measurement_test, precision

# Distances from the prediction, in standard deviations.
_AGREES = 1.5
_PLAUSIBLE = 3.0
_WARNING = 3.8
_WRONG = 5.5
_GROSS = 8.0

_TREND = 1 / 2
_SCATTER = 1 / 100
_TRIAL_STEPS = 6
_DIFFUSE = 1e6
_RESOLUTION = 1e-13

SPIKE_STEPS = 3
RECOVERY_STEPS = 5
SILENT_STEPS = 20
"""A sensor that has been silent this long no longer counts as a check on another."""


@dataclass(frozen=True, slots=True)
class Suspect:
    """A sensor that is set aside. Offset and spread are NaN while it sends nothing."""

    sensor: int
    offset: float
    """The reading less what the model and the other sensors predict for it."""
    spread: float
    faulty: bool
    """Whether the evidence is enough for an alarm."""


class Gate(Persistent):
    KEYS = "aside faulty agreed offset doubt=_warning_sign silence trend scatter count"

    def __init__(self, redundancy: Mask, recover_after: int) -> None:
        """`redundancy[i, j]` says whether a real change at sensor i would also reach sensor j."""
        count, self._recover_after = len(redundancy), recover_after
        self._redundancy = redundancy & ~np.eye(count, dtype=bool)
        self._aside = np.zeros(count, dtype=int)
        self._faulty = np.zeros(count, dtype=bool)
        self._agreed = np.zeros(count, dtype=int)
        self._offset = np.zeros(count)
        self._warning_sign = np.zeros(count)
        self._silence = np.full(count, SILENT_STEPS)
        # The record of each sensor's distances: their recent mean, mean square and number.
        self._trend = np.zeros(count)
        self._scatter = np.ones(count)
        self._count = np.zeros(count)

    def screen(
        self, e: Floats, model: Floats, noise: Floats, gated: Mask
    ) -> tuple[Floats, list[Suspect]]:
        """Return a weight for each reading, zero if missing or set aside, and the suspects.

        `e` holds the innovations, NaN where missing, `model` the covariance of the predictions and
        `noise` the variances of the readings. Only a `gated` sensor can become a suspect.
        """
        present = ~np.isnan(e)
        weight = (present & (self._aside == 0)).astype(float)
        self._screen_trusted(e, model, noise, gated, weight)
        trusted = weight > 0
        self._silence = np.where(trusted, 0, self._silence + 1)
        suspects = []
        for i in np.flatnonzero(self._aside).tolist():
            offset = spread = np.nan
            if present[i]:
                offset, spread = _conditional(i, trusted, e, innovation_covariance(model, noise))
                spread *= np.sqrt(max(self._scatter[i], 1.0))
                heard = (self._silence < SILENT_STEPS) & (self._aside == 0)
                self._review(i, offset, spread, bool((self._redundancy[i] & heard).any()))
            if self._aside[i]:
                suspects.append(Suspect(i, offset, spread, bool(self._faulty[i])))
            else:
                weight[i] = 1.0
        return weight, suspects

    def readmit(self, sensors: Mask) -> None:
        """Take sensors back, with a clean record."""
        self._aside[sensors], self._faulty[sensors], self._count[sensors] = 0, False, 0

    def release(self, sensor: int) -> float:
        """Take a sensor back with its record. Return its offset while aside, in its sigmas."""
        offset = float(self._offset[sensor]) if self._aside[sensor] else 0.0
        self._aside[sensor], self._faulty[sensor], self._agreed[sensor] = 0, False, RECOVERY_STEPS
        return offset

    @property
    def aside(self) -> Mask:
        return self._aside > 0

    def _screen_trusted(
        self, e: Floats, model: Floats, noise: Floats, gated: Mask, weight: Floats
    ) -> None:
        used = np.flatnonzero(weight)
        earlier = self._warning_sign.copy()
        self._warning_sign[used] = 0.0
        if not len(used):
            return
        e, model, noise = e[used], model[used][:, used], noise[used]
        P = precision(innovation_covariance(model, noise))
        distances = measurement_test(P, e)
        worst = int(np.abs(distances).argmax())
        i, signed = used[worst], distances[worst]
        if abs(signed) > _PLAUSIBLE and gated[i]:
            # What is left without it says how wrong the model is at this step.
            rest = (e @ (P @ e) - signed**2) / max(len(used) - 1, 1)
            distance = max(
                self._jump(i, used, distances, worst), _model_free_distance(e, model, noise, worst)
            )
            distance /= np.sqrt(max(1.0, rest / 1.5))
            if distance > _WRONG or (distance > _PLAUSIBLE and signed * earlier[i] > 0):
                self._aside[i], self._agreed[i], weight[i] = 1, 0, 0.0
                self._offset[i] = signed * abs(P[worst, worst]) ** -0.5
                self._faulty[i] = distance > _GROSS
            elif distance > _WARNING:
                # Too early to say, but a bias that is followed now could not be seen later.
                self._warning_sign[i], weight[i] = np.sign(signed), distance**-2
            if weight[i] < 1:
                return
        self._record(used, distances)

    def _jump(self, i: int, used: Indices, distances: Floats, worst: int) -> float:
        """Return how far a sensor has jumped away from the model, alone and against its record.

        A disagreement that creeps in is what a wrong model gives, so it does not count.
        """
        following = self._agreed[i] < 2 and not self._redundancy[i, used].any()
        if following or not self._count[i] or not _stands_out(distances, worst):
            return 0.0
        jump = min(abs(distances[worst]), abs(distances[worst] - self._trend[i]))
        untried = (_TRIAL_STEPS / self._count[i]) ** 2
        return float(jump / np.sqrt(max(self._scatter[i], 1.0) + untried))

    def _record(self, used: Indices, distances: Floats) -> None:
        close = np.abs(distances) < _WARNING
        self._agreed[used] = np.minimum(self._agreed[used] + close, RECOVERY_STEPS)
        kept = np.clip(distances, -_GROSS, _GROSS) * (self._count[used] > 0)
        self._trend[used] += _TREND * (kept - self._trend[used])
        self._scatter[used] += _SCATTER * (kept**2 - self._scatter[used])
        self._count[used] += 1

    def _review(self, i: int, offset: float, spread: float, is_checked: bool) -> None:
        """Keep a sensor aside for another step, or take it back."""
        distance = abs(offset) / spread
        # The prediction spreads while a sensor is out, which must not pass for a recovery.
        returned = distance < _PLAUSIBLE and abs(offset) < abs(offset - self._offset[i])
        lasting = self._aside[i] > SPIKE_STEPS
        if distance < _AGREES or returned:
            self._agreed[i] += 1
            back = not lasting or self._agreed[i] >= self._recover_after
        else:
            self._agreed[i] = 0
            self._offset[i] += 0.2 * (offset - self._offset[i])
            back = not is_checked and self._aside[i] > SPIKE_STEPS
            self._faulty[i] |= is_checked and self._aside[i] >= SPIKE_STEPS
            self._aside[i] += 1
        if back:
            self._aside[i], self._faulty[i] = 0, False


def innovation_covariance(model: Floats, noise: Floats) -> Floats:
    """Return H P H' + R, with R large enough not to be lost in rounding."""
    covariance: Floats = model + np.diag(np.maximum(noise, _RESOLUTION * model.diagonal()))
    return covariance


def _stands_out(distances: Floats, worst: int) -> bool:
    """Whether leaving out no other sensor would explain the disagreement about as well."""
    return bool((np.delete(distances, worst) ** 2 < distances[worst] ** 2 - 2).all())


def _model_free_distance(e: Floats, model: Floats, noise: Floats, worst: int) -> float:
    """Return a sensor's distance from the others alone, under a diffuse prior on the state."""
    distances = measurement_test(precision(innovation_covariance(_DIFFUSE * model, noise)), e)
    return abs(distances[worst]) if len(e) > 2 and _stands_out(distances, worst) else 0.0


def _conditional(i: int, others: Mask, e: Floats, covariance: Floats) -> tuple[float, float]:
    """Return the mean and deviation of innovation i, given the innovations of `others`."""
    shared = covariance[i, others]
    gain = np.linalg.solve(covariance[others][:, others], shared)
    variance = max(covariance[i, i] - gain @ shared, 1e-15 * covariance[i, i])
    return float(e[i] - gain @ e[others]), float(np.sqrt(variance))
