"""The row cache, the second tier, large values and the curves, inside a database."""

import itertools
import json
import pickle
import random
import tracemalloc

import pytest
import snappy

import minilsm
from minilsm import DB, Comparator
from minilsm.cache import CompressedSecondaryCache, S3FIFOCache, ShardedLRUCache
from minilsm.cache.curve import Curve
from minilsm.cache.s3fifo import S3FIFO

from support.stores import cli, fill, key, noise

pytestmark = pytest.mark.usefixtures("no_helper")


def test_a_row_answers_without_the_table_and_never_for_an_older_snapshot(path):
    with DB.open(path, row_cache_size="1MiB") as db:
        db.put(b"k", b"old"), db.put(b"gone", b"old")
        snapshot = db.snapshot()
        db.put(b"k", b"new"), db.delete(b"gone")
        db.flush()
        assert db.get(b"k", fill_cache=False) == b"new"
        for hit in (False, True):
            assert (snapshot[b"k"], snapshot[b"gone"]) == (b"old", b"old")
            steps = [db.explain(it).steps[-1] for it in (b"k", b"gone")]
            assert [(it.row_cache_hit, it.outcome) for it in steps] == [
                (hit, "found"),
                (hit, "deleted"),
            ]
            assert (steps[0].table_cache_hit is None) == hit
        assert (db.stats().row_cache.hits, db.stats().row_cache.entries) == (2, 2)
    assert "row cache hit" in cli("explain", path, "k", "--repeat=2", "--row-cache-size=1M").stdout
    with DB.open(path) as db:
        assert (db.stats().row_cache, db.stats().curves) == (None, None)


def test_rows_are_right_for_keys_that_compare_equal(path):
    folded = Comparator("folded", lambda a, b: (a.lower() > b.lower()) - (a.lower() < b.lower()))
    with DB.open(path, comparator=folded, row_cache_size=1 << 20) as db:
        for value in (b"1", b"2"):
            db.put(b"key", value)
            db.compact()
            assert [db[it] for it in (b"KEY", b"key") * 2] == [value] * 4


def test_one_cache_serves_databases_rows_and_blocks_through_refreshes(tmp_path):
    def publish(name, value):
        with DB.open(tmp_path / name) as db:
            db.put(b"k", value)
            db.flush()

    publish("a", b"a"), publish("b", b"b")
    options = dict.fromkeys(["block_cache", "row_cache"], S3FIFOCache(1 << 20))
    a, b = (DB.open(tmp_path / name, read_only=True, **options) for name in "ab")
    with a, b:
        assert [db[b"k"] for db in (a, b, a, b)] == [b"a", b"b", b"a", b"b"]
        minilsm.destroy(tmp_path / "b"), publish("b", b"again")
        a.refresh(), b.refresh()
        assert (a.explain(b"k").steps[-1].row_cache_hit, b[b"k"]) == (True, b"again")
        assert pickle.loads(pickle.dumps(a))[b"k"] == b"a"


@pytest.mark.parametrize("size", [2, 100, 2000])
@pytest.mark.sweep
def test_a_full_row_cache_costs_about_its_capacity(path, size):
    capacity, count = 1 << 18, 2500
    with DB.open(path, block_cache_size=0, row_cache_size=capacity) as db:
        fill(db, count, size)
        db.flush()
        assert len(db) == count
        tracemalloc.start()
        try:
            assert all(key(i) in db for i in range(count))
            cost = tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()
    assert capacity / 1.25 < cost < capacity * 1.25


def test_the_second_tier_gets_blocks_as_stored(disk, monkeypatch):
    cache = ShardedLRUCache(10_000, 0, secondary=CompressedSecondaryCache(1 << 20))
    with DB.open(disk.root / "db", block_cache=cache) as db:
        model = fill(db, 2000, 100)
        db.flush()
        monkeypatch.setattr(snappy, "compress", None)
        assert dict(db.items()) == model
        disk.calls.clear()
        assert all(db[name] == value for name, value in model.items())
        assert dict(db.items(reverse=True)) == model
        assert (disk.calls, cache.stats().secondary.usage < 200_000) == ([], True)
    assert cache.stats().secondary.usage == 0


def test_a_large_value_has_a_block_of_its_own_and_is_cached(db):
    for name, value in ((b"a", b"small"), (b"b", noise(3 << 20)), (b"c", b"small")):
        db.put(name, value)
    db.compact()
    assert (db[b"a"], db[b"c"], db.stats().block_cache.usage < 1000) == (b"small", b"small", True)
    assert [db.explain(b"b").steps[-1].block_cache_hit for _ in range(3)] == [False, True, True]


def reads(pattern, rng, rows, count):
    if pattern == "loop":
        return [i % (rows * 3 // 8) for i in range(count)]
    weights = itertools.accumulate(i ** (-0.99 * (pattern == "zipf")) for i in range(1, rows + 1))
    return rng.choices(rng.sample(range(rows), rows), cum_weights=list(weights), k=count)


@pytest.mark.sweep
@pytest.mark.parametrize("pattern", ["zipf", "uniform", "loop"])
def test_predicted_hit_ratios_are_those_measured(path, pattern):
    rows = 20_000 if minilsm.COMPILED else 2500
    with DB.open(path, block_size=512) as db:
        fill(db, rows, 100)
        db.compact()
    keys = list(map(key, reads(pattern, random.Random(0), rows, 4 * rows)))

    def replay(**options):
        with DB.open(path, read_only=True, **options) as db:
            assert all(map(db.get, keys))
            return db.stats()

    curves = replay(block_cache_size=rows * 24, cache_curves=True).curves
    assert [size for size, _ in curves["row"]] == [rows * 3 << i for i in range(9)]
    for kind, points in curves.items():
        for size, predicted in points[:: 1 if minilsm.COMPILED else 2]:
            measured = getattr(replay(**{f"{kind}_cache_size": size}), f"{kind}_cache").hit_ratio
            assert predicted == pytest.approx(measured, abs=0.03), (kind, size)


def test_the_curves_simulate_few_of_a_long_runs_accesses():
    curve, rng = Curve(S3FIFO(0, False), 800, 128), random.Random(0)
    for _ in range(40_000):
        curve.access(rng.randrange(400) * 0x9E3779B9 % 2**32, 1, True)
    smallest = curve._miniatures[0]._shard
    assert smallest.hits + smallest.misses <= 12_000
    assert [it for _, it in curve.points()[:3]] == pytest.approx([0.25, 0.5, 0.99], abs=0.03)


def test_a_full_tier_is_slow_to_replace_its_blocks(path):
    cache = ShardedLRUCache(0, 0, secondary=CompressedSecondaryCache(20_000))
    with DB.open(path, block_cache=cache) as db:
        fill(db, 4000, 100)
        db.flush()
        assert len(list(db.keys())) == 4000
        tier = cache.stats().secondary
        assert 0 < tier.evictions < tier.misses / 6
        for _ in range(9):
            db.get(key(2000))
        assert cache.stats().secondary.hits > 0


def test_the_curves_stay_small_when_entries_shrink():
    curve = Curve(S3FIFO(0, False), 1 << 24, 16)
    for i in range(20_000):
        curve.access(i * 0x9E3779B9 % 2**32, 1 << 20 if i == 0 else 300, True)
    assert sum(it._shard.entries for it in curve._miniatures) < 4 * 16 * 53


@pytest.mark.parametrize(("pattern", "wants_rows"), [("zipf", True), ("uniform", False)])
@pytest.mark.sweep
def test_advise(tmp_path, path, db, pattern, wants_rows):
    fill(db, 3000, 100)
    db.compact()
    numbers = reads(pattern, random.Random(0), 3000, 2000)
    (tmp_path / "keys").write_bytes(b"\xef\xbb\xbf" + b"\r\n".join(map(key, numbers)))
    words = ["advise", path, tmp_path / "keys", "--memory=64KiB"]
    advice = json.loads(cli(*words, "--json").stdout)
    assert (advice["found"], len(advice["curves"]["block"])) == (2000, 9)
    assert sum(advice["options"].values()) == 65536
    assert bool(advice["options"]["row_cache_size"]) == wants_rows
    lines = cli(*words).stdout.splitlines()
    assert ("█" in lines[10], "block_cache_size=" in lines[-1]) == (True, True)
    assert "--memory" in cli(*words, "--memory=lots").stderr


@pytest.mark.sweep
def test_advise_says_why_it_passes_over_the_fewest_reads(tmp_path, path, db, monkeypatch):
    monkeypatch.setattr("minilsm.cli.advice._WORTH_A_ROW_CACHE", 0.01)
    fill(db, 3000, 100)
    db.compact()
    keys = b"\n".join(map(key, reads("zipf", random.Random(0), 3000, 2000)))
    lines = cli("advise", path, "-", "--memory=64KiB", stdin=keys).stdout.splitlines()
    assert "a row cache would save only" in lines[-2]
    assert lines[-1].endswith('block_cache_size="64KiB"')
