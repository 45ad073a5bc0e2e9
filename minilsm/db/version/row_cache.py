"""The row cache: what a table holds for a key, keyed by the table and the key.

A table never changes, so nothing is ever invalidated; the rows of a table that is gone just age
out. A row is the table's newest entry for the key, so a lookup may use rows only if the lookup's
sequence number is late enough to see every entry of the table.
"""

from __future__ import annotations

from typing import Any, Final, cast, final

from mypy_extensions import i64

from minilsm.base.build import COMPILED
from minilsm.base.coding import MASK32
from minilsm.cache.base import Cache
from minilsm.cache.curve import ABSENT, Curve
from minilsm.cache.guarded import guarded
from minilsm.cache.sharded import ShardedCache
from minilsm.db.version.edit import FileMeta
from minilsm.table.lookup import Lookup

# A row is charged its size in memory. Besides the key and the value, that is the objects around
# them, and the key that S3-FIFO remembers after an eviction.
ROW_OVERHEAD: Final = 256 if COMPILED else 384

_DELETED: Final = False  # the row of a deletion


def _charge(lookup: Lookup) -> i64:
    return len(lookup.key) + (0 if lookup.value is None else len(lookup.value)) + ROW_OVERHEAD


@final
class RowCache:
    def __init__(self, cache: Cache) -> None:
        self.cache: Final = guarded(cache)
        self._ids: Final[dict[int, tuple[int, bytes]]] = {}  # file number -> (stamp, row_id)
        self._digest: Any = None
        if isinstance(cache, ShardedCache) and cache._key_size:  # the cache takes no other size
            from hashlib import blake2b

            self._digest = blake2b(digest_size=cache._key_size)

    def key(self, file: FileMeta, key: bytes) -> bytes:
        if not file.row_id:
            stamp, row_id = self._ids.get(file.number, (0, b""))  # refresh() makes new FileMetas
            if stamp != file.stamp or not row_id:
                row_id = self.cache.new_id().to_bytes(8, "little")
                self._ids[file.number] = file.stamp, row_id
            file.name_rows(row_id)
        if self._digest is None:
            return file.row_id + key
        digest = self._digest.copy()
        digest.update(file.row_id + key)
        return bytes(digest.digest())

    def get(self, row_key: bytes, lookup: Lookup) -> bool:
        row = self.cache._fetch(row_key)
        if lookup.trace is not None:
            lookup.trace.row_cache(row is not None)
        if row is None:
            return False
        lookup.value = None if row is _DELETED else cast(bytes, row)
        return True

    def keep(self, row_key: bytes, lookup: Lookup) -> None:
        row: object = _DELETED if lookup.value is None else lookup.value
        self.cache._keep(row_key, row, _charge(lookup), False)

    def forget_table(self, number: i64) -> None:
        self._ids.pop(number, None)


def note_row(curve: Curve, file: FileMeta, lookup: Lookup, found: bool) -> None:
    """Record an access in the row cache's hit-ratio curve, even if there is no row cache."""
    hash: i64 = int(lookup.hash)
    hash = ((hash ^ (file.number & 0xFFFFFF) * 0x9E3779B1) & MASK32) * 0x2C1B3C6D & MASK32
    hash = (hash ^ hash >> 15) * 0x297A2D39 & MASK32
    curve.access(hash ^ hash >> 15, _charge(lookup) if found else ABSENT, lookup.fill_cache)
