"""An open table: its index and summary in memory, its data blocks through the block cache."""

from __future__ import annotations

from typing import Final, cast, final

from librt.strings import BytesWriter, write_i64_le, write_u64_le
from mypy_extensions import i64, mypyc_attr, u32, u64

from minilsm import fs
from minilsm.base.coding import MASK32, hash32
from minilsm.base.keys import Order
from minilsm.cache.base import Cache
from minilsm.cache.curve import Curve
from minilsm.cache.guarded import guarded
from minilsm.cache.selective import SelectiveCache
from minilsm.cache.tiered import compressed_tier
from minilsm.errors import CorruptionError
from minilsm.table.block import search_block
from minilsm.table.bloom import FILTER_NAME, Filter
from minilsm.table.compression import codec_of
from minilsm.table.decoded_index import decoded
from minilsm.table.format import FOOTER_SIZE, Extent, Read, decode_footer, expand, read_stored
from minilsm.table.index import Index, StoredIndex, read_meta_block, read_metaindex
from minilsm.table.large_value import LargeValue, read_large_value, unpack_large_value
from minilsm.table.lookup import UNREAD, Lookup
from minilsm.table.sizes import LARGE_BLOCK
from minilsm.table.summary import NOT_LONE, SUMMARY_NAME, Summary

# A cached block is charged its size in memory: its bytes, and the objects that hold it.
BLOCK_OVERHEAD: Final = 320
# An index of N entries is worth decoding once it has been searched N / 8 times.
_DECODING_THRESHOLD_DIVISOR: Final = 8
# Compactions of iq80, the Java port, overstate a table's size by the 4 bytes of an empty block.
_JAVA_EXCESS: Final = 4

Block = bytes | LargeValue  # checked and decompressed


def _charge(block: Block) -> i64:
    size = len(block) if isinstance(block, bytes) else len(block.rest) + len(block.value)
    return size + BLOCK_OVERHEAD


def is_stated_size(actual: i64, stated: i64) -> bool:
    """Whether a table's file has the size that the MANIFEST states."""
    return actual == stated or actual == stated - _JAVA_EXCESS


@final
class ReadContext:
    """What the tables of one database share. The counters are unlocked, so may miss a count."""

    def __init__(self, order: Order, block_cache: Cache, curve: Curve | None = None) -> None:
        self.order: Final = order
        self.block_cache: Final = guarded(block_cache)
        # The block cache's second tier, if it has one, which keeps blocks in their stored form.
        self.tier: Final = compressed_tier(block_cache)
        # Only the default cache is given LargeValue objects. A user's cache always gets bytes.
        self.caches_large_values: Final = isinstance(block_cache, SelectiveCache)
        self.curve: Final = curve  # predicts the block cache's hit ratio at other sizes
        self.lookups: i64 = 0  # how often a table was searched for a key, by a get or a seek
        self.filter_checks: i64 = 0
        self.filter_rejections: i64 = 0


@final
@mypyc_attr(acyclic=True, free_list_len=1)
class BlockHandle:
    """Where a data block is in its table, and its key in the block cache."""

    def __init__(self, number: i64, offset: i64, size: i64, cache_key: bytes) -> None:
        self.number: Final = number
        self.offset: Final = offset
        self.size: Final = size  # as stored, without the trailer
        self.cache_key: Final = cache_key


@final
class Table:
    """Owns `file` once constructed. Any number of threads may read it."""

    def __init__(self, file: fs.PooledFile, size: i64, stamp: i64, context: ReadContext) -> None:
        self.file: Final = file
        self.read: Final[Read] = file.read
        self._path: Final = file.path
        self.stamp: Final = stamp  # differs for a later file with the same name: see fs.stamp
        self.order: Final = context.order
        self.cache: Final = context.block_cache
        self.context: Final = context
        actual: i64 = file.size()
        self.size: Final[i64] = actual if is_stated_size(actual, size) else size
        if actual < self.size:
            reason = f"the file is shorter than the {size} bytes written"
            raise CorruptionError(reason, file.path, actual)
        # read_meta_blocks() sets these. A table with a summary does without LevelDB's filter.
        self._summary: Summary | None = None
        self._filter: Filter | None = None
        self._has_read_meta_blocks = False
        self._metaindex, self.index = self._load_index()
        self._searches_until_decoding = 2 + self.index.count // _DECODING_THRESHOLD_DIVISOR
        self.cache_id: Final[u64] = self.cache.new_id()
        self._sampling_seed: Final[i64] = int(hash32(b"%d" % self.cache_id))  # see note_access()
        # 1 for each block that a cache has been given, so that close() can erase that block again.
        self._was_cached: Final = bytearray(int(self.index.count))

    def get(self, lookup: Lookup) -> bool:
        self.context.lookups += 1
        if not lookup.skips_filter:
            summary = self.summary()
            if summary is not None and summary.has_filter:
                if not self._note_verdict(summary.may_contain(lookup.hash), lookup):
                    return False
        number = self.find(lookup.key)
        while number < self.index.count:
            if self._ask_block(number, lookup):
                return True
            if not self.index.ends_at(number, lookup.key):
                break
            number += 1
        return False

    def find_for_seek(self, key: bytes) -> i64:
        self.context.lookups += 1
        return self.find(key)

    def block_for(self, key: bytes, h: u32) -> i64:
        """The first block that may have `key`, whose hash is `h`; `index.count` if none may."""
        summary = self.summary()
        if summary is not None and not summary.may_contain(h):
            return self.index.count
        number, bloom = self.find(key), self._filter
        if number < self.index.count and bloom is not None:
            if not bloom.may_contain(self.index.offset(number), h):
                return self.index.count
        return number

    def find(self, key: bytes) -> i64:
        """Search the index. After enough searches, decode the index to speed up later ones."""
        self._searches_until_decoding -= 1
        if self._searches_until_decoding == 0 and self.order.bytewise:
            self.index = decoded(self.index)
        return self.index.find(key)

    def summary(self) -> Summary | None:
        self.read_meta_blocks()
        return self._summary

    def read_meta_blocks(self) -> None:
        """Read the summary, or else the filter. Only the first call reads the file."""
        if not self._has_read_meta_blocks:
            self._load_meta_blocks()
            self._has_read_meta_blocks = True

    def handle(self, number: i64) -> BlockHandle:
        offset, size = self.index.extent(number)
        return BlockHandle(number, offset, size, self._cache_key(offset))

    def load_block(self, handle: BlockHandle, read: Read, use_tier: bool, fill: bool) -> Block:
        """Load a block that the block cache missed, from the cache's second tier or from the file.

        `read` is `self.read`, or a cursor's own function, which may read ahead. `fill` says that
        the caller will offer() the block to the cache.
        """
        tier = self.context.tier if use_tier else None
        found = None if tier is None else tier._get(handle.cache_key)
        may_split = self.context.caches_large_values or not fill
        try:
            if found is not None:
                return expand(found[0], found[1], self._path)
            if handle.size >= LARGE_BLOCK and may_split:
                if (large := read_large_value(self.read, handle.offset, handle.size)) is not None:
                    return large
            stored, kind = read_stored(read, handle.offset, handle.size)
            large = unpack_large_value(stored, kind, self._path) if may_split else None
            block: Block = expand(stored, kind, self._path) if large is None else large
        except CorruptionError as error:
            raise self.corruption(error, handle.offset) from None
        if tier is not None and fill:
            self._was_cached[handle.number] = 1
            tier._offer(handle.cache_key, stored, kind)
        return block

    def offer(self, handle: BlockHandle, block: Block, pin: bool) -> object:
        """Give a block to the cache. Return the cache's handle, or None if it is not kept."""
        entry = self.cache._keep(handle.cache_key, block, _charge(block), pin)
        if entry is not None:
            self._was_cached[handle.number] = 1
        return entry

    def note_access(self, handle: BlockHandle, block: Block, fill: bool) -> None:
        """Report a block access to the predictor of hit ratios, if any (cache/curve.py)."""
        curve = self.context.curve
        if curve is not None:
            # The predictor samples the blocks whose hashes are low. This hash ignores the block's
            # contents: it is the seed plus the block's number times 2**32 / golden ratio. That
            # spreads the sample evenly over the table.
            hash = (self._sampling_seed + (handle.number & 0xFFFFFFF) * 0x9E3779B9) & MASK32
            curve.access(hash, _charge(block), fill)

    def approximate_offset(self, key: bytes) -> i64:
        number = self.index.find(key)
        return self.index.offset(number) if number < self.index.count else self.size

    def codec(self, number: i64) -> str:
        """How a data block is stored."""
        offset, size = self.index.extent(number)
        stored, kind = read_stored(self.read, offset, size)
        return codec_of(stored, kind)

    def corruption(self, error: CorruptionError, offset: i64) -> CorruptionError:
        """Return `error` with this file's path and `offset`, unless the error names a file."""
        if error.path is not None:
            return error
        return CorruptionError(error.reason, self._path, offset)

    def close(self) -> None:
        """Close the file and drop its cached blocks: nothing can ask for this cache_id again."""
        self.file.close()
        number = self._was_cached.find(1)
        while number >= 0:
            self.cache.erase(self._cache_key(self.index.offset(number)))
            number = self._was_cached.find(1, number + 1)

    def _ask_block(self, number: i64, lookup: Lookup) -> bool:
        """Read the block only if the filter and the summary cannot answer for it."""
        summary, bloom = self._summary, self._filter
        if summary is not None and (tag := summary.lone_tag(number)) != NOT_LONE:
            if tag > lookup.max_tag or not self.index.ends_at(number, lookup.key):
                return False
            if not lookup.wants_value:
                lookup.tag, lookup.value = tag, UNREAD
                return True
        elif bloom is not None and not lookup.skips_filter:
            verdict = bloom.may_contain(self.index.offset(number), lookup.hash)
            if not self._note_verdict(verdict, lookup):
                return False
        return self._search(self.handle(number), lookup)

    def _note_verdict(self, verdict: bool, lookup: Lookup) -> bool:
        """Count a filter's answer, and return it."""
        self.context.filter_checks += 1
        if not verdict:
            self.context.filter_rejections += 1
        if lookup.trace is not None:
            lookup.trace.filter(verdict)
        return verdict

    def _search(self, handle: BlockHandle, lookup: Lookup) -> bool:
        group = lookup.group  # the lookups of one get_many, which share the last block searched
        if group is not None and group.cache_key == handle.cache_key:
            block = cast(Block, group.block)
        else:
            block = self._block(handle, lookup)
            if group is not None:
                group.cache_key, group.block = handle.cache_key, block
        try:
            if isinstance(block, bytes):
                return search_block(block, lookup, self.order)
            found = search_block(block.rest, lookup, self.order)
        except CorruptionError as error:
            raise self.corruption(error, handle.offset) from None
        if found and lookup.value is not None:
            lookup.value = block.value
        return found

    def _block(self, handle: BlockHandle, lookup: Lookup) -> Block:
        """From the block cache, or else from the file."""
        lookup.blocks_read += 1
        fill = lookup.fill_cache
        block = cast(Block | None, self.cache._fetch(handle.cache_key))
        if lookup.trace is not None:
            lookup.trace.block(self.cache_id, handle.offset, block is not None)
        if block is None:
            if lookup.group is not None:
                lookup.group.before_read(self.file, handle.offset)
            block = self.load_block(handle, self.read, True, fill)
            is_kept = fill and self.offer(handle, block, False) is not None
            if lookup.trace is not None:
                lookup.trace.block_kept(is_kept)
        self.note_access(handle, block, fill)
        return block

    def _cache_key(self, offset: i64) -> bytes:
        """cache_id and offset, 8 bytes each."""
        out = BytesWriter()
        write_u64_le(out, self.cache_id)
        write_i64_le(out, offset)
        return out.getvalue()

    def _load_index(self) -> tuple[Extent, Index]:
        """Return where the metaindex is, and the index."""
        offset: i64 = max(self.size - FOOTER_SIZE, 0)
        try:
            metaindex, index = decode_footer(self.read(offset, FOOTER_SIZE), self.size)
            offset = index[0]
            return metaindex, StoredIndex(self.read, self._path, index, self.size, self.order)
        except CorruptionError as error:
            raise self.corruption(error, offset) from None

    def _load_meta_blocks(self) -> None:
        read, path, offset = self.read, self._path, self._metaindex[0]
        try:
            listed = read_metaindex(read, path, self._metaindex, self.size)
            extents = {name: (start, size) for name, start, size in listed}
            if SUMMARY_NAME in extents:
                offset, size = extents[SUMMARY_NAME]
                block = read_meta_block(read, path, (offset, size))
                self._summary = Summary(block, self.index.count)
            elif FILTER_NAME in extents and self.order.bytewise:  # a custom order uses no filter
                offset, size = extents[FILTER_NAME]
                self._filter = Filter(read_meta_block(read, path, (offset, size)))
        except CorruptionError as error:
            raise self.corruption(error, offset) from None
