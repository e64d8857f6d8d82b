import resource
import sqlite3
from contextlib import closing

import pytest

from streamd.core.errors import RunError, UserError
from streamd.service.store import Store, StoreError
from testbed.daemon import streamd


def filled(folder):
    with closing(Store(folder)) as store:
        records = {("sensor", f"s{k}"): b'{"value": %d}' % (10**9 + k) for k in range(2000)}
        store.commit(records, [("topic", b"result")])
        return store.path


def test_state_and_results_come_back_until_they_are_deleted(tmp_path):
    with closing(Store(tmp_path)) as store:
        store.commit({("a", "1"): b"1", ("a", "2"): b"2"}, [("t", b"x"), ("t", b"")])
        store.commit({("a", "1"): None, ("a", "2"): b"3"}, [("u", b"y")], delivered=[1])
    with closing(Store(tmp_path)) as store:
        assert store.load() == {("a", "2"): b"3"}
        assert store.outgoing(0, 9) == [(2, "t", b""), (3, "u", b"y")]
        assert (store.waiting, store.last_id) == (2, 3)


def test_a_commit_that_fails_leaves_nothing(tmp_path):
    with closing(Store(tmp_path)) as store:
        with pytest.raises(StoreError):
            store.commit({("a", "1"): b"1"}, [(None, b"a result with no topic")])
        assert (store.load(), store.waiting) == ({}, 0)


@pytest.mark.slow
def test_a_delivered_backlog_gives_its_room_back(tmp_path):
    with closing(Store(tmp_path)) as store:
        store.commit({}, [("t", b"x" * 3000)] * 8000)
        store.commit({}, delivered=range(1, 8001))
        for _ in range(10):
            store.shrink()
        assert store.used() < 100_000
    assert store.path.stat().st_size < 9_000_000


DAMAGE = {
    "emptied": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "not a database": lambda content: b"junk" * 5000,
    "a page wiped": lambda content: content[:20480] + bytes(4096) + content[24576:],
    "a digit changed": lambda content: content.replace(b"1000000777", b"1000000778"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_store_is_reported_and_kept(tmp_path, damage):
    path = filled(tmp_path)
    damaged = DAMAGE[damage](path.read_bytes())
    path.write_bytes(damaged)
    for _ in range(2):
        with pytest.raises(UserError, match=r"streamd\.db: the store is damaged"):
            Store(tmp_path)
    assert path.read_bytes() == damaged


def test_a_full_disk_at_the_start_is_passing(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1, limits[1]))
    try:
        with pytest.raises(RunError, match="cannot be opened"):
            Store(tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    Store(tmp_path).close()


def test_systemd_may_restart_on_a_lock_but_not_on_a_wrong_path(tmp_path, monkeypatch):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))
    config = tmp_path / "config.yaml"
    config.write_text("state_dir: state")
    with closing(Store(tmp_path / "state")):
        run = streamd("run", config)
    assert (run.returncode, "locked" in run.stderr) == (1, True)
    config.write_text("state_dir: config.yaml/state")
    run = streamd("run", config)
    assert (run.returncode, "cannot be the state directory" in run.stderr) == (2, True)


def test_a_newer_format_is_left_alone(tmp_path):
    with closing(sqlite3.connect(filled(tmp_path))) as db:
        db.execute("PRAGMA user_version = 2")
    with pytest.raises(UserError, match="has format version 2"):
        Store(tmp_path)
