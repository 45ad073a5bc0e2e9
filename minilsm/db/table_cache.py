"""The cache of open tables, keyed by file number. Each has a charge of 1."""

from __future__ import annotations

import errno
from collections.abc import Callable
from typing import Final, final

from librt.strings import read_i64_le
from mypy_extensions import i64

from minilsm import fs
from minilsm.cache.lru import ShardedLRUCache
from minilsm.db.filenames import Directory
from minilsm.errors import ClosedError, StaleError, StorageError
from minilsm.table.lookup import Lookup, Trace
from minilsm.table.reader import ReadContext, Table

CLOSED: Final = "the database is closed"
_RECENT_KEYS_MASK: Final = 1023
_TABLES_PER_SHARD: Final = 32  # the least: in smaller shards, chance decides what is evicted


def _close_table(key: bytes, table: Table) -> None:
    table.close()


@final
class TableCache:
    def __init__(
        self,
        directory: Directory,
        capacity: int,
        context: ReadContext,
        explain_missing: Callable[[int], Exception],
        read_only: bool,
    ) -> None:
        shard_bits = min(4, max(capacity // _TABLES_PER_SHARD, 1).bit_length() - 1)
        self.cache: Final = ShardedLRUCache(capacity, shard_bits)
        self.context: Final = context
        self._directory: Final = directory
        self._explain_missing: Final = explain_missing
        self._recent_keys: Final = [bytes(8)] * (_RECENT_KEYS_MASK + 1)
        self._closed = False
        # Under a reader, the database may be destroyed and another built with the same file
        # numbers. That one has a new LOCK file.
        self._read_only: Final = read_only
        self.lock_stamp = fs.stamp(directory.lock) if read_only else None

    def get(self, file_number: i64, file_size: i64, lookup: Lookup) -> bool:
        handle = self.find_table(file_number, file_size, lookup.trace)
        try:
            return self.table(handle).get(lookup)
        finally:
            self.release(handle)

    def find_table(self, file_number: i64, file_size: i64, trace: Trace | None = None) -> object:
        """Return a handle that keeps the table open, for table() and then release()."""
        key = self._cache_key(file_number)
        handle = self.cache.lookup(key)
        if trace is not None:
            trace.table_cache(handle is not None)
        if handle is None:
            handle = self.cache.insert(key, self._open(file_number, file_size), 1, _close_table)
        return handle

    def table(self, handle: object) -> Table:
        table: Table = self.cache.value(handle)
        return table

    def release(self, handle: object) -> None:
        self.cache.release(handle)
        if self._closed:  # close() could not close a table that was in use
            self.cache.prune()

    def evict(self, file_number: i64) -> None:
        self.cache.erase(self._cache_key(file_number))

    def is_replaced(self) -> bool:
        return self._read_only and fs.stamp(self._directory.lock) != self.lock_stamp

    def missing(self, file_number: int) -> Exception:
        """The error for a table whose file is not there."""
        if self.is_replaced():
            return StaleError(f"{self._directory.path} has a new writer; call refresh()")
        return ClosedError(CLOSED) if self._closed else self._explain_missing(file_number)

    def close(self) -> None:
        self._closed = True
        self.cache.prune()

    def _cache_key(self, file_number: i64) -> bytes:
        """Remembered, since making the eight bytes anew is a twentieth of a warm read."""
        key = self._recent_keys[file_number & _RECENT_KEYS_MASK]
        if read_i64_le(key, 0) != file_number:
            key = int(file_number).to_bytes(8, "little")
            self._recent_keys[file_number & _RECENT_KEYS_MASK] = key
        return key

    def _open(self, file_number: i64, file_size: i64) -> Table:
        try:
            file = fs.ReadFile(self._directory.find_table(file_number))
        except StorageError as error:
            if error.errno != errno.ENOENT:
                raise
            raise self.missing(file_number) from None
        try:
            if self.is_replaced():
                raise self.missing(file_number)
            return Table(file, file_size, self.context)
        except BaseException:
            file.close()
            raise
