"""Counting the live keys of a range, without reading the tables whose summaries will do.

A table's summary (table/summary.py) says how many keys are live in that table alone. So the count
starts from some tables that lie wholly in the range and do not overlap each other, the largest run
first. All *other* entries are then merged as for a scan. Each key among them is looked up in the
counted tables, and changes the total only if it is newer and of the other kind than what is there.

After a load or a compaction there are no other entries, and no data block is read. After a few more
writes, there is a lookup for each of those. After many more, a plain scan is quicker.
"""

from __future__ import annotations

from typing import Final, final

from mypy_extensions import i64

from minilsm.base.keys import PUT, make_tag
from minilsm.base.waiting import pause
from minilsm.db.read.merge import Merge, RunCursor
from minilsm.db.read.scan import Scan
from minilsm.db.version.edit import FileMeta
from minilsm.db.version.version import SortedRun
from minilsm.table.cursor import READ_CACHE
from minilsm.table.lookup import Lookup, LookupGroup
from minilsm.table.reader import Table

_ENTRIES_PER_LOOKUP: Final = 3  # a scan passes about this many in the time of one lookup


def count_by_summaries(scan: Scan) -> int | None:
    """Return how many keys `scan` would yield, or None if no summary helps.

    The scan does not move. It must not be a transaction's.
    """
    count = _Count(scan)
    return count.total() if count.choose_tables() else None


@final
class _Count:
    def __init__(self, scan: Scan) -> None:
        view, sequence, low, high = scan.extent()
        self._scan: Final = scan  # which keeps the view's tables on the disk
        self._view: Final = view
        self._order: Final = view.version.order
        self._sequence: Final = sequence
        self._low: Final = low
        self._high: Final = high
        self._counted = SortedRun(1, [], self._order)
        self._live_keys: i64 = 0  # in the counted tables
        self._group: Final = LookupGroup()

    def choose_tables(self) -> bool:
        """Return whether the summaries save more than the lookups of the other entries cost."""
        by_key = self._order.sort_key()
        overlapping = 0  # the bytes of the tables whose keys need lookups
        for run in sorted(self._view.version.runs, key=_size, reverse=True):
            chosen: list[FileMeta] = []
            for file in run.overlapping(self._low, self._high):
                is_apart = not chosen or not self._order.equal(chosen[-1].largest, file.smallest)
                if self._counted.overlapping(file.smallest, file.largest):
                    overlapping += file.size
                elif is_apart and self._add_table(file):
                    chosen.append(file)
            if chosen:
                files = sorted(self._counted.files + chosen, key=lambda it: by_key(it.smallest))
                self._counted = SortedRun(1, files, self._order)
        return self._counted.size > _ENTRIES_PER_LOOKUP * overlapping

    def total(self) -> int:
        order, high, max_tag = self._order, self._high, make_tag(self._sequence, PUT)
        total, merge = self._live_keys, self._other_entries()
        done: bytes | None = None
        passed: i64 = 0
        try:
            head = merge.seek(self._low)
            while head is not None and (high is None or order.compare(head.key, high) < 0):
                if head.tag <= max_tag and (done is None or not order.equal(head.key, done)):
                    done = head.key
                    total += self._change_by(done, head.tag)
                passed += 1
                if passed & 0x3FF == 0:
                    self._scan.check_open()
                    pause()
                head = merge.advance()
        finally:
            merge.close()
        self._scan.check_open()
        return total

    def _add_table(self, file: FileMeta) -> bool:
        """Count the table's live keys, and return True, unless the table has to be read."""
        low, high = self._low, self._high
        if low is not None and self._order.compare(file.smallest, low) < 0:
            return False
        if high is not None and self._order.compare(file.largest, high) >= 0:
            return False
        self._scan.check_open()
        summary = self._view.tables.with_table(file, Table.summary)
        if summary is None or summary.last_sequence > self._sequence:
            return False
        self._live_keys += summary.live_keys
        return True

    def _other_entries(self) -> Merge:
        view, counted = self._view, set(self._counted.files)
        sources = view.memory_sources(self._sequence)
        for run in view.version.runs_for_scans():
            files = [it for it in run.overlapping(self._low, self._high) if it not in counted]
            if files:
                rest = SortedRun(run.level, files, self._order)
                sources.append(RunCursor(rest, view.tables, READ_CACHE))
        return Merge(sources, self._order)

    def _change_by(self, key: bytes, tag: i64) -> i64:
        """What the newest of the other entries of `key` adds to the total: 1, 0 or -1."""
        is_live = tag & 0xFF  # PUT is 1, and DELETE 0
        index = self._counted.largest.find(key)
        if not self._counted.covers(index, key):
            return is_live
        lookup = Lookup(key, self._sequence, False)
        lookup.wants_value, lookup.group = False, self._group
        if not self._view.tables.get(self._counted.files[index], lookup):
            return is_live
        if lookup.tag > tag:
            return 0
        return is_live - (lookup.tag & 0xFF)


def _size(run: SortedRun) -> int:
    return run.size
