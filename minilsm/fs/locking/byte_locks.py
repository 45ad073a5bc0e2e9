"""Locks on single bytes of a file, and a fair queue that is built from them.

A byte's offset only serves as the name of a lock, and may lie beyond the end of the file. A lock
belongs to the open file, so two ByteLocks in one process exclude each other as two processes do.
No call here waits in the kernel. Waiters poll, so Ctrl-C and close() stop them on every platform.
"""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, closing, nullcontext

from minilsm.base.registry import Registry
from minilsm.base.waiting import block, new_gate, sleep
from minilsm.errors import ClosedError
from minilsm.fs.descriptors import Descriptor, as_storage_error
from minilsm.fs.permissions import open_or_create

if sys.platform == "win32":
    from minilsm.fs.locking import lock_windows as platform
else:
    from minilsm.fs.locking import lock_posix as platform

# A waiter's offset in a queue is the current period, followed by its time of arrival. See Ticket.
_TICKET_BITS = 44  # for the time of arrival, in microseconds
_PERIOD_BITS = 16  # a period is 2**16 microseconds, or 65 ms
_PERIODS = 1 << 12
QUEUE_BYTES = _PERIODS << _TICKET_BITS
_SHORTEST_PAUSE = 0.0002
_PAUSE_BEHIND_OTHERS = 0.001  # longer, as each poll takes processor time from the lock's holder
_LONGEST_PAUSE = 0.004


_fork_gate = new_gate()


def no_fork() -> AbstractContextManager[object]:
    """Make other threads' forks wait while a descriptor for locks is opened or closed.

    A forked child closes every such descriptor that is registered. One that was open but not yet
    registered would keep the parent's locks alive after the parent's death.
    """
    return nullcontext() if sys.platform == "win32" or sys.is_finalizing() else _fork_gate


class ByteLocks:
    """One holder of locks on a file. The file is created if need be."""

    def __init__(self, path: str) -> None:
        self.path = path
        with no_fork():
            self._holder = open_or_create(path, os.O_RDWR)
            _holders.add(self)
        self._observer = Descriptor(path, os.O_RDWR)  # only a second open file sees our own locks

    def try_lock(self, byte: int, is_exclusive: bool) -> bool:
        """Never lock a byte twice: Windows would then need two unlocks, and other systems one."""
        try:
            return platform.try_lock_bytes(_fd_of(self._holder), byte, 1, is_exclusive)
        except OSError as error:
            raise as_storage_error(error, self.path) from None

    def share(self, byte: int) -> None:
        """Take a shared lock on a byte that only is_locked() on Windows ever locks exclusively."""
        while not self.try_lock(byte, False):
            block(_SHORTEST_PAUSE)

    def unlock(self, byte: int) -> None:
        """It is harmless if the byte was not locked, or this holder is closed."""
        if self._holder.fd >= 0:
            try:
                platform.unlock_bytes(self._holder.fd, byte, 1)
            except OSError as error:
                raise as_storage_error(error, self.path) from None

    def prepare_calls(self, byte: int) -> tuple[Callable[[], object], Callable[[], object]]:
        """Return (lock, unlock), the fastest functions for an exclusive lock. A file has only one.

        Linux uses flock. Other systems lock `byte`, so use that byte for nothing else. lock()
        raises BlockingIOError if another holder has the lock. Call neither after close() or a fork.
        """
        return platform.prepare_calls(self._holder.fd, byte)

    def is_locked(self, start: int, count: int = 1) -> bool:
        """Whether anyone, this holder included, has locked one of these bytes."""
        try:
            return count > 0 and platform.are_bytes_locked(_fd_of(self._observer), start, count)
        except OSError as error:
            raise as_storage_error(error, self.path) from None

    def are_enforced(self, held_byte: int, exclusive_byte: int) -> bool:
        """Whether a second open file is really kept out, by both kinds of lock.

        This holder must have locked `held_byte`. `exclusive_byte` is as for prepare_calls().
        """
        lock, unlock = self.prepare_calls(exclusive_byte)
        rival_lock, rival_unlock = platform.prepare_calls(self._observer.fd, exclusive_byte)
        if not self.is_locked(held_byte):
            return False
        try:
            try:
                lock()
                rival_lock()
                rival_unlock()
            finally:
                unlock()
        except BlockingIOError:
            return True
        except OSError as error:
            raise as_storage_error(error, self.path) from None
        return False

    def is_removed(self) -> bool:
        """Whether the file has been removed or replaced since it was opened."""
        try:
            return os.stat(self.path).st_ino != os.fstat(self._holder.fd).st_ino
        except OSError:
            return True

    def close(self) -> None:
        """Release the locks. If a child is being spawned, they last until its exec."""
        with no_fork():
            platform.unlock_before_closing(self._holder.fd)
            self._holder.close()
        self._observer.close()


class Ticket:
    """A place in a queue that is served in order of arrival.

    Time is divided into periods, and each period has its own range of bytes. In the range of the
    current period, a waiter locks the byte whose offset is its time of arrival. The waiter is first
    if no lower offset is locked in that range or the previous one. A suspended process does not
    move its lock on to the next range, so that process soon ceases to hold up the queue.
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

    def is_in_queue(self) -> bool:
        return self._shown is not None

    def pause(self) -> None:
        """Sleep until the next poll. The pause grows with the time already waited."""
        waited = (_microseconds() - self._arrival) / 1e6
        shortest = _SHORTEST_PAUSE if self._was_first else _PAUSE_BEHIND_OTHERS
        sleep(min(max(waited / 16, shortest), _LONGEST_PAUSE))

    def leave(self) -> None:
        shown, self._shown = self._shown, None
        if shown is not None:
            shown[0].unlock(shown[1])

    def _start_of(self, period: int) -> int:
        return self._first_byte + (period % _PERIODS << _TICKET_BITS)


def lock_in_turn(locks: ByteLocks, byte: int, while_waiting: Callable[[], object]) -> None:
    """Lock a byte exclusively, queueing in the bytes after it. while_waiting() may raise."""
    ticket = Ticket(byte + 1)
    try:
        while not (ticket.is_first(locks) and locks.try_lock(byte, True)):
            ticket.pause()
            while_waiting()
    finally:
        ticket.leave()


def is_exclusive_lock_held(path: str, byte: int) -> bool:
    """Whether anyone has the lock of ByteLocks.prepare_calls(). This needs only read access."""
    with no_fork(), closing(Descriptor(path, os.O_RDONLY)) as observer:
        try:
            return platform.is_exclusive_lock_held(observer.fd, byte)
        except OSError as error:
            raise as_storage_error(error, path) from None


def _fd_of(descriptor: Descriptor) -> int:
    if (fd := descriptor.fd) < 0:
        raise ClosedError("the database is closed")
    return fd


def _microseconds() -> int:
    """On each platform this clock is the same in all processes. Only fairness depends on that."""
    return time.perf_counter_ns() // 1000


def _forget_locks() -> None:
    """In a forked child: the locks stay the parent's, and must die with the parent."""
    for locks in _holders.alive():
        locks._holder.close()


_holders: Registry[ByteLocks] = Registry()

if sys.platform != "win32":
    os.register_at_fork(
        before=_fork_gate.acquire,
        after_in_parent=_fork_gate.release,
        after_in_child=_fork_gate.release,
    )
    os.register_at_fork(after_in_child=_forget_locks)
