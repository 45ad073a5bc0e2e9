"""The write path: a log record, then the memtable, then with sync=True an fsync.

The *writer's mutex* is the lock between threads. It serializes writes and all of the scheduler's
work. A background thread would only compete with the writers for the GIL, so writers flush and
compact themselves: one short step for every few KiB written (write/pace.py). The *helper
thread* takes steps only while little is written (lifecycle/helper.py).

A write that fails half-way may leave part of a record in the log and invisible entries in the
memtable. That log and memtable then take no more writes: the next write first flushes the memtable
and drops them both.

In a shared database the same code also holds the *write lock*, which keeps out other processes. The
coordinator's lock() and unlock() take and release the write lock.

A *turn* is a place in a queue of writers (turns.py). A transaction, for example, has an *exclusive*
turn, during which no other thread writes. In a shared database that turn holds the write lock.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from threading import get_ident
from typing import Final, TypeVar, final

from minilsm import fs
from minilsm.base.counter import Counter
from minilsm.base.mutex import Mutex
from minilsm.db.arguments import check_memory_for
from minilsm.db.compaction.merge_job import UNLIMITED
from minilsm.db.compaction.scheduler import Scheduler
from minilsm.db.compaction.shape import Shape
from minilsm.db.log.batch import Batch, check_sequence, write_entry, write_header
from minilsm.db.read.store import Store
from minilsm.db.version.edit import VersionEdit
from minilsm.db.write.closing import finish_writing
from minilsm.db.write.housekeeper import SHORT_STEP, Housekeeper
from minilsm.db.write.turns import Queue, Turn, may_write_in_own_turn, must_wait, own_turn
from minilsm.errors import ClosedError, LockedError
from minilsm.table.sizes import LARGE_VALUE

_T = TypeVar("_T")

_GIVE_WAY_SECONDS: Final = 0.0002
_SLOWDOWN_SECONDS: Final = 0.005


@final
class Writer:
    def __init__(self, store: Store, scheduler: Scheduler, file_lock: fs.FileLock) -> None:
        self.scheduler: Final = scheduler
        self.housekeeper: Final = Housekeeper(store, scheduler)
        self.loading: Final = Mutex()  # held by a large load during its final merges and its commit
        self.turns: Final[Queue] = {}  # the dict serves as an ordered set, oldest turn first
        self.store: Final = store
        self._file_lock: Final = file_lock
        self._coordinator: Final = scheduler.coordinator
        self._mutex: Final = Mutex()  # guards the scheduler and the fields below
        self._pace: Final = self.housekeeper.pace
        self._callers: Final = Counter()  # threads that hold or await the mutex, but not the helper
        self._closed = False
        self._is_helper_dismissed = False  # by the program's exit

    def write(self, key: bytes, value: bytes | None, batch: Batch | None, sync: bool) -> None:
        """Write `batch`, or if it is None, `key` and `value`. So a put need not build a Batch."""
        self.store.current_view()
        if batch is None and value is not None and len(value) >= LARGE_VALUE:
            check_memory_for(len(value))
            batch = Batch()
            batch.add(key, value)
        if not self._write(key, value, batch, sync):
            self.in_turn(partial(self._write, key, value, batch, sync))
        if self._pace.debts:
            self.pay_debt()

    def _write(self, key: bytes, value: bytes | None, batch: Batch | None, sync: bool) -> bool:
        """Write and return True, or return False if the write must wait its turn (see turns.py)."""
        mutex, scheduler, is_shared = self._mutex, self.scheduler, self._coordinator.is_shared
        thread = mutex.enter()  # Mutex.run() is inlined here, as the call adds 14% to a put
        self._callers.add(1)
        may_have_messages = False
        with mutex.lock:
            try:
                mutex.holder = thread
                if self.turns and must_wait(self.turns):
                    return False
                if is_shared:
                    self._coordinator.lock()
                if not self.store.order.bytewise:  # never log a key that the comparator rejects
                    self.store.view.check_comparable([key] if batch is None else batch.keys)
                if self._pace.credit <= 0 or scheduler.is_log_broken() or self._closed:
                    self.housekeeper.make_room()
                    may_have_messages = True
                log = scheduler.log
                memtable = self.store.view.memtable
                sequence = memtable.sequence + 1
                check_sequence(memtable.sequence + (1 if batch is None else len(batch.keys)))
                size = memtable.size
                if sync:
                    # The log is memory-mapped only during a *burst* of fast writes, none of which
                    # is synced (fs/mapped_log.py). So this write ends the burst.
                    log.writer.end_burst()
                scheduler.log_may_be_torn = True
                if batch is None:
                    record = log.writer.start_record()
                    write_header(record, sequence, 1)
                    write_entry(record, key, value)
                    log.writer.end_record()
                    memtable.add(key, sequence, value)
                    memtable.sequence = sequence
                elif batch.keys:
                    log.writer.add_pieces(batch.encode(sequence))
                    memtable.apply(batch, sequence)
                scheduler.log_may_be_torn = False
                self._pace.credit -= memtable.size - size
                if self._pace.credit < 0:
                    self._pace.note_overdraft()
                size = log.writer.size
                # Sync under the write lock, so that no process appends after a failed fsync.
                if sync and is_shared:
                    self.housekeeper.sync_log()
            finally:
                try:
                    if is_shared:
                        self._coordinator.unlock()
                finally:
                    mutex.holder = 0
                    self._callers.add(-1)
        if sync and not is_shared:
            log.sync(size, "a log")
        if may_have_messages:
            self.emit_messages()
        return True

    def in_turn(self, action: Callable[[], _T], is_exclusive: bool = False) -> _T:
        """Wait for a turn and call `action`. If the turn is exclusive, no other thread writes.

        A call from within an exclusive turn's `action`, or from a transaction's commit, already has
        a turn, and so does not wait.
        """
        turn = Turn(self.turns, is_exclusive)
        try:
            if not may_write_in_own_turn(self.turns):
                turn.wait(self.store)
                if is_exclusive:
                    self.as_only_writer(partial(self._start_turn, turn))
                    turn.allows_own_writes = True
            result = action()
        finally:
            self.turns.pop(turn, None)
            turn.wake_next()
            self.after_turn()
        return result

    def after_turn(self) -> None:
        """Release the write lock that a turn held. The caller has taken the turn off the queue.

        If Ctrl-C prevents this call, the helper thread releases the write lock later.
        """
        if self._coordinator.is_shared:
            self._under_mutex(self._coordinator.unlock)
        self.emit_messages()

    def emit_messages(self) -> None:
        """Pass the pending messages to `logging`, unless this thread is in a turn.

        A logging handler may write to the database, and so may be waiting for the turn to end.
        """
        if not self.turns or own_turn(self.turns) is None:
            self.scheduler.versions.messages.emit()

    def begin(self, turn: Turn) -> None:
        """Begin a transaction: wait for `turn`, and then keep other writers out until it ends."""
        turn.wait(self.store)
        self.as_only_writer(partial(self._start_turn, turn))

    def sync(self) -> None:
        if not self.housekeeper.has_written:  # then there is no need to wait for other processes
            return
        if self._mutex.has(get_ident()):  # a signal handler, which may be closing a Shelf
            self.scheduler.log.sync(self.scheduler.log.writer.size, "a log")
        else:
            self.as_only_writer(self.housekeeper.sync_log)

    def flush(self) -> None:
        """Empty the memtable, in steps between which other writers get in."""
        scheduler = self.scheduler
        while self.step_and_give_way(self.housekeeper.step_towards_flush):
            pass
        immutable = self.store.view.immutable
        while immutable is not None and self.store.view.immutable is immutable:
            self.step_and_give_way(partial(scheduler.pay, SHORT_STEP, True))
        self.pay_debt()
        scheduler.versions.obsolete.finish_removals()

    def pay_debt(self) -> None:
        """Do the merging that this thread's writes owe, unless the thread is still in a turn.

        The writes are already committed, so an error in the merging is logged and not raised.
        """
        if get_ident() in self._pace.debts and own_turn(self.turns) is None:
            debt = self._pace.debts.pop(get_ident())
            try:
                while self.step_and_give_way(partial(self._pace.pay_off, debt, SHORT_STEP)):
                    pass
                if debt.must_slow_down:
                    time.sleep(_SLOWDOWN_SECONDS)
            except Exception as error:
                self._leave_for_later(error)

    def _leave_for_later(self, error: Exception) -> None:
        if not isinstance(error, ClosedError):
            self.scheduler.versions.messages.warning(f"a compaction is left for later: {error}")
            self.emit_messages()

    def step_and_give_way(self, step: Callable[[], bool]) -> bool:
        """Call `step` under the writer's mutex, then let other writers in.

        A step that also needs the write lock, which keeps out other processes, takes that itself.
        """
        more = self._under_mutex_if_open(step, False)
        self._give_way()
        return more

    def _give_way(self) -> None:
        """Sleep briefly if a caller waits for the mutex, or if a job waits for a sync.

        The mutex is not fair, so without the sleep this thread would take it again at once.
        """
        if self._callers.value() > 0 or self.scheduler.awaits_disk:
            time.sleep(_GIVE_WAY_SECONDS)

    def release_tables(self, numbers: list[int]) -> None:
        """Remove a load's tables, given by their `numbers`, except those that were committed."""
        self._under_mutex(
            lambda: None if self._closed else self.housekeeper.release_tables(numbers)
        )
        self.scheduler.versions.obsolete.finish_removals()

    def step_while_idle(self) -> bool:
        """Take one step for the helper thread. Return whether there may be more to do."""
        more = self._under_mutex(self._step_if_open)
        self._give_way()
        return more

    def finish_earlier_work(self) -> None:
        """Compact roughly `slice_size` bytes, on opening a database that was left without close().

        The last process may have lost a half-done compaction. Without this call, only new writes
        would drive that compaction, and a program that always runs briefly would never finish it.
        """
        self.housekeeper.has_written = True
        scheduler = self.scheduler
        limit = Shape(scheduler.versions.current, self.store.options).slice_size
        step, note = partial(scheduler.step, UNLIMITED, urgent=True), scheduler.versions.note
        try:
            while scheduler.compacted_bytes < limit and self.as_only_writer(step):
                pass
            # A step may have surveyed the dead space, and noted when the next survey is due.
            # An empty edit saves that note in the MANIFEST, so the next opening need not survey.
            if scheduler.versions.note != note:
                self.as_only_writer(partial(scheduler.commit, VersionEdit()))
        except Exception as error:
            self._leave_for_later(error)

    def trim_log(self) -> None:
        """Prepare for an exit without close(): abandon the jobs, and cut the log's unused end.

        The database stays open for writing.
        """
        # The mutex's holder may be waiting for another process's write lock. Make it give up soon.
        self._coordinator.exit_waits = True
        self._under_mutex(self._trim_log)

    def close(self, settle: bool) -> None:
        """Release the files. With `settle`, first do the work that is due and sync the log."""
        self._under_mutex(lambda: self._close(settle))

    def as_only_writer(self, action: Callable[[], _T]) -> _T:
        """Call `action` as the only writer, of all threads and all processes."""
        return self._under_mutex_if_open(action, True)

    def _under_mutex_if_open(self, action: Callable[[], _T], needs_write_lock: bool) -> _T:
        """Call `action` under the writer's mutex, counted in `_callers`. Raise if closed."""
        self.store.current_view()
        self._callers.add(1)
        try:
            result: _T = self._mutex.run(self._check_open_and_call, action, needs_write_lock)
            return result
        finally:
            self._callers.add(-1)
            self.emit_messages()

    def _under_mutex(self, action: Callable[[], _T]) -> _T:
        """Call `action` under the writer's mutex, even if the database is closed."""
        try:
            result: _T = self._mutex.run(self._call_and_unlock, action, False)
            return result
        finally:
            self.emit_messages()

    # The rest run under the writer's mutex.

    def _check_open_and_call(self, action: Callable[[], _T], needs_write_lock: bool) -> _T:
        # This is a method because mypyc compiles a nested function into a reference cycle. The
        # cycle could keep an old View alive, and a table's file stays while a View lists it.
        self.store.current_view()
        return self._call_and_unlock(action, needs_write_lock)

    def _call_and_unlock(self, action: Callable[[], _T], needs_write_lock: bool) -> _T:
        """Take the write lock if asked to. Unlock in any case, since `action` may take it too."""
        try:
            if needs_write_lock:
                self._coordinator.lock()
            return action()
        finally:
            self._coordinator.unlock()
            self._coordinator.release_claims()

    def _start_turn(self, turn: Turn) -> None:
        self._coordinator.keep_locked(turn, self.turns)
        self.scheduler.publish_if_behind()

    def _trim_log(self) -> None:
        self._coordinator.exit_waits = False
        self._is_helper_dismissed = True
        if not self._closed:
            self.scheduler.abandon()
            self.scheduler.versions.obsolete.finish_removals()
            self.scheduler.log.trim()

    def _step_if_open(self) -> bool:
        coordinator = self._coordinator
        if self.store.closed is not None or self._is_helper_dismissed:
            return False
        self.store.release_forgotten()
        self.scheduler.log.writer.end_burst()  # writes have paused: unmap the log, cut its padding
        if not coordinator.begin_idle_step():
            return False
        coordinator.may_give_up = True  # lock() raises rather than wait long for the write lock
        try:
            if coordinator.is_shared and not self.scheduler.has_job():
                coordinator.lock()
                self.scheduler.remove_obsolete_files()
            more = self.housekeeper.idle_step(self.scheduler.pay)
        except LockedError:  # another process is in a long transaction
            return False
        finally:
            coordinator.may_give_up = False
        coordinator.end_idle_step(more)
        return more

    def _close(self, settle: bool) -> None:
        if self._closed:  # Ctrl-C may have cut the first call short
            self._release_files()
            return
        self._closed = True
        try:
            finish_writing(self.scheduler, self.housekeeper, self._file_lock, settle)
        finally:
            self._release_files()

    def _release_files(self) -> None:
        scheduler = self.scheduler
        try:
            try:
                self._coordinator.close()
            finally:
                scheduler.log.close()
                scheduler.abandon()
                self.store.release_all()
                scheduler.versions.close(self.store.tables)
        finally:
            self._file_lock.release()
