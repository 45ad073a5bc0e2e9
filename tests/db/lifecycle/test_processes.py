"""Readers in other processes, fork, and exit."""

import multiprocessing
import os
import pickle
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress

import pytest

from minilsm import DB, CorruptionError, LockedError, StaleError, destroy, fs

from support.stores import TINY, contents, fill, key, only, open_files, python, run_script


def test_a_reader_stays_put_until_it_refreshes(path, db):
    db.put(b"k", b"1")
    with DB.open(path, read_only=True) as reader:
        db.put(b"k", b"2")
        with reader.snapshot() as snapshot:
            assert reader.get(b"k") == b"1"
            reader.refresh()
            assert (reader.get(b"k"), snapshot.get(b"k")) == (b"2", b"1")


def test_a_file_compacted_away_is_still_read_or_says_to_refresh(path, db):
    db.put(b"k", b"old")
    db.flush()
    with DB.open(path, read_only=True) as cold, DB.open(path, read_only=True) as warm:
        snapshot = warm.snapshot()
        db.put(b"k", b"new")
        db.compact()
        with pytest.raises(StaleError, match="refresh"):
            cold.get(b"k")
        assert warm.get(b"k") == b"old"
        cold.refresh(), warm.refresh()
        assert (cold.get(b"k"), warm.get(b"k"), snapshot.get(b"k")) == (b"new", b"new", b"old")
        snapshot.close()
        warm.refresh()
        assert not [it for it in open_files(path) if "deleted" in it]


def test_refresh_leaves_an_iterator_its_open_tables(path):
    with DB.open(path, max_file_size=1024, block_size=256) as db:
        db.update((b"%03d" % it, b"%d" % 7**it) for it in range(200))
        db.compact()
        with DB.open(path, read_only=True) as reader:
            expected, keys = list(reader), reader.keys()
            db.compact()
            reader.refresh()
            assert list(keys) == expected
            reader.refresh()
            assert not [it for it in open_files(path) if "deleted" in it]


def test_a_reader_notices_a_database_rebuilt_with_the_same_file_numbers(path):
    def build(value):
        with DB.open(path) as db:
            db.put(b"k", value)
            db.flush()

    build(b"old")
    with DB.open(path, read_only=True) as cold, DB.open(path, read_only=True) as warm:
        snapshot = warm.snapshot()
        destroy(path)
        build(b"new")
        with pytest.raises(StaleError, match="refresh"):
            cold.get(b"k")
        cold.refresh(), warm.refresh()
        assert (cold.get(b"k"), warm.get(b"k")) == (b"new", b"new")
        with suppress(StaleError):
            assert snapshot.get(b"k") == b"old"
    assert open_files(path) == []


def test_a_table_that_is_really_lost_is_corruption_for_a_reader_too(path, db):
    db.put(b"k", b"v")
    db.flush()
    with DB.open(path, read_only=True) as reader:
        only(path, "*.ldb").unlink()
        with pytest.raises(CorruptionError, match="missing"):
            reader.get(b"k")


def test_a_record_caught_half_written_is_not_corruption(path, db, monkeypatch):
    for i in range(3):
        db.put(key(i), b"value %d" % i)
    read, passes = fs.ReadFile.read, []

    def first_pass_is_early(file, offset, size):  # as if the record was still being copied in
        data = read(file, offset, size)
        passes.extend([1] * (b"value 1" in data))
        return data.replace(b"value 1", bytes(7)) if len(passes) == 1 else data

    monkeypatch.setattr(fs.ReadFile, "read", first_pass_is_early)
    assert contents(path) == {key(0): b"value 0"}


def test_a_flush_between_a_readers_steps_loses_nothing(path, db, monkeypatch):
    db.put(b"k", b"v")
    list_dir, listings = fs.list_dir, []

    def flush_first(directory):
        listings.append(directory)
        if len(listings) == at:
            db.flush()
        return list_dir(directory)

    monkeypatch.setattr(fs, "list_dir", flush_first)
    for at in range(1, 7):
        db.put(b"k", key(at))
        listings.clear()
        assert contents(path) == {b"k": key(at)}


def test_read_only_media(tmp_path, path):
    with DB.open(path, **TINY) as db:
        model = fill(db, 300)
    (view := tmp_path / "view").mkdir()
    mount = ["mount", "--bind", "-o", "ro", path, view]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting needs root on Linux")
    try:
        assert not os.access(view, os.W_OK)
        assert contents(view) == model
    finally:
        subprocess.run(["umount", view], check=True)


def test_a_read_only_database_can_be_handed_to_workers(path):
    with DB.open(path, **TINY) as db:
        model = fill(db, 200)
        with pytest.raises(TypeError, match="read_only"):
            pickle.dumps(db)
    with DB.open(path, read_only=True, block_cache_size="1MiB") as db:
        assert pickle.loads(pickle.dumps(db)).stats().block_cache.capacity == 1 << 20
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            assert pool.submit(dict, db).result() == model


def test_lock_timeout_waits_for_the_writer(path, db):
    with pytest.raises(LockedError):
        DB.open(path, lock_timeout=0.02)
    threading.Timer(0.05, db.close).start()
    DB.open(path, lock_timeout=60).close()


def test_concurrent_put_commands_all_succeed(path):
    def put(i):
        return python("-m", "minilsm", "put", path, f"{i:06}", "v").returncode

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(put, range(8))) == [0] * 8
    assert contents(path) == {key(i): b"v" for i in range(8)}


FORK = """
import os, sys, threading, warnings, minilsm; from support import engine
warnings.simplefilter("ignore")
path = sys.argv[1]
db = minilsm.DB.open(path)
db.put("k", "v")
keys, reader = db.keys(), minilsm.DB.open(path, read_only=True)
state = lambda: {name: open(f"{path}/{name}", "rb").read() for name in os.listdir(path)}
before = state()
engine.mutex(db).acquire()  # as if another thread were in the middle of a write
if os.fork() == 0:
    for call in (lambda: db.put("a", "b"), lambda: db.get("k"), db.compact, keys.__next__):
        try: call()
        except minilsm.ClosedError as error: print("parent" in str(error))
    try: minilsm.DB.open(path)
    except minilsm.LockedError: print(reader.get("k"))
    db.close()
    del db, keys
    sys.exit()
assert os.wait()[1] == 0 and state() == before
engine.mutex(db).release()
db.put("after", "")
db.close()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_cannot_use_or_harm_the_parents_database(path):
    assert run_script(FORK, path).split() == ["True"] * 4 + ["b'v'"]
    assert contents(path) == {b"k": b"v", b"after": b""}


def test_exiting_without_close_loses_nothing(path):
    script = (
        "import sys, time, minilsm\n"
        "db = minilsm.DB.open(sys.argv[1], write_buffer_size=20000)\n"
        "for i in range(5000): db.put(b'%06d' % i, bytes(100))\n"
        "keys, snapshot = db.keys(), db.snapshot(); next(keys); time.sleep(0.1)"
    )
    run_script(script, path)
    assert len(contents(path)) == 5000


SIGNALLED = """
import signal, sys, minilsm
db, count = minilsm.DB.open(sys.argv[1], write_buffer_size=20000), 0
signal.signal(signal.SIGALRM, eval(sys.argv[2]))
signal.setitimer(signal.ITIMER_REAL, 0.1)
try:
    while True:
        db.put(b"%06d" % count, bytes(100), sync=False)
        count += 1
except (KeyboardInterrupt, minilsm.ClosedError):
    print(count)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGALRM")
@pytest.mark.parametrize("handler", ["signal.default_int_handler", "lambda *_: db.close()"])
def test_a_real_signal_may_interrupt_or_close(path, handler):
    count = int(run_script(SIGNALLED, path, handler))
    assert len(contents(path)) - count in (0, 1)
