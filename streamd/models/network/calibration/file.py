"""A network's fitted file: what a fit has learnt about the plant, by name, in m and L/s."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from streamd.core.plain import Floats, Plain, pack, unpack
from streamd.core.text import rounded
from streamd.core.timebase import HOUR, Micros
from streamd.models.fitted import Part, fitted_text, read_fitted, refusal, validated
from streamd.models.network.calibration.identity import differences, identity
from streamd.models.network.calibration.learnt import Calibration, Misfit
from streamd.models.network.calibration.version_1 import calibration_of
from streamd.models.network.filter.boundaries import Laws
from streamd.models.network.filter.hourly import HourlyNoise, steps_in_hour
from streamd.models.network.filter.observer import WEEK_HOURS, Habit, Noise, Observer, Parameters
from streamd.models.network.filter.priors import SAMPLES, Errors
from streamd.models.network.leaks.causes import Causes
from streamd.models.network.leaks.incidents import Incident
from streamd.models.network.leaks.monitor import covariate_names
from streamd.models.network.leaks.residuals import Residuals

_KIND, _VERSION = "network", 2
_AGAIN = "run streamd fit again"
_Number = Annotated[float, Field(ge=-1e6, lt=1e30)]
_Size = Annotated[float, Field(ge=0, lt=1e30)]
_Variance = Annotated[float, Field(ge=1e-30, lt=1e30)]
_Day = Annotated[list[_Number], Field(min_length=24, max_length=24)]


class Departure(Part):
    """This is how far an element or a gauge is from the file: see `Parameters`."""

    value: _Number
    errors: str
    """This is a sample of what the fit leaves unknown of it, as little-endian floats in base64."""


class NodeFit(Part):
    departure: Departure
    outflow: Departure
    hourly_variance: _Size
    step_variance: _Size
    """Both are zero but for a large customer."""
    is_watched: bool


class Row(Part):
    """This is a gauge, or the inflow of a gauged tank."""

    offset: Departure
    gain: Departure
    hourly_variance: _Variance
    step_variance: _Variance
    variance_within_hour: _Size
    usual: _Size


class Group(Part):
    """The demands of these junctions rise and fall together."""

    profile: list[_Size] = Field(min_length=WEEK_HOURS, max_length=WEEK_HOURS)
    hourly_variance: _Variance
    step_variance: _Variance


class Boundary(Part):
    by_hour: _Day
    by_demand: _Number
    is_seen: bool
    least: _Number
    most: _Number
    spread: _Size
    hourly_variance: _Variance
    step_variance: _Variance


class Input(Part):
    by_hour: _Day
    variance: _Size


class Fault(Part):
    cause: str
    sizes: list[_Number]
    """It has a size in each of the recent records."""
    sigma: _Size
    theta: _Number
    effect: list[_Number]


class ModelError(Part):
    """Each array is packed, and its axes follow the lists `rows` and `covariates`."""

    rows: list[str]
    covariates: list[str]
    modelled: Plain
    """This is the covariance of an hour's residuals by the noise above."""
    contrasts: Plain
    """These are the covariances of the changes of their means over 1, 4 and 24 hours."""
    days: list[_Size]
    by_hour: list[_Size]
    covariate_products: Plain
    residual_products: Plain
    """With `covariate_products`, these are the sums of a regression of residuals on covariates."""
    recent: dict[str, Plain]
    """These are the residuals of the last weeks."""
    standing: list[Fault]


class NetworkFit(Part):
    fitted_to: dict[str, dict[str, str]]
    step: Micros = Field(gt=0)
    links: dict[str, Departure]
    nodes: dict[str, NodeFit]
    rows: dict[str, Row]
    groups: dict[str, Group]
    boundaries: dict[str, Boundary]
    inputs: dict[str, Input]
    hourly_scatter: _Size
    step_scatter: _Size
    """Both are the relative variance of one junction's demand."""
    town_variance: _Size
    keep_to_controls: list[str]
    model_error: ModelError


class _Names:
    """What the file calls each entry of the observer's arrays."""

    def __init__(self, observer: Observer) -> None:
        network, instruments, boundaries = (
            observer.plant.network,
            observer.instruments,
            observer.boundaries,
        )
        self.links, self.nodes = [k.id for k in network.links], [k.id for k in network.nodes]
        self.gauges = [f"{g.sensor} on {g.variable.name}" for g in instruments.gauges]
        self.rows = self.gauges[: instruments.gauged]
        self.rows += [f"inflow/{self.nodes[tank]}" for tank in instruments.tanks]
        members = (np.flatnonzero(each).tolist() for each in observer.members)
        self.groups = [min((self.nodes[k] for k in each), default="") for each in members]
        self.boundaries = [
            f"{kind}/{k}" for kind, k in zip(boundaries.kinds, boundaries.ids, strict=True)
        ]


def _short(values: Floats) -> Plain:
    return np.vectorize(lambda x: rounded(x, 7), otypes=[float])(values).tolist()


def _departures(values: Floats, errors: Floats) -> list[Plain]:
    samples = (base64.b64encode(row[1:].astype("<f4").tobytes()).decode() for row in errors)
    return [{"value": v, "errors": e} for v, e in zip(_short(values), samples, strict=True)]


def _by_name(names: Sequence[str], **columns: Sequence[Plain]) -> dict[str, Plain]:
    return {name: {key: each[k] for key, each in columns.items()} for k, name in enumerate(names)}


def calibration_text(calibration: Calibration, causes: Causes) -> str:
    observer, parameters, errors = causes.observer, calibration.parameters, calibration.errors
    names, laws, groups = _Names(observer), parameters.laws, observer.groups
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
    return fitted_text(_KIND, _VERSION, NetworkFit.model_validate(content).model_dump())


def _model_error(calibration: Calibration, causes: Causes, names: _Names) -> ModelError:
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


def read_calibration(
    path: Path, observer: Observer, sites: Sequence[int]
) -> tuple[Calibration, str]:
    """Give the observer the fitted parameters. Return the calibration and its digest.

    Raises SettingsError.
    """
    file = read_fitted(path, _KIND, _VERSION)
    try:
        present = identity(observer, sites, by_number=file.version == 1)
        if cause := differences(file.content["fitted_to"], present):
            raise refusal(path, f"{cause}; {_AGAIN}")
        if file.version == 1:
            calibration = calibration_of(file, observer, sites, present)
        else:
            calibration = _calibration(validated(file, NetworkFit), observer, sites)
        calibration.monitor(observer, sites).spread.check()
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise refusal(path, f"is damaged ({type(error).__name__}: {error}); {_AGAIN}") from None
    return calibration, file.digest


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
    names = _Names(observer)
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
    order = [error.rows.index(name) for name in names.rows]
    calibration = Calibration(
        observer.parameters,
        Errors(*map(_samples, departures)),
        HourlyNoise(
            noise("hourly_variance", fit.hourly_scatter, fewer),
            _column(rows, "variance_within_hour"),
        ),
        noise("step_variance", fit.step_scatter, 1.0),
        fewer * unpack(error.modelled)[np.ix_(order, order)],
        _column(rows, "usual"),
        tuple(map(names.links.index, fit.keep_to_controls)),
        _column(nodes, "is_watched").astype(bool),
    )
    if max(fit.step, HOUR) != max(observer.step, HOUR):
        return calibration  # The residuals were means over another time, so they are learnt again.
    return replace(
        calibration, misfit=_misfit(error, calibration.causes(observer, sites), order, fewer)
    )


def _misfit(error: ModelError, causes: Causes, rows: list[int], fewer: float) -> Misfit:
    z, known = [error.covariates.index(name) for name in covariate_names(causes)], causes.names()
    spread = {
        "zz": unpack(error.covariate_products)[np.ix_(z, z)],
        "zr": unpack(error.residual_products)[np.ix_(z, rows)],
        "contrasts": fewer * unpack(error.contrasts)[:, rows][:, :, rows],
        "days": np.array(error.days),
        "by_hour": np.array(error.by_hour),
    }
    kept = Residuals.restore(error.recent)
    kept = replace(kept, r=kept.r[:, rows], weight=kept.weight[:, rows], z=kept.z[:, z])
    standing = [
        Incident.standing(
            known.index(f.cause),
            np.reshape(f.sizes, len(kept.r)),
            np.array(f.effect)[rows],
            kept.end[-1],
            f.sigma,
            f.theta,
        )
        for f in error.standing
    ]
    return Misfit({key: pack(each) for key, each in spread.items()}, kept, standing)
