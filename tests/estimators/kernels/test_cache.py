"""The cache only saves time. Each `start` imports a tiny kernel afresh, as a new process would."""

import errno
import importlib
import os
import shutil
import sys

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from streamd.estimators.kernels import compiling

KERNEL = """
from streamd.estimators.kernels.compiling import kernel
from tiny.middle import FACTOR

@kernel
def scaled(x):
    return FACTOR * x
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    (tmp_path / "tiny").mkdir()
    (tmp_path / "tiny/top.py").write_text(KERNEL)
    (tmp_path / "tiny/middle.py").write_text("from tiny import base\nFACTOR = base.FACTOR")
    (tmp_path / "tiny/base.py").write_text("FACTOR = 3")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(compiling, "_unwritable", set())

    def start():
        compiling._source_digest.cache_clear()
        for name in ("tiny", "tiny.top", "tiny.middle", "tiny.base"):
            sys.modules.pop(name, None)
        return importlib.import_module("tiny.top").scaled

    return start


def run(scaled):
    return scaled(2.0), "cached" if scaled.stats.cache_hits else "compiled"


def change_one_bit(file):
    """The bit is in the machine code, or in the name of the data file, so that it unpickles."""
    data = bytearray(file.read_bytes())
    data[data.index(b"ELF" if b"ELF" in data else b".nbc")] ^= 1
    file.write_bytes(data)


def make_unreadable(file):
    file.unlink()
    file.symlink_to(file.name)  # Unlike a mode of 000, a loop stops root too.


DAMAGE = {
    "empty": lambda file: file.write_bytes(b""),
    "truncated": lambda file: file.write_bytes(file.read_bytes()[:-40]),
    "garbage": lambda file: file.write_bytes(bytes(range(256))),
    "missing": os.unlink,
    "one bit": change_one_bit,
    "unreadable": make_unreadable,
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_compiled_again_and_rewritten(start, tmp_path, caplog, damage, suffix):
    run(start())
    (file,) = tmp_path.rglob(f"*.{suffix}")
    DAMAGE[damage](file)
    assert [run(start()), run(start())] == [(6, "compiled"), (6, "cached")]
    assert not caplog.records


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS, errno.EACCES])
def test_a_failure_to_write_is_one_warning(start, tmp_path, monkeypatch, caplog, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", refuse)
    assert [run(start()), run(start())] == [(6, "compiled")] * 2
    (message,) = caplog.messages
    assert os.strerror(code) in message and str(tmp_path / "cache") in message


def test_a_folder_that_is_lost_after_the_start_is_one_warning(start, tmp_path, caplog):
    scaled = start()
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "cache").touch()
    assert (scaled(2.0), scaled(2)) == (6, 6)
    assert len(caplog.messages) == 1


def test_an_edit_of_an_imported_file_is_noticed_even_if_old_code_is_left(start, tmp_path):
    run(start())
    (file,) = tmp_path.rglob("*.nbc")
    old = file.read_bytes()
    (tmp_path / "tiny/base.py").write_text("FACTOR = 5")
    assert run(start()) == (10, "compiled")
    file.write_bytes(old)  # The disk filled up between the index and the data.
    assert run(start()) == (10, "compiled")
