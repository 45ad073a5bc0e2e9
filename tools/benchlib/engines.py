"""minilsm and its peers behind one interface. Where it can be, an operation is the library's
own bound method, so that the benchmark's loop makes one call for each."""

from __future__ import annotations

import itertools
import os
import re
import time
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import minilsm
from minilsm.cache import (
    Cache,
    CompressedSecondaryCache,
    HyperClockCache,
    S3FIFOCache,
    ShardedLRUCache,
)

BATCH_SIZE = 1000
_ROCKSDB_BUFFER = 64 << 20  # RocksDB's default, which both peers get if minilsm chooses its own
Pairs = Iterable[tuple[bytes, bytes]]


class Engine:
    durability: str
    threads_may_share = True
    compacts = True
    db: Any
    put: Callable[[bytes, bytes], object]
    get: Callable[[bytes], bytes | None]
    delete: Callable[[bytes], object]

    def __init__(self, path: str, flags: Namespace) -> None:
        self.path = path
        self.flags = flags
        self.open()

    def open(self) -> None:
        raise NotImplementedError

    def put_synced(self, key: bytes, value: bytes) -> None:
        self.db.put(key, value, sync=True)

    def write_batch(self, pairs: Pairs) -> None:
        with self.db.write_batch() as batch:
            put = batch.put
            for key, value in pairs:
                put(key, value)

    def load(self, pairs: Iterator[tuple[bytes, bytes]]) -> None:
        while batch := list(itertools.islice(pairs, BATCH_SIZE)):
            self.write_batch(batch)

    def get_many(self, keys: list[bytes]) -> list[bytes | None]:
        return list(map(self.get, keys))

    def scan(self, reverse: bool) -> Pairs:
        raise NotImplementedError

    def seek(self, key: bytes) -> Pairs:
        """A new iterator, from the first entry at or after `key`."""
        raise NotImplementedError

    def compact(self) -> None:
        raise NotImplementedError

    def settle(self) -> float:
        """Finish pending background work; return the seconds that took."""
        return 0.0

    def leave_os_cache(self) -> None:
        """Have the OS forget the files. It keeps those pages that an engine has mapped and read."""
        for entry in os.scandir(self.path):
            if entry.name != "LOCK":  # closing that would release a lock
                with suppress(FileNotFoundError), open(entry, "rb") as file:
                    os.fdatasync(file.fileno())
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def cache_counts(self) -> dict[str, tuple[int, int]]:
        """Hits and misses so far, by cache."""
        return {}

    def describe(self) -> str:
        return ""

    def close(self) -> None:
        self.db.close()

    def _bind(self) -> None:
        self.put, self.get, self.delete = self.db.put, self.db.get, self.db.delete


class Minilsm(Engine):
    durability = "log in the OS's cache, no fsync"
    extra_options: tuple[tuple[str, Any], ...] = ()

    def open(self) -> None:
        flags = self.flags
        buffer: dict[str, Any] = {}
        if flags.write_buffer_size:
            buffer["write_buffer_size"] = flags.write_buffer_size
        self.db = minilsm.DB.open(
            self.path,
            **self._cache_options(),
            **dict(self.extra_options),
            **buffer,
            mmap=bool(flags.mmap),
            row_cache_size=flags.row_cache_size,
            cache_curves=bool(flags.cache_curves),
            block_size=flags.block_size,
            bloom_bits_per_key=flags.bloom_bits,
            max_open_files=flags.open_files,
        )
        self._bind()

    def _cache_options(self) -> dict[str, Any]:
        if self.flags.cache_type == "default" and not self.flags.secondary_cache_size:
            return {"block_cache_size": self.flags.cache_size}
        return {"block_cache": self._cache()}

    def _cache(self) -> Cache:
        flags = self.flags
        if flags.cache_type == "clock":
            return HyperClockCache(flags.cache_size, flags.block_size)
        if flags.cache_type == "s3fifo":
            return S3FIFOCache(flags.cache_size)
        size = flags.secondary_cache_size
        tier = CompressedSecondaryCache(size) if size else None
        return ShardedLRUCache(flags.cache_size, secondary=tier)

    def scan(self, reverse: bool) -> Pairs:
        pairs: Pairs = self.db.items(reverse=reverse)
        return pairs

    def seek(self, key: bytes) -> Any:
        return self.db.items(key)

    def load(self, pairs: Iterator[tuple[bytes, bytes]]) -> None:
        self.db.load(pairs)

    def get_many(self, keys: list[bytes]) -> Any:
        return self.db.get_many(keys)

    def compact(self) -> None:
        self.db.compact()

    def settle(self) -> float:
        """Watch until the helper thread has done no work for longer than it sleeps."""
        started = changed = time.perf_counter()
        worked = self.db.stats().compaction_seconds
        while time.perf_counter() - changed < 0.6:
            time.sleep(0.02)
            before, worked = worked, self.db.stats().compaction_seconds
            if worked - before > 0.001:
                changed = time.perf_counter()
        self.db.close()
        self.open()
        return changed - started

    def cache_counts(self) -> dict[str, tuple[int, int]]:
        stats = self.db.stats()
        caches = {"table": stats.table_cache, "block": stats.block_cache}
        if stats.block_cache.secondary:
            caches["secondary"] = stats.block_cache.secondary
        if stats.row_cache:
            caches["row"] = stats.row_cache
        return {name: (cache.hits, cache.misses) for name, cache in caches.items()}

    def describe(self) -> str:
        stats = self.db.stats()
        levels = [
            f"L{it.level} {it.files} files {it.bytes / 2**20:.1f} MiB"
            for it in stats.levels
            if it.files
        ]
        return "; ".join(
            [*levels, f"write amplification since opening {stats.write_amplification:.1f}"]
        )


class Plyvel(Engine):
    durability = "log in the OS's cache, no fsync"

    def open(self) -> None:
        import plyvel

        flags = self.flags
        self.db = plyvel.DB(
            self.path,
            create_if_missing=True,
            lru_cache_size=flags.cache_size + flags.row_cache_size,
            write_buffer_size=flags.write_buffer_size or _ROCKSDB_BUFFER,
            block_size=flags.block_size,
            bloom_filter_bits=flags.bloom_bits,
            max_open_files=flags.open_files,
        )
        self._bind()

    def scan(self, reverse: bool) -> Pairs:
        pairs: Pairs = self.db.iterator(reverse=reverse)
        return pairs

    def seek(self, key: bytes) -> Any:
        return self.db.iterator(start=key)

    def compact(self) -> None:
        # plyvel passes a missing bound on as an empty key, so name the whole range.
        self.db.compact_range(start=b"", stop=b"\xff" * 64)

    def settle(self) -> float:
        """LevelDB cannot be asked to wait, so watch until no level is due and nothing moves."""
        started = changed = time.perf_counter()
        seen = None
        while True:
            tables = self.db.get_property(b"leveldb.sstables")
            if tables != seen:
                seen, changed = tables, time.perf_counter()
            if time.perf_counter() - changed > 0.3 and not self._is_due(tables):
                return changed - started
            time.sleep(0.005)

    @staticmethod
    def _is_due(tables: bytes) -> bool:
        levels = re.split(rb"--- level \d ---", tables)[1:]
        sizes = [[int(it) for it in re.findall(rb"^ \d+:(\d+)\[", text, re.M)] for text in levels]
        return len(sizes[0]) >= 4 or any(sum(sizes[n]) >= 10**n << 20 for n in range(1, 6))

    def describe(self) -> str:
        counts = [self.db.get_property(b"leveldb.num-files-at-level%d" % n) for n in range(7)]
        return "; ".join(f"L{n} {int(it)} files" for n, it in enumerate(counts) if int(it))


class Rocksdict(Engine):
    durability = "log in the OS's cache, no fsync"
    maps_tables = False

    def open(self) -> None:
        import rocksdict

        flags = self.flags
        table = rocksdict.BlockBasedOptions()
        table.set_block_cache(rocksdict.Cache(flags.cache_size + flags.row_cache_size))
        table.set_block_size(flags.block_size)
        if flags.bloom_bits:
            table.set_bloom_filter(flags.bloom_bits, False)
        options = rocksdict.Options(raw_mode=True)  # bytes as they are, without type tags
        options.create_if_missing(True)
        options.set_block_based_table_factory(table)
        options.set_write_buffer_size(flags.write_buffer_size or _ROCKSDB_BUFFER)
        options.set_max_open_files(flags.open_files)
        options.set_compression_type(rocksdict.DBCompressionType.snappy())
        options.set_allow_mmap_reads(self.maps_tables)
        options.increase_parallelism(os.cpu_count() or 1)
        self._library = rocksdict
        self._synced = rocksdict.WriteOptions()
        self._synced.sync = True
        self.db = rocksdict.Rdict(self.path, options)
        self._bind()

    def put_synced(self, key: bytes, value: bytes) -> None:
        self.db.put(key, value, self._synced)

    def write_batch(self, pairs: Pairs) -> None:
        batch = self._library.WriteBatch(raw_mode=True)
        put = batch.put
        for key, value in pairs:
            put(key, value)
        self.db.write(batch)

    def scan(self, reverse: bool) -> Pairs:
        pairs: Pairs = self.db.items(backwards=reverse)
        return pairs

    def seek(self, key: bytes) -> Any:
        return self.db.items(from_key=key)

    def get_many(self, keys: list[bytes]) -> Any:
        return self.db.get(keys)

    def compact(self) -> None:
        # Or a fill in key order would stay as small tables, too many for its table cache.
        options = self._library.CompactOptions()
        options.set_bottommost_level_compaction(
            self._library.BottommostLevelCompaction.force_optimized()
        )
        self.db.compact_range(None, None, options)

    def settle(self) -> float:
        started = time.perf_counter()
        busy = ("compaction-pending", "num-running-compactions", "num-running-flushes")
        while any(self.db.property_int_value(f"rocksdb.{name}") for name in busy):
            time.sleep(0.005)
        return time.perf_counter() - started


class MappedRocksdict(Rocksdict):
    maps_tables = True
