"""ShardedLRUCache, and its two kinds of shard that have a second tier below them.

An evicted entry is *demoted* to the tier. A lookup that finds the entry there *promotes* it back.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Final, cast, final

import snappy
from mypy_extensions import i64

from minilsm.base.coding import hash32
from minilsm.cache.base import SecondaryCache
from minilsm.cache.guarded import GuardedTier
from minilsm.cache.handle_table import ListedHandle
from minilsm.cache.lru import LRUCache
from minilsm.cache.secondary import CompressedSecondaryCache
from minilsm.cache.shard import Handle, Shard
from minilsm.cache.sharded import ShardedCache, split_evenly

if TYPE_CHECKING:
    from minilsm.cache.stats import CacheStats


def _may_demote(entry: Handle) -> bool:
    """Only bytes can be demoted, and not if a deleter is about to destroy what they refer to."""
    return entry.deleter is None and type(entry.value) is bytes


@final
class _AboveUsersTier(LRUCache):
    """A shard that calls a user's tier under its lock, so a key is never in both at once."""

    def __init__(self, capacity: i64, strict: bool, ratio: float, tier: SecondaryCache) -> None:
        super().__init__(capacity, strict, ratio, True)
        self._tier: Final = tier

    def resized(self, capacity: i64) -> Shard:
        return _AboveUsersTier(capacity, self.strict, self.pool_ratio, self._tier)

    def lookup(self, key: bytes, hash: i64) -> Handle | None:
        entry = super().lookup(key, hash)
        found = self._tier.take(key) if entry is None else None
        if found is not None:
            entry = self.new_entry(key, hash, found[0], found[1])
            if not self.admit(cast(ListedHandle, entry)):
                self._tier.insert(key, found[0], found[1])
                return None
        return entry

    def peek(self, key: bytes, hash: i64) -> object:
        entry = self.lookup(key, hash)
        if entry is None:
            return None
        value = entry.value
        self.release(entry, False)
        return value

    def erase(self, key: bytes, hash: i64) -> None:
        if self.table.lookup(key, hash) is None:
            self._tier.erase(key)
        super().erase(key, hash)

    def evicted(self, entry: ListedHandle) -> None:
        if _may_demote(entry):
            self._tier.insert(entry.key, cast(bytes, entry.value), entry.charge)


@final
class _AboveCompressedTier(LRUCache):
    """A shard above a CompressedSecondaryCache. The shard (de)compresses outside its own lock.

    Meanwhile the key is in `_moving`. An insert or erase of the key removes the key from `_moving`,
    which cancels the demotion or promotion, because the value being moved is now out of date.
    """

    def __init__(
        self, capacity: i64, strict: bool, ratio: float, tier: CompressedSecondaryCache
    ) -> None:
        super().__init__(capacity, strict, ratio, True)
        self._tier: Final = tier
        self._moving: Final[dict[bytes, object]] = {}

    def resized(self, capacity: i64) -> Shard:
        return _AboveCompressedTier(capacity, self.strict, self.pool_ratio, self._tier)

    def insert(self, handle: Handle, high_priority: bool) -> bool:
        if not handle.from_database:
            return super().insert(handle, high_priority)
        if self.has_room(handle.charge):  # a database's block, which stays in the tier too
            super().erase(handle.key, handle.hash)
        return self.admit(cast(ListedHandle, handle))

    def erase(self, key: bytes, hash: i64) -> None:
        self._moving.pop(key, None)
        self._tier.erase(key)
        super().erase(key, hash)

    def prune(self) -> None:
        self._moving.clear()
        super().prune()

    def evicted(self, entry: ListedHandle) -> None:
        if not entry.from_database and _may_demote(entry):
            self._moving[entry.key] = entry

    def dispose(self, entry: Handle, value: object) -> None:
        if not entry.from_database and self._moving.get(entry.key) is entry:
            self.locked(self._finish_demotion, entry, snappy.compress(value))
        super().dispose(entry, value)

    def promote(self, key: bytes, hash: i64) -> Handle | None:
        found = self.locked(self._start_promotion, key)
        if found is None:
            return None
        entry = self.new_entry(key, hash, snappy.uncompress(found[0]), found[1])
        return entry if self.locked(self._finish_promotion, entry, found) else None

    def _finish_demotion(self, entry: Handle, packed: bytes) -> None:
        if self._claim_move(entry.key, entry):
            self._tier._put(entry.key, packed, entry.charge)

    def _start_promotion(self, key: bytes) -> object:
        found: object = self._tier._get(key)
        if found is not None:
            self._moving[key] = found
        return found

    def _finish_promotion(self, entry: ListedHandle, found: object) -> bool:
        if not self._claim_move(entry.key, found) or not self.has_room(entry.charge):
            return False
        return self.insert(entry, False)

    def _claim_move(self, key: bytes, token: object) -> bool:
        """Take the move that `token` identifies out of `_moving`. False for a cancelled move."""
        return self._moving.get(key) is token and self._moving.pop(key) is token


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
        shares = split_evenly(capacity, shard_bits)
        strict, ratio = bool(strict_capacity_limit), high_pri_pool_ratio
        model: Shard = LRUCache(0, strict, ratio)
        if secondary is not None:
            if not isinstance(secondary, SecondaryCache):
                raise TypeError("secondary must be a SecondaryCache")
            secondary._attach()
            if type(secondary) is CompressedSecondaryCache:
                model = _AboveCompressedTier(0, strict, ratio, secondary)
            else:
                secondary = GuardedTier(secondary)
                model = _AboveUsersTier(0, strict, ratio, secondary)
        super().__init__([model.resized(share) for share in shares])
        self._secondary: Final = secondary

    def lookup(self, key: bytes) -> Any:
        key = self._checked(key)
        hash: i64 = int(hash32(key))
        shard = self._shard(hash >> self._shift)
        handle = shard.pin(key, hash)
        if handle is None and isinstance(shard, _AboveCompressedTier):
            return shard.promote(key, hash)
        return handle

    def prune(self) -> None:
        super().prune()
        if self._secondary is not None:
            self._secondary.prune()

    def _secondary_stats(self) -> CacheStats | None:
        return None if self._secondary is None else self._secondary.stats()


def compressed_tier(cache: object) -> CompressedSecondaryCache | None:
    """The cache's second tier, if that tier can take a database's blocks in their stored form."""
    tier = cache._secondary if isinstance(cache, ShardedLRUCache) else None
    return tier if isinstance(tier, CompressedSecondaryCache) else None
