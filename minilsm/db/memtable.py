"""The writes of one log, in memory.

A dict finds a key's newest entry, and each entry names the one before it. Keys are sorted only
when a scan or a flush asks, into immutable *runs* that are merged like the levels of the store:
alternating puts and seeks cost O(log n) each, not a sort.

One writer adds at a time. Readers take no lock: entries never change, and those after `sequence`
are invisible, which is what makes a batch atomic.
"""

from __future__ import annotations

from typing import Final, final

from librt.threading import Lock
from librt.vecs import append, vec
from mypy_extensions import i64

from minilsm.db.batch import Batch
from minilsm.keys import DELETE, PUT, Order, make_tag
from minilsm.table.cursor import Source
from minilsm.table.lookup import Lookup

ENTRY_OVERHEAD: Final = 24  # as in LevelDB, so that the same buffer size holds as many entries
_RUN_RATIO: Final = 8
_NONE: Final = -1


@final
class MemTable:
    def __init__(self, order: Order, log_number: int, sequence: i64) -> None:
        self.order: Final = order
        self.log_number = log_number
        self.sequence = sequence  # of the last visible write
        self.size: i64 = 0
        self.deletions: i64 = 0
        # Entries, by position in order of arrival.
        self.keys: Final[list[bytes]] = []
        self.values: Final[list[bytes | None]] = []
        self.tags = vec[i64]()
        self.older = vec[i64]()
        self.newest: Final[dict[bytes, int]] = {}
        self._distinct: Final[list[bytes]] = []  # the keys of `newest`, in order of arrival
        self._sort_lock: Final = Lock()
        self._sorted: tuple[int, list[list[bytes]]] = (0, [])  # how many keys, in which runs

    def add(self, key: bytes, sequence: i64, value: bytes | None) -> None:
        """Add an entry. It is visible once the caller has moved `self.sequence` up to it."""
        position = len(self.keys)
        self.keys.append(key)
        self.values.append(value)
        self.tags = append(self.tags, make_tag(sequence, DELETE if value is None else PUT))
        if value is None:
            self.deletions += 1
        else:
            self.size += len(value)
        self.size += len(key) + ENTRY_OVERHEAD
        if not self.order.bytewise:
            key = self._first_spelling(key)
        older = self.newest.get(key, _NONE)
        self.older = append(self.older, older)
        self.newest[key] = position
        if older == _NONE:
            self._distinct.append(key)

    def apply(self, batch: Batch, sequence: i64) -> None:
        """Add a batch whose first write has `sequence`, and make it visible."""
        for i in range(len(batch.keys)):
            self.add(batch.keys[i], sequence, batch.values[i])
            sequence += 1
        self.sequence = max(self.sequence, sequence - 1)

    def get(self, lookup: Lookup) -> bool:
        key = lookup.key if self.order.bytewise else self._first_spelling(lookup.key)
        position = self.find(key, lookup.max_tag)
        if position == _NONE:
            return False
        lookup.value = self.values[position]
        return True

    def find(self, key: bytes, max_tag: i64) -> i64:
        """The position of the newest entry of `key` up to `max_tag`."""
        position: i64 = self.newest.get(key, _NONE)
        while position != _NONE and self.tags[position] > max_tag:
            position = self.older[position]
        return position

    def sources(self, sequence: i64, all_versions: bool) -> list[Source]:
        """Sources that between them have each key's newest entry up to `sequence`, or all."""
        return [_Run(self, run, make_tag(sequence, PUT), all_versions) for run in self._runs()]

    def _runs(self) -> list[list[bytes]]:
        with self._sort_lock:
            count, runs = self._sorted
            if count < len(self._distinct):
                fresh = self._distinct[count:]
                count += len(fresh)
                runs = runs.copy()
                while runs and len(runs[-1]) < _RUN_RATIO * len(fresh):
                    fresh = runs.pop() + fresh
                self.order.sort(fresh)
                runs.append(fresh)
                self._sorted = (count, runs)
            return runs

    def _first_spelling(self, key: bytes) -> bytes:
        """A custom order may equate different bytes. The dict knows the first that came."""
        if key not in self.newest:
            for run in self._runs():
                at = self.order.bisect(run, key, 0, len(run))
                if at < len(run) and self.order.compare(run[at], key) == 0:
                    return run[at]
        return key


@final
class _Run(Source):
    """With `all_versions`, forwards only."""

    def __init__(self, table: MemTable, keys: list[bytes], max_tag: i64, all_versions: bool):
        super().__init__()
        self._table: Final = table
        self._keys: Final = keys
        self._max_tag: Final = max_tag
        self._all_versions: Final = all_versions
        self._index: i64 = 0
        self._position: i64 = _NONE

    def seek(self, key: bytes | None) -> bool:
        return self._walk(0 if key is None else self._bisect(key), 1)

    def seek_before(self, key: bytes | None) -> bool:
        return self._walk((len(self._keys) if key is None else self._bisect(key)) - 1, -1)

    def next(self) -> bool:
        if self._all_versions and self._stand(self._table.older[self._position]):
            return True
        return self._walk(self._index + 1, 1)

    def prev(self) -> bool:
        return self._walk(self._index - 1, -1)

    def value(self) -> bytes:
        value = self._table.values[self._position]
        return b"" if value is None else value

    def _bisect(self, key: bytes) -> i64:
        return self._table.order.bisect(self._keys, key, 0, len(self._keys))

    def _walk(self, index: i64, step: i64) -> bool:
        while 0 <= index < len(self._keys):
            if self._stand(self._table.find(self._keys[index], self._max_tag)):
                self._index = index
                return True
            index += step
        return False

    def _stand(self, position: i64) -> bool:
        if position == _NONE:
            return False
        self._position = position
        self.key = self._table.keys[position]
        self.tag = self._table.tags[position]
        return True
