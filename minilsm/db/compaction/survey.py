"""Estimating how many of the tables' bytes are dead, from a sample of those bytes.

A survey looks at evenly spread bytes. For each byte, the survey finds the entry that holds the
byte, and whether that entry has expired or a newer one hides it. Every sample therefore stands for
the same number of bytes, so a few huge dead values are found as surely as many small ones.
"""

from __future__ import annotations

import errno
from collections.abc import Callable
from functools import partial
from typing import Final, TypeVar, final

from mypy_extensions import i64

from minilsm.base.coding import hash32
from minilsm.base.expiry import HEADER_SIZE, NEVER, ExpiringPrefixes, deadline_of, now
from minilsm.base.keys import DELETE, PUT
from minilsm.db.tree.messages import Messages
from minilsm.db.version.edit import FileMeta
from minilsm.db.version.table_cache import TableCache
from minilsm.db.version.version import Version
from minilsm.errors import CorruptionError, StorageError, UnsupportedError
from minilsm.table.entries import Entry, entries_in, start_of_value
from minilsm.table.reader import Table

_T = TypeVar("_T")


@final
class Sample:
    def __init__(self, level: int, entry: Entry, deadline: i64, is_ours: bool) -> None:
        self.level: Final = level
        self.key: Final = entry[0]
        self.tag: Final = entry[1]
        self.size: Final[i64] = max(entry[2], 1)
        # For a dead entry: the number of the table with the newer entry that hides it, and that
        # entry's sequence number. A deletion that nothing hides counts as hidden by itself. So does
        # an expired entry, and since the sequence number 0, because no snapshot keeps it.
        self.hidden_by: int | None = None
        self.dead_since: i64 = 0
        self.deadline: Final = deadline
        self.is_ours: Final = is_ours  # it lies under one of this opening's expiring prefixes

    def mark_dead(self, hidden_by: int | None, since: i64) -> None:
        """`hidden_by` is None if the newer entry is in the memtable."""
        self.hidden_by = hidden_by
        self.dead_since = since


@final
class Survey:
    def __init__(
        self,
        version: Version,
        tables: TableCache,
        expiring: ExpiringPrefixes,
        count: int,
        messages: Messages,
    ) -> None:
        total = sum(version.sizes)
        self.version: Final = version
        self.samples: Final[list[Sample]] = []  # without those that could not be read
        self.weight: Final = total / count  # the bytes that each sample stands for
        # The survey may miss what has expired under a prefix that is added later.
        self.prefix_count: Final = len(expiring.prefixes)
        self.prefix_digest: Final = expiring.digest()
        self._expiring: Final = expiring
        self._messages: Final = messages
        self._tables: Final = tables
        # The number of the last sample's table, and the fraction of that table at which the
        # sample's entry ends. With this, a huge entry that gets many samples is read only once.
        self._last_entry_end = (-1, 0.0)
        # The samples still to take: the index of a run, a table, and a fraction of that table.
        self._places: Final[list[tuple[int, FileMeta, float]]] = []
        # Each of `count` equal stretches of the bytes is sampled at a pseudo-random offset, so that
        # a regular pattern in the data cannot bias the result.
        places = [
            (i + int(hash32(b"%d %d" % (total, i))) / (1 << 32)) * self.weight
            for i in reversed(range(count))
        ]
        end = 0
        for number, run in enumerate(version.runs):
            for file in run.files:
                end += file.size
                while places and places[-1] < end:
                    self._places.append((number, file, 1 - (end - places.pop()) / int(file.size)))
        self._places.reverse()  # step() pops them, and must go forwards through each table

    def step(self, count: int) -> bool:
        """Take `count` samples. Return whether the survey is complete."""
        for _ in range(min(count, len(self._places))):
            number, file, fraction = self._places.pop()
            if file.number == self._last_entry_end[0] and fraction < self._last_entry_end[1]:
                self.samples.append(self.samples[-1])
                continue
            for entry in self._read_if_possible(file, partial(self._entry_at, file, fraction)):
                level, deadline = self.version.runs[number].level, self._deadline(file, entry)
                sample = Sample(level, entry, deadline, self._expiring.covers(entry[0]))
                if sample.is_ours and deadline <= now():
                    sample.mark_dead(file.number, 0)
                elif not self._is_hidden(sample, number) and sample.tag & 0xFF == DELETE:
                    sample.mark_dead(file.number, sample.tag >> 8)
                self.samples.append(sample)
        return not self._places

    def _deadline(self, file: FileMeta, entry: Entry) -> i64:
        """An opening that has no namespace with a ttl looks at no deadline."""
        if entry[1] & 0xFF == PUT and self._expiring.prefixes:
            for header in self._read_if_possible(file, partial(_header_of, entry)):
                return deadline_of(header)
        return NEVER

    def _is_hidden(self, sample: Sample, run_number: int) -> bool:
        """Look for the next newer entry of the sample's key, and note that entry in the sample."""
        for run in reversed(self.version.runs[: run_number + 1]):
            index = run.largest.find(sample.key)
            if run.covers(index, sample.key):
                file = run.files[index]
                for _, tag, _size in reversed(
                    self._read_if_possible(file, partial(_entries_of, sample.key))
                ):
                    if tag > sample.tag:
                        sample.mark_dead(file.number, tag >> 8)
                        return True
        return False

    def _read_if_possible(self, file: FileMeta, read: Callable[[Table], list[_T]]) -> list[_T]:
        """Return [] if the table cannot be read. A call that needs the data will raise."""
        try:
            return [] if file.fault is not None else self._tables.with_table(file, read)
        except (CorruptionError, UnsupportedError, MemoryError):
            return []
        except StorageError as error:
            if error.errno not in (errno.EIO, errno.ENOMEM):
                raise
            self._messages.warning(f"a table's dead space is left for later: {error}")
            return []

    def _entry_at(self, file: FileMeta, fraction: float, table: Table) -> list[Entry]:
        """Return the entry at `fraction` of the table's data blocks, or [] if there is none."""
        index = table.index
        if index.count == 0:
            return []
        low: i64 = 0
        high: i64 = index.count - 1
        last_offset, last_size = index.extent(high)
        length = int(last_offset + last_size)
        place: i64 = int(fraction * length)
        while low < high:
            middle = (low + high + 1) >> 1
            if index.offset(middle) <= place:
                low = middle
            else:
                high = middle - 1
        end = index.offset(low)
        entries = entries_in(table, low)
        for entry in entries:
            end += entry[2]
            if end > place:
                self._last_entry_end = int(file.number), int(end) / length
                return [entry]
        return entries[-1:]


def _entries_of(key: bytes, table: Table) -> list[Entry]:
    """Return the entries of `key`, newest first, from the first block that may have any."""
    number = table.block_for(key, hash32(key))
    if number == table.index.count:
        return []
    return [it for it in entries_in(table, number) if table.order.equal(it[0], key)]


def _header_of(entry: Entry, table: Table) -> list[bytes]:
    return [start_of_value(table, entry, HEADER_SIZE)]
