"""Counts are exact, and read only the tables whose summaries will not do."""

import pytest

from minilsm import DB

from support.stores import TINY, build, fill, key

pytestmark = pytest.mark.usefixtures("no_helper")


def counted(db, *bounds):
    """The count, and how many data blocks it took."""
    before = db.stats().block_cache
    count = db.count(*bounds) if bounds else len(db)
    after = db.stats().block_cache
    return count, after.hits + after.misses - before.hits - before.misses


def test_no_block_is_read_after_a_load_or_a_compaction(path):
    with DB.open(path, **TINY) as db:
        db.load((key(i), bytes(50)) for i in range(1000))
        assert counted(db) == (1000, 0)
        fill(db, 1200)
        db.delete_range(key(10), key(20))
        assert len(db) == 1190
        db.compact()
        assert counted(db) == (1190, 0)


def test_a_few_later_writes_cost_a_block_each_and_a_range_its_two_ends(path):
    with DB.open(path, **TINY) as db:
        fill(db, 3000)
        db.compact()
        count, blocks = counted(db, key(101), key(2901))
        assert count == 2800 and 0 < blocks < 40
        db.update({key(5): b"overwritten", key(5000): b"new"})
        db.delete(key(900))
        db.delete(key(6000))
        assert counted(db) == (3000, 2)


def test_a_count_among_many_overwrites_makes_no_lookups(path):
    with DB.open(path) as db:
        for seed in range(2):
            fill(db, 1000, seed=seed)
            db.flush()
        assert (len(db), db.stats().filter_checks) == (1000, 0)


def test_a_snapshot_does_not_count_what_a_table_has_from_later(path):
    with DB.open(path, **TINY) as db:
        fill(db, 300)
        with db.snapshot() as snapshot:
            db.delete_range(key(50), key(250))
            db.put(key(999), b"")
            db.compact()
            assert (len(snapshot), len(db)) == (300, 101)


def test_a_key_that_spans_two_tables_counts_once(path):
    older = [(b"b", 2, b"old"), (b"c", 3, b"old"), (b"d", 4, b"old")]
    newer = [(b"a", 5, b"new"), (b"b", 6, b"new")]
    build(path, [(2, newer), (2, older), (1, [(b"c", 7, None), (b"e", 8, None)])])
    with DB.open(path) as db:
        assert len(db) == len(list(db)) == 3


@pytest.mark.peers
def test_tables_without_a_summary_are_read(path, plyvel):
    with DB.open(path, **TINY) as db:
        fill(db, 1000)
    with plyvel.DB(str(path)) as theirs:
        for i in range(0, 100, 2):
            theirs.delete(key(i))
        theirs.compact_range(start=key(0), stop=key(100))
    with DB.open(path) as db:
        assert len(db) == 950
