"""Looking up many keys in the tables at once: run by run, in key order, each block once.

Before a run's blocks are read, the operating system is asked for all of them, so that a disk works
on many at a time. That costs a system call a block, so a few are probed first to see if it helps.
"""

from __future__ import annotations

from typing import Final, final

from mypy_extensions import i64, mypyc_attr

from minilsm.db.version.edit import FileMeta
from minilsm.db.version.row_cache import note_row
from minilsm.db.version.table_cache import TableCache
from minilsm.db.version.version import SortedRun, Version
from minilsm.table.format import TRAILER_SIZE
from minilsm.table.lookup import Lookup
from minilsm.table.reader import Table

_TABLES_AT_ONCE: Final = 128
_BLOCKS_PER_PROBE: Final = 32
_FEWEST_PROBES: Final = 4


@final
@mypyc_attr(acyclic=True)
class _Visit:
    """A lookup, and the block that may hold its key. Of the visits to one, the first reads it."""

    def __init__(
        self, file: FileMeta, table: Table, number: i64, lookup: Lookup, is_first: bool
    ) -> None:
        self.file: Final = file
        self.table: Final = table
        self.number: Final = number
        self.lookup: Final = lookup
        self.is_first: Final = is_first
        self.cached = table.cached_block(number) if is_first else None

    def extent(self) -> tuple[int, int]:
        return self.table.offsets[self.number], self.table.sizes[self.number] + TRAILER_SIZE


def look_up_many(version: Version, tables: TableCache, lookups: list[Lookup]) -> None:
    """`lookups` ascend, and all have one sequence number."""
    if version.levels[0] and version.levels[0][-1].number < version.unordered_below:
        for lookup in lookups:  # the first answer may not be the newest
            version.get(lookup, tables)
        return
    for lookup in lookups:
        lookup.may_use_rows = lookup.max_tag >> 8 >= version.last_sequence
    for run in version.runs:
        done: i64 = 0
        while done < len(lookups):
            handles: list[object] = []
            visits: list[_Visit] = []
            try:
                done = _plan(run, tables, lookups, done, handles, visits)
                _prefetch([it for it in visits if it.is_first and it.cached is None])
                _search(run, tables, visits)
            finally:
                for handle in handles:
                    tables.release(handle)
        lookups = [it for it in lookups if not it.answered]


def _plan(
    run: SortedRun,
    tables: TableCache,
    lookups: list[Lookup],
    start: i64,
    handles: list[object],
    visits: list[_Visit],
) -> i64:
    """Open tables and list the blocks to visit, for the lookups from `start` to the result."""
    table: Table | None = None
    opened: i64 = -1
    rows = tables.rows
    for at in range(start, len(lookups)):
        lookup = lookups[at]
        index = run.largest.find(lookup.key)
        if not run.covers(index, lookup.key):
            continue
        file = run.files[index]
        if index != opened and len(handles) == _TABLES_AT_ONCE:
            return at
        if (
            rows is not None
            and lookup.may_use_rows
            and rows.get(rows.key(file, lookup.key), lookup)
        ):
            _note(tables, file, lookup, True)
            continue
        if table is None or index != opened:
            handles.append(tables.find_table(file))
            table, opened = tables.table(handles[-1]), index
        number = table.index.find(lookup.key)
        if number == len(table.offsets) or not table.may_contain(number, lookup):
            _conclude(run, tables, file, table, number, lookup, False)
        else:
            is_first = not visits or visits[-1].table is not table or visits[-1].number != number
            visits.append(_Visit(file, table, number, lookup, is_first))
    return len(lookups)


def _prefetch(visits: list[_Visit]) -> None:
    if len(visits) < 2:
        return
    step = max(1, min(_BLOCKS_PER_PROBE, len(visits) // _FEWEST_PROBES))
    for visit in visits[::step]:
        if not visit.table.file.is_in_memory(visit.extent()[0]):
            for it in visits:
                it.table.file.will_need(*it.extent())
            return


def _search(run: SortedRun, tables: TableCache, visits: list[_Visit]) -> None:
    block = b""
    for visit in visits:
        table, number, lookup = visit.table, visit.number, visit.lookup
        if visit.is_first:
            block = b""  # first, or two large ones could be in memory
            block = table.block(number, visit.cached, lookup.fill_cache)
            visit.cached = None
        found = table.search(number, block, lookup)
        _conclude(run, tables, visit.file, table, number, lookup, found)


def _conclude(
    run: SortedRun,
    tables: TableCache,
    file: FileMeta,
    table: Table,
    number: i64,
    lookup: Lookup,
    found: bool,
) -> None:
    key = lookup.key
    if not found and number < len(table.offsets) and table.index.is_at(number, key):
        found = table.get_from(number + 1, lookup)  # older versions run on into the next block,
    if found and tables.rows is not None and lookup.may_use_rows and lookup.fill_cache:
        tables.rows.keep(tables.rows.key(file, key), lookup)
    _note(tables, file, lookup, found)
    if not found and run.order.equal(file.largest, key):  # or into the next table
        for other in run.overlapping(key, key)[1:]:
            lookup.answered = lookup.answered or tables.get(other, lookup)


def _note(tables: TableCache, file: FileMeta, lookup: Lookup, found: bool) -> None:
    lookup.answered = found
    if tables.row_curve is not None and lookup.may_use_rows:
        note_row(tables.row_curve, file, lookup, found)
