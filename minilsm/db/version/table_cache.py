"""The cache of open tables, keyed by file number. Each has a charge of 1.

A table that is in use stays in the cache beyond its capacity, but its descriptor does not: see
fs/descriptors.py.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Final, TypeVar, cast, final

from mypy_extensions import i64

from minilsm import fs
from minilsm.cache.curve import Curve
from minilsm.cache.shard import Handle
from minilsm.cache.tiered import ShardedLRUCache
from minilsm.db.filenames import Directory
from minilsm.db.version.edit import FileMeta, table_cache_key
from minilsm.db.version.row_cache import RowCache, note_row
from minilsm.errors import ClosedError
from minilsm.table.lookup import UNREAD, Lookup
from minilsm.table.reader import ReadContext, Table

_T = TypeVar("_T")

CLOSED: Final = "the database is closed"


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
        rows: RowCache | None,
        row_curve: Curve | None,
        maps_files: bool,
        is_shared: bool,
    ) -> None:
        self.capacity: Final = capacity
        self.rows: Final = rows
        self.row_curve: Final = row_curve
        # Of several shards, one would overflow while the others still had room.
        self.cache: Final = ShardedLRUCache(capacity, shard_bits=0)
        self.context: Final = context
        self._directory: Final = directory
        self._explain_missing: Final = explain_missing
        self._file_type: Final = fs.MappedFile if maps_files else fs.PooledFile
        self._is_shared: Final = is_shared
        self._descriptors: Final = fs.Pool(capacity)
        self._opened: Final[set[int]] = set()  # the numbers of all tables that may be in the cache
        self.has_missed = False  # a table's file was gone or replaced, so refresh() rereads all
        self._closed = False

    def get(self, file: FileMeta, lookup: Lookup) -> bool:
        """Ask the row cache, if there is one, and then the table."""
        rows = self.rows
        if rows is None or not lookup.may_use_row_cache:
            found = self._ask_table(file, lookup)
        else:
            row_key = rows.key(file, lookup.key)
            found = rows.get(row_key, lookup)
            if not found:
                found = self._ask_table(file, lookup)
                if found and lookup.fill_cache and lookup.value is not UNREAD:
                    rows.keep(row_key, lookup)
        if self.row_curve is not None and lookup.may_use_row_cache and lookup.value is not UNREAD:
            note_row(self.row_curve, file, lookup, found)
        if found and lookup.trace is not None:
            lookup.trace.answer(lookup.value)
        return found

    def _ask_table(self, file: FileMeta, lookup: Lookup) -> bool:
        handle = self.find_table(file, lookup)
        try:
            return self.table(handle).get(lookup)
        finally:
            self.release(handle)

    def with_table(self, file: FileMeta, action: Callable[[Table], _T]) -> _T:
        handle = self.find_table(file)
        try:
            return action(self.table(handle))
        finally:
            self.release(handle)

    def find_table(self, file: FileMeta, lookup: Lookup | None = None) -> Handle:
        """Return a handle that keeps the table open, for table() and then release()."""
        handle = self.cache._pin(file.cache_key)
        if handle is not None and self.table(handle).stamp != file.stamp:
            self.release(handle)  # another database has taken the path, and reuses the number
            handle = None
        if lookup is not None and lookup.trace is not None:
            lookup.trace.table_cache(handle is not None)
        if handle is None:
            table = self._open(file, lookup is None or not lookup.skips_filter)
            handle = cast(Handle, self.cache.insert(file.cache_key, table, 1, _close_table))
            self._opened.add(int(file.number))
        return handle

    def table(self, handle: Handle) -> Table:
        return cast(Table, handle.value)

    def release(self, handle: Handle) -> None:
        handle.shard.unpin(handle, False)
        if self._closed:  # close() could not close a table that was in use
            self.cache.prune()

    def evict(self, file_number: i64) -> None:
        self._opened.discard(int(file_number))
        self.cache.erase(table_cache_key(file_number))
        if self.rows is not None:
            self.rows.forget_table(file_number)

    def evict_all_but(self, numbers: set[int]) -> None:
        for number in self._opened - numbers:
            self.evict(number)

    def missing(self, number: int) -> Exception:
        """The error for a table whose file is not there, or is another one now."""
        self.has_missed = True
        return ClosedError(CLOSED) if self._closed else self._explain_missing(number)

    def forget_misses(self) -> None:
        self.has_missed = False

    def close(self) -> None:
        self._closed = True
        self.cache.prune()
        self.drop_descriptors()  # of tables that an interrupted call left pinned

    def drop_descriptors(self) -> None:
        self._descriptors.shed_all()

    def _open(self, meta: FileMeta, with_filter: bool) -> Table:
        path, gone = self._directory.find_table(meta.number), partial(self.missing, meta.number)
        # With shared=True there are no stamps, and the held LOCK file shows a swap of directories.
        check = self._directory.check_held if self._is_shared else None
        file = self._file_type(path, meta.stamp, self._descriptors, gone, meta.is_same, check)
        try:
            table = Table(file, meta.size, meta.stamp, self.context)
            if with_filter:
                table.read_meta_blocks()
            return table
        except BaseException:
            file.close()
            raise
