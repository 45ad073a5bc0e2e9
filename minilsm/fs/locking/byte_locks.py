"""Locks on single bytes of a file, and a fair queue that is built from them.

A byte is only a name, and may lie beyond the end of the file. A lock belongs to the open file, so
two of them in one process exclude each other as two processes do. No call here waits in the kernel.
Waiting is done by polling, which Ctrl-C and close() can end on every platform.
"""

from __future__ import annotations

import os
import sys
import time
import weakref
from _thread import RLock
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial

from minilsm.errors import ClosedError
from minilsm.fs.descriptors import Descriptor, failure

if sys.platform == "win32":
    from minilsm.fs.locking import lock_windows as platform
else:
    from minilsm.fs.locking import lock_posix as platform

_TICKET_BITS = 44
_PERIOD_BITS = 16  # so a period is 65 ms
_PERIODS = 1 << 12
QUEUE_BYTES = _PERIODS << _TICKET_BITS
_SHORTEST_PAUSE = 0.0002
_PAUSE_BEHIND_OTHERS = 0.001  # each look takes processor time from the holder
_LONGEST_PAUSE = 0.004


_fork_gate = RLock()


def no_fork() -> AbstractContextManager[object]:
    """Make other threads' forks wait while a descriptor for locks is opened or closed.

    A child closes the descriptors that it finds listed. One that it missed would keep its parent's
    locks alive after the parent's death.
    """
    return nullcontext() if sys.platform == "win32" or sys.is_finalizing() else _fork_gate


class ByteLocks:
    """One holder of locks on a file, which it creates if need be."""

    def __init__(self, path: str) -> None:
        self.path = path
        with no_fork():
            self._holder = Descriptor(path, os.O_RDWR | os.O_CREAT)
            _holders.add(self)
        self._observer = Descriptor(path, os.O_RDWR)

    def try_lock(self, byte: int, is_exclusive: bool) -> bool:
        """A byte must not be locked twice, because only Windows counts how often."""
        try:
            return platform.try_lock_bytes(_fd_of(self._holder), byte, 1, is_exclusive)
        except OSError as error:
            raise failure(error, self.path) from None

    def share(self, byte: int) -> None:
        """Lock a byte that nobody locks exclusively, except is_locked() on Windows for a moment."""
        while not self.try_lock(byte, False):
            time.sleep(_SHORTEST_PAUSE)

    def unlock(self, byte: int) -> None:
        """It is harmless if the byte was not locked, or this holder is closed."""
        if self._holder.fd >= 0:
            try:
                platform.unlock_bytes(self._holder.fd, byte, 1)
            except OSError as error:
                raise failure(error, self.path) from None

    def prepare_calls(self, byte: int) -> tuple[Callable[[], object], Callable[[], object]]:
        """The cheapest calls that take and release an exclusive lock. A file can have one such.

        It may be a lock on `byte`, which must be used for nothing else. The first call raises
        BlockingIOError if another has the lock. Neither may be made after close() or a fork.
        """
        return platform.prepare_calls(self._holder.fd, byte)

    def is_locked(self, start: int, count: int = 1) -> bool:
        """Whether anyone, this holder included, has locked one of these bytes."""
        try:
            return count > 0 and platform.are_bytes_locked(_fd_of(self._observer), start, count)
        except OSError as error:
            raise failure(error, self.path) from None

    def is_removed(self) -> bool:
        """Whether the path has come to name another file, or none."""
        try:
            return os.stat(self.path).st_ino != os.fstat(self._holder.fd).st_ino
        except OSError:
            return True

    def close(self) -> None:
        """The locks end once no process has the descriptor, which a child has until its exec."""
        with no_fork():
            self._holder.close()
        self._observer.close()


class Ticket:
    """A place in a queue that is served in order of arrival.

    A waiter shows itself by locking a byte, whose offset tells the present period of time and then
    when the waiter arrived. It moves to a new byte in each period. The others look only at this
    period and the last, so a process that has been stopped soon ceases to hold up the queue.
    """

    def __init__(self, first_byte: int) -> None:
        """The queue takes QUEUE_BYTES from `first_byte` on."""
        self._first_byte = first_byte
        self._arrival = _microseconds()
        self._shown: tuple[ByteLocks, int] | None = None
        self._was_first = True

    def is_first(self, locks: ByteLocks) -> bool:
        period = _microseconds() >> _PERIOD_BITS
        starts = [self._start_of(period), self._start_of(period - 1)]
        place = self._arrival % (1 << _TICKET_BITS)
        shown = locks, starts[0] + place
        if shown != self._shown and locks.try_lock(shown[1], False):
            self.leave()
            self._shown = shown
        self._was_first = not any(locks.is_locked(start, place) for start in starts)
        return self._was_first

    def pause(self) -> None:
        """Sleep until the next look: the longer the wait has been, the longer."""
        waited = (_microseconds() - self._arrival) / 1e6
        shortest = _SHORTEST_PAUSE if self._was_first else _PAUSE_BEHIND_OTHERS
        time.sleep(min(max(waited / 16, shortest), _LONGEST_PAUSE))

    def leave(self) -> None:
        shown, self._shown = self._shown, None
        if shown is not None:
            shown[0].unlock(shown[1])

    def _start_of(self, period: int) -> int:
        return self._first_byte + (period % _PERIODS << _TICKET_BITS)


def wait_in_turn(
    locks: ByteLocks, queue: int, try_lock: Callable[[], bool], while_waiting: Callable[[], object]
) -> None:
    """Take a lock, queueing in the bytes from `queue` on. while_waiting() may raise to give up."""
    ticket = Ticket(queue)
    try:
        while not (ticket.is_first(locks) and try_lock()):
            ticket.pause()
            while_waiting()
    finally:
        ticket.leave()


def lock_in_turn(locks: ByteLocks, byte: int, while_waiting: Callable[[], object]) -> None:
    """Lock a byte exclusively, queueing in the bytes after it."""
    wait_in_turn(locks, byte + 1, partial(locks.try_lock, byte, True), while_waiting)


def _fd_of(descriptor: Descriptor) -> int:
    if (fd := descriptor.fd) < 0:
        raise ClosedError("the database is closed")
    return fd


def _microseconds() -> int:
    """On each platform this clock is the same in all processes. Only fairness depends on that."""
    return time.perf_counter_ns() // 1000


def _forget_locks() -> None:
    """In a forked child: the locks stay the parent's, and must die with the parent."""
    for locks in list(_holders):
        locks._holder.close()


_holders: weakref.WeakSet[ByteLocks] = weakref.WeakSet()

if sys.platform != "win32":
    os.register_at_fork(
        before=_fork_gate.acquire,
        after_in_parent=_fork_gate.release,
        after_in_child=_fork_gate.release,
    )
    os.register_at_fork(after_in_child=_forget_locks)
