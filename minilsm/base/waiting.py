"""How the engine waits: sleeps, threads, signals between them, and who the caller is.

No other module of the engine imports `threading` or `_thread`, or calls time.sleep. Mutual
exclusion is in mutex.py. There are two ways to wait, which differ only if a *host* such as gevent
or eventlet has patched Python to run greenlets in place of threads:

    under a Mutex     block(), Signal.block(), pause()     these stop the whole thread
    outside one       sleep(), Signal.wait()               these let the other greenlets run

A greenlet that yielded under a Mutex would leave the next one to block their thread for ever. And a
greenlet that blocked while it waits for a transaction would keep that transaction from ending.

The host's functions are looked up at each call, so the host may patch them at any time. The others
come from copies of the built-in modules, which no host knows of. The engine's own threads are
always real ones.
"""

from __future__ import annotations

import _thread
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from importlib.machinery import BuiltinImporter, ModuleSpec
from typing import Any, Final, final

_PAUSE_INTERVAL: Final = 0.008
_IDLE_GAP: Final = 0.1  # a pause this overdue is skipped: the caller has only just begun its work
_POLL_SECONDS: Final = 0.002
_ENDING_SECONDS: Final = 0.0002  # between checks whether a thread has ended


def _unpatched(name: str) -> Any:
    module = BuiltinImporter.create_module(ModuleSpec(name, None))
    assert module is not None
    BuiltinImporter.exec_module(module)
    return module


_real_threads: Final = _unpatched("_thread")

# Identifies the real thread, which is what holds a lock.
thread_id: Final[Callable[[], int]] = _real_threads.get_ident
_real_sleep: Final[Callable[[float], object]] = _unpatched("time").sleep

_hosts_threads: Final[dict[str, Any]] = vars(_thread)
_main_callers: Final[set[int]] = set()  # a host gives the main thread a second id
_own_threads: Final[dict[object, int]] = {}  # the thread_id() of each, or 0 while it is starting
_ended_threads: Final[deque[int]] = deque(maxlen=64)  # the operating system's ids


def caller() -> int:
    """Identify the thread or the greenlet that is calling, which may own a turn or a debt."""
    identify: Callable[[], int] = _hosts_threads["get_ident"]
    return identify()


def is_main_caller() -> bool:
    own = caller()
    if own not in _main_callers and own == threading.main_thread().ident:
        _main_callers.add(own)
    return own in _main_callers


def is_in_event_loop() -> bool:
    """Whether the caller runs in an asyncio loop, whose other tasks stop while it waits."""
    asyncio = sys.modules.get("asyncio")
    if asyncio is not None:
        with suppress(RuntimeError, AttributeError):  # the latter while asyncio is being imported
            return asyncio.get_running_loop() is not None
    return False


def is_outside_host() -> bool:
    """Whether this is a thread of the engine's own in a patched program.

    Such a thread must not touch the program's locks, which may work only among its greenlets.
    """
    return caller() != thread_id() and thread_id() in list(_own_threads.values())


def is_in_scheduler() -> bool:
    """Whether the caller is the host's own greenlet, where a signal handler cannot yield."""
    if caller() == thread_id() or is_outside_host():
        return False
    current = sys.modules["greenlet"].getcurrent()
    if _is_eventlet():
        return current is sys.modules["eventlet.hubs"].get_hub().greenlet
    return type(current).__name__ == "Hub"


def _is_eventlet() -> bool:
    return str(_thread.get_ident.__module__).startswith("eventlet")


def _may_yield() -> bool:
    return caller() != thread_id() and not (is_outside_host() or is_in_scheduler())


def block(seconds: float) -> None:
    if sys.platform == "win32" and sys.is_finalizing():  # time.sleep fails there, in a finalizer
        Signal().block(seconds)
    else:
        _real_sleep(seconds)


def sleep(seconds: float) -> None:
    if _may_yield():
        time.sleep(seconds)
    else:
        block(seconds)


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
            block(1e-6)
        _clock.due = time.monotonic() + _PAUSE_INTERVAL


@final
class Signal:
    """Something that happens once. Unlike threading.Event, it has no lock that Ctrl-C can leak."""

    def __init__(self) -> None:
        self.is_set = False
        # For each sleeper, a lock that set() releases, and the only thread that may do so, or 0.
        self._sleepers: Final[list[tuple[Any, int]]] = []

    def set(self) -> None:
        self.is_set = True
        while self._sleepers:
            with suppress(IndexError):  # the sleeper has just given up
                lock, thread = self._sleepers.pop()
                if thread in (0, thread_id()):
                    lock.release()

    def block(self, seconds: float = -1) -> bool:
        """Wait, by default without a limit. Return whether the signal is set."""
        return self._wait_on(_real_threads, 0, seconds)

    def wait(self, seconds: float, setting_thread: int) -> bool:
        """It may return early. `setting_thread` is the real one that will probably call set()."""
        if not _may_yield():
            return self.block(seconds)
        if not _is_eventlet():
            return self._wait_on(_thread, 0, seconds)
        if setting_thread != thread_id():  # eventlet cannot wake another real thread, so poll
            seconds = min(seconds, _POLL_SECONDS)
        return self._wait_on(_thread, thread_id(), seconds)

    def _wait_on(self, threads: Any, waker: int, seconds: float) -> bool:
        if not self.is_set:
            lock = threads.allocate_lock()
            lock.acquire()
            self._sleepers.append((lock, waker))
            if self.is_set or not lock.acquire(True, seconds):
                with suppress(ValueError):  # set() has taken the lock off the list
                    self._sleepers.remove((lock, waker))
        return self.is_set


def new_gate() -> Any:
    """Return a reentrant lock for others to wait on. Unlike a Mutex, it guards no state."""
    return _real_threads.RLock()


def start_thread(action: Callable[[], object]) -> Signal | None:
    """Start a real daemon thread, and return the signal of its end. None if that failed.

    This takes no lock, so a finalizer may call it. Any process can run out of threads, and Python
    3.12.0 to 3.12.2 start none once the main thread has ended.
    """
    ended = Signal()
    try:
        _own_threads[ended] = 0
        _real_threads.start_new_thread(_run_own_thread, (action, ended))
    except BaseException as error:
        _own_threads.pop(ended, None)
        if isinstance(error, RuntimeError):
            return None
        raise
    return ended


def _run_own_thread(action: Callable[[], object], ended: Signal) -> None:
    try:
        _own_threads[ended] = thread_id()
        action()
    finally:
        _ended_threads.append(_real_threads.get_native_id() if sys.platform == "linux" else 0)
        _own_threads.pop(ended, None)
        ended.set()


def delay_exit_until(signal: Signal) -> None:
    """Unlike an exit handler, this also works in a child of multiprocessing, but not in a host."""
    if caller() == thread_id():
        with suppress(RuntimeError):
            threading.Thread(target=signal.block, name="minilsm closer", daemon=False).start()


def start_in_host(action: Callable[[], object]) -> None:
    """Run `action` beside the caller, in a greenlet if that is what the program uses."""
    with suppress(RuntimeError):
        _thread.start_new_thread(action, ())


def await_own_threads(seconds: float) -> None:
    """Wait until the operating system no longer counts the engine's threads, or `seconds` pass."""
    deadline = time.monotonic() + seconds
    while set(_own_threads.copy().values()) - {thread_id()} and time.monotonic() < deadline:
        block(_ENDING_SECONDS)
    if _ended_threads and sys.platform != "linux":  # where nothing shows that a thread is gone
        block(10 * _ENDING_SECONDS)
    while _ended_threads:
        with suppress(IndexError):  # another thread is forking too
            path = f"/proc/self/task/{_ended_threads.pop()}"
            while os.path.exists(path) and time.monotonic() < deadline:
                block(_ENDING_SECONDS)


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_own_threads.clear)
    os.register_at_fork(after_in_child=_main_callers.clear)
