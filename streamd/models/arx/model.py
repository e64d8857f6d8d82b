"""A running `arx` model: each step is tested, reconciled and, if sound, learnt from."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import LinAlgError

from streamd.alarms.finding import AlarmId, Finding
from streamd.config.sensor import SensorSettings
from streamd.core.plain import Plain
from streamd.core.timebase import Micros, from_seconds, rfc3339
from streamd.estimators.reconcile.drift import Usual
from streamd.estimators.reconcile.equation import INPUT, OUTPUT
from streamd.estimators.reconcile.projection import Projection
from streamd.models.arx.drift import DriftWatch
from streamd.models.arx.faults import Fault, FaultTracker
from streamd.models.arx.fitted import with_fit
from streamd.models.arx.learner import Learner
from streamd.models.arx.pair import Pair
from streamd.models.arx.present import Present, as_read, reconciled
from streamd.models.arx.settings import ArxSettings
from streamd.models.arx.view import View
from streamd.models.arx.window import Window
from streamd.models.base import Estimate, Frame, Model, ModelContext, Quality, StepResult

_SYMPTOMS = {
    "drift": "is drifting from",
    "gain": "is out of proportion to",
    "erratic": "scatters around",
}


class ArxModel(Model):
    def __init__(self, settings: ArxSettings, context: ModelContext) -> None:
        usual, self._digest = None, ""
        if settings.fitted:
            settings, usual, self._digest = with_fit(settings.fitted, settings, context)
        settings.check(context)
        self._settings, self._name = settings, context.name
        self._method = settings.method
        self._pair = Pair(settings, context)
        self._facts = [context.sensor(name) for name in self._pair.names]
        asked = settings.drift_alarm
        self._alarms_drift = bool(settings.fitted) if asked is None else asked
        self._begin(settings, usual)

    def _begin(self, settings: ArxSettings, usual: Usual | None = None) -> None:
        self._drift = DriftWatch(settings, self._pair, usual)
        self._window = Window(self._pair, from_seconds(settings.step))
        self._learner = Learner(settings)
        self._faults = FaultTracker(self._window, settings.delay + 1, self._pair.limits[INPUT])

    @property
    def sensors(self) -> Sequence[str]:
        return self._pair.names

    def source_digest(self) -> str:
        return self._digest

    def end_alarm(self, alarm: AlarmId, *, accept: bool) -> None:
        fault, own = self._faults.fault, ("inconsistent", self._name)
        if fault and fault.signal is not None:
            own = "sensor_fault", self._pair.names[fault.signal]
        if alarm != own or not (fault or self._drift.standing):
            return
        if accept:
            self._relearn()
        else:
            self._faults.fault = None
            self._drift.start_again()

    def forget_work(self, sensors: Sequence[str], start: Micros, until: Micros) -> None:
        self._window.forget([name in sensors for name in self._pair.names], start, until)

    def _relearn(self) -> None:
        self._begin(self._settings.model_copy(update={"initial": None}))

    def step(self, frame: Frame) -> StepResult:
        fault, patience = self._faults.fault, self._settings.relearn_after
        standing = max(fault.standing if fault else 0, self._drift.standing * self._alarms_drift)
        if patience and standing * self._settings.step >= patience:
            self._relearn()
        with np.errstate(all="ignore"):
            if frame.skipped and len(self._window):
                self._learner.refit(self._window, empty=True)
            self._window.append(frame.time, *self._pair.read(frame.outside_work()))
            self._faults.advance()
            self._learner.advance(self._window)
            try:
                present = self._reconcile()
            except LinAlgError:
                self._learner.refit(self._window)
                self._learner.progress.status = "not_converged"
                present = as_read(self._window, self._pair.limits)
            self._drift.step(self._window, self._learner, frame.skipped)
        return self._result(frame, present)

    def _reconcile(self) -> Present:
        window, learner, faults = self._window, self._learner, self._faults
        if (view := self._view()) is None:
            return as_read(window, self._pair.limits)
        had_fault = faults.fault is not None
        if learner.can_judge:
            faults.review(view)
        projection = self._project(view)
        # A new fault may have begun before the last fit, which is then made again without it.
        if learner.is_due(window, view.leverage(projection)) or (faults.fault and not had_fault):
            learner.refit(window)
            view = self._view() or view
            projection = self._project(view)
        present = reconciled(view, projection, window, self._pair.limits)
        window.outputs[-1], window.output_variances[-1] = present.output[0], present.output[1] ** 2
        return present

    def _view(self) -> View | None:
        known = self._learner.estimate
        if known is None or len(self._window) <= self._method.structure.reach:
            return None
        window, swing = self._window, self._learner.progress.swing
        return View(window, self._method, known, swing, window.outliers | window.faulty)

    def _project(self, view: View) -> Projection:
        window = self._window
        left_out = window.faulty | window.outliers if self._method.robust else window.faulty
        return view.project(left_out, window.broken, smooth=True)

    def _result(self, frame: Frame, present: Present) -> StepResult:
        window, pair, fault = self._window, self._pair, self._faults.fault
        values: dict[str, Estimate] = {}
        for signal, (value, sigma) in enumerate((present.input, present.output)):
            reading = frame.readings.get(pair.names[signal])
            if reading or math.isfinite(value):
                values[pair.names[signal]] = Estimate(
                    _finite(value),
                    sigma=_finite(_with_offset(self._facts[signal], value, sigma)),
                    measured=reading.value if reading else None,
                    residual=_finite(reading.value - value) if reading else None,
                    unit=pair.units[signal],
                )
        unused = np.isnan(window.readings[:, -1]) | window.faulty[:, -1]
        unused |= window.outliers[:, -1] & self._method.robust
        drift = self._drift.finding(self._name) if self._alarms_drift else None
        finding = self._finding(fault, present) if fault else drift
        quality: Quality = "uncertain" if unused.any() or drift else "good"
        aside = (name for name, is_unused in zip(pair.names, unused, strict=True) if is_unused)
        return StepResult(
            values | self._parameters(),
            "bad" if fault and fault.signal is None else quality,
            tuple(name for name in aside if name in frame.readings),
            self._diagnostics(frame, present) | self._drift.diagnostics(),
            (finding,) if finding else (),
        )

    def _parameters(self) -> dict[str, Estimate]:
        names = self._settings.parameter_names[: self._method.structure.size]
        known, initial = self._learner.estimate, self._settings.initial
        if not self._learner.has_dynamics:
            return {}
        if known is None:
            given = initial.parameters if initial else {}
            return {name: Estimate(given[name].value, sigma=given[name].sigma) for name in names}
        pairs = zip(names, known.theta, np.sqrt(np.diag(known.covariance)), strict=False)
        # A sensor that is steadily off by a share of its reading scales every b by that share.
        shares = [each.error.relative / math.sqrt(3) for each in self._facts if each.error]
        share = math.hypot(*shares)
        return {
            name: Estimate(
                float(value), sigma=math.hypot(sigma, share * value if name[0] == "b" else 0)
            )
            for name, value, sigma in pairs
        }

    def _diagnostics(self, frame: Frame, present: Present) -> dict[str, Plain]:
        diagnostics: dict[str, Plain] = {"fit": self._learner.progress.status}
        if math.isfinite(present.model_sigma):
            diagnostics["model_sigma"] = present.model_sigma
        if revised := present.revised_input:
            steps, value, sigma, residual = revised
            time = rfc3339(frame.time - steps * from_seconds(self._settings.step))
            numbers = {"value": value, "sigma": sigma, "residual": residual}
            finite = {name: number for name, number in numbers.items() if math.isfinite(number)}
            diagnostics["revised_input"] = {"time": time} | finite
        return diagnostics

    def _finding(self, fault: Fault, present: Present) -> Finding:
        pair = self._pair
        if fault.signal is None:
            x, y = pair.names
            message = (
                f"{y} does not follow {x} as it has; either may be faulty, or the plant changed"
            )
            return Finding("inconsistent", self._name, message, pair.names, proven=False)
        name, other = pair.names[fault.signal], pair.names[1 - fault.signal]
        reading, expected = self._window.readings[OUTPUT, -1], present.output[0]
        if fault.signal == OUTPUT and math.isfinite(reading - expected):
            message = (
                f"{name} reads {pair.amount(OUTPUT, reading)}; from {other} the model expects "
                f"{pair.amount(OUTPUT, expected)}"
            )
        elif fault.size:
            side = "more" if fault.size > 0 else "less"
            amount = pair.amount(fault.signal, abs(fault.size))
            message = f"{name} reads about {amount} {side} than {other} shows it to be"
        else:
            symptom = _SYMPTOMS.get(fault.pattern, "does not follow")
            message = f"{name} {symptom} what {other} shows it to be"
        return Finding("sensor_fault", name, message, (name,), proven=False)

    def save(self) -> Plain:
        return {
            "window": self._window.save(),
            "learner": self._learner.save(),
            "watch": self._faults.save(),
            "drift": self._drift.save(),
        }

    def restore(self, state: Plain) -> None:
        self._window.restore(state["window"])
        self._learner.restore(state["learner"])
        self._faults.restore(state["watch"])
        self._drift.restore(state.get("drift"))


def _with_offset(sensor: SensorSettings, value: float, sigma: float) -> float:
    """The model is learnt from the readings, so a sensor's steady offset stays in its value."""
    if sensor.error is None:
        return sigma
    steady = sensor.steady_at(value)
    return max(sigma, steady) if sensor.sigma is None else math.hypot(sigma, steady)


def _finite(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None
