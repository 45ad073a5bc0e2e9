"""A View: the memtables and tables of one moment.

Only a View's memtable changes, and the Store replaces the whole View in one assignment. A reader
takes the View first and its memtable's sequence number second. That pair is always a state that the
database has been in, so a reader needs no lock.
"""

from __future__ import annotations

from typing import Final, final

from mypy_extensions import i64

from minilsm.base.keys import Order
from minilsm.db.memtable import MemTable
from minilsm.db.version.table_cache import TableCache
from minilsm.db.version.version import Version
from minilsm.table.cursor import Source


@final
class View:
    def __init__(
        self, memtable: MemTable, immutable: MemTable | None, version: Version, tables: TableCache
    ) -> None:
        self.memtable: Final = memtable
        self.immutable: Final = immutable  # the previous memtable, while it is being flushed
        self.version: Final = version
        self.tables: Final = tables
        # Only in a transaction's view: the view and sequence number of the database beneath the
        # transaction.
        self.beneath: View | None = None
        self.sequence_beneath: i64 = 0

    def overlaid_with(self, writes: MemTable) -> View:
        """What a transaction scans. Its `writes` have sequence numbers of their own, from 1."""
        view = View(writes, None, self.version, self.tables)
        view.beneath, view.sequence_beneath = self, self.memtable.sequence
        return view

    def memory_sources(self, sequence: i64) -> list[Source]:
        sources = self.memtable.sources(sequence)
        if self.immutable is not None:
            sources += self.immutable.sources(min(sequence, self.immutable.sequence))
        return sources

    def check_comparable(self, keys: list[bytes]) -> None:
        """Compare each new key with a stored one, so that a comparator raises before the write."""
        order = self.version.order
        if order.bytewise or not keys:
            return
        other = keys[0]
        if self.version.runs:
            other = self.version.runs[0].files[0].smallest
        for memtable in (self.immutable, self.memtable):
            if memtable is not None and memtable.keys:
                other = memtable.keys[0]
        for key in keys:
            order.check(key)
            order.compare(key, other)


def empty_view(order: Order, tables: TableCache) -> View:
    return View(MemTable(order, 0, 0), None, Version(order, [], 0, 0), tables)
