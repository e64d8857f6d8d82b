"""Which steps are referred to the solver, of those for which no state was found that fits.

A search that fails proves nothing, and may fail for weeks: while an alarm stands, or while a fault
is too small to prove. The solver would then give the same answer at every step. So it is asked

- at the first such steps, and then at intervals that grow, up to a week of them;
- whenever some reading is missed by clearly more than at any step that it has been asked about;
- while an alarm stands, also whenever one is missed by clearly less.

All of this starts again when the solver's answer changes, and after two days of proven health.
"""

from dataclasses import dataclass

import numpy as np

from streamd.core.plain import Floats, Plain, pack, unpack
from streamd.core.timebase import DAY_SECONDS, WEEK_SECONDS

CERTAIN = 1000.0
"""The misfit of a promise that is broken outright, such as a status that the controls rule out."""
_WATCHING, _ALARMED = (24, 1.1), (3, 2.0)
"""So many steps are referred at once, and then the interval grows by this factor. With no alarm a
referral is one test, and may raise one. With an alarm it is a search for causes, and raises none.
"""
_MOST_COUNTED = 500
_FACTOR, _MARGIN, _SHARE = 1.25, 0.1, 0.15
"""Clearly more is this factor, plus a margin, plus a share of the greatest misfit, as least squares
spread a gross one over the other readings."""


@dataclass
class Referrals:
    step: float
    """The step is in seconds."""
    asked: int = 0
    waited: int = 0
    """This counts the steps that have been neither proved nor referred since the last referral."""
    proven: int = 0
    """This counts the steps in a row that have been proved healthy since then."""
    seen: Floats | None = None
    """(2, readings): the least and greatest misfits that the solver has been asked about."""

    def is_due(self, misfit: Floats, *, is_alarmed: bool) -> bool:
        """`misfit` says how far the best state misses each reading, in multiples of its error."""
        at_once, growth = _ALARMED if is_alarmed else _WATCHING
        interval = int(min(growth ** (self.asked + 1 - at_once), WEEK_SECONDS / self.step))
        if self.seen is None or self.waited + 1 >= interval:
            return True
        least, most = self.seen
        margin = _MARGIN + _SHARE * most[most < CERTAIN].max(initial=0.0)
        if (misfit > _FACTOR * most + margin).any():
            return True
        return is_alarmed and bool((misfit < least / _FACTOR - margin).any())

    def wait(self) -> None:
        self.waited, self.proven = self.waited + 1, 0

    def note_proof(self) -> None:
        self.proven += self.seen is not None
        if self.proven * self.step >= 2 * DAY_SECONDS:
            self.forget()

    def note(self, misfit: Floats) -> None:
        """Record that the solver has been asked."""
        least, most = (misfit, misfit) if self.seen is None else self.seen
        self.seen = np.array([np.minimum(least, misfit), np.maximum(most, misfit)])
        self.asked, self.waited, self.proven = min(self.asked + 1, _MOST_COUNTED), 0, 0

    def forget(self) -> None:
        self.asked, self.waited, self.proven, self.seen = 0, 0, 0, None

    def save(self) -> Plain:
        seen = None if self.seen is None else pack(self.seen)
        return {"asked": self.asked, "waited": self.waited, "proven": self.proven, "seen": seen}

    def restore(self, state: Plain) -> None:
        self.asked, self.waited, self.proven = state["asked"], state["waited"], state["proven"]
        self.seen = state["seen"] and unpack(state["seen"])
