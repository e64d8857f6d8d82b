"""Hours that no incident explains. Their misfit is set aside, and the rest stays watched.

The innovations e of such hours are summed into a covariance X = mean(e e'), which `window` adds to
them. So a steady misfit costs one direction of the residuals, and no more.
"""

import numpy as np

from streamd.core.persistent import Persistent
from streamd.core.plain import Floats
from streamd.estimators.detection import chi_square_limit, measurement_test, precision

RAISED_AFTER, CLEARED_AFTER = 3, 12
"""The alarm needs so many hours that misfit, and so many in a row that fit end it. An hour in which
an alarm of less than a day ends counts as one, as explanations that come and go are none."""


class Unexplained(Persistent):
    KEYS = "X scatter last hours quiet pause began rows links"

    def __init__(self, rows: int) -> None:
        self.X, self.scatter = np.zeros((2, rows, rows))
        """`scatter` is the part of X that changes from hour to hour."""
        self._last = np.zeros(rows)
        self.hours, self.quiet, self.pause, self.began = 0, 0, 0, 0.0
        """`quiet` hours in a row have now fitted, and `pause` is the longest such run before."""
        self.rows: list[int] = []
        """These rows fitted worst when the alarm was raised."""
        self.links: list[int] = []
        """These links were then in positions that their level controls rule out."""

    @property
    def stands(self) -> bool:
        return self.hours >= RAISED_AFTER

    @property
    def has_ended(self) -> bool:
        """A misfit that has paused for hours may follow a pump, so it must stay away for a day."""
        is_fitful = self.stands and self.pause >= CLEARED_AFTER / 2
        return self.hours > 0 and self.quiet >= CLEARED_AFTER * (1 + is_fitful)

    def misfit(self, e: Floats, C: Floats, freedom: float, rate: float) -> tuple[float, int, bool]:
        """Return a misfit as a share of its limit, the worst row, and whether the rest fit."""
        P, limit = precision(C), chi_square_limit(freedom, rate)
        scores, total = measurement_test(P, e) ** 2, float(e @ P @ e)
        return float(total / limit), int(scores.argmax()), bool(total - scores.max() < limit)

    def take(self, hour: float, e: Floats | None, worst: int, links: list[int]) -> None:
        """Take an hour that misfits, with its innovation unless only some links were at fault."""
        if not self.stands:
            self.began = self.began if self.hours else float(hour)
            self.rows = list(dict.fromkeys(self.rows + ([] if e is None else [worst])))
            self.links = sorted({*self.links, *links})
        self.pause = max(self.pause, self.quiet) if self.hours else 0
        self.hours, self.quiet = self.hours + 1, 0
        if e is not None:
            gain, step = 1 / min(self.hours, 24), (e - self._last) * self._last.any()
            self.X = self.X + gain * (4 * np.outer(e, e) - self.X)
            self.scatter = self.scatter + gain * (np.outer(step, step) - self.scatter)
            self._last = e
