"""LevelDB's filter block: one Bloom filter for each 2 KiB of the file's data blocks.

minilsm writes it for other readers, and reads it only in a table that has no summary (summary.py).

    block  = filter ... | filter's offset: u32 ... | offset of those offsets: u32 | lg(2 KiB): u8
    filter = bits | number of probes: u8

A key's probes are h, h + d, h + 2d, ... where h is its hash and d is h rotated by 17 bits.
"""

from __future__ import annotations

from typing import Final, final

from librt.strings import BytesWriter, read_u32_le, write_u32_le
from librt.vecs import append, vec
from mypy_extensions import i64, u8, u32

from minilsm.base.coding import MASK32
from minilsm.errors import CorruptionError

FILTER_NAME: Final = b"filter.leveldb.BuiltinBloomFilter2"

_BIT: Final = b"\x01\x02\x04\x08\x10\x20\x40\x80"
_RANGE_BITS: Final = 11
_MAX_PROBES: Final = 30  # a larger count marks a future encoding, which matches every key


def _delta(h: u32) -> u32:
    return ((h >> 17) | (h << 15)) & MASK32


@final
class FilterBuilder:
    def __init__(self, bits_per_key: i64) -> None:
        self._bits_per_key: Final = bits_per_key
        self._probes: Final[i64] = max(1, min(_MAX_PROBES, bits_per_key * 69 // 100))
        self._filters: Final = BytesWriter()
        self._offsets: Final = BytesWriter()
        self._hashes = vec[u32]()

    def add(self, h: u32) -> None:
        self._hashes = append(self._hashes, h)

    def start_block(self, offset: i64) -> None:
        """The keys that follow belong to the data block at `offset`."""
        while len(self._offsets) >> 2 < offset >> _RANGE_BITS:
            self._emit_filter()

    def finish(self) -> bytes:
        if len(self._hashes) > 0:
            self._emit_filter()
        out = self._filters
        offsets_start = int(len(out))
        out.write(self._offsets.getvalue())
        write_u32_le(out, offsets_start)
        out.append(_RANGE_BITS)
        return out.getvalue()

    def _emit_filter(self) -> None:
        out = self._filters
        start: i64 = len(out)
        write_u32_le(self._offsets, int(start))
        hashes = self._hashes
        if len(hashes) == 0:
            return
        size = (max(64, int(len(hashes) * self._bits_per_key)) + 7) // 8
        out.write(b"\0" * size)
        bits: u32 = size * 8
        for h in hashes:
            delta = _delta(h)
            for _probe in range(self._probes):
                bit: i64 = int(h % bits)
                mask: u8 = _BIT[bit & 7]
                out[start + (bit >> 3)] = out[start + (bit >> 3)] | mask
                h = (h + delta) & MASK32
        out.append(int(self._probes))
        self._hashes = vec[u32](capacity=2 * len(hashes))


@final
class Filter:
    def __init__(self, block: bytes) -> None:
        size: i64 = len(block)
        if size < 5 or int(read_u32_le(block, size - 5)) > size - 5 or block[size - 1] > 62:
            raise CorruptionError("the filter block is malformed")
        self._block: Final = block
        self._offsets: Final[i64] = int(read_u32_le(block, size - 5))
        self._range_bits: Final[i64] = block[size - 1]
        self._count: Final = (size - 5 - self._offsets) >> 2

    def may_contain(self, block_offset: i64, h: u32) -> bool:
        """False only if the data block at `block_offset` has no key with hash `h`."""
        index = block_offset >> self._range_bits
        if index >= self._count:
            return True
        block = self._block
        start: i64 = int(read_u32_le(block, self._offsets + 4 * index))
        end: i64 = int(read_u32_le(block, self._offsets + 4 * index + 4))
        if end > self._offsets or end - start < 2 or end - start >= 1 << 29:
            return True
        probes: i64 = block[end - 1]
        if probes > _MAX_PROBES:
            return True
        bits: u32 = int((end - start - 1) * 8)
        delta = _delta(h)
        for _probe in range(probes):
            bit: i64 = int(h % bits)
            byte: i64 = block[start + (bit >> 3)]
            if (byte >> (bit & 7)) & 1 == 0:
                return False
            h = (h + delta) & MASK32
        return True
