"""Writing a table file. format.py has the layout."""

from __future__ import annotations

from typing import Final, final

from librt.strings import BytesWriter
from mypy_extensions import i64, u32

from minilsm import fs
from minilsm.base.checksum import crc32c
from minilsm.base.coding import hash32
from minilsm.base.keys import Order
from minilsm.table.block_builder import BlockBuilder
from minilsm.table.bloom import FILTER_NAME, FilterBuilder
from minilsm.table.compression import INDEX_SLACK, KINDS, NONE, SNAPPY, compress
from minilsm.table.format import TRAILER_SIZE, encode_footer, encode_handle, write_trailer
from minilsm.table.large_value import pack_large_value
from minilsm.table.sizes import LARGE_BLOCK, LARGE_VALUE
from minilsm.table.summary import NOT_LONE, SUMMARY_NAME, SummaryBuilder

_WRITE_SIZE: Final = 1 << 18
_FIRST_TAG: Final = -0xFF  # 0xFFFF_FFFF_FFFF_FF01, the tag that sorts first among a key's entries
# The index holds the whole key of a lone entry, so the value must be this many times as long.
_LONE_VALUE_PER_KEY: Final = 16


@final
class TableLayout:
    """How new tables are to be written."""

    def __init__(
        self, order: Order, codec: str, block_size: i64, restart_interval: i64, bloom_bits: i64
    ) -> None:
        self.order: Final = order
        self.codec: Final = codec
        self.block_size: Final = block_size
        self.restart_interval: Final = restart_interval
        # A custom order may equate keys whose bytes, and so whose hashes, differ.
        self.bloom_bits: Final = bloom_bits if order.bytewise else 0


@final
class TableBuilder:
    """Takes entries in order. The caller owns the file, and syncs and closes it."""

    def __init__(self, file: fs.WriteFile, layout: TableLayout) -> None:
        self.file: Final = file
        self._layout: Final = layout
        self._data: Final = BlockBuilder(layout.restart_interval)
        self._index: Final = BlockBuilder(1)
        self._filter: Final = FilterBuilder(layout.bloom_bits) if layout.bloom_bits else None
        self._summary: Final = SummaryBuilder(layout.bloom_bits)
        self._unwritten: Final = BytesWriter()
        self._unindexed: bytes | None = None  # the last block's handle, until the next key comes
        self._large_value: Final[i64] = max(layout.block_size, LARGE_VALUE)
        self._last_hash: u32 = 0  # comparing hashes is quicker than comparing keys
        self.size: i64 = 0  # the bytes of all finished blocks
        self.entries: i64 = 0
        self.first_key = b""
        self.first_tag: i64 = 0
        self.last_key = b""
        self.last_tag: i64 = 0

    def add(self, key: bytes, tag: i64, value: bytes) -> None:
        is_large = len(value) >= self._large_value
        self._start_entry(key, tag, is_large)
        if is_large:
            is_lone = len(value) >= _LONE_VALUE_PER_KEY * len(key)
            self._end_data_block(self._add_large_entry(key, tag, value, is_lone), is_lone)
        else:
            self._data.add(key, tag, value)

    def copy(self, key: bytes, tag: i64, stored: bytes, kind: i64) -> None:
        """Add another table's lone entry (summary.py) as its block is stored."""
        self._start_entry(key, tag, True)
        self._end_data_block(self._store([stored], kind), True)

    def _start_entry(self, key: bytes, tag: i64, is_alone: bool) -> None:
        order = self._layout.order
        if self._data.size() >= (1 if is_alone else self._layout.block_size):
            self._end_data_block(self._add_block(self._data.finish(), self._layout.codec), False)
        if self._unindexed is not None:
            self._index_block(self._unindexed, order.separator(self.last_key, key))
        h = hash32(key)
        if self._filter is not None:
            self._filter.add(h)
        is_new = self.entries == 0 or (order.bytewise and h != self._last_hash)
        if is_new or not order.equal(key, self.last_key):
            self._summary.add_key(h, tag)
        self._last_hash = h
        if self.entries == 0:
            self.first_key = key
            self.first_tag = tag
        self.entries += 1
        self.last_key = key
        self.last_tag = tag

    def finish(self) -> None:
        if self._data.size() > 0:
            self._end_data_block(self._add_block(self._data.finish(), self._layout.codec), False)
        if self._unindexed is not None:
            self._index_block(self._unindexed, self.last_key)
        metaindex = BlockBuilder(1)
        if self._filter is not None:
            metaindex.add_plain(FILTER_NAME, self._add_block(self._filter.finish(), NONE))
        metaindex.add_plain(SUMMARY_NAME, self._add_block(self._summary.finish(self.entries), NONE))
        metaindex_handle = self._add_block(metaindex.finish(), NONE)
        # A reader might refuse to decompress a larger index.
        codec = self._layout.codec if self._index.size() < INDEX_SLACK else NONE
        index_handle = self._add_block(self._index.finish(), codec)
        footer = encode_footer(metaindex_handle, index_handle)
        self._unwritten.write(footer)
        self.size += len(footer)
        self._write()

    def _end_data_block(self, handle: bytes, is_lone: bool) -> None:
        if is_lone:
            self._summary.add_block(self.last_tag)
            self._index_block(handle, self.last_key)
        else:
            self._summary.add_block(NOT_LONE)
            self._unindexed = handle
        if self._filter is not None:
            self._filter.start_block(self.size)
        if len(self._unwritten) >= _WRITE_SIZE:
            self._write()

    def _index_block(self, handle: bytes, separator: bytes) -> None:
        tag = self.last_tag if separator == self.last_key else _FIRST_TAG
        self._index.add(separator, tag, handle)
        self._unindexed = None

    def _add_large_entry(self, key: bytes, tag: i64, value: bytes, is_lone: bool) -> bytes:
        """Write a block of one entry, and return its handle.

        A flush must succeed even when memory is short. The value is then stored uncompressed,
        which needs no copy.
        """
        head, tail = self._data.around(key, tag, len(value))
        codec = self._layout.codec
        pieces: list[bytes] | None = None
        try:
            if codec == SNAPPY and is_lone:
                pieces = pack_large_value(head, value)
            elif codec != NONE and (packed := compress(b"".join([head, value, tail]), codec)):
                pieces = [packed]
        except MemoryError:
            pass
        if pieces is None:
            return self._store([head, value, tail], 0)
        return self._store(pieces, KINDS[codec])

    def _add_block(self, contents: bytes, codec: str) -> bytes:
        packed = compress(contents, codec)
        return self._store([contents], 0) if packed is None else self._store([packed], KINDS[codec])

    def _store(self, pieces: list[bytes], kind: i64) -> bytes:
        """Append a block and its trailer, and return the block's handle."""
        size: i64 = 0
        crc = 0
        for piece in pieces:
            size += len(piece)
            crc = crc32c(piece, crc)
            if len(piece) < LARGE_BLOCK:
                self._unwritten.write(piece)
            else:
                self._write()
                self.file.append(piece)
        write_trailer(self._unwritten, crc, kind)
        offset = self.size
        self.size += size + TRAILER_SIZE
        return encode_handle(offset, size)

    def _write(self) -> None:
        if len(self._unwritten) > 0:
            self.file.append(self._unwritten.getvalue())
            self._unwritten.truncate(0)
