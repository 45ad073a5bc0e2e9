"""Where tables go: how they enter level 0, and how deep the database lies."""

import random

import pytest

from minilsm import DB
from minilsm.db.compaction.shape import LEVEL0_TRIGGER

from support import engine
from support.stores import TINY, build, contents, fill, key, tables_by_level


def version_of(db):
    return engine.versions(db).current


def deepest_level(db):
    return max(level for level, count in enumerate(tables_by_level(db)) if count)


def test_a_load_is_one_run_of_level0_also_after_reopening(path, no_helper):
    options = {"write_buffer_size": "1MiB", "max_file_size": "4KiB"}
    with DB.open(path, **options) as db:
        fill(db, 20_000)
        db.compact()
        db.load((key(i), random.Random(i).randbytes(40)) for i in range(0, 20_000, 10))
    with DB.open(path, **options) as db:
        assert tables_by_level(db)[0] > LEVEL0_TRIGGER and version_of(db).level0_runs == 1


@pytest.mark.sweep
def test_many_loads_lie_no_deeper_than_leveldb_would_put_them(path, no_helper):
    with DB.open(path, **TINY) as db:
        for round_ in range(20):
            db.load((key(i), key(round_)) for i in range(round_, 6000, 20))
            assert deepest_level(db) <= 3


def test_a_database_that_lies_too_deep_is_lifted(path, no_helper):
    build(path, [(5, [(b"a", 2, b"new")]), (6, [(b"a", 1, b"old"), (b"b", 1, b"")])])
    with DB.open(path) as db:
        db.put(b"c", b"")
        assert deepest_level(db) <= 3
    assert contents(path) == {b"a": b"new", b"b": b"", b"c": b""}


@pytest.mark.sweep
def test_a_huge_batch_skips_no_sequence_numbers(path):
    with DB.open(path) as db:
        db.update((key(i), b"") for i in range(140_000))
        assert db.stats().memtable_bytes == 0
        assert version_of(db).last_sequence < 2 * 140_000


def test_many_small_loads_share_a_flush_and_are_durable(disk, tmp_path):
    with DB.open(disk.root / "db", write_buffer_size="16KiB") as db:
        fill(db, 3000)
        db.compact()
        for i in range(50):
            db.load([(key(i), b"first"), (key(i), b"last")])
        assert tables_by_level(db)[0] == 2
        disk.cut_power(tmp_path / "cut", "dropped", random.Random(0))
    found = contents(tmp_path / "cut/db")
    assert [found[key(i)] for i in range(50)] == [b"last"] * 50


@pytest.mark.parametrize(
    ("size", "shuffled", "stored_before", "compressed"),
    [
        (1000, True, 5, False),
        (1000, True, 3, True),
        (1000, False, 5, True),
        (400, True, 5, True),
        (8100, True, 5, False),
        (8200, True, 5, True),
    ],
)
def test_only_a_flush_that_is_merged_soon_is_left_uncompressed(
    path, no_helper, size, shuffled, stored_before, compressed
):
    buffer, rng = 1 << 18, random.Random(0)
    with DB.open(path, write_buffer_size=buffer) as db:
        db.load((b"a" + key(i), rng.randbytes(1024)) for i in range(stored_before * 256))
        db.compact()
        for start in (0, 1 if shuffled else 100):
            before = db.stats().flushed_bytes
            db.update((b"b" + key(i), bytes(size)) for i in range(start, start + 40, 2))
            db.flush()
        assert (db.stats().flushed_bytes - before < 10 * size) == compressed


def test_loads_in_key_order_do_not_pile_up_in_level0(path, no_helper):
    """Each is larger than the write buffer, and compresses to a small table."""
    with DB.open(path, write_buffer_size="16KiB") as db:
        for start in range(0, 1000, 20):
            db.load((key(i), bytes(1000)) for i in range(start, start + 20))
            assert tables_by_level(db)[0] <= LEVEL0_TRIGGER


@pytest.mark.sweep
def test_a_database_that_shrinks_during_close_is_lifted(path, no_helper):
    """Deletions above its old bottom could never be dropped, and close() went on for ever."""
    options = {"write_buffer_size": "256KiB", "max_file_size": "128KiB", "compression": None}
    with DB.open(path, **options) as db:
        db.load((key(i), bytes(100_000)) for i in range(1100))
    db = DB.open(path, **options)
    assert deepest_level(db) == 4
    with db, db.write_batch() as batch:
        for i in range(1100):
            if i % 10:
                batch.delete(key(i))
    with DB.open(path, read_only=True) as db:
        assert deepest_level(db) == 3 and len(db) == 110
