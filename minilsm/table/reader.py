"""An open table: its index and filter in memory, its data blocks through the block cache."""

from __future__ import annotations

from typing import Final, final

from librt.strings import BytesWriter, write_i64_le, write_u64_le
from librt.vecs import append, vec
from mypy_extensions import i64

from minilsm import fs
from minilsm.cache.base import Cache
from minilsm.errors import CacheFullError, CorruptionError, UnsupportedError
from minilsm.keys import Order, SortedKeys, user_key
from minilsm.table.block import decode_block, search_block
from minilsm.table.bloom import FILTER_NAME, Filter
from minilsm.table.compression import codec_of
from minilsm.table.format import (
    FOOTER_SIZE,
    TRAILER_SIZE,
    decode_footer,
    decode_handle,
    unwrap_block,
)
from minilsm.table.lookup import Lookup

# A cached block is charged its size in memory: its bytes, and the objects that hold it.
BLOCK_OVERHEAD: Final = 320


@final
class ReadContext:
    """What the tables of one database share. The counters are unlocked, so may miss a count."""

    def __init__(self, order: Order, block_cache: Cache) -> None:
        self.order: Final = order
        self.block_cache: Final = block_cache
        self.filter_checks: i64 = 0
        self.filter_rejections: i64 = 0


@final
class Table:
    """Owns `file` once constructed. Any number of threads may read it."""

    def __init__(self, file: fs.ReadFile, size: i64, context: ReadContext) -> None:
        self.file: Final = file
        self.order: Final = context.order
        self.cache: Final = context.block_cache
        self._context: Final = context
        self._size: Final = size
        self.offsets = vec[i64]()  # of each data block
        self.sizes = vec[i64]()
        self.filter: Filter | None = None
        # index.keys[i] is at or after every key in block i, and not after any in block i + 1.
        self.index: Final = SortedKeys(self._load_metadata(), context.order)
        self.cache_id: Final = self.cache.new_id()
        # Made on first use, so they also name every block that may be in the cache.
        self._cache_keys: Final[list[bytes | None]] = [None] * len(self.offsets)

    def get(self, lookup: Lookup) -> bool:
        key = lookup.key
        number = self.index.find(key)
        while number < len(self.offsets):
            if self._may_contain(number, lookup) and self._search(number, lookup):
                return True
            # Older versions of a key may run on into the next block.
            if not self.index.is_at(number, key):
                break
            number += 1
        return False

    def approximate_offset(self, key: bytes) -> i64:
        number = self.index.find(key)
        return self.offsets[number] if number < len(self.offsets) else self._size

    def cache_key(self, number: i64) -> bytes:
        """The block cache's key for a data block: cache_id and offset, 8 bytes each."""
        key = self._cache_keys[number]
        if key is None:
            out = BytesWriter()
            write_u64_le(out, self.cache_id)
            write_i64_le(out, self.offsets[number])
            key = self._cache_keys[number] = out.getvalue()
        return key

    def admit(self, number: i64, block: bytes) -> object:
        """Put a block in the cache. Return its handle, or None if the cache has no room."""
        try:
            return self.cache.insert(self.cache_key(number), block, len(block) + BLOCK_OVERHEAD)
        except CacheFullError:
            return None

    def read_block(self, number: i64) -> bytes:
        """A data block from the file, checked and decompressed."""
        return self._read(self.offsets[number], self.sizes[number])

    def unwrap(self, data: bytes, start: i64, offset: i64, size: i64) -> bytes:
        """Check and decompress the block of file offset `offset`, found at data[start:]."""
        try:
            return unwrap_block(data, start, size)
        except CorruptionError as error:
            raise self.corruption(error, offset) from None
        except UnsupportedError as error:
            raise UnsupportedError(f"{self.file.path} uses {error}") from None

    def codec(self, number: i64) -> str:
        """How a data block is stored."""
        size = self.sizes[number]
        data = self.file.read(self.offsets[number], size + TRAILER_SIZE)
        self.unwrap(data, 0, self.offsets[number], size)
        return codec_of(data, data[size])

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

    def _read(self, offset: i64, size: i64) -> bytes:
        return self.unwrap(self.file.read(offset, size + TRAILER_SIZE), 0, offset, size)

    def _load_metadata(self) -> list[bytes]:
        """Read the filter and the index; return the index's keys."""
        offset: i64 = max(self._size - FOOTER_SIZE, 0)
        keys = []
        try:
            if self.file.size() < self._size:
                raise CorruptionError(f"the file is shorter than the {self._size} bytes written")
            metaindex, index = decode_footer(self.file.read(offset, FOOTER_SIZE), self._size)
            offset, size = metaindex
            for name, handle in decode_block(self._read(offset, size)):
                if name == FILTER_NAME and self.order.bytewise:
                    offset, size, _ = decode_handle(handle, 0, len(handle), self._size)
                    self.filter = Filter(self._read(offset, size))
            offset, size = index
            for key, handle in decode_block(self._read(offset, size)):
                block_offset, block_size, _ = decode_handle(handle, 0, len(handle), self._size)
                keys.append(user_key(key))
                self.offsets = append(self.offsets, block_offset)
                self.sizes = append(self.sizes, block_size)
        except CorruptionError as error:
            raise self.corruption(error, offset) from None
        return keys

    def _may_contain(self, number: i64, lookup: Lookup) -> bool:
        if self.filter is None:
            return True
        verdict = self.filter.may_contain(self.offsets[number], lookup.hash)
        self._context.filter_checks += 1
        if not verdict:
            self._context.filter_rejections += 1
        if lookup.trace is not None:
            lookup.trace.filter(verdict)
        return verdict

    def _search(self, number: i64, lookup: Lookup) -> bool:
        lookup.blocks_read += 1
        cache = self.cache
        handle = cache.lookup(self.cache_key(number))
        try:
            if lookup.trace is not None:
                lookup.trace.block(self.cache_id, self.offsets[number], handle is not None)
            block: bytes
            if handle is not None:
                block = cache.value(handle)
            else:
                block = self.read_block(number)
                if lookup.fill_cache:
                    handle = self.admit(number, block)
            return search_block(block, lookup, self.order)
        except CorruptionError as error:
            raise self.corruption(error, self.offsets[number]) from None
        finally:
            if handle is not None:
                cache.release(handle)
