"""A Cache made of shards. A key belongs to the shard named by the top bits of its hash."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any, Final

from mypy_extensions import i64

from minilsm.base.coding import hash32
from minilsm.cache.base import Cache, Deleter, new_stats
from minilsm.cache.priority import Priority
from minilsm.cache.shard import NOT_PINNED, Handle, Shard, ShardGroup
from minilsm.errors import CacheFullError

if TYPE_CHECKING:
    from minilsm.cache.stats import CacheStats

MAX_CAPACITY: Final = 1 << 60
MAX_CHARGE: Final = 1 << 48
_LOW: Final[object] = Priority.LOW
_HIGH: Final[object] = Priority.HIGH


def check_range(name: str, value: object, low: int, high: int) -> None:
    if not isinstance(value, int):
        raise TypeError(f"{name} must be an int, not {type(value).__name__}")
    if not low <= value <= high:
        raise ValueError(f"{name} must be between {low} and {high}, not {value}")


def shard_bits_for(entries: int, least_per_shard: int) -> int:
    """Choose 16 shards, or fewer if they would be so small that chance decided evictions."""
    return min(4, max(entries // least_per_shard, 1).bit_length() - 1)


def split_evenly(capacity: int, shard_bits: int) -> list[int]:
    """Each shard's share. They add up to `capacity` exactly."""
    check_range("capacity", capacity, 0, MAX_CAPACITY)
    check_range("shard_bits", shard_bits, 0, 12)
    count = 1 << shard_bits
    return [(capacity + i) // count for i in range(count)]


class InnerCache(Cache):
    """A Cache with the faster methods that a database calls, which do not check arguments."""

    def _fetch(self, key: bytes) -> object:
        """Return the value, or None on a miss. The entry is not pinned, so must have no deleter."""
        raise NotImplementedError

    def _pin(self, key: bytes) -> object:
        """A handle, or None on a miss."""
        raise NotImplementedError

    def _keep(self, key: bytes, value: object, charge: i64, pin: bool) -> object:
        """Insert the value if there is room and the policy admits it. Return a handle, or None.

        The handle is pinned, and must be released, only if `pin` is true.
        """
        raise NotImplementedError


class ShardedCache(InnerCache):
    """A Cache made of shards, whose number is a power of two."""

    def __init__(self, shards: list[Shard], key_size: int = 0) -> None:
        self._shards: Final = shards
        self._group: Final = ShardGroup(len(shards).bit_length() - 1)
        self._shift: Final[i64] = 32 - self._group.bits
        self._key_size: Final[i64] = key_size  # 0 allows any
        self._ids: Final = itertools.count(1)
        self._capacity: Final[i64] = sum([shard.capacity for shard in shards])
        share = shards[0].capacity
        # An entry with a charge above `_largest` is spread: see shard.py. Tiny shards spread
        # nothing, because rounding each part up would cost too much of their capacity.
        self._largest: i64 = share if share < 1 << 16 else share >> 1
        if len(shards) == 1 or share < 16 or shards[0].strict:
            self._largest = MAX_CHARGE
        for shard in shards:
            shard.group = self._group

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
        entry = self._new_entry(key, int(hash32(key)), value, charge)
        entry.deleter = deleter
        if not self._add(entry, priority is _HIGH, True):
            raise CacheFullError(
                f"no room for a charge of {charge} in a shard of {entry.shard.capacity}, "
                f"of which {entry.shard.pinned_usage} is pinned"
            )
        return entry

    def lookup(self, key: bytes) -> Any:
        return self._pin(self._checked(key))

    def value(self, handle: Any) -> Any:
        return self._own(handle).__enter__()

    def ref(self, handle: Any) -> None:
        entry = self._own(handle)
        if not (entry.shard.is_abandoned() or entry.shard.locked(entry.shard.ref, entry)):
            raise ValueError(NOT_PINNED)

    def release(self, handle: Any, erase_if_last_ref: object = False) -> None:
        entry = self._own(handle)
        entry.shard.unpin(entry, bool(erase_if_last_ref))

    def erase(self, key: bytes) -> None:
        key = self._checked(key)
        hash: i64 = int(hash32(key))
        shard = self._shard(hash >> self._shift)
        shard.locked(shard.erase, key, hash)

    def new_id(self) -> int:
        return next(self._ids)

    def prune(self) -> None:
        for shard in self._all_shards():
            shard.locked(shard.prune)

    def total_charge(self) -> int:
        return self.stats().usage

    def stats(self) -> CacheStats:
        shards = self._shards  # read without locks, so the counters may be of different moments
        return new_stats(
            capacity=self._capacity,
            usage=sum([shard.usage for shard in shards]),
            pinned_usage=sum([shard.pinned_usage for shard in shards]),
            entries=sum([shard.entries for shard in shards]),
            hits=sum([shard.hits for shard in shards]),
            misses=sum([shard.misses for shard in shards]),
            inserts=sum([shard.inserts for shard in shards]),
            rejections=sum([shard.rejections for shard in shards]),
            evictions=sum([shard.evictions for shard in shards]),
            secondary=self._secondary_stats(),
        )

    def __reduce__(self) -> tuple[object, ...]:
        raise TypeError("a cache is memory of this process, and cannot be copied or pickled")

    def _fetch(self, key: bytes) -> object:
        hash: i64 = int(hash32(key))
        return self._shard(hash >> self._shift).fetch(key, hash)

    def _pin(self, key: bytes) -> Handle | None:
        hash: i64 = int(hash32(key))
        return self._shard(hash >> self._shift).pin(key, hash)

    def _keep(self, key: bytes, value: object, charge: i64, pin: bool) -> object:
        if charge > self._capacity:  # the entry would evict all others, and then itself
            return None
        hash: i64 = int(hash32(key))
        if not self._shard(hash >> self._shift).admits(hash, charge):
            return None
        entry = self._new_entry(key, hash, value, charge)
        entry.from_database = True
        return entry if self._add(entry, False, pin) else None

    def _secondary_stats(self) -> CacheStats | None:
        return None

    def _new_entry(self, key: bytes, hash: i64, value: object, charge: i64) -> Handle:
        entry = self._shard(hash >> self._shift).new_entry(key, hash, value, charge)
        entry.spread = charge > self._largest and charge <= self._capacity
        return entry

    def _add(self, entry: Handle, high_priority: bool, pin: bool) -> bool:
        if not entry.spread:
            return entry.shard.add(entry, high_priority, pin)
        entry.shard.add(entry, high_priority, True)
        # Every shard now bears a part of the charge, and may have to evict. Shards that hold spread
        # entries go first: evicting one frees room in all shards, so the others then evict less.
        shards = self._all_shards()
        for shard in [it for it in shards if it.spread] + [it for it in shards if not it.spread]:
            shard.locked(shard.evict)
        if not pin:
            entry.shard.unpin(entry, False)
        return True

    def _checked(self, key: object) -> bytes:
        if not isinstance(key, bytes):
            raise TypeError(f"a cache key must be bytes, not {type(key).__name__}")
        if self._key_size != 0 and len(key) != self._key_size:
            raise ValueError(f"this cache takes keys of {self._key_size} bytes, not {len(key)}")
        # A subclass could run Python code when it is compared.
        return key if type(key) is bytes else memoryview(key).tobytes()

    def _shard(self, index: i64) -> Shard:
        shard = self._shards[index]
        if shard.mutex is not None and shard.is_abandoned():
            self._group.spread.add(-shard.spread)
            shard = shard.resized(shard.capacity)
            shard.group = self._group
            self._shards[index] = shard
        return shard

    def _all_shards(self) -> list[Shard]:
        return [self._shard(index) for index in range(len(self._shards))]

    def _own(self, handle: object) -> Handle:
        if not isinstance(handle, Handle):
            raise TypeError(f"expected a handle, not {type(handle).__name__}")
        if handle.shard.group is not self._group:
            raise ValueError("the handle belongs to another cache")
        return handle
