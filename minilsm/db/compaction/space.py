"""Giving disk space back after deletions.

A deletion is tiny and what it hides may be large, so deleting never fills a level. Instead, while
deletions are an eighth of all entries, the tables that hold them are pushed down until they meet
what they hide. That rewrites a bounded number of entries for each deletion.
"""

from __future__ import annotations

import errno
from typing import Final

from minilsm.db.compaction.picker import Picker
from minilsm.db.compaction.plan import Compaction, closure, key_range
from minilsm.db.memtable import MemTable
from minilsm.db.version.edit import NUM_LEVELS, FileMeta
from minilsm.db.version.table_cache import TableCache
from minilsm.db.version.version import Version
from minilsm.errors import CorruptionError, StorageError, UnsupportedError
from minilsm.keys import DELETE
from minilsm.table.block import BlockCursor
from minilsm.table.reader import Table

_ENTRIES_PER_DELETION: Final = 8
_SAMPLED_BLOCKS: Final = 4
_WORTH_A_FLUSH: Final = 1 << 16  # bytes in the whole database


def survey_one(version: Version, tables: TableCache) -> bool:
    """Estimate the counts of one table from an earlier opening; False if all are known.

    The format has no place for them, so they come from a few evenly spaced blocks.
    """
    for run in version.runs:
        if (file := run.count_entries()) is not None:
            try:
                file.entries, file.deletions = tables.with_table(file, _sample)
            except (
                CorruptionError,
                UnsupportedError,
            ):  # reported to the read that needs this table
                file.entries = 0
            except StorageError as error:
                if error.errno != errno.ENOMEM and not file.fails_again(error):
                    raise
                file.entries = 0
            return True
    return False


def _sample(table: Table) -> tuple[int, int]:
    entries = deletions = 0
    blocks = int(table.index.count)
    samples = min(blocks, _SAMPLED_BLOCKS)
    cursor = BlockCursor(table.order)
    for i in range(samples):
        handle = table.handle((2 * i + 1) * blocks // (2 * samples))
        block = table.load_block(handle, table.read, False, False)
        cursor.load(block if isinstance(block, bytes) else block.rest)
        valid = cursor.seek(None)
        while valid:
            entries += 1
            deletions += int(cursor.tag & 0xFF == DELETE)
            valid = cursor.next()
    return entries * blocks // max(samples, 1), deletions * blocks // max(samples, 1)


def _droppable(file: FileMeta, snapshots: list[int]) -> int:
    return 0 if snapshots and snapshots[0] < file.newest_deletion else int(file.deletions)


def _too_many(version: Version, snapshots: list[int], entries: int, deletions: int) -> bool:
    in_tables = 0
    for run in version.runs:
        run.count_entries()
        entries += int(run.entries)
        in_tables += int(run.deletions)
    if snapshots and (deletions + in_tables) * _ENTRIES_PER_DELETION >= entries:
        in_tables = sum([_droppable(file, snapshots) for file in version.files()])
    deletions += in_tables
    return deletions > 0 and deletions * _ENTRIES_PER_DELETION >= entries


def should_flush(version: Version, memtable: MemTable, snapshots: list[int]) -> bool:
    """Whether the memtable's deletions are worth flushing it before it is full."""
    if memtable.deletions == 0 or (snapshots and snapshots[0] < memtable.sequence):
        return False
    if sum(version.sizes) + int(memtable.size) < _WORTH_A_FLUSH:
        return False
    return _too_many(version, snapshots, memtable.index(), memtable.deletions)


def by_deletions(version: Version, picker: Picker, snapshots: list[int]) -> Compaction | None:
    """Every table must have been surveyed."""
    if not _too_many(version, snapshots, 0, 0):
        return None
    for level in range(NUM_LEVELS):
        files = version.levels[level]
        counts = [_droppable(file, snapshots) for file in files]
        if not any(counts):
            continue
        chosen = [files[counts.index(max(counts))]]
        plan = Compaction("deletions", level, closure(version, level, chosen))
        low, high = key_range(plan.files(), version.order)
        deeper = [run for run in version.runs if run.level > level and run.overlapping(low, high)]
        if level == 0 or deeper:
            plan = picker.down("deletions", version, level, chosen, False)
        if not plan.faulty():
            return plan
    return None
