"""The two kinds of job, a flush and a compaction, and how their MergeJobs are set up.

Creating a job needs the write lock.
"""

from __future__ import annotations

import copy
from functools import partial
from typing import Final, final

from mypy_extensions import i64

from minilsm.db.compaction.manual import ManualCompaction
from minilsm.db.compaction.merge_job import MergeJob, Output
from minilsm.db.compaction.plan import GATHER, Compaction, key_range, overlap_below
from minilsm.db.compaction.shape import is_flushed_uncompressed
from minilsm.db.memtable import MemTable
from minilsm.db.read.merge import RunCursor
from minilsm.db.read.store import Store
from minilsm.db.tree.tree import Tree
from minilsm.db.version.version import SortedRun, chains
from minilsm.errors import StaleError
from minilsm.table.compression import NONE
from minilsm.table.cursor import BYPASS_CACHE, COPY_LARGE


class Job:
    def __init__(self, merging: MergeJob) -> None:
        self.merging: Final = merging
        # Set if an input table is gone. Under the write lock it turns out whether another process
        # has compacted that table, or whether this is an error.
        self.missing_input: StaleError | None = None

    def needs_write_lock(self) -> bool:
        return self.merging.done or self.merging.needs_table or self.missing_input is not None

    def note_missing_input(self, error: StaleError) -> None:
        self.missing_input = copy.copy(error)  # without the traceback, which refers to the job

    def release(self, tree: Tree) -> None:
        """Close the job's files, and remove any table that was not committed."""
        self.merging.close()
        tree.release_tables(self.merging.output.numbers, False)


@final
class Flush(Job):
    def __init__(self, tree: Tree, memtable: MemTable, may_compress: bool = True) -> None:
        store, version, layout = tree.store, tree.versions.current, tree.table_layout()
        if not may_compress or is_flushed_uncompressed(memtable, version, store.options):
            layout = store.options.layout(NONE)
        output, snapshots = Output(store.directory, layout), store.snapshot_sequences()
        sources = [memtable.history()]
        super().__init__(MergeJob(sources, output, snapshots, version.runs, store.expiring))
        self.memtable: Final = memtable


@final
class RunningCompaction(Job):
    def __init__(self, tree: Tree, plan: Compaction, manual: ManualCompaction | None) -> None:
        inputs = _inputs_of(tree.store, plan, manual is not None)
        lower = [run for run in tree.versions.current.runs if run.level > plan.output_level]
        below = lower if plan.output_level else None
        output, snapshots = _output_of(tree, plan), tree.store.snapshot_sequences()
        super().__init__(MergeJob([*inputs], output, snapshots, below, tree.store.expiring))
        self.plan: Final = plan
        self.manual: Final = manual  # the call of compact() that asked for this compaction
        self._inputs: Final = inputs
        self._input_size: Final = plan.size()

    def work_left(self) -> i64:
        """Estimate the budget that the job still needs, from how much input has been read."""
        passed = sum([int(it.bytes_passed()) for it in self._inputs])
        return int(self.merging.work) * (self._input_size - passed) // passed if passed else 0


def _inputs_of(store: Store, plan: Compaction, is_manual: bool) -> list[RunCursor]:
    runs: list[SortedRun] = []
    for level, files in plan.inputs:
        runs += (
            chains(0, files, store.order) if level == 0 else [SortedRun(level, files, store.order)]
        )
    # compact() decodes every block, so that all of them get the current codec.
    caching = BYPASS_CACHE if is_manual else COPY_LARGE
    return [RunCursor(run, store.tables, caching) for run in runs]


def _output_of(tree: Tree, plan: Compaction) -> Output:
    store, version = tree.store, tree.versions.current
    if plan.reason == GATHER:
        return Output(store.directory, tree.table_layout())
    low, high = key_range(plan.files(), store.order)
    return Output(
        store.directory,
        tree.table_layout(),
        partial(store.options.table_size, sum(version.sizes)),
        overlap_below(version, plan.output_level, low, high),
        store.options.max_overlap(store.options.table_size(sum(version.sizes))),
    )
