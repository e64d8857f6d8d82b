"""The files that a replay writes. All are claimed before any work, and none may be an input."""

import os
import stat
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from pydantic import BaseModel

from streamd.core.errors import RunError, UserError
from streamd.site import Site


class Output:
    """An older file of the same name stays as it is until there is something to write."""

    def __init__(self, option: str, path: Path) -> None:
        self._label, self._path = f"{option} {path}", path
        self._new, self._written = not os.path.lexists(path), False
        try:
            self._file = path.open("ab")
        except OSError as error:
            raise UserError(f"{self._label}: cannot be written: {error.strerror}") from None

    def write(self, text: str | bytes) -> None:
        if isinstance(text, str):
            text = text.encode(errors="backslashreplace")
        with self._explained():
            if not self._written and stat.S_ISREG(os.fstat(self._file.fileno()).st_mode):
                self._file.truncate(0)
            self._written = True
            self._file.write(text)

    def close(self) -> None:
        with self._explained():
            self._file.close()
            if self._new and not self._written:
                self._path.unlink(missing_ok=True)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(f"{self._label}: cannot be written: {error.strerror}") from None


@contextmanager
def claim(
    wanted: Mapping[str, Path | None], site: Site, data: Iterable[Path]
) -> Iterator[list[Output | None]]:
    """Open the file of each option that was given, or raise UserError."""
    kept = site.config.state_dir.glob("*.db*")
    inputs = (site.path, *data, *kept, *_files_named(site.config)) if any(wanted.values()) else ()
    taken = {_identity(path): f"the input {path}" for path in inputs}
    with suppress(OSError):
        if stat.S_ISREG((stdout := os.fstat(sys.stdout.fileno())).st_mode):
            taken[stdout.st_dev, stdout.st_ino] = "standard output"
    with ExitStack() as stack:
        outputs = {}
        for option, path in wanted.items():
            if path is None:
                continue
            if other := taken.get(_identity(path)):
                raise UserError(f"{option} {path}: would overwrite {other}; name another file")
            outputs[option] = Output(option, path)
            stack.callback(outputs[option].close)
            taken[_identity(path)] = f"the file of {option}"
        yield [outputs.get(option) for option in wanted]


def _identity(path: Path) -> object:
    """The same for every name and link of a file, and for every name of one yet to be made."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _files_named(setting: object) -> Iterator[Path]:
    if isinstance(setting, Path):
        yield setting
    elif isinstance(setting, BaseModel | dict):
        for each in (setting if isinstance(setting, dict) else vars(setting)).values():
            if isinstance(each, Path | BaseModel | dict):
                yield from _files_named(each)
