"""Writing a table file. format.py has the layout."""

from __future__ import annotations

from typing import Final, final

from librt.strings import BytesWriter
from mypy_extensions import i64

from minilsm import fs
from minilsm.keys import DELETE, Order
from minilsm.table.block_builder import BlockBuilder
from minilsm.table.bloom import FILTER_NAME, FilterBuilder
from minilsm.table.compression import NONE
from minilsm.table.format import TRAILER_SIZE, encode_footer, encode_handle, write_block

_WRITE_SIZE: Final = 1 << 17
_FIRST_TAG: Final = -0xFF  # 0xFFFF_FFFF_FFFF_FF01: before every entry of its user key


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
        self._unwritten: Final = BytesWriter()
        self.size: i64 = 0  # of the finished blocks
        self.entries: i64 = 0
        self.deletions: i64 = 0
        self.newest_deletion: i64 = 0  # its sequence number
        self.first_key = b""
        self.first_tag: i64 = 0
        self.last_key = b""
        self.last_tag: i64 = 0

    def add(self, key: bytes, tag: i64, value: bytes) -> None:
        if self._data.size() >= self._layout.block_size:
            self._end_data_block(self._layout.order.separator(self.last_key, key))
        if self._filter is not None:
            self._filter.add(key)
        self._data.add(key, tag, value)
        if self.entries == 0:
            self.first_key = key
            self.first_tag = tag
        self.entries += 1
        if tag & 0xFF == DELETE:
            self.deletions += 1
            self.newest_deletion = max(self.newest_deletion, tag >> 8)
        self.last_key = key
        self.last_tag = tag

    def finish(self) -> None:
        if self._data.size() > 0:
            self._end_data_block(self.last_key)
        metaindex = BlockBuilder(1)
        if self._filter is not None:
            metaindex.add_plain(FILTER_NAME, self._add_block(self._filter.finish(), NONE))
        metaindex_handle = self._add_block(metaindex.finish(), NONE)
        index_handle = self._add_block(self._index.finish(), self._layout.codec)
        footer = encode_footer(metaindex_handle, index_handle)
        self._unwritten.write(footer)
        self.size += len(footer)
        self._write()

    def _end_data_block(self, separator: bytes) -> None:
        handle = self._add_block(self._data.finish(), self._layout.codec)
        self._index.add(
            separator, self.last_tag if separator == self.last_key else _FIRST_TAG, handle
        )
        if self._filter is not None:
            self._filter.start_block(self.size)
        if len(self._unwritten) >= _WRITE_SIZE:
            self._write()

    def _add_block(self, contents: bytes, codec: str) -> bytes:
        offset = self.size
        size = write_block(self._unwritten, contents, codec)
        self.size += size + TRAILER_SIZE
        return encode_handle(offset, size)

    def _write(self) -> None:
        self.file.append(self._unwritten.getvalue())
        self._unwritten.truncate(0)
