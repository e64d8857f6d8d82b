"""The `peers` models of a starter config: which sensors are worth checking against each other.

Two sensors are related if their changes are, as levels alone agree by chance wherever both wander.
The strongest links are joined first, as in single-linkage clustering, up to a group's size. Each
group is then fitted, and keeps the sensors that the rest of it can follow.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from streamd.core.errors import some
from streamd.core.plain import Floats, Mask
from streamd.core.timebase import describe_duration, from_seconds
from streamd.models.base import ModelContext
from streamd.models.peers.fit import run_through
from streamd.models.peers.fitted import as_fitted
from streamd.models.peers.monitor import Monitor
from streamd.models.peers.settings import PeersSettings
from streamd.survey.request import InitRequest, checked_config
from streamd.survey.sensors import Sensor
from streamd.survey.series import KEPT_SAMPLES, Series
from streamd.survey.spelling import comment, entry, long_list

_ENOUGH = 0.75
"""A record must cover this share of the learning period. The rest comes from the stream."""
_LAGS = (1, 6, 24)
_RELATED = 0.5
_TWINS = 0.9
"""Two sensors alone can only be found inconsistent, which is worth it if they are near twins."""
_CLOSE = 0.25
"""The residual's standard deviation, as a share of the sensor's own."""
_STEADY = 0.6
"""The residual's wander over some 20 steps, as a share of that. White noise has 0.2."""
_NEIGHBOURS = 12
_GROUP = 20
_COMPARED = 1000
_FITTED_TOGETHER = 48


@dataclass(frozen=True)
class Group:
    names: list[str]
    step: float
    fitted: str
    """The text of its fitted file."""


def peers_lines(request: InitRequest, sensors: Sequence[Sensor]) -> list[str]:
    """Return the models, or a comment that says why there are none."""
    candidates = [
        (sensor.series.proposal.step or 0.0, sensor.name, sensor.series)
        for sensor in sensors
        if sensor.series
        and sensor.series.proposal.kind == "reading"
        and not (sensor.variable or "aggregate" in sensor.settings)
    ]
    if len(candidates) < 2:
        return []
    config = checked_config(request.general | {"sensors": {s.name: s.settings for s in sensors}})
    context = ModelContext("peers", config.sensors, config.timezone)
    groups: list[Group] = []
    short: dict[str, float] = {}
    for step, same in groupby(sorted(candidates, key=lambda each: each[0]), lambda each: each[0]):
        settings = PeersSettings(kind="peers", step=step, sensors=["*"])
        needed, records = _ENOUGH * settings.learning_steps, {n: series for _, n, series in same}
        names = [name for name, series in records.items() if len(series.times) >= needed]
        short |= dict.fromkeys(records.keys() - set(names), step * settings.learning_steps)
        for first in range(0, len(names), _COMPARED):
            part = {name: records[name] for name in names[first : first + _COMPARED]}
            groups += _groups(part, settings, context)
    lines = []
    if verdict := _verdict([name for _, name, _ in candidates], groups, short):
        request.notes.append(verdict)
        lines += comment(verdict, 2)
    if groups:
        text = "Sensors that move together check each other, for steps and drifts."
        lines += comment(text, 2)
    for number, group in enumerate(groups, 1):
        name = f"peers_{number}" if len(groups) > 1 else "peers"
        lines += [
            f"  {name}:",
            entry("kind", "peers", indent=4),
            entry("step", describe_duration(group.step), indent=4),
            *long_list("sensors", group.names, 4),
            entry("fitted", request.destination.attach(f"{name}.json", group.fitted), indent=4),
        ]
    return lines


def _verdict(names: list[str], groups: list[Group], short: dict[str, float]) -> str:
    grouped = {name for group in groups for name in group.names}
    reasons = []
    if brief := [name for name in names if name in short]:
        hours = math.ceil(max(short.values()) / 3600)
        length = f"{math.ceil(hours / 24)} days" if hours > 48 else f"{hours} h"
        reasons.append(f"the record of {some(brief, 10)} is too short, as it takes about {length}")
    if alone := [name for name in names if name not in short and name not in grouped]:
        reasons.append(f"no other sensors follow {some(alone, 10)} closely enough")
    head = "Not checked against peers" if groups else "No peers model is proposed"
    return f"{head}: {'; '.join(reasons)}." if reasons else ""


def _groups(
    records: dict[str, Series], settings: PeersSettings, context: ModelContext
) -> Iterator[Group]:
    names = list(records)
    times, table = _table(list(records.values()), from_seconds(settings.step))
    strength = _relatedness(table)
    for pack in _packs(_clusters(strength)):
        columns = [column for cluster in pack for column in cluster]
        labels = np.repeat(np.arange(len(pack)), [len(cluster) for cluster in pack])
        monitor = Monitor(len(columns), settings)
        monitor.links = labels[:, None] == labels
        members = [names[column] for column in columns]
        for _ in run_through(monitor, members, context, times.tolist(), table[:, columns]):
            pass
        followed = _followed(monitor, [context.sensor(name).unit for name in members])
        for label in range(len(pack)):
            kept = np.flatnonzero((labels == label) & followed).tolist()
            opposed = len(kept) == 2 and monitor.regression.C[kept[0], kept[1]] < 0
            if _is_worth_it([columns[k] for k in kept], strength) and not opposed:
                chosen = [members[k] for k in kept]
                yield Group(
                    chosen, settings.step, as_fitted(monitor, kept, chosen, settings, context)
                )


def _table(records: Sequence[Series], step: int) -> tuple[NDArray[np.int64], Floats]:
    """Return the latest steps, and for each a row with every sensor's last reading in it."""
    steps = [-(-series.times // step) for series in records]
    rows = np.unique(np.concatenate(steps))[-KEPT_SAMPLES:]
    table = np.full((len(rows), len(records)), np.nan)
    for column, (series, own) in enumerate(zip(records, steps, strict=True)):
        within = own >= rows[0]
        table[np.searchsorted(rows, own[within]), column] = series.values[within]
    return rows * step, table


def _relatedness(table: Floats) -> Floats:
    """Return the greatest correlation of changes over any of the lags, where it is no chance."""
    best = np.zeros((table.shape[1],) * 2)
    for lag in _LAGS:
        changes = (table[lag:] - table[:-lag])[:: max(lag // 3, 1)]
        known = np.isfinite(changes)
        sizes = np.abs(changes := np.where(known, changes, 0.0))
        cap = np.quantile(sizes, 0.99, axis=0) if len(sizes) else 0.0
        x, present = np.clip(changes, -cap, cap), known.astype(float)
        x = (x - x.sum(axis=0) / np.maximum(present.sum(axis=0), 1)) * present
        # Each pair is compared over the steps that both have.
        power, independent = (x * x).T @ present, present.T @ present / min(lag, 3)
        r = np.abs(x.T @ x) / np.maximum(np.sqrt(power) * np.sqrt(power.T), 1e-300)
        best = np.maximum(best, r * (r * np.sqrt(independent) > 4.5))
    np.fill_diagonal(best, 0)
    return best


def _clusters(strength: Floats) -> list[list[int]]:
    nearest = np.argsort(-strength, axis=1)[:, :_NEIGHBOURS].tolist()
    links = [(-strength[i, j], i, j) for i, row in enumerate(nearest) for j in row]
    cluster_of = [[i] for i in range(len(strength))]
    for weight, i, j in sorted(links):
        a, b = cluster_of[i], cluster_of[j]
        # A full group still has room for a few sensors that would be left alone.
        room = _GROUP + 4 * (min(len(a), len(b)) == 1)
        if -weight >= _RELATED and a is not b and len(a) + len(b) <= room:
            a += b
            for member in b:
                cluster_of[member] = a
    clusters = [sorted(each) for i, each in enumerate(cluster_of) if i == min(each)]
    return [each for each in clusters if _is_worth_it(each, strength)]


def _is_worth_it(members: list[int], strength: Floats) -> bool:
    return len(members) > 2 or (len(members) == 2 and strength[members[0], members[1]] >= _TWINS)


def _packs(clusters: list[list[int]]) -> Iterator[list[list[int]]]:
    """A pass through the record costs about the same for a few sensors as for some dozens."""
    pack: list[list[int]] = []
    for cluster in clusters:
        if sum(map(len, pack)) + len(cluster) > _FITTED_TOGETHER:
            yield pack
            pack = []
        pack.append(cluster)
    if pack:
        yield pack


def _followed(monitor: Monitor, units: Sequence[str | None]) -> Mask:
    """Return the sensors that their peers can vouch for.

    A sensor that is only loosely tied to other quantities, and wanders by itself, would raise an
    alarm at every real change. So the others must explain nearly all of its movement, or leave
    little but noise, or measure in the same unit.
    """
    conditional = monitor.regression.conditional(np.ones((1, len(units)), bool))
    C, residual = conditional.S, conditional.variance[0]
    slow = 1 / np.linalg.inv(monitor.horizons.covariance(1, C)).diagonal()
    close = residual <= _CLOSE**2 * C.diagonal()
    steady = slow * monitor.horizons.lasting[1] <= _STEADY**2 * residual
    same = np.array([[bool(a) and a == b for b in units] for a in units]) & monitor.links
    return np.asarray(close | steady | (same.sum(axis=1) > 1))
