"""The work behind the writes: switching memtables, and stepping flushes and compactions.

At most one flush and one compaction are under way, and the flush goes first. Whoever holds the
writer's lock may step them. Any exception, Ctrl-C included, abandons both: their inputs are
untouched, so a later step simply starts again.

A table that a compaction cannot read is *set aside*: no plan includes it, and writing goes on until
that leaves level 0 full. Damage sets a table aside for as long as the database is open. A lack of
memory does too, as does a second I/O error, but those tables get another try before a write is
refused.
"""

from __future__ import annotations

import copy
import errno
import os
import time
from typing import Final, cast, final

from mypy_extensions import i64

from minilsm.db import filenames
from minilsm.db.compaction import space
from minilsm.db.compaction.job import UNLIMITED, MergeJob, Output
from minilsm.db.compaction.picker import (
    LEVEL0_LIMIT,
    Compaction,
    ManualCompaction,
    Picker,
    key_range,
)
from minilsm.db.log.wal import WriteAheadLog
from minilsm.db.memtable import MemTable
from minilsm.db.read.merge import RunCursor
from minilsm.db.read.store import Store
from minilsm.db.read.view import View
from minilsm.db.version.dialect import detect_codec
from minilsm.db.version.edit import FileMeta, VersionEdit
from minilsm.db.version.version import SortedRun, Version, chains, total_size
from minilsm.db.version.version_set import VersionSet
from minilsm.errors import REPAIR_ADVICE, CorruptionError, StorageError, UnsupportedError
from minilsm.table.compression import NONE
from minilsm.table.cursor import BYPASS_CACHE, Source

_SMALL_TASK: Final = 1 << 16  # the budget charged for a move, a survey or a commit


@final
class Scheduler:
    def __init__(self, store: Store, versions: VersionSet, log: WriteAheadLog) -> None:
        self.log = log
        self.versions: Final = versions
        self.picker: Final = Picker(store.options)
        self._store: Final = store
        self._flush: MergeJob | None = None
        self._job: MergeJob | None = None
        self._plan: Compaction | None = None  # what _job carries out,
        self._manual: ManualCompaction | None = None  # and for whom
        self._saw_deletions = False
        self._tidy = False  # the current version was found to have no space to give back
        self.flushes = 0
        self.compactions = 0
        self.flushed_bytes = 0
        self.compacted_bytes = 0
        self.seconds = 0.0

    def start(self, edit: VersionEdit) -> None:
        """Write the first MANIFEST: with the flush of what was recovered, if any, else `edit`."""
        recovered = self._store.view.immutable
        if recovered is None:
            self.commit(edit)
            return
        self._saw_deletions = recovered.deletions > 0
        try:
            self._step_flush(recovered, UNLIMITED)
        except BaseException:
            self.abandon()
            raise

    def switch_memtable(self) -> None:
        """Start a new log and memtable. The old one becomes immutable, to be flushed."""
        self.finish_flush()
        store = self._store
        full = store.view.memtable
        self._saw_deletions |= full.deletions > 0
        self.log = WriteAheadLog(
            store.directory, self.versions.new_file_number(), 0, self.log, self.log.plain
        )
        fresh = MemTable(store.order, self.log.number, full.sequence)
        store.view = View(fresh, full, self.versions.current, store.tables)

    def finish_flush(self) -> None:
        while self._store.view.immutable is not None:
            self.step(UNLIMITED, once=True)

    def level0_is_full(self) -> bool:
        return len(self.versions.current.levels[0]) >= LEVEL0_LIMIT

    def drain_level0(self) -> None:
        forgiven = False
        while self.level0_is_full():
            if not self.step(UNLIMITED, once=True):
                if forgiven:
                    raise self._refusal()
                self.forgive()
                forgiven = True

    def forgive(self) -> None:
        for file in self.versions.current.files():
            if not isinstance(file.fault, CorruptionError):
                file.fault = None

    def _refusal(self) -> BaseException:
        version = self.versions.current
        file = self.picker.down("size", version, 0, version.levels[0], True).faulty()[0]
        path, fault = self._store.directory.find_table(file.number), file.fault
        why = "level 0 is full, and cannot be compacted past this table"
        if isinstance(fault, CorruptionError):
            return CorruptionError(f"{fault.reason}; {why}", path, fault.offset)
        if isinstance(fault, StorageError) and fault.errno == errno.EIO:
            return StorageError(errno.EIO, f"{fault.strerror}; {why}; {REPAIR_ADVICE}", path)
        if isinstance(fault, UnsupportedError):
            return UnsupportedError(f"{fault}; {why}")
        return StorageError(errno.ENOMEM, f"there is too little memory; {why}", path)

    def wants_early_flush(self) -> bool:
        """For when writers are idle and step() has nothing to do."""
        store = self._store
        view = store.view
        return space.should_flush(view.version, view.memtable, store.snapshot_sequences())

    def step(self, budget: i64, manual: ManualCompaction | None = None, once: bool = False) -> bool:
        """Do about `budget` bytes of work, or with `once` one job. False if there was no more."""
        started = time.perf_counter()
        try:
            if self.versions.in_doubt():
                self.commit(VersionEdit())
            elif self._store.view.version is not self.versions.current:
                self._publish()
            while budget > 0:
                if self._store.view.immutable is not None:
                    budget = self._step_flush(self._store.view.immutable, budget)
                elif self._job is not None and self._plan is not None:
                    budget = self._step_compaction(self._job, self._plan, budget)
                elif self._start_next(manual):
                    budget -= _SMALL_TASK
                else:
                    return False
                if once:
                    break
            return True
        except BaseException:
            self.abandon()
            raise
        finally:
            if self.versions.has_obsolete_tables():
                self.remove_obsolete_files()
            self.seconds += time.perf_counter() - started

    def bytes_compacted(self) -> int:
        """With the job under way."""
        return self.compacted_bytes + (0 if self._job is None else int(self._job.output.size))

    def commit(self, edit: VersionEdit) -> None:
        self.versions.commit(edit)
        self._publish()
        self.remove_obsolete_files()

    def abandon(self) -> None:
        jobs = [job for job in (self._flush, self._job) if job is not None]
        self._flush = self._job = self._plan = self._manual = None
        for job in jobs:
            job.close()
            if not job.done:  # so no edit, not even one in doubt, names its tables
                job.output.discard()

    def remove_obsolete_files(self) -> None:
        jobs = [job for job in (self._flush, self._job) if job is not None]
        unfinished = [number for job in jobs for number in job.output.numbers]
        self.versions.remove_obsolete_files(self._store.tables, unfinished)

    def new_output(self, max_file_size: i64, next_level: list[FileMeta]) -> Output:
        store, versions = self._store, self.versions
        if versions.note.codec is None:
            codec = detect_codec(versions.current.files(), store.tables)
            versions.note = versions.note._replace(codec=codec)
            if codec is None:
                versions.messages.info("no codec is known to be safe; choose with compression=")
        layout = store.options.layout(versions.note.codec or NONE)
        return Output(store.directory, versions.new_file_number, layout, max_file_size, next_level)

    def _publish(self) -> None:
        """Show readers the current version, in place of the immutable memtable if it has that."""
        view, version = self._store.view, self.versions.current
        immutable = view.immutable
        if immutable is not None and immutable.log_number < version.log_number:
            immutable = None
            self.log.retire_previous()
        self._tidy = False
        self._store.view = View(view.memtable, immutable, version, view.tables)

    def _step_flush(self, memtable: MemTable, budget: i64) -> i64:
        job = self._flush
        if job is None:
            job = self._flush = MergeJob(
                [memtable.history()],
                self.new_output(UNLIMITED, []),
                self._store.snapshot_sequences(),
                self.versions.current.runs,
            )
        budget = job.step(budget)
        if job.done:
            edit = VersionEdit()
            edit.added.extend([(0, file) for file in job.output.files])
            edit.log_number = self._store.view.memtable.log_number
            edit.last_sequence = int(memtable.sequence)
            self.commit(edit)
            self._flush = None
            self.flushes += 1
            self.flushed_bytes += int(job.output.size)
            self.versions.messages.info(
                f"flushed {len(memtable.keys)} entries to level 0, {job.output.size} bytes"
            )
        return budget

    def _start_next(self, manual: ManualCompaction | None) -> bool:
        version = self.versions.current
        if manual is not None:
            plan = manual.next(version, self.picker)
            for file in plan.faulty() if plan else []:
                raise copy.copy(cast(BaseException, file.fault))
        else:
            plan = self.picker.by_size(version) or self.picker.by_seeks(version)
            self._saw_deletions |= self._store.view.memtable.deletions > 0
            if plan is None and self._saw_deletions and not self._tidy:
                if space.survey_one(version, self._store.tables):
                    return True
                snapshots = self._store.snapshot_sequences()
                plan = space.by_deletions(version, self.picker, snapshots)
                self._tidy = plan is None and not snapshots
        if plan is None:
            return False
        if plan.is_move:
            self._install(plan, plan.inputs)
        else:
            self._manual = manual
            self._plan = plan
            self._job = self._new_job(version, plan)
        return True

    def _new_job(self, version: Version, plan: Compaction) -> MergeJob:
        store = self._store
        runs = [SortedRun(plan.output_level, plan.overlaps, store.order)]
        if plan.level == 0:
            runs += chains(0, plan.inputs, store.order)
        else:
            runs.append(SortedRun(plan.level, plan.inputs, store.order))
        sources: list[Source] = [RunCursor(run, store.tables, BYPASS_CACHE) for run in runs]
        low, high = key_range(plan.inputs + plan.overlaps, store.order)
        next_level = version.overlapping(plan.output_level + 1, low, high)
        output = self.new_output(store.options.max_file_size, next_level)
        below = [run for run in version.runs if run.level > plan.output_level]
        return MergeJob(sources, output, store.snapshot_sequences(), below)

    def _step_compaction(self, job: MergeJob, plan: Compaction, budget: i64) -> i64:
        try:
            budget = job.step(budget)
        except (CorruptionError, StorageError, UnsupportedError, MemoryError) as error:
            if not self._set_aside(plan.inputs + plan.overlaps, error):
                raise
            self.abandon()
            return budget - _SMALL_TASK
        if job.done:
            job.close()
            self._install(plan, job.output.files)
            if self._manual is not None:
                self._manual.finished(plan, self._store.order)
            self._job = self._plan = self._manual = None
            self.compacted_bytes += int(job.output.size)
        return budget

    def _set_aside(self, files: list[FileMeta], error: BaseException) -> bool:
        """Whether the error is a reason to: it is about one of `files`, or about all together."""
        path = (
            error.path if isinstance(error, CorruptionError) else getattr(error, "filename", None)
        )
        if path is not None:
            parsed = filenames.parse(os.path.basename(path))
            files = [it for it in files if parsed == (filenames.TABLE, int(it.number))]
        if isinstance(error, StorageError) and error.errno != errno.ENOMEM:
            files = [it for it in files if path is not None and it.fails_again(error)]
        for file in files:
            file.fault = copy.copy(error)  # without the traceback, which refers to the job
        if files:
            numbers = ", ".join(str(it.number) for it in files)
            cause = str(error) or "there is too little memory"
            self.versions.messages.error(f"compactions leave out table {numbers}: {cause}")
        return bool(files)

    def _install(self, plan: Compaction, outputs: list[FileMeta]) -> None:
        self.versions.commit(plan.edit(outputs))
        self._publish()
        self.compactions += 1
        self.versions.messages.info(
            f"{'moved' if plan.is_move else 'compacted'} {len(plan.inputs)}+{len(plan.overlaps)} "
            f"tables from level {plan.level} into {len(outputs)} at level {plan.output_level}, "
            f"{total_size(outputs)} bytes ({plan.reason})"
        )
