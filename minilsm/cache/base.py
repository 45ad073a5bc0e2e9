"""The two interfaces that users may implement: a cache, and a second tier below a cache."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Final

from mypy_extensions import mypyc_attr

from minilsm.cache.priority import Priority

if TYPE_CHECKING:
    from minilsm.cache.stats import CacheStats

Deleter = Callable[[bytes, Any], object]


_stats_class: Final[list[type[CacheStats]]] = []  # empty until the first call of new_stats()


def new_stats(**fields: Any) -> CacheStats:
    """Import the class only now: `dataclasses` would add a fifth to a short program's start."""
    if not _stats_class:
        from minilsm.cache.stats import CacheStats

        _stats_class.append(CacheStats)
    return _stats_class[0](**fields)


@mypyc_attr(allow_interpreted_subclasses=True)
class Cache:
    """A thread-safe map from bytes to values, bounded by the sum of the entries' charges.

    A *charge* is the cost that the caller gives for an entry, usually its size in bytes.

    insert() and a lookup() that hits return a *handle*, which pins the entry. The entry is not
    evicted, and its deleter does not run, until every handle has been passed to release().

    A subclass may use any object but None as a handle. A database calls insert, lookup, value,
    release, erase, new_id and stats.
    """

    def insert(
        self,
        key: bytes,
        value: Any,
        charge: int,
        deleter: Deleter | None = None,
        priority: Priority = Priority.LOW,
    ) -> Any:
        """Map `key` to `value`, replacing any entry, and return a handle.

        `deleter(key, value)` runs once, when the entry is out of the cache and unpinned. If the
        insert raises CacheFullError the cache never took the value, and the deleter does not run.
        """
        raise NotImplementedError

    def lookup(self, key: bytes) -> Any:
        """Return a handle, or None on a miss."""
        raise NotImplementedError

    def value(self, handle: Any) -> Any:
        """Return the value of a handle that has not been released."""
        raise NotImplementedError

    def ref(self, handle: Any) -> None:
        """Pin the entry once more, so that the handle needs one more release()."""
        raise NotImplementedError

    def release(self, handle: Any, erase_if_last_ref: object = False) -> None:
        """Give up one pin. With `erase_if_last_ref`, giving up the last one erases the entry."""
        raise NotImplementedError

    def erase(self, key: bytes) -> None:
        """Remove `key`, if present. Its handles stay valid."""
        raise NotImplementedError

    def new_id(self) -> int:
        """Return a number below 2**64 that this cache has not returned before."""
        raise NotImplementedError

    def prune(self) -> None:
        """Remove every entry that is not pinned."""
        raise NotImplementedError

    def total_charge(self) -> int:
        """Return the charge of all entries, including removed ones that are still pinned."""
        raise NotImplementedError

    def stats(self) -> CacheStats:
        """Return the cache's counters. A subclass that keeps none reports zeros."""
        return new_stats()


@mypyc_attr(allow_interpreted_subclasses=True)
class SecondaryCache:
    """A thread-safe tier that catches what a ShardedLRUCache evicts. It may forget anything.

    Calls arrive under a lock of the cache above, so they must not call that cache.
    """

    _attached: bool = False

    def _attach(self) -> None:
        # Two caches hand out the same ids, so in one tier their keys would collide.
        if self._attached:
            raise ValueError("a secondary cache serves one cache; share that cache instead")
        self._attached = True

    def insert(self, key: bytes, value: bytes, charge: int) -> None:
        """Keep an evicted entry."""
        raise NotImplementedError

    def take(self, key: bytes) -> tuple[bytes, int] | None:
        """Remove an entry and return its (value, charge); None on a miss."""
        raise NotImplementedError

    def erase(self, key: bytes) -> None:
        """Forget `key`, if present."""
        raise NotImplementedError

    def prune(self) -> None:
        """Forget everything."""
        raise NotImplementedError

    def stats(self) -> CacheStats:
        """Return the tier's counters. A subclass that keeps none reports zeros."""
        return new_stats()
