"""The frame of a table file.

table   = data block ... | filter block | metaindex block | index block | footer
block   = contents | codec: u8 | masked CRC-32C of contents and codec: u32
handle  = offset: varint | size of contents: varint
footer  = metaindex handle | index handle | zeros up to 40 bytes | magic: 8 bytes
"""

from __future__ import annotations

from typing import Final

from librt.strings import BytesWriter, read_u32_le, write_u32_le
from mypy_extensions import i64

from minilsm.checksum import checksum
from minilsm.coding import read_varint, write_varint
from minilsm.errors import CorruptionError
from minilsm.table.compression import compress, decompress

TRAILER_SIZE: Final = 5
FOOTER_SIZE: Final = 48
MAGIC: Final = bytes.fromhex("57fb808b247547db")

Extent = tuple[i64, i64]  # a decoded handle: offset and size


def encode_handle(offset: i64, size: i64) -> bytes:
    out = BytesWriter()
    write_varint(out, offset)
    write_varint(out, size)
    return out.getvalue()


def decode_handle(data: bytes, pos: i64, end: i64, file_size: i64) -> tuple[i64, i64, i64]:
    """Return offset, size and the next position. The block is known to lie inside the file."""
    offset, pos = read_varint(data, pos, end)
    size, pos = read_varint(data, pos, end)
    if offset > file_size or size > file_size - offset - TRAILER_SIZE:
        raise CorruptionError("a block handle points outside the file")
    return offset, size, pos


def encode_footer(metaindex_handle: bytes, index_handle: bytes) -> bytes:
    return (metaindex_handle + index_handle).ljust(FOOTER_SIZE - len(MAGIC), b"\0") + MAGIC


def decode_footer(footer: bytes, file_size: i64) -> tuple[Extent, Extent]:
    """Return where the metaindex and the index are."""
    if len(footer) != FOOTER_SIZE or not footer.endswith(MAGIC):
        raise CorruptionError("the table's footer is missing")
    end: i64 = FOOTER_SIZE - len(MAGIC)
    meta_offset, meta_size, pos = decode_handle(footer, 0, end, file_size)
    index_offset, index_size, pos = decode_handle(footer, pos, end, file_size)
    return (meta_offset, meta_size), (index_offset, index_size)


def write_block(out: BytesWriter, contents: bytes, codec: str) -> i64:
    """Append a block with its trailer, and return the size for its handle."""
    stored = compress(contents, codec)
    out.write(stored)
    write_u32_le(out, checksum(stored))
    return len(stored) - 1


def block_is_intact(data: bytes, start: i64, size: i64) -> bool:
    end = start + size + 1
    return end + 4 <= len(data) and checksum(data[start:end]) == read_u32_le(data, end)


def unwrap_block(data: bytes, start: i64, size: i64) -> bytes:
    """Check and decompress the block at data[start:]."""
    if not block_is_intact(data, start, size):
        short = start + size + TRAILER_SIZE > len(data)
        raise CorruptionError("the file ends inside a block" if short else "bad block checksum")
    return decompress(data[start : start + size], data[start + size])
