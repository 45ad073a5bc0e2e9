"""The live objects of one kind, for the hooks that run after a fork and at exit."""

from __future__ import annotations

import weakref
from typing import Final, Generic, TypeVar, final

_T = TypeVar("_T")


@final
class Registry(Generic[_T]):
    """It keeps no object alive, and takes no lock. Unlike a WeakSet, it may grow while read."""

    def __init__(self) -> None:
        self._refs: Final[set[weakref.ref[_T]]] = set()

    def add(self, item: _T) -> None:
        self._refs.add(weakref.ref(item, self._refs.discard))

    def alive(self) -> list[_T]:
        return [item for ref in self._refs.copy() if (item := ref()) is not None]
