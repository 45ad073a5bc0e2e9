"""Locks that never wait for a thread that cannot run.

Python stops threads at awkward moments. A forked child has only the thread that forked; at exit,
daemon threads freeze where they are; and a signal handler runs on top of the call it interrupts.
Waiting for a lock that such a thread holds is waiting for ever. So each piece of code that
others may have to wait for is a Section, which records the threads that are inside it:

- If such a thread has stopped for good, the section is *abandoned*: entering raises AbandonedError.
- If such a thread is the caller itself, entering a Mutex raises, and inside_any_section() tells
  close() to leave its work to another thread.
"""

from __future__ import annotations

import atexit
import os
import sys
from collections.abc import Callable
from typing import Any, Final, TypeVar, final

from librt.threading import Lock
from mypy_extensions import mypyc_attr

from minilsm.base.registry import Registry
from minilsm.base.waiting import caller, thread_id
from minilsm.errors import ClosedError, Error

_T = TypeVar("_T")

_is_finalizing: Final[Callable[[], bool]] = sys.is_finalizing
_sections: Final[Registry[Section]] = Registry()
_exiting: Final[list[bool]] = []  # not empty once exit has begun


class AbandonedError(ClosedError):
    """The thread that was in the middle of this work will never finish it."""


@mypyc_attr(weakrefs=True)
class Section:
    def __init__(self) -> None:
        self._abandoned = False
        _sections.add(self)

    def is_abandoned(self) -> bool:
        if _exiting and _is_finalizing():
            self.on_other_threads_gone()
        return self._abandoned

    def enter(self) -> int:
        """Return this thread's id, or raise if the thread may not enter."""
        if self.is_abandoned():
            raise AbandonedError("a fork or the program's exit stopped a thread that was using it")
        return thread_id()

    def has_caller(self) -> bool:
        raise NotImplementedError

    def on_other_threads_gone(self) -> None:
        """Called after a fork or at exit: abandon the section if another thread is inside."""
        raise NotImplementedError


@final
class Mutex(Section):
    """Admits one thread at a time. Use run(), which only Writer._write and Shard.fetch inline."""

    def __init__(self) -> None:
        self.lock = Lock()
        self.holder = 0
        super().__init__()

    def run(self, action: Callable[..., _T], *args: Any) -> _T:
        thread = self.enter()
        with self.lock:  # Ctrl-C could interrupt an acquire or release method of our own
            try:
                self.holder = thread
                return action(*args)
            finally:
                self.holder = 0

    def enter(self) -> int:
        thread = super().enter()
        if self.holder == thread:
            raise Error("a signal handler or a callback called in the middle of another call")
        return thread

    def has_caller(self) -> bool:
        return self.holder == thread_id()

    def on_other_threads_gone(self) -> None:
        if self.holder == 0:  # a stopped thread may have just taken the lock, but changed nothing
            self.lock = Lock()
        elif self.holder != thread_id():
            self._abandoned, self.holder = True, 0


@final
class CallbackSection(Section):
    """Code whose locks we cannot see, such as a user's. It admits any number of callers."""

    def __init__(self, has_locks: bool = True) -> None:
        """Without `has_locks`, a thread that stops inside holds up nobody."""
        self._has_locks: Final = has_locks
        self._callers: Final[list[int]] = []
        super().__init__()

    def run(self, action: Callable[..., _T], *args: Any) -> _T:
        self.enter()
        own = caller()
        try:
            self._callers.append(own)
            return action(*args)
        finally:
            self._callers.remove(own)

    def has_caller(self) -> bool:
        return bool(self._callers) and not self._abandoned and caller() in self._callers

    def on_other_threads_gone(self) -> None:
        self._abandoned |= self._has_locks and self._callers.count(caller()) < len(self._callers)


def inside_any_section() -> bool:
    """Whether the caller is inside a Section, as a signal handler or a callback may be."""
    return any(section.has_caller() for section in _sections.alive())


def _after_fork() -> None:
    for section in _sections.alive():
        section.on_other_threads_gone()


atexit.register(_exiting.append, True)
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_after_fork)
