"""Checking a table's summary (table/summary.py) against the entries that the table has."""

from collections.abc import Callable

from minilsm.base.coding import hash32
from minilsm.base.keys import PUT
from minilsm.db.rescue.salvage import DataBlock, TableFile
from minilsm.errors import CorruptionError
from minilsm.table.summary import NOT_LONE


class SummaryCheck:
    """Give it all the data blocks in order, and then ask for the problems."""

    def __init__(self, table: TableFile, is_same_key: Callable[[bytes, bytes], bool]) -> None:
        self._table = table
        self._is_same_key = is_same_key
        self._blocks = self._entries = self._live_keys = self._last_sequence = 0
        self._last_key: bytes | None = None
        self._problem: str | None = None

    def add(self, block: DataBlock) -> None:
        summary, entries = self._table.summary, block.entries
        if summary is None:
            return
        if (lone_tag := summary.lone_tag(self._blocks)) != NOT_LONE:
            if [it[:2] for it in entries] != [(block.index_key, lone_tag)]:
                self._problem = f"the summary misstates the block at offset {block.offset}"
        self._blocks += 1
        self._entries += len(entries)
        for key, tag, _ in entries:
            if self._last_key is None or not self._is_same_key(key, self._last_key):
                self._live_keys += tag & 0xFF == PUT
                if not summary.may_contain(hash32(key)):
                    self._problem = "the summary's filter rejects a key of the table"
            self._last_key = key
            self._last_sequence = max(self._last_sequence, tag >> 8)

    def problems(self) -> list[CorruptionError]:
        table, summary, reason = self._table, self._table.summary, self._problem
        if summary is not None:
            stated = summary.entries, summary.live_keys, summary.last_sequence
            if stated != (self._entries, self._live_keys, self._last_sequence):
                reason = "the summary's counts are not those of the table"
        return [CorruptionError(reason, table.path, table.summary_offset)] if reason else []
