"""Reading the two blocks that list others: a table's index, and its metaindex."""

from __future__ import annotations

from typing import Final

from mypy_extensions import i64

from minilsm.errors import CorruptionError
from minilsm.keys import user_key
from minilsm.table.block import decode_block
from minilsm.table.compression import INDEX_SLACK
from minilsm.table.format import TRAILER_SIZE, Extent, Read, decode_handle, expand, read_stored

_SMALLEST_BLOCK: Final = 8  # with its trailer

Listed = list[tuple[bytes, int, int]]  # a key or name, and its block's offset and size


def read_meta_block(read: Read, path: str, extent: Extent) -> bytes:
    stored, kind = read_stored(read, extent[0], extent[1])
    return expand(stored, kind, path, INDEX_SLACK)


def read_metaindex(read: Read, path: str, extent: Extent, file_size: i64) -> Listed:
    listed: Listed = []
    block = read_meta_block(read, path, extent)
    for name, handle in decode_block(block, file_size // _SMALLEST_BLOCK):
        offset, size, _ = decode_handle(handle, 0, len(handle), file_size)
        listed.append((name, offset, size))
    return listed


def read_index(read: Read, path: str, extent: Extent, file_size: i64) -> Listed:
    """With user keys. The blocks do not overlap, so reading all of them reads the file once."""
    listed = read_metaindex(read, path, extent, file_size)
    end = 0
    for i in range(len(listed)):
        key, offset, size = listed[i]
        if offset < end:
            raise CorruptionError("the index lists blocks that overlap")
        listed[i] = user_key(key), offset, size
        end = offset + size + TRAILER_SIZE
    return listed
