"""A block of one large entry, which a compaction can copy as it is stored.

Without this, random writes of 100 KB take 1.15 times as long, or 1.7 times if the values compress.

The compaction needs only the entry's key, which is in the block's first bytes. So only those bytes
are decompressed, by the rules of snappy's format_description.txt.
"""

from __future__ import annotations

from typing import Final, final

from librt.strings import BytesWriter
from mypy_extensions import i64

from minilsm.base.coding import read_varint
from minilsm.base.keys import TAG_SIZE, read_tag
from minilsm.errors import CorruptionError

_HEAD: Final = 256
_RESTARTS_SIZE: Final = 8  # one offset, and their count


@final
class LoneEntry:
    def __init__(self, stored: bytes, kind: i64, key: bytes, tag: i64) -> None:
        self.stored: Final = stored
        self.kind: Final = kind
        self.key: Final = key
        self.tag: Final = tag


def as_lone_entry(stored: bytes, kind: i64, stored_size: i64) -> LoneEntry | None:
    """Return the block's only entry, or None unless the first bytes show that there is just one.

    `stored` may be only the first KiB of the block's `stored_size` bytes.
    """
    try:
        if kind == 0:
            head, size = stored[:_HEAD], int(stored_size)
        elif kind == 1:
            head, size = _snappy_head(stored)
        else:
            return None
        shared, pos = read_varint(head, 0, len(head))
        key_size, pos = read_varint(head, pos, len(head))
        value_size, pos = read_varint(head, pos, len(head))
        if shared != 0 or not TAG_SIZE <= key_size <= len(head) - pos:
            return None
        end = pos + key_size
        if value_size != size - end - _RESTARTS_SIZE:
            return None
        return LoneEntry(stored, kind, head[pos : end - TAG_SIZE], read_tag(head, end - TAG_SIZE))
    except (CorruptionError, IndexError):
        return None


def _snappy_head(stored: bytes) -> tuple[bytes, int]:
    """Return the decompressed start of a snappy block, and the block's whole uncompressed size."""
    total, pos = read_varint(stored, 0, len(stored))
    out = BytesWriter()
    while len(out) < _HEAD and pos < len(stored):
        tag: i64 = stored[pos]
        kind, size = tag & 3, (tag >> 2) + 1
        width = max(size - 60, 0) if kind == 0 else 4 if kind == 3 else kind
        number: i64 = int.from_bytes(stored[pos + 1 : pos + 1 + width], "little")
        pos += 1 + width
        if kind == 0:  # a literal
            size = number + 1 if width > 0 else size
            out.write(stored[pos : pos + min(size, _HEAD)])
            pos += size
            continue
        if kind == 1:  # kinds 1 to 3 copy `size` bytes from `number` bytes back
            size, number = ((tag >> 2) & 7) + 4, (tag >> 5) << 8 | number
        if not 0 < number <= len(out):
            raise CorruptionError("a copy from before the start")
        for _ in range(size):
            out.append(out[len(out) - number])
    return out.getvalue(), total
