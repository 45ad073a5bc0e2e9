"""Predicting a cache's hit ratio at other sizes, from the accesses that it gets.

A sample of the keys, chosen by hash, keeps each sampled key's reuse pattern whole (SHARDS;
Waldspurger et al., FAST 2015). A cache of size S then misses on the sample as a cache of size
S / rate does on everything. Reuse distances would tell that for LRU alone, so each size gets a
miniature cache of the real policy instead, which holds no keys or values (the same authors, USENIX
ATC 2017). Its rate is set so that it has a few thousand entries at most.

Misses are divided by the accesses that the sample should have had, not by those that it had. That
takes out the luck of whether the very hottest keys, which always hit, are in it.
"""

from __future__ import annotations

from typing import Final, final

from mypy_extensions import i64

from minilsm.cache.lru import LRUCache
from minilsm.cache.shard import Shard
from minilsm.cache.sharded import MAX_CAPACITY, ShardedCache

_ALL: Final = 1 << 32
_SIZES: Final = 9  # from an eighth to 32 times
_MOST_ENTRIES: Final = 4096
ABSENT: Final = -1  # the charge of a miss after which there is nothing to insert


def policy_of(cache: object) -> Shard:
    """LRU stands in for a policy that we cannot see."""
    shard = cache._shards[0] if isinstance(cache, ShardedCache) else None
    if isinstance(shard, LRUCache):
        return LRUCache(0, False, shard.pool_ratio)  # without its second tier
    return LRUCache(0, False, 0.0) if shard is None else shard


@final
class _Miniature:
    def __init__(self, policy: Shard, capacity: i64, wanted: i64) -> None:
        self.capacity: Final = capacity
        self.limit: i64 = _ALL  # hashes below it are in the sample
        self.misses: i64 = 0
        self.since: i64 = 0  # accesses before the count began
        self._wanted: Final = wanted  # entries
        self._shard = policy.resized(0)

    def start(self, charge: i64, now: i64) -> None:
        """Choose the rate for entries of about `charge`, and count afresh."""
        rate = min(1.0, int(self._wanted) * int(charge) / max(int(self.capacity), 1))
        self.limit = max(int(rate * _ALL), 1)
        self._shard = self._shard.resized(int(self.capacity) * int(self.limit) // _ALL)
        self.misses, self.since = 0, now

    def access(self, hash: i64, charge: i64, fill: bool, now: i64) -> None:
        shard = self._shard
        if shard.is_abandoned() or shard.fetch(b"", hash) is not None:
            return
        self.misses += 1
        if fill and charge != ABSENT:
            shard.add(shard.new_entry(b"", hash, True, charge), False, False)
            too_few = shard.evictions > self._wanted and shard.entries * 4 < self._wanted
            if shard.entries > 4 * self._wanted or (too_few and self.limit < _ALL):
                self.start(shard.usage // shard.entries if shard.entries else charge, now)


@final
class Curve:
    def __init__(self, policy: Shard, capacity: int, fewest: int) -> None:
        """The smallest miniature has `fewest` entries. The larger ones can afford more."""
        self._accesses: i64 = 0
        self._started = False
        self._miniatures: Final = [
            _Miniature(
                policy,
                min((capacity << i) // 8, MAX_CAPACITY),
                min(int(fewest * 2 ** (i / 2)), _MOST_ENTRIES),
            )
            for i in range(_SIZES)
        ]

    def access(self, hash: i64, charge: i64, fill: bool) -> None:
        """`hash` has 32 bits, and stands for the key."""
        if not self._started and charge != ABSENT:
            self._started = True
            for miniature in self._miniatures:
                miniature.start(charge, 0)
                miniature.misses = self._accesses * miniature.limit // _ALL
        self._accesses += 1
        for miniature in self._miniatures:
            if hash < miniature.limit and self._started:
                miniature.access(hash, charge, fill, self._accesses)

    def points(self) -> list[tuple[int, float]]:
        points = []
        for it in self._miniatures:
            expected = int(self._accesses - it.since) * int(it.limit) / _ALL
            hit_ratio = 1 - int(it.misses) / expected if expected and self._started else 0.0
            points.append((int(it.capacity), max(hit_ratio, 0.0)))
        return points
