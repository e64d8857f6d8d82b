"""Saving and restoring an object whose whole state is in some of its attributes."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from streamd.core.plain import Plain, pack, unpack


class Persistent:
    """`KEYS` lists the keys of the saved state, which never change once released.

    Each stands for the attribute of that name, private or public, or else reads `key=attribute`.
    Values are arrays, plain data or other objects of this kind.
    """

    KEYS: ClassVar[str]
    OPTIONAL: ClassVar[tuple[str, ...]] = ()
    """The keys that a released state may lack. Their attributes then stay as they were built."""

    def _fields(self) -> Iterator[tuple[str, str]]:
        for key, _, attribute in (entry.partition("=") for entry in self.KEYS.split()):
            yield key, attribute or (f"_{key}" if hasattr(self, f"_{key}") else key)

    def save(self) -> Plain:
        state = {}
        for key, attribute in self._fields():
            value = getattr(self, attribute)
            if isinstance(value, Persistent):
                value = value.save()
            elif isinstance(value, np.ndarray):
                value = pack(value)
            state[key] = value
        return state

    def restore(self, state: Plain) -> None:
        for key, attribute in self._fields():
            if key in self.OPTIONAL and key not in state:
                continue
            present = getattr(self, attribute)
            if isinstance(present, Persistent):
                present.restore(state[key])
            elif isinstance(present, np.ndarray):
                setattr(self, attribute, unpack(state[key]).astype(present.dtype))
            else:
                setattr(self, attribute, state[key])
