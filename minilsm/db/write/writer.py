"""The Writer: the only code that takes the locks of the write side, and that takes steps.

A write appends to the log and the memtable (tree/tree.py), and with sync=True then syncs the log.
A background thread would only compete with the writers for the GIL, so writers also flush and
compact: one short step for every few KiB written (pace.py). The *helper thread* takes steps only
while little is written (lifecycle/helper.py).

There are three ways of keeping others out, and they are taken in this order:

    a turn              a place in a queue of callers (turns.py). During an *exclusive* turn, such
                        as a transaction's, no other thread writes.
    the writer's mutex  between threads. It guards the Tree, the Scheduler and the Pace.
    the write lock      between processes, in a shared database. It is taken by _write() and
                        _with_write_lock(), which also release it. An exclusive turn keeps it.

Nobody waits for a turn or for the write lock while holding the mutex. An *attempt* runs under the
mutex, and gives up if it finds the write lock taken. The Waiter (waiter.py) then sleeps, and
repeats the attempt.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Final, TypeVar, final

from mypy_extensions import i64

from minilsm import fs
from minilsm.base.counter import Counter
from minilsm.base.mutex import Mutex
from minilsm.base.waiting import Signal, sleep
from minilsm.db.arguments import check_memory_for
from minilsm.db.compaction.manual import ManualCompaction
from minilsm.db.compaction.scheduler import Scheduler
from minilsm.db.compaction.step import Need, Step, has_more
from minilsm.db.log.batch import Batch
from minilsm.db.read.store import CLOSING, OPEN, State
from minilsm.db.tree.tree import Tree
from minilsm.db.version.edit import FileMeta
from minilsm.db.write.pace import Pace
from minilsm.db.write.turns import (
    Queue,
    Turn,
    Wait,
    in_line,
    may_write_in_own_turn,
    must_wait,
    own_turn,
)
from minilsm.db.write.waiter import LockIsTaken, Waiter
from minilsm.errors import ClosedError, Error, LockedError, StorageError
from minilsm.table.sizes import LARGE_VALUE

_T = TypeVar("_T")
_W = TypeVar("_W")
_Attempt = Callable[[_W, fs.Ticket | None], _T]

SHORT_STEP: Final = 1 << 17  # bytes of merging
_MANUAL_STEP: Final = 1 << 20
BRIEFLY: Final = 1.0  # the seconds for which optional work waits for the write lock
_HELPERS_PATIENCE: Final = 0.25  # shorter, as that thread also watches for a removed directory
_GIVE_WAY_SECONDS: Final = 0.0002
_SLOWDOWN_SECONDS: Final = 0.005

_is_short_of_descriptors: Final[Callable[[], bool]] = fs.is_short_of_descriptors


@final
class Writer:
    def __init__(self, tree: Tree, file_lock: fs.FileLock) -> None:
        self.store: Final = tree.store
        self.tree: Final = tree
        self.scheduler: Final = Scheduler(tree)
        self.turns: Final[Queue] = {}  # the dict serves as an ordered set, oldest turn first
        self._loads: Final[Queue] = {}  # of the large loads that are ready to finish
        self._file_lock: Final = file_lock
        self._coordinator: Final = tree.coordinator
        self._mutex: Final = Mutex()
        self._pace: Final = Pace(tree, self.scheduler)
        self._waiter: Final = Waiter(tree, self.turns, self._mutex)
        self._callers: Final = Counter()  # the threads that hold or await the mutex
        self._chore: Callable[[Writer], None] | None = None
        self.has_written = False  # if so, close() must sync, and do the merging that is due
        self.has_taken_on_work = False  # then close() goes on with what an earlier process left
        self.compacted_by_opening = 0  # the bytes that the opening's part of that work wrote

    # Writing.

    def write(self, key: bytes, value: bytes | None, batch: Batch | None, sync: bool) -> None:
        """Write `batch`, or if it is None, `key` and `value`. So a put need not build a Batch."""
        self.store.current_view()
        if batch is None and value is not None and len(value) >= LARGE_VALUE:
            check_memory_for(len(value))
            batch = Batch()
            batch.add(key, value)
        if not self._write(key, value, batch, sync, None):
            attempt = partial(self._write_in_turn, key, value, batch, sync)
            wait = self._waiter.new_wait()
            self._in_turn(partial(self._waiter.keep_trying, attempt, wait), False, wait)
        if self._pace.debts or self._chore is not None:
            self.pay_debt()

    def _write(
        self,
        key: bytes,
        value: bytes | None,
        batch: Batch | None,
        sync: bool,
        ticket: fs.Ticket | None,
    ) -> bool:
        """Write and return True, or return False if the write must wait its turn."""
        mutex, tree, is_shared = self._mutex, self.tree, self._coordinator.is_shared
        thread = mutex.enter()  # Mutex.run() is inlined here, as the call adds 14% to a put
        self._callers.add(1)
        may_have_messages = False
        with mutex.lock:
            try:
                mutex.holder = thread
                if self.store.state is not OPEN:  # the test saves a call
                    self.store.check_open()
                if self.turns and must_wait(self.turns):
                    return False
                if is_shared and not self._coordinator.try_lock(ticket):
                    return False
                if not self.store.order.bytewise:  # never log a key that the comparator rejects
                    self.store.view.check_comparable([key] if batch is None else batch.keys)
                if (
                    self._pace.credit <= 0 and (batch is None or batch.keys)
                ) or tree.is_log_broken():
                    self._make_room()
                    may_have_messages = True
                log = tree.log()
                if sync:  # the log is mapped only during a burst of writes that are not synced
                    tree.end_burst()
                self._pace.spend(tree.append(key, value, batch))
                size = log.writer.size
                # Sync under the write lock, so that no process appends after a failed fsync.
                if sync and is_shared:
                    self._sync_log()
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

    def _write_in_turn(
        self,
        key: bytes,
        value: bytes | None,
        batch: Batch | None,
        sync: bool,
        ticket: fs.Ticket | None,
    ) -> None:
        if not self._write(key, value, batch, sync, ticket):
            raise LockIsTaken

    def sync(self) -> None:
        if not self.has_written:  # then there is no need to wait for other processes
            return
        if self._mutex.has_caller():  # a signal handler, which may be closing a Shelf
            self.tree.sync_log("a log")
        else:
            self.as_only_writer(self._sync_log)

    def flush(self) -> None:
        """Empty the memtable, in steps between which other writers get in."""
        while has_more(self._step(self._step_towards_flush, Step(SHORT_STEP))):
            pass
        immutable = self.store.view.immutable
        while immutable is not None and self.store.view.immutable is immutable:
            self._step(self._do_step, Step(SHORT_STEP, must_flush=True))
        self.pay_debt(is_stall=False)
        self.tree.obsolete.finish_removals()

    def compact(
        self, low: bytes | None, high: bytes | None, progress: Callable[[int, int], object] | None
    ) -> None:
        """Rewrite the tables of a range, in steps between which other writers get in."""
        self.flush()
        scheduler, versions = self.scheduler, self.tree.versions
        self.as_only_writer(scheduler.retry_failed_tables)
        manual = ManualCompaction(low, high, versions.next_file_number)
        total, start = manual.estimate(versions.current), scheduler.compacted_bytes_so_far()
        more = True
        while more:
            step = Step(_MANUAL_STEP, waits_for_disk=True, manual=manual)
            more = has_more(self._step(self._do_step, step))
            if progress is not None:
                done = scheduler.compacted_bytes_so_far() - start
                progress(min(done, total) if more else total, total)

    def pay_debt(self, is_stall: bool = True) -> None:
        """Do the merging that the caller's writes owe, unless the caller is still in a turn.

        The writes are already committed, so an error in the merging is logged and not raised.
        """
        if self.turns and own_turn(self.turns):
            return
        if (chore := self._chore) is not None and self.has_written:
            self._chore = None
            chore(self)
        if (debt := self._pace.take_debt()) is None:
            return
        try:
            while True:
                budget = debt.next_part(SHORT_STEP)
                need = self._step(self._do_step, Step(budget, is_stall=is_stall), BRIEFLY)
                if not debt.note_step(budget, need):
                    break
            # If level 0 filled up, one write would do a whole compaction while all others waited.
            if need is Need.OTHER_PROCESS and self._pace.is_level0_nearly_full():
                sleep(_SLOWDOWN_SECONDS)
        except Exception as error:
            self.leave_for_later(error)

    def emit_messages(self) -> None:
        """Pass the pending messages to `logging`, unless the caller is in a turn.

        A logging handler may write to the database, and so may be waiting for the turn to end.
        """
        if not self.turns or own_turn(self.turns) is None:
            self.tree.messages.emit()

    def leave_for_later(self, error: Exception) -> None:
        if not isinstance(error, ClosedError | LockedError):
            self.tree.messages.warning(f"a compaction is left for later: {error}")
            self.emit_messages()

    # Turns.

    def in_turn(self, action: Callable[[], _T], is_exclusive: bool = False) -> _T:
        """Wait for a turn and call `action`. If the turn is exclusive, no other thread writes.

        A call from within an exclusive turn's `action`, or from a transaction's commit, already has
        a turn, and so does not wait.
        """
        return self._in_turn(action, is_exclusive, self._waiter.new_wait())

    def exclusively(self, action: Callable[[], _T]) -> _T:
        """Call `action` in an exclusive turn, and afterwards do the merging that its writes owe."""
        result = self.in_turn(action, True)
        self.pay_debt()
        return result

    def _in_turn(self, action: Callable[[], _T], is_exclusive: bool, wait: Wait) -> _T:
        turn = Turn(self.turns, is_exclusive)
        try:
            if not may_write_in_own_turn(self.turns):
                self._begin(turn, wait)
                if is_exclusive:
                    turn.allow_own_writes()
            result = action()
        finally:
            self.turns.pop(turn, None)
            self.end(turn)
        return result

    def begin(self, turn: Turn) -> None:
        """Wait for `turn`. If it is exclusive, keep other writers out until it leaves the queue."""
        self._begin(turn, self._waiter.new_wait())

    def _begin(self, turn: Turn, wait: Wait) -> None:
        self.store.current_view()
        turn.wait(wait, self._waiter.check_turn)
        if turn.is_exclusive:
            self._run(OPEN, self._with_write_lock, partial(self._start_exclusive_turn, turn), wait)

    def end(self, turn: Turn) -> None:
        """Follow up on a turn that the caller has taken off the queue.

        If Ctrl-C prevents this call, the helper thread releases the write lock later.
        """
        turn.wake_next()
        if self._coordinator.is_shared:
            self._mutex.run(self._coordinator.unlock)
        self.emit_messages()

    # For loads.

    def as_only_load(self, action: Callable[[], object]) -> None:
        """Call `action` once no other thread or process is finishing a large load."""
        wait = self._waiter.new_wait()
        in_line(
            self._loads, partial(self._finish_load, action, wait), wait, self._waiter.check_turn
        )

    def _finish_load(self, action: Callable[[], object], wait: Wait) -> None:
        try:
            attempt = partial(self._under_mutex, OPEN, self._lock_loads, None)
            self._waiter.keep_trying(attempt, wait, is_for_load=True)
            action()
        finally:
            self._mutex.run(self._coordinator.unlock_loads)

    def make_room_for_load(self) -> None:
        """Flush the memtable, which is older, and make room in level 0. Use as_only_writer()."""
        self._start_flush()
        self.scheduler.finish_flush()
        self.scheduler.make_room_in_level0()

    def commit_load(self, files: list[FileMeta], sequence: i64, size: i64) -> None:
        """Commit a load of `size` bytes before compression, straight after make_room_for_load()."""
        self.has_written = True
        # Charge first. If the commit fails half-way, the next write has no credit, and finishes it.
        self._pace.charge(size)
        self.tree.record_load(files, sequence)
        self.tree.show_version()
        self.tree.remove_obsolete_files(False)

    def release_tables(self, numbers: list[int]) -> None:
        """Remove a load's tables, given by their `numbers`, except those that were committed."""
        try:
            self._mutex.run(self._release_tables, numbers)
        finally:
            self.emit_messages()
        self.tree.obsolete.finish_removals()

    # Opening, idling and closing.

    def take_on_work(self) -> None:
        """Note that the opening has done its part of the work that an earlier process left."""
        self.has_taken_on_work, self.compacted_by_opening = True, self.tree.compacted_bytes

    def call_after_next_write(self, chore: Callable[[Writer], None]) -> None:
        """The write may be any thread's. It calls `chore` once it holds no turn and no lock."""
        self._chore = chore

    def optional_step(self, step: Step) -> bool:
        """Return whether there may be more to do. Raise LockedError rather than wait for long."""
        return has_more(self._step(self._do_step, step, BRIEFLY))

    def paid_steps(self) -> i64:
        """A count that rises while writes are doing the merging."""
        return self._pace.renewals

    def step_while_idle(self, dismissal: Signal, is_resting: bool) -> bool:
        """Take one step for the helper thread. Return whether there may be more to do."""
        step = Step(SHORT_STEP, is_idle=True, is_resting=is_resting)
        try:
            return has_more(self._step(partial(self._help, dismissal), step, _HELPERS_PATIENCE))
        except LockedError:  # another process is in a long transaction
            return False

    def prepare_for_exit(self) -> None:
        """Abandon the jobs, and cut the log's unused end. The database stays open for writing."""
        try:
            self._mutex.run(self._prepare_for_exit)
        finally:
            self.emit_messages()

    def leave(self) -> bool:
        """Begin closing, once no write is in progress. Return whether this is the last writer."""
        return self._mutex.run(self._leave)

    def while_closing(self, action: Callable[[], _T], patience: float = math.inf) -> _T:
        """Like as_only_writer(), but for lifecycle/closing.py."""
        return self._run(CLOSING, self._with_write_lock, action, self._waiter.new_wait(patience))

    def step_while_closing(self, step: Step, patience: float) -> bool:
        """Return whether there may be more to do."""
        return has_more(
            self._run(CLOSING, self._do_idle_step, step, self._waiter.new_wait(patience))
        )

    def release_files(self) -> None:
        try:
            self._mutex.run(self._release_files)
        finally:
            self.emit_messages()

    # Taking the locks.

    def as_only_writer(self, action: Callable[[], _T], patience: float = math.inf) -> _T:
        """Call `action` under the mutex and the write lock.

        Raise LockedError after waiting for `patience` seconds, or for write_timeout.
        """
        return self._run(OPEN, self._with_write_lock, action, self._waiter.new_wait(patience))

    def _step(self, how: _Attempt[Step, Need], step: Step, patience: float = math.inf) -> Need:
        """Take a step under the mutex, and then let other writers in."""
        self.store.current_view()
        step.extend(self._pace.work_for_others())
        need = self._run(OPEN, how, step, self._waiter.new_wait(patience))
        self._give_way(need)
        return need

    def _give_way(self, need: Need) -> None:
        """Sleep briefly if a caller waits for the mutex, or if a job waits for a sync.

        The mutex is not fair, so without the sleep this thread would take it again at once.
        """
        if self._callers.value() > 0 or need is Need.DISK:
            sleep(_GIVE_WAY_SECONDS)

    def _run(self, state: State, attempt: _Attempt[_W, _T], work: _W, wait: Wait) -> _T:
        """Call attempt(work, ticket) under the mutex, until the write lock does not stop it."""
        try:
            try:
                return self._under_mutex(state, attempt, work, None)
            except LockIsTaken:
                pass
            result: _T = self._waiter.keep_trying(
                partial(self._under_mutex, state, attempt, work), wait
            )
            return result
        finally:
            self.emit_messages()

    def _under_mutex(
        self, state: State, attempt: _Attempt[_W, _T], work: _W, ticket: fs.Ticket | None
    ) -> _T:
        """Make one attempt. Raise ClosedError unless the store is in `state`."""
        self.store.check_state(state)  # after a fork, the mutex may be held for good
        self._callers.add(1)
        try:
            result: _T = self._mutex.run(self._check_and_attempt, state, attempt, work, ticket)
        finally:
            self._callers.add(-1)
        return result

    # The rest run under the writer's mutex. Those with a `ticket` are attempts.

    def _check_and_attempt(
        self, state: State, attempt: _Attempt[_W, _T], work: _W, ticket: fs.Ticket | None
    ) -> _T:
        # This is a method because mypyc compiles a nested function into a reference cycle. The
        # cycle could keep an old View alive, and a table's file stays while a View lists it.
        self.store.check_state(state)
        return attempt(work, ticket)

    def _lock_loads(self, _: None, ticket: fs.Ticket | None) -> None:
        if not self._coordinator.try_lock_loads(ticket):
            raise LockIsTaken

    def _with_write_lock(self, action: Callable[[], _T], ticket: fs.Ticket | None) -> _T:
        try:
            if not self._coordinator.try_lock(ticket):
                raise LockIsTaken
            result = action()
        finally:
            self._coordinator.unlock()
        return result

    def _do_step(self, step: Step, ticket: fs.Ticket | None) -> Need:
        """Merge without the write lock, and take that lock whenever the scheduler needs it."""
        while (need := self.scheduler.merge(step)) is Need.WRITE_LOCK:
            if not self._with_write_lock(partial(self.scheduler.start_and_commit, step), ticket):
                return Need.NOTHING
        return need

    def _step_towards_flush(self, step: Step, ticket: fs.Ticket | None) -> Need:
        """Switch the memtable, or do a step that must come first. The latter needs more steps."""
        if self.store.view.immutable is not None or self.scheduler.is_level0_full():
            if has_more(need := self._do_step(step, ticket)):
                return need
        self._with_write_lock(self._start_flush, ticket)
        return Need.NOTHING

    def _do_idle_step(self, step: Step, ticket: fs.Ticket | None) -> Need:
        """Like _do_step(), but when no other work is left, switch the memtable if that is due."""
        need = self._do_step(step, ticket)
        if need is Need.NOTHING and self.scheduler.is_switch_due(step):
            self._with_write_lock(partial(self.scheduler.switch_if_due, step), ticket)
            return Need.BUDGET
        return need

    def _help(self, dismissal: Signal, step: Step, ticket: fs.Ticket | None) -> Need:
        coordinator, has_job = self._coordinator, self.scheduler.has_job()
        if dismissal.is_set:
            return Need.NOTHING
        coordinator.unlock()  # in case Ctrl-C has kept a caller from doing so
        self.store.release_forgotten()
        self.tree.end_burst()
        self.tree.watch_log()
        if _is_short_of_descriptors() and not has_job:  # other databases' helpers are at work
            return Need.NOTHING
        if not coordinator.begin_idle_step(
            has_job, self.scheduler.space.may_have_expired_entries()
        ):
            return Need.NOTHING
        if coordinator.is_shared and not has_job:  # other processes may have left garbage
            self._with_write_lock(partial(self.tree.remove_obsolete_files, False), ticket)
        need = self._do_idle_step(step, ticket)
        coordinator.end_idle_step(has_more(need))
        return need

    def _leave(self) -> bool:
        self._coordinator.leave()
        return self.store.state is CLOSING and self._coordinator.is_last_writer()

    def _release_tables(self, numbers: list[int]) -> None:
        tree = self.tree
        if self.store.state is not OPEN:  # close() removes them
            return
        # After a failed commit, remove them at once: the new MANIFEST may need their space.
        tree.release_tables(numbers, not tree.versions.in_doubt())
        if not self._coordinator.is_shared:  # where the next writer recovers instead
            try:
                tree.catch_up()
            except StorageError as error:
                tree.messages.warning(f"a load's tables are left for later: {error}")
            tree.remove_obsolete_files(False)

    def _prepare_for_exit(self) -> None:
        if self.store.state in (OPEN, CLOSING):
            self._coordinator.unlock()  # in case Ctrl-C has kept a caller from doing so
            self.scheduler.abandon()
            self.tree.obsolete.finish_removals()
            self.tree.trim_log()

    def _release_files(self) -> None:
        """Ctrl-C may cut this short, so it is harmless to repeat."""
        try:
            try:
                self.store.mark_closed()
                self.scheduler.abandon()
                self.tree.remove_all_garbage()
            finally:
                try:
                    self.store.release_all()
                    self.tree.close_files()
                finally:
                    self._coordinator.close()
        finally:
            self._file_lock.release()

    # The rest also run under the write lock.

    def _start_exclusive_turn(self, turn: Turn) -> None:
        turn.start()
        self._coordinator.keep_locked(turn)
        self.tree.show_version()

    def _make_room(self) -> None:
        """Make room for a write that has no credit left (see pace.py), or finds the log broken."""
        self.has_written = True
        self.tree.watch_log()
        self.scheduler.replace_broken_log()
        self.tree.catch_up()
        if self._coordinator.is_shared:
            self._pace.owe_work()  # for after the write, so that it does not hold the write lock
        else:
            self._do_step(Step(self._pace.work_owed(), is_stall=True), None)
        self.scheduler.make_room_in_level0()
        if self.scheduler.buffer.is_full():
            self.scheduler.switch_memtable()
        if _is_short_of_descriptors():  # jobs and a mapped log would keep some until later
            self.tree.end_burst()
            self.scheduler.finish_all_jobs()
        self._pace.renew()

    def _start_flush(self) -> None:
        memtable = self.store.view.memtable
        if memtable.keys:
            self.has_written = True
            self._pace.charge(memtable.size)
        self.scheduler.start_flush()

    def _sync_log(self) -> None:
        """Make all writes durable, without letting go of the locks."""
        self.scheduler.replace_broken_log()
        self.tree.end_burst()
        try:
            self.tree.sync_log("a log")
        except StorageError:
            with suppress(Error):  # the log may have lost writes, so flush them from the memtable
                self.scheduler.replace_broken_log()
            raise
