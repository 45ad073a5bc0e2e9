"""A sharer's writing side: making the sharer the database's only writer for a while.

try_lock() sets the Tree to the published position, as if this process had made every earlier write.
unlock() publishes where the tree has got to. If an error or Ctrl-C has left the tree half-way
through something, nothing is published and the busy flag stays set, just as after a kill.
"""

from __future__ import annotations

import time
from typing import Final, final

from mypy_extensions import i64

from minilsm import fs
from minilsm.db.lifecycle.recovery import Recovery
from minilsm.db.read.store import Store
from minilsm.db.sharing.follower import SharedFollower
from minilsm.db.sharing.holder import lock_holder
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
from minilsm.db.sharing.takeover import take_over
from minilsm.db.sharing.write_lock import WriteLock
from minilsm.db.tree.coordinator import Coordinator, Keeper
from minilsm.db.tree.tree import Tree

_MERGING_PERIOD: Final = 1.0  # seconds; see note_merging()


@final
class SharedCoordinator(Coordinator):
    def __init__(
        self,
        store: Store,
        follower: SharedFollower,
        side_file: SideFile,
        recovery: Recovery,
        must_recover: bool,
    ) -> None:
        """With `must_recover`, the first try_lock() recovers even if the busy flag is clear."""
        super().__init__(True)
        self.found_unfinished_work = False  # the last recovery found that close() had not run
        self._store: Final = store
        self._follower: Final = follower
        self._side_file: Final = side_file
        self._recovery: Final = recovery
        self._must_recover = must_recover
        self._locks: Final = side_file.locks
        self._write_lock: Final = WriteLock(side_file)
        self._garbage: Final = Garbage(side_file)
        self._adopted_epoch = -1  # the epoch whose log and MANIFEST the tree is using
        self._writable_paths: list[str] = []  # the files that _may_append() last approved
        self._merging_byte = 0  # the MERGING byte that this sharer has locked, or 0
        # States of the side file: the one in which the helper thread last found nothing to do, and
        # the one at the start of its present step. -1 makes the helper look again.
        self._state_without_work = self._state_before_step = -1
        self.tree: Final = Tree(store, self)

    def try_lock(self, ticket: fs.Ticket | None) -> bool:
        if self.is_locked:
            return True
        if not self._write_lock.try_acquire(ticket):
            return False
        if self._must_recover or self._side_file.is_busy():
            self._take_over()
        self._follower.pause()
        if self._follower.state >> EPOCH_SHIFT != self._adopted_epoch and not self._may_append():
            self._take_over()  # which starts files of our own
        self._adopt()
        self._side_file.set_busy(self._write_lock.holder())
        self.is_locked = True
        return True

    def unlock(self) -> None:
        if self._store.is_inherited():  # the locks and the side file are the parent's
            return
        try:
            # Once close() has sealed the MANIFEST, the busy flag stays set, because the next writer
            # must recover as an opening does.
            if self.publish() and not self.tree.versions.note.closed:
                self._side_file.set_busy(0)
        finally:
            self.is_locked = False
            self._follower.resume()
            self._write_lock.release()

    def keep_locked(self, keeper: Keeper) -> None:
        self._write_lock.keep(keeper)

    def new_ticket(self, is_for_load: bool) -> fs.Ticket | None:
        return fs.Ticket(LOAD_LOCK + 1) if is_for_load else self._write_lock.new_ticket()

    def check_wait(self, waited: float) -> None:
        self._write_lock.check_wait(waited)

    def lock_holder(self) -> tuple[int, float] | None:
        return lock_holder(self._locks.path)

    def try_lock_loads(self, ticket: fs.Ticket | None) -> bool:
        is_first = ticket is None or ticket.is_first(self._locks)
        return is_first and self._locks.try_lock(LOAD_LOCK, True)

    def unlock_loads(self) -> None:
        self._locks.unlock(LOAD_LOCK)

    def publish(self) -> bool:
        tree, follower = self.tree, self._follower
        if not (self.is_locked and tree.is_consistent()):
            return False
        view, log = self._store.view, tree.log()
        view.memtable.note_log(log.number, log.writer.size)
        last = follower.position
        # A new version always takes a file number. If nothing is new, only the log has grown.
        has_same_version = tree.versions.next_file_number == last.next_file_number
        if has_same_version and log.number == last.log_number:
            follower.publish_size(log.writer.size)
        else:
            position = tree.position(view, last.recoveries, last.first_sequence)
            if view.immutable is not None:
                view.immutable.note_log(position.previous_log_number, position.previous_log_size)
            follower.publish(position, log.writer.size)
        return True

    def claim(self, table_number: int) -> None:
        self._locks.share(CLAIMS + table_number)

    def unclaim(self, table_number: int) -> None:
        self._locks.unlock(CLAIMS + table_number)

    def removable(self, paths: list[str]) -> list[str]:
        return self._garbage.removable(paths, self.tree.versions.current.recorded.clock)

    def note_merging(self, has_job: bool) -> None:
        """While this sharer has a job, lock the MERGING byte of the present period of time.

        Other sharers test only the bytes of this period and the one before, so a process that is
        suspended soon ceases to count as merging.
        """
        old, new = self._merging_byte, _merging_byte_now() if has_job else 0
        if new != old:
            self._merging_byte = new
            if new:
                self._locks.share(new)
            if old:
                self._locks.unlock(old)

    def is_another_merging(self) -> bool:
        self.note_merging(False)
        return self._locks.is_locked(_merging_byte_now() - 1, 2)

    def take_bytes_by_others(self) -> i64:
        return self._follower.take_bytes_followed()

    def begin_idle_step(self, has_job: bool, is_survey_due: bool) -> bool:
        self.note_merging(has_job)
        state, obsolete = self._side_file.state(), self.tree.obsolete
        has_files = (
            self._garbage.is_waiting or obsolete.needs_listing or obsolete.has_released_tables()
        )
        has_work = has_job or is_survey_due or self._store.view.version.seek_victim is not None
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

    def leave(self) -> None:
        self._locks.unlock(WRITER)

    def is_last_writer(self) -> bool:
        """Writers unlock WRITER first, so if two close at once, at least one gets True."""
        return not self._locks.is_locked(WRITER)

    def has_anyone_written(self) -> bool:
        return self._store.view.memtable.sequence > self._follower.position.first_sequence

    def close(self) -> None:
        self.is_locked = False
        try:
            self._write_lock.close()
        finally:
            self._side_file.close()

    def _take_over(self) -> None:
        self._side_file.set_busy(self._write_lock.holder())
        self._must_recover = False
        was_left_open = take_over(
            self.tree, self._recovery, self._side_file, self._follower, self._garbage
        )
        # A writer that is still in close() has not sealed the database yet, but is doing the work.
        is_merging = self._locks.is_locked(_merging_byte_now() - 1, 2)
        self.found_unfinished_work = was_left_open and not is_merging

    def _may_append(self) -> bool:
        """False if another user has made the MANIFEST or a log, and kept it from this one."""
        directory, position = self._store.directory, self._follower.position
        logs = [it for it in (position.log_number, position.previous_log_number) if it]
        paths = [directory.manifest(position.manifest_number), *map(directory.log, logs)]
        if paths != self._writable_paths and not all(map(fs.may_write, paths)):
            return False
        self._writable_paths = paths
        return True

    def _adopt(self) -> None:
        state = self._follower.state
        if state >> EPOCH_SHIFT == self._adopted_epoch:
            self.tree.log().writer.skip_to(state & SIZE_MASK)
        else:
            self.tree.adopt(self._follower.position, state & SIZE_MASK)
            self._adopted_epoch = state >> EPOCH_SHIFT


def _merging_byte_now() -> int:
    return MERGING + 1 + int(time.perf_counter() / _MERGING_PERIOD) % (1 << 39)
