"""What a fit has learnt about a group of sensors, and its file. Lengths of time are in steps."""

import copy
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from streamd.core.plain import Floats
from streamd.core.timebase import Micros, describe_duration
from streamd.models.base import ModelContext
from streamd.models.fitted import FittedFile, Part, fitted_text, read_fitted, refusal, validated
from streamd.models.peers.monitor import Monitor
from streamd.models.peers.settings import PeersSettings

_VERSION = 2
Units = dict[str, str | None]


class Wander(Part):
    """How a sensor's mean over one time scale moves about its mean over a longer one."""

    mean: float
    baseline: float
    covariance: dict[str, float]
    """That of mean - baseline, with each sensor of the group."""
    sigma: float
    """The part of it that the other sensors do not explain."""
    variance_ratio: tuple[float, float]
    """The variance of that on new data, over what `covariance` gives: lasting, and recent."""
    samples: float
    span: float
    steady_for: float
    """The time since the sensor's level last changed for good."""
    coverage: float
    """The share of recent steps that had a reading."""


class Peer(Part):
    """A reading is `daily` + `weekly` + a deviation, which moves with those of its peers."""

    unit: str | None
    daily: list[float]
    weekly: list[float]
    level: float
    """The mean deviation over about a week."""
    mean: float
    """The mean deviation over the last few steps."""
    covariance: dict[str, float]
    samples: float
    span: float
    wander: list[Wander]
    """There is one for each time scale, from the shortest on."""


class PeersFit(Part):
    step: float
    timezone: str
    end: Micros | None
    blocks: int
    daily_samples: list[float]
    weekly_samples: list[float]
    scale_samples: list[float]
    sensors: dict[str, Peer]


def _arrays(monitor: Monitor) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Return the array that holds each number of a Peer, and of a Wander, by sensor."""
    shape, regression, horizons = monitor.shape, monitor.regression, monitor.horizons
    of_peer = {"daily": shape.day.T, "weekly": shape.week.T, "level": shape.level}
    of_peer |= {"mean": regression.mean, "samples": regression.seen, "span": regression.span}
    of_wander = {"mean": horizons.mean, "baseline": horizons.reference, "sigma": horizons.sigma}
    of_wander |= {"samples": horizons.count, "span": horizons.span, "steady_for": horizons.age}
    return of_peer, of_wander | {"coverage": horizons.presence}


def as_fitted(
    monitor: Monitor,
    columns: Sequence[int],
    names: Sequence[str],
    settings: PeersSettings,
    context: ModelContext,
) -> str:
    """Return the file for some of a monitor's sensors. Offsets that still stand count as normal."""
    monitor = copy.deepcopy(monitor)
    monitor.accept_all()
    monitor.select(np.array(columns, np.int64))
    horizons, (of_peer, of_wander) = monitor.horizons, _arrays(monitor)

    def wander(k: int, i: int) -> Wander:
        return Wander(
            covariance=dict(zip(names, horizons.S[k, i].tolist(), strict=True)),
            variance_ratio=(horizons.lasting[k, i], horizons.recent[k, i]),
            **{key: array[k, i] for key, array in of_wander.items()},
        )

    sensors = {
        name: Peer(
            unit=context.sensor(name).unit,
            covariance=dict(zip(names, monitor.regression.C[i].tolist(), strict=True)),
            wander=[wander(k, i) for k in range(len(horizons.lengths))],
            **{key: array[i].tolist() for key, array in of_peer.items()},
        )
        for i, name in enumerate(names)
    }
    fit = PeersFit(
        step=settings.step,
        timezone=str(context.timezone),
        end=monitor.time,
        blocks=monitor.blocks,
        daily_samples=monitor.shape.day_visits.tolist(),
        weekly_samples=monitor.shape.week_visits.tolist(),
        scale_samples=horizons.steps.tolist(),
        sensors=sensors,
    )
    return fitted_text("peers", _VERSION, fit.model_dump())


def load(
    path: Path, settings: PeersSettings, context: ModelContext
) -> tuple[FittedFile, Units, Monitor]:
    """Return a fitted file, its sensors with their units, and a monitor that knows what it says."""
    file = read_fitted(path, "peers", _VERSION)
    try:
        step, zone = float(file.content["step"]), file.content["timezone"]
        if step != settings.step:
            raise refusal(path, f"was fitted at a step of {describe_duration(step)}; fit it again")
        if zone != str(context.timezone):
            raise refusal(path, f"has its daily shapes in the time zone {zone}; fit it again")
        if file.version == 1:
            return file, *_from_version_1(file, settings, context)
        return file, *_from_fit(validated(file, PeersFit), settings)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise refusal(path, f"is damaged ({error}); fit it again") from None


def _from_fit(fit: PeersFit, settings: PeersSettings) -> tuple[Units, Monitor]:
    names = sorted(fit.sensors)
    monitor = Monitor(len(names), settings)
    shape, horizons, (of_peer, of_wander) = monitor.shape, monitor.horizons, _arrays(monitor)
    monitor.time, monitor.blocks = fit.end, fit.blocks
    shape.day_visits[:], shape.week_visits[:] = fit.daily_samples, fit.weekly_samples
    horizons.steps[:] = fit.scale_samples
    for i, peer in enumerate(fit.sensors[name] for name in names):
        for key, array in of_peer.items():
            array[i] = getattr(peer, key)
        monitor.regression.C[i] = [peer.covariance[name] for name in names]
        monitor.placed[i] = peer.samples > 0
        for k, wander in zip(range(len(horizons.lengths)), peer.wander, strict=True):
            for key, array in of_wander.items():
                array[k, i] = getattr(wander, key)
            horizons.S[k, i] = [wander.covariance[name] for name in names]
            horizons.lasting[k, i], horizons.recent[k, i] = wander.variance_ratio
    return {name: fit.sensors[name].unit for name in names}, monitor


def _from_version_1(
    file: FittedFile, settings: PeersSettings, context: ModelContext
) -> tuple[Units, Monitor]:
    """Version 1 holds a monitor's saved state, with its columns in the order of `sensors`."""
    units = dict(file.content["sensors"].items())
    # The fit wrote the sensors in the order of the config, and then a wildcard's matches sorted.
    written = dict.fromkeys([*settings.members(context.sensors), *sorted(units)])
    if file.is_reordered and list(units) != [name for name in written if name in units]:
        cause = "its keys were put in another order, and in version 1 that order names the sensors"
        raise refusal(file.path, f"{cause}; use the file as it was written, or fit it again")
    monitor = Monitor(len(units), settings)
    shapes = [array.shape for array in monitor.arrays()]
    monitor.restore(file.content["state"])
    if shapes != [array.shape for array in monitor.arrays()] or monitor.incidents:
        raise ValueError("its arrays do not match its sensors")
    if not all(np.isfinite(array).all() for array in monitor.arrays()):
        raise ValueError("it holds numbers that are not finite")
    return units, monitor
