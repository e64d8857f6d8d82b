"""The `peers` models of a starter config: which sensors are checked against each other, and how.

Every sensor that is related to another joins a group, and gets the daily test. Those that are
closely tied, and have a long enough record, get the fine test too. One that is left over gets a
small group of its own, with the inputs and the members of other groups that explain it best.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from streamd.core.errors import some
from streamd.core.plain import Floats, Indices, Mask
from streamd.core.timebase import SECOND, Micros, describe_duration, from_seconds
from streamd.models.base import ModelContext, Sensitivity
from streamd.models.peers.fit import Pass, Record
from streamd.models.peers.fitted import as_fitted
from streamd.models.peers.limits import has_enough
from streamd.models.peers.rows import as_rows, row_length, rows_in_day
from streamd.models.peers.settings import PeersSettings
from streamd.survey.relatedness import clusters, curved_relatedness, relatedness
from streamd.survey.request import InitRequest, checked_config
from streamd.survey.sensors import Sensor
from streamd.survey.series import KEPT_SAMPLES, Series
from streamd.survey.spelling import comment, entry, long_list

_ENOUGH = 0.75
"""For the fine test, a record must cover this share of the learning period."""
_RELATED, _CLOSE = 0.15, 0.5
_LIKELY, _SURE = 3.3, 4.5
"""In standard errors. A chance link does the daily test little harm: its limits are held out."""
_TWINS = 0.9
"""The fine test finds two sensors only inconsistent, which is worth it if they are near twins."""
_WORTH_A_GROUP = 0.3
"""A sensor that is left over needs a link of this strength."""
_MOST_INPUTS, _MOST_COMPANIONS = 6, 3
_COMPARED = 1000
_FITTED_TOGETHER = 48


@dataclass(frozen=True)
class ProposedGroup:
    settings: PeersSettings
    fitted: str
    """The text of its fitted file."""
    sensitivities: Mapping[str, Sensitivity]


def peers_lines(request: InitRequest, sensors: Sequence[Sensor]) -> list[str]:
    """Return the models, or a comment that says why there are none. Each sensor notes its own."""
    records = _candidates(sensors)
    if not records or len(records) + sum(sensor.is_input for sensor in sensors) < 2:
        return []
    config = checked_config(request.general | {"sensors": {s.name: s.settings for s in sensors}})
    groups = propose_groups(sensors, ModelContext("peers", config.sensors, config.timezone))
    lines = []
    if verdict := _verdict(records, groups):
        request.notes.append(verdict)
        lines += comment(verdict, 2)
    if groups:
        lines += comment("Sensors that move together check each other, for steps and drifts.", 2)
    by_name = {sensor.name: sensor for sensor in sensors}
    for number, group in enumerate(groups, 1):
        name, settings = f"peers_{number}" if len(groups) > 1 else "peers", group.settings
        for member, sensitivity in group.sensitivities.items():
            by_name[member].models[name] = sensitivity
        lines += [
            f"  {name}:",
            entry("kind", "peers", indent=4),
            entry("step", describe_duration(settings.step), indent=4),
            *long_list("sensors", settings.sensors, 4),
            *(long_list("inputs", settings.inputs, 4) if settings.inputs else ()),
            entry("fitted", request.destination.attach(f"{name}.json", group.fitted), indent=4),
        ]
    return lines


def propose_groups(sensors: Sequence[Sensor], context: ModelContext) -> list[ProposedGroup]:
    """Find the groups and fit them. A sensor with no peer of its own step tries the slower ones."""
    records = _candidates(sensors)
    groups: list[ProposedGroup] = []
    inputs = {s.name: s.series for s in sensors if s.is_input and s.series and not s.variable}

    def is_usable(name: str, step: float) -> bool:
        """The amounts of a total depend on the step, so they suit only a group of their own."""
        own, is_amount = _step(records[name]), context.sensor(name).counter == "difference"
        return (own == step or (own < step and not is_amount)) and _has_enough(records[name], step)

    def search(names: list[str], step: float) -> _Search:
        given = {name: each for name, each in inputs.items() if 0 < _step(each) <= step}
        return _Search({name: records[name] for name in names}, given, step, context)

    steps = sorted({_step(series) for series in records.values()})
    for step in steps:
        names = [name for name in _left(records, groups) if is_usable(name, step)]
        if any(_step(records[name]) == step for name in names):
            for first in range(0, len(names), _COMPARED):
                groups += search(names[first : first + _COMPARED], step).groups()
    for step in steps:
        alone = [n for n in _left(records, groups) if _step(records[n]) == step]
        if alone := [name for name in alone if is_usable(name, step)][:_COMPARED]:
            others = [name for name in records if name not in alone and is_usable(name, step)]
            groups += search([*alone, *others][:_COMPARED], step).groups_around(len(alone))
    return groups


def _left(records: Mapping[str, Series], groups: list[ProposedGroup]) -> list[str]:
    grouped = {name for group in groups for name in group.settings.sensors}
    return [name for name in records if name not in grouped]


def _candidates(sensors: Sequence[Sensor]) -> dict[str, Series]:
    """Amounts that have no usual size, such as rain, are left out."""
    return {
        sensor.name: sensor.series
        for sensor in sensors
        if sensor.series and not (sensor.variable or sensor.is_input)
        if sensor.series.proposal.kind == "reading" or "usual_change" in sensor.settings
        if "aggregate" not in sensor.settings and _step(sensor.series)
    }


def _step(series: Series) -> float:
    return series.proposal.step or 0.0


def _is_long(series: Series, step: float) -> bool:
    """Whether the record is long enough for the fine test."""
    learning = PeersSettings(kind="peers", step=step, sensors=["*"]).learning_steps
    return len(series.times) * _step(series) >= _ENOUGH * learning * step


def _has_enough(series: Series, step: float) -> bool:
    times, means = series.hourly
    rows = as_rows(times, means[:, None], row_length(step))
    return bool(has_enough(rows, rows_in_day(step))[0]) or _is_long(series, step)


def _verdict(records: dict[str, Series], groups: list[ProposedGroup]) -> str:
    left, reasons = _left(records, groups), []
    if brief := [name for name in left if not _has_enough(records[name], _step(records[name]))]:
        slowest = max(_step(records[name]) for name in brief)
        length = describe_duration(7 * rows_in_day(slowest) * row_length(slowest) / SECOND)
        reasons.append(f"the record of {some(brief, 10)} is too short, as it takes about {length}")
    if alone := [name for name in left if name not in brief]:
        reasons.append(f"no other sensors follow {some(alone, 10)} closely enough")
    head = "Not checked against peers" if groups else "No peers model is proposed"
    return f"{head}: {'; '.join(reasons)}." if reasons else ""


class _Search:
    """The groups among some sensors at one step. The inputs' columns come after the sensors'."""

    def __init__(
        self,
        records: dict[str, Series],
        inputs: dict[str, Series],
        step: float,
        context: ModelContext,
    ) -> None:
        self._names, self._size = [*records, *inputs], len(records)
        self._step, self._context = step, context
        every = [*records.values(), *inputs.values()]
        self._steps = _table([(each.times, each.values) for each in every], from_seconds(step))
        self._rows = _table([each.hourly for each in every], row_length(step))
        self._is_long = np.array([_is_long(each, step) for each in records.values()])

    def groups(self) -> Iterator[ProposedGroup]:
        strength, size = self._strength(_LIKELY), self._size
        found = clusters(strength[:size, :size], _RELATED)
        close = relatedness(self._steps[1][:, :size], _SURE) * np.outer(*[self._is_long] * 2)
        return self._in_packs([each + self._inputs_of(each, strength) for each in found], close)

    def groups_around(self, count: int) -> Iterator[ProposedGroup]:
        """Return a group, with the daily test only, for each of the first sensors that has one."""
        strength = np.maximum(self._strength(_SURE), curved_relatedness(self._rows[1], _SURE))
        found: list[list[int]] = []
        for k in range(count):
            if strength[k].max() >= _WORTH_A_GROUP and not any(k in each for each in found):
                nearest = np.argsort(-strength[k, : self._size])[:_MOST_COMPANIONS].tolist()
                members = sorted([k, *(j for j in nearest if strength[k, j] >= _WORTH_A_GROUP)])
                found.append(members + self._inputs_of(members, strength))
        return self._in_packs(found, np.zeros((self._size, self._size)))

    def _strength(self, sigmas: float) -> Floats:
        strength = relatedness(self._steps[1], sigmas)
        if row_length(self._step) > from_seconds(self._step):
            return np.asarray(np.maximum(strength, relatedness(self._rows[1], sigmas)))
        return strength

    def _in_packs(self, found: list[list[int]], close: Floats) -> Iterator[ProposedGroup]:
        """A pass through the record costs about the same for a few sensors as for some dozens.

        `close` has the strength of the links that count towards the fine test.
        """
        pack: list[list[int]] = []
        for columns in found:
            if sum(map(len, pack)) + len(columns) > _FITTED_TOGETHER:
                yield from self._fitted(pack, close)
                pack = []
            pack.append(columns)
        if pack:
            yield from self._fitted(pack, close)

    def _inputs_of(self, members: list[int], links: Floats) -> list[int]:
        """Return the inputs that steer some sensors, and then those that move with them most."""
        sensors = (self._context.sensor(self._names[k]) for k in members)
        steering = {name for sensor in sensors for name in sensor.steered_by}
        strength = links[members].max(axis=0) + [n in steering for n in self._names]
        ranked = self._size + np.argsort(-strength[self._size :])[:_MOST_INPUTS]
        return sorted(k for k in ranked.tolist() if strength[k] >= _RELATED)

    def _fitted(self, pack: list[list[int]], close: Floats) -> Iterator[ProposedGroup]:
        columns = [column for cluster in pack for column in cluster]
        names = [self._names[column] for column in columns]
        labels = np.repeat(np.arange(len(pack)), [len(cluster) for cluster in pack])
        steps, rows = (
            Record(names, t, table[:, columns]) for t, table in (self._steps, self._rows)
        )
        found = Pass(self._settings(columns), self._context, steps, labels[:, None] == labels)
        followed = found.followed()
        for label, cluster in enumerate(pack):
            places, fine = np.flatnonzero(labels == label), np.zeros(len(columns), bool)
            C = found.monitor.regression.C[np.ix_(places, places)]
            fine[places] = self._fine(np.array(cluster), followed[places], C, close)
            group = found.group(places.tolist(), fine, rows)
            if group.daily is None:
                if not fine.any():
                    continue
                places = places[fine[places] | found.monitor.inputs[places]]
                group = found.group(places.tolist(), fine, rows)
            settings = self._settings([columns[k] for k in places])
            text = as_fitted(group, settings, self._context)
            yield ProposedGroup(settings, text, group.sensitivities(self._step))

    def _fine(self, cluster: Indices, followed: Mask, C: Floats, close: Floats) -> Mask:
        """Return the members that get the fine test: those of close sets of three, and twins."""
        fine, members = np.zeros(len(cluster), bool), cluster[cluster < self._size]
        close = close[np.ix_(members, members)]
        for places in clusters(close, _CLOSE):
            kept = [k for k in places if followed[k]]
            are_twins = len(kept) == 2 and close[tuple(kept)] >= _TWINS and C[tuple(kept)] > 0
            fine[kept] = len(kept) > 2 or are_twins
        return fine

    def _settings(self, columns: list[int]) -> PeersSettings:
        return PeersSettings(
            kind="peers",
            step=self._step,
            sensors=[self._names[k] for k in columns if k < self._size],
            inputs=[self._names[k] for k in columns if k >= self._size],
        )


def _table(records: Sequence[tuple[Indices, Floats]], step: Micros) -> tuple[Indices, Floats]:
    """Return the latest steps, and for each a row with every sensor's last reading in it."""
    steps = [-(-times // step) for times, _ in records]
    rows = np.unique(np.concatenate(steps))[-KEPT_SAMPLES:]
    table = np.full((len(rows), len(records)), np.nan)
    for column, ((_, values), own) in enumerate(zip(records, steps, strict=True)):
        within = own >= rows[0]
        table[np.searchsorted(rows, own[within]), column] = values[within]
    return rows * step, table
