"""Reconciliation step after step, with the prediction, its correction and the gross-error tests."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from streamd.core.persistent import Persistent
from streamd.core.plain import Floats, Indices, Mask
from streamd.estimators.balances.gross_errors import Evidence, NamedBiases, Verdict
from streamd.estimators.balances.prediction import Prediction
from streamd.estimators.balances.solver import (
    Observations,
    Solution,
    System,
    linearisation_error,
    reconcile,
    secant_sigmas,
    spread_point,
)
from streamd.estimators.detection import CLEARED, clearing_cusum
from streamd.estimators.kalman.innovations import InnovationTest

_SPIKE_STEPS = 2
_PATIENCE = 10
"""Steps in which faint evidence may single out a sensor, before several are reported."""
_PLAIN = 4.0
"""Evidence this many times the limit is not faint."""
_RESTARTS = 4
_FAR_OUTSIDE = 8.0
"""An estimate this many sigmas outside the guaranteed bounds has gone astray."""


@dataclass(frozen=True)
class Layout:
    """The columns that play each part."""

    measured: Indices
    """Sensor i reads the variable measured[i]."""
    carried: Indices
    """The states, then the parameters."""
    following: Indices
    """The next states, then the parameters."""
    drift: Floats


@dataclass(frozen=True)
class Readings:
    values: Floats
    """NaN where missing."""
    sigmas: Floats
    least_bias: Floats
    withheld: Mask
    """The sensors that something else has found suspect."""
    steady: Floats
    """The standard deviation of each sensor's steady offset."""
    is_counted: Mask
    """The sensors whose `sigmas` already stand for their whole error, offset and all."""


@dataclass(frozen=True)
class BalanceOutcome:
    solution: Solution
    sigmas: Floats
    """The variables' sigmas are widened for a gross error that has not been isolated."""
    used: Mask
    correction: float = 1.0
    is_spike: bool = False
    observed: Observations | None = None
    steady: Floats | None = None
    """A root of the covariance that the sensors' steady offsets add to that of the solution."""


class BalanceFilter(Persistent):
    KEYS = (
        "point prediction evidence named streak undecided relief=_cusum suspects alternatives "
        "steady counted"
    )
    OPTIONAL = ("steady", "counted")

    def __init__(
        self, system: System, layout: Layout, *, corrects: bool, least_shift: float | None
    ) -> None:
        """`least_shift` is the smallest gross error that counts, in sigmas; None for no tests."""
        self._system, self._layout = system, layout
        self._corrects, self._least_shift = corrects, least_shift
        sensors, carried = len(layout.measured), len(layout.carried)
        widths = np.diff(system.ranges, axis=0)[0, layout.carried]
        self._point = np.full(system.ranges.shape[1], np.nan)
        self.prediction = Prediction(carried - len(layout.drift), layout.drift, widths)
        self.evidence = Evidence(sensors, system.equations, carried)
        self.named = NamedBiases(sensors)
        self._steady = np.zeros((carried, sensors))
        """The error of each prediction for one standard deviation of each sensor's offset."""
        self._counted = np.zeros((sensors, carried, carried))
        """Each sensor's part of the prediction's covariance, if that stands for its whole error."""
        first_parameter = sensors + system.equations + carried - len(layout.drift)
        self._may_change = set((first_parameter + np.flatnonzero(layout.drift)).tolist())
        self._streak = 0
        """Steps in a row that each showed a gross error on their own."""
        self._cusum = 0.0
        """The evidence that a gross error which was not isolated has gone."""
        self._undecided = 0
        self.suspects: list[int] = []
        """The causes of a lasting gross error that no one sensor explains."""
        self.alternatives: list[list[int]] = [[] for _ in range(sensors)]
        """Each sensor that is set aside lists the other causes that would have done as well."""

    def step(self, readings: Readings, skipped: int, box: Floats | None) -> BalanceOutcome | None:
        """Return the estimate, or None if no solution is found. `box` is known to hold it."""
        prediction = self.prediction
        prediction.advance(skipped)
        used = ~np.isnan(readings.values) & ~readings.withheld & ~self.named.aside
        solution = self._solve(readings, used, box)
        if solution is None or self._is_astray(solution, box):
            prediction.known = np.zeros_like(prediction.known)
            self._point = np.full_like(self._point, np.nan)
            self.evidence.forget()
            if (solution := self._solve(readings, used, box)) is None:
                return None
        outcome = BalanceOutcome(solution, solution.sigmas, used)
        unexplained = np.zeros((len(self._point), 0))
        if self._least_shift is not None:
            outcome, unexplained = self._test(outcome, readings, box, self._least_shift)
        solution, used = outcome.solution, outcome.used
        if self._corrects and prediction.known.any() and not outcome.is_spike:
            if excess := prediction.correct(
                self._by_prediction(solution.signature), solution.residual
            ):
                solution = self._solve(readings, used, box) or solution
            outcome = replace(outcome, correction=1 + excess)
        observed = self._observations(readings, used)
        steady = self._follow_offsets(solution, readings, used)
        self._hand_on(solution, used, unexplained if outcome.is_spike else unexplained[:, :0])
        self._review_named(solution, readings)
        sigmas = np.hypot(solution.sigmas, np.abs(unexplained).max(axis=1, initial=0.0))
        return replace(outcome, solution=solution, sigmas=sigmas, observed=observed, steady=steady)

    def forget_evidence(self) -> None:
        """Start the tests again, as after a repair."""
        self.evidence.forget()
        self.evidence.scatter = np.ones_like(self.evidence.scatter)
        self.prediction.test = InnovationTest(len(self.prediction.test.bias))
        self._streak, self._undecided, self._cusum, self.suspects = 0, 0, 0.0, []

    def published_sigmas(self, outcome: BalanceOutcome) -> Floats:
        """Return the sigmas with the steady offsets, and with what a slope misses at a kink."""
        solution, root = outcome.solution, outcome.solution.root
        if outcome.steady is not None:
            root = np.hstack([root, outcome.steady])
        sigmas = np.linalg.norm(root, axis=1)
        if self._system.has_kinks:
            sigmas = secant_sigmas(self._system, solution, root)
        unexplained = np.maximum(outcome.sigmas**2 - solution.sigmas**2, 0.0)
        return np.asarray(np.sqrt(sigmas**2 + unexplained))

    def _follow_offsets(self, solution: Solution, readings: Readings, used: Mask) -> Floats:
        """Hand on the effect of the offsets, and return the part that the solution's root lacks."""
        # D = (gain by reading) offsets + (gain by prediction) D
        direct, G = self._by_reading(solution.gain, used), self._by_prediction(solution.gain)
        effect, following = direct * readings.steady + G @ self._steady, self._layout.following
        self._steady = np.nan_to_num(effect[following], posinf=0, neginf=0)
        # An error is scatter or offset, not both:  W = G W G' + k k'  is what it gave as scatter.
        k = (direct * np.where(used & readings.is_counted, readings.sigmas, 0.0)).T
        GW = G @ self._counted
        lacking = effect**2 - ((GW * G).sum(axis=2) + k**2).T
        counted = GW[:, following] @ G[following].T + k[:, following, None] * k[:, None, following]
        self._counted = np.nan_to_num(counted, posinf=0, neginf=0)
        return np.where(lacking > 1e-9 * effect**2, np.sign(effect) * np.sqrt(np.abs(lacking)), 0.0)

    def within(self, outcome: BalanceOutcome, box: Floats | None) -> Floats:
        """Return the likeliest point that satisfies the equations within the box."""
        point = outcome.solution.point
        if box is None or outcome.observed is None:
            return point
        if not (outcome.solution.unobservable | (np.clip(point, *box) != point)).any():
            return point
        inside = reconcile(self._system, outcome.observed, [point, spread_point(box, 0)], box)
        return inside.point if inside else point

    def _observations(self, readings: Readings, used: Mask) -> Observations:
        layout, prediction, known = self._layout, self.prediction, self.prediction.known
        count = np.count_nonzero(used)
        root = np.zeros((count + np.count_nonzero(known), count + len(known)))
        root[:count, :count] = np.diag(readings.sigmas[used])
        root[count:, count:] = prediction.root[known]
        columns = np.append(layout.measured[used], layout.carried[known])
        return Observations(columns, np.append(readings.values[used], prediction.mean[known]), root)

    def _solve(self, readings: Readings, used: Mask, box: Floats | None) -> Solution | None:
        observed, ranges = self._observations(readings, used), self._system.ranges

        def starts() -> Iterator[Floats]:
            guesses = [] if np.isnan(self._point).any() else [self._point.copy()]
            guesses += [] if box is None else [spread_point(box, 0)]
            for guess in guesses + [spread_point(ranges, k) for k in range(2)]:
                guess[observed.columns[::-1]] = observed.values[::-1]
                yield guess
            # The equations may not be defined at the readings.
            yield from (spread_point(ranges, k) for k in range(2, _RESTARTS + 2))

        return reconcile(self._system, observed, starts())

    def _is_astray(self, solution: Solution, box: Floats | None) -> bool:
        if box is None:
            return False
        outside = np.abs(solution.point - np.clip(solution.point, *box))
        allowed = _FAR_OUTSIDE * solution.sigmas + 1e-6 * np.abs(solution.point) + 1e-12
        return bool((outside > allowed).any())

    def _by_prediction(self, by_row: Floats) -> Floats:
        """Rearrange a response to each row of a solution as one to each prediction."""
        known = self.prediction.known
        response = np.zeros((len(by_row), len(known)))
        response[:, known] = by_row[:, by_row.shape[1] - np.count_nonzero(known) :]
        return response

    def _by_reading(self, by_row: Floats, used: Mask) -> Floats:
        """The same for each sensor."""
        response, first = np.zeros((len(by_row), len(used))), self._system.equations
        response[:, used] = by_row[:, first : first + np.count_nonzero(used)]
        return response

    def _by_cause(self, by_row: Floats, used: Mask) -> Floats:
        """The same for each onset and cause."""
        equations, sensors = self._system.equations, len(used)
        direct = np.zeros((len(by_row), sensors + equations + len(self._layout.carried)))
        direct[:, :sensors] = self._by_reading(by_row, used)
        direct[:, sensors : sensors + equations] = by_row[:, :equations]
        return self.evidence.response(direct, self._by_prediction(by_row))

    def _test(
        self, outcome: BalanceOutcome, readings: Readings, box: Floats | None, least_shift: float
    ) -> tuple[BalanceOutcome, Floats]:
        """Set aside what is faulty. Also return the error that each other suspect gives."""
        evidence, solution, used = self.evidence, outcome.solution, outcome.used
        evidence.begin_step()
        whitening = self.prediction.whitening(self._by_prediction(solution.signature))
        G, w = whitening @ self._by_cause(solution.signature, used), whitening @ solution.residual
        found = evidence.screen(G[-1], w)
        self._streak = self._streak + 1 if found else 0
        is_spike = 0 < self._streak <= _SPIKE_STEPS and not self._undecided
        if found and is_spike:
            found = replace(found, onset=-1)
        else:
            evidence.add(G, w)
            found = self._lasting(readings.least_bias, least_shift, G, w)
        if found is None:
            return outcome, np.zeros((len(self._point), 0))
        first = found.causes[0]
        if found.causes != [first] or first >= len(used):
            errors = (self._by_cause(solution.gain, used)[found.onset] * found.sizes)[
                :, found.causes
            ]
            # If the plant has changed, the correction must follow it.
            return replace(outcome, is_spike=is_spike and first < len(used)), errors
        if not is_spike:
            self._name(first, found)
        used = used & (np.arange(len(used)) != first)
        solution = self._solve(readings, used, box) or solution
        return replace(outcome, solution=solution, used=used), np.zeros((len(self._point), 0))

    def _lasting(self, least: Floats, shift: float, G: Floats, w: Floats) -> Verdict | None:
        """Return the gross error that the gathered evidence shows, unless it has just ended."""
        found = self.evidence.verdict(least, shift, is_standing=bool(self.suspects))
        if found and self._undecided:
            g = G[found.onset, :, found.causes[0]]
            self._cusum = clearing_cusum(
                self._cusum, found.sizes[found.causes[0]], float(g @ w), float(g @ g)
            )
        if found and (
            self._cusum >= CLEARED or self._may_change & {*found.causes, *found.alternatives}
        ):
            self.evidence.forget()
            found = None
        if found is None:
            self._undecided, self._cusum, self.suspects = 0, 0.0, []
            return None
        self._undecided += 1
        if self.suspects or self._undecided > _PATIENCE or found.strength > _PLAIN:
            # The list only shrinks while it holds the likeliest, so that the alarm is steady.
            kept = [cause for cause in self.suspects if cause in found.causes]
            self.suspects = (
                kept if found.causes[0] in kept and len(kept) > 1 else sorted(found.causes)
            )
        return found

    def _name(self, sensor: int, found: Verdict) -> None:
        """Set a sensor aside, and take out of the prediction what its bias has put in."""
        bias, sigma = found.sizes[sensor], found.sigmas[sensor]
        effect = self.evidence.effect[found.onset, :, sensor]
        self.prediction.mean = self.prediction.mean - bias * effect
        self.prediction.widen(np.hypot(sigma, 0.3 * bias) * effect[:, None])
        self.named.name(sensor, bias, sigma)
        self.alternatives = [
            found.alternatives if k == sensor else each for k, each in enumerate(self.alternatives)
        ]
        self.evidence.forget()
        self._streak, self._undecided, self._cusum, self.suspects = 0, 0, 0.0, []

    def _hand_on(self, solution: Solution, used: Mask, doubt: Floats) -> None:
        following, self._point = self._layout.following, solution.point
        if len(following):
            self.evidence.effect = self._by_cause(solution.gain[following], used)
            root = np.hstack([solution.root, doubt, linearisation_error(self._system, solution)])[
                following
            ]
            self.prediction.replace(solution.mean[following], root, ~solution.unbounded[following])

    def _review_named(self, solution: Solution, readings: Readings) -> None:
        for sensor in np.flatnonzero(self.named.aside & ~np.isnan(readings.values)).tolist():
            column = self._layout.measured[sensor]
            spread = float(np.hypot(solution.sigmas[column], readings.sigmas[sensor]))
            if spread and not solution.unobservable[column]:
                offset = readings.values[sensor] - solution.mean[column]
                self.named.review(sensor, offset, spread, readings.least_bias[sensor])
