"""When and how a running model refits its parameters."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.linalg import LinAlgError

from streamd.core.persistent import Persistent
from streamd.core.plain import Floats, Plain
from streamd.estimators.reconcile import start
from streamd.estimators.reconcile.diagnosis import HORIZON
from streamd.estimators.reconcile.equation import INPUT, Equation, PairRecord, inverse
from streamd.estimators.reconcile.model_error import persistence
from streamd.estimators.reconcile.solver import Guess, Search, Solution, solve
from streamd.estimators.robust import sampled_median
from streamd.models.arx.parameters import ParameterEstimate
from streamd.models.arx.settings import ArxSettings
from streamd.models.arx.window import Window

Status = Literal["too_short", "no_excitation", "learning", "holding", "not_converged"]

_ENOUGH_TO_JUDGE = 30
"""Spare equations before the noise is known well enough to raise an alarm."""
_ENOUGH_FOR_ERROR = 64
_PATIENCE = 4
"""Refits in a row that may end short of convergence. Each takes up where the last stopped."""
_MOST_LEVERAGE = 0.5
"""Refit early once new samples are worth this share of all that is known about a parameter."""


@dataclass
class Progress(Persistent):
    KEYS = "status knows_noise age next_afresh ringing since_fit leverage unconverged swing"

    status: Status = "too_short"
    knows_noise: bool = False
    age: int | None = None
    """Steps since the input first moved."""
    next_afresh: int = 0
    """The age at which other starting points are tried again."""
    ringing: int = 0
    """Steps for which the output still shows the response to an input that has left the window."""
    since_fit: int = 0
    leverage: float = 0.0
    unconverged: int = 0
    swing: float = 0.0
    """The farthest that the input has been from its usual level."""


class Learner:
    def __init__(self, settings: ArxSettings) -> None:
        self._settings = settings
        self._structure = settings.structure
        self._needed = start.needed(len(settings.parameter_names))
        spare = settings.window - self._structure.reach
        self._stride = max(spare // 40, min(spare // 8, 8), 1)
        self.estimate: ParameterEstimate | None = None
        self.progress = Progress()
        if settings.initial:
            self.progress = Progress("holding", age=settings.window, next_afresh=settings.window)

    @property
    def has_dynamics(self) -> bool:
        """Whether a and b have been learnt or given."""
        return self.progress.age is not None

    @property
    def can_judge(self) -> bool:
        """Whether enough is known to call a reading wrong. The first event can only teach."""
        age = self.progress.age
        return self.progress.knows_noise and (
            age is None or age >= min(HORIZON, self._settings.window)
        )

    def advance(self, window: Window) -> None:
        """Count a step, and refit at once if nothing could be said about it otherwise."""
        progress = self.progress
        progress.since_fit += 1
        progress.ringing = max(progress.ringing - 1, 0)
        if progress.age is not None:
            progress.age += 1
        if self.estimate is None or (
            not self.has_dynamics
            and start.is_excited(window.record(window.faulty), self._structure)
        ):
            self.refit(window)

    def is_due(self, window: Window, leverage: float) -> bool:
        progress = self.progress
        progress.leverage += leverage
        is_late = progress.since_fit >= self._stride or len(window) >= self._settings.window
        return is_late or progress.leverage > _MOST_LEVERAGE

    def refit(self, window: Window, *, empty: bool = False) -> None:
        """Fit the window. If it is full its oldest steps go into memory; to `empty` it, all."""
        progress = self.progress
        progress.since_fit, progress.leverage = 0, 0.0
        stride = self._stride if len(window) >= self._settings.window else 0
        leaving = len(window) if empty else stride
        record = window.record(window.faulty)
        usable = start.usable(record, self._structure)
        if self.estimate is None and self._can_begin(record, usable):
            self.estimate = ParameterEstimate.at_start(self._settings, record)
            given = self._settings.initial
            progress.knows_noise = bool(
                given and (given.model_error or len(self.estimate.error) == 1)
            )
        if self.estimate is not None and usable >= self._needed:
            try:
                self._fit(window, record, self.estimate, leaving)
            except LinAlgError:
                progress.status = "not_converged"
        window.drop(leaving)

    def _can_begin(self, record: PairRecord, usable: int) -> bool:
        if self._settings.initial:
            return bool(record.present.any(axis=1).all())
        return usable >= self._needed

    def _fit(
        self, window: Window, record: PairRecord, known: ParameterEstimate, leaving: int
    ) -> None:
        progress, settings = self.progress, self._settings
        accepted = record.without(window.outliers) if settings.robust else record
        if start.is_excited(accepted, self._structure):
            if progress.age is None:
                # A faint move may have been long ago by the time that it is beyond doubt.
                x = accepted.filled[INPUT, ::-1]
                progress.age = int(np.argmax(np.abs(x - sampled_median(x))))
            progress.ringing = self._settling_steps(known.theta)
        learning = progress.ringing > 0
        usable = start.usable(record, self._structure)
        afresh = learning and self._wants_afresh(known)
        is_thin = usable < min(_ENOUGH_FOR_ERROR, settings.window // 3)
        unproven = min(HORIZON, len(record) // 4) if progress.knows_noise else 0
        search = Search(
            Guess(known.theta, known.error, window.outliers),
            afresh=afresh,
            prior=known.memory.prior,
            error_statistics=known.memory.error_statistics,
            hold_dynamics=not learning,
            hold_error=is_thin and progress.knows_noise and not afresh,
            iterations=25 if afresh or not progress.knows_noise else 4,
            unproven=unproven,
            tolerance=0.05,
        )
        solution = solve(record, settings.method, search)
        learnt = self._conclude(solution, known, unproven, learning=learning)
        if leaving:
            count = leaving + self._structure.reach
            memory = known.memory.absorb(solution, count, settings.window, excited=learning)
            learnt = replace(learnt, memory=memory)
        if not np.isfinite([*learnt.covariance.flat, *learnt.memory.prior.mean]).all():
            raise LinAlgError("the fit left the range of floating point")
        self.estimate = learnt
        if settings.robust:
            window.outliers[:] = solution.outliers
        self._note(solution, usable, afresh=afresh, learning=learning)

    def _wants_afresh(self, known: ParameterEstimate) -> bool:
        """Say whether to try other starting points, as a fit to few data may be a false optimum."""
        progress, poles = self.progress, self._structure.poles
        age, inputs = progress.age or 0, slice(poles, self._structure.size)
        if age < progress.next_afresh:
            return False
        if age < self._settings.window or progress.status == "not_converged":
            return True
        b = known.theta[inputs]
        return bool(b @ inverse(known.covariance[inputs, inputs]) @ b < 25)

    def _settling_steps(self, theta: Floats) -> int:
        slowest = np.abs(Equation(self._structure, theta).roots).max(initial=0.0)
        return int(min(self._settings.window, 3 / max(1 - slowest, 1e-9))) + self._stride

    def _conclude(
        self, solution: Solution, known: ParameterEstimate, unproven: int, *, learning: bool
    ) -> ParameterEstimate:
        white, lasting = known.white, known.lasting
        innovations = solution.innovations[: -unproven or None]
        if len(innovations) >= min(_ENOUGH_TO_JUDGE, self._settings.window // 4):
            misfit = float(np.mean(innovations**2))
            white = max(misfit, 1.0)
            # A part with correlation 0.8 adds about 4.8 times its variance to that of sums of 8.
            lasting = max(misfit * persistence(innovations) - white, 0.0) / 4
        if learning:
            covariance = solution.covariance(known.memory.prior) * white
        else:
            covariance = self._with_new_baseline(solution, known)
        return ParameterEstimate(
            solution.theta, covariance, solution.error, known.memory, white, lasting
        )

    def _with_new_baseline(self, solution: Solution, known: ParameterEstimate) -> Floats:
        """Return the covariance when a and b keep theirs, and the baseline is fitted given them."""
        size = self._structure.size
        information = solution.cleaned.information() + known.memory.prior.information
        own = inverse(information[size:, size:])
        follows = np.vstack([np.eye(size), -own @ information[size:, :size]])
        covariance = follows @ known.covariance[:size, :size] @ follows.T
        covariance[size:, size:] += own
        return covariance

    def _note(self, solution: Solution, usable: int, *, afresh: bool, learning: bool) -> None:
        progress, window = self.progress, self._settings.window
        if afresh and progress.age is not None:
            progress.next_afresh = progress.age + min(progress.age + 4, window // 2)
        progress.knows_noise |= usable >= min(self._needed + _ENOUGH_TO_JUDGE, window // 3)
        progress.unconverged = 0 if solution.last_step < 1 else progress.unconverged + 1
        if not learning:
            progress.status = "holding" if self.has_dynamics else "no_excitation"
        else:
            progress.status = "learning" if progress.unconverged < _PATIENCE else "not_converged"
        record = solution.record
        x = record.readings[INPUT, record.present[INPUT] & ~solution.outliers[INPUT]]
        # The newest inputs have not been checked against the output yet.
        checked = x[: -self._structure.reach - HORIZON // 4]
        progress.swing = float(np.abs(checked - sampled_median(x)).max(initial=progress.swing))

    def save(self) -> Plain:
        estimate = self.estimate.save() if self.estimate else None
        return {"knowledge": estimate, "progress": self.progress.save()}

    def restore(self, state: Plain) -> None:
        self.estimate = (
            ParameterEstimate.restored(state["knowledge"]) if state["knowledge"] else None
        )
        self.progress.restore(state["progress"])
