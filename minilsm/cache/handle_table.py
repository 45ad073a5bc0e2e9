"""The LRU cache's entries, and the hash table that finds them.

Buckets are chained through `next_hash`. Their number is a power of two and doubles when entries
outnumber them, so a chain averages at most one entry. The shard's lock guards everything here.
"""

from __future__ import annotations

from typing import final

from mypy_extensions import i64

from minilsm.cache.sharded import Handle, Shard


@final
class LRUHandle(Handle):
    def __init__(
        self, shard: Shard, key: bytes, hash: i64, value: object, charge: i64, deleter: object
    ) -> None:
        super().__init__(shard, key, hash, value, charge, deleter)
        self.refs: i64 = 0  # one for each pin, and one for the cache while `in_cache`
        self.in_cache = False
        self.favoured = False  # high priority, or hit since it was inserted
        self.in_pool = False  # in the high-priority part of the lru list
        self.next_hash: LRUHandle | None = None
        self.next: LRUHandle | None = None  # both None when it is in no list
        self.prev: LRUHandle | None = None

    def pinned(self) -> bool:
        return self.refs > (1 if self.in_cache else 0)


@final
class HandleTable:
    def __init__(self) -> None:
        self.buckets: list[LRUHandle | None] = [None] * 4
        self.count: i64 = 0

    def lookup(self, key: bytes, hash: i64) -> LRUHandle | None:
        entry = self.buckets[hash & (len(self.buckets) - 1)]
        while entry is not None and (entry.hash != hash or entry.key != key):
            entry = entry.next_hash
        return entry

    def insert(self, entry: LRUHandle) -> None:
        """Add an entry whose key is not in the table."""
        _push(self.buckets, entry)
        self.count += 1
        if self.count > len(self.buckets):
            self._grow()

    def remove(self, entry: LRUHandle) -> None:
        """Take out this very entry, if it is in the table."""
        index = entry.hash & (len(self.buckets) - 1)
        before = self.buckets[index]
        if before is entry:
            self.buckets[index] = entry.next_hash
        else:
            while before is not None and before.next_hash is not entry:
                before = before.next_hash
            if before is None:
                return
            before.next_hash = entry.next_hash
        entry.next_hash = None
        self.count -= 1

    def _grow(self) -> None:
        """In place, since a new list could start the collector."""
        buckets = self.buckets
        before = len(buckets)
        for _ in range(before):
            buckets.append(None)
        for index in range(before):
            entry, buckets[index] = buckets[index], None
            while entry is not None:
                following = entry.next_hash
                _push(buckets, entry)
                entry = following


def _push(buckets: list[LRUHandle | None], entry: LRUHandle) -> None:
    index = entry.hash & (len(buckets) - 1)
    entry.next_hash = buckets[index]
    buckets[index] = entry
