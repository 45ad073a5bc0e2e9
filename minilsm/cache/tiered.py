"""ShardedLRUCache, and the shard that it uses if it has a second tier.

An evicted entry is *demoted* to the tier. A lookup that finds the entry there *promotes* it back.
The shard does both under its lock, so a key is never in both places, and an insert or erase cannot
be overtaken by an older value.

The exception is a database's blocks above a CompressedSecondaryCache. The database fills and reads
that tier itself (see secondary.py), so the shard neither demotes nor promotes those blocks, and a
block may be in both places.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Final, cast, final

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


@final
class _TieredShard(LRUCache):
    def __init__(
        self,
        capacity: i64,
        strict: bool,
        ratio: float,
        tier: CompressedSecondaryCache | GuardedTier,
    ) -> None:
        super().__init__(capacity, strict, ratio, True)
        self._tier: Final = tier
        self._database_fills_tier: Final = isinstance(tier, CompressedSecondaryCache)

    def resized(self, capacity: i64) -> Shard:
        return _TieredShard(capacity, self.strict, self.pool_ratio, self._tier)

    def insert(self, handle: Handle, high_priority: bool) -> bool:
        if not self._bypasses_tier(handle):
            return super().insert(handle, high_priority)
        if self.has_room(handle.charge):
            super().erase(handle.key, handle.hash)  # the tier keeps its copy
        return self.admit(cast(ListedHandle, handle))

    def lookup(self, key: bytes, hash: i64) -> Handle | None:
        """A database's lookup. A user's lookup is always lookup_or_promote()."""
        if self._database_fills_tier:
            return super().lookup(key, hash)
        return self.lookup_or_promote(key, hash)

    def lookup_or_promote(self, key: bytes, hash: i64) -> Handle | None:
        entry = super().lookup(key, hash)
        if entry is not None:
            return entry
        found = self._tier._take_if(key, self.has_room)
        if found is None:
            return None
        entry = self.new_entry(key, hash, found[0], found[1])
        return entry if self.admit(cast(ListedHandle, entry)) else None

    def peek(self, key: bytes, hash: i64) -> object:
        if self._database_fills_tier:
            return super().peek(key, hash)
        entry = self.lookup_or_promote(key, hash)
        if entry is None:
            return None
        value = entry.value
        self.release(entry, False)
        return value

    def erase(self, key: bytes, hash: i64) -> None:
        if self._database_fills_tier or self.table.lookup(key, hash) is None:
            self._tier.erase(key)
        super().erase(key, hash)

    def evicted(self, entry: ListedHandle) -> None:
        """Only bytes are demoted, and not if a deleter is about to destroy what they refer to."""
        if not self._bypasses_tier(entry) and entry.deleter is None and type(entry.value) is bytes:
            self._tier.insert(entry.key, entry.value, entry.charge)

    def _bypasses_tier(self, entry: Handle) -> bool:
        return self._database_fills_tier and entry.from_database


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
            if type(secondary) is not CompressedSecondaryCache:
                secondary = GuardedTier(secondary)
            model = _TieredShard(0, strict, ratio, secondary)
        super().__init__([model.resized(share) for share in shares])
        self._secondary: Final = secondary

    def lookup(self, key: bytes) -> Any:
        key = self._checked(key)
        hash: i64 = int(hash32(key))
        shard = self._shard(hash >> self._shift)
        if self._secondary is None:
            return shard.pin(key, hash)
        return shard.locked(cast(_TieredShard, shard).lookup_or_promote, key, hash)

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
