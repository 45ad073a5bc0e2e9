import gzip
import statistics
import tracemalloc

import pytest

from minilsm.cache import Priority, S3FIFOCache

from support.stores import REPOSITORY

TRACES = sorted((REPOSITORY.parent / "shared" / "traces").glob("*.gz"))


def touch(cache, key, **options):
    handle = cache.lookup(key)
    cache.release(handle or cache.insert(key, None, 1, **options))
    return handle is not None


def scan(cache, name, count):
    for i in range(count):
        touch(cache, b"%b%d" % (name, i))


@pytest.mark.parametrize("by", ["nothing", "two hits", "its ghost", "priority"])
def test_what_has_proved_itself_outlasts_a_scan(by):
    cache = S3FIFOCache(100, 0)
    scan(cache, b"warm", 200)
    touch(cache, b"hot", priority=Priority.HIGH if by == "priority" else Priority.LOW)
    if by == "two hits":
        assert touch(cache, b"hot") and touch(cache, b"hot")
    elif by == "its ghost":
        scan(cache, b"between", 30)
        assert not touch(cache, b"hot")
    scan(cache, b"cold", 1000)
    assert touch(cache, b"hot") == (by != "nothing")


def test_ghosts_expire_and_hold_no_keys():
    cache = S3FIFOCache(100, 0)
    tracemalloc.start()
    try:
        scan(cache, bytes(200), 1500)
        assert tracemalloc.get_traced_memory()[0] < 100 * 600
    finally:
        tracemalloc.stop()
    touch(cache, key := bytes(200) + b"1000")
    scan(cache, b"cold", 30)
    assert not touch(cache, key)


@pytest.mark.sweep
@pytest.mark.skipif(not TRACES, reason="the traces are not beside the checkout")
def test_the_hit_ratio_on_real_traces():
    ratios = []
    for trace in TRACES:
        keys = gzip.decompress(trace.read_bytes()).split()
        for share in (0.1, 0.3):
            cache = S3FIFOCache(int(len(set(keys)) * share), 0)
            ratios.append(sum(touch(cache, key) for key in keys) / len(keys))
    print(statistics.mean(ratios))
    assert statistics.mean(ratios) >= 0.705
