"""Telling a broken sensor from a wrong model.

Each reading is compared with what the model and all the other readings predict for it. A sensor
that disagrees alone is set aside until it has agreed for a while. Sensors that disagree together
are believed, and the model is corrected. A sensor that no other can vouch for is set aside only
long enough to tell a spike from a step.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamd.estimators.kalman.memory import Remembering
from streamd.plain import Floats

Mask = NDArray[np.bool_]

# Distances from the prediction, in standard deviations.
_AGREES = 1.5
_PLAUSIBLE = 3.0
_DOUBTFUL = 3.8
_WRONG = 5.5
_GROSS = 8.0

SPIKE_STEPS = 3
RECOVERY_STEPS = 5
WITNESS_STEPS = 20
"""A sensor that has been silent this long can no longer speak against another."""


@dataclass(frozen=True, slots=True)
class Suspect:
    """A sensor that is set aside. Offset and spread are NaN while it sends nothing."""

    sensor: int
    offset: float
    """The reading less what the model and the other sensors predict for it."""
    spread: float
    faulty: bool
    """Whether the evidence is enough for an alarm."""


class Gate(Remembering):
    SAVED = ("_aside", "_faulty", "_agreed", "_offset", "_doubt", "_silence")

    def __init__(self, witnesses: Mask) -> None:
        """`witnesses[i, j]` says whether a real change at sensor i would also reach sensor j."""
        count = len(witnesses)
        self._witnesses = witnesses & ~np.eye(count, dtype=bool)
        self._aside = np.zeros(count, dtype=int)
        self._faulty = np.zeros(count, dtype=bool)
        self._agreed = np.zeros(count, dtype=int)
        self._offset = np.zeros(count)
        self._doubt = np.zeros(count)
        self._silence = np.full(count, WITNESS_STEPS)

    def screen(self, e: Floats, covariance: Floats, judged: Mask) -> tuple[Floats, list[Suspect]]:
        """Return a weight for each reading, zero if missing or set aside, and the suspects.

        `e` holds the innovations, NaN where missing. Only a `judged` sensor can become a suspect.
        """
        present = ~np.isnan(e)
        weight = (present & (self._aside == 0)).astype(float)
        self._screen_trusted(e, covariance, judged, weight)
        trusted = weight > 0
        self._silence = np.where(trusted, 0, self._silence + 1)
        heard = (self._silence < WITNESS_STEPS) & (self._aside == 0)
        suspects = []
        for i in np.flatnonzero(self._aside).tolist():
            offset = spread = np.nan
            if present[i]:
                offset, spread = _against(i, trusted, e, covariance)
                self._review(i, offset, spread, bool((self._witnesses[i] & heard).any()))
            if self._aside[i]:
                suspects.append(Suspect(i, offset, spread, bool(self._faulty[i])))
            else:
                weight[i] = 1.0
        return weight, suspects

    def _screen_trusted(self, e: Floats, covariance: Floats, judged: Mask, weight: Floats) -> None:
        used = np.flatnonzero(weight)
        earlier, self._doubt = self._doubt, np.zeros(len(e))
        if not len(used):
            return
        precision = np.linalg.inv(covariance[used][:, used])
        pull = precision @ e[used]
        distances = pull / np.sqrt(precision.diagonal())
        settled = self._agreed >= 2
        close = np.abs(distances) < _DOUBTFUL
        self._agreed[used] = np.minimum(self._agreed[used] + close, RECOVERY_STEPS)
        if close.all():
            return
        worst = int(np.abs(distances).argmax())
        i, distance = used[worst], distances[worst]
        if not judged[i] or not (settled[i] or self._witnesses[i, used].any()):
            return
        if len(used) > 1:
            # What is left without it says how wrong the model is at this step.
            rest = (e[used] @ pull - distance**2) / (len(used) - 1)
            rival = np.partition(distances**2, -2)[-2]
            if distance**2 - rival < 2:
                return
            distance /= np.sqrt(max(1.0, rest / 1.5))
        if abs(distance) > _WRONG or (abs(distance) > _PLAUSIBLE and distance * earlier[i] > 0):
            self._aside[i], self._agreed[i], weight[i] = 1, 0, 0.0
            self._offset[i] = pull[worst] / precision[worst, worst]
            self._faulty[i] = abs(distance) > _GROSS
        elif abs(distance) > _DOUBTFUL:
            # Too early to say. Once followed, a bias could no longer be seen at the next step.
            self._doubt[i], weight[i] = np.sign(distance), distance**-2

    def _review(self, i: int, offset: float, spread: float, witnessed: bool) -> None:
        """Keep a sensor aside for another step, or take it back."""
        distance = abs(offset) / spread
        # The prediction spreads while a sensor is out, which must not pass for a recovery.
        returned = distance < _PLAUSIBLE and abs(offset) < abs(offset - self._offset[i])
        lasting = self._aside[i] > SPIKE_STEPS
        if distance < _AGREES or returned:
            self._agreed[i] += 1
            back = not lasting or self._agreed[i] >= RECOVERY_STEPS
        else:
            self._agreed[i] = 0
            self._offset[i] += 0.2 * (offset - self._offset[i])
            back = not witnessed and self._aside[i] > SPIKE_STEPS
            self._faulty[i] |= self._aside[i] >= SPIKE_STEPS
            self._aside[i] += 1
        if back:
            self._aside[i], self._faulty[i] = 0, False


def _against(i: int, others: Mask, e: Floats, covariance: Floats) -> tuple[float, float]:
    """Return the mean and deviation of innovation i, given the innovations of `others`."""
    shared = covariance[i, others]
    gain = np.linalg.solve(covariance[others][:, others], shared)
    variance = max(covariance[i, i] - gain @ shared, 1e-15 * covariance[i, i])
    return float(e[i] - gain @ e[others]), float(np.sqrt(variance))
