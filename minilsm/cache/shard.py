"""One shard of a cache, and what every policy shares: handles, charges, the lock and deleters.

A shard's lock guards all its fields and those of its handles. The policy's methods run under the
lock. An entry that they free joins a list of *dead* entries, whose deleters run after the lock is
released, so a deleter may call the cache.

In the compiled build the GIL serves as the lock. A compiled policy calls no interpreted code, and
allocates nothing that could start the garbage collector, so nothing can interrupt its methods. The
exception is a shard with a *second tier*, another cache that catches evicted entries (tiered.py).
Such a shard does call interpreted code, and so has a Mutex in both builds.

An entry that is too large for its shard is *spread*: the entry lives in that shard, but its charge
counts in equal parts against all the shards.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Final, final

from librt.vecs import append, vec
from mypy_extensions import i64

from minilsm.base.build import COMPILED
from minilsm.base.counter import Counter
from minilsm.base.mutex import Mutex

NOT_PINNED: Final = "the handle has been released"


def zeros(count: i64) -> vec[i64]:
    """An array for a policy. Creating a list could start the garbage collector, so this loops."""
    slots = vec[i64](capacity=count)
    for _ in range(count):
        slots = append(slots, 0)
    return slots


class Handle:
    """A cache entry. Every caller that pins the entry gets this same object.

    `with handle as value:` releases one pin at the end.
    """

    def __init__(self, shard: Shard, key: bytes, hash: i64, value: object, charge: i64) -> None:
        self.shard: Final = shard
        self.key: Final = key
        self.hash: Final = hash
        self.charge: Final = charge
        self.value = value
        self.deleter: object = None
        self.next_dead: Handle | None = None  # chains the entries whose deleters are due
        self.spread = False
        # Whether a database inserted the entry. If so, eviction does not move the entry to a
        # compressed second tier, because a database fills that tier itself.
        self.from_database = False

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


@final
class ShardGroup:
    """What the 2**bits shards of one cache have in common."""

    def __init__(self, bits: i64) -> None:
        self.bits: Final = bits
        self.spread: Final = Counter()  # the charge of all spread entries

    def part(self, charge: i64) -> i64:
        """Each shard's part of a spread charge, rounded up."""
        return -(-charge >> self.bits)


class Shard:
    """A subclass supplies the policy."""

    def __init__(self, capacity: i64, strict: bool, has_tier: bool = False) -> None:
        self.mutex: Final = Mutex() if has_tier or not COMPILED else None
        self.capacity: Final = capacity
        self.strict: Final = strict
        self.group = ShardGroup(0)
        self.usage: i64 = 0
        self.spread: i64 = 0  # the part of `usage` that is spread
        self.pinned_usage: i64 = 0
        self.entries: i64 = 0
        self.hits: i64 = 0
        self.misses: i64 = 0
        self.inserts: i64 = 0
        self.rejections: i64 = 0
        self.evictions: i64 = 0
        self._dead: Handle | None = None

    def locked(self, action: Callable[..., Any], *args: object) -> Any:
        """Call a policy's method under the lock, then run deleters.

        For speed, the busiest methods have their own copy of this code.
        """
        if self.mutex is None:
            result, dead = self._call_and_take_dead(action, args)
        else:
            result, dead = self.mutex.run(self._call_and_take_dead, action, args)
        self._dispose_dead(dead)
        return result

    def is_abandoned(self) -> bool:
        """Whether a fork or the program's exit stopped a thread while it was changing the shard."""
        return self.mutex is not None and self.mutex.is_abandoned()

    def admits(self, hash: i64, charge: i64) -> bool:
        """wants(), under the lock."""
        return (
            self.wants(hash, charge)
            if self.mutex is None
            else self.mutex.run(self.wants, hash, charge)
        )

    def add(self, entry: Handle, high_priority: bool, pin: bool) -> bool:
        """Insert the entry, and return whether it fit. It stays pinned only if `pin` is true."""
        if self.mutex is not None:
            return bool(self.locked(self._add, entry, high_priority, pin))
        taken = self._add(entry, high_priority, pin)
        self._dispose_dead(self._take_dead())
        return taken

    def pin(self, key: bytes, hash: i64) -> Handle | None:
        if self.mutex is None:
            return self.lookup(key, hash)
        handle: Handle | None = self.locked(self.lookup, key, hash)
        return handle

    def unpin(self, handle: Handle, erase_if_last_ref: bool) -> None:
        if self.mutex is None:
            was_pinned = self.release(handle, erase_if_last_ref)
            self._dispose_dead(self._take_dead())
        else:
            was_pinned = self.is_abandoned() or self.locked(self.release, handle, erase_if_last_ref)
        if not was_pinned:
            raise ValueError(NOT_PINNED)

    def fetch(self, key: bytes, hash: i64) -> object:
        """The value, counted as a hit and not pinned; None on a miss."""
        mutex = self.mutex
        if mutex is None:
            return self.peek(key, hash)
        # This is locked(), inlined. A call would add 40% to a get that hits the cache.
        thread = mutex.enter()
        with mutex.lock:
            try:
                mutex.holder = thread
                value = self.peek(key, hash)
                dead = self._take_dead()
            finally:
                mutex.holder = 0
        self._dispose_dead(dead)
        return value

    def _add(self, entry: Handle, high_priority: bool, pin: bool) -> bool:
        return self.insert(entry, high_priority) and (pin or self.release(entry, False))

    def _call_and_take_dead(
        self, action: Callable[..., Any], args: tuple[object, ...]
    ) -> tuple[Any, Handle | None]:
        return action(*args), self._take_dead()

    def _take_dead(self) -> Handle | None:
        dead, self._dead = self._dead, None
        return dead

    def _dispose_dead(self, dead: Handle | None) -> None:
        while dead is not None:
            entry, dead = dead, dead.next_dead
            value = entry.value
            entry.value = entry.next_dead = None
            self._dispose(entry, value)

    def _dispose(self, entry: Handle, value: object) -> None:
        """Run the deleter, with no lock held. Log its exceptions: the caller is not at fault."""
        deleter: Any = entry.deleter
        if deleter is not None:
            entry.deleter = None
            try:
                deleter(entry.key, value)
            except Exception:
                import logging

                logging.getLogger("minilsm").exception("the deleter of %r raised", entry.key)

    # For the policy, under the lock.

    def is_over(self) -> bool:
        return self.usage - self.spread + self.group.part(self.group.spread.value()) > self.capacity

    def weight(self, entry: Handle) -> i64:
        """What an entry counts for in this shard."""
        return self.group.part(entry.charge) if entry.spread else entry.charge

    def account(self, entry: Handle) -> None:
        """Add a new entry's charge to the usage. A new entry starts out pinned."""
        self.inserts += 1
        self.usage += entry.charge
        self.pinned_usage += entry.charge
        if entry.spread:
            self.spread += entry.charge
            self.group.spread.add(entry.charge)

    def free(self, entry: Handle) -> None:
        """Put a removed and unpinned entry on the dead list, and subtract its charge."""
        self.usage -= entry.charge
        if entry.spread:
            self.spread -= entry.charge
            self.group.spread.add(-entry.charge)
        entry.next_dead = self._dead
        self._dead = entry

    # The policy. All but the first two run under the lock.

    def resized(self, capacity: i64) -> Shard:
        """An empty shard with the same policy."""
        raise NotImplementedError

    def new_entry(self, key: bytes, hash: i64, value: object, charge: i64) -> Handle:
        raise NotImplementedError

    def wants(self, hash: i64, charge: i64) -> bool:
        """Whether to insert what a database has read after a miss."""
        return True

    def insert(self, handle: Handle, high_priority: bool) -> bool:
        """Add a new entry, pinned once. False, with nothing changed, if a strict shard is full."""
        raise NotImplementedError

    def lookup(self, key: bytes, hash: i64) -> Handle | None:
        raise NotImplementedError

    def peek(self, key: bytes, hash: i64) -> object:
        """lookup() and release() in one, giving the value."""
        raise NotImplementedError

    def ref(self, handle: Handle) -> bool:
        """Add a pin. Return False, and do nothing, if the entry is not pinned."""
        raise NotImplementedError

    def release(self, handle: Handle, erase_if_last_ref: bool) -> bool:
        """Remove a pin. Return False, and do nothing, if the entry is not pinned."""
        raise NotImplementedError

    def erase(self, key: bytes, hash: i64) -> None:
        raise NotImplementedError

    def evict(self) -> None:
        """Free unpinned entries while is_over()."""
        raise NotImplementedError

    def prune(self) -> None:
        raise NotImplementedError
