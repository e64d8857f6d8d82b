"""Warnings and progress, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from streamd.core.text import printable

_PATIENCE = 3.0
"""Progress is shown after this many seconds of work."""


def warn(warning: str) -> None:
    print(f"warning: {printable(warning)}", file=sys.stderr)


def fit_progress(name: str) -> AbstractContextManager[Callable[[str], None]]:
    return show_progress(f"Fitting {name}")


@contextmanager
def show_progress(work: str) -> Iterator[Callable[[str], None]]:
    """A terminal gets a line that counts the seconds, and a log gets a line for each stage."""
    started, is_terminal, shown = time.monotonic(), sys.stderr.isatty(), ""

    def show(stage: str) -> None:
        nonlocal shown
        seconds = time.monotonic() - started
        text = f"{work}: {stage}" + (f" ({seconds:.0f} s)" if is_terminal else "")
        if seconds > _PATIENCE and text != shown:
            print(
                f"\r{text}\x1b[K" if is_terminal else text,
                end="" if is_terminal else "\n",
                file=sys.stderr,
                flush=True,
            )
            shown = text

    try:
        yield show
    finally:
        if shown and is_terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
