"""What a fit has learnt about a group of sensors, and its file. Lengths of time are in steps.

The file also holds the tests that were under way, so that live data that follows the history is
judged as if the model had run through both.
"""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from pydantic import Field

from streamd.config.values import Positive
from streamd.core.plain import Floats
from streamd.core.timebase import Micros, describe_duration
from streamd.models.base import ModelContext
from streamd.models.fitted import FittedFile, Part, fitted_text, read_fitted, refusal, validated
from streamd.models.peers.daily import DailyTest
from streamd.models.peers.gaussian import BLOCK
from streamd.models.peers.group import Group
from streamd.models.peers.limits import Limits
from streamd.models.peers.mixture import Mixture
from streamd.models.peers.monitor import Monitor
from streamd.models.peers.settings import PeersSettings

_VERSION = 2
_OF_DAILY_PEER = ("centre", "spread", "lowest", "highest", "needed", "scatter")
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
    evidence: float
    """The latest test's statistic, over its threshold."""
    pending: list[tuple[float, float, float]]
    """The tests not yet learnt from: 1 if it took part, mean - baseline, and the variance ratio."""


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
    has_fine_test: bool
    deviations: list[float]
    """Those of the last steps of whole blocks."""
    open_block: list[float | None]
    """The readings since, one for each of `open_clocks`."""
    over_threshold_for: float
    absent_for: float


class Mode(Part):
    weight: Positive
    mean: dict[str, float]
    covariance: dict[str, dict[str, float]]


class DailyPeer(Part):
    """Its sizes, but for `recent`, are of (reading - centre) / spread, and so are the modes."""

    centre: float
    spread: Positive
    lowest: float
    highest: float
    needed: Positive
    """A day's mean needs readings in this share of its hours."""
    scatter: float
    limit_without: dict[str, float]
    """Its limit while another sensor is not believed. Under its own name is that while all are."""
    recent: list[float | None]
    """The last hourly means of the history."""


class DailyFit(Part):
    end: Micros
    modes: list[Mode] = Field(min_length=1)
    sensors: dict[str, DailyPeer]


class PeersFit(Part):
    step: float
    timezone: str
    end: Micros | None
    blocks: int
    open_clocks: list[float] = Field(max_length=BLOCK - 1)
    """The local times, in seconds, of the steps since the last whole block."""
    daily_samples: list[float]
    weekly_samples: list[float]
    scale_samples: list[float]
    sensors: dict[str, Peer]
    daily_test: DailyFit | None


def _arrays(monitor: Monitor) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Return the array that holds each number of a Peer, and of a Wander, by sensor."""
    shape, regression, horizons = monitor.shape, monitor.regression, monitor.horizons
    of_peer = {"daily": shape.day.T, "weekly": shape.week.T, "level": shape.level}
    of_peer |= {"mean": regression.mean, "samples": regression.seen, "span": regression.span}
    of_peer |= {"deviations": monitor.recent.T, "over_threshold_for": monitor.streak}
    of_peer |= {"absent_for": monitor.absent}
    of_wander = {"mean": horizons.mean, "baseline": horizons.reference, "sigma": horizons.sigma}
    of_wander |= {"samples": horizons.count, "span": horizons.span, "steady_for": horizons.age}
    of_wander |= {"coverage": horizons.presence, "evidence": horizons.evidence}
    return of_peer, of_wander | {"pending": np.moveaxis(horizons.waiting, -1, 1)}


def _with_gaps(readings: Iterable[float]) -> list[float | None]:
    return [None if np.isnan(x) else float(x) for x in readings]


def as_fitted(group: Group, settings: PeersSettings, context: ModelContext) -> str:
    """Return the text of the fitted file."""
    monitor, names = group.monitor, group.names
    horizons, (of_peer, of_wander) = monitor.horizons, _arrays(monitor)

    def wander(k: int, i: int) -> Wander:
        return Wander(
            covariance=dict(zip(names, horizons.S[k, i].tolist(), strict=True)),
            variance_ratio=(horizons.lasting[k, i], horizons.recent[k, i]),
            **{key: array[k, i].tolist() for key, array in of_wander.items()},
        )

    sensors = {
        name: Peer(
            unit=context.sensor(name).unit,
            covariance=dict(zip(names, monitor.regression.C[i].tolist(), strict=True)),
            has_fine_test=bool(monitor.judged[i]),
            open_block=_with_gaps(row[i] for row in monitor.open_rows),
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
        open_clocks=monitor.open_clocks,
        daily_samples=monitor.shape.day_visits.tolist(),
        weekly_samples=monitor.shape.week_visits.tolist(),
        scale_samples=horizons.steps.tolist(),
        sensors=sensors,
        daily_test=_daily_fit(group.daily, group.daily_names) if group.daily else None,
    )
    return fitted_text("peers", _VERSION, fit.model_dump())


def _daily_fit(daily: DailyTest, names: list[str]) -> DailyFit:
    def by_name(values: Floats) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=True))

    limits, mixture, recent = daily.limits, daily.limits.mixture, daily.recent
    modes = [
        Mode(
            weight=w, mean=by_name(mean), covariance=dict(zip(names, map(by_name, C), strict=True))
        )
        for w, mean, C in zip(mixture.weights, mixture.means, mixture.covariances, strict=True)
    ]
    sensors = {
        name: DailyPeer(
            limit_without=by_name(limits.without[:, i]),
            recent=_with_gaps(recent.rows[:, i]),
            **{key: getattr(limits, key)[i] for key in _OF_DAILY_PEER},
        )
        for i, name in enumerate(names)
    }
    return DailyFit(end=(recent.open - 1) * recent.length, modes=modes, sensors=sensors)


def load(
    path: Path, settings: PeersSettings, context: ModelContext
) -> tuple[FittedFile, Units, Group]:
    """Return a fitted file, its sensors with their units, and a group that knows what it says."""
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


def _from_fit(fit: PeersFit, settings: PeersSettings) -> tuple[Units, Group]:
    names = sorted(fit.sensors)
    monitor = Monitor(len(names), settings)
    shape, horizons, (of_peer, of_wander) = monitor.shape, monitor.horizons, _arrays(monitor)
    monitor.time, monitor.blocks = fit.end, fit.blocks
    shape.day_visits[:], shape.week_visits[:] = fit.daily_samples, fit.weekly_samples
    horizons.steps[:] = fit.scale_samples
    block = np.array([fit.sensors[name].open_block for name in names], float)
    monitor.open_rows = list(block.reshape(len(names), len(fit.open_clocks)).T)
    monitor.open_clocks = list(fit.open_clocks)
    for i, peer in enumerate(fit.sensors[name] for name in names):
        for key, array in of_peer.items():
            array[i] = getattr(peer, key)
        monitor.regression.C[i] = [peer.covariance[name] for name in names]
        monitor.placed[i], monitor.judged[i] = peer.samples > 0, peer.has_fine_test
        for k, wander in zip(range(len(horizons.lengths)), peer.wander, strict=True):
            for key, array in of_wander.items():
                array[k, i] = getattr(wander, key)
            horizons.S[k, i] = [wander.covariance[name] for name in names]
            horizons.lasting[k, i], horizons.recent[k, i] = wander.variance_ratio
    group = Group(names, monitor)
    if fit.daily_test is not None:
        group.daily_names = sorted(fit.daily_test.sensors)
        group.daily = _daily_test(fit.daily_test, group.daily_names, settings)
    return {name: fit.sensors[name].unit for name in names}, group


def _daily_test(fit: DailyFit, names: list[str], settings: PeersSettings) -> DailyTest:
    peers = [fit.sensors[name] for name in names]
    mixture = Mixture(
        np.array([mode.weight for mode in fit.modes]),
        np.array([[mode.mean[a] for a in names] for mode in fit.modes]),
        np.array([[[mode.covariance[a][b] for b in names] for a in names] for mode in fit.modes]),
    )
    if np.linalg.eigvalsh(mixture.covariances).min() <= 0:
        raise ValueError("a covariance is not positive definite")
    limits = Limits(
        mixture=mixture,
        without=np.array([[peer.limit_without[name] for peer in peers] for name in names]),
        **{key: np.array([getattr(peer, key) for peer in peers]) for key in _OF_DAILY_PEER},
    )
    daily = DailyTest(limits, np.array([name in settings.inputs for name in names]), settings)
    daily.recent.begin_with(np.array([peer.recent for peer in peers], float).T, fit.end)
    return daily


def _from_version_1(
    file: FittedFile, settings: PeersSettings, context: ModelContext
) -> tuple[Units, Group]:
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
    return units, Group(list(units), monitor)
