"""What every built-in cache promises, whatever its policy."""

import gc
import random
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

import minilsm
from minilsm import CacheFullError
from minilsm.cache import HyperClockCache, Priority, S3FIFOCache, ShardedLRUCache

KINDS = {
    "lru": lambda capacity, **it: ShardedLRUCache(capacity, 0 if capacity < 500 else 4, **it),
    "pool": lambda capacity, **it: ShardedLRUCache(capacity, 0, high_pri_pool_ratio=0.5, **it),
    "s3fifo": lambda capacity, **it: S3FIFOCache(capacity, 0 if capacity < 500 else 4, **it),
    "clock": lambda capacity, **it: HyperClockCache(capacity, 1, **it),
}


@pytest.fixture(params=KINDS)
def make(request):
    return KINDS[request.param]


class Deleted(list):
    def __call__(self, key, value):
        self.append(value)


def k(number):
    return number.to_bytes(16, "little")


def add(cache, number, value=None, charge=1, deleter=None):
    cache.release(cache.insert(k(number), number if value is None else value, charge, deleter))


def read(cache, number):
    handle = cache.lookup(k(number))
    if handle is None:
        return None
    with handle as value:
        return value


def test_hits_and_misses_are_counted(make):
    cache = make(10)
    assert read(cache, 1) is None
    add(cache, 1, "one", 3)
    assert read(cache, 1) == "one"
    stats = cache.stats()
    assert (stats.hits, stats.misses, stats.inserts, stats.hit_ratio) == (1, 1, 1, 0.5)
    assert (stats.capacity, stats.usage, stats.pinned_usage, stats.entries) == (10, 3, 0, 1)


def test_a_pinned_entry_is_never_evicted(make):
    cache = make(10)
    pinned = cache.insert(k(0), "pinned", 1)
    for number in range(1, 200):
        add(cache, number)
        assert cache.total_charge() <= 10
    assert read(cache, 0) == cache.value(pinned) == "pinned"
    assert cache.stats().evictions == 200 - cache.stats().entries


@pytest.mark.parametrize("how", ["replace", "erase"])
def test_a_replaced_or_erased_entry_lives_until_its_last_release(make, how):
    cache, deleted = make(10), Deleted()
    old = cache.insert(k(1), "old", 2, deleted)
    cache.ref(old)
    add(cache, 1, "new") if how == "replace" else cache.erase(k(1))
    assert read(cache, 1) == ("new" if how == "replace" else None)
    cache.release(old)
    assert (cache.value(old), deleted, cache.stats().pinned_usage) == ("old", [], 2)
    cache.release(old)
    assert (deleted, cache.total_charge()) == (["old"], how == "replace")


def test_erase_if_last_ref(make):
    cache = make(10)
    first = cache.insert(k(1), 1, 1)
    cache.release(cache.lookup(k(1)), erase_if_last_ref=True)
    assert read(cache, 1) == 1
    cache.release(first, erase_if_last_ref=True)
    assert (read(cache, 1), cache.total_charge()) == (None, 0)


def test_pins_may_exceed_the_capacity_until_they_are_released(make):
    cache = make(10)
    handles = [cache.insert(k(number), number, 1) for number in range(100)]
    assert [cache.value(it) for it in handles] == list(range(100))
    assert cache.total_charge() == cache.stats().pinned_usage == 100
    for handle in handles:
        cache.release(handle)
    assert cache.total_charge() <= 10


def test_a_strict_cache_refuses_and_changes_nothing(make):
    cache, deleted = make(10, strict_capacity_limit=True), Deleted()
    add(cache, 1, "unpinned", 2)
    pinned = cache.insert(k(2), "pinned", 8)
    with pytest.raises(CacheFullError):
        cache.insert(k(1), "too big", 3, deleted)
    assert (read(cache, 1), deleted, cache.total_charge()) == ("unpinned", [], 10)
    cache.release(pinned)
    add(cache, 3, "fits now", 10)
    assert (read(cache, 3), cache.total_charge()) == ("fits now", 10)


@pytest.mark.parametrize("charge", [0, 1])
def test_zero_capacity_caches_nothing_but_gives_a_handle(make, charge):
    cache, deleted = make(0), Deleted()
    with cache.insert(k(1), "one", charge, deleted) as value:
        assert (value, read(cache, 1), deleted) == ("one", None, [])
    assert (deleted, cache.total_charge()) == (["one"], 0)


def test_prune_keeps_only_what_is_pinned(make):
    cache, deleted = make(1000), Deleted()
    for number in range(20):
        add(cache, number, deleter=deleted)
    with cache.lookup(k(7)):
        cache.prune()
    assert sorted(deleted) == [it for it in range(20) if it != 7]
    assert (read(cache, 7), cache.total_charge()) == (7, 1)


def test_a_deleter_that_raises_is_logged_and_the_others_still_run(make, caplog):
    cache, deleted = make(10), Deleted()

    def deleter(key, value):
        deleted.append(value)
        raise RuntimeError("boom")

    for number in range(5):
        add(cache, number, deleter=deleter)
    add(cache, 9, charge=10)
    assert (sorted(deleted), read(cache, 9), cache.stats().pinned_usage) == ([0, 1, 2, 3, 4], 9, 0)
    assert caplog.text.count("RuntimeError: boom") == 5


def test_a_deleter_may_call_the_cache(make):
    cache = make(10)

    def deleter(key, value):
        cache.erase(k(2))
        add(cache, 1, "reborn")

    add(cache, 1, deleter=deleter)
    add(cache, 2)
    cache.erase(k(1))
    assert (read(cache, 1), read(cache, 2)) == ("reborn", None)


def test_a_surplus_release_is_refused_and_harms_nothing(make):
    cache, deleted = make(4), Deleted()
    stale = cache.insert(k(1), "one", 1, deleted)
    cache.release(stale)
    for _ in ("while it is cached", "after its place is taken"):
        for call in (cache.release, cache.ref, cache.value):
            with pytest.raises(ValueError, match="released"):
                call(stale)
        pinned = cache.insert(k(1), "two", 1)
    assert (deleted, cache.value(pinned), read(cache, 1)) == (["one"], "two", "two")


def test_wrong_arguments(make):
    cache, other = make(10), make(10)
    for call in (
        lambda: cache.lookup("sixteen letters."),
        lambda: cache.insert(bytearray(16), 1, 1),
        lambda: cache.insert(k(1), 1, 1.0),
        lambda: cache.insert(k(1), 1, 1, deleter=3),
        lambda: cache.insert(k(1), 1, 1, priority="high"),
        lambda: cache.release(None),
    ):
        with pytest.raises(TypeError):
            call()
    for call in (
        lambda: make(-1),
        lambda: make(2**70),
        lambda: cache.insert(k(1), 1, -1),
        lambda: cache.insert(k(1), 1, 2**70),
        lambda: cache.release(other.insert(k(1), 1, 1)),
    ):
        with pytest.raises(ValueError):
            call()
    assert cache.total_charge() == 0


@pytest.mark.parametrize("capacity", [20, 600])
@pytest.mark.sweep
@pytest.mark.interpreted
def test_eight_threads_and_every_deleter_runs_exactly_once(make, capacity):
    cache, deleted = make(capacity), Deleted()

    def work(seed):
        rng, inserted, ids = random.Random(seed), [], []
        for step in range(2500):
            number, choice = rng.randrange(capacity * 2), rng.random()
            if choice < 0.4:
                inserted.append((number, seed, step))
                handle = cache.insert(
                    k(number), inserted[-1], 1, deleted, rng.choice(list(Priority))
                )
                cache.release(handle, erase_if_last_ref=choice < 0.05)
            elif choice < 0.9:
                assert (read(cache, number) or [number])[0] == number
            else:
                cache.erase(k(number))
                ids.append(cache.new_id())
        return inserted, ids

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(8) as pool:
            inserted, ids = zip(*pool.map(work, range(8)), strict=True)
    finally:
        sys.setswitchinterval(interval)
    assert cache.total_charge() <= capacity
    cache.prune()
    assert Counter(deleted) == Counter(value for values in inserted for value in values)
    assert len(set().union(*ids)) == sum(map(len, ids))
    assert cache.total_charge() == cache.stats().pinned_usage == cache.stats().entries == 0


@pytest.mark.parametrize("kind", [ShardedLRUCache, S3FIFOCache, HyperClockCache])
def test_an_entry_larger_than_a_shard_is_kept_within_the_whole_capacity(kind):
    cache = kind(8 << 20)
    for number in range(3000):
        add(cache, number, charge=4096)
    for large in (3 << 20, 6 << 20, 8 << 20):
        add(cache, large, charge=large)
        assert (read(cache, large), cache.total_charge() <= 8 << 20) == (large, True)
        if large == 3 << 20:
            for number in range(3000):  # it holds its own while it is used, beside small ones
                add(cache, number, charge=4096)
                assert read(cache, large) == large
            assert 7 << 20 < cache.total_charge() <= 8 << 20
    for _ in range(3):  # and gives the room back once it is not
        for number in range(1500):
            read(cache, number) or add(cache, number, charge=4096)
    assert (read(cache, 8 << 20), cache.stats().entries > 1400) == (None, True)


@pytest.mark.skipif(not minilsm.COMPILED, reason="interpreted, every shard has a lock")
def test_the_collector_never_starts_inside_a_shard_that_has_no_lock(make):
    cache, torn = make(400), []

    def check(phase, info):  # in the middle of a growing hash table, a key would not be found
        if read(cache, 0) != 0:
            torn.append(phase)

    pinned, thresholds = cache.insert(k(0), 0, 1), gc.get_threshold()
    gc.callbacks.append(check)
    gc.set_threshold(1)
    try:
        handles = [cache.insert(k(number), [], 0) for number in range(1, 300)]
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(check)
    assert (torn, cache.value(pinned), len(handles)) == ([], 0, 299)
