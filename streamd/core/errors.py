"""The user's mistakes, kept apart from bugs. A command prints them and exits with status 2."""

import difflib
import importlib
from bisect import bisect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import ModuleType

KeyPath = tuple[str | int, ...]

_FEW_WORDS = 64
_LONGEST_WORD = 256


class UserError(Exception):
    """Bad usage, config or data. The text names the place and the cause."""


class DataError(UserError):
    """A data file cannot be read, or cannot give what was asked of it."""


class RunError(Exception):
    """The machine or the broker let a command down. It is printed, with exit status 1."""


@dataclass(frozen=True)
class Problem:
    """Something wrong with a setting. The config loader turns `path` into a file and line."""

    path: KeyPath
    message: str


class SettingsError(UserError):
    """Every problem found in one section of the config, with paths relative to that section."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = tuple(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(f"{'.'.join(map(str, p.path))}: {p.message}" for p in self.problems)


def suggest(word: str, known: Iterable[str]) -> str:
    """Return "; did you mean 'x'?" for the closest known word, or nothing if none is close.

    Among many words, only those that begin or end most like this one are compared with it.
    """
    spellings, forward, backward = _index(known if isinstance(known, frozenset) else tuple(known))
    word = word[:_LONGEST_WORD].lower()
    if word in spellings:
        return f"; did you mean '{spellings[word]}'?"
    near = forward
    if len(forward) > _FEW_WORDS:
        near = _around(word, forward) + [each[::-1] for each in _around(word[::-1], backward)]
    close = difflib.get_close_matches(word, near, n=1)
    return f"; did you mean '{spellings[close[0]]}'?" if close else ""


@lru_cache(maxsize=8)
def _index(known: Iterable[str]) -> tuple[dict[str, str], list[str], list[str]]:
    spellings = {name.lower(): name for name in known if len(name) < _LONGEST_WORD}
    return spellings, sorted(spellings), sorted(word[::-1] for word in spellings)


def _around(word: str, ordered: list[str]) -> list[str]:
    place = bisect(ordered, word)
    return ordered[max(place - 4, 0) : place + 4]


def some(names: Sequence[str], most: int) -> str:
    """List the first names, and say how many more there are."""
    listed = ", ".join(names[:most])
    return f"{listed} and {len(names) - most:,} more" if len(names) > most else listed


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which command installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UserError(
            f"{purpose} needs the '{extra}' extra, which is not installed. "
            f'In a clone of streamd, run: pip install ".[{extra}]"'
        ) from error
