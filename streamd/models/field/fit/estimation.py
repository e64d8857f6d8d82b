"""The constants and offsets that best predict each step of a record from the steps before it.

    minimise  sum of rho(w^2) + sum of (theta / prior)^2,   rho(s) = nu log(1 + s / nu)

w are the whitened innovations of the filter, and rho gives little weight to outliers. Gauss-Newton
steps in theta alternate with a search for the likeliest process noise. The noise of the sensors
that drive the field would bias the steps, and its share is taken off them.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from streamd.core.errors import DataError, SettingsError
from streamd.core.plain import Floats, Mask
from streamd.estimators.kalman.batch import Gains, StateSpace, whitened
from streamd.models.field.fit.input_noise import noise_moments
from streamd.models.field.fit.predictor import Predictor

PRIOR = 1.2
"""With this sigma on its logarithm, a constant is right within a factor of about 3."""
OFFSET_PRIOR = 3.0
"""An offset is expected to be this many sigmas of its probe."""
_NU = 9.0
_DIFFERENCE = 1e-4
_LONGEST_STEP = 0.7
_ITERATIONS = 30
_SCANS = {"velocity": (0.33, 0.45, 0.6, 0.8, 1.25, 1.7, 2.2, 3), "diffusivity": (0.1, 0.33, 3, 10)}
"""Factors that are tried first, as a wave that arrives a whole period late also fits."""
_NOISES = np.geomspace(0.01, 30, 8)
"""Process sigmas that are tried first, in sigmas of a probe."""
_SAMPLE_STEPS = 2000
_DIVERGED = (SettingsError, np.linalg.LinAlgError)


@dataclass(frozen=True)
class Estimated:
    predictor: Predictor
    covariance: Floats
    process_sigma: float
    misfit: float
    """The variance of the whitened innovations, which is one if the sigmas are right."""
    converged: bool


def scanned(predictor: Predictor, present: Mask) -> Predictor:
    """Return the best of a few coarse changes to the constants."""
    names, noise = list(predictor.constants(predictor.theta)), 0.3 * predictor.probe_sigma
    for family, factors in _SCANS.items():
        direction = np.zeros(len(predictor.theta))
        direction[: len(names)] = [family in name for name in names]
        if not direction.any():
            continue
        tried = [(_deviance(predictor, noise, present) - 20, predictor)]
        for factor in factors:
            with suppress(*_DIVERGED):
                trial = predictor.at(predictor.theta + math.log(factor) * direction)
                tried.append((_deviance(trial, noise, present), trial))
        if not predictor.physics.inputs:
            # A slow field with a rough start can mimic a fast one, in a valley of its own.
            for _, trial in list(tried):
                with suppress(*_DIVERGED):
                    found = _descend(trial, noise / 10, present).predictor
                    tried.append((_deviance(found, noise / 10, present), found))
        predictor = min(tried, key=lambda each: each[0])[1]
    return predictor


def estimate(predictor: Predictor, present: Mask, process_sigma: float | None) -> Estimated:
    """Fit from the predictor's unknowns on. A `process_sigma` of None is fitted too."""
    noise = 0.3 * predictor.probe_sigma if process_sigma is None else process_sigma
    try:
        found = _descend(predictor, noise, present)
        for factors in (_NOISES / 0.3, (0.3, 0.55, 1, 1.8)) if process_sigma is None else ():
            tried = {f * noise: _deviance(found.predictor, f * noise, present) for f in factors}
            noise = min(tried, key=tried.__getitem__)
            found = _descend(found.predictor, noise, present)
    except _DIVERGED:
        raise DataError(
            "the fit did not converge; check the sides, the units and the step"
        ) from None
    return found


def _scale(w: Floats) -> float:
    """Return the variance of whitened innovations, which outliers cannot move far."""
    squares = w**2
    return float(np.minimum(squares, 30 * np.median(squares) + 1).mean())


def _loss(w: Floats, scale: float) -> Floats:
    return np.asarray(_NU * np.log1p(w**2 / (_NU * scale)).sum(axis=-1))


def _deviance(predictor: Predictor, noise: float, present: Mask) -> float:
    """Return -2 log likelihood, with all variances scaled up together if that fits better."""
    present = present[: _SAMPLE_STEPS + int(present.any(axis=1).argmax())]
    gains = predictor.gains(noise, present)
    w = whitened(gains, predictor.run([predictor.model], gains, present)[0])[0][present]
    scale = max(_scale(w), 1.0)
    # Student's t with the same tails as rho, and with about the variance `scale`.
    fit = (_NU + 1) * np.log1p(w**2 / ((_NU - 2) * scale)).sum()
    deviance = float(gains.log_det + len(w) * math.log(scale) + fit)
    return deviance if math.isfinite(deviance) else math.inf


def _innovations(
    predictor: Predictor, models: list[StateSpace], gains: Gains, noise: float, present: Mask
) -> tuple[Floats, Floats]:
    """Return each model's whitened innovations, and its log determinant less that of `gains`.

    A field that no sensor drives shows its constants as it forgets its start. The gains depend on
    the constants most just then, so each model needs its own.
    """
    if predictor.physics.inputs:
        return whitened(gains, predictor.run(models, gains, present)[0]), np.zeros(len(models))
    own = [predictor.gains(noise, present, model) for model in models]
    runs = [
        whitened(g, predictor.run([m], g, present)[0]) for m, g in zip(models, own, strict=True)
    ]
    return np.concatenate(runs), np.array([each.log_det - gains.log_det for each in own])


def _descend(predictor: Predictor, noise: float, present: Mask) -> Estimated:
    sigmas = predictor.record.probe_sigmas
    count = len(predictor.theta) - len(sigmas)
    prior = np.append(np.full(count, PRIOR), OFFSET_PRIOR * sigmas)
    for _ in range(_ITERATIONS):
        theta, gains = predictor.theta, predictor.gains(noise, present)
        trials = [predictor.nearby(theta + d) for d in np.diag(_DIFFERENCE * prior)]
        both, log_dets = _innovations(predictor, [predictor.model, *trials], gains, noise, present)
        # In units of the priors:  (J' W J + I) step = -(J' W w + theta)
        w, J = both[0], (both[1:] - both[0]) / _DIFFERENCE
        misfit = _scale(w[present])
        scale = max(misfit, 1e-2)
        weights = 1 / (scale + w**2 / _NU)
        information = np.einsum("akm,bkm->ab", J * weights, J)
        scores = (J * weights * w).sum(axis=2).T
        inverse = np.linalg.inv(information + np.eye(len(theta)))
        bias, spurious = noise_moments(predictor.record, [predictor.model, *trials], gains, present)
        # A small shift of w moves its weighted value by the slope of that, on average.
        slope = float((weights**2 * (scale - w**2 / _NU))[present].mean())
        bias *= slope / _DIFFERENCE
        spurious *= float(weights[present].mean()) / _DIFFERENCE**2
        gradient = scores.sum(axis=0) - bias + theta / prior + log_dets[1:] / (2 * _DIFFERENCE)
        step = -inverse @ gradient
        if not np.isfinite(step).all():
            raise np.linalg.LinAlgError
        if converged := bool(-step @ gradient < 0.1):
            break
        step *= prior / max(np.abs(step[:count] * PRIOR).max(initial=0.0) / _LONGEST_STEP, 1.0)
        points = theta + np.outer([1, 0.4, 0.1], step)
        trials = [predictor.nearby(each) for each in points]
        tried, log_dets = _innovations(predictor, trials, gains, noise, present)
        costs = _loss(tried[:, present], scale) + log_dets + ((points / prior) ** 2).sum(axis=1)
        costs -= 2 * (points - theta) / prior @ bias
        best = int(np.nan_to_num(costs, nan=np.inf).argmin())
        if converged := not costs[best] < _loss(w[present], scale) + ((theta / prior) ** 2).sum():
            break
        predictor = predictor.at(points[best])
    values, axes = np.linalg.eigh(information - spurious)
    inverse = axes / (np.maximum(values, 0.0) + 1) @ axes.T
    covariance = _sandwich(inverse, scores) * np.outer(prior, prior)
    return Estimated(predictor, covariance, noise, misfit, converged)


def _sandwich(inverse: Floats, scores: Floats) -> Floats:
    """Return a covariance that allows for innovations that are not white (Newey and West).

    cov = H^-1 (sum over lags of the scores' autocovariance + I) H^-1, and no less than H^-1.
    """
    length = max(round(2 * math.sqrt(len(scores))), 1)
    totals = np.cumsum(np.pad(scores - scores.mean(axis=0), ((length, length), (0, 0))), axis=0)
    sums = totals[length:] - totals[:-length]
    robust = inverse @ (sums.T @ sums / length + np.eye(len(inverse))) @ inverse
    widening = np.sqrt(np.maximum(robust.diagonal() / inverse.diagonal(), 1.0))
    return np.asarray(inverse * np.outer(widening, widening))
