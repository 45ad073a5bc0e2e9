"""A block of one large entry, stored so that reading makes no needless copy of the value.

    head  = 0 | key size: varint | value size: varint | internal key
    value
    tail  = restart offset 0: u32 | 1 restart: u32

Uncompressed, the block is read in three pieces and checked as one. Without that, a get takes 3%
longer for a value of 100 KB, and 21% longer for one of 1 MB.

With snappy, the value is compressed alone, and the head and the tail are added as *literals* (see
snappy's format_description.txt). Any decoder reads the result as the whole block, and minilsm
decompresses just the middle, straight into the object that it returns:

    stored = block size: varint | literal of the head | the value's elements | literal of the tail
"""

from __future__ import annotations

from typing import Final, final

from librt.strings import BytesWriter, read_u32_le, write_u32_le
from mypy_extensions import i64, mypyc_attr

from minilsm.base.checksum import crc32c
from minilsm.base.coding import read_varint, write_varint
from minilsm.base.keys import TAG_SIZE
from minilsm.errors import CorruptionError
from minilsm.table.compression import KINDS, SNAPPY, compress
from minilsm.table.format import TRAILER_SIZE, Read, check_trailer, expand
from minilsm.table.sizes import LARGE_VALUE

_TAIL: Final = b"\0\0\0\0\1\0\0\0"
_TAIL_SIZE: Final = 8
_TAIL_LITERAL: Final = b"\x1c" + _TAIL
_LONG_LITERAL: Final = 0xFC  # its length, less one, follows in four bytes
_USUAL_HEAD: Final = 256


@final
@mypyc_attr(acyclic=True)
class LargeValue:
    """A block of one entry. `rest` is the block as it would be if `value` were empty."""

    def __init__(self, internal_key: bytes, value: bytes) -> None:
        rest = BytesWriter()
        rest.append(0)
        write_varint(rest, len(internal_key))
        rest.append(0)
        rest.write(internal_key)
        rest.write(_TAIL)
        self.rest: Final = rest.getvalue()
        self.value: Final = value


def _parse_head(data: bytes, start: i64, block_size: i64) -> tuple[i64, i64]:
    """Return where the internal key starts and ends; (0, 0) unless the entry fills the block."""
    try:
        shared, key_start = read_varint(data, start, len(data))
        key_size, key_start = read_varint(data, key_start, len(data))
        value_size, key_start = read_varint(data, key_start, len(data))
    except CorruptionError:
        return 0, 0
    room = block_size - _TAIL_SIZE - (key_start - start)
    if shared != 0 or key_size > room or value_size != room - key_size:
        return 0, 0
    return key_start, key_start + key_size


def read_large_value(read: Read, offset: i64, size: i64) -> LargeValue | None:
    """Read an uncompressed block. Return None if it is compressed, or has several entries."""
    end = size - _TAIL_SIZE
    tail = read(offset + end, _TAIL_SIZE + TRAILER_SIZE)
    if not tail.startswith(_TAIL + b"\0"):
        return None
    head = read(offset, _USUAL_HEAD)
    key_start, value_start = _parse_head(head, 0, size)
    if value_start == 0:
        return None
    head = head[:value_start] if value_start <= len(head) else read(offset, value_start)
    value = read(offset + value_start, end - value_start)
    check_trailer(crc32c(_TAIL, crc32c(value, crc32c(head))), tail, _TAIL_SIZE)
    return LargeValue(head[key_start:], value)


def pack_large_value(head: bytes, value: bytes) -> list[bytes] | None:
    """Return the pieces of the snappy block, or None if the value does not compress."""
    packed = compress(value, SNAPPY)
    if packed is None:
        return None
    start = BytesWriter()
    write_varint(start, len(head) + len(value) + _TAIL_SIZE)
    start.append(_LONG_LITERAL)
    write_u32_le(start, len(head) - 1)
    start.write(head)
    _, elements = read_varint(packed, 0, len(packed))
    return [start.getvalue(), packed[elements:], _TAIL_LITERAL]


def unpack_large_value(stored: bytes, kind: i64, path: str) -> LargeValue | None:
    """Decompress a checked block. Return None unless pack_large_value() could have made it."""
    if kind != 1 or not stored.endswith(_TAIL_LITERAL):
        return None
    end: i64 = len(stored) - len(_TAIL_LITERAL)
    block_size, literal = read_varint(stored, 0, len(stored))
    if block_size < LARGE_VALUE or literal + 5 > end or stored[literal] != _LONG_LITERAL:
        return None
    head_start = literal + 5
    head_size: i64 = int(read_u32_le(stored, literal + 1)) + 1
    key_start, elements = _parse_head(stored, head_start, block_size)
    if elements != head_start + head_size or elements > end:
        return None
    value_size = BytesWriter()
    write_varint(value_size, block_size - head_size - _TAIL_SIZE)
    pieces: list[bytes | memoryview] = [value_size.getvalue(), memoryview(stored)[elements:end]]
    try:
        value = expand(b"".join(pieces), KINDS[SNAPPY], path)
    except CorruptionError:  # another encoder's elements may refer back to the head
        return None
    return LargeValue(stored[key_start:elements], value)


def peek_entry(read: Read, offset: i64, size: i64) -> tuple[bytes, bytes] | None:
    """Return the internal key and the value's first bytes, if a block shows that it has one entry.

    The rest of the block is not read, so the checksum is not verified.
    """
    kind, head, block_size = read(offset + size, 1), read(offset, 4 * _USUAL_HEAD), size
    try:
        if kind == b"\1":
            head, block_size = _snappy_head(head)
        elif kind != b"\0":
            return None
    except CorruptionError:
        return None
    start, end = _parse_head(head, 0, block_size)
    return (head[start:end], head[end:]) if start + TAG_SIZE <= end <= len(head) else None


def _snappy_head(stored: bytes) -> tuple[bytes, i64]:
    """Return the decompressed start of a snappy block, and the block's whole uncompressed size."""
    total, pos = read_varint(stored, 0, len(stored))
    out = BytesWriter()
    while len(out) < _USUAL_HEAD and pos < len(stored):
        tag: i64 = stored[pos]
        kind, size = tag & 3, (tag >> 2) + 1
        width = max(size - 60, 0) if kind == 0 else 4 if kind == 3 else kind
        number: i64 = int.from_bytes(stored[pos + 1 : pos + 1 + width], "little")
        pos += 1 + width
        if kind == 0:  # a literal
            size = number + 1 if width > 0 else size
            out.write(stored[pos : pos + min(size, _USUAL_HEAD)])
            pos += size
            continue
        if kind == 1:  # kinds 1 to 3 copy `size` bytes from `number` bytes back
            size, number = ((tag >> 2) & 7) + 4, (tag >> 5) << 8 | number
        if not 0 < number <= len(out):
            raise CorruptionError("a copy from before the start")
        for _ in range(size):
            out.append(out[len(out) - number])
    return out.getvalue(), total
