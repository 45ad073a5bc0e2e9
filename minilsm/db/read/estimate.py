"""Estimating how many live keys a range has, from a sample of its entries.

The entries of the range are divided into *pools*: those of the memtables, and those of each table.
A *draw* picks a pool, in proportion to its entries, and then a block of that pool. It looks up a
few of the block's keys, to learn what share of the block is live. Dividing the block's live entries
by the chance of picking that block gives a rough estimate of the total. The result is the mean of
many draws.

Draws go on until their spread shows that the mean is precise enough. The fewer entries are live,
the more draws that takes. Once a scan of the range would be quicker, the estimate is given up.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Final, final

from minilsm.base.coding import hash32
from minilsm.base.expiry import is_expired
from minilsm.base.keys import PUT
from minilsm.base.waiting import pause
from minilsm.db.read.scan import Scan
from minilsm.db.read.view import View
from minilsm.db.version.edit import FileMeta
from minilsm.table.entries import Entry, entries_in
from minilsm.table.lookup import Lookup, LookupGroup
from minilsm.table.reader import Table

_STANDARD_ERROR: Final = 0.04  # of the mean, as a share of it; so a fifth is five times as much
_FEWEST_DRAWS: Final = 32
_LOOKUPS_PER_DRAW: Final = 8
_ENTRIES_PER_DRAW: Final = 128  # a scan passes about this many in the time of one draw
_IN_MEMORY: Final = 0  # the tag of a Lookup that a memtable has answered


class _Pool:
    """Entries in blocks. `entries` is about how many, and `size` the bytes that they take."""

    def __init__(self, blocks: int, entries: float, size: int) -> None:
        self.blocks: Final = blocks
        self.entries: Final = entries
        self.size: Final = size

    def block(self, number: int) -> list[Entry]:
        raise NotImplementedError


@final
class _Listed(_Pool):
    """Entries that are at hand. Every n-th of them is taken to be in the same block."""

    def __init__(self, listed: list[Entry]) -> None:
        blocks = len(listed) // _LOOKUPS_PER_DRAW + 1
        super().__init__(blocks, len(listed), sum([int(it[2]) for it in listed]))
        self._listed: Final = listed

    def block(self, number: int) -> list[Entry]:
        return self._listed[number :: self.blocks]


@final
class _Blocks(_Pool):
    """The blocks of a table from `first` up to `end`, which lie wholly in the range."""

    def __init__(self, view: View, file: FileMeta, table: Table, first: int, end: int) -> None:
        index, summary = table.index, table.summary()
        if summary is None:
            per_block = float(len(entries_in(table, (first + end) // 2)))
        else:
            per_block = int(summary.entries) / int(index.count)
        size = (index.offset(end) if end < index.count else table.size) - index.offset(first)
        super().__init__(end - first, (end - first) * per_block, size)
        self._view: Final = view
        self._file: Final = file
        self._first: Final = first

    def block(self, number: int) -> list[Entry]:
        return self._view.tables.with_table(self._file, partial(_block_of, self._first + number))


def _block_of(number: int, table: Table) -> list[Entry]:
    return entries_in(table, number)


@final
class Estimate:
    """Covers the range of `scan`, which it does not move. The scan must not be a transaction's."""

    def __init__(self, scan: Scan, skips_expired: bool) -> None:
        view, sequence, low, high = scan.extent()
        self._scan: Final = scan  # which keeps the view's tables on the disk
        self._view: Final = view
        self._sequence: Final = sequence
        self._low: Final = low
        self._high: Final = high
        self._skips_expired: Final = skips_expired
        self._group: Final = LookupGroup()
        self._pools: Final[list[_Pool]] = [self._memory_pool()]
        for run in view.version.runs:
            for file in run.overlapping(low, high):
                scan.check_open()
                view.tables.with_table(file, partial(self._add_table, file))

    def size(self) -> int:
        """About how many bytes the range takes in the tables and memtables, dead or alive."""
        return sum([it.size for it in self._pools])

    def live_keys(self) -> int | None:
        """Return None if it is quicker to count them."""
        entries = sum([it.entries for it in self._pools], 0.0)
        draws: list[float] = []
        count = _FEWEST_DRAWS
        while (len(draws) + count) * _ENTRIES_PER_DRAW < entries:
            draws += self._draws(count, entries)
            mean = sum(draws, 0.0) / len(draws)
            variance = sum([(it - mean) * (it - mean) for it in draws], 0.0) / len(draws)
            if math.sqrt(variance / len(draws)) < _STANDARD_ERROR * mean:
                return round(mean)
            count = len(draws)
        return None

    def _memory_pool(self) -> _Pool:
        sizes: dict[bytes, int] = {}
        for memtable in (self._view.immutable, self._view.memtable):
            if memtable is not None:
                memtable.measure(self._low, self._high, sizes)
        return _Listed([(key, _IN_MEMORY, size) for key, size in sizes.items()])

    def _add_table(self, file: FileMeta, table: Table) -> None:
        """A block at an end of the range may lie partly outside it, so its entries are listed."""
        low, high, compare = self._low, self._high, table.order.compare
        first, end = 0, int(table.index.count)
        edges: set[int] = set()
        if high is not None and compare(file.largest, high) >= 0:
            edges.add(end := table.index.find(high))
        if low is not None and compare(file.smallest, low) < 0:
            edges.add(first := table.index.find(low))
            first += 1
        if first < end:
            self._pools.append(_Blocks(self._view, file, table, first, end))
        for number in edges:
            if number < table.index.count:
                inside = [it for it in entries_in(table, number) if self._is_inside(it[0])]
                self._pools.append(_Listed(inside))

    def _is_inside(self, key: bytes) -> bool:
        low, high, compare = self._low, self._high, self._view.version.order.compare
        return (low is None or compare(key, low) >= 0) and (high is None or compare(key, high) < 0)

    def _draws(self, count: int, entries: float) -> list[float]:
        """Draw once from each of `count` equal stretches of the entries, at a random place."""
        draws: list[float] = []
        end = 0.0
        for pool in self._pools:
            end += pool.entries
            while len(draws) < count:
                seed = int(hash32(b"%d %d" % (count, len(draws))))
                place = (len(draws) + (seed + 0.5) / (1 << 32)) * entries / count
                if place >= end:
                    break
                self._scan.check_open()
                number = min(int((end - place) / pool.entries * pool.blocks), pool.blocks - 1)
                live = self._live_entries(pool.block(number), seed)
                draws.append(live * pool.blocks * entries / pool.entries)
                pause()
        return draws

    def _live_entries(self, block: list[Entry], seed: int) -> float:
        stride = (len(block) - 1) // _LOOKUPS_PER_DRAW + 1 if block else 1
        return float(
            stride * len([it for it in block[seed % stride :: stride] if self._is_live(it)])
        )

    def _is_live(self, entry: Entry) -> bool:
        key, tag, _ = entry
        if tag != _IN_MEMORY and tag & 0xFF != PUT:
            return False
        lookup = Lookup(key, self._sequence, False)
        lookup.wants_value, lookup.group, lookup.wants_tag = self._skips_expired, self._group, True
        view = self._view
        if not (view.memtable.get(lookup) or (view.immutable and view.immutable.get(lookup))):
            view.version.get(lookup, view.tables)
        value = lookup.value
        if value is None or lookup.tag != tag:
            return False
        return not (self._skips_expired and is_expired(value))
