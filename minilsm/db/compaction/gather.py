"""Merging small tables, so that a growing database still fits the table cache.

The size of new tables grows with the database (`Options.table_size`). But tables that are written
in key order overlap nothing, so they move down without being rewritten, and stay small. While there
are too many tables, a *row* of small neighbours in one level is therefore merged into one table.
Small means under a quarter of the size of a new table, or under half if there are far too many.

Tables that another program wrote are left as they are.
"""

from __future__ import annotations

from mypy_extensions import i64

from minilsm.db.compaction.picker import Picker
from minilsm.db.compaction.plan import GATHER, Compaction, closure, overlap_below
from minilsm.db.version.edit import FileMeta
from minilsm.db.version.version import SortedRun, Version, total_size


def by_table_count(picker: Picker) -> Compaction | None:
    version, options = picker.version, picker.options
    fewest = options.tables_to_gather(sum([len(files) for files in version.levels]))
    if fewest == 0:
        return None
    size = options.table_size(sum(version.sizes))
    small, max_overlap = size // fewest, options.max_overlap(size)
    for run in reversed(version.runs):
        if run.level > 0 and small >= run.gather_again_at:
            for row in _rows(version, run, small, size, max_overlap):
                if len(row) >= fewest:
                    plan = Compaction(GATHER, run.level, closure(version, run.level, row))
                    if not plan.inputs_set_aside():
                        return plan
            # A run never changes, so search it again only once `small` has grown by an eighth.
            run.put_off_gathering(small + small // 8)
    return None


def _rows(
    version: Version, run: SortedRun, small: i64, table_size: i64, max_overlap: i64
) -> list[list[FileMeta]]:
    """Return the rows of small neighbours that are complete.

    A row is complete when it nearly fills a table, when the next table is not small or was written
    by another program, or when one more table would make it overlap too much of the level below.
    """
    nearly_full = table_size - table_size // 4
    rows = []
    row: list[FileMeta] = []
    total: i64 = 0
    for file in run.files:
        is_small = file.size <= small and file.number >= version.unordered_below
        if row:
            is_over = not is_small or total > nearly_full
            if is_over or _overlap(version, run, row[0], file) > max_overlap:
                rows.append(row)
                row, total = [], 0
        if is_small:
            row.append(file)
            total += file.size
    return [*rows, row] if total > nearly_full else rows


def _overlap(version: Version, run: SortedRun, first: FileMeta, last: FileMeta) -> i64:
    return total_size(overlap_below(version, run.level, first.smallest, last.largest))
