import random
import threading
import time

import pytest

import minilsm
from minilsm import COMPILED, DB

from support import engine
from support.stores import (
    TINY,
    build,
    contents,
    disk_usage,
    eventually,
    fill,
    key,
    only,
    tables_by_level,
)


def stored(path):
    records = [it for file in path.glob("*.ldb") for it in minilsm.dump(file)]
    return sorted((it["key"], it.get("value", b"deleted")) for it in records if "key" in it)


@pytest.mark.parametrize("level", [1, 2])
def test_a_key_that_straddles_two_files_is_compacted_whole(path, level):
    straddle = [[(b"a", 9, b"1"), (b"k", 8, None)], [(b"k", 2, b"old"), (b"z", 3, b"2")]]
    other = (2, [(b"b", 1, b"3")]) if level == 1 else (1, [(b"b", 20, b"3")])
    build(path, [other, *((level, it) for it in straddle)])
    with DB.open(path) as db:
        db.compact(b"a", b"b")
        assert db.get(b"k") is None
        assert list(db.keys()) == [b"a", b"b", b"z"]


def test_a_manual_compaction_takes_older_level0_files_along(path):
    old, new = [(b"k", 1, b"old"), (b"z", 2, b"")], [(b"a", 3, b""), (b"k", 4, None)]
    build(path, [(0, old), (0, new)])
    with DB.open(path) as db:
        db.compact(b"a", b"b")
        assert (db.get(b"k"), tables_by_level(db)[0]) == (None, 0)


def test_a_deletion_is_kept_while_a_deeper_level_may_hold_its_key(path, no_helper):
    build(path, [(3, [(b"k", 1, b"old")])] + [(0, [(b"k", 2 + i, None)]) for i in range(4)])
    with DB.open(path) as db:
        db.put(b"x", b"")
        assert tables_by_level(db)[0] == 0
        assert db.get(b"k") is None


def test_old_versions_go_once_no_snapshot_needs_them(path, db):
    for value in (b"unseen", b"seen"):
        db.put(b"k", value)
    with db.snapshot() as snapshot:
        db.put(b"k", b"unseen too")
        db.delete(b"k")
        db.compact()
        assert stored(path) == [(b"k", b"deleted"), (b"k", b"seen")]
        assert snapshot.get(b"k") == b"seen"
    db.compact()
    assert stored(path) == []


def test_a_file_goes_when_its_last_reader_does(path, db):
    model = fill(db, 100)
    db.flush()
    table, items = only(path, "*.ldb"), db.items()
    db.put(key(0), b"new")
    db.compact()
    assert table.exists()
    assert dict(items) == model
    eventually(lambda: not table.exists())
    assert db.stats().table_cache.usage == 0


def test_sequential_tables_are_moved_not_rewritten(path):
    with DB.open(path, write_buffer_size=8192, max_file_size=4096, compression=None) as db:
        for i in range(3000):
            db.put(key(i), bytes(50))
        stats = db.stats()
    assert stats.levels[2].files > 0
    assert (stats.compactions > 0, stats.compacted_bytes) == (True, 0)


def test_output_is_cut_by_its_overlap_with_the_level_below(path, no_helper):
    wide = [(2, [(key(i), 1, bytes(2000))]) for i in range(40)]
    new = [(0, [(key(i), 2 + n, b"") for i in range(n, 40, 4)]) for n in range(4)]
    build(path, wide + new)
    with DB.open(path, max_file_size=2048, write_buffer_size=4096) as db:
        db.put(b"x", b"")
        assert [it for it in tables_by_level(db) if it] == [4, 40]


@pytest.mark.parametrize("by", ["get", "seek"])
def test_wasted_seeks_trigger_a_compaction(path, by):
    build(path, [(2, [(b"m", 1, b"found")]), (1, [(b"a", 2, b""), (b"z", 3, b"")])])
    with DB.open(path) as db:
        for _ in range(100):  # each reads level 1's block in vain, as there are no filters
            assert tables_by_level(db)[:3] == [0, 1, 1]
            assert (db.get(b"m") if by == "get" else next(db.values(b"m"))) == b"found"
        eventually(lambda: tables_by_level(db)[:3] == [0, 0, 1])


def test_wasted_reads_must_pay_for_all_that_the_compaction_rewrites(path, no_helper):
    below = [(b"m", 1, b"found"), (b"n", 1, bytes(300 << 10))]
    build(path, [(2, below), (1, [(b"a", 2, b""), (b"z", 3, b"")])])
    with DB.open(path) as db:
        db.put(b"zz", b"")
        for in_level1 in (1, 0):
            assert all(db[b"m"] == b"found" for _ in range(200))
            engine.finish_idle_work(db)
            assert tables_by_level(db)[1] == in_level1


def test_work_is_done_in_short_steps(path, no_helper):
    with DB.open(path, write_buffer_size="256KiB", max_file_size="64KiB") as db:
        rng, writes_during_flush = random.Random(0), 0
        for _ in range(4000):
            db.put(rng.randbytes(16), rng.randbytes(100))
            writes_during_flush += engine.view(db).immutable is not None
        assert writes_during_flush > 50 * db.stats().flushes > 0


def test_the_helper_finishes_what_writers_leave(path):
    with DB.open(path, write_buffer_size="64KiB") as db:
        db.put(b"big", bytes(100_000))
        eventually(lambda: db.stats().flushes == 1)


def test_the_manifest_does_not_grow_without_bound(path, no_helper):
    with DB.open(path, **TINY) as db:
        for i in range(200):
            db.put(b"k", key(i))
            db.flush()
            assert only(path, "MANIFEST-*").stat().st_size < 1500


@pytest.mark.parametrize("flush", [False, True])
def test_many_short_openings_leave_few_files(path, disk, flush):
    for i in range(150):
        with DB.open(path) as db:
            db.put(key(i), b"v")
            if flush:
                db.flush()
    assert len(list(path.iterdir())) <= (8 if flush else 4)
    assert len(contents(path)) == 150


@pytest.mark.parametrize(("count", "size"), [(6000, 100), (100, 20_000)])
@pytest.mark.parametrize("when", ["idle", "closed", "reopened"])
@pytest.mark.sweep
def test_deleting_everything_gives_the_space_back(path, count, size, when):
    options = {"write_buffer_size": "64KiB", "max_file_size": "32KiB"}
    db = DB.open(path, **options)
    for seed in range(2):
        fill(db, count, size, seed)
    full = disk_usage(path)
    if when == "reopened":
        db.close()
        db = DB.open(path, **options)
    for i in range(count):
        db.delete(key(i))
    bound = max(full / 20, 70_000)  # tables of less than 64 KiB in all are left alone
    if when == "idle":
        eventually(lambda: db.approximate_size() < bound)
    db.close()
    assert disk_usage(path) < bound


@pytest.mark.parametrize("backlog", [10, 2000])
@pytest.mark.sweep
def test_a_queue_stays_small(path, no_helper, backlog):
    rng, largest = random.Random(0), 0
    with DB.open(path, write_buffer_size="32KiB", max_file_size="16KiB") as db:
        for i in range(30_000):
            db.put(key(i), rng.randbytes(100))
            if i >= backlog:
                db.delete(key(i - backlog))
            if i % 500 == 0:
                largest = max(largest, db.approximate_size())
    assert largest < 2 * backlog * 120 + 100_000


@pytest.mark.sweep
def test_a_snapshot_holds_space_without_making_compaction_spin(path):
    with DB.open(path, **TINY) as db:
        model = fill(db, 2000, 100)
        with db.snapshot() as snapshot:
            for it in model:
                db.delete(it)
            engine.finish_idle_work(db)
            assert dict(snapshot.items()) == model
        eventually(lambda: db.approximate_size() < 70_000)


@pytest.mark.sweep
def test_a_large_batch_pays_for_itself_and_not_the_next_put(path, no_helper):
    rng, spent = random.Random(0), [0]
    with DB.open(path, write_buffer_size="1MiB", max_file_size="256KiB") as db:
        scheduler = engine.scheduler(db)
        for _ in range(30):
            db.update((key(rng.randrange(10**6)), rng.randbytes(2000)) for _ in range(300))
            before = scheduler.compacted_bytes_so_far()
            db.put(b"k", b"")
            spent.append(scheduler.compacted_bytes_so_far() - before)
        assert scheduler.compacted_bytes_so_far() > 8 << 20 and max(spent) < 1 << 20


def test_the_old_log_is_gone_when_flush_returns(disk):
    """Another thread removes it, and a copy of the directory must not race with that."""
    disk.before = lambda name: time.sleep(0.05 * (name == "unlink"))
    with DB.open(disk.root / "db") as db:
        db.put(b"k", b"v")
        db.flush()
        assert len(list(disk.root.glob("db/*.log"))) == 1


@pytest.mark.skipif(COMPILED, reason="compiled functions cannot be replaced")
def test_every_step_gives_way_while_a_write_is_waiting(db, monkeypatch):
    """The lock is not fair, so a write that misses one pause must get the next."""
    writer, pauses = engine.writer(db), []
    monkeypatch.setattr("minilsm.db.write.writer.sleep", pauses.append)
    writer._callers.add(1)  # as for a thread that is slow to wake up
    for _ in range(3):
        engine.idle_step(db)
    assert len(pauses) >= 3


def test_a_put_gets_in_while_a_load_removes_its_temporary_tables(disk, monkeypatch):
    engine.use_threads_for_calls(monkeypatch.setattr)

    def put_once(name):
        if name == "unlink" and threading.current_thread() is not threading.main_thread():
            removed_aside.append(name)
            db.put(b"beside", b"")

    removed_aside = []
    with DB.open(disk.root / "db", write_buffer_size="64KiB") as db:
        disk.before = put_once
        db.load((key(-i % 5000), bytes(200)) for i in range(5000))
        disk.before = lambda name: None
        assert removed_aside and b"beside" in db


def test_the_helper_takes_no_step_once_the_exit_has_dismissed_it(path, no_helper):
    with DB.open(path, **TINY) as db:
        while engine.view(db).immutable is None:
            db.put(key(engine.view(db).memtable.sequence), bytes(50))
        engine.prepare_for_exit(db)  # while the helper may be waiting for the mutex
        assert not engine.idle_step(db)
        assert engine.view(db).immutable is not None


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("batch", [1, 300])
def test_merging_that_writes_do_counts_as_stalls_and_other_merging_does_not(
    path, no_helper, shared, batch
):
    rng = random.Random(0)
    with DB.open(path, shared=shared, write_buffer_size="256KiB") as db:
        for _ in range(3000 // batch):
            db.update((rng.randbytes(16), rng.randbytes(1000)) for _ in range(batch))
        written = db.stats()
        db.compact()
        compacted = db.stats()
    assert written.flushes > 5 and written.stall_seconds == written.compaction_seconds
    assert compacted.compaction_seconds > compacted.stall_seconds
