"""Thread-safe caches with pinning, usable on their own or as a database's `block_cache`."""

from minilsm.cache.base import Cache, SecondaryCache
from minilsm.cache.clock import HyperClockCache
from minilsm.cache.lru import ShardedLRUCache
from minilsm.cache.priority import Priority
from minilsm.cache.secondary import CompressedSecondaryCache
from minilsm.cache.stats import CacheStats

__all__ = [
    "Cache",
    "CacheStats",
    "CompressedSecondaryCache",
    "HyperClockCache",
    "Priority",
    "SecondaryCache",
    "ShardedLRUCache",
]
