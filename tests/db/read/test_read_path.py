import struct
import tracemalloc

import pytest

from minilsm import DB, fs
from minilsm.cache import CompressedSecondaryCache, HyperClockCache, S3FIFOCache, ShardedLRUCache

from support import engine
from support.plain_cache import PlainCache
from support.stores import TINY, fill, key, open_files, tables_by_level

pytestmark = pytest.mark.usefixtures("no_helper")


def write_table(db, *keys):
    for it in keys:
        db.put(it, b"in a table")
    db.flush()


def test_sources_are_asked_newest_first_and_one_file_a_level(path):
    with DB.open(path, **TINY) as db:
        fill(db, 1500)
        db.compact()
        for _ in range(4):  # these go to level 1
            write_table(db, key(0), key(1499))
    with DB.open(path) as db:
        write_table(db, key(0), key(1499))
        write_table(db, key(0), key(1))  # does not overlap the key
        write_table(db, key(1), key(1498))
        levels = [it for it in db.stats().levels if it.files]
        newest, _, oldest = (it.number for it in levels[0].tables)
        steps = db.explain(key(700)).steps
    assert [it.source for it in steps[:2]] == ["memtable", "immutable memtable"]
    assert [it.file_number for it in steps[2:4]] == [newest, oldest]
    assert newest > oldest
    deeper = [it.level for it in steps[4:]]
    assert [it.level for it in steps[2:4]] == [0, 0] and deeper == sorted(set(deeper) - {0})
    assert [it.outcome for it in steps] == ["absent"] * (len(steps) - 1) + ["found"]
    assert steps[-1].level >= 2


def test_the_memtables_answer_first(path):
    with DB.open(path, **TINY) as db:
        db.put(b"big", bytes(3000))
        db.delete(b"gone")  # switches memtables, and leaves the flush for later writes
        answers = [db.explain(it).steps[-1] for it in (b"gone", b"big")]
    assert [(it.source, it.outcome) for it in answers] == [
        ("memtable", "deleted"),
        ("immutable memtable", "found"),
    ]


def test_the_two_cache_keys(path):
    cache = PlainCache()
    with DB.open(path, block_cache=cache) as db:
        model = fill(db, 1000)
        db.flush()
        cold, warm = db.explain(key(900)), db.explain(key(900))
        assert cold.value == warm.value == db.get(key(900)) == model[key(900)]
        step = cold.steps[-1]
        assert (step.table_cache_hit, step.filter_may_contain, step.block_cache_hit) == (0, 1, 0)
        assert (warm.steps[-1].table_cache_hit, warm.steps[-1].block_cache_hit) == (True, True)
        assert step.block_offset > 0
        assert cache.looked_up == [struct.pack("<QQ", step.cache_id, step.block_offset)] * 3
        with engine.store(db).tables.cache.lookup(struct.pack("<Q", step.file_number)) as table:
            assert table.cache_id == step.cache_id
        assert (cache.pins, db.stats().table_cache.usage) == (0, 1)


def test_opening_reads_no_table_and_a_warm_read_does_no_io(disk):
    with DB.open(disk.root / "db", **TINY) as db:
        model = fill(db, 500)
        db.compact()
    with DB.open(disk.root / "db") as db:
        assert db.stats().table_cache.misses == 0
        disk.calls.clear()
        db.get(key(7), fill_cache=False)
        assert disk.calls.count("open") == 1
        disk.calls.clear()
        db.get(key(7))
        assert disk.calls == ["pread"]
        assert db.get(key(7)) == model[key(7)]
        assert disk.calls == ["pread"]


def test_the_filter_ends_most_searches_for_missing_keys(db):
    fill(db, 2000)
    db.flush()
    for i in range(1999):
        assert key(i) + b"." not in db
    stats = db.stats()
    assert stats.filter_checks == 1999
    assert (
        stats.filter_rejections == 1999 - stats.block_cache.hits - stats.block_cache.misses > 1900
    )


def test_the_filter_is_left_out_only_while_every_key_is_found(db):
    fill(db, 2000)
    db.flush()
    assert all(db.get(key(i)) for i in range(2000))
    assert db.stats().filter_checks == 64
    assert db.explain(key(0)).steps[-1].filter_may_contain
    assert not any(db.get(key(i) + b".") for i in range(1000))
    assert db.stats().filter_checks == 64 + 1 + 999


@pytest.mark.sweep
def test_open_files_stay_within_the_limit(path):
    most = 0
    with DB.open(path, **TINY, max_open_files=20) as db:
        for i in range(4000):
            db.put(key(i * 7919 % 4000), key(i) * 8)
            if i % 10 == 0:
                db.get(key(i))
                most = max(most, len(open_files(path)))
        assert sum(tables_by_level(db)) > 60
        for _ in zip(range(4000), db.keys(), strict=True):
            most = max(most, len(open_files(path)) if _[0] % 50 == 0 else 0)
    assert 10 < most <= 20


def test_the_limit_on_open_files_stays_under_the_processs(path, monkeypatch):
    monkeypatch.setattr(fs, "descriptor_budget", lambda: 192)
    with DB.open(path) as db:
        assert 100 < db.stats().table_cache.capacity < 200


def test_an_iterator_pins_only_what_it_stands_on(db):
    fill(db, 3000)
    db.compact()
    with db.keys() as keys:
        for _ in range(2000):
            next(keys)
        stats = db.stats()
        assert stats.table_cache.pinned_usage == 1
        assert 4000 < stats.block_cache.pinned_usage < 5000
    assert db.stats().block_cache.pinned_usage == db.stats().table_cache.pinned_usage == 0


def test_databases_share_a_cache_without_seeing_each_other(tmp_path):
    cache = ShardedLRUCache(1 << 20, secondary=CompressedSecondaryCache(1 << 20))
    with DB.open(tmp_path / "a", block_cache=cache) as a:
        with DB.open(tmp_path / "b", block_cache=cache) as b:
            for db, value in ((a, b"a"), (b, b"b")):  # the same file number and offset in both
                db.put(b"k", value)
                db.flush()
            assert [db.get(b"k") for db in (a, b, a, b)] == [b"a", b"b", b"a", b"b"]
            assert (cache.stats().entries, cache.stats().hits) == (2, 2)
        assert cache.stats().entries == 1
        a.put(b"k", b"new")
        a.compact()  # deletes the cached table, and adds nothing
        assert (cache.stats().entries, cache.stats().inserts) == (0, 2)


@pytest.mark.parametrize("block_size", [256, 4096])
@pytest.mark.parametrize("kind", ["lru", "s3fifo", "clock", "tiered"])
@pytest.mark.sweep
def test_a_full_cache_costs_about_its_capacity(path, kind, block_size):
    size = 1 << 19
    with DB.open(path, block_size=block_size, bloom_bits_per_key=0) as db:
        fill(db, 6000, size=200)
        db.compact()
    tracemalloc.start()
    try:
        if kind == "clock":
            cache = HyperClockCache(size, block_size + 320, charge_metadata=block_size < 4096)
        elif kind != "tiered":
            cache = (ShardedLRUCache if kind == "lru" else S3FIFOCache)(size)
        else:
            cache = ShardedLRUCache(size // 4, 0, secondary=CompressedSecondaryCache(size * 3 // 4))
        structure = tracemalloc.get_traced_memory()[0]
        with DB.open(path, block_cache=cache) as db:
            assert len(list(db.keys(fill_cache=False))) == 6000  # opens the tables
            before = tracemalloc.get_traced_memory()[0]
            assert sum(1 for _ in db.keys()) == 6000
            cost = tracemalloc.get_traced_memory()[0] - before + structure
    finally:
        tracemalloc.stop()
    assert 0.7 * size < cost < 1.25 * size
