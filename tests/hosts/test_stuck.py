"""Behind a stuck transaction, a write gives up in time or says whom it is waiting for."""

import json
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

import minilsm
from minilsm import DB, LockedError

from support.sharers import paused, share
from support.stores import cli, contents, eventually, only_interpreted

STUCK = "with share().transaction(): pause()"
CALLS = {
    "put": lambda db: db.put("k", "v"),
    "batch": lambda db: db.update(k="v"),
    "transaction": lambda db: db.setdefault("k", "v"),
    "delete_range": lambda db: db.clear(),
    "load": lambda db: db.load((f"k{n}", bytes(100)) for n in range(500)),
    "sync": DB.sync,
    "flush": DB.flush,
    "compact": DB.compact,
    "close": DB.close,
}


def test_write_timeout_bounds_each_call_and_names_the_holder(path):
    with share(path, write_timeout=0.1) as db:
        db.put("before", "")
        with paused(path, STUCK) as holder:
            for call in CALLS.values():
                with pytest.raises(LockedError, match=f"process {holder.pid} has held"):
                    call(db)
    assert db.closed and contents(path) == {b"before": b""}
    DB.open(path).close()


@pytest.mark.parametrize("shared", [False, True])
def test_it_bounds_a_wait_for_another_thread_too(path, shared):
    with DB.open(path, shared=shared, write_timeout=0) as db, ThreadPoolExecutor(1) as pool:
        with db.transaction():
            holder = f"process {os.getpid()}" if shared else "a transaction in this process"
            for name in ("put", "batch", "transaction", "delete_range", "load"):
                with pytest.raises(LockedError, match=holder):
                    pool.submit(CALLS[name], db).result()
        pool.submit(db.put, "after", "").result()
        assert list(db) == [b"after"]


@pytest.mark.parametrize(
    ("bad", "error"), [(-1, ValueError), (float("nan"), ValueError), ("1", TypeError)]
)
def test_a_bad_timeout_is_refused(path, bad, error):
    with pytest.raises(error, match="write_timeout"):
        DB.open(path, write_timeout=bad)


def test_stats_name_the_holder_while_it_lives(path):
    with (
        share(path) as db,
        share(path, read_only=True) as sharer,
        minilsm.open(path, "r") as reader,
    ):
        with paused(path, STUCK) as holder:
            assert {it.stats().lock_holder.pid for it in (db, sharer, reader)} == {holder.pid}
            eventually(lambda: 0.05 < db.stats().lock_holder.seconds < 60)
            assert (
                json.loads(cli("stats", path, "--json").stdout)["lock_holder"]["pid"] == holder.pid
            )
            assert f"process {holder.pid} has held" in cli("stats", path).stdout
        eventually(lambda: db.stats().lock_holder is None)
    assert json.loads(cli("stats", path, "--json").stdout)["lock_holder"] is None


@only_interpreted
def test_without_a_timeout_a_long_wait_is_logged_once(path, monkeypatch, caplog):
    monkeypatch.setattr("minilsm.db.write.turns.LONG_WAIT", 0.1)
    with share(path) as db, ThreadPoolExecutor(3) as pool:
        with paused(path, STUCK) as holder:
            writes = [pool.submit(db.put, f"k{n}", "") for n in range(3)]
            eventually(lambda: f"waiting, because process {holder.pid} has held" in caplog.text)
        for write in writes:
            write.result()
        assert len(db) == 3 and caplog.text.count("is waiting") == 1


@pytest.mark.parametrize("command", [["put", "k", "v"], ["delete", "k"], ["compact"]])
def test_the_commands_obey_a_lock_timeout(path, command):
    with paused(path, STUCK) as holder:
        result = cli(command[0], path, *command[1:], "--lock-timeout=0.1")
    assert result.exit_code == 3 and f"process {holder.pid} has held" in result.stderr
