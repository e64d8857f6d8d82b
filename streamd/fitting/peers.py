"""The fit of a `peers` model, and its description."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamd.core.errors import UserError, some
from streamd.core.timebase import describe_duration, rfc3339
from streamd.fitting.request import FitRequest
from streamd.models.base import Sensitivity
from streamd.models.peers.fit import Pass, Record
from streamd.models.peers.fitted import as_fitted
from streamd.models.peers.gaussian import BLOCK
from streamd.models.peers.group import Group
from streamd.models.peers.model import MOST_SENSORS
from streamd.models.peers.settings import FEWEST_STEPS, PeersSettings
from streamd.web.report.builder import Plot, Report, Table, fit_report, listed, section

_COLUMNS = ("sensor", "unit", "spread", "residual", "least step", "least drift", "closest peers")
_OFFSETS = "Offsets found, and not learnt from"
_NOTE = (
    "Spread is the standard deviation of the readings, and residual is what is left of it given "
    "the other sensors and the time. The least step and the least drift, which is per day, are "
    "about the smallest that raise an alarm."
)


@dataclass(frozen=True)
class FittedPeers:
    model: str
    units: list[str]
    record: Record
    found: Pass
    group: Group
    sensitivities: dict[str, Sensitivity]
    text: str

    def warnings(self) -> Iterator[str]:
        return self.found.warnings(self.group, np.nanstd(self.record.table, axis=0))

    def summary(self) -> Iterator[str]:
        times = self.record.times.tolist()
        first, last = rfc3339(times[0]), rfc3339(times[-1])
        yield f"{self.model}: {len(times):,} steps, from {first} to {last}"
        yield from ("", *self._table().lines(str.ljust))
        if self.found.offsets:
            yield from ("", f"{_OFFSETS}:", *self._offsets())

    def report(self) -> Report:
        found, plots = self.found, []
        measured, expected = found.block_means()
        for i, (name, unit) in enumerate(zip(found.names, self.units, strict=True)):
            faults = [(each.start, each.end) for each in found.offsets if i in each.suspects]
            series = found.times, measured[:, i], expected[:, i]
            plots.append(Plot(name, "", unit, *series, ("reading", "expected"), faults))
        parts = self._table().html(), section(_OFFSETS, listed(self._offsets(), "None"))
        heading = "Each sensor, and what the other sensors and its past led to expect"
        return fit_report(list(self.warnings()), parts, heading, plots)

    def _table(self) -> Table:
        found, rows = self.found, []
        for i, name in enumerate(found.names):
            figures = f"{np.nanstd(self.record.table[:, i]):.3g}", f"{found.residual[i]:.3g}"
            seen = self.sensitivities.get(name, Sensitivity())
            unknown = "an input" if seen.is_input else "not yet known"
            least = [f"{x:.2g}" if math.isfinite(x) else unknown for x in (seen.step, seen.drift)]
            rows.append((name, self.units[i], *figures, *least, ", ".join(found.closest(i))))
        return Table("Sensors", _COLUMNS, rows, 2, _NOTE)

    def _offsets(self) -> Iterator[str]:
        names = self.found.names
        for (first, *rest), start, end, size in self.found.offsets:
            amount = f"{size:+.3g} {self.units[first]}".rstrip()
            others = "".join(f", or else {names[i]}" for i in rest)
            yield f"{rfc3339(start)} to {rfc3339(end)}: {names[first]} {amount}{others}"


def fit(request: FitRequest) -> FittedPeers:
    settings, context = request.settings, request.context
    assert isinstance(settings, PeersSettings)
    record = _history(request, settings)
    found = Pass(settings, context, record)
    group = found.group(list(range(len(record.names))), found.followed(), found.admitted)
    # What the daily test lacks gets the fine one, as it would with no fit.
    is_left = np.array([name not in group.daily_names for name in group.names])
    group.monitor.judged |= is_left & ~group.monitor.inputs
    units = [context.sensor(name).unit or "" for name in record.names]
    text, seen = as_fitted(group, settings, context), group.sensitivities(settings.step)
    return FittedPeers(request.model, units, record, found, group, seen, text)


def _history(request: FitRequest, settings: PeersSettings) -> Record:
    """Return the steps of the sensors that have enough readings."""
    config = request.config
    members = settings.members(config.sensors)
    columns: dict[str, int] = {}
    times, rows = [], []
    for frame in request.frames(members):
        for name in frame.readings:
            columns.setdefault(name, len(columns))
        found = map(frame.readings.get, columns)
        rows.append(np.array([math.nan if each is None else each.value for each in found]))
        times.append(frame.time)
    if len(columns) > MOST_SENSORS:
        raise UserError(f"{request.model}: has over {MOST_SENSORS} sensors; make several groups")
    table = np.full((len(rows), len(columns)), np.nan)
    for place, row in enumerate(rows):
        table[place, : len(row)] = row
    counts = dict(zip(columns, (~np.isnan(table)).sum(axis=0).tolist(), strict=True))
    names = [name for name in dict.fromkeys([*members, *sorted(columns)]) if name in columns]
    names = [name for name in names if counts[name] >= FEWEST_STEPS + BLOCK]
    if not names:
        raise UserError(
            f"{request.model}: the record is too short. No sensor has readings at more than "
            f"{max(counts.values(), default=0)} steps of {describe_duration(settings.step)}, and "
            f"a good fit takes {settings.learning_steps}. Or leave out `fitted`"
        )
    plain = [n for n in members if n not in config.sensors or not config.sensors[n].is_wildcard]
    if few := [name for name in dict.fromkeys([*plain, *columns]) if name not in names]:
        request.warn(f"too few readings of {some(few, 10)}, which will be learnt from the stream")
    return Record(names, np.array(times), table[:, [columns[name] for name in names]])
