"""Thread-safe caches with pinning, usable on their own or as a database's `block_cache`.

They know nothing of tables, and import only base/ and errors.py.
"""

from typing import TYPE_CHECKING

from minilsm.base.public import publish
from minilsm.cache.base import Cache, SecondaryCache
from minilsm.cache.clock import HyperClockCache
from minilsm.cache.priority import Priority
from minilsm.cache.s3fifo import S3FIFOCache
from minilsm.cache.secondary import CompressedSecondaryCache
from minilsm.cache.sharded import InnerCache, ShardedCache
from minilsm.cache.tiered import ShardedLRUCache

__all__ = [
    "Cache",
    "CacheStats",
    "CompressedSecondaryCache",
    "HyperClockCache",
    "Priority",
    "S3FIFOCache",
    "SecondaryCache",
    "ShardedLRUCache",
]

if TYPE_CHECKING:
    from minilsm.cache.stats import CacheStats
else:

    def __getattr__(name: str) -> object:
        if name != "CacheStats":
            raise AttributeError(f"module 'minilsm.cache' has no attribute {name!r}")
        from minilsm.cache.stats import CacheStats  # on first use: see new_stats() in base.py

        return CacheStats

    def __dir__() -> list[str]:
        return __all__


publish(Cache, InnerCache, ShardedCache, Priority, SecondaryCache, home=__name__)
publish(CompressedSecondaryCache, HyperClockCache, S3FIFOCache, ShardedLRUCache, home=__name__)
