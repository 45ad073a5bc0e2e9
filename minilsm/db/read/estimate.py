"""Estimating how many live keys a range has, from a sample of its entries.

The entries of the range are divided into *pools*: those of the memtables, and those of each table.
A *draw* picks a pool, in proportion to its entries, and then a block of that pool. It looks up a
few of the block's keys, to learn what share of the block is live. Dividing the block's live entries
by the chance of picking that block gives a rough estimate of the total. The result is the mean of
many draws.

Draws go on until their spread shows that the mean is precise enough. The fewer entries are live,
the more draws that takes. Once a scan of the range would be quicker, the estimate is given up.

A few blocks may hold many of the entries, and the spread cannot show that while every draw misses
those blocks. So the draws must also account for the entries that the tables' summaries report.
"""

from __future__ import annotations

from functools import partial
from typing import Final, final

from mypy_extensions import i64

from minilsm.base.coding import hash32
from minilsm.base.expiry import is_expired
from minilsm.base.keys import PUT, make_tag
from minilsm.base.waiting import pause
from minilsm.db.read.scan import Scan
from minilsm.db.read.view import View
from minilsm.db.version.edit import FileMeta
from minilsm.db.version.version import SortedRun
from minilsm.table.entries import Entry, entries_in
from minilsm.table.lookup import Lookup, LookupGroup
from minilsm.table.reader import Table

_STANDARD_ERROR: Final = 0.05  # of the mean, as a share of it; so a fifth is four times as much
_FEWEST_DRAWS: Final = 64
_LOOKUPS_PER_DRAW: Final = 8
# The times of a draw and of reading a block, counted in the entries that a scan passes meanwhile.
_COST_OF_DRAW: Final = 300
_COST_OF_BLOCK: Final = 30
_LISTED_BLOCK: Final = 64  # entries


@final
class _Place:
    """A table, and the runs that are newer than its own."""

    def __init__(self, file: FileMeta, newer: list[SortedRun]) -> None:
        self.file: Final = file
        self.newer: Final = newer


class _Pool:
    """Entries in blocks. `entries` is about how many, and `size` the bytes that they take."""

    def __init__(self, place: _Place | None, blocks: int, entries: float, size: float) -> None:
        self.place: Final = place  # None for the memtables
        self.blocks: Final = blocks
        self.entries: Final = entries
        self.size: Final = size
        self.is_whole_table = False  # and `entries` is exact

    def block(self, number: int) -> list[Entry]:
        raise NotImplementedError


@final
class _Listed(_Pool):
    """Entries that are at hand, cut into blocks of equal length."""

    def __init__(self, place: _Place | None, listed: list[Entry], overhead: float) -> None:
        blocks = (len(listed) + _LISTED_BLOCK - 1) // _LISTED_BLOCK
        size = sum([int(it[2]) for it in listed]) * overhead
        super().__init__(place, blocks, len(listed), size)
        self._listed: Final = listed

    def block(self, number: int) -> list[Entry]:
        return self._listed[number * _LISTED_BLOCK : (number + 1) * _LISTED_BLOCK]


@final
class _Blocks(_Pool):
    """The blocks of a table from `first` up to `end`, which lie wholly in the range."""

    def __init__(self, view: View, place: _Place, table: Table, first: int, end: int) -> None:
        index, summary = table.index, table.summary()
        if summary is None:
            per_block = float(len(entries_in(table, (first + end) // 2)))
        else:
            per_block = int(summary.entries) / int(index.count)
        size = _end_of_block(table, end - 1) - int(index.offset(first))
        super().__init__(place, end - first, (end - first) * per_block, size * _overhead(table))
        self.is_whole_table = summary is not None and end - first == index.count
        self._view: Final = view
        self._file: Final = place.file
        self._first: Final = first

    def block(self, number: int) -> list[Entry]:
        return self._view.tables.with_table(self._file, partial(_block_of, self._first + number))


def _end_of_block(table: Table, number: int) -> int:
    offset, size = table.index.extent(number)
    return int(offset + size)


def _overhead(table: Table) -> float:
    """The table's bytes for each byte of its data blocks."""
    return int(table.size) / _end_of_block(table, table.index.count - 1)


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
        self._draws: Final[list[float]] = []  # each is an estimate of the live keys
        self._excess = 0.0  # summed over the draws: how many more entries they imply than are known
        self._pools: Final[list[_Pool]] = [self._memory_pool()]
        for number, run in enumerate(view.version.runs):
            for file in run.overlapping(low, high):
                scan.check_open()
                place = _Place(file, view.version.runs[:number])
                view.tables.with_table(file, partial(self._add_table, place))

    def size(self) -> int:
        """About how many bytes the range takes in the tables and memtables, dead or alive."""
        return round(sum([it.size for it in self._pools], 0.0))

    def live_keys(self) -> int | None:
        """Return None if it is quicker to count them."""
        entries = sum([it.entries for it in self._pools], 0.0)
        blocks = sum([it.blocks for it in self._pools])
        draws, count = self._draws, _FEWEST_DRAWS
        while (len(draws) + count) * _COST_OF_DRAW < entries + blocks * _COST_OF_BLOCK:
            self._draw(count, entries)
            mean = sum(draws, 0.0) / len(draws)
            variance = sum([(it - mean) * (it - mean) for it in draws], 0.0) / len(draws)
            if abs(self._excess) / len(draws) >= 2 * _STANDARD_ERROR * mean:
                count = len(draws)
            elif (needed := variance / (_STANDARD_ERROR * mean) ** 2) > len(draws):
                count = max(int(needed) - len(draws), _FEWEST_DRAWS)
            else:
                return round(mean)
        return None

    def _memory_pool(self) -> _Pool:
        sizes: dict[bytes, int] = {}
        for memtable in (self._view.immutable, self._view.memtable):
            if memtable is not None:
                memtable.measure(self._low, self._high, sizes)
        return _Listed(None, [(key, PUT, size) for key, size in sizes.items()], 1.0)

    def _add_table(self, place: _Place, table: Table) -> None:
        """A block at an end of the range may lie partly outside it, so its entries are listed."""
        low, high, compare, file = self._low, self._high, table.order.compare, place.file
        first, end = 0, int(table.index.count)
        edges: set[int] = set()
        if high is not None and compare(file.largest, high) >= 0:
            edges.add(end := table.index.find(high))
        if low is not None and compare(file.smallest, low) < 0:
            edges.add(first := table.index.find(low))
            first += 1
        if first < end:
            self._pools.append(_Blocks(self._view, place, table, first, end))
        for number in edges:
            if number < table.index.count:
                inside = [it for it in entries_in(table, number) if self._is_inside(it[0])]
                self._pools.append(_Listed(place, inside, _overhead(table)))

    def _is_inside(self, key: bytes) -> bool:
        low, high, compare = self._low, self._high, self._view.version.order.compare
        return (low is None or compare(key, low) >= 0) and (high is None or compare(key, high) < 0)

    def _draw(self, count: int, entries: float) -> None:
        """Draw once from each of `count` equal stretches of the entries, at a random point."""
        done, end = 0, 0.0
        for pool in self._pools:
            end += pool.entries
            while done < count:
                seed = int(hash32(b"%d" % len(self._draws)))
                point = (done + (seed + 0.5) / (1 << 32)) * entries / count
                if point >= end:
                    break
                self._scan.check_open()
                number = min(int((end - point) / pool.entries * pool.blocks), pool.blocks - 1)
                block, weight = pool.block(number), pool.blocks * entries / pool.entries
                self._draws.append(weight * self._live_entries(pool.place, block, seed))
                if pool.is_whole_table:
                    self._excess += weight * len(block) - entries
                done += 1
                pause()

    def _live_entries(self, place: _Place | None, block: list[Entry], seed: int) -> int:
        """Estimate them from every n-th entry. Of a key's entries, only the first can be live."""
        max_tag, live = make_tag(self._sequence, PUT), 0
        stride = len(block) // _LOOKUPS_PER_DRAW + 1
        for index in range(seed % stride, len(block), stride):
            key, tag, _ = block[index]
            is_hidden = index > 0 and block[index - 1][0] == key and block[index - 1][1] <= max_tag
            if tag & 0xFF == PUT and tag <= max_tag and not is_hidden:
                if self._is_live(place, key, tag, index == 0):
                    live += stride
        return live

    def _is_live(self, place: _Place | None, key: bytes, tag: i64, begins_block: bool) -> bool:
        view, lookup = self._view, Lookup(key, self._sequence, False)
        lookup.wants_value, lookup.group = self._skips_expired, self._group
        is_in_memory = view.memtable.get(lookup) or (
            view.immutable is not None and view.immutable.get(lookup)
        )
        if place is not None:
            if is_in_memory:
                return False
            if any(view.version.get_from(it, lookup, view.tables) for it in place.newer):
                return False
            if not (begins_block or self._skips_expired):
                return True
            # The block before may end with a newer entry. The row cache would not give the tag.
            lookup.may_use_row_cache = lookup.skips_filter = False
            if not view.tables.get(place.file, lookup) or lookup.tag != tag:
                return False
        return lookup.value is not None and not (self._skips_expired and is_expired(lookup.value))
