"""A MergeJob: writing sorted sources out as tables, a bounded step at a time.

Flushes, compactions, loads, checkpoints and repairs all use a MergeJob. Snapshots cut the sequence
numbers into *stripes*. No snapshot falls between two entries in the same stripe, so if they have
the same key, no reader needs the older one. Therefore:

- only the newest entry of a key in each stripe is kept;
- a deletion in the oldest stripe is dropped too, if no table below may hold its key.

A put that has expired (base/expiry.py) becomes a deletion with the same sequence number, so it goes
on hiding the older entries of its key. That holds in every stripe: a snapshot does not stop the
clock, so its reads of the namespace already skip the entry.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Final, final

from mypy_extensions import i64

from minilsm import fs
from minilsm.base.expiry import ExpiringPrefixes, deadline_of, now
from minilsm.base.keys import DELETE, PUT, Order, make_tag
from minilsm.base.waiting import pause
from minilsm.db.filenames import Directory
from minilsm.db.memtable import ENTRY_OVERHEAD
from minilsm.db.read.merge import Merge
from minilsm.db.version.edit import FileMeta
from minilsm.db.version.version import SortedRun
from minilsm.errors import CorruptionError, Error
from minilsm.table.builder import TableBuilder, TableLayout
from minilsm.table.compression import codec_of
from minilsm.table.cursor import Source

_MOST_CONCURRENT_SYNCS: Final = 4
_BYTES_PER_PAUSE: Final = 1 << 18
_COST_OF_WRITING: Final = 4  # a value that is only read uses this many times less of the budget
UNLIMITED: Final = 1 << 58
# A large table is synced in parts as it is written. Otherwise the sync of a MANIFEST edit might
# wait for the whole table, because a file system may write out other files in the same sync.
_BYTES_PER_SYNC: Final = 1 << 22
_BYTES_PER_WRITEBACK: Final = 1 << 20  # so that the disk works while the merge does


@final
class Output:
    """A sorted run of new tables. All the entries of one key go into the same table."""

    def __init__(
        self,
        directory: Directory,
        layout: TableLayout,
        table_size: Callable[[int], int] | None = None,
        next_level: list[FileMeta] | None = None,
        max_overlap: i64 = UNLIMITED,
        is_durable: bool = True,
    ) -> None:
        """`table_size(bytes written so far)` gives the next table's size limit. None is no limit.

        A table also ends once it overlaps more than `max_overlap` bytes of `next_level`. If the
        output `is_durable`, each table is synced by another thread while the work goes on.
        """
        self.order: Final[Order] = layout.order
        self.numbers: Final[list[int]] = []  # of the finished tables and the one being written
        self.files: Final[list[FileMeta]] = []
        self.size: i64 = 0
        self._is_durable: Final = is_durable
        self._directory: Final = directory
        self._layout: Final = layout
        self._table_size: Final = table_size
        self._size_limit: i64 = UNLIMITED  # the size at which the current table ends
        self._next_sync: i64 = 0  # the size at which that table is next synced
        self._written_back: i64 = 0  # how much of that table the disk has been told to write
        self._max_overlap: Final = max_overlap
        # The next level's tables which the output has not passed yet, as (last key, size), in
        # reverse order. Keeping a table's FileMeta instead would keep its file from being removed.
        self._next_level: Final = [(it.largest, it.size) for it in reversed(next_level or [])]
        self._overlap: i64 = 0
        self._table: TableBuilder | None = None
        # The syncs in the background, oldest first, each with the file to close afterwards, if any.
        self._in_flight: Final[list[tuple[fs.WriteFile | None, fs.BackgroundCall]]] = []

    def has_table(self) -> bool:
        """Whether a table is open, as add() and add_from() require."""
        return self._table is not None

    def open_table(self, number: int) -> None:
        self.numbers.append(number)
        self._table = TableBuilder(fs.WriteFile(self._directory.table(number)), self._layout)
        self._overlap, self._written_back, self._next_sync = 0, 0, _BYTES_PER_SYNC
        if self._table_size is not None:
            self._size_limit = self._table_size(self.size)

    def start_key(self, key: bytes) -> None:
        """Before a new key, end the table if it is full or overlaps too much of the next level."""
        crossed = False
        while self._next_level and self.order.compare(key, self._next_level[-1][0]) > 0:
            self._overlap += self._next_level.pop()[1]
            crossed = True
        table = self._table
        if table is None:
            return
        # Prefer to cut where a table of the next level ends. A cut in the middle of such a table
        # would make later compactions rewrite that table twice, once for each side of the cut.
        enough = self._size_limit >> 1 if crossed else self._size_limit
        if table.size >= enough or self._overlap > self._max_overlap:
            self._end_table(table)
        elif table.size >= self._next_sync:
            self._next_sync, self._written_back = table.size + _BYTES_PER_SYNC, table.size
            self._sync(table.file, False)
        elif self._is_durable and table.size >= self._written_back + _BYTES_PER_WRITEBACK:
            table.file.start_writeback(self._written_back)
            self._written_back = table.size

    def add(self, key: bytes, tag: i64, value: bytes) -> None:
        self._builder().add(key, tag, value)

    def add_from(self, source: Source) -> i64:
        """Add the source's entry, and return the bytes of its value.

        The block of a lone entry (table/summary.py) is copied as it is stored, if its codec suits.
        Without that, random writes of 100 KB take 1.15 times as long, or 1.7 if they compress.
        """
        if source.is_lone and (block := source.stored_block()) is not None:
            stored, kind = block
            if kind == 0 or codec_of(stored, kind) == self._layout.codec:
                self._builder().copy(source.key, source.tag, stored, kind)
                return len(stored)
        value = source.value()
        self._builder().add(source.key, source.tag, value)
        return len(value)

    def finish(self, wait: bool = True) -> bool:
        """Sync the tables and the directory. Without `wait`, return False while a sync runs."""
        if self._table is not None:
            self._end_table(self._table)
        while self._in_flight:
            if not (wait or self._in_flight[0][1].is_done()):
                return False
            self._end_sync()
        if self._is_durable:
            fs.sync_dir(self._directory.path, "the tables' names")
        return True

    def is_syncing(self) -> bool:
        return any(not call.is_done() for _, call in self._in_flight)

    def close(self) -> None:
        while self._in_flight:
            with suppress(Error):  # the tables will not be used
                self._end_sync()
        if self._table is not None:
            self._table.file.close()

    def discard(self) -> None:
        self.close()
        self._directory.check_held()
        for number in self.numbers:
            fs.remove(self._directory.table(number))

    def _builder(self) -> TableBuilder:
        table = self._table
        assert table is not None, "open_table() must come first"
        return table

    def _end_sync(self) -> None:
        file, call = self._in_flight.pop(0)
        try:
            call.wait()
        finally:
            if file is not None:
                file.close()

    def _sync(self, file: fs.WriteFile, then_close: bool) -> None:
        calls = self._in_flight
        while calls and (calls[0][1].is_done() or len(calls) >= _MOST_CONCURRENT_SYNCS):
            self._end_sync()
        if self._is_durable:
            sync = partial(file.sync, "a table" if then_close else "a part of a table")
            calls.append((file if then_close else None, fs.in_background(sync)))
        elif then_close:
            file.close()

    def _end_table(self, table: TableBuilder) -> None:
        if table.entries == 0:  # its number stays in `numbers`, for the owner to remove the file
            table.file.close()
            self._table = None
            return
        table.finish()
        self._sync(table.file, True)
        self._table = None
        file = FileMeta(
            self.numbers[-1],
            table.size,
            table.first_key,
            table.first_tag,
            table.last_key,
            table.last_tag,
        )
        self.files.append(file)
        self.size += table.size


@final
class MergeJob:
    def __init__(
        self,
        sources: list[Source],
        output: Output,
        snapshots: list[int],
        below: list[SortedRun] | None,
        expiring: ExpiringPrefixes | None = None,
    ) -> None:
        """`snapshots` holds the sequence numbers of the open snapshots, in ascending order.

        `below` must hold every table that is older than `sources`. If `below` is None, the job
        keeps all deletions. Without `expiring`, it keeps all expired entries.
        """
        self.output: Final = output
        self.needs_table = False  # the job cannot go on until open_table() is called
        self.merged = False  # the sources are exhausted
        self.done = False  # the output is also synced
        self.has_dropped = False  # an entry, or the value of an expired one
        self.work: i64 = 0  # the budget used so far, in bytes
        self._merge: Final = Merge(sources, output.order)
        self._snapshots: Final = snapshots
        self._below: Final = below
        self._expiring: Final = expiring
        self._head: Source | None = None
        # The key and stripe of the last entry seen.
        self._key: bytes | None = None
        self._stripe: i64 = 0

    def open_table(self, number: int) -> None:
        self.output.open_table(number)
        self.needs_table = False

    def awaits_disk(self) -> bool:
        return self.merged and self.output.is_syncing()

    def step(self, budget: i64, wait: bool = True) -> i64:
        """Merge about `budget` bytes, or until the job needs a table. Return the unused budget."""
        budget = self._merge_for(budget)
        if self.merged:
            self.done = self.output.finish(wait)
        return budget

    def merge_all(self, give_table: Callable[[MergeJob], object]) -> None:
        """Merge everything, but leave the output unfinished, so that another job can add to it.

        give_table(job) must call job.open_table().
        """
        while not self.merged:
            if self.needs_table:
                give_table(self)
            self._merge_for(UNLIMITED)

    def _merge_for(self, budget: i64) -> i64:
        while not (self.merged or self.needs_table) and budget > 0:
            part = min(budget, _BYTES_PER_PAUSE)
            used = part - self._merge_some(part)
            self.work += used
            budget -= used
            pause()
        return budget

    def _merge_some(self, budget: i64) -> i64:
        # The prefixes and the clock are read anew for each part. So once compact() is called, even
        # a job that began earlier drops all that has expired.
        output, expiring = self.output, self._expiring
        if expiring is not None and not expiring.prefixes:
            expiring = None
        time = 0 if expiring is None else now()
        head = self._merge.seek(None) if self._head is None else self._head
        while head is not None and budget > 0:
            key, tag = head.key, head.tag
            stripe = self._stripe_of(tag >> 8) if self._snapshots else 0
            comparison: i64 = 1 if self._key is None else output.order.compare(key, self._key)
            if comparison < 0:
                raise CorruptionError("a table's keys are out of order; run `minilsm verify`")
            if comparison > 0:
                output.start_key(key)
            if comparison > 0 or stripe != self._stripe:
                if expiring is not None and tag & 0xFF == PUT and expiring.covers(key):
                    value = head.value()
                    if deadline_of(value) <= time:
                        tag = make_tag(tag >> 8, DELETE)
                        budget -= len(value) // _COST_OF_WRITING
                        self.has_dropped = True
                if tag & 0xFF != DELETE or stripe > 0 or self._may_be_below(key):
                    if not output.has_table():  # the job will come back to this entry
                        self.needs_table = True
                        break
                    if tag & 0xFF == DELETE:
                        output.add(key, tag, b"")
                    else:
                        budget -= output.add_from(head)
                else:
                    self.has_dropped = True
            else:
                self.has_dropped = True
            budget -= len(key) + ENTRY_OVERHEAD
            self._key = key
            self._stripe = stripe
            head = self._merge.advance()
        self._head = head
        self.merged = head is None
        return budget

    def run(self, give_table: Callable[[MergeJob], object]) -> list[FileMeta]:
        """Merge everything as merge_all() does, sync the tables, and return them."""
        try:
            self.merge_all(give_table)
            self.output.finish()
        finally:
            self.close()
        return self.output.files

    def close(self) -> None:
        self.output.close()
        self._merge.close()

    def _stripe_of(self, sequence: i64) -> i64:
        """How many snapshots are too old to see `sequence`."""
        low: i64 = 0
        high: i64 = len(self._snapshots)
        while low < high:
            middle = (low + high) >> 1
            if self._snapshots[middle] < sequence:
                low = middle + 1
            else:
                high = middle
        return low

    def _may_be_below(self, key: bytes) -> bool:
        if self._below is None:
            return True
        return any(run.covers(run.largest.find(key), key) for run in self._below)
