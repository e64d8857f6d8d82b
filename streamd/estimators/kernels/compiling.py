"""Compiles kernels with Numba, and caches them on disk.

The cache only saves time. An entry that is unreadable, damaged or out of date is compiled again
and rewritten, and a failure to write is one warning. Numba's own cache raises in both cases, has
no checksum, and notices an edit only in the kernel's own file.
"""

import logging
import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import config, njit
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps

_OPTIONS = {
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
    "_nrt": False,
}
# The lanes are the vectors. Seeking others in sparse loops only lengthens the first start.
config.LOOP_VECTORIZE = 0

F = TypeVar("F", bound=Callable[..., Any])
_unwritable: set[str] = set()
"""The causes that this process has warned of."""


def kernel(function: F) -> F:
    """Compile on first use, and keep the code on disk if there is a folder to write to.

    A kernel allocates nothing. Without reference counts it compiles and runs much faster.
    """
    compiled = njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):
        compiled._cache = _Cache(function)
    return cast(F, compiled)


def helper(function: F) -> F:
    """Compile a function that only kernels call."""
    return cast(F, njit(no_cpython_wrapper=True, **_OPTIONS)(function))


class _Cache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _source_digest(Path(function.__code__.co_filename), function.__module__)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # Unpickling damaged bytes can raise any kind.
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)
            return
        try:  # The index may be what is damaged, so start an empty one.
            self.flush()
            super().save_overload(signature, compiled)
        except OSError as error:
            if (cause := str(error.strerror)) not in _unwritable:
                _unwritable.add(cause)
                logging.getLogger(__name__).warning(
                    f"cannot keep the compiled kernels in {self.cache_path}: {cause}. Results are "
                    "the same, but each start compiles them again. Set NUMBA_CACHE_DIR to a "
                    "folder that can be written and has room."
                )


class _CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """Each data file carries a checksum, and says what it was compiled from.

    The index is written first, so after a failed write it can point to other code.
    """

    def save(self, key: Any, data: Any) -> None:
        payload = dumps((self._version, self._source_stamp, key, data))
        super().save(key, (sha256(payload).digest(), payload))

    def load(self, key: Any) -> Any:
        checksum, payload = super().load(key) or (None, b"")
        if checksum != sha256(payload).digest():
            return None
        *origin, data = pickle.loads(payload)
        return data if origin == [self._version, self._source_stamp, key] else None


@cache
def _source_digest(file: Path, module: str) -> bytes:
    """Hash a module, and all that it imports from its own package, directly or not."""
    root, package = file.parents[module.count(".")], module.partition(".")[0]
    statement = re.compile(rf"^from ({package}\b\S*) import (\([^)]*|.*)", re.MULTILINE)
    files, digest = [file], sha256()
    for each in files:
        digest.update(source := each.read_bytes())
        for parent, names in statement.findall(source.decode()):
            path = root.joinpath(*parent.split("."))
            inner = [path / f"{name}.py" for name in ("__init__", *re.findall(r"\w+", names))]
            files += [f for f in (path.with_suffix(".py"), *inner) if f not in files and f.exists()]
    return digest.digest()
