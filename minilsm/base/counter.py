"""A count that threads change without a lock."""

from __future__ import annotations

from typing import Final, final

from mypy_extensions import i64

from minilsm.base.build import FREE_THREADED
from minilsm.base.waiting import thread_id


@final
class Counter:
    """With a GIL, no thread can come between the read and the write of `+=`.

    Without one, each thread keeps its own part of the count. Unlike a lock, that is also safe in a
    signal handler and after a fork.
    """

    def __init__(self) -> None:
        self._total: i64 = 0
        self._parts: Final[dict[int, int] | None] = {} if FREE_THREADED else None

    def add(self, change: i64) -> None:
        if self._parts is None:
            self._total += change
            return
        thread = thread_id()
        self._parts[thread] = self._parts.setdefault(thread, 0) + change
        if self._parts[thread] == 0:
            del self._parts[thread]

    def value(self) -> i64:
        return self._total if self._parts is None else sum(self._parts.copy().values())
