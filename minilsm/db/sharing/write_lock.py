"""The lock that makes one process at a time the writer.

Processes get the lock in order of arrival. But handing the lock on after every put would cost more
than the put does. So a process that has come through the queue has a time slice of 4 ms, during
which the process may take the lock again whenever the lock is free.
"""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable
from typing import Final, final

from mypy_extensions import i64, mypyc_attr

from minilsm import fs
from minilsm.base.mutex import AbandonedError
from minilsm.base.registry import Registry
from minilsm.db.sharing.holder import holder_word
from minilsm.db.sharing.side_file import WRITE_LOCK, SideFile
from minilsm.db.tree.coordinator import Keeper
from minilsm.errors import ClosedError, Error, StorageError

_TIME_SLICE: Final = 0.004
_TRIES: Final = 8

_now: Final[Callable[[], float]] = time.perf_counter


@final
@mypyc_attr(weakrefs=True)
class WriteLock:
    """Only the thread that holds the writer's mutex may call these methods."""

    def __init__(self, side_file: SideFile) -> None:
        locks = side_file.locks
        self._side_file: Final = side_file
        self.is_held = False
        self._may_be_held = False  # Ctrl-C can come between a system call and the line after it
        self._locks: Final = locks
        self._lock, self._unlock = locks.prepare_calls(WRITE_LOCK)
        self._process: Final[i64] = os.getpid()
        self._slice_ends = self._taken_at = 0.0
        self._keeper: Keeper | None = None
        _write_locks.add(self)

    def new_ticket(self) -> fs.Ticket:
        return fs.Ticket(WRITE_LOCK + 1)

    def try_acquire(self, ticket: fs.Ticket | None) -> bool:
        """If this fails, `ticket` stays in the queue, and its owner must make it leave."""
        self.release()  # in case Ctrl-C prevented the last release
        if self.is_held:  # a transaction is keeping the lock
            return True
        now = _now()
        is_own_slice = now < self._slice_ends
        if not is_own_slice and os.getpid() != self._process:
            raise ClosedError(
                "this process was forked without Python's fork handlers, and shares its parent's "
                "locks; open the database after the fork, or in uWSGI set py-call-uwsgi-fork-hooks"
            )
        self._may_be_held = True
        if ticket is not None:
            is_held = (is_own_slice and self._try_lock()) or self._try_in_turn(ticket)
            if is_held:
                ticket.leave()
        elif is_own_slice:
            is_held = self._try_lock()
        else:  # this succeeds if nobody is waiting
            is_held = self._try_without_ticket()
        self.is_held = self._may_be_held = is_held
        self._taken_at = now
        return is_held

    def keep(self, keeper: Keeper) -> None:
        """Make release() do nothing for as long as `keeper` is open."""
        self._keeper = keeper
        self._side_file.set_keeper(self.holder())

    def holder(self) -> i64:
        """The word that names this process as the holder."""
        return holder_word(self._process, self._taken_at)

    def check_wait(self, waited: float) -> None:
        """Raise if the lock's holder is another DB of this process that can never release it.

        This is the one method, besides new_ticket(), that needs no mutex.
        """
        for other in _write_locks.alive():
            if other is not self and other.is_held and other._has_same_process_and_file(self):
                keeper = other._keeper
                if keeper is not None and keeper.is_open() and keeper.needs_caller(waited):
                    raise Error(
                        "this thread has a transaction open through another handle, and would "
                        "wait for itself: write through that transaction, or after its `with` block"
                    )
                if sys.is_finalizing():
                    raise AbandonedError("the program's exit stopped a thread that was writing")

    def release(self) -> None:
        if self._may_be_held and not self._is_kept():
            if self._keeper is not None:
                self._side_file.set_keeper(0)
            self.is_held, self._keeper = False, None
            try:
                self._unlock()
            except OSError as error:
                raise StorageError(error.errno, error.strerror, self._locks.path) from None
            self._may_be_held = False

    def close(self) -> None:
        """After this, release() makes no system call, so the descriptor may be closed."""
        keeper, self._keeper, self._slice_ends = self._keeper, None, 0.0
        try:
            if keeper is not None:
                self._side_file.set_keeper(0)
            self.release()
        finally:
            self._may_be_held = False

    def _try_without_ticket(self) -> bool:
        ticket = self.new_ticket()
        try:
            return self._try_in_turn(ticket)
        finally:
            ticket.leave()

    def _try_in_turn(self, ticket: fs.Ticket) -> bool:
        if not (ticket.is_first(self._locks) and self._try_lock()):
            return False
        self._slice_ends = _now() + _TIME_SLICE
        return True

    def _try_lock(self) -> bool:
        """Try a few times, since a put holds the lock for less time than a sleep would take."""
        for _ in range(_TRIES):
            try:
                self._lock()
                return True
            except BlockingIOError:
                pass
            except OSError as error:
                raise StorageError(error.errno, error.strerror, self._locks.path) from None
        return False

    def _is_kept(self) -> bool:
        return self._keeper is not None and self._keeper.is_open()

    def _has_same_process_and_file(self, other: WriteLock) -> bool:
        return self._process == other._process and self._locks.path == other._locks.path


_write_locks: Final[Registry[WriteLock]] = Registry()
