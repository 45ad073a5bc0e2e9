"""Thread-safe caches with pinning, usable on their own or as a database's `block_cache`.

They know nothing of tables, and import only the leaves.
"""

from minilsm.cache.base import Cache, SecondaryCache
from minilsm.cache.clock import HyperClockCache
from minilsm.cache.lru import ShardedLRUCache
from minilsm.cache.priority import Priority
from minilsm.cache.secondary import CompressedSecondaryCache
from minilsm.cache.sharded import ShardedCache
from minilsm.cache.stats import CacheStats
from minilsm.public import publish

__all__ = [
    "Cache",
    "CacheStats",
    "CompressedSecondaryCache",
    "HyperClockCache",
    "Priority",
    "SecondaryCache",
    "ShardedLRUCache",
]

publish(*map(globals().get, __all__), ShardedCache, home=__name__)
