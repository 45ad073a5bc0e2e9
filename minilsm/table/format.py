"""The layout of a table file.

table   = data block ... | filter block | summary | metaindex block | index block | footer
block   = contents | codec: u8 | masked CRC-32C of contents and codec: u32
handle  = offset: varint | size of contents: varint
footer  = metaindex handle | index handle | zeros up to 40 bytes | magic: 8 bytes
"""

from __future__ import annotations

import errno
import re
from collections.abc import Callable
from typing import Final

from librt.strings import BytesWriter, read_u32_le, write_u32_le
from mypy_extensions import i64, u32

from minilsm.base.checksum import crc32c, extend, mask
from minilsm.base.coding import read_varint, write_varint
from minilsm.errors import CorruptionError, StorageError, UnsupportedError
from minilsm.table.compression import DATA_SLACK, decompress
from minilsm.table.sizes import LARGE_BLOCK

TRAILER_SIZE: Final = 5
FOOTER_SIZE: Final = 48
MAGIC: Final = bytes.fromhex("57fb808b247547db")

_LARGEST_FIRST_BLOCK: Final = 1 << 23
_SEARCH_STEP: Final = 1 << 16
_CODEC_BYTE: Final = re.compile(rb"[\x00\x01\x02\x04]")

Read = Callable[[int, int], bytes]  # read(offset, size) returns bytes of a file
Extent = tuple[i64, i64]  # a decoded handle: offset and size


def encode_handle(offset: i64, size: i64) -> bytes:
    out = BytesWriter()
    write_varint(out, offset)
    write_varint(out, size)
    return out.getvalue()


def decode_handle(data: bytes, pos: i64, end: i64, file_size: i64) -> tuple[i64, i64, i64]:
    """Return offset, size and the next position. Raise unless the block lies inside the file."""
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


def write_trailer(out: BytesWriter, crc: u32, kind: i64) -> None:
    """`crc` is that of the contents as stored."""
    out.append(int(kind))
    write_u32_le(out, mask(extend(crc, kind)))


def check_trailer(crc: u32, trailer: bytes, at: i64) -> i64:
    """Check the CRC of a block's contents against trailer[at:], and return the codec byte."""
    if at + TRAILER_SIZE > len(trailer):
        raise CorruptionError("the file ends inside a block")
    kind: i64 = trailer[at]
    if mask(extend(crc, kind)) != read_u32_le(trailer, at + 1):
        raise CorruptionError("bad block checksum")
    return kind


def read_stored(read: Read, offset: i64, size: i64) -> tuple[bytes, i64]:
    """A block's checked contents as stored, and its codec byte."""
    if size >= LARGE_BLOCK:  # a second read is cheaper than a copy
        stored = read(offset, size)
        return stored, check_trailer(crc32c(stored), read(offset + size, TRAILER_SIZE), 0)
    data = read(offset, size + TRAILER_SIZE)
    stored = data[:size]
    return stored, check_trailer(crc32c(stored), data, size)


def size_of_block_at(read: Read, offset: int, end: int) -> int | None:
    """Find a block's size without an index: search for a trailer that matches the bytes so far."""
    crc = 0
    for start in range(offset, end, _SEARCH_STEP):
        data, done = read(start, _SEARCH_STEP + 4), 0
        for candidate in _CODEC_BYTE.finditer(data, 0, len(data) - 4):
            after = candidate.end()
            crc, done = crc32c(data[done:after], crc), after
            if mask(crc) == read_u32_le(data, after):
                return start + after - 1 - offset
        crc = crc32c(data[done:_SEARCH_STEP], crc)
    return None


def starts_with_block(read: Read, file_size: int) -> bool:
    """Whether a file starts with a valid block. This recognizes a table that lost its footer."""
    if not any(read(0, 8)):  # no block starts with eight zeros, and zeros are slow to search
        return False
    return size_of_block_at(read, 0, min(file_size, _LARGEST_FIRST_BLOCK)) is not None


def expand(stored: bytes, kind: i64, path: str, slack: i64 = DATA_SLACK) -> bytes:
    """Call decompress(), and name the file if the codec is unsupported or memory runs out."""
    try:
        return decompress(stored, kind, slack)
    except UnsupportedError as error:
        raise UnsupportedError(f"{path} uses {error}") from None
    except MemoryError:
        raise StorageError(errno.ENOMEM, "a block does not fit in memory", path) from None
