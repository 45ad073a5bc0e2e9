"""A MemTable holds recent writes in memory: the same writes as one write-ahead log has on disk.

A write only appends its entry. The *index* is a dict from each key to its newest entry. A reader
adds entries to the index in order of arrival, and stops at the first that is too new for that
reader to see. So writes that nobody reads, or that are newer than the snapshots being read, are
never indexed. For scans, keys are sorted into immutable *runs* that are merged like the levels of
the store. Alternating puts and seeks then cost O(log n) each, and not a full sort.

One writer adds at a time. Entries never change, and those after `sequence` are invisible, which is
what makes a batch atomic. A reader takes a lock only to extend the index.
"""

from __future__ import annotations

from typing import Final, final

from librt.vecs import append, vec
from mypy_extensions import i64, mypyc_attr

from minilsm.base.key_search import SortedKeys
from minilsm.base.keys import DELETE, PUT, Order, make_tag
from minilsm.base.mutex import Mutex
from minilsm.base.waiting import pause
from minilsm.db.log.batch import Batch
from minilsm.db.sorting import sorted_positions
from minilsm.table.cursor import Source
from minilsm.table.lookup import Lookup

ENTRY_OVERHEAD: Final = 24  # as in LevelDB, so that the same buffer size holds as many entries
UNKNOWN: Final = -1
_RUN_RATIO: Final = 8
_NONE: Final = -1
_LAST_TAG: Final = (1 << 63) - 1


@final
@mypyc_attr(weakrefs=True)
class MemTable:
    def __init__(self, order: Order, log_number: int, sequence: i64) -> None:
        self.order: Final = order
        self.log_number = log_number
        self.log_size: i64 = UNKNOWN  # how much of the log has been applied: see read/follow.py
        self.sequence = sequence  # of the last visible write
        self.start: Final = sequence  # the memtable has every write after this sequence number
        self.size: i64 = 0
        # Entries, by position in order of arrival.
        self.keys: Final[list[bytes]] = []
        self.values: Final[list[bytes | None]] = []
        self.tags = vec[i64]()
        self.dead_ranges: object = None  # ranges that scans skip: see read/dead_ranges.py
        self._indexing: Final = Mutex()
        self._indexed: i64 = 0
        self._newest: Final[dict[bytes, int]] = {}
        self._older: Final[dict[bytes, list[int]]] = {}  # overwritten positions, oldest first
        self._distinct: Final[list[bytes]] = []  # the keys of `_newest`, in order of arrival
        # A custom order may treat different bytes as the same key. Such keys have the same *rank*,
        # which is bytes that sort as the key does. This maps each rank to the key in the index.
        # Only the built-in comparator for Chromium's IndexedDB gives ranks.
        self._by_rank: Final[dict[bytes, bytes]] = {}
        self._sorted: tuple[int, list[SortedKeys]] = (0, [])  # (keys sorted so far, runs)

    def add(self, key: bytes, sequence: i64, value: bytes | None) -> None:
        """Add an entry. Readers see it after a call of show_up_to(sequence)."""
        self.keys.append(key)
        self.values.append(value)
        if value is not None:
            self.size += len(value)
        self.size += len(key) + ENTRY_OVERHEAD
        self.tags = append(self.tags, make_tag(sequence, DELETE if value is None else PUT))

    def apply_one(self, key: bytes, sequence: i64, value: bytes | None) -> None:
        """Add an entry, and make it visible."""
        self.add(key, sequence, value)
        self.sequence = sequence

    def apply(self, batch: Batch, sequence: i64) -> None:
        """Add a batch whose first write has `sequence`, and make it visible."""
        for i in range(len(batch.keys)):
            self.add(batch.keys[i], sequence, batch.values[i])
            sequence += 1
        self.show_up_to(sequence - 1)

    def show_up_to(self, sequence: i64) -> None:
        self.sequence = max(self.sequence, sequence)

    def note_log(self, number: int, size: i64) -> None:
        """This memtable holds the first `size` bytes of that log, unless `size` is UNKNOWN."""
        self.log_number = number
        self.log_size = size

    def keep_dead_ranges(self, ranges: object) -> None:
        self.dead_ranges = ranges

    def get(self, lookup: Lookup) -> bool:
        if len(self.tags) == 0:
            return False
        self.index(lookup.max_tag)
        key = lookup.key if self.order.bytewise else self._spelling_in_index(lookup.key)
        position = self.find(key, lookup.max_tag)
        if position == _NONE:
            return False
        lookup.value = self.values[position]
        if lookup.trace is not None:
            lookup.trace.answer(lookup.value)
        return True

    def find(self, key: bytes, max_tag: i64) -> i64:
        """The position of `key`'s newest entry up to `max_tag`, or _NONE. Call index() first."""
        position: i64 = self._newest.get(key, _NONE)
        if position == _NONE or self.tags[position] <= max_tag:
            return position
        older = self._older.get(key)
        if older is None:
            return _NONE
        low: i64 = 0
        high: i64 = len(older)
        while low < high:
            middle = (low + high) >> 1
            if self.tags[older[middle]] <= max_tag:
                low = middle + 1
            else:
                high = middle
        return older[low - 1] if low > 0 else _NONE

    def index(self, max_tag: i64 = _LAST_TAG) -> int:
        """Index the entries up to `max_tag`, and return how many keys are indexed."""
        indexed = self._indexed  # read once, as another thread may raise it
        if indexed < len(self.tags) and self.tags[indexed] <= max_tag:
            self._indexing.run(self._extend_index, len(self.tags), max_tag)
        return len(self._distinct)

    def sources(self, sequence: i64) -> list[Source]:
        """Return sources that together yield each key's newest entry up to `sequence`."""
        max_tag = make_tag(sequence, PUT)
        self.index(max_tag)
        return [_Run(self, run, max_tag) for run in self._runs()]

    def measure(self, low: bytes | None, high: bytes | None, sizes: dict[bytes, int]) -> None:
        """Add to `sizes` each key in [low, high), with the bytes of its newest entry."""
        self.index(make_tag(self.sequence, PUT))
        for run in self._runs():
            start = 0 if low is None else run.find(low)
            for key in run.keys[start : len(run.keys) if high is None else run.find(high)]:
                sizes[key] = len(key) + len(self.values[self._newest[key]] or b"")

    def history(self) -> Source:
        """Every visible entry of a memtable that no longer changes, for one walk forwards."""
        count: i64 = len(self.tags)
        while count > 0 and self.tags[count - 1] >> 8 > self.sequence:
            count -= 1
        return _History(self, sorted_positions(self.keys, count, self.order))

    def _extend_index(self, count: i64, max_tag: i64) -> None:
        # An entry that Ctrl-C interrupts is indexed again later. That may put a duplicate into
        # `_distinct` or `_older`, which is harmless.
        while self._indexed < count and self.tags[self._indexed] <= max_tag:
            position = int(self._indexed)
            key = self.keys[position]
            if not self.order.bytewise:
                key = self._spelling_in_index(key)
            previous = self._newest.get(key, _NONE)
            if previous == _NONE:
                self._distinct.append(key)
                if not self.order.bytewise and (rank := self.order.rank(key)) is not None:
                    self._by_rank[rank] = key
            elif previous != position:
                self._older.setdefault(key, []).append(previous)
            self._newest[key] = position
            self._indexed += 1
            if self._indexed & 0x3FFF == 0:
                pause()

    def _runs(self) -> list[SortedKeys]:
        """Sort new keys into the runs. Threads may race here, as each makes a valid result."""
        count, runs = self._sorted
        if count < len(self._distinct):
            fresh = self._distinct[count:]
            count += len(fresh)
            runs = runs.copy()
            if len(fresh) > 1:
                fresh = [fresh[it] for it in sorted_positions(fresh, len(fresh), self.order)]
            while runs and len(runs[-1].keys) < _RUN_RATIO * len(fresh):
                fresh = runs.pop().keys + fresh
                self.order.sort(fresh)  # which finds the two sorted parts, and only merges them
            runs.append(SortedKeys(fresh, self.order))
            self._sorted = (count, runs)
        return runs

    def _spelling_in_index(self, key: bytes) -> bytes:
        """Return the indexed key that a custom order treats as equal to `key`, or else `key`.

        Such an order may equate different bytes. The index uses the spelling that came first.
        """
        if key not in self._newest:
            rank = self.order.rank(key)
            if rank is not None and len(self._by_rank) == len(self._distinct):
                return self._by_rank.get(rank, key)
            for run in self._runs():
                at = run.find(key)
                if at < len(run.keys) and self.order.equal(run.keys[at], key):
                    return run.keys[at]
        return key


class _Entries(Source):
    def __init__(self, table: MemTable) -> None:
        super().__init__()
        self.table: Final = table
        self.ordinal: i64 = 0  # the current entry's place in key order, within this source
        self._position: i64 = _NONE  # its place in order of arrival, within the memtable

    def value(self) -> bytes:
        value = self.table.values[self._position]
        return b"" if value is None else value

    def move_to(self, ordinal: i64, position: i64) -> bool:
        self.ordinal = ordinal
        self._position = position
        self.key = self.table.keys[position]
        self.tag = self.table.tags[position]
        return True


@final
class _History(_Entries):
    def __init__(self, table: MemTable, positions: vec[i64]) -> None:
        super().__init__(table)
        self._positions: Final = positions

    def seek(self, key: bytes | None) -> bool:
        assert key is None
        self.ordinal = -1
        return self.next()

    def next(self) -> bool:
        ordinal = self.ordinal + 1
        return ordinal < len(self._positions) and self.move_to(ordinal, self._positions[ordinal])


@final
class _Run(_Entries):
    def __init__(self, table: MemTable, run: SortedKeys, max_tag: i64) -> None:
        super().__init__(table)
        self._run: Final = run
        self._keys: Final = run.keys
        self._max_tag: Final = max_tag

    def seek(self, key: bytes | None) -> bool:
        return self._walk(0 if key is None else self._run.find(key), 1)

    def seek_before(self, key: bytes | None) -> bool:
        return self._walk((len(self._keys) if key is None else self._run.find(key)) - 1, -1)

    def next(self) -> bool:
        return self._walk(self.ordinal + 1, 1)

    def prev(self) -> bool:
        return self._walk(self.ordinal - 1, -1)

    def _walk(self, ordinal: i64, step: i64) -> bool:
        while ordinal >= 0 and ordinal < len(self._keys):
            position = self.table.find(self._keys[ordinal], self._max_tag)
            if position != _NONE:
                return self.move_to(ordinal, position)
            ordinal += step
        return False
