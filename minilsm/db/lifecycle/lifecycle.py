"""Closing a database safely: from close(), from a finalizer, at exit and after a fork.

closing.py defines *settle*, and base/mutex.py defines a *section*.
"""

from __future__ import annotations

import atexit
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from minilsm import fs
from minilsm.base.counter import Counter
from minilsm.base.logs import ERROR, log_message
from minilsm.base.mutex import AbandonedError, CallbackSection, inside_any_section
from minilsm.base.registry import Registry
from minilsm.base.waiting import Signal, await_own_threads, delay_exit_until, start_thread
from minilsm.db.lifecycle.closing import close_writer
from minilsm.db.lifecycle.helper import Helper
from minilsm.db.read.store import OPEN, Store
from minilsm.db.write.turns import Queue
from minilsm.db.write.writer import Writer
from minilsm.errors import Error

_WAIT_SECONDS = 2.0
_FORK_SECONDS = 1.0  # the longest that a fork waits for our threads to end

_lifecycles: Registry[Lifecycle] = Registry()
# Databases that are still to be closed because no thread could be started to close them, each with
# whether to settle.
_deferred_closes: dict[Lifecycle, bool] = {}
_closers: list[Signal] = []  # the ends of the threads to which close() has left its work
_forks = Counter()  # that are under way


class Lifecycle:
    """Starts and ends an open database."""

    def __init__(self, store: Store, writer: Writer | None) -> None:
        self._store = store
        self._writer = writer
        self._helper = Helper(store, writer) if writer or store.follower else None
        self.rejoining: Queue = {}  # a forked child's callers, the first of which opens it anew
        self._closing = CallbackSection()
        self._close_has_returned = False  # if so, the finalizer has nothing to do
        _lifecycles.add(self)

    def start(self) -> None:
        if self._helper and self._store.state is OPEN:
            self._helper.start()

    def close(self) -> None:
        self._store.begin_closing()
        if self._store.is_inherited():
            return
        if inside_any_section():  # we interrupted another call, which must end first
            if (ended := start_thread(partial(self._shut_down_quietly, True))) is None:
                _deferred_closes[self] = True
            else:
                _closers[:] = [*(it for it in _closers if not it.is_set), ended]
                delay_exit_until(ended)
            self._close_has_returned = True
        else:
            run_deferred_closes()
            with suppress(AbandonedError):  # exit froze a thread; the files are as after a kill
                self._closing.run(self._shut_down, True)
            self._close_has_returned = True

    def finalize(self, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        """Close a database that was garbage-collected without close().

        The collector may have interrupted this thread while the thread held a lock that closing
        needs. So another thread does the closing, and this one waits at most _WAIT_SECONDS.
        """
        if self._close_has_returned or self._store.is_inherited() or is_finalizing():
            return
        self._store.begin_closing()
        # This thread may also be inside a cache of the user's, whose locks we cannot see.
        options = self._store.options
        has_cache = options.block_cache is not None or options.row_cache is not None
        if (ended := start_thread(partial(self._shut_down_quietly, False))) is not None:
            ended.block(_WAIT_SECONDS)
        elif has_cache or inside_any_section():
            _deferred_closes[self] = False
        else:
            self._shut_down_quietly(settle=False)

    def _shut_down(self, settle: bool) -> None:
        try:
            if self._helper:
                self._helper.stop()
        finally:
            if self._writer:
                close_writer(self._writer, settle)
            else:
                self._store.release_all()
        if self._helper and not sys.is_finalizing():
            self._helper.join()

    def _shut_down_quietly(self, settle: bool) -> None:
        try:
            self._shut_down(settle)
        except Exception as error:
            log_message(ERROR, f"closing {self._store.directory.path} failed: {error}")

    def before_exit(self) -> None:
        """Finalizers and other exit handlers may still write, so the database stays open."""
        if self._helper and not self._store.is_inherited():
            self._helper.stop()  # a daemon thread must not be inside a codec at the end
            self._helper.join()  # nor inside a mutex, which finalizers may still need
            if self._writer:
                with suppress(Error):  # zeros at the end of a log are valid
                    self._writer.prepare_for_exit()

    def before_fork(self) -> None:
        if self._helper and not self._store.is_inherited():
            self._helper.suspend()

    def after_fork(self) -> None:
        _deferred_closes.pop(self, None)
        self.rejoining = {}
        self._store.after_fork()


def run_deferred_closes() -> None:
    """Run the deferred closes, unless this thread is in the middle of another call."""
    while _deferred_closes and not inside_any_section():
        with suppress(KeyError):  # another thread took the last
            lifecycle, settle = _deferred_closes.popitem()
            lifecycle._shut_down_quietly(settle)


def _for_all(method: Callable[[Lifecycle], None]) -> None:
    for lifecycle in _lifecycles.alive():
        method(lifecycle)


def _finish_closes() -> None:
    run_deferred_closes()
    while _closers:
        _closers.pop().block()


def _before_fork() -> None:
    _forks.add(1)
    _for_all(Lifecycle.before_fork)
    await_own_threads(_FORK_SECONDS)


def _after_fork_in_parent() -> None:
    _forks.add(-1)
    if _forks.value() <= 0:  # otherwise another thread's fork would wait for the new threads
        _for_all(Lifecycle.start)


def _after_fork_in_child() -> None:
    _forks.add(-_forks.value())
    _closers.clear()
    _for_all(Lifecycle.after_fork)


# The last to be registered runs first.
atexit.register(_for_all, Lifecycle.before_exit)
atexit.register(_finish_closes)
atexit.register(fs.stop_using_threads)
if sys.platform != "win32":
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=_after_fork_in_parent,
        after_in_child=_after_fork_in_child,
    )
