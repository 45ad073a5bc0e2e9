import random
import threading
from collections import OrderedDict

import pytest
import snappy

from minilsm.base.coding import hash32
from minilsm.cache import CompressedSecondaryCache, Priority, SecondaryCache, ShardedLRUCache
from minilsm.cache.handle_table import HandleTable, ListedHandle
from minilsm.cache.shard import Shard


def touch(cache, key, value=b"v", charge=1, **options):
    """Look up, and insert on a miss; return whether it hit."""
    handle = cache.lookup(key)
    cache.release(handle or cache.insert(key, value, charge, **options))
    return handle is not None


@pytest.mark.parametrize("seed", range(10))
def test_one_shard_matches_a_reference_hit_for_hit(seed):
    rng, capacity = random.Random(seed), 30
    cache, model, pins = ShardedLRUCache(capacity, shard_bits=0), OrderedDict(), {}

    def evict(room):
        for key in [it for it in model if it not in pins]:
            if sum(model.values()) + room > capacity:
                del model[key]

    for _ in range(1500):
        key = b"%d" % rng.randrange(25)
        if key in pins:
            cache.release(pins.pop(key))
        elif rng.random() < 0.1:
            cache.erase(key)
            model.pop(key, None)
            continue
        else:
            handle = cache.lookup(key)
            assert (handle is not None) == (key in model)
            if handle is None:
                charge = rng.randint(1, 6)
                handle = cache.insert(key, None, charge, priority=rng.choice(list(Priority)))
                evict(charge)
                model[key] = charge
            if rng.random() < 0.2:
                pins[key] = handle
                continue
            cache.release(handle)
        model.move_to_end(key)
        evict(0)
        assert cache.total_charge() == sum(model.values())


@pytest.mark.parametrize(("ratio", "survivors"), [(0.0, 0), (0.25, 25), (0.5, 40)])
@pytest.mark.parametrize("by", ["a hit", "priority"])
def test_the_pool_keeps_a_hot_set_through_a_scan(ratio, survivors, by):
    cache = ShardedLRUCache(100, 0, high_pri_pool_ratio=ratio)
    hot = [b"hot%d" % i for i in range(40)]
    for key in hot:
        touch(cache, key, priority=Priority.HIGH if by == "priority" else Priority.LOW)
        assert by == "priority" or touch(cache, key)
    for i in range(1000):
        touch(cache, b"scan%d" % i)
    assert sum(cache.lookup(key) is not None for key in hot) == survivors


def test_shards_go_by_the_top_bits_of_the_hash_and_share_the_capacity():
    cache = ShardedLRUCache(16 * 5 + 3)
    assert cache.stats().capacity == 83
    for i in range(5000):
        if hash32(b"%d" % i) >> 28 == 0:
            touch(cache, b"%d" % i)
    assert cache.total_charge() == 5


def test_the_handle_table_starts_at_four_and_doubles():
    table, shard, sizes = HandleTable(), Shard(0, False), []
    entries = [ListedHandle(shard, b"%d" % i, i % 7, None, 0) for i in range(17)]
    for entry in entries:
        table.insert(entry)
        sizes.append(len(table.buckets))
    assert sizes == [4] * 4 + [8] * 4 + [16] * 8 + [32]
    for entry in entries[::2]:
        table.remove(entry)
    assert [table.lookup(it.key, it.hash) for it in entries] == [
        it if i % 2 else None for i, it in enumerate(entries)
    ]


def tiered(capacity=2, size=100_000, **options):
    return ShardedLRUCache(capacity, 0, secondary=CompressedSecondaryCache(size), **options)


def test_evicted_values_drop_into_the_second_tier_compressed_and_are_promoted():
    cache = tiered()
    for key in (b"a", b"b", b"c"):
        touch(cache, key, key * 10_000)
    tier = cache.stats().secondary
    assert tier.entries == 1
    assert tier.usage < 2000
    with cache.lookup(b"a") as value:
        assert value == b"a" * 10_000
    assert touch(cache, b"a")
    stats = cache.stats()
    assert (stats.hits, stats.secondary.hits, stats.secondary.entries) == (1, 1, 1)


@pytest.mark.parametrize("how", ["erase", "replace", "prune"])
def test_the_second_tier_never_brings_an_old_value_back(how):
    cache = tiered()
    for key in (b"a", b"b", b"c"):
        touch(cache, key)
    if how == "replace":
        cache.release(cache.insert(b"a", b"new", 1), erase_if_last_ref=True)
    else:
        cache.erase(b"a") if how == "erase" else cache.prune()
    assert cache.lookup(b"a") is None


def test_only_plain_bytes_are_demoted():
    cache = tiered(1)
    touch(cache, b"object", ["not bytes"])
    touch(cache, b"owner", deleter=lambda key, value: None)
    touch(cache, b"last")
    assert cache.stats().secondary.inserts == 0


def test_a_full_strict_cache_leaves_a_value_in_the_second_tier():
    cache = tiered(1, strict_capacity_limit=True)
    touch(cache, b"a")
    with cache.insert(b"b", b"v", 1):
        assert cache.lookup(b"a") is None
        assert cache.stats().secondary.inserts == 1
    assert touch(cache, b"a")


class DictTier(SecondaryCache):
    def __init__(self):
        self.entries = {}

    def insert(self, key, value, charge):
        self.entries[key] = value, charge

    def take(self, key):
        return self.entries.pop(key, None)

    def erase(self, key):
        self.entries.pop(key, None)


def test_a_second_tier_can_be_plain_python_and_serves_one_cache():
    tier = DictTier()
    cache = ShardedLRUCache(1, 0, secondary=tier)
    assert [touch(cache, key) for key in (b"a", b"b", b"a")] == [False, False, True]
    assert tier.entries == {b"b": (b"v", 1)}
    with pytest.raises(ValueError, match="one cache"):
        ShardedLRUCache(1, secondary=tier)


def test_a_full_strict_cache_gives_a_value_back_to_a_users_tier():
    tier = DictTier()
    cache = ShardedLRUCache(1, 0, strict_capacity_limit=True, secondary=tier)
    touch(cache, b"a")
    with cache.insert(b"b", b"v", 1):
        assert (cache.lookup(b"a"), tier.entries) == (None, {b"a": (b"v", 1)})
    assert touch(cache, b"a")


@pytest.mark.parametrize("codec", ["compress", "uncompress"])
@pytest.mark.parametrize("change", ["erase", "replace"])
def test_a_change_by_another_thread_while_the_codec_runs_wins(monkeypatch, codec, change):
    cache, real = tiered(), getattr(snappy, codec)

    def remove():
        if change == "erase":
            cache.erase(b"a")
        else:
            cache.release(cache.insert(b"a", b"new", 0), erase_if_last_ref=True)

    other = threading.Thread(target=remove)

    def interrupted(data):
        monkeypatch.undo()
        other.start()
        other.join(0.05)  # long enough for the change, unless it waits for the shard's lock
        return real(data)

    monkeypatch.setattr(snappy, codec, interrupted)
    for key in (b"a", b"b", b"c"):
        touch(cache, key)
    if codec == "uncompress":
        cache.lookup(b"a")
    other.join()
    assert cache.lookup(b"a") is None
