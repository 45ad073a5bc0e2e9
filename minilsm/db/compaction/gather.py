"""Merging rows of small tables, so that a database that grows still fits the table cache.

A compaction writes tables of a size that suits the database as it is then. But writes in key order
are never compacted: each flushed table is moved down as it is. So while there are too many tables,
neighbours that are each under a quarter of the present size are merged into one.

Tables that another program wrote are left as they are.
"""

from __future__ import annotations

from typing import Final

from mypy_extensions import i64

from minilsm.db.compaction.plan import Compaction, closure, overlap_below
from minilsm.db.options import SMALL_TABLES_PER_TABLE, Options
from minilsm.db.version.edit import FileMeta
from minilsm.db.version.version import SortedRun, Version, total_size

GATHER: Final = "small tables"  # the reason of a compaction that makes one table


def by_table_count(version: Version, options: Options) -> Compaction | None:
    if not options.has_too_many_tables(sum([len(files) for files in version.levels])):
        return None
    size = options.table_size(sum(version.sizes))
    for run in reversed(version.runs):
        for row in _rows(run, size, version.unordered_below) if run.level > 0 else []:
            plan = Compaction(GATHER, run.level, closure(version, run.level, row))
            below = overlap_below(version, run.level, row[0].smallest, row[-1].largest)
            if not plan.faulty() and total_size(below) <= options.most_overlap(size):
                return plan
    return None


def _rows(run: SortedRun, table_size: i64, first_own_number: i64) -> list[list[FileMeta]]:
    """The rows of small neighbours that would make a table of nearly `table_size`."""
    if table_size < run.no_rows_below:
        return []
    small = table_size // SMALL_TABLES_PER_TABLE
    rows = []
    start: i64 = 0
    total: i64 = 0
    for index in range(len(run.files)):
        file = run.files[index]
        total += file.size
        if file.size > small or file.number < first_own_number:
            start, total = index + 1, 0
        elif total > table_size - small:
            rows.append(run.files[start : index + 1])
            start, total = index + 1, 0
    if not rows:  # a run never changes, so look again only once tables are an eighth larger
        run.no_rows_below = table_size + table_size // 8
    return rows
