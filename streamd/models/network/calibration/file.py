"""What a fit has learnt, and the fitted file that holds it."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from streamd.core.plain import Floats, Plain
from streamd.core.text import rounded
from streamd.core.timebase import Micros
from streamd.models.fitted import FittedFile, Part, fitted_text, read_fitted, refusal, validated
from streamd.models.network.calibration.identity import differences, digest, identity
from streamd.models.network.filter.hourly import HourlyNoise, steps_in_hour
from streamd.models.network.filter.observer import WEEK_HOURS, Noise, Observer, Parameters
from streamd.models.network.filter.priors import SAMPLES, Errors
from streamd.models.network.leaks.causes import Causes
from streamd.models.network.leaks.monitor import Monitor

_KIND, _VERSION = "network", 2
_AGAIN = "run streamd fit again"
_Number = Annotated[float, Field(ge=-1e6, lt=1e30)]
_Size = Annotated[float, Field(ge=0, lt=1e30)]
_Variance = Annotated[float, Field(ge=1e-30, lt=1e30)]


class Departure(Part):
    """How far an element or a gauge is from the file: see `Parameters`."""

    value: _Number
    errors: str
    """A sample of what the fit leaves unknown of it, as little-endian floats in base64."""


class Row(Part):
    """A gauge, or the inflow of a gauged tank. The units are m and L/s."""

    offset: Departure
    hourly_variance: _Variance
    step_variance: _Variance
    variance_within_hour: _Size
    usual: _Size


class Group(Part):
    """Junctions whose demands rise and fall together."""

    profile: list[_Size] = Field(min_length=WEEK_HOURS, max_length=WEEK_HOURS)
    hourly_variance: _Size
    step_variance: _Size


class Scatter(Part):
    """The relative variance of one junction's demand, and of the whole town's."""

    junction: _Size
    town: _Size


class NetworkFit(Part):
    fitted_to: dict[str, dict[str, str]]
    step: Micros = Field(gt=0)
    end: Micros
    links: dict[str, Departure]
    nodes: dict[str, Departure]
    rows: dict[str, Row]
    groups: dict[str, Group]
    hourly_scatter: Scatter
    step_scatter: Scatter
    keep_to_controls: list[str]
    tolerance: float = Field(ge=1)
    monitor: Plain
    monitor_order: str
    """The monitor counts nodes and links by their places in the file, which this identifies."""


@dataclass(frozen=True)
class Calibration:
    parameters: Parameters
    errors: Errors
    hourly_noise: HourlyNoise
    step_noise: Noise
    usual: Floats
    """The usual size of each row's readings."""
    followed: tuple[int, ...]
    """The links that kept to their level controls."""
    end: Micros
    """Of the history."""
    tolerance: float = 1.0
    """How much more than its noise the history strayed at times, as a variance."""
    start: Plain = None
    """The monitor's state at the end of the history."""

    def monitor(self, observer: Observer, sites: Sequence[int]) -> Monitor:
        causes = Causes(observer, sites, self.hourly_noise, self.errors, self.usual)
        daily = np.diag(self.hourly_noise.noise.rows) / 24
        monitor = Monitor(causes, daily, self.followed, self.tolerance)
        if self.start is not None:
            monitor.begin(self.start)
        return monitor


class _Names:
    """What the file calls each entry of the observer's arrays."""

    def __init__(self, observer: Observer) -> None:
        network, instruments = observer.plant.network, observer.instruments
        self.links, self.nodes = [k.id for k in network.links], [k.id for k in network.nodes]
        gauges = instruments.gauges[: instruments.gauged]
        self.rows = [f"{g.sensor} on {g.variable.name}" for g in gauges]
        self.rows += [f"inflow/{self.nodes[tank]}" for tank in instruments.tanks]
        members = (np.flatnonzero(each).tolist() for each in observer.members)
        self.groups = [min((self.nodes[k] for k in each), default="") for each in members]
        self.order = digest(" ".join([*self.nodes, *self.links]))


def _short(values: Floats) -> Plain:
    return np.vectorize(lambda x: rounded(x, 7), otypes=[float])(values).tolist()


def _departures(values: Floats, errors: Floats) -> list[Plain]:
    samples = (base64.b64encode(row[1:].astype("<f4").tobytes()).decode() for row in errors)
    return [{"value": v, "errors": e} for v, e in zip(_short(values), samples, strict=True)]


def _by_name(names: Sequence[str], **columns: Sequence[Plain]) -> dict[str, Plain]:
    return {name: {key: each[k] for key, each in columns.items()} for k, name in enumerate(names)}


def _described(calibration: Calibration, observer: Observer, sites: Sequence[int]) -> NetworkFit:
    names, parameters, errors = _Names(observer), calibration.parameters, calibration.errors
    hourly, single = calibration.hourly_noise.noise, calibration.step_noise
    return NetworkFit.model_validate(
        {
            "fitted_to": identity(observer, sites),
            "step": observer.step,
            "end": calibration.end,
            "links": dict(
                zip(names.links, _departures(parameters.theta, errors.theta), strict=True)
            ),
            "nodes": dict(
                zip(names.nodes, _departures(parameters.nodes, errors.nodes), strict=True)
            ),
            "rows": _by_name(
                names.rows,
                offset=_departures(parameters.offsets, errors.offsets),
                hourly_variance=_short(hourly.rows),
                step_variance=_short(single.rows),
                variance_within_hour=_short(calibration.hourly_noise.spread),
                usual=_short(calibration.usual),
            ),
            "groups": _by_name(
                names.groups,
                profile=_short(parameters.profile),
                hourly_variance=_short(hourly.groups),
                step_variance=_short(single.groups),
            ),
            "hourly_scatter": {"junction": hourly.junction, "town": hourly.town},
            "step_scatter": {"junction": single.junction, "town": single.town},
            "keep_to_controls": [names.links[k] for k in calibration.followed],
            "tolerance": calibration.tolerance,
            "monitor": calibration.start,
            "monitor_order": names.order,
        }
    )


def calibration_text(calibration: Calibration, observer: Observer, sites: Sequence[int]) -> str:
    return fitted_text(_KIND, _VERSION, _described(calibration, observer, sites).model_dump())


def read_calibration(
    path: Path, observer: Observer, sites: Sequence[int]
) -> tuple[Calibration, str]:
    """Return the calibration and its digest, or raise SettingsError."""
    file = read_fitted(path, _KIND, _VERSION)
    try:
        if file.version == 1:
            fit = _from_version_1(file, observer, sites)
        else:
            fit = validated(file, NetworkFit)
        if cause := differences(fit.fitted_to, identity(observer, sites)):
            raise refusal(path, f"{cause}; {_AGAIN}")
        if fit.monitor_order != _Names(observer).order:
            raise refusal(path, f"was fitted with the nodes or links in another order; {_AGAIN}")
        calibration = _calibration(fit, observer)
        original, observer.parameters = observer.parameters, calibration.parameters
        calibration.monitor(observer, sites)
        observer.parameters = original
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise refusal(path, f"is damaged ({type(error).__name__}: {error}); {_AGAIN}") from None
    return calibration, file.digest


def _samples(texts: Sequence[str], count: int) -> Floats:
    """Return the errors of so many entries, after a column of zeros."""
    samples = np.frombuffer(b"".join(map(base64.b64decode, texts)), "<f4").reshape(count, SAMPLES)
    if not np.isfinite(samples).all():
        raise ValueError("a number is out of range")
    return np.hstack([np.zeros((count, 1)), samples])


def _calibration(fit: NetworkFit, observer: Observer) -> Calibration:
    names = _Names(observer)
    rows, groups = [fit.rows[n] for n in names.rows], [fit.groups[n] for n in names.groups]
    parts = (
        [fit.links[name] for name in names.links],
        [fit.nodes[name] for name in names.nodes],
        [row.offset for row in rows],
    )
    theta, nodes, offsets = (np.array([each.value for each in part]) for part in parts)
    # A longer step than that of the fit puts fewer readings in an hour's mean.
    fewer = max(max(3.6e9 / fit.step, 1.0) / steps_in_hour(observer), 1.0)
    hourly = Noise(
        fewer * np.array([row.hourly_variance for row in rows]),
        fewer * fit.hourly_scatter.junction,
        fewer * np.array([group.hourly_variance for group in groups]),
    )
    single = Noise(
        np.array([row.step_variance for row in rows]),
        fit.step_scatter.junction,
        np.array([group.step_variance for group in groups]),
        town=fit.step_scatter.town,
    )
    return Calibration(
        Parameters(theta, nodes, offsets, np.array([group.profile for group in groups])),
        Errors(*(_samples([each.errors for each in part], len(part)) for part in parts)),
        HourlyNoise(hourly, np.array([row.variance_within_hour for row in rows])),
        single,
        np.array([row.usual for row in rows]),
        tuple(map(names.links.index, fit.keep_to_controls)),
        fit.end,
        fewer * fit.tolerance,
        fit.monitor,
    )


def _from_version_1(file: FittedFile, observer: Observer, sites: Sequence[int]) -> NetworkFit:
    """Version 1 has bare arrays, in the order of the keys under `fitted_to`."""
    content, present = file.content, identity(observer, sites, by_number=True)
    if cause := differences(content["fitted_to"], present):
        raise refusal(file.path, f"{cause}; {_AGAIN}")
    if any(list(content["fitted_to"][what]) != list(present[what]) for what in ("node", "link")):
        cause = "was fitted with the nodes or links in another order"
        if file.is_reordered:
            cause = "its keys were put in another order, and in version 1 that names the elements"
        raise refusal(file.path, f"{cause}; {_AGAIN}")

    def noise(saved: Plain) -> Noise:
        rows, groups = np.array(saved["rows"]), np.array(saved["groups"])
        return Noise(rows, saved["junction"], groups, town=saved["town"])

    saved = content["parameters"]
    theta, nodes, offsets = (np.array(saved[key]) for key in ("theta", "nodes", "offsets"))
    samples = _samples([content["errors"]], len(theta) + len(nodes) + len(offsets))
    calibration = Calibration(
        Parameters(theta, nodes, offsets, np.array(saved["profile"])),
        Errors(*np.split(samples, [len(theta), len(theta) + len(nodes)])),
        HourlyNoise(noise(content["hourly_noise"]), np.array(content["spread"])),
        noise(content["step_noise"]),
        np.array(content["usual"]),
        tuple(content["followed"]),
        content["end"],
        content["tolerance"],
        content["monitor"],
    )
    return _described(calibration, observer, sites).model_copy(update={"step": content["step"]})
