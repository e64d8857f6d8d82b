"""The fit of an `arx` model over recorded events, and its description."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamd.core.plain import Floats, Plain
from streamd.core.timebase import rfc3339
from streamd.estimators.reconcile.equation import INPUT, OUTPUT
from streamd.estimators.reconcile.model_error import PARTS
from streamd.estimators.reconcile.selection import Candidate
from streamd.fitting.arx_events import read_events
from streamd.fitting.request import FitRequest
from streamd.models.arx import fit as fitter
from streamd.models.arx.fit import Fit, Mode
from streamd.models.arx.fitted import ArxFit, conditions_of
from streamd.models.arx.pair import Pair
from streamd.models.arx.settings import ArxSettings, Initial
from streamd.web.report.builder import Plot, Report, Table, fit_report


@dataclass(frozen=True)
class FittedArx:
    request: FitRequest
    fit: Fit
    unused: list[str]

    def initial(self) -> Plain:
        """Return the fit as the model's key `initial` takes it."""
        return {
            "parameters": _parameters(self.fit),
            "correlation": _correlation(self.fit).tolist(),
            "model_error": _model_error(self.fit),
        }

    @property
    def text(self) -> str:
        settings, history = self.fit.settings, self.fit.history
        return ArxFit(
            conditions=conditions_of(settings, self.request.context),
            orders=settings.orders,
            delay=settings.delay,
            initial=Initial.model_validate(self.initial()),
            usual=history.usual if history else None,
        ).text()

    def warnings(self) -> Iterator[str]:
        return self.fit.warnings()

    def summary(self) -> list[str]:
        parameters, events = _tables(self.fit)
        constants = ", ".join(map(_describe, self.fit.modes())) or "none"
        lines = [f"{self.request.model}: {parameters.title}", "", *parameters.lines()]
        return [*lines, "", f"time constants: {constants}", "", *events.lines()]

    def report(self) -> Report:
        tables = [each.html() for each in _tables(self.fit)]
        return fit_report([*self.unused, *self.warnings()], tables, "The record", _plots(self.fit))


def fit(
    request: FitRequest,
    limits: tuple[int, int] | None = None,
    tell: Callable[[Candidate], None] = lambda _: None,
) -> FittedArx:
    """With `limits`, the greatest order and delay to try, those are chosen from the data."""
    settings = request.settings
    assert isinstance(settings, ArxSettings)
    pair = Pair(settings, request.context)
    found = read_events(request, settings, pair)
    for warning in found.warnings:
        request.warn(warning)
    if limits:
        result = fitter.best_fit(settings, pair, found.events, limits, tell)
    else:
        result = fitter.fit(settings, pair, found.events)
    return FittedArx(request, result, found.warnings)


def as_json(fit: Fit, name: str, block: str, warnings: Sequence[str]) -> Plain:
    size, names = fit.settings.structure.size, fit.pair.names
    parameters = list(_parameters(fit).items())
    summary = {
        "model": name,
        "orders": fit.settings.orders,
        "delay": fit.settings.delay,
        "parameters": dict(parameters[:size]),
        "baseline": dict(parameters[size:]) or None,
        "gain": dict(zip(("value", "sigma"), fit.gain(), strict=True)) if _is_stable(fit) else None,
        "time_constants": [_finite(vars(mode)) for mode in fit.modes()],
        "model_error": _model_error(fit),
        "events": [
            _finite(
                {
                    "source": each.event.source,
                    "start": rfc3339(each.event.times[0]),
                    "steps": len(each.event.times),
                    "explained": each.explained,
                    "residual": dict(zip(names, each.residuals.tolist(), strict=True)),
                    "outliers": dict(zip(names, each.outliers, strict=True)),
                }
            )
            for each in fit.by_event
        ],
        "warnings": list(warnings),
        "config": block,
    }
    return _finite(summary)


def _tables(fit: Fit) -> tuple[Table, Table]:
    x, y = fit.pair.names
    parameters = [
        [key, f"{p['value']:.6g}", f"{p['sigma']:.2g}"] for key, p in _parameters(fit).items()
    ]
    if _is_stable(fit):
        gain, sigma = fit.gain()
        parameters.append(["gain", f"{gain:.6g}", f"{sigma:.2g}"])
    rows = [
        [
            each.event.source,
            rfc3339(each.event.times[0]),
            str(len(each.event.times)),
            f"{each.explained:.1%}" if each.explained > -10 else "nothing",
            *(f"{residual:.3g}" for residual in each.residuals),
            str(sum(each.outliers)),
        ]
        for each in fit.by_event
    ]
    header = ["event", "start", "steps", "explained", f"{x} residual", f"{y} residual", "outliers"]
    return (
        Table(_title(fit), ["parameter", "value", "standard error"], parameters),
        Table("Events", header, rows),
    )


def _title(fit: Fit) -> str:
    (poles, inputs), (x, y) = fit.settings.orders, fit.pair.names
    return f"{y} from {x}, orders [{poles}, {inputs}], delay {fit.settings.delay}"


def _plots(fit: Fit) -> list[Plot]:
    (x, y), (x_unit, y_unit), events = fit.pair.names, fit.pair.units, fit.by_event
    times = [time for each in events for time in each.event.times]
    readings = np.hstack([each.event.record.readings for each in events])
    reconciled = np.hstack([each.reconciled for each in events])
    simulated = np.hstack([each.simulated for each in events])
    return [
        Plot(y, f"from {x} alone", y_unit, times, readings[OUTPUT], simulated),
        Plot(y, "what that leaves", y_unit, times, readings[OUTPUT] - simulated, 0 * simulated),
        Plot(y, "reconciled", y_unit, times, readings[OUTPUT], reconciled[OUTPUT]),
        Plot(x, "reconciled", x_unit, times, readings[INPUT], reconciled[INPUT]),
    ]


def _correlation(fit: Fit) -> Floats:
    size = fit.settings.structure.size
    return np.asarray(fit.covariance / fit.sigmas / fit.sigmas[:, None])[:size, :size]


def _parameters(fit: Fit) -> dict[str, dict[str, float]]:
    columns = zip(fit.settings.parameter_names, fit.solution.theta, fit.sigmas, strict=True)
    return {name: {"value": float(value), "sigma": float(sigma)} for name, value, sigma in columns}


def _model_error(fit: Fit) -> dict[str, float] | None:
    if fit.settings.model_sigma != "auto":
        return None
    return dict(zip(PARTS, np.sqrt(fit.solution.error).tolist(), strict=True))


def _is_stable(fit: Fit) -> bool:
    return all(0 < mode.time_constant < math.inf for mode in fit.modes())


def _finite(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out the fields that do not apply."""
    return {
        key: value
        for key, value in fields.items()
        if value is not None and not (isinstance(value, float) and not math.isfinite(value))
    }


def _describe(mode: Mode) -> str:
    text = _duration(abs(mode.time_constant)) + (" (growing)" if mode.time_constant < 0 else "")
    return f"{text} (ringing every {_duration(mode.period)})" if mode.period else text


def _duration(seconds: float) -> str:
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"
