"""The newest part of the window under the present parameters, for one step's tests and results."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from streamd.core.plain import Floats, Mask
from streamd.estimators.reconcile import model_error
from streamd.estimators.reconcile.equation import (
    INPUT,
    OUTPUT,
    Equation,
    PairRecord,
    regressors,
    runs_of_three,
    square_root,
)
from streamd.estimators.reconcile.projection import Projection
from streamd.estimators.reconcile.solver import Method
from streamd.estimators.reconcile.tail import ExtraVariance, Tail
from streamd.estimators.robust import sampled_median
from streamd.models.arx.parameters import ParameterEstimate
from streamd.models.arx.window import Window

_STEPS = 400
"""Older steps have no say in the present, so a step costs no more in a longer window."""
_RECENT = 48
_FAR = 30.0
_SLOW_IN_EVENTS = 4.0
"""An event may stray twice as far as events usually do, and to one side, without an alarm."""
_SLOW_ALWAYS = 0.2
"""A model that is not exact also has spells of error that no window has shown yet."""


class View:
    def __init__(
        self,
        window: Window,
        method: Method,
        known: ParameterEstimate,
        swing: float,
        distrusted: Mask,
    ) -> None:
        self._window, self._method, self.known, self._swing = window, method, known, swing
        self.equation = Equation(method.structure, known.theta)
        self._steps = min(len(window), _STEPS + method.structure.reach)
        self._projections: dict[bytes, Projection] = {}
        # Tolerances rest on accepted samples, so that a bad reading cannot widen its own.
        self._distrusted = distrusted
        self.trusted = window.record(self._distrusted, self._steps)
        self.usual_input = sampled_median(self.trusted.readings[INPUT, self.trusted.present[INPUT]])
        # An input this far from its usual level is beyond all experience.
        self._far = max(_FAR * swing, 1e3 * self.trusted.noise[INPUT] ** 0.5) if swing else np.inf
        shape = np.ones((1, self._steps))
        if method.model_sigma is None:
            shape = model_error.shapes(self._accepted, method.structure)
        self._model_variance = known.error @ shape
        self._from_input = known.error[2:] @ shape[2:]

    def trusting_all_but(self, distrusted: Mask) -> "View":
        return View(self._window, self._method, self.known, self._swing, distrusted)

    def wild_inputs(self) -> Mask:
        """Return the inputs of the window that are beyond all experience, for a step or two."""
        wild: Mask = np.abs(self._window.readings[INPUT] - self.usual_input) > self._far
        return wild & ~runs_of_three(wild[:-2] & wild[1:-1] & wild[2:], len(wild))

    @cached_property
    def _accepted(self) -> PairRecord:
        """The accepted input, and the output as it was estimated."""
        x, y = self.trusted.readings
        if self.trusted.present.all() and np.ptp(x) < self._far:
            return self.trusted
        x = np.clip(x, self.usual_input - self._far, self.usual_input + self._far)
        outputs = self._window.outputs[-self._steps :]
        readings = [np.where(np.isnan(x), self.usual_input, x), np.where(np.isnan(y), outputs, y)]
        return replace(self.trusted, readings=np.array(readings))

    @cached_property
    def _slopes(self) -> Floats:
        rows = regressors(self._method.structure, self._accepted.filled, self.trusted.basis)
        return square_root(self.known.covariance).T @ rows

    def project(self, left_out: Mask, broken: Mask, *, smooth: bool = False) -> Projection:
        """Reconcile the newest steps without some samples and equations."""
        smoothing = self._method.smoothing if smooth else 0.0
        key = left_out.tobytes() + broken.tobytes() + bytes([smoothing > 0])
        if key not in self._projections:
            self._projections[key] = self._project(left_out, broken, smoothing)
        return self._projections[key]

    def _project(self, left_out: Mask, broken: Mask, smoothing: float) -> Projection:
        window, trusted, part = self._window, self.trusted, slice(-self._steps, None)
        accepted, record = self._accepted.filled, trusted
        if not np.array_equal(left_out, self._distrusted):
            record = window.record(left_out, self._steps)
        gone, values = ~record.present, np.where(record.present, record.readings, accepted)
        # Beyond this an error is no plainer, and would only take the digits from its neighbours.
        reach = (1e5 * np.sqrt(trusted.noise) + 1e2 * np.ptp(accepted[:, :-1], axis=1))[:, None]
        usual = np.array([[self.usual_input], [sampled_median(accepted[OUTPUT])]])
        values = np.clip(values, usual - reach, usual + reach)
        if not np.array_equal(record.broken, broken[part]):
            record = replace(record, broken=broken[part])
        method = replace(self._method, smoothing=smoothing)
        data = method.weigh(record, self._model_variance)
        variances = np.where(gone, trusted.vague, data.variances)
        if self._swing:
            # A missing input was most likely within what it has been before.
            variances[INPUT, gone[INPUT]] = max(self._swing**2, 1e2 * trusted.noise[INPUT])
        # A first output that is missing takes over what the steps before it knew.
        first = window.output_variances[part][: method.structure.reach]
        anchors = np.flatnonzero(gone[OUTPUT, : len(first)] & (first > 0))
        variances[OUTPUT, anchors] = np.minimum(first[anchors], trusted.vague[OUTPUT])
        return Projection(self.equation, replace(data, values=values, variances=variances))

    def leverage(self, projection: Projection) -> float:
        """Return what the newest equation is worth, relative to all that is known."""
        return float((self._whitened_slopes(projection)[:, -1] ** 2).sum())

    def _whitened_slopes(self, projection: Projection) -> Floats:
        return projection.factor.whiten(self._slopes * projection.data.active)

    def tail(self, projection: Projection, length: int) -> Tail:
        # Noise comes in spells, so the steps just before the tail count as well as the window.
        before = projection.innovations[:-length][-_RECENT:]
        white = max(self.known.white, float(before @ before) / _RECENT)
        # An input that is always on the move is no event: `white` and `lasting` cover it.
        event = np.maximum(self._from_input - 3 * sampled_median(self._from_input), 0.0)
        slow = _SLOW_IN_EVENTS * event + _SLOW_ALWAYS * self._model_variance
        extra = ExtraVariance(self._slopes, slow, white, self.known.lasting)
        return Tail.of(projection, length, extra, np.sqrt(self.trusted.noise))

    def longest_tail(self) -> int:
        return self._steps - self._method.structure.reach
