"""The keywords of DB.open: their defaults, and the checks on them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any, Literal, TypedDict

from minilsm import fs
from minilsm.base.indexeddb import built_in_order
from minilsm.base.keys import Comparator, Order
from minilsm.cache.base import Cache
from minilsm.cache.s3fifo import S3FIFOCache
from minilsm.cache.selective import SelectiveCache
from minilsm.cache.sharded import MAX_CAPACITY, check_range, shard_bits_for
from minilsm.table.builder import TableLayout

Compression = Literal["snappy", "zstd", "zlib", "none"]

_KIB, _MIB, _GIB = 1 << 10, 1 << 20, 1 << 30
_UNITS = {"": 1, "b": 1, "kb": 10**3, "mb": 10**6, "gb": 10**9}
_UNITS |= {"k": _KIB, "kib": _KIB, "m": _MIB, "mib": _MIB, "g": _GIB, "gib": _GIB}
_RESERVED_FILES = 10  # for the log, the MANIFEST, the lock and the tables being written
_MIN_OPEN_FILES = 16
_ROW_BYTES_PER_SHARD = 1 << 17
_SHORTEST_TIMEOUT = 0.1  # an ordinary write or commit may hold the lock for nearly that long
_CHECK_SECONDS = 0.25  # between a writer's checks that the database is still at its path
DEFAULT_CACHE_SIZE = 8 * _MIB

# Without write_buffer_size, the buffer grows between these sizes: see compaction/buffer.py.
_SMALLEST_BUFFER = 4 * _MIB
_LARGEST_BUFFER = 64 * _MIB
_SPACE_WHILE_WRITING = 2.2  # times the live bytes; a fifth more than for an idle database
# Without max_file_size, a new table is this fraction of the database, within these sizes.
_TABLES_PER_DATABASE = 128
_SMALLEST_TABLE = 2 * _MIB
_LARGEST_TABLE = 128 * _MIB
# LevelDB compacts level 1 at this size, and each next level at _LEVEL_GROWTH times the size.
_LEVELDB_LEVEL1 = 10 * _MIB
_LEVEL_GROWTH = 10
# These are LevelDB's proportions, in tables of `max_file_size` or in write buffers.
_LEVEL1_TABLES, _LEVEL1_BUFFERS = 5, 2.5
_OVERLAP_TABLES = 10
# A slice is 96 MiB with the defaults. Once tables have grown, these are counted in grown tables.
_SLICE_TABLES, _SLICE_BUFFERS = 48, 24
_SLICE_GROWN_TABLES, _OVERLAP_GROWN_TABLES = 6, 2
# Beyond these numbers of tables, small ones are merged: four at a time, and then even two.
_MANY_TABLES, _FAR_TOO_MANY_TABLES = 4, 6  # times _TABLES_PER_DATABASE


class OpenOptions(TypedDict, total=False):
    create_if_missing: bool
    error_if_exists: bool
    read_only: bool
    shared: bool
    lock_timeout: float
    write_timeout: float | None
    write_buffer_size: int | str
    block_cache_size: int | str
    block_cache: Cache | None
    row_cache_size: int | str
    row_cache: Cache | None
    cache_curves: bool
    mmap: bool
    block_size: int | str
    block_restart_interval: int
    max_file_size: int | str
    compression: Compression | None
    bloom_bits_per_key: int
    max_open_files: int
    comparator: Comparator | None


def _parse_size(name: str, text: str) -> int:
    match = re.fullmatch(r"\s*([0-9]{1,19}(?:\.[0-9]{1,9})?)\s*([a-z]*)\s*", text.lower())
    if not match or match[2] not in _UNITS:
        raise ValueError(f"{name} must be a size such as 4096, 512KiB or 64MiB, not {text!r}")
    return int(float(match[1]) * _UNITS[match[2]])


def _suggestion(name: str) -> str:
    from difflib import get_close_matches

    name = "block_cache_size" if name in ("cache_size", "lru_cache_size") else name
    close = get_close_matches(name, OpenOptions.__annotations__, 1)
    return f"; did you mean {close[0]!r}?" if close else ""


class Options:
    """Checked options, and the limits that follow from them."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        for name in given:
            if name not in OpenOptions.__annotations__:
                raise TypeError(f"unknown option {name!r}{_suggestion(name)}")
        self.given = dict(given)
        self.create_if_missing = self._flag("create_if_missing", True)
        self.error_if_exists = self._flag("error_if_exists", False)
        self.read_only = self._flag("read_only", False)
        self.shared = self._flag("shared", False)
        self.lock_timeout: float = self._typed("lock_timeout", 0.0, (int, float), "a number")
        if not self.lock_timeout >= 0:
            raise ValueError("lock_timeout must not be negative")
        timeout = self._typed("write_timeout", None, (int, float), "a number or None")
        if timeout is not None and not timeout >= 0:
            raise ValueError("write_timeout must not be negative")
        self.write_timeout = math.inf if timeout is None else max(float(timeout), _SHORTEST_TIMEOUT)
        self.check_interval = _CHECK_SECONDS
        self.write_buffer_size = self._size("write_buffer_size", _SMALLEST_BUFFER, _KIB, _GIB)
        self.manifest_slack = self.write_buffer_size // 16  # bytes of edits before a new MANIFEST
        self.block_cache_size = self._size("block_cache_size", DEFAULT_CACHE_SIZE, 0, MAX_CAPACITY)
        self.block_size = self._size("block_size", 4096, 64, 64 * _MIB)
        self.max_file_size = self._size("max_file_size", _SMALLEST_TABLE, _KIB, _GIB)
        self.block_restart_interval = self._number("block_restart_interval", 16, 1, 1 << 20)
        self.bloom_bits_per_key = self._number("bloom_bits_per_key", 10, 0, 100)
        self.row_cache_size = self._size("row_cache_size", 0, 0, MAX_CAPACITY)
        self.block_cache = self._cache("block_cache")
        self.row_cache = self._cache("row_cache")
        self.cache_curves = self._flag("cache_curves", False)
        self.mmap = self._flag("mmap", False)
        self.order = Order(self._typed("comparator", None, Comparator, "a Comparator"))
        self._is_order_settled = not self.order.bytewise

        # None here means "whatever the database uses": see foreign/dialect.py.
        self.codec: str | None = None
        if "compression" in given:
            self.codec = "none" if given["compression"] is None else given["compression"]
            if not isinstance(self.codec, str):
                raise TypeError("compression must be a str or None")
            if self.codec not in ("snappy", "zstd", "zlib", "none"):
                raise ValueError(
                    f"compression must be 'snappy', 'zstd', 'zlib' or 'none', not {self.codec!r}"
                )

        asked = self._number("max_open_files", 1000, _MIN_OPEN_FILES, 1 << 30)
        allowed = max(fs.descriptor_budget(), _MIN_OPEN_FILES)
        self.table_cache_capacity = min(asked, allowed) - _RESERVED_FILES

    def settle_order(self, stored_name: bytes | None) -> Order:
        """Return the key order. With no comparator, the first MANIFEST picks a built-in one."""
        if not self._is_order_settled:
            self.order, self._is_order_settled = built_in_order(stored_name), True
        return self.order

    def use_order(self, order: Order) -> None:
        """Set the order that a repair has found, as it may have no MANIFEST to go by."""
        self.order = order

    def largest_buffer(self) -> int:
        """Each sharer holds a copy of the memtable, and a comparator is slow to sort one."""
        is_fixed = "write_buffer_size" in self.given or self.shared or not self.order.bytewise
        return self.write_buffer_size if is_fixed else _LARGEST_BUFFER

    def buffer_size(self, database_size: int, live_bytes: int) -> int:
        """The largest write buffer that the bound on disk space allows beside these tables.

        The buffer is on the disk twice at the end of a flush: as a log, and as a table.
        """
        room = int(_SPACE_WHILE_WRITING * live_bytes) - database_size
        return max(self.write_buffer_size, min(room // 2, self.largest_buffer()))

    def level_size(self, level: int, database_size: int) -> int:
        """Level 1 holds 10 MiB with LevelDB's write buffer, and each level 10 times more."""
        buffer = self.buffer_size(database_size, database_size)
        first = max(_LEVEL1_TABLES * self.max_file_size, _LEVEL1_BUFFERS * buffer)
        return int(int(first) * _LEVEL_GROWTH ** (level - 1))

    def leveldb_level_size(self, level: int) -> int:
        """What the level would hold if LevelDB opened the database, whatever the options here."""
        return int(_LEVELDB_LEVEL1 * _LEVEL_GROWTH ** (level - 1))

    def table_size(self, database_size: int, added: int = 0) -> int:
        """The size of new tables. It grows with the database, so that all fit the table cache."""
        if "max_file_size" in self.given:
            return self.max_file_size
        share = (database_size + added) // _TABLES_PER_DATABASE
        return max(self.max_file_size, min(share, _LARGEST_TABLE))

    def max_overlap(self, table_size: int) -> int:
        """The most bytes of the next level that a table may overlap, as a merge rewrites them."""
        return max(_OVERLAP_TABLES * self.max_file_size, _OVERLAP_GROWN_TABLES * table_size)

    def slice_size(self, table_size: int) -> int:
        """The bytes of tables that one compaction takes, when whole levels are merged."""
        return max(
            _SLICE_TABLES * self.max_file_size,
            _SLICE_BUFFERS * self.write_buffer_size,
            _SLICE_GROWN_TABLES * table_size,
        )

    def tables_to_gather(self, count: int) -> int:
        """The fewest small tables worth merging, in a database of `count` tables. 0 means never."""
        if "max_file_size" in self.given or count <= _MANY_TABLES * _TABLES_PER_DATABASE:
            return 0
        return 4 if count <= _FAR_TOO_MANY_TABLES * _TABLES_PER_DATABASE else 2

    def new_block_cache(self) -> Cache:
        if self.block_cache is not None:
            return self.block_cache
        return SelectiveCache(self.block_cache_size)

    def new_row_cache(self) -> Cache | None:
        size = self.row_cache_size
        if size == 0:
            return self.row_cache
        return S3FIFOCache(size, shard_bits_for(size, _ROW_BYTES_PER_SHARD))

    def layout(self, codec: str) -> TableLayout:
        return TableLayout(
            self.order, codec, self.block_size, self.block_restart_interval, self.bloom_bits_per_key
        )

    def _typed(self, name: str, default: object, kind: Any, description: str) -> Any:
        value = self.given.get(name, default)
        if value is not default and not isinstance(value, kind):
            raise TypeError(f"{name} must be {description}, not {type(value).__name__}")
        return value

    def _cache(self, name: str) -> Cache | None:
        cache: Cache | None = self._typed(name, None, Cache, "a Cache")
        if cache is not None and f"{name}_size" in self.given:
            raise ValueError(f"give {name} or {name}_size, not both")
        return cache

    def _flag(self, name: str, default: bool) -> bool:
        return bool(self._typed(name, default, bool, "True or False"))

    def _number(self, name: str, default: int, low: int, high: int) -> int:
        value: int = self.given.get(name, default)
        check_range(name, value, low, high)
        return value

    def _size(self, name: str, default: int, low: int, high: int) -> int:
        if isinstance(text := self.given.get(name), str):
            self.given[name] = _parse_size(name, text)
        return self._number(name, default, low, high)
