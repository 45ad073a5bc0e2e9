import random

import pytest

from minilsm import CacheFullError
from minilsm.cache import HyperClockCache, Priority
from minilsm.cache.clock import EMPTY, INVISIBLE, VISIBLE


def k(number):
    return number.to_bytes(16, "big")


def slots(cache):
    return [slot for shard in cache._shards for slot in shard.slots]


@pytest.mark.parametrize("seed", range(10))
def test_displacements_return_to_zero_when_it_is_emptied(seed):
    rng, cache, pins, latest = random.Random(seed), HyperClockCache(80, 2), [], {}
    displaced = 0
    for step in range(1500):
        key, choice = k(rng.randrange(150)), rng.random()
        if choice < 0.5:
            pins.append(cache.insert(key, step, rng.randint(0, 2)))
            latest[key] = step
        elif choice < 0.6:
            cache.erase(key)
            latest.pop(key, None)
        elif handle := cache.lookup(key):
            assert cache.value(handle) == latest[key]
            pins.append(handle)
        while len(pins) > rng.randrange(40):
            cache.release(pins.pop(rng.randrange(len(pins))))
        displaced = max(displaced, *(slot.displacements for slot in slots(cache)))
    for handle in pins:
        cache.release(handle)
    for key in latest:
        cache.erase(key)
    assert displaced > 1
    assert {(slot.state, slot.displacements) for slot in slots(cache)} == {(EMPTY, 0)}
    assert cache.total_charge() == 0


def pin_every_slot(cache):
    handles = []
    while cache.stats().entries < int(len(slots(cache)) * 0.84):
        handles.append(cache.insert(k(len(handles)), None, 1))
    return handles


def test_with_every_slot_pinned_an_insert_is_detached():
    cache, deleted = HyperClockCache(1000, 100), []
    count = len(pin_every_slot(cache))
    with cache.insert(k(999), "detached", 1, lambda key, value: deleted.append(value)) as value:
        assert (value, cache.lookup(k(999)), cache.total_charge()) == ("detached", None, count + 1)
    assert (deleted, cache.total_charge()) == (["detached"], count)


def test_with_every_slot_pinned_a_strict_insert_is_refused():
    cache = HyperClockCache(1000, 100, strict_capacity_limit=True)
    handles = pin_every_slot(cache)
    with pytest.raises(CacheFullError):
        cache.insert(k(999), None, 1)
    cache.release(handles[0])
    with cache.insert(k(999), "placed", 1):
        assert cache.value(cache.lookup(k(999))) == "placed"


def test_an_entry_erased_while_pinned_keeps_its_slot_invisibly():
    cache = HyperClockCache(10, 1)
    with cache.insert(k(1), 1, 1):
        (slot,) = [it for it in slots(cache) if it.state == VISIBLE]
        cache.erase(k(1))
        assert slot.state == INVISIBLE
    assert slot.state == EMPTY


@pytest.mark.parametrize("by", ["hits", "priority"])
def test_hits_and_priority_outlast_plain_entries(by):
    cache = HyperClockCache(100, 1)
    for number in range(100):
        high = by == "priority" and number < 20
        cache.release(cache.insert(k(number), 0, 1, None, Priority.HIGH if high else Priority.LOW))
    for number in list(range(20)) * 5 if by == "hits" else []:
        cache.release(cache.lookup(k(number)))
    for number in range(100, 190):
        cache.release(cache.insert(k(number), 0, 1))
    assert all(cache.lookup(k(number)) for number in range(20))
    assert sum(cache.lookup(k(number)) is not None for number in range(20, 100)) < 80 / 4


def test_the_slots_can_be_charged_to_the_capacity():
    assert HyperClockCache(1 << 20).total_charge() == 0
    cache = HyperClockCache(1 << 20, charge_metadata=True)
    assert cache.total_charge() >= 32 * len(slots(cache))
    for number in range(1000):
        cache.release(cache.insert(k(number), None, 4096))
    assert cache.total_charge() <= 1 << 20


def test_keys_have_sixteen_bytes_and_the_table_a_limit():
    with pytest.raises(ValueError, match="16 bytes"):
        HyperClockCache(10).lookup(b"short")
    with pytest.raises(ValueError, match="estimated_entry_charge"):
        HyperClockCache(1 << 40, 1)
