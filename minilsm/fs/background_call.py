"""Waiting for the disk in another thread. This suits system calls that free the GIL, like fsync."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from typing import Protocol

from minilsm.base.mutex import AbandonedError
from minilsm.base.waiting import start_thread


class BackgroundCall(Protocol):
    def is_done(self) -> bool: ...

    def wait(self) -> None:
        """Wait for the call to end, and raise its exception if it had one."""


class _ThreadCall:
    """Runs `action` in a new thread, or at once if no thread is to be had."""

    def __init__(self, action: Callable[[], object]) -> None:
        self._error: BaseException | None = None
        self._ended = start_thread(partial(self._run, action)) if _may_start_threads else None
        if self._ended is None:
            self._run(action)

    def is_done(self) -> bool:
        return self._ended is None or self._ended.is_set

    def wait(self) -> None:
        if self._ended is not None and not self._ended.is_set:
            if sys.is_finalizing():
                raise AbandonedError("the program's exit stopped a thread that was using the disk")
            self._ended.block()
        error, self._error = self._error, None
        if error is not None:
            raise error

    def _run(self, action: Callable[[], object]) -> None:
        try:
            action()
        except BaseException as error:
            self._error = error


# Tests replace the runner with one that makes the calls late, and in a repeatable order.
runner: Callable[[Callable[[], object]], BackgroundCall] = _ThreadCall
_may_start_threads = True


def in_background(action: Callable[[], object]) -> BackgroundCall:
    return runner(action)


def stop_using_threads() -> None:
    """Call this when the program begins to exit, because the exit freezes other threads."""
    global _may_start_threads
    _may_start_threads = False
