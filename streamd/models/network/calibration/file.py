"""Writing and reading a network's fitted file."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamd.core.plain import Floats, Indices, Plain, pack, unpack
from streamd.core.text import rounded
from streamd.core.timebase import HOUR
from streamd.models.base import ModelContext
from streamd.models.fitted import FittedFile, Part, fitted_text, read_fitted, refusal, validated
from streamd.models.network.calibration.adapting import adapted
from streamd.models.network.calibration.identity import Identity, differences, identity
from streamd.models.network.calibration.learnt import Calibration, Misfit
from streamd.models.network.calibration.reordering import (
    places,
    reordered,
    reordered_residuals,
    reordered_spread,
)
from streamd.models.network.calibration.shape import (
    Departure,
    Fault,
    ModelError,
    Names,
    NetworkFit,
    encoded,
)
from streamd.models.network.calibration.version_1 import as_fitted, calibration_of
from streamd.models.network.filter.boundaries import Laws
from streamd.models.network.filter.hourly import HourlyNoise, steps_in_hour
from streamd.models.network.filter.observer import Habit, Noise, Observer, Parameters
from streamd.models.network.filter.priors import SAMPLES, Errors
from streamd.models.network.leaks.causes import Causes
from streamd.models.network.leaks.hours import covariate_names
from streamd.models.network.leaks.incidents import Incident
from streamd.models.network.leaks.residuals import Residuals
from streamd.models.network.leaks.spread import Spread

_KIND, _VERSION = "network", 2
_AGAIN = "run streamd fit again"


def _short(values: Floats) -> Plain:
    return np.vectorize(lambda x: rounded(x, 7), otypes=[float])(values).tolist()


def _departures(values: Floats, errors: Floats) -> list[Plain]:
    samples = (encoded(row[1:]) for row in errors)
    return [{"value": v, "errors": e} for v, e in zip(_short(values), samples, strict=True)]


def _by_name(names: Sequence[str], **columns: Sequence[Plain]) -> dict[str, Plain]:
    return {name: {key: each[k] for key, each in columns.items()} for k, name in enumerate(names)}


def calibration_text(calibration: Calibration, causes: Causes) -> str:
    return fitted_text(_KIND, _VERSION, _named(calibration, causes).model_dump())


def _named(calibration: Calibration, causes: Causes) -> NetworkFit:
    observer, parameters, errors = causes.observer, calibration.parameters, calibration.errors
    names, laws, groups = Names(observer), parameters.laws, observer.groups
    hourly, single = calibration.hourly_noise.noise, calibration.step_noise

    def variances(of: str, among: slice = slice(None)) -> dict[str, Plain]:
        both = {"hourly_variance": hourly, "step_variance": single}
        return {key: _short(getattr(noise, of)[among]) for key, noise in both.items()}

    content = {
        "fitted_to": identity(observer, causes.sites.tolist()),
        "step": observer.step,
        "links": dict(zip(names.links, _departures(parameters.theta, errors.theta), strict=True)),
        "nodes": _by_name(
            names.nodes,
            departure=_departures(parameters.nodes, errors.nodes),
            outflow=_departures(parameters.outflows, errors.outflows),
            is_watched=calibration.is_watched.tolist(),
            group=[[*names.groups, ""][k] for k in observer.group],
            **variances("flows"),
        ),
        "rows": _by_name(
            names.rows,
            offset=_departures(parameters.offsets, errors.offsets),
            gain=_departures(parameters.gains, errors.gains),
            variance_within_hour=_short(calibration.hourly_noise.spread),
            usual=_short(calibration.usual),
            **variances("rows"),
        ),
        "groups": _by_name(
            names.groups, profile=_short(parameters.profile), **variances("inputs", slice(groups))
        ),
        "boundaries": _by_name(
            names.boundaries,
            by_hour=_short(laws.by_hour),
            by_demand=_short(laws.by_demand),
            is_seen=laws.is_seen.tolist(),
            least=_short(laws.span[0]),
            most=_short(laws.span[1]),
            spread=_short(laws.spread),
            **variances("inputs", slice(groups, None)),
        ),
        "inputs": {
            names.gauges[k]: {"by_hour": _short(habit.by_hour), "variance": habit.variance}
            for k, habit in parameters.habits.items()
        },
        "hourly_scatter": hourly.junction,
        "step_scatter": single.junction,
        "town_variance": single.town,
        "keep_to_controls": [names.links[k] for k in calibration.followed],
        "model_error": _model_error(calibration, causes, names),
    }
    return NetworkFit.model_validate(content)


def _model_error(calibration: Calibration, causes: Causes, names: Names) -> ModelError:
    assert calibration.misfit is not None
    spread, known = calibration.misfit.spread, causes.names()
    return ModelError(
        rows=names.rows,
        covariates=covariate_names(causes),
        modelled=pack(calibration.covariance),
        contrasts=spread["contrasts"],
        days=unpack(spread["days"]).tolist(),
        by_hour=_short(unpack(spread["by_hour"])),
        covariate_products=spread["zz"],
        residual_products=spread["zr"],
        recent=calibration.misfit.residuals.save(),
        standing=[
            Fault(
                cause=known[e.cause],
                sizes=_short(e.course),
                sigma=e.sigma,
                theta=e.theta,
                effect=_short(e.signature),
            )
            for e in calibration.misfit.standing
        ],
    )


class ReadFit(NamedTuple):
    calibration: Calibration
    digest: str
    warnings: list[str]
    """They say what the model has that the fit does not know."""


def read_calibration(
    path: Path, observer: Observer, sites: Sequence[int], context: ModelContext
) -> ReadFit:
    """Give the observer the fitted parameters, as far as they still apply. Raises SettingsError."""
    file, warnings = read_fitted(path, _KIND, _VERSION), list[str]()
    try:
        present = identity(observer, sites, by_number=file.version == 1)
        if file.version == 1 and file.content["fitted_to"] == present:
            calibration = calibration_of(file, observer, sites, present)
        else:
            if file.version == 1:
                fit = _of_version_1(file, observer, present)
            else:
                fit = validated(file, NetworkFit)
            fit, warnings = adapted(path, fit, observer, context)
            calibration = _calibration(fit, observer, sites)
        calibration.monitor(observer, sites).spread.check()
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise refusal(path, f"is damaged ({type(error).__name__}: {error}); {_AGAIN}") from None
    return ReadFit(calibration, file.digest, warnings)


def _of_version_1(file: FittedFile, observer: Observer, present: Identity) -> NetworkFit:
    """Its arrays can be named only with the very network that it was fitted to."""
    if cause := differences(file.content["fitted_to"], present):
        raise refusal(file.path, f"was fitted for another network: {cause}; {_AGAIN}")
    former, sites = as_fitted(file.content["fitted_to"], observer)
    calibration = calibration_of(file, former, sites, present)
    return _named(calibration, calibration.causes(former, sites))


def _column(parts: Sequence[Part], field: str) -> Floats:
    return np.array([getattr(each, field) for each in parts])


def _samples(departures: Sequence[Departure]) -> Floats:
    """Return the errors of some entries, after a column of zeros."""
    raw = b"".join(base64.b64decode(each.errors) for each in departures)
    samples = np.frombuffer(raw, "<f4").reshape(len(departures), SAMPLES)
    if not np.isfinite(samples).all():
        raise ValueError("a number is out of range")
    return np.hstack([np.zeros((len(samples), 1)), samples])


def _in_order(named: Mapping[str, Plain], names: Sequence[str]) -> list[Plain]:
    return [named[name] for name in names]


def _calibration(fit: NetworkFit, observer: Observer, sites: Sequence[int]) -> Calibration:
    names = Names(observer)
    nodes, rows = _in_order(fit.nodes, names.nodes), _in_order(fit.rows, names.rows)
    groups, moved = _in_order(fit.groups, names.groups), _in_order(fit.boundaries, names.boundaries)
    departures = [
        _in_order(fit.links, names.links),
        *([getattr(each, key) for each in nodes] for key in ("departure", "outflow")),
        *([getattr(each, key) for each in rows] for key in ("offset", "gain")),
    ]
    theta, of_nodes, outflows, offsets, gains = (_column(each, "value") for each in departures)
    laws = Laws(
        _column(moved, "by_hour").reshape(-1, 24),
        _column(moved, "by_demand"),
        _column(moved, "is_seen").astype(bool),
        np.array([_column(moved, "least"), _column(moved, "most")]),
        _column(moved, "spread"),
    )
    habits = {
        names.gauges.index(k): Habit(np.array(v.by_hour), v.variance) for k, v in fit.inputs.items()
    }
    profile = _column(groups, "profile")
    observer.parameters = Parameters(
        theta, of_nodes, outflows, offsets, gains, profile, laws, dict(sorted(habits.items()))
    )

    def noise(key: str, junction: float, scale: float) -> Noise:
        inputs = np.r_[scale * _column(groups, key), _column(moved, key)]
        return Noise(
            scale * _column(rows, key),
            scale * junction,
            inputs,
            _column(nodes, key),
            town=fit.town_variance,
        )

    # A longer step than that of the fit puts fewer readings in an hour's mean.
    fewer = max(max(HOUR / fit.step, 1.0) / steps_in_hour(observer), 1.0)
    error = fit.model_error
    order = places(names.rows, error.rows)
    modelled = reordered(unpack(error.modelled), order, order)
    modelled += np.diag((order < 0) * _column(rows, "hourly_variance"))
    calibration = Calibration(
        observer.parameters,
        Errors(*map(_samples, departures)),
        HourlyNoise(
            noise("hourly_variance", fit.hourly_scatter, fewer),
            _column(rows, "variance_within_hour"),
        ),
        noise("step_variance", fit.step_scatter, 1.0),
        fewer * modelled,
        _column(rows, "usual"),
        tuple(map(names.links.index, fit.keep_to_controls)),
        _column(nodes, "is_watched").astype(bool),
    )
    if max(fit.step, HOUR) != max(observer.step, HOUR):
        return calibration  # The residuals were means over another time, so they are learnt again.
    return replace(
        calibration,
        misfit=_misfit(error, calibration.causes(observer, sites), order, modelled, fewer),
    )


def _misfit(
    error: ModelError, causes: Causes, rows: Indices, prior: Floats, fewer: float
) -> Misfit:
    z, known = places(covariate_names(causes), error.covariates), causes.names()
    saved = {
        "zz": error.covariate_products,
        "zr": error.residual_products,
        "contrasts": pack(fewer * unpack(error.contrasts)),
        "days": pack(error.days),
        "by_hour": pack(error.by_hour),
    }
    spread = reordered_spread(saved, rows, z, Spread(fewer * prior, len(z), len(error.by_hour)))
    kept = reordered_residuals(Residuals.restore(error.recent), rows, z)
    standing = [
        Incident.standing(
            known.index(f.cause),
            np.reshape(f.sizes, len(kept.r)),
            reordered(np.array(f.effect), rows),
            kept.end[-1],
            f.sigma,
            f.theta,
        )
        for f in error.standing
        if f.cause in known
    ]
    return Misfit(spread, kept, standing)
