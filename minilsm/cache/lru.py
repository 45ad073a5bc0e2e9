"""The LRU cache.

An entry in the cache is in the hash table and in one of two circular lists with dummy heads:

    in_use   pinned by a caller (refs >= 2), in no order; never evicted
    lru      the rest (refs == 1), oldest first

An erased or replaced entry is in neither, and lives until its last release.

The newer end of `lru` is the high-priority pool, and `midpoint` is the newest entry before it:

    head -> oldest ... midpoint -> [ pool: oldest ... newest ] -> head

An entry that has high priority or has been hit joins at the newest end. Any other joins at the
midpoint, so a scan pushes out only its like. With an empty pool the two places are one: exact LRU.
"""

from __future__ import annotations

from typing import Final, cast, final

from mypy_extensions import i64

from minilsm.cache.base import SecondaryCache
from minilsm.cache.guarded import GuardedTier
from minilsm.cache.handle_table import HandleTable, LRUHandle
from minilsm.cache.sharded import (
    Handle,
    Shard,
    ShardedCache,
    split_evenly,
)
from minilsm.cache.stats import CacheStats


def _after(entry: LRUHandle) -> LRUHandle:
    return cast(LRUHandle, entry.next)


def _before(entry: LRUHandle) -> LRUHandle:
    return cast(LRUHandle, entry.prev)


def _link_after(place: LRUHandle, entry: LRUHandle) -> None:
    following = _after(place)
    entry.prev = place
    entry.next = following
    following.prev = entry
    place.next = entry


@final
class LRUCache(Shard):
    """One shard. The second tier is called under its lock, so a key is never in both tiers."""

    def __init__(
        self, capacity: i64, strict: bool, pool_ratio: float, secondary: SecondaryCache | None
    ) -> None:
        super().__init__(capacity, strict, secondary is not None)
        self._pool_ratio: Final = pool_ratio
        self._secondary: Final = secondary
        self._pool_capacity: Final[i64] = int(int(capacity) * pool_ratio)
        self._pool_usage: i64 = 0
        self._table: Final = HandleTable()
        self._in_use = self._new_list()
        self._lru = self._new_list()
        self._midpoint = self._lru

    def emptied(self) -> Shard:
        return LRUCache(self.capacity, self.strict, self._pool_ratio, self._secondary)

    def new_entry(
        self, key: bytes, hash: i64, value: object, charge: i64, deleter: object
    ) -> Handle:
        return LRUHandle(self, key, hash, value, charge, deleter)

    def insert(self, handle: Handle, high: bool) -> bool:
        entry = cast(LRUHandle, handle)
        if not self._has_room(entry.charge):
            return False
        entry.favoured = high
        self.erase(entry.key, entry.hash)
        self._admit(entry)
        return True

    def lookup(self, key: bytes, hash: i64) -> Handle | None:
        entry = self._table.lookup(key, hash)
        if entry is None:
            self.misses += 1
            return None if self._secondary is None else self._promote(self._secondary, key, hash)
        self.hits += 1
        entry.favoured = True
        self._pin(entry)
        return entry

    def ref(self, handle: Handle) -> bool:
        entry = cast(LRUHandle, handle)
        if not entry.pinned():
            return False
        entry.refs += 1
        return True

    def release(self, handle: Handle, erase_if_last_ref: bool) -> bool:
        entry = cast(LRUHandle, handle)
        if not entry.pinned():
            return False
        entry.refs -= 1
        if not entry.pinned():
            self.pinned_usage -= entry.charge
            if not entry.in_cache:
                self.free(entry)
            elif erase_if_last_ref:
                self._remove(entry)
            else:
                self._unlink(entry)
                self._join_lru(entry)
                self._evict(0)  # pins may have pushed the shard past its capacity
        return True

    def erase(self, key: bytes, hash: i64) -> None:
        entry = self._table.lookup(key, hash)
        if entry is not None:
            self._remove(entry)
        elif self._secondary is not None:
            self._secondary.erase(key)

    def prune(self) -> None:
        while self._lru.next is not self._lru:
            self._remove(_after(self._lru))

    def _new_list(self) -> LRUHandle:
        head = LRUHandle(self, b"", 0, None, 0, None)
        head.next = head.prev = head
        return head

    def _has_room(self, charge: i64) -> bool:
        return not self.strict or self.pinned_usage + charge <= self.capacity

    def _admit(self, entry: LRUHandle) -> None:
        """Add a new entry, pinned once."""
        self._evict(entry.charge)
        self.inserts += 1
        self.usage += entry.charge
        self.pinned_usage += entry.charge
        entry.refs = 1
        if self.capacity > 0:
            entry.refs = 2
            entry.in_cache = True
            self.entries += 1
            _link_after(self._in_use, entry)
            self._table.insert(entry)

    def _promote(self, secondary: SecondaryCache, key: bytes, hash: i64) -> LRUHandle | None:
        found = secondary.take(key)
        if found is None:
            return None
        value, charge = found
        if not self._has_room(charge):
            secondary.insert(key, value, charge)
            return None
        entry = LRUHandle(self, key, hash, value, charge, None)
        self._admit(entry)
        return entry

    def _evict(self, room: i64) -> None:
        while self.usage + room > self.capacity and self._lru.next is not self._lru:
            oldest = _after(self._lru)
            self._remove(oldest)
            self.evictions += 1
            # An entry with a deleter owns something, which is about to be destroyed.
            if self._secondary is not None and oldest.deleter is None:
                value = oldest.value
                if type(value) is bytes:
                    self._secondary.insert(oldest.key, value, oldest.charge)

    def _remove(self, entry: LRUHandle) -> None:
        self._table.remove(entry)
        self._unlink(entry)
        self.entries -= 1
        entry.in_cache = False
        entry.refs -= 1
        if entry.refs == 0:
            self.free(entry)

    def _pin(self, entry: LRUHandle) -> None:
        if entry.refs == 1:
            self._unlink(entry)
            _link_after(self._in_use, entry)
            self.pinned_usage += entry.charge
        entry.refs += 1

    def _unlink(self, entry: LRUHandle) -> None:
        before, after = entry.prev, entry.next
        if before is None or after is None:  # Ctrl-C left it between two lists
            return
        if entry is self._midpoint:
            self._midpoint = before
        if entry.in_pool:
            entry.in_pool = False
            self._pool_usage -= entry.charge
        before.next = after
        after.prev = before
        entry.prev = entry.next = None

    def _join_lru(self, entry: LRUHandle) -> None:
        if not entry.favoured or self._pool_capacity == 0:
            _link_after(self._midpoint, entry)
            self._midpoint = entry
            return
        _link_after(_before(self._lru), entry)
        entry.in_pool = True
        self._pool_usage += entry.charge
        while self._pool_usage > self._pool_capacity:  # the pool's oldest spill out of it
            self._midpoint = _after(self._midpoint)
            self._midpoint.in_pool = False
            self._pool_usage -= self._midpoint.charge


@final
class ShardedLRUCache(ShardedCache):
    """A Cache that evicts the least recently used entry, in 2**shard_bits shards.

    `high_pri_pool_ratio` is the share of the capacity kept for entries that have high priority
    or have been hit, so that a scan cannot flush them. With `strict_capacity_limit`, an insert
    that pinned entries leave no room for raises CacheFullError. Evicted bytes values that have
    no deleter drop into `secondary`.
    """

    def __init__(
        self,
        capacity: int,
        shard_bits: int = 4,
        strict_capacity_limit: object = False,
        high_pri_pool_ratio: float = 0.0,
        secondary: SecondaryCache | None = None,
    ) -> None:
        if not 0 <= high_pri_pool_ratio <= 1:
            raise ValueError("high_pri_pool_ratio must be between 0 and 1")
        if secondary is not None:
            if not isinstance(secondary, SecondaryCache):
                raise TypeError("secondary must be a SecondaryCache")
            secondary._attach()
            secondary = GuardedTier(secondary)
        super().__init__(
            [
                LRUCache(share, bool(strict_capacity_limit), high_pri_pool_ratio, secondary)
                for share in split_evenly(capacity, shard_bits)
            ]
        )
        self._secondary: Final = secondary

    def prune(self) -> None:
        super().prune()
        if self._secondary is not None:
            self._secondary.prune()

    def _secondary_stats(self) -> CacheStats | None:
        return None if self._secondary is None else self._secondary.stats()
