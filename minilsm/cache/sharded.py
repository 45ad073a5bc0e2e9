"""What every policy shares: handles, sharding, statistics, ids, and running deleters.

A key belongs to the shard named by the top bits of its hash. A shard's lock guards all its fields
and those of its handles. Deleters run after the lock is dropped, so they may call the cache.
"""

from __future__ import annotations

import logging
from typing import Any, Final

from librt.threading import Lock
from mypy_extensions import i64

from minilsm.cache.base import Cache, Deleter
from minilsm.cache.priority import Priority
from minilsm.cache.stats import CacheStats
from minilsm.coding import hash32
from minilsm.errors import CacheFullError

MAX_CAPACITY: Final = 1 << 60
MAX_CHARGE: Final = 1 << 48
NOT_PINNED: Final = "the handle has been released"
_LOW: Final[object] = Priority.LOW
_HIGH: Final[object] = Priority.HIGH


def check_range(name: str, value: object, low: int, high: int) -> None:
    if not isinstance(value, int):
        raise TypeError(f"{name} must be an int, not {type(value).__name__}")
    if not low <= value <= high:
        raise ValueError(f"{name} must be between {low} and {high}, not {value}")


def split_evenly(capacity: int, shard_bits: int) -> list[int]:
    """Each shard's share. They add up to `capacity` exactly."""
    check_range("capacity", capacity, 0, MAX_CAPACITY)
    check_range("shard_bits", shard_bits, 0, 12)
    count = 1 << shard_bits
    return [(capacity + i) // count for i in range(count)]


class Handle:
    """An entry, and the caller's pin on it. `with handle as value:` releases it at the end."""

    def __init__(
        self, shard: Shard, key: bytes, hash: i64, value: object, charge: i64, deleter: object
    ) -> None:
        self.shard: Final = shard
        self.key: Final = key
        self.hash: Final = hash
        self.charge: Final = charge
        self.value = value
        self.deleter = deleter
        self.next_dead: Handle | None = None  # chains the entries whose deleters are due

    def pinned(self) -> bool:
        raise NotImplementedError

    def __enter__(self) -> Any:
        if not self.pinned():
            raise ValueError(NOT_PINNED)
        return self.value

    def __exit__(self, *exception: object) -> None:
        self.shard.release(self, False)


def run_deleters(dead: Handle | None) -> None:
    """Call with no lock held. A deleter's exception is logged: it is not the caller's fault."""
    while dead is not None:
        entry, dead = dead, dead.next_dead
        value = entry.value
        deleter: Any = entry.deleter
        entry.value = entry.deleter = entry.next_dead = None
        if deleter is not None:
            try:
                deleter(entry.key, value)
            except Exception:
                logging.getLogger("minilsm").exception("the deleter of %r raised", entry.key)


class Shard:
    """One lock's worth of a cache. A subclass supplies the policy."""

    def __init__(self, capacity: i64, strict: bool) -> None:
        self.lock: Final = Lock()
        self.capacity: Final = capacity
        self.strict: Final = strict
        self.owner: object = None
        self.usage: i64 = 0
        self.pinned_usage: i64 = 0
        self.entries: i64 = 0
        self.hits: i64 = 0
        self.misses: i64 = 0
        self.inserts: i64 = 0
        self.evictions: i64 = 0
        self._dead: Handle | None = None

    def free(self, entry: Handle) -> None:
        """Under the lock: the entry is unreachable and unpinned."""
        self.usage -= entry.charge
        entry.next_dead = self._dead
        self._dead = entry

    def take_dead(self) -> Handle | None:
        """Under the lock: what was freed, for run_deleters()."""
        dead, self._dead = self._dead, None
        return dead

    def full(self, charge: i64) -> CacheFullError:
        return CacheFullError(
            f"no room for a charge of {charge} in a shard of {self.capacity}, "
            f"of which {self.pinned_usage} is pinned"
        )

    def insert(
        self, key: bytes, hash: i64, value: object, charge: i64, deleter: object, high: bool
    ) -> Handle:
        raise NotImplementedError

    def lookup(self, key: bytes, hash: i64) -> Handle | None:
        raise NotImplementedError

    def ref(self, handle: Handle) -> None:
        raise NotImplementedError

    def release(self, handle: Handle, erase_if_last_ref: bool) -> None:
        raise NotImplementedError

    def erase(self, key: bytes, hash: i64) -> None:
        raise NotImplementedError

    def prune(self) -> None:
        raise NotImplementedError


class ShardedCache(Cache):
    """A Cache made of a power of two of shards."""

    def __init__(self, shards: list[Shard], key_size: int = 0) -> None:
        self._shards: Final = shards
        self._shift: Final[i64] = 33 - len(shards).bit_length()
        self._key_size: Final[i64] = key_size  # 0 allows any
        self._id_lock: Final = Lock()
        self._last_id = 0
        self._identity: Final = object()
        for shard in shards:
            shard.owner = self._identity

    def _hash(self, key: bytes) -> i64:
        if not isinstance(key, bytes):
            raise TypeError(f"a cache key must be bytes, not {type(key).__name__}")
        if self._key_size != 0 and len(key) != self._key_size:
            raise ValueError(f"this cache takes keys of {self._key_size} bytes, not {len(key)}")
        return int(hash32(key))

    def _own(self, handle: object) -> Handle:
        if not isinstance(handle, Handle):
            raise TypeError(f"expected a handle, not {type(handle).__name__}")
        if handle.shard.owner is not self._identity:
            raise ValueError("the handle belongs to another cache")
        return handle

    def insert(
        self,
        key: bytes,
        value: Any,
        charge: int,
        deleter: Deleter | None = None,
        priority: Priority = Priority.LOW,
    ) -> Any:
        check_range("charge", charge, 0, MAX_CHARGE)
        if deleter is not None and not callable(deleter):
            raise TypeError("deleter must be callable")
        if priority is not _LOW and priority is not _HIGH:
            raise TypeError("priority must be a Priority")
        hash = self._hash(key)
        shard = self._shards[hash >> self._shift]
        return shard.insert(key, hash, value, charge, deleter, priority is _HIGH)

    def lookup(self, key: bytes) -> Any:
        hash = self._hash(key)
        return self._shards[hash >> self._shift].lookup(key, hash)

    def value(self, handle: Any) -> Any:
        return self._own(handle).__enter__()

    def ref(self, handle: Any) -> None:
        entry = self._own(handle)
        entry.shard.ref(entry)

    def release(self, handle: Any, erase_if_last_ref: object = False) -> None:
        entry = self._own(handle)
        entry.shard.release(entry, bool(erase_if_last_ref))

    def erase(self, key: bytes) -> None:
        hash = self._hash(key)
        self._shards[hash >> self._shift].erase(key, hash)

    def new_id(self) -> int:
        with self._id_lock:
            self._last_id += 1
            return self._last_id

    def prune(self) -> None:
        for shard in self._shards:
            shard.prune()

    def total_charge(self) -> int:
        return self.stats().usage

    def stats(self) -> CacheStats:
        shards = self._shards  # read without locks: each counter is right, if not simultaneous
        return CacheStats(
            capacity=sum([shard.capacity for shard in shards]),
            usage=sum([shard.usage for shard in shards]),
            pinned_usage=sum([shard.pinned_usage for shard in shards]),
            entries=sum([shard.entries for shard in shards]),
            hits=sum([shard.hits for shard in shards]),
            misses=sum([shard.misses for shard in shards]),
            inserts=sum([shard.inserts for shard in shards]),
            evictions=sum([shard.evictions for shard in shards]),
            secondary=self._secondary_stats(),
        )

    def _secondary_stats(self) -> CacheStats | None:
        return None
