"""A database among Python's hazards: its helper thread, fork, exit and finalizers."""

from __future__ import annotations

import _thread
import atexit
import logging
import os
import sys
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from types import FrameType

from minilsm.db.store import Store
from minilsm.db.writer import Writer

_IDLE_SECONDS = 0.05  # without a write, before the helper steps
_POLL_SECONDS = 0.5  # between looks, once it has found nothing to do
_RETRY_SECONDS = 10.0
_FINALIZER_WAIT_SECONDS = 2.0
_CALLED_UNDER_LOCKS = ("minilsm.fs", "minilsm.cache.", "minilsm.db.wal", "snappy.")

_log = logging.getLogger("minilsm")
_stores: weakref.WeakSet[Store] = weakref.WeakSet()
_helpers: set[Helper] = set()


class Helper:
    """Steps flushes and compactions while no writer is doing so. It does not keep a DB alive."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="minilsm helper", daemon=True)

    def start(self) -> None:
        with suppress(RuntimeError):  # no threads to be had: writers do all the work
            _helpers.add(self)
            self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive() and self._thread.ident != threading.get_ident():
            self._thread.join()
        _helpers.discard(self)

    def _run(self) -> None:
        writer = self._writer
        pause, arrivals = _IDLE_SECONDS, writer.arrivals
        while not self._stopping.wait(pause):
            try:
                more = True
                while more and writer.arrivals == arrivals and not self._stopping.is_set():
                    more = writer.step_while_idle()
                pause = _IDLE_SECONDS if more else _POLL_SECONDS
            except Exception as error:  # writers meet it too, when they step the same job
                _log.error("a background flush or compaction failed: %s", str(error))
                pause = _RETRY_SECONDS
            arrivals = writer.arrivals


class Lifecycle:
    """Starts and ends an open database."""

    def __init__(self, store: Store, writer: Writer | None) -> None:
        self._store = store
        self._writer = writer
        self._helper = Helper(writer) if writer else None
        _stores.add(store)

    def start(self) -> None:
        if self._helper:
            self._helper.start()

    def close(self) -> None:
        if self._store.inherited:
            return
        self._store.mark_closed()
        if (self._writer and self._writer.is_held_by_this_thread()) or _may_hold_a_lock():
            # A signal handler, in the middle of another call: that must end first.
            threading.Thread(target=self._shut_down_quietly, args=(True,)).start()
        else:
            self._shut_down(settle=True)

    def finalize(self, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        """Close a database that was forgotten.

        The collector may have interrupted this thread inside a lock that closing needs. So
        another thread closes, and this one waits for it only so long.
        """
        if self._store.closed is not None or is_finalizing():
            return
        self._store.mark_closed()
        done = _thread.allocate_lock()
        done.acquire()

        def shut_down() -> None:
            try:
                self._shut_down_quietly(settle=False)
            finally:
                done.release()

        with suppress(RuntimeError):
            _thread.start_new_thread(shut_down, ())
            done.acquire(timeout=_FINALIZER_WAIT_SECONDS)

    def _shut_down(self, settle: bool) -> None:
        if not self._writer or not self._helper:
            self._store.release_all()
            return
        try:
            self._helper.stop()
        finally:
            self._writer.close(settle)

    def _shut_down_quietly(self, settle: bool) -> None:
        try:
            self._shut_down(settle)
        except Exception as error:
            _log.error("closing %s failed: %s", self._store.directory.path, str(error))


def _may_hold_a_lock() -> bool:
    """Whether this thread was interrupted in code that runs under a log's or a cache's lock."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if str(frame.f_globals.get("__name__")).startswith(_CALLED_UNDER_LOCKS):
            return True
        frame = frame.f_back
    return False


@atexit.register
def _stop_helpers() -> None:
    """A daemon thread must not be inside a codec when the interpreter ends."""
    for helper in _helpers.copy():
        helper.stop()


def _after_fork() -> None:
    _helpers.clear()
    for store in _stores:
        store.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
