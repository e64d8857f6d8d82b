"""Saved state as records of plain data, each under a section and a name."""

from collections.abc import Callable, Mapping

import orjson

from streamd.core.plain import JSON_OPTIONS, Plain

Key = tuple[str, str]
Records = Mapping[Key, bytes]


class Saved:
    """The records that a run starts from. One that is never taken is of something removed."""

    def __init__(self, records: Records) -> None:
        self._sections: dict[str, dict[str, bytes]] = {}
        for (section, name), record in records.items():
            self._sections.setdefault(section, {})[name] = record

    def names(self, section: str, prefix: str = "") -> list[str]:
        return sorted(name for name in self._sections.get(section, ()) if name.startswith(prefix))

    def take(self, section: str, name: str) -> Plain:
        """Return a record, or None if there is none."""
        record = self._sections.get(section, {}).pop(name, None)
        return None if record is None else orjson.loads(record)

    def left(self) -> list[Key]:
        return [(section, name) for section, names in self._sections.items() for name in names]


class Changes:
    """The records that differ from those on disk. They are written out only when collected."""

    def __init__(self) -> None:
        self._touched: dict[Key, Callable[[], Plain] | None] = {}

    def touch(self, section: str, name: str, save: Callable[[], Plain]) -> None:
        self._touched[section, name] = save

    def put(self, section: str, name: str, record: Plain) -> None:
        self._touched[section, name] = lambda: record

    def delete(self, section: str, name: str) -> None:
        self._touched[section, name] = None

    def collect(self) -> dict[Key, bytes | None]:
        """Return each changed record, or None for a deleted one, and start afresh."""
        touched, self._touched = self._touched, {}
        return {
            key: orjson.dumps(save(), option=JSON_OPTIONS) if save else None
            for key, save in touched.items()
        }

    def discard(self) -> None:
        """Forget the changes, for a driver that keeps no state."""
        self._touched.clear()
