"""The default block cache, against an exact LRU cache of the same size."""

import itertools
import random
from collections import OrderedDict

import pytest

from minilsm import DB
from minilsm.base.coding import hash32
from minilsm.cache import ShardedLRUCache
from minilsm.cache.curve import Curve
from minilsm.cache.selective import RecentKeys, SelectiveCache, SelectiveLRU

from support.plain_cache import PlainCache
from support.stores import cli, key

CAPACITY = 200
LOOKUPS = 60_000


def hit_ratio(cache, numbers):
    """Use the cache as a table does."""
    for name in map(key, numbers):
        if cache._fetch(name) is None:
            cache._keep(name, name, 1, False)
    assert cache.stats().usage <= CAPACITY
    return cache.stats().hit_ratio


def zipf(rng, count=LOOKUPS):
    weights = list(itertools.accumulate(i**-0.9 for i in range(1, 10_001)))
    return rng.choices(range(10_000), cum_weights=weights, k=count)


def moving(rng, size, reads):
    """A hot set of `size` keys, which is another one after every `reads` reads."""
    return [i // reads * size + rng.randrange(size) for i in range(LOOKUPS)]


WORKLOADS = {
    "uniform": lambda rng: [rng.randrange(1000) for _ in range(LOOKUPS)],
    "each key twice": lambda rng: [i // 2 for i in range(LOOKUPS)],
    "each key again later": lambda rng: [i // 2 + 80 * (i % 2) for i in range(LOOKUPS)],
    "the latest": lambda rng: [i // 4 + int(rng.expovariate(0.02)) for i in range(LOOKUPS)],
    "a hot set that moves often": lambda rng: moving(rng, 150, 450),
    "a hot set that moves seldom": lambda rng: moving(rng, 190, 3000),
    "after a long lead": lambda rng: zipf(rng) + [10_000 + i // 2 for i in range(LOOKUPS)],
}


@pytest.mark.parametrize("name", WORKLOADS)
@pytest.mark.sweep
def test_it_is_never_far_below_lru(name):
    numbers = WORKLOADS[name](random.Random(0))
    exact = hit_ratio(ShardedLRUCache(CAPACITY, 0), numbers)
    assert hit_ratio(SelectiveCache(CAPACITY), numbers) > exact - 0.02 > 0.1


@pytest.mark.parametrize(
    "numbers",
    [
        [i // 400 * 200 + i % 200 for i in range(1600)],
        [i // 2 + 90 * (i % 2) for i in range(1300)],
    ],
    ids=["loops", "keys read twice"],
)
def test_a_short_run_loses_no_more_hits_than_the_cache_has_entries(numbers):
    exact = hit_ratio(ShardedLRUCache(CAPACITY, 0), numbers)
    lost = round((exact - hit_ratio(SelectiveCache(CAPACITY), numbers)) * len(numbers))
    assert lost <= CAPACITY < exact * len(numbers) / 2


@pytest.mark.parametrize(
    "workload",
    [
        zipf,
        lambda rng: [i % 300 for i in range(LOOKUPS)],
        lambda rng: [i % (190 if i < 5000 else 240) for i in range(LOOKUPS)],
    ],
    ids=["zipf", "loop", "a loop that outgrows the cache"],
)
@pytest.mark.sweep
def test_it_is_well_above_lru_where_recency_misleads(workload):
    numbers = workload(random.Random(0))
    exact = hit_ratio(ShardedLRUCache(CAPACITY, 0), numbers)
    assert hit_ratio(SelectiveCache(CAPACITY), numbers) > exact + 0.05


@pytest.mark.sweep
def test_large_blocks_that_pass_through_do_not_make_it_forget_a_loss():
    def ratio(cache):
        for cycle in range(40):
            small = [(key(1000 * cycle + i), 1) for i in range(800)]
            large = [(b"large" + key(8 * cycle + i // 2), 125) for i in range(16)]
            for name, charge in 2 * small + large + 3000 * small[-1:]:
                if cache._fetch(name) is None:
                    cache._keep(name, name, charge, False)
        return cache.stats().hit_ratio

    assert ratio(SelectiveCache(1000)) > ratio(ShardedLRUCache(1000, 0)) - 0.02


@pytest.mark.parametrize("blocks", [2100, 2200, 2500, 3000])
@pytest.mark.sweep
def test_its_curve_is_right_for_a_loop_a_little_larger_than_the_cache(blocks):
    curve = Curve(SelectiveLRU(0), 1900, 128)
    for i in range(200_000):
        curve.access(i % blocks * 0x9E3779B9 & 0xFFFFFFFF, 1, True)
    assert dict(curve.points())[1900] == pytest.approx(1900 / blocks, abs=0.05)


def test_recent_keys_are_nearly_those_of_an_lru_list():
    rng, recent, exact, wrong = random.Random(0), RecentKeys(100_000), OrderedDict(), 0
    for number in zipf(rng, 20_000):
        wrong += recent.use(hash32(key(number)), 100) != (number in exact)
        exact[number] = None
        exact.move_to_end(number)
        if len(exact) > 1000:
            exact.popitem(last=False)
    assert wrong < 200


@pytest.fixture
def blocks(path, no_helper):
    """A database with a block for each of 100 keys."""
    with DB.open(path, block_size=64) as db:
        db.load((key(i), bytes(1000)) for i in range(100))
    return path


def kept(db, numbers):
    return [db.explain(key(i)).steps[-1].block_kept for i in numbers]


def test_a_full_cache_admits_a_block_on_the_second_miss(blocks):
    with DB.open(blocks, block_cache_size=14_000) as db:
        assert kept(db, range(10)) == [True] * 10
        assert kept(db, range(10, 40)) == [False] * 30
        again = [db.explain(key(50)).steps[-1] for _ in range(3)]
        stats = db.stats().block_cache
    assert [(it.block_cache_hit, it.block_kept) for it in again] == [
        (False, False),
        (False, True),
        (True, None),
    ]
    assert (stats.misses, stats.inserts, stats.rejections, stats.evictions) == (42, 11, 31, 1)
    assert "-> kept ->" in cli("explain", blocks, key(1).decode()).stdout


def test_a_scan_does_not_push_out_what_was_cached(blocks):
    with DB.open(blocks, block_cache_size=14_000) as db:
        assert kept(db, range(90, 100)) == [True] * 10
        assert len(list(db.values())) == 100
        assert all(db.explain(key(i)).steps[-1].block_cache_hit for i in range(90, 100))


@pytest.mark.parametrize("options", [{"block_cache_size": 0}, {"block_cache": ShardedLRUCache(0)}])
def test_a_cache_with_no_capacity_is_not_said_to_keep_a_block(blocks, options):
    with DB.open(blocks, **options) as db:
        assert kept(db, [1, 1, 1]) == [False] * 3


@pytest.mark.parametrize("make", [lambda: ShardedLRUCache(14_000, 0), lambda: PlainCache(10)])
def test_a_cache_that_the_user_passes_gets_every_block(blocks, make):
    with DB.open(blocks, block_cache=make()) as db:
        assert all(db.explain(key(i)).steps[-1].block_kept for i in range(100))
        assert db.stats().block_cache.rejections == 0
