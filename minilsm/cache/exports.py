"""The classes that users import from minilsm.cache."""

from minilsm.base.public import publish
from minilsm.cache.base import Cache as Cache
from minilsm.cache.base import SecondaryCache as SecondaryCache
from minilsm.cache.base import new_stats
from minilsm.cache.clock import HyperClockCache as HyperClockCache
from minilsm.cache.priority import Priority as Priority
from minilsm.cache.s3fifo import S3FIFOCache as S3FIFOCache
from minilsm.cache.secondary import CompressedSecondaryCache as CompressedSecondaryCache
from minilsm.cache.sharded import InnerCache, ShardedCache
from minilsm.cache.stats import CacheStats as CacheStats
from minilsm.cache.tiered import ShardedLRUCache as ShardedLRUCache

_BASES = (Cache, SecondaryCache, InnerCache, ShardedCache)
_CACHES = (CompressedSecondaryCache, HyperClockCache, S3FIFOCache, ShardedLRUCache)
PUBLISHED = {it.__name__: it for it in (*_BASES, *_CACHES, CacheStats, Priority)}

publish(*PUBLISHED.values(), home="minilsm.cache")
new_stats()  # so that a cache's stats() imports nothing later, when that could fail
