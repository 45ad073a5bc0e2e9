"""The summary: a meta block of minilsm's own, which other implementations ignore.

    summary = bucket: 64 bytes ... | tag: u64 ... | counts | 0xFFFFFFFF: u32
    counts  = entries: u64 | live keys: u64 | last sequence: u64 | tags: u64 | probes: u8

The buckets are a Bloom filter for the whole table, so a lookup can ask it before it searches the
index. All the probes for one key fall into one bucket, and so cost about one miss in the
processor's cache. A table without filters has no buckets.

A *lone entry* is a put of a large value that has a block to itself, and whose key is that block's
key in the index. If the table has any, there is a tag for each data block: that of its lone entry,
or else 0. So a reader learns all of a lone entry but the value without reading its block.

A key is *live* if its newest entry in this table is a put. The last four bytes are an impossible
number of restarts, so that a search for the data blocks of a damaged table stops here.
"""

from __future__ import annotations

from typing import Final, final

from librt.strings import BytesWriter, read_i64_le, write_i64_le, write_u64_le
from librt.vecs import append, vec
from mypy_extensions import i64, u32, u64

from minilsm.base.coding import MASK32
from minilsm.base.keys import PUT, read_tag
from minilsm.errors import CorruptionError

SUMMARY_NAME: Final = b"minilsm.summary"
NOT_LONE: Final = 0

_END: Final = b"\xff\xff\xff\xff"
_COUNTS_SIZE: Final = 33
_BUCKET_SIZE: Final = 64
_MOST_BUCKETS: Final = 1 << 30
_MOST_PROBES: Final = 16
_BUCKET_FACTOR: Final = 0x85EBCA6B
_PROBE_FACTOR: Final = 0x9E3779B1
_MALFORMED: Final = "the table's summary is malformed"


def _bucket_start(h: u32, buckets: i64) -> i64:
    mixed: i64 = int((h * _BUCKET_FACTOR) & MASK32)
    return ((mixed * buckets) >> 32) * _BUCKET_SIZE


def _next_probe(h: u32) -> u32:
    """The top nine bits of the result are the number of a bit in the bucket."""
    return ((h ^ (h >> 15)) * _PROBE_FACTOR) & MASK32


@final
class SummaryBuilder:
    def __init__(self, bits_per_key: i64) -> None:
        self._bits_per_key: Final = bits_per_key
        self._hashes = vec[u32]()
        self._tags: Final = BytesWriter()
        self._has_lone_entry = False
        self._live_keys: i64 = 0
        self._last_tag: i64 = 0

    def add_key(self, h: u32, tag: i64) -> None:
        """Add a key, by its hash and the tag of its newest entry."""
        if self._bits_per_key > 0:
            self._hashes = append(self._hashes, h)
        if tag & 0xFF == PUT:
            self._live_keys += 1
        if tag > self._last_tag:
            self._last_tag = tag

    def add_block(self, lone_tag: i64) -> None:
        write_i64_le(self._tags, lone_tag)
        if lone_tag != NOT_LONE:
            self._has_lone_entry = True

    def finish(self, entries: i64) -> bytes:
        # The keys do not spread evenly over the buckets, which favours fewer probes than ln 2.
        probes: i64 = max(1, min(self._bits_per_key * 3 // 5, _MOST_PROBES))
        out = self._filter(probes)
        tags = self._tags.getvalue() if self._has_lone_entry else b""
        out.write(tags)
        write_i64_le(out, entries)
        write_i64_le(out, self._live_keys)
        write_i64_le(out, self._last_tag >> 8)
        write_i64_le(out, len(tags) // 8)
        out.append(int(probes))
        out.write(_END)
        return out.getvalue()

    def _filter(self, probes: i64) -> BytesWriter:
        bits: i64 = len(self._hashes) * self._bits_per_key
        buckets = (bits + 8 * _BUCKET_SIZE - 1) // (8 * _BUCKET_SIZE)
        words = vec[u64]([0] * int(buckets * _BUCKET_SIZE // 8))
        one: u64 = 1
        for h in self._hashes:
            start = _bucket_start(h, buckets) >> 3
            for _probe in range(probes):
                h = _next_probe(h)
                word: i64 = int(h >> 29)
                bit: u64 = int((h >> 23) & 63)
                words[start + word] |= one << bit
        out = BytesWriter()
        for it in words:
            write_u64_le(out, it)
        return out


@final
class Summary:
    def __init__(self, block: bytes, data_blocks: i64) -> None:
        counts: i64 = len(block) - len(_END) - _COUNTS_SIZE
        if counts < 0 or not block.endswith(_END):
            raise CorruptionError(_MALFORMED)
        self.entries: Final = read_i64_le(block, counts)
        self.live_keys: Final = read_i64_le(block, counts + 8)
        self.last_sequence: Final = read_i64_le(block, counts + 16)
        tags = read_i64_le(block, counts + 24)
        if tags != 0 and tags != data_blocks:
            raise CorruptionError(_MALFORMED)
        self._block: Final = block
        self._tags_start: Final = counts - 8 * tags
        self._buckets: Final = self._tags_start // _BUCKET_SIZE
        self._probes: Final[i64] = block[counts + 32]
        self.has_filter: Final = self._buckets > 0
        self.has_lone_entries: Final = tags > 0
        is_whole = self._tags_start % _BUCKET_SIZE == 0 and 0 <= self._buckets <= _MOST_BUCKETS
        is_possible = 0 <= self.live_keys <= self.entries < 1 << 48 and self.last_sequence >= 0
        if not (is_whole and is_possible and 1 <= self._probes <= _MOST_PROBES):
            raise CorruptionError(_MALFORMED)
        for number in range(tags):
            tag = read_tag(block, self._tags_start + 8 * number)
            if tag != NOT_LONE and tag & 0xFF != PUT:
                raise CorruptionError(_MALFORMED)

    def may_contain(self, h: u32) -> bool:
        """False only if the table has no key with hash `h`."""
        if not self.has_filter:
            return True
        block, start = self._block, _bucket_start(h, self._buckets)
        for _probe in range(self._probes):
            h = _next_probe(h)
            bit: i64 = int(h >> 23)
            byte: i64 = block[start + (bit >> 3)]
            if (byte >> (bit & 7)) & 1 == 0:
                return False
        return True

    def lone_tag(self, number: i64) -> i64:
        """The tag of the lone entry in data block `number`, or NOT_LONE."""
        if not self.has_lone_entries:
            return NOT_LONE
        return read_i64_le(self._block, self._tags_start + 8 * number)
