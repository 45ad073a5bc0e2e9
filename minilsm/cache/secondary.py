"""A second tier in memory: an LRU cache of compressed values.

A database gives the tier each block as it was stored on disk, and a hit leaves the block in the
tier. So no block is compressed again, and evicting one from the cache above costs nothing.

Replacing a block in the tier costs about as much as reading one from the operating system's cache.
So a full tier takes only every eighth block that it is offered. A block that is read often is
offered often, so it soon gets in.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Final, cast, final

import snappy
from mypy_extensions import i64

from minilsm.cache.base import SecondaryCache
from minilsm.cache.lru import LRUCache
from minilsm.cache.sharded import ShardedCache, split_evenly

if TYPE_CHECKING:
    from minilsm.cache.stats import CacheStats

_ENTRY_OVERHEAD: Final = 320  # bytes of Python objects around each stored value
_OFFERS_PER_BLOCK: Final = 8

Packed = tuple[bytes, int]  # compressed bytes, and a value's charge or a block's codec byte


@final
class CompressedSecondaryCache(SecondaryCache):
    """Holds values compressed, in at most `capacity` bytes."""

    def __init__(self, capacity: int) -> None:
        self._cache: Final = ShardedCache([LRUCache(split_evenly(capacity, 0)[0], False, 0.0)])
        self._offers: i64 = 0

    def insert(self, key: bytes, value: bytes, charge: int) -> None:
        self._put(key, snappy.compress(value), charge)

    def take(self, key: bytes) -> tuple[bytes, int] | None:
        return self._take_if(key, lambda charge: True)

    def erase(self, key: bytes) -> None:
        self._cache.erase(key)

    def prune(self) -> None:
        self._cache.prune()

    def stats(self) -> CacheStats:
        return self._cache.stats()

    def _take_if(self, key: bytes, fits: Callable[[i64], bool]) -> tuple[bytes, int] | None:
        """take(), but an entry whose charge does not fit stays in the tier."""
        found = self._get(key)
        if found is None or not fits(found[1]):
            return None
        self.erase(key)
        return snappy.uncompress(found[0]), found[1]

    def _offer(self, key: bytes, stored: bytes, kind: i64) -> None:
        self._offers += 1
        shard = self._cache._shard(0)
        is_full = shard.usage + len(stored) + _ENTRY_OVERHEAD > shard.capacity
        if not is_full or self._offers % _OFFERS_PER_BLOCK == 0:
            self._put(key, stored, kind)

    def _put(self, key: bytes, packed: bytes, charge_or_codec: int) -> None:
        self._cache._keep(key, (packed, charge_or_codec), len(packed) + _ENTRY_OVERHEAD, False)

    def _get(self, key: bytes) -> Packed | None:
        return cast(Packed | None, self._cache._fetch(key))
