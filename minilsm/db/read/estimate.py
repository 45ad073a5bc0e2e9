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

from functools import partial
from typing import Final, final

from minilsm.base.coding import hash32
from minilsm.base.expiry import is_expired
from minilsm.base.keys import PUT, make_tag
from minilsm.base.waiting import pause
from minilsm.db.read.scan import Scan
from minilsm.db.read.view import View
from minilsm.db.version.edit import FileMeta
from minilsm.table.entries import Entry, entries_in
from minilsm.table.lookup import Lookup, LookupGroup
from minilsm.table.reader import Table

_STANDARD_ERROR: Final = 0.05  # of the mean, as a share of it; so a fifth is four times as much
_FEWEST_DRAWS: Final = 64
_LOOKUPS_PER_DRAW: Final = 8
_ENTRIES_PER_DRAW: Final = 300  # a scan passes about this many in the time of one draw
_LISTED_BLOCK: Final = 64  # entries
_MEMORY: Final = -1  # as the number of a run


class _Pool:
    """Entries in blocks. `entries` is about how many, and `size` the bytes that they take."""

    def __init__(self, run: int, blocks: int, entries: float, size: float) -> None:
        self.run: Final = run  # its place among the version's runs
        self.blocks: Final = blocks
        self.entries: Final = entries
        self.size: Final = size

    def block(self, number: int) -> list[Entry]:
        raise NotImplementedError


@final
class _Listed(_Pool):
    """Entries that are at hand, cut into blocks of equal length."""

    def __init__(self, run: int, listed: list[Entry], overhead: float) -> None:
        blocks = (len(listed) + _LISTED_BLOCK - 1) // _LISTED_BLOCK
        super().__init__(run, blocks, len(listed), sum([int(it[2]) for it in listed]) * overhead)
        self._listed: Final = listed

    def block(self, number: int) -> list[Entry]:
        return self._listed[number * _LISTED_BLOCK : (number + 1) * _LISTED_BLOCK]


@final
class _Blocks(_Pool):
    """The blocks of a table from `first` up to `end`, which lie wholly in the range."""

    def __init__(
        self, view: View, run: int, file: FileMeta, table: Table, first: int, end: int
    ) -> None:
        index, summary = table.index, table.summary()
        if summary is None:
            per_block = float(len(entries_in(table, (first + end) // 2)))
        else:
            per_block = int(summary.entries) / int(index.count)
        size = _end_of_block(table, end - 1) - int(index.offset(first))
        super().__init__(run, end - first, (end - first) * per_block, size * _overhead(table))
        self._view: Final = view
        self._file: Final = file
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
        self._pools: Final[list[_Pool]] = [self._memory_pool()]
        for number, run in enumerate(view.version.runs):
            for file in run.overlapping(low, high):
                scan.check_open()
                view.tables.with_table(file, partial(self._add_table, number, file))

    def size(self) -> int:
        """About how many bytes the range takes in the tables and memtables, dead or alive."""
        return round(sum([it.size for it in self._pools], 0.0))

    def live_keys(self) -> int | None:
        """Return None if it is quicker to count them."""
        entries = sum([it.entries for it in self._pools], 0.0)
        draws: list[float] = []
        count = _FEWEST_DRAWS
        while (len(draws) + count) * _ENTRIES_PER_DRAW < entries:
            draws += self._draws(count, len(draws), entries)
            mean = sum(draws, 0.0) / len(draws)
            variance = sum([(it - mean) * (it - mean) for it in draws], 0.0) / len(draws)
            if mean == 0:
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
        return _Listed(_MEMORY, [(key, PUT, size) for key, size in sizes.items()], 1.0)

    def _add_table(self, run: int, file: FileMeta, table: Table) -> None:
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
            self._pools.append(_Blocks(self._view, run, file, table, first, end))
        for number in edges:
            if number < table.index.count:
                inside = [it for it in entries_in(table, number) if self._is_inside(it[0])]
                self._pools.append(_Listed(run, inside, _overhead(table)))

    def _is_inside(self, key: bytes) -> bool:
        low, high, compare = self._low, self._high, self._view.version.order.compare
        return (low is None or compare(key, low) >= 0) and (high is None or compare(key, high) < 0)

    def _draws(self, count: int, done: int, entries: float) -> list[float]:
        """Draw once from each of `count` equal stretches of the entries, at a random place."""
        draws: list[float] = []
        end = 0.0
        for pool in self._pools:
            end += pool.entries
            while len(draws) < count:
                seed = int(hash32(b"%d %d" % (done, len(draws))))
                place = (len(draws) + (seed + 0.5) / (1 << 32)) * entries / count
                if place >= end:
                    break
                self._scan.check_open()
                number = min(int((end - place) / pool.entries * pool.blocks), pool.blocks - 1)
                live = self._live_entries(pool.run, pool.block(number), seed)
                draws.append(live * pool.blocks * entries / pool.entries)
                pause()
        return draws

    def _live_entries(self, run: int, block: list[Entry], seed: int) -> float:
        """Estimate them from every n-th entry. Of a key's entries, only the first can be live."""
        max_tag, live = make_tag(self._sequence, PUT), 0
        stride = len(block) // _LOOKUPS_PER_DRAW + 1
        for index in range(seed % stride, len(block), stride):
            key, tag, _ = block[index]
            is_hidden = index > 0 and block[index - 1][0] == key and block[index - 1][1] <= max_tag
            if tag & 0xFF == PUT and tag <= max_tag and not is_hidden and self._is_live(run, key):
                live += stride
        return float(live)

    def _is_live(self, run: int, key: bytes) -> bool:
        """Whether nothing that is newer than the run has the key, and the key has not expired."""
        view, version = self._view, self._view.version
        lookup = Lookup(key, self._sequence, False)
        lookup.wants_value, lookup.group = self._skips_expired, self._group
        if view.memtable.get(lookup) or (view.immutable and view.immutable.get(lookup)):
            if run != _MEMORY:
                return False
        elif run == _MEMORY:  # the entry is newer than the scan
            return False
        elif any(version.get_from(it, lookup, view.tables) for it in version.runs[:run]):
            return False
        elif not self._skips_expired:
            return True
        else:
            version.get_from(version.runs[run], lookup, view.tables)
        return lookup.value is not None and not (self._skips_expired and is_expired(lookup.value))
