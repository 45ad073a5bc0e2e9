"""What get_many adds to a row of ordinary lookups.

The keys are looked up in order, so those that share a block follow one another, and the block is
read once. If the blocks are not in memory, the operating system is told of all that will be needed,
so that a disk works on many at a time. That costs a system call for each block, so it is done only
once a probe has found one that is not in memory.
"""

from __future__ import annotations

from typing import Final, final

from mypy_extensions import i64

from minilsm import fs
from minilsm.coding import hash32
from minilsm.db.read.view import View
from minilsm.db.version.edit import FileMeta
from minilsm.errors import Error
from minilsm.table.format import TRAILER_SIZE
from minilsm.table.lookup import LookupGroup

_FIRST_PROBES: Final = 4  # each of the first reads is probed, and after them
_READS_PER_PROBE: Final = 32
_KEYS_ANNOUNCED: Final = 4096  # at a time


@final
class ManyKeys(LookupGroup):
    def __init__(self, view: View, keys: list[bytes]) -> None:
        """`keys` ascend."""
        super().__init__(len(view.version.runs))
        self.position: i64 = 0  # of the key that is being looked up
        self._view: Final = view
        self._keys: Final = keys
        self._reads: i64 = 0
        self._announced: i64 = 0  # the keys before this position

    def before_read(self, file: fs.PooledFile, offset: i64) -> None:
        if self._announced <= self.position < len(self._keys) - 1:
            self._reads += 1
            if self._reads <= _FIRST_PROBES or self._reads % _READS_PER_PROBE == 0:
                if not file.is_in_memory(offset):
                    self._announce_next_keys()

    def _announce_next_keys(self) -> None:
        """No further than their tables stay in the table cache until they are read."""
        most_tables = self._view.tables.capacity // 2
        last_offsets: dict[FileMeta, int] = {}
        self._reads, self._announced = 0, self.position
        for key in self._keys[self.position : self.position + _KEYS_ANNOUNCED]:
            self._announced += 1
            for run in self._view.version.runs:
                index = run.largest.find(key)
                if run.covers(index, key) and self._announce(run.files[index], key, last_offsets):
                    break
            if len(last_offsets) >= most_tables:
                return

    def _announce(self, file: FileMeta, key: bytes, last_offsets: dict[FileMeta, int]) -> bool:
        """Return whether a filter says that the key is probably in this table."""
        tables, last = self._view.tables, last_offsets.setdefault(file, -1)
        handle = None
        try:
            handle = tables.find_table(file)
            table = tables.table(handle)
            number = table.find(key)
            if number == table.index.count:
                return False
            offset, size = table.index.extent(number)
            if table.filter is not None and not table.filter.may_contain(offset, hash32(key)):
                return False
            if offset != last:
                last_offsets[file] = offset
                table.file.will_need(offset, size + TRAILER_SIZE)
            return table.filter is not None
        except Error:  # if a lookup needs this table, it meets the error too
            return False
        finally:
            if handle is not None:
                tables.release(handle)
