"""The Housekeeper does the writer's work other than appending to the log and the memtable.

It does the merging that writes owe, switches and flushes memtables, syncs the log or replaces a
broken one, and commits a load's tables. Everything here runs under the writer's mutex.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Final, final

from mypy_extensions import i64

from minilsm.db.compaction.faults import refusal
from minilsm.db.compaction.merge_job import UNLIMITED
from minilsm.db.compaction.scheduler import Scheduler
from minilsm.db.compaction.shape import LEVEL0_LIMIT
from minilsm.db.read.store import Store
from minilsm.db.version.edit import FileMeta, VersionEdit
from minilsm.db.version.version import total_size
from minilsm.db.write.pace import Pace
from minilsm.errors import Error, StorageError

SHORT_STEP: Final = 1 << 17


@final
class Housekeeper:
    def __init__(self, store: Store, scheduler: Scheduler) -> None:
        self._store: Final = store
        self._scheduler: Final = scheduler
        self._buffer_size: Final[i64] = store.options.write_buffer_size
        self.pace: Final = Pace(store, scheduler)
        self.paid_steps: i64 = 0  # counts the steps that writes have taken
        self.stall_seconds = 0.0
        self.has_written = False

    def make_room(self) -> None:
        """Make room for a write that has no credit left (see pace.py), or finds the log broken."""
        self._store.current_view()
        self.has_written = True
        self.paid_steps += 1
        scheduler = self._scheduler
        before = scheduler.seconds
        try:
            self.replace_broken_log()
            self.pace.pay()
            self._drain_level0()
            if self._store.view.memtable.size >= self._buffer_size:
                self._switch_memtable()
            self.pace.renew()
        finally:
            self.stall_seconds += scheduler.seconds - before

    def replace_broken_log(self) -> None:
        if self._scheduler.is_log_broken():
            self._flush()

    def sync_log(self) -> None:
        """Make all writes durable, without letting go of the writer's mutex."""
        self.replace_broken_log()
        log = self._scheduler.log
        log.writer.end_burst()
        try:
            log.sync(log.writer.size, "a log")
        except StorageError:
            with suppress(Error):  # the log may have lost writes, so flush them from the memtable
                self.replace_broken_log()
            raise

    def step_towards_flush(self) -> bool:
        """Switch the memtable and return False, or do a step that must come first and return True.

        The last flush must be finished first, and level 0 must have room.
        """
        scheduler = self._scheduler
        if self._store.view.immutable is not None or self._level0_is_full():
            if scheduler.pay(SHORT_STEP):
                return True
        scheduler.coordinator.lock()
        self._start_flush()
        return False

    def idle_step(self, step: Callable[[int], bool]) -> bool:
        """Take a step while nothing is being written. Return whether there may be more to do.

        When no other work is left, switch the memtable if it is full or hides much dead space.
        """
        scheduler = self._scheduler
        space = scheduler.space
        space.counts_memtable = True
        try:
            if step(SHORT_STEP):
                return True
        finally:
            space.counts_memtable = False
        if not scheduler.coordinator.is_locked:  # another process is doing the work
            return False
        if self._store.view.memtable.size < self._buffer_size and not space.wants_flush():
            return False
        if self._level0_is_full():  # step() found no way to compact level 0
            return False
        self._switch_memtable()
        return True

    def empty_memtable(self) -> None:
        """Prepare for a load: flush the memtable, which is older, and make room in level 0."""
        self._scheduler.catch_up()
        self._flush()
        self._drain_level0()

    def add_tables(self, files: list[FileMeta], sequence: int, size: int) -> None:
        """Commit a load of `size` bytes before compression, after empty_memtable()."""
        self.has_written = True
        # Charge first. If the commit fails half-way, the next write has no credit, and finishes it.
        self.pace.charge(size)
        edit = VersionEdit()
        edit.added.extend([(0, file) for file in files])
        edit.last_sequence = sequence
        self._scheduler.commit(edit)
        self._scheduler.flushed_bytes += int(total_size(files))

    def release_tables(self, numbers: list[int]) -> None:
        scheduler, versions = self._scheduler, self._scheduler.versions
        try:
            # After a failed commit, remove them at once: the new MANIFEST may need their space.
            aside = not versions.in_doubt()
            versions.release(numbers, self._store.tables, aside)
            scheduler.catch_up()
        except StorageError as error:
            versions.messages.warning(f"a load's tables are left for later: {error}")
        scheduler.remove_obsolete_files()

    def _level0_is_full(self) -> bool:
        return self._scheduler.versions.current.level0_runs >= LEVEL0_LIMIT

    def _drain_level0(self) -> None:
        """Compact until level 0 has room. Raise if a table that is set aside prevents that."""
        scheduler = self._scheduler
        has_retried = False
        while self._level0_is_full():
            if not scheduler.step(UNLIMITED, urgent=True):
                if has_retried:
                    raise refusal(scheduler.versions.current, self._store.directory)
                scheduler.retry_failed_tables()
                has_retried = True

    def _switch_memtable(self) -> None:
        scheduler = self._scheduler
        scheduler.finish_flush()
        was_torn, scheduler.log_may_be_torn = scheduler.log_may_be_torn, True
        scheduler.switch_memtable()
        scheduler.log_may_be_torn = was_torn

    def _start_flush(self) -> None:
        scheduler = self._scheduler
        if self._store.view.memtable.keys or scheduler.is_log_broken():
            self.has_written = True
            self.pace.charge(self._store.view.memtable.size)
            self._drain_level0()
            self._switch_memtable()
        # The old log may end in a broken record. No write may follow that record while the log is
        # needed.
        if scheduler.log_may_be_torn:
            scheduler.finish_flush()
            scheduler.log_may_be_torn = False

    def _flush(self) -> None:
        self._start_flush()
        self._scheduler.finish_flush()
