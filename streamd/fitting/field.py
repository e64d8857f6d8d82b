"""The fit of a `field` model: its constants, its probes' offsets and its true sigma."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamd.core.errors import UserError
from streamd.fitting.request import FitRequest, rejections
from streamd.models.field.fit import result as fitter
from streamd.models.field.fit.record import record_of
from streamd.models.field.fit.result import Result
from streamd.models.field.physics import checked_physics
from streamd.models.field.settings import FieldSettings
from streamd.web.report.builder import Plot, Report, Table, fit_report


@dataclass(frozen=True)
class FittedField:
    request: FitRequest
    result: Result
    unused: list[str]

    @property
    def text(self) -> str:
        return self.result.fit.text()

    def warnings(self) -> Iterator[str]:
        return self.result.warnings()

    def summary(self) -> Iterator[str]:
        yield f"{self.request.model}: fitted to {len(self.result.record.frames):,} steps"
        for table in _tables(self.result):
            yield from ("", *table.lines())

    def report(self) -> Report:
        tables, plots = _tables(self.result), _plots(self.result, self.request)
        warnings, heading = [*self.unused, *self.warnings()], "Each probe, as the others show it"
        return fit_report(warnings, [each.html() for each in tables], heading, plots)


def fit(request: FitRequest) -> FittedField:
    settings, context = request.settings, request.context
    assert isinstance(settings, FieldSettings)
    physics = checked_physics(settings, context)
    if not physics.probes:
        raise UserError(f"'{request.model}' has no probe to be fitted to")
    sensors = [*physics.probes, *physics.inputs]
    inputs = list(request.recording.inputs(request.config))
    unused = []
    if rejected := rejections(inputs, sensors):
        unused.append(f"{len(rejected)} not used; first: {rejected[0]}")
        request.warn(unused[0])
    record = record_of(list(request.frames(sensors, inputs)), physics, context)
    return FittedField(request, fitter.fit(settings, context, physics, record), unused)


def _tables(result: Result) -> list[Table]:
    constants = [
        [
            name,
            f"{result.given[name]:.4g}",
            f"{each.value:.4g}",
            f"{each.sigma:.2g}" if each.determined else "cannot tell",
        ]
        for name, each in result.fit.constants.items()
    ]
    probes = [
        [name, f"{probe.offset.value:.3g}", f"{probe.offset.sigma:.2g}", f"{left_out.error:.2g}"]
        for name, probe in result.fit.probes.items()
        if (left_out := result.left_out.get(name))
    ]
    return [
        Table("Constants", ["constant", "config", "fitted", "standard error"], constants),
        Table("Probes", ["probe", "offset", "standard error", "error when left out"], probes),
    ]


def _plots(result: Result, request: FitRequest) -> Iterator[Plot]:
    times = [frame.time for frame in result.record.frames]
    columns = dict(zip(result.fit.probes, np.transpose(result.record.probes), strict=True))
    for name, each in result.left_out.items():
        estimates = each.estimates + result.fit.probes[name].bend
        unit = request.context.sensor(name).unit
        yield Plot(name, "without this probe", unit, times, columns[name], estimates)
