"""Thread-safe caches with pinning, usable on their own or as a database's `block_cache`.

They know nothing of tables, and import only base/ and errors.py.
"""

from typing import TYPE_CHECKING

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
    from minilsm.cache.exports import (
        Cache,
        CacheStats,
        CompressedSecondaryCache,
        HyperClockCache,
        Priority,
        S3FIFOCache,
        SecondaryCache,
        ShardedLRUCache,
    )
else:
    # The first use of a public name imports them all. The engine imports only the modules it needs.
    def __getattr__(name: str) -> object:
        if name not in (*__all__, "InnerCache", "ShardedCache"):
            raise AttributeError(f"module 'minilsm.cache' has no attribute {name!r}")
        from minilsm.cache.exports import PUBLISHED

        globals().update(PUBLISHED)
        return PUBLISHED[name]

    def __dir__() -> list[str]:
        return __all__
