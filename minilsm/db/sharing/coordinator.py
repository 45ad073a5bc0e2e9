"""A sharer's writing side: making the sharer the database's only writer for a while.

lock() sets the engine to the published position, as if this process had made every earlier write.
unlock() publishes where the engine has got to. If an error or Ctrl-C has left the engine half-way
through something, nothing is published and the busy flag stays set, just as after a kill.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Container
from typing import Final, TypeVar, final

from mypy_extensions import i64

from minilsm import fs
from minilsm.db.compaction.scheduler import Scheduler
from minilsm.db.log.wal import WriteAheadLog
from minilsm.db.read.store import Store
from minilsm.db.sharing.follower import SharedFollower
from minilsm.db.sharing.pins import Garbage
from minilsm.db.sharing.side_file import (
    CLAIMS,
    EPOCH_SHIFT,
    LOAD_LOCK,
    MERGING,
    MOST_FILES,
    SIZE_MASK,
    WRITER,
    SideFile,
)
from minilsm.db.sharing.takeover import position_of, take_over
from minilsm.db.sharing.write_lock import WriteLock
from minilsm.db.tree.coordinator import Coordinator
from minilsm.db.tree.version_set import VersionSet
from minilsm.db.version.note import Note
from minilsm.db.version.version import Version
from minilsm.errors import ClosedError, LockedError

_T = TypeVar("_T")

_GIVE_UP_SECONDS: Final = 1.0  # how long optional work waits for the write lock
_MERGING_PERIOD: Final = 1.0  # seconds; see _update_merging_byte()


@final
class SharedCoordinator(Coordinator):
    def __init__(self, store: Store, follower: SharedFollower, side_file: SideFile) -> None:
        super().__init__(True)
        self.found_unfinished_work = False  # the last recovery found that close() had not run
        self._store: Final = store
        self._follower: Final = follower
        self._side_file: Final = side_file
        self._locks: Final = side_file.locks
        self._write_lock: Final = WriteLock(side_file.locks)
        self._on_waiting: Final[Callable[[float], object]] = self._while_waiting
        self._garbage: Final = Garbage(side_file)
        self._attached_epoch = -1  # the epoch whose log and MANIFEST the engine is using
        self._claims: Final[set[int]] = set()
        self._merging_byte = 0  # the MERGING byte that this sharer has locked, or 0
        self._is_leaving = self._is_closed = False
        # States of the side file: the one in which the helper thread last found nothing to do, and
        # the one at the start of its present step. -1 makes the helper look again.
        self._state_without_work = self._state_before_step = -1
        # The engine starts out with no log and no MANIFEST. lock() supplies them.
        directory, slack = store.directory, store.options.manifest_slack
        self._versions: Final = VersionSet(
            directory, Version(store.order, [], 0, 0), 0, Note(), self, slack
        )
        log = WriteAheadLog(directory, 0, 0, None, never_mapped=True, is_joined=True)
        self.scheduler: Final = Scheduler(store, self._versions, log)

    def lock(self) -> None:
        if self.is_locked:
            return
        if self._store.inherited or self._is_closed:
            raise ClosedError(self._store.closed)
        self._write_lock.acquire(self._on_waiting)
        if self._side_file.is_busy():
            self._follower.catch_up()
            self.found_unfinished_work = take_over(
                self._store, self._side_file, self._garbage, self._versions.messages
            )
        self._follower.pause()
        self._attach()
        self._side_file.set_busy(True)
        self.is_locked = True

    def unlock(self) -> None:
        if self._store.inherited:  # the locks and the side file are the parent's
            return
        try:
            # Once close() has sealed the MANIFEST, the busy flag stays set, because the next writer
            # must recover as an opening does.
            if self.publish() and not self._versions.note.closed:
                self._side_file.set_busy(False)
                self._update_merging_byte()
        finally:
            self.is_locked = self._follower.is_paused = False
            if not self._is_closed:
                self._write_lock.release()

    def keep_locked(self, turn: object, queue: Container[object]) -> None:
        self._write_lock.keep(turn, queue)

    def publish(self) -> bool:
        scheduler, versions, follower = self.scheduler, self._versions, self._follower
        if not self.is_locked or scheduler.is_log_broken() or versions.in_doubt():
            return False
        view, log_size = self._store.view, scheduler.log.writer.size
        if view.version is not versions.current:
            return False
        view.memtable.log_size = log_size
        # A new log or version always takes a file number. Without either, only the log has grown.
        if versions.next_file_number == follower.position.next_file_number:
            follower.state = self._side_file.publish_size(follower.state, log_size)
        else:
            last = follower.position
            position = position_of(scheduler, view, last.recoveries, last.first_sequence)
            if view.immutable is not None:
                view.immutable.log_size = position.previous_log_size
            state = self._side_file.publish(position, log_size)
            follower.position = position
            follower.state = state
        return True

    def claim(self, table_number: int) -> None:
        if table_number not in self._claims:
            self._claims.add(table_number)
            self._locks.share(CLAIMS + table_number)

    def release_claims(self) -> None:
        if self._claims:
            in_use = self._versions.reserved.union(self.scheduler.unfinished_tables())
            for number in self._claims - in_use:
                self._locks.unlock(CLAIMS + number)
                self._claims.discard(number)
        self._update_merging_byte()

    def removable(self, paths: list[str]) -> list[str]:
        self.release_claims()
        return self._garbage.removable(paths, self._versions.current.recorded.clock)

    def is_another_merging(self) -> bool:
        self._update_merging_byte()
        return not self._merging_byte and self._locks.is_locked(_merging_byte_now() - 1, 2)

    def take_bytes_by_others(self) -> i64:
        count, self._follower.bytes_followed = self._follower.bytes_followed, 0
        return count

    def begin_idle_step(self) -> bool:
        self._follower.catch_up()
        state, obsolete = self._side_file.state(), self._versions.obsolete
        has_files = (
            self._garbage.is_waiting or obsolete.needs_listing or obsolete.has_released_tables()
        )
        has_work = self.scheduler.has_job() or self._store.view.version.seek_victim is not None
        if state == self._state_without_work and not (
            has_files or has_work or self._side_file.is_busy()
        ):
            return False
        # A process that is writing tables may be killed, which leaves the state unchanged. So while
        # one is at work, the helper keeps checking for what that process may leave behind.
        is_anyone_at_work = self._locks.is_locked(MERGING, CLAIMS + MOST_FILES - MERGING)
        self._state_before_step = -1 if is_anyone_at_work else state
        return True

    def end_idle_step(self, has_more: bool) -> None:
        self._state_without_work = -1 if has_more else self._state_before_step

    def run_as_only_load(self, action: Callable[[], _T]) -> _T:
        try:
            fs.lock_in_turn(self._locks, LOAD_LOCK, self._check_open)
            return action()
        finally:
            self._locks.unlock(LOAD_LOCK)

    def start_closing(self) -> None:
        self._is_leaving = True
        self._locks.unlock(WRITER)

    def is_last_writer(self) -> bool:
        """Writers unlock WRITER first, so if two close at once, at least one gets True."""
        return not self._locks.is_locked(WRITER)

    def has_anyone_written(self) -> bool:
        return self._store.view.memtable.sequence > self._follower.position.first_sequence

    def close(self) -> None:
        try:
            if self.is_locked:
                self.scheduler.abandon()
                self._store.release_resources()
                self._versions.prepare_to_close()
                self.scheduler.remove_obsolete_files()
        finally:
            try:
                self.unlock()
                self._write_lock.close()
            finally:
                self._is_closed = True
                self._side_file.close()

    def _update_merging_byte(self) -> None:
        """While this sharer has a job, lock the MERGING byte of the present period of time.

        Other sharers test only the bytes of this period and the one before, so a process that is
        suspended soon ceases to count as merging.
        """
        old, new = self._merging_byte, 0
        if self.scheduler.has_job() and not self._is_closed:
            new = _merging_byte_now()
        if new != old:
            self._merging_byte = new
            if new:
                self._locks.share(new)
            if old:
                self._locks.unlock(old)

    def _check_open(self) -> None:
        if self._store.closed is not None:
            raise ClosedError(self._store.closed)

    def _while_waiting(self, since: float) -> None:
        if not self._is_leaving:
            self._check_open()
        if (self.may_give_up or self.exit_waits) and time.perf_counter() > since + _GIVE_UP_SECONDS:
            raise LockedError("another process is writing")
        self._follower.catch_up()  # now, to shorten the time for which we will hold the write lock

    def _attach(self) -> None:
        """Give the engine the published version, MANIFEST and logs."""
        follower, scheduler, versions = self._follower, self.scheduler, self._versions
        log_size = follower.state & SIZE_MASK
        if follower.state >> EPOCH_SHIFT == self._attached_epoch:
            scheduler.log.writer.size = log_size
            return
        directory, position = self._store.directory, follower.position
        version = self._store.view.version
        if version is not versions.current:
            if not _has_only_new_runs(version, versions.current):
                scheduler.note_compaction_by_another()
            note = version.recorded.note
            versions.note = note._replace(codec=self._store.options.codec or note.codec)
        versions.continue_from(version, position.next_file_number, position.manifest_limit)
        scheduler.log.close()
        previous = None
        if position.previous_log_number:
            number, size = position.previous_log_number, position.previous_log_size
            previous = WriteAheadLog(
                directory, number, size, None, never_mapped=True, is_joined=True
            )
        number = position.log_number
        scheduler.log = WriteAheadLog(
            directory, number, log_size, previous, never_mapped=True, is_joined=True
        )
        scheduler.log_may_be_torn = False
        self._attached_epoch = follower.state >> EPOCH_SHIFT


def _merging_byte_now() -> int:
    return MERGING + 1 + int(time.perf_counter() / _MERGING_PERIOD) % (1 << 39)


def _has_only_new_runs(new: Version, old: Version) -> bool:
    """Whether only flushes and loads led from `old` to `new`. Those do not spoil a compaction."""
    numbers = [[{int(it.number) for it in files} for files in v.levels] for v in (new, old)]
    return numbers[0][0] >= numbers[1][0] and numbers[0][1:] == numbers[1][1:]
