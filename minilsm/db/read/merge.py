"""Combining sources (see table/cursor.py): a run's tables end to end, and many runs interleaved."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Final, cast, final

from mypy_extensions import i64

from minilsm.base.keys import Order
from minilsm.cache.shard import Handle
from minilsm.db.version.table_cache import TableCache
from minilsm.db.version.version import SortedRun
from minilsm.table.cursor import Source, TableCursor, read_lone_value


@final
class RunCursor(Source):
    """Walks a sorted run, with one table open at a time."""

    def __init__(self, run: SortedRun, tables: TableCache, caching: i64) -> None:
        super().__init__()
        self._run: Final = run
        self._tables: Final = tables
        self._caching: Final = caching
        self._index: i64 = -1
        self._finished_bytes: i64 = 0  # the size of the tables that a forward walk has finished
        self._handle: Handle | None = None
        self._cursor: TableCursor | None = None

    def seek(self, key: bytes | None) -> bool:
        return self._forward_from(0 if key is None else self._run.largest.find(key), key)

    def seek_before(self, key: bytes | None) -> bool:
        index: i64 = len(self._run.files) - 1
        if key is not None:
            index = self._run.largest.find(key)
            if not self._run.covers(index, key):
                index -= 1
        return self._backward_from(index, key)

    def next(self) -> bool:
        cursor = cast(TableCursor, self._cursor)
        if cursor.next():
            return self._stand(cursor)
        self._finished_bytes += self._run.files[self._index].size
        return self._forward_from(self._index + 1, None)

    def prev(self) -> bool:
        cursor = cast(TableCursor, self._cursor)
        return self._stand(cursor) if cursor.prev() else self._backward_from(self._index - 1, None)

    def value(self) -> bytes:
        return cast(TableCursor, self._cursor).value()

    def value_reader(self) -> Callable[[], bytes]:
        read = partial(read_lone_value, cast(TableCursor, self._cursor).number, self._caching)
        return partial(self._tables.with_table, self._run.files[self._index], read)

    def stored_block(self) -> tuple[bytes, i64] | None:
        return cast(TableCursor, self._cursor).stored_block()

    def bytes_passed(self) -> i64:
        """How far a walk forwards has come, in bytes of the tables."""
        cursor = self._cursor
        return self._finished_bytes + (0 if cursor is None else cursor.offset())

    def close(self) -> None:
        cursor, self._cursor = self._cursor, None
        if cursor is not None:
            cursor.close()
        handle, self._handle = self._handle, None
        if handle is not None:
            self._tables.release(handle)

    def _stand(self, cursor: TableCursor) -> bool:
        self.key = cursor.key
        self.tag = cursor.tag
        self.is_lone = cursor.is_lone
        return True

    def _open(self, index: i64) -> TableCursor:
        cursor = self._cursor
        if cursor is None or index != self._index:
            self.close()
            file = self._run.files[index]
            self._index = index
            self._handle = self._tables.find_table(file)
            cursor = self._cursor = TableCursor(self._tables.table(self._handle), self._caching)
        return cursor

    def _forward_from(self, index: i64, key: bytes | None) -> bool:
        while index < len(self._run.files):
            cursor = self._open(index)
            if cursor.seek(key):
                return self._stand(cursor)
            self._finished_bytes += self._run.files[index].size
            index += 1
        self.close()
        return False

    def _backward_from(self, index: i64, key: bytes | None) -> bool:
        while index >= 0:
            cursor = self._open(index)
            if cursor.seek_before(key):
                return self._stand(cursor)
            index -= 1
        self.close()
        return False


@final
class Merge:
    """Interleaves sources. Each move returns the source that stands on the next entry, or None.

    The sources that have entries left are kept in a heap, the next one first.
    """

    def __init__(self, sources: list[Source], order: Order) -> None:
        self._sources: Final = sources
        self._order: Final = order
        self._heap: Final[list[Source]] = []
        self._forward = True

    def seek(self, key: bytes | None) -> Source | None:
        return self._start(key, True)

    def seek_before(self, key: bytes | None) -> Source | None:
        return self._start(key, False)

    def advance(self) -> Source | None:
        """Move on in the direction of the seek."""
        heap = self._heap
        source = heap[0]
        if not (source.next() if self._forward else source.prev()):
            source = heap.pop()
            if not heap:
                return None
            heap[0] = source
        return source if len(heap) == 1 else self._sink(source, 0)

    def close(self) -> None:
        self._heap.clear()
        for source in self._sources:
            source.close()

    def _start(self, key: bytes | None, forward: bool) -> Source | None:
        self._forward = forward
        heap = self._heap
        heap.clear()
        for source in self._sources:
            if source.seek(key) if forward else source.seek_before(key):
                heap.append(source)
        place: i64 = len(heap) >> 1
        while place > 0:
            place -= 1
            self._sink(heap[place], place)
        return heap[0] if heap else None

    def _sink(self, source: Source, place: i64) -> Source:
        """Move `source` down from `place` to where it belongs; return the first of the heap."""
        heap = self._heap
        count: i64 = len(heap)
        while (child := 2 * place + 1) < count:
            other = heap[child]
            if child + 1 < count and self._precedes(heap[child + 1], other):
                child += 1
                other = heap[child]
            if not self._precedes(other, source):
                break
            heap[place] = other
            heap[child] = source
            place = child
        return heap[0]

    def _precedes(self, a: Source, b: Source) -> bool:
        gap = self._order.compare(a.key, b.key)
        if gap == 0:
            gap = b.tag - a.tag
        return (gap < 0) == self._forward
