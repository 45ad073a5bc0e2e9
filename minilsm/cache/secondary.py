"""A second tier in memory: an LRU cache of snappy-compressed values."""

from __future__ import annotations

from typing import Final, final

import snappy

from minilsm.cache.base import SecondaryCache
from minilsm.cache.lru import ShardedLRUCache
from minilsm.cache.stats import CacheStats

_ENTRY_OVERHEAD: Final = 384  # bytes of Python objects around each stored value


@final
class CompressedSecondaryCache(SecondaryCache):
    """Holds evicted values compressed, in at most `capacity` bytes."""

    def __init__(self, capacity: int) -> None:
        self._cache: Final = ShardedLRUCache(capacity, shard_bits=0)

    def insert(self, key: bytes, value: bytes, charge: int) -> None:
        packed: bytes = snappy.compress(value)
        cache = self._cache
        cache.release(cache.insert(key, (packed, charge), len(packed) + _ENTRY_OVERHEAD))

    def take(self, key: bytes) -> tuple[bytes, int] | None:
        handle = self._cache.lookup(key)
        if handle is None:
            return None
        packed, charge = self._cache.value(handle)
        self._cache.erase(key)
        self._cache.release(handle)
        return snappy.uncompress(packed), charge

    def erase(self, key: bytes) -> None:
        self._cache.erase(key)

    def prune(self) -> None:
        self._cache.prune()

    def stats(self) -> CacheStats:
        return self._cache.stats()
