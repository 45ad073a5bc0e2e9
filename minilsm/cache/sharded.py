"""What every policy shares: handles, sharding, statistics, ids, and running deleters.

A key belongs to the shard named by the top bits of its hash. A shard's lock guards all its fields
and those of its handles, and ShardedCache takes it around each call of the policy. Deleters run
after the lock is dropped, so they may call the cache.

Compiled, the GIL is that lock: a policy runs no Python code, and allocates nothing that could start
the collector, so nothing else can run meanwhile. Only a shard that calls a second tier needs more.
"""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable
from typing import Any, Final

from mypy_extensions import i64

from minilsm.build import COMPILED
from minilsm.cache.base import Cache, Deleter
from minilsm.cache.priority import Priority
from minilsm.cache.stats import CacheStats
from minilsm.coding import hash32
from minilsm.errors import CacheFullError
from minilsm.mutex import Mutex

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


def shard_bits_for(entries: int, least_per_shard: int) -> int:
    """For 16 shards, or fewer where they would be so small that chance decided what is evicted."""
    return min(4, max(entries // least_per_shard, 1).bit_length() - 1)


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
        self.shard.unpin(self, False)

    def __reduce__(self) -> tuple[object, ...]:
        raise TypeError("a handle cannot be copied or pickled; pin it once more with ref()")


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

    def __init__(self, capacity: i64, strict: bool, calls_out: bool = False) -> None:
        self.mutex: Final = Mutex() if calls_out or not COMPILED else None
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

    def locked(self, mutex: Mutex, action: Callable[..., Any], *args: object) -> Any:
        result, dead = mutex.run(self._and_take_dead, action, args)
        run_deleters(dead)
        return result

    def unpin(self, handle: Handle, erase_if_last_ref: bool) -> None:
        if self.mutex is None:
            was_pinned = self.release(handle, erase_if_last_ref)
            run_deleters(self.take_dead())
        else:
            was_pinned = self.mutex.is_abandoned() or self.locked(
                self.mutex, self.release, handle, erase_if_last_ref
            )
        if not was_pinned:
            raise ValueError(NOT_PINNED)

    def _and_take_dead(
        self, action: Callable[..., Any], args: tuple[object, ...]
    ) -> tuple[Any, Handle | None]:
        return action(*args), self.take_dead()

    def emptied(self) -> Shard:
        """A new shard like this one."""
        raise NotImplementedError

    def new_entry(
        self, key: bytes, hash: i64, value: object, charge: i64, deleter: object
    ) -> Handle:
        raise NotImplementedError

    # The rest run under the lock.

    def insert(self, handle: Handle, high: bool) -> bool:
        """Add a new entry, pinned once. False, with nothing changed, if a strict shard is full."""
        raise NotImplementedError

    def lookup(self, key: bytes, hash: i64) -> Handle | None:
        raise NotImplementedError

    def ref(self, handle: Handle) -> bool:
        """False unless it was pinned."""
        raise NotImplementedError

    def release(self, handle: Handle, erase_if_last_ref: bool) -> bool:
        """False unless it was pinned."""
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
        self._ids: Final = itertools.count(1)
        self._identity: Final = object()
        for shard in shards:
            shard.owner = self._identity

    def __reduce__(self) -> tuple[object, ...]:
        raise TypeError("a cache is memory of this process, and cannot be copied or pickled")

    def _checked(self, key: object) -> bytes:
        if not isinstance(key, bytes):
            raise TypeError(f"a cache key must be bytes, not {type(key).__name__}")
        if self._key_size != 0 and len(key) != self._key_size:
            raise ValueError(f"this cache takes keys of {self._key_size} bytes, not {len(key)}")
        # A subclass could run Python code when it is compared.
        return key if type(key) is bytes else memoryview(key).tobytes()

    def _shard(self, index: i64) -> Shard:
        shard = self._shards[index]
        if shard.mutex is not None and shard.mutex.is_abandoned():  # so perhaps half changed
            shard = shard.emptied()
            shard.owner = self._identity
            self._shards[index] = shard
        return shard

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
        key = self._checked(key)
        hash: i64 = int(hash32(key))
        shard = self._shard(hash >> self._shift)
        entry = shard.new_entry(key, hash, value, charge, deleter)
        if shard.mutex is None:
            taken = shard.insert(entry, priority is _HIGH)
            run_deleters(shard.take_dead())
        else:
            taken = shard.locked(shard.mutex, shard.insert, entry, priority is _HIGH)
        if not taken:
            raise CacheFullError(
                f"no room for a charge of {charge} in a shard of {shard.capacity}, "
                f"of which {shard.pinned_usage} is pinned"
            )
        return entry

    def lookup(self, key: bytes) -> Any:
        key = self._checked(key)
        hash: i64 = int(hash32(key))
        shard = self._shard(hash >> self._shift)
        if shard.mutex is None:
            return shard.lookup(key, hash)
        return shard.locked(shard.mutex, shard.lookup, key, hash)

    def value(self, handle: Any) -> Any:
        return self._own(handle).__enter__()

    def ref(self, handle: Any) -> None:
        entry = self._own(handle)
        shard = entry.shard
        if shard.mutex is None:
            was_pinned = shard.ref(entry)
        else:
            was_pinned = shard.mutex.is_abandoned() or shard.locked(shard.mutex, shard.ref, entry)
        if not was_pinned:
            raise ValueError(NOT_PINNED)

    def release(self, handle: Any, erase_if_last_ref: object = False) -> None:
        entry = self._own(handle)
        entry.shard.unpin(entry, bool(erase_if_last_ref))

    def erase(self, key: bytes) -> None:
        key = self._checked(key)
        hash: i64 = int(hash32(key))
        shard = self._shard(hash >> self._shift)
        if shard.mutex is None:
            shard.erase(key, hash)
            run_deleters(shard.take_dead())
        else:
            shard.locked(shard.mutex, shard.erase, key, hash)

    def new_id(self) -> int:
        return next(self._ids)

    def prune(self) -> None:
        for index in range(len(self._shards)):
            shard = self._shard(index)
            if shard.mutex is None:
                shard.prune()
                run_deleters(shard.take_dead())
            else:
                shard.locked(shard.mutex, shard.prune)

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
