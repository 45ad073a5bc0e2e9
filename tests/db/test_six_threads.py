"""Six threads use every part of one database at once. It matters most on a free-threaded Python."""

import os
import random
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

import minilsm
from minilsm.base.counter import Counter
from minilsm.cache import HyperClockCache, S3FIFOCache, ShardedLRUCache
from minilsm.db.memtable import MemTable

from support.stores import key

pytestmark = pytest.mark.usefixtures("restless")

STEPS = int(os.environ.get("MINILSM_THREAD_STEPS", "250"))
THREADS, ACCOUNTS = 6, 20
SMALL = {"write_buffer_size": 1 << 16, "max_file_size": 4096, "max_open_files": 16}
VARIANTS = {
    "curves": lambda: {"block_cache_size": 20_000, "row_cache_size": 5000, "cache_curves": True},
    "spread entries": lambda: {"block_cache": ShardedLRUCache(1 << 17, 3), "compression": "zstd"},
    "mapped": lambda: {"mmap": True, "block_cache": HyperClockCache(50_000, 4000)},
    "shared": lambda: {"shared": True, "block_cache": S3FIFOCache(50_000, 1)},
}


def in_threads(work):
    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(work, range(THREADS)))


class Worker:
    """It alone writes the keys under its prefix, and all workers move money between accounts."""

    def __init__(self, db, number):
        self.db, self.rng = db, random.Random(number)
        self.prefix, self.model = b"%d/" % number, {}

    def own_key(self):
        return self.prefix + key(self.rng.randrange(150))

    def put(self):
        name, size = self.own_key(), self.rng.choice([10] * 15 + [300] * 15 + [20_000])
        self.model[name] = self.db[name] = self.rng.randbytes(size) * 2

    def delete(self):
        name = self.own_key()
        assert self.db.pop(name, None) == self.model.pop(name, None)

    def get(self):
        names = [self.own_key() for _ in range(4)]
        assert self.db.get(names[0]) == self.model.get(names[0])
        assert self.db.get_many(names) == [self.model.get(it) for it in names]

    def scan(self):
        assert list(self.db.items(prefix=self.prefix)) == sorted(self.model.items())

    def transfer(self):
        with self.db.transaction() as tx:
            for change in (-7, 7):
                account = b"$%d" % self.rng.randrange(ACCOUNTS)
                tx[account] = b"%d" % (int(tx.get(account, 0)) + change)

    def audit(self):
        with self.db.snapshot() as snapshot:
            assert sum(map(int, snapshot.values(prefix=b"$", reverse=True))) == 0
            assert sum(int(snapshot.get(b"$%d" % it, 0)) for it in range(ACCOUNTS)) == 0
        self.db.stats()

    def run(self):
        actions = [self.put, self.get, self.transfer, self.delete, self.scan, self.audit]
        weights = [40, 30, 10, 4, 2, 3, 1]
        for action in self.rng.choices([*actions, self.db.flush], weights, k=STEPS):
            action()
        self.scan()
        return self.model


@pytest.mark.sweep
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.interpreted
def test_each_thread_reads_what_it_wrote_and_the_sums_hold(path, variant, caplog):
    options = {**SMALL, **VARIANTS[variant]()}
    with minilsm.open(path, **options) as db:
        other = minilsm.open(path, **options) if variant == "shared" else db
        models = in_threads(lambda number: Worker((db, other)[number % 2], number).run())
        assert dict(db.items(start=b"0")) == {k: v for it in models for k, v in it.items()}
        other.close()
    assert minilsm.verify(path).problems == ()
    assert caplog.text == ""
    if cache := options.get("block_cache"):
        assert cache.total_charge() == cache._group.spread.value() == 0


def test_threads_that_open_a_locked_database_are_all_told_so(tmp_path):
    def open_often(number):
        for _ in range(60):
            with pytest.raises(minilsm.LockedError):
                minilsm.open(tmp_path / "0", shared=True)

    with ExitStack() as stack:
        for number in range(40):
            stack.enter_context(minilsm.open(tmp_path / str(number)))
        in_threads(open_often)


def test_a_counter_loses_no_change():
    counter, start = Counter(), threading.Barrier(THREADS)

    def count(number):
        start.wait()
        for _ in range(20_000):
            counter.add(2)
            counter.add(-1)

    in_threads(count)
    assert counter.value() == THREADS * 20_000


@pytest.mark.skipif(minilsm.COMPILED, reason="compiled code calls no Python between the reads")
def test_a_get_survives_another_thread_indexing_the_memtable_at_any_moment(db):
    """A trace function stands in for the other thread, and runs before each instruction in turn."""

    def get_with_indexing_before(instruction):
        db[b"key"] = b"%d" % instruction
        steps = []

        def trace(frame, event, arg):
            if frame.f_code is not MemTable.index.__code__:
                return None
            frame.f_trace_opcodes = True
            steps.append(event)
            if len(steps) == instruction:
                frame.f_locals["self"].index()
            return trace

        sys.settrace(trace)
        try:
            assert db[b"key"] == b"%d" % instruction
        finally:
            sys.settrace(None)
        return len(steps)

    for instruction in range(1, 1 + max(get_with_indexing_before(0), 30)):
        get_with_indexing_before(instruction)
