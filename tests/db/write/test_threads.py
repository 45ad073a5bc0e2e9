"""Threads that share a database, and objects that are forgotten."""

import gc
import logging
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import minilsm
from minilsm import DB, ClosedError, fs
from minilsm.cache import ShardedLRUCache

from support.plain_cache import PlainTier
from support.stores import TINY, contents, eventually, fill, key, only, open_files

pytestmark = pytest.mark.usefixtures("restless")


def test_readers_see_whole_batches_and_never_go_back(path):
    done = threading.Event()

    def write(db, name):
        for round_ in range(1, 150):
            with db.write_batch() as batch:
                for i in range(8):
                    batch.put(name + key(i), key(round_) * 5)

    def read(db):
        latest = b""
        while not done.is_set():
            value = db.get(b"a" + key(7))
            assert value >= latest
            (latest,) = set(db.values(prefix=b"a"))
            assert latest >= value
            with db.snapshot() as snapshot:
                assert len({snapshot.get(b"b" + key(i)) for i in range(8)}) == 1

    with DB.open(path, **TINY) as db, ThreadPoolExecutor(5) as pool:
        for i in range(8):
            db.put(b"a" + key(i), b"")
        readers = [pool.submit(read, db) for _ in range(2)]
        writers = [pool.submit(write, db, name) for name in (b"a", b"b")]
        writers.append(pool.submit(lambda: [db.compact() for _ in range(5)]))
        try:
            [it.result() for it in writers]
        finally:
            done.set()
        [it.result() for it in readers]
    assert list(contents(path).values()) == [key(149) * 5] * 16


def test_synced_writers_share_an_fsync(db, monkeypatch):
    syncs, real = [], fs.WriteFile.sync

    def slow_sync(file, what):
        syncs.append(len(db))
        eventually(lambda: len(db) == 8)  # the others append while this one is under way
        real(file, what)

    monkeypatch.setattr(fs.WriteFile, "sync", slow_sync)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda i: db.put(key(i), b"", sync=True), range(8)))
    assert len(syncs) <= 2


@pytest.mark.parametrize("round_", range(5))
def test_close_racing_with_other_threads_gives_closed_error(path, round_):
    cache = ShardedLRUCache(20_000, 1)
    db = DB.open(path, block_cache=cache, max_open_files=16, **TINY)
    model, started = fill(db, 400), threading.Barrier(7)
    written = []

    def put(i):
        db.put(b"new" + key(i), b"", sync=i % 2 == 0)
        written.append(b"new" + key(i))

    def get(i):
        assert db.get(key(i % 400)) == model[key(i % 400)]

    def scan(i):
        assert dict(db.items(stop=b"new")) == model

    def until_closed(action):
        started.wait()
        with pytest.raises(ClosedError):
            for i in range(10**9):
                action(i)

    actions = [put, get, get, scan, lambda i: db.compact(), lambda i: db.snapshot().get(key(1))]
    with ThreadPoolExecutor(6) as pool:
        futures = [pool.submit(until_closed, action) for action in actions]
        started.wait()
        eventually(lambda: len(written) > round_)
        db.close()
        [it.result() for it in futures]
    assert (open_files(path), cache.total_charge()) == ([], 0)
    assert set(written) <= set(contents(path))


def test_a_logging_handler_may_write_to_the_database(db, caplog):
    class Handler(logging.Handler):
        def emit(self, record):
            db.put(b"log", record.getMessage())

    caplog.set_level(logging.INFO, "minilsm")
    logging.getLogger("minilsm").addHandler(handler := Handler())
    try:
        db.put(b"k", b"v")
        db.flush()
    finally:
        logging.getLogger("minilsm").removeHandler(handler)
    assert b"flushed" in db.get(b"log")


def test_a_write_from_inside_a_write_is_an_error_not_a_deadlock(db, monkeypatch):
    db.put(b"k", b"v")
    with monkeypatch.context() as patch, pytest.raises(minilsm.Error, match="middle of another"):
        patch.setattr(fs, "sync_dir", lambda *args: db.put(b"as a signal handler would", b""))
        db.flush()
    assert dict(db.items()) == {b"k": b"v"}


def test_a_signal_handler_may_close_during_a_sync_that_a_flush_waits_for(path, db, monkeypatch):
    real, main = fs.files.sync_descriptor, threading.get_ident()

    def interrupted_sync(*args):
        if threading.get_ident() == main and not flushes:
            flushes.append(pool.submit(db.flush))
            eventually(lambda: any(path.glob("*.ldb")))
            db.close()
        real(*args)

    monkeypatch.setattr(fs.files, "sync_descriptor", interrupted_sync)
    with ThreadPoolExecutor(1) as pool:
        flushes = []
        db.put(b"k", b"v", sync=True)
    with DB.open(path, lock_timeout=60) as again:
        assert again.get(b"k") == b"v"


def test_forgotten_iterators_and_snapshots_let_go(path, db):
    fill(db, 200)
    db.flush()
    table = only(path, "*.ldb")
    cycle = [db.items(), db.cursor(), db.snapshot()]
    cycle.append(cycle)
    next(cycle[0]), cycle[1].last()
    for i in range(200):
        db.delete(key(i))
    db.compact()
    assert table.exists()
    del cycle
    gc.collect()
    eventually(lambda: not table.exists())
    assert db.stats().block_cache.usage == db.stats().table_cache.pinned_usage == 0
    db.compact()
    assert db.approximate_size() == 0


def test_a_forgotten_database_closes_but_not_while_it_is_in_use(path):
    DB.open(path).put(b"k", b"v")
    assert open_files(path) == []
    items = DB.open(path).items()
    gc.collect()
    assert list(items) == [(b"k", b"v")]
    del items
    assert open_files(path) == []


def test_collection_inside_a_cache_lock_does_not_deadlock(path, monkeypatch):
    monkeypatch.setattr("minilsm.db.lifecycle.lifecycle._WAIT_SECONDS", 0.05)
    cache = ShardedLRUCache(1 << 20, shard_bits=0, secondary=PlainTier())
    cycle = [DB.open(path, block_cache=cache)]
    fill(cycle[0], 100)
    cycle[0].flush()
    cycle += [cycle[0].keys(), cycle]
    next(cycle[1])
    with cache._shards[0].mutex.lock:
        del cycle
        gc.collect()
    eventually(lambda: cache.total_charge() == 0 and open_files(path) == [])
