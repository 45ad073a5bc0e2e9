"""The flush and the compaction that are under way, and moving them forward.

Flushes and compactions are *jobs*. At most one of each is under way, and the flush goes first. A
job has three phases:

    start      chooses the inputs                                   needs the write lock
    merge      writes the job's own tables, a step at a time        does not
    commit     records those tables in the MANIFEST                 needs the write lock

The merge phase stops whenever the job needs the number for its next table, since that takes the
write lock too. The scheduler itself never takes a lock: merge() says when it needs the write lock,
and the Writer then calls start_and_commit() under it. The writer's mutex guards everything here.

Any exception, Ctrl-C included, abandons both jobs. Their inputs are untouched, so a later step
simply starts them again. A job is also dropped if another process gets the same work done first.
"""

from __future__ import annotations

import copy
import time
from collections.abc import Callable
from typing import Final, cast, final

from minilsm.db.compaction.buffer import WriteBuffer
from minilsm.db.compaction.faults import refusal, set_aside
from minilsm.db.compaction.jobs import Flush, Job, RunningCompaction
from minilsm.db.compaction.manual import ManualCompaction
from minilsm.db.compaction.merge_job import UNLIMITED
from minilsm.db.compaction.picker import Picker
from minilsm.db.compaction.plan import GATHER, Compaction
from minilsm.db.compaction.rules import first_plan
from minilsm.db.compaction.shape import LEVEL0_LIMIT, Shape
from minilsm.db.compaction.space import DeadSpace
from minilsm.db.compaction.step import Need, Step
from minilsm.db.tree.tree import Tree
from minilsm.db.version.edit import FileMeta
from minilsm.errors import CorruptionError, StaleError, StorageError, UnsupportedError

_SMALL_TASK: Final = 1 << 16  # the budget charged for a start, a move or a part of a survey
_NEVER: Final = -1

_now: Final[Callable[[], float]] = time.perf_counter


@final
class Scheduler:
    def __init__(self, tree: Tree) -> None:
        self._tree: Final = tree
        self._store: Final = tree.store
        self._flush: Flush | None = None
        self.compaction: RunningCompaction | None = None
        self.space: Final = DeadSpace(tree)
        self.buffer: Final = WriteBuffer(tree.store, self.space)
        self._balanced_at = _NEVER  # `tree.changes` when the rules last found nothing to do
        self._rearrangements = 0  # `tree.rearrangements` when the compaction and the survey began
        # For stats().
        self.seconds = 0.0
        self.stall_seconds = 0.0

    # These need no write lock.

    def has_job(self) -> bool:
        return self._flush is not None or self.compaction is not None

    def is_level0_full(self) -> bool:
        return self._store.view.version.level0_runs >= LEVEL0_LIMIT

    def is_switch_due(self, step: Step) -> bool:
        """Whether to flush without a write: the memtable is full, or hides much dead space."""
        is_full = self.buffer.is_full(step.is_resting)
        return (is_full or self.space.wants_flush()) and not self.is_level0_full()

    def slice_size(self) -> int:
        """About how many bytes one full-sized compaction writes."""
        return Shape(self._tree.versions.current, self._store.options).slice_size

    def compacted_bytes_so_far(self) -> int:
        """Return the bytes that compactions have written, the running one included."""
        compaction, committed = self.compaction, self._tree.compacted_bytes
        return committed + (0 if compaction is None else int(compaction.merging.output.size))

    def merge(self, step: Step) -> Need:
        """Merge until the step's budget is spent, or until the jobs need something else."""
        started = _now()
        try:
            return self._merge(step)
        except BaseException:
            self.abandon()
            raise
        finally:
            self._tidy_up(step, started)

    def abandon(self) -> None:
        jobs = self._jobs()
        self._flush = self.compaction = None
        self.space.abandon_survey()
        self._tree.obsolete.request_listing()
        for job in jobs:
            job.release(self._tree)

    # These need the write lock.

    def start_and_commit(self, step: Step) -> bool:
        """Do what merge() needs the write lock for. Return False if no work is due."""
        started = _now()
        try:
            return self._start_and_commit(step)
        except BaseException:
            self.abandon()
            raise
        finally:
            self._tidy_up(step, started)

    def finish_job(self, is_stall: bool, wants_short_job: bool = False) -> bool:
        """Run the most urgent job through all its phases. Return False if no work is due."""
        step = Step(
            UNLIMITED, waits_for_disk=True, is_stall=is_stall, wants_short_job=wants_short_job
        )
        started = _now()
        try:
            return self._finish_job(step)
        except BaseException:
            self.abandon()
            raise
        finally:
            self._tidy_up(step, started)

    def switch_memtable(self) -> None:
        """Make the memtable immutable, so that the next step starts its flush."""
        self.finish_flush()
        self._tree.switch_memtable()

    def switch_if_due(self, step: Step) -> None:
        if self.is_switch_due(step):  # another process may have been quicker
            self.switch_memtable()

    def start_flush(self) -> None:
        """Switch the memtable, unless it is empty."""
        tree = self._tree
        if self._store.view.memtable.keys or tree.is_log_broken():
            self.make_room_in_level0()
            self.switch_memtable()
        if tree.is_log_broken():  # no write may follow while the broken log is needed
            self.finish_flush()

    def replace_broken_log(self) -> None:
        if self._tree.is_log_broken():
            self.start_flush()

    def finish_flush(self) -> None:
        while self._store.view.immutable is not None:
            self.finish_job(is_stall=True)

    def finish_all_jobs(self) -> None:
        self.finish_flush()
        while self.has_job():
            self.finish_job(is_stall=True)

    def make_room_in_level0(self) -> None:
        """Compact until level 0 is not full. Raise if a table that is set aside prevents that."""
        has_retried = False
        while self.is_level0_full():
            if not self.finish_job(is_stall=True):
                if has_retried:
                    raise refusal(self._tree.versions.current, self._store.directory)
                self.retry_failed_tables()
                has_retried = True

    def retry_failed_tables(self) -> None:
        for file in self._tree.versions.current.files():
            file.allow_retry()
        self._balanced_at = _NEVER

    def _tidy_up(self, step: Step, started: float) -> None:
        """This follows each phase, which by now has let go of any tables that it replaced."""
        tree = self._tree
        if tree.obsolete.has_released_tables():
            tree.remove_obsolete_files(not step.waits_for_disk)
        tree.coordinator.note_merging(self.has_job())
        seconds = _now() - started
        self.seconds += seconds
        if step.is_stall:
            self.stall_seconds += seconds

    def _merge(self, step: Step) -> Need:
        self._drop_outdated_jobs()
        while True:
            jobs = self._jobs()
            if any(job.needs_write_lock() for job in jobs):
                return Need.WRITE_LOCK
            if step.budget <= 0:
                return Need.BUDGET
            if self._can_start_job():
                return Need.OTHER_PROCESS if self._leaves_it_to_another(step) else Need.WRITE_LOCK
            ready = [job for job in jobs if step.waits_for_disk or not job.merging.awaits_disk()]
            if not ready:
                return Need.DISK
            self._advance(ready[0], step)

    def _start_and_commit(self, step: Step) -> bool:
        self._tree.catch_up()
        self._drop_outdated_jobs()
        for job in self._jobs():
            self._serve(job, step)
        # Asking again under the write lock keeps two processes from starting the same job.
        if step.budget <= 0 or not self._can_start_job() or self._leaves_it_to_another(step):
            return True
        return self._start_job(step)

    def _finish_job(self, step: Step) -> bool:
        self._tree.catch_up()
        self._drop_outdated_jobs()
        if self._can_start_job() and not self._start_job(step):
            return False
        for job in self._jobs()[:1]:  # there is none after a move, or a part of a survey
            while job in self._jobs():
                if job.needs_write_lock():
                    self._serve(job, step)
                else:
                    self._advance(job, step)
        return True

    def _jobs(self) -> list[Job]:
        jobs: list[Job] = [] if self._flush is None else [self._flush]
        return jobs if self.compaction is None else [*jobs, self.compaction]

    def _drop_outdated_jobs(self) -> None:
        flush, tree = self._flush, self._tree
        if flush is not None and flush.memtable is not self._store.view.immutable:
            self._end(flush)
        if self._rearrangements != tree.rearrangements:
            if self.compaction is not None:
                self._end(self.compaction)
            self.space.abandon_survey()
            self._rearrangements = tree.rearrangements

    def _end(self, job: Job) -> None:
        job.release(self._tree)
        if job is self._flush:
            self._flush = None
        else:
            self.compaction = None

    # The first phase.

    def _can_start_job(self) -> bool:
        """Whether a flush has yet to start, or else whether to look for a compaction."""
        if self._store.view.immutable is not None:
            return self._flush is None
        return self.compaction is None

    def _leaves_it_to_another(self, step: Step) -> bool:
        must_flush = step.must_flush and self._store.view.immutable is not None
        if self.has_job() or must_flush or step.manual is not None:
            return False
        return self._tree.coordinator.is_another_merging()

    def _start_job(self, step: Step) -> bool:
        """Start a job, move tables, or take a few samples. Return False if none of that is due."""
        immutable = self._store.view.immutable
        if immutable is not None:
            self._flush = Flush(self._tree, immutable)
            return True
        if step.is_idle and self._tree.is_as_another_program_left_it():
            return False
        if step.manual is not None:
            plan = self._manual_plan(step.manual)
        else:
            plan = self._plan_by_rules(step)
            if plan is None and self.space.needs_survey(step.is_idle):
                plan = self.space.step(self._new_picker(), step.is_idle)
                if plan is None:
                    step.spend(_SMALL_TASK)
                    return True
        if plan is not None:
            step.spend(_SMALL_TASK)
            if step.wants_short_job:
                plan = self._new_picker().shortened(plan)
            self._start_compaction(plan, step.manual)
        return plan is not None

    def _manual_plan(self, manual: ManualCompaction) -> Compaction | None:
        plan = manual.next(self._new_picker())
        if plan and (unreadable := plan.inputs_set_aside()):
            raise copy.copy(cast(BaseException, unreadable[0].fault))
        return plan

    def _plan_by_rules(self, step: Step) -> Compaction | None:
        tree = self._tree
        if self._balanced_at == tree.changes and tree.versions.current.seek_victim is None:
            return None
        plan = first_plan(step.rules, self._new_picker())
        self._balanced_at = tree.changes if plan is None else _NEVER
        return plan

    def _new_picker(self) -> Picker:
        return Picker(self._tree.versions.current, self._store.options)

    def _start_compaction(self, plan: Compaction, manual: ManualCompaction | None) -> None:
        self.space.abandon_survey()
        if plan.moves_to:
            self._install(plan, [], 0)
            return
        job = self.compaction = RunningCompaction(self._tree, plan, manual)
        if plan.reason == GATHER:  # in level 0, its table must be older than any later flush
            job.merging.open_table(self._tree.new_table_number())

    # The second phase.

    def _advance(self, job: Job, step: Step) -> None:
        try:
            step.spend(step.budget - job.merging.step(step.budget, step.waits_for_disk))
        except StaleError as error:
            job.note_missing_input(error)
        except (CorruptionError, StorageError, UnsupportedError, MemoryError) as error:
            inputs = job.plan.files() if isinstance(job, RunningCompaction) else []
            if not set_aside(inputs, error, self._tree.messages):
                raise
            self.abandon()
            step.spend(_SMALL_TASK)

    # The third phase.

    def _serve(self, job: Job, step: Step) -> None:
        """Give a job that is not outdated what it needs the write lock for, if anything."""
        if job.missing_input is not None:
            raise copy.copy(job.missing_input)
        if job.merging.needs_table:
            job.merging.open_table(self._tree.new_table_number())
        elif job.merging.done:
            job.merging.close()
            if isinstance(job, Flush):
                self._commit_flush(job, step)
            elif isinstance(job, RunningCompaction):
                self._commit_compaction(job)
            self._end(job)

    def _commit_flush(self, job: Flush, step: Step) -> None:
        self._tree.record_flush(job.memtable, job.merging.output.files)
        self._tree.show_version()
        self._tree.remove_obsolete_files(not step.waits_for_disk)

    def _commit_compaction(self, job: RunningCompaction) -> None:
        output = job.merging.output
        self._install(job.plan, output.files, output.size)
        self.space.note_result(job.plan, job.merging.has_dropped)
        if job.manual is not None:
            job.manual.finished(job.plan, self._store.order)

    def _install(self, plan: Compaction, outputs: list[FileMeta], size: int) -> None:
        self._tree.record_compaction(plan.edit(outputs), size)
        self._tree.show_version()
        self._tree.messages.info(plan.describe(outputs))
