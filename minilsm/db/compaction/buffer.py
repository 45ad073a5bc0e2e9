"""The write buffer: the size at which the memtable is full.

A larger memtable makes fewer tables, and so much less merging. So unless the user has set
`write_buffer_size` or shares the database, the buffer grows from 4 MiB as far as these allow:

    disk space      the log may hold nothing but overwrites: see Options.buffer_size
    entries         a flush sorts them in one step, and the first read indexes them
    memory          the large memtables of all databases in this process share one allowance

Once the writers rest, the buffer has its smallest size again. A larger memtable is then flushed,
which frees its memory and its log.
"""

from __future__ import annotations

import weakref
from functools import partial
from typing import Final, final

from mypy_extensions import i64

from minilsm.db.compaction.space import DeadSpace
from minilsm.db.memtable import MemTable
from minilsm.db.read.store import Store

_MOST_ENTRIES: Final = 100_000  # about as many as 4 MiB holds of the smallest entries
_BUFFERS_PER_PROCESS: Final = 4  # the allowance, in buffers of the largest size

# The memtables of this process that have outgrown the smallest buffer, by id().
_grown: Final[dict[int, weakref.ref[MemTable]]] = {}


@final
class WriteBuffer:
    """The writer's mutex guards this object."""

    def __init__(self, store: Store, space: DeadSpace) -> None:
        self._store: Final = store
        self._space: Final = space
        self.smallest: Final[i64] = store.options.write_buffer_size
        self.largest: Final[i64] = store.options.largest_write_buffer
        # What disk space allows, and the tables' size and live bytes that this followed from.
        self._by_space = self.smallest
        self._tables = (0, 0)

    def size(self) -> i64:
        """The size now, if the memtable goes on with entries like those that it has."""
        memtable = self._store.view.memtable
        entries: i64 = len(memtable.keys)
        if self.largest == self.smallest or entries == 0:
            return self.smallest
        by_entries = memtable.size * _MOST_ENTRIES // entries
        by_memory = self.largest * _BUFFERS_PER_PROCESS // max(len(_grown), 1)
        return max(self.smallest, min(self._allowed_by_space(), min(by_entries, by_memory)))

    def is_full(self, is_resting: bool = False) -> bool:
        memtable = self._store.view.memtable
        if memtable.size < self.smallest:
            return False
        if is_resting or memtable.size >= self.size():
            return True
        if id(memtable) not in _grown:
            _grown[id(memtable)] = weakref.ref(memtable, partial(_grown.pop, id(memtable)))
        return False

    def _allowed_by_space(self) -> i64:
        total = sum(self._store.view.version.sizes)
        tables = total, self._space.live_bytes(total)
        if tables != self._tables:
            self._by_space, self._tables = self._store.options.buffer_size(*tables), tables
        return self._by_space
