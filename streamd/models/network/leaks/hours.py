"""The last hours' residuals, and their contrast with the day before them.

What calibration leaves in a residual r has a shape that follows some covariates z: the town's
demand, the hour of the day, and which pumps run. The contrast of the last k hours is

    d = mean(r - B' z over those hours) - mean(r - B' z over the day before them).

B and the covariance of d are running means, so they follow the network as it changes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamd.core.persistent import Persistent
from streamd.core.plain import Floats, Plain, pack, unpack

LONGEST = 8
"""The most hours in a contrast."""
_REFERENCE, _LEAST_REFERENCE = 24, 6
_MEMORY, _WARM_UP = 200, 60
_CLIP = 4.0
_RIDGE = 0.01


@dataclass
class Hour:
    serial: int
    r: Floats
    """NaN in the rows that had no reading."""
    z: Floats
    point: Plain
    """The operating point of most of it."""
    sizes: dict[int, float]
    """The size of each incident, by key, with which `r` is left."""
    is_odd: bool = False
    """Whether it stands out for no known cause. It is then kept out of every mean."""

    def save(self) -> Plain:
        sizes = list(map(list, self.sizes.items()))
        return [self.serial, pack(self.r), self.z.tolist(), self.point, sizes, self.is_odd]

    @classmethod
    def restore(cls, saved: Plain) -> "Hour":
        serial, r, z, point, sizes, is_odd = saved
        return cls(serial, unpack(r), np.array(z), point, dict(sizes), is_odd)


def mean_of(rows: Floats) -> tuple[Floats, Floats]:
    """Return the mean of each column, or NaN if it has no number, and how many it has."""
    seen = rows == rows
    counts = seen.sum(axis=0)
    return np.where(seen, rows, 0.0).sum(axis=0) / np.where(counts > 0, counts, np.nan), counts


class Shape(Persistent):
    KEYS = "zz zr usual hourly lasting count"

    def __init__(self, covariates: int, variance: Floats) -> None:
        self._zz, self._zr = (
            np.zeros((covariates, covariates)),
            np.zeros((covariates, len(variance))),
        )
        self.usual = np.zeros(covariates)
        self.hourly, self.lasting = np.diag(variance), np.diag(variance / 4)
        """The covariances of the contrasts of one hour, and of four."""
        self._count = 0

    @property
    def doubt(self) -> float:
        """A factor on the covariances, while few hours have been learnt from."""
        return 1 + _WARM_UP / (self._count + 4) if self._count < _MEMORY else 1.0

    def flattened(self, hours: Sequence[Hour]) -> Floats:
        """Return r - B' z for each hour."""
        ridge = _RIDGE * (1 + _MEMORY / (4 + self._count)) * np.eye(len(self._zz))
        z = np.array([hour.z for hour in hours]) - self.usual
        return np.asarray(
            np.array([hour.r for hour in hours]) - z @ np.linalg.solve(self._zz + ridge, self._zr)
        )

    def level(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return a mean that a few spikes do not move, and the number of hours in it."""
        ordered, counts = np.sort(rows, axis=0), (rows == rows).sum(axis=0)
        median = ordered[np.maximum(counts - 1, 0) // 2, np.arange(rows.shape[1])]
        most = _CLIP * np.sqrt(self.hourly.diagonal())
        return mean_of(np.clip(rows, median - most, median + most))

    def learn(self, z: Floats, r: Floats, hourly: Floats, lasting: Floats) -> None:
        """Take an hour's contrasts: `z` and `r` as they are, and those that B has flattened."""
        self._count += 1
        weight = 1 / min(self._count + 10, _MEMORY)
        most = _CLIP * np.sqrt(self.hourly.diagonal())
        r = np.nan_to_num(r - hourly + np.clip(hourly, -most, most))
        self._zz += weight * (np.outer(z, z) - self._zz)
        self._zr += weight * (np.outer(z, r) - self._zr)
        for covariance, contrast in ((self.hourly, hourly), (self.lasting, lasting)):
            seen, most = contrast == contrast, _CLIP * np.sqrt(covariance.diagonal())
            clipped = np.where(seen, np.clip(contrast, -most, most), 0.0)
            kept = np.where(seen, np.sqrt(1 - weight), 1.0)
            covariance *= np.outer(kept, kept)
            covariance += weight * np.outer(clipped, clipped)

    def covariance(self, hours: int) -> Floats:
        """Return that of a contrast, between and beyond the two that are followed."""
        if hours < 4:
            share = (4 / hours - 1) / 3
            return share * self.hourly + (1 - share) * self.lasting
        return self.lasting * (0.5 + 2 / hours)


class Recent:
    """The last few hours, with the reference that they are compared to."""

    def __init__(self, hours: Sequence[Hour], shape: Shape) -> None:
        self.hours = hours[-LONGEST:]
        earlier = [hour for hour in hours[:-LONGEST] if not hour.is_odd]
        self.is_ready = len(earlier) >= _LEAST_REFERENCE
        if self.is_ready:
            flattened = shape.flattened([*earlier, *self.hours])
            self.level, counts = shape.level(flattened[: len(earlier)])
            self.level[counts < _LEAST_REFERENCE / 2] = np.nan
            self.z = np.mean([hour.z for hour in earlier], axis=0)
            self.r = mean_of(np.array([hour.r for hour in earlier]))[0]
            self.rows = flattened[len(earlier) :] - self.level
            self.references = len(earlier)


def thinned(hours: list[Hour]) -> list[Hour]:
    """Keep the last few hours, and a day of ordinary ones before them."""
    return [hour for hour in hours[:-LONGEST] if not hour.is_odd][-_REFERENCE:] + hours[-LONGEST:]
