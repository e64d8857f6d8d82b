"""What the noise of the sensors that drive a field does to its fit: errors in variables.

Their noise n is in the innovations w, and also in the slopes J of w by the constants. So J'w is not
zero on average at the true constants, and J'J counts noise as information. A fit would gain by
weakening whatever passes n on. Both averages follow from the response to one pulse of n, and are
taken off, as in bias-compensated least squares.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamd.core.plain import Floats, Mask
from streamd.estimators.kalman.batch import Gains, StateSpace, run, whitened
from streamd.models.field.fit.record import FieldRecord

_PULSE_STEPS = 100


def noise_moments(
    record: FieldRecord, models: Sequence[StateSpace], gains: Gains, present: Mask
) -> tuple[Floats, Floats]:
    """Return the means of J'w and J'J over the record that the inputs' noise gives.

    Each row of J is the difference in w between a later one of `models` and the first.
    """
    models = [replace(each, offset=0 * each.offset) for each in models]
    first, count = models[0], len(models) - 1
    # The gains are those of a step with the most probes, long after the last change of probes.
    counts = present.sum(axis=1)
    k = int((np.convolve(counts, np.ones(20))[: len(counts)] * counts)[::-1].argmax())
    k = len(counts) - 1 - k
    whiten = np.repeat(gains.whiten[k][None], _PULSE_STEPS, axis=0)
    settled = replace(gains, K=[gains.K[k]] * _PULSE_STEPS, whiten=whiten)
    score, information = np.zeros(count), np.zeros((count, count))
    for j, sigma in enumerate(_scatter(record)):
        u, z = np.zeros((_PULSE_STEPS, first.B.shape[1])), np.zeros((_PULSE_STEPS, len(first.H)))
        u[0, j] = sigma
        w = whitened(settled, run([first], settled, u, z, {})[0])[0]
        x = first.B @ u[0]
        for step in range(_PULSE_STEPS):
            z[step], x = first.H @ x, first.A @ x
        # The slopes take the pulse for a real one, which the probes would have followed.
        followed = whitened(settled, run(models, settled, u, z, {})[0])
        J = (followed[1:] - followed[0]).reshape(count, -1)
        score, information = score + J @ w.ravel(), information + J @ J.T
    steps = counts.sum() / max(counts[k], 1)
    return steps * score, steps * information


def _scatter(record: FieldRecord) -> Floats:
    """Return each input's noise: its sigma, or less if the record is smoother than that allows."""
    # White noise gives third differences with 20 times its variance.
    shown = np.sqrt((np.diff(record.inputs[:, :-1], 3, axis=0) ** 2).mean(axis=0) / 20)
    return np.asarray(np.minimum(record.input_sigmas, shown))
