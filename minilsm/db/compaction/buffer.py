"""The write buffer: the size at which the memtable is full.

A larger memtable makes fewer tables, and so much less merging. So unless the buffer is fixed (see
Options.largest_buffer), it grows from 4 MiB as far as these allow:

    disk space      the log may hold nothing but overwrites: see Options.buffer_size
    entries         a flush sorts them in one step, and the first read indexes them
    memory          the large memtables of all databases in this process share one allowance

The writers *rest* when they have written less than a quarter of the smallest buffer in 0.4 seconds.
A grown memtable is then flushed, which frees its memory and its log.
"""

from __future__ import annotations

import time
import weakref
from functools import partial
from typing import Final, final

from mypy_extensions import i64

from minilsm import fs
from minilsm.db.compaction.space import DeadSpace
from minilsm.db.memtable import MemTable
from minilsm.db.read.store import Store

_MOST_ENTRIES: Final = 100_000  # about as many as 4 MiB holds of the smallest entries
_BUFFERS_PER_PROCESS: Final = 4  # the allowance, in buffers of the largest size
_RESTING_SECONDS = 0.4

# The memtables of this process that have outgrown the smallest buffer, by id().
_grown: Final[dict[int, weakref.ref[MemTable]]] = {}


@final
class WriteBuffer:
    """The writer's mutex guards this object."""

    def __init__(self, store: Store, space: DeadSpace) -> None:
        self._store: Final = store
        self._space: Final = space
        self.smallest: Final[i64] = store.options.write_buffer_size
        self.largest: Final[i64] = store.options.largest_buffer()
        # What disk space allows, and the tables' size and live bytes that this followed from.
        self._by_space = self.smallest
        self._tables = (0, 0)
        # The memtable's size at the last *mark*, the time then, and whether that mark came late.
        # There is a mark for each quarter of the smallest buffer that is written.
        self._marked_size: i64 = 0
        self._marked_at = time.monotonic()
        self._was_late = False
        self._has_grown = False  # since the last release_memory()

    def size(self) -> i64:
        """The size now, if the memtable goes on with entries like those that it has."""
        memtable = self._store.view.memtable
        entries: i64 = len(memtable.keys)
        if self.largest == self.smallest or entries == 0:
            return self.smallest
        by_entries = memtable.size * _MOST_ENTRIES // entries
        others = [it() for it in list(_grown.values())]
        taken: i64 = sum([it.size for it in others if it is not None and it is not memtable])
        by_memory = self.largest * _BUFFERS_PER_PROCESS - taken
        return max(self.smallest, min(self._allowed_by_space(), min(by_entries, by_memory)))

    def is_full(self, is_resting: bool = False) -> bool:
        memtable = self._store.view.memtable
        if not 0 <= memtable.size - self._marked_size < self.smallest // 4:
            self._was_late = self.are_writers_resting()
            self._marked_size, self._marked_at = memtable.size, time.monotonic()
        if memtable.size < self.smallest:
            return False
        # A writer that comes back from one pause may be busy again, but not if it is late twice.
        is_slow = self._was_late and self.are_writers_resting()
        if is_resting or is_slow or memtable.size >= self.size():
            return True
        if id(memtable) not in _grown:
            _grown[id(memtable)] = weakref.ref(memtable, partial(_grown.pop, id(memtable)))
            self._has_grown = True
        return False

    # These two need no mutex.

    def are_writers_resting(self) -> bool:
        return time.monotonic() >= self._marked_at + _RESTING_SECONDS

    def release_memory(self) -> None:
        """If a grown memtable has been flushed, return its memory to the operating system."""
        view = self._store.view
        if self._has_grown and view.immutable is None and view.memtable.size < self.smallest:
            self._has_grown = False
            fs.release_free_memory()

    def _allowed_by_space(self) -> i64:
        total = sum(self._store.view.version.sizes)
        tables = total, self._space.live_bytes(total)
        if tables != self._tables:
            self._by_space, self._tables = self._store.options.buffer_size(*tables), tables
        return self._by_space
