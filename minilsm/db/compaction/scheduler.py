"""The work that writes cause: switching memtables, and running flushes and compactions in steps.

Flushes and compactions are *jobs*. At most one of each is under way, and the flush goes first. Any
thread that holds the writer's mutex may take a step. Any exception, Ctrl-C included, abandons both
jobs. Their inputs are untouched, so a later step simply starts them again.

A shared database also has a *write lock*, between processes (see tree/coordinator.py). A job is
started and committed under the write lock, and usually merges without that lock. If another process
gets the same work done first, the job is dropped.
"""

from __future__ import annotations

import copy
import time
from functools import partial
from typing import Final, cast, final

from mypy_extensions import i64

from minilsm.db.compaction.faults import set_aside
from minilsm.db.compaction.jobs import Flush, JobMaker, RunningCompaction
from minilsm.db.compaction.manual import ManualCompaction
from minilsm.db.compaction.merge_job import SYNC_IN_BACKGROUND, UNLIMITED, MergeJob
from minilsm.db.compaction.picker import Picker
from minilsm.db.compaction.plan import Compaction
from minilsm.db.compaction.shape import Shape
from minilsm.db.compaction.space import DeadSpace
from minilsm.db.log.wal import WriteAheadLog
from minilsm.db.memtable import MemTable
from minilsm.db.read.store import Store
from minilsm.db.read.view import View
from minilsm.db.tree.version_set import VersionSet
from minilsm.db.version.edit import FileMeta, VersionEdit
from minilsm.db.version.version import Version
from minilsm.errors import CorruptionError, StaleError, StorageError, UnsupportedError

# While this process has a job, other processes write without merging. To keep up with them, this
# process merges more in each step, in proportion to what they have written.
_WORK_FOR_OTHERS: Final = 32  # bytes of merging for each byte that the others write
_MOST_FOR_OTHERS: Final = 1 << 22  # bytes of such work in one step
_SMALL_TASK: Final = 1 << 16  # the budget charged for a move, a survey or a commit


@final
class Scheduler:
    def __init__(self, store: Store, versions: VersionSet, log: WriteAheadLog) -> None:
        self.log = log
        self.versions: Final = versions
        self.coordinator: Final = versions.coordinator
        self.jobs: Final = JobMaker(store, versions)
        # The Writer sets this around each write, and the Housekeeper around a switch of memtables.
        # If either fails half-way, the flag stays set, and the next write replaces the log.
        self.log_may_be_torn = False
        self.space: Final = DeadSpace(store, versions)
        self._store: Final = store
        self._flush: Flush | None = None
        self.compaction: RunningCompaction | None = None
        # Whether to hold the write lock even while merging, as an urgent step() does.
        self._keeps_write_lock = False
        self._avoids_disk_waits = False  # set during pay(), as writes may be waiting
        self._balanced_version: Version | None = None  # its shape and sizes need no compaction
        # Set by close(). When `compacted_bytes` reaches this, Picker.by_size() is no longer asked
        # for compactions.
        self._closing_limit = UNLIMITED
        self.awaits_disk = False  # the last step ended early, as another thread is syncing
        self.flushes = 0
        self.compactions = 0
        self.flushed_bytes = 0
        self.compacted_bytes = 0
        self.seconds = 0.0

    def start(self, edit: VersionEdit) -> None:
        """Make the first commit after opening: the flush of a recovered memtable, or `edit`."""
        recovered = self._store.view.immutable
        if recovered is None:
            self.commit(edit)
            return
        self._keeps_write_lock = True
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
        self.log.writer.end_burst()
        self.log = WriteAheadLog(
            store.directory, self.versions.new_log_number(), 0, self.log, self.log.never_mapped
        )
        fresh = MemTable(store.order, self.log.number, full.sequence)
        store.view = View(fresh, full, self.versions.current, store.tables)

    def is_log_broken(self) -> bool:
        return self.log_may_be_torn or self.log.broken()

    def finish_flush(self) -> None:
        while self._store.view.immutable is not None:
            self.step(UNLIMITED, urgent=True)

    def retry_failed_tables(self) -> None:
        for file in self.versions.current.files():
            file.allow_retry()
        self._balanced_version = None

    def start_closing(self) -> None:
        """Keep close() short: after one more slice, stop compacting levels for their size."""
        shape = Shape(self.versions.current, self._store.options)
        self._closing_limit = self.compacted_bytes + shape.slice_size

    def pay(self, budget: i64, must_flush: bool = False) -> bool:
        """Like step(), but leave syncs and removals to other threads, as writes may be waiting.

        Writers call this to do the merging that they owe (pace.py). The helper thread also takes
        its steps this way, so that it does not hold up a write that arrives.
        """
        self._avoids_disk_waits = True
        try:
            return self.step(budget, must_flush=must_flush)
        finally:
            self._avoids_disk_waits = False

    def step(
        self,
        budget: i64,
        manual: ManualCompaction | None = None,
        urgent: bool = False,
        must_flush: bool = False,
    ) -> bool:
        """Do about `budget` bytes of work. Return False if this process has no more to do.

        `urgent` is for a caller that cannot go on until a job is done, and calls step() in a loop.
        An urgent step starts or advances only one job, and keeps the write lock while it merges.

        While another process is merging, this process normally starts no job. `urgent` and `manual`
        lift that rule, and `must_flush` lifts it for a flush.
        """
        started, coordinator = time.perf_counter(), self.coordinator
        self._keeps_write_lock, is_asked_for = urgent, urgent or manual is not None
        try:
            self.catch_up()
            self.awaits_disk = False
            by_others = coordinator.take_bytes_by_others()
            if self.has_job():
                budget += min(by_others * _WORK_FOR_OTHERS, _MOST_FOR_OTHERS)
            while budget > 0:
                self._drop_outdated_jobs()
                immutable = self._store.view.immutable
                flush, compaction = self._flush, self.compaction
                if not (self.has_job() or is_asked_for or (must_flush and immutable is not None)):
                    if self._defer_or_take_write_lock():
                        return False
                    immutable = self._store.view.immutable
                if immutable is not None and not (flush and self._is_syncing(flush.job)):
                    budget = self._step_flush(immutable, budget)
                elif compaction is not None and not self._is_syncing(compaction.job):
                    budget = self._step_compaction(compaction, budget)
                elif immutable is not None or compaction is not None:
                    self.awaits_disk = True
                    break
                elif self._start_next(manual):
                    budget -= _SMALL_TASK
                else:
                    return False
                if urgent:
                    break
            return True
        except BaseException:
            self.abandon()
            raise
        finally:
            self._remove_released_tables()
            self.seconds += time.perf_counter() - started

    def has_job(self) -> bool:
        return self._flush is not None or self.compaction is not None

    def _defer_or_take_write_lock(self) -> bool:
        """Return True, and unlock, if another process is merging. Otherwise take the write lock.

        Taking the lock brings `store.view` up to date. The check for another process is repeated
        under the lock, so that two processes do not start the same job.
        """
        coordinator = self.coordinator
        if not coordinator.is_locked and not coordinator.is_another_merging():
            coordinator.lock()
        if coordinator.is_locked and not coordinator.is_another_merging():
            return False
        coordinator.unlock()
        return True

    def note_compaction_by_another(self) -> None:
        """Another process has compacted or moved tables, so our own plans are out of date."""
        if self.compaction is not None:
            self.compaction.is_outdated = True
        self.space.abandon_survey()

    def _drop_outdated_jobs(self) -> None:
        flush, compaction = self._flush, self.compaction
        if flush is not None and flush.memtable is not self._store.view.immutable:
            self._flush = None
            self._discard(flush.job)
        if compaction is not None and compaction.is_outdated:
            self.compaction = None
            self._discard(compaction.job)

    def _merge_jobs(self) -> list[MergeJob]:
        jobs = [] if self._flush is None else [self._flush.job]
        return jobs if self.compaction is None else [*jobs, self.compaction.job]

    def _is_syncing(self, job: MergeJob) -> bool:
        return self._avoids_disk_waits and job.merged and job.output.is_syncing()

    def _advance(self, job: MergeJob, budget: i64) -> i64:
        self._let_others_write()
        job.output.sync_mode = SYNC_IN_BACKGROUND
        budget = job.step(budget, not self._avoids_disk_waits)
        if job.done:
            self.coordinator.lock()
        return budget

    def _let_others_write(self) -> None:
        if self.coordinator.is_shared and not self._keeps_write_lock:
            self._remove_released_tables()
            self.coordinator.unlock()

    def _new_table_number(self) -> int:
        self.coordinator.lock()
        number = self.versions.new_file_number()
        # A *claim* keeps other processes from removing a table that is not in the MANIFEST yet.
        # Claim last: _let_others_write() may remove obsolete files, which also drops the claims on
        # tables that no job lists yet. The delay is safe, since the table's file does not exist.
        self._let_others_write()
        return self.versions.claim(number)

    def compacted_bytes_so_far(self) -> int:
        """Return `compacted_bytes` plus what the running compaction has written so far."""
        compaction = self.compaction
        return self.compacted_bytes + (0 if compaction is None else int(compaction.job.output.size))

    def commit(self, edit: VersionEdit) -> None:
        self.versions.commit(edit)
        self._publish()
        self.remove_obsolete_files()

    def abandon(self) -> None:
        jobs = self._merge_jobs()
        self._flush = self.compaction = None
        self.space.abandon_survey()
        self.versions.obsolete.needs_listing = True
        for job in jobs:
            job.close()
            if not job.done:  # a finished job's tables may be in the MANIFEST, so they must stay
                self._discard(job)

    def _discard(self, job: MergeJob) -> None:
        job.close()
        try:
            job.output.discard()
        except StorageError as error:
            self.versions.messages.warning(f"unfinished tables are left for later: {error}")

    def catch_up(self) -> None:
        """Finish a commit that an error or Ctrl-C cut short."""
        self.publish_if_behind()
        if self.coordinator.is_locked and self.versions.in_doubt():
            self.commit(VersionEdit())

    def publish_if_behind(self) -> None:
        if self.coordinator.is_locked and self._store.view.version is not self.versions.current:
            self._publish()

    def unfinished_tables(self) -> list[int]:
        return [number for job in self._merge_jobs() for number in job.output.numbers]

    def remove_obsolete_files(self) -> None:
        unfinished = self.unfinished_tables()
        self.versions.remove_obsolete_files(self._store.tables, unfinished, self._avoids_disk_waits)

    def _remove_released_tables(self) -> None:
        if self.versions.obsolete.has_released_tables():
            self.remove_obsolete_files()

    def _publish(self) -> None:
        """Show readers the current version, and drop the immutable memtable once it is flushed."""
        view, version = self._store.view, self.versions.current
        immutable = view.immutable
        if immutable is not None and immutable.log_number < version.log_number:
            immutable = None
            self.log.retire_previous()
        self._balanced_version = None
        memtable = view.memtable
        if memtable.sequence < version.last_sequence:  # a load has moved the sequence number on
            memtable = MemTable(version.order, memtable.log_number, version.last_sequence)
        self._store.view = View(memtable, immutable, version, view.tables)

    def _step_flush(self, memtable: MemTable, budget: i64) -> i64:
        flush = self._flush
        if flush is None:
            self.coordinator.lock()
            if self._store.view.immutable is not memtable:
                return budget
            flush = self._flush = self.jobs.flush(memtable, self._new_table_number)
        job = flush.job
        budget = self._advance(job, budget)
        if self._store.view.immutable is not flush.memtable:
            self._drop_outdated_jobs()
        elif job.done:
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
        """Start a compaction, or take a step of a survey. Return False if neither is due."""
        self.coordinator.lock()
        if self._store.view.immutable is not None:  # another process has just switched memtables
            return True
        version = self.versions.current
        new_picker = partial(Picker, version, self._store.options)
        plan: Compaction | None = None
        if manual is not None:
            plan = manual.next(new_picker())
            if plan and (unreadable := plan.inputs_set_aside()):
                raise copy.copy(cast(BaseException, unreadable[0].fault))
        else:
            if version is not self._balanced_version:
                picker, has_time = new_picker(), self.compacted_bytes < self._closing_limit
                plan = picker.shape.rearrangement() or (picker.by_size() if has_time else None)
                self._balanced_version = version if plan is None else None
            if plan is None and version.seek_victim is not None:
                plan = new_picker().by_seeks()
            if plan is None and self.space.needs_survey():
                plan = self.space.step(new_picker())
                if plan is None:
                    return True
        if plan is not None:
            self._start(plan, manual)
        return plan is not None

    def _start(self, plan: Compaction, manual: ManualCompaction | None) -> None:
        self.space.abandon_survey()
        if plan.moves_to:
            self._install(plan, [])
        else:
            self.compaction = self.jobs.compaction(plan, manual, self._new_table_number)

    def _step_compaction(self, compaction: RunningCompaction, budget: i64) -> i64:
        job, plan = compaction.job, compaction.plan
        try:
            budget = self._advance(job, budget)
        except StaleError:  # another process has compacted an input table, and removed it
            self.coordinator.lock()
            if not compaction.is_outdated:
                raise
        except (CorruptionError, StorageError, UnsupportedError, MemoryError) as error:
            if not set_aside(plan.files(), error, self.versions.messages):
                raise
            self.abandon()
            return budget - _SMALL_TASK
        if compaction.is_outdated:
            self._drop_outdated_jobs()
        elif job.done:
            job.close()
            self._install(plan, job.output.files)
            self.space.note_result(plan, job.output.size)
            if compaction.manual is not None:
                compaction.manual.finished(plan, self._store.order)
            self.compaction = None
            self.compacted_bytes += int(job.output.size)
        return budget

    def _install(self, plan: Compaction, outputs: list[FileMeta]) -> None:
        self.versions.commit(plan.edit(outputs))
        self._publish()
        self.compactions += 1
        self.versions.messages.info(plan.describe(outputs))
