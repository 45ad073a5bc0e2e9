"""Fail every file operation in turn, and interrupt the engine everywhere."""

import errno
import os
import random
import re
import shutil
import subprocess
import sys
from contextlib import suppress

import pytest

import minilsm
from minilsm import DB, StorageError

from support.disk import ShortWrite
from support.interrupts import interrupt_at
from support.stores import STRIDE, TINY, contents, eventually, fill, key, open_files, run_script
from support.workload import SharedWorkload, Workload

# The errno, for how many further operations it lasts, and the operations that can really give it.
FAULTS = {
    "ENOSPC": (errno.ENOSPC, 12, {"write", "fsync", "posix_fallocate", "mkdir", "replace"}),
    "EIO": (errno.EIO, 0, None),
    "EMFILE": (errno.EMFILE, 12, {"open", "listdir"}),
    "short write": (errno.ENOSPC, 1, {"write"}),
}
# Gives every errno to every operation, as EIO always is. It takes some minutes.
FULL_SWEEP = bool(os.environ.get("MINILSM_FULL_SWEEP"))


def run_through_failures(workload, steps, expected, check_reads):
    """Run every step; after a failure, go on from whichever state the store is in."""
    failures = []
    for step in steps(workload):
        while True:
            before = workload.acknowledged
            try:
                if workload.db is None and step != workload.open:
                    workload.open()
                step()
                break
            except expected as error:
                failures.append(error.with_traceback(None))
                if workload.db is not None:
                    found = check_reads(workload.db)
                    assert found in (workload.states[before], workload.states[-1])
                    workload.acknowledged = workload.states.index(found)
                    break
    return failures


def fail_at(disk, steps, point, fault, tmp_path, kind):
    code, length, lasting = FAULTS[fault]
    disk.calls.clear()
    paused = False

    def before(name):
        now = len(disk.calls) - 1
        if paused:
            disk.calls.pop()
        elif now == point and fault == "short write":
            raise ShortWrite
        elif now == point or (point < now <= point + length and name in lasting):
            raise OSError(code, os.strerror(code))

    def check_reads(db):
        nonlocal paused
        paused = True
        found = dict(db.items())
        if kind is SharedWorkload and contents(workload.path) != found:
            with db.transaction():  # the next writer settles whether the failed write happened
                found = dict(db.items())
        assert contents(workload.path) in workload.states[workload.acknowledged :]  # if killed now
        disk.cut_power(tmp_path / "image", "torn", random.Random(point))
        with DB.open(tmp_path / "image" / "db") as image:
            assert dict(image.items()) in workload.states[workload.durable :]
        shutil.rmtree(tmp_path / "image")
        paused = False
        return found

    disk.before = before
    workload = kind(disk.root / "db", writes=10)
    failures = run_through_failures(workload, steps, StorageError, check_reads)
    disk.before = lambda name: None
    assert {error.errno for error in failures} <= {code}
    assert contents(workload.path) == workload.states[workload.acknowledged], (point, failures)
    assert disk.open_files() == 0
    # A sharer drops a job, and any failed sync of it, if the other has done the same work.
    is_dropped = kind is SharedWorkload and any(it.has_failed for it in disk.runner.calls)
    disk.reset()
    return len(failures) + is_dropped


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.sweep
def test_every_operation_fails_in_turn(disk, tmp_path, log_kind, fault, caplog):
    # The kind of log makes no difference to a read, so each kind takes every other read.
    reads = slice(log_kind == "mapped", None, 2)
    calls = sweep(disk, Workload.logged_steps, fault, tmp_path, caplog, skipped_reads=reads)
    assert calls.count("replace") > 4  # creation, three openings, and a MANIFEST rollover


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.sweep
def test_every_operation_of_a_load_fails_in_turn(disk, tmp_path, fault, caplog):
    assert len(sweep(disk, Workload.bulk_steps, fault, tmp_path, caplog)) > 200


@pytest.mark.parametrize("fault", ["ENOSPC", "short write"])
@pytest.mark.parametrize("steps", [Workload.logged_steps, Workload.bulk_steps])
@pytest.mark.sweep
def test_every_operation_of_two_sharers_fails_in_turn(disk, tmp_path, fault, steps, caplog):
    assert len(sweep(disk, steps, fault, tmp_path, caplog, SharedWorkload)) > 200


def sweep(disk, steps, fault, tmp_path, caplog, kind=Workload, skipped_reads=slice(0)):
    for step in steps(kind(disk.root / "db", writes=10)):
        step()
    calls = list(disk.calls)
    disk.reset()
    struck = None if FULL_SWEEP and fault != "short write" else FAULTS[fault][2]
    points = [i for i, name in enumerate(calls) if struck is None or name in struck]
    skipped = set([i for i in points if calls[i] == "pread"][skipped_reads])
    points = [i for i in points if FULL_SWEEP or i not in skipped]
    # These only tidy up: a failure is retried later, and costs nothing but space.
    harmless = {"unlink", "listdir", "ftruncate", "lseek", "link"}
    for point in points[:: 1 if FULL_SWEEP else STRIDE]:
        caplog.clear()
        failures = fail_at(disk, steps, point, fault, tmp_path, kind) + len(
            re.findall("not recorded|for later", caplog.text)
        )
        assert failures or calls[point] in harmless or fault == "short write", calls[point]
    print(f"{len(points)} points")
    return calls


def test_a_failed_background_compaction_is_logged_and_reaches_writers(path, monkeypatch, caplog):
    def full(*args):
        raise StorageError(errno.ENOSPC, "No space left on device")

    with DB.open(path, **TINY) as db:
        with monkeypatch.context() as patch:
            patch.setattr("minilsm.fs.sync_dir", full)
            db.put(b"big", bytes(5000))
            eventually(lambda: "No space left" in caplog.text)
            with pytest.raises(StorageError):
                fill(db, 1000)
        model = fill(db, 1000)
    assert contents(path) == {**model, b"big": bytes(5000)}


FILL_THE_DISK = """
import errno, os, random, sys, minilsm
random.seed(0)
path, count = sys.argv[1] + "/db", 0
open(sys.argv[1] + "/ballast", "wb").write(bytes(4 << 20))
with minilsm.DB.open(path, write_buffer_size=int(sys.argv[2])) as db:
    try:
        while True:
            db.put(b"%06d" % count, random.randbytes(1000))
            count += 1
    except minilsm.StorageError as error:
        assert error.errno == errno.ENOSPC and len(db) == count > 100
    os.remove(sys.argv[1] + "/ballast")
    db.put(b"again", b"", sync=True)
assert len(minilsm.DB.open(path)) == count + 1
print("ok")
"""


@pytest.mark.parametrize("buffer_size", [1 << 17, 1 << 26])
def test_a_really_full_disk_is_an_exception_not_a_signal(tmp_path, buffer_size):
    mount = ["mount", "-t", "tmpfs", "-o", "size=6m", "tmpfs", tmp_path]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a small file system needs root on Linux")
    try:
        assert run_script(FILL_THE_DISK, tmp_path, buffer_size) == "ok\n"
    finally:
        subprocess.run(["umount", tmp_path], check=True)


@pytest.mark.parametrize("part", range(2))
@pytest.mark.sweep
@pytest.mark.interpreted
def test_ctrl_c_anywhere_in_a_write_or_compaction_leaves_a_valid_store(disk, tmp_path, part):
    def attempt(count):
        path, states = tmp_path / "db", [{}]
        with DB.open(path, **TINY) as db:
            events = interrupt_at(count)
            try:
                for i in range(30):
                    states.append({**states[-1], key(i * 7 % 20): key(i) * 40, b"last": key(i)})
                    with db.write_batch(sync=i % 8 == 0) as batch:
                        batch.put(key(i * 7 % 20), key(i) * 40)
                        batch.put(b"last", key(i))
                db.compact()
            except KeyboardInterrupt:
                pass
            finally:
                sys.setprofile(None)
            found = dict(db.items())
            assert found in states[-2:]
            assert contents(path) in states[-2:]
            model = {**found, **fill(db, 15, 200)}
            db.compact()
            assert dict(db.items()) == model
        assert (contents(path), open_files(path)) == (model, [])
        assert minilsm.verify(path).problems == ()
        shutil.rmtree(path)
        return next(events)

    total = attempt(-1)
    for count in random.Random(part).sample(range(total), 150 if minilsm.COMPILED else 60):
        attempt(count)


@pytest.mark.parametrize("call", ["load", "delete_range"])
@pytest.mark.sweep
@pytest.mark.interpreted
def test_ctrl_c_anywhere_in_a_bulk_write_leaves_all_or_nothing(disk, path, call):
    pairs = {key(i): bytes(60) for i in range(90)}
    before, after = ({}, pairs) if call == "load" else (pairs, {})

    def attempt(count):
        with DB.open(path, write_buffer_size=2048) as db:
            db.load(before)
            events = interrupt_at(count)
            with suppress(KeyboardInterrupt):
                db.load(pairs) if call == "load" else db.clear()
            sys.setprofile(None)
            with db.transaction():
                found = dict(db.items())
            db.load({key(0): b"later"})
            assert found in (before, after) and dict(db.items()) == {**found, key(0): b"later"}
        assert contents(path) == {**found, key(0): b"later"}
        shutil.rmtree(path)
        return next(events)

    total = attempt(-1)
    # The commit is at the end.
    for count in range(total, max(total - 600, 0), -2 if minilsm.COMPILED else -5):
        attempt(count)


@pytest.mark.sweep
@pytest.mark.interpreted
def test_ctrl_c_anywhere_in_opening_leaves_no_lock_behind(disk, path):
    def attempt(count):
        events = interrupt_at(count)
        try:
            db = DB.open(path)
        except KeyboardInterrupt:
            db = None
        finally:
            sys.setprofile(None)
        (DB.open(path) if db is None else db).close()
        eventually(lambda: open_files(path) == [])
        return next(events)

    attempt(-1)
    total = attempt(-1)
    for count in range(0, total, 1 if minilsm.COMPILED else 3):
        attempt(count)


@pytest.mark.skipif(minilsm.COMPILED, reason="compiled code cannot be traced")
def test_ctrl_c_as_an_object_is_made_leaves_its_finalizer_quiet(db, monkeypatch):
    def strike(frame, event, argument):
        if event == "call" and frame.f_code.co_name == "__init__":
            if hasattr(type(frame.f_locals["self"]), "__del__"):
                raise KeyboardInterrupt

    monkeypatch.setattr(sys, "unraisablehook", (errors := []).append)
    for call in (db.snapshot, db.keys, db.transaction().__enter__):
        sys.setprofile(strike)
        try:
            with pytest.raises(KeyboardInterrupt):
                call()
        finally:
            sys.setprofile(None)
    assert errors == []


@pytest.mark.sweep
@pytest.mark.interpreted
def test_ctrl_c_anywhere_in_a_read_leaks_no_descriptor(path):
    with DB.open(path, **TINY) as db:
        fill(db, 300)

    def attempt(count):
        with DB.open(path, read_only=True, max_open_files=16) as db:
            events = interrupt_at(count)
            try:
                db.get(key(1)), db.refresh(), next(db.snapshot().keys())
            except KeyboardInterrupt:
                pass
            finally:
                sys.setprofile(None)
        assert open_files(path) == []
        return next(events)

    total = attempt(-1)
    for count in random.Random(0).sample(range(total), min(total, 300)):
        attempt(count)


@pytest.mark.sweep
@pytest.mark.interpreted
def test_ctrl_c_anywhere_in_closing_leaves_nothing_behind_a_forgotten_database(disk, path):
    def attempt(count):
        db = DB.open(path)
        db.put(b"k", key(count))
        events = interrupt_at(count)
        with suppress(KeyboardInterrupt):
            db.close()
        sys.setprofile(None)
        del db
        assert (open_files(path), contents(path)) == ([], {b"k": key(count)})
        return next(events)

    for count in range(attempt(-1)):
        attempt(count)


@pytest.mark.parametrize("closed_before", [False, True])
def test_no_opening_appends_behind_bytes_that_may_never_reach_the_disk(disk, closed_before):
    """After a failed fsync the kernel keeps the pages readable, and never writes them."""

    def fail_syncs(name):
        if name == "fsync":
            raise OSError(errno.EIO, "injected")

    path = disk.root / "db"
    if closed_before:
        with DB.open(path) as db:
            db.put(b"early", b"")
    db = DB.open(path)
    db.put(b"a", b"")
    disk.before = fail_syncs
    with pytest.raises(StorageError):
        db.put(b"b", b"", sync=True)
    with pytest.raises(StorageError):
        db.close()
    disk.before = lambda name: None
    doubtful = min(path.glob("*.log"))
    with DB.open(path) as db:
        assert not doubtful.exists() and b"a" in db
