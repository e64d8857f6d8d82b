"""The residuals that are kept: those of the last few days hour by hour, and older ones by the day.

An hour here is one step, if steps are longer than that. Times and lengths are in such hours. The
residuals are always those that the incidents leave with their present causes and courses.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from streamd.core.plain import Floats, Plain, pack, unpack

KEPT_DAYS, HOURLY_DAYS = 75, 3
"""A slow leak takes weeks to show. The last days serve the hourly tests and the learning."""


@dataclass
class Residuals:
    """Each array has an entry for each record, the oldest first."""

    start: Floats
    length: Floats
    hours: Floats
    """This much of its length had readings."""
    r: Floats
    weight: Floats
    """Each residual is as good as the mean of so many whole hours. With none, it is zero."""
    z: Floats
    """These are the covariates that the model's errors may follow."""
    aside: Floats
    """This share of it is unexplained, and set aside."""

    @classmethod
    def none(cls, rows: int, covariates: int) -> "Residuals":
        r, weight, z = (np.zeros((0, count)) for count in (rows, rows, covariates))
        return cls(np.zeros(0), np.zeros(0), np.zeros(0), r, weight, z, np.zeros(0))

    @property
    def end(self) -> Floats:
        return np.asarray(self.start + self.length)

    def add(self, hour: int, share: float, r: Floats, weight: Floats, z: Floats) -> None:
        record = hour, 1.0, share, np.where(weight > 0, r, 0.0), weight, z, 0.0
        for each, value in zip(fields(self), record, strict=True):
            setattr(self, each.name, np.concatenate([getattr(self, each.name), [value]]))

    def means(self, labels: Floats) -> tuple["Residuals", Floats]:
        """Join each run of records with one label. Also return the matrix that gives such means."""
        firsts = np.flatnonzero(np.diff(labels, prepend=np.nan))
        members = labels[firsts, None] == labels
        hours, weight = members @ self.hours, members @ self.weight
        W = members * self.hours / hours[:, None]
        r = members @ (self.weight * self.r) / np.maximum(weight, 1e-12)
        length = self.end[np.r_[firsts[1:], len(labels)] - 1] - self.start[firsts]
        z, aside = W @ self.z, W @ self.aside
        return Residuals(self.start[firsts], length, hours, r, weight, z, aside), W

    def since(self, first: int) -> "Residuals":
        return Residuals(*(getattr(self, each.name)[first:] for each in fields(self)))

    def thinned(self, day: int) -> tuple["Residuals", Floats]:
        """Join old hours into days and drop the oldest. Also return what that does to a course."""
        days, today = self.start // day, self.start[-1] // day
        joined, W = self.means(np.where(days <= today - HOURLY_DAYS, days * day, self.start))
        first = max(len(joined.start) - KEPT_DAYS - HOURLY_DAYS * day, 0)
        # After a long gap the last days before it stay, as the only reference that there is.
        old = int((joined.start < (today - KEPT_DAYS) * day).sum())
        first = max(first, min(old, len(W) - 4 * day))
        return joined.since(first), W[first:]

    def forget(
        self, records: slice | Sequence[int], rows: slice | Sequence[int] = slice(None)
    ) -> None:
        self.weight = self.weight.copy()
        self.weight[np.ix_(np.arange(len(self.r))[records], np.arange(self.r.shape[1])[rows])] = 0.0

    def save(self) -> Plain:
        return {each.name: pack(getattr(self, each.name)) for each in fields(self)}

    @classmethod
    def restore(cls, saved: Plain) -> "Residuals":
        return cls(**{name: unpack(each) for name, each in saved.items()})
