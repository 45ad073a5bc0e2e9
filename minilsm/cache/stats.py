"""What a cache reports about itself."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class CacheStats:
    """Counts since the cache was made. Capacity and usage are in units of charge.

    A lookup that the second tier answers is a miss here and a hit in `secondary`.
    `rejections` are the blocks that a database's default block cache chose not to keep.
    """

    capacity: int = 0
    usage: int = 0
    pinned_usage: int = 0
    entries: int = 0
    hits: int = 0
    misses: int = 0
    inserts: int = 0
    evictions: int = 0
    secondary: CacheStats | None = None
    rejections: int = 0

    @property
    def hit_ratio(self) -> float:
        """Hits over lookups; 0 before the first lookup."""
        return self.hits / max(self.hits + self.misses, 1)
