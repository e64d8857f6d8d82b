"""What the model's parts share: the covariance of stand-ins, and arrays with an axis of sensors."""

from copy import copy
from typing import ClassVar, Protocol, TypeVar

import numpy as np

from streamd.core.persistent import Persistent
from streamd.core.plain import Floats, Indices, Mask

BLOCK = 6
"""The model learns, and tests, after every so many steps. Between those it only estimates."""


class _HasSuspects(Protocol):
    suspects: list[int]


_Fault = TypeVar("_Fault", bound=_HasSuspects)


class PerSensor(Persistent):
    """State in which zero means that nothing is known."""

    VECTORS: ClassVar[str]
    """The arrays whose last axis is the sensors."""
    MATRICES: ClassVar[str] = ""
    """Those whose last two are."""

    def arrays(self) -> list[Floats]:
        """Return every array of the state, those of its parts too."""
        parts = [getattr(self, attribute) for _, attribute in self._fields()]
        nested = [array for part in parts if isinstance(part, PerSensor) for array in part.arrays()]
        return nested + [part for part in parts if isinstance(part, np.ndarray)]

    def select(self, sensors: Indices) -> None:
        """Keep these sensors, in this order. -1 stands for a new one."""
        known = sensors >= 0
        for names, axes in ((f"{self.VECTORS} {self.MATRICES}", -1), (self.MATRICES, -2)):
            for name in names.split():
                old = np.moveaxis(getattr(self, name), axes, 0)
                new = np.zeros((len(sensors), *old.shape[1:]))
                new[known] = old[sensors[known]]
                setattr(self, name, np.ascontiguousarray(np.moveaxis(new, 0, axes)))


def renumbered(faults: list[_Fault], sensors: Indices) -> list[_Fault]:
    """Return the faults whose first suspect is among `sensors`, with the suspects' places there."""
    places = {old: new for new, old in enumerate(sensors.tolist())}
    kept = [copy(each) for each in faults if each.suspects[0] in places]
    for each in kept:
        each.suspects = [places[i] for i in each.suspects if i in places]
    return kept


def unexplained(S: Floats, P: Floats, given: Mask) -> Floats:
    """Return the covariance of what is filled in, as a mean over any rows of `given`."""
    both = ~given[..., None] & ~given[..., None, :]
    return np.asarray(((S - S @ P @ S) * both).reshape(-1, *S.shape).mean(axis=0))
