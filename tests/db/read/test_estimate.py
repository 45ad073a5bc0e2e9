"""approximate_count is within a fifth, and reads only a sample."""

import math
import random

import pytest

from minilsm import DB, Comparator

from support.disk import count_reads
from support.stores import key

COUNT = 60_000
OPTIONS = {"write_buffer_size": 200_000, "block_size": 512, "row_cache_size": 1 << 20}


def overwritten(db, rng):
    for _ in range(2):
        db.load((key(it), b"new") for it in rng.sample(range(COUNT), COUNT // 2))


def half_deleted(db, rng):
    db.update({key(it): b"new" for it in range(0, COUNT, 20)})
    with db.write_batch() as batch:
        for number in rng.sample(range(COUNT), COUNT // 2):
            batch.delete(key(number))


def nearly_all_deleted(db, rng):
    db.delete_range(key(100), key(COUNT - 100))


def uneven_values(db, rng):
    db.load((key(it), rng.randbytes(600)) for it in range(COUNT // 10))
    db.compact()


@pytest.mark.parametrize("change", [overwritten, half_deleted, nearly_all_deleted, uneven_values])
def test_it_is_within_a_fifth(path, no_helper, change):
    rng = random.Random(0)
    with DB.open(path, **OPTIONS) as db:
        db.load((key(it), b"old") for it in range(COUNT))
        with db.snapshot() as before:
            change(db, rng)
            db.get_many([key(it) for it in range(0, COUNT, 7)])  # which fills the row cache
            bounds = [sorted(map(key, rng.sample(range(COUNT), 2))) for _ in range(4)]
            for args in [(), (None, None, b"01"), (key(5), key(9)), (b"z", b"a"), *bounds]:
                for reader in (db, before):
                    assert reader.approximate_count(*args) == pytest.approx(
                        reader.count(*args), 0.2
                    )


def test_versions_in_blocks_of_their_own_count_once(path):
    with DB.open(path, **OPTIONS) as db:
        snapshots = []
        for _ in range(3):
            db.load((key(it), bytes(600)) for it in range(8000))
            snapshots.append(db.snapshot())
        db.compact()
        db.get_many([key(it) for it in range(8000)])
        assert [it.approximate_count() for it in (db, *snapshots)] == pytest.approx([8000] * 4, 0.2)


@pytest.mark.parametrize("seed", range(3))
def test_a_few_blocks_of_very_many_entries_are_not_missed(db, seed):
    rng = random.Random(seed)
    dense = [key(it) + bytes([n]) for it in rng.sample(range(20_000), 40) for n in range(250)]
    db.load([*((key(it), bytes(4100)) for it in range(20_000)), *((it, b"") for it in dense)])
    assert db.approximate_count() == pytest.approx(30_000, 0.2)


def test_it_counts_the_memtable_and_leaves_out_what_has_expired(db, clock):
    space = db.namespace("s/", key_type=int, ttl=1)
    space.load((it, b"") for it in range(COUNT))
    db.flush()
    for number in range(COUNT // 2, COUNT + COUNT // 4):
        space.put(number, b"", ttl=math.inf)
    assert space.approximate_count() == pytest.approx(1.25 * COUNT, 0.2)
    clock.now += 1
    assert space.approximate_count() == pytest.approx(0.75 * COUNT, 0.2)
    assert space.approximate_count(start=COUNT) == pytest.approx(0.25 * COUNT, 0.2)
    with db.transaction() as tx:
        space.within(tx).clear()
        assert space.within(tx).approximate_count() == 0


@pytest.mark.parametrize(("count", "size"), [(COUNT, 50), (10_000, 1000)])
def test_it_reads_far_fewer_blocks_than_a_scan(path, monkeypatch, count, size):
    with DB.open(path, compression=None) as db:
        db.load((key(it), bytes(size)) for it in range(count))
        db.compact()
    reads = count_reads(monkeypatch)
    with DB.open(path, read_only=True) as db:
        assert db.approximate_count() == pytest.approx(count, 0.2)
        assert 0 < sum(reads) < db.approximate_size() / 5


def test_sizes_take_a_prefix(db):
    rng = random.Random(0)
    db.namespace("a/", key_type=int).load((it, rng.randbytes(1000)) for it in range(3000))
    db.namespace("b/", key_type=int).load((it, rng.randbytes(1000)) for it in range(1000))
    db.flush()
    assert db.approximate_size(prefix="b/") == pytest.approx(1e6, 0.1)
    assert db.namespace("a/", key_type=int).approximate_size(1000) == pytest.approx(2e6, 0.1)


def test_with_a_comparator_a_prefix_is_counted_but_has_no_size(path):
    with DB.open(path, comparator=Comparator("backwards", lambda a, b: (a < b) - (a > b))) as db:
        db.load((key(it), b"") for it in range(9000))
        assert db.approximate_count(prefix="001") == 1000
        assert db.approximate_count(key(8000), key(500)) == pytest.approx(7500, 0.2)
        with pytest.raises(ValueError, match="only start and stop"):
            db.approximate_size(prefix="001")
        with pytest.raises(ValueError, match=r"call DB\.approximate_size"):
            db.namespace("001").approximate_size("a", "z")
