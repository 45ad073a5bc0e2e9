"""Calling caches that users wrote.

Their locks are unknown to us, so each call runs in a CallbackSection: see base/mutex.py. If a fork
or the program's exit stops a thread inside such a cache, the cache may stay locked. That cache is
then never called again, and is treated as a cache that keeps nothing.
"""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Final, final

from mypy_extensions import i64

from minilsm.base.mutex import CallbackSection
from minilsm.cache.base import Cache, SecondaryCache, new_stats
from minilsm.cache.sharded import InnerCache
from minilsm.errors import CacheFullError

if TYPE_CHECKING:
    from minilsm.cache.stats import CacheStats

# Databases that share a cache must share its section, which is found by id(cache). The id cannot be
# reused meanwhile, because whatever holds the section also holds the cache.
_sections: Final[weakref.WeakValueDictionary[int, CallbackSection]] = weakref.WeakValueDictionary()


def _call(
    section: CallbackSection, otherwise: object, method: Callable[..., Any], *args: object
) -> Any:
    return otherwise if section.is_abandoned() else section.run(method, *args)


def guarded(cache: Cache) -> InnerCache:
    """What a database should call in place of `cache`."""
    return cache if isinstance(cache, InnerCache) else _GuardedCache(cache)


@final
class _GuardedCache(InnerCache):
    """Its handles are (value, the user's handle). The latter is None if the cache is abandoned."""

    def __init__(self, cache: Cache) -> None:
        self._cache: Final[Any] = cache
        self._section: Final = _sections.setdefault(id(cache), CallbackSection())
        self._spare_ids: Final = itertools.count(1 << 63)  # for use once the cache is abandoned

    def _fetch(self, key: bytes) -> object:
        handle: Any = self._pin(key)
        if handle is None:
            return None
        self.release(handle)
        return handle[0]

    def _pin(self, key: bytes) -> object:
        return _call(self._section, None, self._lookup, key)

    def _keep(self, key: bytes, value: object, charge: i64, pin: bool) -> object:
        try:
            handle = value, _call(self._section, None, self._cache.insert, key, value, charge)
        except CacheFullError:
            return None
        if not pin:
            self.release(handle)
        return handle

    def value(self, handle: Any) -> Any:
        return handle[0]

    def release(self, handle: Any, erase_if_last_ref: object = False) -> None:
        _call(self._section, None, self._cache.release, handle[1])

    def erase(self, key: bytes) -> None:
        _call(self._section, None, self._cache.erase, key)

    def new_id(self) -> int:
        return int(_call(self._section, next(self._spare_ids), self._cache.new_id))

    def stats(self) -> CacheStats:
        stats: CacheStats = _call(self._section, new_stats(), self._cache.stats)
        return stats

    def _lookup(self, key: bytes) -> object:
        handle = self._cache.lookup(key)
        return None if handle is None else (self._cache.value(handle), handle)


@final
class GuardedTier(SecondaryCache):
    def __init__(self, tier: SecondaryCache) -> None:
        self._tier: Final[Any] = tier
        self._section: Final = CallbackSection()

    def insert(self, key: bytes, value: bytes, charge: int) -> None:
        _call(self._section, None, self._tier.insert, key, value, charge)

    def take(self, key: bytes) -> tuple[bytes, int] | None:
        found: tuple[bytes, int] | None = _call(self._section, None, self._tier.take, key)
        return found

    def erase(self, key: bytes) -> None:
        _call(self._section, None, self._tier.erase, key)

    def prune(self) -> None:
        _call(self._section, None, self._tier.prune)

    def stats(self) -> CacheStats:
        stats: CacheStats = _call(self._section, new_stats(), self._tier.stats)
        return stats

    def _take_if(self, key: bytes, fits: Callable[[i64], bool]) -> tuple[bytes, int] | None:
        """take(), but an entry whose charge does not fit goes back into the tier."""
        found = self.take(key)
        if found is None or fits(found[1]):
            return found
        self.insert(key, found[0], found[1])
        return None
