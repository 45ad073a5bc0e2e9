"""Sharers among replaced directories, stopped processes, exits and full disks."""

import errno
import logging
import os
import shutil
import signal
from contextlib import suppress

import pytest

import minilsm
from minilsm import LockedError, StorageError, fs
from minilsm.db.sharing.side_file import JOIN_LOCK

from support.sharers import PRELUDE, paused, share, unused_tables
from support.stores import contents, eventually, fill, noise, only, run_script
from support.windows import not_on_windows


@not_on_windows("cannot remove a directory that is in use")
def test_a_handle_never_uses_the_database_that_replaced_its_own(path):
    def build():
        with share(path) as db:
            fill(db, 200)
        return share(path)

    with build() as old, share(path, read_only=True) as reader:
        shutil.rmtree(path)
        with build() as new:
            for call in (lambda: old.put(b"old", b""), lambda: dict(reader)):
                with pytest.raises(StorageError, match="replaced"):
                    call()
            new.put(b"new", b"")
        with suppress(StorageError):
            old.close()
    assert len(contents(path)) == 201


def test_overlapping_snapshots_hold_little_back_from_short_lived_writers(path):
    share(path).close()
    with share(path, read_only=True) as reader:
        snapshots, counts = [], []
        for seed in range(10):
            snapshots = [*snapshots[-1:], reader.snapshot()]
            reader.get(b"")  # which releases the forgotten one
            with share(path) as db:
                fill(db, 200, seed=seed)
                db.compact()
            counts.append(len(unused_tables(path, reader)))
        assert 0 < counts[-1] < 1.5 * counts[3]


def test_the_last_to_close_frees_what_a_killed_sharer_deleted(path, no_helper):
    with share(path, write_buffer_size="64KiB") as db:
        db.load((str(i), noise(10_000, i)) for i in range(100))
    with share(path):
        with paused(path, "db = share(write_buffer_size='64KiB'); db.clear(); pause()"):
            pass
    assert sum(it.stat().st_size for it in path.glob("*.ldb")) < 100_000


@not_on_windows("cannot stop a process")
@pytest.mark.sweep
def test_a_stopped_compaction_does_not_keep_others_from_freeing_space(path):
    script = """
stop_helpers()
db = share(write_buffer_size="1MiB", max_file_size="64MiB")
db.load((str(i), random.randbytes(1000)) for i in range(3000)); db.put("1", "")
db.compact(progress=lambda done, total: done and pause())
"""
    with paused(path, script) as other, share(path) as db:
        other.send_signal(signal.SIGSTOP)
        db.clear()
        eventually(lambda: db.approximate_size() == 0)


@pytest.mark.sweep  # it waits for ten seconds
def test_an_opening_gives_up_on_a_process_that_stalled_while_joining(path):
    with share(path):
        stalled = fs.ByteLocks(str(path / "LOCK.shared"))
        assert stalled.try_lock(JOIN_LOCK, True)
        with pytest.raises(LockedError, match="stalled while opening"):
            share(path)
        stalled.close()


def test_a_logging_handler_may_open_the_database_that_is_being_recovered(path, monkeypatch):
    class Handler(logging.Handler):
        def emit(self, record):
            with share(path, read_only=True) as db:
                seen.append(db[b"k"])

    with share(path) as db:
        db.put(b"k", b"v")
    with only(path, "*.log").open("ab") as log:
        log.write(b"\x01\x02\x03\x04\xff\x00\x01torn")
    seen = []
    monkeypatch.setattr(logging.getLogger("minilsm"), "handlers", [Handler(logging.WARNING)])
    share(path).close()
    assert seen == [b"v"]


@pytest.mark.sweep
def test_exit_does_not_wait_for_a_daemon_thread_behind_a_transaction(path):
    script = """
import threading
db = share()
def write():
    try: db.put("k", "v")
    except minilsm.LockedError: pass
threading.Thread(target=write, daemon=True).start()
time.sleep(0.3)
"""
    with share(path) as db, db.transaction():
        run_script(PRELUDE + script, path)
    assert contents(path) == {}


def test_a_full_disk_keeps_only_writes_from_working(disk):
    def fail(call):
        if call == "write":
            raise OSError(errno.ENOSPC, "No space left on device")

    with share(disk.root / "db") as db:
        model = fill(db, 100)
    disk.before = fail
    with share(disk.root / "db") as db:
        for _ in range(3):
            with pytest.raises(StorageError, match="No space"):
                db.put(b"k", b"v")
        assert dict(db) == model
        disk.before = lambda call: None
        db.put(b"k", b"v")
    assert minilsm.verify(disk.root / "db").problems == ()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_waits_while_another_thread_opens_a_file_for_locks(path):
    script = """
import threading, warnings; warnings.simplefilter("ignore")
from minilsm.fs.locking import byte_locks
opening, Descriptor = threading.Event(), byte_locks.Descriptor
def slow(*args):
    descriptor = Descriptor(*args); opening.set(); time.sleep(0.2); return descriptor
byte_locks.Descriptor = slow
def hold():
    with share().transaction(): pause()
threading.Thread(target=hold).start()
opening.wait()
if os.fork() == 0: os.read(0, 1); os._exit(0)
"""
    with paused(path, script) as parent:
        parent.kill(), parent.wait()
        with share(path) as db:
            db.put(b"k", b"v")
    assert contents(path) == {b"k": b"v"}
