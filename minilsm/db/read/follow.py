"""Moving a View forward by what another process has appended to the MANIFEST and the logs.

Each log has a memtable of its own, which remembers how much of the log it holds. New records are
added to that memtable in place, so the cost is that of the new bytes. Snapshots and iterators that
share the memtable do not see them, because their sequence numbers are later.

This module does not diagnose damage. It raises OutOfStep if a file was not simply appended to.
"""

from __future__ import annotations

from collections.abc import Callable

from mypy_extensions import i64

from minilsm import fs
from minilsm.db.log.batch import decode_batch
from minilsm.db.log.records import LogReader
from minilsm.db.memtable import UNKNOWN, MemTable
from minilsm.db.read.view import View
from minilsm.db.version.edit import VersionEdit, decode_edit
from minilsm.db.version.version import Version
from minilsm.errors import CorruptionError


class OutOfStep(CorruptionError):
    """A file does not go on from where it was last read."""


def read_edits(file: fs.ReadFile, start: int, stop: int) -> list[VersionEdit]:
    """The edits that make up exactly this part of a MANIFEST."""
    reader = LogReader(file.read, stop)
    reader.resume_at(start)
    edits = [decode_edit(record) for record in iter(reader.read, None)]
    if reader.end != stop:
        raise OutOfStep("a record is damaged", file.path, reader.stop)
    return edits


def follow_logs(
    view: View, version: Version, logs: list[int], extend: Callable[[MemTable], None]
) -> View:
    """The view of `version` and of one or two logs. extend() brings a memtable up to date."""
    memtables: list[MemTable] = []
    sequence = version.last_sequence
    for number in logs:
        memtable = _memtable_for(view, number, sequence)
        extend(memtable)
        memtables.append(memtable)
        sequence = max(sequence, memtable.sequence)
    return View(memtables[-1], memtables[0] if len(logs) > 1 else None, version, view.tables)


def _memtable_for(view: View, log_number: int, sequence: i64) -> MemTable:
    """Return the view's memtable for this log if it can be continued, or else a new one.

    An empty memtable is not continued after a load. The old view shares that memtable, and would
    then show the writes that followed the load without the load itself.
    """
    for memtable in (view.memtable, view.immutable):
        if memtable is not None and memtable.log_number == log_number:
            if memtable.log_size > 0 or (memtable.log_size == 0 and memtable.sequence == sequence):
                return memtable
    memtable = MemTable(view.version.order, log_number, sequence)
    memtable.note_log(log_number, 0)
    return memtable


def apply_log(memtable: MemTable, reader: LogReader, path: str, with_index: bool) -> None:
    """Add the remaining records of `reader`, which must be at offset `memtable.log_size`.

    With `with_index` the keys are sorted before they become visible, so no reader needs a lock.
    """
    # If this call is interrupted, the memtable must never be continued.
    memtable.note_log(memtable.log_number, UNKNOWN)
    count = len(memtable.tags)
    expected = (memtable.tags[count - 1] >> 8 if count > 0 else memtable.sequence) + 1
    while (record := reader.read()) is not None:
        sequence, batch = decode_batch(record)
        # LevelDB's MANIFEST may give a last sequence number from the middle of the log.
        if sequence > expected or (sequence < expected and reader.start > 0):
            raise OutOfStep("a record is out of sequence", path, reader.start)
        for i in range(len(batch.keys)):
            memtable.add(batch.keys[i], sequence, batch.values[i])
            sequence += 1
        expected = sequence
    if with_index:
        memtable.index()
    memtable.show_up_to(expected - 1)
    memtable.note_log(memtable.log_number, reader.end)
