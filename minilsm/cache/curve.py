"""Predicting a cache's hit ratio at other sizes, from the accesses that it gets.

Keys are sampled by hash, so the sample has every access to each of its keys (SHARDS; Waldspurger et
al., FAST 2015). If the sample has a fraction `rate` of the keys, a cache of size S * rate has the
same hit ratio on the sample as a cache of size S has on all keys. SHARDS computes that ratio from
reuse distances, which works only for LRU. So here each size is simulated by a *miniature*: a small
cache of the real policy that holds no keys or values (the same authors, USENIX ATC 2017). A
miniature's rate is set so that the miniature has a few thousand entries at most.

The misses are divided by the expected number of sampled accesses, not by the actual number. The
actual number depends on whether the very hottest keys, which always hit, happen to be sampled.

Small sizes need the highest rates, and so cost the most, but they also warm up soonest. So a
miniature simulates in *bursts*, and sleeps between them. While it sleeps and while it warms up
again, it is assumed to miss as often as it did in its last burst.
"""

from __future__ import annotations

from typing import Final, final

from mypy_extensions import i64

from minilsm.cache.lru import LRUCache
from minilsm.cache.selective import SelectiveLRU
from minilsm.cache.shard import Shard
from minilsm.cache.sharded import MAX_CAPACITY, ShardedCache

_ALL_HASHES: Final = 1 << 32
_SIZES: Final = 9  # that are predicted: from 1/8 of the cache's capacity to 32 times it
_MOST_ENTRIES: Final = 4096
_BURST: Final = 12  # a burst's sampled accesses, per entry; its first third is the warm-up
_SHORTEST_BURST: Final = 6000
_SLEEP_FACTOR: Final = 50  # the longest sleep, in accesses for each one that the burst simulated
ABSENT: Final = -1  # the charge of a miss after which there is nothing to insert


def policy_of(cache: object) -> Shard:
    """Return a shard with the cache's policy. A user's own cache is assumed to be LRU."""
    shard = cache._shards[0] if isinstance(cache, ShardedCache) else None
    if isinstance(shard, LRUCache) and not isinstance(shard, SelectiveLRU):
        return LRUCache(0, False, shard.pool_ratio)  # without the cache's second tier
    return LRUCache(0, False, 0.0) if shard is None else shard


@final
class _Miniature:
    def __init__(self, policy: Shard, capacity: i64, wanted: i64) -> None:
        self.capacity: Final = capacity
        self.limit: i64 = _ALL_HASHES  # hashes below this are in the sample
        self.sleeps_until: i64 = 0  # a count of all accesses, as `now` is
        self._steps: i64 = 0  # accesses simulated in this burst
        self._misses: i64 = 0  # in the sample, in this phase: see _end_phase()
        self._phase_start: i64 = 0
        self._pace = -1.0  # misses per access in the last burst; negative until one has ended
        self._earlier_misses = 0.0  # of earlier phases, scaled up from the sample to all keys
        self._since: i64 = 0  # the access from which the hit ratio is measured
        self._burst: Final[i64] = max(_BURST * wanted, _SHORTEST_BURST)
        self._wanted: Final = wanted  # how many entries the miniature should hold
        self._shard = policy.resized(0)

    def start(self, charge: i64, now: i64, missed: i64) -> None:
        """Choose the rate for entries of about `charge`, and count afresh.

        `now` is the count of all accesses. The last `missed` of them are counted as misses.
        """
        rate = min(1.0, int(self._wanted) * int(charge) / max(int(self.capacity), 1))
        self.limit = max(int(rate * _ALL_HASHES), 1)
        self._shard = self._shard.resized(int(self.capacity) * int(self.limit) // _ALL_HASHES)
        self._steps = self._misses = 0
        self._phase_start, self._since = now, now - missed
        self._pace, self._earlier_misses = -1.0, float(missed)

    def hit_ratio(self, now: i64) -> float:
        accesses = int(now - self._since)
        return max(1 - self._all_misses(now) / accesses, 0.0) if accesses else 0.0

    def _all_misses(self, now: i64) -> float:
        if self._pace >= 0 and self._steps < self._burst // 3:
            return self._earlier_misses + self._pace * int(now - self._phase_start)
        return self._earlier_misses + int(self._misses) * _ALL_HASHES / int(self.limit)

    def _end_phase(self, now: i64) -> None:
        """Add up the misses of a phase: a sleep and warm-up, or the rest of a burst."""
        misses = self._all_misses(now)
        if self._steps + 1 == self._burst:
            self._pace = (misses - self._earlier_misses) / max(int(now - self._phase_start), 1)
            self.sleeps_until = now + min(_SLEEP_FACTOR * self._burst, 3 * now)
            self._steps = -1
        self._earlier_misses, self._misses, self._phase_start = misses, 0, now

    def access(self, hash: i64, charge: i64, fill: bool, now: i64) -> None:
        if self._steps + 1 == self._burst // 3 or self._steps + 1 == self._burst:
            self._end_phase(now)
        self._steps += 1
        shard = self._shard
        if shard.is_abandoned() or shard.fetch(b"", hash) is not None:
            return
        self._misses += 1
        if fill and charge != ABSENT and shard.admits(hash, charge):
            shard.add(shard.new_entry(b"", hash, True, charge), False, False)
            entries = shard.entries  # read once, as another thread may change it
            too_few = shard.evictions > self._wanted and entries * 4 < self._wanted
            if entries > 4 * self._wanted or (too_few and self.limit < _ALL_HASHES):
                self.start(shard.usage // entries if entries else charge, now, 0)


@final
class Curve:
    def __init__(self, policy: Shard, capacity: int, fewest: int) -> None:
        """The smallest miniature has `fewest` entries. Larger sizes sample less, so get more."""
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
        self._accesses += 1
        now = self._accesses
        if not self._started:
            if charge == ABSENT:
                return
            self._started = True
            for miniature in self._miniatures:
                miniature.start(charge, now - 1, now - 1)
        for miniature in self._miniatures:
            if hash < miniature.limit and now > miniature.sleeps_until:
                miniature.access(hash, charge, fill, now)

    def points(self) -> list[tuple[int, float]]:
        now = self._accesses if self._started else 0
        return [(int(it.capacity), it.hit_ratio(now)) for it in self._miniatures]
