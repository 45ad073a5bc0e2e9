"""Looking up many keys at once: one run of tables after another, and in each in key order.

Keys that share a block then follow one another, and the block is read once. If the blocks are not
in the page cache, those that the next keys need are *announced* to the operating system, so that
the disk reads many at a time. That costs many system calls. So some reads first *probe* whether
their block is in the page cache, and blocks are announced only after one was not.
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Final, final

from mypy_extensions import i64

from minilsm import fs
from minilsm.db.read.view import View
from minilsm.db.version.edit import FileMeta
from minilsm.db.version.version import SortedRun
from minilsm.errors import Error
from minilsm.table.format import TRAILER_SIZE
from minilsm.table.lookup import Lookup, LookupGroup
from minilsm.table.reader import Table

_FIRST_PROBES: Final = 4  # this many reads are all probed
_READS_PER_PROBE: Final = 32  # after those, one read in this many is
_KEYS_ANNOUNCED: Final = 4096  # at a time
_LARGEST_GAP: Final = 1 << 14  # a gap this small between blocks costs less than a second request
_LARGEST_REQUEST: Final = 1 << 17  # Linux ignores what goes beyond the device's read-ahead


def look_up_many(view: View, lookups: list[Lookup]) -> None:
    """The keys of `lookups` ascend."""
    memtable, immutable = view.memtable, view.immutable
    lookups = [it for it in lookups if not memtable.get(it)]
    if immutable is not None:
        lookups = [it for it in lookups if not immutable.get(it)]
    for run in view.version.runs:
        lookups = _RunReader(view, run, lookups).read()


@final
class _RunReader(LookupGroup):
    def __init__(self, view: View, run: SortedRun, lookups: list[Lookup]) -> None:
        super().__init__()
        self._view: Final = view
        self._run: Final = run
        self._lookups: Final = lookups
        self._position: i64 = 0  # of the lookup that is being served
        self._reads: i64 = 0
        self._announced: i64 = 0  # the lookups before this position have been announced

    def read(self) -> list[Lookup]:
        """Return the lookups that the run does not answer."""
        unanswered = []
        for lookup in self._lookups:
            lookup.group = self
            try:
                if not self._view.version.get_from(self._run, lookup, self._view.tables):
                    unanswered.append(lookup)
            finally:
                lookup.group = None  # break the cycle: the GC does not track a compiled Lookup
            self._position += 1
        return unanswered

    def before_read(self, file: fs.PooledFile, offset: i64) -> None:
        if self._announced <= self._position < len(self._lookups) - 1:
            self._reads += 1
            if self._reads <= _FIRST_PROBES or self._reads % _READS_PER_PROBE == 0:
                if not file.is_in_memory(offset):
                    self._announce_next_keys()

    def _announce_next_keys(self) -> None:
        """Stop at half the table cache's capacity, so the tables are still open when read."""
        run, most_tables = self._run, self._view.tables.capacity // 2
        by_file: dict[FileMeta, list[Lookup]] = {}
        self._reads, self._announced = 0, self._position
        for lookup in self._lookups[self._position : self._position + _KEYS_ANNOUNCED]:
            index = run.largest.find(lookup.key)
            if run.covers(index, lookup.key):
                if run.files[index] not in by_file and len(by_file) == most_tables:
                    break
                by_file.setdefault(run.files[index], []).append(lookup)
            self._announced += 1
        for file, lookups in by_file.items():
            with suppress(Error):  # the lookup that needs this table will raise the error
                self._view.tables.with_table(file, partial(_announce, lookups))


def _announce(lookups: list[Lookup], table: Table) -> None:
    start: i64 = 0  # of the bytes that are next to be announced
    end: i64 = 0
    for lookup in lookups:
        number = table.block_for(lookup.key, lookup.hash)
        if number < table.index.count:
            offset, size = table.index.extent(number)
            after = offset + size + TRAILER_SIZE
            if end == 0:
                start = offset
            elif after > end and (offset - end > _LARGEST_GAP or after - start > _LARGEST_REQUEST):
                table.file.will_need(start, end - start)
                start = offset
            end = after
    if end > 0:
        table.file.will_need(start, end - start)
