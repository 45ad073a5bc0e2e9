"""Source, the interface for walking sorted entries, and TableCursor, which walks a table."""

from __future__ import annotations

from collections.abc import Callable
from typing import Final, final

from mypy_extensions import i64

from minilsm.errors import CorruptionError
from minilsm.table.block import BlockCursor
from minilsm.table.format import TRAILER_SIZE, read_stored
from minilsm.table.reader import Block, Table
from minilsm.table.sizes import LARGE_BLOCK
from minilsm.table.summary import NOT_LONE

# How a cursor uses the block cache.
FILL_CACHE: Final = 0
READ_CACHE: Final = 1
BYPASS_CACHE: Final = 2  # for compactions, whose reads would distort eviction and statistics
COPY_LARGE: Final = 3  # as BYPASS_CACHE, and stored_block() hands out the blocks of lone entries

_MAX_READAHEAD: Final = 1 << 17


class Source:
    """Entries in order. After seek() only next() may follow, after seek_before() only prev().

    Each move returns whether the source is on an entry, which `key` and `tag` then describe.
    A source pins its current table and block in the caches until close(). The source may seek again
    after that.
    """

    def __init__(self) -> None:
        self.key = b""
        self.tag: i64 = 0
        # Whether this is a lone entry (summary.py), whose block is read only if value() is called.
        self.is_lone = False

    def seek(self, key: bytes | None) -> bool:
        """Go to the first entry whose user key is at or after `key`; None is before all."""
        raise NotImplementedError

    def seek_before(self, key: bytes | None) -> bool:
        """Go to the last entry whose user key is before `key`; None is after all."""
        raise NotImplementedError

    def next(self) -> bool:
        raise NotImplementedError

    def prev(self) -> bool:
        raise NotImplementedError

    def value(self) -> bytes:
        raise NotImplementedError

    def value_reader(self) -> Callable[[], bytes]:
        """On a lone entry, return a function that reads its value, even after further moves."""
        raise NotImplementedError

    def stored_block(self) -> tuple[bytes, i64] | None:
        """On a lone entry, return its checked block and codec byte, if they may be copied."""
        return None

    def close(self) -> None:
        pass


@final
class TableCursor(Source):
    """Walks one table, which the caller keeps open."""

    def __init__(self, table: Table, caching: i64) -> None:
        super().__init__()
        self._table: Final = table
        self._caching: Final = caching
        self._block: Final = BlockCursor(table.order)
        summary = table.summary()
        self._lone_tags: Final = summary if summary and summary.has_lone_entries else None
        self.number: i64 = 0  # of the current block
        self._large_value: bytes | None = None  # set while the current block is a LargeValue
        self._pin: object = None  # the block cache's handle
        # Raw bytes of the file. A walk reads further ahead the longer it lasts.
        self._window = b""
        self._window_start: i64 = 0
        self._readahead: i64 = 0
        self._forward = True

    def seek(self, key: bytes | None) -> bool:
        self._readahead = 0
        return self._forward_from(0 if key is None else self._table.find_for_seek(key), key)

    def seek_before(self, key: bytes | None) -> bool:
        self._readahead = 0
        last: i64 = self._table.index.count - 1
        number = last if key is None else min(last, self._table.find_for_seek(key))
        return self._backward_from(number, key)

    def seek_block(self, number: i64) -> bool:
        return self._forward_from(number, None)

    def next(self) -> bool:
        try:
            if not self.is_lone and self._block.next():
                return self._stand()
        except CorruptionError as error:
            raise self._with_location(error) from None
        return self._forward_from(self.number + 1, None)

    def prev(self) -> bool:
        try:
            if not self.is_lone and self._block.prev():
                return self._stand()
        except CorruptionError as error:
            raise self._with_location(error) from None
        return self._backward_from(self.number - 1, None)

    def value(self) -> bytes:
        if self.is_lone:
            self._load_lone_entry()
        return self._block.value() if self._large_value is None else self._large_value

    def stored_block(self) -> tuple[bytes, i64] | None:
        if self._caching != COPY_LARGE:
            return None
        offset, size = self._table.index.extent(self.number)
        try:
            return read_stored(self._table.read, offset, size)
        except CorruptionError as error:
            raise self._with_location(error) from None

    def close(self) -> None:
        pin, self._pin = self._pin, None
        if pin is not None:
            self._table.cache.release(pin)

    def offset(self) -> i64:
        """The file offset of the current block."""
        return self._table.index.offset(self.number)

    def _stand(self) -> bool:
        """Make the block cursor's entry the current one."""
        self.key = self._block.key
        self.tag = self._block.tag
        return True

    def _with_location(self, error: CorruptionError) -> CorruptionError:
        return self._table.corruption(error, self.offset())

    def _forward_from(self, number: i64, key: bytes | None) -> bool:
        try:
            while number < self._table.index.count:
                if self._try_lone_entry(number):
                    return True
                self._load(number, True)
                if self._block.seek(key):
                    return self._stand()
                number += 1
        except CorruptionError as error:
            raise self._with_location(error) from None
        self.close()
        return False

    def _backward_from(self, number: i64, key: bytes | None) -> bool:
        try:
            while number >= 0:
                if self._try_lone_entry(number):
                    if key is None or self._table.order.compare(self.key, key) < 0:
                        return True
                else:
                    self._load(number, False)
                    if self._block.seek_before(key):
                        return self._stand()
                number -= 1
        except CorruptionError as error:
            raise self._with_location(error) from None
        self.close()
        return False

    def _lone_tag(self, number: i64) -> i64:
        summary = self._lone_tags
        if summary is None:
            return NOT_LONE
        return summary.lone_tag(number)

    def _try_lone_entry(self, number: i64) -> bool:
        """If block `number` holds a lone entry, move to that entry without reading the block."""
        tag = self._lone_tag(number)
        self.is_lone = tag != NOT_LONE
        if self.is_lone:
            self._leave_for(number)
            self.key, self.tag = self._table.index.key(number), tag
        return self.is_lone

    def _load_lone_entry(self) -> None:
        block = self._block
        try:
            self._load(self.number, self._forward)
            if not (block.seek(None) and block.key == self.key and block.tag == self.tag):
                raise CorruptionError("the summary does not match this block")
        except CorruptionError as error:
            raise self._with_location(error) from None

    def _leave_for(self, number: i64) -> None:
        """Drop the current block before reading the next, so two large ones are never in memory."""
        self.close()
        self._block.unload()
        self._large_value, self.number = None, number

    def _load(self, number: i64, forward: bool) -> None:
        self._leave_for(number)
        self._forward = forward
        table = self._table
        handle = table.handle(number)
        uses, fills = self._caching <= READ_CACHE, self._caching == FILL_CACHE
        if uses:
            self._pin = table.cache._pin(handle.cache_key)
        block: Block
        if self._pin is not None:
            block = table.cache.value(self._pin)
        else:
            block = table.load_block(handle, self._read, uses, fills)
            if fills:
                self._pin = table.offer(handle, block, True)
        if uses:
            table.note_access(handle, block, fills)
        if isinstance(block, bytes):
            self._block.load(block)
        else:
            self._block.load(block.rest)
            self._large_value = block.value

    def _read(self, offset: i64, length: i64) -> bytes:
        start = offset - self._window_start
        if start < 0 or start + length > len(self._window):
            if self.is_lone or length >= LARGE_BLOCK or length == TRAILER_SIZE:
                return self._table.read(offset, length)
            extra = self._readahead if self._forward else min(self._readahead, offset)
            if self._lone_tags is not None:
                extra = self._short_of_lone_entries(extra)
            start = 0 if self._forward else extra
            self._window = self._table.read(offset - start, length + extra)
            self._window_start = offset - start
            self._readahead = min(2 * (self._readahead + length), _MAX_READAHEAD)
        return self._window[start : start + length]

    def _short_of_lone_entries(self, readahead: i64) -> i64:
        """Return how many of the next `readahead` bytes come before any lone entry."""
        index, number = self._table.index, self.number
        size: i64 = 0
        while size < readahead:
            number += 1 if self._forward else -1
            if not 0 <= number < index.count or self._lone_tag(number) != NOT_LONE:
                return size
            size += index.extent(number)[1] + TRAILER_SIZE
        return readahead


def read_lone_value(number: i64, caching: i64, table: Table) -> bytes:
    """Return the value of the lone entry in block `number`."""
    cursor = TableCursor(table, caching)
    try:
        cursor.seek_block(number)
        return cursor.value()
    finally:
        cursor.close()
