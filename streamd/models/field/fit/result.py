"""A whole fit of a field: faults left out, the constants, and the error between the probes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamd.core.plain import Floats, Mask
from streamd.core.text import rounded
from streamd.models.base import Frame, ModelContext
from streamd.models.field.between import Kriging
from streamd.models.field.constants import constants_of
from streamd.models.field.fit.estimation import Estimated, estimate, scanned
from streamd.models.field.fit.offsets import Split, split
from streamd.models.field.fit.predictor import Predictor
from streamd.models.field.fit.record import FieldRecord
from streamd.models.field.fitted import Constant, FieldFit, Learnt, Probe
from streamd.models.field.grid import lattice
from streamd.models.field.model import FieldModel
from streamd.models.field.physics import Physics
from streamd.models.field.priors import default_noise
from streamd.models.field.settings import FieldSettings

_DETERMINED = 0.35
"""With this standard error of a logarithm, two of them are a factor of two."""
_ACTIVITY_POINTS = {1: 101, 2: 21}
_LEAST_ACTIVITY = 0.3
"""This is a share of the mean. A quiet part of the field has its steady errors too."""
_QUIET = 0.06
"""A process sigma below this share of the probes' sigma is next to none."""
_LEAST_SCALES = {True: 0.08, False: 0.4}
"""The error between probes may cancel at each, so it has a floor, lower for uniform material."""
_MOST_LEFT_OUT = 0.4


@dataclass(frozen=True)
class LeftOut:
    """One probe, estimated from the others."""

    estimates: Floats
    error: float
    """The root mean square of reading - offset - estimate."""
    excess: float
    """Its variance is this much beyond that of the probe and of the filter."""
    strays: bool
    """Whether the error is more than the stated sigmas and chance would give."""


@dataclass(frozen=True)
class Result:
    fit: FieldFit
    given: dict[str, float]
    record: FieldRecord
    found: Estimated
    used: Mask
    left_out: dict[str, LeftOut]

    def warnings(self) -> Iterator[str]:
        constants, probes = self.fit.constants, list(self.fit.probes)
        if unknown := [name for name, each in constants.items() if not each.determined]:
            yield (
                f"the record cannot tell {', '.join(unknown)} within a factor of two, so that "
                "rests on the config; use a livelier record, or a probe nearer to where it acts"
            )
        for name, each in constants.items():
            if each.determined and not 0.05 < each.value / self.given[name] < 20:
                yield f"{name} is far from that of the config; check the units and the positions"
        if not self.found.converged:
            yield "the fit was still moving when it stopped; start from constants nearer to these"
        if (excess := math.sqrt(self.found.misfit)) > 1.5:
            yield (
                f"the probes stray {excess:.2g} times as far as their sigmas allow; those may be "
                "too small, or the model may lack a layer or a source"
            )
        counts = (~np.isnan(self.record.probes) & ~self.used).sum(axis=0)
        for name, count, column in zip(probes, counts, self.used.T, strict=True):
            if not column.any():
                yield f"the record has no usable sample of the probe '{name}'"
            elif count:
                yield f"{count} readings of '{name}' disagreed with the rest, and were left out"
        if not self.left_out.keys() - self.found.predictor.physics.fluxes:
            yield "no probe reads the field itself, so its sigma could not be checked"


@np.errstate(all="ignore")
def fit(
    settings: FieldSettings, context: ModelContext, physics: Physics, record: FieldRecord
) -> Result:
    given, used = constants_of(physics), ~np.isnan(record.probes)
    start = Predictor(settings, physics, record, np.zeros(len(given) + len(physics.probes)))
    found = estimate(scanned(start, used), used, settings.process.sigma)
    if (faulty := _set_aside(settings, context, found)).any():
        used = used & ~faulty
        found = estimate(found.predictor, used, settings.process.sigma)
    left_out = _leave_each_out(found, used)
    predictor = found.predictor
    gains = predictor.gains(found.process_sigma, used)
    fields = predictor.run([predictor.model], gains, used)[1][:, : predictor.grid.count]
    offsets = _offsets(found, used, float(np.ptp(fields.mean(axis=0))))
    between = _between(found, fields, used, left_out, offsets.bend_variance)
    learnt = _described(found, offsets, between, _process_sigma(found))
    return Result(learnt, given, record, found, used, left_out)


def _process_sigma(found: Estimated) -> float:
    """The running filter keeps at least its usual noise, as a plant changes after the record."""
    predictor = found.predictor
    usual = predictor.probe_sigma * default_noise(predictor.dynamics)
    return max(found.process_sigma * math.sqrt(max(found.misfit, 1.0)), usual)


def _is_quiet(found: Estimated) -> bool:
    """A model that follows every change of the field without noise has the material right."""
    return found.process_sigma < _QUIET * found.predictor.probe_sigma


def _kriging(predictor: Predictor) -> Kriging:
    physics, sides = predictor.physics, predictor.grid.points[predictor.dynamics.fixed]
    return Kriging(physics.size, sides, *[physics.positions(physics.probes)] * 2)


def _offsets(found: Estimated, used: Mask, span: float) -> Split:
    predictor = found.predictor
    count, physics = used.shape[1], predictor.physics
    departures, V = predictor.model.offset, found.covariance[-count:, -count:]
    offsets, sigmas = departures.copy(), np.sqrt(V.diagonal())
    if not (own := used.any(axis=0) & ~physics.is_flux(physics.probes)).any():
        return Split(offsets, sigmas, 0.0)
    uniform = 0.8 if _is_quiet(found) else 0.1
    block, noise = np.ix_(own, own), predictor.record.probe_sigmas[own]
    parts = split(
        departures[own], V[block], _kriging(predictor).at_probes[block], noise, span, uniform
    )
    offsets[own], sigmas[own] = parts.offsets, parts.sigmas
    return Split(offsets, sigmas, parts.bend_variance)


def _described(
    found: Estimated, offsets: Split, between: list[float], process_sigma: float
) -> FieldFit:
    predictor, sigmas = found.predictor, np.sqrt(found.covariance.diagonal())
    physics, constants = predictor.physics, predictor.constants(predictor.theta)
    probes = zip(
        offsets.offsets, offsets.sigmas, predictor.model.offset - offsets.offsets, strict=True
    )
    return FieldFit(
        size=physics.size,
        thicknesses=[layer.thickness for layer in physics.layers],
        constants={
            name: Constant(value=value, sigma=abs(value) * s, determined=bool(s < _DETERMINED))
            for (name, value), s in zip(constants.items(), sigmas, strict=False)
        },
        probes={
            name: Probe(position=position, offset=Learnt(value=offset, sigma=sigma), bend=bend)
            for (name, position), (offset, sigma, bend) in zip(
                physics.probes.items(), probes, strict=True
            )
        },
        process_sigma=process_sigma,
        between=between,
    )


def _set_aside(settings: FieldSettings, context: ModelContext, found: Estimated) -> Mask:
    """Return the readings that the gate of the running model rejects."""
    predictor, record = found.predictor, found.predictor.record
    names, usual = list(predictor.physics.probes), default_noise(predictor.dynamics)
    departures = Split(predictor.model.offset, np.zeros(len(names)), 0.0)
    draft = _described(found, departures, [], predictor.probe_sigma * usual)
    model = FieldModel(settings, context, draft)
    aside, is_read = np.zeros_like(record.probes, dtype=bool), ~np.isnan(record.probes)
    for k, frame in enumerate(record.frames if settings.gate else ()):
        if record.is_start[k] and k:
            model = FieldModel(settings, context, draft)
        absent = {name for name, read in zip(names, is_read[k], strict=True) if not read}
        readings = {name: each for name, each in frame.readings.items() if name not in absent}
        excluded = model.step(Frame(frame.time, readings)).excluded
        aside[k] = [name in excluded for name in names]
    aside &= is_read
    # A probe that is out for most of the record shows a wrong model sooner than a fault.
    return np.asarray(aside & (aside.sum(axis=0) < _MOST_LEFT_OUT * is_read.sum(axis=0)))


def _leave_each_out(found: Estimated, used: Mask) -> dict[str, LeftOut]:
    predictor, record, results = found.predictor, found.predictor.record, {}
    model, scale = predictor.model, max(found.misfit, 1.0)
    for j, name in enumerate(predictor.physics.probes):
        if not used[:, j].any():
            continue
        others = used & (np.arange(used.shape[1]) != j)
        gains = predictor.gains(found.process_sigma, others)
        estimates = predictor.run([model], gains, others)[1] @ model.H[j]
        squares = (record.probes[:, j] - model.offset[j] - estimates)[used[:, j]] ** 2
        expected = scale * (gains.variances[used[:, j], j] + record.probe_sigmas[j] ** 2)
        # Steps at which the filter knows that it knows little, as at a start, count for less.
        weights = np.minimum(np.median(expected) / expected, 1.0) ** 2
        squares = np.minimum(squares, 100 * np.median(squares))
        error, excess = (np.average(v, weights=weights) for v in (squares, squares - expected))
        stated = (error - excess) / scale
        strays = bool(error > (1.05 + 2 * math.sqrt(2 / weights.sum())) * stated)
        results[name] = LeftOut(estimates, math.sqrt(error), float(excess), strays)
    return results


def _between(
    found: Estimated, fields: Floats, used: Mask, left_out: dict[str, LeftOut], steady: float
) -> list[float]:
    """Return the size of the error between the probes, at evenly spaced points."""
    predictor = found.predictor
    physics, grid, moments = predictor.physics, predictor.grid, np.cov(fields.T)
    count = _ACTIVITY_POINTS[len(physics.size)]
    points = lattice([np.linspace(0, length, count) for length in physics.size])
    places = physics.positions(physics.probes)
    everywhere, at_probes = (
        (rows @ moments * rows).sum(axis=1) for rows in map(grid.at, (points, places))
    )
    floor = _LEAST_ACTIVITY**2 * everywhere.mean() + predictor.probe_sigma**2
    is_known = used.any(axis=0) & ~physics.is_flux(physics.probes)
    kriging = _kriging(predictor)
    excesses, shapes = [], []
    for j, name in enumerate(physics.probes):
        left = kriging.given(is_known & (np.arange(len(places)) != j))[0][j]
        if is_known[j] and left > 1e-3:
            excesses.append(left_out[name].excess)
            shapes.append(left * (at_probes[j] + floor))
    # A scale from n probes is itself uncertain, which widens the band by about 1 + 1 / n.
    variance = (
        max(float(np.mean(np.divide(excesses, shapes))), 0.0) * (1 + 1 / len(shapes))
        if shapes
        else 0.0
    )
    variance += (
        _LEAST_SCALES[_is_quiet(found) and not any(each.strays for each in left_out.values())] ** 2
    )
    return [rounded(each, 4) for each in np.sqrt(variance * (everywhere + floor) + steady)]
