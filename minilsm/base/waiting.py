"""How the engine waits: sleeps, threads, signals between them, and who the caller is.

No other module of the engine imports `threading` or `_thread`, or calls time.sleep. Mutual
exclusion is in mutex.py. No caller waits for a transaction or for another process's write while it
holds a Mutex: it releases the mutex, waits here, and tries again.
"""

from __future__ import annotations

import _thread
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Final, final

_PAUSE_INTERVAL: Final = 0.008
_IDLE_GAP: Final = 0.1  # a pause this overdue is skipped: the caller has only just begun its work

# Identifies the holder of a lock.
thread_id: Final[Callable[[], int]] = _thread.get_ident


def caller() -> int:
    """Identify the code that is calling, which may own a turn to write or a debt of merging."""
    return thread_id()


def sleep(seconds: float) -> None:
    time.sleep(seconds)


@final
class _Clock:
    def __init__(self) -> None:
        self.due = 0.0


_clock: Final = _Clock()


def pause() -> None:
    """Let other threads run. Long loops call this about every millisecond.

    Unlike the interpreter, compiled code does not hand the GIL to a thread that asks for it. It
    does release the GIL around each call of a codec, but takes it back before a waiting thread has
    woken, and that thread's 5 ms switch interval restarts each time. So this function now and then
    sleeps just long enough for another thread to take the GIL, for about 1% of the caller's time.
    """
    now = time.monotonic()
    if now >= _clock.due:
        if now < _clock.due + _IDLE_GAP:
            sleep(1e-6)
        _clock.due = time.monotonic() + _PAUSE_INTERVAL


@final
class Signal:
    """Something that happens once. Unlike threading.Event, it has no lock that Ctrl-C can leak."""

    def __init__(self) -> None:
        self.is_set = False
        self._held_until_set: Final = _thread.allocate_lock()
        self._held_until_set.acquire()

    def set(self) -> None:
        if not self.is_set:
            self.is_set = True
            self._held_until_set.release()

    def wait(self) -> None:
        if not self.is_set:
            with self._held_until_set:
                pass

    def wait_at_most(self, seconds: float) -> bool:
        """Return whether the signal is set. set() wakes only one caller of this method."""
        return self.is_set or self._held_until_set.acquire(timeout=seconds)


def new_gate() -> _thread.RLock:
    """Return a reentrant lock for others to wait on. Unlike a Mutex, it guards no state."""
    return _thread.RLock()


def start_bare_thread(action: Callable[[], object]) -> bool:
    """Start a daemon thread without taking any lock, as a finalizer must. False if that failed.

    Any process can run out of threads, and Python 3.12.0 to 3.12.2 start none once the main thread
    has ended.
    """
    try:
        _thread.start_new_thread(action, ())
    except RuntimeError:
        return False
    return True


@final
class NamedThread:
    """A thread that debuggers list. The program's exit waits for it, unless it is a daemon."""

    def __init__(self, name: str, is_daemon: bool) -> None:
        self._name: Final = name
        self._is_daemon: Final = is_daemon
        self._thread: threading.Thread | None = None

    def start(self, action: Callable[[], object]) -> bool:
        """Return False if no thread can be started."""
        self._thread = threading.Thread(target=action, name=self._name, daemon=self._is_daemon)
        try:
            self._thread.start()
        except RuntimeError:
            return False
        return True

    def join(self, seconds: float) -> None:
        if self._thread is not None:
            with suppress(RuntimeError):  # it never started, or is the calling thread
                self._thread.join(seconds)
