"""Copying a state directory while the daemon writes it."""

import shutil
import sqlite3
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from streamd.core.errors import RunError, UserError
from streamd.history.archive import FILE, is_damage
from streamd.history.editions import FOLDER
from streamd.history.reader import STATE_FILE, read_only


def back_up(folder: Path, target: Path, warn: Callable[[str], None]) -> None:
    """Make `target` a state directory. It gets its state file last, and only if all went well."""
    draft = target / f"{STATE_FILE}.partial"
    try:
        if not (folder / STATE_FILE).exists():
            raise UserError(f"{folder}: there is no state, as no daemon has run here yet")
        target.mkdir(parents=True, exist_ok=True)
        if any(target.iterdir()):
            raise UserError(f"{target}: is not empty; name a new folder for each backup")
        # The state goes first: a batch that leaves it meanwhile is in the archive by then.
        _copy(folder / STATE_FILE, draft)
        try:
            if (folder / FILE).exists():
                _copy(folder / FILE, target / FILE)
        except sqlite3.Error as error:
            if not is_damage(error):
                raise
            (target / FILE).unlink(missing_ok=True)
            warn(f"{folder / FILE}: is damaged, and was left out: {error}")
        if (folder / FOLDER).exists():
            shutil.copytree(
                folder / FOLDER, target / FOLDER, ignore=shutil.ignore_patterns("*.partial")
            )
        draft.rename(target / STATE_FILE)
    except (OSError, sqlite3.Error) as error:
        raise RunError(f"{folder}: cannot be backed up to {target}: {error}") from None


def _copy(source: Path, target: Path) -> None:
    with closing(read_only(source)) as original, closing(sqlite3.connect(target)) as copy:
        original.backup(copy)
