"""The flush and the compaction that are under way, and how their MergeJobs are set up."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Final, final

from mypy_extensions import i64

from minilsm.db.compaction.gather import GATHER
from minilsm.db.compaction.manual import ManualCompaction
from minilsm.db.compaction.merge_job import MergeJob, Output
from minilsm.db.compaction.plan import Compaction, key_range, overlap_below
from minilsm.db.compaction.shape import is_flushed_uncompressed
from minilsm.db.foreign.dialect import detect_codec
from minilsm.db.memtable import MemTable
from minilsm.db.read.merge import RunCursor
from minilsm.db.read.store import Store
from minilsm.db.tree.version_set import VersionSet
from minilsm.db.version.version import SortedRun, chains
from minilsm.table.builder import TableLayout
from minilsm.table.compression import NONE
from minilsm.table.cursor import BYPASS_CACHE, COPY_LARGE


@final
class Flush:
    def __init__(self, memtable: MemTable, job: MergeJob) -> None:
        self.memtable: Final = memtable
        self.job: Final = job


@final
class RunningCompaction:
    def __init__(
        self,
        plan: Compaction,
        manual: ManualCompaction | None,
        inputs: list[RunCursor],
        job: MergeJob,
    ) -> None:
        self.plan: Final = plan
        self.manual: Final = manual  # the call of compact() that asked for this compaction
        self.job: Final = job
        self.is_outdated = False  # another process has changed the levels since the job began
        self._inputs: Final = inputs
        self._input_size: Final = plan.size()

    def work_left(self) -> i64:
        """Estimate the budget that the job still needs, from how much input has been read."""
        passed = sum([int(it.bytes_passed()) for it in self._inputs])
        return int(self.job.work) * (self._input_size - passed) // passed if passed else 0


@final
class JobMaker:
    """Chooses the inputs, output and codec of each job, under the writer's mutex."""

    def __init__(self, store: Store, versions: VersionSet) -> None:
        self._store: Final = store
        self._versions: Final = versions
        self._looked_for_codec = False

    def layout(self) -> TableLayout:
        store, versions = self._store, self._versions
        if versions.note.codec is None and not self._looked_for_codec:
            codec = detect_codec(versions.current.files(), store.tables)
            # Look only once. If no codec is found, new tables are uncompressed and reveal none.
            self._looked_for_codec = True
            versions.note = versions.note._replace(codec=codec)
            if codec is None:
                versions.messages.info("no codec is known to be safe; choose with compression=")
        return store.options.layout(versions.note.codec or NONE)

    def flush(self, memtable: MemTable, new_number: Callable[[], int]) -> Flush:
        store, version, layout = self._store, self._versions.current, self.layout()
        if is_flushed_uncompressed(memtable, version, store.options):
            layout = store.options.layout(NONE)
        output = Output(store.directory, new_number, layout)
        snapshots = store.snapshot_sequences()
        return Flush(memtable, MergeJob([memtable.history()], output, snapshots, version.runs))

    def compaction(
        self, plan: Compaction, manual: ManualCompaction | None, new_number: Callable[[], int]
    ) -> RunningCompaction:
        inputs = self._inputs_of(plan, manual is not None)
        output = self._output_of(plan, new_number)
        below = [run for run in self._versions.current.runs if run.level > plan.output_level]
        snapshots = self._store.snapshot_sequences()
        job = MergeJob([*inputs], output, snapshots, below if plan.output_level else None)
        return RunningCompaction(plan, manual, inputs, job)

    def _inputs_of(self, plan: Compaction, is_manual: bool) -> list[RunCursor]:
        store = self._store
        runs: list[SortedRun] = []
        for level, files in plan.inputs:
            runs += (
                chains(0, files, store.order)
                if level == 0
                else [SortedRun(level, files, store.order)]
            )
        # compact() decodes every block, so that all of them get the current codec.
        caching = BYPASS_CACHE if is_manual else COPY_LARGE
        return [RunCursor(run, store.tables, caching) for run in runs]

    def _output_of(self, plan: Compaction, new_number: Callable[[], int]) -> Output:
        store, version = self._store, self._versions.current
        if plan.reason == GATHER:
            # Number the table now: in level 0, its number must be below that of any later flush.
            number = self._versions.new_file_number()
            return Output(store.directory, partial(self._versions.claim, number), self.layout())
        low, high = key_range(plan.files(), store.order)
        return Output(
            store.directory,
            new_number,
            self.layout(),
            partial(store.options.table_size, sum(version.sizes)),
            overlap_below(version, plan.output_level, low, high),
            store.options.max_overlap(store.options.table_size(sum(version.sizes))),
        )
