"""An open table: its index and filter in memory, its data blocks through the block cache."""

from __future__ import annotations

from typing import Final, cast, final

from librt.strings import BytesWriter, write_i64_le, write_u64_le
from librt.vecs import append, vec
from mypy_extensions import i64

from minilsm import fs
from minilsm.cache.base import Cache
from minilsm.cache.curve import Curve
from minilsm.cache.guarded import guarded
from minilsm.cache.tiered import compressed_tier
from minilsm.coding import MASK32, hash32
from minilsm.errors import CorruptionError
from minilsm.keys import Order, SortedKeys
from minilsm.table.block import search_block
from minilsm.table.bloom import FILTER_NAME, Filter
from minilsm.table.compression import codec_of
from minilsm.table.format import FOOTER_SIZE, Read, decode_footer, expand, read_stored
from minilsm.table.index import read_index, read_meta_block, read_metaindex
from minilsm.table.lookup import Lookup

# A cached block is charged its size in memory: its bytes, and the objects that hold it.
BLOCK_OVERHEAD: Final = 320
_JAVA_EXCESS: Final = 4  # iq80's compactions count an empty block's 4 bytes into a table's size


def is_stated_size(actual: i64, stated: i64) -> bool:
    return actual == stated or actual == stated - _JAVA_EXCESS


@final
class ReadContext:
    """What the tables of one database share. The counters are unlocked, so may miss a count."""

    def __init__(self, order: Order, block_cache: Cache, curve: Curve | None = None) -> None:
        self.order: Final = order
        self.block_cache: Final = guarded(block_cache)
        self.tier: Final = compressed_tier(block_cache)
        self.curve: Final = curve
        self.filter_checks: i64 = 0
        self.filter_rejections: i64 = 0


@final
class Table:
    """Owns `file` once constructed. Any number of threads may read it."""

    def __init__(self, file: fs.PooledFile, size: i64, stamp: i64, context: ReadContext) -> None:
        self.file: Final = file
        self.stamp: Final = stamp
        self.order: Final = context.order
        self.cache: Final = context.block_cache
        self.context: Final = context
        self._read: Final[Read] = file.read
        actual: i64 = file.size()
        self.size: Final[i64] = actual if is_stated_size(actual, size) else size
        if actual < self.size:
            reason = f"the file is shorter than the {size} bytes written"
            raise CorruptionError(reason, file.path, actual)
        self.offsets = vec[i64]()  # of each data block
        self.sizes = vec[i64]()
        self.filter: Filter | None = None
        # index.keys[i] is at or after every key in block i, and not after any in block i + 1.
        self.index: Final = SortedKeys(self._load_metadata(), context.order)
        self.cache_id: Final = self.cache.new_id()
        self._sample_start: Final[i64] = int(hash32(b"%d" % self.cache_id))
        # Made on first use, so they also name every block that may be in the cache.
        self._cache_keys: Final[list[bytes | None]] = [None] * len(self.offsets)

    def get(self, lookup: Lookup) -> bool:
        return self.get_from(self.index.find(lookup.key), lookup)

    def get_from(self, number: i64, lookup: Lookup) -> bool:
        key = lookup.key
        while number < len(self.offsets):
            if self.may_contain(number, lookup) and self._search(number, lookup):
                return True
            # Older versions of a key may run on into the next block.
            if not self.index.is_at(number, key):
                break
            number += 1
        return False

    def approximate_offset(self, key: bytes) -> i64:
        number = self.index.find(key)
        return self.offsets[number] if number < len(self.offsets) else self.size

    def cache_key(self, number: i64) -> bytes:
        """The block cache's key for a data block: cache_id and offset, 8 bytes each."""
        key = self._cache_keys[number]
        if key is None:
            out = BytesWriter()
            write_u64_le(out, self.cache_id)
            write_i64_le(out, self.offsets[number])
            key = self._cache_keys[number] = out.getvalue()
        return key

    def admit(self, number: i64, block: bytes, pin: bool) -> object:
        """Put a block in the cache. With `pin`, return its handle, unless there is no room."""
        return self.cache._keep(self.cache_key(number), block, len(block) + BLOCK_OVERHEAD, pin)

    def read_block(self, number: i64) -> bytes:
        """A data block from the file, checked and decompressed."""
        return self.load_block(number, self._read, False, False)

    def load_block(self, number: i64, read: Read, use_tier: bool, fill_tier: bool) -> bytes:
        """A data block that is not in the block cache: from its second tier, or through `read`."""
        tier = self.context.tier if use_tier else None
        found = None if tier is None else tier._get(self.cache_key(number))
        try:
            if found is not None:
                return expand(found[0], found[1], self.file.path)
            stored, kind = read_stored(read, self.offsets[number], self.sizes[number])
            block = expand(stored, kind, self.file.path)
        except CorruptionError as error:
            raise self.corruption(error, self.offsets[number]) from None
        if tier is not None and fill_tier:
            tier._offer(self.cache_key(number), stored, kind)
        return block

    def note_access(self, number: i64, block: bytes, fill: bool) -> None:
        curve = self.context.curve
        if curve is not None:
            # Steps of the golden ratio put every so-manyth block of a table in the sample.
            hash = (self._sample_start + (number & 0xFFFFFFF) * 0x9E3779B9) & MASK32
            curve.access(hash, len(block) + BLOCK_OVERHEAD, fill)

    def codec(self, number: i64) -> str:
        """How a data block is stored."""
        stored, kind = read_stored(self._read, self.offsets[number], self.sizes[number])
        return codec_of(stored, kind)

    def corruption(self, error: CorruptionError, offset: i64) -> CorruptionError:
        """A decoder's error, with this file's name."""
        if error.path is not None:
            return error
        return CorruptionError(error.reason, self.file.path, offset)

    def close(self) -> None:
        """Close the file and drop its cached blocks: nothing can ask for this cache_id again."""
        self.file.close()
        for key in self._cache_keys:
            if key is not None:
                self.cache.erase(key)

    def _load_metadata(self) -> list[bytes]:
        """Read the filter and the index; return the index's keys."""
        offset: i64 = max(self.size - FOOTER_SIZE, 0)
        keys = []
        read, path = self._read, self.file.path
        try:
            metaindex, index = decode_footer(read(offset, FOOTER_SIZE), self.size)
            offset = metaindex[0]
            for name, start, size in read_metaindex(read, path, metaindex, self.size):
                if name == FILTER_NAME and self.order.bytewise:
                    offset = start
                    self.filter = Filter(read_meta_block(read, path, (start, size)))
            offset = index[0]
            for key, start, size in read_index(read, path, index, self.size):
                keys.append(key)
                self.offsets = append(self.offsets, start)
                self.sizes = append(self.sizes, size)
        except CorruptionError as error:
            raise self.corruption(error, offset) from None
        return keys

    def may_contain(self, number: i64, lookup: Lookup) -> bool:
        if self.filter is None:
            return True
        verdict = self.filter.may_contain(self.offsets[number], lookup.hash)
        self.context.filter_checks += 1
        if not verdict:
            self.context.filter_rejections += 1
        if lookup.trace is not None:
            lookup.trace.filter(verdict)
        return verdict

    def _search(self, number: i64, lookup: Lookup) -> bool:
        lookup.blocks_read += 1
        cached = self.cached_block(number)
        if lookup.trace is not None:
            lookup.trace.block(self.cache_id, self.offsets[number], cached is not None)
        return self.search(number, self.block(number, cached, lookup.fill_cache), lookup)

    def cached_block(self, number: i64) -> bytes | None:
        return cast(bytes | None, self.cache._fetch(self.cache_key(number)))

    def block(self, number: i64, block: bytes | None, fill: bool) -> bytes:
        """Given what cached_block() returned."""
        if block is None:
            block = self.load_block(number, self._read, True, fill)
            if fill:
                self.admit(number, block, False)
        self.note_access(number, block, fill)
        return block

    def search(self, number: i64, block: bytes, lookup: Lookup) -> bool:
        try:
            return search_block(block, lookup, self.order)
        except CorruptionError as error:
            raise self.corruption(error, self.offsets[number]) from None
