"""Watching a running model for a slow drift, against its fit or its first full window."""

from dataclasses import astuple

import numpy as np

from streamd.alarms.finding import Finding
from streamd.core.plain import Floats, Plain, pack, unpack
from streamd.estimators.reconcile.drift import (
    DriftMonitor,
    Usual,
    block_length,
    history_of,
    simulated,
)
from streamd.estimators.reconcile.equation import OUTPUT, Equation
from streamd.models.arx.learner import Learner
from streamd.models.arx.pair import Pair
from streamd.models.arx.settings import ArxSettings
from streamd.models.arx.window import Window

_FULL = 0.8


class DriftWatch:
    def __init__(self, settings: ArxSettings, pair: Pair, usual: Usual | None) -> None:
        """With `usual`, the reference is `settings.initial`."""
        self._settings, self._pair = settings, pair
        self._monitor: DriftMonitor | None = None
        if usual and (initial := settings.initial):
            theta = [initial.parameters[name].value for name in settings.parameter_names]
            self._begin(np.array(theta), usual)

    def _begin(self, theta: Floats, usual: Usual) -> None:
        reference = Equation(self._settings.structure, theta)
        if length := block_length(reference):
            self._monitor = DriftMonitor(reference, usual, length)

    @property
    def standing(self) -> int:
        """Steps for which a drift has stood."""
        return self._monitor.standing if self._monitor else 0

    def start_again(self) -> None:
        """Keep the reference, and forget how the readings have departed from it."""
        if self._monitor:
            self._begin(self._monitor.reference.theta, self._monitor.usual)

    def step(self, window: Window, learner: Learner, skipped: int) -> None:
        unsound = window.outliers | window.faulty | window.broken
        if self._monitor:
            newest = window.record(unsound, 1)
            self._monitor.step(newest.readings[:, 0], newest.basis[:, 0], skipped)
            return
        progress, size = learner.progress, self._settings.window
        is_full = (progress.age or 0) >= size and len(window) >= _FULL * size
        if (
            is_full
            and learner.estimate
            and progress.status == "learning"
            and not progress.since_fit
        ):
            record = window.record(unsound)
            equation = Equation(self._settings.structure, learner.estimate.theta)
            if (length := block_length(equation)) and record.present.mean(axis=1).min() > 0.5:
                event = record.readings[OUTPUT], simulated(equation, record.filled, record)
                self._begin(
                    equation.theta, history_of([event], record.noise[OUTPUT] ** 0.5, length).usual
                )

    def diagnostics(self) -> dict[str, Plain]:
        if not (monitor := self._monitor) or not monitor.standing:
            return {}
        return {"drift": {"offset": monitor.offset, "gain": 1 + monitor.gain}}

    def finding(self, model: str) -> Finding | None:
        if not (monitor := self._monitor) or not monitor.standing:
            return None
        x, y = self._pair.names
        side = "more" if (monitor.gain if monitor.is_of_gain else monitor.offset) > 0 else "less"
        change = f"reads about {self._pair.amount(OUTPUT, abs(monitor.offset))} {side} for the same"
        if monitor.is_of_gain:
            change = f"responds about {abs(monitor.gain):.0%} {side} to"
        message = (
            f"{y} now {change} {x} than when the model was learnt; either may be drifting, or the "
            "plant has changed"
        )
        return Finding("inconsistent", model, message, (x, y), proven=False)

    def save(self) -> Plain:
        if not (monitor := self._monitor):
            return None
        reference = {"theta": pack(monitor.reference.theta), "usual": pack(astuple(monitor.usual))}
        return reference | {"monitor": monitor.save()}

    def restore(self, state: Plain) -> None:
        self._monitor = None
        if state:
            self._begin(unpack(state["theta"]), Usual(*unpack(state["usual"]).tolist()))
            assert self._monitor
            self._monitor.restore(state["monitor"])
